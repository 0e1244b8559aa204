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


def _weighted_sum(total: np.ndarray, priors: np.ndarray, weights: np.ndarray, values: np.ndarray) -> int:
    """Add to each prior's row, and count the failures. A problem with the weight 0 adds exactly 0."""
    used = weights != 0
    torch.from_numpy(total).index_add_(
        0, torch.from_numpy(priors[used]), torch.from_numpy(weights[used, None] * values[used])
    )
    return int(np.isnan(values[used]).any(1).sum())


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
        total, failed = np.zeros(fires.shape), 0
        for rows, found in slopes(asked.problems, as_array(fires), as_array(rests)):
            failed += _weighted_sum(
                total, asked.problems.priors[rows], as_array(weights)[rows], found[..., 0]
            )
        asked.report(failed)
        return owned(total)

    @staticmethod
    def backward(context: Any, directions: Tensor) -> Any:
        on_fires, on_weights = _Curvature.apply(context.asked, *context.saved_tensors, directions)
        return None, on_fires, None, on_weights


class _Curvature(_Saving):
    @staticmethod
    def forward(asked: Likelihoods, fires: Tensor, rests: Tensor, weights: Tensor, directions: Tensor) -> Any:
        total, on_weights, failed, along = (
            np.zeros(fires.shape),
            np.zeros(len(weights)),
            0,
            as_array(directions),
        )
        for rows, found in slopes(asked.problems, as_array(fires), as_array(rests), along):
            priors = asked.problems.priors[rows]
            failed += _weighted_sum(total, priors, as_array(weights)[rows], found[..., 1])
            on_weights[rows] = (found[..., 0] * along[priors]).sum(1)
        asked.report(failed)
        return owned(total), owned(on_weights)

    @staticmethod
    def backward(context: Any, *_: Tensor) -> Any:
        raise TorchloopError("`log_likelihood` has first and second derivatives, and a third was asked for.")
