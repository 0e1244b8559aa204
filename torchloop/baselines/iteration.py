"""Iterating every row of a batch until it alone has converged."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from torchloop.support.indexing import row_max

State = tuple[Tensor, ...]  # each with one row per instance
Step = Callable[[State], tuple[State, Tensor]]  # the next state, and a residual [B]

_KEEP_SHARE = 0.7  # finished rows are dropped once fewer than this share are still running
_MEMORY = 6
_RELAXATION = 0.6


def iterate(
    step_for: Callable[[Tensor], Step], state: State, tol: float, max_iter: int
) -> tuple[Tensor, Tensor, Tensor]:
    """Run ``step_for(rows)`` on those rows. Returns each row's last ``state[0]``, iterations and residual."""
    final, count = state[0].clone(), len(state[0])
    iterations = final.new_zeros(count, dtype=torch.int64)
    residuals = final.new_zeros(count)
    rows = torch.arange(count, device=final.device)
    running, step = torch.ones_like(rows, dtype=torch.bool), step_for(rows)
    for iteration in range(1, max_iter + 1):
        state, residual = step(state)
        stops = running & ~(residual > tol) if iteration < max_iter else running
        if not stops.any():
            continue
        stopped, running = rows[stops], running & ~stops
        final[stopped], iterations[stopped], residuals[stopped] = state[0][stops], iteration, residual[stops]
        if not running.any():
            break
        if running.sum() < _KEEP_SHARE * len(rows):
            rows, state = rows[running], tuple(part[running] for part in state)
            running, step = running[running], step_for(rows)
    return final, iterations, residuals


def find_fixed_point(
    defect_for: Callable[[Tensor], Callable[[Tensor], Tensor]], start: Tensor, tol: float, max_iter: int
) -> tuple[Tensor, Tensor, Tensor]:
    """A zero of ``defect_for(rows)(x) = F(x) - x``, by damped iteration with Anderson's extrapolation.

    An extrapolation against the direction of the defect is dropped, so that unstable fixed points repel.
    """

    def step(defect_at: Callable[[Tensor], Tensor], state: State) -> tuple[State, Tensor]:
        point, last_plain, last_defect, moves, changes, age = state
        defect = defect_at(point)
        residual, plain = row_max(defect.abs()), point + _RELAXATION * defect
        slot = int(age[0]) % _MEMORY
        if int(age[0]):
            moves[:, slot], changes[:, slot] = plain - last_plain, defect - last_defect
        gram = changes @ changes.mT
        diagonal = gram.diagonal(0, 1, 2)
        diagonal += 1e-8 * diagonal + 1e-6 * defect.square().sum(1, keepdim=True) + 1e-36
        mixture = torch.linalg.solve_ex(gram, changes @ defect[..., None])[0]
        jump = plain - (mixture.mT @ moves)[:, 0]
        forward = ((jump - point) * defect).sum(1) > 0
        moved = torch.where(forward[:, None], jump, plain)
        point = torch.where(residual[:, None] <= tol, point, moved)
        return (point, plain, defect, moves, changes, age + 1), residual

    history = start.new_zeros(len(start), _MEMORY, start.shape[1])
    age = start.new_zeros(len(start), dtype=torch.int64)
    state = (start, start, start, history, history.clone(), age)
    return iterate(lambda rows: partial(step, defect_for(rows)), state, tol, max_iter)
