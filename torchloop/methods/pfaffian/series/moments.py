"""The weights of triplets: third moments of standardised spins ``x = (s - m) / sqrt(1 - m^2)``.

A variable's is ``E x^3 = -2 sinh H``, and a factor's is ``E x_i x_j x_k`` under its belief. They grow without
bound as a variable freezes, while the correlations around it shrink, usually faster.
"""

import math

import torch
from torch import Tensor

from torchloop.methods.base import Context
from torchloop.methods.pfaffian.series.plans.triplets import triplet_slots
from torchloop.potentials import Potentials, beliefs
from torchloop.potentials.forms import LOG_ZERO
from torchloop.support.indexing import constant


def third_moments(potentials: Potentials, messages: Tensor, context: Context) -> tuple[Tensor, Tensor]:
    """The moments ``[B, n]``, and ``[B]``: whether the product of any two is within the dtype's range.

    The variables' come first and then, unless all are pair factors, the factors'.
    """
    structure, limits = potentials.structure, torch.finfo(messages.dtype)
    frozen, ceiling = -math.log(limits.eps), 0.4 * math.log(limits.max)
    fields = beliefs.total_fields(potentials, messages)
    in_range = torch.ones_like(potentials.offset, dtype=torch.bool)
    if context.static or not fields.detach().abs().max() <= frozen:
        with torch.no_grad():
            size = fields.abs()
            # Then the loops through the variable weigh less than exp(-|H|), which is below rounding.
            negligible = (size > frozen) & (structure.legs.sum(dependence(potentials, messages)) <= size)
            in_range = (negligible | (size <= ceiling)).all(1)
        fields = fields.clamp(-ceiling, ceiling).masked_fill(negligible, 0)
    moments = [fields.sinh() * -2]
    if structure.is_pairwise:
        return moments[0], in_range
    for log_belief, slots in zip(
        beliefs.factor_log_beliefs(potentials, messages), triplet_slots(structure), strict=True
    ):
        arity, signs, log_sizes = len(slots), torch.ones_like(log_belief), log_belief
        for slot, used in enumerate(constant(slots, messages) if arity > 2 else ()):
            down, up = log_belief.movedim(slot, 0).flatten(1, arity - 1).logsumexp(1)
            shape = (2,) + (1,) * (arity - slot - 1)
            log_sizes = log_sizes + (torch.stack([up - down, down - up]) * used / 2).unflatten(0, shape)
            signs = signs * torch.stack([1 - 2 * used, torch.ones_like(used)])[:, None].unflatten(0, shape)
        in_range = in_range & (log_sizes.flatten(0, arity - 1).amax((0, 2)) <= ceiling)
        moment = (signs * log_sizes.clamp(max=ceiling).exp()).flatten(0, arity - 1).sum(0)
        moments.append(moment * constant(slots, messages).amax(0))
    return torch.cat(moments, 1), in_range


def dependence(potentials: Potentials, messages: Tensor) -> Tensor:
    """``[B, legs]``: the largest ``ln b(s) / (b(s_leg) b(s_rest))``, which bounds ``ln |c| / (σ σ')``."""
    legs = []
    for log_belief in beliefs.factor_log_beliefs(potentials, messages):
        arity, slots = log_belief.dim() - 2, []
        for slot in range(arity):
            joint = log_belief.movedim(slot, 0).flatten(1, arity - 1)
            rest = joint.logsumexp(0)
            information = (joint - rest) - joint.logsumexp(1, keepdim=True)
            slots.append(information.masked_fill(joint < LOG_ZERO / 2, 0).amax((0, 1)))
        legs.append(torch.stack(slots, -1).flatten(1))
    return torch.cat(legs, 1)
