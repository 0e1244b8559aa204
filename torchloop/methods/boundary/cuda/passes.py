# mypy: allow-untyped-defs, disable-error-code=annotation-unchecked
"""``passes.contract`` as two launches, one for each pass. A program takes a group of ``GROUP`` instances.

The centre stays in registers, as ``[near, carried, far, instance]``. Every tensor is padded with zeros to the
powers of two ``BOND``, ``CARRIED`` and ``LEG``, which changes no result; memory holds only the true sizes,
with the instances of a group side by side. Triton spreads the last axes of a tensor over the threads first.
So at small bonds a thread holds one ``far`` of one instance, and the products are arranged to leave those two
axes alone. The loops are ``while`` loops because round a ``for`` the compiler carries a copy of each tensor
per layout.

Races. Programs write to separate parts of every array. A step reads only places that an earlier step or
launch wrote, and writes each of its own places once, from one thread:

    step             reads                                writes
    backward pop     a site                               its centre, its norm
    backward push                                         its centre, its site, its norm
    forward pop      a site, an overlap, a kept centre    its norm, bracket and environment
    forward push     a kept site, a kept centre           the same, its site, an overlap

Any thread may read what another wrote, and a later push reuses the place that a pop read. The barrier that
ends each step orders both. Every branch and loop bound comes from the table, which all threads read alike,
and nothing is summed over instances, so one that fails cannot affect the others of its group.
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
    """The offsets ``[A, B, C, 1]`` within the tensor at a place, and which of them exist."""
    i, j, k = tl.arange(0, A)[:, None, None], tl.arange(0, B)[None, :, None], tl.arange(0, C)[None, None, :]
    b, c = tl.load(place + 2).to(tl.int32), tl.load(place + 3).to(tl.int32)
    mask = (i < tl.load(place + 1).to(tl.int32)) & (j < b) & (k < c)
    return ((i * b + j) * c + k)[:, :, :, None], mask[:, :, :, None]


@triton.jit
def _load(memory, place, A: tl.constexpr, B: tl.constexpr, C: tl.constexpr):
    """``memory`` is a pointer for each instance, ``[1, 1, 1, instance]``."""
    offsets, mask = _located(place, A, B, C)
    return tl.load(memory + tl.load(place) * memory.numel + offsets * memory.numel, mask, 0)


@triton.jit
def _store(memory, place, tensor):
    offsets, mask = _located(place, tensor.shape[0], tensor.shape[1], tensor.shape[2])
    tl.store(memory + tl.load(place) * memory.numel + offsets * memory.numel, tensor, mask)


@triton.jit
def _gate(gates, place, LEG: tl.constexpr, CARRIED: tl.constexpr):
    """``[(x, wide), narrow, instance]``. A negative offset stands for the identity."""
    offsets, mask = _located(place, LEG, CARRIED, CARRIED)
    start, diagonal = tl.load(place), tl.arange(0, CARRIED) * (tl.load(place + 3).to(tl.int32) + 1)
    stored = tl.load(gates + start + offsets, mask & (start >= 0), 0)
    is_one = mask & (start < 0) & (offsets == diagonal[None, None, :, None])
    return tl.where(is_one, 1, stored).reshape(LEG * CARRIED, CARRIED, gates.numel)


@triton.jit
def _transposed(matrix):
    return matrix.permute(1, 0, 2)


@triton.jit
def _product(left, right):
    """``sum_k left[k, m] right[k, n]``, as ``[m, n, instance]``."""
    K: tl.constexpr = left.shape[0]
    M: tl.constexpr = left.shape[1]
    N: tl.constexpr = right.shape[1]
    if left.shape[2] == 1 and K >= 16 and M >= 16 and N >= 16:
        found = tl.dot(
            left.reshape(K, M).T, right.reshape(K, N), input_precision="ieee", out_dtype=left.dtype
        )
        return found.reshape(M, N, 1)
    else:
        return tl.sum(left[:, :, None, :] * right[:, None, :, :], 0)


@triton.jit
def _on_near(matrix, tensor):
    """``sum_k matrix[k, m] tensor[k, j, far]``, as ``[m, j, far, instance]``."""
    flat = tensor.reshape(tensor.shape[0], tensor.shape[1] * tensor.shape[2], tensor.shape[3])
    return _product(matrix, flat).reshape(matrix.shape[1], tensor.shape[1], tensor.shape[2], tensor.shape[3])


@triton.jit
def _on_middle(matrix, tensor):
    """``sum_k matrix[k, m] tensor[near, k, far]``, as ``[near, m, far, instance]``."""
    return _on_near(matrix, tensor.permute(1, 0, 2, 3)).permute(1, 0, 2, 3)


@triton.jit
def _merged(site, centre):
    """The block ``[outer, (x, wide), far, instance]`` of a site and the centre on its inner side."""
    B: tl.constexpr = centre.shape[0]
    X: tl.constexpr = site.shape[1]
    G: tl.constexpr = centre.shape[3]
    return _on_near(_transposed(site.reshape(X * B, B, G)), centre).reshape(B, X * centre.shape[1], B, G)


@triton.jit
def _inverse_root(x):
    return quotient(tl.full((), 1, x.dtype), root(x))


@triton.jit
def _pushed(record, gate, centre):
    """By ``passes.truncate``: the new centre, not yet of unit norm, the site, and the whole squared norm."""
    B: tl.constexpr = centre.shape[0]
    C: tl.constexpr = centre.shape[1]
    G: tl.constexpr = centre.shape[3]
    X: tl.constexpr = gate.shape[0] // C
    EPS: tl.constexpr = 2.0**-52 if centre.dtype == tl.float64 else 2.0**-23
    least = tl.full((), 2.0**-511 if centre.dtype == tl.float64 else 2.0**-63, centre.dtype)
    matrix = _on_middle(_transposed(gate), centre).reshape(X * B, C * B, G)
    columns, ranks = tl.arange(0, C * B), tl.arange(0, B)
    places = columns // B * tl.load(record + FAR).to(tl.int32) + columns % B
    favour = 1 - places.to(centre.dtype)[:, None] * (TIE if TIE > NOISE * EPS else NOISE * EPS)
    lengths = tl.sum(matrix * matrix, 0)
    noise = tl.maximum(lengths * (NOISE * EPS * NOISE * EPS), least)
    basis, rest = tl.full((B, X * B, G), 0, centre.dtype), tl.full((B, C * B, G), 0, centre.dtype)
    rank, wanted = 0, tl.load(record + RANK).to(tl.int32)
    while rank < wanted:
        sizes = tl.sum(matrix * matrix, 0)
        best, pivot = tl.max(tl.where(sizes > noise, sizes * favour, 0), 0, return_indices=True)
        # Summing over the first axis makes the compiler spread the column's rows over the threads.
        is_pivot = columns[:, None, None] == pivot[None, None, :]
        column = tl.sum(tl.where(is_pivot, _transposed(matrix), 0), 0)[None, :, :]
        column -= tl.sum(basis * tl.sum(basis * column, 1)[:, None, :], 0)[None, :, :]
        size = tl.sum(column * column, 1)
        unit = column * tl.where((best > 0) & (4 * size > best), _inverse_root(size), 0)[None, :, :]
        row = tl.sum(_transposed(unit) * matrix, 0)[None, :, :]
        is_new = ranks[:, None, None] == rank
        basis, rest = tl.where(is_new, unit, basis), tl.where(is_new, row, rest)
        matrix, rank = tl.fma(_transposed(unit), -row, matrix), rank + 1
    return rest.reshape(B, C, B, G), _transposed(basis).reshape(B, X, B, G), tl.sum(lengths, 0)


@triton.jit
def _inner(left, right):
    """``[instance]``: the sum of the products of two centres' entries."""
    return tl.sum(tl.sum(tl.sum(left * right, 0), 0), 0)


