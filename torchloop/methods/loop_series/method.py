"""BP times the sum of a list of generalised loops."""

import math
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from torchloop.errors import require_count
from torchloop.methods.base import Context, Method, Solution
from torchloop.methods.bp import BP, OnFixedPoint, require_bp
from torchloop.methods.bp.bethe import bethe
from torchloop.methods.bp.linearised import Linearised, has_direct_solve
from torchloop.methods.bp.stopping import FixedPoint
from torchloop.methods.bp.sweeps import update
from torchloop.methods.exact.tables import eliminate_rows, elimination_numbers, log_z_by_elimination
from torchloop.methods.loop_series.plan import Loops, generalised_loops, monomials
from torchloop.methods.loop_series.weights import loop_sum
from torchloop.methods.pfaffian.corrected import correction_status
from torchloop.planning.structure import Structure
from torchloop.potentials import Potentials, beliefs
from torchloop.status import Status
from torchloop.support.indexing import row_max

# The largest bound on the error of ln z that passes, beyond what BP's own tolerance explains.
_TOLERANCE = {torch.float64: 1e-9, torch.float32: 1e-3}
_RESIDUAL_GAIN = 1e3
# The whole series promises the exact ln Z, and has elimination to fall back on.
_WHOLE_TOLERANCE = {torch.float64: 1e-11, torch.float32: 1e-5}


class ListedLoops(OnFixedPoint):
    """``Z = Z_BP (1 + sum of r_C)`` over the loops that a subclass lists."""

    def loops(self, structure: Structure) -> Loops:
        """The same object on every call. Raises if there are too many."""
        raise NotImplementedError

    def resolve(self, structure: Structure) -> Method:
        self.loops(structure)
        return self

    def numbers_per_row(self, structure: Structure, context: Context, order: int) -> int:
        block = max((len(moments.index) for moments, _ in monomials(self.loops(structure)).blocks), default=0)
        own = 4 * block + 16 * structure.num_entries
        return super().numbers_per_row(structure, context, order) + (own << 2 * order)

    def solve(self, potentials: Potentials, context: Context, start: Tensor | None = None) -> Solution:
        return self._solve(potentials, context, start)[0]

    def _solve(
        self, potentials: Potentials, context: Context, start: Tensor | None
    ) -> tuple[Solution, Tensor]:
        """Also the bound on the error of ``log_z``."""
        (messages, iterations, residual), status = self._fixed_point(potentials, context, start)
        log_z_bp = bethe[context.engine](potentials, messages, False)[0]
        sign, log_abs, error = loop_sum(potentials, messages, self.loops(potentials.structure), residual)
        trusted = error <= _TOLERANCE[error.dtype] + (_RESIDUAL_GAIN * residual).clamp(max=0.1)
        status = correction_status(status, sign, trusted)
        # With no digit left, BP's estimate stands in, flagged.
        lost = ~log_abs.isfinite()
        log_z, sign = log_z_bp + log_abs.masked_fill(lost, 0), sign.masked_fill(lost, 1)
        return Solution(log_z, status, log_z_bp, iterations, residual, sign, messages=messages), error

    def _fixed_point(
        self, potentials: Potentials, context: Context, start: Tensor | None
    ) -> tuple[FixedPoint, Tensor]:
        """BP's, after one more Newton step: unlike ln Z_BP, the series is not stationary in the messages."""
        found, status = self.bp.fixed_point(potentials, context, start)
        if context.static or not potentials.structure.num_legs or not has_direct_solve(potentials):
            return found, status
        change = update[context.engine](potentials, found.messages) - found.messages
        stepped = found.messages + Linearised(potentials, found.messages, context).approximate(change)
        before = row_max(change.abs())
        after = row_max((update[context.engine](potentials, stepped) - stepped).abs())
        better = (status == 0) & (after < before) & (row_max((stepped - found.messages).abs()) < 0.1)
        messages = torch.where(better[:, None], stepped, found.messages)
        residual = torch.where(better, after, torch.where(status == 0, before, found.residual))
        return FixedPoint(messages, found.iterations, residual), status

    def evaluate(
        self, potentials: Potentials, messages: Tensor | None, context: Context, order: int
    ) -> tuple[Tensor, Tensor | None]:
        messages = self.bp.messages(potentials, messages, context, order)
        log_z_bp = beliefs.bethe(potentials, messages)
        log_abs = loop_sum(potentials, messages, self.loops(potentials.structure)).log_abs
        return log_z_bp + log_abs.where(log_abs > -math.inf, 0), log_z_bp


@dataclass(frozen=True)
class LoopSeries(ListedLoops):
    """``Z = Z_BP (1 + sum_C r_C)`` over generalised loops C, on any graph and for factors of any arity.

    A generalised loop is a set of links between factors and variables in which no factor or variable has
    exactly one; it need not be connected. ``loop_terms`` gives the loops and their terms.

    The whole series is the exact Z. So variable elimination gives its derivatives, and its value on the
    instances whose terms cancel or whose messages do not converge. A truncated series flags those instances.

    Args:
        max_length: keep the loops of at most this many factors (edges, in a pairwise model); None keeps all.
            More than a million loops are refused.
        bp: how to find the fixed point.
    """

    max_length: int | None = None
    bp: BP = field(default_factory=lambda: BP())  # the one form of default that torch.compile can trace

    def __post_init__(self) -> None:
        if self.max_length is not None:
            require_count("max_length", self.max_length)
        require_bp(self.bp)

    def _is_whole(self, structure: Structure) -> bool:
        return self.max_length is None or self.max_length >= len(structure.scopes)

    def loops(self, structure: Structure) -> Loops:
        return generalised_loops(structure, None if self._is_whole(structure) else self.max_length)

    def numbers_per_row(self, structure: Structure, context: Context, order: int) -> int:
        numbers = super().numbers_per_row(structure, context, order)
        return numbers + (elimination_numbers(structure, order) if self._is_whole(structure) else 0)

    def solve(self, potentials: Potentials, context: Context, start: Tensor | None = None) -> Solution:
        summed, error = self._solve(potentials, context, start)
        if not self._is_whole(potentials.structure):
            return summed
        redo = (summed.status != 0) | ~(error <= _WHOLE_TOLERANCE[error.dtype])
        if not (context.static or redo.any()):
            return summed
        log_z = eliminate_rows(summed.log_z, redo, potentials, context)
        # NOT_CONVERGED stays, since it still holds for log_z_bp and for the terms.
        status = summed.status.where(summed.status == int(Status.NOT_CONVERGED), 0)
        status = status.masked_fill(log_z.isneginf(), int(Status.IMPOSSIBLE))
        return replace(summed, log_z=log_z, status=status, sign=torch.ones_like(log_z))

    def evaluate(
        self, potentials: Potentials, messages: Tensor | None, context: Context, order: int
    ) -> tuple[Tensor, Tensor | None]:
        if not self._is_whole(potentials.structure):
            return super().evaluate(potentials, messages, context, order)
        log_z = log_z_by_elimination(potentials, context)
        return log_z, self.bp.evaluate(potentials, messages, context, order)[1]
