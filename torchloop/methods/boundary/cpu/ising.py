"""An Ising model's gates on lanes, and its gradient from their environments.

This is ``gates.gates`` for tables ``exp(J s t)``. A half is four lanes, by ``(s, x)``.
"""

import math
from typing import Any

from torchloop.kernels.lanes import (
    buffers,
    exp,
    if_greater,
    kernel,
    maximum,
    minimum,
    sqrt,
    subroutine,
    zero,
)
from torchloop.kernels.rows import fetch_ahead, load_rows, next_block, store_rows
from torchloop.methods.boundary.cpu.gauge import find_flows, sign_of
from torchloop.methods.boundary.cpu.passes import contract_lanes, environment, pop, push, sizes, store_summary
from torchloop.methods.boundary.gates import LEAST_COUPLING

_WEAKEST = math.exp(-2 * LEAST_COUPLING)


@subroutine
def _total_size(values: Any, count: int, nothing: Any) -> Any:
    """``sum |values|``, compensated, since equal terms all round the same way."""
    total, excess = nothing, nothing
    for index in range(count):
        term, before = abs(values[index]) - excess, total
        total = before + term
        excess = (total - before) - term
    return total


@subroutine
def _put_half(halves: Any, at: int, sign: Any, diagonal: Any, upper: Any, lower: Any) -> None:
    """``[[diagonal, upper], [lower, diagonal]]``, with its rows swapped where the sign is negative."""
    halves[at], halves[at + 2] = (
        if_greater(sign, 0.0, diagonal, lower),
        if_greater(sign, 0.0, lower, diagonal),
    )
    halves[at + 1], halves[at + 3] = (
        if_greater(sign, 0.0, upper, diagonal),
        if_greater(sign, 0.0, diagonal, upper),
    )


@subroutine
def _split_edges(
    edges: Any,
    couplings: Any,
    flows: Any,
    fields: Any,
    halves: Any,
    slopes: Any,
    with_slopes: bool,
    nothing: Any,
) -> None:
    """Both halves of each edge, and the second's derivative in J. Moves the flows into ``fields``."""
    one = nothing + 1.0
    for edge in range(len(edges)):
        sign, size, flow = sign_of(couplings[edge]), abs(couplings[edge]), flows[edge]
        fields[edges[edge, 0]] += flow
        fields[edges[edge, 1]] -= sign * flow
        halves[8 * edge], halves[8 * edge + 1] = exp(2.0 * (flow - size)), exp(-2.0 * (flow + size))
    # One loop would be a chain too long for the processor to overlap with the next edge's.
    for edge in range(len(edges)):
        sign, upper, lower = sign_of(couplings[edge]), halves[8 * edge], halves[8 * edge + 1]
        differ = sqrt(upper * lower)
        raised = minimum(differ, _WEAKEST)
        damping = _WEAKEST / (maximum(differ, _WEAKEST) * (1.0 + sqrt(1.0 - raised * raised)))
        u, v, mixed = damping * upper, damping * lower, damping * differ * differ
        inverse = 1.0 / (1.0 - u * v)
        _put_half(halves, 8 * edge, one, one, u, v)
        _put_half(
            halves, 8 * edge + 4, sign, inverse * (1.0 - mixed), inverse * (lower - v), inverse * (upper - u)
        )
        if with_slopes:
            inverse *= sign
            _put_half(
                slopes,
                4 * edge,
                sign,
                inverse * (1.0 + mixed),
                -inverse * (lower + v),
                -inverse * (upper + u),
            )
    for entry, value in enumerate((1.0, 0.0, 0.0, 1.0, 1.0, 0.0, 1.0, 0.0)):
        halves[8 * len(edges) + entry] = nothing + value


@subroutine
def _weigh(fields: Any, count: int, weights: Any, nothing: Any) -> None:
    for variable in range(count):
        field = fields[variable]
        small = exp(-2.0 * abs(field))
        weights[2 * variable] = if_greater(field, 0.0, small, 1.0)
        weights[2 * variable + 1] = if_greater(field, 0.0, 1.0, small)
    weights[2 * count], weights[2 * count + 1] = nothing + 1.0, nothing + 1.0


