"""Generalised loops: the sets of legs in which no variable and no factor has exactly one.

A loop need not be connected. Its length is its number of factors, which for a pairwise model are its edges.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from torchloop.errors import TooLargeError
from torchloop.planning.structure import Structure
from torchloop.support.caching import planned
from torchloop.support.indexing import IndexMap
from torchloop.support.ragged import padded_columns, run_items, run_owners, run_starts
from torchloop.support.traversal import adjacency_of, two_core

MAX_LOOPS = 1_000_000
MAX_LEGS = 50_000_000  # in all loops together
# A few seconds of search, and more for a large graph.
_STEPS, _STEPS_PER_LEG = 200_000_000, 2_000
_LONGEST_GIRTH_SOUGHT = 8
_BLOCK_LEGS = 1 << 18


@dataclass(frozen=True, eq=False)
class Loops:
    """Loop ``c`` has the structure's legs ``legs[starts[c]:starts[c + 1]]``, in any order."""

    structure: Structure
    starts: np.ndarray
    legs: np.ndarray

    def __len__(self) -> int:
        return len(self.starts) - 1

    def __getitem__(self, loop: int) -> np.ndarray:
        return self.legs[self.starts[loop] : self.starts[loop + 1]]


@planned
def leg_factors(structure: Structure) -> np.ndarray:
    """Leg -> its factor's position in ``structure.scopes``."""
    return run_owners([len(scope) for scope in structure.scopes])


