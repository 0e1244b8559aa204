"""Keeping the whole series exact where BP gives it nothing to stand on.

Zeros in the tables can push BP's fixed point off to infinity, and strong frustration can cancel all digits.
The whole series is Z at any fixed point, so such an instance may as well be split: one variable is clamped
both ways, and each copy gets its own fixed point and series, or is split again.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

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
from torchloop.support.indexing import constant

_MAX_COPIES = 64  # of one instance
# The series is off by about BP's residual, which Newton's method cannot remove at a degenerate fixed point.
_RESIDUAL_IN_EPS = 2e4


@dataclass(frozen=True)
class WholeSeries(Method):
    """``method``, which sums every term, with the instances that it fails on split."""

    method: LoopCorrected
    has_messages = True

    def notice(self, structure: Structure) -> str | None:
        return self.method.notice(structure)

    def numbers_per_row(self, structure: Structure, context: Context, order: int) -> int:
        return 2 * self.method.numbers_per_row(structure, context, order) + 8 * _MAX_COPIES

    def solve(self, potentials: Potentials, context: Context, start: Tensor | None = None) -> Solution:
        def repaired(own: Potentials, found: Solution, depth: int) -> Solution:
            for rows, halves in _split_failures(own, found, depth, len(potentials)):
                parts = self.method.solve(halves, context)
                parts.status.masked_fill_(halves.offset.isneginf(), 0)
                found = _with_sums(found, rows, repaired(halves, parts, depth + 1))
            return found

        found = repaired(potentials, self.method.solve(potentials, context, start), 0)
        assert found.sign is not None
        return replace(found, status=flag(found.status, found.sign == 0, Status.IMPOSSIBLE))

    def evaluate(
        self, potentials: Potentials, messages: Tensor | None, context: Context, order: int
    ) -> tuple[Tensor, Tensor | None]:
        def values(own: Potentials, start: Tensor | None, depth: int) -> Tensor:
            """``[rows, 3]``: the sign, ln |Z| and ln Z_BP."""
            with torch.no_grad():
                found = self.method.solve(own.detach(), context, start)
            assert found.sign is not None and found.messages is not None
            table, is_whole = (
                own.fields.new_zeros(len(own), 3),
                torch.ones_like(found.status, dtype=torch.bool),
            )
            for rows, halves in _split_failures(own, found, depth, len(potentials)):
                signs, logs, logs_bp = values(halves, None, depth + 1).view(-1, 2, 3).unbind(2)
                sums = *signed_sum(signs, logs), signed_sum(torch.ones_like(logs), logs_bp)[1]
                table[rows], is_whole[rows] = torch.stack(sums, 1), False
            if len(rows := is_whole.nonzero()[:, 0]):
                whole: Any = self.method.evaluate(own.rows(rows), found.messages[rows], context, order)
                table[rows] = torch.stack([found.sign[rows], *whole], 1)
            return table

        _, log_z, log_z_bp = values(potentials, messages, 0).unbind(1)
        return log_z, log_z_bp


def _split_failures(
    potentials: Potentials, found: Solution, depth: int, most_rows: int
) -> Iterator[tuple[Tensor, Potentials]]:
    """Runs of the failed rows, each with its copies ``[2 * rows]``: one variable clamped to 0, and to 1.

    ``depth`` counts the splits that led to these potentials. Past the limit on it, nothing is split.
    """
    assert found.residual is not None and found.messages is not None
    inexact = found.residual > _RESIDUAL_IN_EPS * torch.finfo(found.residual.dtype).eps
    failed = (((found.status != 0) | inexact) & (potentials.offset > -math.inf)).nonzero()[:, 0]
    affordable_copies = 2 * MAX_SERIES_TERMS // require_few_terms(potentials.structure, None)
    if not len(failed) or 2 << depth > min(_MAX_COPIES, affordable_copies):
        return
    for rows in failed.split(most_rows):
        own = potentials.rows(rows)
        chosen = _variable_to_clamp(own.detach(), found.messages[rows])[:, None]
        free = torch.full_like(own.fields, -1, dtype=torch.int64)
        evidence = torch.stack([free.scatter(1, chosen, state) for state in (0, 1)], 1).flatten(0, 1)
        yield rows, own.map(lambda tensor: tensor.repeat_interleave(2, 0)).clamp(evidence)


def _with_sums(found: Solution, rows: Tensor, halves: Solution) -> Solution:
    """``found``, with each of ``rows`` replaced by the sum of its two halves."""
    parts = {name: value.unflatten(0, (-1, 2)) for name, value in vars(halves).items() if value is not None}
    sums = {name: parts[name].amax(1) for name in ("status", "iterations", "residual")}
    sums["sign"], sums["log_z"] = signed_sum(parts["sign"], parts["log_z"])
    sums["log_z_bp"] = parts["log_z_bp"].logsumexp(1)
    return replace(found, **{name: getattr(found, name).index_copy(0, rows, sums[name]) for name in sums})


def _variable_to_clamp(potentials: Potentials, messages: Tensor) -> Tensor:
    """``[B]``: of the variables that can be on a loop, the most frozen, or else the best connected."""
    structure = potentials.structure
    plain = replace(potentials, fields=torch.zeros_like(potentials.fields))
    live = dependence(plain, torch.zeros_like(messages)) > 100 * torch.finfo(messages.dtype).eps
    degrees = structure.legs.sum(live.to(messages.dtype))
    frozen = beliefs.total_fields(potentials, messages).abs().nan_to_num().clamp(max=20)
    return ((degrees + frozen) * (degrees > 1) * constant(_in_core(structure), messages)).argmax(1)


@planned
def _in_core(structure: Structure) -> np.ndarray:
    return np.isin(np.arange(structure.num_variables), list(require_surface(structure).rotation))
