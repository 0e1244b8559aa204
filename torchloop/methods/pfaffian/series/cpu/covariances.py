"""Blocks of ``C = -A^-1`` from the panels of an elimination; ``plans.covariances`` has the method.

One depth-first walk does it all. Entering a front fills in its square of C, and leaving it brings together
and carries on the bundles that its children have handed up. Only the fronts on the way to the root are kept.
A bundle's vector holds four numbers side by side for each row of its support.
"""

from typing import Any, NamedTuple

import numpy as np

from torchloop.kernels.lanes import subroutine
from torchloop.methods.pfaffian.series.plans.covariances import BUNDLE, Covariances
from torchloop.sparse.fronts import Fronts
from torchloop.support.caching import planned
from torchloop.support.ragged import run_starts

# Rows or columns of a large front to work on while they are in the second-level cache. Even.
_TILE = 24
# The columns of ``WalkWiring.segments``: where the vector is, where its support starts, the support's length,
# where the next vector goes or -1, and how many pivots the support has.
_VECTOR, _SUPPORT, _LENGTH, _ONWARD, _PIVOTS = range(5)


class WalkWiring(NamedTuple):
    steps: np.ndarray  # a front to enter, or ~front to leave
    parents: np.ndarray
    segment_starts: np.ndarray  # [fronts + 1]
    segments: np.ndarray  # [segments, 5]
    supports: np.ndarray  # positions in the front, rising
    block_starts: np.ndarray  # [fronts + 1]
    block_segments: np.ndarray  # [blocks, 3]: two segments, and the number of their block
    room: int  # for the vectors, of which the first is the identity that all bundles start from


@planned
def walk_wiring(plan: Covariances) -> WalkWiring:
    fronts, every_front, (left, right) = plan.fronts, np.arange(len(plan.fronts) + 1), plan.block_segments
    (onward, room), (supports, starts, lengths, pivots) = _place_vectors(plan), _supports(plan)
    vectors, order = np.where(plan.previous >= 0, onward[plan.previous], 0), np.lexsort((starts[right], left))
    return WalkWiring(
        _depth_first(fronts),
        fronts.parents,
        np.searchsorted(plan.segment_fronts, every_front),
        np.stack([vectors, starts, lengths, onward, pivots], 1),
        supports,
        np.searchsorted(plan.segment_fronts[left], every_front),
        np.stack([left[order], right[order], order], 1),
        room,
    )


def _depth_first(fronts: Fronts) -> np.ndarray:
    steps, pending = [], [len(fronts) - 1]
    while pending:
        steps.append(front := pending.pop())
        if front >= 0:
            pending += [~front, *(child for child in fronts.children[front, ::-1].tolist() if child >= 0)]
    return np.array(steps)


def _place_vectors(plan: Covariances) -> tuple[np.ndarray, int]:
    """Where each segment leaves its vector, and the room for all. Fronts that share a slot share this too."""
    fronts, onward = plan.fronts, np.sort(plan.previous[plan.previous >= 0])
    senders = plan.segment_fronts[onward]
    lengths = BUNDLE * fronts.boundaries[senders]
    within = (np.arange(len(onward)) - np.searchsorted(senders, senders)) * lengths
    slots = np.unique(fronts.stack_layout[0], return_inverse=True)[1][senders]
    room, places = np.zeros(len(fronts), np.int64), np.full(len(plan.previous), -1)
    np.maximum.at(room, slots, within + lengths)
    places[onward] = BUNDLE**2 + run_starts(room)[slots] + within
    return places, BUNDLE**2 + int(room.sum())


def _supports(plan: Covariances) -> tuple[np.ndarray, ...]:
    """All supports, and each segment's start, length and number of pivots there.

    A support is the boundary of a child or, in a first segment, the bundle's own positions.
    """
    fronts, is_first, child = plan.fronts, plan.previous < 0, plan.segment_fronts[plan.previous]
    own = len(fronts.lifts) + BUNDLE * (np.cumsum(is_first) - 1)
    starts = np.where(is_first, own, fronts.row_starts[child] + fronts.pivots[child])
    lengths = np.where(is_first, (plan.first_positions >= 0).sum(1), fronts.boundaries[child])
    supports = np.concatenate([fronts.lifts, plan.first_positions[is_first].ravel()])
    hosts = np.concatenate(
        [fronts.parents.repeat(fronts.sizes), plan.segment_fronts[is_first].repeat(BUNDLE)]
    )
    pivots_before = np.concatenate([[0], np.cumsum(supports < fronts.pivots[hosts])])
    return supports, starts, lengths, pivots_before[starts + lengths] - pivots_before[starts]


