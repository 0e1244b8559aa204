"""BP sweeps for factors of any arity, and the residual schedule."""

import numpy as np
import torch
from torch import Tensor

from torchloop.methods.bp.plans.schedules import schedule_sweeps
from torchloop.methods.bp.stopping import Sweeps
from torchloop.planning.structure import Structure
from torchloop.potentials import Potentials, beliefs
from torchloop.support.caching import planned
from torchloop.support.indexing import constant, row_max

# A residual sweep has this many steps, each sending that share of the messages.
_RESIDUAL_STEPS = 32


@planned
def _sent_legs(structure: Structure, schedule: str, seed: int) -> list[list[np.ndarray]]:
    """For each sweep and step, a mask of the messages' numbers that it renews."""
    sweeps = schedule_sweeps(structure, schedule, seed)
    receivers = structure.legs.index.repeat(structure.num_messages // structure.num_legs)
    return [[np.isin(receivers, variables) for variables in sweep] for sweep in sweeps]


class TableUpdates:
    """Any potentials and any schedule: compute every message, and keep those that the step sends."""

    def __init__(self, potentials: Potentials, start: Tensor | None, options: Sweeps) -> None:
        if start is None:
            start = potentials.fields.new_zeros(len(potentials), potentials.structure.num_messages)
        self.potentials, self.sent, self.options = potentials, start, options

    def run(self, first: int, stop: int) -> Tensor:
        """Run the sweeps numbered ``first`` to ``stop - 1``, and give the last one's residual ``[B]``."""
        sweep = self._largest_first if self.options.schedule == "residual" else self._in_order
        for index in range(first, stop):
            change = sweep(index)
        return row_max(change.abs())

    def keep(self, rows: Tensor, moved: Tensor) -> None:
        self.potentials, self.sent = self.potentials.rows(rows), self.sent[rows]

    def messages(self, rows: Tensor | None = None) -> Tensor:
        return self.sent if rows is None else self.sent[rows]

    def _in_order(self, index: int) -> Tensor:
        options, old = self.options, self.sent
        sweeps = _sent_legs(self.potentials.structure, options.schedule, options.seed)
        for sent in sweeps[index % len(sweeps)]:
            new = beliefs.update(self.potentials, self.sent)
            new = new.lerp(old, options.damping) if options.damping else new
            self.sent = new.where(constant(sent, new), self.sent)
        return (self.sent - old) / (1 - options.damping)

    def _largest_first(self, index: int) -> Tensor:
        legs = self.potentials.structure.num_legs
        share = -(-legs // _RESIDUAL_STEPS)
        for _ in range(-(-legs // share)):
            change = beliefs.update(self.potentials, self.sent) - self.sent
            by_leg = change.unflatten(1, (legs, -1))
            sizes = by_leg.abs().amax(2)
            threshold = sizes.topk(share).values[:, -1:]
            chosen = torch.where((sizes >= threshold)[..., None], by_leg, 0.0).flatten(1)
            self.sent = self.sent + (1 - self.options.damping) * chosen
        return change
