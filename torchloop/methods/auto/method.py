"""Which routes a plan's instances may take, cheapest first, and within what budget."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import NamedTuple

from torch import Tensor

from torchloop.errors import TorchloopError
from torchloop.methods.auto.ladder import Ladder
from torchloop.methods.auto.rungs import Bond, Eliminated, FieldFree, Rung, Unchecked
from torchloop.methods.auto.unchecked import best_unchecked
from torchloop.methods.base import Context, Method, Solution
from torchloop.methods.boundary import BoundaryMPS
from torchloop.methods.boundary.plans.drawing import find_drawing
from torchloop.methods.exact import Exact
from torchloop.methods.exact.plans.contractions import elimination_order
from torchloop.planning.structure import Structure
from torchloop.potentials import Potentials
from torchloop.support.caching import planned


class _Budget(NamedTuple):
    """For one instance. No route takes more than 4 GiB."""

    width: int  # of an elimination
    entries: int  # of all its tables, besides _ENTRIES_PER_VARIABLE
    work: int  # of a contraction above _LEAST_BOND


AIMING, REQUIRED = _Budget(24, 1 << 29, 1 << 33), _Budget(26, 1 << 32, 1 << 37)
_AIM = 1e-6
_ENTRIES_PER_VARIABLE = 1 << 13
# Bonds 2 and 4 can agree on a wrong value when cold, so the first that may be accepted is 6.
_BONDS, _LEAST_BOND = (4, 6, 8, 12, 16, 24, 32, 48, 64), 8
_WORK_PER_ENTRY = 16  # a contraction's multiplications, in the time that elimination takes for one entry
_CHEAP_ENTRIES_PER_VARIABLE = 1 << 13  # as dear as the bonds up to 8: a square lattice of side 14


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
            only in ``error_estimate``.
    """

    max_error: float | None = None
    has_error_estimate = True

    def __post_init__(self) -> None:
        given = self.max_error
        if given is not None and (
            isinstance(given, bool) or not isinstance(given, Real) or not 0 < float(given) < math.inf
        ):
            raise TorchloopError(
                f"`max_error` is {given!r}; expected a positive number of nats such as 1e-6, or None."
            )

    def resolve(self, structure: Structure) -> Ladder:
        is_required = self.max_error is not None
        rungs = _rungs(structure, is_required)
        shown = rungs[0].method if len(rungs) == 1 else self
        return Ladder(rungs, float(self.max_error or _AIM), is_required, shown)

    def solve(self, potentials: Potentials, context: Context, start: Tensor | None = None) -> Solution:
        return self.resolve(potentials.structure).solve(potentials, context, start)


def is_within(structure: Structure, budget: _Budget) -> bool:
    """Whether elimination is."""
    order, allowance = elimination_order(structure), _ENTRIES_PER_VARIABLE * structure.num_variables
    return order.width <= budget.width and order.entries <= budget.entries + allowance


def is_cheap(structure: Structure) -> bool:
    """Whether elimination costs no more than the low bonds."""
    return elimination_order(structure).entries <= _CHEAP_ENTRIES_PER_VARIABLE * structure.num_variables


def has_boundary(structure: Structure) -> bool:
    return find_drawing(structure) is not None and BoundaryMPS(4).fits(structure)


@planned
def _rungs(structure: Structure, is_required: bool) -> tuple[Rung, ...]:
    budget, order = REQUIRED if is_required else AIMING, elimination_order(structure)
    can_eliminate = is_within(structure, budget) and Exact().fits(structure, 0)
    exact: list[Rung] = [Eliminated(Exact())] if can_eliminate else []
    if exact and (not is_required or is_cheap(structure)):
        return tuple(exact)
    if not has_boundary(structure):
        field_free: list[Rung] = [FieldFree(Exact(), True)] if is_required else []
        return tuple(exact or [*field_free, Unchecked(best_unchecked(structure), not is_required)])
    if exact:
        return (*planar_rungs(min(budget.work, _WORK_PER_ENTRY * order.entries // 2), False), *exact)
    return planar_rungs(budget.work, True)


def planar_rungs(most_work: float, raises_precision: bool) -> tuple[Rung, ...]:
    """Those that need no elimination. A Pfaffian in higher precision is about as dear as the low bonds."""
    # Sweeps in one direction can all drop the same phase, so each bond goes across the last.
    methods = [BoundaryMPS(bond, crosswise=place % 2 == 0) for place, bond in enumerate(_BONDS)]
    low = [Bond(method, math.inf) for method in methods if method.bond <= _LEAST_BOND]
    high = [Bond(method, most_work) for method in methods if method.bond > _LEAST_BOND]
    return FieldFree(Exact(), False), *low, *[FieldFree(Exact(), True)] * raises_precision, *high
