"""The Bethe value, the correlations and the gradient of an Ising model at BP's fixed point.

For an edge with ``w = exp(2J)`` and cavity ratios A and B, the belief is proportional to
``[[w, B], [A, wAB]]`` and ``c = (w^2 - 1) sqrt(AB / ((wA + 1)(A + w)(wB + 1)(B + w)))``.
"""

import math
from typing import Any, NamedTuple

from torchloop.kernels.lanes import (
    buffers,
    exp,
    expm1,
    exponent,
    gather,
    kernel,
    log,
    maximum,
    num_lanes,
    power_of_two,
    quotient,
    scatter,
    sqrt,
    subroutine,
    zero,
)
from torchloop.kernels.rows import fetch_ahead, load_rows, next_block, store_rows
from torchloop.sparse.cpu.linear_solve import solve_fronts

_LN2 = math.log(2)


@subroutine
def _load_cavities(
    receivers: Any, messages: Any, first: int, count: int, totals: Any, cavity: Any, nothing: Any
) -> None:
    """``totals`` comes in as h and leaves as H; ``cavity`` becomes ``exp(2 (H - u))`` for each leg."""
    load_rows(messages, first, count, cavity, nothing)
    for leg in range(len(receivers)):
        totals[receivers[leg]] += cavity[leg]
    for leg in range(len(receivers)):
        fetch_ahead(messages, first + count, num_lanes(nothing), leg)
        cavity[leg] = exp(2.0 * (totals[receivers[leg]] - cavity[leg]))


@subroutine
def _weight(coupling: Any) -> tuple[Any, Any]:
    """``w`` and ``w^2 - 1``, both to full relative precision."""
    weight = exp(2.0 * coupling)
    return weight, expm1(2.0 * coupling) * (weight + 1.0)


@kernel
def bethe_ising(token: Any, counter: Any, scratch: Any, receivers: Any, inputs: Any, outputs: Any) -> None:
    """``Z_BP = prod_i e^-h (1 + P_i) * prod_e e^-J (w + A + B + wAB) / ((1 + P_i)(1 + P_j))``."""
    (couplings, fields, messages), (log_z, correlations) = inputs, outputs
    nothing, num_edges = zero(token), couplings.shape[1]
    totals, cavity, weights, gaps = buffers(scratch, nothing)
    while True:
        first, count = next_block(counter, len(token), len(log_z))
        if count == 0:
            return
        load_rows(fields, first, count, totals, nothing)
        load_rows(couplings, first, count, weights, nothing)
        linear, lost, product, twos = nothing, nothing, nothing + 1.0, nothing
        for variable in range(fields.shape[1]):
            linear, lost = _plus(linear, lost, -totals[variable])
        _load_cavities(receivers, messages, first, count, totals, cavity, nothing)
        for variable in range(fields.shape[1]):
            fetch_ahead(fields, first + count, len(token), variable)
            totals[variable] = 1.0 + exp(2.0 * totals[variable])
        # Powers of two are taken out of each term first, which keeps the running product's chain short.
        for variable in range(fields.shape[1]):
            product, twos = _times(product, twos, totals[variable], variable)
        for edge in range(num_edges):
            fetch_ahead(couplings, first + count, len(token), edge)
            linear, lost = _plus(linear, lost, -weights[edge])
            weights[edge], gaps[edge] = _weight(weights[edge])
        for edge in range(num_edges):
            fetch_ahead(correlations, first, len(token), edge)
            weight = weights[edge]
            a, b = cavity[2 * edge], cavity[2 * edge + 1]
            a_up, b_up = weight * a + 1.0, weight * b + 1.0
            norm = totals[receivers[2 * edge]] * totals[receivers[2 * edge + 1]]
            product, twos = _times(product, twos, quotient(a_up * b + (a + weight), norm), edge)
            if correlations.shape[1]:
                spread = sqrt(quotient(a, a_up * (a + weight)) * quotient(b, b_up * (b + weight)))
                gaps[edge] *= spread
        store_rows(gaps, correlations, first, count)
        scatter(log_z, first, 1, count, linear + _LN2 * twos + (lost + log(product)))


