"""Running a plan's contractions, on weights, and again on logarithms for the rows where weights underflow.

Tables are ``[entries, B]``. Everything here is plain differentiable torch; scales are constants to autograd,
which is exact because ln Z does not depend on them.

Weights never exceed a modest power of two, so what underflow takes from an entry stays negligible beside any
entry above ``_FLOOR``. It is therefore enough to look at the tables that are rescaled.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce

import numpy as np
import torch
from torch import Tensor

from torchloop.kernels.memory import tile_rows
from torchloop.kernels.progress import Advance, progress
from torchloop.methods.base import Context, redo_rows
from torchloop.methods.exact.plans.contractions import (
    Contractions,
    Step,
    View,
    contractions,
    elimination_order,
)
from torchloop.methods.exact.plans.peeling import peel
from torchloop.methods.exact.plans.variable_order import MAX_WIDTH
from torchloop.methods.recompute import recomputed
from torchloop.planning.structure import Structure
from torchloop.potentials import IsingPotentials, Potentials
from torchloop.potentials.forms import LOG_ZERO
from torchloop.support.caching import planned
from torchloop.support.indexing import select

# Joins the log-tables of a variable's states into one: for ln Z, it is the logarithm of their sum.
Combine = Callable[[Sequence[Tensor]], Tensor]
_FLOOR = {torch.float64: 1e-280, torch.float32: 1e-24}


def elimination_numbers(structure: Structure, order: int) -> int:
    """Working memory per instance, in numbers, for a derivative of this ``order``."""
    # With many states the steps on logarithms can need more, as they hold a table for each state.
    plans = [contractions(structure, on_weights) for on_weights in (True, structure.is_binary)]
    pool = 4 * (structure.num_entries + sum(structure.sizes)) + plans[0].leaves.num_terms
    return max((pool + plan.peak_kept) << order if order else pool + plan.peak for plan in plans)


def elimination_fits(structure: Structure, order: int, max_bytes: int) -> bool:
    width = elimination_order(structure).width
    return (
        width <= MAX_WIDTH
        and 8 << width <= max_bytes
        and 8 * elimination_numbers(structure, order) <= max_bytes
    )


def log_z_by_elimination(potentials: Potentials, context: Context) -> Tensor:
    """ln Z, ``[B]``; ``-inf`` with zero derivatives where no state is possible."""
    size = tile_rows(potentials.fields, elimination_numbers(potentials.structure, 0))
    parts, steps = [], len(contractions(potentials.structure, True).steps)
    with progress("variable elimination", steps * -(-len(potentials) // size)) as advance:
        for first in range(0, len(potentials), size):
            own = potentials.rows(slice(first, first + size))
            parts.append(eliminate(own, log_sum, advance, in_logs=context.static))
    return torch.cat(parts)


def eliminate_rows(log_z: Tensor, chosen: Tensor, potentials: Potentials, context: Context) -> Tensor:
    """``log_z`` with the ``chosen`` rows found by elimination."""
    if not context.static and chosen.all():
        return log_z_by_elimination(potentials, context)
    return redo_rows(
        log_z, chosen, lambda rows: log_z_by_elimination(potentials.rows(rows), context), context
    )


def eliminate(potentials: Potentials, combine: Combine, advance: Advance, in_logs: bool) -> Tensor:
    """``[B]``: all variables combined, or ``-inf``. Unless ``in_logs``, the core first tries weights."""
    structure = potentials.structure
    rounds, core = peel(structure)
    pool, log_z = _levelled_pool(potentials)
    for peeled in rounds:
        sums = combine(peeled.buckets(pool).unflatten(0, (-1, peeled.states)).unbind(1))
        pool, shift = _level(peeled.merge(torch.cat([pool, sums])), peeled.pool.runs)
        log_z = log_z + shift
    if rounds and not core.scopes[0]:  # a constant, which levelling left at zero but for its derivatives
        log_z = log_z + pool[0]
    if core.adjacency:
        log_z = log_z + _contract_core(structure, pool, combine, advance, in_logs)
    return torch.where(log_z > LOG_ZERO / 2, log_z + potentials.offset, -torch.inf)


def _levelled_pool(potentials: Potentials) -> tuple[Tensor, Tensor]:
    """The log-tables of the fields and factors, each less its largest entry; and the sum of those."""
    structure = potentials.structure
    unary = potentials.log_unary.flatten(1).T.contiguous()
    unary, shift = _level(unary, [(structure.max_states, structure.num_variables)])
    if not structure.has_state.all():
        unary = select(unary, _own_states(structure), 0)
    if isinstance(potentials, IsingPotentials):
        weights = potentials.weights.T.contiguous()
        size = weights.detach().abs()
        agree, differ = weights - size, -size - weights
        tables, more = torch.stack([agree, differ, differ, agree], 1).flatten(0, 1), size.sum(0)
    else:
        tables, more = _level(
            potentials.as_tables().weights.T.contiguous(),
            [(math.prod(group.shape), len(group)) for group in structure.groups],
        )
    return torch.cat([unary, tables]), shift + more


@planned
def _own_states(structure: Structure) -> np.ndarray:
    return np.flatnonzero(structure.has_state)


def _level(pool: Tensor, runs: list[tuple[int, int]]) -> tuple[Tensor, Tensor]:
    levelled, shift, first = [pool[:0]], pool.new_zeros(pool.shape[1]), 0
    for size, count in runs:
        tables = pool.narrow(0, first, count * size).unflatten(0, (count, size))
        top = tables.detach().amax(1)
        levelled.append((tables - top[:, None]).flatten(0, 1))
        shift, first = shift + top.sum(0), first + count * size
    return torch.cat(levelled), shift


def _contract_core(
    structure: Structure, pool: Tensor, combine: Combine, advance: Advance, in_logs: bool
) -> Tensor:
    run = partial(_run, advance)
    if in_logs:
        return run(contractions(structure, False), pool, combine)
    log_z = run(contractions(structure, True), pool, None)
    lost = log_z.isnan()
    if not lost.any():
        return log_z
    log_z, kept, redone = log_z.detach(), (~lost).nonzero()[:, 0], lost.nonzero()[:, 0]
    if pool.requires_grad and len(kept):  # without the lost rows, whose derivatives are NaN
        log_z = log_z.index_copy(0, kept, run(contractions(structure, True), pool[:, kept], None))
    return log_z.index_copy(0, redone, run(contractions(structure, False), pool[:, redone], combine))


def _run(advance: Advance, plan: Contractions, pool: Tensor, combine: Combine | None) -> Tensor:
    """``[B]``. Without ``combine`` it sums weights, and gives NaN for rows that nearly underflow."""
    leaves, in_logs = plan.leaves(pool), combine is not None
    tables = dict(enumerate((leaves if in_logs else leaves.exp_()).split(plan.leaf_sizes)))
    log_z = pool.new_zeros(pool.shape[1])
    for segment in plan.segments:
        steps = {len(plan.leaf_sizes) + index: plan.steps[index] for index in segment}
        used = {table for step in steps.values() for table in step.operands}
        inputs = sorted(used - steps.keys())
        outputs = [table for table, step in steps.items() if table not in used and step.scope]
        function = partial(_run_segment, steps, inputs, outputs, combine)
        run = function if segment is plan.segments[-1] else partial(recomputed, function)
        gained, *results = run(*map(tables.pop, inputs))
        tables.update(zip(outputs, results, strict=True))
        log_z = log_z + gained
        advance(len(segment))
        if not in_logs and log_z.isnan().all():
            break
    return log_z


def _run_segment(
    steps: dict[int, Step], inputs: list[int], outputs: list[int], combine: Combine | None, *given: Tensor
) -> tuple[Tensor, ...]:
    """What the steps add to ln Z, then the ``outputs``."""
    tables, in_logs = dict(zip(inputs, given, strict=True)), combine is not None
    scales = [given[0].new_full(given[0].shape[1:], 0.0 if in_logs else 1.0)]
    least = scales[0]
    for number, step in steps.items():
        table = _contract_logs(step, tables, combine) if combine else _contract_weights(step, tables)
        if step.rescales:
            scales.append(table[0] if step.size == 1 else table.detach().amax(0))
            if in_logs:
                table = table - scales[-1]
            else:
                least = torch.minimum(least, table.detach().amin(0))
                table = table / scales[-1]
        tables[number] = table
    if in_logs:
        gained = torch.stack(scales).sum(0)
    else:
        gained = _log(torch.stack(scales)).sum(0).where(least >= _FLOOR[least.dtype], torch.nan)
    return gained, *(tables[number] for number in outputs)


def _contract_weights(step: Step, tables: dict[int, Tensor]) -> Tensor:
    if step.right is None:
        return _arrange(step.left, tables).sum(0).reshape(step.size, -1)
    if step.is_matrix_product:
        left, right = _matrices(step.left, tables), _matrices(step.right, tables)
        return torch.bmm(left.mT, right.contiguous()).view(-1, step.size).T
    lefts, rights = _arrange(step.left, tables).unbind(), _arrange(step.right, tables).unbind()
    table = lefts[0] * rights[0]
    for left, right in zip(lefts[1:], rights[1:], strict=True):
        table.addcmul_(left, right)
    return table.reshape(step.size, -1)


def _contract_logs(step: Step, tables: dict[int, Tensor], combine: Combine) -> Tensor:
    terms = list(_arrange(step.left, tables).unbind())
    if step.right is not None:
        terms = [term + other for term, other in zip(terms, _arrange(step.right, tables), strict=True)]
    return (combine(terms) if step.summed else terms[0]).reshape(step.size, -1)


def _arrange(view: View, tables: dict[int, Tensor]) -> Tensor:
    table = tables.pop(view.table)
    return table.view(*view.split, -1).permute(*view.axes, -1).reshape(*view.shape, -1)


def _matrices(view: View, tables: dict[int, Tensor]) -> Tensor:
    """``[B * shared, summed, own]``, in at most one copy."""
    table = tables.pop(view.table).view(*view.split, -1)
    return table.permute(-1, *view.axes).reshape(-1, *view.shape[1:])


def _log(weights: Tensor) -> Tensor:
    """Scaled first, since the second derivative of a plain logarithm squares its argument."""
    if not weights.requires_grad:
        return weights.log()
    return (weights / weights.detach()).log() + weights.detach().log()


def log_sum(terms: Sequence[Tensor]) -> Tensor:
    if not (terms[0].requires_grad and torch.is_grad_enabled()):
        return reduce(torch.logaddexp, terms)
    # The second derivative of torch.logaddexp is NaN for arguments that are far apart.
    top = reduce(torch.maximum, map(Tensor.detach, terms))
    return top + reduce(torch.add, ((term - top).exp() for term in terms)).log()
