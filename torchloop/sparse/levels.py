"""Fronts of one height and similar size, padded into batches that one operation can take at once."""

from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from torchloop.sparse.fronts import Fronts
from torchloop.support.caching import planned
from torchloop.support.indexing import IndexMap
from torchloop.support.ragged import run_items

# Fronts of one height share a level while their sizes are within this factor, or this small.
_SIZE_RATIO = 1.6
_ALWAYS_TOGETHER = 8


@dataclass(frozen=True, eq=False)
class Level:
    """``len(members)`` fronts of ``size`` rows: ``pivots`` (padded with zero rows), then the boundary."""

    members: np.ndarray
    children: np.ndarray  # [2, members], with len(fronts) for none
    size: int
    pivots: int
    sources: list[tuple[int, IndexMap]]  # what to take from the entries (-1) or an earlier level's remainder
    assembly: IndexMap  # those values, concatenated -> [members * size * size]
    own_rows: np.ndarray  # [members, pivots], with num_rows + 1 for padding
    boundary_rows: np.ndarray  # [members, size - pivots], likewise
    pivot_slots: np.ndarray  # the real ones among [members * pivots]
    pivot_rows: np.ndarray  # and their rows
    num_rows: int

    @cached_property
    def handed_on(self) -> tuple[np.ndarray, IndexMap, np.ndarray]:
        """The rows on the boundaries; which of them each real slot is; those among ``[members * size]``."""
        member, place = np.nonzero(self.boundary_rows < self.num_rows)
        rows, index = np.unique(self.boundary_rows[member, place], return_inverse=True)
        return rows, IndexMap(index, len(rows)), member * self.size + self.pivots + place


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

    def slot_in_parent(self, child: np.ndarray, row: np.ndarray, column: np.ndarray) -> np.ndarray:
        """The same for where an entry of a ``child``'s boundary goes."""
        fronts = self.fronts
        return self.slot(fronts.parents[child], fronts.lifted(child, row), fronts.lifted(child, column))


@planned
def plan_levels(fronts: Fronts, skew: bool) -> list[Level]:
    """Levels in an order that can be run. With ``skew`` only entries above the diagonal are handed on."""
    at, boundaries, entry_front = Placement(fronts), fronts.boundaries, fronts.entry_fronts()
    entry_slots = at.slot(entry_front, fronts.entry_rows, fronts.entry_columns)
    levels = []
    for index, members in enumerate(at.members):
        own = at.level[entry_front] == index
        sources, slots = [(-1, IndexMap(fronts.entry_ids[own], len(own)))], [entry_slots[own]]
        children = fronts.children[members][fronts.children[members] >= 0]
        for source in np.unique(at.level[children]).tolist():
            width, chosen = int(at.widths[source]), children[at.level[children] == source]
            wanted = np.triu(np.ones((width, width), bool), 1 if skew else -width)
            real = np.arange(width) < boundaries[chosen, None]
            which, row, column = np.nonzero(wanted & real[:, :, None] & real[:, None, :])
            taken = (at.place[chosen[which]] * width + row) * width + column
            sources.append((source, IndexMap(taken, len(at.members[source]) * width * width)))
            slots.append(at.slot_in_parent(chosen[which], row, column))
        size, count = int(at.sizes[index]), int(at.pivots[index])
        member, position = run_items(fronts.sizes[members])
        front, rows = members[member], np.full((len(members), size), fronts.num_rows + 1)
        rows[member, at.padded(front, position)] = fronts.rows[fronts.row_starts[front] + position]
        own_rows, is_pivot = rows[:, :count], rows[:, :count] <= fronts.num_rows
        levels.append(
            Level(
                members=members,
                children=np.ascontiguousarray(fronts.children[members].T % (len(fronts) + 1)),
                size=size,
                pivots=count,
                sources=sources,
                assembly=IndexMap(np.concatenate(slots), len(members) * size * size),
                own_rows=own_rows,
                boundary_rows=rows[:, count:],
                pivot_slots=np.flatnonzero(is_pivot),
                pivot_rows=own_rows[is_pivot],
                num_rows=fronts.num_rows,
            )
        )
    return levels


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
