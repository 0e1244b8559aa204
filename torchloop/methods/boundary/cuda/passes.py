# mypy: allow-untyped-defs, disable-error-code=annotation-unchecked
"""``passes.contract`` as two launches, one for each pass, with a program for each instance.

The centre stays in registers, as ``[near, carried, far]``. Every tensor is padded with zeros to the powers of
two ``BOND`` and ``CARRIED``, which changes no result; memory holds only the true sizes. The loops are
``while`` loops because round a ``for`` the compiler carries a copy of each tensor per layout, and spills.

Races. Every array that is written has a row per instance, so programs share nothing. A step reads only
places that an earlier step or launch wrote, and writes each of its own places once, from one thread:

    step             reads                                writes
    backward pop     a site                               its centre, its norm
    backward push                                         its centre, its site, its norm
    forward pop      a site, an overlap, a kept centre    its norm, bracket and environment
    forward push     a kept site, a kept centre           the same, its site, an overlap

Any thread may read what another wrote, and a later push reuses the place that a pop read. The barrier that
ends each step orders both. Every branch and loop bound comes from the table, which all threads read alike.
"""

import triton
import triton.language as tl

from torchloop.kernels.triton_launch import kernel, quotient, root
from torchloop.methods.boundary import passes
from torchloop.methods.boundary.cuda import wiring

POPS, TURNS, RANK, FAR = map(tl.constexpr, (wiring.POPS, wiring.TURNS, wiring.RANK, wiring.FAR))
GATE, SITE, OVERLAP, RECORD = map(tl.constexpr, (wiring.GATE, wiring.SITE, wiring.OVERLAP, wiring.RECORD))
KEPT_CENTRE, KEPT_SITE = map(tl.constexpr, (wiring.KEPT_CENTRE, wiring.KEPT_SITE))
NOISE, TIE = map(tl.constexpr, (passes.NOISE, passes.TIE))


@triton.jit
def _located(place, A: tl.constexpr, B: tl.constexpr, C: tl.constexpr):
    """The offsets ``[A, B, C]`` within the tensor at a place, and which of them exist."""
    i, j, k = tl.arange(0, A)[:, None, None], tl.arange(0, B)[None, :, None], tl.arange(0, C)[None, None, :]
    b, c = tl.load(place + 2).to(tl.int32), tl.load(place + 3).to(tl.int32)
    return (i * b + j) * c + k, (i < tl.load(place + 1).to(tl.int32)) & (j < b) & (k < c)


@triton.jit
def _load(row, place, A: tl.constexpr, B: tl.constexpr, C: tl.constexpr):
    offsets, mask = _located(place, A, B, C)
    return tl.load(row + tl.load(place) + offsets, mask, 0)


@triton.jit
def _store(row, place, tensor):
    offsets, mask = _located(place, tensor.shape[0], tensor.shape[1], tensor.shape[2])
    tl.store(row + tl.load(place) + offsets, tensor, mask)


@triton.jit
def _gate(gates, place, CARRIED: tl.constexpr):
    """``[(x, wide), narrow]``. A negative offset stands for the identity."""
    offsets, mask = _located(place, 2, CARRIED, CARRIED)
    start, diagonal = tl.load(place), tl.arange(0, CARRIED) * (tl.load(place + 3).to(tl.int32) + 1)
    identity = (mask & (start < 0) & (offsets == diagonal[None, None, :])).to(gates.dtype.element_ty)
    return (tl.load(gates + start + offsets, mask & (start >= 0), 0) + identity).reshape(2 * CARRIED, CARRIED)


@triton.jit
def _product(left, right):
    if left.shape[0] >= 16 and left.shape[1] >= 16 and right.shape[1] >= 16:
        return tl.dot(left, right, input_precision="ieee", out_dtype=left.dtype)
    else:
        return tl.sum(left.T[:, :, None] * right[:, None, :], 0)


@triton.jit
def _applied(matrix, tensor):
    """``matrix`` times the middle index of ``tensor``."""
    flat = tensor.permute(1, 0, 2).reshape(tensor.shape[1], tensor.shape[0] * tensor.shape[2])
    return _product(matrix, flat).reshape(matrix.shape[0], tensor.shape[0], tensor.shape[2]).permute(1, 0, 2)