@subroutine
def _plus(total: Any, lost: Any, term: Any) -> tuple[Any, Any]:
    """A running sum, and what it has rounded away: equal terms round the same way, so that would pile up."""
    grown = total + term
    return grown, lost + (term - (grown - total))


@subroutine
def _times(product: Any, twos: Any, term: Any, index: int) -> tuple[Any, Any]:
    """``product * 2^twos`` times a positive term. Each factor kept is in [1, 2), so 256 cannot overflow."""
    shift = exponent(term)
    product, twos = product * (term * power_of_two(-shift)), twos + shift
    if index & 255 == 0:
        shift = exponent(product)
        product, twos = product * power_of_two(-shift), twos + shift
    return product, twos


class GradientMemory(NamedTuple):
    """The buffers of ``gradient_ising``, or their sizes."""

    totals: Any  # [N]: H, then the magnetisation, then the residual of the system
    cavity: Any  # [legs]
    on_h: Any  # [N]
    on_j: Any  # [E]
    direct: Any  # [legs]: λ where μ = 0
    in_coupling: Any  # [legs]: T
    entries: Any  # the system: a 2 x 2 block for each edge, then the right-hand side [N]
    mu: Any  # [N + 1]
    work: Any
    panels: Any


@kernel
def gradient_ising(
    token: Any, counter: Any, scratch: Any, receivers: Any, system: Any, inputs: Any, outputs: Any
) -> None:
    """The gradient of ``seed_0 ln(Z_BP z) + seed_1 ln Z_BP``; without slopes, z counts as 1.

    A message depends on its cavity field with slope D and on J with slope T, and ``ln z`` on a cavity field
    directly with slope g. The total slopes satisfy ``λ_a = g_a + D_a (μ_j - λ_b)`` on each edge (i, j) and
    ``μ_i = sum λ``. Solving each edge for its two λ leaves an N x N system for μ, the gradient in h.
    ``defects`` gets that system's residual, plus the rounding that a nearly hard edge amplifies.
    """
    (couplings, fields, messages, slopes, seeds), (on_fields, on_couplings, defects) = inputs, outputs
    nothing, num_edges, num_variables = zero(token), couplings.shape[1], fields.shape[1]
    memory, corrected = GradientMemory(*buffers(scratch, nothing)), slopes.shape[1] > 0
    while True:
        first, count = next_block(counter, len(token), len(defects))
        if count == 0:
            return
        on_loops = gather(seeds, 2 * first, 2, count, nothing)
        on_bethe, defect = on_loops + gather(seeds, 2 * first + 1, 2, count, nothing), nothing
        load_rows(fields, first, count, memory.totals, nothing)
        _load_cavities(receivers, messages, first, count, memory.totals, memory.cavity, nothing)
        for variable in range(num_variables):
            excess = expm1(2.0 * memory.totals[variable])
            memory.totals[variable] = memory.on_h[variable] = quotient(excess, excess + 2.0)
            memory.entries[4 * num_edges + variable] = nothing
        for edge in range(num_edges):
            weight, gap = _weight(gather(couplings, first * num_edges + edge, num_edges, count, nothing))
            memory.on_j[edge] = on_bethe * _edge_belief(memory, receivers, edge, weight, gap)
            if corrected:
                slope = gather(slopes, first * num_edges + edge, num_edges, count, nothing)
                gain = _linearise_edge(memory, receivers, edge, weight, gap, slope, on_loops)
                defect = maximum(abs(gain), defect)
        for variable in range(num_variables):
            memory.on_h[variable] *= on_bethe
        if corrected:
            solve_fronts(
                system, memory.entries, memory.work, memory.panels, memory.mu, num_variables, nothing
            )
            defect = _add_response(memory, receivers, num_variables, on_loops, defect * 1e-16)
        store_rows(memory.on_h, on_fields, first, count)
        store_rows(memory.on_j, on_couplings, first, count)
        scatter(defects, first, 1, count, defect)


