"""Rounding errors, measured by running again with noise of their own size and seeing how far that moves."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchloop.sparse.skew import SkewMatrix
from torchloop.support.caching import planned
from torchloop.support.indexing import constant

Array = TypeVar("Array", np.ndarray, Tensor)


def confirmed_by_reruns(
    rerun: Callable[[Array, int], Any], lacking: Array, rows: Array, trials: int
) -> Array:
    """``[B]``: whether each row's result has survived as many noisy reruns as it needs.

    Args:
        rerun: ``rerun(rows, trial)`` runs those rows again with that trial's noise, and returns the evidence
            for each. That is 0 or False if the result moved too far, which rejects the row, and as a rule 1.
        lacking: ``[B]`` floats, the evidence that each row needs. It is counted down in place.
        rows: the rows to run again.
        trials: the most reruns of a row.
    """
    for trial in range(trials):
        if not len(rows):
            break
        evidence = 1.0 * rerun(rows, trial)
        lacking[rows] = left = lacking[rows] - evidence
        rows = rows[(evidence > 0) & (left > 0)]
    return lacking <= 0


@planned
def _noise(owner: object, count: int, eps: float, trial: int) -> np.ndarray:
    return np.random.default_rng(trial).normal(0, 4 * eps, count)


def rounding_noise(matrix: SkewMatrix, eps: float, trial: int) -> np.ndarray:
    """Relative changes of a few ``eps`` for the matrix's entries: the same on every call."""
    return _noise(matrix, matrix.signs.shape[1], eps, trial)


def disturbed(owner: object, values: Tensor, roundings: float = 2.0) -> Tensor:
    """``[B, n]`` changed by a few times ``roundings`` errors, alike for every row and call on a plan."""
    count, eps = values.shape[1], roundings * torch.finfo(values.dtype).eps
    return torch.addcmul(values, values, constant(_noise(owner, count, eps, count), values))


def drift(value: Tensor, rerun: Tensor, *signs: Tensor) -> Tensor:
    """How far a rerun moved: infinitely, if either is NaN or if their two ``signs`` differ."""
    distance = (value - rerun).abs().nan_to_num(math.inf, math.inf)
    return distance.where(signs[0] == signs[1], math.inf) if signs else distance
