"""Launching BP's kernels for many states. The definitions take other graphs, and the rows out of range."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchloop.kernels.dispatch import CPU
from torchloop.kernels.launch import WIDTH, as_array, launch, unsigned
from torchloop.methods.base import Context, Method
from torchloop.methods.bp.bethe import bethe
from torchloop.methods.bp.cpu.ising_sweeps import LANE_FIELDS
from torchloop.methods.bp.cpu.label_beliefs import bethe_labels, weigh_phases
from torchloop.methods.bp.cpu.label_cavities import ATTRACTIVE, REPULSIVE, TABLES
from torchloop.methods.bp.cpu.label_sweeps import sweep_labels
from torchloop.methods.bp.cpu.label_wiring import label_wiring, num_slots
from torchloop.methods.bp.method import fixed_point_gradient
from torchloop.methods.bp.phases import phase_values
from torchloop.methods.bp.stopping import FixedPoint, Sweeps
from torchloop.methods.bp.sweeps import sweep
from torchloop.methods.bp.zeros import supported
from torchloop.potentials import Potentials, PottsPotentials

_LEAST_ATTRACTIVE = -3.0  # the coupling at which the quicker form has lost a digit
# ``launch`` runs a few rows one at a time if their size is above the first, with a kernel compiled for that.
# That repays the compiler only for an instance that needs more numbers than the second.
_SIZE_FOR_LANES, _HUGE = 2000, 1 << 21


def _launch(kernel: Any, rows: int, memory: list[int], *arguments: Any) -> None:
    size = sum(memory)
    launch(
        kernel,
        rows,
        size if size > _HUGE or rows >= WIDTH else min(size, _SIZE_FOR_LANES),
        memory,
        *arguments,
    )


def _is_covered(potentials: Potentials) -> bool:
    return potentials.structure.is_pairwise and potentials.structure.num_legs > 0


def label_sweep(potentials: Potentials, start: Tensor | None, options: Sweeps) -> FixedPoint:
    if not _is_covered(potentials) or options.schedule not in ("sequential", "parallel"):
        return sweep(potentials, start, options)
    if not isinstance(potentials, PottsPotentials):
        return _sweep_in_form(potentials, start, options, TABLES)
    is_repulsive = potentials.weights.amin(1) < _LEAST_ATTRACTIVE
    if is_repulsive.all() or not is_repulsive.any():
        return _sweep_in_form(potentials, start, options, REPULSIVE if is_repulsive.all() else ATTRACTIVE)
    parts = [
        label_sweep(potentials.rows(rows), None if start is None else start[rows], options)
        for rows in (~is_repulsive, is_repulsive)
    ]
    order = is_repulsive.argsort(stable=True).argsort()
    return FixedPoint(*(torch.cat(results)[order] for results in zip(*parts, strict=True)))


def _sweep_in_form(potentials: Potentials, start: Tensor | None, options: Sweeps, form: int) -> FixedPoint:
    structure, count, parallel = potentials.structure, len(potentials), options.schedule == "parallel"
    slots, states, size = num_slots(structure, parallel), structure.max_states, structure.num_messages
    weights, fields = potentials.weights, potentials.fields
    memory = [slots * states, slots, slots, 2 * states, structure.num_fields, weights.shape[1]]
    memory += [structure.num_pairs, LANE_FIELDS]
    inputs = tuple(map(as_array, (weights, fields, fields[:0] if start is None else start)))
    outputs = np.empty((count, size)), np.empty(count, np.int64), np.empty(count)
    settings = options.limits, float(options.damping), parallel, form, states
    _launch(sweep_labels, count, memory, label_wiring(structure, parallel), inputs, settings, outputs)
    found = FixedPoint(*map(torch.from_numpy, outputs))
    if len(rows := (~found.residual.isfinite()).nonzero()[:, 0]):
        redone = sweep(potentials.rows(rows), None if start is None else start[rows], options)
        for whole, values in zip(found, redone, strict=True):
            whole[rows] = values
    return found


def label_bethe(potentials: Potentials, messages: Tensor) -> Tensor:
    if not _is_covered(potentials):
        return bethe(potentials, messages, False)[0]
    log_z = _beliefs(potentials, messages, False)[0]
    rows, log_z = (~log_z.isfinite()).nonzero()[:, 0], log_z + potentials.offset
    if len(rows):
        log_z[rows] = bethe(potentials.rows(rows), messages[rows], False)[0]
    return log_z


def label_gradient(
    method: Method, potentials: Potentials, messages: Tensor, context: Context, seeds: Tensor
) -> tuple[Tensor, ...]:
    if not _is_covered(potentials):
        return fixed_point_gradient(method, potentials, messages, context, seeds)
    pruned, weight = supported(potentials, context), seeds.sum(1)
    log_z, *gradients = _beliefs(pruned, messages, True)
    results = weight, *(gradient.mul_(weight[:, None]) for gradient in gradients)
    if len(rows := (~(log_z + pruned.offset).isfinite()).nonzero()[:, 0]):
        redone = fixed_point_gradient(method, potentials.rows(rows), messages[rows], context, seeds[rows])
        for whole, values in zip(results, redone, strict=True):
            whole[rows] = values
    return results


@phase_values.register(CPU)
def _phase_values(potentials: PottsPotentials) -> Tensor:
    structure, states = potentials.structure, potentials.structure.max_states
    memory = [structure.num_pairs, structure.num_fields, structure.num_variables, states, states]
    inputs, values = (
        (as_array(potentials.weights), as_array(potentials.fields)),
        np.empty((len(potentials), states)),
    )
    _launch(weigh_phases, len(values), memory, structure.legs.index, inputs, values)
    return torch.from_numpy(values) + potentials.offset[:, None]


def _beliefs(potentials: Potentials, messages: Tensor, wants_gradient: bool) -> tuple[Tensor, ...]:
    """``ln Z_BP`` without the offset, and its gradients in the fields and the weights."""
    structure, count, weights = potentials.structure, len(potentials), potentials.weights.shape[1]
    wiring, slots, states = label_wiring(structure, False), structure.num_legs + 2, structure.max_states
    memory = [slots * states, slots, slots, 2 * states, structure.num_fields, weights, structure.num_fields]
    inputs = tuple(map(as_array, (potentials.weights, potentials.fields, messages)))
    rows = count * wants_gradient
    outputs = np.empty(count), np.empty((rows, structure.num_fields)), np.empty((rows, weights))
    (targets,) = unsigned(wiring.legs + (wiring.legs == structure.num_legs))
    settings = isinstance(potentials, PottsPotentials), states, structure.legs.index, targets
    _launch(bethe_labels, count, memory, wiring, inputs, settings, outputs)
    return tuple(map(torch.from_numpy, outputs))
