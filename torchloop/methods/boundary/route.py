"""A boundary contraction at one bond dimension, as a route."""

from dataclasses import dataclass

from torch import Tensor

from torchloop.methods.base import Context, Method
from torchloop.methods.boundary.estimate import rounding
from torchloop.methods.boundary.method import BoundaryMPS
from torchloop.methods.boundary.plans.drawing import find_drawing, require_drawing
from torchloop.methods.boundary.states.walk import draw_guided
from torchloop.methods.route import SUMS, Answer, Request, Route
from torchloop.planning.structure import Structure
from torchloop.potentials import Potentials
from torchloop.support.caching import planned

# The bonds up to 8 cost about as much as eliminating a square lattice of side 14. No budget limits them.
LOW_BOND, LOW_BONDS_COST = 8, 1 << 13


def cost_factor(structure: Structure) -> float:
    """A contraction's cost beside that of a binary model. A site and its centre grow with the states."""
    return max(1.0, structure.max_states / 2) ** 2


@planned
def has_boundary(structure: Structure) -> bool:
    return find_drawing(structure) is not None and BoundaryMPS(4).fits(structure)


@dataclass(frozen=True)
class Boundary(Route):
    contraction: BoundaryMPS
    needs_checks: bool = True  # A caller who names a bond gets it as it is, with no check against another.
    # A high bond takes time to plan, so its true cost is only weighed when it is due, in ``serves``.
    name, queries, usual_cost = "boundary", (*SUMS, "sample"), LOW_BONDS_COST
    description = "an estimate, from comparing each bond with the one before"
    takes_many_states = True

    @property
    def variant(self) -> str:
        return f"bond {self.contraction.bond}"

    def cost(self, structure: Structure, request: Request) -> float:
        return self.usual_cost * cost_factor(structure)

    def obstacle(self, structure: Structure, request: Request) -> str | None:
        if not has_boundary(structure):
            return "`plan` is not planar, or its boundary needs more than 4 GiB"
        if self.contraction.bond <= 4 and require_drawing(structure).merger:
            return "an 8-connected lattice can have four phases, and bonds 4 and 6 then lose the same states"
        return None

    def late_obstacle(self, structure: Structure, request: Request) -> str | None:
        method = self.contraction
        if not method.fits(structure):
            return "one instance would need more than 4 GiB"
        is_costly = method.bond > LOW_BOND and method.shapes(structure).work > request.work
        return "that would take longer than the budget allows" if is_costly else None

    def serves(self, potentials: Potentials, request: Request, best: Answer) -> Tensor | bool:
        if not self.needs_checks:
            return True
        method, structure = self.contraction, potentials.structure
        bond, shapes = method.bond, method.shapes(structure)
        if self.late_obstacle(structure, request):
            return False
        errors = best.error_estimate
        assert errors is not None
        # An estimate of a nat or more at bond 16 usually means that float64 has run out of range. A larger
        # bond helps neither then, nor once the estimate is down to rounding.
        # But K ordered phases that tie need a bond of K, and one more to compare it with.
        is_early = bond <= max(16, 2 * structure.max_states)
        return ((errors < 1) | is_early) & ~(errors < 2 * rounding(shapes, best.log_z.abs()))

    def method(self, structure: Structure) -> Method:
        return self.contraction

    def draw(self, potentials: Potentials, noise: Tensor, context: Context) -> dict[str, Tensor]:
        return draw_guided(potentials, self.contraction, noise, context)
