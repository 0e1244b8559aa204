"""Spanning forests of a pairwise structure: how often edges appear in them, and the best one per instance."""

from typing import NamedTuple

import numpy as np

from torchloop.planning.faces import closes_cycle
from torchloop.planning.structure import Structure
from torchloop.support.caching import planned

# Up to this many variables the Laplacian is inverted as a dense matrix.
_MAX_DENSE = 4096
_MIN_FORESTS = 16


@planned
def edge_appearance(structure: Structure) -> np.ndarray:
    """``[E]``: the positive probability of each edge under some distribution over spanning forests.

    The distribution is uniform, which makes these the effective resistances; on large graphs it is a mixture
    of forests that each prefer the edges used least so far.
    """
    if structure.num_variables > _MAX_DENSE:
        return _balanced_mixture(structure)
    first, second = structure.edges.T
    laplacian = np.diag(structure.degrees.astype(float))
    laplacian[first, second] = laplacian[second, first] = -1
    grounded = _roots(structure)
    laplacian[grounded, grounded] += 1
    inverse = np.linalg.inv(laplacian)
    return np.minimum(inverse[first, first] + inverse[second, second] - 2 * inverse[first, second], 1)


def _balanced_mixture(structure: Structure) -> np.ndarray:
    uses, forests, random = np.zeros(len(structure.edges)), 0, np.random.default_rng(0)
    while forests < _MIN_FORESTS or not uses.all():
        order = np.argsort(uses + random.random(len(uses)))
        uses[order] += ~np.fromiter(closes_cycle(structure.edges[order].tolist()), bool)
        forests += 1
    return uses / forests


def _roots(structure: Structure) -> np.ndarray:
    return np.unique(structure.components.index, return_index=True)[1]


class Cycles(NamedTuple):
    """Each instance's forest, and the cycle that every other edge closes in it.

    A cycle is the legs on which it leaves its variables, in order; the last is that of the closing edge.
    """

    on_tree: np.ndarray  # [B, E] bool
    lengths: np.ndarray  # [B, cycles]
    legs: np.ndarray  # [B, slots]: an instance's cycles one after another, then padding


def fundamental_cycles(structure: Structure, weights: np.ndarray) -> Cycles:
    """For the spanning forest of largest total ``weights`` ``[B, E]``."""
    count, variable = len(weights), structure.legs.index
    on_tree, upward, depth = _maximum_forests(structure, weights)
    row, edge = np.nonzero(~on_tree)
    # The cycle climbs from the edge's second end and descends to its first. Both ends climb until they meet.
    tips, climbed = np.stack([variable[2 * edge + 1], variable[2 * edge]]), np.zeros((2, len(edge)), np.int64)
    cycle, steps = np.arange(len(edge)), []
    while len(cycle):
        side = depth[row[cycle], tips[:, cycle]].argmax(0)
        leg = upward[row[cycle], tips[side, cycle]]
        steps.append(np.stack([cycle, side, climbed[side, cycle], leg]))
        tips[side, cycle] = variable[leg ^ 1]
        climbed[side, cycle] += 1
        cycle = cycle[tips[0, cycle] != tips[1, cycle]]
    lengths = (climbed.sum(0) + 1).reshape(count, -1)
    ends = lengths.cumsum(1).ravel()
    legs = np.zeros((count, ends.max(initial=0)), np.int64)
    legs[row, ends - 1] = 2 * edge
    if steps:
        cycle, side, step, leg = np.concatenate(steps, 1)
        slot = ends[cycle] + np.where(side, -2 - step, step - lengths.ravel()[cycle])
        legs[row[cycle], slot] = leg ^ side
    return Cycles(on_tree, lengths, legs)


def _maximum_forests(structure: Structure, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Prim's algorithm on all rows at once: the edges, and each variable's leg towards its root and depth."""
    rows, variable, (first, second) = np.arange(len(weights)), structure.legs.index, structure.edges.T
    on_tree = np.zeros(weights.shape, bool)
    upward, depth = np.zeros((2, len(weights), structure.num_variables), np.int64)
    reached = np.zeros(depth.shape, bool)
    reached[:, _roots(structure)] = True
    for _ in range(structure.num_variables - structure.components.size):
        edge = np.where(reached[:, first] != reached[:, second], weights, -np.inf).argmax(1)
        leg = 2 * edge + reached[rows, first[edge]]
        new = variable[leg]
        on_tree[rows, edge] = reached[rows, new] = True
        upward[rows, new], depth[rows, new] = leg, depth[rows, variable[leg ^ 1]] + 1
    return on_tree, upward, depth
