"""Where an elimination keeps its numbers when a number is something other than a double.

All numbers lie in one row of *slots*, and ``sparse.cpu.dot_products`` eliminates a matrix there through the
methods ``dot``, ``copy`` and ``invert``, which ``Decimals`` defines. So a new kind of number needs no
elimination of its own.
"""

from dataclasses import replace
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from torchloop.sparse.fronts import Fronts
from torchloop.support.ragged import run_owners, run_starts

Index = np.ndarray | int

# The first slots. The caller fills them, and the probes come row by row, two numbers for each.
ZERO, ONE, MINUS_ONE, FIRST_PROBE = range(4)
# What a dot product computes. The error bound keeps the rounding errors of these kinds apart.
MATRIX, PROBES, CORNER, ADJOINT, OTHER = KINDS = range(5)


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
    plain = (np.ascontiguousarray(array, np.int64) for array in arrays)
    return Layout._make([*plain, probes, differentiate, *slots, size])


def products(target: Index, a: Index, b: Index, source: Index = ZERO, kind: int = OTHER) -> np.ndarray:
    """``[n, 5]`` for ``add_products``: ``x[target] = x[source] + x[a] * x[b]``, one after another."""
    return np.stack(np.broadcast_arrays(np.atleast_1d(target), source, a, b, kind), 1, dtype=np.int64)
