"""The short simple cycles of a graph, and the loops that are unions of them."""

from collections.abc import Iterator, Sequence
from itertools import chain

import numpy as np

from torchloop.errors import TooLargeError
from torchloop.methods.loop_series.plan import Loops, generalised_loops, leg_factors
from torchloop.planning.structure import Structure
from torchloop.support.caching import planned
from torchloop.support.traversal import BreadthFirst, adjacency_of

_MAX_STEPS = 2_000_000


def circuits(neighbours: Sequence[Sequence[int]], max_length: int, remedy: str) -> Iterator[list[int]]:
    """Every simple cycle of at most ``max_length`` nodes, once, as its nodes in order.

    Unlike networkx's search, the time is linear in the size of a lattice, and a hopeless search is refused.
    """
    search, steps = BreadthFirst(neighbours), 0
    distance = search.depth
    # Hubs go first, so that no later search fans out through one.
    for root in sorted(range(len(neighbours)), key=lambda node: -len(neighbours[node])):
        steps += len(near := search.tree(root, max_length // 2))
        path, branches = {root: None}, [iter(neighbours[root])]
        while branches:
            steps += 1
            if steps > _MAX_STEPS + 100 * len(neighbours):
                raise TooLargeError(
                    f"`model` has too many paths to search for loops of up to {max_length} steps. {remedy}"
                )
            node = next(branches[-1], -1)
            if node < 0:
                branches.pop()
                path.popitem()
            elif node == root and len(path) > 2:
                if (cycle := list(path))[1] < cycle[-1]:
                    yield cycle
            elif node not in path and 0 <= distance[node] <= max_length - len(path):
                path[node] = None
                branches.append(iter(neighbours[node]))
        for node in near:
            distance[node] = -1
        distance[root] = max_length  # out of every later search's reach


@planned
def circuit_unions(structure: Structure, max_length: int) -> Loops:
    """The generalised loops of at most ``max_length`` factors in which every leg lies on a cycle."""
    factors = (structure.num_variables + leg_factors(structure)).tolist()
    ends = list(zip(structure.legs.index.tolist(), factors, strict=True))
    loops = generalised_loops(structure, max_length)
    listed = (loops[index].tolist() for index in range(len(loops)))
    kept = np.array([not _has_bridge([ends[leg] for leg in legs]) for legs in listed], bool)
    sizes = np.diff(loops.starts)
    return Loops(structure, np.append(0, sizes[kept].cumsum()), loops.legs[kept.repeat(sizes)])


def _has_bridge(links: list[tuple[int, int]]) -> bool:
    """Tree links are bits. A link off the tree puts those on just one of its ends' paths on a cycle."""
    search, paths, on_cycles = BreadthFirst(adjacency_of(links)), {-1: 0}, 0
    trees, parent = search.forest(), search.parent
    for bit, node in enumerate(chain(*trees)):
        paths[node] = paths[parent[node]] | 1 << bit
    for first, second in links:
        if parent[first] != second and parent[second] != first:
            on_cycles |= paths[first] ^ paths[second]
    return on_cycles.bit_count() < len(parent) - len(trees)