@subroutine
def _load(values: Any, at: int) -> Any:
    return values[at], values[at + 1], values[at + 2], values[at + 3]


@subroutine
def _store(values: Any, at: int, four: Any) -> None:
    values[at], values[at + 1], values[at + 2], values[at + 3] = four


@subroutine
def _add(total: Any, four: Any, weight: Any) -> Any:
    a, b, c, d = four
    return total[0] + a * weight, total[1] + b * weight, total[2] + c * weight, total[3] + d * weight


@subroutine
def _dots(work: Any, upper: int, lower: int, panels: Any, p: int, q: int, count: int, nothing: Any) -> Any:
    """Two rows of a front times two rows of a panel."""
    a = b = c = d = nothing
    for column in range(count):
        x, y, u, v = panels[p + column], panels[q + column], work[upper + column], work[lower + column]
        a, b, c, d = a + u * x, b + u * y, c + v * x, d + v * y
    return a, b, c, d


@subroutine
def _put(work: Any, offset: int, size: int, row: int, twin: int, pivot: int, four: Any) -> None:
    """Set two rows of C in the columns ``pivot`` and ``pivot + 1``, and their mirror image."""
    upper, lower, own = offset + row * size + pivot, offset + twin * size + pivot, offset + pivot * size
    work[own + row], work[own + size + row] = -four[0], -four[1]
    work[own + twin], work[own + size + twin] = -four[2], -four[3]
    work[upper], work[upper + 1], work[lower], work[lower + 1] = four


@subroutine
def _invert(work: Any, offset: int, panels: Any, panel: int, size: int, pivots: int, nothing: Any) -> None:
    """Put ``-P^-1`` in the front, and turn the panel's boundary columns into X, last pivot first."""
    for pivot in range(pivots - 2, -1, -2):
        p, own, rest = panel + pivot * size, offset + pivot * size, pivot + 2
        q, link = p + size, panels[p + pivot + 1]
        for column in range(rest, size):
            panels[p + column], panels[q + column] = panels[q + column] * link, -panels[p + column]
        for row in range(rest, pivots, 2):
            upper, later = offset + row * size + rest, panel + row * size
            four = _dots(work, upper, upper + size, panels, p + rest, q + rest, pivots - rest, nothing)
            _put(work, offset, size, row, row + 1, pivot, four)
            a, b, c, d = panels[p + row], panels[p + row + 1], panels[q + row], panels[q + row + 1]
            link -= four[0] * c + four[2] * d
            for column in range(pivots, size):
                x, y = panels[later + column], panels[later + size + column]
                panels[p + column] = panels[p + column] + a * x + b * y
                panels[q + column] = panels[q + column] + c * x + d * y
        work[own + pivot], work[own + pivot + 1] = nothing, link
        work[own + size + pivot], work[own + size + pivot + 1] = -link, nothing


@subroutine
def _enter(wiring: Any, front: int, parent: int, work: Any, panels: Any, nothing: Any) -> None:
    """``C_bb`` comes from the parent; then ``C_pb = X C_bb`` and ``C_pp = C_pb X' - P^-1``."""
    size, offset, pivots = wiring.sizes[front], wiring.offsets[front], wiring.pivots[front]
    lifts, panel, width = wiring.row_starts[front], wiring.panels[front], size - pivots
    _invert(work, offset, panels, panel, size, pivots, nothing)
    for row in range(pivots, size):
        source = wiring.offsets[parent] + wiring.lifts[lifts + row] * wiring.sizes[parent]
        for column in range(pivots, size):
            work[offset + row * size + column] = work[source + wiring.lifts[lifts + column]]
    for tile in range(pivots, size, _TILE):
        for pivot in range(0, pivots, 2):
            p = panel + pivot * size + pivots
            for row in range(tile, min(tile + _TILE, size), 2):
                twin = min(row + 1, size - 1)
                upper, lower = offset + row * size + pivots, offset + twin * size + pivots
                four = _dots(work, upper, lower, panels, p, p + size, width, nothing)
                _put(work, offset, size, row, twin, pivot, four)
    for tile in range(0, pivots, _TILE):
        for pivot in range(tile, pivots, 2):
            p = panel + pivot * size + pivots
            for row in range(tile, min(tile + _TILE, pivot + 2), 2):
                at, upper = offset + row * size + pivot, offset + row * size + pivots
                a, b, c, d = _dots(work, upper, upper + size, panels, p, p + size, width, nothing)
                b += work[at + 1]
                if row == pivot:
                    a, c, d = nothing, -b, nothing
                else:
                    a, c, d = a + work[at], c + work[at + size], d + work[at + size + 1]
                _put(work, offset, size, row, row + 1, pivot, (a, b, c, d))


