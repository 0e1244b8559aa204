"""ln Z and its derivatives, as queries on a flat batch of plain tensors."""

import math
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from torchloop.inference.driver import answer, fresh, plain_mode, prepared_chunks
from torchloop.inference.job import Job, requested_dtype
from torchloop.inference.prepare import Prepared
from torchloop.inference.report import report_approximations, report_failed_derivatives, report_failures
from torchloop.kernels.dispatch import Operation
from torchloop.methods.base import Context, flag, pull_back
from torchloop.potentials import Potentials
from torchloop.status import Status
from torchloop.support.indexing import row_max


class Outputs(NamedTuple):
    values: Tensor  # [B, 2]: log_z and log_z_bp, the only differentiable output
    status: Tensor
    iterations: Tensor
    residual: Tensor
    sign: Tensor
    error_estimate: Tensor
    exact: Tensor
    messages: Tensor  # [B, memo_size], or [B, 0] when not kept


def empty_outputs(job: Job, tables: Tensor) -> Outputs:
    """What a method that sets nothing would give."""
    count, kept = tables.shape[0], job.method.memo_size(job.plan.structure) if job.keep_messages else 0
    return Outputs(
        values=tables.new_full((count, 2), math.nan),
        status=tables.new_zeros(count, dtype=torch.int64),
        iterations=tables.new_zeros(count, dtype=torch.int64),
        residual=tables.new_zeros(count),
        sign=tables.new_ones(count),
        error_estimate=tables.new_zeros(count),
        exact=tables.new_zeros(count, dtype=torch.bool),
        messages=tables.new_empty(count, kept, dtype=requested_dtype(job.dtype, tables)),
    )


def solve(job: Job, tables: Tensor, unary: Tensor, evidence: Tensor | None, start: Tensor | None) -> Outputs:
    def query(potentials: Potentials, context: Context, start: Tensor | None) -> dict[str, Tensor | None]:
        # A failed step may leave anything in a warm start.
        start = None if start is None else start.to(potentials.fields.dtype).nan_to_num(0, 50, -50)
        return vars(job.method.solve(potentials, context, start))

    with plain_mode(tables):
        out = empty_outputs(job, tables)
        log_z, log_z_bp = out.values.unbind(1)
        answers = {**out._asdict(), "log_z": log_z, "log_z_bp": log_z_bp}
        settled = answer(job, query, answers, tables, unary, evidence, start)
        conclude[job.context(tables).engine](out, settled)
    report_failures(out.status, job.on_failure)
    report_approximations(job, out.status, out.exact, out.error_estimate)
    return out


@Operation
def conclude(out: Outputs, settled: Tensor) -> None:
    """Make the values agree with the status, in place. ``settled`` is the status of the input alone."""
    (log_z, log_z_bp), impossible = out.values.unbind(1), out.status == int(Status.IMPOSSIBLE)
    log_z.masked_fill_(impossible, -math.inf)
    log_z_bp.masked_fill_((settled == int(Status.IMPOSSIBLE)) & ~log_z_bp.isnan(), -math.inf)
    out.sign.masked_fill_(impossible, 0)
    out.values.masked_fill_((out.status == int(Status.INVALID_INPUT))[:, None], math.nan)
    out.status.copy_(flag(out.status, ~log_z.isfinite(), Status.PRECISION_LOST))
    out.exact.copy_((out.exact & (out.status == 0)) | impossible)


def derivative(
    job: Job, order: int, evidence: Tensor | None, messages: Tensor, arguments: Sequence[Tensor]
) -> tuple[Tensor, ...]:
    """The vector-Jacobian product of the derivative below, for all of that one's arguments.

    Order 0 is ``values(tables, unary)``. Order 1 takes ``(tables, unary, seeds)`` and gives the gradients for
    ``(tables, unary)``. Each further order appends one cotangent for each output of the order below.
    """
    context, count = job.context(arguments[0]), num_outputs(order)
    failures = 0
    with plain_mode(arguments[0]):
        results = [argument.new_empty(argument.shape) for argument in arguments[:count]]
        for chunk, prepared, leaves in prepared_chunks(job, context, order, evidence, *arguments):
            kept = fresh(messages[chunk]) if messages.shape[1] else None
            with torch.enable_grad():
                if order == 1:
                    gradients = _gradient(job, context, prepared, kept, leaves)
                else:
                    gradients = _nested(job, context, prepared, kept, leaves, order)
            finite = reduce(torch.add, (gradient.sum(1) for gradient in gradients)).abs() < math.inf
            if context.static or not finite.all():
                # A row that the loss does not use must not reach parameters that it shares with others.
                used = torch.stack([(cotangent != 0).any(1) for cotangent in leaves[count:]]).any(0)
                used = used & (prepared.status == 0)
                gradients = tuple(torch.where(used[:, None], gradient, 0.0) for gradient in gradients)
                if job.on_failure != "ignore":
                    sound = torch.stack([leaf.sum(1) for leaf in leaves[2:]]).isfinite().all(0)
                    failures += int((used & sound & ~finite).sum())
            for result, gradient in zip(results, gradients, strict=True):
                result[chunk] = gradient.detach()
    report_failed_derivatives(failures, len(messages), job.on_failure)
    return tuple(results)


def num_outputs(order: int) -> int:
    return order + 1 if order < 2 else num_outputs(order - 1) + num_outputs(order - 2)


def _gradient(
    job: Job, context: Context, prepared: Prepared, messages: Tensor | None, leaves: list[Tensor]
) -> tuple[Tensor, ...]:
    seeds = torch.where(prepared.status[:, None] == 0, leaves[2].detach(), 0.0)
    tensors, gradients = list[Tensor](), list[Tensor]()
    for rows, potentials in prepared.parts:
        dtype = potentials.fields.dtype
        with torch.no_grad():
            kept = None if messages is None else messages[rows].to(dtype)
            gradients += job.method.gradient(potentials.detach(), kept, context, seeds[rows].to(dtype))
        tensors += potentials.tensors
    if prepared.is_direct:
        return gradients[2], gradients[1]
    return pull_back(tensors, gradients, leaves[:2])


def _nested(
    job: Job, context: Context, prepared: Prepared, messages: Tensor | None, leaves: list[Tensor], order: int
) -> tuple[Tensor, ...]:
    values = leaves[2].new_zeros(leaves[2].shape, dtype=job.working_dtype(context, leaves[0]))
    for rows, potentials in prepared.parts:
        kept = None if messages is None else messages[rows].to(values.dtype)
        log_z, log_z_bp = job.method.evaluate(potentials, kept, context, order)
        values[rows] = torch.stack([log_z, torch.zeros_like(log_z) if log_z_bp is None else log_z_bp], 1)
    outputs: tuple[Tensor, ...] = (
        torch.where((prepared.status[:, None] == 0) & values.isfinite(), values, 0.0),
    )
    for level in range(1, order):
        count = num_outputs(level)
        outputs = pull_back(outputs, leaves[count : count + len(outputs)], leaves[:count], True)
    # A solve that fails takes a tiny right-hand side for rounding, so a tiny loss is scaled up first.
    count = num_outputs(order)
    size = reduce(torch.maximum, (row_max(leaf.detach().abs()) for leaf in leaves[count:]))
    unit = size.clamp(torch.finfo(size.dtype).tiny, 1).log2().floor().exp2()[:, None]
    scaled = [leaf.detach() / unit.to(leaf.dtype) for leaf in leaves[count:]]
    return tuple(each * unit.to(each.dtype) for each in pull_back(outputs, scaled, leaves[:count]))
