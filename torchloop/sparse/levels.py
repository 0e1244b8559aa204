"""Fronts of one height and similar size, padded into batches that one operation can take at once."""

from collections import defaultdict
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchloop.sparse.fronts import Fronts
from torchloop.support.caching import planned
from torchloop.support.indexing import IndexMap, select
from torchloop.support.ragged import ranges, run_items

# Fronts of one height share a level while their sizes are within this factor, or this small.
_SIZE_RATIO = 1.6
_ALWAYS_TOGETHER = 8


class Transfer:
    """Value ``taken[k]`` of level ``levels[k]`` is added to ``targets[k]``, one of ``size`` places."""

    def __init__(self, levels: np.ndarray, taken: np.ndarray, targets: np.ndarray, size: int) -> None:
        self.sources = {level: taken[levels == level] for level in np.unique(levels).tolist()}
        self.placement = IndexMap(targets[np.argsort(levels, kind="stable")], int(size))

    def gather(self, values: dict[int, Tensor], nothing: Tensor) -> Tensor:
        """``[size, ...]`` from each level's ``values``. ``nothing`` is like those, with no rows."""
        parts = [select(values[level], taken, 0) for level, taken in self.sources.items()]
        return self.placement.sum(torch.cat(parts or [nothing]), 0)


class Placement:
    """Each front's ``level`` and its ``place`` there, and each level's members and padded shape."""

    def __init__(self, fronts: Fronts) -> None:
        self.fronts, self.members = fronts, _batch(fronts)
        self.level, self.place = np.zeros((2, len(fronts)), np.int64)
        self.counts, self.pivots, self.widths = np.zeros((3, len(self.members)), np.int64)
        for index, members in enumerate(self.members):
            self.level[members], self.place[members] = index, np.arange(len(members))
            self.counts[index], self.pivots[index] = len(members), fronts.pivots[members].max()
            self.widths[index] = fronts.boundaries[members].max()
        self.sizes = self.pivots + self.widths

    def padded(self, front: np.ndarray, row: np.ndarray) -> np.ndarray:
        """A front's ``row`` once its pivots are padded to the level's."""
        own = self.fronts.pivots[front]
        return row + (self.pivots[self.level[front]] - own) * (row >= own)

    def slot(self, front: np.ndarray, row: np.ndarray, column: np.ndarray) -> np.ndarray:
        """A front's entry among its level's ``[members * size * size]``."""
        size = self.sizes[self.level[front]]
        return (self.place[front] * size + self.padded(front, row)) * size + self.padded(front, column)

    def boundary_entries(self, chosen: np.ndarray, skew: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The entries that the ``chosen`` fronts hand on; with ``skew``, only those above the diagonal.

        For each: its front, its place in that level's ``[members * width^2]``, and its slot in the parent.
        """
        fronts, widths = self.fronts, self.fronts.boundaries[chosen]
        which, row = run_items(widths)
        first = (row + 1) * skew
        line, step = run_items(widths[which] - first)
        child, row, column = chosen[which[line]], row[line], first[line] + step
        width = self.widths[self.level[child]]
        in_parent = self.slot(fronts.parents[child], fronts.lifted(child, row), fronts.lifted(child, column))
        return child, (self.place[child] * width + row) * width + column, in_parent


class Level:
    """``len(members)`` fronts of ``size`` rows: ``pivots`` (padded with zero rows), then the boundary."""

    def __init__(self, at: Placement, index: int, skew: bool) -> None:
        fronts, members, size = at.fronts, at.members[index], int(at.sizes[index])
        self.members, self.size, self.pivots = members, size, int(at.pivots[index])
        children, self.num_rows = fronts.children[members], fronts.num_rows
        self.children = children.T % (len(fronts) + 1)  # [2, members], with len(fronts) for none

        # The matrix's entries, as level -1, and what earlier levels left go to [members * size * size].
        counts = np.diff(fronts.entry_starts)[members]
        own = ranges(fronts.entry_starts[members], counts)
        entry_slots = at.slot(members.repeat(counts), fronts.entry_rows[own], fronts.entry_columns[own])
        child, taken, slots = at.boundary_entries(children[children >= 0], skew)
        sources = np.append(np.full(len(own), -1), at.level[child])
        taken, slots = np.append(fronts.entry_ids[own], taken), np.append(entry_slots, slots)
        self.assembly = Transfer(sources, taken, slots, len(members) * size * size)

        # Each member's rows of the matrix, with num_rows + 1 for padding.
        member, position = run_items(fronts.sizes[members])
        front, rows = members[member], np.full((len(members), size), fronts.num_rows + 1)
        rows[member, at.padded(front, position)] = fronts.rows[fronts.row_starts[front] + position]
        self.own_rows, self.boundary_rows = np.hsplit(rows, [self.pivots])
        self.pivot_slots = np.flatnonzero(self.own_rows <= fronts.num_rows)  # those that are not padding
        self.pivot_rows = self.own_rows.ravel()[self.pivot_slots]

    @cached_property
    def handed_on(self) -> tuple[np.ndarray, IndexMap, np.ndarray]:
        """The rows on the boundaries; which of them each real slot is; those among ``[members * size]``."""
        member, place = np.nonzero(self.boundary_rows < self.num_rows)
        rows, index = np.unique(self.boundary_rows[member, place], return_inverse=True)
        return rows, IndexMap(index, len(rows)), member * self.size + self.pivots + place


@planned
def plan_levels(fronts: Fronts, skew: bool) -> list[Level]:
    """Levels in an order that can be run. With ``skew`` only entries above the diagonal are handed on."""
    at = Placement(fronts)
    return [Level(at, index, skew) for index in range(len(at.members))]


def _batch(fronts: Fronts) -> list[np.ndarray]:
    heights, by_height = [0] * (len(fronts) + 1), defaultdict(list)
    for front, (left, right) in enumerate(fronts.children.tolist()):
        heights[front] = 1 + max(heights[left], heights[right])
        by_height[heights[front]].append(front)
    batches = []
    for height in sorted(by_height):
        members = np.array(by_height[height])
        while len(members):
            sizes = fronts.sizes[members]
            together = (sizes * _SIZE_RATIO >= sizes.max()) | (sizes.max() <= _ALWAYS_TOGETHER)
            batches.append(members[together])
            members = members[~together]
    return batches
