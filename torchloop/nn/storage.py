"""What modules store, as versioned plain data."""

import dataclasses
import hashlib
from importlib import import_module
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchloop.errors import TorchloopError
from torchloop.methods.base import Method
from torchloop.planning.plan import Plan
from torchloop.support.caching import planned

FORMAT_VERSION = 1


@planned
def _digest(plan: Plan) -> list[int]:
    """SHA-256 of the pairs in order. Labels and the direction of a pair give parameters no other meaning."""
    pairs = np.sort(np.array(plan.scopes, dtype="<i8").reshape(-1, 2), axis=1)
    return np.frombuffer(hashlib.sha256(pairs.tobytes()).digest()[:16], dtype=np.uint8).tolist()


def stamp(plan: Plan) -> Tensor:
    """``[version, N, F, 16 bytes of digest]``: a tensor, so that tools for tensor-only checkpoints work."""
    return torch.tensor([FORMAT_VERSION, plan.num_variables, plan.num_factors, *_digest(plan)], device="cpu")


def stamp_mismatch(key: str, stored: object, plan: Plan) -> str | None:
    """Why a checkpoint with this stamp does not fit ``plan``, if it does not."""
    numbers = stored.flatten().tolist() if isinstance(stored, Tensor) else []
    if len(numbers) < 3 or numbers[0] != FORMAT_VERSION:
        return (
            f"`{key}` has format version {numbers[0] if numbers else None}; expected {FORMAT_VERSION}. "
            "Upgrade torchloop if a newer release wrote this checkpoint."
        )
    if numbers == stamp(plan).tolist():
        return None
    sizes = [plan.num_variables, plan.num_factors]
    found = (
        "other edges, or another order of them" if numbers[1:3] == sizes else f"{numbers[1]} and {numbers[2]}"
    )
    return (
        f"`{key}` belongs to another topology: this module has {sizes[0]} variables and {sizes[1]} edges, "
        f"and the checkpoint has {found}. Build the module on the plan it was trained with; to reuse a "
        f"network on another graph, delete `{key}` from the checkpoint and pass strict=False."
    )


def method_to_data(value: Any) -> Any:
    """A public method as its name and options. A user's own method is left to pickle."""
    kind = type(value)
    if not (isinstance(value, Method) and dataclasses.is_dataclass(value)):
        return value
    if _public_method(kind.__name__) is not kind:
        return value
    names = [field.name for field in dataclasses.fields(value) if field.init]
    return {"name": kind.__name__, "options": {name: method_to_data(getattr(value, name)) for name in names}}


def method_from_data(data: Any) -> Any:
    if not isinstance(data, dict):
        return data
    kind = _public_method(data["name"])
    if kind is None:
        raise TorchloopError(
            f"the stored module uses {data['name']!r}, which this release lacks; upgrade torchloop."
        )
    return kind(**{name: method_from_data(value) for name, value in data["options"].items()})


def _public_method(name: str) -> type[Method] | None:
    package = import_module("torchloop")
    kind = getattr(package if name in package.__all__ else package.baselines, name, None)
    return kind if isinstance(kind, type) and issubclass(kind, Method) else None
