"""ln Z by boundary contraction, with an estimate of its error and, if wanted, its gradient."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchloop.kernels.dispatch import Operation
from torchloop.kernels.memory import tile_rows
from torchloop.methods.base import Context, pull_back
from torchloop.methods.boundary.derivatives import slopes
from torchloop.methods.boundary.gates import gates
from torchloop.methods.boundary.passes import NOISE, Contraction, contract, contraction_seconds
from torchloop.methods.boundary.plans.drawing import Drawing
from torchloop.methods.boundary.plans.shapes import Shapes
from torchloop.potentials import Potentials


class Estimate(NamedTuple):
    log_z: Tensor  # [B]
    error: Tensor  # [B]
    gradient: Tensor  # [B, fields + weights], in the fields and then the weights; [B, 0] unless asked for


@Operation
def estimate(
    potentials: Potentials, drawing: Drawing, shapes: Shapes, context: Context, with_gradient: bool
) -> Estimate:
    size, parts = tile_rows(potentials.fields, 16 * int(shapes.spine.starts[-1])), []
    for first in range(0, len(potentials), size):
        with torch.set_grad_enabled(with_gradient):
            leaves = potentials.rows(slice(first, first + size)).map(
                lambda each: each.detach().requires_grad_(with_gradient)
            )
            entries, scale = gates(leaves, drawing, context)
        found = contract[context.engine](shapes, entries.detach(), with_gradient)
        gradient = found.environments
        if with_gradient:
            on_entries = slopes(shapes.spine, entries.detach(), gradient)
            gradient = torch.cat(pull_back([entries], [on_entries], leaves.tensors[1:]), 1)
        parts.append(judged(shapes, found._replace(environments=gradient), scale.detach()))
    return Estimate(*map(torch.cat, zip(*parts, strict=True)))


@estimate.takes
def _(potentials: Potentials, drawing: Drawing, shapes: Shapes, *_: object) -> float:
    return contraction_seconds(shapes, potentials.fields)


def rounding(shapes: Shapes, size: Tensor) -> Tensor:
    """The error that no bond removes, in a logarithm of this ``size``."""
    return torch.finfo(size.dtype).eps * (4 * len(shapes.spine) + 16 * size)


def judged(shapes: Shapes, found: Contraction, scale: Tensor) -> Estimate:
    """The error is the sum of the losses, of rounding, and of what rounding can hide from both passes.

    What lies below the noise of both unit-norm states can add ``noise^2`` to an overlap, unseen by either.
    A nat for each leg of the cut is forgiven, since the two sides differ a little everywhere, without harm.
    """
    eps, spine = torch.finfo(scale.dtype).eps, shapes.spine
    hidden = (2 * math.log(NOISE * eps) - found.overlap.log() - spine.width).exp()
    error = (found.loss + rounding(shapes, found.log_z.abs() + scale.abs()) + hidden.log1p()).nan_to_num(
        math.inf, math.inf
    )
    return Estimate(found.log_z + scale, error, found.environments)
