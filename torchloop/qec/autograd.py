"""A component's log-likelihood for autograd, to the second derivative.

Only the packed shots are saved; each derivative solves them again, a tile at a time. ``rests`` is
``1 - fires`` to more digits, so the whole derivative goes to ``fires``.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchloop.errors import TorchloopError
from torchloop.kernels.launch import as_array
from torchloop.qec.batches import owned
from torchloop.qec.queries import Problems, log_likelihoods, slopes


@dataclass(frozen=True)
class Likelihoods:
    """The likelihoods that autograd is asked for."""

    problems: Problems
    report: Callable[[int], None]  # gets the number of problems whose derivatives are NaN


def _weighted_slopes(
    asked: Likelihoods, fires: Tensor, rests: Tensor, weights: Tensor, along: np.ndarray | None = None
) -> tuple[Tensor, Tensor]:
    """The weighted sum of the problems' gradients, or of their Hessians times ``along``, by prior.

    With ``along``, the second result is each problem's slope in that direction.
    """
    total, on_weights, failed = fires.new_zeros(fires.shape), np.zeros(len(weights)), 0
    for rows, found in slopes(asked.problems, as_array(fires), as_array(rests), along):
        priors, own = asked.problems.priors[rows], as_array(weights)[rows]
        used = own != 0  # A problem with the weight 0 adds exactly 0, even if it has failed.
        values = found[used, :, -1]
        total.index_add_(0, torch.from_numpy(priors[used]), torch.from_numpy(own[used, None] * values))
        failed += int(np.isnan(values).any(1).sum())
        if along is not None:
            on_weights[rows] = (found[..., 0] * along[priors]).sum(1)
    asked.report(failed)
    return total, owned(on_weights)


class _Saving(torch.autograd.Function):
    @staticmethod
    def setup_context(context: Any, inputs: tuple[Any, ...], output: Any) -> None:
        context.asked = inputs[0]
        context.save_for_backward(*inputs[1:])


class LogLikelihood(_Saving):
    @staticmethod
    def forward(asked: Likelihoods, fires: Tensor, rests: Tensor) -> Tensor:
        return owned(log_likelihoods(asked.problems, as_array(fires), as_array(rests)))

    @staticmethod
    def backward(context: Any, weights: Tensor) -> Any:
        return None, _Gradient.apply(context.asked, *context.saved_tensors, weights), None


class _Gradient(_Saving):
    @staticmethod
    def forward(asked: Likelihoods, fires: Tensor, rests: Tensor, weights: Tensor) -> Tensor:
        return _weighted_slopes(asked, fires, rests, weights)[0]

    @staticmethod
    def backward(context: Any, directions: Tensor) -> Any:
        on_fires, on_weights = _Curvature.apply(context.asked, *context.saved_tensors, directions)
        return None, on_fires, None, on_weights


class _Curvature(_Saving):
    @staticmethod
    def forward(asked: Likelihoods, fires: Tensor, rests: Tensor, weights: Tensor, directions: Tensor) -> Any:
        return _weighted_slopes(asked, fires, rests, weights, as_array(directions))

    @staticmethod
    def backward(context: Any, *_: Tensor) -> Any:
        raise TorchloopError("`log_likelihood` has first and second derivatives, and a third was asked for.")
