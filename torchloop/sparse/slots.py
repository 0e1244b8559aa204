"""Where an elimination keeps its numbers when a number is something other than a double.

All numbers lie in one row of *slots*, and ``sparse.cpu.dot_products`` eliminates a matrix there through the
three operations of ``Numbers``. So a new kind of number needs no elimination of its own.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import accumulate, pairwise
from typing import NamedTuple, Protocol

import numpy as np

from torchloop.sparse.fronts import Fronts
from torchloop.support.ragged import run_items, run_owners, run_starts

Index = np.ndarray | int

# The first slots. The caller fills them, and the probes come row by row, two numbers for each.
ZERO, ONE, MINUS_ONE, FIRST_PROBE = range(4)
# What a dot product computes. The error bound keeps the rounding errors of these kinds apart.
MATRIX, PROBES, CORNER, ADJOINT, OTHER = KINDS = range(5)


class Numbers(Protocol):
    """The arithmetic of one kind of number. The arguments are slots, and ``x[k]`` is the number in slot k."""

    def dot(self, target: int, source: int, a: int, b: int, count: int, kind: int) -> None:
        """``x[target] = x[source] + sum(x[a + k] * x[b + k] for k in range(count))``, with count >= 1."""

    def copy(self, target: int, source: int, negate: bool) -> None:
        """``x[target] = ±x[source]``."""

    def invert(self, target: int, source: int) -> None:
        """``x[target] = 1 / x[source]``."""


class Layout(NamedTuple):
    """The arrays of ``Fronts``, and the slots of an elimination. A *step* is one row of one front."""

    sizes: np.ndarray
    pivots: np.ndarray
    children: np.ndarray
    parents: np.ndarray
    row_starts: np.ndarray
    rows: np.ndarray
    lifts: np.ndarray
    entry_starts: np.ndarray
    entry_rows: np.ndarray
    entry_columns: np.ndarray
    offsets: np.ndarray  # [fronts]: the first slot of each square
    panels: np.ndarray  # [fronts]: the first slot of the multipliers, if they are kept for the adjoint
    first_pivots: np.ndarray  # [fronts]: how many 2 x 2 pivots the earlier fronts have
    first_steps: np.ndarray  # [fronts]
    step_fronts: np.ndarray  # [steps]
    probes: int  # the extra rows of each front: 2 or 0
    keeps_panels: bool
    corner: int  # the probes' own entry, which all fronts add to
    entries: int  # of the matrix; the adjoint replaces them by their slopes
    pivot_values: int
    inverses: int
    negated_inverses: int
    multipliers: int  # of the row in hand
    size: int


def plan_layout(fronts: Fronts, start: int, has_probes: bool, differentiate: bool) -> Layout:
    """A layout that leaves the slots before ``start`` to the caller."""
    probes, pivots, panels = 2 * has_probes, fronts.num_rows // 2, fronts.sizes * fronts.pivots
    sizes = fronts.sizes + probes
    offsets, room = replace(fronts, sizes=sizes).stack_layout if probes else fronts.stack_layout
    *slots, stack = accumulate([start, 1, len(fronts.entry_rows), pivots, pivots, pivots, fronts.max_size])
    arrays = [getattr(fronts, name) for name in Layout._fields[: Layout._fields.index("offsets")]]
    arrays += [stack + offsets, stack + room + run_starts(panels), run_starts(fronts.pivots // 2)]
    arrays += [run_starts(sizes), run_owners(sizes)]
    size = stack + room + differentiate * int(panels.sum())
    return Layout._make(
        [*(np.ascontiguousarray(x, np.int64) for x in arrays), probes, differentiate, *slots, size]
    )


def step_runs(
    layout: Layout, products: float, backward: bool, cuts: Sequence[int] = ()
) -> list[tuple[int, int, float]]:
    """The steps in runs of about so many products, as (start, stop, products), in the order to run them.

    A kernel cannot be interrupted, so it gets one run at a time. A run also ends at each of the ``cuts``.
    """
    front, row = run_items(layout.sizes + layout.probes)
    size, pivots = layout.sizes[front], layout.pivots[front]
    before = np.minimum(row, pivots)
    work = (row < pivots) * (size - row) ** 2 if backward else before * (row - before // 2)
    done = np.append(0, np.cumsum(work + 3 * size))
    ends = np.unique([*np.searchsorted(done, np.arange(0, done[-1], products)), *cuts, len(row)]).tolist()
    runs = [(start, stop, float(done[stop] - done[start])) for start, stop in pairwise(ends)]
    return runs[::-1] if backward else runs


def products(target: Index, a: Index, b: Index, source: Index = ZERO, kind: int = OTHER) -> np.ndarray:
    """``[n, 5]`` for ``add_products``: ``x[target] = x[source] + x[a] * x[b]``, one after another."""
    return np.stack(np.broadcast_arrays(np.atleast_1d(target), source, a, b, kind), 1, dtype=np.int64)
