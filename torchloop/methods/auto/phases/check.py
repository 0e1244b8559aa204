"""Asking a contraction whether it has kept some states that were found without it.

The chance with which a contraction would draw a given state follows from its backward boundary. The state's
true probability is ``exp(score) / Z``, and a score owes nothing to truncation. If the two differ, the
contraction has dropped the phase that the state belongs to, and that phase's weight is missing from Z.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar, get_args

import torch
from torch import Tensor

from torchloop.kernels.memory import tile_rows
from torchloop.methods.auto.phases.candidates import NUMBERS_PER_SPIN, Candidates, Search
from torchloop.methods.auto.phases.clusters import Linkage, find_clusters
from torchloop.methods.auto.phases.flips import (
    FlipCosts,
    Gains,
    flip_costs,
    flip_gains,
    looseness,
    of_likeliest_phase,
    warm_ties,
)
from torchloop.methods.auto.phases.selection import LEAST_GAIN, is_promising, select, shortlist
from torchloop.methods.base import Context
from torchloop.methods.boundary import BoundaryMPS
from torchloop.methods.boundary.states.walk import Guide, draw, guide
from torchloop.potentials import Potentials

Rows = TypeVar("Rows", bound=tuple[Tensor, ...])

_MARGIN = 4.0  # A phase is looked for if it may weigh e^-4 of the error that is allowed.
_NEAR_MISS = 40.0  # A dropped state that is this many nats lighter still may be close to one that matters.
_MISMATCH = 0.5  # A state counts as dropped if ln of its chance is off by this much.
_SAFETY = 8.0  # The weight of a phase is judged from one state, and may be several times larger.
_AT_ONCE = 16


def rows_of(fields: Rows, index: Tensor) -> Rows:
    """These rows of each tensor of a named tuple."""
    return type(fields)(*(each[index] for each in fields))


class Dropped(NamedTuple):
    """What a contraction has dropped."""

    log_mass: Tensor  # [B]: ln of the part of Z that is missing; -inf if none was found
    state: Tensor  # [B, N], boolean: from the heaviest of the missing phases

    @classmethod
    def nothing(cls, potentials: Potentials) -> "Dropped":
        states = torch.zeros_like(potentials.fields, dtype=torch.bool)
        return cls(torch.full_like(potentials.offset, -math.inf), states)

    def error(self, log_z: Tensor) -> Tensor:
        """What this adds to the error estimate of ``log_z``, in nats."""
        gap = (self.log_mass + math.log(_SAFETY) - log_z).nan_to_num(-math.inf, neginf=-math.inf)
        return torch.logaddexp(gap, torch.zeros_like(gap))


class Claim(NamedTuple):
    """What a contraction says of some instances, and what an earlier one is known to have dropped."""

    log_z: Tensor  # [B]
    gradient: Tensor  # [B, N + weights]
    suspected_mass: Tensor  # as in ``Dropped``
    suspected_state: Tensor


@dataclass(frozen=True)
class PhaseCheck:
    """The search for the phases that ``contraction`` drops, as far as they matter at ``max_error``.

    A phase whose outline runs through couplings as strong as those inside it is hard to find as a cluster.
    But it never falls far behind, so a ``larger`` bond usually keeps it, and is compared where it is given.
    """

    contraction: BoundaryMPS
    larger: BoundaryMPS | None
    max_error: float
    context: Context

    @property
    def reach(self) -> float:
        """A phase matters if it lies less than this many nats below ln Z."""
        return _MARGIN - math.log(min(self.max_error, 1.0))

    def __call__(self, potentials: Potentials, claim: Claim) -> Dropped:
        structure, found = potentials.structure, Dropped.nothing(potentials)
        gradient = of_likeliest_phase(potentials, claim.gradient)
        gains = flip_gains(potentials, gradient, self.context)
        has_gains = gains.fields.sum(1) + gains.pairs.sum(1) > LEAST_GAIN
        rows = (has_gains | claim.suspected_mass.isfinite()).nonzero()[:, 0]
        numbers = self.contraction.shapes(structure).numbers + NUMBERS_PER_SPIN * structure.num_variables
        for tile in rows.split(tile_rows(claim.log_z, numbers)) if len(rows) else ():
            own = potentials.rows(tile), rows_of(claim, tile), rows_of(gains, tile)
            found.log_mass[tile], found.state[tile] = self._search(*own, flip_costs(own[0], gradient[tile]))
        return found

    def _search(self, potentials: Potentials, claim: Claim, gains: Gains, costs: FlipCosts) -> Dropped:
        structure, found = potentials.structure, Dropped.nothing(potentials)
        hierarchies = [
            find_clusters(structure, costs, gains, costs.weights, each) for each in get_args(Linkage)
        ]
        is_due = torch.stack([is_promising(each, self.reach) for each in hierarchies]).any(0)
        if not len(rows := (is_due | claim.suspected_mass.isfinite()).nonzero()[:, 0]):
            return found
        potentials, hierarchies = potentials.rows(rows), [rows_of(each, rows) for each in hierarchies]
        claim, costs, gains = rows_of(claim, rows), rows_of(costs, rows), rows_of(gains, rows)
        ties = warm_ties(potentials, costs, self.context)
        hierarchies.append(find_clusters(structure, costs, gains, ties, "strongest"))
        sets = torch.cat([shortlist(each, self.reach) for each in hierarchies], 1)

        guiding = guide(potentials, self.contraction, self.context)
        search = Search(potentials, guiding, self.reach, self.context)
        chosen = select(structure, sets, costs, gains, self.reach)
        flips = search.flips(chosen.flipped, claim.log_z)
        probes = search.probes(chosen.probed, looseness(structure, flip_costs(potentials, claim.gradient)))
        log_mass, states = self._dropped_among(flips, probes, search, guiding, claim)
        if self.larger and len(at := chosen.probed.flatten(1).any(1).nonzero()[:, 0]):
            gained = self._gained_by(self.larger, potentials.rows(at), claim.log_z[at])
            # The larger bond names no state, and the usual one stands in for it.
            states[at] = states[at].where((log_mass[at] > gained - 1)[:, None], search.usual[:, at, 0].T)
            log_mass[at] = log_mass[at].maximum(gained)
        found.log_mass[rows], found.state[rows] = log_mass, states
        return found

    def _dropped_among(
        self, flips: Candidates, probes: Candidates, search: Search, guiding: Guide, claim: Claim
    ) -> Dropped:
        states = torch.cat([flips.states, probes.states.flatten(2), claim.suspected_state.T[:, :, None]], 2)
        masses = torch.cat([flips.log_mass, probes.log_mass.flatten(1), claim.suspected_mass[:, None]], 1)
        first = self._if_dropped(Candidates(states, masses), guiding, claim.log_z, self.reach + _NEAR_MISS)
        refined = self._if_dropped(search.refined(first), guiding, claim.log_z, self.reach)
        states, masses = (
            torch.cat([states, refined.states], 2),
            torch.cat([first.log_mass, refined.log_mass], 1),
        )
        # The flips stand for different phases, and add up. The others often find the same one.
        by_flip, by_probe, others = masses.tensor_split(
            [flips.log_mass.shape[1], first.log_mass.shape[1] - 1], 1
        )
        totals = [by_flip.logsumexp(1, True), by_probe.view_as(probes.log_mass).logsumexp(2), others]
        heaviest = states.take_along_dim(masses.argmax(1)[None, :, None], 2)
        return Dropped(torch.cat(totals, 1).amax(1), heaviest[:, :, 0].T)

    def _if_dropped(self, given: Candidates, guiding: Guide, log_z: Tensor, reach: float) -> Candidates:
        """``given``, less those that are out of ``reach`` or have their right chance of being drawn."""
        matters = given.log_mass > log_z[:, None] - reach
        is_kept = ~matters
        for places in matters.sort(dim=1, descending=True, stable=True).indices.split(_AT_ONCE, 1):
            if not len(rows := matters.gather(1, places[:, :1]).nonzero()[:, 0]):
                break
            own, at = guiding.rows(rows), (rows[:, None], places[rows])
            log_weight = draw[self.context.engine](own, given.states[:, *at].to(log_z.dtype), True)[1]
            is_kept[at] |= (log_weight + (own.offset - log_z[rows])[:, None]).abs() < _MISMATCH
        return given._replace(log_mass=given.log_mass.masked_fill(is_kept, -math.inf))

    def _gained_by(self, larger: BoundaryMPS, potentials: Potentials, log_z: Tensor) -> Tensor:
        """ln of how much Z changes at the ``larger`` bond."""
        change = (
            (larger.solve(potentials, replace(self.context, keep=False)).log_z - log_z).abs().nan_to_num(0.0)
        )
        return log_z + change + (-(-change).expm1()).log()
