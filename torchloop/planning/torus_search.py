"""Drawing a graph that is not planar on the torus, by adding paths to faces with backtracking.

As in the planarity test of Demoucron, Malgrange and Pertuiset, what is not yet drawn falls into bridges, and
each step draws a path through the bridge that fits in the fewest faces. One path may join two different
faces, which makes the handle. After that a face may meet a node twice, so a path can have several places.
"""

import math
import random
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from heapq import heappop, heappush
from itertools import count, product
from typing import NamedTuple

import networkx as nx

from torchloop.planning.faces import Link, Rotation, genus
from torchloop.planning.nonplanar import planar_rotation
from torchloop.support.traversal import adjacency_of

# The budget, in visits to a node. Drawing a lattice without a wrong turn takes 15 to 60 a link.
_VISITS, _VISITS_PER_LINK = 200_000, 150
_DEAD_ENDS_PER_START = 300


def torus_rotation(links: list[Link]) -> Rotation | None:
    """An embedding of genus 1 for ``links`` that are not planar; None if none is found within the budget."""
    if len(links) > 3 * len({node for link in links for node in link}):  # Euler's formula forbids it
        return None
    # Genus adds up over the 2-connected blocks, so all but one must be planar.
    blocks = sorted(nx.biconnected_component_edges(nx.Graph(links)), key=len)
    parts = [planar_rotation(block) for block in blocks[:-1]]
    parts.append(planar_rotation(blocks[-1]) if parts.count(None) == 1 else None)
    if parts.count(None) > 1:
        return None
    rotation: Rotation = {}
    for block, part in zip(blocks, parts, strict=True):
        if (part := part or _search(block)) is None:
            return None
        for node, others in part.items():
            rotation.setdefault(node, []).extend(others)
    return rotation if genus(rotation) == 1 else None


def _search(links: list[Link]) -> Rotation | None:
    """A bad early choice can take long to undo, so the search starts afresh now and then."""
    adjacency, chance = adjacency_of(links), random.Random(0)
    budget = _VISITS + _VISITS_PER_LINK * len(links)
    while budget > 0:
        drawing = _Drawing(adjacency, chance.choice(links), chance)
        if (found := drawing.complete(budget)) is not None:
            return drawing.rotation() if found else None
        budget -= drawing.visits
    return None


@dataclass(eq=False)
class _Bridge:
    """A connected set of nodes that are not drawn, or one such link, and the drawn ``feet`` that it joins."""

    inner: set[int]
    feet: set[int]
    homes: dict["_Face", None] = field(default_factory=dict)  # the faces that hold all its feet
    # Worked out once, since they do not depend on where the path goes.
    path: list[int] = field(default_factory=list)
    rest: list["_Bridge"] = field(default_factory=list)


class _Face:
    def __init__(self, walk: list[int], bridges: Iterable[_Bridge]) -> None:
        self.walk, self.corners = walk, dict[int, list[int]]()
        for place, node in enumerate(walk):
            self.corners.setdefault(node, []).append(place)
        self.guests = [bridge for bridge in bridges if self.corners.keys() >= bridge.feet]

    def between(self, start: int, stop: int) -> list[int]:
        """The walk from one corner to another, both included; all the way round if they are the same."""
        walk = self.walk
        return walk[start : stop + 1] if start < stop else walk[start:] + walk[: stop + 1]

    def distance(self, first: int, second: int) -> float:
        """The fewest steps along the walk between two nodes; infinite if one is not on it."""
        size, pairs = len(self.walk), product(self.corners.get(first, ()), self.corners.get(second, ()))
        return min(
            (min((start - stop) % size, (stop - start) % size) for start, stop in pairs), default=math.inf
        )


class _Part(NamedTuple):
    """What a step takes out of a drawing, or puts in."""

    faces: list[_Face]
    bridges: list[_Bridge]

    def bears_on(self, stuck: set[_Bridge]) -> bool:
        """Whether taking this out made one of these bridges, or took a home from one."""
        return not (stuck.isdisjoint(self.faces[0].guests) and stuck.isdisjoint(self.bridges[0].rest))


_Move = tuple[_Part, _Part]


