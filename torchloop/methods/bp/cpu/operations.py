"""Launching BP's kernels. Each row takes ratios where they cannot overflow, and logarithms elsewhere."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchloop.kernels.dispatch import CPU
from torchloop.kernels.launch import as_array, launch
from torchloop.methods.base import Context, Method
from torchloop.methods.bp.bethe import bethe
from torchloop.methods.bp.cpu.ising_beliefs import GradientMemory, bethe_ising, gradient_ising
from torchloop.methods.bp.cpu.ising_newton import SEARCH, STEP, UPDATE, NewtonMemory, newton_ising
from torchloop.methods.bp.cpu.ising_sweeps import LANE_FIELDS, sweep_ising
from torchloop.methods.bp.cpu.label_operations import label_bethe, label_gradient, label_sweep
from torchloop.methods.bp.cpu.patches import weigh_patches
from torchloop.methods.bp.cpu.table_sweeps import sweep_tables
from torchloop.methods.bp.cpu.wiring import ising_wiring, table_wiring
from torchloop.methods.bp.method import fixed_point_gradient
from torchloop.methods.bp.newton import newton, newton_step
from torchloop.methods.bp.phases import leans_attractive
from torchloop.methods.bp.plans.linear_system import linear_system
from torchloop.methods.bp.plans.patches import patches
from torchloop.methods.bp.stopping import FixedPoint, Sweeps
from torchloop.methods.bp.sweeps import bounded_start, sweep, update
from torchloop.planning.structure import Structure
from torchloop.potentials import IsingPotentials, Potentials
from torchloop.potentials.survey import survey
from torchloop.sparse.cpu.wiring import FrontWiring, front_wiring
from torchloop.support.indexing import row_max

# The ratio kernels multiply numbers up to exp(8 (|h| + sum |J|)); other rows take the log domain.
_MAX_REACH = 80.0
_MAX_DEFECT = 1e-11
# Round a loop of couplings above the first, BP can pass its tolerance more than the second from its goal.
_RIGID, _MAX_DISTANCE = 2.4, 5e-8
_NO_GRAPH = Structure(0, [])


@sweep.register(CPU)
def _sweep(potentials: Potentials, start: Tensor | None, options: Sweeps) -> FixedPoint:
    if options.schedule == "residual" or not potentials.structure.num_legs:
        return sweep(potentials, start, options)
    if not potentials.structure.is_binary:
        return label_sweep(potentials, start, options)
    in_logs = partial(_sweep_tables, options=options)
    in_ratios = in_logs if options.schedule == "random" else partial(_sweep_ising, options=options)
    return FixedPoint(*_by_reach(potentials, start, in_ratios, in_logs))


@update.register(CPU)
def _update(potentials: Potentials, messages: Tensor) -> Tensor:
    in_ratios = partial(_newton_ising, step=False)
    return _by_reach(potentials, messages, in_ratios, lambda *rows: (update(*rows),))[0]


@newton_step.register(CPU)
def _newton_step(potentials: Potentials, messages: Tensor, context: Context) -> Tensor:
    in_ratios = partial(_newton_ising, step=True)
    return _by_reach(potentials, messages, in_ratios, lambda rows, at: (newton_step(rows, at, context),))[0]


@newton.register(CPU)
def _newton(potentials: Potentials, start: Tensor, context: Context, tol: float, steps: Tensor) -> FixedPoint:
    def in_ratios(part: Potentials, rows: Tensor) -> FixedPoint:
        return _search_ising(part, start[rows].contiguous(), tol, steps[rows])

    def in_logs(part: Potentials, rows: Tensor) -> FixedPoint:
        return newton(part, start[rows], context, tol, steps[rows])

    return FixedPoint(*_by_reach(potentials, torch.arange(len(start)), in_ratios, in_logs))


@leans_attractive.register(CPU)
def _leans_attractive(potentials: IsingPotentials) -> Tensor:
    edges, out = patches(potentials.structure), np.empty(len(potentials))
    size, couplings = min(edges.size // 8, 1000), as_array(potentials.weights)
    launch(weigh_patches, len(out), size, [couplings.shape[1]], edges, couplings, out)
    return torch.from_numpy(out > 0)


@bethe.register(CPU)
def _bethe(potentials: Potentials, messages: Tensor, correlate: bool) -> tuple[Tensor, Tensor]:
    if not potentials.structure.is_binary:
        return label_bethe(potentials, messages), messages[:, :0]
    forms = (partial(form, correlate=correlate) for form in (_bethe_ising, bethe))
    return _by_reach(potentials, messages, *forms)


@fixed_point_gradient.register(CPU)
def _gradient(
    method: Method,
    potentials: Potentials,
    messages: Tensor,
    context: Context,
    seeds: Tensor,
    slopes: Callable[[], tuple[Tensor, Tensor]] | None = None,
) -> tuple[Tensor, ...]:
    """Fused for the Ising rows whose linear solve holds, and autograd's for the rest."""
    if not potentials.structure.is_binary:
        return label_gradient(method, potentials, messages, context, seeds)
    if not isinstance(potentials, IsingPotentials):
        return fixed_point_gradient(method, potentials, messages, context, seeds)
    structure, count = potentials.structure, len(potentials)
    variables, edges = structure.num_variables, structure.num_pairs
    wiring, solver_memory = _linear_solver(structure if slopes else _NO_GRAPH)
    on_correlations, usable = slopes() if slopes else (messages[:, :0], True)
    usable = usable & _has_arrived(potentials, messages) if slopes else usable
    inputs = _inputs(potentials, messages, on_correlations, seeds)
    outputs = np.empty((count, variables)), np.empty((count, edges)), np.empty(count)
    legs, entries = structure.num_legs, 4 * edges + variables
    memory = GradientMemory(
        variables, legs, variables, edges, legs, legs, entries, variables + 1, *solver_memory
    )
    launch(gradient_ising, count, legs, memory, structure.legs.index, wiring, inputs, outputs)
    on_fields, on_couplings, defects = map(torch.from_numpy, outputs)
    if len(rows := (~((defects <= _MAX_DEFECT) & _in_reach(potentials) & usable)).nonzero()[:, 0]):
        redone = fixed_point_gradient(method, potentials.rows(rows), messages[rows], context, seeds[rows])
        on_fields[rows], on_couplings[rows] = redone[1:]
    return seeds.sum(1), on_fields, on_couplings


