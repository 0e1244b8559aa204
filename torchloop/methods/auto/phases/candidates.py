"""States from phases that a contraction may have dropped, each with the weight of its phase.

They start from the contraction's usual state, in which each spin in turn takes its likelier value. The cheap
way to another phase is to flip a set of spins. But the set is seldom exactly right, so a contraction at a low
bond corrects it: some spins are clamped, and the others settle. Clamping turns the couplings along the set's
outline into fields. A contraction evens fields out, so the order in which it meets them cannot mislead it.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchloop.kernels.memory import tile_rows
from torchloop.methods.auto.phases.selection import best, distinct
from torchloop.methods.base import Context
from torchloop.methods.boundary import BoundaryMPS
from torchloop.methods.boundary.states.walk import Guide, draw, guide
from torchloop.methods.search.scores import is_zero, score
from torchloop.planning.structure import Structure
from torchloop.potentials import IsingPotentials, Potentials, support
from torchloop.support.caching import planned
from torchloop.support.indexing import constant

NUMBERS_PER_SPIN = 800  # of working memory, besides the boundaries
_LOW_BOND, _DRAWS = 4, 4
_REFINED, _SHORTLIST, _ALIKE = 3, 32, 0.9
_MOST_ENTROPY = 3.0


class Candidates(NamedTuple):
    states: Tensor  # [N, B, S]
    log_mass: Tensor  # [B, S]: ln of the part of Z that each stands for; -inf in an unused place


class CandidateFinder:
    """The ways to candidates, for a batch. A phase matters if it lies less than ``reach`` below ln Z."""

    def __init__(self, potentials: Potentials, guiding: Guide, reach: float, context: Context) -> None:
        self.potentials, self.reach, self.context = potentials, reach, context
        self.noise = constant(_noise(potentials.structure), potentials.offset)[:, None]
        self.usual, weight = draw[context.engine](
            guiding, self.noise[:, :, :1].expand(-1, len(potentials), -1)
        )
        self.usual_log_weight = weight[:, 0] + guiding.offset

    def flips(self, sets: Tensor, log_z: Tensor) -> Candidates:
        """The usual state, and that state with each of the ``sets`` ``[B, S, N]`` flipped."""
        states = torch.cat([self.usual, self.usual ^ sets.permute(2, 0, 1)], 2)
        scores = score(self.potentials, states)
        # The usual state stands for all of the claimed Z, and a flipped one for as many states around itself.
        log_mass = scores + (log_z[:, None] - scores[:, :1]).clamp(min=0).nan_to_num(0.0, 0.0)
        log_mass[:, 1:].masked_fill_(~sets.any(2), -math.inf)
        return Candidates(states, log_mass)

    def probes(self, sets: Tensor, looseness: Tensor) -> Candidates:
        """A few weighted draws with each of the ``sets`` clamped, so that ``S`` is ``(sets, draws)``."""
        rows, ranks = sets.any(2).nonzero().T
        states = self.usual.new_zeros(len(self.usual), *sets.shape[:2], _DRAWS)
        log_mass = self.noise.new_full(states.shape[1:], -math.inf)
        evidence = (~self.usual[:, rows, 0].T).long().where(sets[rows, ranks], -1)
        states[:, rows, ranks], weights = self._draw(self.potentials.rows(rows), evidence, _DRAWS)
        # Clamping has left out the states of the phase in which the set is not all of one piece.
        entropy = (looseness[rows] * sets[rows, ranks]).sum(1, keepdim=True).clamp(max=_MOST_ENTROPY)
        log_mass[rows, ranks] = _or_nothing(weights + entropy - math.log(_DRAWS))
        return Candidates(states, log_mass)

    def refined(self, given: Candidates) -> Candidates:
        """The heaviest few of the ``given``: once trimmed, and once more with other spins following."""
        every = torch.arange(len(self.potentials), device=self.usual.device)[:, None]
        places, is_used = best(given.log_mass, _SHORTLIST)
        changes = (given.states[:, every, places] ^ self.usual).permute(1, 2, 0)
        chosen, is_used = distinct(changes, is_used, _REFINED, _ALIKE)
        places, (rows, ranks) = places.gather(1, chosen), is_used.nonzero().T
        start, own, usual = given.states[:, every, places], self.potentials.rows(rows), self.usual[:, rows, 0]
        trimmed, grown = start.clone(), start.clone()
        trimmed[:, rows, ranks] = self._settled(own, start[:, rows, ranks], start[:, rows, ranks] != usual)
        grown[:, rows, ranks] = self._settled(own, trimmed[:, rows, ranks], trimmed[:, rows, ranks] == usual)
        shift = given.log_mass.gather(1, places).where(is_used, -math.inf) - score(self.potentials, start)
        states = torch.cat([trimmed, grown], 2)
        return Candidates(states, _or_nothing(score(self.potentials, states) + shift.repeat(1, 2)))

    def _settled(self, potentials: Potentials, states: Tensor, is_free: Tensor) -> Tensor:
        """``states`` ``[N, B]``, after the free spins have taken their likeliest values given the others.

        A faint field, worth ``reach`` in all, keeps them from all changing back to a heavier phase.
        """
        pull = (is_free * (2 * states - 1)).T.to(self.noise.dtype) * self.reach / 2
        tilted = replace(potentials, fields=potentials.fields + pull / is_free.sum(0).clamp(min=1)[:, None])
        return self._draw(tilted, states.long().masked_fill(is_free, -1).T, 1)[0][:, :, 0]

    def _draw(self, potentials: Potentials, evidence: Tensor, count: int) -> tuple[Tensor, Tensor]:
        """States ``[N, B, count]`` that agree with ``evidence``, and the logarithms of their weights."""
        method, size = BoundaryMPS(_LOW_BOND), len(self.usual)
        states, weights = (
            self.usual.new_empty(size, len(evidence), count),
            self.noise.new_empty(len(evidence), count),
        )
        step = tile_rows(weights, method.shapes(potentials.structure).numbers + NUMBERS_PER_SPIN * size)
        for rows in (slice(first, first + step) for first in range(0, len(evidence), step)):
            fixed = with_implied(potentials.rows(rows), evidence[rows])
            guiding = guide(potentials.rows(rows).clamp(fixed), method, self.context)
            drawn, found = draw[self.context.engine](
                guiding, self.noise[:, :, :count].expand(-1, len(fixed), -1)
            )
            states[:, rows] = drawn.where(fixed.T[..., None] < 0, fixed.T[..., None] > 0)
            weights[rows] = found + guiding.offset[:, None]
        return states, weights


def _or_nothing(log_mass: Tensor) -> Tensor:
    return log_mass.nan_to_num(-math.inf, -math.inf, -math.inf)


def with_implied(potentials: Potentials, evidence: Tensor) -> Tensor:
    """``evidence`` ``[B, N]``, and the values that zeros then force. A contradiction is left as it is."""
    if isinstance(potentials, IsingPotentials) or not potentials.structure.is_binary:
        return evidence
    allowed = torch.stack([evidence != 1, evidence != 0], 2)
    allowed = support.propagate(potentials.structure, allowed, ~is_zero(potentials), None)
    forced = allowed[..., 1].long().masked_fill(allowed.all(2), -1)
    return forced.where(allowed.any(2).all(1, keepdim=True), evidence)


@planned
def _noise(structure: Structure) -> np.ndarray:
    """``[N, draws]``, the same for every instance and call. The first draw takes the likelier values."""
    noise = np.random.default_rng(0).random((structure.num_variables, _DRAWS))
    noise[:, 0] = 0.5
    return noise
