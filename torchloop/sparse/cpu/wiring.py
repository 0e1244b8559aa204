"""Fronts, packed as the kernels read them."""

from typing import NamedTuple

import numpy as np

from torchloop.kernels.launch import unsigned
from torchloop.sparse.fronts import Fronts
from torchloop.support.caching import planned
from torchloop.support.ragged import run_items, run_starts


class FrontWiring(NamedTuple):
    """See ``Fronts``. A front is a square at ``offsets``; its pivot rows are kept at ``panels``."""

    sizes: np.ndarray
    pivots: np.ndarray
    children: np.ndarray
    offsets: np.ndarray
    panels: np.ndarray  # [fronts + 1]
    row_starts: np.ndarray
    rows: np.ndarray
    lifts: np.ndarray
    entry_starts: np.ndarray
    entry_ids: np.ndarray
    entry_slots: np.ndarray
    # A skew front is assembled by two flat loops, as loops over its short rows mispredict too often.
    move_starts: np.ndarray  # [fronts + 1]
    move_sources: np.ndarray  # what the children left above the diagonal
    move_targets: np.ndarray
    blank_starts: np.ndarray
    blanks: np.ndarray  # the rest of the upper triangle
    # The same as one list, for updates that assemble as they go: where each entry above a front's diagonal
    # is found, row by row. A blank is found in the front's first slot, which must then hold a zero.
    origins: np.ndarray


@planned
def front_wiring(fronts: Fronts, skew: bool = True) -> FrontWiring:
    offsets, owner = fronts.stack_layout[0], fronts.entry_fronts()
    slots = offsets[owner] + fronts.entry_rows * fronts.sizes[owner] + fronts.entry_columns
    panels = np.concatenate([[0], np.cumsum(fronts.sizes * fronts.pivots)])
    shapes = [fronts.sizes, fronts.pivots, fronts.children, offsets, panels]
    maps = [fronts.row_starts, fronts.rows, fronts.lifts, fronts.entry_starts, fronts.entry_ids, slots]
    moves = _skew_assembly(fronts, owner, slots) if skew else [slots[:0]] * 6
    plain = (np.ascontiguousarray(array, dtype=np.int64) for array in shapes + maps)
    return FrontWiring(*plain, *unsigned(*moves))


def _skew_assembly(fronts: Fronts, entry_fronts: np.ndarray, entry_slots: np.ndarray) -> list[np.ndarray]:
    offsets, sizes, count = fronts.stack_layout[0], fronts.sizes, len(fronts)
    parents, sides = np.nonzero(fronts.children >= 0)
    children = fronts.children[parents, sides]
    which, rows, columns = _upper_triangles(fronts.boundaries[children])
    child, parent = children[which], parents[which]
    sources = offsets[child] + (rows + fronts.pivots[child]) * sizes[child] + columns + fronts.pivots[child]
    places = fronts.lifted(child, rows) * sizes[parent] + fronts.lifted(child, columns)
    first, origins = run_starts(sizes**2), np.full((sizes**2).sum(), -1, np.int32)
    origins[first[parent] + places] = sources
    owner, rows, columns = _upper_triangles(sizes)
    upper = rows * sizes[owner] + columns
    squares, every = first[owner] + upper, np.arange(count + 1)
    blank = origins[squares] < 0
    origins[squares[blank]] = offsets[owner[blank]]
    origins[(first - offsets)[entry_fronts] + entry_slots] = entry_slots
    move_starts, blank_starts = np.searchsorted(parent, every), np.searchsorted(owner[blank], every)
    blanks = (offsets[owner] + upper)[blank]
    return [move_starts, sources, offsets[parent] + places, blank_starts, blanks, origins[squares]]


def _upper_triangles(sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Which square, row and column, for every entry above the diagonals of squares of these sizes."""
    square, row = run_items(sizes)
    line, step = run_items(sizes[square] - row - 1)
    return square[line], row[line], row[line] + 1 + step