@subroutine
def _edge_belief(memory: Any, receivers: Any, edge: int, weight: Any, gap: Any) -> Any:
    """Add the edge's share of ``d ln Z_BP / dh``, and return ``d ln Z_BP / dJ``, the mean of its product."""
    i, j = receivers[2 * edge], receivers[2 * edge + 1]
    a, b = memory.cavity[2 * edge], memory.cavity[2 * edge + 1]
    norm = 1.0 / (weight * (a * b + 1.0) + (a + b))
    common, skew = weight * (a * b - 1.0) * norm, (a - b) * norm
    memory.on_h[i] += common + skew - memory.totals[i]
    memory.on_h[j] += common - skew - memory.totals[j]
    return (quotient(gap, weight + 1.0) * (a * b + 1.0) + (a - 1.0) * (b - 1.0)) * norm


@subroutine
def _linearise_edge(
    memory: Any, receivers: Any, edge: int, weight: Any, gap: Any, slope: Any, seed: Any
) -> Any:
    """Add the slope of ``ln z`` in J at fixed messages, and enter the edge in the system for μ.

    ``slope`` is that of ``ln z`` in the edge's correlation. Returns the gain ``1 / (1 - D_a D_b)``.
    """
    a, b = memory.cavity[2 * edge], memory.cavity[2 * edge + 1]
    over_a = quotient(1.0, (weight * a + 1.0) * (a + weight))
    over_b = quotient(1.0, (weight * b + 1.0) * (b + weight))
    d_a, d_b, slope = gap * a * over_a, gap * b * over_b, slope * sqrt((a * over_a) * (b * over_b))
    t_a, t_b = weight * (a * a - 1.0) * over_a, weight * (b * b - 1.0) * over_b
    g_a, g_b, gain = -slope * gap * t_a, -slope * gap * t_b, 1.0 / (1.0 - d_a * d_b)
    memory.on_j[edge] += seed * slope * (2.0 * (weight * weight + 1.0) - gap * (d_a + d_b))
    memory.entries[4 * edge] = memory.entries[4 * edge + 3] = d_a * d_b * gain
    memory.entries[4 * edge + 1], memory.entries[4 * edge + 2] = -d_a * gain, -d_b * gain
    memory.in_coupling[2 * edge], memory.in_coupling[2 * edge + 1] = t_a, t_b
    memory.direct[2 * edge] = (g_a - d_a * g_b) * gain
    memory.direct[2 * edge + 1] = (g_b - d_b * g_a) * gain
    for leg in range(2 * edge, 2 * edge + 2):
        memory.entries[2 * len(receivers) + receivers[leg]] += memory.direct[leg]
    return gain


@subroutine
def _add_response(memory: Any, receivers: Any, num_variables: int, seed: Any, defect: Any) -> Any:
    """Add what ``ln z`` gains as the messages move. Returns the largest of ``defect`` and the residuals."""
    mu, entries, residuals = memory.mu, memory.entries, memory.totals
    for variable in range(num_variables):
        memory.on_h[variable] += seed * mu[variable]
        residuals[variable] = mu[variable]
    for edge in range(len(receivers) // 2):
        i, j = receivers[2 * edge], receivers[2 * edge + 1]
        lambda_a = memory.direct[2 * edge] - entries[4 * edge] * mu[i] - entries[4 * edge + 1] * mu[j]
        lambda_b = memory.direct[2 * edge + 1] - entries[4 * edge + 2] * mu[i] - entries[4 * edge + 3] * mu[j]
        t_a, t_b = memory.in_coupling[2 * edge], memory.in_coupling[2 * edge + 1]
        memory.on_j[edge] += seed * (t_a * (mu[j] - lambda_b) + t_b * (mu[i] - lambda_a))
        residuals[i] -= lambda_a
        residuals[j] -= lambda_b
    for variable in range(num_variables):
        defect = maximum(abs(residuals[variable]), defect) + residuals[variable] * 0.0
    return defect
