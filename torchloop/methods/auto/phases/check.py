"""Asking a contraction whether it has kept some states that were found without it.

The chance with which a contraction would draw a given state follows from its backward boundary. The state's
true probability is ``exp(score) / Z``, and a score owes nothing to truncation. If the two differ, the
contraction has dropped the phase that the state belongs to, and that phase's weight is missing from Z.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchloop.kernels.memory import tile_rows
from torchloop.methods.auto.phases.candidates import NUMBERS_PER_SPIN, by_flips, by_probes, usual_state
from torchloop.methods.auto.phases.clusters import find_clusters
from torchloop.methods.auto.phases.flips import FlipCosts
from torchloop.methods.base import Context
from torchloop.methods.boundary import BoundaryMPS
from torchloop.methods.boundary.states.walk import Guide, draw, guide
from torchloop.potentials import Potentials

_MARGIN = 4.0  # A phase is looked for if it may weigh e^-4 of the error that is allowed.
_MISMATCH = 0.5  # A state counts as dropped if ln of its chance is off by this much.
_SAFETY = 2.0  # The weight of a phase is only estimated, so it counts twice.
_AT_ONCE = 16


class Dropped(NamedTuple):
    """What a contraction has dropped."""

    log_mass: Tensor  # [B]: ln of the part of Z that is missing; -inf if none was found
    state: Tensor  # [B, N], boolean: from the heaviest of the missing phases

    @classmethod
    def nothing(cls, potentials: Potentials) -> "Dropped":
        states = torch.zeros_like(potentials.fields, dtype=torch.bool)
        return cls(torch.full_like(potentials.offset, -math.inf), states)

    def rows(self, index: Tensor) -> "Dropped":
        return Dropped(self.log_mass[index], self.state[index])

    def error(self, log_z: Tensor) -> Tensor:
        """What this adds to the error estimate of ``log_z``, in nats."""
        gap = (self.log_mass + math.log(_SAFETY) - log_z).nan_to_num(-math.inf, neginf=-math.inf)
        return torch.logaddexp(gap, torch.zeros_like(gap))


def find_dropped(
    potentials: Potentials,
    costs: FlipCosts,
    log_z: Tensor,
    suspected: Dropped,
    method: BoundaryMPS,
    max_error: float,
    context: Context,
) -> Dropped:
    """The phases that ``method`` has dropped from ``log_z``, as far as they matter at ``max_error``.

    ``suspected`` is what an earlier contraction dropped. It is tested along with the new candidates.
    """
    structure, reach, found = potentials.structure, _MARGIN - math.log(min(max_error, 1.0)), []
    numbers = method.shapes(structure).numbers + NUMBERS_PER_SPIN * structure.num_variables
    for tile in torch.arange(len(log_z), device=log_z.device).split(tile_rows(log_z, numbers)):
        own = potentials.rows(tile), costs.rows(tile), log_z[tile], suspected.rows(tile)
        found.append(_search(*own, method, reach, context))
    return Dropped._make(map(torch.cat, zip(*found, strict=True)))


def _search(
    potentials: Potentials,
    costs: FlipCosts,
    log_z: Tensor,
    suspected: Dropped,
    method: BoundaryMPS,
    reach: float,
    context: Context,
) -> Dropped:
    """A phase matters if it lies less than ``reach`` nats below ``log_z``."""
    guiding, clusters = guide(potentials, method, context), find_clusters(potentials.structure, costs)
    usual = usual_state(guiding, potentials.structure.num_variables, context)
    flips = by_flips(potentials, clusters, usual, log_z, reach)
    probes = by_probes(potentials, clusters, usual, reach, not method.crosswise, context)
    states = torch.cat([flips.states, probes.states.flatten(2), suspected.state.T[:, :, None]], 2)
    masses = torch.cat([flips.log_mass, probes.log_mass.flatten(1), suspected.log_mass[:, None]], 1)
    is_dropped = _are_dropped(guiding, states, masses > log_z[:, None] - reach, log_z, context)
    masses = masses.masked_fill(~is_dropped, -math.inf)
    # The flips stand for different phases, and add up. Two probes often find the same phase, so they do not.
    by_flip, by_probe, earlier = masses.split([flips.log_mass.shape[1], probes.log_mass[0].numel(), 1], 1)
    totals = [by_flip.logsumexp(1, True), by_probe.view_as(probes.log_mass).logsumexp(2), earlier]
    heaviest = states.take_along_dim(masses.argmax(1)[None, :, None], 2)
    return Dropped(torch.cat(totals, 1).amax(1), heaviest[:, :, 0].T)


def _are_dropped(guiding: Guide, states: Tensor, matters: Tensor, log_z: Tensor, context: Context) -> Tensor:
    """``[B, S]``: which of the ``states`` ``[N, B, S]`` matter, and have the wrong chance of being drawn."""
    is_dropped = torch.zeros_like(matters)
    for places in matters.sort(dim=1, descending=True, stable=True).indices.split(_AT_ONCE, 1):
        if not len(rows := matters.gather(1, places[:, :1]).nonzero()[:, 0]):
            break
        own, at = guiding.rows(rows), (rows[:, None], places[rows])
        log_weight = draw[context.engine](own, states[:, *at].to(log_z.dtype), True)[1]
        is_dropped[at] = ~((log_weight + (own.offset - log_z[rows])[:, None]).abs() < _MISMATCH)
    return is_dropped & matters
