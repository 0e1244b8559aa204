"""The exceptions and warnings that torchloop raises."""

import operator
from contextlib import suppress
from typing import Any


class TorchloopError(ValueError):
    """An input was refused. The message says what came, what was expected and the fix."""


class NonPlanarError(TorchloopError):
    """A Pfaffian method was asked for on a graph that has no usable embedding."""


class TooLargeError(TorchloopError):
    """The request is past a stated limit; nothing was allocated for it."""


class InferenceError(RuntimeError):
    """Some instances failed and the call had ``on_failure="raise"``."""


class InferenceWarning(RuntimeWarning):
    """Some instances failed; ``status`` says which and why."""


class ApproximationWarning(UserWarning):
    """A value is only an approximation, and the call did not ask for one by naming its method."""


def require_choice(name: str, value: object, choices: tuple[object, ...]) -> None:
    if value not in choices:
        raise TorchloopError(f"`{name}` is {value!r}; expected one of {', '.join(map(repr, choices))}.")


def require_flag(name: str, value: Any) -> bool:
    """A switch. Any string or sequence would pass for True, whatever it says."""
    if value is None or (not getattr(value, "ndim", 0) and value in (False, True)):
        return bool(value)
    raise TorchloopError(f"`{name}` is {value!r:.60}; expected True or False.")


def require_count(name: str, value: Any, least: int = 0) -> int:
    with suppress(TypeError):
        if not isinstance(value, bool) and operator.index(value) >= least:
            return operator.index(value)
    raise TorchloopError(f"`{name}` is {value!r}; expected an integer of at least {least}.")
