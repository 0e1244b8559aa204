"""The torch engine for dense Pfaffians, and the definition that the fused kernels follow.

One step removes two indices p, q. With d = A[p, q] and u, v the rest of rows p and q,

    Pf(A) = ± d Pf(S),    S = A[rest, rest] + (v uᵀ - u vᵀ) / d,

where ± is the parity of moving p, q to the front. q is always the largest entry of row p, so |u / d| <= 1
and a zero pivot means a zero row. No threshold is applied anywhere, and nothing is read back to the host.
Both functions take [batch, n, n] and work on its skew part.
"""

import torch
from torch import Tensor

from torchloop.kernels.dispatch import Operation


@Operation
def pivots(A: Tensor) -> tuple[Tensor, Tensor]:
    """Pivots [n / 2, batch] whose product is the Pfaffian, and the `asymmetry` [batch]. n is even, >= 2."""
    return torch.stack(_eliminate(A, False)[1]), asymmetry(A)


@Operation
def block_diagonalize(A: Tensor) -> tuple[Tensor, Tensor]:
    """W [batch, n, n] and d [batch, n / 2] with det W = 1 and W A Wᵀ = ⊕ [[0, d], [-d, 0]]. n is even, >= 2.

    The pivot is the largest entry of both its rows, which bounds every multiplier by 1. So W exists, and
    stays of moderate size, however singular A is.
    """
    rows, found = _eliminate(A, True)
    return torch.cat(rows, 1), torch.stack(found, 1)


def skew_part(A: Tensor) -> Tensor:
    """(A - Aᵀ) / 2, written so that a skew matrix comes back unchanged even at the ends of the range."""
    upper = (A - (A + A.mT) * 0.5).triu(1)
    return upper - upper.mT


def asymmetry(A: Tensor) -> Tensor:
    """max |A + Aᵀ| / max |A| over real and imaginary parts: 0 for a zero matrix, NaN if not finite."""
    if A.shape[-1] == 0:
        return A.real.new_zeros(A.shape[:-2])
    largest = _largest_part(A)
    return _largest_part(A + A.mT) / torch.where(largest == 0, 1, largest)


def magnitude(x: Tensor) -> Tensor:
    """The size that pivots are chosen by: |x|, or |re| + |im|, which needs no square root."""
    return x.real.abs() + x.imag.abs() if x.is_complex() else x.abs()


def divide(x: Tensor, y: Tensor) -> Tensor:
    """x / y for nonzero y. Complex division overflows on a subnormal divisor, so that is scaled first."""
    if not x.is_complex():
        return x / y
    size = magnitude(y)
    x = torch.complex(x.real / size, x.imag / size)
    return x / (torch.complex(y.real / size, y.imag / size) if y.is_complex() else y / size)


def _eliminate(A: Tensor, diagonalize: bool) -> tuple[list[Tensor], list[Tensor]]:
    """The rows of W, which are found only to ``diagonalize``, and the pivots. S is what is left of A."""
    S, p = skew_part(A), torch.zeros(len(A), 1, dtype=torch.long, device=A.device)
    pending = torch.eye(A.shape[-1], dtype=A.dtype, device=A.device).expand_as(A) if diagonalize else A[:, :0]
    rows, found = [], []
    while S.shape[-1] > 2:
        if diagonalize:
            p = magnitude(S).amax(-1).argmax(-1, keepdim=True)
        places = torch.arange(S.shape[-1] - 1, device=S.device)
        others = places + (places >= p)
        row_p = _take_rows(S, p)[:, 0]
        place = magnitude(row_p.gather(1, others)).argmax(1, keepdim=True)
        q = others.gather(1, place)
        rest = others.gather(1, places[:-1] + (places[:-1] >= place))

        d, parity = row_p.gather(1, q), 1 - 2 * ((p + place) & 1)
        found.append((d * parity)[:, 0])
        divisor = torch.where(d == 0, 1, d)
        u, v = divide(row_p.gather(1, rest), divisor), _take_rows(S, q)[:, 0].gather(1, rest)
        outer = v[:, :, None] * u[:, None, :]
        S = _take_rows(S, rest).gather(2, rest[:, None, :].expand_as(outer)).add_(outer - outer.mT)
        if diagonalize:
            w_p, w_q = _take_rows(pending, p), _take_rows(pending, q)
            pending = torch.addcmul(_take_rows(pending, rest), divide(v, divisor)[:, :, None], w_p)
            pending = torch.addcmul(pending, -u[:, :, None], w_q)
            rows += [w_p, w_q * parity[:, :, None]]
    return [*rows, pending], [*found, S[:, 0, 1]]


def _largest_part(A: Tensor) -> Tensor:
    return (torch.maximum(A.real.abs(), A.imag.abs()) if A.is_complex() else A.abs()).amax((-2, -1))


def _take_rows(matrices: Tensor, index: Tensor) -> Tensor:
    return matrices.gather(1, index[:, :, None].expand(-1, -1, matrices.shape[-1]))
