"""The halves and gates of variables with any numbers of states.

Each leg of a factor is split as ``F[s, ...] = sum_x A[s, x] core[x, ...]``, where A is ``a I + b 11^T``, with
``a + K b = 1``, times a scaling of x. For a Potts table that is the symmetric square root, up to a sign. Any
other table gets the root of the Potts table that is as strong, so nothing is factorised and A has an inverse
in closed form. The scaling makes both sides weigh the leg alike. A is a constant to autograd.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchloop.methods.boundary.label_gauge import by_slot, cavities, depth, on_legs, other_slots
from torchloop.methods.boundary.plans.spine import Network, fixed_halves
from torchloop.planning.structure import Group
from torchloop.potentials import LOG_ZERO, LabelTables, Potentials
from torchloop.support.indexing import constant, select

# A table is split as if at least this strong, or nothing would carry the derivative in a zero coupling.
LEAST_STRENGTH = 0.005
# A log-weight below this is a zero, or the share of one that a plaquette got.
RULED_OUT = LOG_ZERO * 1e-6


def most_cancellation(dtype: torch.dtype) -> float:
    """By how much the terms that add up to a table's entry may exceed it. So a zero stays exactly zero."""
    return float(torch.finfo(dtype).eps ** -0.25)


def split_labels(potentials: Potentials, span: int) -> tuple[LabelTables, Tensor, Tensor, Tensor]:
    """The fields of a ``Split``, for potentials with tables. Each row of a half has unit length."""
    structure, states = potentials.structure, potentials.structure.max_states
    unary, nothing = potentials.log_unary.permute(2, 0, 1), potentials.fields[:, :0]
    tables, moved = [], [unary[..., :0]]
    for group in structure.groups:
        table, peaks = _levelled(potentials.tables(group), group)
        tables.append(table)
        moved.append(on_legs(peaks, states))
    unary = unary + structure.legs.sum(torch.cat(moved, 2))
    offered = cavities(structure, unary.detach(), [table.detach() for table in tables], span)
    halves, cores, weights = [unary.new_zeros(len(nothing), 0, states**2)], [nothing], [nothing]
    moved, scale = moved[:1], torch.zeros_like(potentials.offset)
    for group, table in zip(structure.groups, tables, strict=True):
        own, core, size = _split(table.exp(), by_slot(offered, group), group)
        lengths = [half.detach().square().sum(1, keepdim=True).sqrt() for half in own]
        lengths = [length.where(length > 0, 1.0) for length in lengths]
        padded = [
            pad((half / length).permute(2, 3, 0, 1), (0, states - half.shape[1], 0, states - len(half)))
            for half, length in zip(own, lengths, strict=True)
        ]
        halves.append(torch.stack(padded, 2).flatten(3).flatten(1, 2))
        moved.append(on_legs([length.log() for length in lengths], states))
        evened = table - sum(by_slot(pad(moved[-1], (group.legs.start, 0)), group))
        cores.append(core.flatten(0, -3).movedim(0, 2).flatten(1))
        weights.append(evened.flatten(0, -3).movedim(0, 2).flatten(1))
        scale = scale + size
    fields = (unary + structure.legs.sum(torch.cat(moved, 2))).permute(1, 2, 0).flatten(1)
    same = LabelTables(structure, potentials.offset, fields, torch.cat(weights, 1))
    return same, torch.cat(halves, 1), torch.cat(cores, 1), scale


def _levelled(table: Tensor, group: Group) -> tuple[Tensor, list[Tensor]]:
    """The log-table with a largest entry of 0 for each state of each slot, and what each slot gave up.

    A state that the table rules out keeps its zeros.
    """
    peaks = []
    for slot in range(group.arity):
        peaks.append(table.detach().amax(other_slots(group, slot), keepdim=True))
        table = table - peaks[-1].where(peaks[-1] > RULED_OUT, 0.0)
    return table, peaks


