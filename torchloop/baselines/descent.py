"""L-BFGS with its own history, step length and verdict for every row of a batch."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchloop.baselines.iteration import State, iterate
from torchloop.support.indexing import row_max

_MEMORY = 12


class Probe(NamedTuple):
    value: Tensor  # [B]; NaN rejects the point
    gradient: Tensor  # [B, n]
    scale: Tensor  # [B, n]: a guess at the diagonal of the inverse Hessian
    residual: Tensor  # [B]


def minimise(
    objective_for: Callable[[Tensor], Callable[[Tensor], Probe]], start: Tensor, tol: float, max_iter: int
) -> tuple[Tensor, Tensor, Tensor]:
    """Like ``iterate``. An iteration tries one point, and keeps it if it is no worse up to rounding."""

    def step(objective: Callable[[Tensor], Probe], state: State) -> tuple[State, Tensor]:
        point, length, moves, changes, age, *rest = state
        here, newest = Probe(*rest), int(age[0])
        move = _direction(here, moves, changes, newest)
        move = move * (length / row_max(move.abs()).clamp(min=1))[:, None]
        there = objective(point + move)
        change = there.gradient - here.gradient
        curved = ((move * change).sum(1) > 0) & there.value.isfinite()
        moves[:, newest % _MEMORY] = move.where(curved[:, None], 0.0)
        changes[:, newest % _MEMORY] = change.where(curved[:, None], 0.0)
        better = there.value <= here.value + 1e-12 * here.value.abs()

        def keep(new: Tensor, old: Tensor) -> Tensor:
            return torch.where(better.view(-1, *[1] * (new.dim() - 1)), new, old)

        here = Probe(*map(keep, there, here))
        length = keep((4 * length).clamp(max=1), length / 4)
        # A row that cannot move any more stops, unconverged.
        residual = here.residual.where(length > 1e-6, math.nan)
        return (keep(point + move, point), length, moves, changes, age + 1, *here), residual

    rows = torch.arange(len(start), device=start.device)
    history = start.new_zeros(len(start), _MEMORY, start.shape[1])
    state: State = (start, start.new_ones(len(start)), history, history.clone(), torch.zeros_like(rows))
    state += objective_for(rows)(start)
    return iterate(lambda rows: partial(step, objective_for(rows)), state, tol, max_iter)


def _direction(here: Probe, moves: Tensor, changes: Tensor, age: int) -> Tensor:
    """The two-loop recursion. An empty slot of the history is all zeros and has no effect."""
    slots = [(age - 1 - back) % _MEMORY for back in range(min(age, _MEMORY))]
    direction, size = -here.gradient, torch.ones_like(here.value)[:, None]
    steps: list[tuple[Tensor, ...]] = []
    for slot in slots:
        move, change = moves[:, slot], changes[:, slot]
        curvature = _dot(move, change)
        inverse = torch.where(curvature > 0, 1 / curvature, 0.0)
        weight = inverse * _dot(move, direction)
        direction.addcmul_(weight, change, value=-1)
        if not steps:
            size = torch.where(curvature > 0, curvature / _dot(change, here.scale * change), size)
        steps.append((move, change, inverse, weight))
    direction *= size * here.scale
    for move, change, inverse, weight in reversed(steps):
        direction.addcmul_(weight - inverse * _dot(change, direction), move)
    return direction


def _dot(first: Tensor, second: Tensor) -> Tensor:
    return (first * second).sum(1, keepdim=True)
