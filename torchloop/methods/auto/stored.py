"""The private classes that release 0.2.0 named when it pickled a result of ``Conditioned(k, Auto())``."""

from types import SimpleNamespace
from typing import Any

from torchloop.methods.auto.method import Auto

Bond = Eliminated = FieldFree = Unchecked = SimpleNamespace


class Ladder(Auto):
    def __setstate__(self, state: dict[str, Any]) -> None:
        """Become the ``Auto`` that this was made from."""
        vars(self)["max_error"] = state["target"] if state["is_required"] else None
        object.__setattr__(self, "__class__", Auto)
