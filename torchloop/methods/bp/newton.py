"""Newton's method on BP's fixed-point equation ``F(u) = u``. It reaches unstable fixed points too."""

from dataclasses import replace

import torch
from torch import Tensor

from torchloop.kernels.dispatch import Operation
from torchloop.methods.base import Context
from torchloop.methods.bp.linearised import newton_direction
from torchloop.methods.bp.stopping import FixedPoint
from torchloop.methods.bp.sweeps import update
from torchloop.potentials import Potentials
from torchloop.support.indexing import row_max

HALVINGS = 8
LEAST_FALL = 0.1  # of the squared defect, for a whole step
_COOLING_STAGES = 12
_STEPS_PER_STAGE = 4
_FINAL_STEPS = 30


@Operation
def newton_step(potentials: Potentials, messages: Tensor, context: Context) -> Tensor:
    """``(I - F')^-1 (F(u) - u)``, ``[B, legs]``, for the parallel update F."""
    defect = update[context.engine](potentials, messages) - messages
    return newton_direction(potentials, messages, defect, context)


@Operation
def newton(potentials: Potentials, start: Tensor, context: Context, tol: float, steps: Tensor) -> FixedPoint:
    """At most ``steps`` ``[B]`` steps, each halved until ``|F(u) - u|`` falls. A row stops when none does."""
    messages, iterations = start.clone(memory_format=torch.contiguous_format), torch.zeros_like(steps)
    defect = update[context.engine](potentials, messages) - messages
    rows = (row_max(defect.abs()) > tol).nonzero()[:, 0]
    while len(rows):
        active, here = potentials.rows(rows), messages[rows]
        direction = newton_step[context.engine](active, here, context)
        size = defect[rows].square().sum(1)
        searching = torch.arange(len(rows), device=rows.device)
        for halving in range(HALVINGS):
            trial = here.add(direction, alpha=0.5**halving)
            trial_defect = update[context.engine](active, trial).sub_(trial)
            falls = torch.linalg.vecdot(trial_defect, trial_defect) < size * (1 - LEAST_FALL * 0.5**halving)
            moved, stuck = falls.nonzero()[:, 0], (~falls).nonzero()[:, 0]
            for whole, values in ((messages, trial), (defect, trial_defect)):
                whole.index_copy_(0, rows[searching[moved]], values.index_select(0, moved))
            searching = searching[stuck]
            if not len(stuck):
                break
            if len(moved):
                active, size = active.rows(stuck), size[stuck]
                here, direction = here.index_select(0, stuck), direction.index_select(0, stuck)
        iterations[rows] += 1
        go_on = (row_max(defect[rows].abs()) > tol) & (iterations[rows] < steps[rows])
        go_on[searching] = False
        rows = rows[go_on]
    return FixedPoint(messages, iterations, row_max(defect.abs()))


def continuation(potentials: Potentials, context: Context, tol: float, steps: Tensor) -> FixedPoint:
    """Follow the fixed point from weak couplings to the real ones."""
    messages = potentials.fields.new_zeros(len(potentials), potentials.structure.num_messages)
    used = torch.zeros_like(steps)
    for stage in range(1, _COOLING_STAGES + 1):
        share, last = stage / _COOLING_STAGES, stage == _COOLING_STAGES
        warmer = replace(potentials, fields=potentials.fields * share, weights=potentials.weights * share)
        allowed = (steps - used).clamp(1, _FINAL_STEPS if last else _STEPS_PER_STAGE)
        found = newton[context.engine](warmer, messages, context, tol if last else 1e-2, allowed)
        messages, used = found.messages * (stage + 1) / stage, used + found.iterations
    return found._replace(iterations=used)
