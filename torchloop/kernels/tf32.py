"""Float32 matrix products in full precision, whatever PyTorch's TF32 and bfloat16 switches say."""

from collections.abc import Iterator
from contextlib import contextmanager
from threading import Lock
from typing import Any

import torch

_BACKENDS: tuple[Any, ...] = (torch.backends.cuda.matmul, torch.backends.mkldnn.matmul)  # type: ignore[attr-defined]

# The switches belong to the process, so the last thread to leave puts them back.
_lock, _users = Lock(), 0
_saved: tuple[str, list[str]] | None = None


@contextmanager
def full_precision() -> Iterator[None]:
    global _users, _saved
    with _lock:
        _users, _saved = _users + 1, _saved or _switch_off()
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if _saved and not _users:
                _restore(*_saved)
                _saved = None


def _switch_off() -> tuple[str, list[str]] | None:
    """PyTorch has an overall switch and one for each backend, and raises where they disagree."""
    each = [backend.fp32_precision for backend in _BACKENDS]
    if {*each} <= {"none", "ieee"}:
        return None
    for backend in _BACKENDS:
        backend.fp32_precision = "ieee"
    overall = torch.get_float32_matmul_precision()
    torch.set_float32_matmul_precision("highest")
    return overall, each


def _restore(overall: str, each: list[str]) -> None:
    torch.set_float32_matmul_precision(overall)
    for backend, precision in zip(_BACKENDS, each, strict=True):
        backend.fp32_precision = "none"  # if it was inherited, it must go on following its parent
        if backend.fp32_precision != precision:
            backend.fp32_precision = precision
