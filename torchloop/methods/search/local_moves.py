"""Improving states: one variable at a time, greedily or while cooling, or from the better parts of two."""

import math
from functools import partial, reduce
from itertools import combinations
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchloop.kernels.progress import progress
from torchloop.methods.bp.plans.schedules import colour_classes
from torchloop.methods.search.scores import factor_scores, rescaled, slots_of, softened, spins, unary_gains
from torchloop.methods.search.signs import components
from torchloop.planning.structure import Structure
from torchloop.potentials import IsingPotentials, Potentials
from torchloop.potentials.forms import state_dtype
from torchloop.support.caching import planned
from torchloop.support.indexing import IndexMap, constant, select

# Temperatures are in units of the median factor's strength. While cooling, a zero costs a finite depth.
_HOT, _COLD, ZERO_DEPTH = 2.5, 0.1, 4.0
_MOST_DESCENTS = 500


class _Colour(NamedTuple):
    """Variables that share no factor, and the factors that hold one of them."""

    members: np.ndarray
    factors: list[np.ndarray]  # for each group
    scopes: list[np.ndarray]  # for each group, [arity, factors]
    owners: IndexMap  # from those factors to the members


@planned
def _colours(structure: Structure) -> list[_Colour]:
    found = []
    for members in colour_classes(structure):
        place = np.full(structure.num_variables, -1)
        place[members] = np.arange(len(members))
        owners = [place[group.scopes].max(1) for group in structure.groups]
        factors = [np.flatnonzero(each >= 0) for each in owners]
        scopes = [group.scopes[own].T.copy() for group, own in zip(structure.groups, factors, strict=True)]
        owner = np.concatenate([place[:0], *owners])
        found.append(_Colour(members, factors, scopes, IndexMap(owner[owner >= 0], len(members))))
    return found


def _sweep(potentials: Potentials, states: Tensor, proposed: Tensor, thresholds: Tensor | float) -> Tensor:
    """``states`` ``[N, B, S]``, after each variable that gains more than its threshold takes its proposal."""
    needed, states = thresholds - unary_gains(potentials, states, proposed), states.clone()
    for colour in _colours(potentials.structure):
        own = constant(colour.members, states)
        old, new = states.index_select(0, own), proposed.index_select(0, own)
        is_taken = _factor_gains(potentials, colour, states, new) > needed.index_select(0, own)
        states.index_copy_(0, own, old ^ is_taken if states.dtype == torch.bool else new.where(is_taken, old))
    return states


def _factor_gains(potentials: Potentials, colour: _Colour, states: Tensor, new: Tensor) -> Tensor:
    """What the factors gain as each member alone takes its ``new`` state."""
    if isinstance(potentials, IsingPotentials) and colour.factors:
        ends = select(states, colour.scopes[0], 0).unflatten(0, (2, -1))
        couplings = select(potentials.weights.T, colour.factors[0], 0)[:, :, None]
        return colour.owners.sum(2 * couplings * spins(ends[0] ^ ends[1], couplings), 0)
    moved = states.index_copy(0, constant(colour.members, states), new)
    gains = [potentials.fields.new_zeros(0, *states.shape[1:])]
    for group, factors, scopes in zip(
        potentials.structure.groups, colour.factors, colour.scopes, strict=True
    ):
        ends = (select(each, scopes, 0).unflatten(0, scopes.shape).unbind() for each in (moved, states))
        after, before = (factor_scores(potentials, group, slots, constant(factors, states)) for slots in ends)
        gains.append(after - before)
    return colour.owners.sum(torch.cat(gains), 0)


def shifted(structure: Structure, states: Tensor, steps: Tensor | int) -> Tensor:
    """Each variable's state some ``steps`` further on, counting round its other states. A spin flips."""
    if structure.is_binary:
        return ~states
    sizes = constant(structure.has_state, states).sum(1)[:, None, None]
    return ((states + 1 + steps % (sizes - 1).clamp(min=1)) % sizes).to(states.dtype)


def descend(potentials: Potentials, states: Tensor) -> Tensor:
    """From ``states`` ``[N, B, S]`` to ones that no change of a single variable improves."""
    potentials, structure = softened(rescaled(potentials, 1.0)), potentials.structure
    least = 64 * torch.finfo(potentials.offset.dtype).eps
    for _ in range(_MOST_DESCENTS):  # Without a limit, rounding could keep a spin flipping for ever.
        before = states
        for steps in range(structure.max_states - 1):
            states = _sweep(potentials, states, shifted(structure, before, steps), least)
        if torch.equal(before, states):
            break
    return states


def recombine(potentials: Potentials, ours: Tensor, theirs: Tensor) -> Tensor:
    """``ours``, with each connected patch where ``theirs`` differs and is better taken over; ``[N, B, S]``.

    No factor touches two patches, so each is judged alone, and the result is no worse than either state.
    """
    potentials, differ = softened(potentials), (ours != theirs).cpu().numpy()
    nodes = np.arange(differ.size).reshape(differ.shape)
    owners, changes = [nodes], [unary_gains(potentials, ours, theirs)]
    links = [np.zeros((2, 0), np.int64)]
    for group in potentials.structure.groups:
        members = np.where(differ, nodes, -1)[group.scopes.T]
        links += [np.stack(pair)[:, np.minimum(*pair) >= 0] for pair in combinations(members, 2)]
        owners.append(members.max(0))  # where it is -1, nothing changes
        before, after = (factor_scores(potentials, group, slots_of(group, each)) for each in (ours, theirs))
        changes.append(after - before)
    patch = components(differ.size, *np.concatenate(links, 1))
    gains = np.bincount(patch[np.concatenate(owners)].ravel(), torch.cat(changes).flatten().cpu().numpy())
    return torch.where(torch.from_numpy(gains[patch[nodes]] > 0).to(ours.device), theirs, ours)


def merged(potentials: Potentials, replicas: Tensor) -> Tensor:
    """``[N, B, 1]``, no worse than any of ``replicas`` ``[N, B, S]``, nor than all variables in state 0."""
    others = [*replicas.split(1, 2), torch.zeros_like(replicas[:, :, :1])]
    if potentials.structure.is_binary:
        # In weak fields a replica is nearly as good with every spin flipped, and that offers other patches.
        others += (~replicas).split(1, 2)
    return reduce(partial(recombine, softened(potentials)), others)


def anneal(potentials: Potentials, sweeps: int = 500, replicas: int = 8) -> Tensor:
    """Replicas ``[N, B, S]``. All instances share one fixed stream of noise, so the batch has no effect."""
    structure, like = potentials.structure, potentials.fields
    cooled, generator = softened(rescaled(potentials, 1.0), ZERO_DEPTH), torch.Generator(like.device)
    states = potentials.log_unary.argmax(2).T[:, :, None].to(state_dtype(structure)).repeat(1, 1, replicas)
    generator.manual_seed(0)
    with progress("annealing", sweeps) as advance:
        for sweep in range(sweeps):
            temperature = _HOT * math.pow(_COLD / _HOT, sweep / sweeps)
            noise = like.new_empty(len(states), 1, replicas).uniform_(generator=generator).logit()
            steps = (
                0
                if structure.is_binary
                else torch.randint(1 << 24, noise.shape, generator=generator, device=like.device)
            )
            states = _sweep(cooled, states, shifted(structure, states, steps), temperature * noise)
            advance(1)
    return descend(potentials, states)
