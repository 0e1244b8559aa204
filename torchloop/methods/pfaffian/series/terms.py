"""The Pfaffian series, the paper's Algorithm 2: what ``Pfaffian(order=k)`` runs from order 2 on."""

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from torchloop.methods.base import Context, Method, Solution, redo_rows
from torchloop.methods.bp import BP
from torchloop.methods.bp.bethe import bethe
from torchloop.methods.bp.newton import newton
from torchloop.methods.bp.stopping import FixedPoint
from torchloop.methods.clamped import clamp_wide_factors
from torchloop.methods.pfaffian.corrected import LoopCorrected, correction_status
from torchloop.methods.pfaffian.correction import differentiable_correction, loop_correction
from torchloop.methods.pfaffian.series import audit
from torchloop.methods.pfaffian.series.expansion import Expansion
from torchloop.methods.pfaffian.series.moments import third_moments
from torchloop.methods.pfaffian.series.pair_terms import covariance_numbers
from torchloop.methods.pfaffian.series.plans.triplets import all_covariances, plan_series, require_few_terms
from torchloop.methods.pfaffian.series.splitting import WholeSeries
from torchloop.planning.embedding import require_surface
from torchloop.planning.structure import Structure
from torchloop.potentials import Potentials, beliefs
from torchloop.sparse.reruns import disturbed, drift

# Up to this many rows, a term's own matrix is about as small as its low-rank form.
DIRECT_ROWS = 64
# The most flops to spend on the direct form, for an instance whose low-rank form failed.
_RETRY_FLOPS = 2e10


def resolve_series(method: LoopCorrected, order: int | None, structure: Structure) -> Method:
    """What ``method`` runs. Raises ``TooLargeError``, with the number of terms, before any work is done."""
    summed = method
    if require_few_terms(structure, order) > 1:
        plan_series(structure)
        summed = PfaffianSeries(order, method.bp)
    surface = require_surface(structure)
    is_exact = order is None and surface.rotation and not surface.dropped_links
    return clamp_wide_factors(WholeSeries(summed) if is_exact and not method.is_static else summed, structure)


