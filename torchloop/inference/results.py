"""What the public calls return. Every tensor leads with the model's batch shape."""

from dataclasses import dataclass, fields
from typing import Any

import torch
from torch import Tensor

from torchloop.methods.base import Method
from torchloop.support.private_torch import register_pytree_node


@dataclass(frozen=True)
class Result:
    """``ok`` says that a number is what the method defines, to tolerance; not that the method is accurate.

    With ``max_error`` it also says that the error estimate is within that. An estimate is tested, not proven:
    ``exact`` tells which values rest on none.
    """

    log_z: Tensor  # ln |Z|; differentiable
    log_z_bp: Tensor  # BP's estimate, differentiable; NaN for methods that run no BP
    ok: Tensor
    status: Tensor  # Status codes
    iterations: Tensor  # sweeps and Newton steps
    residual: Tensor  # the largest change of a message, as a field, in the last of them
    error_estimate: Tensor | None  # in nats; None where the method has none
    sign: Tensor  # the estimate of Z is sign * exp(log_z)
    method: Method  # the method that ran: Auto's choice, if the plan settles it, or else Auto
    notice: str | None  # says so when, for instance, only a planar subgraph was corrected
    messages: Tensor | None  # [..., plan.num_messages], with return_messages=True
    # Whether only rounding separates log_z from ln Z. None if 0.2.0 or earlier stored this.
    exact: Tensor | None = None


@dataclass(frozen=True)
class Marginals:
    """Valid probabilities, always: see ``clipped`` and ``ok``."""

    variables: Tensor  # [..., N], P(state 1)
    factors: Tensor | list[Tensor]  # shaped like the tables; [..., F, K, K] for an Ising or a Potts model
    ok: Tensor
    status: Tensor
    clipped: Tensor  # whether a corrected marginal of this instance had left [0, 1]
    result: Result  # ln Z from the same solve
    # The most by which a variable left [0, 1], and a table entry fell below 0. None if 0.1.0 stored this.
    variables_clipped_by: Tensor | None = None
    factors_clipped_by: Tensor | None = None
    # [..., N, K], with 0 for the states that a variable lacks.
    probabilities: Tensor = None  # type: ignore[assignment]
    num_states: tuple[int, ...] | None = None  # each variable's, unless all have K

    def __post_init__(self) -> None:
        if self.probabilities is None:  # Releases up to 0.2.0 had only binary models, and no such field.
            vars(self)["probabilities"] = torch.stack([1 - self.variables, self.variables], -1)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__init__(**state)  # type: ignore[misc]


def _register(kind: Any) -> None:
    """Lets ``vmap`` and ``has_aux`` return the whole object. They accept nothing but tensors as leaves."""

    def flatten(value: Any) -> tuple[list[Any], Any]:
        items = [(field.name, getattr(value, field.name)) for field in fields(kind)]
        inner = {
            name: item
            for name, item in items
            if item is not None and name not in ("method", "notice", "num_states")
        }
        return list(inner.values()), (tuple(inner), tuple(item for item in items if item[0] not in inner))

    def unflatten(children: Any, context: Any) -> Any:
        return kind(**dict(zip(context[0], children, strict=True)), **dict(context[1]))

    register_pytree_node(kind, flatten, unflatten, serialized_type_name=f"torchloop.{kind.__name__}")


_register(Result)
_register(Marginals)
