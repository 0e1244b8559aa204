"""Improving states: by single flips, greedily or while cooling, and by taking the better parts of two."""

import math
from functools import partial, reduce
from itertools import combinations

import numpy as np
import torch
from torch import Tensor

from torchloop.kernels.progress import progress
from torchloop.methods.bp.plans.schedules import colour_classes
from torchloop.methods.search.scores import entries_of, look_up, rescaled, softened
from torchloop.methods.search.signs import components
from torchloop.potentials import IsingPotentials, Potentials
from torchloop.support.indexing import constant

# Temperatures are in units of the median factor's strength. While cooling, a zero costs a finite depth.
_HOT, _COLD, _ZERO_DEPTH = 2.5, 0.1, 4.0
_SWEEPS, _REPLICAS = 500, 8


def _gains(potentials: Potentials, states: Tensor) -> Tensor:
    """What flipping each variable of ``states`` ``[N, B, S]`` adds to the score."""
    structure, spins = potentials.structure, 2 * states.to(potentials.fields.dtype) - 1
    fields = potentials.fields.T[:, :, None]
    if isinstance(potentials, IsingPotentials):
        others = structure.legs.take(spins, 0).unflatten(0, (-1, 2)).flip(1)
        pulls = structure.legs.sum((potentials.weights.T[:, None, :, None] * others).flatten(0, 1), 0)
        return -2 * spins * (fields + pulls)
    by_leg = [spins[:0]]
    for group in structure.groups:
        entries = entries_of(group, states)
        flipped = [look_up(potentials, group, entries ^ 1 << bit) for bit in reversed(range(group.arity))]
        by_leg.append((torch.stack(flipped, 1) - look_up(potentials, group, entries)[:, None]).flatten(0, 1))
    return structure.legs.sum(torch.cat(by_leg), 0) - 2 * spins * fields


def _sweep(potentials: Potentials, states: Tensor, thresholds: Tensor | float) -> Tensor:
    """``states`` with each variable flipped that gains more than its threshold."""
    states = states.clone()
    for members in colour_classes(potentials.structure):
        own = constant(members, states)
        states[own] ^= (_gains(potentials, states) > thresholds)[own]
    return states


def descend(potentials: Potentials, states: Tensor) -> Tensor:
    """From ``states`` ``[N, B, S]`` to ones that no single flip improves."""
    potentials = softened(rescaled(potentials, 1.0))
    for _ in range(_SWEEPS):  # Without a limit, rounding could keep a spin flipping for ever.
        before, states = states, _sweep(potentials, states, 64 * torch.finfo(potentials.offset.dtype).eps)
        if torch.equal(before, states):
            break
    return states


def recombine(potentials: Potentials, ours: Tensor, theirs: Tensor) -> Tensor:
    """``ours``, with each connected patch where ``theirs`` differs and is better taken over; ``[N, B, 1]``.

    No factor touches two patches, so each is judged alone, and the result is no worse than either state.
    """
    tables, differ = softened(potentials).as_tables(), (ours != theirs)[:, :, 0].cpu().numpy()
    nodes = np.arange(differ.size).reshape(differ.shape)
    owners, changes = [nodes], [2 * tables.fields.T[:, :, None] * (theirs.int() - ours.int())]
    links = [np.zeros((2, 0), np.int64)]
    for group in tables.structure.groups:
        members = np.where(differ, nodes, -1)[group.scopes.T]
        links += [np.stack(pair)[:, np.minimum(*pair) >= 0] for pair in combinations(members, 2)]
        owners.append(members.max(0))  # where it is -1, nothing changes
        before, after = (look_up(tables, group, entries_of(group, states)) for states in (ours, theirs))
        changes.append(after - before)
    patch = components(differ.size, *np.concatenate(links, 1))
    gains = np.bincount(patch[np.concatenate(owners)].ravel(), torch.cat(changes).flatten().cpu().numpy())
    return torch.where(torch.from_numpy(gains[patch[nodes]] > 0).to(ours.device)[:, :, None], theirs, ours)


def anneal(potentials: Potentials) -> Tensor:
    """States ``[N, B, 1]``. All instances share one fixed stream of noise, so the batch has no effect."""
    cooled, like = softened(rescaled(potentials, 1.0), _ZERO_DEPTH), potentials.fields
    states, generator = (like.T > 0)[:, :, None].repeat(1, 1, _REPLICAS), torch.Generator(like.device)
    generator.manual_seed(0)
    with progress("annealing", _SWEEPS) as advance:
        for sweep in range(_SWEEPS):
            temperature = _HOT * math.pow(_COLD / _HOT, sweep / _SWEEPS)
            noise = like.new_empty(len(states), 1, _REPLICAS).uniform_(generator=generator).logit()
            states = _sweep(cooled, states, temperature * noise)
            advance(1)
    replicas = descend(potentials, states).split(1, 2)
    # In weak fields a replica is nearly as good with every spin flipped, and that offers other patches.
    return reduce(partial(recombine, potentials), [*replicas, *(~replica for replica in replicas)])