def _has_arrived(potentials: IsingPotentials, messages: Tensor) -> Tensor:
    """``[B]``: false where messages that hardly change are still short of the fixed point."""
    coupling, field = survey[CPU](potentials).unbind(1)
    arrived = (coupling < _RIGID) | ((field == 0) & ~messages.any(1))
    if len(rows := (~arrived & _in_reach(potentials)).nonzero()[:, 0]):
        step, updated = (_newton_ising(potentials.rows(rows), messages[rows], x)[0] for x in (True, False))
        distance, residual = row_max(step.abs()), row_max((updated - messages[rows]).abs())
        arrived[rows] = (distance <= _MAX_DISTANCE) | (residual > 10 * _MAX_DISTANCE)
    return arrived


def _inputs(potentials: Potentials, *others: Tensor) -> tuple[np.ndarray, ...]:
    return tuple(map(as_array, (potentials.weights, potentials.fields, *others)))


def _linear_solver(structure: Structure) -> tuple[FrontWiring, tuple[int, int]]:
    """What ``solve_fronts`` needs for BP's N x N system: its wiring, and the sizes of its two buffers."""
    system = linear_system(structure)
    wiring = front_wiring(system, False)
    return wiring, (system.stack_layout[1], int(wiring.panels[-1]))


def _bethe_ising(potentials: Potentials, messages: Tensor, correlate: bool) -> tuple[Tensor, Tensor]:
    structure, count = potentials.structure, len(potentials)
    outputs = np.empty(count), np.empty((count, structure.num_pairs if correlate else 0))
    inputs = _inputs(potentials, messages)
    memory = [structure.num_variables, structure.num_legs, structure.num_pairs, structure.num_pairs]
    launch(bethe_ising, count, structure.num_legs, memory, structure.legs.index, inputs, outputs)
    return potentials.offset + torch.from_numpy(outputs[0]), torch.from_numpy(outputs[1])


def _in_reach(potentials: IsingPotentials) -> Tensor:
    coupling, field = survey[CPU](potentials).unbind(1)
    return field + potentials.structure.max_degree * coupling <= _MAX_REACH


