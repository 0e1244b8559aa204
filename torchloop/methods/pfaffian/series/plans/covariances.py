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
from torchloop.sparse.levels import Placement, Transfer
from torchloop.support.caching import planned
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


class CovarianceLevel:
    """The same plan for one level of ``plan_levels``, each front padded to ``capacity`` segments.

    ``slots`` gives each segment's place among the ``[members * capacity]`` of its own level.
    """

    def __init__(
        self, plan: Covariances, at: Placement, level: int, slots: np.ndarray, capacity: int
    ) -> None:
        fronts, members, size = plan.segment_fronts, at.members[level], at.sizes[level]
        self.capacity, is_here = capacity, at.level[fronts] == level
        num_rows = len(members) * capacity * size  # of all the level's vectors
        # The slots of the two segments of each block.
        self.left, self.right = slots[plan.block_segments[:, is_here[plan.block_segments[0]]]]

        # Each front's C_bb is a part of its parent's C.
        child, own, in_parent = at.boundary_entries(members, False)
        parent_levels = at.level[plan.fronts.parents[child]]
        self.boundary = Transfer(parent_levels, in_parent, own, len(members) * at.widths[level] ** 2)

        # A bundle that goes on brings its vector over the boundary of the child that it leaves.
        segments = np.flatnonzero(is_here & (plan.previous >= 0))
        which, row = run_items(plan.fronts.boundaries[fronts[plan.previous[segments]]])
        segment, before = segments[which], plan.previous[segments[which]]
        sources = at.level[fronts[before]]
        places = slots[segment] * size + at.padded(fronts[segment], plan.fronts.lifted(fronts[before], row))
        self.arrivals = Transfer(sources, slots[before] * at.widths[sources] + row, places, num_rows)

        # A bundle sets out as the unit vectors of its rows.
        segments, member = np.nonzero(is_here[:, None] & (plan.first_positions >= 0))
        position = at.padded(fronts[segments], plan.first_positions[segments, member])
        self.starts = np.zeros((num_rows, BUNDLE, 1))
        self.starts[slots[segments] * size + position, member] = 1


@planned
def covariance_levels(plan: Covariances) -> tuple[list[CovarianceLevel], np.ndarray]:
    """The levels, and each block's place when those of all levels are concatenated."""
    at, counts = Placement(plan.fronts), np.bincount(plan.segment_fronts, minlength=len(plan.fronts))
    capacities = [max(1, int(counts[members].max())) for members in at.members]
    segment_levels = at.level[plan.segment_fronts]
    slots = at.place[plan.segment_fronts] * np.take(capacities, segment_levels) + ranges(0, counts)
    levels = [CovarianceLevel(plan, at, level, slots, capacity) for level, capacity in enumerate(capacities)]
    return levels, np.argsort(np.argsort(segment_levels[plan.block_segments[0]], kind="stable"))
