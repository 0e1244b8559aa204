"""The sparse Pfaffian in place, and its adjoint. ``differentiable_elimination`` is its twin.

Storage: a level is ``G`` ``[fronts, n, n, lanes]`` and stands for the skew matrices ``G - G'``, which turns a
pivot's rank-two update into the single product ``G += q p'``. Levels meet in the pool of ``sparse.pool``. A
lane is one instance; tiles of lanes take turns in the same buffers.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchloop.kernels.dispatch import TORCH, Operation
from torchloop.kernels.memory import cache_rows
from torchloop.sparse.elimination import multiply_pivots, skew_entries, skew_weights
from torchloop.sparse.pool import PooledLevel, plan_pool
from torchloop.sparse.seam import close_seam, close_seam_gradient
from torchloop.sparse.skew import Elimination, SkewMatrix
from torchloop.support.indexing import constant, select

_CACHE_BYTES = 1 << 23


class Buffers(NamedTuple):
    pool: Tensor  # [places, lanes]
    pivots: Tensor  # [pivots, lanes]
    room: Tensor  # scratch that the levels take turns in
    spare: Tensor  # the same again, twice as large, for the adjoint
    differentiate: bool


def _view(memory: Tensor, *shape: int) -> Tensor:
    return memory.view(-1)[: math.prod(shape)].view(shape)


class TorchLevel:
    """Views are cut once for all tiles, since a view costs about as much as a small operation."""

    def __init__(self, part: PooledLevel, buffers: Buffers) -> None:
        self.part, self.pool, self.spare = part, buffers.pool, buffers.spare
        (count, size, _), lanes = part.shape, self.pool.shape[1]
        self.front, self.one = _view(buffers.room, count, size, size, lanes), self.pool.new_ones(())
        # Right of each 2x2 pivot, the rows end up as p, the first over the pivot, and q, the second.
        rows = self.pool.new_empty(count, part.level.pivots if buffers.differentiate else 2, size, lanes)
        self.steps, self.undone = [], list[tuple[Any, ...]]()
        pivots = buffers.pivots[part.pivots].view(part.level.pivots // 2, count, 1, 1, lanes)
        for step, pivot in enumerate(pivots.unbind()):
            first = 2 * step
            two, right, rest = slice(first, first + 2), slice(first + 1, None), slice(first + 2, None)
            pair = rows[:, two if buffers.differentiate else slice(2), right]
            above, below = self.front[:, two, right], self.front[:, right, two].transpose(1, 2)
            views = (pair[:, :1, :1], pivot, pair[:, :1, 1:], pair[:, 1, 1:, None], self.front[:, rest, rest])
            self.steps.append((above, below, pair, *views))
            if buffers.differentiate:
                self.undone.insert(0, self._views_to_undo(first, pair[:, :, 1:, None], pivot[:, 0, 0]))

    def _views_to_undo(self, first: int, pair: Tensor, pivot: Tensor) -> tuple[Any, ...]:
        front, two, rest = self.front, slice(first, first + 2), slice(first + 2, None)
        known = front[:, None, rest, rest]
        products = _view(self.spare, len(front), 2, *known.shape[2:])
        rows, columns = front[:, two, rest].unbind(1), front[:, rest, two].unbind(2) if first else None
        corners = front[:, first, first + 1], front[:, first + 1, first]
        return known, pair, products, rows, columns, *corners, pivot

    def forward(self) -> None:
        """Read the fronts from the pool, and write their pivots and what is left of them."""
        part, entries = self.part, self.front.flatten(0, 2)
        torch.index_select(self.pool, 0, constant(part.reads, entries).view(-1), out=entries)
        for above, below, pair, corner, pivot, p, q, rest in self.steps:
            torch.sub(above, below, out=pair)
            rest.addcmul_(q, p.div_(torch.add(corner, self.one, out=pivot)))
        left = torch.index_select(entries, 0, constant(part.left_entries, entries), out=self.pool[part.left])
        left.sub_(select(entries, part.left_mirrored, 0))

    def backward(self) -> None:
        """From the slopes of ``ln |Pf|`` for what ``forward`` wrote, write those for what it read.

        With W the skew matrix of slopes after a step, the rows of p and q get ``-W q / pivot`` and
        ``W p``, and the pivot gets ``(1 + p' W q) / pivot``."""
        part, slopes = self.part, self.front
        upper = _view(self.spare, *slopes.shape)
        torch.index_select(self.pool, 0, constant(part.writes, upper).view(-1), out=upper.flatten(0, 2))
        torch.sub(upper, upper.transpose(1, 2), out=slopes)
        for known, pair, products, rows, columns, corner, mirrored, pivot in self.undone:
            for_q, for_p = torch.mul(known, pair, out=products).sum(2).unbind(1)
            torch.div(for_p, pivot[:, None], out=rows[0])
            torch.neg(for_q, out=rows[1])
            torch.sub(pivot.reciprocal(), (rows[0] * pair[:, 0, :, 0]).sum(1), out=corner)
            if columns is not None:  # only earlier pivots need what is below the diagonal
                torch.neg(corner, out=mirrored)
                torch.neg(rows[0], out=columns[0])
                columns[1].copy_(for_q)
        _write_slopes(self.pool, part, slopes)


def _write_slopes(pool: Tensor, part: PooledLevel, slopes: Tensor) -> None:
    """Replace what a level read from the pool by its ``slopes`` ``[..., n, n, lanes]``."""
    found = select(slopes.flatten(0, -2), part.read_entries, 0)
    pool.index_copy_(0, constant(part.read_places, found), found)


@Operation
def eliminate(matrix: SkewMatrix, correlations: Tensor, noise: np.ndarray | None = None) -> Elimination:
    """The loop correction z of ``correlations`` ``[B, pairs]``. Entry k is multiplied by ``1 + noise[k]``."""
    return run_levels(matrix, correlations, noise)[0]


@Operation
def eliminate_gradient(matrix: SkewMatrix, correlations: Tensor) -> tuple[Elimination, Tensor]:
    """z again, and ``d ln|z| / d correlations`` by the adjoint of the elimination."""
    return run_levels(matrix, correlations, differentiate=True)


@torch.no_grad()
def run_levels(
    matrix: SkewMatrix,
    correlations: Tensor,
    noise: np.ndarray | None = None,
    differentiate: bool = False,
) -> tuple[Elimination, Tensor]:
    """z, and ``d ln|z| / d correlations``, which is ``[B, 0]`` unless asked to ``differentiate``."""
    plan, count = plan_pool(matrix.fronts), len(correlations)
    numbers = plan.size + plan.widest + (2 * plan.widest + plan.num_kept if differentiate else 0)
    numbers += 4 * matrix.seam.size * matrix.seam.shape[1]
    tiles = max(1, -(-count // cache_rows(correlations, numbers, _CACHE_BYTES << differentiate)))
    rows = max(1, -(-count // tiles))
    sizes = plan.size, plan.num_pivots, plan.widest, 2 * plan.widest * differentiate
    pool, pivots, scratch, spare = (correlations.new_empty(size, rows) for size in sizes)
    pool[0].zero_()
    entries = pool[1 : 1 + matrix.signs.shape[1]]
    buffers = Buffers(pool, pivots, scratch, spare, differentiate)
    levels = [TorchLevel(part, buffers) for part in plan.levels[: -1 if matrix.seam.size else None]]
    all_pivots, all_slopes, seam_sums = [], [], []
    for tile in pad(correlations, (0, 0, 0, tiles * rows - count)).split(rows):
        entries.copy_(skew_entries(matrix, tile, noise))
        for level in levels:
            level.forward()
        if matrix.seam.size:
            seam_sums.append(_run_seam(matrix, plan.levels[-1], buffers))
        all_pivots.append(pivots.T.clone(memory_format=torch.contiguous_format))
        if differentiate:
            for level in reversed(levels):
                level.backward()
            all_slopes.append(_through_entries(matrix, tile, entries))
    result = multiply_pivots(matrix.fronts, torch.cat(all_pivots)[:count])
    if matrix.seam.size:
        sums = (torch.cat(parts)[:count] for parts in zip(*seam_sums, strict=True))
        result = result.times(Elimination(*sums))
    return result, torch.cat(all_slopes)[:count].contiguous() if differentiate else correlations[:, :0]


def _run_seam(matrix: SkewMatrix, part: PooledLevel, buffers: Buffers) -> Elimination:
    """The last level of a surface, forward and backward. Its sum over the twists stands for its pivots."""
    buffers.pivots[part.pivots].fill_(1)
    upper = select(buffers.pool, part.reads, 0).unflatten(0, part.shape[1:])
    if not buffers.differentiate:
        return close_seam(matrix, upper)
    result, slopes = close_seam_gradient(matrix, upper, TORCH)
    _write_slopes(buffers.pool, part, slopes)
    return result


def _through_entries(matrix: SkewMatrix, correlations: Tensor, slopes: Tensor) -> Tensor:
    """The chain rule through ``skew_entries``: ``[entries, B]`` -> ``[B, pairs]``."""
    slopes, weights = slopes * constant(matrix.signs, slopes)[0, :, None], skew_weights(correlations)
    first, second = (
        own.sum(other.take(weights, 0) * slopes, 0)
        for own, other in ((matrix.first, matrix.second), (matrix.second, matrix.first))
    )
    return (first + second)[:-1].T
