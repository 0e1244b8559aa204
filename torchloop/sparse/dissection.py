"""Nested dissection by edge cuts, without coordinates.

Four far-apart landmarks give each node pseudo-coordinates, the differences of its distances to them; on a
grid the landmarks are corners and these are the axes. The best prefix in any coordinate's order is the cut.
"""

from itertools import accumulate, chain, combinations, islice

import numpy as np

from torchloop.support.ragged import run_starts
from torchloop.support.traversal import BreadthFirst

MergeTree = list[tuple[int, int]]

_SMALL = 14
# A cut of this many edges or fewer is not worth improving: hubs and ladders are this thin throughout.
_THIN = 3
_SMOOTHING_STEPS = 4
_FIRST, _SECOND = np.array(list(combinations(range(4), 2))).T


def merge_tree(neighbours: list[list[int]]) -> MergeTree:
    """Merges in post-order. Ids below ``len(neighbours)`` are nodes; merge ``k`` has the id after those."""
    merges: MergeTree = []

    def dissect(nodes: list[int], adjacency: list[list[int]]) -> int:
        """Merge these nodes into one part, and return its id. Cuts are balanced, so this never goes deep."""
        if len(nodes) == 1:
            return nodes[0]
        if len(nodes) == 2:
            left, right = nodes
        else:
            order, size = _bisect(adjacency)
            halves = order[:size], order[: size - 1 : -1]
            left, right = (dissect([nodes[k] for k in half], _induced(adjacency, half)) for half in halves)
        merges.append((left, right))
        return len(neighbours) + len(merges) - 1

    if neighbours:
        dissect(list(range(len(neighbours))), neighbours)
    return merges


def _induced(adjacency: list[list[int]], kept: list[int]) -> list[list[int]]:
    local = {node: position for position, node in enumerate(kept)}
    return [[local[other] for other in adjacency[node] if other in local] for node in kept]


def _bisect(adjacency: list[list[int]]) -> tuple[list[int], int]:
    """An order of the nodes and the size of its first part."""
    count = len(adjacency)
    search = BreadthFirst(adjacency)
    if len(order := search.tree(0)) < count:
        components = [order, *search.forest()]
        boundaries = accumulate(map(len, components[:-1]))
        return list(chain(*components)), min(boundaries, key=lambda size: abs(2 * size - count))
    if count <= _SMALL:
        return _grow_half(adjacency, order[-1])
    first_half = set(order[: count // 2])
    crossing = (
        other
        for node in reversed(order[: count // 2])
        for other in adjacency[node]
        if other not in first_half
    )
    if next(islice(crossing, _THIN, None), None) is None:
        return order, count // 2
    return _best_sweep_cut(adjacency, _landmark_distances(adjacency, order[-1]))


def _grow_half(adjacency: list[list[int]], root: int) -> tuple[list[int], int]:
    """Grow half of a tiny graph from ``root``, each time by the neighbour that adds least to the cut."""
    growth = {node: len(others) for node, others in enumerate(adjacency)}
    order, node, frontier = [], root, dict[int, None]()
    while True:
        order.append(node)
        del growth[node]
        if len(order) == len(adjacency) // 2:
            return order + list(growth), len(order)
        for other in adjacency[node]:
            if other in growth:
                growth[other] -= 2
                frontier[other] = None
        node = min(frontier, key=growth.__getitem__)
        del frontier[node]


def _landmark_distances(adjacency: list[list[int]], landmark: int) -> np.ndarray:
    """``[4, nodes]``. Each landmark is far from the earlier ones; low degree breaks ties, finding corners."""
    tie_break = np.array([len(others) for others in adjacency])
    tie_break = tie_break / (1.0 + tie_break)
    distances = np.empty((4, len(adjacency)))
    for found in range(4):
        search = BreadthFirst(adjacency)
        search.tree(landmark)
        distances[found] = search.depth
        known = distances[: found + 1]
        landmark = int((np.sqrt(known).sum(0) - 4 * tie_break - 1e9 * (known.min(0) == 0)).argmax())
    return distances


def _best_sweep_cut(adjacency: list[list[int]], distances: np.ndarray) -> tuple[list[int], int]:
    count = len(adjacency)
    degrees = np.array([len(others) for others in adjacency])
    heads = np.array([other for others in adjacency for other in others])
    starts = run_starts(degrees)
    coordinates = distances[_FIRST] - distances[_SECOND]
    smooth = coordinates
    for _ in range(_SMOOTHING_STEPS):  # straightens ragged cuts and orders nodes that tie
        smooth = 0.5 * (smooth + np.add.reduceat(smooth[:, heads], starts, axis=1) / degrees)
    orders = np.argsort(smooth, axis=1, kind="stable")
    ranks = np.argsort(orders, axis=1)
    later = np.sign(ranks[:, heads] - np.repeat(ranks, degrees, axis=1))
    growth = np.take_along_axis(np.add.reduceat(later, starts, axis=1), orders, axis=1)
    sizes = np.arange(1, count)
    # Cut per pair of separated nodes; the floor on a part's size keeps the tree shallow.
    score = np.cumsum(growth, axis=1)[:, :-1] / (sizes * (count - sizes))
    score[:, np.minimum(sizes, count - sizes) < count // 5] = np.inf
    best, size = divmod(int(score.argmin()), count - 1)
    return orders[best].tolist(), size + 1
