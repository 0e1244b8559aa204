"""The search for dropped phases where variables have any numbers of states.

The candidates come from the binary search, run on fusions of the contraction's usual state with several
proposals. Each candidate is then turned back into labels, and put to the contraction that is being checked.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, cast

import torch
from torch import Tensor

from torchloop.methods.auto.phases.candidates import Candidates
from torchloop.methods.auto.phases.check import Claim, Dropped, Judge, PhaseCheck, standard
from torchloop.methods.auto.phases.fusions import fused, most_proposals, proposals, without_zeros
from torchloop.methods.boundary import BoundaryMPS
from torchloop.methods.boundary.states.walk import Guide, draw, guide, likeliest
from torchloop.methods.search.scores import factor_scores, score, slots_of
from torchloop.planning.structure import Structure
from torchloop.potentials import Potentials

_FUSION_BOND = 6
# No square Potts lattice orders until a variable's couplings add up to 3.5, and no triangular one until 3.3.
_WEAK_TOTAL = 3.0


class _FusedClaim(NamedTuple):
    """A ``Claim`` about fusions, which knows their places in the batch."""

    log_z: Tensor
    gradient: Tensor
    suspected_mass: Tensor
    suspected_state: Tensor
    place: Tensor


@dataclass(frozen=True)
class _FusionCheck(PhaseCheck):
    """Its candidates go to ``judge``, with the places of their fusions, and not to its own contraction."""

    judge: Callable[[Tensor, Candidates, float], Candidates]

    def _judge(self, claim: Claim, guiding: Guide, log_z: Tensor) -> Judge:
        return partial(self.judge, cast(_FusedClaim, claim).place)


@dataclass(frozen=True)
class LabelCheck(PhaseCheck):
    at_once = 512  # Torch walks these states, and takes little longer for many than for one.

    def _numbers(self, structure: Structure) -> int:
        fusions = 32 * most_proposals(structure) * structure.num_variables
        return super()._numbers(structure) + 4 * structure.num_entries + fusions

    def _search(self, potentials: Potentials, claim: Claim) -> Dropped:
        guiding = guide(potentials, self.contraction, self.context)
        usual = likeliest(guiding)[:, :, None]
        weight = draw[self.context.engine](guiding, usual.to(claim.log_z.dtype), True)[1][:, 0]
        judge = self._judge(claim, guiding, standard(weight + guiding.offset, claim.log_z))
        # The usual state stands for all of the claimed Z.
        named = torch.cat([usual, claim.suspected_state.T[:, :, None]], 2)
        masses = torch.stack([claim.log_z, claim.suspected_mass], 1)
        masses = judge(Candidates(named, masses), self.reach).log_mass
        by_fusion = self._in_fusions(potentials, usual[:, :, 0].T.long(), claim.log_z, judge)
        masses = torch.cat([masses, by_fusion.log_mass], 1)
        states = torch.cat([named, by_fusion.states], 2).take_along_dim(masses.argmax(1)[None, :, None], 2)
        log_mass = masses.logsumexp(1)
        if self.larger:
            gained = self._gained_by(self.larger, potentials, claim.log_z)
            states, log_mass = states.where((log_mass > gained - 1)[:, None], usual), log_mass.maximum(gained)
        return Dropped(log_mass, states[:, :, 0].T)

    def _in_fusions(self, potentials: Potentials, usual: Tensor, log_z: Tensor, judge: Judge) -> Candidates:
        """For each fusion of each instance, the mass that is dropped and its heaviest state."""
        model, method = without_zeros(potentials), BoundaryMPS(_FUSION_BOND)
        proposed, owners = proposals(model, usual, self.context)
        binary = fused(model, owners, torch.stack([usual[owners], proposed], 2))
        solved = method.solve(binary, replace(self.context, keep=True))
        assert solved.messages is not None
        ends = torch.tensor([False, True], device=usual.device).expand(usual.shape[1], len(owners), 2)
        of_usual, of_proposed = score(binary, ends).T
        fused_log_z = solved.log_z.fmax(of_usual)
        fusions = _Fusions(potentials, usual, proposed, owners, (log_z[owners] - fused_log_z).clamp(min=0))
        # The whole proposal is always a suspect, since ordered phases can tie without any frustration.
        suspected = of_proposed + fused_log_z - of_usual, ends[:, :, 1].T
        places = torch.arange(len(owners), device=owners.device)
        claim = _FusedClaim(fused_log_z, solved.messages.nan_to_num(0.0, 0.0, 0.0), *suspected, places)
        check = _FusionCheck(method, None, self.max_error, self.context, partial(fusions.judged, judge))
        found = check(binary, cast(Claim, claim))
        return fusions.in_labels(places, Candidates(found.state.T[:, :, None], found.log_mass[:, None]))


class _Fusions:
    """The fusions of a batch, in the order of their ``owners``.

    A fusion lacks the states with third labels, so its masses are too low by about its ``entropy``.
    """

    def __init__(
        self, potentials: Potentials, usual: Tensor, proposed: Tensor, owners: Tensor, entropy: Tensor
    ) -> None:
        self.potentials, self.owners, self.entropy = potentials, owners, entropy[:, None]
        self.usual, self.proposed = (each.T[:, :, None].short() for each in (usual, proposed))

    def _slots(self, places: Tensor) -> tuple[Tensor, Tensor]:
        """The instance of the fusion at each of the ascending ``places``, and its rank among that one's."""
        owners = self.owners[places]
        return owners, torch.arange(len(owners), device=owners.device) - torch.searchsorted(owners, owners)

    def in_labels(self, places: Tensor, given: Candidates) -> Candidates:
        """The candidates of the fusions at these ``places``, side by side for each instance."""
        owners, ranks = self._slots(places)
        states = self.usual[..., None].repeat(1, 1, int(ranks.max()) + 1, given.log_mass.shape[1])
        masses = given.log_mass.new_full(states.shape[1:], -math.inf)
        states[:, owners, ranks] = self.proposed[:, places].where(given.states, self.usual[:, owners])
        masses[owners, ranks] = given.log_mass + self.entropy[places]
        return Candidates(states.flatten(2), masses.flatten(1))

    def judged(self, judge: Judge, places: Tensor, given: Candidates, reach: float) -> Candidates:
        """``given``, with the part of each mass that ``judge`` finds dropped. A state on a zero has none."""
        states, masses = self.in_labels(places, given)
        masses = masses.masked_fill(score(self.potentials, states).isneginf(), -math.inf)
        masses = judge(Candidates(states, masses), reach).log_mass.unflatten(1, (-1, given.states.shape[2]))
        return given._replace(log_mass=masses[self._slots(places)] - self.entropy[places])


