"""Running BP until each instance converges. Finished instances are dropped from the batch."""

import math

import torch
from torch import Tensor

from torchloop.kernels.dispatch import Operation
from torchloop.kernels.memory import cache_rows
from torchloop.methods.bp.pairwise import (
    IsingLogRule,
    IsingRatioRule,
    PairTableRule,
    PairwiseUpdates,
    fits_ratios,
)
from torchloop.methods.bp.stopping import (
    CHECK_INTERVAL,
    LABEL_CHECK_INTERVAL,
    STALL_FACTOR,
    FixedPoint,
    Sweeps,
)
from torchloop.methods.bp.updates import TableUpdates
from torchloop.potentials import IsingPotentials, LabelPotentials, Potentials, beliefs

_CACHE_BYTES = 1 << 21


@Operation
def update(potentials: Potentials, messages: Tensor) -> Tensor:
    """One parallel, undamped update of every message."""
    return beliefs.update(potentials, messages)


def bounded_start(potentials: Potentials, start: Tensor | None) -> Tensor | None:
    """No message of an Ising model exceeds its coupling."""
    if start is None or not isinstance(potentials, IsingPotentials):
        return start
    bound = potentials.weights.abs()[..., None]
    return start.unflatten(1, (-1, 2)).clamp(-bound, bound).flatten(1)


@Operation
@torch.no_grad()
def sweep(potentials: Potentials, start: Tensor | None, options: Sweeps) -> FixedPoint:
    """Run BP from ``start``, or uniform messages. Ising starts are cut to ``±|J|``."""
    if not potentials.structure.num_legs or not len(potentials):
        return _blank(potentials)
    start = bounded_start(potentials, start)
    if isinstance(potentials, LabelPotentials):
        return _in_tiles(potentials, start, options)
    if options.schedule == "residual" or not potentials.structure.is_pairwise:
        return _run(TableUpdates(potentials, start, options), potentials, options)
    if not isinstance(potentials, IsingPotentials):
        return _run(PairwiseUpdates(potentials, start, options, PairTableRule()), potentials, options)
    if options.fixed or options.damping:
        return _run(PairwiseUpdates(potentials, start, options, IsingLogRule()), potentials, options)

    # Each instance takes the form that suits it, whatever its batch-mates need.
    moderate, ratios = fits_ratios(potentials), IsingRatioRule()
    if moderate.all():
        return _run(PairwiseUpdates(potentials, start, options, ratios), potentials, options)
    found = _blank(potentials)
    for chosen, rule in ((moderate, ratios), (~moderate, IsingLogRule())):
        if len(rows := chosen.nonzero()[:, 0]):
            part = potentials.rows(rows)
            updates = PairwiseUpdates(part, None if start is None else start[rows], options, rule)
            for whole, values in zip(found, _run(updates, part, options), strict=True):
                whole[rows] = values
    return found


def _in_tiles(potentials: Potentials, start: Tensor | None, options: Sweeps) -> FixedPoint:
    numbers = potentials.structure.num_messages + potentials.weights.shape[1]
    size, parts = cache_rows(potentials.fields, 4 * numbers, _CACHE_BYTES, least=4), []
    for first in range(0, len(potentials), size):
        rows = slice(first, first + size)
        tile = potentials.rows(rows)
        parts.append(_run(TableUpdates(tile, None if start is None else start[rows], options), tile, options))
    return FixedPoint(*map(torch.cat, zip(*parts, strict=True)))


def _blank(potentials: Potentials) -> FixedPoint:
    count, like = len(potentials), potentials.fields
    return FixedPoint(
        like.new_empty(count, potentials.structure.num_messages),
        like.new_zeros(count, dtype=torch.int64),
        like.new_zeros(count),
    )


def _run(updates: PairwiseUpdates | TableUpdates, potentials: Potentials, options: Sweeps) -> FixedPoint:
    if options.fixed:
        residual = updates.run(0, options.max_iter)
        iterations = torch.full_like(residual, options.max_iter, dtype=torch.int64)
        return FixedPoint(updates.messages(), iterations, residual)

    found = _blank(potentials)
    rows = torch.arange(len(potentials), device=found.residual.device)
    best = earlier_best = torch.full_like(found.residual, math.inf)
    interval = CHECK_INTERVAL if potentials.structure.is_binary else LABEL_CHECK_INTERVAL
    for first in range(0, options.max_iter, interval):
        done = min(first + interval, options.max_iter)
        residual = updates.run(first, done)
        go_on = (residual > options.tol) & (done < options.max_iter)
        best = torch.minimum(best, residual)
        if options.patience and done % options.patience == 0:
            go_on, earlier_best = go_on & (best <= STALL_FACTOR * earlier_best), best
        ended = (~go_on).nonzero()[:, 0]
        if not len(ended):
            continue
        finished, running = rows[ended], len(rows) - len(ended)
        found.messages[finished], found.residual[finished] = updates.messages(ended), residual[ended]
        found.iterations.index_fill_(0, finished, done)
        if not running:
            break
        # The last rows fill the gaps, so that no more is moved than has finished.
        movers = go_on[running:].nonzero()[:, 0] + running
        gaps = ended[: len(movers)]
        kept = torch.arange(running, device=rows.device).index_copy_(0, gaps, movers)
        updates.keep(kept, gaps)
        rows, best, earlier_best = rows[kept], best[kept], earlier_best[kept]
    return found
