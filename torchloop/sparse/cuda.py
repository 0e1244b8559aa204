# mypy: allow-untyped-defs
"""The sparse Pfaffian, its adjoint and the sparse solve, all by one kernel that runs ``sparse.stages``.

A program takes an instance through every stage, with a thread for each instruction. A few large instances
would leave the GPU idle that way, so each of their wide stages gets a launch of its own, over many programs.
Both give the same bits, since one thread adds up each dot product in order.

Races. Programs of different instances share nothing that is written. Within a stage each target is written
by one instruction and read by no other. A barrier ends each stage, and programs that share a stage are
parted from the next by the end of their launch. All loop bounds are scalars that a program's threads share.
"""

from itertools import pairwise

import numpy as np
import torch
import triton
import triton.language as tl
from torch import Tensor

from torchloop.kernels.dispatch import CUDA
from torchloop.kernels.memory import tile_rows
from torchloop.kernels.triton_launch import BLOCK, REGISTERS, kernel, launch, quotient
from torchloop.sparse.fronts import Fronts
from torchloop.sparse.in_place import eliminate, eliminate_gradient
from torchloop.sparse.linear import Solver, factorise
from torchloop.sparse.seam import close_seam, close_seam_gradient
from torchloop.sparse.skew import Elimination, SkewMatrix
from torchloop.sparse.stages import has_stages, linear_stages, skew_stages
from torchloop.support.indexing import constant

_ZERO_AND_ONE = np.array([0.0, 1.0])
# With fewer rows than this, a stage is spread over programs if each thread would wait for this many loads.
_FEW_ROWS, _LONG_STAGE = 64, 512


@eliminate.register(CUDA)
def _eliminate(matrix: SkewMatrix, correlations: Tensor, noise: np.ndarray | None = None) -> Elimination:
    if not (len(correlations) and has_stages(matrix.fronts)):
        return eliminate(matrix, correlations, noise)
    return _by_tiles(matrix, correlations, noise, False)[0]


@eliminate_gradient.register(CUDA)
def _eliminate_gradient(matrix: SkewMatrix, correlations: Tensor) -> tuple[Elimination, Tensor]:
    if not (len(correlations) and has_stages(matrix.fronts)):
        return eliminate_gradient(matrix, correlations)
    return _by_tiles(matrix, correlations, None, True)


@factorise.register(CUDA)
@torch.no_grad()
def _factorise(system: Fronts, entries: Tensor) -> Solver:
    if not (len(entries) and has_stages(system)):
        return factorise(system, entries)
    plan = linear_stages(system)
    border = slice(plan.entries.stop - system.num_rows, plan.entries.stop)
    pool = _new_pool(plan.size, slice(plan.entries.start, border.start), entries)
    _run(pool, plan.code, plan.stages, 0, plan.bounds[0])

    @torch.no_grad()
    def solve(rhs: Tensor, transposed: bool) -> Tensor:
        pool[:, border] = rhs
        _run(pool, plan.code, plan.stages, *plan.bounds[transposed : transposed + 2])
        return pool[:, plan.solution].clone()

    return solve


@torch.no_grad()
def _by_tiles(
    matrix: SkewMatrix, correlations: Tensor, noise: np.ndarray | None, differentiate: bool
) -> tuple[Elimination, Tensor]:
    numbers = skew_stages(matrix, differentiate).size + 4 * matrix.seam.size * matrix.seam.shape[1]
    tiles = correlations.split(tile_rows(correlations, numbers))
    parts = [_eliminate_tile(matrix, tile, noise, differentiate) for tile in tiles]
    *result, slopes = map(_joined, zip(*parts, strict=True))
    return Elimination(*result), slopes


def _eliminate_tile(
    matrix: SkewMatrix, correlations: Tensor, noise: np.ndarray | None, differentiate: bool
) -> tuple[Tensor, ...]:
    plan, count, seam = skew_stages(matrix, differentiate), len(correlations), matrix.seam.shape[1]
    pool = _new_pool(plan.size, plan.correlations, correlations)
    if noise is not None:
        pool[:, plan.noise] = constant(noise, pool)
    stages = plan.both if differentiate and not seam else plan.factorise if noise is None else plan.noisy
    _run(pool, plan.code, stages, 0, len(stages))
    result = Elimination(*(pool.new_empty(count) for _ in Elimination._fields))
    tables = (constant(table, pool, torch.int32) for table in (plan.fronts, plan.levels))
    sizes = plan.size, plan.fronts.shape[1], len(plan.levels) - 1
    launch(multiply_pivots, count, pool, *result, *tables, *sizes, BLOCK=BLOCK, maxnreg=REGISTERS)
    if seam:
        square = pool[:, plan.seam].unflatten(1, (seam, seam))
        upper = square.triu(1).movedim(0, 2)
        if differentiate:
            closed, on_seam = close_seam_gradient(matrix, upper, CUDA)
            square.copy_(on_seam.movedim(2, 0))
            _run(pool, plan.code, plan.adjoint, 0, len(plan.adjoint))
        else:
            closed = close_seam(matrix, upper)
        result = result.times(closed)
    return *result, pool[:, plan.slopes].clone() if differentiate else correlations[:, :0]


