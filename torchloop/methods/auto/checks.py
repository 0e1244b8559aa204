"""The checks of a boundary's answer. Values, derivatives and samples all rest on a checked answer."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchloop.methods.route import Answer
from torchloop.potentials import Potentials
from torchloop.support.indexing import row_max

# Truncation alone can put a marginal off by this many times the contraction's own estimate.
_EXPLAINED = 100.0


class BoundaryChecks:
    """A contraction's own estimate misses small losses that add up near criticality, and a dropped phase.

    So each contraction is compared with the one before, which had a lower bond and swept the other way. Two
    sweeps can drop different phases and still agree on ln Z by symmetry, so their marginals are compared too.
    """

    def __init__(self, potentials: Potentials, enough_for_lower: float) -> None:
        """The lower of two bonds gives the answer if its own error is then within ``enough_for_lower``."""
        like, size = potentials.offset, potentials.fields.shape[1] + potentials.weights.shape[1]
        self.log_z, self.estimate = torch.full_like(like, math.nan), torch.zeros_like(like)
        self.gradient, self.route = like.new_empty(len(like), size), torch.zeros_like(like, dtype=torch.int64)
        self.enough_for_lower = enough_for_lower

    def __call__(self, rows: Tensor, found: Answer) -> tuple[Answer, Tensor]:
        """``found`` with its checked estimate, and what to add to the estimates of earlier answers."""
        own, gradient, route = found.error_estimate, found.messages, found.route
        assert own is not None and gradient is not None and route is not None
        # Each check adds its term to ``doubt``, in nats.
        doubt = self._disagreement(rows, found.log_z, own, gradient)
        lower = self.estimate[rows] + (own + doubt)
        is_enough = lower <= self.enough_for_lower
        errors, chosen = lower.where(is_enough, own + doubt), self.route[rows].where(is_enough, route)
        self.log_z[rows], self.estimate[rows] = found.log_z, own
        self.gradient[rows], self.route[rows] = gradient, route
        return replace(found, error_estimate=errors, route=chosen), doubt.where(errors < math.inf, 0.0)

    def _disagreement(self, rows: Tensor, log_z: Tensor, own: Tensor, gradient: Tensor) -> Tensor:
        """The change in ln Z, the mean change of the marginals, and any that truncation cannot explain."""
        changes = (gradient - self.gradient[rows]).abs()
        unexplained = (row_max(changes) - _EXPLAINED * (own + self.estimate[rows])).clamp(min=0)
        total = (log_z - self.log_z[rows]).abs() + 2 * changes.mean(1) + unexplained
        return total.nan_to_num(math.inf, math.inf)
