"""Checking each bond against the one before, which swept the other way."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchloop.methods.base import Solution
from torchloop.potentials import Potentials
from torchloop.support.indexing import row_max

# How many times a contraction's own estimate one of its marginals may be off, from truncation alone.
_EXPLAINED = 100.0


class CrossCheck:
    """No bond vouches for itself: small losses add up near criticality, and a dropped phase shows no loss.

    By symmetry two sweeps can drop different phases and still agree on ln Z, so their marginals are compared
    too: on average, and wherever one differs by more than the two estimates explain.
    """

    def __init__(self, potentials: Potentials) -> None:
        like, size = potentials.offset, potentials.fields.shape[1] + potentials.weights.shape[1]
        self.log_z, self.estimate = torch.full_like(like, math.nan), torch.zeros_like(like)
        self.gradient = like.new_empty(len(like), size)

    def __call__(self, rows: Tensor, found: Solution) -> tuple[Solution, Tensor]:
        """``found`` with the change added to its estimate, and the doubt that it casts on earlier answers."""
        own, gradient = found.error_estimate, found.messages
        assert own is not None and gradient is not None
        slips = (gradient - self.gradient[rows]).abs()
        unexplained = (row_max(slips) - _EXPLAINED * (own + self.estimate[rows])).clamp(min=0)
        change = (found.log_z - self.log_z[rows]).abs() + 2 * slips.mean(1) + unexplained
        change = change.nan_to_num(math.inf, math.inf)
        self.log_z[rows], self.estimate[rows], self.gradient[rows] = found.log_z, own, gradient
        return replace(found, error_estimate=own + change), change.where(own + change < math.inf, 0.0)
