"""What each side of a leg makes of its states, for variables with any numbers of them.

A truncation keeps what is large in its own pass, so a leg is scaled until both of its sides weigh its states
alike. The weights come from tree-reweighted max-sum messages. Unlike BP's, those do not lock into one phase,
and they have the range of logarithms. Values on legs are ``[K, B, legs]``, padded to the most states.
"""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchloop.planning.structure import Group, Structure
from torchloop.support.caching import planned
from torchloop.support.indexing import constant

# How far a message moves to its new value. At 1 the two halves of a bipartite graph would never meet.
DAMPING = 0.8
_LONGEST = 1024


def sweeps(span: int) -> int:
    """A message moves a site in each sweep, and it may have to cross the graph."""
    return 16 + min(span, _LONGEST)


def depth(dtype: torch.dtype) -> float:
    """The gauge takes a zero to be this many nats below the largest entry of its table."""
    return -math.log(torch.finfo(dtype).tiny) / 4


@planned
def belief_shares(structure: Structure) -> np.ndarray:
    """``[N]``: the power of a variable's belief that each of its factors sees.

    It is a half on a square lattice, and less where more factors would feed a belief back to itself.
    """
    returned = [np.full(group.scopes.size, 1 - 1 / group.arity) for group in structure.groups]
    total = np.bincount(structure.legs.index, np.concatenate([[], *returned]), structure.num_variables)
    return 1 / np.maximum(total, 2)


def by_slot(values: Tensor, group: Group) -> list[Tensor]:
    """For each slot, its part of ``values`` on legs, shaped to broadcast with the group's tables."""
    slots = values[..., group.legs].unflatten(2, (-1, group.arity)).unbind(3)
    return [
        own[:size].reshape(size, *[1] * (group.arity - 1 - slot), *own.shape[1:])
        for slot, (own, size) in enumerate(zip(slots, group.shape, strict=True))
    ]


def on_legs(slots: list[Tensor], states: int) -> Tensor:
    """The inverse of ``by_slot``, for one group."""
    flat = (own.flatten(0, -3) for own in slots)
    return torch.stack([pad(own, (0, 0, 0, 0, 0, states - len(own))) for own in flat], 3).flatten(2)


def other_slots(group: Group, slot: int) -> list[int]:
    return [other for other in range(group.arity) if other != slot]


def cavities(structure: Structure, unary: Tensor, tables: list[Tensor], span: int) -> Tensor:
    """On legs: the log-weight that each variable offers each factor, for ``unary`` ``[K, B, N]``.

    With belief ``b = unary + sum of messages``, the cavity is ``share * b - message``, and a message is the
    maximum, over the factor's other variables, of its log-table plus their cavities.
    """
    legs, shares, deepest = structure.legs, constant(belief_shares(structure), unary), depth(unary.dtype)
    unary = (unary - unary.amax(0)).clamp(min=-deepest * (structure.max_degree + 1))
    tables = [table.clamp(min=-deepest) for table in tables]
    messages = unary.new_zeros(*unary.shape[:2], structure.num_legs)

    def offered(messages: Tensor) -> Tensor:
        return legs.take(shares * (unary + legs.sum(messages))) - messages

    for _ in range(sweeps(span) if tables else 0):
        given, found = offered(messages), []
        for group, table in zip(structure.groups, tables, strict=True):
            slots, sent = by_slot(given, group), []
            for slot in range(group.arity):
                others = other_slots(group, slot)
                best = sum((slots[other] for other in others), table).amax(others)
                sent.append(best - best.amax(0))
            found.append(on_legs(sent, len(unary)))
        messages = messages.lerp(torch.cat(found, 2), DAMPING)
    return offered(messages)
