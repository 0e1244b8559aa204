"""A beam search along the boundary.

The backward boundary gives each partial state's marginal in a cold copy of the model. The best completion
dominates that marginal, so it serves as a rank. Of the states that agree along the cut, the best is kept.
"""

import math

import numpy as np
import torch
from torch import Tensor

from torchloop.kernels.dispatch import Operation
from torchloop.kernels.memory import tile_rows
from torchloop.kernels.progress import progress
from torchloop.methods.base import Context
from torchloop.methods.boundary import BoundaryMPS
from torchloop.methods.boundary.plans.drawing import require_drawing
from torchloop.methods.boundary.states.plan import Stop, walk
from torchloop.methods.boundary.states.walk import Guide, Walkers, chosen_states, guide
from torchloop.potentials import Potentials
from torchloop.support.indexing import constant


def beam_search(potentials: Potentials, method: BoundaryMPS, beam: int, context: Context) -> Tensor:
    """The best states found, ``[N, B, 1]``, for ``potentials`` that are already cold."""
    structure = potentials.structure
    shapes, plan = method.shapes(structure), walk(require_drawing(structure, method.crosswise))
    per_walker = 4 * shapes.spine.width * (shapes.bond + 2) + len(plan.stops) + beam
    per_walker += 8 * (plan.most_choices + plan.most_overlaps * shapes.bond)
    size, found = tile_rows(potentials.fields, shapes.numbers + beam * per_walker), []
    with progress("beam search", len(potentials)) as advance:
        for first in range(0, len(potentials), size):
            own = potentials.rows(slice(first, first + size))
            found.append(search[context.engine](guide(own, method, context), beam))
            advance(len(own))
    return torch.cat(found, 1)[..., None]


@Operation
def search(guide: Guide, beam: int) -> Tensor:
    """The best state that survives, ``[N, B]``."""
    plan, walkers = guide.walk, Walkers(guide, 1)
    scores, history = guide.tables.new_zeros(len(guide.tables), 1), []
    new, freed = constant(plan.new, scores), constant(plan.freed, scores)
    # The spins along the cut are compared by a hash. A collision can only lose a candidate.
    keys = constant(np.random.default_rng(0).integers(1 << 62, size=plan.registers), scores)
    live = torch.zeros_like(keys)
    for stop in map(Stop._make, plan.stops.tolist()):
        if stop.terms:
            gains, outlooks = walkers.weigh(stop)
            registers = new.narrow(0, stop.first_new, stop.new)[:, 1]
            live[registers] = keys[registers]
            live[freed.narrow(0, stop.first_freed, stop.freed)] = 0
            walkers.spins[:, :, registers] = 0
            choices = chosen_states(plan, stop, torch.arange(stop.choices, device=keys.device))
            cuts = (walkers.spins * live).sum(2, keepdim=True) + (choices * live[registers]).sum(1)
            scores = (scores[:, :, None] + gains).flatten(1)
            ranks = scores + outlooks.flatten(1).nan_to_num(0.0)
            kept, is_repeat = _best_distinct(ranks, cuts.flatten(1), beam)
            scores = scores.gather(1, kept).masked_fill(is_repeat, -math.inf)
            walkers.follow(kept // stop.choices)
            walkers.decide(stop, kept)
            history.append((stop, kept))
        else:
            live[freed.narrow(0, stop.first_freed, stop.freed)] = 0
        walkers.push(stop)
    states, walker = new.new_empty(len(new), len(scores)), scores.argmax(1, keepdim=True)
    for stop, kept in reversed(history):
        candidate = kept.gather(1, walker)
        states[new.narrow(0, stop.first_new, stop.new)[:, 0]] = chosen_states(plan, stop, candidate[:, 0]).T
        walker = candidate // stop.choices
    return states.to(plan.state_dtype)


@search.takes
def _search_seconds(guide: Guide, beam: int) -> float:
    return len(guide.walk.stops) * (4e-4 + 2e-6 * beam * len(guide.kept))


def _best_distinct(ranks: Tensor, cuts: Tensor, beam: int) -> tuple[Tensor, Tensor]:
    """``[B, beam]``: the best candidates of different ``cuts``, and which of them only fill the beam up."""
    order = ranks.argsort(dim=1, descending=True, stable=True)
    sorted_cuts, by_cut = cuts.gather(1, order).sort(dim=1, stable=True)
    is_repeat = torch.zeros_like(cuts, dtype=torch.bool)
    is_repeat.scatter_(1, by_cut[:, 1:], sorted_cuts[:, 1:] == sorted_cuts[:, :-1])
    is_repeat, distinct_first = is_repeat.sort(dim=1, stable=True)
    return order.gather(1, distinct_first[:, :beam]), is_repeat[:, :beam]
