"""Which method a call gets from its ``method`` and ``max_error``."""

from torchloop.errors import TorchloopError
from torchloop.methods.auto import Auto
from torchloop.methods.base import Method
from torchloop.methods.pfaffian import Pfaffian
from torchloop.models import Model

# The calls tell these from equal methods that the caller named by their identity.
DEFAULT_PFAFFIAN, DEFAULT_AUTO = Pfaffian(), Auto()
# The Pfaffian takes only spins, and no released call had a default for other models, so theirs is checked.
_FOR_MANY_STATES = Auto(max_error=1e-4)


def default_for_sums(model: Model) -> Method:
    require_model(model)
    return DEFAULT_PFAFFIAN if model.plan.structure.is_binary else _FOR_MANY_STATES


def require_model(model: object) -> None:
    if not isinstance(model, Model):
        raise TorchloopError(
            f"`model` is a {type(model).__name__}; expected an Ising, a Potts or a FactorGraph."
        )


def chosen_method(method: Method | None, max_error: float | None, default: Method) -> Method:
    if max_error is None:
        return default if method is None else method
    if method is not None:
        raise TorchloopError(
            f"`method` is {method!r:.60} and `max_error` is {max_error!r}; expected only one of them. "
            "`max_error` is short for Auto(max_error=...), so leave out `method`."
        )
    return Auto(max_error)
