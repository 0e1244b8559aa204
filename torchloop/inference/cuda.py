# mypy: allow-untyped-defs
"""What the driver does before and after any method, in one launch each.

Races. There are none: each address is written by one thread, and read in the same launch by no other.
"""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchloop.inference.compute import Outputs, conclude
from torchloop.inference.prepare import screen
from torchloop.kernels.dispatch import CUDA
from torchloop.kernels.triton_launch import kernel, launch
from torchloop.methods.base import Context
from torchloop.potentials import IsingPotentials
from torchloop.status import Status

_LOST = tl.constexpr(int(Status.PRECISION_LOST))
_IMPOSSIBLE = tl.constexpr(int(Status.IMPOSSIBLE))
_INVALID = tl.constexpr(int(Status.INVALID_INPUT))


@screen.register(CUDA)
def _screen(potentials: IsingPotentials, context: Context) -> tuple[IsingPotentials, Tensor]:
    *tensors, status = _Screened.apply(*potentials.tensors)
    return IsingPotentials(potentials.structure, *tensors), status


class _Screened(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, *tensors: Tensor) -> tuple[Tensor, ...]:
        given, copies = [x.contiguous() for x in tensors], [x.new_empty(x.shape) for x in tensors]
        status = given[0].new_empty(len(given[0]), dtype=torch.int64)
        sizes = (tensor.shape[1] for tensor in given[1:])
        launch(copy_finite_rows, len(status), *given, *copies, status, *sizes, BLOCK=512)
        ctx.save_for_backward(status)
        return *copies, status

    @staticmethod
    def backward(ctx: Any, offset: Tensor, fields: Tensor, weights: Tensor, _: Any) -> tuple[Tensor, ...]:
        valid = ctx.saved_tensors[0] == 0
        return offset.where(valid, 0), fields.where(valid[:, None], 0), weights.where(valid[:, None], 0)


@conclude.register(CUDA)
def _conclude(out: Outputs, settled: Tensor) -> None:
    count = len(settled)
    launch(
        match_status,
        triton.cdiv(count, 128),
        out.values,
        out.sign,
        out.status,
        out.exact,
        settled,
        count,
        BLOCK=128,
    )


@triton.jit
def _count_not_finite(values, size, BLOCK: tl.constexpr):
    found = tl.zeros((BLOCK,), tl.int32)
    for first in range(0, size, BLOCK):
        place = first + tl.arange(0, BLOCK)
        found += tl.where(tl.abs(tl.load(values + place, place < size, 0)) < float("inf"), 0, 1)
    return tl.sum(found, 0)


@triton.jit
def _copy(source, target, size, valid, BLOCK: tl.constexpr):
    for first in range(0, size, BLOCK):
        place = first + tl.arange(0, BLOCK)
        tl.store(target + place, tl.load(source + place, (place < size) & valid, 0), place < size)


@kernel
def copy_finite_rows(
    offsets, fields, weights, new_offsets, new_fields, new_weights, status, num_variables, num_edges,
    BLOCK: tl.constexpr,
):  # fmt: skip
    row = tl.program_id(0).to(tl.int64)
    offset = tl.load(offsets + row)
    faults = _count_not_finite(fields + row * num_variables, num_variables, BLOCK)
    faults += _count_not_finite(weights + row * num_edges, num_edges, BLOCK)
    valid = (faults == 0) & (tl.abs(offset) < float("inf"))
    _copy(fields + row * num_variables, new_fields + row * num_variables, num_variables, valid, BLOCK)
    _copy(weights + row * num_edges, new_weights + row * num_edges, num_edges, valid, BLOCK)
    tl.store(new_offsets + row, tl.where(valid, offset, 0))
    tl.store(status + row, tl.where(valid, 0, _INVALID))


@kernel
def match_status(values, signs, statuses, exact, settled, count, BLOCK: tl.constexpr):
    row = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    mask = row < count
    status, own = tl.load(statuses + row, mask, 0), tl.load(settled + row, mask, 0)
    log_z, log_z_bp = tl.load(values + 2 * row, mask, 0), tl.load(values + 2 * row + 1, mask, 0)
    log_z = tl.where(status == _IMPOSSIBLE, -float("inf"), log_z)
    log_z_bp = tl.where((own == _IMPOSSIBLE) & (log_z_bp == log_z_bp), -float("inf"), log_z_bp)
    tl.store(values + 2 * row, tl.where(status == _INVALID, float("nan"), log_z), mask)
    tl.store(values + 2 * row + 1, tl.where(status == _INVALID, float("nan"), log_z_bp), mask)
    tl.store(signs + row, 0, mask & (status == _IMPOSSIBLE))
    is_finite = tl.abs(log_z) < float("inf")
    tl.store(statuses + row, _LOST, mask & (status == 0) & ~is_finite)
    tl.store(exact + row, status == _IMPOSSIBLE, mask & ((status != 0) | ~is_finite))
