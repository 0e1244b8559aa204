"""How long sweeps run, and what they hand back."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

# Sweeps between convergence checks. Every engine checks at the same sweeps, so all stop at the same point.
CHECK_INTERVAL = 4
LABEL_CHECK_INTERVAL = 8  # With many states a check costs a kernel about three sweeps.
# An instance has stalled when a whole ``patience`` of sweeps did not shrink its best residual by this factor.
STALL_FACTOR = 0.5


@dataclass(frozen=True)
class Sweeps:
    """How to run BP. The residual is the largest undamped change of a message in a checked sweep."""

    schedule: str  # "parallel", "sequential", "random" or "residual"
    tol: float
    max_iter: int
    damping: float = 0.0
    seed: int = 0
    fixed: bool = False  # run exactly max_iter sweeps and read nothing back
    patience: int = 0  # a multiple of the check interval; 0 never gives up

    @property
    def limits(self) -> tuple[float, int, int, bool]:
        """When to stop, in the types that the CPU kernels are compiled for."""
        return float(self.tol), int(self.max_iter), int(self.patience), self.fixed


class Tolerances(NamedTuple):
    """Of the solves with BP's Jacobian. Sizes are the largest entries."""

    shift: float  # stands for the 1 in ``I + D``
    near: float  # a residual or a Newton step that shows the fixed point to be close
    arrived: float  # a step after which another would change nothing
    most_gain: float  # of a step over its residual, when the step is not small
    goal: float  # of a solve's residual over its right-hand side
    accepted: float  # the same, once refinement has stopped
    rounding: float  # what a residual may add to that, over the solution
    negligible: float  # a right-hand side that is zero up to the rounding of large couplings
    least_gap: float  # between 1 and an eigenvalue of the Jacobian, for refinement to find that mode's share

    @classmethod
    def of(cls, dtype: torch.dtype) -> "Tolerances":
        eps = torch.finfo(dtype).eps
        of_solves = 100 * eps, 100 * eps**0.75, 16 * eps, max(4 * eps, 2e-10)
        return cls(1 + eps**0.5, eps**0.4, eps**0.5, eps**-0.33, *of_solves, 10 * eps**0.5)

    @staticmethod
    def rounds(static: bool) -> tuple[int, int]:
        """The most Newton steps before a derivative, and the most refinements of a solve."""
        return (1, 3) if static else (4, 8)


class FixedPoint(NamedTuple):
    messages: Tensor  # [B, structure.num_messages]
    iterations: Tensor  # [B] int64
    residual: Tensor  # [B]
