"""The planar decomposition bound (Globerson and Jaakkola, 2006)."""

import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchloop.baselines.descent import Probe, minimise
from torchloop.baselines.plans.planar_parts import PlanarParts, planar_parts
from torchloop.baselines.variational import Optimum, Variational, log_2cosh
from torchloop.methods.base import Context, Method
from torchloop.methods.pfaffian.beyond_float64 import precise_correction
from torchloop.methods.pfaffian.correction import is_precise
from torchloop.planning.skew_matrix import skew_matrix
from torchloop.planning.structure import Structure
from torchloop.potentials import Potentials
from torchloop.sparse.in_place import eliminate_gradient
from torchloop.support.indexing import row_max

# A part of vanishing weight needs unbounded couplings, whose Pfaffians cancel. So a share of the weight is
# spread evenly: none without fields, half of this most at a typical field of _FIELD_SCALE.
_MAX_SPREAD = 0.5
_FIELD_SCALE = 0.2
# While searching, a few digits fewer will do; the value that is returned is checked in full.
_SEARCH_RISK = 10.0


@dataclass(frozen=True, kw_only=True)
class PDC(Variational):
    """An upper bound ``ln Z <= sum_r rho_r ln Z_r(K_r)``, where ``sum_r rho_r K_r`` is the parameters.

    Each part r is a planar model without fields, in which a field has become a coupling to one extra spin,
    so ``Z_r`` is a Pfaffian. L-BFGS optimises K, and rho above a floor. An unconverged value is still an
    upper bound, only a looser one. Exact without fields, and when all variables lie round one face. It takes
    planar graphs of positive pair factors, up to about a 40x40 grid.

    Args:
        tol: converged when the parts' weighted moments and entropies agree to this. Gradients are about as
            accurate.
        max_iter: the most evaluations of the bound.
    """

    tol: float = 1e-4
    max_iter: int = 500

    def resolve(self, structure: Structure) -> Method:
        super().resolve(structure)
        planar_parts(structure)
        return self

    def numbers_per_row(self, structure: Structure, context: Context, order: int) -> int:
        return 64 * len(planar_parts(structure).owners.index) + 64 * structure.num_legs

    def optimise(self, potentials: Potentials, context: Context, tol: float) -> Optimum:
        parts, fields = planar_parts(potentials.structure), potentials.fields
        given, norm = torch.cat([potentials.weights, fields], 1), fields.norm(dim=1, keepdim=True)
        scale = _FIELD_SCALE * math.sqrt(max(1, fields.shape[1]))
        spread = _MAX_SPREAD * norm / (norm + scale)
        points = torch.cat([parts.parameters.take(given), given.new_ones(len(given), parts.owners.size)], 1)
        iterations, residual = given.new_zeros(len(given), dtype=torch.int64), given.new_zeros(len(given))
        exact = (norm[:, 0] == 0) | (parts.owners.size == 1)
        points[exact, len(parts.owners.index) + 1 :] = 0
        if len(hard := (~exact).nonzero()[:, 0]):
            points[hard], iterations[hard], residual[hard] = minimise(
                lambda rows: partial(_probe, parts, context, given[hard[rows]], spread[hard[rows]]),
                points[hard],
                tol,
                self.max_iter,
            )
        bound = _bound(parts, context, given, spread, points, checked=True)
        on_weights, on_fields = bound.means.tensor_split([potentials.weights.shape[1]], 1)
        # The bound also depends on the fields through ``spread``.
        on_spread = bound.entropies.mean(1, keepdim=True) * _MAX_SPREAD * scale / (norm + scale) ** 2
        on_fields = on_fields + on_spread * fields / norm.where(norm > 0, 1.0)
        return Optimum(bound.log_z, iterations, residual, on_fields, on_weights, bound.trusted)


class _Bound(NamedTuple):
    log_z: Tensor  # [B]
    trusted: Tensor  # [B]
    weights: Tensor  # [B, items]: the rho of the item's part
    shares: Tensor  # [B, items]: the same, among the parts that hold the item's parameter
    couplings: Tensor  # [B, items]: K
    moments: Tensor  # [B, items]
    means: Tensor  # [B, parameters]: the moments, averaged over the parts
    entropies: Tensor  # [B, parts]: d log_z / d rho, less its average under the free part of rho


