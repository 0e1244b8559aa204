# mypy: allow-untyped-defs
"""``gauge.flows`` in one launch, a program for each instance, which stops once that has settled.

Races. Every array that is written has a row per instance, so programs share nothing. Within a program a
barrier follows each phase:

    phase       reads                          writes
    _gather     shifts                         left
    _descend    left, its own edges' state     its own edges' shifts and ``now``

A value may be held by several threads, of which one stores it. So ``_descend``, which updates in place, also
has a barrier between a block's loads and its stores, and so has the last loop. The loop ends on a reduction,
which hands every thread the same bits.
"""

import triton
import triton.language as tl

from torchloop.kernels.triton_launch import kernel, quotient, root
from torchloop.methods.boundary.cuda.sums import add


@triton.jit
def _gather(fields, shifts, left, starts, legs, variables, BLOCK: tl.constexpr):
    """Each variable's field plus the shifts on its legs."""
    for first in range(0, variables, BLOCK):
        variable = first + tl.arange(0, BLOCK)
        mask = variable < variables
        start = tl.load(starts + variable, mask, 0)
        degree = (tl.load(starts + variable + 1, mask, 0) - start).to(tl.int32)
        total = tl.full((BLOCK,), 0, fields.dtype.element_ty)
        for rank in range(tl.max(degree, 0)):
            total += tl.load(shifts + tl.load(legs + start + rank, rank < degree, 0), rank < degree, 0)
        tl.store(left + variable, tl.load(fields + variable, mask, 0) + total, mask)
    tl.debug_barrier()


@triton.jit
def _grip(coupling):
    return root(1 - tl.exp(-4 * tl.abs(coupling)))


@triton.jit
def _clamp(flow, capacity):
    """Keeps a NaN, which ``tl.minimum`` would drop."""
    return tl.where(flow > capacity, capacity, tl.where(flow < -capacity, -capacity, flow))


@triton.jit
def _store_shifts(shifts, edge, flow, coupling, mask):
    tl.store(shifts + 2 * edge, flow, mask)
    tl.store(shifts + 2 * edge + 1, tl.where(coupling < 0, flow, -flow), mask)


@triton.jit
def _descend(capacities, now, shifts, left, ends, starts, edges, momentum, BLOCK: tl.constexpr):
    """One step; its products with itself and with the velocity. A capacity has its coupling's sign."""
    length = tl.full((BLOCK,), 0, now.dtype.element_ty)
    along = length
    for first in range(0, edges, BLOCK):
        edge = first + tl.arange(0, BLOCK)
        mask = edge < edges
        i, j = tl.load(ends + 2 * edge, mask, 0), tl.load(ends + 2 * edge + 1, mask, 1)
        degrees = (
            tl.load(starts + i + 1) - tl.load(starts + i) + tl.load(starts + j + 1) - tl.load(starts + j)
        )
        signed, old = tl.load(capacities + edge, mask, 0), tl.load(now + edge, mask, 0)
        guess, second = tl.load(shifts + 2 * edge, mask, 0), tl.load(left + j, mask, 0)
        slope = tl.load(left + i, mask, 0) - tl.where(signed < 0, -second, second)
        new = _clamp(guess - quotient(slope, tl.maximum(degrees, 1).to(slope.dtype)), tl.abs(signed))
        step, velocity = new - guess, new - old
        length, along = length + step * step, along + step * velocity
        tl.debug_barrier()
        tl.store(now + edge, new, mask)
        _store_shifts(shifts, edge, new + momentum * velocity, signed, mask)
    tl.debug_barrier()
    return tl.sum(length, 0), tl.sum(along, 0)


@triton.jit
def _total_size(values, count, BLOCK: tl.constexpr):
    total = tl.full((BLOCK,), 0, values.dtype.element_ty)
    excess = total
    for first in range(0, count, BLOCK):
        index = first + tl.arange(0, BLOCK)
        total, excess = add(total, excess, tl.abs(tl.load(values + index, index < count, 0)))
    return tl.sum(total, 0)


@kernel
def balance(
    offsets, fields, couplings, shifts, left, work, scales, settled, ends, starts, legs,
    variables, edges, iterations, BLOCK: tl.constexpr,
):  # fmt: skip
    """Writes ``shifts`` on the legs, the fields that are then ``left``, and the gates' ``scales``."""
    row = tl.program_id(0).to(tl.int64)
    fields, left = fields + row * variables, left + row * variables
    couplings, shifts = couplings + row * edges, shifts + row * edges * 2
    capacities = work + row * edges * 2
    now = capacities + edges
    for first in range(0, edges, BLOCK):
        edge = first + tl.arange(0, BLOCK)
        mask = edge < edges
        coupling = tl.load(couplings + edge, mask, 0)
        zero = tl.full((BLOCK,), 0, coupling.dtype)
        tl.store(capacities + edge, _grip(coupling) * coupling, mask)
        tl.store(now + edge, zero, mask)
        _store_shifts(shifts, edge, zero, coupling, mask)
    tl.debug_barrier()

    age, remaining = tl.full((), 0, fields.dtype.element_ty), iterations
    while remaining > 0:
        _gather(fields, shifts, left, starts, legs, variables, BLOCK)
        length, along = _descend(
            capacities, now, shifts, left, ends, starts, edges, quotient(age, age + 3), BLOCK
        )
        age = tl.where(along < 0, 0, age + 1)
        remaining = tl.where(length > tl.load(settled), remaining - 1, 0)

    for first in range(0, edges, BLOCK):
        edge = first + tl.arange(0, BLOCK)
        mask = edge < edges
        coupling = tl.load(couplings + edge, mask, 0)
        grip = _grip(coupling)
        flow = _clamp(tl.load(shifts + 2 * edge, mask, 0), grip * tl.abs(coupling))
        flow = quotient(flow, tl.where(grip > 0, grip, 1))
        tl.debug_barrier()
        _store_shifts(shifts, edge, flow, coupling, mask)
    tl.debug_barrier()
    _gather(fields, shifts, left, starts, legs, variables, BLOCK)
    scale = _total_size(couplings, edges, BLOCK) + _total_size(left, variables, BLOCK)
    tl.store(scales + row, tl.load(offsets + row) + scale)