@dataclass(frozen=True)
class PfaffianSeries(LoopCorrected):
    """``Z_BP * sum Z_Ψ``. An instance whose higher terms have no digit left gets ``Z_∅``, flagged."""

    order: int | None
    bp: BP

    def numbers_per_row(self, structure: Structure, context: Context, order: int) -> int:
        series = plan_series(structure)
        numbers = 4 * series.num_rows**2 + (order << 20)
        if series.num_rows > DIRECT_ROWS:
            numbers += covariance_numbers(all_covariances(series)[0])
        return super().numbers_per_row(structure, context, order) + numbers * (1 + order) * len(series.twists)

    def solve(self, potentials: Potentials, context: Context, start: Tensor | None = None) -> Solution:
        found, status = sharp_fixed_point(self.bp, potentials, context, start)
        (messages, iterations, residual), exact = found, self.is_exact(potentials, found, start)
        log_z_bp, correlations = bethe[context.engine](potentials, messages, True)
        moments, in_range = third_moments(potentials, messages, context)
        sign, log_abs, least, error, _ = self._checked_sum(
            potentials.structure, correlations, moments, context
        )
        # With fixed sweeps the caller has chosen how much residual to put up with.
        left = residual.clamp(max=100 * torch.finfo(error.dtype).eps) if context.static else residual
        trusted = in_range & (error <= audit.TOLERANCE[error.dtype]) & audit.survives_inputs(least, left)
        # Without moments there is only z_∅, which can be had in higher precision.
        first_only = in_range & (moments == 0).all(1)
        replaced = first_only | ~(in_range & (error <= audit.USELESS))
        if context.static or replaced.any():
            rows = slice(None) if context.static else replaced.nonzero()[:, 0]
            first = loop_correction(potentials.rows(rows), messages[rows], correlations[rows], context)
            # Moments that only round to zero may outweigh a tiny z_∅.
            is_large = audit.least_error((-first[1]).exp()) <= audit.TOLERANCE[error.dtype]
            fallback = (*first[:2], first[2] & first_only[rows] & (is_large | (messages[rows] == 0).all(1)))
            for tensor, values in zip((sign, log_abs, trusted), fallback, strict=True):
                tensor[rows] = torch.where(replaced[rows], values, tensor[rows])
        status = correction_status(status, sign, trusted)
        return Solution(
            log_z_bp + log_abs, status, log_z_bp, iterations, residual, sign, messages=messages, exact=exact
        )

    def evaluate(
        self, potentials: Potentials, messages: Tensor | None, context: Context, order: int
    ) -> tuple[Tensor, Tensor | None]:
        structure, messages = potentials.structure, self.bp.messages(potentials, messages, context, order)
        log_z_bp = beliefs.bethe(potentials, messages)
        correlations = beliefs.correlations(potentials, messages)
        moments, in_range = third_moments(potentials, messages, context)
        with torch.no_grad():
            error, direct = self._checked_sum(structure, correlations.detach(), moments.detach(), context)[3:]
        kept, first_only = in_range & (error <= audit.USELESS), in_range & (moments == 0).all(1)
        precise = error <= audit.DERIVATIVE_TOLERANCE[error.dtype]
        # Without moments the higher terms first show in the second derivative.
        kept = kept & ~first_only if order == 1 else kept | first_only
        inputs = [audit.keep_rows(values, kept, precise | ~kept) for values in (correlations, moments)]

        def total(form: bool, rows: Tensor | slice) -> Tensor:
            return self._sum(structure, inputs[0][rows], inputs[1][rows], context, form)[1]

        def first(rows: Tensor | slice) -> Tensor:
            return differentiable_correction(potentials.rows(rows), messages[rows], context, order)

        log_abs = torch.zeros_like(log_z_bp)
        for form in (self._starts_direct(structure),) if context.static else (False, True):
            log_abs = redo_rows(log_abs, kept & (direct == form), partial(total, form), context)
        return log_z_bp + redo_rows(log_abs, ~kept, first, context), log_z_bp

    def _starts_direct(self, structure: Structure) -> bool:
        return plan_series(structure).num_rows <= DIRECT_ROWS

    def _sum(
        self, structure: Structure, correlations: Tensor, moments: Tensor, context: Context, direct: bool
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The sign and the log-size of z, and the least error of that."""
        expansion = Expansion(plan_series(structure), correlations, moments, context, direct)
        total, mass = expansion.total(self.order)
        return (
            total.detach().sign(),
            expansion.log_unit + total.abs().log(),
            audit.least_error(mass / total.detach().abs()),
        )

    def _checked_sum(
        self, structure: Structure, correlations: Tensor, moments: Tensor, context: Context
    ) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
        """What ``_sum`` gives, its rounding error in nats, and whether the direct form gave it."""

        def attempt(rows: Tensor | slice, direct: bool) -> tuple[Tensor, ...]:
            both = [torch.cat([x[rows], disturbed(structure, x[rows])]) for x in (correlations, moments)]
            signs, logs, least = (
                x.view(2, -1) for x in self._sum(structure, both[0], both[1], context, direct)
            )
            return signs[0], logs[0], least[0], drift(*logs, *signs).fmax(least[0])

        series, starts_direct = plan_series(structure), self._starts_direct(structure)
        sign, log_abs, least, error = attempt(slice(None), starts_direct)
        direct = torch.full_like(error, starts_direct, dtype=torch.bool)
        flops = require_few_terms(structure, self.order) * len(series.twists) * series.num_rows**3 / 3
        if not (starts_direct or context.static or flops > _RETRY_FLOPS):
            direct = error > audit.TOLERANCE[error.dtype]
            if direct.any():
                sign[direct], log_abs[direct], least[direct], error[direct] = attempt(direct, True)
        return sign, log_abs, least, error, direct


def sharp_fixed_point(
    bp: BP, potentials: Potentials, context: Context, start: Tensor | None = None
) -> tuple[FixedPoint, Tensor]:
    """``bp.fixed_point``, then Newton steps: the series is exact only up to what is left of the residual."""
    found, status = bp.fixed_point(potentials, context, start)
    tol = min(64 * torch.finfo(found.messages.dtype).eps, 5e-7)
    if not context.static and len(rows := ((status == 0) & (found.residual > tol)).nonzero()[:, 0]):
        better = newton[context.engine](
            potentials.rows(rows), found.messages[rows], context, tol, torch.full_like(rows, 3)
        )
        found.messages[rows] = better.messages
        found.residual[rows] = better.residual.minimum(found.residual[rows])
    return found, status
