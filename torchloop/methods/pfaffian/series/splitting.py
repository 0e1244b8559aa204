"""Keeping the whole series exact where BP gives it nothing to stand on.

Zeros in the tables can push BP's fixed point off to infinity, and strong frustration can cancel all digits.
The whole series is Z at any fixed point, so such an instance may as well be split: one variable is clamped
both ways, and each copy gets its own fixed point and series, or is split again.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchloop.methods.base import Context, Method, Solution, flag
from torchloop.methods.clamped import signed_sum
from torchloop.methods.pfaffian.corrected import LoopCorrected
from torchloop.methods.pfaffian.series.moments import dependence
from torchloop.methods.pfaffian.series.plans.triplets import MAX_SERIES_TERMS, require_few_terms
from torchloop.planning.embedding import require_surface
from torchloop.planning.structure import Structure
from torchloop.potentials import Potentials, beliefs
from torchloop.status import Status
from torchloop.support.caching import planned
from torchloop.support.indexing import IndexMap, constant

_MAX_DEPTH = 6
# The series is off by about BP's residual, which Newton's method cannot remove at a degenerate fixed point.
_RESIDUAL_IN_EPS = 2e4


class _Copies(NamedTuple):
    """Some clamped copies. Copy k fills ``slots[k]`` of a flattened table ``[B, 2^_MAX_DEPTH]``."""

    slots: Tensor
    evidence: Tensor
    solution: Solution


@dataclass(frozen=True)
class WholeSeries(Method):
    """``method``, which sums every term, with the instances that it fails on split."""

    method: LoopCorrected
    has_messages = True

    def notice(self, structure: Structure) -> str | None:
        return self.method.notice(structure)

    def numbers_per_row(self, structure: Structure, context: Context, order: int) -> int:
        return 2 * self.method.numbers_per_row(structure, context, order) + (8 << _MAX_DEPTH)

    def solve(self, potentials: Potentials, context: Context, start: Tensor | None = None) -> Solution:
        first = self.method.solve(potentials, context, start)
        if not (leaves := self._leaves(potentials, first, context)):
            return first

        def table(name: str, empty: float) -> Tensor:
            return _table(len(potentials), leaves, [getattr(leaf.solution, name) for leaf in leaves], empty)

        sign, log_z = signed_sum(table("sign", 1), table("log_z", -math.inf))
        split = {
            "log_z": log_z,
            "status": flag(table("status", 0).amax(1), sign == 0, Status.IMPOSSIBLE),
            "log_z_bp": table("log_z_bp", -math.inf).logsumexp(1),
            "iterations": table("iterations", 0).amax(1),
            "residual": table("residual", 0).amax(1),
            "sign": sign,
        }
        failed = _failed(potentials, first)
        return replace(first, **{name: split[name].where(failed, getattr(first, name)) for name in split})

    def evaluate(
        self, potentials: Potentials, messages: Tensor | None, context: Context, order: int
    ) -> tuple[Tensor, Tensor | None]:
        with torch.no_grad():
            first = self.method.solve(potentials.detach(), context, messages)
            leaves = self._leaves(potentials.detach(), first, context)
        if not leaves:
            return self.method.evaluate(potentials, first.messages, context, order)
        whole = (~_failed(potentials, first)).nonzero()[:, 0]
        if len(whole):
            free = torch.full_like(potentials.fields[whole], -1, dtype=torch.int64)
            leaves.append(_Copies(whole << _MAX_DEPTH, free, _rows(first, whole)))
        results = [
            self.method.evaluate(_clamped(potentials, slots, evidence), solution.messages, context, order)
            for slots, evidence, solution in leaves
        ]
        log_z, log_z_bp = (
            _table(len(potentials), leaves, list(side), -math.inf) for side in zip(*results, strict=True)
        )
        signs = _table(len(potentials), leaves, [leaf.solution.sign for leaf in leaves], 1)
        return signed_sum(signs, log_z)[1], signed_sum(torch.ones_like(signs), log_z_bp)[1]

    def _leaves(self, potentials: Potentials, first: Solution, context: Context) -> list[_Copies]:
        """The copies that the failed instances end up as, in runs no longer than twice the batch."""
        rows = _failed(potentials, first).nonzero()[:, 0]
        if not len(rows):
            return []
        affordable_copies = 2 * MAX_SERIES_TERMS // require_few_terms(potentials.structure, None)
        deepest = min(_MAX_DEPTH, affordable_copies.bit_length() - 1)
        evidence = torch.full_like(potentials.fields[rows], -1, dtype=torch.int64)
        chosen = _variable_to_clamp(potentials.rows(rows), _rows(first, rows))
        leaves, pending = [], [(0, rows << _MAX_DEPTH, evidence, chosen)]
        while pending:
            depth, slots, evidence, chosen = pending.pop()
            slots = torch.cat([slots, slots + (1 << depth)])
            evidence = torch.cat([evidence.scatter(1, chosen[:, None], state) for state in (0, 1)])
            copies = _clamped(potentials, slots, evidence)
            solution = self.method.solve(copies, context)
            solution.status.masked_fill_(copies.offset.isneginf(), 0)
            again = _failed(copies, solution) & (depth + 1 < deepest)
            if not again.all():
                leaves.append(_Copies(slots[~again], evidence[~again], _rows(solution, ~again)))
            for run in again.nonzero()[:, 0].split(len(potentials)) if again.any() else ():
                chosen = _variable_to_clamp(copies.rows(run), _rows(solution, run))
                pending.append((depth + 1, slots[run], evidence[run], chosen))
        return leaves


def _failed(potentials: Potentials, solution: Solution) -> Tensor:
    assert solution.residual is not None
    inexact = solution.residual > _RESIDUAL_IN_EPS * torch.finfo(solution.residual.dtype).eps
    return ((solution.status != 0) | inexact) & (potentials.offset > -math.inf)


def _rows(solution: Solution, rows: Tensor) -> Solution:
    return replace(
        solution, **{name: value[rows] for name, value in vars(solution).items() if value is not None}
    )


def _clamped(potentials: Potentials, slots: Tensor, evidence: Tensor) -> Potentials:
    owners = IndexMap((slots >> _MAX_DEPTH).cpu().numpy(), len(potentials))
    return potentials.map(lambda tensor: owners.take(tensor, 0)).clamp(evidence)


def _table(count: int, leaves: list[_Copies], values: list, empty: float) -> Tensor:
    joined, slots = torch.cat(values), torch.cat([leaf.slots for leaf in leaves])
    return joined.new_full((count << _MAX_DEPTH,), empty).index_copy(0, slots, joined).view(count, -1)


def _variable_to_clamp(potentials: Potentials, solution: Solution) -> Tensor:
    """``[B]``: of the variables that can be on a loop, the most frozen, or else the best connected."""
    structure, messages = potentials.structure, solution.messages
    assert messages is not None
    plain = replace(potentials, fields=torch.zeros_like(potentials.fields))
    live = dependence(plain, torch.zeros_like(messages)) > 100 * torch.finfo(messages.dtype).eps
    degrees = structure.legs.sum(live.to(messages.dtype))
    frozen = beliefs.total_fields(potentials, messages).abs().nan_to_num().clamp(max=20)
    return ((degrees + frozen) * (degrees > 1) * constant(_in_core(structure), messages)).argmax(1)


@planned
def _in_core(structure: Structure) -> np.ndarray:
    return np.isin(np.arange(structure.num_variables), list(require_surface(structure).rotation))
