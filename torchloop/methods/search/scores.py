"""The score of given states, and the sizes that a search needs to know."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchloop.methods.route import Answer
from torchloop.planning.structure import Group
from torchloop.potentials import IsingPotentials, LabelPotentials, Potentials, PottsPotentials
from torchloop.potentials.forms import LOG_ZERO
from torchloop.status import Status
from torchloop.support.indexing import constant, select


def score(potentials: Potentials, states: Tensor) -> Tensor:
    """``[B, S]`` for ``states`` ``[N, B, S]``; ``-inf`` where a table has a zero."""
    if isinstance(potentials, LabelPotentials):
        unary = potentials.log_unary.gather(2, states.transpose(0, 1).long()).sum(1)
    else:
        unary = _signed_sum(potentials.fields, states)
    total = potentials.offset[:, None] + unary
    for group in potentials.structure.groups:
        if isinstance(potentials, IsingPotentials):
            first, second = select(states, group.scopes, 0).unflatten(0, (-1, 2)).unbind(1)
            return total + _signed_sum(potentials.weights, first == second)
        if isinstance(potentials, PottsPotentials):
            first, second = select(states, group.scopes, 0).unflatten(0, (-1, 2)).unbind(1)
            total = total + torch.where(first == second, potentials.weights.T[group.pairs, :, None], 0.0).sum(
                0
            )
        else:
            total = total + look_up(potentials, group, entries_of(group, states)).sum(0)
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


def _signed_sum(weights: Tensor, is_up: Tensor) -> Tensor:
    spins = is_up.transpose(0, 1).view(torch.int8) * 2 - 1
    return (weights[:, None] @ spins.to(weights.dtype))[:, 0]


def entries_of(group: Group, states: Tensor) -> Tensor:
    """``[factors, B, S]``: the entry of each factor's table that ``states`` ``[N, B, S]`` pick."""
    entries = torch.zeros((), dtype=torch.int64, device=states.device)
    for size, slot in zip(group.shape, states[constant(group.scopes, states).T], strict=True):
        entries = size * entries + slot.long()
    return entries


def look_up(potentials: Potentials, group: Group, entries: Tensor) -> Tensor:
    """The log-tables at ``entries`` ``[factors, B, S]``."""
    return _tables(potentials, group).transpose(0, 1).gather(2, entries)


def _tables(potentials: Potentials, group: Group) -> Tensor:
    return potentials.weights[:, group.entries].unflatten(1, (len(group), -1))


def is_zero(potentials: Potentials) -> Tensor:
    """Which of the weights stand for a zero in a table."""
    return (potentials.weights < LOG_ZERO / 2) & (not isinstance(potentials, IsingPotentials))


def _strengths(potentials: Potentials) -> Tensor:
    """``[B, factors]``: half the range of each table, zeros aside. For a coupling that is its size."""
    if isinstance(potentials, IsingPotentials):
        return potentials.weights.abs()
    found = [potentials.weights[:, :0]]
    for group in potentials.structure.groups:
        tables = _tables(potentials, group)
        top = tables.amax(2, keepdim=True)
        found.append((top - tables).masked_fill(tables < LOG_ZERO / 2, 0.0).amax(2) / 2)
    return torch.cat(found, 1)


def rescaled(potentials: Potentials, strength: float) -> Potentials:
    """A model with the same best states, whose median factor has this ``strength``."""
    typical = torch.ones_like(potentials.offset)[:, None]
    for sizes in (potentials.fields.abs(), _strengths(potentials)):
        if sizes.shape[1]:
            median = sizes.where(sizes > 0, math.nan).nanmedian(1, keepdim=True).values
            typical = median.where(median > 0, typical)
    weights = torch.where(is_zero(potentials), LOG_ZERO, strength * (potentials.weights / typical))
    fields = strength * (potentials.fields / typical)
    return replace(potentials, offset=torch.zeros_like(potentials.offset), fields=fields, weights=weights)


def softened(potentials: Potentials, depth: float | None = None) -> Potentials:
    """Each zero becomes an entry ``depth`` below its table's best. By default nothing can outweigh that."""
    zeros = is_zero(potentials)
    if not zeros.any():
        return potentials
    below = 4 * (_strengths(potentials).sum(1) + potentials.fields.abs().sum(1))
    below = below.where(below > 0, 1.0) if depth is None else torch.full_like(below, depth)
    tables = (_tables(potentials, group) for group in potentials.structure.groups)
    levelled = torch.cat([(each - each.amax(2, keepdim=True)).flatten(1) for each in tables], 1)
    return replace(potentials, weights=torch.where(zeros, -below[:, None], levelled))
