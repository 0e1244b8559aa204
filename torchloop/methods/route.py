"""What a route is: one way to answer some queries for some instances. ``methods/auto`` tries them in turn."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchloop.errors import TorchloopError
from torchloop.methods.base import Context, Method, Solution
from torchloop.planning.structure import Structure
from torchloop.potentials import Potentials
from torchloop.status import Status

# A query has the name of its public call. These three are answered by ln Z and its derivatives.
SUMS = ("log_partition", "observables", "correlations")


@dataclass
class TimeLimit:
    """The seconds that the integer program may take in one call."""

    each: float  # for one instance
    left: float = math.inf  # for all the instances that are still to come
    is_asked_for: bool = True  # If not, the program gets only the instances that a search serves badly.


class Request(NamedTuple):
    """A query, and the budget for one instance. Besides that, no route may take more than 4 GiB."""

    query: str
    is_strict: bool = False  # whether the caller gave ``max_error``
    width: int = 24  # of an elimination
    entries: int = 1 << 29  # of all the tables of an elimination, besides an allowance for each variable
    work: float = 1 << 33  # the multiplications of one boundary contraction at a high bond
    beam: int = 32  # the partial states that a beam search keeps
    time_limit: TimeLimit | None = None
    checks_phases: bool = True  # Only a benchmark turns this off, to show what the check prevents.


@dataclass(frozen=True)
class Answer(Solution):
    """For ``most_likely``, ``log_z`` is the state's score, and no state's exceeds it by over the estimate."""

    route: Tensor | None = None  # [B]: the place in the loop's ``routes`` of the one that answered, or -1
    states: Tensor | None = None  # [B, N] for best states, [B, S, N] for samples
    log_weight: Tensor | None = None  # [B, S]
    missing: Tensor | None = None  # [B]: what a route's ``review`` has added to the estimate


Answered = Iterable[tuple["Route", Tensor]]  # each route that gave some of the best answers, with their rows


class Route:
    """A subclass lives in its method's folder, and an instance of it is listed in ``auto/method.py``."""

    name: str
    description: str  # for ``Auto.explain``: what it gives, and for which instances
    queries: tuple[str, ...]
    usual_cost = math.inf  # A last resort costs infinitely much.
    is_final = False  # whether it leaves nothing for a later route to improve
    needs_checks = False  # whether its answers go through ``auto/checks.py``, with their gradients
    reviews = False  # whether it has a ``review`` of the answers before it, even those that met the aim
    takes_many_states = False  # If not, it is offered only binary models.
    has_field_curvature = True  # whether it has second derivatives in the fields
    caveat: str | None = None  # the result's notice, if this is the last route

    @property
    def variant(self) -> str:
        """What tells it from other routes of its name."""
        return ""

    def cost(self, structure: Structure, request: Request) -> float:
        """Roughly, in table entries of an elimination per variable. It must be quick to work out."""
        return self.usual_cost

    def obstacle(self, structure: Structure, request: Request) -> str | None:
        """A clause that says why the route serves no instance on this structure, or None if it may."""
        return None

    def any_obstacle(self, structure: Structure, request: Request) -> str | None:
        if structure.is_binary or self.takes_many_states:
            return self.obstacle(structure, request)
        return "it takes only variables with two states"

    def late_obstacle(self, structure: Structure, request: Request) -> str | None:
        """An obstacle that takes long to find, so that ``serves`` looks for it only when the route is due."""
        return None

    def require(self, structure: Structure, request: Request) -> None:
        """Raise if a caller who names this route cannot have it."""
        if obstacle := self.obstacle(structure, request):
            raise TorchloopError(f"`route` is {self.name!r}, but {obstacle}. Use route='auto'.")

    def review(
        self, potentials: Potentials, best: Answer, answered: Answered, gradient: Tensor, context: Context
    ) -> Tensor:
        """``[B]``: what to add to the ``best`` answers' estimates. ``gradient`` is the last boundary's."""
        raise NotImplementedError

    def serves(self, potentials: Potentials, request: Request, best: Answer) -> Tensor | bool:
        """``[B]``: which instances to attempt, given the ``best`` answers so far."""
        return True

    def attempt(self, potentials: Potentials, request: Request, context: Context) -> Solution:
        """An answer with an ``error_estimate``. For ``sample`` it is ln Z, since the draws come later."""
        return self.method(potentials.structure).solve(potentials, context)

    def improve(
        self, potentials: Potentials, rows: Tensor, best: Answer, request: Request, context: Context
    ) -> Solution:
        """An answer for these ``rows``. A route overrides this to start from the ``best`` answers so far."""
        return self.attempt(potentials.rows(rows), request, context)

    def method(self, structure: Structure) -> Method:
        """For the queries in ``SUMS``: the method that gives the route's values and derivatives."""
        raise NotImplementedError

    def draw(self, potentials: Potentials, noise: Tensor, context: Context) -> dict[str, Tensor]:
        """For ``sample``: fields of ``Answer``, from uniform ``noise`` ``[N, B, S]``."""
        raise NotImplementedError


def with_rounding(potentials: Potentials, found: Solution, is_exact: Tensor, roundings: int = 0) -> Solution:
    """``found`` with an estimate of its rounding where it ``is_exact``, and an infinite one elsewhere."""
    size = found.log_z.abs() + potentials.offset.abs()
    error = torch.finfo(size.dtype).eps * (roundings + potentials.structure.num_variables + 16 * size)
    errors = error.where(is_exact & (found.status == 0), math.inf)
    errors = errors.masked_fill(found.status == int(Status.IMPOSSIBLE), 0.0)
    return replace(found, error_estimate=errors, exact=is_exact)
