"""The compile-time half of ``compiling``, in a module of its own because importing it imports dynamo."""

import dataclasses
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchloop import errors
from torchloop.models.handles import OBJECTS, handle_of, look_up
from torchloop.support.private_torch import find_guard_scalar

guard_scalar = find_guard_scalar()


def fixed(function: Callable[..., Any], *arguments: Any) -> Any:
    objects: list[Any] = []
    recipe = _take_apart(arguments, objects)
    handle, refusal, message = _evaluate(function, recipe, *objects)
    if refusal:
        raise getattr(errors, refusal)(message)
    return getattr(OBJECTS, handle)


def whole(function: Callable[..., Any], owner: Any, *tensors: Tensor | None) -> Any:
    return _call(_bind(function, owner), *tensors)


def _take_apart(value: Any, objects: list[Any]) -> tuple[Any, Any]:
    """``value`` as nested constants. A dataclass made while tracing has no real fields to hand over."""
    if value is None or isinstance(value, (str, bool, torch.dtype)):
        return "constant", value
    if isinstance(value, (int, float)):
        return "constant", guard_scalar(value)
    if isinstance(value, tuple):
        return "tuple", tuple([_take_apart(item, objects) for item in value])
    if hasattr(type(value), "__dataclass_fields__"):
        names = _field_names(type(value))
        return type(value), tuple([(name, _take_apart(getattr(value, name), objects)) for name in names])
    objects.append(value)
    return "object", len(objects) - 1


def _put_together(recipe: tuple[Any, Any], objects: tuple[Any, ...]) -> Any:
    kind, content = recipe
    if kind == "constant":
        return content
    if kind == "object":
        return objects[content]
    if kind == "tuple":
        return tuple(_put_together(item, objects) for item in content)
    return kind(**{name: _put_together(item, objects) for name, item in content})


@torch.compiler.assume_constant_result
def _field_names(kind: type) -> tuple[str, ...]:
    return tuple(field.name for field in dataclasses.fields(kind) if field.init)


@torch.compiler.assume_constant_result
def _evaluate(function: Callable[..., Any], recipe: tuple[Any, Any], *objects: Any) -> tuple[str, str, str]:
    try:
        return handle_of(function(*_put_together(recipe, objects))), "", ""
    except errors.TorchloopError as refusal:
        # Raised here, it would reach the user as an internal error of the compiler.
        return "", type(refusal).__name__, str(refusal)


@torch.compiler.assume_constant_result
def _bind(function: Callable[..., Any], owner: Any) -> str:
    return handle_of((function, owner))


@torch.compiler.allow_in_graph
def _call(handle: str, *tensors: Tensor | None) -> Any:
    function, owner = look_up(handle)
    return function(owner, *tensors)


@torch.compiler.disable(  # type: ignore[misc]
    reason="torchloop: ln Z and marginals join a graph from PyTorch 2.13 on; samples, best states and "
    "observables never do. Compile without fullgraph=True."
)
def outside(function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
    return function(*args, **kwargs)
