"""The components of a matching graph, each drawn in the plane, with the skew matrix that sums its cycles.

Two errors with the same detection events differ by a set of cycles, which may pass through the boundary.
"""

from collections import defaultdict
from dataclasses import dataclass
from functools import reduce
from operator import or_

import numpy as np

from torchloop.errors import NonPlanarError
from torchloop.planning.faces import Link
from torchloop.planning.nonplanar import obstruction_links, planar_rotation
from torchloop.planning.skew_matrix import skew_matrix
from torchloop.planning.structure import Structure
from torchloop.qec.matching_graph import BOUNDARY, Edge
from torchloop.sparse.skew import SkewMatrix
from torchloop.support.traversal import BreadthFirst, adjacency_of


@dataclass(frozen=True, eq=False)
class Component:
    """Detectors that errors connect without the boundary. Different components are independent.

    Where the boundary has two sides, and a cycle flips observables just when it goes from one to the other,
    the sides are two nodes and a *closing edge* joins them. That edge is then the matrix's last pivot.
    """

    detectors: np.ndarray
    edges: np.ndarray
    ends: np.ndarray  # [edges, 2] among its detectors; the boundary comes after them
    observables: list[int]  # by edge, a bit for each
    twists: list[int]  # the same for any cycle, but 0 on a spanning tree
    matrix: SkewMatrix  # its first pairs are the edges, and the others have the weight 1
    is_closed: bool


def plan_components(edges: list[Edge]) -> list[Component]:
    search = BreadthFirst(
        {edge.first: [] for edge in edges if edge.first != BOUNDARY}
        | adjacency_of(edge[:2] for edge in edges if edge.second != BOUNDARY)
    )
    trees = search.forest()
    tree_of = {detector: index for index, tree in enumerate(trees) for detector in tree}
    members = defaultdict(list)
    for index, edge in enumerate(edges):
        members[tree_of.get(edge.first, -1 - index)].append(index)  # an undetected error stands alone
    flips = {edge[:2]: edge.observables for edge in edges}
    from_root = {BOUNDARY: 0}
    for tree in trees:
        from_root[tree[0]] = 0
        for detector in tree[1:]:
            parent = search.parent[detector]
            from_root[detector] = from_root[parent] ^ flips[min(parent, detector), max(parent, detector)]
    return [
        _component(sorted(trees[tree]) if tree >= 0 else [], own, [edges[k] for k in own], from_root)
        for tree, own in members.items()
    ]


def _component(
    detectors: list[int], own: list[int], edges: list[Edge], from_root: dict[int, int]
) -> Component:
    boundary = len(detectors)
    local = {BOUNDARY: boundary} | {detector: node for node, detector in enumerate(detectors)}
    ends = [(local[edge.first], local[edge.second]) for edge in edges]
    twists = [edge.observables ^ from_root[edge.first] ^ from_root[edge.second] for edge in edges]
    outer = [k for k, (first, second) in enumerate(ends) if first < second == boundary]
    for k in reversed(outer):
        twists[k] ^= twists[outer[0]]
    structure, closing = _drawing(detectors, ends, twists)
    is_closed = closing is not None
    matrix = skew_matrix(structure, True, closing)  # a cut through a split detector crosses fewer edges
    arrays = np.array(detectors, np.int64), np.array(own), np.array(ends)
    return Component(*arrays, [edge.observables for edge in edges], twists, matrix, is_closed)


def _drawing(detectors: list[int], ends: list[Link], twists: list[int]) -> tuple[Structure, int | None]:
    """An embedded simple graph with the same cycles, and its closing edge if it has one in the plane."""
    near, far = len(detectors), len(detectors) + 1
    bulk = reduce(or_, (twist for (_, b), twist in zip(ends, twists, strict=True) if b != near), 0)
    outer = {twist & ~bulk for twist in twists} - {0}
    sides = [(a, far if twist & ~bulk else b) for (a, b), twist in zip(ends, twists, strict=True)]
    if len(outer) == 1 and not bulk:
        links = _simple([(near, far), *sides], far + 1)
        links.insert(len(ends), links.pop(0))
        if (rotation := planar_rotation(links)) is not None:
            for node, other in ((near, far), (far, near)):  # a hub is cut into a chain where its list starts
                at = rotation[node].index(other)
                rotation[node] = rotation[node][at:] + rotation[node][:at]
            return _structure(links, rotation), len(ends)
    links = _simple(ends, far + 1)
    if (rotation := planar_rotation(links)) is not None:
        return _structure(links, rotation), None
    apart = _simple([(near, far), *sides], far + 1)[1:]
    if outer and (rotation := planar_rotation(apart)) is not None:
        # The two ends of a tube: the edge between them is a handle, so the graph lies on a torus.
        rotation[near].append(far)
        rotation[far].append(near)
        return _structure([*apart, (near, far)], rotation), None
    names = dict(enumerate([*(f"D{detector}" for detector in detectors), "the boundary"]))
    obstruction = obstruction_links(list(dict.fromkeys(ends)))
    listed = ", ".join(f"{names[min(link)]} to {names[max(link)]}" for link in obstruction)
    raise NonPlanarError(
        f"`dem` is not planar, which exact decoding needs: the errors from {listed} belong to a subdivided "
        "K5 or K3,3. Repetition codes are planar under circuit noise, and surface codes only with noise on "
        "the data alone. Use a matching decoder, such as PyMatching, for this model."
    )


def _simple(links: list[Link], fresh: int) -> list[Link]:
    """A repeated link gets a node in its middle. The second halves come after all the links."""
    seen, firsts, halves = set[Link](), list[Link](), list[Link]()
    for link in links:
        if link in seen:
            halves.append((link[1], fresh + len(halves)))
            link = link[0], halves[-1][1]
        seen.add(link)
        firsts.append(link)
    return firsts + halves


def _structure(links: list[Link], rotation: dict[int, list[int]]) -> Structure:
    return Structure(max(rotation) + 1, links, rotation=rotation)
