"""Level-batched multifrontal elimination: the sparse Pfaffian, for autograd.

Storage: a level is one tensor ``[fronts, n, n, B]``, and a step eliminates one pivot in all of its fronts.
Pivoting: none but on the seam of a surface, so that every instance runs the same operations.
Failure: a small pivot loses digits and a zero one gives NaN. ``risk`` reports both.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

from torchloop.kernels.memory import tile_rows
from torchloop.sparse.fronts import Fronts
from torchloop.sparse.levels import Level, plan_levels
from torchloop.sparse.seam import differentiable_seam
from torchloop.sparse.skew import Elimination, SkewMatrix, schur_complement
from torchloop.support.indexing import constant, select


def skew_weights(correlations: Tensor) -> Tensor:
    """``[pairs + 1, B]``: the ``w`` of ``SkewMatrix``."""
    return torch.cat([correlations.T, correlations.new_ones(1, correlations.shape[0])])


def skew_entries(matrix: SkewMatrix, correlations: Tensor, noise: np.ndarray | None = None) -> Tensor:
    """``[entries, B]``, without a twist."""
    weights = skew_weights(correlations)
    entries = matrix.first.take(weights, 0) * matrix.second.take(weights, 0)
    if noise is not None:
        entries = torch.addcmul(entries, entries, constant(noise, entries)[:, None])
    return entries * constant(matrix.signs, entries)[0, :, None]


def twisted_entries(matrix: SkewMatrix, correlations: Tensor) -> Tensor:
    """``[entries, B * 4^genus]``, the Pfaffians of one instance side by side."""
    entries, signs = skew_entries(matrix, correlations), constant(matrix.signs, correlations)
    return entries if len(signs) == 1 else (entries[..., None] * (signs * signs[0]).T[:, None]).flatten(1)


def differentiable_elimination(matrix: SkewMatrix, correlations: Tensor) -> Elimination:
    """``z = sum_t coefficient_t * prod(pivots_t)``. Differentiable to any order."""
    tiles = correlations.split(tile_rows(correlations, 4 * widest_level(matrix.fronts, True)))
    parts = [_pfaffians(matrix, skew_entries(matrix, tile)) for tile in tiles]
    return Elimination(*map(torch.cat, zip(*parts, strict=True)))


def twist_shares(matrix: SkewMatrix, pfaffians: Elimination, log_unit: Tensor) -> Tensor:
    """``[B, 4^genus]``: each Pfaffian times its coefficient, in units of ``exp(log_unit)``."""
    sign, log_abs = (values.view(-1, len(matrix.coefficients)) for values in pfaffians[:2])
    return constant(matrix.coefficients, sign) * sign * (log_abs - log_unit[:, None]).exp()


def combine(matrix: SkewMatrix, pfaffians: Elimination) -> Elimination:
    """Add up each instance's Pfaffians, ``[B * 4^genus]``, with their coefficients."""
    if len(matrix.coefficients) == 1:
        return pfaffians
    log_abs, risk = (values.view(-1, len(matrix.coefficients)) for values in pfaffians[1:])
    terms = twist_shares(matrix, pfaffians, shift := log_abs.detach().amax(1))
    total = terms.sum(1)
    cancelled = (terms.abs().sum(1) / total.abs()).log().detach()
    return Elimination(total.sign().detach(), shift + total.abs().log(), risk.amax(1) + cancelled)


def _pfaffians(matrix: SkewMatrix, entries: Tensor) -> Elimination:
    fronts, pivots = matrix.fronts, [entries[:0]]
    for level, front, hand_on in assembled_levels(fronts, True, entries):
        if matrix.seam.size and level.members[0] == len(fronts) - 1:
            pivots.append(entries.new_ones(level.pivots // 2, entries.shape[1]))
            return multiply_pivots(fronts, torch.cat(pivots).T).times(differentiable_seam(matrix, front[0]))
        for _ in range(level.pivots // 2):
            pivots.append(1 + front[:, 0, 1])
            front = schur_complement(front, pivots[-1])
        hand_on(front)
    return multiply_pivots(fronts, torch.cat(pivots).T)


def multiply_pivots(fronts: Fronts, pivots: Tensor) -> Elimination:
    """From ``pivots`` ``[B, n]``, which hold each level's ``[steps, members]`` in turn."""
    pivots = pivots.contiguous()  # so that the order of an instance's sum does not depend on the batch
    levels, logs = plan_levels(fronts, True), pivots.abs().log()
    shapes = [(level.pivots // 2, len(level.members)) for level in levels]
    losses = logs.detach().T.contiguous().clamp(max=0).split(list(map(math.prod, shapes)))
    risks = pivots.new_zeros(len(fronts) + 1, len(pivots))
    for level, shape, own in zip(levels, shapes, losses, strict=True):
        below = torch.maximum(*select(risks, level.children, 0).tensor_split(2))
        risks.index_copy_(0, constant(level.members, risks), below.sub_(own.unflatten(0, shape).sum(0)))
    return Elimination(pivots.detach().sign().prod(1), logs.sum(1), risks.amax(0))


def assembled_levels(
    fronts: Fronts, skew: bool, entries: Tensor
) -> Iterator[tuple[Level, Tensor, Callable[[Tensor], None]]]:
    """Each level, its assembled fronts, and a function to call with what is left of them."""
    levels = plan_levels(fronts, skew)
    last_use = {source: index for index, level in enumerate(levels) for source in level.assembly.sources}
    remainders = {-1: entries}
    for index, level in enumerate(levels):
        front = level.assembly.gather(remainders, entries[:0])
        remainders = {source: rest for source, rest in remainders.items() if last_use.get(source, -1) > index}

        def hand_on(rest: Tensor, index: int = index, remainders: dict[int, Tensor] = remainders) -> None:
            remainders[index] = rest.flatten(0, 2)

        yield level, front.unflatten(0, (len(level.members), level.size, level.size)), hand_on


def widest_level(fronts: Fronts, skew: bool) -> int:
    return max((level.assembly.placement.size for level in plan_levels(fronts, skew)), default=1)
