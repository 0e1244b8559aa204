"""The contraction as a function of its gates, with derivatives of every order.

No truncation is differentiated. The gradient is each gate's environment over its bracket. A further
derivative along ``u`` needs the boundaries' own derivatives, which are states like any other: a second
contraction carries ``(t, dt)`` and ``(db, b)`` as one state each, at twice the bond.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchloop.kernels.dispatch import Engine
from torchloop.methods.boundary.passes import NOISE, contract
from torchloop.methods.boundary.plans.shapes import Shapes, shapes
from torchloop.methods.boundary.plans.spine import Spine
from torchloop.methods.boundary.plans.tangents import with_tangents
from torchloop.methods.gradients import central_difference

# The largest entry of a direction, beside gates of size 1. It decides what a truncation keeps, and no more.
_DIRECTION_SIZE = 0.1
# How far a difference moves a state's log-weight, and how fast a truncation's error may change on the way.
_STEP, _DRIFT = 1e-2, 3.0


class Setting(NamedTuple):
    spine: Spine
    bond: int
    engine: Engine


def derivative_shapes(spine: Spine, bond: int, order: int) -> Shapes:
    """Of the largest contraction that a derivative of ln Z of this order takes."""
    return (
        shapes(with_tangents(spine, order - 1).spine, bond << order - 1) if order > 1 else shapes(spine, bond)
    )


def slopes(spine: Spine, gates: Tensor, environments: Tensor) -> Tensor:
    """``d ln Z / d gates``."""
    return environments / _by_step(spine, environments * gates)


def _by_step(spine: Spine, entries: Tensor) -> Tensor:
    return spine.step_of_entry.take(spine.step_of_entry.sum(entries))


class LogContraction(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, setting: Setting, gates: Tensor) -> Tensor:
        found = contract[setting.engine](shapes(setting.spine, setting.bond), gates, True)
        ctx.setting = setting
        ctx.save_for_backward(slopes(setting.spine, gates, found.environments), gates)
        return found.log_z

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[None, Tensor]:
        return None, grad[:, None] * _Slopes.apply(ctx.setting, *ctx.saved_tensors)


class _Slopes(torch.autograd.Function):
    """The ``first`` derivative, differentiated once along each of ``directions``."""

    @staticmethod
    def forward(ctx: Any, setting: Setting, first: Tensor, gates: Tensor, *directions: Tensor) -> Tensor:
        ctx.setting = setting
        ctx.save_for_backward(first, gates, *directions)
        if not directions:
            return first.clone()
        found = _along(setting, first, gates, directions)
        return _checked(setting, first, gates, directions[0], found) if len(directions) == 1 else found

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor | None, ...]:
        first, gates, *directions = ctx.saved_tensors
        swapped = [[*directions[:place], *directions[place + 1 :]] for place in range(len(directions))]
        return (
            None,
            None,
            *(
                _Slopes.apply(ctx.setting, first, gates, *others, cotangent)
                for others in [directions, *swapped]
            ),
        )


def _checked(setting: Setting, first: Tensor, gates: Tensor, direction: Tensor, found: Tensor) -> Tensor:
    """``found``, or a central difference of the gradient where that is sure to be closer.

    In a cold, frustrated model the states that matter can be so faint beside the others that mixing ``t``
    with ``dt`` buries them in rounding, though ``t`` alone keeps them. Elsewhere the difference is poorer.
    """
    reach = (first * direction).abs().sum(1, keepdim=True) + direction.abs().amax(1, keepdim=True)
    step = _STEP / reach.where(reach > 0, 1.0)
    losses = list[Tensor]()

    def slopes_at(offsets: Tensor) -> Tensor:
        moved = (gates + offsets * direction).flatten(0, 1)
        both = contract[setting.engine](shapes(setting.spine, setting.bond), moved, True)
        losses.extend(both.loss[:, None].chunk(2))
        return slopes(setting.spine, moved, both.environments).unflatten(0, (2, -1))

    def size(values: Tensor) -> Tensor:
        return (values * gates).abs().amax(1, keepdim=True)

    (difference, total), noise = central_difference(slopes_at, step), NOISE * torch.finfo(gates.dtype).eps
    # A truncation that changes its pivots within the step shows as a bend.
    doubt = (size(total - 2 * first) + noise) / step + _STEP**2 * size(difference)
    doubt = doubt + _DRIFT * sum(losses) * direction.abs().amax(1, keepdim=True)
    return torch.where(size(found - difference) > 2 * doubt, difference, found)


def _along(setting: Setting, first: Tensor, gates: Tensor, directions: tuple[Tensor, ...]) -> Tensor:
    """Each list holds a polynomial's coefficients, by set of directions; a direction's square is 0."""
    spine, sets = setting.spine, 1 << len(directions)
    sizes = [direction.abs().amax(1, keepdim=True) / _DIRECTION_SIZE for direction in directions]
    moved = [gates, *[torch.zeros_like(gates)] * (sets - 1)]
    for bit, (direction, size) in enumerate(zip(directions, sizes, strict=True)):
        moved[1 << bit] = direction / size.where(size > 0, 1.0)
    # Scaling each gate to keep its bracket changes no ratio, and stops dt from growing along t.
    centred = moved
    for bit in range(len(directions)):
        mean = _by_step(spine, first * moved[1 << bit])
        centred = [
            part - mean * centred[k ^ 1 << bit] if k >> bit & 1 else part for k, part in enumerate(centred)
        ]
    sources = with_tangents(spine, len(directions)).sources
    wider = sources.take(torch.cat([*centred, gates.new_zeros(len(gates), 1)], 1))
    found = contract[setting.engine](derivative_shapes(spine, setting.bond, len(directions) + 1), wider, True)
    environments = sources.sum(found.environments)[:, :-1].chunk(sets, 1)[::-1]
    brackets = [_by_step(spine, _product(environments, moved, k)) for k in range(sets)]
    ratios: list[Tensor] = []
    for k in range(sets):
        ratios.append((environments[k] - _product([*ratios, 0.0], brackets, k)) / brackets[0])
    return ratios[-1] * torch.stack(sizes).prod(0)


def _product(left: Any, right: list[Tensor], whole: int) -> Any:
    return sum(left[part] * right[whole ^ part] for part in range(whole + 1) if not part & ~whole)
