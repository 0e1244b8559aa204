"""Supplying a gradient that is already known, and checking a second derivative against two gradients."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor


class KnownGradient(torch.autograd.Function):
    """``value`` ``[B]``, whose gradient in ``inputs`` ``[B, n]`` is increased by the constant ``slopes``."""

    @staticmethod
    def forward(ctx: Any, value: Tensor, inputs: Tensor, slopes: Tensor) -> Tensor:
        ctx.save_for_backward(slopes)
        return value.clone()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, Tensor, None]:
        product = grad[:, None] * ctx.saved_tensors[0]
        # An unused row gets zero even from NaN slopes, unless the product will be differentiated in ``grad``.
        return grad, product if torch.is_grad_enabled() else product.where(grad[:, None] != 0, 0.0), None


def central_difference(gradient_at: Callable[[Tensor], Tensor], step: Tensor) -> tuple[Tensor, Tensor]:
    """The slope of a gradient along a line, and the sum of the two gradients that it was taken from.

    ``gradient_at`` takes the positions ``[2, B, 1]`` on the line, which are ``step`` and ``-step``.
    """
    ahead, behind = gradient_at(torch.stack([step, -step]))
    return (ahead - behind) / (2 * step), ahead + behind
