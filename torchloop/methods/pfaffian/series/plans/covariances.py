"""Chosen entries of ``C = -A^-1`` for the skew matrix A, without adding to its fill.

C is the covariance of one Grassmann variable per row. Eliminating a front's pivots writes each of their
variables as a combination of the boundary's, plus a part that nothing outside the front's subtree depends on.
So a row is carried up the merge tree as a vector v over the current front, and in the first front that holds
both r and s, ``C_rs = v_r' C_front v_s``. Rows travel in bundles of up to four that share a node.
"""

from dataclasses import dataclass

import numpy as np

from torchloop.planning.forney import ForneyGraph
from torchloop.sparse.fronts import Fronts
from torchloop.sparse.levels import Placement
from torchloop.support.caching import planned
from torchloop.support.indexing import IndexMap
from torchloop.support.ragged import ranges, run_items

BUNDLE = 4


@dataclass(frozen=True, eq=False)
class Covariances:
    """A bundle's path up the merge tree has one *segment* in each front that it passes.

    Two segments in one front give a 4 x 4 block of C. Segments and blocks are sorted by front.
    """

    fronts: Fronts
    segment_fronts: np.ndarray
    previous: np.ndarray  # [segments] the bundle's segment in a child front, or -1
    first_positions: np.ndarray  # [segments, 4] in a first segment, the bundle's rising positions; else -1
    block_segments: np.ndarray  # [2, blocks]


def plan_covariances(
    graph: ForneyGraph, fronts: Fronts, rows: np.ndarray, columns: np.ndarray
) -> tuple[Covariances, np.ndarray, np.ndarray]:
    """A plan, and where each ``C[rows, columns]`` is among its flattened blocks, and with which sign."""
    bundles = [ends[at : at + BUNDLE] for ends in graph.rotations for at in range(0, len(ends), BUNDLE)]
    members = np.array([bundle + [-1] * (BUNDLE - len(bundle)) for bundle in bundles], np.int64)
    count, real = len(bundles), members >= 0
    first_listed = np.unique(fronts.rows, return_index=True)[1]
    members = np.take_along_axis(members, np.where(real, first_listed[members], np.inf).argsort(1), 1)
    bundle_of, slot_of = np.empty((2, fronts.num_rows), np.int64)
    bundle_of[members[real]], slot_of[members[real]] = np.nonzero(real)
    home = np.searchsorted(fronts.row_starts, first_listed[members[:, 0]], "right") - 1
    positions = np.where(real, first_listed[members] - fronts.row_starts[home, None], -1)

    # The bundle that starts in the earlier front comes first, so all blocks of a front face the same way.
    rank = home * count + np.arange(count)
    swapped = rank[bundle_of[rows]] > rank[bundle_of[columns]]
    rows, columns = np.where(swapped, columns, rows), np.where(swapped, rows, columns)
    keys, block_of = np.unique(bundle_of[rows] * count + bundle_of[columns], return_inverse=True)
    left, right = np.divmod(keys, count)
    ancestors = _common_ancestors(fronts.parents, home[left], home[right])
    order = np.argsort(ancestors, kind="stable")
    places = (np.argsort(order)[block_of] * BUNDLE + slot_of[rows]) * BUNDLE + slot_of[columns]

    last = np.full(count, -1)
    np.maximum.at(last, np.concatenate([left, right]), np.tile(ancestors, 2))
    travelling = np.flatnonzero(last >= 0)
    here, before, passed, earlier = home[travelling], np.full(len(travelling), -1), [], []
    while len(travelling):
        passed.append(here * count + travelling)
        earlier.append(before)
        onward = here < last[travelling]
        travelling, here, before = travelling[onward], fronts.parents[here[onward]], passed[-1][onward]
    segments, by_front = np.unique(np.concatenate(passed), return_index=True)
    before = np.concatenate(earlier)[by_front]
    plan = Covariances(
        fronts=fronts,
        segment_fronts=segments // count,
        previous=np.where(before < 0, -1, np.searchsorted(segments, before)),
        first_positions=np.where(before[:, None] < 0, positions[segments % count], -1),
        block_segments=np.searchsorted(segments, (ancestors * count + np.stack([left, right]))[:, order]),
    )
    return plan, places, np.where(swapped, -1.0, 1.0)


