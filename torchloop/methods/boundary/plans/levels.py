"""Where a sweep starts, and which nodes it takes on each crossing. Short, smooth cuts need the least bond.

A lattice goes row by row from its best side. Any other graph goes by height along the best mixture of its two
smoothest functions, the lowest eigenvectors of its Laplacian: hop counts bend round long edges.
"""

import math
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from torchloop.planning.faces import Faces, Rotation, half_edges, links_of
from torchloop.support.traversal import BreadthFirst

_ANGLES = 12
_BAND = 0.6  # edges in a level, for each that its cut crosses
_TINY = 8  # up to this many nodes any order will do


class Levels(NamedTuple):
    start: int
    second: int  # the node after it on the longest face, which is taken as the outside
    of_node: dict[int, int]


def levels(core: Rotation, crosswise: bool) -> Levels:
    """For a connected graph without leaves: the best way, or the best that is ``crosswise`` to that."""
    links, nodes = links_of(core), list(core)
    faces, position = Faces(half_edges(core, links)), {node: index for index, node in enumerate(nodes)}
    outer = [faces.node[end] for end in max(faces.walks, key=len)]
    neighbours = [[position[other] for other in core[node]] for node in nodes]
    ends, degrees = np.array(faces.node).reshape(-1, 2), np.array(list(map(len, neighbours)))
    found = list(_rows(neighbours, outer))
    is_lattice = len(found) > 1 and len(set(np.delete(degrees, outer).tolist())) < 2
    if not is_lattice and len(nodes) > _TINY:
        found += _bands(ends, degrees, outer)
    found.sort(key=lambda candidate: _mean_cut(ends, candidate[1]))
    others = (each for each in found[1:] if _are_crosswise(each[1], found[0][1]))
    place, level = next(others, found[0]) if crosswise else found[0]
    start, second = nodes[outer[place]], nodes[outer[(place + 1) % len(outer)]]
    return Levels(start, second, dict(zip(nodes, (level - level[outer[place]]).tolist(), strict=True)))


def _are_crosswise(first: np.ndarray, second: np.ndarray) -> bool:
    (one, mixed), (_, other) = np.cov(first, second)
    return bool(4 * mixed**2 < one * other)


def _mean_cut(ends: np.ndarray, level: np.ndarray) -> float:
    """How many edges the boundary cuts beside a node's level, on average."""
    entering, leaving = (np.bincount(side, minlength=level.max() + 1) for side in np.sort(level[ends], 1).T)
    cuts = np.append(0, np.cumsum(entering - leaving))
    return float(np.maximum(cuts[1:], cuts[:-1])[level].mean())


def _rows(neighbours: list[list[int]], outer: list[int]) -> Iterator[tuple[int, np.ndarray]]:
    """For each side between two corners, or else for one node: its place, and the distances from it."""
    degrees = [len(neighbours[node]) for node in outer]
    # Along a side, degrees may alternate.
    corners = [
        at
        for at, degree in enumerate(degrees)
        if degree < min(degrees[at - 2], degrees[(at + 2) % len(outer)])
    ]
    for first, last in pairwise([*corners, corners[0] + len(outer)] if 3 <= len(corners) <= 6 else [0, 0]):
        search = BreadthFirst([*neighbours, (outer * 2)[first : last + 1]])
        search.tree(len(neighbours))
        yield first, np.array(search.depth[:-1]) - 1


def _bands(ends: np.ndarray, degrees: np.ndarray, outer: list[int]) -> Iterator[tuple[int, np.ndarray]]:
    across, along = _coordinates(ends, degrees, outer)
    for angle in np.arange(_ANGLES) * math.pi / _ANGLES:
        rank = np.argsort(np.argsort(math.cos(angle) * across + math.sin(angle) * along))
        if rank[outer].min() > len(rank) - 1 - rank[outer].max():
            rank = len(rank) - 1 - rank
        yield (
            int(rank[outer].argmin()),
            rank // math.ceil(_BAND * _mean_cut(ends, rank) * len(rank) / len(ends)),
        )


def _coordinates(ends: np.ndarray, degrees: np.ndarray, outer: list[int]) -> np.ndarray:
    """``[2, nodes]``. The eigenvectors place the outside, and every other node is the mean of its neighbours.

    So no height peaks inside, where the boundary would close into a ring and need the square of the bond.
    """
    count, (first, second) = len(degrees), np.concatenate([ends, ends[:, ::-1]]).T
    momentum = max(0.0, 1 - 5 / math.sqrt(count))  # damps all but the smoothest few alike

    def smoothed(now: np.ndarray, pinned: list[int]) -> np.ndarray:
        before = now
        for _ in range(8 * math.isqrt(count)):
            pull = np.stack([np.bincount(first, row[second], count) for row in now]) / degrees - now
            pull[:, pinned] = 0
            now, before = now + 0.9 * pull + momentum * (now - before), now
        return now - now.mean(1, keepdims=True)

    smoothest = smoothed(np.random.default_rng(0).normal(size=(2, count)), [])
    return smoothed(np.linalg.svd(smoothest, full_matrices=False)[2], outer)
