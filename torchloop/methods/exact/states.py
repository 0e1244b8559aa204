"""Exact samples and best states: eliminate every variable, then decide them in the reverse order.

With ``f`` the product of the tables that hold a variable when it is eliminated, the chance of its state x
given the later variables is proportional to ``f(x, later)``. Elimination by sums gives samples, and by maxima
a best state.
"""

from collections.abc import Iterator, Sequence
from functools import partial, reduce

import torch
from torch import Tensor

from torchloop.kernels.memory import tile_rows
from torchloop.kernels.progress import progress
from torchloop.methods.exact.plans.contractions import contractions, elimination_order
from torchloop.methods.exact.plans.stages import Stage, stages
from torchloop.methods.exact.tables import Combine, eliminate, elimination_fits, elimination_numbers, log_sum
from torchloop.planning.structure import Structure
from torchloop.potentials import Potentials
from torchloop.potentials.forms import state_dtype
from torchloop.support.indexing import constant, select


def _kept_bytes(structure: Structure, query: str) -> int:
    """For each entry of the tables that the sums leave behind: what ``_odds`` or ``_best`` gives."""
    sizes = {"sample": (8, 8 * structure.max_states), "most_likely": (1, 2)}
    return sizes.get(query, (0, 0))[not structure.is_binary]


def _odds(terms: Sequence[Tensor]) -> Tensor:
    """``[..., n]``: the logarithm of each state's weight. Two states need only their difference."""
    if len(terms) == 1:  # as two states, of which the second is impossible
        return torch.full_like(terms[0], torch.inf)[..., None]
    return (terms[0] - terms[1])[..., None] if len(terms) == 2 else torch.stack(list(terms), -1)


def _drawn(odds: Tensor, noise: Tensor) -> Tensor:
    if odds.shape[-1] == 1:
        return noise < (-odds[..., 0]).sigmoid()
    totals = odds.softmax(-1).cumsum(-1)
    return (noise[..., None] * totals[..., -1:] >= totals[..., :-1]).sum(-1)


def _best(terms: Sequence[Tensor]) -> Tensor:
    """``[..., 1]``: the first state of the highest score."""
    best = terms[0] < terms[1] if len(terms) == 2 else torch.stack(list(terms)).argmax(0).short()
    return best[..., None]


def fits(structure: Structure, query: str, max_bytes: int) -> bool:
    kept = _kept_bytes(structure, query) * elimination_order(structure).entries
    return kept < max_bytes and elimination_fits(structure, 0, max_bytes - int(kept))


def draw_exactly(potentials: Potentials, noise: Tensor) -> tuple[Tensor, Tensor]:
    """States ``[N, B, S]`` from uniform ``noise`` of that shape, and ln Z ``[B]``."""
    states = torch.zeros_like(noise, dtype=state_dtype(potentials.structure))
    log_z = torch.empty_like(potentials.offset)
    for rows in _tiles(potentials, "sample", noise.shape[2]):
        log_z[rows], odds = _eliminate(potentials.rows(rows), log_sum, _odds)
        for variables, own in _backwards(potentials.structure, odds, states[:, rows]):
            states[variables, rows] = _drawn(own, noise[variables, rows]).to(states.dtype)
    return states, log_z


def best_exactly(potentials: Potentials) -> Tensor:
    """A best state of each instance, ``[N, B, 1]``."""
    structure = potentials.structure
    states = potentials.fields.new_zeros(
        structure.num_variables, len(potentials), 1, dtype=state_dtype(structure)
    )
    for rows in _tiles(potentials, "most_likely", 1):
        choices = _eliminate(potentials.rows(rows), partial(reduce, torch.maximum), _best)[1]
        for variables, own in _backwards(potentials.structure, choices, states[:, rows]):
            states[variables, rows] = own[..., 0].to(states.dtype)
    return states


def _tiles(potentials: Potentials, query: str, samples: int) -> Iterator[slice]:
    structure = potentials.structure
    kept = sum(stage.entries for stage in stages(structure)) * _kept_bytes(structure, query) // 8
    lookups = (
        structure.max_states * samples * max((stage.parents.size for stage in stages(structure)), default=0)
    )
    size = tile_rows(potentials.fields, elimination_numbers(structure, 0) + kept + lookups)
    return (slice(first, first + size) for first in range(0, len(potentials), size))


def _eliminate(potentials: Potentials, combine: Combine, compare: Combine) -> tuple[Tensor, list[Tensor]]:
    """ln Z or the highest score, ``[B]``; and for each stage what ``compare`` gives, ``[entries, B, n]``."""
    kept = []

    def noting(terms: Sequence[Tensor]) -> Tensor:
        kept.append(compare([term.reshape(-1, len(potentials)) for term in terms]))
        return combine(terms)

    with progress("variable elimination", len(contractions(potentials.structure, False).steps)) as advance:
        return eliminate(potentials, noting, advance, in_logs=True), kept


def _backwards(structure: Structure, kept: list[Tensor], states: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """Each stage's variables, and their entries ``[V, B, S, n]``. The caller fills ``states`` as it goes."""
    for stage in reversed(stages(structure)):
        entries = _entries(stage, states)
        table, index = kept.pop().transpose(0, 1), entries.transpose(0, 1).flatten(1)
        values = table.gather(1, index[..., None].expand(-1, -1, table.shape[2]))
        yield constant(stage.variables, states), values.unflatten(1, (len(entries), -1)).transpose(0, 1)


def _entries(stage: Stage, states: Tensor) -> Tensor:
    parents = select(states, stage.parents, 0).unflatten(0, stage.parents.shape)
    return constant(stage.starts, states) + (parents * constant(stage.strides, states)).sum(0)
