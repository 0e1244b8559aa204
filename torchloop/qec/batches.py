"""A call's shots and priors: checked, broadcast, and cut into blocks of bounded memory."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchloop.errors import TorchloopError
from torchloop.inference.job import requested_dtype
from torchloop.models.base import as_tensor, broadcast_batches, require_shape

_BLOCK_BYTES = 1 << 25


class Block(NamedTuple):
    rows: slice
    events: np.ndarray  # [shots, detectors] of 0 and 1
    probabilities: Tensor  # [priors, errors], float64 on the CPU
    priors: np.ndarray  # [shots]: a row of those


class Batch:
    def __init__(self, shots: Any, probabilities: Any, is_packed: bool, detectors: int, errors: int) -> None:
        self.shots, self.probabilities = _array("shots", shots), _array("probabilities", probabilities)
        self.is_packed, self.detectors, self.errors = is_packed, detectors, errors
        if is_packed:
            if self.shots.dtype not in (np.uint8, torch.uint8):
                raise TorchloopError(
                    f"`shots` has dtype {self.shots.dtype}; expected uint8, as `bit_packed_shots` is set."
                )
            require_shape("shots", _shaped(self.shots), (-(-detectors // 8),), "eight detectors a byte")
        else:
            meaning = "one value for each detector, or pass `bit_packed_shots=True`"
            require_shape("shots", _shaped(self.shots), (detectors,), meaning)
        meaning = "one for each error of `dem.flattened()`"
        require_shape("probabilities", _shaped(self.probabilities), (errors,), meaning)
        self.shape = broadcast_batches(
            shots=self.shots.shape[:-1], probabilities=self.probabilities.shape[:-1]
        )
        self.size = math.prod(self.shape)
        tensors = [given for given in (self.shots, self.probabilities) if isinstance(given, Tensor)]
        self._like = min(tensors, key=lambda tensor: tensor.is_cpu, default=None)

    def blocks(self, numbers_per_shot: int) -> Iterator[Block]:
        is_shared = math.prod(self.probabilities.shape[:-1]) == 1
        numbers_per_shot += 8 if is_shared else 8 + 4 * self.errors
        step = _BLOCK_BYTES // (self.detectors * self.shots.dtype.itemsize + 8 * numbers_per_shot) + 1
        for start in range(0, self.size, step):
            flat = np.arange(start, min(start + step, self.size))
            wanted, priors = np.unique(self._own_rows(self.probabilities, flat), return_inverse=True)
            shots = _take(self.shots, self._own_rows(self.shots, flat))
            probabilities = as_tensor("probabilities", _take(self.probabilities, wanted))
            yield Block(slice(start, start + step), self._events(shots), _checked(probabilities), priors)

    def _own_rows(self, given: Any, flat: np.ndarray) -> np.ndarray:
        """Rows of the whole batch as rows of one argument, which may be broadcast."""
        own = (1,) * (len(self.shape) + 2 - given.ndim) + tuple(given.shape[:-1])
        return np.ravel_multi_index(np.unravel_index(flat, (1, *self.shape)), own, "clip")

    def _events(self, shots: Any) -> np.ndarray:
        if isinstance(shots, Tensor):
            shots = (shots.detach().cpu().double() if shots.is_floating_point() else shots.cpu()).numpy()
        if self.is_packed:
            if self.detectors % 8 and (shots[:, -1] >> self.detectors % 8).any():
                raise TorchloopError(
                    f"`shots` has a bit set beyond the {self.detectors} detectors; expected zeros there. "
                    'Pack the detectors alone, with bitorder="little".'
                )
            return np.unpackbits(shots, 1, self.detectors, "little")
        if shots.dtype != bool and (wrong := (shots != 0) & (shots != 1)).any():
            raise TorchloopError(
                f"`shots` holds {shots[wrong][0]}; expected 0 or 1. Soft readout belongs in `probabilities`."
            )
        return shots.astype(bool, copy=False)

    def result(self, values: Tensor) -> Any:
        """``[shots, ...]`` in the batch's shape, as a tensor if one came in and otherwise for NumPy."""
        values = values.reshape(self.shape + values.shape[1:])
        if self._like is None:
            return values.numpy()
        dtype = requested_dtype(None, self._like) if values.is_floating_point() else None
        return values.to(self._like.device, dtype)


def owned(array: Any) -> Tensor:
    """A copy, for whatever autograd may save, indices too.

    After a backward pass that raised, torch keeps the graph until Python has shut down. Freeing NumPy's
    memory then crashes the process.
    """
    return torch.from_numpy(array).clone()


def _array(name: str, value: Any) -> Any:
    """Tensors and plain arrays are not copied, as they may be large, or mapped from a file."""
    if isinstance(value, Tensor) and (value.layout != torch.strided or value.is_meta):
        raise TorchloopError(
            f"`{name}` has layout {value.layout} on {value.device}; expected a dense tensor that holds its "
            f"values, such as `{name}.to_dense()` for a sparse one."
        )
    if not isinstance(value, Tensor):
        is_plain = isinstance(value, np.ndarray) and not np.ma.is_masked(value) and value.dtype.kind in "biuf"
        value = np.asarray(value) if is_plain else as_tensor(name, value).numpy()
    if value.is_complex() if isinstance(value, Tensor) else np.iscomplexobj(value):
        raise TorchloopError(f"`{name}` has dtype {value.dtype}; expected real numbers. Pass `{name}.real`.")
    return value


def _shaped(given: Any) -> Tensor:
    return torch.empty(given.shape, device="meta")


def _take(given: Any, rows: np.ndarray) -> Any:
    given = given[None]
    index = np.unravel_index(rows, given.shape[:-1])
    return given[tuple(map(owned, index)) if isinstance(given, Tensor) else index]


def _checked(probabilities: Tensor) -> Tensor:
    probabilities = probabilities.cpu().double()
    if (wrong := ~((probabilities >= 0) & (probabilities <= 1))).any():
        raise TorchloopError(
            f"`probabilities` holds {probabilities[wrong][0].item()}; expected numbers from 0 to 1. To learn "
            "them, pass the sigmoid of a parameter."
        )
    return probabilities
