"""Strings: paths through the faces that join two odd nodes, so that one orientation serves every term.

A loop with nodes of odd degree gets the sign +1 once each edge that a string crosses counts -1, up to a sign
that belongs to the string. A string moves between corners; corner ``h`` lies just before half-edge ``h`` in
its node's rotation. It either walks forwards along a face, collecting the signs described in ``orientation``,
or steps round a node across one edge, collecting that corner's sign. Its ends add -1, and another
-1 for each half-edge that precedes their corners in the rotation.

Signs are bit masks, multiplied by XOR: bit 0 is -1, and bit ``1 + k`` is -1 under the twist of handle k.
"""

from collections import defaultdict
from collections.abc import Iterator
from heapq import heappop, heappush
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from torchloop.planning.faces import Faces, spanning_forest
from torchloop.planning.forney import ForneyGraph
from torchloop.support.caching import planned


class String(NamedTuple):
    start: int  # corners
    end: int
    crossed: tuple[int, ...]  # edges
    sign: int


class Corners(Faces):
    def __init__(self, graph: ForneyGraph) -> None:
        super().__init__(graph.rotations)
        twisted = np.zeros(len(graph.edge_pairs), np.int64)
        for handle in range(len(graph.twists).bit_length() - 1):
            twisted |= (graph.twists[1 << handle] < 0) << (handle + 1)
        self.step_signs = [
            twist ^ (end & 1) ^ self.wraps[end ^ 1] for end, twist in enumerate(twisted.repeat(2).tolist())
        ]
        self._prefix = [0] * len(self.face)  # the sign collected since the start of the face's walk
        for walk in self.walks:
            for end, after in pairwise(walk):
                self._prefix[after] = self._prefix[end] ^ self.step_signs[end]

    def _along(self, start: int, end: int) -> int:
        """The sign of walking forwards between two corners of one face; a whole turn is -1."""
        return self._prefix[start] ^ self._prefix[end] ^ (self.rank[end] < self.rank[start])

    def strings(self, source: int, targets: list[int]) -> Iterator[tuple[int, String]]:
        """A short string to each target node. Small faces come first, so a long border is seldom read."""
        rotations, waiting, touching = self.rotations, set(targets), defaultdict(list)
        for target in targets:
            for end in rotations[target]:
                touching[self.face[end]].append((target, end))
        seen: set[int] = set()
        queue: list[tuple[int, String]] = []
        cost, arrivals = 0, [String(end, end, (), 0) for end in rotations[source]]
        while True:
            for start, here, crossed, sign in arrivals:
                face = self.face[here]
                if face not in seen:
                    seen.add(face)
                    heappush(queue, (cost + len(self.walks[face]), String(start, here, crossed, sign)))
                    for target, end in touching.get(face, ()):
                        if target in waiting:
                            waiting.remove(target)
                            yield target, String(start, end, crossed, sign ^ self._along(here, end))
            if not waiting:
                return
            cost, (start, here, crossed, sign) = heappop(queue)
            arrivals = [
                String(
                    start,
                    self.following[end],
                    (*crossed, end >> 1),
                    sign ^ self._along(here, end) ^ self.wraps[end],
                )
                for end in self.walks[self.face[here]]
                if self.face[end ^ 1] not in seen
            ]

    def tour(self) -> Iterator[tuple[int, tuple[int, ...], int]]:
        """Every corner, with the edges crossed and the sign collected on the way from its component's start.

        The tour goes round a shallow spanning tree of the faces, so disjoint stretches of it never cross.
        """
        longest_first = sorted(range(len(self.walks)), key=lambda face: -len(self.walks[face]))
        components, to_parent = spanning_forest(self.walks, self.face, longest_first)
        tree = {end >> 1 for end in to_parent.values()}
        for faces in components:
            corner, crossed, sign = self.walks[faces[0]][0], tuple[int, ...](), 0
            for _ in range(sum(len(self.walks[face]) for face in faces)):
                yield corner, crossed, sign
                if corner >> 1 in tree:
                    crossed = crossed[:-1] if crossed[-1:] == (corner >> 1,) else (*crossed, corner >> 1)
                    sign, corner = sign ^ self.wraps[corner], self.following[corner]
                else:
                    sign, corner = sign ^ self.step_signs[corner], self.following[corner ^ 1]


@planned
def corners(graph: ForneyGraph) -> Corners:
    return Corners(graph)


def signs_by_twist(masks: np.ndarray, graph: ForneyGraph) -> np.ndarray:
    """``[4^genus, len(masks)]`` of +-1."""
    bits = masks & (2 * np.arange(len(graph.twists))[:, None] + 1)
    parity = np.zeros_like(bits)
    for bit in range(len(graph.twists).bit_length()):
        parity ^= bits >> bit & 1
    return 1.0 - 2 * parity
