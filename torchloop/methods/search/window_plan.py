"""Windows: large sets of variables that can be solved exactly once all the others are held still.

A window is a sequence of variables in which any two that share a factor are at most ``width`` steps apart.
No factor joins two windows, so they are laid end to end in a few *lanes*, which are solved side by side.
"""

import heapq
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from torchloop.planning.structure import Group, Structure
from torchloop.support.caching import planned
from torchloop.support.indexing import IndexMap

_GONE, _UNREACHED = -1, 1 << 30
# Each step of a lane costs a few tensor operations, however many lanes there are.
_LONGEST, _SHORTEST_LANE = 104, 16


class Windows(NamedTuple):
    """A *term* is a subset of a factor's variables, or one variable alone, listed as in ``corners``."""

    steps: int
    lanes: int
    places: np.ndarray  # [N]: step * lanes + lane, or steps * lanes for a variable that is held still
    terms: np.ndarray  # those whose variables are all in a window
    sums: IndexMap  # from those terms to the targets
    targets: np.ndarray  # places in [steps, products, lanes], by the step of a term's last variable
    products: np.ndarray  # [2^width, products]: each product's value for each choice in the steps before

    @property
    def share(self) -> float:
        """Of the variables, those that are in a window."""
        return float((self.places < self.steps * self.lanes).mean())


def corners(group: Group) -> tuple[int, ...]:
    """The shape of the choices in a factor: each variable stays or moves, unless it has only one state."""
    return tuple(min(size, 2) for size in group.shape)


@planned
def window_sets(structure: Structure, width: int, count: int) -> list[Windows]:
    """Each set grows first from the variables that the earlier sets have held still most often."""
    random, times_free, found = np.random.default_rng(0), np.zeros(structure.num_variables), []
    for _ in range(count):
        ties = random.random(len(times_free)).tolist()
        seeds = np.argsort(times_free + random.random(len(times_free))).tolist()
        lanes = _packed(list(_grown(structure.neighbours, seeds, width, ties)))
        found.append(_laid_out(structure, lanes, width))
        times_free += found[-1].places < found[-1].steps * found[-1].lanes
    return found


def _grown(
    neighbours: list[list[int]], seeds: list[int], width: int, ties: list[float]
) -> Iterator[list[int]]:
    """A window from each seed that touches no earlier one. On a lattice it is a strip, built row by row.

    The next variable is the one with the most neighbours in the window, and among those the one whose
    deadline is nearest. The deadline is ``width`` steps after its first neighbour.
    """
    links, deadlines = [0] * len(neighbours), [_UNREACHED] * len(neighbours)
    for seed in seeds:
        if deadlines[seed] != _UNREACHED:
            continue
        window, heap, reached = list[int](), [(0, 0, 0.0, seed)], [seed]
        while heap and len(window) < _LONGEST:
            variable = heapq.heappop(heap)[-1]
            if deadlines[variable] < len(window):
                continue
            deadlines[variable] = _GONE
            for other in neighbours[variable]:
                if deadlines[other] == _UNREACHED:
                    deadlines[other] = len(window) + width
                    reached.append(other)
                if deadlines[other] > len(window):
                    links[other] += 1
                    heapq.heappush(heap, (-links[other], deadlines[other], ties[other], other))
            window.append(variable)
        for variable in reached:
            deadlines[variable] = _GONE
        yield window


def _packed(windows: list[list[int]]) -> list[list[int]]:
    """Lanes of nearly equal length: the longest window that is left goes to the shortest lane."""
    count = -(-sum(map(len, windows)) // max(_SHORTEST_LANE, *map(len, windows)))
    lanes = [(0, lane, list[int]()) for lane in range(count)]
    for window in sorted(windows, key=len, reverse=True):
        length, lane, variables = lanes[0]
        heapq.heapreplace(lanes, (length + len(window), lane, variables + window))
    return [variables for _, _, variables in lanes]


def _laid_out(structure: Structure, lanes: list[list[int]], width: int) -> Windows:
    steps, count = max(map(len, lanes)), len(lanes)
    places = np.full(structure.num_variables, steps * count)
    for lane, variables in enumerate(lanes):
        places[variables] = np.arange(len(variables)) * count + lane
    # A term has the place of its last variable, and a bit for each variable: the highest for the last.
    lasts, masks = [places], [np.full_like(places, 1 << width)]
    for group in structure.groups:
        last, mask = np.full((1, len(group)), -1), np.zeros((1, len(group)), np.int64)
        for own, choices in zip(places[group.scopes.T], corners(group), strict=True):
            if choices == 2:
                later = np.maximum(last, own)
                moved = mask >> (later - last) // count | 1 << width >> (later - own) // count
                last, mask = (
                    np.stack(pair, 1).reshape(-1, len(group)) for pair in [(last, later), (mask, moved)]
                )
        lasts.append(last.ravel())
        masks.append(mask.ravel())
    last, mask = np.concatenate(lasts), np.concatenate(masks)
    terms = np.flatnonzero((last >= 0) & (last < steps * count))
    earlier, product = np.unique(mask[terms] - (1 << width), return_inverse=True)
    step, lane_of = np.divmod(last[terms], count)
    targets, target = np.unique((step * len(earlier) + product) * count + lane_of, return_inverse=True)
    products = np.arange(1 << width)[:, None] & earlier == earlier
    return Windows(
        steps, count, places, terms, IndexMap(target, len(targets)), targets, products.astype(float)
    )
