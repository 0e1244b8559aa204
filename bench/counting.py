"""Counting what a call would ask of a GPU, on the CPU. docs/gpu-kernels.md explains the method."""

import math
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import Any
from unittest import mock

import torch
from torch import Tensor
from torch.utils._python_dispatch import (
    TorchDispatchMode,
    _disable_current_modes,
    _get_current_dispatch_mode_stack,
)
from torch.utils._pytree import tree_leaves

from tests.device.ptx.compiler import intercepted
from torchloop.inference import job
from torchloop.kernels import memory
from torchloop.kernels.dispatch import CPU, CUDA, Operation

DEVICE_BYTES = 16 << 30  # it decides how a batch is cut
_READS = {"_local_scalar_dense", "nonzero", "equal", "masked_select"}
_FREE = {"_unsafe_view", "lift_fresh", "set_", "promote_types"}


@dataclass
class Counts:
    launches: Counter[str] = field(default_factory=Counter)  # by the operation's or the kernel's name
    reads: int = 0
    moved: int = 0  # bytes, by torch operations


class _Watch(TorchDispatchMode):
    def __init__(self, counts: Counts) -> None:
        super().__init__()
        self.counts = counts

    def __torch_dispatch__(self, operation: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = operation(*args, **(kwargs or {}))
        name = operation.overloadpacket.__name__
        masks = name in ("index", "index_put", "index_put_") and torch.bool in {
            index.dtype for index in args[1] if index is not None
        }
        self.counts.reads += name in _READS or masks
        if not (operation.is_view or "empty" in name or name in _FREE or name == "_local_scalar_dense"):
            touched = [*args, result]
            if name in ("index_select", "gather", "index"):
                touched[0] = result
            elif name in ("index_copy_", "index_put_"):
                touched[0], touched[-1] = None, args[2 if name == "index_put_" else -1]
            elif name == "copy_" or name.startswith("new_") or name.endswith("_like"):
                touched[0] = None
            self.counts.launches[name] += 1
            self.counts.moved += sum(
                _bytes(leaf) for leaf in tree_leaves(touched) if isinstance(leaf, Tensor)
            )
        return result


def _bytes(tensor: Tensor) -> int:
    sizes = (size for size, stride in zip(tensor.shape, tensor.stride(), strict=True) if stride)
    return tensor.element_size() * math.prod(sizes)


@contextmanager
def counting() -> Iterator[Counts]:
    """Count torch operations, but for views and allocations, and whatever would wait for the device."""
    counts = Counts()
    watch = _Watch(counts)

    def reading(method: Callable[..., Any]) -> Callable[..., Any]:
        def read(*args: Any, **kwargs: Any) -> Any:
            counts.reads += watch in _get_current_dispatch_mode_stack()
            return method(*args, **kwargs)

        return read

    with ExitStack() as stack:
        for name in ("cpu", "tolist"):
            stack.enter_context(mock.patch.object(Tensor, name, reading(getattr(Tensor, name))))
        stack.enter_context(watch)
        yield counts


@contextmanager
def as_on_cuda() -> Iterator[None]:
    """Calls on CPU tensors take the CUDA engine, and cut their batches as on a GPU."""
    with (
        mock.patch.object(job, "select_engine", return_value=CUDA),
        mock.patch.object(memory, "_is_host", return_value=False),
        mock.patch.object(memory, "_total_bytes", return_value=DEVICE_BYTES),
    ):
        yield


@contextmanager
def stood_in(counts: Counts) -> Iterator[None]:
    """Add the kernels' launches to ``counts`` without running them, so that a batch of any size is quick.

    The code round each launch does run and is counted. The operation's result then comes, uncounted, from
    the CPU engine, so the call takes the branches that it would take on a GPU.
    """
    look_up, standing_in = Operation.__getitem__, [False]

    def choose(operation: Any, engine: Any) -> Any:
        kernel = look_up(operation, CPU if standing_in[0] else engine)
        if standing_in[0] or kernel is operation.definition:
            return kernel

        def run(*args: Any, **kwargs: Any) -> Any:
            kernel(*args, **kwargs)
            standing_in[0] = True
            try:
                with _disable_current_modes():
                    return look_up(operation, CPU)(*args, **kwargs)
            finally:
                standing_in[0] = False

        return run

    with (
        mock.patch.object(Operation, "__getitem__", choose),
        intercepted(lambda launch: counts.launches.update([launch.name])),
    ):
        yield
