"""The last route: the best of the BP methods, for a plan on which nothing can check the answer."""

from dataclasses import dataclass

from torchloop.errors import NonPlanarError, TooLargeError
from torchloop.methods.base import Context, Method, Solution
from torchloop.methods.boundary.route import has_boundary
from torchloop.methods.bp import BP
from torchloop.methods.conditioned import Conditioned
from torchloop.methods.exact.plans.contractions import elimination_order
from torchloop.methods.exact.routes import PFAFFIAN_ROUNDINGS, has_no_field
from torchloop.methods.pfaffian import Pfaffian
from torchloop.methods.pfaffian.series.pairs import PfaffianPairs
from torchloop.methods.route import SUMS, Request, Route, with_rounding
from torchloop.planning.embedding import find_surface, require_surface, wide_factor_variables
from torchloop.planning.skew_matrix import skew_matrix
from torchloop.planning.structure import Structure
from torchloop.potentials import Potentials
from torchloop.support.caching import planned

# Limits on the matrix entries that one instance's Pfaffians update. A 64 x 64 lattice has 3 million.
_PAIRS_UPDATES = 100_000_000
_CLAMPED_UPDATES = 10_000_000
_MOST_CLAMPED = 4


@dataclass(frozen=True)
class UncorrectedBP(BP):
    """BP, where the caller had asked for the best."""

    def notice(self, structure: Structure) -> str | None:
        return (
            f"This is BP alone, with no loop correction: the graph is too wide for Exact() (width "
            f"{elimination_order(structure).width}), and {_obstacle(structure)}."
        )


class Unchecked(Route):
    name, queries, is_final = "BP methods", SUMS, True
    takes_many_states = True
    description = (
        "an approximation that nothing checks, unless it is the Pfaffian of an instance without fields"
    )
    caveat = (
        "Nothing can check an answer on this graph, which is wide, and not planar or too large. With "
        "fields it is approximate, as is any second derivative in the fields."
    )

    def obstacle(self, structure: Structure, request: Request) -> str | None:
        return "a boundary gives answers that can be checked" if has_boundary(structure) else None

    def attempt(self, potentials: Potentials, request: Request, context: Context) -> Solution:
        # Under a strict request, ``FieldFree`` has given the exact values. It sends an instance without
        # fields here only for its second derivative in the fields, which is not exact.
        structure = potentials.structure
        is_exact = has_no_field(potentials) & (not request.is_strict and is_exact_without_fields(structure))
        found = super().attempt(potentials, request, context)
        return with_rounding(potentials, found, is_exact, PFAFFIAN_ROUNDINGS)

    def method(self, structure: Structure) -> Method:
        return best_unchecked(structure)


@planned
def best_unchecked(structure: Structure) -> Method:
    """``PfaffianPairs`` or ``Pfaffian``, on as many clamped copies as are affordable; or else BP."""
    if _obstacle(structure):
        return UncorrectedBP()
    matrix = skew_matrix(structure)
    updates = matrix.total_updates << len(wide_factor_variables(structure))
    method: Method = PfaffianPairs() if updates <= _PAIRS_UPDATES and _takes_pairs(structure) else Pfaffian()
    clamped = min(_MOST_CLAMPED, (_CLAMPED_UPDATES // max(1, updates)).bit_length() - 1)
    # Clamping makes fields, so it would spoil the instances that are exact as they stand.
    if clamped > 0 and not is_exact_without_fields(structure):
        method = Conditioned(clamped, method)
    return method.resolve(structure)


def is_exact_without_fields(structure: Structure) -> bool:
    return structure.is_pairwise and not _obstacle(structure) and not require_surface(structure).dropped_links


@planned
def _obstacle(structure: Structure) -> str | None:
    """Why there is no Pfaffian, if there is none."""
    if not structure.is_binary:
        return "no boundary serves it, and Pfaffians take only variables with two states"
    try:
        if structure.nonplanar == "subgraph" or find_surface(structure) is not None:
            skew_matrix(structure)
            return None
    except TooLargeError:
        return "its genus or its factors are too large for Pfaffians"
    return 'it is not planar. Build the Plan with nonplanar="subgraph" to correct for most of its loops'


def _takes_pairs(structure: Structure) -> bool:
    try:
        PfaffianPairs().resolve(structure)
    except (NonPlanarError, TooLargeError):
        return False
    return True
