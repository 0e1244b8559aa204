"""The faces of an embedded graph, and its dual.

Edge ``e`` has half-edges ``2e`` and ``2e + 1``, one at each of its ends. A walk round a face leaves a node on
a half-edge, arrives on its twin, and leaves on the next one in that node's rotation.
"""

from collections.abc import Iterable, Iterator, Sequence

from networkx.utils import UnionFind

from torchloop.support.traversal import BreadthFirst

Link = tuple[int, int]
Rotation = dict[int, list[int]]  # node -> neighbours in cyclic order


def links_of(rotation: Rotation) -> list[Link]:
    return [(node, other) for node, others in rotation.items() for other in others if node < other]


def half_edges(rotation: Rotation, links: Iterable[Link]) -> list[list[int]]:
    """Each node's half-edges in cyclic order, with ``2e`` at the first node of ``links[e]``."""
    number = {link: 2 * edge for edge, link in enumerate(links)}
    return [
        [number[node, other] if (node, other) in number else number[other, node] + 1 for other in others]
        for node, others in rotation.items()
    ]


class Faces:
    """From each node's half-edges in cyclic order. Walks begin at the earliest of ``starts`` on each face.

    ``rotations`` with ``node`` is the graph, and ``walks`` with ``face`` is its dual in the same form.
    """

    def __init__(self, rotations: list[list[int]], starts: Iterable[int] | None = None) -> None:
        count = sum(map(len, rotations))
        node, place, following, face, rank = ([-1] * count for _ in range(5))
        for index, ends in enumerate(rotations):
            for position, end in enumerate(ends):
                node[end], place[end], following[ends[position - 1]] = index, position, end
        walks: list[list[int]] = []
        for end in range(count) if starts is None else starts:
            if face[end] < 0:
                walk: list[int] = []
                while face[end] < 0:
                    face[end], rank[end] = len(walks), len(walk)
                    walk.append(end)
                    end = following[end ^ 1]
                walks.append(walk)
        self.rotations, self.walks = rotations, walks
        # By half-edge: its node and its place there; the face whose walk leaves on it, and its rank in that.
        self.node, self.place, self.face, self.rank = node, place, face, rank
        self.following = following
        self.wraps = [int(place[after] == 0) for after in following]  # 1 for the last of a rotation


def neighbours_of(cells: list[list[int]], cell_of: list[int]) -> list[list[int]]:
    """What lies across each half-edge of each cell: a node's neighbours, or a face's in the dual graph."""
    return [[cell_of[end ^ 1] for end in ends] for ends in cells]


def spanning_forest(
    cells: list[list[int]], cell_of: list[int], roots: Iterable[int] | None = None
) -> tuple[list[list[int]], dict[int, int]]:
    """Breadth-first trees of nodes or faces, and each cell's half-edge to its parent, parents first."""
    search = BreadthFirst(neighbours_of(cells, cell_of))
    trees, parent, to_parent = search.forest(roots), search.parent, dict[int, int]()
    for cell in (cell for tree in trees for cell in tree):
        for end in cells[cell]:
            if parent[cell_of[end ^ 1]] == cell:
                to_parent.setdefault(cell_of[end ^ 1], end ^ 1)
    return trees, to_parent


def closes_cycle(links: Iterable[Sequence[int]]) -> Iterator[bool]:
    """For each link, whether the earlier ones already connect its ends. The others are Kruskal's forest."""
    joined = UnionFind()
    for first, second in links:
        yield joined[first] == joined[second]
        joined.union(first, second)


def genus(rotation: Rotation) -> int:
    """From Euler's formula, V - E + F = 2 (components - genus). Every node must have a neighbour."""
    links = links_of(rotation)
    faces = Faces(half_edges(rotation, links))
    return len(BreadthFirst(rotation).forest()) - (len(rotation) - len(links) + len(faces.walks)) // 2
