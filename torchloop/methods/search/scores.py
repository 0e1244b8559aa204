"""The score of given states, and the sizes that a search needs to know."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchloop.methods.route import Answer
from torchloop.planning.structure import Group
from torchloop.potentials import IsingPotentials, LabelPotentials, Potentials, PottsPotentials
from torchloop.potentials.forms import LOG_ZERO
from torchloop.status import Status
from torchloop.support.indexing import select


def score(potentials: Potentials, states: Tensor) -> Tensor:
    """``[B, S]`` for ``states`` ``[N, B, S]``; ``-inf`` where a table has a zero."""
    if isinstance(potentials, LabelPotentials):
        unary = unary_scores(potentials, states).sum(0)
    else:
        unary = _signed_sum(potentials.fields, states)
    total = potentials.offset[:, None] + unary
    for group in potentials.structure.groups:
        slots = slots_of(group, states)
        if isinstance(potentials, IsingPotentials):
            return total + _signed_sum(potentials.weights, slots[0] == slots[1])
        total = total + factor_scores(potentials, group, slots).sum(0)
    return total.masked_fill(total < LOG_ZERO / 2, -math.inf)


def scored(
    potentials: Potentials, states: Tensor, is_proven: Tensor | bool, is_found: Tensor | bool = True
) -> Answer:
    """A route's answer from its ``states`` ``[N, B, 1]``, in the rows where it has found one."""
    proven, found = (torch.as_tensor(each, device=states.device) for each in (is_proven, is_found))
    scores = score(potentials, states)[:, 0].where(found, -math.inf)
    status = torch.where(proven, int(Status.IMPOSSIBLE), int(Status.NO_STATE_FOUND)) * scores.isneginf()
    errors = torch.zeros_like(scores).where(proven, math.inf)
    return Answer(scores, status, error_estimate=errors, states=states[:, :, 0].T)


def spins(is_up: Tensor, like: Tensor) -> Tensor:
    return (is_up.view(torch.int8) * 2 - 1).to(like.dtype)


def _signed_sum(weights: Tensor, is_up: Tensor) -> Tensor:
    return (weights[:, None] @ spins(is_up.transpose(0, 1), weights))[:, 0]


def unary_scores(potentials: Potentials, states: Tensor) -> Tensor:
    """``[N, B, S]``: what each variable's own term adds to the score of ``states`` of that shape."""
    if isinstance(potentials, LabelPotentials):
        return potentials.log_unary.transpose(0, 1).gather(2, states.long())
    return spins(states, potentials.fields) * potentials.fields.T[:, :, None]


def unary_gains(potentials: Potentials, states: Tensor, proposed: Tensor) -> Tensor:
    return unary_scores(potentials, proposed) - unary_scores(potentials, states)


def slots_of(group: Group, states: Tensor) -> Sequence[Tensor]:
    """For each variable of the group's scopes, its states ``[factors, B, S]``."""
    return select(states, group.scopes, 0).unflatten(0, group.scopes.shape).unbind(1)


def factor_scores(
    potentials: Potentials, group: Group, slots: Sequence[Tensor], factors: Tensor | slice = slice(None)
) -> Tensor:
    """What the group's ``factors`` add to the score. The ``slots`` broadcast to ``[..., factors, B, S]``."""
    if isinstance(potentials, IsingPotentials | PottsPotentials):
        couplings = potentials.weights.T[group.pairs][factors, :, None]
        if isinstance(potentials, IsingPotentials):
            return spins(~(slots[0] ^ slots[1]), couplings) * couplings
        return torch.where(slots[0] == slots[1], couplings, 0.0)
    if isinstance(factors, slice):
        factors = torch.arange(len(group), device=slots[0].device)[factors]
    entries = factors[:, None, None]
    for size, slot in zip(group.shape, slots, strict=True):
        entries = size * entries + slot
    rows = torch.arange(len(potentials), device=entries.device)[:, None]
    return potentials.weights[:, group.entries][rows, entries]


def _tables(potentials: Potentials, group: Group) -> Tensor:
    return potentials.weights[:, group.entries].unflatten(1, (len(group), -1))


def is_zero(potentials: Potentials) -> Tensor:
    """Which of the weights stand for a zero in a table."""
    return (potentials.weights < LOG_ZERO / 2) & (not isinstance(potentials, IsingPotentials))


def _half_ranges(tables: Tensor) -> Tensor:
    """Along the last dimension, zeros aside."""
    return (tables.amax(2, keepdim=True) - tables).masked_fill(tables < LOG_ZERO / 2, 0.0).amax(2) / 2


def _strengths(potentials: Potentials) -> tuple[Tensor, Tensor]:
    """``[B, N]`` and ``[B, factors]``: half the range of each table. For spins that is a weight's size."""
    has_labels = isinstance(potentials, LabelPotentials)
    unary = _half_ranges(potentials.log_unary) if has_labels else potentials.fields.abs()
    if isinstance(potentials, IsingPotentials):
        return unary, potentials.weights.abs()
    if isinstance(potentials, PottsPotentials):
        return unary, potentials.weights.abs().masked_fill(is_zero(potentials), 0.0) / 2
    factors = (_half_ranges(_tables(potentials, group)) for group in potentials.structure.groups)
    return unary, torch.cat([potentials.weights[:, :0], *factors], 1)


def rescaled(potentials: Potentials, strength: float) -> Potentials:
    """A model with the same best states, whose median factor has this ``strength``."""
    typical = torch.ones_like(potentials.offset)[:, None]
    for sizes in _strengths(potentials):
        if sizes.shape[1]:
            median = sizes.where(sizes > 0, math.nan).nanmedian(1, keepdim=True).values
            typical = median.where(median > 0, typical)
    weights = torch.where(is_zero(potentials), LOG_ZERO, strength * (potentials.weights / typical))
    is_ruled_out = (potentials.fields < LOG_ZERO / 2) & isinstance(potentials, LabelPotentials)
    fields = torch.where(is_ruled_out, LOG_ZERO, strength * (potentials.fields / typical))
    return replace(potentials, offset=torch.zeros_like(potentials.offset), fields=fields, weights=weights)


def softened(potentials: Potentials, depth: float | None = None) -> Potentials:
    """Each zero of a factor becomes an entry ``depth`` below its best. By default nothing outweighs that."""
    zeros = is_zero(potentials)
    if not zeros.any():
        return potentials
    unary, factors = _strengths(potentials)
    below = 4 * (factors.sum(1) + unary.sum(1))
    below = below.where(below > 0, 1.0) if depth is None else torch.full_like(below, depth)
    levelled = potentials.weights
    if not isinstance(potentials, PottsPotentials):
        tables = (_tables(potentials, group) for group in potentials.structure.groups)
        levelled = torch.cat([(each - each.amax(2, keepdim=True)).flatten(1) for each in tables], 1)
    return replace(potentials, weights=torch.where(zeros, -below[:, None], levelled))
