"""The sparse Pfaffian and its adjoint as dot products, for any type of number; see ``sparse.slots``.

A front is a lower triangle M, whose cell ``M[i, j]`` holds the matrix's entry (j, i). It may have two more
rows, the probes x and y. Eliminating them with the rest leaves ``±x' inv(A) y`` in the corner slot, which
measures the size of ``inv(A)``.

Numba compiles these loops once for each of its number types. For decimals they run as plain Python.
"""

from functools import wraps
from itertools import pairwise
from typing import Any

import numpy as np
from numba import types
from numba.extending import overload_method

from torchloop.kernels.lanes import kernel, subroutine
from torchloop.sparse.cpu.digits import Digits
from torchloop.sparse.cpu.expansions import Expansions
from torchloop.sparse.cpu.graded import Graded
from torchloop.sparse.decimals import Decimals
from torchloop.sparse.slots import ADJOINT, CORNER, FIRST_PROBE, MATRIX, ONE, OTHER, PROBES, ZERO, Layout

# A kernel cannot be interrupted, so it gets a little work at a time: (kernel, table, start, stop, products).
Call = tuple[Any, Any, int, int, float]


def _compile_method(name: str) -> None:
    """Let kernels call this method of the named tuples that hold numbers."""

    @wraps(getattr(Decimals, name))  # Numba reads the signature
    def choose(numbers: Any, *_: Any) -> Any:
        kind = numbers.instance_class
        return getattr(kind, name) if kind in (Digits, Expansions, Graded) else None

    overload_method(types.BaseNamedTuple, name)(choose)


for _name in ("dot", "copy", "invert"):
    _compile_method(_name)


@subroutine
def _assemble(numbers: Any, layout: Layout, front: int) -> None:
    """Fill a front with the probes, the matrix's entries, and what its children have left."""
    size, offset, first_row = layout.sizes[front], layout.offsets[front], layout.row_starts[front]
    width = size + layout.probes
    for i in range(width):
        for j in range(min(i, size)):
            source = ZERO if i < size else FIRST_PROBE + 2 * layout.rows[first_row + j] + i - size
            numbers.copy(offset + i * width + j, source, False)
    for entry in range(layout.entry_starts[front], layout.entry_starts[front + 1]):
        cell = offset + layout.entry_columns[entry] * width + layout.entry_rows[entry]
        numbers.copy(cell, layout.entries + entry, False)
    for side in range(2):
        child = layout.children[front, side]
        if child < 0:
            continue
        own_size, pivots, lifts = layout.sizes[child], layout.pivots[child], layout.row_starts[child]
        for i in range(pivots, own_size + layout.probes):
            source = layout.offsets[child] + i * (own_size + layout.probes)
            target = offset + width * (layout.lifts[lifts + i] if i < own_size else size + i - own_size)
            for j in range(pivots, min(i, own_size)):
                numbers.copy(target + layout.lifts[lifts + j], source + j, False)


@kernel
def eliminate_rows(numbers: Any, layout: Layout, start: int, stop: int) -> None:
    """Run these steps. Row 0 assembles its front, and row i takes ``M[i, j] += sum_k L[i, k] M[j, k]``.

    A pivot ``π = 1 + M[q, p]`` has the multipliers ``L[i, p] = -M[i, q] / π`` and ``L[i, q] = M[i, p] / π``.
    """
    multipliers = layout.multipliers
    for step in range(start, stop):
        front = layout.step_fronts[step]
        size, offset, pivots = layout.sizes[front], layout.offsets[front], layout.pivots[front]
        i, width, first = step - layout.first_steps[front], size + layout.probes, layout.first_pivots[front]
        if i == 0:
            _assemble(numbers, layout, front)
        for j in range(i):
            cell, kind = offset + i * width + j, MATRIX if i < size else PROBES
            if j == size:
                cell, kind = layout.corner, CORNER
            count = min(j & ~1, pivots)
            if count:
                numbers.dot(cell, cell, multipliers, offset + j * width, count, kind)
            if j & 1 and j < pivots:
                pivot = first + j // 2
                numbers.dot(multipliers + j - 1, ZERO, cell, layout.negated_inverses + pivot, 1, OTHER)
                numbers.dot(multipliers + j, ZERO, cell - 1, layout.inverses + pivot, 1, OTHER)
        if i & 1 and i < pivots:
            pivot = first + i // 2
            numbers.dot(layout.pivot_values + pivot, ONE, ONE, offset + i * width + i - 1, 1, MATRIX)
            numbers.invert(layout.inverses + pivot, layout.pivot_values + pivot)
            numbers.copy(layout.negated_inverses + pivot, layout.inverses + pivot, True)
        if layout.keeps_panels and i < size:
            for k in range(min(i & ~1, pivots)):
                numbers.copy(layout.panels[front] + k * size + i, multipliers + k, False)


