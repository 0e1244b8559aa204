"""Asking a contraction whether it has kept some states that were found without it.

The chance with which a contraction would draw a given state follows from its backward boundary. The state's
true probability is ``exp(score) / Z``, and a score owes nothing to truncation. If the two differ, the
contraction has dropped the phase that the state belongs to, and that phase's weight is missing from Z.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, TypeVar

import torch
from torch import Tensor

from torchloop.kernels.memory import tile_rows
from torchloop.methods.auto.phases.candidates import NUMBERS_PER_SPIN, CandidateFinder, Candidates
from torchloop.methods.auto.phases.clusters import find_clusters
from torchloop.methods.auto.phases.flips import (
    FlipCosts,
    Gains,
    flip_costs,
    flip_gains,
    looseness,
    of_likeliest_phase,
    warm_ties,
)
from torchloop.methods.auto.phases.selection import has_cheap_flips, is_frustrated, select, shortlist
from torchloop.methods.base import Context
from torchloop.methods.boundary import BoundaryMPS
from torchloop.methods.boundary.states.walk import Guide, draw, guide
from torchloop.planning.structure import Structure
from torchloop.potentials import Potentials
from torchloop.potentials.forms import state_dtype

Rows = TypeVar("Rows", bound=tuple[Tensor, ...])
Judge = Callable[[Candidates, float], Candidates]  # ``PhaseCheck._if_dropped`` for one contraction

_MARGIN = 4.0  # A phase is looked for if it may weigh e^-4 of the error that is allowed.
_NEAR_MISS = 40.0  # A dropped state that is this many nats lighter still may be close to one that matters.
_MISMATCH, _USUAL_MISMATCH = 0.15, 0.5  # A state is partly dropped if ln of its chance is off by this much.
_SAFETY = 8.0  # The weight of a phase is judged from one state, and may be several times larger.


def rows_of(fields: Rows, index: Tensor) -> Rows:
    """These rows of each tensor of a named tuple."""
    return type(fields)(*(each[index] for each in fields))


def standard(usual_log_weight: Tensor, log_z: Tensor) -> Tensor:
    """Small errors elsewhere in the boundary affect all states alike, so the usual one is the standard."""
    return usual_log_weight.where((usual_log_weight - log_z).abs() < _USUAL_MISMATCH, log_z)


class Dropped(NamedTuple):
    """What a contraction has dropped."""

    log_mass: Tensor  # [B]: ln of the part of Z that is missing; -inf if none was found
    state: Tensor  # [B, N]: from the heaviest of the missing phases

    @classmethod
    def nothing(cls, potentials: Potentials) -> "Dropped":
        structure = potentials.structure
        states = potentials.fields.new_zeros(
            len(potentials), structure.num_variables, dtype=state_dtype(structure)
        )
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
    at_once: ClassVar[int] = 16  # states in one walk

    @property
    def reach(self) -> float:
        """A phase matters if it lies less than this many nats below ln Z."""
        return _MARGIN - math.log(min(self.max_error, 1.0))

    def __call__(self, potentials: Potentials, claim: Claim) -> Dropped:
        every = torch.arange(len(potentials), device=claim.log_z.device)
        tiles = every.split(tile_rows(claim.log_z, self._numbers(potentials.structure)))
        found = [self._search(potentials.rows(tile), rows_of(claim, tile)) for tile in tiles]
        return Dropped._make(map(torch.cat, zip(*found, strict=True)))

    def _numbers(self, structure: Structure) -> int:
        """Working memory per instance."""
        return self.contraction.shapes(structure).numbers + NUMBERS_PER_SPIN * structure.num_variables

    def _search(self, potentials: Potentials, claim: Claim) -> Dropped:
        structure, found = potentials.structure, Dropped.nothing(potentials)
        gradient = of_likeliest_phase(potentials, claim.gradient)
        costs, gains = flip_costs(potentials, gradient), flip_gains(potentials, gradient, self.context)
        by_total = find_clusters(structure, costs, gains, costs.weights, "total")
        by_strongest = find_clusters(structure, costs, gains, costs.weights, "strongest")
        sets = torch.cat([shortlist(by_total, self.reach), shortlist(by_strongest, self.reach)], 1)
        frustrated = is_frustrated(by_total, self.reach) | is_frustrated(by_strongest, self.reach)
        cheap = has_cheap_flips(by_total, self.reach) | has_cheap_flips(by_strongest, self.reach)
        # The dearer means are kept for frustrated instances, where a phase can be far from any cluster.
        for rows, is_thorough in (
            (frustrated, True),
            (~frustrated & (cheap | claim.suspected_mass.isfinite()), False),
        ):
            if rows.any():
                own = potentials.rows(rows), rows_of(claim, rows), rows_of(costs, rows), rows_of(gains, rows)
                found.log_mass[rows], found.state[rows] = self._test(*own, sets[rows], is_thorough)
        return found

    def _test(
        self,
        potentials: Potentials,
        claim: Claim,
        costs: FlipCosts,
        gains: Gains,
        sets: Tensor,
        is_thorough: bool,
    ) -> Dropped:
        """What is dropped of the phases that come from flipping the ``sets`` ``[B, S, N]``."""
        structure, guiding = potentials.structure, guide(potentials, self.contraction, self.context)
        if is_thorough:
            ties = warm_ties(potentials, costs, self.context)
            sets = torch.cat(
                [sets, shortlist(find_clusters(structure, costs, gains, ties, "strongest"), self.reach)], 1
            )
        search, chosen = (
            CandidateFinder(potentials, guiding, self.reach, self.context),
            select(structure, sets, costs, gains, self.reach),
        )
        flips = search.flips(chosen.flipped, claim.log_z)
        probes = search.probes(chosen.probed, looseness(structure, flip_costs(potentials, claim.gradient)))
        states = torch.cat([flips.states, probes.states.flatten(2), claim.suspected_state.T[:, :, None]], 2)
        masses = torch.cat([flips.log_mass, probes.log_mass.flatten(1), claim.suspected_mass[:, None]], 1)

        judge = self._judge(claim, guiding, standard(search.usual_log_weight, claim.log_z))
        found = judge(Candidates(states, masses), self.reach + _NEAR_MISS * is_thorough)
        if is_thorough:
            refined = judge(search.refined(found), self.reach)
            found = Candidates(
                torch.cat([states, refined.states], 2), torch.cat([found.log_mass, refined.log_mass], 1)
            )

        # The flips stand for different phases, and add up. The others often find the same one.
        by_flip, by_probe, others = found.log_mass.tensor_split(
            [flips.log_mass.shape[1], masses.shape[1] - 1], 1
        )
        totals = [by_flip.logsumexp(1, True), by_probe.view_as(probes.log_mass).logsumexp(2), others]
        log_mass = torch.cat(totals, 1).amax(1)
        heaviest = found.states.take_along_dim(found.log_mass.argmax(1)[None, :, None], 2)
        if is_thorough and self.larger:
            gained = self._gained_by(self.larger, potentials, claim.log_z)
            # The larger bond names no state, and the usual one stands in for it.
            heaviest, log_mass = (
                heaviest.where((log_mass > gained - 1)[:, None], search.usual),
                log_mass.maximum(gained),
            )
        return Dropped(log_mass, heaviest[:, :, 0].T)

    def _judge(self, claim: Claim, guiding: Guide, log_z: Tensor) -> Judge:
        return lambda given, reach: self._if_dropped(given, guiding, log_z, reach)

    def _if_dropped(self, given: Candidates, guiding: Guide, log_z: Tensor, reach: float) -> Candidates:
        """``given``, with the part of each mass that is dropped. Those out of ``reach`` are not tested."""
        matters = given.log_mass > log_z[:, None] - reach
        mismatch = torch.zeros_like(given.log_mass)
        for places in matters.sort(dim=1, descending=True, stable=True).indices.split(self.at_once, 1):
            if not len(rows := matters.gather(1, places[:, :1]).nonzero()[:, 0]):
                break
            own, at = guiding.rows(rows), (rows[:, None], places[rows])
            log_weight = draw[self.context.engine](own, given.states[:, *at].to(log_z.dtype), True)[1]
            mismatch[at] = (log_weight + (own.offset - log_z[rows])[:, None]).abs().nan_to_num(1.0)
        share = mismatch.clamp(max=1).where(matters & (mismatch > _MISMATCH), 0.0)
        return given._replace(log_mass=given.log_mass + share.log())

    def _gained_by(self, larger: BoundaryMPS, potentials: Potentials, log_z: Tensor) -> Tensor:
        """ln of how much Z changes at the ``larger`` bond."""
        change = (
            (larger.solve(potentials, replace(self.context, keep=False)).log_z - log_z).abs().nan_to_num(0.0)
        )
        return log_z + change + (-(-change).expm1()).log()
