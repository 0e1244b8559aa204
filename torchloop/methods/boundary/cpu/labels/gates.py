"""``label_gates`` on lanes, for pairs, and the kernel that contracts them.

A Potts table stays two numbers: its entries on and off the diagonal.
"""

import math
from typing import Any

import torch

from torchloop.kernels.lanes import (
    buffer,
    exp,
    if_greater,
    kernel,
    log,
    maximum,
    minimum,
    sqrt,
    subroutine,
    zero,
)
from torchloop.kernels.rows import load_rows, next_block, store_rows
from torchloop.methods.boundary.cpu.labels.gauge import DEPTH, find_cavities, largest
from torchloop.methods.boundary.cpu.labels.halves import U, V
from torchloop.methods.boundary.cpu.labels.steps import environment, pop, push
from torchloop.methods.boundary.cpu.passes import contract_lanes, store_summary
from torchloop.methods.boundary.label_gates import LEAST_STRENGTH, RULED_OUT, most_cancellation

_FLOOR, _CANCELLATION = math.exp(-2 * DEPTH), most_cancellation(torch.float64)


@subroutine
def _weight(score: Any) -> Any:
    """The lanes' exponential never reaches zero by itself."""
    return if_greater(score, -708.0, exp(score), 0.0)


@subroutine
def _level(memory: Any, table: int, lines: int, down: int, length: int, along: int, fields: int) -> None:
    """Move the largest entry of each row, or of each column, of a log-table to its variable's ``fields``."""
    for line in range(lines):
        top = largest(memory, table + line * down, length, along)
        memory[fields + line] += top
        for j in range(length):
            memory[table + line * down + j * along] -= if_greater(top, RULED_OUT, top, 0.0)


@subroutine
def _mixing(weakness: Any, least_share: Any, live: Any, states: int) -> Any:
    weakness = minimum(weakness * live / maximum(live - 1.0, 1.0), 1 - LEAST_STRENGTH**2)
    strength = sqrt(1.0 - weakness)
    return minimum(
        weakness / (states * (1.0 + strength) * (1.0 + sqrt(strength))), _CANCELLATION * least_share
    )


@subroutine
def _squared_product(memory: Any, half: Any, source: int, target: int, nothing: Any) -> None:
    """``target[a] = sum_b H[a, b]^2 source[b]``. ``half`` is as in ``_split``."""
    on, off, place, rows, down, columns, along = half
    others = nothing
    if place >= 0:
        for a in range(rows):
            total = nothing
            for b in range(columns):
                value = memory[place + a * down + b * along]
                total += value * value * memory[source + b]
            memory[target + a] = total
        return
    for a in range(rows):
        memory[target + a] = on * on * memory[source + a] + off * off * others
        others += memory[source + a]
    others = nothing
    for a in range(rows - 1, -1, -1):
        memory[target + a] += off * off * others
        others += memory[source + a]


@subroutine
def _weigh_leg(memory: Any, half: Any, cavity: int, target: int, nothing: Any) -> None:
    """The squared weight that one side gives each state of the leg, with a largest of 1."""
    top = largest(memory, cavity, half[5], 1)
    for s in range(half[5]):
        memory[cavity + s] = _weight(2.0 * (memory[cavity + s] - top))
    _squared_product(memory, half, cavity, target, nothing)
    inverse = 1.0 / maximum(largest(memory, target, half[3], 1), _FLOOR)
    for x in range(half[3]):
        memory[target + x] = memory[target + x] * inverse + _FLOOR


@subroutine
def _unmix_potts(memory: Any, edge: Any, nothing: Any) -> Any:
    """The mixing b. Writes the second half's two numbers, and their derivatives."""
    states, coupling, half = edge.rows, memory[edge.weights], edge.second_half
    faint = _weight(-abs(coupling))
    agree, differ = if_greater(coupling, 0.0, 1.0, faint), if_greater(coupling, 0.0, faint, 1.0)
    total = agree + (states - 1) * differ
    weakness = (states - 1) * differ * (2.0 * agree + (states - 2) * differ) / (total * total)
    mixing = _mixing(weakness, faint / total, nothing + states, states)
    inverse = 1.0 / (1.0 - states * mixing)
    memory[half], memory[half + 1] = inverse * (agree - mixing * total), inverse * (differ - mixing * total)
    memory[half + 2], memory[half + 3] = inverse * agree * (1.0 - mixing), -inverse * agree * mixing
    return mixing


@subroutine
def _unmix_table(memory: Any, edge: Any, sums: int, leasts: int, nothing: Any) -> Any:
    """The mixing b. Takes the table's exponential in place, and writes the second half, not yet scaled."""
    rows, columns, table = edge.rows, edge.columns, edge.weights
    live, apart, squares, least_share = nothing, nothing, nothing, nothing + 1.0
    for t in range(columns):
        memory[sums + t], memory[leasts + t] = nothing, nothing + 1.0
    for s in range(rows):
        top = largest(memory, table + s * columns, columns, 1)
        live += if_greater(top, RULED_OUT, 1.0, 0.0)
        for t in range(columns):
            value = memory[table + s * columns + t] = _weight(memory[table + s * columns + t])
            apart += value * memory[sums + t]
            memory[sums + t] += value
            memory[leasts + t] = minimum(if_greater(top, RULED_OUT, value, 1.0), memory[leasts + t])
    for t in range(columns):
        squares += memory[sums + t] * memory[sums + t]
        share = if_greater(memory[sums + t], 0.0, memory[leasts + t] / memory[sums + t], 1.0)
        least_share = minimum(share, least_share)
    mixing = _mixing(2.0 * apart / squares, least_share, live, rows)
    memory[edge.second_half + rows * columns] = mixing
    inverse = 1.0 / (1.0 - rows * mixing)
    for t in range(columns):
        for x in range(rows):
            value = memory[table + x * columns + t] - mixing * memory[sums + t]
            memory[edge.second_half + t * rows + x] = inverse * value
    return mixing