def _mixing(table: Tensor, slot: int, cancellation: float) -> Tensor:
    """b ``[B, factors]``, for the root of a Potts table with the strength that ``table`` has along ``slot``.

    The strength is the root mean square of the singular values across the states, over that of their mean.
    States that the table rules out do not count.
    """
    rows = table.movedim(slot, 0).flatten(1, -3)
    states, sums, is_live = len(rows), rows.sum(0), rows.amax(1, keepdim=True) > 0
    live = is_live.sum((0, 1))
    # This is one less the square of the strength, as a sum of positive terms, which is accurate when cold.
    apart = 1 - torch.eye(states, dtype=table.dtype, device=table.device)
    weakness = (rows * torch.tensordot(apart, rows, 1)).sum((0, 1)) / sums.square().sum(0)
    weakness = (weakness * live / (live - 1).clamp(min=1)).clamp(max=1 - LEAST_STRENGTH**2)
    strength = (1 - weakness).sqrt()
    mixing = weakness / (states * (1 + strength) * (1 + strength.sqrt()))
    return mixing.minimum(
        cancellation * (rows.where(is_live, 1.0).amin(0) / sums).where(sums > 0, 1.0).amin(0)
    )


def _split(table: Tensor, offered: list[Tensor], group: Group) -> tuple[list[Tensor], Tensor, Tensor]:
    """Each slot's half ``[s, x, B, factors]``, the core, and the logarithm ``[B]`` of the core's scale.

    A pair needs no core: its second half is what the first leaves.
    """
    plain, floor = table.detach(), math.exp(-2 * depth(table.dtype))
    slots = range(1 if group.arity == 2 else group.arity)
    squares = [(2 * (each - each.amax(0))).exp() for each in offered]
    halves, core, scale = [], table, table.new_zeros(table.shape[-2])
    for slot in slots:
        mixing = _mixing(plain, slot, most_cancellation(table.dtype) ** (1 / len(slots)))
        states, others = group.shape[slot], other_slots(group, slot)
        root = (
            mixing
            + (1 - states * mixing)
            * torch.eye(states, dtype=table.dtype, device=table.device)[..., None, None]
        )
        ours = (root.square() * squares[slot].flatten(0, -3)[:, None]).sum(0)
        theirs = _unmixed(plain, mixing, slot).square() * math.prod(squares[other] for other in others)
        ours, theirs = (each / each.amax(0).clamp(min=floor) + floor for each in (ours, theirs.sum(others)))
        scaling = (theirs / ours).sqrt().sqrt()
        halves.append(root * scaling)
        core = _unmixed(core, mixing, slot) / scaling.view(offered[slot].shape)
        if group.arity > 2:
            size = core.detach().abs().flatten(0, -3).amax(0)
            core, scale = core / size, scale + size.log().sum(1)
    return [*halves, core.transpose(0, 1)] if group.arity == 2 else halves, core, scale


def _unmixed(table: Tensor, mixing: Tensor, slot: int) -> Tensor:
    """``table`` with the inverse of ``a I + b 11^T`` applied along ``slot``."""
    return (table - mixing * table.sum(slot, keepdim=True)) / (1 - table.shape[slot] * mixing)


def label_gates(plan: Network, potentials: Potentials, halves: Tensor) -> tuple[list[Tensor], Tensor]:
    """The plan's cubes ``[B, n]``, and the logarithm of the scale that was taken out of them.

    The scale is NaN where the tables leave some variable no state.
    """
    unary, states = potentials.log_unary, potentials.structure.max_states
    top = unary.detach().amax(2, keepdim=True)
    weights = pad((unary - top).exp(), (0, 0, 0, 1), value=1.0).transpose(0, 1)
    fixed = constant(fixed_halves(states), halves).expand(len(halves), -1, -1)
    halves, cubes = torch.cat([halves, fixed], 1).unflatten(2, (states, states)).transpose(0, 1), []
    for side, _, weighted, legs in plan.cubes:
        leg, wide, narrow = select(halves[..., :side, :side], legs, 0).unflatten(0, (3, -1))
        leg = leg * select(weights[..., :side, None], weighted, 0)
        cubes.append(
            ((leg[..., None] * wide[..., None, :]).flatten(3).mT @ narrow).transpose(0, 1).flatten(1)
        )
    return cubes, top.where(top > RULED_OUT, math.nan).sum((1, 2))
