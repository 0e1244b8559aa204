"""Rounding errors, measured by running again with noise of their own size and seeing how far that moves."""

import math

import numpy as np
import torch
from torch import Tensor

from torchloop.sparse.skew import SkewMatrix
from torchloop.support.caching import planned
from torchloop.support.indexing import constant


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
