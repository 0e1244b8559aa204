"""``pfaffian_terms``: the Pfaffian series one term at a time."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchloop.inference.api import Call
from torchloop.inference.prepare import prepare
from torchloop.inference.report import report_failures
from torchloop.methods.base import Context, flag
from torchloop.methods.bp import BP
from torchloop.methods.clamped import WideFactorsClamped
from torchloop.methods.pfaffian import Pfaffian
from torchloop.methods.pfaffian.series import audit
from torchloop.methods.pfaffian.series.expansion import Expansion
from torchloop.methods.pfaffian.series.moments import third_moments
from torchloop.methods.pfaffian.series.plans.triplets import Series, plan_series
from torchloop.methods.pfaffian.series.terms import DIRECT_ROWS, sharp_fixed_point
from torchloop.models import Model
from torchloop.planning.structure import Structure
from torchloop.potentials import Potentials, beliefs
from torchloop.sparse.reruns import disturbed, drift
from torchloop.status import Status

_DEFAULT_BP = BP()


class Triplet(NamedTuple):
    """A node with three legs. A variable is named by its index, and a factor by the tuple of its variables.

    A variable with more legs is a chain of triplets, whose links show as the variable itself.
    """

    owner: int | tuple[int, ...]
    legs: tuple[int | tuple[int, ...], ...]


@dataclass(frozen=True)
class Term:
    """One term, and the estimate ``Z = sign * exp(log_z) = Z_BP * z`` so far. Tensors are ``[...]``."""

    triplets: tuple[Triplet, ...]  # Ψ
    value: Tensor  # Z_Ψ, with its sign
    z: Tensor  # the sum of the values so far
    log_z: Tensor
    sign: Tensor
    log_z_bp: Tensor
    ok: Tensor  # about the estimate so far
    status: Tensor


def pfaffian_terms(
    model: Model,
    order: int | None = None,
    *,
    bp: BP = _DEFAULT_BP,
    engine: str = "auto",
    on_failure: str = "warn",
) -> Iterator[Term]:
    """The terms of ``Pfaffian(order, bp)``: the empty subset, all pairs of triplets, all fours, and so on.

    Stop whenever you like; there is no limit on the number of terms. They are computed up to a thousand
    ahead, for the whole batch at once, and come in the working precision, without gradients.

    Args:
        on_failure: what to do, once, when an instance's estimate first fails. An estimate that is negative on
            the way is only marked in ``status``.
    """
    call = Call(model, Pfaffian(bp=Pfaffian(order, bp).bp), engine, None, on_failure)
    return _terms(call, plan_series(model.plan.structure), order, bp)


class _Copies(NamedTuple):
    """Some rows of the batch, each as its clamped copies, and all again with disturbed inputs."""

    rows: Tensor | slice
    expansion: Expansion  # [2 * rows * copies]
    weights: Tensor  # [2, rows, copies]: what turns the expansion's values into units of the row's Z_BP


def _terms(call: Call, series: Series, order: int | None, bp: BP) -> Iterator[Term]:
    parts, log_z_bp, status = _start(call, series, bp)
    names, on_failure = _names(call.job.plan.structure, series), call.job.on_failure
    totals, log_z_bp, status = log_z_bp.new_zeros(2, len(log_z_bp), 1), log_z_bp[:, None], status[:, None]
    impossible, reported = status == int(Status.IMPOSSIBLE), False
    masses = torch.zeros_like(log_z_bp)
    for rows, expansion, weights in parts:
        masses[rows, 0] = (expansion.hidden.view(weights.shape) * weights)[0].nansum(1)
    for terms in series.chunks(order, series.num_rows <= DIRECT_ROWS):
        values = totals.new_zeros(2, len(log_z_bp), len(terms.subsets))
        with torch.no_grad(), torch.autocast(values.device.type, enabled=False):
            for rows, expansion, weights in parts:
                own = expansion.values(terms).unflatten(0, weights.shape) * weights[..., None]
                values[:, rows] = own.where(weights[..., None] != 0, 0).sum(2)
        values = values.masked_fill(impossible, 0)
        totals = totals[..., -1:] + values.cumsum(2)
        masses = masses[:, -1:] + values[0].abs().cumsum(1)
        least, size = audit.least_error(masses), totals[0].abs()
        precise = drift(*totals).fmax(least) <= audit.TOLERANCE[totals.dtype] * size
        precise = precise & ((least == 0) | audit.survives_inputs(least / size))
        verdicts = flag(status.expand_as(precise), ~precise, Status.PRECISION_LOST)
        failures = verdicts.amax(1)
        verdicts = flag(verdicts, totals[0] <= 0, Status.NONPOSITIVE)
        # Where no digit is left, BP's estimate stands in, flagged.
        value, z = values[0].nan_to_num(0, 0, 0), totals[0].nan_to_num(1, 1, 1)
        columns = (
            value,
            z,
            log_z_bp + z.abs().log(),
            z.sign(),
            log_z_bp.expand_as(z),
            verdicts == 0,
            verdicts,
        )
        if on_failure != "ignore" and not reported and failures.any():
            reported = True
            report_failures(failures, on_failure)
        shaped = (column.T.reshape(len(terms.subsets), *call.batch).unbind() for column in columns)
        for subset, *tensors in zip(terms.subsets.tolist(), *shaped, strict=True):
            yield Term(tuple(names[triplet] for triplet in subset), *tensors)


@torch.no_grad()
def _start(call: Call, series: Series, bp: BP) -> tuple[list[_Copies], Tensor, Tensor]:
    """Run BP. Returns what the terms are computed from, ``ln Z_BP`` and the status."""
    job, parts = call.job, []
    context = job.context(call.tables)
    with torch.autocast(call.tables.device.type, enabled=False):
        prepared = prepare(job, context, call.tables.detach(), call.unary.detach(), call.evidence)
        status = torch.zeros_like(prepared.status)
        log_z_bp = torch.zeros_like(status, dtype=job.working_dtype(context, call.tables))
        for rows, potentials in prepared.parts if len(status) else ():
            count = len(potentials)
            if isinstance(job.method, WideFactorsClamped):
                potentials = _all_copies(job.method, potentials, context)
            found, own_status = sharp_fixed_point(bp, potentials, context)
            log_z = beliefs.bethe(potentials, found.messages).view(count, -1)
            moments, in_range = third_moments(potentials, found.messages, context)
            inputs = beliefs.correlations(potentials, found.messages), moments
            both = [torch.cat([x, disturbed(potentials.structure, x)]) for x in inputs]
            expansion = Expansion(series, both[0], both[1], context, series.num_rows <= DIRECT_ROWS)
            log_z_bp[rows] = log_z.logsumexp(1)
            logs = log_z - log_z.logsumexp(1, keepdim=True) + expansion.log_unit.view(2, count, -1)
            parts.append(_Copies(rows, expansion, logs.exp().masked_fill(log_z.isneginf(), 0)))
            status[rows] = flag(own_status, ~in_range, Status.PRECISION_LOST).view(count, -1).amax(1)
    status = flag(prepared.verdict(status, log_z_bp), log_z_bp.isneginf(), Status.IMPOSSIBLE)
    log_z_bp[status == int(Status.INVALID_INPUT)] = math.nan
    log_z_bp[status == int(Status.IMPOSSIBLE)] = -math.inf
    return parts, log_z_bp, status


def _all_copies(method: WideFactorsClamped, potentials: Potentials, context: Context) -> Potentials:
    runs = zip(*(run.tensors for run in method.copies(potentials, context, 0)), strict=True)
    joined = (torch.cat([run.unflatten(0, (len(potentials), -1)) for run in same], 1) for same in runs)
    return type(potentials)(potentials.structure, *(tensor.flatten(0, 1) for tensor in joined))


def _names(structure: Structure, series: Series) -> list[Triplet]:
    def name(half_edge: int) -> int | tuple[int, ...]:
        origin = series.graph.origins[series.graph.half_edge_node[half_edge]]
        factor = origin - structure.num_variables
        return origin if factor < 0 else tuple(structure.scopes[factor])

    return [Triplet(name(ends[0]), tuple(name(end ^ 1) for end in ends)) for ends in series.rows.tolist()]
