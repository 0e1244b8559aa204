"""Giving autograd a second derivative that is worked out only when it is asked for."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor


class KnownCurvature(torch.autograd.Function):
    """Zeros ``[B]``, with no slope in ``inputs``. ``response`` multiplies a direction by their Hessian."""

    @staticmethod
    def forward(ctx: Any, inputs: Tensor, response: Callable[[Tensor], Tensor]) -> Tensor:
        ctx.response = response
        ctx.save_for_backward(inputs)
        return inputs.new_zeros(len(inputs))

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        return grad[:, None] * KnownResponse.apply(*ctx.saved_tensors, ctx.response), None


class KnownResponse(torch.autograd.Function):
    """Zeros like ``inputs``, whose backward is ``response``."""

    @staticmethod
    def forward(ctx: Any, inputs: Tensor, response: Callable[[Tensor], Tensor]) -> Tensor:
        ctx.response = response
        return torch.zeros_like(inputs)

    @staticmethod
    def backward(ctx: Any, direction: Tensor) -> tuple[Tensor, None]:
        return ctx.response(direction), None
