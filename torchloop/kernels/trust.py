"""When ``"auto"`` relies on the Triton kernels.

They are compared with the torch engine on each device before their results are used. After a mismatch, or a
kernel that does not build or launch, that device gets one warning and the torch engine from then on.
"""

import warnings
from collections.abc import Callable, Hashable, Sequence
from contextvars import ContextVar, copy_context
from typing import TypeVar

import torch
from torch import Tensor

from torchloop.errors import TorchloopError
from torchloop.kernels.precision import full_precision
from torchloop.kernels.progress import tell
from torchloop.support.private_torch import outside_transforms

T = TypeVar("T")
# Given whether to use the kernels, the results of a small problem. It must draw no global random numbers.
Trial = Callable[[bool], Sequence[Tensor]]

# Trials of whole calls for a device and dtype. The layer that knows those calls adds them.
FIRST_TRIALS: list[Callable[[torch.device, torch.dtype, bool], Sequence[Tensor]]] = []
# Relative to 1 + the size. Both are above BP's tolerance.
_TOLERANCES = {torch.float64: 1e-7, torch.float32: 1e-3}
_NOT_THE_KERNELS = (torch.OutOfMemoryError, TorchloopError, Warning)

_is_guarded = ContextVar("is_guarded", default=False)
_passed: set[tuple[torch.device, Hashable]] = set()
_failed: set[torch.device] = set()


class _Postponed(Exception):
    """A graph is being captured, so nothing can be read back."""


def run(kernel: Callable[[], T], definition: Callable[[], T], device: torch.device) -> T:
    """``kernel()`` if that works, or else ``definition()``."""
    if device in _failed:
        return definition()
    try:
        return copy_context().run(_guarded, kernel, True)
    except _NOT_THE_KERNELS:
        raise
    except _Postponed:
        return definition()
    except Exception as error:
        reason = f"{type(error).__name__}: {' '.join(str(error).split())[-300:]}"
    result = definition()  # if this raises too, the kernels were not at fault
    if device not in _failed:
        _failed.add(device)
        warnings.warn(
            f"torchloop's Triton kernels failed on {device} ({reason}), so the torch engine takes over. "
            "Pass engine='torch' to go straight to it. `python -m bench.device` writes a report.",
            RuntimeWarning,
            stacklevel=2,
        )
    return result


def _guarded(function: Callable[[], T], is_guarded: bool) -> T:
    _is_guarded.set(is_guarded)
    return function()


def verify(device: torch.device, variant: Hashable, trial: Trial) -> None:
    """For a kernel to call before it launches. Under ``"auto"``, a variant's first use runs its trial."""
    if not _is_guarded.get() or (device, variant) in _passed:
        return
    if _is_capturing():
        raise _Postponed
    if not any(other == device for other, _ in _passed):
        tell(f"checking the Triton kernels on {device}. Compiling them can take minutes, and happens once.")
    with full_precision(), torch.autocast(device.type, enabled=False):
        found, expected = outside_transforms(
            lambda: copy_context().run(_guarded, lambda: (trial(True), trial(False)), False)
        )
    for ours, theirs in zip(found, expected, strict=True):
        tolerance = _TOLERANCES.get(theirs.dtype.to_real(), 0)
        if ours.shape != theirs.shape or not torch.allclose(ours, theirs, tolerance, tolerance, True):
            raise ArithmeticError("their results differ from the torch engine's on a small batch")
    _passed.add((device, variant))


def _is_capturing() -> bool:
    return torch.cuda.is_initialized() and torch.cuda.is_current_stream_capturing()


def passes_first_trials(device: torch.device, dtype: torch.dtype) -> bool:
    def trial(is_fused: bool) -> list[Tensor]:
        return [result for each in FIRST_TRIALS for result in each(device, dtype, is_fused)]

    def attempt() -> bool:
        verify(device, dtype, trial)
        return True

    return run(attempt, lambda: False, device)
