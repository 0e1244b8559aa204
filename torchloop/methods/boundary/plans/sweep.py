"""The order in which a boundary absorbs the nodes of a drawing.

The edges that the boundary cuts lie on two stacks, one on each side of its centre. A node is absorbed once
all its cut edges are at the tops of the stacks, and its other edges are then pushed. In a planar drawing some
node's cut edges are always adjacent, so moving the centre, an edge at a time, finds one. The centre zigzags,
and each crossing takes the nodes of one more level: on a lattice, a row.
"""

from collections.abc import Iterator
from typing import NamedTuple

from torchloop.methods.boundary.plans.levels import levels
from torchloop.planning.faces import Link, Rotation
from torchloop.support.traversal import BreadthFirst

MOVE = -1  # in place of a node: an edge changes stacks
_PENDANT = -1  # the level of trees that hang off the loops: they go at once, and so depth first


class Absorption(NamedTuple):
    node: int
    pops: list[tuple[Link, int]]  # each edge as (earlier node, later node), with its stack: 0 or 1
    pushes: list[tuple[Link, int]]


def sweep(adjacency: dict[int, list[int]], core: Rotation, crosswise: bool) -> Iterator[Absorption]:
    """Absorb every node of ``adjacency``, whose 2-core is drawn as ``core``, a component at a time."""
    for component in BreadthFirst(adjacency).forest():
        loops = {node: core[node] for node in component if node in core}
        rotation = {
            node: [*loops[node], *(other for other in adjacency[node] if other not in loops)]
            if node in loops
            else adjacency[node]
            for node in component
        }
        start, level = component[-1], dict[int, int]()
        if loops:
            start, second, level = levels(loops, crosswise)
            ahead = rotation[start].index(second)
            rotation[start] = rotation[start][ahead:] + rotation[start][:ahead]
            # Mirrored, so that the edge along the side is pushed last, and followed first.
            rotation = {node: others[::-1] for node, others in rotation.items()}
        yield from _zigzag(rotation, start, level)


def _zigzag(rotation: Rotation, start: int, level: dict[int, int]) -> Iterator[Absorption]:
    # An entry is an edge, and how many entries from it downwards lead to the same node.
    stacks: tuple[list[tuple[Link, int]], ...] = ([], [])
    cut_edges, done = dict.fromkeys(rotation, 0), set[int]()
    behind, reach, node = 0, 0, start

    def run(side: int, node: int) -> int:
        return stacks[side][-1][1] if stacks[side] and stacks[side][-1][0][1] == node else 0

    def push(edge: Link) -> tuple[Link, int]:
        stacks[behind].append((edge, run(behind, edge[1]) + 1))
        return edge, behind

    def is_ready(node: int) -> bool:
        return level.get(node, _PENDANT) <= reach and run(0, node) + run(1, node) == cut_edges[node]

    while True:
        pops = [
            (stacks[side].pop()[0], side) for side in (behind, 1 - behind) for _ in range(run(side, node))
        ]
        others = rotation[node]
        after = others.index(pops[0][0][0]) if pops else 0
        later = [other for other in others[after:] + others[:after] if other not in done]
        for other in later:
            cut_edges[other] += 1
        done.add(node)
        yield Absorption(node, pops, [push((node, other)) for other in (later[::-1] if behind else later)])
        if len(done) == len(rotation):
            return
        while True:
            tops = [stacks[side][-1][0][1] for side in (behind, 1 - behind) if stacks[side]]
            if (node := next(filter(is_ready, tops), MOVE)) != MOVE:
                break
            if stacks[1 - behind]:
                edge = stacks[1 - behind].pop()[0]
                yield Absorption(MOVE, [(edge, 1 - behind)], [push(edge)])
            else:
                behind, reach = 1 - behind, reach + 1
