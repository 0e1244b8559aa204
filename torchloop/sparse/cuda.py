# mypy: allow-untyped-defs
"""The sparse Pfaffian, its adjoint and the sparse solve, all by one kernel that runs ``sparse.stages``.

A program takes two instances through every stage, with a thread for each instruction. Their pools are
interleaved, so a thread reads its instruction once for both, and one load fetches an operand of both. A few
large instances would leave the GPU idle that way, so each of their wide stages gets a launch of its own, over
many programs. Both give the same bits, since one thread adds up each sum in order.

Races. Programs of different instances share nothing that is written. Within a stage each target is written
by one instruction and read by no other. A barrier ends each stage, and programs that share a stage are
parted from the next by the end of their launch. All loop bounds are scalars that a program's threads share.
"""

from itertools import pairwise
from typing import Any

import numpy as np
import torch
import triton
import triton.language as tl
from torch import Tensor

from torchloop.kernels.dispatch import CUDA
from torchloop.kernels.memory import tile_rows
from torchloop.kernels.triton_launch import BLOCK, kernel, launch, quotient
from torchloop.sparse.fronts import Fronts
from torchloop.sparse.in_place import eliminate, eliminate_gradient, run_levels
from torchloop.sparse.linear import Solver, factorise
from torchloop.sparse.seam import close_seam, close_seam_gradient
from torchloop.sparse.skew import Elimination, SkewMatrix
from torchloop.sparse.stages import DIVIDE, WEDGE, has_stages, linear_stages, skew_stages
from torchloop.support.indexing import constant

_DIVIDE, _WEDGE = tl.constexpr(DIVIDE), tl.constexpr(WEDGE)
_LANES = 2  # instances in a program; two float64 numbers are the most that a thread can load at once
_REGISTERS = 80  # enough for no spill; given more, the assembler uses them and fewer programs fit
# With fewer rows than this, a stage is spread over programs if each thread would wait for this many loads.
_FEW_ROWS, _LONG_STAGE = 64, 512


@eliminate.register(CUDA)
def _eliminate(matrix: SkewMatrix, correlations: Tensor, noise: np.ndarray | None = None) -> Elimination:
    return _by_tiles(matrix, correlations, noise, False)[0]


@eliminate_gradient.register(CUDA)
def _eliminate_gradient(matrix: SkewMatrix, correlations: Tensor) -> tuple[Elimination, Tensor]:
    return _by_tiles(matrix, correlations, None, True)


@factorise.register(CUDA)
@torch.no_grad()
def _factorise(system: Fronts, entries: Tensor) -> Solver:
    if not (len(entries) and has_stages(system)):
        return factorise(system, entries)
    plan = linear_stages(system)
    pools = _Pools(entries, plan.size, plan.code)
    pools.write(plan.entries.start, entries)
    pools.run(plan.stages, 0, plan.bounds[0])

    @torch.no_grad()
    def solve(rhs: Tensor, transposed: bool) -> Tensor:
        pools.write(plan.entries.stop - system.num_rows, rhs)
        pools.run(plan.stages, *plan.bounds[transposed : transposed + 2])
        return pools.read(plan.solution)

    return solve


@torch.no_grad()
def _by_tiles(
    matrix: SkewMatrix, correlations: Tensor, noise: np.ndarray | None, differentiate: bool
) -> tuple[Elimination, Tensor]:
    if not (len(correlations) and has_stages(matrix.fronts)):
        return run_levels(matrix, correlations, noise, differentiate)
    numbers = skew_stages(matrix, differentiate).size + 4 * matrix.seam.size * matrix.seam.shape[1]
    tiles = correlations.split(tile_rows(correlations, numbers))
    parts = [_eliminate_tile(matrix, tile, noise, differentiate) for tile in tiles]
    *result, slopes = map(_joined, zip(*parts, strict=True))
    return Elimination(*result), slopes


def _eliminate_tile(
    matrix: SkewMatrix, correlations: Tensor, noise: np.ndarray | None, differentiate: bool
) -> tuple[Tensor, ...]:
    plan, count, seam = skew_stages(matrix, differentiate), len(correlations), matrix.seam.shape[1]
    pools = _Pools(correlations, plan.size, plan.code)
    pools.write(plan.correlations.start, correlations)
    if noise is not None:
        pools.numbers[:, plan.noise] = constant(noise, correlations)[:, None]
    stages = plan.both if differentiate and not seam else plan.factorise if noise is None else plan.noisy
    pools.run(stages, 0, len(stages))
    result = Elimination(*(correlations.new_empty(count) for _ in Elimination._fields))
    places = constant(plan.fronts, correlations, torch.int32), plan.inverses.start, plan.spare
    sizes = count, plan.inverses.stop - plan.inverses.start, plan.fronts.shape[1], plan.depth
    pools.launch(multiply_pivots, 1, *result, *places, *sizes)
    if seam:
        upper = pools.read(plan.seam).unflatten(1, (seam, seam)).triu(1).movedim(0, 2)
        if differentiate:
            closed, on_seam = close_seam_gradient(matrix, upper, CUDA)
            pools.write(plan.seam.start, on_seam.movedim(2, 0).flatten(1))
            pools.run(plan.adjoint, 0, len(plan.adjoint))
        else:
            closed = close_seam(matrix, upper)
        result = result.times(closed)
    return *result, pools.read(plan.slopes) if differentiate else correlations[:, :0]


