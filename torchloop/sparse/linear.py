"""The sparse linear solve: ``I + M = L U`` on the levels of ``elimination``, with the batch innermost.

Nothing is pivoted, so a small pivot loses digits and a zero one gives NaN. Callers check their solutions.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchloop.kernels.dispatch import Operation
from torchloop.kernels.memory import cache_rows
from torchloop.sparse.elimination import assembled_levels, widest_level
from torchloop.sparse.fronts import Fronts
from torchloop.sparse.levels import plan_levels
from torchloop.support.indexing import constant, select

_CACHE_BYTES = 1 << 24

# From b ``[B, N]``, and whether to transpose the matrix, to x ``[B, N]``.
Solver = Callable[[Tensor, bool], Tensor]


class _Factors(NamedTuple):
    """Of one level. The first two are ``[fronts, pivots, size, B]``, and mean something past the diagonal."""

    columns: Tensor  # over their pivots
    rows: Tensor  # the same
    pivots: Tensor  # [fronts, pivots, B]


@Operation
@torch.no_grad()
def factorise(system: Fronts, entries: Tensor) -> Solver:
    """Solves ``(I + M) x = b`` for any b. ``entries`` ``[B, ...]`` are the system's, without the border's."""
    tiles = entries.split(cache_rows(entries, 4 * widest_level(system, False), _CACHE_BYTES))
    parts = [_factorise(system, pad(tile.T, (0, 0, 0, system.num_rows)).contiguous()) for tile in tiles]
    levels = [
        level[0] if len(level) == 1 else _Factors(*(torch.cat(part, -1) for part in zip(*level, strict=True)))
        for level in zip(*parts, strict=True)
    ]
    return partial(_substitute, system, levels)


def _factorise(system: Fronts, entries: Tensor) -> list[_Factors]:
    factors = []
    for level, front, hand_on in assembled_levels(system, False, entries):
        count = level.pivots
        for step in range(count):
            own, rest = slice(step, step + 1), slice(step + 1, None)
            row = front[:, own, rest].div_(front[:, own, own].add_(1))
            front[:, rest, rest].addcmul_(front[:, rest, own], row, value=-1)
        hand_on(front[:, count:, count:])
        pivots = front.diagonal(0, 1, 2)[..., :count].mT.clone(memory_format=torch.contiguous_format)
        columns = front[:, :, :count].transpose(1, 2) / pivots[:, :, None]
        factors.append(_Factors(columns, front[:, :count].clone(), pivots))
    return factors


@torch.no_grad()
def _substitute(system: Fronts, factors: list[_Factors], rhs: Tensor, transposed: bool) -> Tensor:
    """Down the columns from the leaves, and back along the rows; for the transpose the two change places."""
    levels = [pair for pair in zip(plan_levels(system, False), factors, strict=True) if pair[0].pivots]
    # The border and the padding have the last two rows.
    vector, halfway = pad(rhs.T, (0, 0, 0, 2)).contiguous(), []
    for level, (columns, rows, pivots) in levels:
        own = vector.new_zeros(len(level.members), level.size, len(rhs))
        own[:, : level.pivots] = select(vector, level.own_rows, 0).view_as(pivots)
        for step, line in enumerate((rows if transposed else columns).unbind(1)):
            own[:, step + 1 :].addcmul_(line[:, step + 1 :], own[:, step : step + 1], value=-1)
        touched, sums, slots = level.handed_on
        handed = sums.sum(select(own.flatten(0, 1), slots, 0), 0).add_(select(vector, touched, 0))
        vector.index_copy_(0, constant(touched, vector), handed)
        own[:, : level.pivots] /= pivots
        halfway.append(own)
    for (level, (columns, rows, _)), own in zip(reversed(levels), reversed(halfway), strict=True):
        boundary = own[:, level.pivots :]
        boundary.copy_(select(vector, level.boundary_rows, 0).view_as(boundary))
        for step, line in reversed(list(enumerate((columns if transposed else rows).unbind(1)))):
            own[:, step] -= (line[:, step + 1 :] * own[:, step + 1 :]).sum(1)
        solved = select(own[:, : level.pivots].flatten(0, 1), level.pivot_slots, 0)
        vector.index_copy_(0, constant(level.pivot_rows, solved), solved)
    return vector[: system.num_rows].T.contiguous()