def _bound(
    parts: PlanarParts, context: Context, given: Tensor, spread: Tensor, points: Tensor, checked: bool
) -> _Bound:
    """A point holds K, before a shift makes it average to ``given``, then the roots of the free weights."""
    unshifted, roots = points.tensor_split([len(parts.owners.index)], 1)
    free = roots.square() / roots.square().sum(1, keepdim=True)
    rho = (1 - spread) * free + spread / parts.owners.size
    weights = parts.owners.take(rho)
    cover = parts.parameters.sum(weights).clamp(min=torch.finfo(rho.dtype).tiny)
    couplings = unshifted + parts.parameters.take((given - parts.parameters.sum(weights * unshifted)) / cover)
    shares = weights / parts.parameters.take(cover)
    log_z, moments, trusted = _solve_parts(parts, context, couplings.where(weights > 0, 0.0), checked)
    means = parts.parameters.sum(shares * moments)
    entropies = log_z - parts.owners.sum(parts.parameters.take(means) * couplings)
    entropies = entropies - (free * entropies).sum(1, keepdim=True)
    return _Bound((rho * log_z).sum(1), trusted, weights, shares, couplings, moments, means, entropies)


def _probe(parts: PlanarParts, context: Context, given: Tensor, spread: Tensor, points: Tensor) -> Probe:
    bound = _bound(parts, context, given, spread, points, checked=False)
    means, roots = parts.parameters.take(bound.means), points[:, len(parts.owners.index) :]
    size = roots.square().sum(1, keepdim=True)
    on_roots = 2 * (1 - spread) * roots / size * bound.entropies
    variances = 1.03 - means.clamp(-1, 1) ** 2
    stiffness = (1 + parts.owners.sum(bound.shares * variances * bound.couplings**2)) / size
    gaps = bound.moments - means
    return Probe(
        value=bound.log_z.where(bound.trusted & (row_max(bound.moments.abs()) < 1 + 1e-6), math.nan),
        gradient=torch.cat([bound.weights * gaps, on_roots], 1),
        scale=1 / torch.cat([bound.weights * variances, stiffness], 1),
        residual=row_max(torch.cat([bound.shares * gaps, on_roots * size.sqrt()], 1).abs()),
    )


def _solve_parts(
    parts: PlanarParts, context: Context, couplings: Tensor, checked: bool
) -> tuple[Tensor, Tensor, Tensor]:
    """Each part's ln Z with the extra spin fixed, each item's moment, and which rows kept their digits."""
    sizes = [len(structure.edges) for structure in parts.structures]
    sums = [
        _loop_sum(structure, own, context, checked)
        for structure, own in zip(parts.structures, couplings.split(sizes, 1), strict=True)
    ]
    logs, slopes, trusted = zip(*sums, strict=True)
    spins = parts.structures[0].num_variables - 1
    log_z = torch.stack(logs, 1) + parts.owners.sum(log_2cosh(couplings) - math.log(2)) + spins * math.log(2)
    return log_z, couplings.tanh() + torch.cat(slopes, 1), torch.stack(trusted).all(0)


def _loop_sum(
    structure: Structure, couplings: Tensor, context: Context, checked: bool
) -> tuple[Tensor, Tensor, Tensor]:
    """``ln sum over even subgraphs of prod tanh K``, its gradient, and whether to trust them.

    Rows that cancel are redone in as much precision as they need; with ``checked``, doubtful ones too.
    """
    matrix, correlations = skew_matrix(structure), couplings.tanh()
    result, slopes = eliminate_gradient[context.engine](matrix, correlations)
    sign, log_abs, slopes = result.sign, result.log_abs, slopes * (1 - correlations**2)
    trusted = is_precise(matrix, correlations, result, context) if checked else result.risk < _SEARCH_RISK
    if len(rows := (~trusted).nonzero()[:, 0]):
        redone = precise_correction(structure, couplings[rows].cpu().double(), differentiate=True)
        for tensor, values in zip((sign, log_abs, trusted, slopes), redone, strict=True):
            tensor[rows] = values.to(tensor.dtype).to(tensor.device)
    return log_abs, slopes, trusted & (sign > 0)
