"""BP times the sum of all 2-regular loops: the paper's Z_∅."""

from dataclasses import dataclass, field

from torch import Tensor

from torchloop.errors import require_count
from torchloop.methods.base import Context, Method, Solution
from torchloop.methods.bp import BP, require_bp
from torchloop.methods.bp.bethe import bethe
from torchloop.methods.bp.method import fixed_point_gradient
from torchloop.methods.pfaffian.corrected import LoopCorrected, correction_status
from torchloop.methods.pfaffian.correction import checked_slopes, differentiable_correction, loop_correction
from torchloop.methods.pfaffian.series.terms import resolve_series
from torchloop.planning.skew_matrix import skew_matrix
from torchloop.planning.structure import Structure
from torchloop.potentials import Potentials, beliefs


@dataclass(frozen=True)
class Pfaffian(LoopCorrected):
    """``Z_∅ = Z_BP * z_∅``, where ``z_∅`` sums, over even subgraphs, the product of their correlations.

    It is exact for Ising models without fields, and on graphs with at most one loop per component. It needs a
    planar graph, a torus or an embedding. Instances whose elimination cancels are redone in higher precision.

    Args:
        order: also add the terms of the Pfaffian series with at most this many triplets; None adds all of
            them, which is exact and takes exponential time.
        bp: how to find the fixed point.
    """

    order: int | None = 0
    bp: BP = field(default_factory=lambda: BP())  # the one form of default that torch.compile can trace

    def __post_init__(self) -> None:
        if self.order is not None:
            require_count("order", self.order)
        require_bp(self.bp)

    def resolve(self, structure: Structure) -> Method:
        if self.order in (0, 1):
            return super().resolve(structure)
        return resolve_series(self, self.order, structure)

    def solve(self, potentials: Potentials, context: Context, start: Tensor | None = None) -> Solution:
        found, status = self.bp.fixed_point(potentials, context, start)
        (messages, iterations, residual), exact = found, self.is_exact(potentials, found, start)
        log_z_bp, correlations = bethe[context.engine](potentials, messages, True)
        sign, log_abs, trusted = loop_correction(potentials, messages, correlations, context)
        status = correction_status(status, sign, trusted)
        return Solution(
            log_z_bp + log_abs, status, log_z_bp, iterations, residual, sign, messages=messages, exact=exact
        )

    def evaluate(
        self, potentials: Potentials, messages: Tensor | None, context: Context, order: int
    ) -> tuple[Tensor, Tensor | None]:
        messages = self.bp.messages(potentials, messages, context, order)
        log_z_bp = beliefs.bethe(potentials, messages)
        return log_z_bp + differentiable_correction(potentials, messages, context, order), log_z_bp

    def gradient(
        self, potentials: Potentials, messages: Tensor | None, context: Context, seeds: Tensor
    ) -> tuple[Tensor, ...]:
        found = self.bp.messages(potentials, messages, context)

        def slopes(at: Tensor = found) -> tuple[Tensor, Tensor]:
            matrix = skew_matrix(potentials.structure)
            correlations = bethe[context.engine](potentials, at, True)[1]
            return checked_slopes(matrix, correlations, context)[1:]

        return fixed_point_gradient[context.engine](self, potentials, found, context, seeds, slopes)
