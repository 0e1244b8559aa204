"""A best state of a planar model without fields, by minimum-weight matching on the dual.

The edges that change when a set of spins flips form a union of the dual's cycles, and the score falls by
twice their sum of ``J s t``. PyMatching finds the cheapest union, but needs integer costs. Rounding them down
makes its answer a lower bound, so a state is proven best once the cheapest union costs zero or more.
"""

import math
from fractions import Fraction

import numpy as np

from torchloop.methods.search.plan import Dual
from torchloop.methods.search.signs import satisfying_states
from torchloop.planning.structure import Structure

# PyMatching keeps integer weights as they are up to the first limit. It doubles their sums into an int32.
_MOST_WEIGHT, _MOST_DISTANCE = (1 << 24) - 1, 1 << 29
_ROUNDING = 2.0**-48
_MOST_MATCHINGS = 64


def best_by_matching(structure: Structure, dual: Dual, couplings: np.ndarray) -> tuple[np.ndarray, bool]:
    """For one instance: a state ``[N]``, and whether it is proven best."""
    differ = couplings < 0
    differ[dual.edges], is_proven = _lightest_cut(dual, couplings[dual.edges])
    states = satisfying_states(structure.num_variables, structure.edges, differ)
    assert states is not None
    return states, is_proven


def _lightest_cut(dual: Dual, couplings: np.ndarray) -> tuple[np.ndarray, bool]:
    """The edges that a best state cuts, and whether that is proven. If a union is negative only through
    rounding, any other cycle lacks one of its edges, so the search leaves each of them out in turn."""
    most = min(_MOST_WEIGHT, _MOST_DISTANCE // dual.span)
    cut, pending, tried = np.zeros(len(couplings), bool), [frozenset[int]()], set[frozenset[int]]()
    if unit := _common_unit(np.abs(couplings), most):
        return _lightest_cycles(dual, np.rint(couplings / unit), pending[0]), True
    for _ in range(_MOST_MATCHINGS):
        costs, left_out = np.where(cut, -couplings, couplings), pending.pop()
        if not (gain := -costs[costs < 0].sum()):
            return cut, True
        bounds = np.minimum(costs, 2 * gain)  # a very strong edge would make the unit coarse
        bounds = np.floor(bounds / np.abs(bounds).max() * most)
        cycles = _lightest_cycles(dual, bounds, left_out)
        if costs[cycles].sum() < -_ROUNDING * np.abs(costs[cycles]).sum():
            cut, pending, tried = cut ^ cycles, [frozenset()], set()
        elif bounds[cycles].sum() < 0:
            if cycles.sum() > _MOST_MATCHINGS:
                break
            branches = [left_out | {edge} for edge in np.flatnonzero(cycles).tolist()]
            pending += [branch for branch in branches if branch not in tried]
            tried.update(branches)
        if not pending:
            return cut, True
    return cut, False


def _common_unit(sizes: np.ndarray, most: int) -> float | None:
    """A number of which each size is a multiple, at most ``most`` times. In that unit, ties are exact."""
    largest, parts = sizes.max(initial=0.0) or 1.0, 1
    while parts <= most:
        multiples = sizes / largest * parts
        misfits = np.flatnonzero(np.abs(multiples - np.rint(multiples)) > _ROUNDING * multiples)
        if not len(misfits):
            return float(largest / parts)
        finer = math.lcm(parts, Fraction(sizes[misfits[0]] / largest).limit_denominator(most).denominator)
        parts = finer if finer > parts else most + 1
    return None


def _lightest_cycles(dual: Dual, costs: np.ndarray, left_out: frozenset[int]) -> np.ndarray:
    """Take every edge of negative cost, then pair up the faces at which an odd number of them end."""
    from pymatching import Matching
    from scipy.sparse import csc_matrix

    used, chosen = np.delete(np.arange(len(costs)), list(left_out)), np.zeros(len(costs), bool)
    faces, chosen[used] = dual.faces[used], costs[used] < 0
    is_odd = np.bincount(dual.faces[chosen].ravel(), minlength=dual.num_faces) % 2
    if is_odd.any():
        columns = np.ones(faces.size, np.uint8), faces.ravel(), 2 * np.arange(len(faces) + 1)
        incidence = csc_matrix(columns, shape=(dual.num_faces, len(faces)))
        matching = Matching.from_check_matrix(
            incidence, np.abs(costs[used]), merge_strategy="smallest-weight"
        )
        chosen[used] ^= matching.decode(is_odd).astype(bool)
    return chosen
