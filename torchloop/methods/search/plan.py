"""The dual of a planar pairwise structure."""

from typing import NamedTuple

import numpy as np

from torchloop.planning.embedding import find_surface
from torchloop.planning.faces import Faces, half_edges, neighbours_of
from torchloop.planning.structure import Structure
from torchloop.support.caching import planned
from torchloop.support.traversal import BreadthFirst


class Dual(NamedTuple):
    edges: np.ndarray  # those of the structure that lie on a loop
    faces: np.ndarray  # [edges, 2], on either side of each
    num_faces: int
    span: int  # no two connected faces are more edges apart


@planned
def dual(structure: Structure) -> Dual | None:
    """None unless the structure is drawn in the plane."""
    surface = find_surface(structure)
    if surface is None or surface.genus:
        return None
    is_core = np.isin(structure.edges, list(surface.rotation)).all(1)
    faces = Faces(half_edges(surface.rotation, map(tuple, structure.edges[is_core].tolist())))
    sides = np.array(faces.face, np.int64).reshape(-1, 2)
    search = BreadthFirst(neighbours_of(faces.walks, faces.face))
    search.forest(np.argsort([-len(walk) for walk in faces.walks]).tolist())
    on_loop = sides[:, 0] != sides[:, 1]
    return Dual(
        np.flatnonzero(is_core)[on_loop], sides[on_loop], len(faces.walks), 2 * max([1, *search.depth])
    )
