"""Drawing the loops of a structure on a surface.

The graph that is drawn has a node per variable, a link per pair factor, and a node (numbered after the
variables) with a link to each variable for every larger factor. Only its 2-core can carry a loop.
"""

from collections import Counter
from dataclasses import dataclass

from torchloop.errors import NonPlanarError, TooLargeError
from torchloop.planning.faces import (
    Link,
    Rotation,
    genus,
    links_of,
)
from torchloop.planning.nonplanar import obstruction_links, planar_rotation, planar_subgraph
from torchloop.planning.structure import Structure
from torchloop.planning.torus_search import torus_rotation
from torchloop.support.caching import planned
from torchloop.support.limits import MAX_GENUS
from torchloop.support.traversal import adjacency_of, two_core

MAX_WIDE_CLAMPS = 12


@dataclass(frozen=True, eq=False)
class Surface:
    rotation: Rotation
    genus: int
    dropped_links: int = 0


@planned
def wide_factor_variables(structure: Structure) -> tuple[int, ...]:
    """Variables to clamp so that no factor keeps more than three free ones, chosen greedily."""
    wide = [set(scope) for scope in structure.scopes if len(scope) > 3]
    chosen: list[int] = []
    while wide:
        if len(chosen) == MAX_WIDE_CLAMPS:
            raise TooLargeError(
                f"`plan` has factors of more than three variables that need over {MAX_WIDE_CLAMPS} variables "
                f"clamped; Pfaffian methods sum at most 2^{MAX_WIDE_CLAMPS} clamped copies. "
                "Use Exact(), BP() or LoopSeries(), or split the factors."
            )
        counts = Counter(variable for scope in wide for variable in scope)
        chosen.append(max(counts, key=lambda variable: (counts[variable], structure.degrees[variable])))
        wide = [free for scope in wide if len(free := scope - {chosen[-1]}) > 3]
    return tuple(chosen)


def incidence_links(structure: Structure) -> list[Link]:
    links: list[Link] = []
    for factor, scope in enumerate(structure.scopes):
        if len(scope) == 2:
            links.append((scope[0], scope[1]))
        else:
            links.extend((variable, structure.num_variables + factor) for variable in scope)
    return links


@planned
def _core(structure: Structure) -> Rotation:
    try:
        clamped = set(wide_factor_variables(structure))
    except TooLargeError:
        clamped = set()  # whether the graph is planar still has an answer
    adjacency = adjacency_of(filter(clamped.isdisjoint, incidence_links(structure)))
    return two_core(adjacency if structure.rotation is None else structure.rotation)


@planned
def find_surface(structure: Structure) -> Surface | None:
    """An embedding of the whole 2-core: the user's, a planar one, or one found on the torus."""
    core = _core(structure)
    if structure.rotation is not None:
        return Surface(core, genus(core))
    if (rotation := _square_torus(core)) is not None:
        return Surface(rotation, 1)
    if (rotation := planar_rotation(links := links_of(core))) is not None:
        return Surface(rotation, 0)
    return None if (rotation := torus_rotation(links)) is None else Surface(rotation, 1)


@planned
def require_surface(structure: Structure) -> Surface:
    """The surface that Pfaffian methods work on, or the reason there is none."""
    wide_factor_variables(structure)
    surface = find_surface(structure)
    if surface is not None:
        if surface.genus > MAX_GENUS:
            raise TooLargeError(
                f"`embedding` has genus {surface.genus}, which needs 4^{surface.genus} Pfaffians; the limit "
                f"is genus {MAX_GENUS}. List every node's neighbours in the same sense of rotation, or "
                'leave `embedding` out and pass nonplanar="subgraph".'
            )
        return surface
    links = links_of(_core(structure))
    if structure.nonplanar == "subgraph":
        rotation = planar_subgraph(links)
        return Surface(two_core(rotation), 0, len(links) - len(links_of(rotation)))
    raise NonPlanarError(
        "`graph` is not planar, and no drawing of it on a torus was found, which Pfaffians need: "
        f"{name_obstruction(structure, links)}. "
        "Use BP(), Exact() or LoopSeries(), or build the Plan with `embedding=`, each node's neighbours in "
        'cyclic order on a surface of low genus, or with nonplanar="subgraph".'
    )


def name_obstruction(structure: Structure, links: list[Link]) -> str:
    named = ", ".join(_describe(structure, link) for link in obstruction_links(links))
    return f"the edges {named} belong to a subdivided K5 or K3,3"


def _describe(structure: Structure, link: Link) -> str:
    variable, other = sorted(link)
    labels = structure.labels
    if other < structure.num_variables:
        return repr((labels[variable], labels[other]))
    scope = tuple(labels[index] for index in structure.scopes[other - structure.num_variables])
    return f"({labels[variable]!r}, factor {scope!r})"


def _square_torus(adjacency: Rotation) -> Rotation | None:
    """The rotation of a periodic square lattice, found by carrying one node's compass to all the others."""
    if not adjacency or any(len(others) != 4 for others in adjacency.values()):
        return None
    root = next(iter(adjacency))
    a, b, c, d = adjacency[root]
    for compass in ([a, b, c, d], [a, b, d, c], [a, c, b, d]):
        rotation = _carry_compass(adjacency, root, compass)
        if rotation is not None and len(rotation) == len(adjacency) and genus(rotation) == 1:
            return rotation
    return None


def _carry_compass(adjacency: Rotation, root: int, compass: list[int]) -> Rotation | None:
    rotation, queue = {root: compass}, [root]
    for node in queue:
        for heading, ahead in enumerate(rotation[node]):
            if ahead in rotation:
                continue
            unplaced = set(adjacency[ahead]) - {node}
            carried = [node] * 4
            for side in ((heading + 1) % 4, (heading + 3) % 4):
                corner = unplaced.intersection(adjacency[rotation[node][side]])
                if len(corner) != 1:
                    return None
                unplaced -= corner
                carried[side] = corner.pop()
            carried[heading] = unplaced.pop()
            rotation[ahead] = carried
            queue.append(ahead)
    return rotation
