"""Telling someone at a terminal about work that is long."""

import math
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from threading import Lock
from typing import Any

Advance = Callable[[float], None]
_QUIET_SECONDS = 2.0
_wanted = ContextVar("bars", default=True)


@contextmanager
def bars(are_wanted: bool) -> Iterator[None]:
    token = _wanted.set(are_wanted)
    try:
        yield
    finally:
        _wanted.reset(token)


@contextmanager
def progress(name: str, total: float) -> Iterator[Advance]:
    """Yields ``advance(amount)``, for any thread. A bar shows after two seconds, if stderr is a terminal."""
    began, lock, done = time.monotonic(), Lock(), 0.0
    bar: Any = None
    delay = _QUIET_SECONDS if _wanted.get() else math.inf

    def advance(amount: float) -> None:
        nonlocal bar, done
        with lock:
            done = min(done + amount, total)
            if bar is not None:
                bar.update(done - bar.n)
            elif time.monotonic() - began >= delay and _on_terminal():
                from tqdm import tqdm  # even a disabled bar starts a thread

                layout = "torchloop: {desc} {percentage:3.0f}%|{bar}| {remaining} left"
                bar = stack.enter_context(tqdm(None, name, total, False, initial=done, bar_format=layout))

    with ExitStack() as stack:
        yield advance


def tell(sentence: str) -> None:
    if _on_terminal():
        print(f"torchloop: {sentence}", file=sys.stderr, flush=True)


def _on_terminal() -> bool:
    try:
        return sys.stderr.isatty()
    except (AttributeError, ValueError):  # missing or closed
        return False
