"""Launching BP's kernels, and what is left to the torch engine."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchloop.kernels import trials
from torchloop.kernels.dispatch import CUDA, TORCH
from torchloop.kernels.memory import tile_rows
from torchloop.kernels.triton_launch import BLOCK, REGISTERS, launch
from torchloop.methods.base import Context, Method
from torchloop.methods.bp import fixed_point, phases
from torchloop.methods.bp.bethe import bethe
from torchloop.methods.bp.cuda.beliefs import bethe_value, find_two_phases
from torchloop.methods.bp.cuda.gradient import pull_back
from torchloop.methods.bp.cuda.newton import newton_steps, polish
from torchloop.methods.bp.cuda.sweeps import converge
from torchloop.methods.bp.cuda.wiring import graph_wiring, reals, sweep_wiring
from torchloop.methods.bp.fixed_point import Search, has_two_phases, rescue_by_newton
from torchloop.methods.bp.linearised import has_direct_solve
from torchloop.methods.bp.method import fixed_point_gradient
from torchloop.methods.bp.newton import HALVINGS, LEAST_FALL, newton
from torchloop.methods.bp.plans.linear_system import linear_system, probe
from torchloop.methods.bp.plans.patches import patches
from torchloop.methods.bp.stopping import CHECK_INTERVAL, STALL_FACTOR, FixedPoint, Sweeps, Tolerances
from torchloop.methods.bp.sweeps import sweep
from torchloop.planning.structure import Structure
from torchloop.potentials import IsingPotentials, Potentials
from torchloop.sparse.stages import LinearStages, has_stages, linear_stages
from torchloop.support.indexing import constant

# A variable's messages are added by one thread, so a hub would hold up its program.
_MOST_DEGREE = 256
# A few large instances would leave most of the GPU idle, where torch operations spread each over all of it.
_LARGE_LEGS, _FEW_ROWS = 1 << 15, 32
# Up to here, planning Newton's solve is cheap enough to do without asking whether any row needs it.
_SMALL_LEGS = 1 << 13
_MOST_SWEEPS = (1 << 30) - CHECK_INTERVAL  # the kernels count in 32 bits
# Enough for an Ising model's sweeps not to spill, and few enough that five programs share a multiprocessor.
_SWEEP_REGISTERS = 96
_NO_SYSTEM = LinearStages(
    np.zeros((8, 1), int), np.zeros((1, 3), int), (0, 0, 0), slice(0, 0), slice(0, 0), 0
)


def covers(potentials: Potentials) -> bool:
    structure = potentials.structure
    return (
        structure.is_pairwise
        and structure.is_binary
        and 0 < structure.max_degree <= _MOST_DEGREE
        and len(potentials) >= (_FEW_ROWS if structure.num_legs > _LARGE_LEGS else 1)
    )


def _can_solve(potentials: Potentials) -> bool:
    return (
        covers(potentials)
        and has_direct_solve(potentials)
        and has_stages(linear_system(potentials.structure))
    )


def _launch(
    function: Any, potentials: Potentials, *arguments: Tensor | np.ndarray | int, registers: int = REGISTERS
) -> None:
    """With the weights and fields first, and the plan's arrays on the device."""
    like, tables = potentials.fields, not isinstance(potentials, IsingPotentials)
    placed = (constant(x, like, torch.int32) if isinstance(x, np.ndarray) else x for x in arguments)
    parameters = potentials.weights.contiguous(), like.contiguous()
    launch(function, len(potentials), *parameters, *placed, TABLES=tables, BLOCK=BLOCK, maxnreg=registers)


def _empty(potentials: Potentials) -> FixedPoint:
    count, like = len(potentials), potentials.fields
    messages = like.new_empty(count, potentials.structure.num_legs)
    return FixedPoint(messages, like.new_empty(count, dtype=torch.int64), like.new_empty(count))


