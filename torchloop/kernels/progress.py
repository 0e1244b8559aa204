"""Saying on standard error what a long wait is for.

A terminal gets a progress bar. Anything else, such as a log or a notebook, gets one line for each kind of
work, once in a process. TORCHLOOP_QUIET=1 turns both off.
"""

import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from threading import Lock, Timer
from typing import Any

Advance = Callable[[float], None]
_QUIET_SECONDS = 2.0
_HOW_TO_SILENCE = "TORCHLOOP_QUIET=1 hides such lines."
_wanted = ContextVar("bars", default=True)
_announced: set[str] = set()


def is_wanted() -> bool:
    return _wanted.get() and os.environ.get("TORCHLOOP_QUIET", "0") in ("", "0")


@contextmanager
def bars(are_wanted: bool) -> Iterator[None]:
    token = _wanted.set(are_wanted)
    try:
        yield
    finally:
        _wanted.reset(token)


@contextmanager
def progress(name: str, total: float) -> Iterator[Advance]:
    """Yields ``advance(amount)``, for any thread. The first call after two seconds shows the work."""
    began, lock, done = time.monotonic(), Lock(), 0.0
    bar: Any = None
    is_allowed = _wanted.get()  # Another thread may not share this context.

    def advance(amount: float) -> None:
        nonlocal bar, done
        with lock:
            done = min(done + amount, total)
            if bar is not None:
                bar.update(done - bar.n)
            elif time.monotonic() - began < _QUIET_SECONDS or not (is_allowed and is_wanted()):
                return
            elif not _on_terminal():
                if done < total and name not in _announced:
                    _announced.add(name)
                    _write(f"working on {name}, {done / total:.0%} done. {_HOW_TO_SILENCE}")
            else:
                from tqdm import tqdm  # even a disabled bar starts a thread

                layout = "torchloop: {desc} {percentage:3.0f}%|{bar}| {remaining} left"
                bar = stack.enter_context(tqdm(None, name, total, False, initial=done, bar_format=layout))

    with ExitStack() as stack:
        yield advance


@contextmanager
def waiting(activity: str) -> Iterator[None]:
    """Names the activity after two seconds, even within one long step. It costs a thread while it lasts."""
    if not is_wanted():
        yield
        return
    timer = Timer(_QUIET_SECONDS, _write, [f"{activity} ..."])
    timer.start()
    try:
        yield
    finally:
        timer.cancel()
        timer.join()


def tell(sentence: str) -> None:
    """Announce a wait that is known to be long."""
    if is_wanted():
        _write(sentence)


def _write(sentence: str) -> None:
    with suppress(AttributeError, ValueError, OSError):  # A missing or closed stream must not stop the work.
        if _on_terminal():
            from tqdm import tqdm

            tqdm.write(f"torchloop: {sentence}", file=sys.stderr)  # This keeps clear of any bar.
        else:
            sys.stderr.write(f"torchloop: {sentence}\n")
        sys.stderr.flush()


def _on_terminal() -> bool:
    try:
        return sys.stderr.isatty()
    except (AttributeError, ValueError):  # missing or closed
        return False
