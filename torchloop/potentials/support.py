"""Zeros in tables: which states they rule out, and tables restricted to the rest."""

import itertools
import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchloop.planning.structure import Group, Structure


def observe(unary: Tensor, evidence: Tensor) -> Tensor:
    """Log-unary ``[B, N, K]`` with ``-inf`` on the states that ``evidence`` ``[B, N]`` excludes."""
    observed, states = evidence[..., None], torch.arange(unary.shape[-1], device=unary.device)
    return torch.where((observed >= 0) & (observed != states), -math.inf, unary)


def propagate(structure: Structure, allowed: Tensor, nonzero: Tensor, rounds: int | None) -> Tensor:
    """Arc consistency: drop from ``allowed`` ``[B, N, K]`` each state that some table never supports.

    These are the states that BP would drive to probability zero in finitely many sweeps. Runs until nothing
    changes, or for exactly ``rounds``.
    """
    if not structure.groups:
        return allowed
    for _ in itertools.count() if rounds is None else range(rounds):
        alive = nonzero & allowed_entries(structure, allowed)
        unsupported = []
        for group in structure.groups:
            table = alive[:, group.entries].unflatten(1, (len(group), -1))
            by_leg = [
                pad(_split(table, group, slot).any(-1).any(-2), (0, allowed.shape[-1] - size))
                for slot, size in enumerate(group.shape)
            ]
            unsupported.append(~torch.stack(by_leg, 2).flatten(1, 2))
        vetoes = structure.legs.sum(torch.cat(unsupported, 1).transpose(1, 2).int()).transpose(1, 2)
        allowed, before = allowed & (vetoes == 0), allowed
        if rounds is None and torch.equal(allowed, before):
            break
    return allowed


def allowed_entries(structure: Structure, allowed: Tensor) -> Tensor:
    """``[B, entries]``: whether every variable's state in that table entry is ``allowed``."""
    at_legs = structure.legs.take(allowed.transpose(1, 2))
    masks = [allowed.new_ones(allowed.shape[0], 0)]
    for group in structure.groups:
        mask = allowed.new_ones(allowed.shape[0], len(group), 1)
        for states in _slots(at_legs, group):
            mask = (mask[..., None] & states[..., None, :]).flatten(2)
        masks.append(mask.flatten(1))
    return torch.cat(masks, 1)


def restrict(structure: Structure, entries: Tensor, allowed: Tensor) -> Tensor:
    """Where a binary variable has one state left, copy that state's slice of each table over the other's."""
    at_legs = structure.legs.take(allowed.transpose(1, 2))
    restricted = [entries[:, :0]]
    for group in structure.groups:
        table = entries[:, group.entries].unflatten(1, (len(group), -1))
        for slot, states in enumerate(_slots(at_legs, group)):
            halves = _split(table, group, slot)
            table = torch.where(states[:, :, None, :, None], halves, halves.flip(-2)).flatten(2)
        restricted.append(table.flatten(1))
    return torch.cat(restricted, 1)


def _slots(at_legs: Tensor, group: Group) -> list[Tensor]:
    """``[B, K, legs]`` -> for each slot of the group's scopes, ``[B, factors, its states]``."""
    slots = at_legs[..., group.legs].unflatten(2, (len(group), -1)).movedim(1, -1).unbind(2)
    return [slot[..., :size] for slot, size in zip(slots, group.shape, strict=True)]


def _split(table: Tensor, group: Group, slot: int) -> Tensor:
    """``[B, factors, entries]`` -> ``[B, factors, earlier slots, this slot, later slots]``."""
    return table.unflatten(2, (math.prod(group.shape[:slot]), group.shape[slot], -1))
