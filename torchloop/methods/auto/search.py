"""A best state: the routes that prove one, cheapest first, and then those that only look for one."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial, reduce
from importlib.util import find_spec

import numpy as np
import torch
from torch import Tensor

from torchloop.errors import NonPlanarError, TooLargeError, TorchloopError
from torchloop.kernels.progress import progress
from torchloop.methods.auto.method import AIMING, has_boundary, is_within
from torchloop.methods.base import Context, Method, Solution
from torchloop.methods.boundary import BoundaryMPS
from torchloop.methods.boundary.states.beam import beam_search
from torchloop.methods.exact import Exact
from torchloop.methods.exact.field_free import field_free_groups
from torchloop.methods.exact.plans.contractions import elimination_order
from torchloop.methods.exact.states import CHOICE_BYTES, best_exactly, fits
from torchloop.methods.search.cut import best_by_cut
from torchloop.methods.search.local_moves import anneal, descend, recombine
from torchloop.methods.search.matching import best_by_matching
from torchloop.methods.search.plan import dual
from torchloop.methods.search.scores import rescaled, score, softened
from torchloop.planning.structure import Structure
from torchloop.potentials import IsingPotentials, Potentials, TablePotentials
from torchloop.status import Status

# Up to this many entries for each variable, a batch is eliminated sooner than its instances are cut.
_CHEAP_ENTRIES = 1 << 10
# The boundaries that guide a beam, each with the strength to which the median factor is cooled for it.
_GUIDES = (BoundaryMPS(8), 4.0), (BoundaryMPS(8, crosswise=True), 2.0)
_NEEDS_MATCHING = (
    'PyMatching, which is not installed: run `pip install ".[matching]"` in a clone of torchloop'
)


@dataclass(frozen=True)
class Found(Solution):
    """``log_z`` is the state's score."""

    states: Tensor | None = None  # [B, N]
    optimal: Tensor | None = None


# Some rows, their states [N, rows, 1], and which of those are proven best.
Attempt = tuple[Tensor, Tensor, Tensor | bool]


@dataclass(frozen=True)
class Search(Method):
    route: str
    beam: int

    def resolve(self, structure: Structure) -> Method:
        if self.route == "elimination" and not fits(structure, CHOICE_BYTES, Exact().max_bytes):
            raise TooLargeError(
                f"`plan` has width {elimination_order(structure).width}, so route='elimination' needs more "
                "than 4 GiB. Use route='auto'."
            )
        if self.route in ("cut", "matching") and not structure.is_pairwise:
            raise TorchloopError(
                f"`route` is {self.route!r}, but `plan` has factors of three or more variables; expected "
                "pairs only. Use route='auto'."
            )
        if self.route == "matching" and dual(structure) is None:
            raise NonPlanarError("`route` is 'matching', but `plan` is not planar. Use route='auto'.")
        if self.route == "matching" and not find_spec("pymatching"):
            raise ImportError(f"route='matching' needs {_NEEDS_MATCHING}.")
        if self.route == "beam":
            BoundaryMPS(4).resolve(structure)
        return self

    def notice(self, structure: Structure) -> str | None:
        if self.route != "auto" or find_spec("pymatching") or _can_eliminate(structure):
            return None
        is_planar = structure.is_pairwise and dual(structure) is not None
        return f"Proving a best state without fields needs {_NEEDS_MATCHING}." if is_planar else None

    def _routes(self, structure: Structure) -> list[str]:
        if self.route != "auto":
            return [self.route]
        exact = ["elimination"] * _can_eliminate(structure)
        if exact and elimination_order(structure).entries <= _CHEAP_ENTRIES * structure.num_variables:
            return exact
        pairwise = ["cut", *["matching"] * bool(find_spec("pymatching"))] * structure.is_pairwise
        return [*pairwise, *(exact or [*["beam"] * has_boundary(structure), "annealing"])]

    def solve(self, potentials: Potentials, context: Context, start: Tensor | None = None) -> Found:
        states = torch.zeros_like(potentials.fields.T[..., None], dtype=torch.bool)
        scores = torch.full_like(potentials.offset, -math.inf)
        optimal = torch.full_like(scores, not len(states), dtype=torch.bool)
        if not len(states):
            scores = potentials.offset
        routes = self._routes(potentials.structure)
        for route in routes:
            is_open = ~optimal
            if route == "annealing" and "beam" in routes:
                is_open &= scores.isneginf()
            if not len(left := is_open.nonzero()[:, 0]):
                break
            for own, found, is_proven in ROUTES[route](potentials.rows(left), self.beam, context):
                rows = left[own]
                gained = score(potentials.rows(rows), found)[:, 0]
                is_better = (gained > scores[rows]) | is_proven
                states[:, rows[is_better]], scores[rows[is_better]] = found[:, is_better], gained[is_better]
                optimal[rows] = is_proven
        failure = torch.where(optimal, int(Status.IMPOSSIBLE), int(Status.NO_STATE_FOUND))
        return Found(scores, failure * scores.isneginf(), states=states[:, :, 0].T, optimal=optimal)


