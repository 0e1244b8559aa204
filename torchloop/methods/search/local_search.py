"""A local search whose moves are exact solves of windows.

Each of a few replicas is shaken by moves with noise, settles by moves without, and keeps the patches that
came out better. Patches are judged one by one, so a large model improves everywhere at once. All instances
share one fixed stream of noise, so the batch has no effect.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import count, cycle

import torch
from torch import Tensor

from torchloop.kernels.memory import tile_rows
from torchloop.kernels.progress import progress
from torchloop.methods.exact.plans.contractions import elimination_order
from torchloop.methods.exact.states import best_exactly
from torchloop.methods.search.blocks import block_model
from torchloop.methods.search.local_moves import ZERO_DEPTH, anneal, descend, merged, recombine, shifted
from torchloop.methods.search.scores import rescaled, softened, unary_scores
from torchloop.methods.search.window_moves import best_move
from torchloop.methods.search.window_plan import Windows, corners, window_sets
from torchloop.planning.structure import Structure
from torchloop.potentials import LOG_ZERO, IsingPotentials, Potentials

# Most moves are narrow, since each unit of width doubles their cost.
_NARROW, _WIDE = 6, 8
_REPLICAS, _ROUNDS = 16, 8
_SHAKES = 1.5, 1.5, 0.5  # The noise is in units of the median factor's strength.
_SETTLING_MOVES, _WIDE_MOVES = 5, 1
# The plan of each set of windows keeps a few indices for each term, so a large model gets fewer sets.
_MOST_SETS, _LEAST_SETS, _MOST_TERMS = 16, 3, 1 << 22
# Annealing is short where the windows hold at least this share of the variables, as they do on a lattice.
_SHORT_SWEEPS, _LEAST_SHARE = 30, 0.65
# Each instance has its own blocks, and planning for them is worth its time only in a large model.
_LEAST_FOR_BLOCKS = 400
_MOST_ENTRIES = 1 << 24  # Blocks are eliminated if their tables are this small, and otherwise searched.


def local_search(potentials: Potentials, start: Tensor | None = None) -> Tensor:
    """States ``[N, B, 1]``, no worse than the ``start`` of that shape."""
    structure = potentials.structure
    terms = structure.num_variables + sum(len(each) * math.prod(corners(each)) for each in structure.groups)
    sets = min(_MOST_SETS, _LEAST_SETS * _MOST_TERMS // (2 * terms))
    narrow, wide = (window_sets(structure, width, sets * (sets >= _LEAST_SETS)) for width in (_NARROW, _WIDE))
    numbers = 4 * terms + max((each.steps * each.products.shape[1] * each.lanes for each in wide), default=0)
    size, found = tile_rows(potentials.fields, _REPLICAS * numbers), []
    is_sparse = wide and wide[0].share >= _LEAST_SHARE
    with progress("local search", len(potentials) * _ROUNDS) as advance:
        for first in range(0, len(potentials), size):
            own = potentials.rows(slice(first, first + size))
            replicas = anneal(own, _SHORT_SWEEPS, _REPLICAS) if is_sparse else anneal(own)
            if start is not None:
                replicas[:, :, :1] = recombine(own, replicas[:, :, :1], start[:, first : first + size])
            search = _Search(own, narrow, wide)
            for _ in range(_ROUNDS if wide else 0):
                replicas = search.round(replicas)
                advance(len(own))
            best = merged(own, replicas)
            if isinstance(own, IsingPotentials) and structure.num_variables >= _LEAST_FOR_BLOCKS:
                best = torch.cat([_by_blocks(own, row, best, replicas) for row in range(len(own))], 1)
            found.append(descend(own, search.settled(best, wide)))
    return torch.cat(found, 1)


def _by_blocks(ising: IsingPotentials, row: int, best: Tensor, replicas: Tensor) -> Tensor:
    """One instance's ``best`` state, with the best flips of its blocks, if those are few enough to help."""
    own = slice(row, row + 1)
    model, blocks = block_model(ising.rows(own), best[:, own], replicas[:, own])
    if 2 * blocks.size > len(best):
        return best[:, own]
    if elimination_order(model.structure).entries <= _MOST_ENTRIES:
        flips = best_exactly(model)
    else:
        flips = local_search(model, best.new_zeros(blocks.size, 1, 1))
    return best[:, own] ^ blocks.take(flips, 0)


class _Search:
    def __init__(self, potentials: Potentials, narrow: list[Windows], wide: list[Windows]) -> None:
        scaled, self.structure = rescaled(potentials, 1.0), potentials.structure
        self.strict, self.lenient = softened(scaled), softened(scaled, ZERO_DEPTH)
        self.narrow, self.wide, self.moves = cycle(narrow), cycle(wide), count()
        self.generator = torch.Generator(scaled.fields.device)
        self.generator.manual_seed(0)

    def round(self, replicas: Tensor) -> Tensor:
        """Replicas ``[N, B, S]`` that are each no worse than before."""
        shaken = replicas
        for size in _SHAKES:
            noise = self.strict.fields.new_empty(len(replicas), 1, replicas.shape[2])
            noise = size * noise.uniform_(generator=self.generator).logit(1e-7)
            shaken = best_move(self.lenient, next(self.narrow), shaken, self._proposal(shaken), noise)
        shaken = self.settled(shaken, _take(self.narrow, _SETTLING_MOVES))
        return self.settled(self._crossed(replicas, shaken), _take(self.wide, _WIDE_MOVES))

    def settled(self, states: Tensor, sets: Sequence[Windows]) -> Tensor:
        """A move in each set of windows, and more of them where there are more labels to propose."""
        for windows in [*sets] * _repeats(self.structure):
            states = best_move(self.strict, windows, states, self._proposal(states))
        return states

    def _crossed(self, ours: Tensor, theirs: Tensor) -> Tensor:
        ours = recombine(self.strict, ours, theirs)
        return recombine(self.strict, ours, ~theirs) if self.structure.is_binary else ours

    def _proposal(self, states: Tensor) -> Tensor:
        """A spin may flip. Labels may all take one label (an expansion), or all move on by the same steps."""
        if self.structure.is_binary:
            return ~states
        move, replicas = next(self.moves), torch.arange(states.shape[2], device=states.device)
        steps = torch.randint(1 << 24, replicas.shape, generator=self.generator, device=states.device)
        proposed = shifted(self.structure, states, steps)
        if move % 3:
            label = (
                ((move - move // 3 + replicas) % self.structure.max_states).to(states.dtype).expand_as(states)
            )
            proposed = label.where((label != states) & self._is_allowed(label), proposed)
        return proposed.where(self._is_allowed(proposed), states)

    def _is_allowed(self, states: Tensor) -> Tensor:
        return unary_scores(self.strict, states) > LOG_ZERO / 2


def _repeats(structure: Structure) -> int:
    return math.isqrt(structure.max_states) + (structure.max_states > 2)


def _take(sets: Iterator[Windows], number: int) -> list[Windows]:
    return [next(sets) for _ in range(number)]