@subroutine
def _build_gate(memory: Any, step: Any, fixed: Any, recipe: Any, weights: Any, halves: Any) -> None:
    variable, leg, wide, narrow, entry = 2 * recipe[1], 4 * recipe[2], 4 * recipe[3], 4 * recipe[4], step.gate
    for x in range(2):
        down, up = weights[variable] * halves[leg + x], weights[variable + 1] * halves[leg + 2 + x]
        for m in range(sizes(step, fixed)[3]):
            low, high = down * halves[wide + m], up * halves[wide + 2 + m]
            for n in range(sizes(step, fixed)[4]):
                memory[entry] = low * halves[narrow + n] + high * halves[narrow + 2 + n]
                entry += 1


@subroutine
def _read_gate(
    memory: Any,
    start: int,
    step: Any,
    fixed: Any,
    recipe: Any,
    weights: Any,
    halves: Any,
    slopes: Any,
    gradient: Any,
    variables: int,
    edges: int,
    nothing: Any,
) -> None:
    """The mean of the spin that the gate weighs, and of each edge whose second half it holds."""
    legs, (wide, narrow) = (recipe[2], recipe[3], recipe[4]), sizes(step, fixed)[3:]
    total, spin, sums = nothing, nothing, (nothing, nothing, nothing)
    for s in range(2):
        # For a first half or a fixed one, the sum is of no use and is dropped.
        value = 4 * legs[0] + 2 * s, 4 * legs[1] + 2 * s, 4 * legs[2] + 2 * s
        slope = legs[0] // 2 * 4 + 2 * s, legs[1] // 2 * 4 + 2 * s, legs[2] // 2 * 4 + 2 * s
        for x in range(2):
            plain, by_wide, by_narrow = nothing, nothing, nothing
            for m in range(wide):
                for n in range(narrow):
                    entry = weights[2 * recipe[1] + s] * memory[start + (x * wide + m) * narrow + n]
                    plain += entry * halves[value[1] + m] * halves[value[2] + n]
                    by_wide += entry * halves[value[2] + n] * slopes[slope[1] + m]
                    by_narrow += entry * halves[value[1] + m] * slopes[slope[2] + n]
            half = halves[value[0] + x]
            total, spin = total + plain * half, spin + (2.0 * s - 1.0) * plain * half
            sums = (
                sums[0] + plain * slopes[slope[0] + x],
                sums[1] + by_wide * half,
                sums[2] + by_narrow * half,
            )
    inverse = 1.0 / total
    if recipe[1] < variables:
        gradient[recipe[1]] = spin * inverse
    for place in range(3):
        if legs[place] % 2 and legs[place] < 2 * edges:
            gradient[variables + legs[place] // 2] = sums[place] * inverse


@kernel
def contract_ising(
    token: Any,
    counter: Any,
    scratch: Any,
    at: Any,
    steps: Any,
    overlaps: Any,
    fixed: Any,
    edges: Any,
    recipes: Any,
    schedule: Any,
    given: Any,
    summary: Any,
    out: Any,
) -> None:
    """``given`` is couplings and fields. ``summary`` gets a contraction's figures, and the scale."""
    nothing, variables = zero(token), given[1].shape[1]
    arrays = buffers(scratch, nothing)
    memory, weights, halves, slopes, gradient, couplings, fields, flows = arrays[:8]
    for entry in range(4):
        slopes[4 * len(edges) + entry] = nothing
    while True:
        first, count = next_block(counter, len(token), len(summary))
        if count == 0:
            return
        load_rows(given[0], first, count, couplings, nothing)
        load_rows(given[1], first, count, fields, nothing)
        find_flows(edges, schedule, couplings, fields, variables, flows, arrays[8:], nothing)
        _split_edges(edges, couplings, flows, fields, halves, slopes, out.shape[1] > 0, nothing)
        _weigh(fields, variables, weights, nothing)
        scale = _total_size(couplings, len(edges), nothing) + _total_size(fields, variables, nothing)
        for index in range(len(recipes)):
            fetch_ahead(given[0], first + count, len(token), index)
            fetch_ahead(given[1], first + count, len(token), index // 2)
            _build_gate(memory, steps[0, recipes[index, 0]], fixed, recipes[index], weights, halves)
        log_z, loss, least = contract_lanes(
            pop, push, environment, memory, at, steps, overlaps, 2, out.shape[1] > 0, fixed, nothing
        )
        store_summary(summary, first, count, (log_z, loss, least, scale))
        for index in range(len(recipes) if out.shape[1] else 0):
            step = steps[0, recipes[index, 0]]
            _read_gate(
                memory,
                step.gate - at.gates + at.environments,
                step,
                fixed,
                recipes[index],
                weights,
                halves,
                slopes,
                gradient,
                variables,
                len(edges),
                nothing,
            )
        store_rows(gradient, out, first, count)
