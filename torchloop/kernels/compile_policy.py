"""When ``"auto"`` waits for Numba.

A small job uses the kernels that are cached, and runs the torch definitions rather than compile the others.
Once a job is large, or the definitions have taken about as long as compiling would, the process compiles
whatever it needs. The engine, and so the precision and what a call keeps for its backward, stay the same.
"""

import math
import os
import sys
import time
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar, copy_context
from functools import cache as once
from pathlib import Path
from typing import TypeVar

from torchloop.kernels import cache
from torchloop.kernels.progress import tell

T = TypeVar("T")

LARGE_SECONDS = 2.0  # the guess at a definition's time that makes a job large
COMPILE_SECONDS = 10.0
ONLY_JOB_SECONDS = 60.0  # about what the kernels of a checked answer take to compile

_may_compile = ContextVar("may_compile", default=True)
_is_only_job = ContextVar("is_only_job", default=False)
_seconds_lost = 0.0  # in definitions that ran in place of a kernel
_not_cached: set[Hashable] = set()  # Looking for a kernel again can take longer than its definition.


class _NotCompiled(Exception):
    pass


def always_compiles() -> bool:
    return os.environ.get("TORCHLOOP_ALWAYS_COMPILE", "0") not in ("", "0")


@contextmanager
def only_job() -> Iterator[None]:
    """For a small job after which the process ends, so that no later call would repay the compiler."""
    token = _is_only_job.set(True)
    try:
        yield
    finally:
        _is_only_job.reset(token)


def run(
    kernel: Callable[[], T], definition: Callable[[], T], describe: Callable[[], tuple[Hashable, float]]
) -> T:
    """Run one of the two, which agree. ``describe`` names the work, and guesses the definition's time."""
    global _seconds_lost
    large, enough = LARGE_SECONDS, COMPILE_SECONDS
    if _is_only_job.get():
        large, enough = ONLY_JOB_SECONDS / 4, ONLY_JOB_SECONDS  # A checked answer takes several contractions.
    if _seconds_lost >= enough:
        return kernel()
    (work, seconds), before, began = describe(), _seconds_lost, time.perf_counter()
    if seconds > large:
        _seconds_lost = math.inf
        return kernel()
    # With an empty cache, importing Numba would be for nothing.
    if work not in _not_cached and ("numba" in sys.modules or cache.has_kernels()):
        with suppress(_NotCompiled):
            return copy_context().run(_without_compiling, kernel)
        _not_cached.add(work)
    result = definition()
    _seconds_lost = max(_seconds_lost, before + time.perf_counter() - began)  # Definitions can nest.
    return result


def _without_compiling(kernel: Callable[[], T]) -> T:
    _may_compile.set(False)
    return kernel()


def before_compiling(folder: Path) -> None:
    if not _may_compile.get():
        raise _NotCompiled
    _explain(folder)


@once
def _explain(folder: Path) -> None:
    tell(f"compiling CPU kernels, which can take a minute. This happens once: they are kept in {folder}.")