def _can_eliminate(structure: Structure) -> bool:
    return is_within(structure, AIMING) and fits(structure, CHOICE_BYTES, Exact().max_bytes)


def _all(potentials: Potentials) -> Tensor:
    return torch.arange(len(potentials), device=potentials.offset.device)


def _by_elimination(potentials: Potentials, beam: int, context: Context) -> Iterator[Attempt]:
    yield _all(potentials), best_exactly(potentials), True


def _by_beam(potentials: Potentials, beam: int, context: Context) -> Iterator[Attempt]:
    found = []
    for method, strength in _GUIDES:
        method = method if method.fits(potentials.structure) else BoundaryMPS(4, crosswise=method.crosswise)
        found.append(beam_search(rescaled(potentials, strength), method, beam, context))
    yield _all(potentials), descend(potentials, reduce(partial(recombine, potentials), found)), False


def _by_annealing(potentials: Potentials, beam: int, context: Context) -> Iterator[Attempt]:
    yield _all(potentials), descend(potentials, anneal(potentials)), False


def _as_ising(potentials: Potentials) -> IsingPotentials:
    """With the same best states, unless none is possible."""
    potentials = softened(potentials)
    ising = potentials.as_ising() if isinstance(potentials, TablePotentials) else potentials
    assert isinstance(ising, IsingPotentials)
    return ising


def _one_by_one(
    name: str, rows: Tensor, answers: Iterable[tuple[np.ndarray | None, bool]]
) -> Iterator[Attempt]:
    """The libraries take one instance at a time, on the host."""
    served = []
    with progress(name, len(rows)) as advance:
        for place, (states, is_proven) in enumerate(answers):
            served += [] if states is None else [(place, states, is_proven)]
            advance(1)
    if served:
        places, found, proofs = (
            torch.from_numpy(np.array(each)).to(rows.device) for each in zip(*served, strict=True)
        )
        yield rows[places], found.T[:, :, None], proofs


def _by_cut(potentials: Potentials, beam: int, context: Context) -> Iterator[Attempt]:
    # In float32, the huge stand-in for a zero would round off the fields beside it.
    ising = _as_ising(potentials.map(lambda values: values.cpu().double()))
    cuts = map(partial(best_by_cut, ising.structure.edges), ising.weights.numpy(), ising.fields.numpy())
    return _one_by_one("minimum cuts", _all(potentials), ((states, True) for states in cuts))


def _by_matching(potentials: Potentials, beam: int, context: Context) -> Iterator[Attempt]:
    """Fields on one face are couplings to one more spin, which is then turned up."""
    ising, count = _as_ising(potentials), potentials.structure.num_variables
    for rows, apex in field_free_groups(ising, context, False):
        if apex is not None and (faces := dual(apex.structure)) is not None:
            couplings = torch.cat([ising.weights[rows], ising.fields[rows]], 1).cpu().double().numpy()
            found = map(partial(best_by_matching, apex.structure, faces), couplings[:, apex.sources])
            upright = ((states[:count] == states[-1], is_proven) for states, is_proven in found)
            yield from _one_by_one("matchings", rows, upright)


ROUTES = {
    "elimination": _by_elimination,
    "cut": _by_cut,
    "matching": _by_matching,
    "beam": _by_beam,
    "annealing": _by_annealing,
}