def _joined(parts: list[Tensor] | tuple[Tensor, ...]) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(parts)


class _Pools:
    """A pool for each row of ``like``, as ``numbers`` ``[programs, size, lanes]``, and the code to run."""

    def __init__(self, like: Tensor, size: int, code: np.ndarray) -> None:
        self.count, self.code = len(like), code
        self.numbers = like.new_empty(-(-self.count // _LANES), size, _LANES)

    def launch(self, function: Any, parts: int, *arguments: Tensor | int) -> None:
        """With ``parts`` programs for each set of lanes."""
        programs, size, _ = self.numbers.shape
        constants = {"LANES": _LANES, "BLOCK": BLOCK, "maxnreg": _REGISTERS}
        launch(function, programs * parts, self.numbers, size, *arguments, **constants)

    def write(self, first: int, values: Tensor) -> None:
        self.launch(fill_pools, 1, values.contiguous(), first, *values.shape)

    def read(self, places: slice) -> Tensor:
        by_lane = self.numbers[:, places].mT.clone(memory_format=torch.contiguous_format)
        return by_lane.flatten(0, 1)[: self.count]

    def run(self, stages: np.ndarray, start: int, stop: int) -> None:
        blocks = -((stages[:, 0] - stages[:, 1]) // BLOCK)
        terms = self.code[6, stages[:, 0]] * np.where(stages[:, 2] == WEDGE, 2, 1)
        is_wide = (blocks > 1) & (blocks * (4 + terms) > _LONG_STAGE) & (self.count < _FEW_ROWS)
        wide = {stage for stage in np.flatnonzero(is_wide).tolist() if start <= stage < stop}
        cuts = sorted({start, stop, *wide, *(stage + 1 for stage in wide)})
        tables = [constant(table, self.numbers, torch.int32) for table in (self.code, stages)]
        for first, last in pairwise(cuts):
            parts = int(blocks[first]) if first in wide else 1
            self.launch(run_program, parts, *tables, self.code.shape[1], first, last, parts)


@triton.jit
def _lanes(places, LANES: tl.constexpr):
    """``[BLOCK, LANES]`` pointers. Their alignment lets one thread fetch a whole row with one load."""
    pointers = places[:, None] + tl.arange(0, LANES)[None, :]
    return tl.multiple_of(pointers, (1, LANES * places.dtype.element_ty.primitive_bitwidth // 8))


@triton.jit
def _load(places, mask, other, LANES: tl.constexpr):
    return tl.load(_lanes(places, LANES), mask[:, None], other)


@triton.jit
def _field(block, number, other=None):
    """One field of a block of instructions."""
    fields, length, mask = block
    return tl.load(fields + number * length, mask, other)


@triton.jit
def _dots(pool, block, longest, LANES: tl.constexpr):
    a, b = pool + LANES * _field(block, 2), pool + LANES * _field(block, 3)
    a_step, b_step = LANES * _field(block, 4), LANES * _field(block, 5)
    count, sign = _field(block, 6, 0), _field(block, 7)
    total = tl.zeros((a.shape[0], LANES), pool.dtype.element_ty)
    for term in range(longest):
        total = tl.fma(_load(a, count > term, 0, LANES), _load(b, count > term, 0, LANES), total)
        a += a_step
        b += b_step
    return tl.where(sign[:, None] < 0, -total, total)


@triton.jit
def _wedges(pool, block, count, LANES: tl.constexpr):
    a, b, mask = pool + LANES * _field(block, 2), pool + LANES * _field(block, 3), block[2]
    step, inverses = LANES * _field(block, 4), pool + LANES * _field(block, 5)
    total = tl.zeros((a.shape[0], LANES), pool.dtype.element_ty)
    for _ in range(count):
        p_i, q_i = _load(a, mask, None, LANES), _load(a + step, mask, None, LANES)
        p_j, q_j = _load(b, mask, None, LANES), _load(b + step, mask, None, LANES)
        total = tl.fma(tl.fma(q_i, p_j, p_i * q_j * -1), _load(inverses, mask, None, LANES), total)
        a += 2 * step
        b += 2 * step
        inverses += LANES
    return total


@triton.jit
def run_stages(
    pool, code, length, stages, first_stage, stop_stage, part, parts, LANES: tl.constexpr, BLOCK: tl.constexpr
):
    """One of ``parts`` shares of each stage, on ``LANES`` interleaved pools. Ends with a barrier."""
    for number in range(first_stage, stop_stage):
        stage = stages + 3 * number
        stop, kind = tl.load(stage + 1), tl.load(stage + 2)
        for first in range(tl.load(stage) + part * BLOCK, stop, parts * BLOCK):
            own = first + tl.arange(0, BLOCK)
            mask, longest = own < stop, tl.load(code + 6 * length + first)
            block = code + own, length, mask
            target = pool + LANES * _field(block, 0)
            value = _load(pool + LANES * _field(block, 1), mask, 1, LANES)
            if LANES > 1 and kind == _WEDGE:  # the kernels with one lane only solve linear systems
                if longest > 0:
                    value += _wedges(pool, block, longest, LANES)
                if tl.load(code + 7 * length + first) < 0:
                    inverts = _field(block, 7, 1)[:, None] < 0
                    value = tl.where(inverts, quotient(1, tl.where(inverts, value, 1)), value)
            elif kind == _DIVIDE:
                value = tl.where(_field(block, 7)[:, None] < 0, -value, value)
                value = quotient(value, _load(pool + LANES * _field(block, 2), mask, 1, LANES))
            elif longest > 0:
                value += _dots(pool, block, longest, LANES)
            tl.store(_lanes(target, LANES), value, mask[:, None])
        tl.debug_barrier()


@kernel
def run_program(
    pools,
    size,
    code,
    stages,
    length,
    first_stage,
    stop_stage,
    parts,
    LANES: tl.constexpr,
    BLOCK: tl.constexpr,
):
    pool, part = pools + (tl.program_id(0) // parts).to(tl.int64) * size * LANES, tl.program_id(0) % parts
    run_stages(pool, code, length, stages, first_stage, stop_stage, part, parts, LANES, BLOCK)


@kernel
def fill_pools(pools, size, values, first, count, width, LANES: tl.constexpr, BLOCK: tl.constexpr):
    """Write 0 and 1, and ``values`` ``[count, width]`` from ``first`` on. A spare lane gets zeros."""
    program, thread = tl.program_id(0).to(tl.int64), tl.arange(0, BLOCK)
    pool = pools + program * size * LANES
    tl.store(pool + thread, thread // LANES, thread < 2 * LANES)
    for done in range(0, width * LANES, BLOCK):
        row, column = program * LANES + thread % LANES, (done + thread) // LANES
        value = tl.load(values + row * width + column, (row < count) & (column < width), 0)
        tl.store(pool + first * LANES + done + thread, value, column < width)


@kernel
def multiply_pivots(
    pools, size, signs, log_sizes, risks, fronts, inverses, spare, count, num_pivots, num_fronts, depth,
    LANES: tl.constexpr, BLOCK: tl.constexpr,
):  # fmt: skip
    """An ``Elimination``. The risk is found for each pivot, then each front, then each path to the root, and
    a barrier parts each pass from the next."""
    program = tl.program_id(0).to(tl.int64)
    pool, row = pools + program * size * LANES, program * LANES + tl.arange(0, LANES)
    of_pivots, of_fronts = pool + LANES * spare, pool + LANES * (spare + num_pivots)
    logs, negatives = tl.zeros((BLOCK, LANES), pools.dtype.element_ty), tl.zeros((BLOCK, LANES), tl.int32)
    for first in range(0, num_pivots, BLOCK):
        pivot = first + tl.arange(0, BLOCK)
        inverse = _load(pool + LANES * (inverses + pivot), pivot < num_pivots, 1, LANES)
        log = tl.log(tl.abs(inverse))
        logs -= log
        negatives += (inverse < 0).to(tl.int32)
        tl.store(
            _lanes(of_pivots + LANES * pivot, LANES), tl.where(log > 0, log, 0), pivot[:, None] < num_pivots
        )
    tl.debug_barrier()
    for first in range(0, num_fronts, BLOCK):
        front, risk = first + tl.arange(0, BLOCK), tl.zeros_like(logs)
        own = of_pivots + LANES * tl.load(fronts + front, front < num_fronts)
        steps = tl.load(fronts + num_fronts + front, front < num_fronts, 0)
        for step in range(tl.load(fronts + num_fronts + first)):
            risk += _load(own + LANES * step, steps > step, 0, LANES)
        tl.store(_lanes(of_fronts + LANES * front, LANES), risk, front[:, None] < num_fronts)
    tl.debug_barrier()
    worst = tl.zeros_like(logs)
    for first in range(0, num_fronts, BLOCK):
        front, risk = first + tl.arange(0, BLOCK), tl.zeros_like(logs)
        front = tl.where(front < num_fronts, front, -1)
        for _ in range(depth):
            risk += _load(of_fronts + LANES * front, front >= 0, 0, LANES)
            front = tl.load(fronts + 2 * num_fronts + front, front >= 0, -1)
        worst = tl.maximum(worst, risk)
    log_size, sign = tl.sum(logs, 0), 1 - 2 * (tl.sum(negatives, 0) % 2)
    tl.store(signs + row, tl.where(log_size > -float("inf"), sign, 0).to(logs.dtype), row < count)
    tl.store(log_sizes + row, log_size, row < count)
    tl.store(risks + row, tl.where(log_size == log_size, tl.max(worst, 0), log_size), row < count)
