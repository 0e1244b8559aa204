"""Engines, and operations: a torch function that defines a result, and the kernels registered for it.

``operation(...)`` runs the definition and ``operation[engine](...)`` the engine's kernel, if it has one. The
kernels of a package's operations are in its ``cpu`` and ``cuda`` modules, which are imported on first use.
"""

import os
import sys
from collections.abc import Callable, Iterable, Iterator
from functools import cache, partial, update_wrapper
from importlib import import_module
from importlib.util import find_spec
from typing import Any, Generic, NamedTuple, ParamSpec, TypeVar

import torch
from torch import Tensor

from torchloop.errors import TorchloopError
from torchloop.kernels import compile_policy, trials

P = ParamSpec("P")
T = TypeVar("T")


class Engine(NamedTuple):
    name: str
    dtype: torch.dtype | None = None  # the precision that it insists on, if any
    numbers_per_leg: int = 16  # rough working memory of a solve, per leg and instance
    is_on_host: bool = False  # then reading a value, or working in pieces, costs nothing
    is_optional: bool = (
        False  # chosen by "auto", which may pass over a kernel: see ``compile_policy`` and ``trials``
    )


TORCH, CPU, CUDA = Engine("torch"), Engine("cpu", torch.float64, 3, True), Engine("cuda")
AUTO_CPU, AUTO_CUDA = CPU._replace(is_optional=True), CUDA._replace(is_optional=True)
_SECONDS_PER_NUMBER = 2e-6  # of the torch engine on a core, forward and backward


def can_compile() -> bool:
    """Whether Numba is switched on, found without the time that importing it takes."""
    # A graph that looked at sys.modules would be compiled again once its first run had imported Numba.
    numba = None if torch.compiler.is_dynamo_compiling() else sys.modules.get("numba")
    if config := getattr(numba, "config", None):
        return not config.DISABLE_JIT
    return os.environ.get("NUMBA_DISABLE_JIT", "0") in ("", "0")


def is_fused(name: str, device: torch.device) -> bool:
    """Whether the engine may have kernels: ``"auto"`` does on CUDA, and on the CPU unless Numba is off."""
    return name == "fused" or (
        name == "auto" and (device.type == "cuda" or (device.type == "cpu" and can_compile()))
    )


def select_engine(name: str, device: torch.device) -> Engine:
    if not is_fused(name, device):
        return TORCH
    if device.type == "cpu":
        if not can_compile():
            raise TorchloopError(
                "`engine` is 'fused' but NUMBA_DISABLE_JIT is set. Unset it, or use 'torch'."
            )
        return CPU if name == "fused" or compile_policy.always_compiles() else AUTO_CPU
    if device.type != "cuda":
        raise TorchloopError(
            f"`engine` is 'fused' but the model is on {device}; expected CPU or CUDA. Use 'torch'."
        )
    if (lack := missing_triton()) is None:
        return CUDA if name == "fused" else AUTO_CUDA
    if name == "auto":
        return TORCH
    raise ImportError(
        f"engine='fused' on CUDA needs Triton 3.5 or later, {lack}. On Linux, PyTorch's GPU builds bring the "
        "Triton that suits them, so reinstall PyTorch rather than Triton; or pass engine='torch'."
    )


def missing_triton() -> str | None:
    """Why the CUDA kernels cannot run, if so. Triton 3.5 comes with the oldest PyTorch that is supported."""
    try:
        import triton
    except Exception as reason:  # a broken install can raise anything
        return f"which could not be imported ({reason})"
    is_recent = tuple(map(int, triton.__version__.split(".")[:2])) >= (3, 5)
    return None if is_recent else f"and found {triton.__version__}"


class Operation(Generic[P, T]):
    """Use as a decorator on the definition. A kernel may call the definition for what it does not cover.

    Under ``"auto"`` a kernel may be abandoned halfway for the definition, so only its last launch may
    change its arguments, and what either of the two returns must serve every later step.
    """

    def __init__(self, definition: Callable[P, T]) -> None:
        update_wrapper(self, definition)
        self.definition, self._kernels = definition, dict[str, Callable[P, T]]()
        self._package = str(sys.modules[self.__module__].__package__)
        self._seconds: Callable[..., float] = _seconds_by_size

    def __call__(self, *args: P.args, **kwargs: P.kwargs) -> T:
        return self.definition(*args, **kwargs)

    def __getitem__(self, engine: Engine) -> Callable[P, T]:
        if engine.is_optional:
            return partial(self._either, engine._replace(is_optional=False))
        if engine != TORCH:
            _import_kernels(f"{self._package}.{engine.name}")
        return self._kernels.get(engine.name, self.definition)

    def _either(self, engine: Engine, /, *args: Any, **kwargs: Any) -> T:
        ways = (lambda: self[engine](*args, **kwargs)), partial(self.definition, *args, **kwargs)
        tensors = _tensors([*args, *kwargs.values()])
        if not engine.is_on_host:
            like = max(tensors, key=Tensor.is_floating_point)  # the first that has a precision
            return trials.run(*ways, self._package, like)
        return compile_policy.run(
            *ways,
            lambda: ((self, *((each.shape, each.dtype) for each in tensors)), self._seconds(*args, **kwargs)),
        )

    def register(self, engine: Engine) -> Callable[[Callable[..., T]], Callable[..., T]]:
        def add(kernel: Callable[..., T]) -> Callable[..., T]:
            self._kernels[engine.name] = kernel
            return kernel

        return add

    def takes(self, seconds: Callable[..., float]) -> Callable[..., float]:
        """Register a guess at the definition's time on a core, where the arguments' size does not tell it."""
        self._seconds = seconds
        return seconds


def _tensors(arguments: Iterable[Any]) -> Iterator[Tensor]:
    """Those among the arguments, in tuples, or listed as an argument's ``tensors``."""
    for argument in arguments:
        if isinstance(argument, Tensor):
            yield argument
        else:
            yield from _tensors(argument if isinstance(argument, tuple) else getattr(argument, "tensors", ()))


def _seconds_by_size(*args: Any, **kwargs: Any) -> float:
    return _SECONDS_PER_NUMBER * max(map(Tensor.numel, _tensors([*args, *kwargs.values()])), default=0)


@cache
def _import_kernels(module: str) -> None:
    if find_spec(module):
        import_module(module)
