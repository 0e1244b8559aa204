"""The canonical forms of models whose variables do not all have two states.

``Z = exp(offset) * sum_x exp(sum_i log_unary[i, x_i]) * prod_a f_a(x_a)``. The ``fields`` are ``log_unary``
flattened, with ``LOG_ZERO`` for each state that a variable lacks, or that evidence or a zero rules out.
"""

import math
from typing import Self

import torch
from torch import Tensor

from torchloop.planning.structure import Group, Structure
from torchloop.potentials import support
from torchloop.potentials.forms import LOG_ZERO, Potentials, states_first
from torchloop.support.indexing import constant


class LabelPotentials(Potentials):
    @property
    def log_unary(self) -> Tensor:
        return self.fields.unflatten(1, (-1, self.structure.max_states))

    @classmethod
    def from_log_weights(cls, structure: Structure, offset: Tensor, unary: Tensor, weights: Tensor) -> Self:
        """From ``unary`` ``[B, N, K]`` and ``weights`` that may hold ``-inf``.

        An instance in which a variable has no state left becomes a harmless one, with ``offset = -inf``.
        """
        possible = (unary > LOG_ZERO / 2).any(2).all(1)
        harmless = torch.zeros_like(unary[:1]).where(constant(structure.has_state, unary), LOG_ZERO)
        unary = torch.where(possible[:, None, None], unary.clamp(min=LOG_ZERO), harmless)
        weights = torch.where(possible[:, None], weights.clamp(min=LOG_ZERO), 0.0)
        return cls(structure, offset.where(possible, -math.inf), unary.flatten(1), weights)

    def clamp(self, evidence: Tensor, rounds: int | None = None) -> Self:
        """Rule out every other state of the variables where ``evidence`` ``[B, N]`` is not -1."""
        unary = support.observe(self.log_unary, evidence)
        return self.from_log_weights(self.structure, self.offset, unary, self.weights)


class LabelTables(LabelPotentials):
    """``f_a = exp(table)``, with ``LOG_ZERO`` for zeros. A table has no states that a variable lacks."""

    def tables(self, group: Group) -> Tensor:
        return states_first(self.weights, group)

    def as_tables(self) -> "LabelTables":
        return self


class PottsPotentials(LabelPotentials):
    """``f_e = exp(weights_e)`` where the two ends agree, and 1 elsewhere. ``LOG_ZERO`` forbids agreeing."""

    def _entries(self, group: Group) -> Tensor:
        """``[B, edges, states, states]``."""
        agree = torch.eye(*group.shape, dtype=torch.bool, device=self.weights.device)
        return torch.where(agree, self.weights[:, group.pairs, None, None], 0.0)

    def tables(self, group: Group) -> Tensor:
        return self._entries(group).permute(2, 3, 0, 1)

    def as_tables(self) -> LabelTables:
        entries = [self._entries(group).flatten(1) for group in self.structure.groups]
        return LabelTables(
            self.structure, self.offset, self.fields, torch.cat([self.weights[:, :0], *entries], 1)
        )
