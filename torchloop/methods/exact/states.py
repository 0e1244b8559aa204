"""Exact samples and best states: eliminate every variable, then decide them in the reverse order.

With ``f`` the product of the tables that hold a variable when it is eliminated, its odds given the later
variables are ``f(1, later) / f(0, later)``. Elimination by sums gives samples, and by maxima a best state.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from torchloop.kernels.memory import tile_rows
from torchloop.kernels.progress import progress
from torchloop.methods.exact.plans.contractions import contractions, elimination_order
from torchloop.methods.exact.plans.stages import Stage, stages
from torchloop.methods.exact.tables import Combine, eliminate, elimination_fits, elimination_numbers
from torchloop.planning.structure import Structure
from torchloop.potentials import Potentials
from torchloop.support.indexing import constant, select

# The bytes that a query keeps of each table entry: the odds for samples, or which state is better.
_KEPT_BYTES = {"sample": 8, "most_likely": 1}


def fits(structure: Structure, query: str, max_bytes: int) -> bool:
    kept = _KEPT_BYTES.get(query, 0) * elimination_order(structure).entries
    return kept < max_bytes and elimination_fits(structure, 0, max_bytes - int(kept))


def draw_exactly(potentials: Potentials, noise: Tensor) -> tuple[Tensor, Tensor]:
    """States ``[N, B, S]`` from uniform ``noise`` of that shape, and ln Z ``[B]``."""
    states, log_z = torch.zeros_like(noise, dtype=torch.bool), torch.empty_like(potentials.offset)
    for rows in _tiles(potentials, "sample", noise.shape[2]):
        log_z[rows], odds = _eliminate(potentials.rows(rows), torch.logaddexp, torch.sub)
        for variables, own in _backwards(potentials.structure, odds, states[:, rows]):
            states[variables, rows] = noise[variables, rows] < (-own).sigmoid()
    return states, log_z


def best_exactly(potentials: Potentials) -> Tensor:
    """A best state of each instance, ``[N, B, 1]``."""
    states = torch.zeros_like(potentials.fields.T[..., None], dtype=torch.bool)
    for rows in _tiles(potentials, "most_likely", 1):
        choices = _eliminate(potentials.rows(rows), torch.maximum, torch.lt)[1]
        for variables, own in _backwards(potentials.structure, choices, states[:, rows]):
            states[variables, rows] = own
    return states


def _tiles(potentials: Potentials, query: str, samples: int) -> Iterator[slice]:
    structure = potentials.structure
    kept = sum(stage.entries for stage in stages(structure)) * _KEPT_BYTES[query] // 8
    lookups = 2 * samples * max((stage.parents.size for stage in stages(structure)), default=0)
    size = tile_rows(potentials.fields, elimination_numbers(structure, 0) + kept + lookups)
    return (slice(first, first + size) for first in range(0, len(potentials), size))


def _eliminate(potentials: Potentials, combine: Combine, compare: Combine) -> tuple[Tensor, list[Tensor]]:
    """ln Z or the highest score, ``[B]``; and for each stage ``compare(down, up)``, ``[entries, B]``."""
    kept = []

    def noting(down: Tensor, up: Tensor) -> Tensor:
        kept.append(compare(down, up).reshape(-1, len(potentials)))
        return combine(down, up)

    with progress("variable elimination", len(contractions(potentials.structure, False).steps)) as advance:
        return eliminate(potentials, noting, advance, in_logs=True), kept


def _backwards(structure: Structure, kept: list[Tensor], states: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """Each stage's variables, and their entries ``[V, B, S]``. The caller fills ``states`` as it goes."""
    for stage in reversed(stages(structure)):
        entries = _entries(stage, states)
        values = kept.pop().T.gather(1, entries.transpose(0, 1).flatten(1))
        yield constant(stage.variables, states), values.unflatten(1, (len(entries), -1)).transpose(0, 1)


def _entries(stage: Stage, states: Tensor) -> Tensor:
    parents = select(states, stage.parents, 0).unflatten(0, stage.parents.shape)
    return constant(stage.starts, states) + (parents * constant(stage.strides, states)).sum(0)
