"""The loop correction in more than double precision, on the host.

The input is ``K = atanh(correlation)`` in float64: ``ln z`` is well conditioned in K even where the
correlation itself rounds to 1. Each instance starts at the precision that its strengths suggest, and is
accepted when the error bound of that run says so. Otherwise the bound says how many bits to try next.
"""

import math
from itertools import takewhile
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchloop.kernels.memory import chunk_rows
from torchloop.kernels.progress import progress
from torchloop.methods.base import Context
from torchloop.methods.gradients import KnownGradient
from torchloop.methods.pfaffian.by_states import correction_by_states, seconds_by_states
from torchloop.methods.pfaffian.by_walls import correction_by_walls
from torchloop.planning.skew_matrix import skew_matrix
from torchloop.planning.structure import Structure
from torchloop.sparse.adaptive import EXPANSION_BITS, PRECISIONS, raise_precision, seconds
from torchloop.sparse.extended import TOLERANCE_BITS, eliminate_extended
from torchloop.sparse.reruns import disturbed, drift
from torchloop.support.curvature import KnownCurvature

_MAX_SECONDS = 600.0  # for one run of one instance, by the estimate and not by the clock
# A strength above this stands for a zero in a table, which cancels exactly or not at all.
_HARD = 1e9
_DIFFERENCE_STEP = 2.0**-12


class Precise(NamedTuple):
    sign: Tensor
    log_abs: Tensor
    trusted: Tensor
    gradient: Tensor  # d log_abs / d K, NaN where not trusted; [B, 0] unless asked for


def precise_correction(
    structure: Structure, strengths: Tensor, differentiate: bool = False, max_bytes: int = Context.max_bytes
) -> Precise:
    """z for the correlations ``tanh(strengths)`` ``[B, pairs]``."""
    matrix, strengths = skew_matrix(structure), strengths.detach()
    # A zero becomes a strength H so large that z > e^-H if any state keeps to the zeros, and z < e^-H if not.
    hard = strengths.abs() >= _HARD
    ceiling = 2 * strengths.abs().where(~hard, 0).sum(1, keepdim=True) + strengths.shape[1] + 40
    strengths = strengths.clamp(-ceiling, ceiling)
    # Among equal strengths a twisted Pfaffian, or one of its pivots, can be exactly zero.
    generic = strengths if len(matrix.coefficients) == 1 else disturbed(matrix, strengths, 0.25)
    sign, log_abs, trusted, gradient = adaptive_correction(structure, generic, differentiate, max_bytes)
    vanishes = trusted & hard.any(1) & (log_abs < -ceiling[:, 0])
    if not structure.is_pairwise:  # z has terms of both signs, so it may depend on the last bits of K
        twin = adaptive_correction(structure, disturbed(matrix, strengths, 0.45), differentiate, max_bytes)
        tolerance = 1e-11 + 4e-15 * strengths.where(~hard, 0).norm(dim=1)
        steady = drift(log_abs, twin.log_abs, sign, twin.sign) <= tolerance
        steady &= (drift(gradient, twin.gradient) <= 1e-8 * (1 + gradient.abs())).all(1)
        trusted &= steady | vanishes
    sign[vanishes], log_abs[vanishes], gradient[vanishes], gradient[~trusted] = 0, -math.inf, 0, math.nan
    return Precise(sign, log_abs, trusted, gradient)


