"""Which routes there are, what each query asks of them, and which of them a structure gets."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any

from torch import Tensor

from torchloop.errors import NonPlanarError, TooLargeError, TorchloopError, require_choice
from torchloop.methods.auto.explain import explanation
from torchloop.methods.auto.loop import BestStateLoop, RouteLoop, SampleLoop
from torchloop.methods.auto.phases.splitting import with_splitting
from torchloop.methods.auto.sums import SumLoop
from torchloop.methods.auto.unchecked import Unchecked
from torchloop.methods.base import Context, Method, Solution, require_states
from torchloop.methods.boundary import BoundaryMPS
from torchloop.methods.boundary.plans.drawing import find_drawing
from torchloop.methods.boundary.route import Boundary
from torchloop.methods.exact import Exact
from torchloop.methods.exact.plans.contractions import elimination_order
from torchloop.methods.exact.routes import Elimination, FieldFree
from torchloop.methods.exact.states import fits
from torchloop.methods.route import SUMS, Request, Route
from torchloop.methods.search.integer_route import IntegerProgram, allowed_time
from torchloop.methods.search.routes import (
    Annealing,
    Beam,
    Cut,
    LocalSearch,
    Matching,
    Parity,
    missing_matching,
)
from torchloop.planning.plan import Plan
from torchloop.planning.structure import Structure
from torchloop.potentials import Potentials

# For each query: the error estimate that ``Auto()`` aims at, and the one above which it flags an instance.
TOLERANCES = {
    "log_partition": (1e-6, math.inf),
    "observables": (1e-6, 1e-2),
    "correlations": (1e-6, 1e-2),
    "sample": (1e-3, 1.0),
    "most_likely": (0.0, math.inf),
}
# The weights of draws make up for a boundary whose estimate is a few nats, but not for much more.
_TOLERATED_AT_A_NAMED_BOND = 10.0

# Sweeps in one direction can all drop the same phase, so each bond sweeps across the one before it. Bonds 2
# and 4 can agree on a wrong value in a cold model, so the first pair to be compared is 4 and 6.
_BONDS = [
    Boundary(BoundaryMPS(bond, crosswise=place % 2 == 0))
    for place, bond in enumerate((4, 6, 8, 12, 16, 24, 32, 48, 64))
]
# Routes are tried by rising cost, and in this order where they cost the same.
ROUTES = (
    Elimination(),
    Cut(),
    Matching(),
    FieldFree(raises_precision=False),
    *_BONDS[:3],
    FieldFree(raises_precision=True),
    *_BONDS[3:],
    Parity(),
    Beam(),
    LocalSearch(),
    Annealing(),
    IntegerProgram(),
    Unchecked(),
)
BEST_STATE_ROUTES = {route.name: route for route in ROUTES if "most_likely" in route.queries}
_WORK_PER_ENTRY = 16  # a contraction's multiplications, in the time that elimination takes for one entry


@dataclass(frozen=True)
class Auto(Method):
    """For each instance, the cheapest route that is accurate enough. It always fills ``error_estimate``.

    The routes are variable elimination, the exact Pfaffian where there is no field, and ``BoundaryMPS`` at
    rising bonds, each checked against the last. A wide graph that is not planar gets the best BP method,
    with an infinite estimate. Derivatives take the same route, except where the Pfaffian's are not exact.

    Examples:
        >>> import torchloop
        >>> model = torchloop.generators.random_ising(torchloop.generators.grid(6), 3)
        >>> torchloop.log_partition(model, torchloop.Auto(max_error=1e-6)).ok
        tensor([True, True, True])

    Args:
        max_error: in nats. ``ok`` then means that it was met; any other instance gets the best value found
            and ``Status.INACCURATE``. Without it, the aim is 1e-6 within a smaller budget, and a miss shows
            in ``error_estimate``, and above 0.01 in an ``ApproximationWarning``.
    """

    max_error: float | None = None
    has_error_estimate = takes_many_states = True

    def __post_init__(self) -> None:
        given = self.max_error
        if given is not None and (
            isinstance(given, bool) or not isinstance(given, Real) or not 0 < float(given) < math.inf
        ):
            raise TorchloopError(
                f"`max_error` is {given!r}; expected a positive number of nats such as 1e-6, or None."
            )

    def resolve(self, structure: Structure, query: str = "log_partition") -> SumLoop:
        request, aim, tolerated = self._terms(query)
        routes = usable_routes(structure, request)
        if isinstance(routes[-1], Unchecked) and tolerated < math.inf and not request.is_strict:
            # Only a strict request tells the exact derivatives on a wide torus from the approximate ones.
            return Auto(tolerated).resolve(structure, query)
        if isinstance(routes[-1], Elimination):  # No bond may cost more than half of the exact answer.
            work = _WORK_PER_ENTRY * elimination_order(structure).entries // 2
            request = request._replace(work=min(request.work, work))
        last = routes[-1].method(structure)
        notice = last.notice(structure) or routes[-1].caveat
        shown, routes = last if len(routes) == 1 else self, with_splitting(routes, structure, request, aim)
        return SumLoop(routes, request, aim, tolerated, notice, shown=shown)

    def solve(self, potentials: Potentials, context: Context, start: Tensor | None = None) -> Solution:
        return self.resolve(potentials.structure).solve(potentials, context, start)

    def explain(self, model: Any = None, query: str = "log_partition") -> str:
        """The routes that a call would try on ``model``, in order, and why the others cannot serve.

        Nothing is solved. ``Auto.explain(model)`` is short for ``Auto().explain(model)``.

        Args:
            model: a model or a plan.
            query: the name of the call. ``"marginals"`` and ``"log_prob"`` go as ``"log_partition"`` does.
        """
        if not isinstance(self, Auto):
            return Auto().explain(self, query if model is None else model)
        if not isinstance(plan := getattr(model, "plan", model), Plan):
            raise TorchloopError(f"`model` is a {type(model).__name__}; expected a model or a Plan.")
        require_choice("query", query, (*TOLERANCES, "marginals", "log_prob"))
        query, structure = query if query in TOLERANCES else "log_partition", plan.structure
        if query == "most_likely":
            loop: RouteLoop = best_state_loop("auto", Request(query).beam, structure)
        else:
            loop = self.resolve(structure, query) if query in SUMS else self._sampling(structure)
        return explanation(loop, [route for route in ROUTES if query in route.queries], structure)

    def _sampling(self, structure: Structure) -> SampleLoop:
        """It has no routes if none can draw from ``structure``."""
        request, aim, tolerated = self._terms("sample")
        routes = usable_routes(structure, request)
        return SampleLoop(routes and with_splitting(routes, structure, request, aim), request, aim, tolerated)

    def _terms(self, query: str) -> tuple[Request, float, float]:
        """The request, the aim, and the most that is tolerated. ``max_error`` brings a larger budget."""
        if self.max_error is None:
            return Request(query), *TOLERANCES[query]
        request = Request(query, is_strict=True, width=26, entries=1 << 32, work=1 << 37)
        return request, float(self.max_error), float(self.max_error)


def usable_routes(structure: Structure, request: Request) -> tuple[Route, ...]:
    """Those that meet no obstacle, cheapest first, up to the first that is final."""
    offered, usable = (route for route in ROUTES if request.query in route.queries), []
    for route in sorted(offered, key=lambda route: route.cost(structure, request)):
        if not route.any_obstacle(structure, request):
            usable.append(route)
            if route.is_final:
                break
    return tuple(usable)


def sample_loop(method: Method, structure: Structure) -> SampleLoop:
    """The routes by which ``method`` draws from ``structure``. Raises if there are none."""
    require_states(method, structure)
    if isinstance(method, BoundaryMPS):
        method.resolve(structure)
        route = Boundary(method, needs_checks=False) if structure.num_variables else Elimination()
        return SampleLoop((route,), Request("sample"), tolerated=_TOLERATED_AT_A_NAMED_BOND)
    if isinstance(method, Exact):
        if not fits(structure, "sample", method.max_bytes):
            raise TooLargeError(
                f"`plan` has width {elimination_order(structure).width}, and exact samples need all its "
                f"tables at once, which is more than `max_bytes`, {method.max_bytes:,}. On a planar plan "
                "use Auto(), whose weighted samples are unbiased; or raise `max_bytes`."
            )
        return SampleLoop((Elimination(),), Request("sample"))
    if not isinstance(method, Auto):
        raise TorchloopError(
            f"`method` is {type(method).__name__}, which cannot draw samples; expected Auto(), Exact() or "
            "BoundaryMPS(bond)."
        )
    if (loop := method._sampling(structure)).routes:
        return loop
    if find_drawing(structure) is not None:
        BoundaryMPS(4).resolve(structure)  # This raises, and says how much memory it needs.
    raise NonPlanarError(
        f"`plan` is not planar, and has width {elimination_order(structure).width}; independent samples "
        "need a planar plan, or one that is narrow enough for elimination in 4 GiB (about width 20). Use "
        "open boundaries, or a Markov chain from another library."
    )


def best_state_loop(
    name: str, beam: int, structure: Structure, seconds: float | None = None
) -> BestStateLoop:
    """The route of this ``name``, or all the usable ones for ``"auto"``."""
    request = Request("most_likely", beam=beam, time_limit=allowed_time(seconds, name))
    if name == "auto":
        routes = usable_routes(structure, request)
        notice = None if routes[-1].is_final else missing_matching(structure)
        return BestStateLoop(routes, request, *TOLERANCES["most_likely"], notice)
    if not (structure.is_binary or BEST_STATE_ROUTES[name].takes_many_states):
        raise TorchloopError(
            f"`route` is {name!r}, which takes only variables with two states. Use route='auto'."
        )
    BEST_STATE_ROUTES[name].require(structure, request)
    return BestStateLoop((BEST_STATE_ROUTES[name] if structure.num_variables else Elimination(),), request)
