"""The one loop over routes, and what samples and best states add to it. ``sums.py`` adds derivatives."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from torch import Tensor

from torchloop.kernels.dispatch import Engine
from torchloop.methods.auto.checks import BoundaryChecks
from torchloop.methods.base import Context, Method, flag
from torchloop.methods.route import SUMS, Answer, Request, Route
from torchloop.planning.structure import Structure
from torchloop.potentials import Potentials
from torchloop.status import Status

NO_ROUTE = -1


@dataclass(frozen=True)
class RouteLoop(Method):
    """Each instance tries the ``routes`` in turn, until its answer's error estimate is within ``aim``."""

    routes: tuple[Route, ...]
    request: Request
    aim: float = 0.0
    tolerated: float = math.inf  # An instance with a larger estimate is flagged.
    remark: str | None = None
    unanswered: ClassVar[tuple[float, Status]] = math.nan, Status.PRECISION_LOST
    takes_many_states = True  # Its routes were chosen for the structure.

    def notice(self, structure: Structure) -> str | None:
        return self.remark

    def context(self, engine: Engine, keep: bool) -> Context:
        """Only sums have derivatives, so no other query keeps anything, whatever requires a gradient."""
        return super().context(engine, keep and self.request.query in SUMS)

    def best_answers(self, potentials: Potentials, context: Context) -> dict[str, Tensor]:
        """The fields of ``Answer``, for each instance from the route that did best."""
        like = potentials.offset
        best = {
            "log_z": torch.full_like(like, self.unanswered[0]),
            "status": torch.full_like(like, int(self.unanswered[1]), dtype=torch.int64),
            "error_estimate": torch.full_like(like, math.inf),
            "route": torch.full_like(like, NO_ROUTE, dtype=torch.int64),
        }
        if context.keep:
            best["messages"] = like.new_zeros(len(like), self.memo_size(potentials.structure))
        # Draws cost more than a contraction, so of two bonds that agree the lower one may guide them.
        checks = BoundaryChecks(potentials, self.aim if self.request.query == "sample" else -math.inf)
        for index, route in enumerate(self.routes):
            if route.reviews:
                answered = self.by_route(best["route"])
                best["missing"] = route.review(potentials, Answer(**best), answered, checks.gradient, context)
                best["error_estimate"] += best["missing"]
            if not (is_open := best["error_estimate"] > self.aim).any():
                continue
            rows = (is_open & route.serves(potentials, self.request, Answer(**best))).nonzero()[:, 0]
            if not len(rows):
                continue
            own = replace(context, keep=context.keep or route.needs_checks)
            attempted = route.improve(potentials, rows, Answer(**best), self.request, own)
            exact = torch.zeros_like(rows, dtype=torch.bool) if attempted.exact is None else attempted.exact
            found = Answer(**vars(attempted) | {"route": torch.full_like(rows, index), "exact": exact})
            if route.needs_checks:
                found, doubt = checks(rows, found)
                best["error_estimate"][rows] += doubt
            elif route.reviews:  # The answer that it was to repair may be further off than the review found.
                best["error_estimate"][rows] += (found.log_z - best["log_z"][rows]).abs().nan_to_num(0.0)
            taken = self.is_better(found, best["log_z"][rows], best["error_estimate"][rows])
            fields = vars(found if context.keep else replace(found, messages=None))
            kept = slice(None) if taken.all() else taken
            _write(best, rows[kept], {name: each[kept] for name, each in fields.items() if each is not None})
        return best

    def is_better(self, found: Answer, log_z: Tensor, errors: Tensor) -> Tensor:
        """Where ``found`` replaces the answer so far, which has this value and this estimate."""
        return ((errors >= found.error_estimate) & ~found.log_z.isnan()) | log_z.isnan()  # type: ignore[operator]

    def by_route(self, chosen: Tensor) -> Iterator[tuple[Route, Tensor]]:
        """Each route that answered, with its rows. ``chosen`` is ``Answer.route``."""
        for index in chosen[chosen != NO_ROUTE].unique().tolist():
            yield self.routes[int(index)], (chosen == index).nonzero()[:, 0]


@dataclass(frozen=True)
class SampleLoop(RouteLoop):
    """An instance's route is settled before any draw is made, so that the choice cannot bias the draws."""

    def solve(self, potentials: Potentials, context: Context, start: Tensor | None = None) -> Answer:
        """``start`` is uniform noise ``[B, N, S]``."""
        assert start is not None
        best, noise = (
            self.best_answers(potentials, context),
            start.to(potentials.fields.dtype).transpose(0, 1),
        )
        best["log_weight"] = weights = noise.new_full(noise.shape[1:], math.nan)
        for route, rows in self.by_route(best["route"]):
            own = slice(None) if len(rows) == len(potentials) else rows  # A slice does not copy the noise.
            _write(best, own, route.draw(potentials.rows(own), noise[:, own], context))
        errors = best["error_estimate"]
        status = flag(best["status"], errors.isinf() | weights.isnan().any(1), Status.PRECISION_LOST)
        status = flag(status, weights.isneginf().any(1), Status.NO_STATE_FOUND)
        return Answer(**best | {"status": flag(status, errors > self.tolerated, Status.INACCURATE)})


@dataclass(frozen=True)
class BestStateLoop(RouteLoop):
    unanswered = -math.inf, Status.NO_STATE_FOUND

    def is_better(self, found: Answer, log_z: Tensor, errors: Tensor) -> Tensor:
        # A route that gives a bound starts from the state so far, so its own is at least as good.
        return (found.log_z > log_z) | (found.error_estimate < errors)  # type: ignore[operator]

    def solve(self, potentials: Potentials, context: Context, start: Tensor | None = None) -> Answer:
        return Answer(**self.best_answers(potentials, context))


def _write(best: dict[str, Tensor], rows: Tensor | slice, fields: Mapping[str, Tensor]) -> None:
    """Put ``fields`` in these ``rows`` of ``best``. A field that is new there is blank in the other rows."""
    for name, value in fields.items():
        if name not in best:
            blank = {"log_z_bp": math.nan, "sign": 1}.get(name, 0)
            best[name] = value.new_full((len(best["log_z"]), *value.shape[1:]), blank)
        best[name][rows, *map(slice, value.shape[1:])] = value