@subroutine
def _take_slopes(numbers: Any, layout: Layout, front: int) -> None:
    """Fetch from the parent the slopes of the cells that a front handed on to it."""
    size, offset, parent = layout.sizes[front], layout.offsets[front], layout.parents[front]
    width, pivots, lifts = size + layout.probes, layout.pivots[front], layout.row_starts[front]
    for i in range(pivots):
        numbers.copy(offset + i * width + i, ZERO, False)
    for i in range(pivots, size):
        source = layout.offsets[parent] + layout.lifts[lifts + i] * (layout.sizes[parent] + layout.probes)
        for j in range(pivots, size):
            numbers.copy(offset + i * width + j, source + layout.lifts[lifts + j], False)


@kernel
def undo_rows(numbers: Any, layout: Layout, start: int, stop: int) -> None:
    """Run these steps backwards, filling each front with the skew matrix W of the slopes of ``ln Pf``.

    With r past the pivot, ``W[k, i] = sum_r W[i, r] L[r, k]`` and ``W[q, p] = sum_r W[p, r] L[r, q] - 1/π``.
    """
    for step in range(stop - 1, start - 1, -1):
        front = layout.step_fronts[step]
        size, offset, panel = layout.sizes[front], layout.offsets[front], layout.panels[front]
        p, width = step - layout.first_steps[front], size + layout.probes
        if p == width - 1:
            _take_slopes(numbers, layout, front)
        if p % 2 == 0 and p < layout.pivots[front]:
            q, rest, count = p + 1, p + 2, size - p - 2
            for k in range(p, rest):
                for i in range(rest, size):
                    cell, row = offset + k * width + i, offset + i * width
                    numbers.dot(cell, ZERO, row + rest, panel + k * size + rest, count, ADJOINT)
                    numbers.copy(row + k, cell, True)
            cell, row = offset + q * width + p, offset + p * width
            numbers.copy(cell, layout.negated_inverses + layout.first_pivots[front] + p // 2, False)
            if count:
                numbers.dot(cell, cell, row + rest, panel + q * size + rest, count, ADJOINT)
            numbers.copy(row + q, cell, True)
        if p == 0:
            for entry in range(layout.entry_starts[front], layout.entry_starts[front + 1]):
                cell = offset + layout.entry_rows[entry] * width + layout.entry_columns[entry]
                numbers.copy(layout.entries + entry, cell, False)


@kernel
def add_products(numbers: Any, rows: Any, start: int, stop: int) -> None:
    """Run these rows of a table from ``slots.products``."""
    for k in range(start, stop):
        numbers.dot(rows[k, 0], rows[k, 1], rows[k, 2], rows[k, 3], 1, rows[k, 4])


def plan_calls(kernel: Any, table: Any, most: float, cuts: tuple[int, ...] = ()) -> list[Call]:
    """Calls that run a kernel over its whole table, each with about ``most`` products or up to a cut."""
    if kernel is add_products:
        work = np.ones(len(table))
    else:
        size, pivots = table.sizes[table.step_fronts], table.pivots[table.step_fronts]
        row = np.arange(len(size)) - table.first_steps[table.step_fronts]
        forward = row * np.minimum(row, pivots) // 2
        work = 3 * size + ((row < pivots) * (size - row) ** 2 if kernel is undo_rows else forward)
    done = np.append(0, np.cumsum(work))
    ends = np.unique([*np.searchsorted(done, np.arange(0, done[-1], most)), *cuts, len(work)]).tolist()
    calls = [(kernel, table, start, stop, done[stop] - done[start]) for start, stop in pairwise(ends)]
    return calls[::-1] if kernel is undo_rows else calls
