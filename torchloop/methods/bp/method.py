"""Belief propagation, and what every method built on its fixed point shares."""

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass

import torch
from torch import Tensor

from torchloop.errors import TorchloopError, require_choice, require_count
from torchloop.kernels.dispatch import Operation
from torchloop.methods.base import Context, Method, Solution, flag
from torchloop.methods.bp.bethe import bethe
from torchloop.methods.bp.fixed_point import Search
from torchloop.methods.bp.linearised import attach
from torchloop.methods.bp.stopping import FixedPoint
from torchloop.methods.bp.zeros import supported
from torchloop.planning.structure import Structure
from torchloop.potentials import Potentials, beliefs
from torchloop.status import Status

SCHEDULES = ("auto", "parallel", "sequential", "random", "residual", "paper", "newton")


@dataclass(frozen=True)
class BP(Method):
    """The Bethe approximation ``ln Z_BP``: exact on trees, and defined on any graph.

    Args:
        schedule: ``"auto"`` sweeps, then takes Newton steps and restarts on the instances that stall, and
            tries all-up and all-down starts on attractive ones; with more states, each label whose phase
            might win. ``"parallel"``, ``"sequential"``, ``"random"``, ``"residual"`` and ``"newton"`` do just
            that one thing; ``"paper"`` tries the first four in turn on the instances still unconverged.
        tol: converged when no message, as a field, changes by more than this. At least 1e-5 in float32.
            With more than two states it bounds the change in a message's logarithms, and is at least 2e-5.
        max_iter: the most sweeps and Newton steps that an instance gets from one start; with ``"paper"``,
            from each schedule.
        damping: the share of the old message that a sweep keeps.
        sweeps: run exactly this many sweeps and nothing else. With ``on_failure="ignore"`` nothing is then
            read back from the device. ``tol=0`` does the same with ``max_iter`` sweeps.
        starts: run from each of these constant message values and keep the largest ``ln Z_BP``. With more
            than two states, a value other than 0 is tried as a field on each label in turn.
        seed: for the random schedule and for restarts.
    """

    schedule: str = "auto"
    tol: float = 1e-9
    max_iter: int = 2000
    damping: float = 0.0
    _: KW_ONLY
    sweeps: int | None = None
    starts: tuple[float, ...] | None = None
    seed: int = 0
    has_messages = takes_many_states = True

    def __post_init__(self) -> None:
        require_choice("schedule", self.schedule, SCHEDULES)
        require_count("max_iter", self.max_iter, 1)
        require_count("seed", self.seed)
        if self.tol is True or not (isinstance(self.tol, int | float) and 0 <= self.tol < math.inf):
            raise TorchloopError(f"`tol` is {self.tol!r}; expected a number of at least 0, such as 1e-9.")
        if not (isinstance(self.damping, int | float) and 0 <= self.damping < 1):
            raise TorchloopError(f"`damping` is {self.damping!r}; expected a number in [0, 1), such as 0.5.")
        if self.sweeps is not None:
            require_count("sweeps", self.sweeps, 1)
        if self.starts is not None:
            starts = self.starts if isinstance(self.starts, tuple | list) else ()
            if not starts or not all(
                isinstance(value, int | float) and math.isfinite(value) for value in starts
            ):
                raise TorchloopError(
                    f"`starts` is {self.starts!r:.60}; expected finite numbers such as (0.0, 2.0, -2.0). "
                    "Whole tensors of messages go to log_partition(..., start=messages)."
                )
            object.__setattr__(self, "starts", tuple(starts))
        if self.is_static and self.schedule in ("paper", "newton"):
            raise TorchloopError(
                f"`schedule` is {self.schedule!r} with a fixed sweep count; expected a single kind of sweep. "
                "Leave `sweeps` out and keep `tol` positive, or use 'sequential'."
            )

    @property
    def is_static(self) -> bool:
        return self.sweeps is not None or self.tol == 0

    def numbers_per_row(self, structure: Structure, context: Context, order: int) -> int:
        if structure.is_binary or order > 1:
            return super().numbers_per_row(structure, context, order)
        # A Potts model never has its K x K tables made, and a job that has tables makes room for them.
        return (structure.num_messages + structure.num_fields) * (
            24 if order else context.engine.numbers_per_leg
        )

    def fixed_point(
        self, potentials: Potentials, context: Context, start: Tensor | None = None
    ) -> tuple[FixedPoint, Tensor]:
        """The fixed point of each instance, and its status."""
        search = self._search(potentials, context)
        found = search.run(self.schedule, potentials, start, self.starts)
        return found, ~(found.residual <= search.tol) * int(Status.NOT_CONVERGED)

    def _search(self, potentials: Potentials, context: Context) -> Search:
        least = 1e-5 if potentials.structure.is_binary else 2e-5  # A field is half a logarithm.
        tol = max(self.tol, least) if potentials.fields.dtype == torch.float32 else self.tol
        return Search(context, tol, self.sweeps or self.max_iter, self.damping, self.seed, self.is_static)

    def messages(
        self, potentials: Potentials, kept: Tensor | None, context: Context, order: int = 0
    ) -> Tensor:
        """The fixed point, found again unless it was ``kept``, and differentiable up to ``order``."""
        if kept is None:
            with torch.no_grad():
                find = self.fixed_point if potentials.structure.is_binary else self._with_labels
                kept = find(potentials.detach(), context)[0].messages
        return attach(potentials, kept, context, order)

    def solve(self, potentials: Potentials, context: Context, start: Tensor | None = None) -> Solution:
        if potentials.structure.is_binary:
            found, status = self.fixed_point(potentials, context, start)
            log_z = bethe[context.engine](potentials, found.messages, False)[0]
        else:
            found, status, log_z = self._with_labels(supported(potentials, context), context, start)
        messages, iterations, residual = found
        exact = is_settled_forest(potentials, residual)
        return Solution(log_z, status, log_z, iterations, residual, messages=messages, exact=exact)

    def _with_labels(
        self, potentials: Potentials, context: Context, start: Tensor | None = None
    ) -> tuple[FixedPoint, Tensor, Tensor]:
        """The fixed point, the status and ``ln Z_BP``, which decides what other phases are worth a try."""
        search, structure = self._search(potentials, context), potentials.structure
        found = search.run(self.schedule, potentials, start, self.starts)
        log_z = bethe[context.engine](potentials, found.messages, False)[0]
        if (
            search.seeks_phases(self.schedule, start, self.starts)
            and structure.is_pairwise
            and structure.most_loops
        ):
            search.try_labels(potentials, found, log_z)
        status = potentials.offset.isneginf() * int(Status.IMPOSSIBLE)
        return found, flag(status, ~(found.residual <= search.tol), Status.NOT_CONVERGED), log_z

    def evaluate(
        self, potentials: Potentials, messages: Tensor | None, context: Context, order: int
    ) -> tuple[Tensor, Tensor | None]:
        potentials = supported(potentials, context)
        # ln Z_BP is stationary in the messages, which saves one order.
        log_z = beliefs.bethe(potentials, self.messages(potentials, messages, context, order - 1))
        return log_z, log_z

    def gradient(
        self, potentials: Potentials, messages: Tensor | None, context: Context, seeds: Tensor
    ) -> tuple[Tensor, ...]:
        messages = (
            self.messages(supported(potentials, context), messages, context) if messages is None else messages
        )
        return fixed_point_gradient[context.engine](self, potentials, messages, context, seeds)