def adaptive_correction(
    structure: Structure,
    strengths: Tensor,
    differentiate: bool,
    max_bytes: int,
    inverted: np.ndarray | None = None,
) -> Precise:
    """z for strengths that give no zero pivot. Where ``inverted`` is true, coth stands for tanh.

    The sum over domain walls comes first, then Pfaffians in ever more bits. The sum over states takes the
    rows that are left when it would be quicker than the next precision.
    """
    matrix, (count, pairs) = skew_matrix(structure), strengths.shape
    sign, log_abs = np.ones(count), np.full(count, math.nan)
    gradient = np.full((count, pairs * differentiate), math.nan)
    if inverted is None:
        log_abs, gradient = correction_by_walls(structure, strengths.numpy(), differentiate)
    trusted, is_valid = np.isfinite(log_abs), strengths.sum(1).isfinite().numpy()
    likely = _likely_bits(strengths.nan_to_num().numpy(), differentiate)
    # Strong bonds need not be frustrated, so the cheapest precision is tried before a very costly one.
    wanted = np.where(is_valid & ~trusted, np.where(likely > 2 * EXPANSION_BITS[-1], 0, likely), math.inf)

    def by_states_seconds() -> float:
        return seconds_by_states(structure, differentiate, max_bytes) if inverted is None else math.inf

    def is_worthwhile(bits: int) -> bool:
        cost = seconds(matrix, bits, differentiate)
        return cost <= _MAX_SECONDS and (bits in EXPANSION_BITS or cost <= by_states_seconds())

    def attempt(rows: np.ndarray, bits: int) -> np.ndarray:
        flipped = False if inverted is None else inverted[rows]
        found = eliminate_extended(matrix, strengths.numpy()[rows], bits, differentiate, flipped)
        sign[rows], log_abs[rows], gradient[rows], needed = found
        advance((needed <= bits).sum())
        # A run without a correct digit cannot tell how many more bits it needs.
        guess = np.maximum(needed.clip(1.4 * bits, 2 * bits), likely[rows])
        return np.where(needed < bits + TOLERANCE_BITS, needed, guess)

    with progress("cold instances", count) as advance:
        most_rows = chunk_rows(strengths.device, 1024 * pairs)
        trusted |= raise_precision(attempt, wanted, takewhile(is_worthwhile, PRECISIONS), most_rows)
    if len(rows := np.flatnonzero(is_valid & ~trusted)) and by_states_seconds() < _MAX_SECONDS:
        log_abs[rows], gradient[rows] = correction_by_states(structure, strengths[rows], differentiate)
        sign[rows], trusted[rows] = 1, True
    return Precise(*map(torch.from_numpy, (sign, log_abs, trusted, gradient)))


def _likely_bits(strengths: np.ndarray, differentiate: bool) -> np.ndarray:
    """The bits that a spin glass needs, by a fit: each frustrated bond cancels ``2 |K| / ln 2`` of them."""
    size = math.log2(strengths.shape[1] + 1)
    typical = np.quantile(np.abs(strengths), 0.6, axis=1, method="lower")
    lost = 16 + 2 * size + 1.9 * max(size - 1, 1) * typical
    return np.minimum(TOLERANCE_BITS + (6 + 1.6 * lost if differentiate else lost), 1 << 15)


def precise_log(structure: Structure, strengths: Tensor, max_bytes: int) -> Tensor:
    """``ln |z|`` of the strengths, with two derivatives."""
    found = precise_correction(structure, strengths, True, max_bytes)

    def response(direction: Tensor) -> Tensor:
        """Differences of the gradient, ``(8 (g(h) - g(-h)) - (g(2h) - g(-2h))) / 12h``, off by ``O(h^4)``."""
        if torch.is_grad_enabled():
            raise NotImplementedError(
                "third derivatives are not available from Pfaffians that need more than float64; only "
                "variable elimination, on a narrow graph, has them."
            )
        scale = direction.abs().amax(1, keepdim=True).clamp(min=1e-300)
        step = _DIFFERENCE_STEP * (direction / scale)
        shifted = torch.cat([strengths + k * step for k in (1, -1, 2, -2)])
        slopes = precise_correction(structure, shifted, True, max_bytes).gradient.chunk(4)
        change = 8 * (slopes[0] - slopes[1]) - (slopes[2] - slopes[3])
        return change * scale / (12 * _DIFFERENCE_STEP)

    log_abs = KnownGradient.apply(found.log_abs, strengths, found.gradient.clone())
    return log_abs + KnownCurvature.apply(strengths, response)
