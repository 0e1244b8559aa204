"""Keeping what is worked out from a plan."""

from collections.abc import Callable
from functools import wraps
from typing import Any, Concatenate, ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")
Owner = TypeVar("Owner")


def planned(build: Callable[Concatenate[Owner, P], T]) -> Callable[Concatenate[Owner, P], T]:
    """Compute ``build(owner, ...)`` once and keep it for as long as ``owner`` lives."""

    @wraps(build)
    def cached(owner: Any, /, *args: P.args, **kwargs: P.kwargs) -> T:
        products = owner.__dict__.setdefault("_planned", {})
        key = (build, args, tuple(kwargs.items()))
        if key not in products:
            products[key] = build(owner, *args, **kwargs)
        return products[key]

    return cached
