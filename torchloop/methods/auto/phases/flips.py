"""What it costs to flip a set of spins, on average over the distribution that a contraction claims."""

from itertools import combinations
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchloop.planning.structure import Group, Structure
from torchloop.potentials import IsingPotentials, Potentials
from torchloop.potentials.forms import LOG_ZERO
from torchloop.support.caching import planned
from torchloop.support.indexing import IndexMap, row_max

_ZERO_DEPTH = 100.0  # a zero counts as this many nats below the least other entry of its table
# A pair is stiff if its weight is above the first number, or above the second while its spins hardly differ.
_STIFF_WEIGHT, _ORDERED_WEIGHT, _ORDERED_CORRELATION = 1.0, 0.3, 0.85
_FROZEN_WEIGHT = 3.0


class FlipCosts(NamedTuple):
    """Flipping the set S lowers the mean score by ``2 (sum_(i in S) fields_i + sum_(S splits p) weights_p)``.

    For an Ising model ``fields`` is ``h <s>`` and ``weights`` is ``J <s t>``. The formula is exact for
    pair tables too, and an approximation for larger ones.
    """

    fields: Tensor  # [B, N]
    weights: Tensor  # [B, pairs]
    correlations: Tensor  # [B, pairs]: <s t>

    def rows(self, index: Tensor) -> "FlipCosts":
        return FlipCosts(*(each[index] for each in self))


@planned
def pair_ends(structure: Structure) -> IndexMap:
    """Items ``2 p`` and ``2 p + 1`` go to the variables of pair p, which share a factor."""
    pairs = [group.scopes[:, list(combinations(range(group.arity), 2))].ravel() for group in structure.groups]
    return IndexMap(np.concatenate([np.zeros(0, np.int64), *pairs]), structure.num_variables)


def flip_costs(potentials: Potentials, gradient: Tensor) -> FlipCosts:
    """From the ``gradient`` of ln Z in the fields and then the weights, which holds the claimed means."""
    structure = potentials.structure
    means, beliefs = gradient.split([structure.num_variables, potentials.weights.shape[1]], 1)
    fields = potentials.fields * means
    if isinstance(potentials, IsingPotentials):
        return FlipCosts(fields, potentials.weights * beliefs, beliefs)
    as_tables = type(potentials)(structure, potentials.offset, means, beliefs)
    parts = [
        _of_tables(potentials.tables(group), as_tables.tables(group), group) for group in structure.groups
    ]
    on_legs, weights, correlations = (
        torch.cat(each, 1) for each in zip(*parts, [means[:, :0]] * 3, strict=True)
    )
    return FlipCosts(fields + structure.legs.sum(on_legs), weights, correlations)


def _of_tables(tables: Tensor, beliefs: Tensor, group: Group) -> tuple[Tensor, Tensor, Tensor]:
    """A group's share of the costs, fitted to the flips of one of a factor's spins, of two, and of all."""
    slots, is_zero = range(group.arity), tables < LOG_ZERO * 1e-6
    least = tables.masked_fill(is_zero, -LOG_ZERO).amin(tuple(slots))
    tables, beliefs = torch.where(is_zero, least - _ZERO_DEPTH, tables), beliefs.clamp(0, 1)

    def mean(values: Tensor) -> Tensor:
        return (beliefs * values).sum(tuple(slots))

    def half_cost(*flipped: int) -> Tensor:
        return mean(tables - tables.flip(flipped)) / 2

    spins = [tables.new_tensor([-1, 1]).view(2, *[1] * (tables.dim() - slot - 1)) for slot in slots]
    alone, pairs = [half_cost(slot) for slot in slots], list(combinations(slots, 2))
    weights = {(a, b): (alone[a] + alone[b] - half_cost(a, b)) / 2 for a, b in pairs}
    fields = torch.stack([alone[a] - sum(weights[pair] for pair in pairs if a in pair) for a in slots], 2)
    fields = fields + (half_cost(*slots) - fields.sum(2))[..., None] / group.arity
    correlations = torch.stack([mean(spins[a] * spins[b]) for a, b in pairs], 2)
    return fields.flatten(1), torch.stack(list(weights.values()), 2).flatten(1), correlations.flatten(1)


def can_hide_a_phase(structure: Structure, costs: FlipCosts) -> Tensor:
    """``[B]``: whether stiff pairs form a loop or a path of five, or one pair is frozen.

    A sweep drops a phase in one place and would have needed it in another, so the phase's spins have to move
    together over some distance. In a warm model none do.
    """
    ends, sizes = pair_ends(structure), costs.weights.abs()
    is_ordered = (sizes > _ORDERED_WEIGHT) & (costs.correlations.abs() > _ORDERED_CORRELATION)
    stiff = ((sizes > _STIFF_WEIGHT) | is_ordered).to(torch.float32)
    for _ in range(2):  # each round removes the pairs at the loose ends of paths
        degrees = ends.take(ends.sum(stiff.repeat_interleave(2, 1)))
        stiff = stiff * (torch.minimum(degrees[:, ::2], degrees[:, 1::2]) > 1)
    return (row_max(stiff) > 0) | (row_max(sizes) > _FROZEN_WEIGHT)
