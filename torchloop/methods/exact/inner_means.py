"""The means of the spins that lie off the face with the fields: one more Pfaffian each.

A spin's mean is its correlation with the apex, which is the product of ``s s'`` along any path between them.
Since ``s s' exp(J s s') = sinh J (1 + coth J s s')``, that is the loop sum with ``coth J`` for ``tanh J`` on
the path. That is not a positive model, so a pivot can vanish, as it does with couplings of equal size. Such
means, and all those of a cold model, are found in higher precision from couplings moved in their last bits.
"""

import math

import numpy as np
import torch
from torch import Tensor

from torchloop.errors import TooLargeError
from torchloop.kernels.memory import chunk_rows
from torchloop.kernels.progress import progress
from torchloop.methods.base import Context
from torchloop.methods.exact.plans.apex import Apex
from torchloop.methods.pfaffian.beyond_float64 import adaptive_correction
from torchloop.methods.pfaffian.correction import is_precise
from torchloop.planning.skew_matrix import skew_matrix
from torchloop.sparse.in_place import eliminate
from torchloop.sparse.reruns import disturbed, drift, rounding_noise

# Entry updates for one instance: a square lattice of side 80, and about a minute.
MAX_GRADIENT_UPDATES = 4e10
_TOLERANCE = {torch.float64: 1e-11, torch.float32: 1e-5}
_WEAKEST = 2.0**-50  # stands in for a coupling of zero, whose coth is infinite


def inner_means(apex: Apex, couplings: Tensor, context: Context) -> Tensor:
    """``[B, len(apex.inner)]`` from the apex structure's ``couplings``; NaN where no precision was enough."""
    matrix, count = skew_matrix(apex.structure), len(apex.inner)
    if count * matrix.total_updates > MAX_GRADIENT_UPDATES:
        raise TooLargeError(
            f"the exact gradient needs a Pfaffian for each of the {count:,} variables off the face with the "
            f"fields, {count * matrix.updates:.1e} updates; the limit is {MAX_GRADIENT_UPDATES:.0e}. Call "
            "Exact() under torch.no_grad() for ln Z alone, or use PfaffianPairs()."
        )
    means, eps = couplings.new_empty(len(couplings) * count), torch.finfo(couplings.dtype).eps
    correlations, noises = couplings.tanh(), [None, rounding_noise(matrix, eps, 0)]
    whole = [eliminate[context.engine](matrix, correlations, noise) for noise in noises]
    whole_is_precise = is_precise(matrix, correlations, whole[0], context)

    def quickly(rows: Tensor, on_path: Tensor) -> tuple[Tensor, Tensor]:
        """In the working precision: the means, and their errors."""
        gain = correlations[rows].where(on_path, 1)
        weights = torch.where(on_path, 1 / gain, correlations[rows])
        runs = [eliminate[context.engine](matrix, weights, noise) for noise in noises]
        found = [
            _mean(gain, run.sign, run.log_abs - z.log_abs[rows]) for run, z in zip(runs, whole, strict=True)
        ]
        # A cancellation leaves few bits, which a rerun may repeat by chance, so the risk counts too.
        return found[0], drift(*found) + eps * found[0].abs() * runs[0].risk.exp()

    size = min(chunk_rows(couplings.device, 512 * couplings.shape[1]), 8 + int(1e9 / (matrix.updates + 1)))
    with progress("means off the face", len(means)) as advance:
        for first in range(0, len(means), size):
            jobs = np.arange(first, min(first + size, len(means)))
            rows = torch.from_numpy(jobs // count).to(means.device)
            paths = torch.from_numpy(apex.paths(apex.inner[jobs % count])).to(means.device)
            found, error = quickly(rows, paths)
            if (again := ~(whole_is_precise[rows] & (error <= _TOLERANCE[means.dtype]))).any():
                redone = _precisely(apex, couplings, rows[again], paths[again].cpu(), context.max_bytes)
                found[again] = redone.to(found)
            means[first : first + size] = found
            advance(len(jobs))
    return means.view(-1, count)


def _precisely(apex: Apex, couplings: Tensor, rows: Tensor, on_path: Tensor, max_bytes: int) -> Tensor:
    distinct, which = rows.unique(return_inverse=True)
    own = couplings[distinct].cpu().double()
    own, which = disturbed(apex.structure, own.where(own.abs() > _WEAKEST, _WEAKEST)), which.cpu()
    whole = adaptive_correction(apex.structure, own, False, max_bytes)
    crossed = adaptive_correction(apex.structure, own[which], False, max_bytes, on_path.numpy())
    found = _mean(own[which].tanh().where(on_path, 1), crossed.sign, crossed.log_abs - whole.log_abs[which])
    return found.where(crossed.trusted & whole.trusted[which], math.nan)


def _mean(gain: Tensor, sign: Tensor, log_ratio: Tensor) -> Tensor:
    """The product of ``gain``, which is tanh J on the path, and of the ratio of the two loop sums."""
    return sign * gain.sign().prod(1) * (gain.abs().log().sum(1) + log_ratio).exp()
