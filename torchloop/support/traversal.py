"""Breadth-first search and the 2-core, on plain lists of neighbours."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

Neighbours = Sequence[Sequence[int]] | dict[int, list[int]]


class BreadthFirst:
    """Searches of one graph that share their marks, so that no node is reached twice.

    ``depth`` and ``parent`` are indexed like ``neighbours``. Both are -1 until a node is reached, and a
    root's parent stays so. Giving a node a depth beforehand keeps the searches out of it.
    """

    def __init__(self, neighbours: Neighbours) -> None:
        self.neighbours = neighbours
        self.nodes: Iterable[int] = neighbours if isinstance(neighbours, dict) else range(len(neighbours))
        self.depth: Any = (
            dict.fromkeys(neighbours, -1) if self.nodes is neighbours else [-1] * len(neighbours)
        )
        self.parent = self.depth.copy()

    def tree(self, root: int, reach: int = -1) -> list[int]:
        """The nodes in the order reached from ``root``; with a ``reach``, within that many steps."""
        neighbours, depth, parent = self.neighbours, self.depth, self.parent
        depth[root], queue = 0, [root]
        for node in queue:
            if (here := depth[node]) == reach:
                break
            for other in neighbours[node]:
                if depth[other] < 0:
                    depth[other], parent[other] = here + 1, node
                    queue.append(other)
        return queue

    def forest(self, roots: Iterable[int] | None = None) -> list[list[int]]:
        """A tree from each of ``roots`` that is still unreached; by default, one for every component."""
        return [self.tree(root) for root in (self.nodes if roots is None else roots) if self.depth[root] < 0]


def two_core(adjacency: Mapping[int, Sequence[int]]) -> dict[int, list[int]]:
    """The graph without the trees that hang off its loops, in the same order."""
    degree = {node: len(others) for node, others in adjacency.items()}
    leaves = [node for node, count in degree.items() if count < 2]
    for leaf in leaves:
        for other in adjacency[leaf]:
            degree[other] -= 1
            if degree[other] == 1:
                leaves.append(other)
    gone = set(leaves)
    return {
        node: [other for other in others if other not in gone]
        for node, others in adjacency.items()
        if node not in gone
    }


def adjacency_of(links: Iterable[Sequence[int]]) -> dict[int, list[int]]:
    """Each linked node's neighbours, in the order of ``links``."""
    adjacency: dict[int, list[int]] = {}
    for first, second in links:
        adjacency.setdefault(first, []).append(second)
        adjacency.setdefault(second, []).append(first)
    return adjacency
