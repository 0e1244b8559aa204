# mypy: allow-untyped-defs
"""Newton's method, whole, in one launch, on the shifted system that ``bp/linearised.py`` derives.

An edge's block of D is ``[[0, d_i], [d_j, 0]]``, so ``E = [[s, -d_i], [-d_j, s]] / (s^2 - d_i d_j)`` for the
shift s. A ``system`` is an instance's pool, ``linear_stages`` for it, where M starts and the solution, and s.

Races. Programs share nothing that is written. Each pass over the edges or legs writes only its own places, in
arrays that it reads at those same places or not at all, and a barrier parts it from the next pass.
``sparse.cuda`` argues for the stages. Every branch is on a scalar that all threads share.
"""

import triton
import triton.language as tl

from torchloop.kernels.triton_launch import kernel, quotient
from torchloop.methods.bp.cuda.edges import (
    conditionals,
    largest,
    largest_of_block,
    load_edge,
    load_ends,
    load_legs,
    message,
    store_legs,
    sum_at_variables,
    transposed,
)
from torchloop.sparse.cuda import run_stages


@triton.jit
def _linearise(
    weights, fields, messages, totals, defects, slopes, graph, TABLES: tl.constexpr, BLOCK: tl.constexpr
):
    """Write ``F(u) - u`` and the d of each leg. Gives the former's sum of squares and largest size."""
    sum_at_variables(fields, messages, totals, graph, BLOCK)
    squares = tl.zeros((BLOCK,), totals.dtype.element_ty)
    sizes = tl.zeros_like(squares)
    for first in range(0, graph[2], BLOCK):
        edge = first + tl.arange(0, BLOCK)
        mask = edge < graph[2]
        table, a, b, u_i, u_j = load_edge(weights, messages, totals, graph, edge, mask, TABLES)
        to_i, to_j = message(table, b, TABLES) - u_i, message(transposed(table), a, TABLES) - u_j
        given_i, given_j = conditionals(table, b), conditionals(transposed(table), a)
        store_legs(defects, edge, to_i, to_j, mask)
        store_legs(slopes, edge, given_i[3] - given_i[1], given_j[3] - given_j[1], mask)
        squares += to_i * to_i + to_j * to_j
        sizes = largest(sizes, largest(tl.abs(to_i), tl.abs(to_j)))
    tl.debug_barrier()
    return tl.sum(squares, 0), largest_of_block(sizes)


@triton.jit
def approximate(
    rhs, out, slopes, graph, system, first_stage, stop_stage, TRANSPOSED: tl.constexpr, BLOCK: tl.constexpr
):
    """As ``Linearised.approximate``, into ``out``; gives its largest size. A transposed solve reuses the
    factors that the last plain one left in the pool."""
    pool, code, length, stages, entries, solution, shift = system
    for first in range(0, graph[2], BLOCK):
        edge = first + tl.arange(0, BLOCK)
        mask = edge < graph[2]
        d_i, d_j = load_legs(slopes, edge, mask)
        b_i, b_j = load_legs(rhs, edge, mask)
        both = d_i * d_j
        inverse = quotient(1, shift * shift - both)
        if TRANSPOSED:
            to_i, to_j = shift * d_j * b_j - both * b_i, shift * d_i * b_i - both * b_j
        else:
            to_i, to_j = shift * b_i - d_i * b_j, shift * b_j - d_j * b_i
            store_legs(pool + entries, 2 * edge, both * inverse, -shift * d_i * inverse, mask)
            store_legs(pool + entries, 2 * edge + 1, -shift * d_j * inverse, both * inverse, mask)
        store_legs(out, edge, to_i * inverse, to_j * inverse, mask)
    tl.store(pool, 0)
    tl.store(pool + 1, 1)
    sum_at_variables(None, out, pool + entries + 4 * graph[2], graph, BLOCK)
    run_stages(pool, code, length, stages, first_stage, stop_stage, 0, 1, 1, BLOCK)
    sizes = tl.zeros((BLOCK,), out.dtype.element_ty)
    for first in range(0, graph[2], BLOCK):
        edge = first + tl.arange(0, BLOCK)
        mask = edge < graph[2]
        d_i, d_j = load_legs(slopes, edge, mask)
        b_i, b_j = load_legs(rhs, edge, mask)
        y_i, y_j = load_ends(pool + solution, graph, edge, mask)
        if TRANSPOSED:
            b_i, b_j, d_i, d_j = b_i + y_i, b_j + y_j, d_j, d_i
        else:
            b_i, b_j = b_i + d_i * y_j, b_j + d_j * y_i
        inverse = quotient(1, shift * shift - d_i * d_j)
        x_i, x_j = (shift * b_i - d_i * b_j) * inverse, (shift * b_j - d_j * b_i) * inverse
        store_legs(out, edge, x_i, x_j, mask)
        sizes = largest(sizes, largest(tl.abs(x_i), tl.abs(x_j)))
    tl.debug_barrier()
    return largest_of_block(sizes)