@triton.jit
def _pop(site, gate, centre):
    """The new centre, not yet of unit norm, and the block ``[outer, (x, wide), far]``."""
    B: tl.constexpr = centre.shape[0]
    C: tl.constexpr = centre.shape[1]
    block = _product(site.reshape(2 * B, B), centre.reshape(B, C * B)).reshape(B, 2 * C, B)
    return _applied(gate.T, block), block


@triton.jit
def _push(record, gate, centre):
    """The new centre, not yet of unit norm, and the site, by ``passes.truncate``."""
    B: tl.constexpr = centre.shape[0]
    C: tl.constexpr = centre.shape[1]
    EPS: tl.constexpr = 2.0**-52 if centre.dtype == tl.float64 else 2.0**-23
    least = tl.full((), 2.0**-511 if centre.dtype == tl.float64 else 2.0**-63, centre.dtype)
    matrix = _applied(gate, centre).reshape(2 * B, C * B)
    columns, ranks = tl.arange(0, C * B), tl.arange(0, B)
    places = columns // B * tl.load(record + FAR).to(tl.int32) + columns % B
    favour = 1 - places.to(centre.dtype) * (TIE if TIE > NOISE * EPS else NOISE * EPS)
    noise = tl.maximum(tl.sum(matrix * matrix, 0) * (NOISE * EPS * NOISE * EPS), least)
    basis, rest = tl.full((2 * B, B), 0, centre.dtype), tl.full((B, C * B), 0, centre.dtype)
    rank, wanted = 0, tl.load(record + RANK).to(tl.int32)
    while rank < wanted:
        sizes = tl.sum(matrix * matrix, 0)
        best, pivot = tl.max(tl.where(sizes > noise, sizes * favour, 0), 0, return_indices=True)
        column = tl.sum(tl.where(columns[None, :] == pivot, matrix, 0), 1)
        column -= tl.sum(basis * tl.sum(basis * column[:, None], 0)[None, :], 1)
        size = tl.sum(column * column, 0)
        unit = column[:, None] * tl.where((best > 0) & (4 * size > best), _inverse_root(size), 0)
        row = tl.sum(unit * matrix, 0)[None, :]
        basis, rest = (
            tl.where(ranks[None, :] == rank, unit, basis),
            tl.where(ranks[:, None] == rank, row, rest),
        )
        matrix, rank = matrix - unit * row, rank + 1
    return rest.reshape(B, C, B), basis.reshape(B, 2, B)


@triton.jit
def _inverse_root(x):
    return quotient(tl.full((), 1, x.dtype), root(x))


@triton.jit
def _normalised(centre, norm):
    """Also stores the norm."""
    size = tl.sum((centre * centre).reshape(centre.numel), 0)
    tl.store(norm, root(size))
    return centre * _inverse_root(size)


@triton.jit
def _unit(index, dtype: tl.constexpr, BOND: tl.constexpr, CARRIED: tl.constexpr):
    """A centre between two empty stacks, with this value of the carried index."""
    return (tl.arange(0, BOND * CARRIED * BOND) == index * BOND).to(dtype).reshape(BOND, CARRIED, BOND)


@kernel
def backward_pass(
    gates, memory, figures, table, entries, size, steps, last, BOND: tl.constexpr, CARRIED: tl.constexpr
):  # fmt: skip
    """Keeps its centres and sites in ``memory``, and starts from the carried index ``last``.

    A row of ``figures`` has the first overlap, then each step's backward norm, forward norm and overlap.
    """
    row = tl.program_id(0).to(tl.int64)
    gates, memory, figures = gates + row * entries, memory + row * size, figures + row * (1 + 3 * steps)
    centre, step = _unit(last, gates.dtype.element_ty, BOND, CARRIED), steps.to(tl.int64)
    while step > 0:
        step -= 1
        record = table + step * RECORD
        if tl.load(record + TURNS):
            centre = centre.permute(2, 1, 0)
        _store(memory, record + KEPT_CENTRE, centre)
        gate = _gate(gates, record + GATE, CARRIED)
        if tl.load(record + POPS):
            centre = _pop(_load(memory, record + SITE, BOND, 2, BOND), gate, centre)[0]
        else:
            centre, site = _push(record, gate, centre)
            _store(memory, record + SITE, site)
        centre = _normalised(centre, figures + 1 + 3 * step)
        tl.debug_barrier()
    tl.store(figures, tl.sum((centre * _unit(0, centre.dtype, BOND, CARRIED)).reshape(centre.numel), 0))


