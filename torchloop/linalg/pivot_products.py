"""Products of pivots that overflow or underflow only when the result itself does."""

import math

import torch
from torch import Tensor

from torchloop.linalg.elimination import divide


def signed_log_product(pivots: Tensor) -> tuple[Tensor, Tensor]:
    """Sign and log magnitude of the product over the first axis; both NaN if a pivot is not finite."""
    return _combine(*_polar(pivots))


def product(pivots: Tensor) -> Tensor:
    """The product over the first axis."""
    signs, logs = _polar(pivots)
    sign, log = _combine(signs, logs)
    # Multiplying is more accurate than exp(log), and safe if no subset of the pivots can leave the range.
    in_range = logs.abs().sum(0) < -math.log(torch.finfo(logs.dtype).tiny)
    return torch.where(in_range, pivots.prod(0), _from_polar(sign, log))


def products_without_one(pivots: Tensor) -> Tensor:
    """[..., m] -> [..., m]: entry k is the product of all pivots but k. Zeros are allowed."""
    is_zero = pivots == 0
    signs, logs = _polar(torch.where(is_zero, 1, pivots))
    signs = signs.prod(-1, keepdim=True) * signs.conj()
    logs = logs.sum(-1, keepdim=True) - logs
    return torch.where(is_zero.sum(-1, keepdim=True) > is_zero, 0, _from_polar(signs, logs))


def products_without_two(pivots: Tensor) -> Tensor:
    """[..., m] -> [..., m, m]: entry k, l is the product of all pivots but k and l, and 0 for k = l."""
    diagonal = torch.eye(pivots.shape[-1], dtype=torch.bool, device=pivots.device)
    return torch.where(diagonal, 0, products_without_one(torch.where(diagonal, 1, pivots[..., None, :])))


def _polar(pivots: Tensor) -> tuple[Tensor, Tensor]:
    sizes = pivots.abs()
    signs = divide(pivots, torch.where(sizes == 0, 1, sizes)) if pivots.is_complex() else pivots.sign()
    return signs, sizes.log()


def _from_polar(sign: Tensor, log: Tensor) -> Tensor:
    size = log.exp()
    if not sign.is_complex():
        return sign * size
    # An overflow must not turn a zero real or imaginary part into 0 * inf.
    real, imag = (torch.where(part == 0, 0, part * size) for part in (sign.real, sign.imag))
    return torch.complex(real, imag)


def _combine(signs: Tensor, logs: Tensor) -> tuple[Tensor, Tensor]:
    log = logs.sum(0).nan_to_num(nan=math.nan, posinf=math.nan, neginf=-math.inf)
    # Adding 0 turns the -0 of a singular matrix into 0.
    return (signs.prod(0) + 0).masked_fill(log.isnan(), math.nan), log