def is_settled_forest(potentials: Potentials, residual: Tensor) -> Tensor | None:
    """``[B]``: where BP is exact, as the graph has no loop and only rounding still moves the messages."""
    return None if potentials.structure.most_loops else residual <= 16 * torch.finfo(residual.dtype).eps


def require_bp(bp: object) -> None:
    if not isinstance(bp, BP):
        raise TorchloopError(f"`bp` is {bp!r}; expected an instance of BP, such as BP(tol=1e-12).")


class OnFixedPoint(Method):
    """A method that corrects ``ln Z_BP`` at the fixed point which its ``bp`` finds."""

    bp: BP
    has_messages = True

    @property
    def is_static(self) -> bool:
        return self.bp.is_static


@Operation
def fixed_point_gradient(
    method: Method,
    potentials: Potentials,
    messages: Tensor,
    context: Context,
    seeds: Tensor,
    slopes: Callable[..., tuple[Tensor, Tensor]] | None = None,
) -> tuple[Tensor, ...]:
    """``method.gradient`` for ``ln Z_BP + ln z``, with z a function of the correlations at ``messages``.

    Autograd defines it. A kernel calls ``slopes()`` instead, for ``d ln z / d correlations`` ``[B, pairs]``
    and the rows in which that can be trusted; without them z is 1. It may pass messages that it has polished.
    """
    return Method.gradient(method, potentials, messages, context, seeds)
