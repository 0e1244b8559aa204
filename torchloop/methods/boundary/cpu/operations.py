"""Launching the boundary's kernels."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchloop.kernels.dispatch import CPU
from torchloop.kernels.lanes import HAS_WIDE_REGISTERS
from torchloop.kernels.launch import WIDTH, as_array, launch
from torchloop.methods.base import Context
from torchloop.methods.boundary.cpu.gauge import flows_ising
from torchloop.methods.boundary.cpu.ising import contract_ising
from torchloop.methods.boundary.cpu.labels.gates import contract_labels
from torchloop.methods.boundary.cpu.labels.wiring import covers, label_wiring
from torchloop.methods.boundary.cpu.passes import contract_gates
from torchloop.methods.boundary.cpu.wiring import Wiring, padded, wiring
from torchloop.methods.boundary.estimate import Estimate, estimate, judged
from torchloop.methods.boundary.gauge import flows, most_iterations, settled
from torchloop.methods.boundary.label_gauge import belief_shares
from torchloop.methods.boundary.passes import Contraction, backward_states, contract
from torchloop.methods.boundary.plans.drawing import Drawing
from torchloop.methods.boundary.plans.shapes import Shapes
from torchloop.methods.boundary.plans.spine import Network, network
from torchloop.potentials import IsingPotentials, Potentials, PottsPotentials

# At these bonds loops cost more than arithmetic, and this many steps in all repay a kernel of their own.
_UNROLLED_BONDS, _UNROLLED_STEPS = (2, 3, 4), 400_000


def _for_flows(potentials: IsingPotentials, span: int) -> tuple[list[int], Any, Any]:
    """The buffers, the schedule and the parameters of ``find_flows``."""
    structure, edges, variables = (
        potentials.structure,
        potentials.weights.shape[1],
        potentials.fields.shape[1],
    )
    schedule = 1 / structure.degrees[structure.edges].sum(1), most_iterations(span), settled(structure, span)
    given = as_array(potentials.weights), as_array(potentials.fields)
    return [edges, variables, *[edges] * 4, variables, variables], schedule, given


@flows.register(CPU)
def _flows(potentials: IsingPotentials, span: int) -> Tensor:
    (buffers, *arguments), out = _for_flows(potentials, span), np.empty(potentials.weights.shape)
    launch(flows_ising, len(out), out.shape[1], buffers, potentials.structure.edges, *arguments, out)
    return torch.from_numpy(out)


def _launch(
    kernel: Any,
    rows: int,
    shapes: Shapes,
    buffers: Sequence[int],
    *arguments: Any,
    lanes: int = WIDTH,
    wired: Wiring | None = None,
) -> None:
    at, steps, overlaps = wired or wiring(shapes)
    size = max(
        shapes.work // 200, 10 * len(overlaps)
    )  # so that one large graph keeps one kernel at every bond
    launch(kernel, rows, size, [at.end, *buffers], at, steps, overlaps, *arguments, lanes=lanes)


@contract.register(CPU)
def _contract(shapes: Shapes, gates: Tensor, with_environments: bool) -> Contraction:
    if not len(shapes.spine):
        return contract(shapes, gates, with_environments)
    summary, environments = (
        np.empty((len(gates), 3)),
        np.empty((len(gates), gates.shape[1] * with_environments)),
    )
    _launch(contract_gates, len(gates), shapes, [], as_array(gates), summary, environments, np.empty((0, 0)))
    return Contraction._make(map(torch.from_numpy, (*summary.T, environments)))


@backward_states.register(CPU)
def _backward_states(shapes: Shapes, gates: Tensor) -> Tensor:
    summary, kept = np.empty((len(gates), 3)), np.empty((len(gates), shapes.kept[2]))
    _launch(contract_gates, len(gates), shapes, [], as_array(gates), summary, np.empty((0, 0)), kept)
    return torch.from_numpy(kept)


@estimate.register(CPU)
def _estimate(
    potentials: Potentials, drawing: Drawing, shapes: Shapes, context: Context, with_gradient: bool
) -> Estimate:
    if covers(potentials, drawing):
        return _estimate_labels(potentials, network(drawing), shapes, with_gradient)
    if not isinstance(potentials, IsingPotentials) or drawing.merger or not len(shapes.spine):
        return estimate(potentials, drawing, shapes, context, with_gradient)
    plan, edges, (count, variables) = network(drawing), drawing.structure.edges, potentials.fields.shape
    recipes, size = np.column_stack([plan.steps, plan.weighted, *plan.halves]), variables + len(edges)
    summary, gradient = np.empty((count, 4)), np.empty((count, size * with_gradient))
    for_flows, *inputs = _for_flows(potentials, plan.spine.span)
    buffers = [2 * variables + 2, 8 * len(edges) + 8, 4 * len(edges) + 4, size, *for_flows]
    is_worth_it = count * len(plan.spine) >= _UNROLLED_STEPS and plan.spine.gated.all()
    laid_out, fixed = (
        (padded(shapes), (0,) * shapes.bond)
        if is_worth_it and shapes.bond in _UNROLLED_BONDS
        else (shapes, ())
    )
    # The unrolled truncation holds three columns in registers. Without AVX-512 only short ones fit 8 lanes.
    lanes = WIDTH if HAS_WIDE_REGISTERS or len(fixed) <= 2 else WIDTH // 2
    arguments = fixed, edges, recipes, *inputs, summary, gradient
    _launch(contract_ising, count, laid_out, buffers, *arguments, lanes=lanes)
    return _judged(potentials, shapes, summary, gradient)


def _estimate_labels(potentials: Potentials, plan: Network, shapes: Shapes, with_gradient: bool) -> Estimate:
    wired, layout, edges = label_wiring(shapes, plan, isinstance(potentials, PottsPotentials))
    given, count = (as_array(potentials.fields), as_array(potentials.weights)), len(potentials)
    size = given[0].shape[1] + given[1].shape[1]
    summary, gradient = np.empty((count, 4)), np.empty((count, size * with_gradient))
    arguments = layout, edges, belief_shares(plan.structure), given, summary, gradient
    _launch(contract_labels, count, shapes, [], *arguments, wired=wired)
    return _judged(potentials, shapes, summary, gradient)


def _judged(potentials: Potentials, shapes: Shapes, summary: np.ndarray, gradient: np.ndarray) -> Estimate:
    log_z, loss, overlap, scale = torch.from_numpy(summary).unbind(1)
    return judged(
        shapes, Contraction(log_z, loss, overlap, torch.from_numpy(gradient)), scale + potentials.offset
    )
