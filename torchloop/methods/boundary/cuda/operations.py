"""Launching the boundary's kernels. Nothing here reads from the device, once a variant has been verified."""

import math
from functools import partial

import numpy as np
import torch
import triton
from torch import Tensor

from torchloop.kernels import trials, triton_launch
from torchloop.kernels.dispatch import CUDA
from torchloop.kernels.memory import tile_rows
from torchloop.methods.base import Context
from torchloop.methods.boundary.cuda.gauge import balance
from torchloop.methods.boundary.cuda.ising import build_gates, read_gates
from torchloop.methods.boundary.cuda.passes import backward_pass, forward_pass
from torchloop.methods.boundary.cuda.sums import summarise
from torchloop.methods.boundary.cuda.wiring import gauge_tables, recipes, wiring
from torchloop.methods.boundary.estimate import Estimate, estimate
from torchloop.methods.boundary.gauge import flows, most_iterations
from torchloop.methods.boundary.passes import Contraction, backward_states, contract
from torchloop.methods.boundary.plans.drawing import Drawing
from torchloop.methods.boundary.plans.shapes import Shapes, shapes
from torchloop.methods.boundary.plans.spine import Spine, network
from torchloop.potentials import IsingPotentials, Potentials
from torchloop.support.indexing import constant

ALONG_ROWS = {"BLOCK": triton_launch.BLOCK, "num_warps": 4, "maxnreg": triton_launch.REGISTERS}
BY_GATES = {"BLOCK": 32, "num_warps": 1, "maxnreg": 255}
# By bond, carried index and leg, smallest first: the instances of a program, as many as fit in its registers,
# and its warps. Those with wide legs may spill, the last two do, and bond 64 outgrows shared memory.
_SIZES = {
    (4, 2, 2): (8, 1),
    (8, 2, 2): (2, 1),
    (8, 4, 2): (2, 2),
    (8, 8, 2): (1, 4),
    (4, 4, 4): (2, 1),
    (4, 8, 8): (1, 4),
    (8, 4, 4): (1, 4),
    (8, 8, 8): (1, 8),
    (16, 2, 2): (1, 4),
    (16, 4, 2): (1, 8),
    (16, 8, 2): (1, 8),
    (32, 2, 2): (1, 8),
}
VARIANTS = [
    {"BOND": bond, "CARRIED": carried, "LEG": leg, "GROUP": group, "num_warps": warps, "maxnreg": 255}
    for (bond, carried, leg), (group, warps) in _SIZES.items()
]


def variant_for(bond: int, carried: int, leg: int = 2) -> dict[str, int] | None:
    """The smallest that has room, or None for what is left to torch."""
    with_room = (each for each in VARIANTS if each["BOND"] >= bond and each["CARRIED"] >= carried)
    return next((each for each in with_room if each["LEG"] >= leg), None)


def variant(shapes: Shapes) -> dict[str, int] | None:
    spine = shapes.spine
    return variant_for(shapes.bond, spine.carried.max(), spine.largest_leg) if len(spine) else None


def _balanced(potentials: Potentials, span: int) -> tuple[Tensor, Tensor, Tensor]:
    """The shifts ``[B, legs]``, the fields that include them, and the gates' scale with the offset."""
    offset, fields, couplings = (tensor.detach().contiguous() for tensor in potentials.tensors)
    (count, variables), edges = fields.shape, couplings.shape[1]
    shifts, work = fields.new_empty(count, 2 * edges), fields.new_empty(count, 2 * edges)
    left, scales = torch.empty_like(fields), torch.empty_like(offset)
    tables = (constant(table, fields) for table in gauge_tables(potentials.structure, span))
    arrays = offset, fields, couplings, shifts, left, work, scales, *tables
    triton_launch.launch(balance, count, *arrays, variables, edges, most_iterations(span), **ALONG_ROWS)
    return shifts, left, scales


@flows.register(CUDA)
def _flows(potentials: IsingPotentials, span: int) -> Tensor:
    return _balanced(potentials, span)[0][:, ::2] if potentials.weights.numel() else flows(potentials, span)


def _swept_back(shapes: Shapes, constants: dict[str, int], gates: Tensor) -> tuple[Tensor, Tensor]:
    """The memory ``[groups, size, GROUP]`` and the figures, as the backward pass leaves them."""
    wired, (count, entries), steps = wiring(shapes), gates.shape, len(shapes.spine)
    groups, last = triton.cdiv(count, constants["GROUP"]), int(shapes.spine.carried[0]) - 1
    memory = gates.new_empty(groups, wired.size, constants["GROUP"])
    figures = gates.new_empty(groups * constants["GROUP"], 1 + 3 * steps)
    arguments = constant(wired.backward, gates), count, entries, wired.size, steps, last
    triton_launch.launch(backward_pass, groups, gates, memory, figures, *arguments, **constants)
    return memory, figures


