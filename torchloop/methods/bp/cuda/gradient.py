# mypy: allow-untyped-defs
"""The gradient of ``seed_0 ln(Z_BP z) + seed_1 ln Z_BP`` through BP's fixed point, in one launch.

At fixed messages the value has a slope G in each cavity field, and so ``g = S'S G - G`` in the messages. With
``(I - Jacobian') λ = g``, the messages' response adds λ times the slopes of the update in the parameters.

Races. As in ``newton``: each pass writes only its own places, and a barrier parts it from the next.
"""

import triton
import triton.language as tl

from torchloop.kernels.triton_launch import kernel, quotient
from torchloop.methods.bp.cuda.edges import (
    chances,
    conditionals,
    correlation,
    joint,
    largest,
    largest_of_block,
    load_edge,
    load_ends,
    load_legs,
    store_legs,
    sum_at_variables,
    transposed,
)
from torchloop.methods.bp.cuda.newton import approximate, move


@triton.jit
def _mean(field):
    down, up = chances(2 * field)
    return up - down


@triton.jit
def _store_table(target, edge, slopes, mask, ADD: tl.constexpr, TABLES: tl.constexpr):
    if TABLES:
        for k in tl.static_range(4):
            place = target + 4 * edge + k
            tl.store(place, slopes[k] + tl.load(place, mask, 0) if ADD else slopes[k], mask)
    else:
        slope = (slopes[0] + slopes[3]) - (slopes[1] + slopes[2])
        tl.store(target + edge, slope + tl.load(target + edge, mask, 0) if ADD else slope, mask)


@triton.jit
def _at_fixed_messages(
    model,
    on_correlations,
    on_bethe,
    on_loops,
    on_weights,
    on_cavities,
    graph,
    TABLES: tl.constexpr,
    BLOCK: tl.constexpr,
):
    """In its table's entry, ``ln Z_BP`` has the slope ``p_st``, and c has ``±X - c (P(t|s) + P(s|t)) / 2``,
    where X is that entry's term of c."""
    weights, messages, totals = model
    for first in range(0, graph[2], BLOCK):
        edge = first + tl.arange(0, BLOCK)
        mask = edge < graph[2]
        table, a, b, u_i, u_j = load_edge(weights, messages, totals, graph, edge, mask, TABLES)
        s_00, s_01, s_10, s_11, unit = joint(table, a, b)
        unit = quotient(on_bethe, (s_00 + s_11) + (s_01 + s_10))
        s_00, s_01, s_10, s_11 = s_00 * unit, s_01 * unit, s_10 * unit, s_11 * unit
        if on_loops != 0:
            slope = on_loops * tl.load(on_correlations + edge, mask, 0)
            given_i, given_j = conditionals(table, b), conditionals(transposed(table), a)
            c, agree, differ = correlation(table, given_i, given_j)
            s_00 += slope * (agree - 0.5 * c * (given_i[0] + given_j[0]))
            s_01 -= slope * (differ + 0.5 * c * (given_i[1] + given_j[2]))
            s_10 -= slope * (differ + 0.5 * c * (given_i[2] + given_j[1]))
            s_11 += slope * (agree - 0.5 * c * (given_i[3] + given_j[3]))
        _store_table(on_weights, edge, (s_00, s_01, s_10, s_11), mask, False, TABLES)
        total_i, total_j = load_ends(totals, graph, edge, mask)
        on_a = (s_11 - s_00) + (s_10 - s_01) - on_bethe * _mean(total_i)
        on_b = (s_11 - s_00) - (s_10 - s_01) - on_bethe * _mean(total_j)
        store_legs(on_cavities, edge, on_a, on_b, mask)


@triton.jit
def _residual(direct, total, slopes, pushed, sums, residuals, graph, BLOCK: tl.constexpr):
    """Write ``pushed = G + D' λ``, its ``sums`` at the variables, and ``g - (I - Jacobian') λ``, which is
    ``S'S pushed - pushed - λ``. Gives the largest size of that."""
    tl.debug_barrier()
    for first in range(0, graph[2], BLOCK):
        edge = first + tl.arange(0, BLOCK)
        mask = edge < graph[2]
        d_i, d_j = load_legs(slopes, edge, mask)
        x_i, x_j = load_legs(total, edge, mask)
        g_i, g_j = load_legs(direct, edge, mask)
        store_legs(pushed, edge, g_i + d_j * x_j, g_j + d_i * x_i, mask)
    sum_at_variables(None, pushed, sums, graph, BLOCK)
    sizes = tl.zeros((BLOCK,), sums.dtype.element_ty)
    for first in range(0, 2 * graph[2], BLOCK):
        leg = first + tl.arange(0, BLOCK)
        mask = leg < 2 * graph[2]
        cavity = tl.load(sums + tl.load(graph[0] + leg, mask, 0), mask, 0) - tl.load(pushed + leg, mask, 0)
        residual = cavity - tl.load(total + leg, mask, 0)
        tl.store(residuals + leg, residual, mask)
        sizes = largest(sizes, tl.abs(residual))
    tl.debug_barrier()
    return largest_of_block(sizes)


