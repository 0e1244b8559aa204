"""The 2-regular loop correction ``z_∅``, at whatever precision each instance needs.

The 2-regular partition function is ``Z_∅ = Z_BP z_∅``, where ``z_∅ = 1 + sum_C r_C = Pf A`` sums the loops C
whose nodes all have degree two.

Frustration at low temperature makes the elimination cancel. Small pivots warn of that at no cost (``risk``).
An instance with a warning is run again with rounding-sized noise on its entries, and is accepted if the
answer does not move. Otherwise float32 is tried again in float64, and float64 goes on to ``beyond_float64``,
which accepts a result only with an error bound.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchloop.methods.base import Context
from torchloop.methods.bp.bethe import bethe
from torchloop.methods.gradients import KnownGradient
from torchloop.methods.pfaffian.beyond_float64 import precise_correction, precise_log
from torchloop.models.base import widest_dtype
from torchloop.planning.skew_matrix import skew_matrix
from torchloop.potentials import Potentials, beliefs
from torchloop.sparse.elimination import differentiable_elimination
from torchloop.sparse.in_place import eliminate, eliminate_gradient
from torchloop.sparse.reruns import confirmed_by_reruns, disturbed, drift, rounding_noise
from torchloop.sparse.skew import Elimination, SkewMatrix
from torchloop.support.indexing import constant


class _Limits(NamedTuple):
    """docs/numerics.md says where these come from."""

    safe_risk: float  # up to here no rerun is needed
    single_trial_risk: float  # past here one rerun might repeat a wrong answer by chance
    hopeless_risk: float  # past here reruns are not believed
    noise: float  # in rounding errors; enough that a difference which cancels rarely rounds the same way
    tolerance: float


_LIMITS = {
    torch.float64: _Limits(1.5, 8.0, 16.0, 16.0, 1e-11),
    torch.float32: _Limits(1.0, 4.0, 8.0, 1.0, 1e-5),
}
_TRIALS = 3
# The three limits on the risk make four bands, and these are the reruns that each needs. NaN is never met.
_BANDS = {
    dtype: np.array([each.safe_risk, each.single_trial_risk, each.hopeless_risk])
    for dtype, each in _LIMITS.items()
}
_RERUNS = np.array([0, 1, _TRIALS, math.nan])


def _all_safe(result: Elimination, context: Context) -> Tensor | None:
    """``[B]`` of True if no row is warned, which one read from the device settles for most batches."""
    if context.static:
        return None
    safe = (result.risk <= _LIMITS[result.risk.dtype].safe_risk) & (result.log_abs < math.inf)
    return safe if safe.all() else None


def is_precise(matrix: SkewMatrix, correlations: Tensor, result: Elimination, context: Context) -> Tensor:
    """``[B]``: whether ``result``, computed in the working precision, can be trusted."""
    limits = _LIMITS[correlations.dtype]
    eps = limits.noise * torch.finfo(correlations.dtype).eps
    tolerance = limits.tolerance + 16 * eps * math.sqrt(matrix.signs.shape[1])

    def repeats(rows: Tensor | slice, trial: int) -> Tensor:
        twin = eliminate[context.engine](matrix, correlations[rows], rounding_noise(matrix, eps, trial))
        return drift(result.log_abs[rows], twin.log_abs, result.sign[rows], twin.sign) <= tolerance

    risk = result.risk.contiguous()
    lacking = constant(_RERUNS, risk)[torch.bucketize(risk, constant(_BANDS[risk.dtype], risk))]
    if matrix.seam.size:  # no Pfaffian of a ferromagnet, nor any cofactor, exceeds z, whatever its pivots
        lacking.masked_fill_((correlations >= 0).all(1) & result.log_abs.isfinite(), 0)
    if context.static:
        return lacking <= repeats(slice(None), 0)
    return confirmed_by_reruns(repeats, lacking, (lacking > 0).nonzero()[:, 0], _TRIALS)


def checked_slopes(
    matrix: SkewMatrix, correlations: Tensor, context: Context
) -> tuple[Elimination, Tensor, Tensor]:
    """z, ``d ln|z| / d correlations``, and ``[B]`` whether both can be trusted in the working precision."""
    limits = _LIMITS[correlations.dtype]
    result, slopes = eliminate_gradient[context.engine](matrix, correlations)
    if (safe := _all_safe(result, context)) is not None:
        return result, slopes, safe
    precise = is_precise(matrix, correlations, result, context)
    # A small pivot costs the slopes its digits twice, so a steady value does not vouch for them.
    if not context.static and len(
        rows := (precise & (result.risk > limits.single_trial_risk)).nonzero()[:, 0]
    ):
        twin = eliminate_gradient[context.engine](matrix, disturbed(matrix, correlations[rows]))[1]
        moved = drift(slopes[rows], twin) * (1 - correlations[rows].square())  # as slopes in atanh c
        precise[rows] = (moved <= 10 * limits.tolerance).all(1)
    return result, slopes, precise


def loop_correction(
    potentials: Potentials, messages: Tensor, correlations: Tensor, context: Context
) -> tuple[Tensor, Tensor, Tensor]:
    """The sign of ``z_∅``, the log of its size, and whether they can be trusted; each ``[B]``."""
    matrix = skew_matrix(potentials.structure)
    sign, log_abs, _ = result = eliminate[context.engine](matrix, correlations)
    if (safe := _all_safe(result, context)) is not None:
        return sign, log_abs, safe
    trusted = is_precise(matrix, correlations, result, context)
    if not context.static and len(rows := (~trusted).nonzero()[:, 0]):
        redone: tuple[Tensor, ...]
        if wider := _in_float64(potentials, messages, rows):
            redone = loop_correction(*wider, bethe[context.engine](*wider, True)[1], context)
        else:
            strengths = _strengths(potentials, messages, rows)
            redone = precise_correction(potentials.structure, strengths, False, context.max_bytes)
        for tensor, values in zip((sign, log_abs, trusted), redone, strict=False):
            tensor[rows] = values.to(tensor.dtype).to(tensor.device)
    # With no digit left, BP's estimate stands in, flagged.
    lost = ~log_abs.isfinite() & ~(trusted & (sign == 0))
    return sign.masked_fill(lost, 1), log_abs.masked_fill(lost, 0), trusted & ~lost


def differentiable_correction(
    potentials: Potentials, messages: Tensor, context: Context, order: int
) -> Tensor:
    """``ln |z_∅|`` ``[B]``, as a function of the potentials and messages."""
    matrix, correlations = skew_matrix(potentials.structure), beliefs.correlations(potentials, messages)
    with torch.no_grad():
        result, slopes, precise = checked_slopes(matrix, correlations.detach(), context)
    if order == 1:
        slopes = slopes.where(precise[:, None], math.nan if context.static else 0.0)
        log_abs = KnownGradient.apply(result.log_abs, correlations, slopes)
    else:
        scale = torch.ones_like(result.risk).where(precise, math.nan if context.static else 0.0)
        log_abs = differentiable_elimination(matrix, correlations * scale[:, None]).log_abs
    if context.static or precise.all():
        return log_abs
    rows = (~precise).nonzero()[:, 0]
    if wider := _in_float64(potentials, messages, rows):
        redone = differentiable_correction(*wider, context, order)
    else:
        redone = precise_log(potentials.structure, _strengths(potentials, messages, rows), context.max_bytes)
    return log_abs.index_copy(0, rows, redone.to(log_abs.dtype).to(log_abs.device))


def _in_float64(potentials: Potentials, messages: Tensor, rows: Tensor) -> tuple[Potentials, Tensor] | None:
    """Those rows, still on their device; None if it has nothing wider."""
    if messages.dtype == widest_dtype(messages.device):
        return None
    return potentials.rows(rows).map(Tensor.double), messages[rows].double()


def _strengths(potentials: Potentials, messages: Tensor, rows: Tensor) -> Tensor:
    def on_host(tensor: Tensor) -> Tensor:
        return tensor[rows].cpu().double()

    return beliefs.strengths(potentials.map(on_host), on_host(messages))