@triton.jit
def _seen(memory, record, across, CARRIED: tl.constexpr):
    """The backward centre, with its far side in the forward basis: ``[near, (carried, far)]``."""
    B: tl.constexpr = across.shape[0]
    theirs = _load(memory, record + KEPT_CENTRE, B, CARRIED, B).reshape(B * CARRIED, B)
    return _product(theirs, across).reshape(B, CARRIED * B)


@triton.jit
def _store_environment(environments, record, wide, narrow):
    B: tl.constexpr = narrow.shape[0]
    C: tl.constexpr = narrow.shape[1]
    found = _product(wide.permute(1, 0, 2).reshape(2 * C, B * B), narrow.permute(0, 2, 1).reshape(B * B, C))
    _store(environments, record + GATE, found.reshape(2, C, C))


@kernel
def forward_pass(
    gates, memory, figures, environments, table, entries, size, steps, with_environments,
    BOND: tl.constexpr, CARRIED: tl.constexpr,
):  # fmt: skip
    """Fills the rest of ``figures`` and, if asked, ``environments``, which is laid out like ``gates``."""
    row = tl.program_id(0).to(tl.int64)
    gates, memory, figures = gates + row * entries, memory + row * size, figures + row * (1 + 3 * steps)
    environments += row * entries
    centre, step = _unit(0, gates.dtype.element_ty, BOND, CARRIED), tl.full((), 0, tl.int64)
    # The overlaps [backward, forward] of the two passes' stacks, on the step's side and on the other.
    near = _unit(0, centre.dtype, BOND, 1).reshape(BOND, BOND)
    # Not ``across = near``: Triton would take their swap below for no change, and not carry ``across``.
    across = _unit(0, centre.dtype, BOND, 1).reshape(BOND, BOND)
    while step < steps:
        record = table + step * RECORD
        if tl.load(record + TURNS):
            centre, near, across = centre.permute(2, 1, 0), across, near
        gate = _gate(gates, record + GATE, CARRIED)
        has_environment = (with_environments != 0) & (tl.load(record + GATE) >= 0)
        if tl.load(record + POPS):
            near = _load(memory, record + OVERLAP, BOND, 1, BOND).reshape(BOND, BOND)
            facing = _product(near.T, _seen(memory, record, across, CARRIED)).reshape(BOND, CARRIED, BOND)
            after, block = _pop(_load(memory, record + SITE, BOND, 2, BOND), gate, centre)
            if has_environment:
                _store_environment(environments, record, block, facing)
        else:
            _store(memory, record + OVERLAP, near[:, None, :])
            after, site = _push(record, gate, centre)
            _store(memory, record + SITE, site)
            theirs = _load(memory, record + KEPT_SITE, BOND, 2, BOND).reshape(BOND, 2 * BOND)
            reach = _product(near.T, theirs).reshape(2 * BOND, BOND)
            near = _product(reach.T, site.reshape(2 * BOND, BOND))
            seen = _seen(memory, record, across, CARRIED)
            facing = _product(near.T, seen).reshape(BOND, CARRIED, BOND)
            if has_environment:
                block = _product(reach, seen).reshape(BOND, 2 * CARRIED, BOND)
                _store_environment(environments, record, block, centre)
        centre = _normalised(after, figures + 2 + 3 * step)
        tl.store(figures + 3 + 3 * step, tl.sum((facing * centre).reshape(centre.numel), 0))
        step += 1
        tl.debug_barrier()
