"""Models on which a boundary contraction is known to go wrong."""

import numpy as np
import torch

from torchloop import Ising, Plan
from torchloop.generators import grid

BANDS_LOG_Z = 2268.000000001


def bands(coupling=6.0, outer=1.0, inner=-1.5, side=14, across=False):
    """Each pass meets the phase that loses first."""
    plan, rows = grid(side), torch.full((side, side), inner, dtype=torch.float64)
    rows[:3] = rows[-3:] = outer
    fields = (rows.T if across else rows).flatten()
    return Ising(plan, torch.full((plan.num_factors,), coupling, dtype=torch.float64), fields)


def ferromagnet(side, temperature, periodic=False):
    plan = grid(side, periodic=periodic)
    couplings = torch.full((plan.num_factors,), 1 / temperature, dtype=torch.float64)
    return Ising(plan, couplings, torch.zeros(side * side, dtype=torch.float64))


def spin_variance(model, log_z):
    """Var(sum s), as the second derivative of ``log_z(model)`` in a uniform field."""
    field = torch.zeros((), dtype=torch.float64, requires_grad=True)
    (mean,) = torch.autograd.grad(
        log_z(Ising(model.plan, model.couplings, model.fields + field)).sum(), field, create_graph=True
    )
    return torch.autograd.grad(mean, field)[0].item()


def renumbered(plan, seed=0):
    random = np.random.default_rng(seed)
    names = random.permutation(plan.num_variables)
    return Plan(random.permuted(names[random.permutation(plan.scopes)], axis=1))


def rings(side, loose, tie=20.0, join=4.0, field=5.0, excess=0.5):
    """Square rings, counted from the outside, each tied along its length and in a total ``field``.

    Ring ``loose`` has no field. It is joined to the ring outside it by ``join`` at the corners, which every
    sweep meets first, and by ``-(join + excess)`` in the middle of each side, which wins.
    """
    plan, places = grid(side), np.abs(np.indices((side, side)).reshape(2, -1) - (side - 1) / 2)
    ring, edges = (side / 2 - places.max(0)).astype(int), np.array(plan.scopes)
    is_joined = (np.sort(ring[edges], 1) == [loose - 1, loose]).all(1)
    along = places.min(0)[edges].min(1)
    across = np.select([along == along[is_joined].max(), along == 0.5], [join, -(join + excess)])
    couplings = np.where(np.equal(*ring[edges].T), tie, is_joined * across)
    return Ising(plan, couplings, (ring != loose) * field / np.bincount(ring)[ring])
