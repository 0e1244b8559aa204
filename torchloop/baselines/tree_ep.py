"""Tree-structured expectation propagation (Minka and Qi, 2003)."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchloop.baselines.iteration import find_fixed_point
from torchloop.baselines.plans.spanning_trees import Cycles, fundamental_cycles
from torchloop.baselines.rings import Rings
from torchloop.baselines.variational import Optimum, Variational, log_2cosh, pair_moments
from torchloop.errors import TooLargeError
from torchloop.methods.base import Context, Method
from torchloop.methods.bp.stopping import Sweeps
from torchloop.methods.bp.sweeps import sweep
from torchloop.planning.structure import Structure
from torchloop.potentials import Potentials, beliefs
from torchloop.support.indexing import IndexMap, constant, select

_MAX_WORK = 2**28  # variables times edges: what choosing one tree costs, and a bound on its cycles' length


@dataclass(frozen=True, kw_only=True)
class TreeEP(Variational):
    """Exact inference on a spanning tree, onto which every other edge is projected by matching moments.

    Each instance gets the tree of largest mutual information, measured for every edge with its coupling and
    its two fields alone; gradients hold that tree fixed. Exact when no variable lies on two cycles. It takes
    any graph of positive pair factors with ``variables * edges`` up to 2^28.

    Args:
        tol: converged when an update would change no projected field or coupling by more than this.
        max_iter: the most parallel updates.
    """

    tol: float = 1e-9
    max_iter: int = 500

    def resolve(self, structure: Structure) -> Method:
        if structure.num_variables * len(structure.edges) > _MAX_WORK:
            raise TooLargeError(
                f"`model` has {structure.num_variables:,} variables and {len(structure.edges):,} edges; "
                f"TreeEP takes a product of at most {_MAX_WORK:,}. Use Pfaffian(), BP() or TRW()."
            )
        return super().resolve(structure)

    def numbers_per_row(self, structure: Structure, context: Context, order: int) -> int:
        typical_cycle = 4 + 2 * int(structure.num_variables**0.5)
        return 32 * (structure.num_variables + len(structure.edges) * typical_cycle)

    def optimise(self, potentials: Potentials, context: Context, tol: float) -> Optimum:
        cycles = fundamental_cycles(potentials.structure, _mutual_information(potentials).cpu().numpy())

        def defect_for(rows: Tensor) -> Callable[[Tensor], Tensor]:
            chosen = Cycles(*(part[rows.cpu().numpy()] for part in cycles))
            return _Sites(potentials.rows(rows), chosen, context).defect

        start = potentials.fields.new_zeros(len(potentials), 2 * cycles.legs.shape[1])
        sites, iterations, residual = find_fixed_point(defect_for, start, tol, self.max_iter)
        log_z, means, moments = _Sites(potentials, cycles, context).estimate(sites)
        return Optimum(log_z, iterations, residual, means, moments)


def _mutual_information(potentials: Potentials) -> Tensor:
    own = potentials.structure.legs.take(potentials.fields).unflatten(1, (-1, 2))
    couplings = potentials.weights
    log_pairs, moments = pair_moments(couplings, own)
    sent = beliefs.ising_message(couplings[..., None], own.flip(-1))
    singles = log_2cosh(own + sent) - sent * torch.tanh(own + sent)
    return couplings * moments - log_pairs + singles.sum(-1)


class _Sites:
    """An edge off the tree stands as a site: a field and a coupling at each step of the cycle that it closes.

    Sites are ``[B, 2 * slots]``, fields first. The closing edge's own site coupling stays 0.
    """

    def __init__(self, potentials: Potentials, cycles: Cycles, context: Context) -> None:
        structure, (count, slots) = potentials.structure, cycles.legs.shape
        self.context, self.rings = context, Rings(cycles.lengths.ravel())
        row = self.rings.ring // max(1, cycles.lengths.shape[1])
        slot = (cycles.lengths.cumsum(1) - cycles.lengths).ravel()[self.rings.ring] + self.rings.position
        leg = cycles.legs[row, slot]
        self.places = 2 * slots * row + slot + np.array([[0], [slots]])
        self.rows = IndexMap(row, count)
        self.variables = IndexMap(
            row * structure.num_variables + structure.legs.index[leg], potentials.fields.numel()
        )
        self.edges = IndexMap(row * len(structure.edges) + leg // 2, potentials.weights.numel())
        leg = leg + row * structure.num_legs
        self.path_legs = np.stack([leg, leg[self.rings.previous] ^ 1])
        self.on_tree = constant(cycles.on_tree, potentials.weights)
        self.base = replace(
            potentials, offset=torch.zeros_like(potentials.offset), weights=potentials.weights * self.on_tree
        )
        self.closing = self.edges.take((potentials.weights - self.base.weights).flatten())
        self.is_link = constant(~self.rings.is_last, self.closing)

    def _paths(self, sites: Tensor) -> tuple[Potentials, Tensor, Tensor, Tensor]:
        """The tree with all sites in, its messages, its marginal on each path, and each cycle with its own
        site replaced by the true edge. The last two are fields and couplings, ``[2, packed slots]``."""
        own, base = select(sites.flatten(), self.places, 0).view(2, -1), self.base
        tree = replace(
            base,
            fields=base.fields + self.variables.sum(own[0]).view_as(base.fields),
            weights=base.weights + self.edges.sum(own[1]).view_as(base.weights),
        )
        exact = Sweeps("sequential", 1000 * torch.finfo(sites.dtype).eps, tree.structure.num_variables + 4)
        messages = sweep[self.context.engine](tree, None, exact).messages
        along = select(messages.flatten(), self.path_legs, 0).view(2, -1).sum(0)
        fields = self.variables.take(beliefs.total_fields(tree, messages).flatten()) - along
        path = torch.stack([fields, self.edges.take(tree.weights.flatten())])
        tilted = path - own
        tilted[1] += self.closing
        return tree, messages, path, tilted

    def defect(self, sites: Tensor) -> Tensor:
        """How far each path's parameters are from those of the chain with its cycle's pair marginals."""
        if not sites.numel():
            return sites
        _, _, path, tilted = self._paths(sites)
        (down_down, down_up), (up_down, up_up) = self.rings.pair_weights(*tilted)
        single = (torch.logaddexp(up_down, up_up) - torch.logaddexp(down_down, down_up)) / 2
        common, skew = (up_up - down_down) / 4, (up_down - down_up) / 4
        previous = self.rings.previous
        fields = torch.where(self.is_link, common + skew, single)
        fields += (select(common - skew, previous, 0) - single) * select(self.is_link, previous, 0)
        couplings = (down_down + up_up - down_up - up_down) / 4 * self.is_link
        change = (torch.stack([fields, couplings]) - path).flatten()
        places = constant(self.places, sites).flatten()
        return sites.new_zeros(sites.numel()).index_copy_(0, places, change).view_as(sites)

    def estimate(self, sites: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """``ln Z_tree + sum ln(Z_cycle / Z_path)``, the spins' means and the edges' moments."""
        tree, messages, path, tilted = self._paths(sites)
        log_z = beliefs.bethe(tree, messages)
        moments = pair_moments(tree.weights, beliefs.cavity_fields(tree, messages).unflatten(1, (-1, 2)))[1]
        if sites.numel():
            cycle, chain = (self.rings.pair_weights(*part).flatten(0, 1) for part in (tilted, path))
            log_z = log_z + self.rows.sum((cycle.logsumexp(0) - chain.logsumexp(0)) * ~self.is_link)
            closing = self.edges.sum(2 * cycle.softmax(0)[::3].sum(0) - 1).view_as(moments)
            moments = torch.where(self.on_tree, moments, closing)
        return log_z, torch.tanh(beliefs.total_fields(tree, messages)), moments
