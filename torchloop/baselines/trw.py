"""Tree-reweighted belief propagation (Wainwright, Jaakkola and Willsky, 2005)."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchloop.baselines.iteration import State, find_fixed_point, iterate
from torchloop.baselines.plans.spanning_trees import edge_appearance
from torchloop.baselines.variational import Optimum, Variational, log_2cosh, pair_moments
from torchloop.methods.base import Context
from torchloop.methods.bp.linearised import has_direct_solve
from torchloop.methods.bp.plans.linear_system import linear_system
from torchloop.planning.structure import Structure
from torchloop.potentials import Potentials
from torchloop.potentials.beliefs import ising_message
from torchloop.sparse.linear import factorise
from torchloop.support.indexing import constant, row_max


@dataclass(frozen=True, kw_only=True)
class TRW(Variational):
    """An upper bound on ln Z: the best convex combination of spanning trees with given edge probabilities.

    ``rho`` is an edge's probability of lying in a uniformly random spanning tree (beyond 4,096 variables, in
    one of a balanced set of trees). Messages solve ``u_ji = atanh(tanh(J / rho) tanh(H_j - u_ij))`` with
    ``H = h + sum rho u``. Exact on trees. It takes any graph of positive pair factors.

    Args:
        tol: converged when an update would change no message, as a field, by more than this.
        max_iter: the most steps.
    """

    tol: float = 1e-9
    max_iter: int = 500

    def numbers_per_row(self, structure: Structure, context: Context, order: int) -> int:
        return 48 * (structure.num_legs + structure.num_variables)

    def optimise(self, potentials: Potentials, context: Context, tol: float) -> Optimum:
        shares = constant(edge_appearance(potentials.structure), potentials.fields)
        start = shares.new_zeros(len(potentials), potentials.structure.num_legs)

        def on(rows: Tensor) -> _Reweighted:
            return _Reweighted(potentials.rows(rows), shares, context)

        if len(shares) and has_direct_solve(potentials):
            found = iterate(lambda rows: on(rows).newton_step, (start,), tol, self.max_iter)
        else:
            found = find_fixed_point(lambda rows: on(rows).defect, start, tol, self.max_iter)
        model = _Reweighted(potentials, shares, context)
        total, cavities = model.fields(found[0])
        log_pairs, moments = pair_moments(model.couplings[..., 0], cavities)
        log_z = (shares * log_pairs).sum(1) + ((1 - model.legs.sum(model.shares)) * log_2cosh(total)).sum(1)
        return Optimum(log_z, *found[1:], torch.tanh(total), moments)


class _Reweighted:
    def __init__(self, potentials: Potentials, shares: Tensor, context: Context) -> None:
        self.potentials, self.context, self.legs = potentials, context, potentials.structure.legs
        self.couplings, self.shares = (potentials.weights / shares)[..., None], shares.repeat_interleave(2)

    def fields(self, messages: Tensor) -> tuple[Tensor, Tensor]:
        """``H`` ``[B, N]`` and the cavity fields ``[B, E, 2]``."""
        total = self.potentials.fields + self.legs.sum(self.shares * messages)
        return total, (self.legs.take(total) - messages).unflatten(1, (-1, 2))

    def defect(self, messages: Tensor) -> Tensor:
        return ising_message(self.couplings, self.fields(messages)[1].flip(-1)).flatten(1) - messages

    def newton_step(self, state: State) -> tuple[State, Tensor]:
        """Solve ``(shift - Jacobian) step = defect``. Strong couplings leave the Jacobian nearly singular and
        make plain updates crawl; a shift that vanishes with the defect keeps the step safe."""
        (messages,) = state
        defect, incoming = self.defect(messages), self.fields(messages)[1].flip(-1)
        residual = row_max(defect.abs())
        slopes = (torch.tanh(incoming + self.couplings) - torch.tanh(incoming - self.couplings)) / 2
        shift = 1 + (residual / 4).clamp(1e-8, 1)[:, None, None]
        product = slopes.prod(-1, keepdim=True)

        def within_edges(values: Tensor) -> Tensor:
            return ((shift * values - slopes * values.flip(-1)) / (shift**2 - product)).flatten(1)

        # Eliminating each edge's two messages leaves a system in the N total fields.
        across = -shift * slopes
        block = torch.cat([product, across, product], -1) * self.shares[::2, None] / (shift**2 - product)
        defect = defect.view_as(slopes)
        solve = factorise[self.context.engine](linear_system(self.potentials.structure), block.flatten(1))
        change = solve(self.legs.sum(self.shares * within_edges(defect)), False)
        step = within_edges(defect + slopes * self.legs.take(change).view_as(slopes).flip(-1))
        return (messages + step,), residual