def _total_ranges(potentials: Potentials) -> Tensor:
    """``[B, N]``: the sum of the ranges of each variable's factors."""
    ranges, tables = [potentials.fields[:, :0]], potentials.as_tables().weights
    for group in potentials.structure.groups:
        low, high = tables[:, group.entries].unflatten(1, (len(group), -1)).aminmax(dim=2)
        ranges.append(((high - low) * (group.arity - 1)).repeat_interleave(group.arity, 1))
    return potentials.structure.legs.sum(torch.cat(ranges, 1))


def is_weak(potentials: Potentials) -> Tensor:
    """``[B]``: whether the factors are too weak to hold any variables together over a distance."""
    return (_total_ranges(potentials) <= _WEAK_TOTAL).all(1)


def clamping_merit(clamped: Potentials, gradient: Tensor, state: Tensor, is_known: Tensor) -> Tensor:
    """``[B, N]``: how well each variable separates the phases, given a dropped ``state`` if one ``is_known``.

    The best is one whose label in that state is least expected, and of equals the most firmly tied. Without
    such a state it is an undecided variable whose factors are far from their best entries.
    """
    model, structure = without_zeros(clamped), clamped.structure
    chances = gradient[:, : structure.num_fields].view_as(model.log_unary).clamp(0, 1)
    firmness, usual, regrets = _total_ranges(model), chances.argmax(2).T[:, :, None], [gradient[:, :0]]
    for group in structure.groups:
        best = model.weights[:, group.entries].unflatten(1, (len(group), -1)).amax(2)
        taken = factor_scores(model, group, slots_of(group, usual))[:, :, 0].T
        regrets.append((best - taken).repeat_interleave(group.arity, 1))
    frustration = structure.legs.sum(torch.cat(regrets, 1)) + 1e-3 * firmness
    surprise = -chances.gather(2, state.long()[..., None])[..., 0].clamp(min=1e-9).log()
    doubt = (1 - chances.square().sum(2)).clamp(min=1e-3)
    return (firmness.log1p() / 8 + surprise).where(is_known[:, None], doubt * frustration)