def _common_ancestors(parents: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """In post-order, the lower-numbered of two different fronts is never the ancestor."""
    while (first != second).any():
        first, second = np.minimum(first, second), np.maximum(first, second)
        first = np.where(first < second, parents[first], first)
    return first


@dataclass(frozen=True, eq=False)
class Route:
    """Values taken from other levels, and their places in this one."""

    sources: list[tuple[int, IndexMap]]
    placement: IndexMap


@dataclass(frozen=True, eq=False)
class CovarianceLevel:
    """The same plan for one level of ``plan_levels``, each front padded to ``capacity`` segments."""

    capacity: int
    boundary: Route  # the parents' C -> [members * boundary * boundary]
    arrivals: Route  # the children's vectors -> [members * capacity * size]
    starts: np.ndarray  # [members * capacity * size, 4, 1]: unit vectors, for first segments
    left: IndexMap  # block -> [members * capacity]
    right: IndexMap


@planned
def covariance_levels(plan: Covariances) -> tuple[list[CovarianceLevel], IndexMap]:
    """The levels, and each block's place when those of all levels are concatenated."""
    placed, levels = _SegmentSlots(plan), []
    block_levels = placed.levels[plan.block_segments[0]]
    for level, capacity in enumerate(placed.capacities.tolist()):
        sides = placed.slots[plan.block_segments[:, block_levels == level]]
        left, right = (IndexMap(side, placed.rooms[level]) for side in sides)
        routes = _from_parents(placed.at, level), placed.arrivals(level)
        levels.append(CovarianceLevel(capacity, *routes, placed.starts(level), left, right))
    order = np.argsort(np.argsort(block_levels, kind="stable"))
    return levels, IndexMap(order, len(order))


def _from_parents(at: Placement, level: int) -> Route:
    """Each front's ``C_bb`` is a part of its parent's C."""
    members, width = at.members[level], at.widths[level]
    which, entry = run_items(at.fronts.boundaries[members] ** 2)
    front = members[which]
    row, column = np.divmod(entry, at.fronts.boundaries[front])
    targets = IndexMap((which * width + row) * width + column, len(members) * width**2)
    sources = at.level[at.fronts.parents[front]]
    return _route(sources, at.slot_in_parent(front, row, column), at.counts * at.sizes**2, targets)


class _SegmentSlots:
    """Each segment's level, and its slot among that level's ``rooms``, which are ``[members * capacity]``."""

    def __init__(self, plan: Covariances) -> None:
        self.plan, self.at = plan, Placement(plan.fronts)
        counts = np.bincount(plan.segment_fronts, minlength=len(plan.fronts))
        self.capacities = np.array([max(1, counts[members].max()) for members in self.at.members])
        self.rooms, self.levels = self.at.counts * self.capacities, self.at.level[plan.segment_fronts]
        self.slots = self.at.place[plan.segment_fronts] * self.capacities[self.levels] + ranges(0, counts)

    def arrivals(self, level: int) -> Route:
        """A bundle that goes on brings its vector over the boundary of the child that it leaves."""
        plan, at, size = self.plan, self.at, self.at.sizes[level]
        segments = np.flatnonzero((self.levels == level) & (plan.previous >= 0))
        which, row = run_items(plan.fronts.boundaries[plan.segment_fronts[plan.previous[segments]]])
        segment, before = segments[which], plan.previous[segments[which]]
        taken = self.slots[before] * at.widths[self.levels[before]] + row
        position = at.padded(
            plan.segment_fronts[segment], plan.fronts.lifted(plan.segment_fronts[before], row)
        )
        targets = IndexMap(self.slots[segment] * size + position, self.rooms[level] * size)
        return _route(self.levels[before], taken, self.rooms * at.widths, targets)

    def starts(self, level: int) -> np.ndarray:
        """A bundle sets out as the unit vectors of its rows."""
        plan, size = self.plan, self.at.sizes[level]
        segments, member = np.nonzero((self.levels == level)[:, None] & (plan.first_positions >= 0))
        position = self.at.padded(plan.segment_fronts[segments], plan.first_positions[segments, member])
        vectors = np.zeros((self.rooms[level] * size, BUNDLE, 1))
        vectors[self.slots[segments] * size + position, member] = 1
        return vectors


def _route(levels: np.ndarray, taken: np.ndarray, lengths: np.ndarray, targets: IndexMap) -> Route:
    sources = [
        (level, IndexMap(taken[levels == level], int(lengths[level]))) for level in np.unique(levels).tolist()
    ]
    return Route(sources, IndexMap(targets.index[np.argsort(levels, kind="stable")], int(targets.size)))