@sweep.register(CUDA)
def _sweep(potentials: Potentials, start: Tensor | None, options: Sweeps) -> FixedPoint:
    is_plain = options.schedule in ("sequential", "parallel") and options.max_iter <= _MOST_SWEEPS
    if not (is_plain and covers(potentials)):
        return sweep(potentials, start, options)
    structure, like, parallel = potentials.structure, potentials.fields, options.schedule == "parallel"
    links, variables, pieces = sweep_wiring(structure, parallel)
    found, num_slots = _empty(potentials), links.shape[1]
    reach = math.log(torch.finfo(like.dtype).max) / 4  # as in ``fits_ratios``
    _launch(
        converge,
        potentials,
        found.messages if start is None else start.contiguous(),
        *found,
        like.new_empty(len(like), len(variables) + (3 + parallel) * num_slots),
        reals(structure, options.tol, options.damping, STALL_FACTOR, reach),
        *(links, variables, pieces),
        *(len(pieces), num_slots, len(variables), structure.num_variables, structure.num_legs),
        *(int(start is not None), int(parallel), options.max_iter),
        *(options.max_iter if options.fixed else CHECK_INTERVAL, options.patience),
        registers=_SWEEP_REGISTERS if isinstance(potentials, IsingPotentials) else REGISTERS,
    )
    return found


@bethe.register(CUDA)
def _bethe(potentials: Potentials, messages: Tensor, correlate: bool) -> tuple[Tensor, Tensor]:
    if not covers(potentials):
        return bethe(potentials, messages, correlate)
    structure, count = potentials.structure, len(potentials)
    log_z, correlations = (
        messages.new_empty(count),
        messages.new_empty(count, structure.num_pairs * correlate),
    )
    given = potentials.offset.contiguous(), messages.contiguous()
    outputs = log_z, correlations if correlate else log_z, messages.new_empty(count, structure.num_variables)
    sizes = structure.num_variables, structure.num_pairs, int(correlate)
    _launch(bethe_value, potentials, *given, *outputs, graph_wiring(structure), *sizes)
    return log_z, correlations


@has_two_phases.register(CUDA)
def _has_two_phases(potentials: IsingPotentials, context: Context) -> Tensor:
    if not covers(potentials):
        return has_two_phases(potentials, context)
    structure, edges = potentials.structure, patches(potentials.structure)
    verdicts = potentials.fields.new_empty(len(potentials), dtype=torch.bool)
    sizes = *edges.shape, structure.num_variables, structure.num_pairs, structure.max_degree - 1
    _launch(find_two_phases, potentials, verdicts, reals(structure, phases.LEAST_NET_SHARE), edges, *sizes)
    return verdicts


def _system(potentials: Potentials, plan: LinearStages) -> tuple[int, tuple[np.ndarray | int, ...]]:
    """The width of an instance's scratch, and the arguments that the kernels with a solve share."""
    structure = potentials.structure
    width = plan.size + 5 * structure.num_legs + 2 * structure.num_variables
    tables = graph_wiring(structure), plan.code, plan.stages
    sizes = structure.num_variables, structure.num_pairs, width, plan.code.shape[1], plan.size
    return width, (*tables, *sizes, plan.entries.start, plan.solution.start)


def _newton_trial(like: Tensor, is_ising: bool, is_fused: bool) -> list[Tensor]:
    """Three steps from afar on a wheel, since a trial of whole calls converges without any."""
    rim, random = range(1, 7), np.random.default_rng(0)
    wheel = Structure(7, [edge for k in rim for edge in ((0, k), tuple(sorted((k, k % 6 + 1))))])
    fields, couplings, start = (like.new_tensor(random.uniform(-0.6, 0.6, (2, size))) for size in (7, 12, 24))
    ising, engine = IsingPotentials(wheel, fields[:, 0], fields, couplings), CUDA if is_fused else TORCH
    steps = torch.full((2,), 3, device=like.device)
    return [
        newton[engine](ising if is_ising else ising.as_tables(), 4 * start, Context(engine), 0.0, steps)[0]
    ]


