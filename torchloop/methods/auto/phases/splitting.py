"""The route that checks the boundary's answers for dropped phases, and repairs them.

Z is a sum of parts, one for each state of a spin. If a dropped phase and the usual one differ in that
spin, they fall into different parts and no longer compete for the bond. Each part is contracted and checked
like any instance, and is split again if it has dropped a phase of its own.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchloop.kernels.memory import tile_rows
from torchloop.methods.auto.phases.candidates import with_implied
from torchloop.methods.auto.phases.check import Claim, Dropped, PhaseCheck, rows_of
from torchloop.methods.auto.phases.flips import flip_costs, is_warm, pair_ends
from torchloop.methods.auto.phases.labels import LabelCheck, clamping_merit, is_weak
from torchloop.methods.auto.sums import SumLoop
from torchloop.methods.base import Context, Method, Solution, pull_back
from torchloop.methods.boundary import BoundaryMPS
from torchloop.methods.boundary.route import LOW_BONDS_COST, Boundary, cost_factor
from torchloop.methods.clamped import signed_sum
from torchloop.methods.route import SUMS, Answer, Answered, Request, Route
from torchloop.planning.structure import Structure
from torchloop.potentials import Potentials
from torchloop.potentials.forms import state_dtype
from torchloop.status import Status

MOST_PARTS = 32
_SAFE_BOND = 16  # An answer from a lower bond is compared with this one, if the model is frustrated.
_WORTH_CHECKING = 1.0  # An answer whose estimate is larger than this is known to be poor already.
_WORK_OF_ALL_PARTS = 2  # times the budget for one contraction
_NEARLY_WORST = 2.0  # in ln of a part's error
_USUAL_COST = 8 * LOW_BONDS_COST


class Parts(NamedTuple):
    """The parts of all instances, one after another."""

    owner: Tensor  # [P]: the instance
    place: Tensor  # [P]: among the parts of that instance
    evidence: Tensor  # [P, N]
    log_z: Tensor  # [P]
    error: Tensor  # [P]: the contraction's estimate
    missing: Tensor  # [P]: what dropped phases add to that
    messages: Tensor  # [P, N + weights + 1]: the gradient, and which bond gave it
    dropped_mass: Tensor  # [P]
    dropped_state: Tensor  # [P, N]

    def by_owner(self, values: Tensor, count: int, blank: float = 0.0) -> Tensor:
        """``values`` ``[P, ...]`` as ``[count, places, ...]``."""
        table = values.new_full((count, int(self.place.max()) + 1, *values.shape[1:]), blank)
        return table.index_put((self.owner, self.place), values)

    @property
    def log_excess(self) -> Tensor:
        """``[P]``: ln of how far each part's Z may be off, which is ``Z (exp(error) - 1)``."""
        errors = self.error + self.missing
        return (self.log_z + errors + (-(-errors).expm1()).log()).nan_to_num(math.inf, math.inf, -math.inf)

    def totals(self, count: int) -> tuple[Tensor, Tensor]:
        """Each instance's ln Z, and its error estimate."""
        log_z, excess = (
            self.by_owner(each, count, -math.inf).logsumexp(1) for each in (self.log_z, self.log_excess)
        )
        return log_z, torch.logaddexp(excess - log_z, torch.zeros_like(log_z)).nan_to_num(math.inf, math.inf)

    def shares(self, count: int) -> Tensor:
        """``[P]``: each part's share of its instance's Z."""
        return self.by_owner(self.log_z, count, -math.inf).softmax(1)[self.owner, self.place]