@triton.jit
def move(source, direction, scale, target, size, BLOCK: tl.constexpr):
    """``target = source + scale * direction``, or a copy if ``direction`` is None. Gives its largest size."""
    sizes = tl.zeros((BLOCK,), target.dtype.element_ty)
    for first in range(0, size, BLOCK):
        place = first + tl.arange(0, BLOCK)
        value = tl.load(source + place, place < size, 0)
        if direction is not None:
            value += scale * tl.load(direction + place, place < size, 0)
        tl.store(target + place, value, place < size)
        sizes = largest(sizes, tl.abs(value))
    tl.debug_barrier()
    return largest_of_block(sizes)


@kernel
def newton_steps(
    weights, fields, messages, iterations, residuals, limits, scratch, settings, wiring, code, stages,
    num_variables, num_edges, width, length, pool_size, entries, solution, stop_stage,
    resume, budget, most_steps, TABLES: tl.constexpr, BLOCK: tl.constexpr,
):  # fmt: skip
    """As ``newton``, with ``messages`` as the start and the result, and at most ``limits`` steps.

    To ``resume`` is to be ``rescue_by_newton``: the three outputs come in as a ``FixedPoint``. Every thread
    loads an instance's count and residual before the first barrier, and they are stored after the last.
    """
    row, graph, num_legs = tl.program_id(0).to(tl.int64), (wiring, num_variables, num_edges), 2 * num_edges
    tol, least_fall, least_scale = tl.load(settings + 1), tl.load(settings + 2), tl.load(settings + 3)
    earlier = tl.load(iterations + row, resume != 0, 0)
    earlier_residual = tl.load(residuals + row, resume != 0, float("nan"))
    steps = tl.load(limits + row, resume == 0, 0)
    if resume:
        steps = tl.minimum(budget - earlier, most_steps)
    if (resume == 0) | (~(earlier_residual <= tol) & (steps > 0)):
        weights += row * num_edges * (4 if TABLES else 1)
        fields += row * num_variables
        messages += row * num_legs
        pool = scratch + row * width
        system = pool, code, length, stages, entries, solution, tl.load(settings)
        slopes = pool + pool_size
        defects, direction, trial = slopes + num_legs, slopes + 2 * num_legs, slopes + 3 * num_legs
        here, totals = slopes + 4 * num_legs, slopes + 5 * num_legs
        extent = move(messages, None, 0, trial, num_legs, BLOCK)
        squares, residual, scale = tl.zeros_like(tol), tl.zeros_like(tol), tl.zeros_like(tol)
        done, running = tl.zeros((), tl.int64), num_edges > 0
        while running:
            new_squares, size = _linearise(
                weights, fields, trial, totals, defects, slopes, graph, TABLES, BLOCK
            )
            if (done == 0) | (new_squares < squares * (1 - least_fall * scale)):
                extent = move(trial, None, 0, here, num_legs, BLOCK)
                squares, residual, scale = new_squares, size, tl.full((), 1, tol.dtype)
                running = (residual > tol) & ((done < steps) | (done == 0))
                if running:
                    approximate(defects, direction, slopes, graph, system, 0, stop_stage, False, BLOCK)
                    done += 1
            else:
                scale *= 0.5
                running = scale > least_scale
            if running:
                move(here, direction, scale, trial, num_legs, BLOCK)
        if TABLES:
            residual = tl.where((resume == 0) | (extent < tl.load(settings + 4)), residual, float("inf"))
        if (residual < earlier_residual) | (earlier_residual != earlier_residual):
            move(here, None, 0, messages, num_legs, BLOCK)
            tl.store(residuals + row, residual)
        tl.store(iterations + row, earlier + done)


