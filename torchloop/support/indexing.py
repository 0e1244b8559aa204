"""Index maps that follow their operands' device and give the same bits on every run.

``index_add`` and the backward of ``index_select`` use atomics on CUDA. Here a sum is a gather through a
padded table, and each of the two operations is the other's backward, so no derivative needs atomics.
"""

import weakref
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchloop.support.private_torch import outside_transforms
from torchloop.support.ragged import ranges, run_owners, run_starts

_DERIVED: dict[int, dict[Any, Any]] = {}
_STAGE_FAN_IN = 8


def constant(array: np.ndarray, like: Tensor, integers: torch.dtype = torch.int64) -> Tensor:
    """A plan's array on the device of ``like``: floats in its dtype, and ``integers``.

    The copy is cached for as long as ``array`` lives, so ``array`` must never change.
    """
    dtype = {"b": torch.bool, "f": like.dtype}.get(array.dtype.kind, integers)
    # A fake tensor must not outlive its mode.
    if type(like) not in (Tensor, torch.nn.Parameter) or torch.compiler.is_compiling():
        return torch.tensor(array, dtype=dtype).to(like.device)
    copies, key = _derived(array), (like.device, dtype)
    if key not in copies:
        # The copy outlives this call, so it must belong to no inference mode and no torch.func transform.
        values = np.ascontiguousarray(array)
        copies[key] = outside_transforms(
            lambda: torch.tensor(values, dtype=dtype).to(like.device), like.is_cuda
        )
    return copies[key]


def _derived(array: np.ndarray) -> dict[Any, Any]:
    """A cache that goes when ``array`` does, so nothing in it may refer to ``array``."""
    if id(array) not in _DERIVED:
        weakref.finalize(array, _DERIVED.pop, id(array), None)
    return _DERIVED.setdefault(id(array), {})


def select(values: Tensor, index: np.ndarray, dim: int) -> Tensor:
    """``values`` at the flat ``index`` along the first (0) or last (-1) dimension."""
    if torch.is_grad_enabled() and values.requires_grad:
        maps, size = _derived(index), int(values.shape[dim])
        if size not in maps:
            maps[size] = IndexMap(index.copy(), size)
        return maps[size].take(values, dim)
    positions = constant(index, values).reshape(-1)
    if dim == 0:
        return values.index_select(0, positions)
    # On the CPU gather is several times faster than index_select along the last dimension.
    return values.gather(-1, positions.expand(*values.shape[:-1], -1))


def row_max(values: Tensor) -> Tensor:
    """``max(0, row)`` of ``[B, n]``, also for ``n = 0``."""
    return values.amax(1).clamp(min=0) if values.shape[1] else values.new_zeros(values.shape[0])


class IndexMap:
    """A function from ``len(index)`` items to ``size`` bins. ``dim`` is 0 or -1 throughout."""

    def __init__(self, index: np.ndarray, size: int) -> None:
        self.index = np.ascontiguousarray(index, dtype=np.int64).reshape(-1)
        self.size = size

    def take(self, bins: Tensor, dim: int = -1) -> Tensor:
        """``out[k] = bins[index[k]]``."""
        if torch.is_grad_enabled() and bins.requires_grad:
            return _Mapped.apply(bins, self, dim, True)
        return select(bins, self.index, dim)

    def sum(self, items: Tensor, dim: int = -1) -> Tensor:
        """``out[j]`` is the sum of the ``items[k]`` with ``index[k] == j``."""
        if torch.is_grad_enabled() and items.requires_grad:
            return _Mapped.apply(items, self, dim, False)
        return self._reduce(items, dim, torch.sum, 0)

    def prod(self, items: Tensor, dim: int = -1) -> Tensor:
        """Like ``sum``, with products; not for use under autograd."""
        return self._reduce(items, dim, torch.prod, 1)

    def _reduce(self, items: Tensor, dim: int, reduction: Any, identity: int) -> Tensor:
        for table, padded in self._stages:
            if padded:
                shape = list(items.shape)
                shape[dim] = 1
                items = torch.cat([items, items.new_full(shape, identity)], dim)
            items = select(items, table, dim)
            if len(table) > 1:
                items = reduction(items.unflatten(dim, table.shape), 0 if dim == 0 else -2)
        return items

    @cached_property
    def _stages(self) -> list[tuple[np.ndarray, bool]]:
        """Tables ``[fan-in, bins]`` of item positions. Crowded bins are reduced in several stages."""
        stages, index = [], self.index
        while True:
            counts = np.bincount(index, minlength=self.size)
            order = np.argsort(index, kind="stable")
            rank = ranges(0, counts)
            fan_in = int(counts.max(initial=1))
            last = fan_in <= _STAGE_FAN_IN or fan_in * self.size <= 2 * len(index)
            fan_in = fan_in if last else _STAGE_FAN_IN
            chunks = np.ones_like(counts) if last else -(-counts // fan_in)
            table = np.full((fan_in, chunks.sum()), len(index))
            table[rank % fan_in, run_starts(chunks)[index[order]] + rank // fan_in] = order
            stages.append((table, table.size > len(index)))
            if last:
                return stages
            index = run_owners(chunks)


class _Mapped(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(values: Tensor, index_map: IndexMap, dim: int, take: bool) -> Tensor:
        return (index_map.take if take else index_map.sum)(values, dim)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        _, index_map, ctx.dim, take = inputs
        ctx.adjoint = index_map.sum if take else index_map.take

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None, None]:
        return ctx.adjoint(grad, ctx.dim), None, None, None
