"""From potentials to the gates of a spine, differentiably.

Each leg of a factor is split as ``F[s, ...] = sum_x A[s, x] core[x, ...]`` with ``A = [[1, u], [v, 1]]``, and
the variable takes A. For ``exp(J s t)`` that is the symmetric square root, so a weak edge shows the boundary
little of its spin, and a truncation spends its bond on what matters. How legs are split is a constant to
autograd, which is exact because Z does not depend on it. ``label_gates`` does the same for more states.
"""

import math
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from torchloop.methods.base import Context
from torchloop.methods.boundary.gauge import balancing_shifts, field_tables
from torchloop.methods.boundary.label_gates import label_gates, split_labels
from torchloop.methods.boundary.plans.drawing import Drawing
from torchloop.methods.boundary.plans.spine import FIXED_HALVES, Network, network
from torchloop.potentials import Potentials, TablePotentials
from torchloop.potentials.forms import LOG_ZERO
from torchloop.support.indexing import constant, select

# An edge is split as if at least this strong, or nothing would carry the derivative in a zero coupling.
LEAST_COUPLING = 0.02

Tables = TypeVar("Tables", bound=Potentials)


class Split(NamedTuple):
    tables: Potentials  # the same model on the drawing's structure, with its fields evened out
    halves: Tensor  # [B, legs, (s, x)], padded with zeros to the most states
    cores: Tensor  # [B, entries]
    scale: Tensor  # [B], the logarithm of what was taken out of the cores


def gates(potentials: Potentials, drawing: Drawing, context: Context) -> tuple[Tensor, Tensor]:
    """All gates' entries ``[B, n]``, and ``[B]`` the logarithm of the scale that was taken out of them."""
    return assemble(split(potentials, drawing, context), network(drawing))


def split(potentials: Potentials, drawing: Drawing, context: Context) -> Split:
    if not potentials.structure.is_binary:
        return Split(*split_labels(_merged(potentials.as_tables(), drawing), network(drawing).spine.span))
    with torch.no_grad():
        shifts = balancing_shifts(potentials.detach(), network(drawing).spine.span, context)
    tables = _merged(_shifted(potentials.as_tables(), shifts), drawing)
    low, high = _pull_ranges(tables.detach())
    excess = low.clamp(min=0) + high.clamp(max=0)  # a field that no state of the factor's others can cancel
    tables = _shifted(tables, excess)
    return Split(tables, *_split(tables, low - excess, high - excess))


def assemble(parts: Split, plan: Network) -> tuple[Tensor, Tensor]:
    build = _spin_gates if plan.structure.is_binary else label_gates
    cubes, scale = build(plan, parts.tables, parts.halves)
    entries = select(torch.cat([*cubes, parts.cores], 1), plan.sources, -1)
    return entries, parts.tables.offset + parts.scale + scale


def _shifted(potentials: Potentials, shifts: Tensor) -> TablePotentials:
    """The same model, with the fields ``shifts`` ``[B, legs]`` moved from the factors to the variables."""
    structure = potentials.structure
    moved = [
        field_tables(shifts[:, group.legs], group.arity).movedim(0, 2).flatten(1)
        for group in structure.groups
    ]
    weights = potentials.weights - torch.cat([shifts[:, :0], *moved], 1)
    return TablePotentials(
        structure, potentials.offset, potentials.fields + structure.legs.sum(shifts), weights
    )


def _merged(potentials: Tables, drawing: Drawing) -> Tables:
    if drawing.merger is None:
        return potentials
    source, shares, target = drawing.merger.maps
    weights = target.sum(source.take(potentials.weights) * constant(shares, potentials.weights))
    return type(potentials)(drawing.structure, potentials.offset, potentials.fields, weights)


def _pull_ranges(potentials: TablePotentials) -> tuple[Tensor, Tensor]:
    """``[B, legs]`` each: the least and greatest field that the factor can exert along the leg."""
    lows, highs = [potentials.fields[:, :0]], [potentials.fields[:, :0]]
    for group in potentials.structure.groups:
        tables, ranges = potentials.tables(group), []
        for slot in range(group.arity):
            down, up = (half.flatten(0, -3) for half in tables.unbind(slot))
            pull, is_void = (up - down) / 2, torch.maximum(down, up) < LOG_ZERO * 1e-6
            ranges.append(
                (pull.masked_fill(is_void, math.inf).amin(0), pull.masked_fill(is_void, -math.inf).amax(0))
            )
        low, high = (torch.stack(ends, 2).flatten(1) for ends in zip(*ranges, strict=True))
        # A state that the table never allows is no field to move.
        lows.append(low.masked_fill(low > -LOG_ZERO * 1e-7, 0.0))
        highs.append(high.masked_fill(high < LOG_ZERO * 1e-7, 0.0))
    return torch.cat(lows, 1), torch.cat(highs, 1)


def _split(potentials: TablePotentials, low: Tensor, high: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The variables' halves ``[B, legs, s, x]``, the cores ``[B, entries]``, and their scale ``[B]``.

    A pair needs no core: its second half is what the first leaves.
    """
    strength = (high - low) / 2
    raised = strength.clamp(min=LEAST_COUPLING)
    damping = (2 * (strength - raised)).exp() / (1 + (1 - (-4 * raised).exp()).sqrt())
    u, v = damping * (-2 * high).exp(), damping * (2 * low).exp()
    one = torch.ones_like(u)
    plain = torch.stack([one, u, v, one], 2)
    halves, cores, scale = [plain[:, :0]], [u[:, :0]], torch.zeros_like(potentials.offset)
    for group in potentials.structure.groups:
        logs = potentials.tables(group)
        top = logs.detach().flatten(0, -3).amax(0)
        core, scale, own = (logs - top).exp(), scale + top.sum(1), plain[:, group.legs]
        for slot in range(1 if group.arity == 2 else group.arity):
            upper, lower = (entry[:, group.legs][:, slot :: group.arity] for entry in (u, v))
            down, up = core.unbind(slot)
            core = torch.stack([down - upper * up, up - lower * down], slot) / (1 - upper * lower)
        if group.arity == 2:
            own = torch.stack([own[:, ::2], core.permute(2, 3, 1, 0).flatten(2)], 2).flatten(1, 2)
        halves.append(own)
        cores.append(core.flatten(0, -3).movedim(0, 2).flatten(1))
    return torch.cat(halves, 1), torch.cat(cores, 1), scale


def _spin_gates(plan: Network, potentials: Potentials, halves: Tensor) -> tuple[list[Tensor], Tensor]:
    """The plan's cubes ``[B, 8 * recipes]``, and the logarithm of the scale that was taken out of them."""
    fields, size = potentials.fields, potentials.fields.detach().abs()
    weights = torch.stack([-fields - size, fields - size], 2).exp()
    fixed = constant(FIXED_HALVES, halves).expand(len(halves), -1, -1)
    halves = torch.cat([halves, fixed], 1).permute(2, 0, 1)
    weights = torch.cat([weights, weights.new_ones(len(weights), 1, 2)], 1).permute(2, 0, 1)
    weight = select(weights, plan.weighted, -1)
    leg, wide, narrow = select(halves, plan.halves, -1).unflatten(0, (2, 2)).unflatten(-1, (3, -1)).unbind(-2)
    pairs = (weight[:, None] * leg)[:, :, None] * wide[:, None]
    blocks = pairs[0, :, :, None] * narrow[0] + pairs[1, :, :, None] * narrow[1]
    return [blocks.flatten(0, 2).movedim(0, 2).flatten(1)], size.sum(1)
