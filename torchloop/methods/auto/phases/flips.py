"""What it costs to flip a set of spins, on average over the distribution that a contraction claims."""

from dataclasses import replace
from functools import cache
from itertools import combinations
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchloop.methods.base import Context
from torchloop.methods.boundary import BoundaryMPS
from torchloop.methods.boundary.gauge import balancing_shifts
from torchloop.methods.boundary.plans.drawing import require_drawing
from torchloop.methods.boundary.plans.spine import network
from torchloop.methods.search.scores import is_zero
from torchloop.planning.structure import Group, Structure
from torchloop.potentials import IsingPotentials, Potentials
from torchloop.potentials.forms import LOG_ZERO
from torchloop.support.caching import planned
from torchloop.support.indexing import IndexMap, constant, row_max

_ZERO_DEPTH = 100.0  # A zero counts as this many nats below the least other entry of its table.
_FROZEN_WEIGHT, _STIFF_WEIGHT = 3.0, 1.0
_BRACED_WEIGHT, _BRACED_CORRELATION = 0.7, 0.95  # A weaker pair is stiff too, if its neighbours brace it.
_ORDERED_WEIGHT, _ORDERED_CORRELATION = 0.3, 0.85  # as in a uniform magnet somewhat below its critical point
_WARM_WEIGHT, _WARM_BOND = 1.1, 6  # of a warm copy: its typical strong weight, and the bond that solves it
WEAKEST_TIE = 0.1  # A weaker tie joins no clusters.


class FlipCosts(NamedTuple):
    """Flipping the set S lowers the mean score by ``2 (sum_(i in S) fields_i + sum_(S splits p) weights_p)``.

    For an Ising model ``fields`` is ``h <s>`` and ``weights`` is ``J <s t>``. The formula is exact for
    pair tables too, and an approximation for larger ones.
    """

    fields: Tensor  # [B, N]
    weights: Tensor  # [B, pairs]
    correlations: Tensor  # [B, pairs]: <s t>


class Gains(NamedTuple):
    """What the terms that favour a flip take off its cost, in nats. None is negative.

    A sweep that meets a phase's losses before its gains can drop it, however much the phase weighs.
    """

    fields: Tensor  # [B, N]: when the spin is flipped
    pairs: Tensor  # [B, pairs]: when one spin of the pair is flipped


@planned
def pair_ends(structure: Structure) -> IndexMap:
    """Items ``2 p`` and ``2 p + 1`` go to the variables of pair p, which share a factor."""
    pairs = [group.scopes[:, _slot_pairs(group)].ravel() for group in structure.groups]
    return IndexMap(np.concatenate([np.zeros(0, np.int64), *pairs]), structure.num_variables)


def _slot_pairs(group: Group) -> np.ndarray:
    return np.array(list(combinations(range(group.arity), 2)))


def flip_costs(potentials: Potentials, gradient: Tensor) -> FlipCosts:
    """From the ``gradient`` of ln Z in the fields and then the weights, which holds the claimed means."""
    structure, size = potentials.structure, potentials.structure.num_variables
    fields, beliefs = potentials.fields * gradient[:, :size], gradient[:, size:]
    if isinstance(potentials, IsingPotentials):
        return FlipCosts(fields, potentials.weights * beliefs, beliefs)
    parts = [
        (fields[:, :0],) * 3,
        *(_Factors(potentials, beliefs, group).costs() for group in structure.groups),
    ]
    on_legs, weights, correlations = (torch.cat(each, 1) for each in zip(*parts, strict=True))
    return FlipCosts(fields + structure.legs.sum(on_legs), weights, correlations)


