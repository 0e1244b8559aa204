"""Ruling out the states that BP would send a message of zero, so that all other messages are finite."""

import itertools

import torch
from torch import Tensor

from torchloop.methods.base import Context
from torchloop.potentials import LOG_ZERO, LabelPotentials, Potentials, PottsPotentials, support
from torchloop.potentials.beliefs import RULED_OUT


def supported(potentials: Potentials, context: Context) -> Potentials:
    """The same model, in which each state that is left has a nonzero entry in each of its tables.

    Binary potentials come that way. An instance that loses all states of a variable gets ``offset = -inf``.
    """
    if not isinstance(potentials, LabelPotentials) or not potentials.weights.numel():
        return potentials
    structure, weights = potentials.structure, potentials.weights
    if (context.engine.is_on_host or not context.static) and weights.amin() > RULED_OUT:
        return potentials
    allowed, nonzero = potentials.log_unary > RULED_OUT, weights > RULED_OUT
    if isinstance(potentials, PottsPotentials):
        allowed = _propagate_colours(potentials, allowed, ~nonzero, context.rounds)
    else:
        allowed = support.propagate(structure, allowed, nonzero, context.rounds)
    unary = potentials.log_unary.where(allowed, LOG_ZERO)
    return potentials.from_log_weights(structure, potentials.offset, unary, weights)


def _propagate_colours(
    potentials: Potentials, allowed: Tensor, is_hard: Tensor, rounds: int | None
) -> Tensor:
    """``support.propagate`` in O(K): a variable with one label left denies it across each hard edge."""
    legs, allowed = potentials.structure.legs, allowed.movedim(2, 0)
    for _ in itertools.count() if rounds is None else range(rounds):
        forced = legs.take(allowed & (allowed.sum(0) == 1)).unflatten(2, (-1, 2))
        denials = legs.sum((forced.flip(3) & is_hard[..., None]).flatten(2).int())
        allowed, before = allowed & (denials == 0), allowed
        if rounds is None and torch.equal(allowed, before):
            break
    return allowed.movedim(0, 2)
