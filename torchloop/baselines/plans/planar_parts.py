"""Planar subgraphs that together cover a planar graph and its fields.

A field is an edge to one extra spin, which can be joined to the variables round a single face. The first part
is the whole graph with that spin in its outer face. Each further part opens a strip of faces into one, by
deleting the edges between them. On a grid the strips are its rows and its columns.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import networkx as nx
import numpy as np

from torchloop.errors import NonPlanarError, TooLargeError
from torchloop.planning.faces import Faces, half_edges
from torchloop.planning.structure import Structure
from torchloop.support.caching import planned
from torchloop.support.indexing import IndexMap
from torchloop.support.ragged import run_owners

MAX_EDGES = 250_000  # over all parts


@dataclass(frozen=True, eq=False)
class PlanarParts:
    """An item is one edge of one part; items are in the order of the parts."""

    structures: tuple[Structure, ...]
    parameters: IndexMap  # item -> its edge, or number of edges + the variable whose field it is
    owners: IndexMap  # item -> its part


@planned
def planar_parts(structure: Structure) -> PlanarParts:
    edges, apex = [(first, second) for first, second in structure.edges.tolist()], structure.num_variables
    _require_size(len(edges))
    graph = nx.Graph(edges)
    is_planar, embedding = nx.check_planarity(graph)
    if not is_planar:
        raise NonPlanarError(
            "`graph` is not planar, and PDC needs a planar one (a torus or an `embedding` will not do). "
            "TRW() gives an upper bound on any graph."
        )
    rotation = {
        node: list(embedding.neighbors_cw_order(node))[::-1] if node in embedding else []
        for node in range(apex)
    }
    rotations = half_edges(rotation, edges)
    at = {node: dict(zip(rotation[node], rotations[node], strict=True)) for node in rotation}
    faces = Faces(rotations, (at[node][other] for node, other in embedding.edges))
    component = structure.components.index.tolist()
    longest = {component[faces.node[walk[0]]]: walk for walk in sorted(faces.walks, key=len)}
    outside = {index: {faces.node[end] for end in walk} for index, walk in longest.items()}
    exposed = set(np.flatnonzero(structure.degrees == 0).tolist()).union(*outside.values())
    openings = [(set[int](), exposed)]
    if len(exposed) < apex:
        for strip, crossed in _strips(faces, {faces.face[walk[0]] for walk in longest.values()}):
            _require_size(len(edges) * (len(openings) + 1))
            rim = {faces.node[end] for face in strip for end in faces.walks[face]}
            if not rim <= exposed:
                openings.append((crossed, rim | (exposed - outside[component[min(rim)]])))
    structures, parameters = [], []
    for crossed, rim in openings:
        kept = [index for index in range(len(edges)) if index not in crossed]
        structures.append(
            Structure(apex + 1, [edges[index] for index in kept] + [(node, apex) for node in sorted(rim)])
        )
        parameters.append(kept + [len(edges) + node for node in sorted(rim)])
    sources = IndexMap(np.concatenate(parameters), len(edges) + apex)
    owners = IndexMap(run_owners(list(map(len, parameters))), len(parameters))
    return PlanarParts(tuple(structures), sources, owners)


def _require_size(count: int) -> None:
    if count > MAX_EDGES:
        raise TooLargeError(
            f"`model` needs planar parts with more than PDC's limit of {MAX_EDGES:,} edges in all, which is "
            "about a 40x40 grid. TRW() gives an upper bound on larger graphs."
        )


def _strips(faces: Faces, outer: set[int]) -> Iterator[tuple[list[int], set[int]]]:
    """Walks that leave each face as nearly opposite as they can, until an outer face. Each edge is in one."""
    used = set[int]()
    for start in (end for walk in faces.walks for end in walk if end >> 1 not in used):
        strip, crossed = [], {start >> 1}
        used.add(start >> 1)
        for entry in (start, start ^ 1):
            while True:
                strip.append(face := faces.face[entry])
                if face in outer:
                    break
                walk = faces.walks[face]
                turns = sorted(range(len(walk)), key=lambda k: abs(2 * k - len(walk)))
                exits = (walk[(faces.rank[entry] + turn) % len(walk)] for turn in turns)
                if (leaving := next((end for end in exits if end >> 1 not in used), None)) is None:
                    break
                used.add(leaving >> 1)
                crossed.add(leaving >> 1)
                entry = leaving ^ 1
        yield strip, crossed
