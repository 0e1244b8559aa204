"""A boundary contraction from both sides: an accuracy knob for planar models with fields."""

import math
from dataclasses import KW_ONLY, dataclass

import torch
from torch import Tensor

from torchloop.errors import TooLargeError, require_choice, require_count
from torchloop.kernels.dispatch import Engine
from torchloop.kernels.progress import progress
from torchloop.methods.base import Context, Method, Solution
from torchloop.methods.boundary.derivatives import LogContraction, Setting, derivative_shapes
from torchloop.methods.boundary.estimate import Estimate, estimate
from torchloop.methods.boundary.gates import gates
from torchloop.methods.boundary.plans.drawing import require_drawing
from torchloop.methods.boundary.plans.shapes import Shapes
from torchloop.methods.boundary.plans.spine import network
from torchloop.planning.structure import Structure
from torchloop.potentials import Potentials
from torchloop.status import Status

_PIECE_WORK = 1 << 33  # about a second of a core


@dataclass(frozen=True)
class BoundaryMPS(Method):
    """Sweep a matrix product state over a planar model from each end, and combine the two.

    With ``t_k`` and ``b_k`` the two states at cut k and ``T_k`` the exact step between cuts,
    ``ln Z ≈ sum_k ln <b_k|T_k|t_(k-1)> - sum_k ln <b_k|t_k>``. It converges as the bond grows, takes time
    ``N bond^3`` at any temperature, and fills ``error_estimate``. Where that is infinite, the status
    is ``PRECISION_LOST``. The plan must be planar, or an 8-connected lattice.

    Examples:
        >>> import torchloop
        >>> model = torchloop.generators.random_ising(torchloop.generators.grid(8), 3)
        >>> torchloop.log_partition(model, torchloop.BoundaryMPS(8)).error_estimate.shape
        torch.Size([3])

    Args:
        bond: the most states that a cut through the boundary keeps.
        crosswise: sweep across the usual way, such as by columns, for an independent check.
        max_bytes: the most working memory that one instance may take, in float64.
    """

    bond: int = 4
    _: KW_ONLY
    crosswise: bool = False
    max_bytes: int = 4 << 30
    is_static = has_error_estimate = takes_many_states = True

    def __post_init__(self) -> None:
        require_count("bond", self.bond, 1)
        require_choice("crosswise", self.crosswise, (False, True))
        require_count("max_bytes", self.max_bytes, 1)

    def context(self, engine: Engine, keep: bool) -> Context:
        """Where values may be looked at, pairwise tables become couplings, which are much quicker."""
        return Context(engine, not engine.is_on_host, keep)

    def resolve(self, structure: Structure) -> Method:
        self._fitting_shapes(structure, 0)
        return self

    def shapes(self, structure: Structure, order: int = 0) -> Shapes:
        return derivative_shapes(
            network(require_drawing(structure, self.crosswise)).spine, int(self.bond), order
        )

    def fits(self, structure: Structure, order: int = 0) -> bool:
        return 8 * self.shapes(structure, order).numbers <= self.max_bytes

    def _fitting_shapes(self, structure: Structure, order: int) -> Shapes:
        shapes = self.shapes(structure, order)
        if not self.fits(structure, order):
            purpose = f" for derivatives of order {order}" if order > 1 else ""
            raise TooLargeError(
                f"`bond` is {self.bond}, at which one instance needs {8 * shapes.numbers:,} bytes"
                f"{purpose}; `max_bytes` is {self.max_bytes:,}. Memory grows as the square of the bond: "
                "lower it, or raise `max_bytes`."
            )
        return shapes

    def memo_size(self, structure: Structure) -> int:
        """The gradient, which costs little once both boundaries are there."""
        return structure.num_fields + structure.num_entries

    def numbers_per_row(self, structure: Structure, context: Context, order: int) -> int:
        # The contraction cuts its rows into tiles by itself.
        if order < 2:
            return super().numbers_per_row(structure, context, 0) + self.memo_size(structure)
        return 12 * int(self.shapes(structure, order).spine.starts[-1])

    def _estimate(self, potentials: Potentials, context: Context, with_gradient: bool) -> Estimate:
        """Long work on the host goes in pieces, between which it shows progress and can be interrupted."""
        structure, count = potentials.structure, len(potentials)
        drawing, shapes = require_drawing(structure, self.crosswise), self._fitting_shapes(structure, 0)
        blocks = torch.get_num_threads() * (1 + _PIECE_WORK // (8 * shapes.work + 1))
        size, parts = 8 * blocks if context.engine.is_on_host else count, []
        with progress(f"boundaries at bond {self.bond}", count) as advance:
            for first in range(0, count, size):
                piece = potentials.rows(slice(first, first + size))
                parts.append(estimate[context.engine](piece, drawing, shapes, context, with_gradient))
                advance(size)
        return parts[0] if len(parts) == 1 else Estimate._make(map(torch.cat, zip(*parts, strict=True)))

    def solve(self, potentials: Potentials, context: Context, start: Tensor | None = None) -> Solution:
        log_z, error, gradient = self._estimate(potentials, context, context.keep)
        # Both passes may have dropped every possible state, so a zero proves nothing.
        status = (error == math.inf) * int(Status.PRECISION_LOST)
        log_z = log_z.nan_to_num(math.nan, math.nan, math.nan)
        return Solution(log_z, status, error_estimate=error, messages=gradient if context.keep else None)

    def gradient(
        self, potentials: Potentials, messages: Tensor | None, context: Context, seeds: Tensor
    ) -> tuple[Tensor, ...]:
        kept = self._estimate(potentials, context, True).gradient if messages is None else messages
        sizes = [potentials.fields.shape[1], potentials.weights.shape[1]]
        return seeds[:, 0], *(seeds[:, :1] * part for part in kept[:, : sum(sizes)].split(sizes, 1))

    def evaluate(
        self, potentials: Potentials, messages: Tensor | None, context: Context, order: int
    ) -> tuple[Tensor, Tensor | None]:
        self._fitting_shapes(potentials.structure, order)
        drawing = require_drawing(potentials.structure, self.crosswise)
        entries, scale = gates(potentials, drawing, context)
        setting = Setting(network(drawing).spine, int(self.bond), context.engine)
        return scale + LogContraction.apply(setting, entries), None
