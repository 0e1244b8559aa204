"""How ``engine="auto"`` makes sure of the Triton kernels.

A family is the kernels of one package. Before its first use on a device it has a trial: a small problem is
solved with those kernels and without them. After a mismatch, or a kernel that does not build or launch, there
is one warning, and the torch engine does that family's work on that device. The other families stay in use.
"""

import warnings
from collections.abc import Callable, Hashable, Sequence
from contextvars import ContextVar, copy_context
from functools import partial
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from torchloop.errors import TorchloopError
from torchloop.kernels.progress import tell
from torchloop.kernels.tf32 import full_precision
from torchloop.support.private_torch import outside_transforms

T = TypeVar("T")
# Given whether to use the kernels, the results of a small problem. It must draw no global random numbers.
Trial = Callable[[bool], Sequence[Tensor]]


class Family(NamedTuple):
    name: str  # for messages
    first_trial: Callable[[torch.device, torch.dtype, bool], Sequence[Tensor]] | None = None


FAMILIES: dict[str, Family] = {}  # by package; filled by the layers that know whole calls
# Relative to 1 + the size. Both are above BP's tolerance.
_TOLERANCES = {torch.float64: 1e-7, torch.float32: 1e-3}
_NOT_THE_KERNELS = (torch.OutOfMemoryError, TorchloopError, Warning)

_running: ContextVar[Family | None] = ContextVar("running", default=None)
_on_trial: ContextVar[Family | None] = ContextVar("on_trial", default=None)
_passed: set[tuple[torch.device, Family, Hashable]] = set()
_failed: set[tuple[torch.device, Family]] = set()


class _Postponed(Exception):
    """A graph is being captured, so nothing can be read back."""


def run(kernel: Callable[[], T], definition: Callable[[], T], package: str, like: Tensor) -> T:
    """``kernel()`` if its family works on the device of ``like``, or else ``definition()``."""
    family, device = FAMILIES.get(package) or Family(package), like.device
    if _on_trial.get():  # alone, so that it is not blamed for another's fault
        return kernel() if _on_trial.get() == family else definition()
    if (device, family) in _failed:
        return definition()

    def after_first_trial() -> T:
        dtype = torch.float64 if like.dtype == torch.float64 else torch.float32
        if family.first_trial:
            verify(device, dtype, partial(family.first_trial, device, dtype))
        return kernel()

    try:
        return _with(_running, family, after_first_trial)
    except _NOT_THE_KERNELS:
        raise
    except _Postponed:
        return definition()
    except Exception as error:
        reason = f"{type(error).__name__}: {' '.join(str(error).split())[-300:]}"
    _failed.add((device, family))
    try:
        result = definition()
    except BaseException:
        _failed.discard((device, family))  # the kernels were not at fault
        raise
    warnings.warn(
        f"torchloop's Triton kernels failed on {device} for {family.name} ({reason}), so the torch engine "
        "takes over that part. Pass engine='torch' to go straight to it. `python -m bench.device` writes a "
        "report.",
        RuntimeWarning,
        stacklevel=2,
    )
    return result


def _with(variable: ContextVar[Family | None], family: Family, function: Callable[[], T]) -> T:
    context = copy_context()
    context.run(variable.set, family)
    return context.run(function)


def verify(device: torch.device, variant: Hashable, trial: Trial) -> None:
    """For a kernel to call before it launches. Under ``"auto"``, a variant's first use runs its trial."""
    family = _running.get()
    if family is None or _on_trial.get() or (device, family, variant) in _passed:
        return
    if _is_capturing():
        raise _Postponed
    if not any(each[:2] == (device, family) for each in _passed):
        tell(f"checking the Triton kernels for {family.name} on {device}. Compiling them happens once.")
    with full_precision(), torch.autocast(device.type, enabled=False):
        found, expected = outside_transforms(
            lambda: _with(_on_trial, family, lambda: (trial(True), trial(False)))
        )
    for ours, theirs in zip(found, expected, strict=True):
        tolerance = _TOLERANCES.get(theirs.dtype.to_real(), 0)
        if ours.shape != theirs.shape or not torch.allclose(ours, theirs, tolerance, tolerance, True):
            raise ArithmeticError("their results differ from the torch engine's on a small batch")
    _passed.add((device, family, variant))


def _is_capturing() -> bool:
    return torch.cuda.is_initialized() and torch.cuda.is_current_stream_capturing()