def flip_gains(potentials: Potentials, gradient: Tensor, context: Context) -> Gains:
    """The gains that a sweep sees, once it has evened out the fields. Without frustration, few are left."""
    structure, size = potentials.structure, potentials.structure.num_variables
    means, beliefs = gradient[:, :size], gradient[:, size:]
    shifts = balancing_shifts(potentials, network(require_drawing(structure)).spine.span, context)
    moved = shifts * structure.legs.take(means)
    on_legs, on_pairs = [means[:, :0]], [means[:, :0]]
    for group in structure.groups:
        own, factors = (
            moved[:, group.legs].unflatten(1, (-1, group.arity)),
            _Factors(potentials, beliefs, group),
        )
        alone = [factors.half_cost(slot) - own[..., slot] for slot in range(group.arity)]
        together = factors.half_cost(*range(group.arity)) - own.sum(2)
        on_legs.append((together.clamp(max=0) / group.arity).repeat_interleave(group.arity, 1))
        least = torch.stack([alone[first].minimum(alone[second]) for first, second in _slot_pairs(group)], 2)
        if group.arity > 2:  # Spins that a large table ties together gain only by flipping together.
            least = (least / (group.arity - 1)).minimum(factors.terms()[..., group.arity :])
        on_pairs.append(least.flatten(1).clamp(max=0))
    fields = (potentials.fields * means + structure.legs.sum(moved)).clamp(max=0)
    return Gains(-2 * (fields + structure.legs.sum(torch.cat(on_legs, 1))), -2 * torch.cat(on_pairs, 1))


@cache
def _fitted_flips(arity: int) -> tuple[list[tuple[int, ...]], np.ndarray]:
    """The flips of a factor's spins, and ``[flips, arity + pairs]`` the terms that each changes."""
    sizes = range(1, arity + 1) if arity <= 5 else (1, 2, arity)
    flips = [flipped for size in sizes for flipped in combinations(range(arity), size)]
    members = np.array([[slot in flipped for slot in range(arity)] for flipped in flips])
    first, second = np.array(list(combinations(range(arity), 2))).T
    return flips, np.hstack([members, members[:, first] ^ members[:, second]]).astype(float)


class _Factors:
    """The factors of one arity, with the claimed probabilities of their entries."""

    def __init__(self, potentials: Potentials, beliefs: Tensor, group: Group) -> None:
        self.group, self.slots, self.coupled = group, tuple(range(group.arity)), None
        if isinstance(potentials, IsingPotentials):
            self.coupled = potentials.weights * beliefs
            return
        tables = potentials.tables(group)
        is_zero = tables < LOG_ZERO * 1e-6
        self.tables = tables.where(
            ~is_zero, tables.masked_fill(is_zero, -LOG_ZERO).amin(self.slots) - _ZERO_DEPTH
        )
        self.beliefs = replace(potentials, weights=beliefs.clamp(0, 1)).tables(group)

    def half_cost(self, *flipped: int) -> Tensor:
        """``[B, factors]``: half of what flipping these of a factor's spins takes off its mean."""
        if self.coupled is not None:
            return self.coupled * (len(flipped) % 2)
        return (self.beliefs * (self.tables - self.tables.flip(flipped))).sum(self.slots) / 2

    def terms(self) -> Tensor:
        """``[B, factors, arity + pairs]``: the fields and weights that best reproduce the costs of flips.

        They cannot reproduce all of them in a large table, so the cheap flips, which matter, count most.
        """
        flips, design = _fitted_flips(self.group.arity)
        costs = torch.stack([self.half_cost(*flipped) for flipped in flips], 2)
        matrix = constant(design, costs)
        if len(flips) == design.shape[1]:
            return costs @ torch.linalg.inv(matrix).T
        care = ((1 + costs.abs() / 10) ** -8).nan_to_num(1.0)
        care = (
            (care / care.amax(2, keepdim=True)).nan_to_num(1.0).clamp(min=torch.finfo(costs.dtype).eps ** 0.5)
        )
        weighted = matrix.T * care[:, :, None]
        return torch.linalg.solve_ex(weighted @ matrix, weighted @ costs[..., None]).result[..., 0]

    def costs(self) -> tuple[Tensor, Tensor, Tensor]:
        """Their part of ``FlipCosts``: the fields by leg, and the weights and correlations by pair."""
        pairs = list(combinations(self.slots, 2))
        fields, weights = self.terms().split([self.group.arity, len(pairs)], 2)
        spins = [fields.new_tensor([-1, 1]).view(2, *[1] * (self.tables.dim() - 1 - a)) for a in self.slots]
        correlations = torch.stack(
            [(self.beliefs * spins[a] * spins[b]).sum(self.slots) for a, b in pairs], 2
        )
        return fields.flatten(1), weights.flatten(1), correlations.flatten(1)


