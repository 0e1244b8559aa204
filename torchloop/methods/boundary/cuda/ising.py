# mypy: allow-untyped-defs
"""An Ising model's gates, and its gradient from their environments: ``gates.gates`` for ``exp(J s t)``.

A program takes ``BLOCK`` gates of one instance, one for each thread, as ``[s, (x, m, n), gate]``.

No barrier is needed: both kernels read only what earlier launches wrote. Each entry belongs to one gate, each
variable is weighed by one, and each edge's second half is in one, so no address is written twice.
"""

import math

import triton
import triton.language as tl

from torchloop.kernels.triton_launch import kernel, quotient, root
from torchloop.methods.boundary.gates import LEAST_COUPLING

WEAKEST = tl.constexpr(math.exp(-2 * LEAST_COUPLING))


@triton.jit
def _half(couplings, shifts, edges, leg, column):
    """A leg's half at ``[s, column]``, and its derivative in J, which only a second half has."""
    spin, is_real = tl.arange(0, 2)[:, None, None], leg < 2 * edges
    coupling, flow = tl.load(couplings + leg // 2, is_real, 0), tl.load(shifts + leg // 2 * 2, is_real, 0)
    size, weakest = tl.abs(coupling), tl.full((), WEAKEST, coupling.dtype)
    upper, lower = tl.exp(2 * (flow - size)), tl.exp(-2 * (flow + size))
    differ = root(upper * lower)
    raised = tl.minimum(differ, weakest)
    damping = quotient(weakest, tl.maximum(differ, weakest) * (1 + root(1 - raised * raised)))
    u, v, mixed = damping * upper, damping * lower, damping * upper * lower
    inverse = quotient(tl.full((), 1, coupling.dtype), 1 - u * v)
    first = tl.where(spin == column, 1, tl.where(spin == 0, u, v))
    flipped = tl.where(coupling < 0, 1 - spin, spin)
    table = tl.where(flipped == column, 1, tl.where(flipped == 0, lower, upper))
    taken = tl.where(flipped == column, mixed, tl.where(flipped == 0, v, u))
    slope = tl.where((flipped == column) == (coupling < 0), -inverse, inverse) * (table + taken)
    fixed = (column == tl.where(leg == 2 * edges, spin, 0)).to(coupling.dtype)
    return tl.where(is_real, tl.where(leg % 2 == 0, first, inverse * (table - taken)), fixed), slope


@triton.jit
def _claim(num_gates, BLOCK: tl.constexpr):
    """This program's instance, and its gates ``[1, 1, BLOCK]``."""
    blocks = (num_gates + BLOCK - 1) // BLOCK
    gate = tl.program_id(0) % blocks * BLOCK + tl.arange(0, BLOCK)[None, None, :]
    return (tl.program_id(0) // blocks).to(tl.int64), gate


@triton.jit
def _recipe(recipes, num_gates, gate):
    """The entries' offsets, which of them exist, the variable, and each of three legs with its columns."""
    own, bits = recipes + tl.minimum(gate, num_gates - 1), tl.arange(0, 8)[None, :, None]
    x, m, n = bits // 4, bits // 2 % 2, bits % 2
    wide, narrow = tl.load(own + num_gates), tl.load(own + 2 * num_gates)
    offsets, mask = tl.load(own) + (x * wide + m) * narrow + n, (gate < num_gates) & (m < wide) & (n < narrow)
    legs = (tl.load(own + 4 * num_gates), tl.load(own + 5 * num_gates), tl.load(own + 6 * num_gates))
    return offsets, mask, tl.load(own + 3 * num_gates), legs, (x, m, n)


@triton.jit
def _weights(fields, variables, variable):
    field = tl.load(fields + variable, variable < variables, 0)
    return tl.where((field > 0) == (tl.arange(0, 2)[:, None, None] == 1), 1, tl.exp(-2 * tl.abs(field)))


@kernel
def build_gates(
    fields, couplings, shifts, out, recipes, variables, edges, entries, num_gates, BLOCK: tl.constexpr
):
    """``fields`` include the ``shifts``."""
    row, gate = _claim(num_gates, BLOCK)
    offsets, mask, variable, legs, columns = _recipe(recipes, num_gates, gate)
    terms = _weights(fields + row * variables, variables, variable)
    couplings, shifts = couplings + row * edges, shifts + row * edges * 2
    for place in tl.static_range(3):
        terms *= _half(couplings, shifts, edges, legs[place], columns[place])[0]
    tl.store(out + row * entries + offsets, tl.sum(terms, 0)[None, :, :], mask)


@triton.jit
def _sum(terms):
    return tl.sum(tl.sum(terms, 0), 0)[None, None, :]


@kernel
def read_gates(
    fields, couplings, shifts, environments, gradient, recipes, variables, edges, entries, num_gates,
    BLOCK: tl.constexpr,
):  # fmt: skip
    """The mean of the spin that each gate weighs, and of each edge whose second half it holds."""
    row, gate = _claim(num_gates, BLOCK)
    offsets, mask, variable, legs, columns = _recipe(recipes, num_gates, gate)
    couplings, shifts = couplings + row * edges, shifts + row * edges * 2
    gradient += row * (variables + edges)
    terms = _weights(fields + row * variables, variables, variable)
    terms *= tl.load(environments + row * entries + offsets, mask, 0)
    x, on_x = _half(couplings, shifts, edges, legs[0], columns[0])
    m, on_m = _half(couplings, shifts, edges, legs[1], columns[1])
    n, on_n = _half(couplings, shifts, edges, legs[2], columns[2])
    whole, moved = terms * x * m * n, (on_x * m * n, x * on_m * n, x * m * on_n)
    total, spin = _sum(whole), _sum(tl.where(tl.arange(0, 2)[:, None, None] == 1, whole, -whole))
    tl.store(gradient + variable, quotient(spin, total), (gate < num_gates) & (variable < variables))
    for place in tl.static_range(3):
        leg = legs[place]
        is_second = (gate < num_gates) & (leg < 2 * edges) & (leg % 2 == 1)
        tl.store(gradient + variables + leg // 2, quotient(_sum(terms * moved[place]), total), is_second)