@dataclass(frozen=True)
class Splitting(Route, Method):
    """``bonds`` is the loop that solves a part. It has only the boundary's routes."""

    bonds: SumLoop
    repairs: bool  # If not, the route only reviews, since an exact one follows that costs no more.
    name, queries, usual_cost, reviews = "boundary, in parts", (*SUMS, "sample"), _USUAL_COST, True
    takes_many_states = True
    description = "an estimate, for the instances in which a search finds a phase that the boundaries dropped"

    def review(
        self, potentials: Potentials, best: Answer, answered: Answered, gradient: Tensor, context: Context
    ) -> Tensor:
        assert best.error_estimate is not None
        # With ``max_error``, an answer that misses it is flagged whatever the check finds.
        is_due = best.error_estimate <= (self.bonds.aim if self.bonds.request.is_strict else _WORTH_CHECKING)
        claim = Claim(best.log_z, gradient, *Dropped.nothing(potentials))
        return self._check(potentials, answered, is_due, claim, context).error(best.log_z)

    def _check(
        self, potentials: Potentials, answered: Answered, is_due: Tensor, claim: Claim, context: Context
    ) -> Dropped:
        """What the boundaries have dropped, where a check ``is_due`` and the instance is not warm."""
        structure, found = potentials.structure, Dropped.nothing(potentials)
        if structure.is_binary:
            kind, is_cold = PhaseCheck, ~is_warm(structure, flip_costs(potentials, claim.gradient))
        else:
            kind, is_cold = LabelCheck, ~is_weak(potentials)
        is_due = is_due & (is_cold | claim.suspected_mass.isfinite())
        for route, every in answered if is_due.any() else ():
            if isinstance(route, Boundary) and len(rows := every[is_due[every]]):
                larger = self._larger(structure) if route.contraction.bond < _SAFE_BOND else None
                check = kind(route.contraction, larger, self.bonds.aim, context)
                found.log_mass[rows], found.state[rows] = check(potentials.rows(rows), rows_of(claim, rows))
        return found

    def _larger(self, structure: Structure) -> BoundaryMPS | None:
        method = BoundaryMPS(_SAFE_BOND)
        return (
            method
            if method.fits(structure) and method.shapes(structure).work <= self.bonds.request.work
            else None
        )

    def _low_bonds(self, structure: Structure) -> int:
        """How many routes come before the two whose comparison ends at the safe bond."""
        bonds = [route.contraction.bond for route in self.bonds.routes if isinstance(route, Boundary)]
        return max(0, bonds.index(_SAFE_BOND) - 1) if _SAFE_BOND in bonds and self._larger(structure) else 0

    def serves(self, potentials: Potentials, request: Request, best: Answer) -> Tensor | bool:
        assert best.error_estimate is not None and best.missing is not None
        before = best.error_estimate - best.missing
        return self.repairs and (best.missing > 0) & ((before <= self.bonds.aim) | (best.missing > before))

    def method(self, structure: Structure) -> Method:
        return self

    def memo_size(self, structure: Structure) -> int:
        return self.bonds.memo_size(structure) - 1

    def numbers_per_row(self, structure: Structure, context: Context, order: int) -> int:
        return 0  # Few instances come here, and ``solve`` cuts them into tiles by itself.

    def _solve_parts(
        self,
        potentials: Potentials,
        owner: Tensor,
        place: Tensor,
        evidence: Tensor,
        suspected: Dropped,
        context: Context,
    ) -> Parts:
        clamped = potentials.rows(owner).clamp(evidence)
        # Parts start high enough to reach the safe bond, in case that is all that they need.
        skipped = self._low_bonds(potentials.structure) if (evidence >= 0).any() else 0
        loop = replace(self.bonds, routes=self.bonds.routes[skipped:])
        found = loop.solve(clamped, replace(context, keep=True))
        assert found.route is not None and found.error_estimate is not None and found.messages is not None
        is_due = found.error_estimate <= max(_WORTH_CHECKING, self.bonds.aim)
        claim = Claim(found.log_z, _gradient_in(found.messages, clamped), *suspected)
        dropped = self._check(clamped, loop.by_route(found.route), is_due, claim, context)
        found.messages[:, -1] += skipped * (found.route >= 0)
        is_empty = clamped.offset.isneginf()
        log_z, error = (
            found.log_z.masked_fill(is_empty, -math.inf),
            found.error_estimate.masked_fill(is_empty, 0),
        )
        return Parts(owner, place, evidence, log_z, error, dropped.error(log_z), found.messages, *dropped)

    def parts(self, potentials: Potentials, context: Context) -> Parts:
        """Split each instance until it meets the aim, or its budget is spent."""
        count, size = len(potentials), potentials.structure.num_variables
        evidence = potentials.fields.new_full((count, size), -1, dtype=torch.int64)
        owner = torch.arange(count, device=evidence.device)
        parts = self._solve_parts(
            potentials, owner, 0 * owner, evidence, Dropped.nothing(potentials), context
        )
        while True:
            chosen, places = self._next_to_split(parts, count, potentials.structure)
            if not chosen.any():
                return parts
            pieces = self._split(potentials, rows_of(parts, chosen), places[chosen], context)
            parts = Parts._make(map(torch.cat, zip(rows_of(parts, ~chosen), pieces, strict=True)))

    def _next_to_split(self, parts: Parts, count: int, structure: Structure) -> tuple[Tensor, Tensor]:
        """Which parts hold most of the error of an instance with budget left; and their first new places."""
        bonds, work = parts.messages[:, -1], torch.zeros_like(parts.log_z)
        for route, rows in self.bonds.by_route(bonds):
            assert isinstance(route, Boundary)
            work[rows] = route.contraction.shapes(structure).work
        has_budget = parts.by_owner(work, count).sum(1) <= _WORK_OF_ALL_PARTS * self.bonds.request.work
        is_open = has_budget & (parts.totals(count)[1] > self.bonds.aim) & parts.totals(count)[0].isfinite()
        worst = parts.by_owner(parts.log_excess, count, -math.inf).amax(1)
        chosen = is_open[parts.owner] & (parts.log_excess >= worst[parts.owner] - _NEARLY_WORST)
        chosen &= (parts.error + parts.missing > self.bonds.aim) & (parts.evidence < 0).any(1)
        taken = parts.by_owner(torch.ones_like(parts.place), count).sum(1, keepdim=True)
        added = structure.max_states - 1
        ends = (taken + added * parts.by_owner(chosen.long(), count).cumsum(1))[parts.owner, parts.place]
        return chosen & (ends <= MOST_PARTS), ends - added

    def _split(self, potentials: Potentials, parts: Parts, places: Tensor, context: Context) -> Parts:
        """A piece of each part for each state of one spin. The last piece has the dropped state."""
        own, states = potentials.rows(parts.owner), potentials.structure.max_states
        spin = _spin_to_clamp(own.clamp(parts.evidence), parts)
        value = parts.dropped_state.gather(1, spin).long()
        values = [(value + shift) % states for shift in range(1, states + 1)]
        evidence = [with_implied(own, parts.evidence.scatter(1, spin, each)) for each in values]
        masses = torch.cat([torch.full_like(parts.log_z, -math.inf).repeat(states - 1), parts.dropped_mass])
        suspected = Dropped(masses, parts.dropped_state.repeat(states, 1))
        owner = parts.owner.repeat(states)
        place = torch.cat([parts.place, *(places + shift for shift in range(states - 1))])
        return self._solve_parts(potentials, owner, place, torch.cat(evidence), suspected, context)

    def solve(self, potentials: Potentials, context: Context, start: Tensor | None = None) -> Solution:
        size = tile_rows(potentials.offset, MOST_PARTS * self.memo_size(potentials.structure))
        tiles = [potentials.rows(slice(first, first + size)) for first in range(0, len(potentials), size)]
        log_z, errors, gradient = map(
            torch.cat, zip(*(self._sum(tile, context) for tile in tiles), strict=True)
        )
        return Solution(
            log_z, errors.isinf() * int(Status.PRECISION_LOST), error_estimate=errors, messages=gradient
        )

    def _sum(self, potentials: Potentials, context: Context) -> tuple[Tensor, Tensor, Tensor]:
        """ln Z, its error estimate, and its gradient in the fields and then the weights."""
        parts = self.parts(potentials, context)
        (log_z, errors), shares = parts.totals(len(potentials)), parts.shares(len(potentials))[:, None]
        with torch.enable_grad():
            leaves = potentials.rows(parts.owner).map(lambda each: each.detach().requires_grad_())
            clamped = leaves.clamp(parts.evidence)
        seeds = self.bonds.gradient(clamped.detach(), parts.messages, context, shares)
        gradients = torch.cat(pull_back(clamped.tensors, seeds, leaves.tensors[1:]), 1)
        gradients = gradients.masked_fill(shares == 0, 0.0)
        return log_z, errors, parts.by_owner(gradients, len(potentials)).sum(1)

    def gradient(
        self, potentials: Potentials, messages: Tensor | None, context: Context, seeds: Tensor
    ) -> tuple[Tensor, ...]:
        kept = self.solve(potentials, context).messages if messages is None else messages
        return self.bonds.routes[0].method(potentials.structure).gradient(potentials, kept, context, seeds)

    def evaluate(
        self, potentials: Potentials, messages: Tensor | None, context: Context, order: int
    ) -> tuple[Tensor, Tensor | None]:
        with torch.no_grad():
            parts = self.parts(potentials.detach(), context)
        parts = rows_of(parts, parts.log_z != -math.inf)
        clamped = potentials.rows(parts.owner).clamp(parts.evidence)
        terms = self.bonds.evaluate(clamped, parts.messages, context, order)[0]
        terms = parts.by_owner(terms, len(potentials), -math.inf)
        return signed_sum(torch.ones_like(terms), terms)[1], None

    def draw(self, potentials: Potentials, noise: Tensor, context: Context) -> dict[str, Tensor]:
        """Each draw picks a part by its share of Z, and is then guided by that part's boundary."""
        parts, count = self.parts(potentials, context), len(potentials)
        shares = parts.shares(count)
        ends = parts.by_owner(shares, count).cumsum(1)
        # The first spin's noise picks the part. Where it falls within that part's share is uniform again.
        position = noise[0] * ends[:, -1:]
        picked = (position[:, :, None] >= ends[:, None, :-1]).sum(2)
        states = torch.zeros_like(noise, dtype=state_dtype(potentials.structure)).permute(1, 2, 0)
        log_weight = torch.full_like(position, math.nan)
        for place in picked.unique().tolist():
            at_place = (parts.place == place).nonzero()[:, 0]
            for route, chosen in self.bonds.by_route(parts.messages[at_place, -1]):
                own, share = rows_of(parts, at_place[chosen]), shares[at_place[chosen], None]
                rows, uniforms, evidence = own.owner, noise[:, own.owner], own.evidence[:, None]
                uniforms[0] = (1 + (position[rows] - ends[rows, place, None]) / share).clamp(0, 1 - 1e-7)
                drawn = route.draw(potentials.rows(rows).clamp(own.evidence), uniforms, context)
                restored = drawn["states"].where(evidence < 0, evidence.to(states.dtype))
                is_here = picked[rows] == place
                states[rows] = restored.where(is_here[:, :, None], states[rows])
                log_weight[rows] = (drawn["log_weight"] - share.log()).where(is_here, log_weight[rows])
        return {"states": states, "log_weight": log_weight}