class _Drawing:
    """A part of a 2-connected graph, drawn on the sphere or, once it ``has_handle``, on the torus."""

    def __init__(self, adjacency: Rotation, first: Link, chance: random.Random) -> None:
        self.adjacency, self.chance, self.serial = adjacency, chance, count()
        self.visits, self.has_handle = 0, False
        self.faces, self.bridges = dict[_Face, None](), dict[_Bridge, None]()
        self.queue: list[tuple[int, int, float, int, _Bridge]] = []
        bridges = self._components(set(adjacency).difference(first))
        self._swap(_Part([], []), _Part([_Face(list(first), bridges)], bridges))

    def complete(self, budget: int) -> bool | None:
        """Whether the rest can be drawn; None past the ``budget`` of visits, or too many dead ends."""
        steps: list[tuple[Iterator[_Move], _Move, set[_Bridge]]] = []
        dead_ends = 0
        while self.bridges:
            if self.visits > budget or dead_ends > _DEAD_ENDS_PER_START:
                return None
            bridge = self._most_urgent()
            attempts, stuck = self._attempts(bridge), {bridge}
            while (move := next(attempts, None)) is None:
                # Other places are tried only for the latest step that had a part in the dead end.
                while True:
                    if not steps:
                        return False
                    attempts, (old, new), earlier = steps.pop()
                    self._swap(new, old)
                    self.has_handle &= len(old.faces) == 1
                    if not self.has_handle or old.bears_on(stuck):
                        break
                stuck, dead_ends = stuck | earlier, dead_ends + 1
            self._swap(*move)
            self.has_handle |= len(move[0].faces) > 1
            steps.append((attempts, move, stuck))
        return True

    def rotation(self) -> Rotation:
        following = {
            (face.walk[place - 1], face.walk[place - 2]): node
            for face in self.faces
            for place, node in enumerate(face.walk)
        }
        rotation = {node: others[:1] for node, others in self.adjacency.items()}
        for node, others in rotation.items():
            while len(others) < len(self.adjacency[node]):
                others.append(following[node, others[-1]])
        return rotation

    def _most_urgent(self) -> _Bridge:
        """Of those with the least choice, the largest: it settles the layout, and soon shows a wrong one."""
        while True:
            choice, *_, bridge = self.queue[0]
            if bridge in self.bridges and choice == min(len(bridge.homes), 2):
                return bridge
            heappop(self.queue)

    def _attempts(self, bridge: _Bridge) -> Iterator[_Move]:
        """A move for each place of the bridge's path. The drawing must be the same whenever this resumes."""
        if not bridge.homes and (self.has_handle or not self._fits_two_faces(bridge)):
            return
        if not bridge.path:
            self._find_path(bridge)
        forth, back = bridge.path[1:-1], bridge.path[-2:0:-1]
        for (face, start), (other, stop) in self._places(bridge):
            if face is other:
                faces, guests = [face], face.guests
                walks = [face.between(start, stop) + back, face.between(stop, start) + forth]
            else:
                faces, guests = [face, other], list(self.bridges)
                walks = [face.between(start, start) + forth + other.between(stop, stop) + back]
            guests = [
                guest for guest in guests if guest in self.bridges and guest is not bridge
            ] + bridge.rest
            self.visits += sum(map(len, walks)) + len(guests)
            yield _Part(faces, [bridge]), _Part([_Face(walk, guests) for walk in walks], bridge.rest)

    def _fits_two_faces(self, bridge: _Bridge) -> bool:
        """Whether a handle could give it a home."""
        self.visits += len(self.faces)
        foot = next(iter(bridge.feet))
        others = [bridge.feet.difference(face.corners) for face in self.faces if foot in face.corners]
        return any(face.corners.keys() >= feet for feet in others for face in self.faces)

    def _places(self, bridge: _Bridge) -> Iterator[tuple[tuple[_Face, int], ...]]:
        """A corner for each end of the path: in the bridge's homes, then wherever a handle may help."""

        def corners(faces: Iterable[_Face]) -> Iterator[tuple[tuple[_Face, int], ...]]:
            ends = bridge.path[0], bridge.path[-1]
            return product(
                *([(face, at) for face in faces for at in face.corners.get(end, ())] for end in ends)
            )

        for home in (homes := list(bridge.homes)):
            yield from corners([home])
        if not self.has_handle:
            self.visits += len(self.faces)
            yield from (
                two for two in corners(self.faces) if two[0][0] is not two[1][0] or two[0][0] not in homes
            )

    def _swap(self, old: _Part, new: _Part) -> None:
        changed = dict.fromkeys(new.bridges)
        for face in old.faces:
            del self.faces[face]
            for guest in face.guests:
                changed[guest] = guest.homes.pop(face)
        for face in new.faces:
            self.faces[face] = None
            for guest in face.guests:
                changed[guest] = guest.homes[face] = None
        for bridge in old.bridges:
            del self.bridges[bridge]
        self.bridges.update(dict.fromkeys(new.bridges))
        for bridge in changed:
            if bridge in self.bridges:
                urgency = (
                    min(len(bridge.homes), 2),
                    -len(bridge.inner),
                    self.chance.random(),
                    next(self.serial),
                )
                heappush(self.queue, (*urgency, bridge))

    def _find_path(self, bridge: _Bridge) -> None:
        """Each node joins its nearest foot. The path crosses where two distant feet meet, to halve a face."""
        adjacency, inner = self.adjacency, bridge.inner
        if not inner:
            bridge.path = list(bridge.feet)
            return
        parent = {node: other for node in inner for other in adjacency[node] if other not in inner}
        foot, queue = {node: node for node in bridge.feet} | parent, list(parent)
        meetings: dict[Link, Link] = {}  # two feet -> the first link between their nodes
        for node in queue:
            own = foot[node]
            for other in adjacency[node]:
                if other not in foot:
                    foot[other], parent[other] = own, node
                    queue.append(other)
                elif foot[other] != own:
                    meetings.setdefault((own, foot[other]), (node, other))
        faces = list(bridge.homes)[:1] or [
            face for face in self.faces if len(bridge.feet & face.corners.keys()) > 1
        ]
        farthest = max(meetings, key=lambda feet: min((face.distance(*feet) for face in faces), default=0))
        first, second = ([node] for node in meetings[farthest])
        for half in (first, second):
            while half[-1] in inner:
                half.append(parent[half[-1]])
        bridge.path = path = first[::-1] + second
        left, place = inner.difference(path), {node: index for index, node in enumerate(path[1:-1], 1)}
        bridge.rest = self._components(left) + [
            _Bridge(set(), {node, other})
            for node, index in place.items()
            for other in adjacency[node]
            if other not in left and place.get(other, 0) < index and other not in path[index - 1 : index + 2]
        ]

    def _components(self, nodes: set[int]) -> list[_Bridge]:
        self.visits += len(nodes)
        bridges, unseen = [], set(nodes)
        while unseen:
            queue, feet = [unseen.pop()], set()
            for node in queue:
                for other in self.adjacency[node]:
                    if other in unseen:
                        unseen.remove(other)
                        queue.append(other)
                    elif other not in nodes:
                        feet.add(other)
            bridges.append(_Bridge(set(queue), feet))
        return bridges