@planned
def generalised_loops(structure: Structure, max_length: int | None) -> Loops:
    """All loops of at most ``max_length`` factors, those with fewer legs first."""
    nodes = structure.num_variables + len(structure.scopes)
    if max_length is None or max_length >= len(structure.scopes):
        max_length, cycles = len(structure.scopes), structure.num_legs - nodes + structure.components.size
        if cycles >= MAX_LOOPS.bit_length():
            raise TooLargeError(
                f"the whole loop series has at least 2^{cycles} - 1 loops on this plan; the limit is "
                f"{MAX_LOOPS:,}. Set `max_length`, or use Exact() or Pfaffian()."
            )
    # A loop with less room left than the shortest loop needs can only grow from its own nodes.
    short = range(2, min(max_length // 2, _LONGEST_GIRTH_SOUGHT) + 1)
    girth = next((length for length in short if _search(structure, length, length, 0)[0]), short.stop)
    if girth in short:
        _refuse_combinations(structure, max_length, girth)
    count, starts, legs = _search(structure, max_length, girth, MAX_LOOPS)
    if count < 0:
        reason = f"more than {MAX_LOOPS:,} loops, or more than {MAX_LEGS:,} legs in them"
        raise TooLargeError(
            f"the loop series up to length {max_length} has "
            f"{reason if count == -1 else 'too many candidate loops to search'} on this plan. "
            "Lower `max_length`, or use Exact() or Pfaffian()."
        )
    sizes = np.diff(starts[: count + 1])
    order = np.argsort(sizes, kind="stable")
    pieces = [legs[starts[order[sizes[order] == size], None] + np.arange(size)] for size in np.unique(sizes)]
    sorted_legs = np.concatenate([legs[:0], *(piece.ravel() for piece in pieces)])
    return Loops(structure, np.concatenate([[0], np.cumsum(sizes[order])]), sorted_legs)


def _refuse_combinations(structure: Structure, max_length: int, girth: int) -> None:
    """Shortest loops that start on different legs are independent: any few XOR to a new loop."""
    count, starts, legs = _search(structure, girth, girth, MAX_LOOPS)
    independent = len(np.unique(legs[starts[: count if count >= 0 else starts.argmax()]]))
    least = sum(math.comb(independent, size + 1) for size in range(min(max_length // girth, 20)))
    if least > MAX_LOOPS:
        raise TooLargeError(
            f"the loop series up to length {max_length} has at least {least:.2g} loops on this plan; the "
            f"limit is {MAX_LOOPS:,}. Lower `max_length`, or use Exact() or Pfaffian()."
        )


def _search(
    structure: Structure, max_length: int, girth: int, room: int
) -> tuple[int, np.ndarray, np.ndarray]:
    # Pages that the search never writes are never taken from the system.
    starts, legs = np.zeros(room + 1, np.int64), np.empty(MAX_LEGS if room else 0, np.int32)
    graph = _incidence(structure)
    if not len(graph[2]):
        return 0, starts, legs
    from torchloop.methods.loop_series.search import search  # it imports Numba

    steps = _STEPS + _STEPS_PER_LEG * structure.num_legs
    return search(*graph, structure.num_variables, int(max_length), girth, steps, starts, legs), starts, legs


@planned
def _incidence(structure: Structure) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The first three arguments of the search, without the trees that hang off the loops."""
    ends = np.stack([structure.legs.index, structure.num_variables + leg_factors(structure)], 1)
    in_core = np.zeros(structure.num_variables + len(structure.scopes), bool)
    in_core[list(two_core(adjacency_of(ends.tolist())))] = True
    legs = np.flatnonzero(in_core[ends].all(1))
    nodes = ends[legs].ravel()
    starts = np.cumsum([0, *np.bincount(nodes, minlength=len(in_core)).tolist(), len(legs)])
    return ends, starts, np.concatenate([legs[np.argsort(nodes, kind="stable") // 2], legs])


@dataclass(frozen=True, eq=False)
class Monomials:
    """Each loop's term as a product of moments.

    Moments are numbered: first the number 1; then one per entry of the structure's tables, for the legs whose
    state is 1 in that entry; then the ``degrees``-th of each of ``variables``.
    """

    variables: IndexMap
    degrees: np.ndarray
    blocks: list[tuple[IndexMap, int]]  # the moments of a run of loops as [moments, loops], and its length


@planned
def monomials(loops: Loops) -> Monomials:
    structure = loops.structure
    # A variable's second moment is 1, so only higher ones are listed.
    extra = np.maximum(structure.degrees - 2, 0)
    offsets, (variables, degrees) = run_starts(extra), run_items(extra)
    factor_of, arities = leg_factors(structure), np.bincount(leg_factors(structure))
    first_entry = run_starts(1 << arities)
    bit = 1 << (np.cumsum(arities)[factor_of] - 1 - np.arange(structure.num_legs))
    blocks = []
    for starts in _blocks(loops.starts):
        legs, count = loops.legs[starts[0] : starts[-1]], len(starts) - 1
        owner = run_owners(np.diff(starts))
        loop, factor, subset = _totals(owner, factor_of[legs], bit[legs])
        other, variable, degree = _totals(owner, structure.legs.index[legs], np.ones(len(legs), np.int64))
        on_variables = (1 + structure.num_entries + offsets[variable] + degree - 3)[degree > 2]
        moments = np.concatenate([1 + first_entry[factor] + subset, on_variables])
        table = padded_columns(np.concatenate([loop, other[degree > 2]]), moments, count, 0)
        blocks.append((IndexMap(table, 1 + structure.num_entries + len(variables)), count))
    return Monomials(IndexMap(variables, structure.num_variables), 3.0 + degrees, blocks)


def _blocks(starts: np.ndarray) -> Iterator[np.ndarray]:
    first = 0
    while first < len(starts) - 1:
        last = max(first + 1, int(np.searchsorted(starts, starts[first] + _BLOCK_LEGS, "right")) - 1)
        yield starts[first : last + 1]
        first = last


def _totals(loops: np.ndarray, nodes: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, ...]:
    """Each distinct pair of a loop and a node, and the sum of its ``values``."""
    size = nodes.max() + 1
    keys, inverse = np.unique(loops * size + nodes, return_inverse=True)
    return keys // size, keys % size, np.bincount(inverse, values).astype(np.int64)