def _joined(parts: list[Tensor] | tuple[Tensor, ...]) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(parts)


def _new_pool(size: int, inputs: slice, values: Tensor) -> Tensor:
    pool = values.new_empty(len(values), size)
    pool[:, :2], pool[:, inputs] = constant(_ZERO_AND_ONE, pool), values
    return pool


def _run(pool: Tensor, code: np.ndarray, stages: np.ndarray, start: int, stop: int) -> None:
    blocks = -((stages[:, 0] - stages[:, 1]) // BLOCK)
    is_wide = (blocks > 1) & (blocks * (4 + code[6, stages[:, 0]]) > _LONG_STAGE) & (len(pool) < _FEW_ROWS)
    wide = {stage for stage in np.flatnonzero(is_wide).tolist() if start <= stage < stop}
    cuts = sorted({start, stop, *wide, *(stage + 1 for stage in wide)})
    tables = constant(code, pool, torch.int32), constant(stages, pool, torch.int32)
    for first, last in pairwise(cuts):
        parts = int(blocks[first]) if first in wide else 1
        sizes = pool.shape[1], code.shape[1], first, last, parts
        launch(run_program, len(pool) * parts, pool, *tables, *sizes, BLOCK=BLOCK)


@triton.jit
def run_stages(pool, code, length, stages, first_stage, stop_stage, part, parts, BLOCK: tl.constexpr):
    """One of ``parts`` shares of each stage, on one instance's ``pool``. Ends with a barrier."""
    for number in range(first_stage, stop_stage):
        stage = stages + 3 * number
        stop, divides = tl.load(stage + 1), tl.load(stage + 2) != 0
        for first in range(tl.load(stage) + part * BLOCK, stop, parts * BLOCK):
            own = first + tl.arange(0, BLOCK)
            fields, mask = code + own, own < stop
            value = tl.load(pool + tl.load(fields + length, mask, 0), mask, 0)
            a, sign = pool + tl.load(fields + 2 * length, mask, 0), tl.load(fields + 7 * length, mask, 0)
            longest = tl.load(code + 6 * length + first)
            if divides:
                value = quotient(tl.where(sign < 0, -value, value), tl.load(a, mask, 1))
            elif longest > 0:
                b, count = pool + tl.load(fields + 3 * length, mask, 0), tl.load(fields + 6 * length, mask, 0)
                a_step, b_step = tl.load(fields + 4 * length, mask, 0), tl.load(fields + 5 * length, mask, 0)
                total = tl.zeros_like(value)
                for term in range(longest):
                    wanted = count > term
                    total += tl.load(a, wanted, 0) * tl.load(b, wanted, 0)
                    a += a_step
                    b += b_step
                value += tl.where(sign < 0, -total, total)
            tl.store(pool + tl.load(fields, mask, 0), value, mask)
        tl.debug_barrier()


@kernel
def run_program(pools, code, stages, size, length, first_stage, stop_stage, parts, BLOCK: tl.constexpr):
    pool = pools + (tl.program_id(0) // parts).to(tl.int64) * size
    run_stages(pool, code, length, stages, first_stage, stop_stage, tl.program_id(0) % parts, parts, BLOCK)


@kernel
def multiply_pivots(
    pools, signs, log_sizes, risks, fronts, levels, size, num_fronts, num_levels, BLOCK: tl.constexpr
):
    """An ``Elimination``. A front writes its own risk and reads its children's, from before a barrier."""
    row = tl.program_id(0).to(tl.int64)
    pool = pools + row * size
    logs, negatives = tl.zeros((BLOCK,), pools.dtype.element_ty), tl.zeros((BLOCK,), tl.int32)
    for level in range(num_levels):
        stop = tl.load(levels + level + 1)
        for first in range(tl.load(levels + level), stop, BLOCK):
            own = first + tl.arange(0, BLOCK)
            fields, mask = fronts + own, own < stop
            pivots, count = pool + tl.load(fields, mask, 0), tl.load(fields + num_fronts, mask, 0)
            left = tl.load(pool + tl.load(fields + 3 * num_fronts, mask, 0), mask, 0)
            risk = tl.maximum(left, tl.load(pool + tl.load(fields + 4 * num_fronts, mask, 0), mask, 0))
            for step in range(tl.max(count, 0)):
                pivot = tl.load(pivots + step, count > step, 1)
                log = tl.log(tl.abs(pivot))
                logs += log
                negatives += (pivot < 0).to(tl.int32)
                risk -= tl.where(log < 0, log, 0)
            tl.store(pool + tl.load(fields + 2 * num_fronts, mask, 0), risk, mask)
        tl.debug_barrier()
    log_size, root = tl.sum(logs, 0), tl.load(pool + tl.load(fronts + 3 * num_fronts - 1))
    sign = 1 - 2 * (tl.sum(negatives, 0) % 2)
    tl.store(signs + row, tl.where(log_size > -float("inf"), sign, 0).to(logs.dtype))
    tl.store(log_sizes + row, log_size)
    tl.store(risks + row, tl.where(log_size == log_size, root, log_size))
