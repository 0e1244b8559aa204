"""Routes to a best state: cuts, matchings and listing, which prove it, and searches, which do not."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial, reduce
from importlib.util import find_spec

import numpy as np
import torch
from torch import Tensor

from torchloop.errors import NonPlanarError
from torchloop.kernels.progress import progress
from torchloop.methods.base import Context, Solution
from torchloop.methods.boundary import BoundaryMPS
from torchloop.methods.boundary.route import has_boundary
from torchloop.methods.boundary.states.beam import beam_search
from torchloop.methods.exact.field_free import field_free_groups
from torchloop.methods.route import Answer, Request, Route
from torchloop.methods.search.cut import best_by_cut
from torchloop.methods.search.local_moves import anneal, descend, merged, recombine
from torchloop.methods.search.local_search import local_search
from torchloop.methods.search.matching import best_by_matching
from torchloop.methods.search.parity import MOST_VARIABLES, best_by_listing
from torchloop.methods.search.plan import dual
from torchloop.methods.search.scores import rescaled, scored, softened
from torchloop.planning.structure import Structure
from torchloop.potentials import IsingPotentials, Potentials, TablePotentials

# The boundaries that guide a beam, each with the strength to which the median factor is cooled for it.
_GUIDES = (BoundaryMPS(8), 4.0), (BoundaryMPS(8, crosswise=True), 2.0)
_NEEDS_MATCHING = (
    'PyMatching, which is not installed: run `pip install ".[matching]"` in a clone of torchloop'
)


class _OnHost(Route):
    """A route for pairwise models through a library that takes one instance at a time, on the host."""

    queries, usual_cost = ("most_likely",), 1 << 10

    def obstacle(self, structure: Structure, request: Request) -> str | None:
        return (
            None
            if structure.is_pairwise
            else "`plan` has factors of three or more variables; expected pairs only"
        )


class Cut(_OnHost):
    name, description = "cut", "a proof, for the instances without frustration"

    def attempt(self, potentials: Potentials, request: Request, context: Context) -> Solution:
        # In float32, the huge number that stands for a zero would round off the fields beside it.
        ising = _as_ising(potentials.map(lambda values: values.cpu().double()))
        cuts = map(partial(best_by_cut, ising.structure.edges), ising.weights.numpy(), ising.fields.numpy())
        return _collected("minimum cuts", potentials, ((row, cut, True) for row, cut in enumerate(cuts)))


class Matching(_OnHost):
    name, description = "matching", "a proof, for planar instances whose fields vanish or lie on one face"

    def obstacle(self, structure: Structure, request: Request) -> str | None:
        lack = None if find_spec("pymatching") else f"it needs {_NEEDS_MATCHING}"
        return super().obstacle(structure, request) or lack

    def require(self, structure: Structure, request: Request) -> None:
        if structure.is_pairwise and dual(structure) is None:
            raise NonPlanarError("`route` is 'matching', but `plan` is not planar. Use route='auto'.")
        if structure.is_pairwise and not find_spec("pymatching"):
            raise ImportError(f"route='matching' needs {_NEEDS_MATCHING}.")
        super().require(structure, request)

    def attempt(self, potentials: Potentials, request: Request, context: Context) -> Solution:
        return _collected("matchings", potentials, _matchings(_as_ising(potentials), context))


class Parity(Route):
    name, queries = "parity", ("most_likely",)
    description = "a proof, for the instances whose zeros are parity checks that few states pass"

    def obstacle(self, structure: Structure, request: Request) -> str | None:
        if structure.is_pairwise:
            return "`plan` has no factor of three or more variables"
        is_small = structure.num_variables <= MOST_VARIABLES
        return None if is_small else f"`plan` has more than {MOST_VARIABLES:,} variables"

    def attempt(self, potentials: Potentials, request: Request, context: Context) -> Solution:
        host = potentials.map(lambda values: values.cpu().double())
        found = ((row, best_by_listing(host.rows(slice(row, row + 1))), True) for row in range(len(host)))
        return _collected("parity checks", potentials, found)


class Beam(Route):
    name, queries, takes_many_states = "beam", ("most_likely",), True
    description = "a search that a boundary guides, with no proof"

    def obstacle(self, structure: Structure, request: Request) -> str | None:
        if not structure.is_binary:
            return "with more than two states it is slow, so it runs only when it is named"
        return None if has_boundary(structure) else "`plan` has no boundary to guide it"

    def require(self, structure: Structure, request: Request) -> None:
        BoundaryMPS(4).resolve(structure)

    def attempt(self, potentials: Potentials, request: Request, context: Context) -> Solution:
        found = []
        for method, strength in _GUIDES:
            method = method if method.fits(potentials.structure) else replace(method, bond=4)
            found.append(beam_search(rescaled(potentials, strength), method, request.beam, context))
        return scored(potentials, descend(potentials, reduce(partial(recombine, potentials), found)), False)


class LocalSearch(Route):
    name, queries, takes_many_states = "local_search", ("most_likely",), True
    description = "exact moves in large windows, with no proof, unless a beam has found a state of spins"

    def serves(self, potentials: Potentials, request: Request, best: Answer) -> Tensor | bool:
        """After a beam search on spins, only the instances for which that found no possible state."""
        is_missing, structure = best.log_z == -math.inf, potentials.structure
        return bool(is_missing.all()) or not (structure.is_binary and has_boundary(structure)) or is_missing

    def improve(
        self, potentials: Potentials, rows: Tensor, best: Answer, request: Request, context: Context
    ) -> Solution:
        start, own = None if best.states is None else best.states[rows].T[:, :, None], potentials.rows(rows)
        return scored(own, local_search(own, start), False)


class Annealing(Route):
    name, queries, takes_many_states = "annealing", ("most_likely",), True
    description = "moves of one variable at a time, with no proof"

    def obstacle(self, structure: Structure, request: Request) -> str | None:
        return "the local search does better, so it runs only when it is named"

    def require(self, structure: Structure, request: Request) -> None:
        """It serves every model."""

    def attempt(self, potentials: Potentials, request: Request, context: Context) -> Solution:
        return scored(potentials, descend(potentials, merged(potentials, anneal(potentials))), False)


def missing_matching(structure: Structure) -> str | None:
    """A notice for a structure on which PyMatching could prove best states, if it is not installed."""
    is_missed = not find_spec("pymatching") and structure.is_pairwise and dual(structure) is not None
    return f"Proving a best state without fields needs {_NEEDS_MATCHING}." if is_missed else None


def _as_ising(potentials: Potentials) -> IsingPotentials:
    """Couplings and fields with the same best states, unless no state is possible."""
    potentials = softened(potentials)
    ising = potentials.as_ising() if isinstance(potentials, TablePotentials) else potentials
    assert isinstance(ising, IsingPotentials)
    return ising


def _matchings(ising: IsingPotentials, context: Context) -> Iterator[tuple[int, np.ndarray, bool]]:
    """Fields on one face count as couplings to one more spin. A state is flipped to turn that spin up."""
    for rows, apex in field_free_groups(ising, context, False):
        if apex is not None and (faces := dual(apex.structure)) is not None:
            couplings = torch.cat([ising.weights[rows], ising.fields[rows]], 1).cpu().double().numpy()
            for row, own in zip(rows.tolist(), couplings[:, apex.sources], strict=True):
                states, is_proven = best_by_matching(apex.structure, faces, own)
                yield row, states[: ising.structure.num_variables] == states[-1], is_proven


def _collected(
    name: str, potentials: Potentials, answers: Iterable[tuple[int, np.ndarray | None, bool]]
) -> Answer:
    """From a row, its state or None, and whether that is proven best. The other rows get no state."""
    states, (is_found, is_proven) = (
        np.zeros(potentials.fields.shape, bool),
        np.zeros((2, len(potentials)), bool),
    )
    with progress(name, len(potentials)) as advance:
        for row, state, proof in answers:
            if state is not None:
                states[row], is_found[row], is_proven[row] = state, True, proof
            advance(1)
    found, *masks = (
        torch.from_numpy(each).to(potentials.fields.device) for each in (states, is_proven, is_found)
    )
    return scored(potentials, found.T[:, :, None], *masks)
