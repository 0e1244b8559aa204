"""The contraction of a spine from both ends.

Each pass keeps a unit-norm matrix product state: two stacks of orthonormal sites with the centre between
them. A pop is exact. A push cuts a matrix back to the bond. With ``t_k`` and ``b_k`` the states at cut k, and
``T_k`` the exact step,

    ln Z ≈ sum_k ln <b_k| T_k |t_(k-1)> - sum_k ln <b_k|t_k>,

whose error is of second order in the truncations. One pass pops wherever the other pushes, so each bracket is
an overlap times a norm. A push's loss is what the other pass sees of it: how far <b|t_new> is from <b|T|t>,
relative to the smaller. Where the bond is below the number of states, both passes can drop the same ordered
phase, so that neither sees the other's loss. Then the squared norm that each forward push drops, over what it
keeps, counts as a loss too.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchloop.kernels.dispatch import Operation
from torchloop.kernels.memory import tile_rows
from torchloop.methods.boundary.plans.shapes import BACKWARD, FORWARD, Shapes
from torchloop.support.indexing import constant

# A column that has shrunk to this many rounding errors is noise.
NOISE = 8.0
# Earlier columns win ties, which symmetric models are full of, whatever the rounding.
TIE = 1e-9


class Contraction(NamedTuple):
    log_z: Tensor  # [B]
    loss: Tensor  # [B], the sum of the sizes of all losses; infinite if a bracket is not positive
    overlap: Tensor  # [B], the least <b_k|t_k>
    environments: Tensor  # [B, n], each gate's bracket with the gate left out; [B, 0] unless asked for


@Operation
def contract(shapes: Shapes, gates: Tensor, with_environments: bool) -> Contraction:
    """For ``gates`` ``[B, n]``. The carried index starts at its first value and ends at its last."""
    tiles = gates.split(tile_rows(gates, shapes.numbers // 8))
    parts = [_contract(shapes, tile, with_environments) for tile in tiles]
    return Contraction(*map(torch.cat, zip(*parts, strict=True)))


@contract.takes
def contraction_seconds(shapes: Shapes, rows: Tensor, *_: object) -> float:
    """Of the definition: some twenty operations for each rank of each step, and the arithmetic."""
    return 2e-4 * float((shapes.inner[FORWARD] + 2).sum()) + 5e-9 * len(rows) * shapes.work


@Operation
def backward_states(shapes: Shapes, gates: Tensor) -> Tensor:
    """Every ``b_k``, as centres and sites ``[B, n]`` in the order of ``shapes.kept``."""
    backward, kept = _Pass(shapes, gates, BACKWARD), []
    for step in reversed(range(len(shapes.spine))):
        taken = backward.take(step)
        kept += [taken.site, taken.before] if shapes.spine.pops[step] else [taken.before]
    return torch.cat([part.flatten(1) for part in reversed(kept)], 1)


backward_states.takes(contraction_seconds)


class _Step(NamedTuple):
    before: Tensor  # the centre as [B, near, carried, far], where near is the step's side
    site: Tensor  # [B, (outer, x), inner]
    block: Tensor  # [B, outer, (x, wide), far]: the site and the centre on the wide side, untruncated
    after: Tensor
    norm: Tensor


class _Pass:
    def __init__(self, shapes: Shapes, gates: Tensor, direction: int) -> None:
        self.shapes, self.gates, self.direction = shapes, gates, direction
        self.stacks: tuple[list[Tensor], ...] = ([], [])
        ends = torch.eye(shapes.spine.carried[0], dtype=gates.dtype, device=gates.device)
        self.centre, self.side = ends[-direction, :, None].expand(len(gates), 1, -1, -1), 0

    def take(self, step: int) -> _Step:
        spine, count = self.shapes.spine, len(self.gates)
        side, leg, wide = spine.side[step], spine.leg[step], spine.wide[step]
        before = self.centre if side == self.side else self.centre.transpose(1, 3)
        gate = self.gates[:, spine.starts[step] : spine.starts[step + 1]].reshape(count, 1, leg * wide, -1)
        far = before.shape[3]
        if spine.pops[step] != self.direction:
            site = self.stacks[side].pop()
            block = (site @ before.flatten(2)).view(count, -1, leg * wide, far)
            after = gate.mT @ block if spine.gated[step] else block
        else:
            block = gate @ before if spine.gated[step] else before
            rank = self.shapes.inner[self.direction, step]
            site, rest = truncate(block.reshape(count, -1, wide * far), rank, self.shapes.refines_pivots)
            self.stacks[side].append(site)
            after = rest.unflatten(2, (wide, far))
        norm = torch.linalg.vector_norm(after, dim=(1, 2, 3))
        self.centre, self.side = after / norm.view(-1, 1, 1, 1), side
        return _Step(before, site, block, self.centre, norm)


def truncate(matrix: Tensor, rank: int, refines: bool) -> tuple[Tensor, Tensor]:
    """``matrix ≈ Q R`` by Gram-Schmidt on its largest columns. Q's columns are orthonormal or zero.

    If it ``refines``, each of those columns first takes one step of the power method.
    """
    info = torch.finfo(matrix.dtype)
    places = torch.arange(matrix.shape[2], dtype=matrix.dtype, device=matrix.device)
    favour = 1 - max(TIE, NOISE * info.eps) * places
    noise = ((NOISE * info.eps) ** 2 * matrix.square().sum(1)).clamp(min=info.tiny**0.5)
    basis, rows = matrix[:, :, :0], []
    for _ in range(rank):
        sizes = matrix.square().sum(1)
        best, pivot = (sizes * favour).where(sizes > noise, 0.0)[:, None].max(2, keepdim=True)
        column = matrix.take_along_dim(pivot, 2)
        if refines:
            column = matrix @ (column.mT @ matrix / best).where((sizes > noise)[:, None], 0.0).mT
            best = column.square().sum(1, keepdim=True)
        column = column - basis @ (basis.mT @ column)  # a second time, or rounding tilts small columns
        size = column.square().sum(1, keepdim=True)
        column = column * size.rsqrt().where((best > 0) & (4 * size > best), 0.0)
        rows.append(column.mT @ matrix)
        basis, matrix = torch.cat([basis, column], 2), matrix - column * rows[-1]
    return basis, torch.cat(rows, 1)


def _contract(shapes: Shapes, gates: Tensor, with_environments: bool) -> Contraction:
    spine, count = shapes.spine, len(gates)
    backward, forward = _Pass(shapes, gates, BACKWARD), _Pass(shapes, gates, FORWARD)
    kept = [backward.take(step)._replace(block=gates, after=gates) for step in reversed(range(len(spine)))]
    # For each stack and depth, the overlap of the two passes' sites up to there: [B, backward, forward].
    sides = ([gates.new_ones(count, 1, 1)], [gates.new_ones(count, 1, 1)])
    overlaps, norms, environments = [backward.centre[:, 0, 0, 0]], [], [gates[:, :0]]
    dropped = gates.new_zeros(count)
    for step in range(len(spine)):
        ours, theirs, near = forward.take(step), kept.pop(), sides[spine.side[step]]
        seen = (theirs.before @ sides[1 - spine.side[step]][-1][:, None]).flatten(2)
        if spine.pops[step]:
            near.pop()
        else:
            reach = near[-1].mT @ theirs.site.reshape(count, near[-1].shape[1], -1)
            reach = reach.view(count, ours.site.shape[1], -1)
            near.append(reach.mT @ ours.site)
            if shapes.may_drop_phases:
                dropped = dropped + (ours.block.square().sum((1, 2, 3)) / ours.norm.square() - 1).abs()
        facing = (near[-1].mT @ seen).view(ours.after.shape)
        overlaps.append((facing * ours.after).sum((1, 2, 3)))
        norms.append(torch.stack([ours.norm, theirs.norm]))
        if with_environments and spine.gated[step]:
            wide, narrow = (
                (ours.block, facing)
                if spine.pops[step]
                else ((reach @ seen).view(ours.block.shape), ours.before)
            )
            environments.append((wide @ narrow.mT).sum(1).flatten(1))
    found = _summed(shapes, torch.stack(overlaps), norms, torch.cat(environments, 1))
    return found._replace(loss=found.loss + dropped.nan_to_num(math.inf, math.inf))


def _summed(shapes: Shapes, overlaps: Tensor, norms: list[Tensor], environments: Tensor) -> Contraction:
    ours, theirs = torch.stack(norms, 1) if norms else overlaps.new_ones(2, 0, overlaps.shape[1])
    by_us, by_them = ours * overlaps[1:], theirs * overlaps[:-1]
    smaller = torch.minimum(by_us, by_them)
    loss = ((by_us - by_them).abs() / smaller).where(smaller > 0, math.inf).sum(0)
    factors = torch.where(constant(shapes.spine.pops, ours)[:, None], ours, by_them / overlaps[1:])
    return Contraction(factors.abs().log().sum(0), loss, overlaps.abs().amin(0), environments)