def _run_newton(potentials: Potentials, found: FixedPoint, tol: float, limits: Tensor, *resume: int) -> None:
    structure, like = potentials.structure, potentials.fields
    is_ising = isinstance(potentials, IsingPotentials)
    trials.verify(like.device, (__name__, like.dtype, is_ising), partial(_newton_trial, like, is_ising))
    plan, shift = linear_stages(linear_system(structure)), Tolerances.of(like.dtype).shift
    settings = reals(structure, shift, tol, LEAST_FALL, 0.5**HALVINGS, fixed_point.RUNAWAY)
    width, system = _system(potentials, plan)
    scratch = like.new_empty(min(len(like), tile_rows(like, width)), width)
    for first in range(0, len(like), len(scratch)):
        rows = slice(first, first + len(scratch))
        state = (tensor[rows] for tensor in (*found, limits))
        _launch(
            newton_steps, potentials.rows(rows), *state, scratch, settings, *system, plan.bounds[1], *resume
        )


@newton.register(CUDA)
def _newton(potentials: Potentials, start: Tensor, context: Context, tol: float, steps: Tensor) -> FixedPoint:
    if not _can_solve(potentials):
        return newton(potentials, start, context, tol, steps)
    found = _empty(potentials)
    found.messages.copy_(start)
    _run_newton(potentials, found, tol, steps.contiguous(), 0, 0, 0)
    return found


@rescue_by_newton.register(CUDA)
def _rescue_by_newton(search: Search, potentials: Potentials, found: FixedPoint) -> None:
    """A program whose row has converged ends at once, so the host need not know which those are."""
    in_place = all(tensor.is_contiguous() for tensor in found) and search.max_iter <= _MOST_SWEEPS
    if not (in_place and potentials.structure.num_legs <= _SMALL_LEGS and _can_solve(potentials)):
        return rescue_by_newton(search, potentials, found)
    _run_newton(potentials, found, search.tol, found.iterations, 1, search.max_iter, fixed_point.NEWTON_STEPS)


@fixed_point_gradient.register(CUDA)
def _gradient(
    method: Method,
    potentials: Potentials,
    messages: Tensor,
    context: Context,
    seeds: Tensor,
    slopes: Callable[[Tensor], tuple[Tensor, Tensor]] | None = None,
) -> tuple[Tensor, ...]:
    """One factorisation serves the last Newton step and the adjoint's solve."""
    if not (_can_solve if slopes else covers)(potentials):
        return fixed_point_gradient(method, potentials, messages, context, seeds)
    structure, count, limits = potentials.structure, len(potentials), Tolerances.of(messages.dtype)
    plan = linear_stages(linear_system(structure)) if slopes else _NO_SYSTEM
    width, system = _system(potentials, plan)
    scratch, trusted = messages.new_empty(count, width), messages.new_empty(count, dtype=torch.bool)
    settings, (polishes, refinements) = reals(structure, *limits), limits.rounds(context.static)
    at, on_correlations, usable = messages.contiguous(), messages, None
    if slopes:
        at = messages.clone(memory_format=torch.contiguous_format)
        arrays = at, trusted, scratch, settings, constant(probe(structure), at)
        _launch(polish, potentials, *arrays, *system, plan.bounds[1], polishes)
        on_correlations, usable = slopes(at)
        if context.static:
            on_correlations = on_correlations.where(usable[:, None], math.nan)
    on_fields, on_weights = (messages.new_empty(tensor.shape) for tensor in potentials.tensors[1:])
    given = at, seeds.contiguous(), on_correlations.contiguous(), trusted
    solves = *plan.bounds[1:], refinements if slopes else 0
    _launch(pull_back, potentials, *given, on_weights, on_fields, scratch, settings, *system, *solves)
    if usable is not None and not context.static and not usable.all():
        rows = (~usable).nonzero()[:, 0]
        redone = fixed_point_gradient(method, potentials.rows(rows), messages[rows], context, seeds[rows])
        on_fields[rows], on_weights[rows] = redone[1:]
    return seeds.sum(1), on_fields, on_weights