@triton.jit
def _normalised(centre, norms):
    """Also stores the norms."""
    size = _inner(centre, centre)
    tl.store(norms, root(size))
    return centre * _inverse_root(size)[None, None, None, :]


@triton.jit
def _unit(index, dtype: tl.constexpr, BOND: tl.constexpr, CARRIED: tl.constexpr, GROUP: tl.constexpr):
    """A centre between two empty stacks, with this value of the carried index."""
    is_one = tl.arange(0, BOND * CARRIED * BOND * GROUP) // GROUP == index * BOND
    return is_one.to(dtype).reshape(BOND, CARRIED, BOND, GROUP)


@triton.jit
def _claim(gates, memory, figures, count, entries, size, steps, GROUP: tl.constexpr):
    """This program's instances, and its part of each array. A short last group repeats the last instance."""
    group, members = tl.program_id(0).to(tl.int64), tl.arange(0, GROUP)
    rows = group * GROUP + members
    gates = (gates + tl.minimum(rows, count - 1) * entries)[None, None, None, :]
    memory = memory + group * GROUP * size + members[None, None, None, :]
    return rows[None, None, None, :], gates, memory, figures + rows * (1 + 3 * steps)


@kernel
def backward_pass(
    gates, memory, figures, table, count, entries, size, steps, last,
    BOND: tl.constexpr, CARRIED: tl.constexpr, LEG: tl.constexpr, GROUP: tl.constexpr,
):  # fmt: skip
    """Keeps its centres and sites in ``memory``, and starts from the carried index ``last``.

    A row of ``figures`` has the first overlap, then each step's backward norm, forward norm and overlap.
    """
    dtype: tl.constexpr = gates.dtype.element_ty
    _, gates, memory, figures = _claim(gates, memory, figures, count, entries, size, steps, GROUP)
    centre, step = _unit(last, dtype, BOND, CARRIED, GROUP), steps.to(tl.int64)
    while step > 0:
        step -= 1
        record = table + step * RECORD
        if tl.load(record + TURNS):
            centre = centre.permute(2, 1, 0, 3)
        _store(memory, record + KEPT_CENTRE, centre)
        gate = _gate(gates, record + GATE, LEG, CARRIED)
        if tl.load(record + POPS):
            centre = _on_middle(gate, _merged(_load(memory, record + SITE, BOND, LEG, BOND), centre))
        else:
            centre, site, _whole = _pushed(record, gate, centre)
            _store(memory, record + SITE, site)
        centre = _normalised(centre, figures + 1 + 3 * step)
        tl.debug_barrier()
    tl.store(figures, _inner(centre, _unit(0, dtype, BOND, CARRIED, GROUP)))


