"""The Pfaffian correction, with the series' terms for nearby pairs of triplets in the exponent."""

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchloop.errors import require_count
from torchloop.methods.base import Context, Method, Solution, redo_rows
from torchloop.methods.bp import BP, require_bp
from torchloop.methods.bp.bethe import bethe
from torchloop.methods.pfaffian.corrected import LoopCorrected, correction_status
from torchloop.methods.pfaffian.correction import differentiable_correction, loop_correction
from torchloop.methods.pfaffian.series import audit
from torchloop.methods.pfaffian.series.moments import third_moments
from torchloop.methods.pfaffian.series.pair_terms import PairTerms, pair_numbers, pair_terms
from torchloop.methods.pfaffian.series.plans.node_pairs import PairPlan, plan_pairs
from torchloop.planning.structure import Structure
from torchloop.potentials import Potentials, beliefs
from torchloop.sparse.in_place import eliminate
from torchloop.sparse.reruns import disturbed, drift
from torchloop.support.indexing import row_max

# Without a small pivot or a large moment, rounding errors stay far below the tolerance.
_SAFE_GROWTH = {torch.float64: 12.0, torch.float32: 5.0}


@dataclass(frozen=True)
class PfaffianPairs(LoopCorrected):
    """``ln Z_∅ + sum Z_Ψ / z_∅``, over the pairs of triplets Ψ that lie within ``radius`` of each other.

    All terms come from one elimination, and at a fixed radius they cost a constant multiple of it.

    ``error_estimate`` is the size of this last correction, ``|sum t| + sqrt(sum t^2)`` over the terms t of
    each two nodes. It is good for one thing: on warm models, it says how far off ``Pfaffian()`` is. It sees
    neither distant pairs nor a poor fixed point, so on cold models the error often exceeds it, and on cold
    attractive ones always. For an error that can be relied on, use ``Auto(max_error=...)``.

    Args:
        radius: variables that share a factor are at distance 1, a variable's own triplets at 0, and a factor
            of three variables at 1/2 from each. None takes all pairs.
        bp: how to find the fixed point.
    """

    radius: int | None = 1
    bp: BP = field(default_factory=lambda: BP())  # the one form of default that torch.compile can trace
    has_error_estimate = True

    def __post_init__(self) -> None:
        if self.radius is not None:
            require_count("radius", self.radius)
        require_bp(self.bp)

    def resolve(self, structure: Structure) -> Method:
        plan_pairs(structure, self.radius)
        return super().resolve(structure)

    def numbers_per_row(self, structure: Structure, context: Context, order: int) -> int:
        plan = plan_pairs(structure, self.radius)
        graph = 4 * order * pair_numbers(plan) if plan else 0
        return super().numbers_per_row(structure, context, order) + graph

    def solve(self, potentials: Potentials, context: Context, start: Tensor | None = None) -> Solution:
        found, status = self.bp.fixed_point(potentials, context, start)
        (messages, iterations, residual), exact = found, self.is_exact(potentials, found, start)
        log_z_bp, correlations = bethe[context.engine](potentials, messages, True)
        sign, log_abs, trusted = loop_correction(potentials, messages, correlations, context)
        estimate = torch.zeros_like(log_abs)
        if (plan := plan_pairs(potentials.structure, self.radius)) is not None:
            moments, in_range = third_moments(potentials, messages, context)
            terms, error = _checked_terms(potentials.structure, plan, log_abs, correlations, moments, context)
            usable = in_range & (error <= audit.USELESS)
            trusted = trusted & in_range & (error <= audit.TOLERANCE[error.dtype])
            estimate = (terms.total.abs() + terms.squares.sqrt()).where(usable, log_abs.abs().nan_to_num())
            log_abs = log_abs + terms.total.where(usable, 0)
        status = correction_status(status, sign, trusted)
        return Solution(
            log_z_bp + log_abs, status, log_z_bp, iterations, residual, sign, estimate, messages, exact
        )

    def evaluate(
        self, potentials: Potentials, messages: Tensor | None, context: Context, order: int
    ) -> tuple[Tensor, Tensor | None]:
        structure, messages = potentials.structure, self.bp.messages(potentials, messages, context, order)
        log_z_bp = beliefs.bethe(potentials, messages)
        log_abs = differentiable_correction(potentials, messages, context, order)
        log_z = log_z_bp + log_abs
        if (plan := plan_pairs(structure, self.radius)) is None:
            return log_z, log_z_bp
        correlations = beliefs.correlations(potentials, messages)
        moments, in_range = third_moments(potentials, messages, context)
        with torch.no_grad():
            fixed, probe = correlations.detach(), audit.probe_moments(moments.detach(), order)
            error = _checked_terms(structure, plan, log_abs, fixed, moments.detach(), context)[1]
            slope_error = _checked_terms(structure, plan, log_abs, fixed, probe, context)[1]
        usable = in_range & (error <= audit.USELESS)
        kept = usable & (probe != 0).any(1)
        reliable = ~usable | (slope_error <= audit.DERIVATIVE_TOLERANCE[error.dtype])
        inputs = (audit.keep_rows(values, kept, reliable) for values in (correlations, moments))
        return log_z + pair_terms(plan, *inputs).total, log_z_bp


def _checked_terms(
    structure: Structure,
    plan: PairPlan,
    log_abs: Tensor,
    correlations: Tensor,
    moments: Tensor,
    context: Context,
) -> tuple[PairTerms, Tensor]:
    """The terms, and ``[B]`` the rounding error of their sum, relative to it where it exceeds 1.

    ``log_abs`` is the true ``ln |z_∅|``.
    """
    total, squares, risk = pair_terms[context.engine](plan, correlations, moments)
    largest = row_max(moments.abs())
    # Without moments every term is zero, however many digits the elimination lost.
    total, squares, risk = (values.masked_fill(largest == 0, 0) for values in (total, squares, risk))
    growth = 3 * risk + 2 * largest.clamp(min=1).log()

    def measure(rows: Tensor | slice) -> Tensor:
        inputs = (disturbed(structure, values[rows]) for values in (correlations, moments))
        twin = pair_terms[context.engine](plan, *inputs).total
        # An elimination that has lost z_∅ gives terms that may be far too small, and then agree.
        lost = drift(eliminate[context.engine](plan.matrix, correlations[rows]).log_abs, log_abs[rows])
        is_sound = (lost <= audit.USELESS) | (largest[rows] == 0)
        least = audit.least_error(squares[rows].sqrt()).where(is_sound, math.inf)
        return (drift(total[rows], twin).maximum(least) / total[rows].abs().clamp(min=1)).nan_to_num(
            math.inf, math.inf
        )

    error = redo_rows(torch.zeros_like(total), ~(growth <= _SAFE_GROWTH[total.dtype]), measure, context)
    return PairTerms(total, squares, risk), error.where(squares.isfinite(), math.inf)