def _gradient_in(messages: Tensor, potentials: Potentials) -> Tensor:
    return messages[:, : potentials.fields.shape[1] + potentials.weights.shape[1]]


def _spin_to_clamp(clamped: Potentials, parts: Parts) -> Tensor:
    """``[P, 1]``: a free spin that separates the phases that each part's contraction cannot hold together."""
    gradient = _gradient_in(parts.messages, clamped).nan_to_num(0.0, 0.0, 0.0)
    rank = _spin_merit if clamped.structure.is_binary else clamping_merit
    merit = rank(clamped, gradient, parts.dropped_state, parts.missing > parts.error / 10)
    return merit.masked_fill(parts.evidence >= 0, -math.inf).argmax(1, keepdim=True)


def _spin_merit(clamped: Potentials, gradient: Tensor, state: Tensor, is_known: Tensor) -> Tensor:
    size, ends = clamped.fields.shape[1], pair_ends(clamped.structure)
    means, weights = (
        gradient[:, :size].clamp(-1, 1),
        flip_costs(clamped, gradient).weights.repeat_interleave(2, 1),
    )
    # Take the spin whose value in the dropped state is least expected, and of equals the most firmly tied.
    chances = (1 + means * (2 * state - 1)) / 2
    by_surprise = ends.sum(weights.abs()).log1p() / 8 - chances.clamp(min=1e-9).log()
    # Where no such state explains the error, take an undecided spin that has much to gain by a flip.
    by_frustration = (1 - means.square()) * (ends.sum(-weights.clamp(max=0)) + 1e-3 * ends.sum(weights.abs()))
    return by_surprise.where(is_known[:, None], by_frustration)


def with_splitting(
    routes: tuple[Route, ...], structure: Structure, request: Request, aim: float
) -> tuple[Route, ...]:
    """``routes``, with the check and its repair after the last of the boundary's."""
    places = tuple(place for place, route in enumerate(routes) if isinstance(route, Boundary))
    if not places or not request.checks_phases:
        return routes
    bonds, later = tuple(routes[place] for place in places), routes[places[-1] + 1 :]
    loop = SumLoop(bonds, request, aim, shown=bonds[0].method(structure))
    cost = _USUAL_COST * cost_factor(structure)
    repairs = not any(route.is_final and route.cost(structure, request) <= cost for route in later)
    return *routes[: places[-1] + 1], Splitting(loop, repairs), *later
