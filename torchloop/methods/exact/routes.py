"""The exact routes: variable elimination, and the Pfaffian for instances without fields."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchloop.errors import TooLargeError
from torchloop.methods.base import Context, Method, Solution
from torchloop.methods.boundary.route import LOW_BONDS_COST, has_boundary
from torchloop.methods.exact.field_free import evaluate_field_free, solve_field_free
from torchloop.methods.exact.method import Exact
from torchloop.methods.exact.plans.apex import COUPLED, Apex, find_apex
from torchloop.methods.exact.plans.contractions import elimination_order
from torchloop.methods.exact.states import best_exactly, draw_exactly, fits
from torchloop.methods.route import SUMS, Answer, Request, Route, with_rounding
from torchloop.methods.search.scores import scored
from torchloop.planning.structure import Structure
from torchloop.potentials import IsingPotentials, Potentials
from torchloop.sparse.extended import TOLERANCE_BITS
from torchloop.status import Status

PFAFFIAN_ROUNDINGS = 1 << (52 - TOLERANCE_BITS)  # the most that any of the Pfaffian's own checks allows
_ALLOWANCE = 1 << 13  # table entries per variable that do not count against the budget


class Elimination(Route):
    name, queries, is_final = "elimination", (*SUMS, "sample", "most_likely"), True
    description, takes_many_states = "exact, for every instance", True

    def cost(self, structure: Structure, request: Request) -> float:
        # Without ``max_error`` the budget is small, and within it an exact sum is preferred to any estimate.
        is_preferred = request.query in SUMS and not request.is_strict
        return 0 if is_preferred else elimination_order(structure).entries / max(1, structure.num_variables)

    def obstacle(self, structure: Structure, request: Request) -> str | None:
        order = elimination_order(structure)
        if (
            order.width > request.width
            or order.entries > request.entries + _ALLOWANCE * structure.num_variables
        ):
            return f"`plan` has width {order.width}, and its tables are beyond the budget"
        is_small = fits(structure, request.query, Exact.max_bytes)
        return None if is_small else f"`plan` has width {order.width}, and its tables need more than 4 GiB"

    def require(self, structure: Structure, request: Request) -> None:
        if not fits(structure, request.query, Exact.max_bytes):
            raise TooLargeError(
                f"`plan` has width {elimination_order(structure).width}, so route='elimination' needs more "
                "than 4 GiB. Use route='auto'."
            )

    def attempt(self, potentials: Potentials, request: Request, context: Context) -> Solution:
        if request.query == "most_likely":
            return scored(potentials, best_exactly(potentials), True)
        if request.query == "sample":  # The draws are sure to be exact, and ln Z comes with them.
            zeros = torch.zeros_like(potentials.offset)
            return Solution(zeros, zeros.long(), error_estimate=zeros, exact=zeros == 0)
        found = Exact().solve(potentials, context)
        return with_rounding(potentials, found, found.log_z.isfinite())

    def method(self, structure: Structure) -> Method:
        return Exact()

    def draw(self, potentials: Potentials, noise: Tensor, context: Context) -> dict[str, Tensor]:
        states, log_z = draw_exactly(potentials, noise)
        return {
            "states": states.permute(1, 2, 0),
            "log_weight": log_z[:, None].expand(noise.shape[1:]),
            "log_z": log_z,
            "status": log_z.isneginf() * int(Status.IMPOSSIBLE),
        }


@dataclass(frozen=True)
class FieldFree(Route, Method):
    """The Pfaffian, for pairwise instances without fields on a planar graph, a torus or an embedding."""

    raises_precision: bool
    name, queries, usual_cost, has_field_curvature = "Pfaffian", SUMS, LOW_BONDS_COST, False
    description = "exact, for the instances that have no fields and no evidence"

    @property
    def variant(self) -> str:
        return "in higher precision" if self.raises_precision else "in the working precision"

    def obstacle(self, structure: Structure, request: Request) -> str | None:
        if self.raises_precision and not Elimination().obstacle(structure, request):
            return "elimination is within the budget, so no higher precision is needed"
        is_needed = has_boundary(structure) or (self.raises_precision and request.is_strict)
        return None if is_needed else "`plan` has no boundary, and the next route takes the Pfaffian itself"

    def late_obstacle(self, structure: Structure, request: Request) -> str | None:
        return None if _apex(structure) else "it needs pairwise factors on a plane, a torus or an embedding"

    def serves(self, potentials: Potentials, request: Request, best: Answer) -> Tensor | bool:
        rows = has_no_field(potentials)
        return bool(rows.any() and _apex(potentials.structure)) and rows

    def method(self, structure: Structure) -> Method:
        return self

    def numbers_per_row(self, structure: Structure, context: Context, order: int) -> int:
        return 0  # The routes that follow it set the size of a chunk.

    def solve(self, potentials: Potentials, context: Context, start: Tensor | None = None) -> Solution:
        apex = _apex(potentials.structure)
        assert apex
        log_z, trusted = solve_field_free(potentials, apex, context, self.raises_precision)
        found = Solution(log_z, torch.where(trusted, 0, int(Status.PRECISION_LOST)))
        return with_rounding(potentials, found, trusted, PFAFFIAN_ROUNDINGS)

    def evaluate(
        self, potentials: Potentials, messages: Tensor | None, context: Context, order: int
    ) -> tuple[Tensor, Tensor | None]:
        apex = _apex(potentials.structure)
        assert apex
        return evaluate_field_free(potentials, apex, context, order), None


def has_no_field(potentials: Potentials) -> Tensor:
    return ~potentials.fields.any(1) & isinstance(potentials, IsingPotentials)


def _apex(structure: Structure) -> Apex | None:
    return find_apex(structure, np.full(structure.num_variables, COUPLED))