@triton.jit
def _is_determined(messages, probe, slopes, settings, graph, system, stop_stage, BLOCK: tl.constexpr):
    """As ``Linearised.is_determined``, in the two arrays that follow the slopes."""
    num_legs, arrived, least_gap = 2 * graph[2], tl.load(settings + 2), tl.load(settings + 8)
    given, found = slopes + num_legs, slopes + 2 * num_legs
    steepest = tl.zeros((BLOCK,), slopes.dtype.element_ty)
    for first in range(0, num_legs, BLOCK):
        leg = first + tl.arange(0, BLOCK)
        steepest = largest(steepest, tl.abs(tl.load(slopes + leg, leg < num_legs, 0)))
    before, size = tl.zeros_like(least_gap), tl.zeros_like(least_gap)
    if largest_of_block(steepest) >= 1 - least_gap:
        for first in range(0, num_legs, BLOCK):
            leg = first + tl.arange(0, BLOCK)
            is_sent = tl.abs(tl.load(messages + leg, leg < num_legs, 0)) > arrived
            tl.store(found + leg, tl.load(probe + leg, is_sent, 0), leg < num_legs)
        tl.debug_barrier()
        for _ in range(2):
            before = move(found, None, 0, given, num_legs, BLOCK)
            if before != 0:
                size = approximate(given, found, slopes, graph, system, 0, stop_stage, False, BLOCK)
    return (before == 0) | (size * least_gap <= before)


@kernel
def polish(
    weights, fields, messages, trusted, scratch, settings, probe, wiring, code, stages,
    num_variables, num_edges, width, length, pool_size, entries, solution, stop_stage, steps,
    TABLES: tl.constexpr, BLOCK: tl.constexpr,
):  # fmt: skip
    """As ``linearised.polished``, in place, with ``Tolerances`` as the settings. It leaves the last factors
    and the slopes at the new messages in ``scratch``."""
    row, graph, num_legs = tl.program_id(0).to(tl.int64), (wiring, num_variables, num_edges), 2 * num_edges
    weights += row * num_edges * (4 if TABLES else 1)
    fields += row * num_variables
    messages += row * num_legs
    pool = scratch + row * width
    system = pool, code, length, stages, entries, solution, tl.load(settings)
    slopes = pool + pool_size
    defects, step, totals = slopes + num_legs, slopes + 2 * num_legs, slopes + 5 * num_legs
    near, arrived, most_gain = tl.load(settings + 1), tl.load(settings + 2), tl.load(settings + 3)
    left, running, is_trusted = tl.maximum(steps, 0), steps > 0, steps > 0
    while running:
        residual = _linearise(weights, fields, messages, totals, defects, slopes, graph, TABLES, BLOCK)[1]
        running = left > 0
        if running:
            size = approximate(defects, step, slopes, graph, system, 0, stop_stage, False, BLOCK)
            size = tl.where(residual == 0, 0, size)
            is_last = (left == 1) & (steps > 1)
            is_trusted = (size <= tl.where(is_last, arrived, near)) | (size <= most_gain * residual)
            left, running = (
                tl.where(size > arrived, left - 1, 0),
                is_trusted & (residual <= near) & (residual > 0),
            )
            if running:
                move(messages, step, 1, messages, num_legs, BLOCK)
    is_determined = _is_determined(messages, probe, slopes, settings, graph, system, stop_stage, BLOCK)
    tl.store(trusted + row, is_trusted & is_determined)