@subroutine
def _fill_blocks(walk: Any, front: int, offset: int, size: int, memory: Any, nothing: Any) -> None:
    """``v' C w = -(C v)' w``, a tile of w's support at a time."""
    work, vectors, pulled, blocks = memory.work, memory.vectors, memory.pulled, memory.blocks
    zeros, supports = (nothing, nothing, nothing, nothing), walk.supports
    for tile in range(0, size, _TILE):
        last_left, last_support = -1, -1
        for index in range(walk.block_starts[front], walk.block_starts[front + 1]):
            left, right = walk.block_segments[index, 0], walk.block_segments[index, 1]
            rows = walk.segments[right, _SUPPORT] + tile
            count = min(walk.segments[right, _LENGTH] - tile, _TILE)
            if count <= 0:
                continue
            if left != last_left or rows != last_support:
                last_left, last_support = left, rows
                vector, columns = walk.segments[left, _VECTOR], walk.segments[left, _SUPPORT]
                for row in range(0, count, 2):
                    upper = offset + supports[rows + row] * size
                    lower = offset + supports[rows + min(row + 1, count - 1)] * size
                    first = second = zeros
                    for column in range(walk.segments[left, _LENGTH]):
                        four, at = _load(vectors, vector + 4 * column), supports[columns + column]
                        first = _add(first, four, -work[upper + at])
                        second = _add(second, four, -work[lower + at])
                    _store(pulled, 4 * row, first)
                    _store(pulled, 4 * row + 4, second)
            vector, block = walk.segments[right, _VECTOR] + 4 * tile, 16 * walk.block_segments[index, 2]
            a = b = c = d = zeros
            if tile:
                a, b = _load(blocks, block), _load(blocks, block + 4)
                c, d = _load(blocks, block + 8), _load(blocks, block + 12)
            for row in range(count):
                four, weights = _load(vectors, vector + 4 * row), _load(pulled, 4 * row)
                a, b = _add(a, four, weights[0]), _add(b, four, weights[1])
                c, d = _add(c, four, weights[2]), _add(d, four, weights[3])
            _store(blocks, block, a)
            _store(blocks, block + 4, b)
            _store(blocks, block + 8, c)
            _store(blocks, block + 12, d)


@subroutine
def _carry(walk: Any, front: int, panel: int, size: int, pivots: int, memory: Any, nothing: Any) -> None:
    """``v_b + X' v_p`` for each bundle that goes on."""
    panels, vectors, supports = memory.panels, memory.vectors, walk.supports
    zeros = (nothing, nothing, nothing, nothing)
    for tile in range(pivots, size, _TILE):
        for segment in range(walk.segment_starts[front], walk.segment_starts[front + 1]):
            vector, rows = walk.segments[segment, _VECTOR], walk.segments[segment, _SUPPORT]
            if walk.segments[segment, _ONWARD] < 0:
                continue
            target, eliminated = walk.segments[segment, _ONWARD] - 4 * pivots, walk.segments[segment, _PIVOTS]
            for column in range(tile, min(tile + _TILE, size), 2):
                twin = min(column + 1, size - 1)
                first = second = zeros
                for row in range(eliminated):
                    four, gains = _load(vectors, vector + 4 * row), panel + supports[rows + row] * size
                    first = _add(first, four, panels[gains + column])
                    second = _add(second, four, panels[gains + twin])
                _store(vectors, target + 4 * column, first)
                _store(vectors, target + 4 * twin, second)
            for row in range(eliminated, walk.segments[segment, _LENGTH] if tile + _TILE >= size else 0):
                at = target + 4 * supports[rows + row]
                _store(vectors, at, _add(_load(vectors, at), _load(vectors, vector + 4 * row), nothing + 1.0))


@subroutine
def covariance_blocks(wiring: Any, walk: Any, memory: Any, nothing: Any) -> None:
    """Fill the ``blocks`` of a ``PairMemory`` from its ``panels``, which are used up."""
    for entry in range(16):
        memory.vectors[entry] = nothing + (1.0 if entry % 5 == 0 else 0.0)
    for step in walk.steps:
        if step >= 0:
            _enter(wiring, step, walk.parents[step], memory.work, memory.panels, nothing)
        else:
            front = ~step
            size = wiring.sizes[front]
            _fill_blocks(walk, front, wiring.offsets[front], size, memory, nothing)
            _carry(walk, front, wiring.panels[front], size, wiring.pivots[front], memory, nothing)