@subroutine
def _normalise(memory: Any, half: Any, squares: int, lengths: int, fields: int, nothing: Any) -> None:
    """The inverse lengths of a half's rows, under a scaling with these ``squares``. The fields take them."""
    _squared_product(memory, half, squares, lengths, nothing)
    for s in range(half[3]):
        size = if_greater(memory[lengths + s], 0.0, memory[lengths + s], 1.0)
        memory[fields + s] += 0.5 * log(size)
        memory[lengths + s] = 1.0 / sqrt(size)


@subroutine
def _split(memory: Any, to: Any, edge: Any, cavities: int, nothing: Any) -> None:
    """Both halves of an edge.

    Before it is scaled, a half is described by its entries on and off the diagonal, or else by the place of
    all its entries; then come the number and the stride of its rows, and of its columns.
    """
    rows, columns, first, second = edge.rows, edge.columns, edge.first_half, edge.second_half
    ours, theirs, lengths = to.spare, to.spare + to.states, to.spare + 2 * to.states
    mixing = (
        _unmix_potts(memory, edge, nothing)
        if to.is_potts
        else _unmix_table(memory, edge, ours, theirs, nothing)
    )
    memory[first], memory[first + 1] = 1.0 - (rows - 1) * mixing, mixing
    root = memory[first], mixing, -1, rows, 0, rows, 0
    on, off, place = memory[second], memory[second + 1], -1 if to.is_potts else second
    _weigh_leg(memory, root, cavities, ours, nothing)
    _weigh_leg(memory, (on, off, place, rows, 1, columns, rows), cavities + to.states, theirs, nothing)
    for x in range(rows):
        memory[ours + x] = sqrt(memory[theirs + x] / memory[ours + x])
        memory[theirs + x] = 1.0 / memory[ours + x]
    _normalise(memory, root, ours, lengths, to.fields + edge.first, nothing)
    for x in range(rows):
        memory[first + U + 2 * x], memory[first + V + 2 * x] = memory[lengths + x], sqrt(memory[ours + x])
    _normalise(
        memory, (on, off, place, columns, rows, rows, 1), theirs, lengths, to.fields + edge.second, nothing
    )
    scalings, stride = (second + V, 2) if to.is_potts else (second + rows * columns + 1, 1)
    for x in range(rows):
        memory[scalings + x * stride] = memory[first + V + 2 * x] * memory[theirs + x]
    for t in range(columns):
        memory[second + U + 2 * t if to.is_potts else scalings + rows + t] = memory[lengths + t]
        for x in range(0 if to.is_potts else rows):
            memory[second + t * rows + x] *= memory[lengths + t] * memory[scalings + x]


@subroutine
def _added(total: Any, term: Any) -> Any:
    """A sum and its rounding error, after one more term. Equal terms would all round the same way."""
    term -= total[1]
    new = total[0] + term
    return new, (new - total[0]) - term


@subroutine
def _prepare(memory: Any, to: Any, edges: Any, shares: Any, nothing: Any) -> Any:
    """From the parameters: every half, and the weights in place of the fields. Returns the scale."""
    scale = nothing, nothing
    for edge in edges:
        if to.is_potts:
            scale = _added(scale, maximum(memory[edge.weights], 0.0))
        else:
            _level(memory, edge.weights, edge.rows, edge.columns, edge.columns, 1, to.fields + edge.first)
            _level(memory, edge.weights, edge.columns, 1, edge.rows, edge.columns, to.fields + edge.second)
    find_cavities(memory, to, edges, shares, nothing)
    for index in range(len(edges)):
        _split(memory, to, edges[index], to.messages + 2 * index * to.states, nothing)
    for variable in range(len(shares)):
        start = to.fields + variable * to.states
        top = largest(memory, start, to.states, 1)
        for j in range(start, start + to.states):
            memory[j] = _weight(memory[j] - top)
        scale = _added(scale, if_greater(top, RULED_OUT, top, math.nan))
    return scale[0]


@kernel
def contract_labels(
    token: Any,
    counter: Any,
    scratch: Any,
    at: Any,
    steps: Any,
    overlaps: Any,
    to: Any,
    edges: Any,
    shares: Any,
    given: Any,
    summary: Any,
    out: Any,
) -> None:
    """``given`` is fields and weights. ``summary`` gets a contraction's figures, and the scale."""
    nothing = zero(token)
    memory = buffer(scratch[0], nothing)
    fields, weights = (
        buffer(scratch[0][to.fields * len(token) :], nothing),
        buffer(scratch[0][to.weights * len(token) :], nothing),
    )
    for j in range(U + 2 * to.states):
        memory[to.identity + j] = nothing + (0.0 if j == 1 else 1.0)
    while True:
        first, count = next_block(counter, len(token), len(summary))
        if count == 0:
            return
        load_rows(given[0], first, count, fields, nothing)
        load_rows(given[1], first, count, weights, nothing)
        scale = _prepare(memory, to, edges, shares, nothing)
        log_z, loss, least = contract_lanes(
            pop, push, environment, memory, at, steps, overlaps, 2, out.shape[1] > 0, (), nothing
        )
        store_summary(summary, first, count, (log_z, loss, least, scale))
        store_rows(fields, out, first, count)
