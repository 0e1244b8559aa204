"""States from phases that a contraction may have dropped, each with the weight of its phase.

They start from the contraction's usual state. The cheap way to another phase is to flip a cluster, or a few.
The thorough way is a probe: clamp a cluster to its opposite, and let a second contraction settle the other
spins. A probe also finds a phase that is not quite a cluster, and one that needs its neighbours to give way.
"""

import math
from functools import cache
from itertools import combinations
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchloop.kernels.memory import tile_rows
from torchloop.methods.auto.phases.clusters import Clusters
from torchloop.methods.base import Context
from torchloop.methods.boundary import BoundaryMPS
from torchloop.methods.boundary.states.walk import Guide, draw, guide
from torchloop.methods.search.scores import is_zero, score
from torchloop.planning.structure import Structure
from torchloop.potentials import IsingPotentials, Potentials, support
from torchloop.support.caching import planned
from torchloop.support.indexing import constant

_SINGLE_FLIPS, _JOINT_FLIPS, _IN_TRIPLES = 30, 32, 10
_PROBES, _DRAWS, _PROBE_BOND = 8, 4, 4
_LEAST_GAIN = 1.0  # a phase that gains fewer nats than this anywhere has no losses to make up for
_MOST_ENTROPY = 3.0
NUMBERS_PER_SPIN = 200  # of working memory, besides the boundaries


class Candidates(NamedTuple):
    states: Tensor  # [N, B, S], boolean
    log_mass: Tensor  # [B, S]: ln of the part of Z that each stands for; -inf in an unused place


def usual_state(guiding: Guide, size: int, context: Context) -> Tensor:
    """``[N, B, 1]``: the state in which each spin in turn takes its likelier value."""
    return draw[context.engine](guiding, guiding.offset.new_full((size, len(guiding.offset), 1), 0.5))[0]


def by_flips(
    potentials: Potentials, clusters: Clusters, usual: Tensor, log_z: Tensor, reach: float
) -> Candidates:
    """The usual state, and its flips that cost less than ``reach`` nats."""
    every, gains = (
        torch.arange(len(log_z), device=log_z.device)[:, None],
        clusters.coupling_gain + clusters.field_gain,
    )
    places, is_used = _best(clusters.cost + 2 * gains, clusters.cost < reach, _SINGLE_FLIPS)
    singles = clusters.members(every, places) & is_used[..., None]
    costs = clusters.cost[every, places].masked_fill(~is_used, math.inf)
    joint = _joint_flips(singles, costs, gains[every, places], reach)
    flips = torch.cat([singles.new_zeros(len(singles), 1, len(usual)), singles, joint], 1)
    states = usual ^ flips.permute(2, 0, 1)
    scores = score(potentials, states)
    # The usual state stands for all of the claimed Z, and a flipped one for as many states around itself.
    log_mass = scores + (log_z[:, None] - scores[:, :1]).clamp(min=0).nan_to_num(0.0, 0.0)
    log_mass[:, 1:].masked_fill_(~flips[:, 1:].any(2), -math.inf)
    return Candidates(states, log_mass)


def _joint_flips(singles: Tensor, costs: Tensor, gains: Tensor, reach: float) -> Tensor:
    """Unions of two or three disjoint flips ``[B, S, N]``, which a sweep can drop though it keeps each."""
    sets = constant(_small_sets(singles.shape[1]), singles)
    members = torch.nn.functional.pad(singles, (0, 0, 0, 1))
    costs, gains = (
        torch.nn.functional.pad(each, (0, 1))[:, sets].sum(2) for each in (costs.clamp(min=0), gains)
    )
    overlaps = (members.float() @ members.float().mT)[:, sets, sets.roll(1, 1)].any(2)
    chosen, is_used = _best(
        gains - costs / 4, (costs < reach) & (gains > _LEAST_GAIN) & ~overlaps, _JOINT_FLIPS
    )
    every = torch.arange(len(singles), device=singles.device)[:, None, None]
    return members[every, sets[chosen]].any(2) & is_used[..., None]


@cache
def _small_sets(count: int) -> np.ndarray:
    """``[sets, 3]``: all pairs below ``count``, padded with ``count``, and the triples of the first few."""
    pairs = [(*pair, count) for pair in combinations(range(count), 2)]
    return np.array([*pairs, *combinations(range(min(count, _IN_TRIPLES)), 3)], np.int64).reshape(-1, 3)


def by_probes(
    potentials: Potentials, clusters: Clusters, usual: Tensor, reach: float, crosswise: bool, context: Context
) -> Candidates:
    """A few weighted draws, ``S = (probes, draws)``, for each of the clusters that gain most by a flip."""
    structure, gains = potentials.structure, clusters.coupling_gain + clusters.field_gain
    merit = gains + clusters.coupling_gain - clusters.cost
    places, is_used = _best(merit, (merit > -reach) & (gains > _LEAST_GAIN), _PROBES)
    states = usual.new_zeros(len(usual), *places.shape, _DRAWS)
    log_mass = merit.new_full(states.shape[1:], -math.inf)
    method, noise = BoundaryMPS(_PROBE_BOND, crosswise=crosswise), constant(_noise(structure), merit)
    size = tile_rows(merit, method.shapes(structure).numbers + NUMBERS_PER_SPIN * len(usual))
    for tile in is_used.nonzero().split(size) if is_used.any() else ():
        rows, ranks = tile.T
        own, place = potentials.rows(rows), places[rows, ranks]
        opposite = (~usual[:, rows, 0].T).long()
        evidence = with_implied(own, opposite.where(clusters.members(rows, place), -1))
        guiding = guide(own.clamp(evidence), method, context)
        drawn, weights = draw[context.engine](guiding, noise[:, None].expand(-1, len(rows), -1))
        states[:, rows, ranks] = drawn.where(evidence.T[..., None] < 0, evidence.T[..., None] > 0)
        # Clamping has left out the states of the phase in which the cluster is not all of one piece.
        shared = guiding.offset + clusters.entropy[rows, place].clamp(max=_MOST_ENTROPY) - math.log(_DRAWS)
        log_mass[rows, ranks] = (weights + shared[:, None]).nan_to_num(-math.inf, -math.inf, -math.inf)
    return Candidates(states, log_mass)


def with_implied(potentials: Potentials, evidence: Tensor) -> Tensor:
    """``evidence`` ``[B, N]``, and the values that zeros then force. A contradiction is left as it is."""
    if isinstance(potentials, IsingPotentials):
        return evidence
    allowed = torch.stack([evidence != 1, evidence != 0], 2)
    allowed = support.propagate(potentials.structure, allowed, ~is_zero(potentials), None)
    forced = allowed[..., 1].long().masked_fill(allowed.all(2), -1)
    return forced.where(allowed.any(2).all(1, keepdim=True), evidence)


def _best(merit: Tensor, is_eligible: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The places ``[B, count]`` of the highest merits, and which of them are eligible."""
    merit, places = merit.masked_fill(~is_eligible, -math.inf).sort(dim=1, descending=True, stable=True)
    return places[:, :count], merit[:, :count] > -math.inf


@planned
def _noise(structure: Structure) -> np.ndarray:
    """``[N, draws]``, the same for every instance and call. The first draw takes the likelier values."""
    noise = np.random.default_rng(0).random((structure.num_variables, _DRAWS))
    noise[:, 0] = 0.5
    return noise
