"""Fields as couplings to one more spin, the apex (Schraudolph and Kamenetsky).

The model with an apex has no field and twice the Z. It stays planar when the fields lie on one face.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from torchloop.planning.embedding import find_surface
from torchloop.planning.nonplanar import planar_rotation
from torchloop.planning.structure import Structure
from torchloop.support.caching import planned
from torchloop.support.limits import MAX_GENUS
from torchloop.support.traversal import BreadthFirst

# What a variable has: nothing (it is observed, say), couplings only, or a field.
DETACHED, COUPLED, IN_FIELD = 0, 1, 2

_PATTERNS_KEPT = 16
_NEIGHBOURHOOD = 50


@dataclass(frozen=True, eq=False)
class Apex:
    """A field-free structure. ``sources`` and ``odd`` index the couplings followed by the fields."""

    structure: Structure
    sources: np.ndarray  # the parameter on each of its edges
    odd: np.ndarray  # the other parameters, all zero
    num_fields: int  # the last edges; if there are any, the last variable is the apex

    @cached_property
    def tree(self) -> tuple[np.ndarray, np.ndarray]:
        """Each variable's parent and the edge to it, on shortest paths to the apex; else itself and -1."""
        count = self.structure.num_variables
        parents, edges = np.arange(count), np.full(count, -1)
        if self.num_fields:
            search, ends = BreadthFirst(self.structure.neighbours), self.structure.edges
            search.tree(count - 1)
            edge, side = np.nonzero(np.array(search.parent)[ends] == ends[:, ::-1])
            parents[ends[edge, side]], edges[ends[edge, side]] = ends[edge, 1 - side], edge
        return parents, edges

    @cached_property
    def inner(self) -> np.ndarray:
        """The variables that have no field and yet feel one, so that their mean is not zero."""
        parents, edges = self.tree
        return np.flatnonzero((edges >= 0) & (parents != len(parents) - 1))

    def paths(self, variables: np.ndarray) -> np.ndarray:
        """``[variables, edges]``: whether an edge lies on the path from each to the apex."""
        parents, edges = self.tree
        on_path = np.zeros((len(variables), len(self.sources)), bool)
        while len(rows := np.flatnonzero(edges[variables] >= 0)):
            on_path[rows, edges[variables[rows]]] = True
            variables = parents[variables]
        return on_path


def find_apex(structure: Structure, pattern: np.ndarray) -> Apex | None:
    """For a ``pattern`` ``[N]`` of the three roles; None unless Pfaffians cover the result."""
    return _recent(structure)(pattern.astype(np.int8).tobytes())


@planned
def _recent(structure: Structure) -> Callable[[bytes], Apex | None]:
    """Patterns come from values, so there is no end to them and only the latest are kept."""
    return lru_cache(_PATTERNS_KEPT)(lambda pattern: _attach(structure, np.frombuffer(pattern, np.int8)))


def _attach(structure: Structure, pattern: np.ndarray) -> Apex | None:
    count, edges = structure.num_variables, structure.edges
    fields = np.flatnonzero(pattern == IN_FIELD)
    if not len(fields) and _is_covered(structure):
        return Apex(structure, np.arange(len(edges)), len(edges) + np.arange(count), 0)
    if len(fields) and not _is_planar_near(structure, pattern, int(fields[len(fields) // 2])):
        return None
    kept = np.flatnonzero((pattern[edges] != DETACHED).all(1))
    scopes = [*map(tuple, edges[kept].tolist()), *((variable, count) for variable in fields.tolist())]
    extended = Structure(count + bool(len(fields)), scopes)
    sources = np.concatenate([kept, len(edges) + fields])
    odd = np.setdiff1d(np.arange(len(edges) + count), sources)
    return Apex(extended, sources, odd, len(fields)) if _is_covered(extended) else None


def _is_covered(structure: Structure) -> bool:
    surface = find_surface(structure)
    return surface is not None and surface.genus <= MAX_GENUS


def _is_planar_near(structure: Structure, pattern: np.ndarray, centre: int) -> bool:
    """A test of a few variables, which spares the whole graph's when there are fields everywhere."""
    ball = [centre]
    for node in ball:
        others = [
            other for other in structure.neighbours[node][:_NEIGHBOURHOOD] if pattern[other] != DETACHED
        ]
        ball += [other for other in others if other not in ball][: _NEIGHBOURHOOD - len(ball)]
    inside = set(ball)
    links = [(node, other) for node in ball for other in inside.intersection(structure.neighbours[node])]
    return planar_rotation(links + [(node, -1) for node in ball if pattern[node] == IN_FIELD]) is not None
