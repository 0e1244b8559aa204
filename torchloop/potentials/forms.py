"""The two canonical forms of binary models: Ising couplings, and general tables.

Both mean ``Z = exp(offset) * sum_s exp(sum_i fields_i s_i) * prod_a f_a(s_a)`` with ``s = +-1``, hold one row
per instance, and are finite, except that ``offset = -inf`` marks an instance known to be impossible.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from torchloop.planning.structure import Group, Structure
from torchloop.potentials import support

# Stands for ln 0 in a table: its exponential is exactly 0, and unlike -inf it makes no NaN in a derivative.
LOG_ZERO = -1e30


@dataclass(frozen=True, eq=False)
class Potentials:
    structure: Structure
    offset: Tensor  # [B]
    fields: Tensor  # [B, structure.num_fields]
    weights: Tensor  # [B, E] couplings, or [B, structure.num_entries] log-tables

    def __len__(self) -> int:
        return self.offset.shape[0]

    @property
    def tensors(self) -> tuple[Tensor, Tensor, Tensor]:
        return self.offset, self.fields, self.weights

    def map(self, change: Callable[[Tensor], Tensor]) -> Self:
        return type(self)(self.structure, *map(change, self.tensors))

    def rows(self, index: Tensor | slice) -> Self:
        if isinstance(index, Tensor) and index.dtype == torch.int64 and not torch.is_grad_enabled():
            return self.map(lambda tensor: tensor.index_select(0, index))  # copies whole rows: much faster
        return self.map(lambda tensor: tensor[index])

    def detach(self) -> Self:
        return self.map(Tensor.detach)

    @property
    def log_unary(self) -> Tensor:
        """``[B, N, K]``: what each state of each variable adds to the score."""
        return torch.stack([-self.fields, self.fields], -1)

    def tables(self, group: Group) -> Tensor:
        """A group's log-tables as ``[*shape, B, factors]``: states first, so sums over them are fast."""
        raise NotImplementedError

    @property
    def peaks(self) -> Tensor | float:
        """What to take off each table so that a huge entry does not swamp what is added to it; a constant."""
        return 0.0

    def as_tables(self) -> "Potentials":
        raise NotImplementedError

    def clamp(self, evidence: Tensor, rounds: int | None = None) -> Self:
        """Fix the variables where ``evidence`` ``[B, N]`` is 0 or 1, keeping the structure.

        A fixed variable's effect moves into its neighbours and the offset; what is left of it is a free spin
        that nothing depends on. ``rounds`` bounds the propagation of zeros, which then needs no host read.
        """
        raise NotImplementedError


def state_dtype(structure: Structure) -> torch.dtype:
    """What methods keep states in."""
    return torch.bool if structure.is_binary else torch.int16


def states_first(entries: Tensor, group: Group) -> Tensor:
    """A group's part of the flat tables ``[B, entries]``, as ``[*shape, B, factors]``."""
    flat = entries[:, group.entries].unflatten(1, (len(group), -1))
    return flat.movedim(-1, 0).contiguous().unflatten(0, group.shape)


class IsingPotentials(Potentials):
    """``f_e = exp(weights_e s_i s_j)`` on a pairwise structure."""

    def tables(self, group: Group) -> Tensor:
        agree, differ = self.weights, -self.weights
        return torch.stack([agree, differ, differ, agree]).unflatten(0, (2, 2))

    @property
    def peaks(self) -> Tensor:
        return self.weights.detach().abs()

    def as_tables(self) -> "TablePotentials":
        agree, differ = self.weights, -self.weights
        entries = torch.stack([agree, differ, differ, agree], -1).flatten(1)
        return TablePotentials(self.structure, self.offset, self.fields, entries)

    def clamp(self, evidence: Tensor, rounds: int | None = None) -> Self:
        legs = self.structure.legs
        spins = torch.where(evidence < 0, 0, 2 * evidence - 1).to(self.fields.dtype)
        ends = legs.take(spins).unflatten(1, (-1, 2))
        pull = legs.sum((self.weights[..., None] * ends.flip(-1)).flatten(1))
        fixed = (self.fields * spins - math.log(2) * spins.abs()).sum(1)
        fixed = fixed + (self.weights * ends.prod(-1)).sum(1)
        return replace(
            self,
            offset=self.offset + fixed,
            fields=torch.where(evidence < 0, self.fields + pull, 0.0),
            weights=torch.where((ends == 0).all(-1), self.weights, 0.0),
        )


class TablePotentials(Potentials):
    """``f_a = exp(table)``, with ``LOG_ZERO`` for zeros. Each table supports both states of each variable."""

    @classmethod
    def from_log_tables(
        cls, structure: Structure, offset: Tensor, unary: Tensor, entries: Tensor, rounds: int | None
    ) -> Self:
        """From ``unary`` ``[B, N, 2]`` and ``entries`` that may hold ``-inf``: clamp what the zeros force."""
        if rounds is not None or unary.isneginf().any() or entries.isneginf().any():
            allowed = support.propagate(structure, unary > -math.inf, entries > -math.inf, rounds)
            possible = allowed.any(-1).all(-1)
            entries = support.restrict(structure, entries, allowed)
            forced = torch.where(allowed[..., 1], unary[..., 1], unary[..., 0]) - math.log(2)
            unary = torch.where(allowed.all(-1, keepdim=True), unary, forced[..., None])
            possible = possible & (unary > -math.inf).flatten(1).all(1)
            unary = torch.where(possible[:, None, None], unary, 0.0)
            entries = torch.where(possible[:, None], entries.clamp(min=LOG_ZERO), 0.0)
            offset = torch.where(possible, offset, -math.inf)
        fields = (unary[..., 1] - unary[..., 0]) / 2
        return cls(structure, offset + unary.sum((1, 2)) / 2, fields, entries)

    def tables(self, group: Group) -> Tensor:
        return states_first(self.weights, group)

    def as_tables(self) -> "TablePotentials":
        return self

    def leg_fields(self) -> Tensor:
        """``[B, legs]``: the field that each pair table holds on each of its two variables."""
        down_down, down_up, up_down, up_up = self.weights.unflatten(1, (-1, 4)).unbind(-1)
        common, skew = up_up - down_down, up_down - down_up
        return torch.stack([common + skew, common - skew], -1).flatten(1) / 4

    def as_ising(self) -> IsingPotentials:
        """For a pairwise structure without zeros. A symmetric table gives exactly no field."""
        down_down, down_up, up_down, up_up = self.weights.unflatten(1, (-1, 4)).unbind(-1)
        pull = self.structure.legs.sum(self.leg_fields())
        couplings = ((down_down + up_up) - (down_up + up_down)) / 4
        return IsingPotentials(
            self.structure, self.offset + self.weights.sum(1) / 4, self.fields + pull, couplings
        )

    def clamp(self, evidence: Tensor, rounds: int | None = None) -> Self:
        unary = support.observe(self.log_unary, evidence)
        entries = torch.where(self.weights > LOG_ZERO / 2, self.weights, -math.inf)
        return self.from_log_tables(self.structure, self.offset, unary, entries, rounds)