def _largest_at_spins(structure: Structure, of_pairs: Tensor) -> Tensor:
    """``[B, N]``: for each spin the largest value among its pairs, and at least 0."""
    values = of_pairs.repeat_interleave(2, 1)
    ends = constant(pair_ends(structure).index, values).expand_as(values)
    return values.new_zeros(len(values), structure.num_variables).scatter_reduce_(1, ends, values, "amax")


def looseness(structure: Structure, costs: FlipCosts) -> Tensor:
    """``[B, N]``: -ln of the chance that a spin has its usual relation to its closest neighbour."""
    return -((1 + _largest_at_spins(structure, costs.correlations.abs().clamp(max=1))) / 2).log()


def of_likeliest_phase(potentials: Potentials, gradient: Tensor) -> Tensor:
    """``gradient``, with the means of firmly held spins, and of factors among them, rounded to one state.

    Where two phases nearly tie, the means average over both, and would hide what a flip gains in either.
    """
    structure, costs = potentials.structure, flip_costs(potentials, gradient)
    means, beliefs = gradient[:, : structure.num_variables], gradient[:, structure.num_variables :]
    firmness = _largest_at_spins(structure, costs.correlations.abs() * (costs.weights > _STIFF_WEIGHT))
    is_firm = firmness.maximum(means.abs()) > _ORDERED_CORRELATION
    parts, at_legs = (
        [torch.ones_like(means).copysign(means).where(is_firm, means)],
        structure.legs.take(is_firm),
    )
    for group in structure.groups:
        are_firm = at_legs[:, group.legs].unflatten(1, (-1, group.arity)).all(2)
        if isinstance(potentials, IsingPotentials):
            parts.append(torch.ones_like(beliefs).copysign(beliefs).where(are_firm, beliefs))
        else:
            own = beliefs[:, group.entries].unflatten(1, (len(group), -1))
            likeliest = torch.zeros_like(own).scatter_(2, own.argmax(2, keepdim=True), 1.0)
            parts.append(likeliest.where(are_firm[..., None], own).flatten(1))
    return torch.cat(parts, 1)


def warm_ties(potentials: Potentials, costs: FlipCosts, context: Context) -> Tensor:
    """``[B, pairs]``: how firmly each pair keeps its usual relation in a warm copy of the model.

    Warmth brings out the phases that are rare or dropped, and the pairs along their outlines come loose.
    """
    sizes = costs.weights.abs()
    scale = (_WARM_WEIGHT * sizes.sum(1, True) / sizes.square().sum(1, True)).nan_to_num(1.0).clamp(max=1)
    weights = (scale * potentials.weights).masked_fill(is_zero(potentials), LOG_ZERO)
    warm = replace(potentials, fields=scale * potentials.fields, weights=weights)
    gradient = BoundaryMPS(_WARM_BOND).solve(warm, replace(context, keep=True)).messages
    assert gradient is not None
    agreement = flip_costs(warm, gradient).correlations * costs.correlations.sign()
    odds = (1 + agreement) / (1 - agreement).clamp(min=1e-4)
    return (odds - 1).where(costs.weights > WEAKEST_TIE, 0.0)


def is_warm(structure: Structure, costs: FlipCosts) -> Tensor:
    """``[B]``: whether no pair is frozen, stiff pairs form no loop or long path, and ordered ones no area.

    A sweep drops a phase in one place and needs it in another, so the phase's spins have to move together
    over some distance. In a warm model none do.
    """
    sizes, correlations = costs.weights.abs(), costs.correlations.abs()
    is_stiff = (sizes > _STIFF_WEIGHT) | ((sizes > _BRACED_WEIGHT) & (correlations > _BRACED_CORRELATION))
    is_ordered = (sizes > _ORDERED_WEIGHT) & (correlations > _ORDERED_CORRELATION)
    is_rigid = _has_core(structure, is_stiff, 2) | _has_core(structure, is_ordered, 3)
    return ~is_rigid & (row_max(sizes) <= _FROZEN_WEIGHT)


def _has_core(structure: Structure, pairs: Tensor, degree: int) -> Tensor:
    """``[B]``: whether some ``pairs`` outlast three rounds of removing spins with under ``degree``."""
    ends, left = pair_ends(structure), pairs.to(torch.float32)
    for _ in range(3):
        degrees = ends.take(ends.sum(left.repeat_interleave(2, 1)))
        left = left * (torch.minimum(degrees[:, ::2], degrees[:, 1::2]) >= degree)
    return row_max(left) > 0
