"""Which method a call gets from its ``method`` and ``max_error``, and whether a default needs a warning."""

from torchloop.errors import TorchloopError
from torchloop.methods.auto import Auto
from torchloop.methods.base import Method
from torchloop.methods.pfaffian import Pfaffian

# The calls tell these from equal methods that the caller named by their identity.
DEFAULT_PFAFFIAN, DEFAULT_AUTO = Pfaffian(), Auto()


def chosen_method(method: Method | None, max_error: float | None, default: Method) -> Method:
    if max_error is None:
        return default if method is None else method
    if method is not None:
        raise TorchloopError(
            f"`method` is {method!r:.60} and `max_error` is {max_error!r}; expected only one of them. "
            "`max_error` is short for Auto(max_error=...), so leave out `method`."
        )
    return Auto(max_error)
