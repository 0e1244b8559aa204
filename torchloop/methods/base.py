"""What a method must provide."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchloop.errors import TorchloopError
from torchloop.kernels.dispatch import Engine
from torchloop.planning.structure import Structure
from torchloop.potentials import Potentials

# How far zeros are propagated when the host may not be asked whether that has finished.
_STATIC_ROUNDS = 8


@dataclass(frozen=True)
class Context:
    engine: Engine
    static: bool = False  # no host read is allowed, so nothing may depend on the values
    keep: bool = False  # what ``solve`` returns as ``messages`` will be kept, since a derivative may follow
    max_bytes: int = 1 << 29  # for the variable elimination that may stand in for a cold Pfaffian

    @property
    def rounds(self) -> int | None:
        """The argument of ``Potentials.clamp``."""
        return _STATIC_ROUNDS if self.static else None


@dataclass(frozen=True)
class Solution:
    """A method's answer, each tensor ``[B]``. What a method does not have stays None."""

    log_z: Tensor  # ln |Z|
    status: Tensor  # int64 Status codes
    log_z_bp: Tensor | None = None
    iterations: Tensor | None = None
    residual: Tensor | None = None
    sign: Tensor | None = None
    error_estimate: Tensor | None = None
    messages: Tensor | None = None  # [B, at most memo_size]; handed back to ``evaluate`` and ``gradient``
    exact: Tensor | None = None  # whether only rounding separates ``log_z`` from ln Z, if the status is OK


class Method(ABC):
    """The base of every method; subclasses are frozen dataclasses.

    ``solve`` gives values and verdicts. ``evaluate`` gives the same values as a differentiable function.
    Both get finite potentials in the working precision, a chunk of rows at a time, as plain tensors outside
    autocast, and must treat rows independently.
    """

    @property
    def is_static(self) -> bool:
        """Whether the method does a fixed amount of work, and so has to run without host reads."""
        return False

    @property
    def has_error_estimate(self) -> bool:
        return False

    @property
    def takes_many_states(self) -> bool:
        """Whether it takes ``LabelPotentials``. If not, it only ever gets binary models."""
        return False

    @property
    def has_messages(self) -> bool:
        """Whether ``solve`` takes a start and returns its messages."""
        return False

    @property
    def warns_above(self) -> float | None:
        """The error estimate above which an instance that is not flagged deserves a warning."""
        return None

    @property
    def reported(self) -> "Method":
        """What ``Result.method`` shows of a resolved method."""
        return self

    def context(self, engine: Engine, keep: bool) -> Context:
        return Context(engine, self.is_static, keep)

    def memo_size(self, structure: Structure) -> int:
        """How many numbers an instance may keep for its derivatives; BP's messages come first."""
        return structure.num_messages if self.has_messages else 0

    def resolve(self, structure: Structure) -> "Method":
        """The method that really runs. Raises if the structure is unsuitable or too large."""
        return self

    def notice(self, structure: Structure) -> str | None:
        """A sentence for the result, when it is not quite what the method's name promises."""
        return None

    def numbers_per_row(self, structure: Structure, context: Context, order: int) -> int:
        """Working memory per instance, in numbers, for a derivative of this ``order`` (0 for ``solve``)."""
        size = structure.num_messages + structure.num_fields + structure.num_entries // 4
        return size * (context.engine.numbers_per_leg if order == 0 else 64 * order)

    @abstractmethod
    def solve(self, potentials: Potentials, context: Context, start: Tensor | None = None) -> Solution:
        """Called with gradients off. ``start`` is ``[B, structure.num_messages]``."""

    def evaluate(
        self, potentials: Potentials, messages: Tensor | None, context: Context, order: int
    ) -> tuple[Tensor, Tensor | None]:
        """``log_z`` and ``log_z_bp``, whose derivatives are right up to ``order``; raise if they are not.

        ``messages`` are those that ``solve`` returned, or None if they were not kept. A row whose derivative
        cannot be trusted gets a NaN derivative, which the caller reports.
        """
        raise NotImplementedError(f"{type(self).__name__} has no derivatives: it does not define `evaluate`.")

    def gradient(
        self, potentials: Potentials, messages: Tensor | None, context: Context, seeds: Tensor
    ) -> tuple[Tensor, ...]:
        """The gradient of ``seeds[:, 0] * log_z + seeds[:, 1] * log_z_bp`` for ``potentials.tensors``."""
        with torch.enable_grad():
            leaves = potentials.map(lambda tensor: tensor.detach().requires_grad_())
            log_z, log_z_bp = self.evaluate(leaves, messages, context, 1)
            values = [log_z] if log_z_bp is None else [log_z, log_z_bp]
            return pull_back(values, list(seeds.unbind(1))[: len(values)], leaves.tensors)


def require_states(method: Method, structure: Structure) -> None:
    if not (structure.is_binary or method.takes_many_states):
        sizes = ", ".join(map(str, sorted(set(structure.sizes) - {2})[:4]))
        raise TorchloopError(
            f"`method` is {type(method).__name__.lstrip('_')}, which takes two states for each variable, but "
            f"`plan` has variables with {sizes}. Pass max_error= instead, or use Exact(), "
            "BoundaryMPS(bond) or BP()."
        )


def pull_back(
    outputs: list[Tensor] | tuple[Tensor, ...],
    cotangents: list[Tensor] | tuple[Tensor, ...],
    inputs: list[Tensor] | tuple[Tensor, ...],
    create_graph: bool = False,
) -> tuple[Tensor, ...]:
    """A vector-Jacobian product that gives zeros where nothing depends on an input."""
    # One scalar, since passing grad_outputs makes autograd import sympy.
    with torch.enable_grad():
        total = torch.stack(
            [(output * seed).sum() for output, seed in zip(outputs, cotangents, strict=True)]
        ).sum()
    if not total.requires_grad:
        return tuple(torch.zeros_like(tensor) for tensor in inputs)
    gradients = torch.autograd.grad(total, inputs, create_graph=create_graph, allow_unused=True)
    return tuple(
        torch.zeros_like(tensor) if gradient is None else gradient
        for tensor, gradient in zip(inputs, gradients, strict=True)
    )


def flag(status: Tensor, where: Tensor, code: int) -> Tensor:
    """Set ``code`` where the condition holds, keeping any earlier failure."""
    return torch.where(where & (status == 0), int(code), status)


def redo_rows(
    values: Tensor, chosen: Tensor, compute: Callable[[Tensor | slice], Tensor], context: Context
) -> Tensor:
    """``values`` ``[B]`` with the ``chosen`` rows replaced by ``compute(rows)``."""
    if context.static:
        return torch.where(chosen, compute(slice(None)), values)
    rows = chosen.nonzero()[:, 0]
    return values.index_copy(0, rows, compute(rows)) if len(rows) else values