@triton.jit
def _add_response(
    model, total, poison, on_weights, on_cavities, graph, TABLES: tl.constexpr, BLOCK: tl.constexpr
):
    """The message to i has the slope ``s P(t|s) / 2`` in ``t_st``, and d in the cavity field at j."""
    weights, messages, totals = model
    for first in range(0, graph[2], BLOCK):
        edge = first + tl.arange(0, BLOCK)
        mask = edge < graph[2]
        table, a, b, u_i, u_j = load_edge(weights, messages, totals, graph, edge, mask, TABLES)
        given_i, given_j = conditionals(table, b), conditionals(transposed(table), a)
        x_i, x_j = load_legs(total, edge, mask)
        x_i, x_j = 0.5 * x_i + poison, 0.5 * x_j + poison
        s_00, s_01 = -x_i * given_i[0] - x_j * given_j[0], -x_i * given_i[1] + x_j * given_j[2]
        s_10, s_11 = x_i * given_i[2] - x_j * given_j[1], x_i * given_i[3] + x_j * given_j[3]
        _store_table(on_weights, edge, (s_00, s_01, s_10, s_11), mask, True, TABLES)
        on_a, on_b = load_legs(on_cavities, edge, mask)
        on_a += 2 * x_j * (given_j[3] - given_j[1])
        on_b += 2 * x_i * (given_i[3] - given_i[1])
        store_legs(on_cavities, edge, on_a, on_b, mask)


@kernel
def pull_back(
    weights, fields, messages, seeds, on_correlations, trusted, on_weights, on_fields, scratch, settings,
    wiring, code, stages, num_variables, num_edges, width, length, pool_size, entries, solution,
    first_stage, stop_stage, refinements, TABLES: tl.constexpr, BLOCK: tl.constexpr,
):  # fmt: skip
    """``scratch`` is as ``polish`` left it, and the settings are ``Tolerances``. Without ``refinements``
    z is 1, and nothing needs solving."""
    row, graph, num_legs = tl.program_id(0).to(tl.int64), (wiring, num_variables, num_edges), 2 * num_edges
    weights += row * num_edges * (4 if TABLES else 1)
    on_weights += row * num_edges * (4 if TABLES else 1)
    messages += row * num_legs
    pool = scratch + row * width
    slopes = pool + pool_size
    direct, total = slopes + num_legs, slopes + 2 * num_legs
    residuals, step, totals = slopes + 3 * num_legs, slopes + 4 * num_legs, slopes + 5 * num_legs
    sums, model = totals + num_variables, (weights, messages, totals)
    on_loops = tl.load(seeds + 2 * row)
    on_bethe = on_loops + tl.load(seeds + 2 * row + 1)
    on_loops = tl.where(refinements > 0, on_loops, 0)

    sum_at_variables(fields + row * num_variables, messages, totals, graph, BLOCK)
    on_correlations += row * num_edges
    _at_fixed_messages(model, on_correlations, on_bethe, on_loops, on_weights, direct, graph, TABLES, BLOCK)
    if refinements > 0:
        system = pool, code, length, stages, entries, solution, tl.load(settings)
        for first in range(0, num_legs, BLOCK):
            leg = first + tl.arange(0, BLOCK)
            tl.store(total + leg, 0, leg < num_legs)
        size = tl.zeros((), pool.dtype.element_ty)
        given, extent = tl.zeros_like(size), tl.zeros_like(size)
        done, running = tl.zeros((), tl.int32), refinements > 0
        while running:
            size = _residual(direct, total, slopes, step, sums, residuals, graph, BLOCK)
            given = tl.where(done == 0, size, given)
            running = ~(size <= tl.load(settings + 4) * given) & (done < refinements)
            if running:
                approximate(residuals, step, slopes, graph, system, first_stage, stop_stage, True, BLOCK)
                extent = move(total, step, 1, total, num_legs, BLOCK)
                done += 1
        # A singular system passes when its right-hand side is zero up to rounding.
        is_solved = size <= tl.load(settings + 5) * given + tl.load(settings + 6) * extent
        accepted = tl.load(trusted + row) & (is_solved | (given <= tl.load(settings + 7)))
        if is_solved | ~accepted:
            poison = tl.where(accepted, 0, float("nan"))
            _add_response(model, total, poison, on_weights, direct, graph, TABLES, BLOCK)
    sum_at_variables(None, direct, sums, graph, BLOCK)
    for first in range(0, num_variables, BLOCK):
        variable = first + tl.arange(0, BLOCK)
        mask = variable < num_variables
        slope = on_bethe * _mean(tl.load(totals + variable, mask, 0)) + tl.load(sums + variable, mask, 0)
        tl.store(on_fields + row * num_variables + variable, slope, mask)
