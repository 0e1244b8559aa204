"""A sum over the states of a few variables, with each clamped copy as a batch row."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchloop.kernels.memory import chunk_rows
from torchloop.methods.base import Context, Method, Solution, flag
from torchloop.planning.embedding import wide_factor_variables
from torchloop.planning.structure import Structure
from torchloop.potentials import Potentials
from torchloop.status import Status
from torchloop.support.caching import planned
from torchloop.support.indexing import constant

# A failed copy fails its instance unless its estimate is this many nats below the sum.
_NEGLIGIBLE_NATS = 40.0
_SHARE_ROUNDING = {torch.float64: 1e-7, torch.float32: 3e-2}


class ClampedSum(Method):
    """``Z = sum_x Z(clamped variables = x)``, each term by ``method``, which is already resolved."""

    method: Method

    def variables(self, structure: Structure) -> tuple[int, ...]:
        raise NotImplementedError

    @property
    def is_static(self) -> bool:
        return self.method.is_static

    @property
    def has_error_estimate(self) -> bool:
        return self.method.has_error_estimate

    @property
    def warns_above(self) -> float | None:
        return self.method.warns_above

    def notice(self, structure: Structure) -> str | None:
        return self.method.notice(structure)

    def numbers_per_row(self, structure: Structure, context: Context, order: int) -> int:
        return self._numbers_per_copy(structure, context, order) << len(self.variables(structure))

    def _numbers_per_copy(self, structure: Structure, context: Context, order: int) -> int:
        return self.method.numbers_per_row(structure, context, order) + 4 * structure.num_entries

    def copies(self, potentials: Potentials, context: Context, order: int) -> Iterator[Potentials]:
        """Rows ``[B * states]`` for one run of the clamped variables' states after another."""
        structure, like = potentials.structure, potentials.fields
        variables = self.variables(structure)
        positions, total = constant(_bit_positions(structure, variables), like), 1 << len(variables)
        size = chunk_rows(
            like.device, len(potentials) * 8 * self._numbers_per_copy(structure, context, order)
        )
        for first in range(0, total, size):
            states = torch.arange(first, min(first + size, total), device=like.device)[:, None]
            evidence = torch.where(positions < 0, -1, states >> positions.clamp(min=0) & 1)
            repeated = potentials.map(partial(torch.repeat_interleave, repeats=len(states), dim=0))
            yield repeated.clamp(evidence.repeat(len(potentials), 1), context.rounds)

    def _solve_copies(self, potentials: Potentials, context: Context) -> dict[str, Tensor]:
        """The fields of ``Solution`` that the method fills, each ``[B, 2^k]``."""
        runs: dict[str, list[Tensor]] = {}
        for copies in self.copies(potentials, context, 0):
            for name, value in vars(self.method.solve(copies, context)).items():
                if value is not None and name != "messages":
                    runs.setdefault(name, []).append(value.view(len(potentials), -1))
        return {name: torch.cat(values, 1) for name, values in runs.items()}

    def solve(self, potentials: Potentials, context: Context, start: Tensor | None = None) -> Solution:
        copies = self._solve_copies(potentials, context)
        terms, status = copies["log_z"], copies["status"]
        sign, log_z = signed_sum(copies.get("sign", torch.ones_like(terms)), terms)
        reach = (
            torch.maximum(terms, copies["log_z_bp"].nan_to_num(-math.inf)) if "log_z_bp" in copies else terms
        )
        settled = (status == int(Status.NONPOSITIVE)) | (status == int(Status.IMPOSSIBLE))
        matters = ~settled & ~(reach < log_z[:, None] - _NEGLIGIBLE_NATS) & ~reach.isneginf()
        impossible = (reach.isneginf() | (status == int(Status.IMPOSSIBLE))).all(1)
        verdict = flag(torch.where(matters, status, 0).amax(1), impossible, Status.IMPOSSIBLE)
        verdict = flag(verdict, sign <= 0, Status.NONPOSITIVE)
        shares = (terms - log_z[:, None]).exp().nan_to_num(0)
        cancelled = shares.sum(1) * torch.finfo(shares.dtype).eps ** 0.35 > 1
        return Solution(
            log_z=log_z,
            status=flag(verdict, cancelled, Status.PRECISION_LOST),
            log_z_bp=copies["log_z_bp"].logsumexp(1) if "log_z_bp" in copies else None,
            iterations=copies["iterations"].amax(1) if "iterations" in copies else None,
            residual=copies["residual"].where(matters, 0).amax(1) if "residual" in copies else None,
            sign=sign,
            error_estimate=(shares * copies["error_estimate"]).sum(1) if "error_estimate" in copies else None,
            exact=(copies["exact"] | reach.isneginf()).all(1) if "exact" in copies else None,
        )

    def evaluate(
        self, potentials: Potentials, messages: Tensor | None, context: Context, order: int
    ) -> tuple[Tensor, Tensor | None]:
        signs, terms, terms_bp = [], [], []
        for copies in self.copies(potentials, context, order):
            with torch.no_grad():
                solution = self.method.solve(copies.detach(), context)
            log_z, log_z_bp = self.method.evaluate(copies, solution.messages, context, order)
            shape = (len(potentials), -1)
            signs.append((torch.ones_like(log_z) if solution.sign is None else solution.sign).view(shape))
            terms.append(log_z.reshape(shape))
            terms_bp += [] if log_z_bp is None else [log_z_bp.reshape(shape)]
        sign = torch.cat(signs, 1)
        log_z_bp = signed_sum(torch.ones_like(sign), torch.cat(terms_bp, 1))[1] if terms_bp else None
        return signed_sum(sign, _with_shares(torch.cat(terms, 1)))[1], log_z_bp


@dataclass(frozen=True)
class WideFactorsClamped(ClampedSum):
    """``method`` on copies in which no factor has more than three free variables."""

    method: Method

    def variables(self, structure: Structure) -> tuple[int, ...]:
        return wide_factor_variables(structure)


def clamp_wide_factors(method: Method, structure: Structure) -> Method:
    return WideFactorsClamped(method) if wide_factor_variables(structure) else method


@planned
def _bit_positions(structure: Structure, variables: tuple[int, ...]) -> np.ndarray:
    positions = np.full(structure.num_variables, -1)
    positions[list(variables)] = np.arange(len(variables))
    return positions


def _with_shares(logs: Tensor) -> Tensor:
    """``logs`` ``[B, copies]``, with NaN derivatives where rounding them has lost the copies' shares of Z."""
    top = logs.detach().amax(1, keepdim=True)
    rounding = torch.finfo(logs.dtype).eps * top.abs()
    is_contested = (logs > top - _NEGLIGIBLE_NATS - 4 * rounding).sum(1, keepdim=True) > 1
    is_lost = is_contested & (rounding > _SHARE_ROUNDING[logs.dtype]) & top.isfinite()
    if logs.requires_grad:
        logs.register_hook(lambda slopes: slopes.masked_fill(is_lost, math.nan))
    return logs


def signed_sum(signs: Tensor, logs: Tensor) -> tuple[Tensor, Tensor]:
    """The sign and log-size of ``sum(signs * exp(logs))`` over each row, with no NaN from ``-inf``."""
    present = logs > -math.inf
    shift = logs.detach().amax(1).nan_to_num(neginf=0.0)
    total = (signs * (logs - shift[:, None]).where(present, 0).exp() * present).sum(1)
    log_abs = torch.where(total == 0, -math.inf, shift + total.where(total != 0, 1).abs().log())
    return total.detach().sign(), log_abs
