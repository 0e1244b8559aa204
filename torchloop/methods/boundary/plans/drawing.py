"""A structure drawn in the plane, with its crossings hidden inside larger factors where that is possible.

Nodes are numbered as in ``planning.embedding``: the variables, then one for each factor of three or more.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations

import numpy as np

from torchloop.errors import NonPlanarError
from torchloop.planning.embedding import find_surface, incidence_links, name_obstruction
from torchloop.planning.faces import Rotation, links_of
from torchloop.planning.layout import matching_entries, table_starts
from torchloop.planning.nonplanar import planar_rotation
from torchloop.planning.structure import Structure
from torchloop.support.caching import planned
from torchloop.support.indexing import IndexMap
from torchloop.support.traversal import adjacency_of, two_core

# A plaquette's variables have at most eight neighbours; far denser graphs are not worth searching.
_MOST_NEIGHBOURS = 16


@dataclass(frozen=True, eq=False)
class Merger:
    """Each factor of the ``given`` structure is shared equally among its ``hosts`` in the ``merged`` one."""

    given: Structure
    merged: Structure
    hosts: list[list[tuple[int, ...]]]

    @cached_property
    def maps(self) -> tuple[IndexMap, np.ndarray, IndexMap]:
        """``source, shares, target``: the merged log-tables are ``target.sum(source.take(given) * shares)``.

        They are as large as the tables, so they wait until those are known to fit.
        """
        given, merged, sizes = self.given, self.merged, self.given.sizes
        starts = table_starts(given.scopes, sizes)
        start_of = dict(zip(map(tuple, merged.scopes), table_starts(merged.scopes, sizes), strict=False))
        tables = (
            (tuple(scope), start, host, start_of[host])
            for scope, start, own in zip(given.scopes, starts, self.hosts, strict=False)
            for host in own
        )
        reads, writes = matching_entries(tables, sizes)
        shares = np.repeat([1 / len(own) for own in self.hosts], np.diff(starts))[reads]
        return IndexMap(reads, given.num_entries), shares, IndexMap(writes, merged.num_entries)


@dataclass(frozen=True, eq=False)
class Drawing:
    structure: Structure  # the given one, unless there is a merger
    core: Rotation  # of the 2-core
    merger: Merger | None = None
    crosswise: bool = False  # to be swept across the best way


@planned
def find_drawing(structure: Structure) -> Drawing | None:
    if (core := _planar_core(structure)) is not None:
        return Drawing(structure, core)
    for plaquettes in (_four_cliques, _row_major_plaquettes):
        merged = _merge(structure, plaquettes(structure))
        if merged is not None and (core := _planar_core(merged[0])) is not None:
            return Drawing(merged[0], core, merged[1])
    return None


@planned
def require_drawing(structure: Structure, crosswise: bool = False) -> Drawing:
    if (drawing := find_drawing(structure)) is None:
        raise NonPlanarError(
            f"`plan` is not planar, and BoundaryMPS needs a planar one: {_obstruction(structure)}. Use "
            "Exact() if it is narrow, Pfaffian() on a torus or an `embedding`, or Auto()."
        )
    return replace(drawing, crosswise=crosswise)


@planned
def _obstruction(structure: Structure) -> str:
    return name_obstruction(structure, links_of(two_core(adjacency_of(incidence_links(structure)))))


def _planar_core(structure: Structure) -> Rotation | None:
    if len(structure.edges) > 3 * structure.num_variables:  # by Euler's formula
        return None
    if all(group.arity <= 3 for group in structure.groups):  # then the Pfaffian's surface has every node
        surface = find_surface(structure)
        if surface is None or not surface.genus:
            return surface.rotation if surface else None
    return planar_rotation(links_of(two_core(adjacency_of(incidence_links(structure)))))


def _merge(structure: Structure, plaquettes: list[tuple[int, ...]]) -> tuple[Structure, Merger] | None:
    """Share each factor among the plaquettes, and the larger factors, that contain it."""
    hosts = [tuple(scope) for scope in structure.scopes if len(scope) > 2]
    hosts = sorted([*hosts, *plaquettes], key=len, reverse=True)
    hosts_of = defaultdict[int, list[tuple[int, ...]]](list)

    def around(scope: Sequence[int]) -> list[tuple[int, ...]]:
        nearby = min((hosts_of[variable] for variable in scope), key=len)
        return [host for host in nearby if set(host).issuperset(scope)]

    for host in hosts:
        if not around(host):
            for variable in host:
                hosts_of[variable].append(host)
    targets = [around(scope) or [tuple(scope)] for scope in structure.scopes]
    merged = sorted(dict.fromkeys(host for own in targets for host in own), key=len)
    if set(merged) == set(map(tuple, structure.scopes)):
        return None
    result = Structure(structure.num_variables, merged, sizes=structure.sizes)
    return result, Merger(structure, result, targets)


def _four_cliques(structure: Structure) -> list[tuple[int, ...]]:
    near = [set(others) if len(others) <= _MOST_NEIGHBOURS else set() for others in structure.neighbours]
    return [
        (first, second, third, fourth)
        for first, others in enumerate(near)
        for second in others
        if first < second
        for third, fourth in combinations(sorted(others & near[second]), 2)
        if second < third and fourth in near[third]
    ]


def _row_major_plaquettes(structure: Structure) -> list[tuple[int, ...]]:
    """Those with both diagonals, whatever sides they lack, if the numbering is an image's."""
    edges = set(map(tuple, np.sort(structure.edges, 1).tolist()))
    width = max((last - first for first, last in edges), default=0) - 1
    if width < 2 or any(abs(first % width - last % width) > 1 for first, last in edges):
        return []
    return [
        (first, first + 1, last - 1, last)
        for first, last in sorted(edges)
        if last - first == width + 1 and (first + 1, last - 1) in edges
    ]
