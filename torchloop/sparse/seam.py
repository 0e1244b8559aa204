"""The last front of a surface: 4^genus dense Pfaffians of what is left when all but the seam is eliminated.

With M that remainder and s_t the signs of twist t, ``z = Pf(rest) * sum_t c_t Pf(s_t M s_t + links)``.
Pivoting: by value, since a twist frustrates the seam. One of the Pfaffians may well vanish, as it does at a
ferromagnet's critical point, so they are added and differentiated as polynomials, never through a logarithm.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchloop.kernels.dispatch import Engine
from torchloop.linalg.elimination import block_diagonalize
from torchloop.linalg.pivot_products import products_without_one
from torchloop.sparse.skew import Elimination, SkewMatrix, links, schur_complement
from torchloop.support.indexing import constant


def close_seam(matrix: SkewMatrix, upper: Tensor) -> Elimination:
    """The sum over twists ``[B]``, for M's upper triangle ``[n, n, B]``.

    A front G stands for ``G - G'``. Where row p has an entry larger than the pivot, that entry's row is added
    to row q, with the sign that makes the pivot grow: partial pivoting that moves nothing.
    """
    front, found = _twisted(matrix, upper).triu(), []
    while front.shape[1]:
        p, rest = front[:, 0, 1:] - front[:, 1:, 0], front[:, 1:, 1:]
        best = p.abs().argmax(1, keepdim=True)
        largest, index = p.gather(1, best), best[:, None].expand(-1, 1, p.shape[1])
        weight = torch.where(p[:, :1] < 0, -1, 1) * largest.sign() * (best > 0)
        added = (rest.gather(1, index) - rest.mT.gather(1, index))[:, 0]
        q, pivot = rest[:, 0] - rest[:, :, 0] + weight * added, p[:, :1] + weight * largest
        front = rest[:, 1:, 1:].addcmul_(q[:, 1:, None], (p / pivot.where(pivot != 0, 1))[:, None, 1:])
        found.append(pivot)
    return _sum_twists(matrix, torch.cat(found, 1))[0]


def close_seam_gradient(matrix: SkewMatrix, upper: Tensor, engine: Engine) -> tuple[Elimination, Tensor]:
    """The same, and the slopes ``[n, n, B]`` of its logarithm in the entries above the diagonal."""
    basis, found = block_diagonalize[engine](_twisted(matrix, upper))
    result, shares = _sum_twists(matrix, found)
    weights = shares.view(-1, 1) * products_without_one(found.clamp(-1, 1)) / found.abs().clamp(min=1)
    basis = (basis.unflatten(0, shares.shape) * constant(matrix.seam, basis)[:, None]).flatten(0, 1)
    half = ((basis[:, 0::2] * weights[..., None]).mT @ basis[:, 1::2]).unflatten(0, shares.shape).sum(1)
    return result, (half - half.mT).movedim(0, 2)


def differentiable_seam(matrix: SkewMatrix, upper: Tensor) -> Elimination:
    """``close_seam`` for autograd. A fixed change of basis puts the smallest pivots in the last 4 x 4."""
    front = _twisted(matrix, upper)
    basis = block_diagonalize(front.detach())[0]
    front, found = basis @ front @ basis.mT, []
    while front.shape[1] > 4:
        found.append(pivot := front[:, 0, 1].clone())
        front = schur_complement(front, pivot.where(pivot != 0, 1))
    last = front[:, 0, 1] * front[:, 2, 3] - front[:, 0, 2] * front[:, 1, 3] + front[:, 0, 3] * front[:, 1, 2]
    return _sum_twists(matrix, torch.stack([*found, last], 1))[0]


def _twisted(matrix: SkewMatrix, upper: Tensor) -> Tensor:
    """``[B * 4^genus, n, n]``."""
    signs, ones = constant(matrix.seam, upper), constant(links(matrix.fronts, len(upper)), upper)
    upper = upper.movedim(2, 0)[:, None] * signs[:, :, None] * signs[:, None] + ones
    return (upper - upper.mT).flatten(0, 1).contiguous()


def _sum_twists(matrix: SkewMatrix, found: Tensor) -> tuple[Elimination, Tensor]:
    """From pivots ``[B * 4^genus, m]``: the sum, and each term's bulk over it, ``[B, 4^genus]``.

    A term's bulk is what it would be if no pivot were below 1 in size. Its rounding errors scale with that.
    """
    found = found.contiguous().unflatten(0, (-1, len(matrix.coefficients)))
    units = found.detach().abs().clamp(min=1)
    small, logs = found / units, units.log().sum(2)
    while small.shape[2] > 1:  # the derivatives of prod() divide by the factors
        small = pad(small, (0, small.shape[2] % 2), value=1.0)
        small = small[..., 0::2] * small[..., 1::2]
    shift = logs.amax(1)
    bulks = constant(matrix.coefficients, found) * (logs - shift[:, None]).exp()
    total = (bulks * small[..., 0]).sum(1)
    shares = bulks / total.detach()[:, None]
    return Elimination(total.detach().sign(), shift + total.abs().log(), shares.abs().sum(1).log()), shares
