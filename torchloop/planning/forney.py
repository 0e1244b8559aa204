"""The Forney graph of a structure's 2-core, embedded and oriented.

In a Forney graph nodes are interactions and edges are variables: ``Z = sum_σ prod_a f_a(σ_a)``. As in the
paper's Appendix A, each variable becomes a node that makes its edges equal, and a factor of three variables
is a node too. A pair factor's node has degree two, so it is left as a weight on an edge.
"""

from dataclasses import dataclass
from itertools import chain, combinations

import numpy as np

from torchloop.planning.embedding import require_surface
from torchloop.planning.faces import (
    half_edges,
    links_of,
)
from torchloop.planning.orientation import pfaffian_orientation
from torchloop.planning.structure import Structure
from torchloop.support.caching import planned

# A node's block is quadratic in its degree, so larger variables become chains.
_MAX_WHOLE_DEGREE, _PIECE_LEGS = 8, 4


@dataclass(frozen=True, eq=False)
class ForneyGraph:
    rotations: list[list[int]]  # node -> half-edges in cyclic order; edge e points from 2e to 2e + 1
    origins: list[int]  # node -> its variable, or num_variables + its factor
    edge_pairs: list[int]  # edge -> the pair whose correlation weighs it, or -1 for weight 1
    block_pairs: dict[int, list[int]]  # factor node -> the pair of each two half-edges, as combinations()
    half_edge_node: list[int]
    twists: np.ndarray  # [4^genus, edges] of +-1: the edge signs of each Pfaffian
    coefficients: np.ndarray  # [4^genus]: z is the sum of coefficient * Pfaffian


@planned
def forney_graph(structure: Structure, trivalent: bool = False) -> ForneyGraph:
    """With ``trivalent``, every variable is split into a chain of nodes of degree at most three."""
    rotation = require_surface(structure).rotation
    pair_of_edge = {(min(edge), max(edge)): pair for pair, edge in enumerate(structure.edges.tolist())}
    links = links_of(rotation)
    edge_pairs = [pair_of_edge.get(link, -1) for link in links]
    factor_pairs = {
        node: _factor_pairs(structure, node - structure.num_variables, others)
        for node, others in rotation.items()
        if node >= structure.num_variables
    }
    nodes = dict(zip(rotation, half_edges(rotation, links), strict=True))
    return _split_and_orient(nodes, edge_pairs, factor_pairs, trivalent)


def dual_graph(faces: list[list[int]]) -> ForneyGraph:
    """A node for each of the ``faces``, in which an edge keeps its number and is its own pair."""
    return _split_and_orient(dict(enumerate(faces)), list(range(sum(map(len, faces)) // 2)), {}, False)


def _split_and_orient(
    nodes: dict[int, list[int]], edge_pairs: list[int], factor_pairs: dict[int, list[int]], trivalent: bool
) -> ForneyGraph:
    """From each origin's half-edges in cyclic order. A factor has at most three, so it stays whole."""
    most, legs = (3, 1) if trivalent else (_MAX_WHOLE_DEGREE, _PIECE_LEGS)
    chains = [[ends] if len(ends) <= most else _chain(ends, edge_pairs, legs) for ends in nodes.values()]
    origins = [origin for origin, pieces in zip(nodes, chains, strict=True) for _ in pieces]
    blocks = {node: factor_pairs[origin] for node, origin in enumerate(origins) if origin in factor_pairs}
    rotations, node_of, twists, coefficients = pfaffian_orientation(list(chain(*chains)))
    return ForneyGraph(rotations, origins, edge_pairs, blocks, node_of, twists, coefficients)


def _factor_pairs(structure: Structure, factor: int, variables: list[int]) -> list[int]:
    for group in structure.groups:
        if factor < len(group):
            break
        factor -= len(group)
    slot_pairs = list(combinations(range(group.arity), 2))
    slots = [group.scopes[factor].tolist().index(variable) for variable in variables]
    first = group.pairs.start + factor * len(slot_pairs)
    return [first + slot_pairs.index((min(two), max(two))) for two in combinations(slots, 2)]


def _chain(ends: list[int], edge_pairs: list[int], legs: int) -> list[list[int]]:
    """Split a variable into nodes of degree ``legs + 2``, appending the edges of weight 1 that join them."""
    pieces, incoming, placed = [], ends[0], 1
    while len(ends) - placed > legs + 1:
        outgoing = 2 * len(edge_pairs)
        edge_pairs.append(-1)
        pieces.append([incoming, *ends[placed : placed + legs], outgoing])
        incoming, placed = outgoing + 1, placed + legs
    return [*pieces, [incoming, *ends[placed:]]]