def _by_reach(
    potentials: Potentials, messages: Any, in_ratios: Callable[..., Any], in_logs: Callable[..., Any]
) -> Any:
    """Apply to each row the form that suits it, and put the results back in order."""
    if not isinstance(potentials, IsingPotentials):
        return in_logs(potentials, messages)
    mild = _in_reach(potentials)
    if mild.all() or not mild.any():
        return (in_ratios if mild.all() else in_logs)(potentials, messages)
    parts = [
        compute(potentials.rows(rows), None if messages is None else messages[rows])
        for compute, rows in ((in_ratios, mild), (in_logs, ~mild))
    ]
    order = (~mild).argsort(stable=True).argsort()
    return tuple(torch.cat(results)[order] for results in zip(*parts, strict=True))


def _sweep_ising(potentials: Potentials, start: Tensor | None, options: Sweeps) -> FixedPoint:
    structure, count, parallel = potentials.structure, len(potentials), options.schedule == "parallel"
    outputs = np.empty((count, structure.num_legs)), np.empty(count, np.int64), np.empty(count)
    state = structure.num_legs + structure.num_variables
    memory = [structure.num_pairs, structure.num_variables, state, state * parallel, LANE_FIELDS]
    inputs = _inputs(potentials, potentials.fields[:0] if start is None else start)
    wiring, settings = ising_wiring(structure), (options.limits, float(options.damping), parallel)
    launch(sweep_ising, count, 2 * structure.num_legs, memory, wiring, inputs, settings, outputs)
    return FixedPoint(*map(torch.from_numpy, outputs))


def _sweep_tables(potentials: Potentials, start: Tensor | None, options: Sweeps) -> FixedPoint:
    structure, count, legs = potentials.structure, len(potentials), potentials.structure.num_legs
    start = bounded_start(potentials, start)
    messages = np.zeros((count, legs)) if start is None else as_array(start).copy()
    outputs = messages, np.empty(count, np.int64), np.empty(count)
    memory = [structure.num_entries, structure.num_variables, structure.num_variables, legs, legs]
    memory += [1 << structure.groups[-1].arity, LANE_FIELDS]
    tables = potentials.as_tables()
    if isinstance(potentials, IsingPotentials):
        tables.weights.sub_(potentials.peaks.repeat_interleave(4, 1))
    wiring, inputs = table_wiring(structure, options.schedule, options.seed), _inputs(tables)
    settings = options.limits, float(options.damping)
    launch(sweep_tables, count, 2 * legs, memory, wiring, inputs, settings, outputs)
    return FixedPoint(*map(torch.from_numpy, outputs))


def _launch_newton(potentials: Potentials, messages: Tensor, task: int, tol: float, out: np.ndarray) -> None:
    structure = potentials.structure
    variables, edges, legs = structure.num_variables, structure.num_pairs, structure.num_legs
    wiring, solver_memory = _linear_solver(_NO_GRAPH if task == UPDATE else structure)
    sizes = edges, variables, variables + 1, legs, legs, edges, 4 * edges + variables
    memory = NewtonMemory(*sizes, *solver_memory, *[legs * (task == SEARCH)] * 2)
    size, inputs = edges if task == UPDATE else 4 * edges, _inputs(potentials, messages)
    launch(newton_ising, len(out), size, memory, structure.legs.index, wiring, inputs, task, float(tol), out)


def _newton_ising(potentials: Potentials, messages: Tensor, step: bool) -> tuple[Tensor]:
    out = np.empty(messages.shape)
    _launch_newton(potentials, messages, STEP if step else UPDATE, 0.0, out)
    return (torch.from_numpy(out),)


def _search_ising(potentials: Potentials, messages: Tensor, tol: float, steps: Tensor) -> FixedPoint:
    """``messages`` must be contiguous, and are overwritten. A launch finishes at least half of its rows."""
    allowed = steps.clamp(1, 1 << 52)  # the kernel counts in doubles
    out = as_array(allowed.double()[:, None].repeat(1, 3))
    _launch_newton(potentials, messages, SEARCH, tol, out)
    left, residual, running = torch.from_numpy(out.T.copy())
    iterations = allowed - left.long()
    if len(rows := running.nonzero()[:, 0]):
        later = _search_ising(potentials.rows(rows), messages[rows], tol, left[rows].long())
        messages[rows], residual[rows] = later.messages, later.residual
        iterations[rows] += later.iterations
    return FixedPoint(messages, iterations, residual)