@triton.jit
def _store_environment(environments, is_real, record, wide, narrow):
    """``sum wide[near, (x, m), far] narrow[near, n, far]``, laid out like the gate."""
    C: tl.constexpr = narrow.shape[1]
    X: tl.constexpr = wide.shape[1] // C
    found = tl.sum(tl.sum(wide[:, :, None, :, :] * narrow[:, None, :, :, :], 0), 2)
    offsets, mask = _located(record + GATE, X, C, C)
    tl.store(
        environments + tl.load(record + GATE) + offsets,
        found.reshape(X, C, C, narrow.shape[3]),
        mask & is_real,
    )


@kernel
def forward_pass(
    gates, memory, figures, dropped, environments, table, count, entries, size, steps, with_environments,
    BOND: tl.constexpr, CARRIED: tl.constexpr, LEG: tl.constexpr, GROUP: tl.constexpr,
):  # fmt: skip
    """Fills the rest of ``figures`` and, if asked, ``environments``, which is laid out like ``gates``.

    With legs wider than two, ``dropped`` gets the sum of the squared norms that pushes drop, over those kept.
    """
    dtype: tl.constexpr = gates.dtype.element_ty
    rows, gates, memory, figures = _claim(gates, memory, figures, count, entries, size, steps, GROUP)
    environments += rows * entries
    centre, step = _unit(0, dtype, BOND, CARRIED, GROUP), tl.full((), 0, tl.int64)
    # The overlaps [backward, forward, instance] of the passes' stacks, on the step's side and on the other.
    # Each is built by its own call: Triton would take a swap of two names for one value for no change.
    near = _unit(0, dtype, BOND, 1, GROUP).reshape(BOND, BOND, GROUP)
    across = _unit(0, dtype, BOND, 1, GROUP).reshape(BOND, BOND, GROUP)
    shares = tl.full((GROUP,), 0, dtype)
    while step < steps:
        record = table + step * RECORD
        if tl.load(record + TURNS):
            centre, near, across = centre.permute(2, 1, 0, 3), across, near
        # The backward centre, with its far side in the forward basis.
        theirs = _load(memory, record + KEPT_CENTRE, BOND, CARRIED, BOND).reshape(BOND * CARRIED, BOND, GROUP)
        seen = _product(_transposed(theirs), across).reshape(BOND, CARRIED, BOND, GROUP)
        has_environment = (with_environments != 0) & (tl.load(record + GATE) >= 0)
        if tl.load(record + POPS):
            near = _load(memory, record + OVERLAP, BOND, 1, BOND).reshape(BOND, BOND, GROUP)
            facing = _on_near(near, seen)
            block = _merged(_load(memory, record + SITE, BOND, LEG, BOND), centre)
            if has_environment:
                _store_environment(environments, rows < count, record, block, facing)
            centre = _on_middle(_gate(gates, record + GATE, LEG, CARRIED), block)
        else:
            _store(memory, record + OVERLAP, near[:, None, :, :])
            if has_environment:
                wide = _merged(_load(memory, record + KEPT_SITE, BOND, LEG, BOND), seen)
                narrow = _on_near(_transposed(near), centre)
                _store_environment(environments, rows < count, record, wide, narrow)
            centre, site, whole = _pushed(record, _gate(gates, record + GATE, LEG, CARRIED), centre)
            if LEG > 2:
                shares += tl.abs(quotient(whole, _inner(centre, centre)) - 1)
            _store(memory, record + SITE, site)
            reach = _on_near(_transposed(near), site).reshape(LEG * BOND, BOND, GROUP)
            kept = _load(memory, record + KEPT_SITE, BOND, LEG, BOND)
            near = _product(kept.reshape(LEG * BOND, BOND, GROUP), reach)
            facing = _on_near(near, seen)
        centre = _normalised(centre, figures + 2 + 3 * step)
        tl.store(figures + 3 + 3 * step, _inner(facing, centre))
        step += 1
        tl.debug_barrier()
    if LEG > 2:
        tl.store(dropped + rows.reshape(GROUP), shares)