def _contracted(
    shapes: Shapes, constants: dict[str, int], gates: Tensor, scales: Tensor, with_environments: bool
) -> tuple[Tensor, Tensor]:
    """What ``summarise`` gives, and the environments."""
    (memory, figures), (count, entries) = _swept_back(shapes, constants, gates), gates.shape
    summary, environments = gates.new_empty(count, 5), gates.new_empty(count, entries * with_environments)
    table, steps, width = constant(wiring(shapes).forward, gates), len(shapes.spine), shapes.spine.width
    dropped = gates.new_empty(len(figures))
    arguments = dropped, environments, table, count, entries, memory.shape[1], steps, int(with_environments)
    triton_launch.launch(forward_pass, len(memory), gates, memory, figures, *arguments, **constants)
    triton_launch.launch(summarise, count, figures, scales, summary, table, steps, width, **ALONG_ROWS)
    if shapes.may_drop_phases:  # This goes into the loss and into the error.
        summary[:, 1::3] += dropped[:count, None].nan_to_num(math.inf, math.inf)
    return summary, environments


def _tile_rows(shapes: Shapes, like: Tensor) -> int:
    return tile_rows(like, wiring(shapes).size + 3 * len(shapes.spine) + 3 * int(shapes.spine.starts[-1]))


def _joined(parts: list[tuple[Tensor, ...]]) -> tuple[Tensor, ...]:
    return parts[0] if len(parts) == 1 else tuple(map(torch.cat, zip(*parts, strict=True)))


def trial(constants: dict[str, int], like: Tensor, is_fused: bool, rows: int = 3) -> tuple[Tensor, ...]:
    """Random gates on a chain that fills both stacks in turn, up to this variant's bond, and empties them."""
    bond, leg = constants["BOND"], constants["LEG"]
    # The legs are so few that nothing is truncated, and no pivot matters.
    pushed = [leg, min(leg, bond), *[2] * (2 * (bond // leg).bit_length() - 3)]
    legs, sides = np.array(pushed + pushed[::-1]), np.arange(len(pushed)) % 2
    pops, carried = np.arange(len(legs)) >= len(pushed), np.full(len(legs) + 1, constants["CARRIED"])
    carried[[0, -1]], carried[[1, -2]] = 1, min(bond, constants["CARRIED"])
    small = shapes(Spine(pops, np.append(sides, sides[::-1]), carried, np.ones_like(pops), legs), bond)
    entries = np.random.default_rng(0).random((rows, small.spine.starts[-1])) ** 4
    gates = torch.tensor(entries, dtype=like.dtype, device=like.device)
    if not is_fused:
        found = contract(small, gates, True)
        return found.log_z, found.environments
    summary, environments = _contracted(small, constants, gates, gates.new_zeros(len(gates)), True)
    return summary[:, 0], environments


def _verified_variant(shapes: Shapes, like: Tensor) -> dict[str, int] | None:
    if constants := variant(shapes):
        trials.verify(
            like.device, (__name__, like.dtype, *constants.values()), partial(trial, constants, like)
        )
    return constants


@contract.register(CUDA)
def _contract(shapes: Shapes, gates: Tensor, with_environments: bool) -> Contraction:
    if not len(gates) or not (constants := _verified_variant(shapes, gates)):
        return contract(shapes, gates, with_environments)

    def run(tile: Tensor) -> tuple[Tensor, ...]:
        summary, environments = _contracted(
            shapes, constants, tile, tile.new_zeros(len(tile)), with_environments
        )
        return *summary.T[:3], environments

    return Contraction(*_joined([*map(run, gates.detach().contiguous().split(_tile_rows(shapes, gates)))]))


@backward_states.register(CUDA)
def _backward_states(shapes: Shapes, gates: Tensor) -> Tensor:
    if not len(gates) or not (constants := _verified_variant(shapes, gates)):
        return backward_states(shapes, gates)
    memory, _ = _swept_back(shapes, constants, gates.detach().contiguous())
    return memory[:, : shapes.kept[2]].mT.flatten(0, 1)[: len(gates)]


@estimate.register(CUDA)
def _estimate(
    potentials: Potentials, drawing: Drawing, shapes: Shapes, context: Context, with_gradient: bool
) -> Estimate:
    is_covered = isinstance(potentials, IsingPotentials) and not drawing.merger and potentials.weights.numel()
    if not is_covered or not (constants := _verified_variant(shapes, potentials.fields)):
        return estimate(potentials, drawing, shapes, context, with_gradient)
    plan, like, entries = network(drawing), potentials.fields, int(shapes.spine.starts[-1])
    variables, edges = like.shape[1], potentials.weights.shape[1]
    layout = constant(recipes(plan), like), variables, edges, entries, len(plan.steps)

    def run(tile: Potentials) -> tuple[Tensor, ...]:
        shifts, fields, scales = _balanced(tile, plan.spine.span)
        model, count = (fields, tile.weights.detach().contiguous(), shifts), len(tile)
        gates = like.new_empty(count, entries)
        gradient = like.new_empty(count, (variables + edges) * with_gradient)
        programs = count * triton.cdiv(len(plan.steps), BY_GATES["BLOCK"])
        triton_launch.launch(build_gates, programs, *model, gates, *layout, **BY_GATES)
        summary, environments = _contracted(shapes, constants, gates, scales, with_gradient)
        if with_gradient:
            triton_launch.launch(read_gates, programs, *model, environments, gradient, *layout, **BY_GATES)
        return summary[:, 3], summary[:, 4], gradient

    size = _tile_rows(shapes, like)
    tiles = (potentials.rows(slice(first, first + size)) for first in range(0, len(potentials), size))
    return Estimate(*_joined([*map(run, tiles)]))
