"""BP on Potts models and pair tables with any numbers of states. A lane that ends is refilled at once.

A visit to a variable receives the messages that wait for it, and leaves its replies in their place. A Potts
reply stays a raw cavity, which its reader scales. Only the sweeps that a check compares are stored.
"""

import math
from typing import Any

from torchloop.kernels.lanes import (
    buffers,
    claim,
    exp,
    gather,
    if_equal,
    if_greater,
    kernel,
    load,
    log,
    maximum,
    minimum,
    num_lanes,
    pointer,
    quotient,
    scatter,
    subroutine,
    unrollable,
    zero,
)
from torchloop.methods.bp.cpu.ising_sweeps import (
    DONE,
    RESIDUAL,
    ROW,
    begin,
    has_ended,
    is_checked,
    store_logs,
)
from torchloop.methods.bp.cpu.label_cavities import (
    ATTRACTIVE,
    LEAST_MESSAGE,
    LEAST_SUM,
    REPULSIVE,
    TABLES,
    bias_of,
    cavities,
    potts_weights,
    sum_others,
)
from torchloop.methods.bp.cpu.label_wiring import (
    FIRST_ENTRY,
    OTHER_STATES,
    OTHER_STRIDE,
    OWN_STATES,
    OWN_STRIDE,
)
from torchloop.methods.bp.stopping import LABEL_CHECK_INTERVAL

# What ``_load`` makes of a logarithm.
_BIAS, _AGREE, _DIFFER = range(3)


@kernel
def sweep_labels(
    token: Any, counter: Any, scratch: Any, wiring: Any, inputs: Any, settings: Any, outputs: Any
) -> None:
    """Scratch: slots, floors, scales, 2K spare, biases, tables or agreeing, differing, lane state."""
    (log_weights, fields, start), (messages, iterations, residuals) = inputs, outputs
    limits, damping, parallel, form, states = settings
    nothing, width, state = zero(token), len(token), scratch[7]
    memory = buffers(scratch[:7], nothing)
    for index in range(7):
        for position in range(len(scratch[index]) // width):
            memory[index][position] = nothing + (0.0 if index == 1 else 1.0)
    for lane in range(width):
        state[ROW * width + lane], state[DONE * width + lane] = -1, 0
    exhausted, is_plain = False, damping == 0 and not parallel
    while True:
        busy = measure = keep = refilled = False
        for lane in range(width):
            if state[ROW * width + lane] < 0 and not exhausted:
                row = claim(counter, 1)
                exhausted = row >= len(fields)
                if not exhausted:
                    refilled = True
                    begin(state, lane, width, row)
                    _load(fields, row, scratch[4], lane, width, _BIAS)
                    _load(log_weights, row, scratch[5], lane, width, _BIAS if form == TABLES else _AGREE)
                    if form != TABLES:
                        _load(log_weights, row, scratch[6], lane, width, _DIFFER)
                    if len(start):
                        _load(start, row, scratch[0], lane, width, _BIAS)
            if state[ROW * width + lane] >= 0:
                state[DONE * width + lane] += 1
                done, busy = int(state[DONE * width + lane]), True
                measure, keep = (
                    measure or is_checked(done, limits, LABEL_CHECK_INTERVAL),
                    keep or is_checked(done + 1, limits, LABEL_CHECK_INTERVAL),
                )
        if not busy:
            return
        if refilled:  # A lane ends only at a check, so the other lanes' messages are all stored.
            if is_plain and form == ATTRACTIVE and not len(start) and limits[1] > 1:
                _first_replies(wiring, gather(state, DONE * width, 1, width, nothing), states, memory)
            else:
                _replies(wiring, wiring.legs, form, states, memory)
        if is_plain and not (measure or keep):
            _replies(wiring, wiring.inbox, form, states, memory)
            continue
        residual = _stored_sweep(wiring, memory, settings, measure, nothing)
        scatter(state, RESIDUAL * width, 1, width, residual)
        for lane in range(width):
            row, done = int(state[ROW * width + lane]), int(state[DONE * width + lane])
            if (
                row >= 0
                and is_checked(done, limits, LABEL_CHECK_INTERVAL)
                and has_ended(state, lane, width, limits)
            ):
                store_logs(scratch[0], lane, width, messages, row, 1.0)
                iterations[row], residuals[row] = done, state[RESIDUAL * width + lane]
                state[ROW * width + lane] = -1


@subroutine
def _stored_sweep(wiring: Any, memory: Any, settings: Any, measure: bool, nothing: Any) -> Any:
    """Returns the residual, if it is to ``measure`` it, or NaN in a lane whose numbers are out of range."""
    _, damping, parallel, form, states = settings
    held, floors, scales, _, biases, _, _ = memory
    rise = fall = faintest = nothing + 1.0
    spoiled = nothing
    for visit in range(len(wiring.variables)):
        bias = pointer(biases, wiring.variables[visit] * states)
        for port in range(wiring.ports[visit], wiring.ports[visit + 1]):
            leg, slot = wiring.legs[port], wiring.inbox[port]
            if leg == slot:
                break
            floor, scale = floors[slot], scales[slot]
            waiting, received = pointer(held, slot * states), pointer(held, leg * states)
            if not measure and damping == 0:
                for state in range(states):
                    received[state] = if_greater(bias[state], 0.0, floor + scale * waiting[state], 1.0)
                continue
            for state in range(states):
                message = if_greater(bias[state], 0.0, floor + scale * waiting[state], 1.0)
                change, faintest = quotient(message, received[state]), minimum(faintest, message)
                rise, fall = maximum(rise, change), minimum(fall, change)
                received[state] = message if damping == 0 else message * exp(-damping * log(change))
        if not parallel:
            least = _reply(wiring, visit, wiring.legs, form, states, memory)
            spoiled = if_greater(least, LEAST_SUM, spoiled, math.nan)
    if parallel:
        spoiled = _replies(wiring, wiring.legs, form, states, memory)
    return log(maximum(rise, 1.0 / fall)) + if_greater(faintest, LEAST_MESSAGE, spoiled, math.nan)


@subroutine
def _first_replies(wiring: Any, sweeps: Any, states: int, memory: Any) -> None:
    """The Potts replies to uniform messages, in the lanes whose coming sweep is their first."""
    held, floors, scales, _, biases, agreeing, differing = memory
    for edge in range(len(wiring.last_ends)):
        slot, total = len(wiring.tables) + 2 + edge, sweeps * 0.0
        bias, cavity = pointer(biases, wiring.last_ends[edge] * states), pointer(held, slot * states)
        for state in range(states):
            cavity[state], total = if_equal(sweeps, 1.0, bias[state], cavity[state]), total + bias[state]
        floors[slot] = differing[edge]
        scales[slot] = if_equal(sweeps, 1.0, quotient(agreeing[edge] - differing[edge], total), scales[slot])


@subroutine
def _replies(wiring: Any, sources: Any, form: int, states: int, memory: Any) -> Any:
    """Every variable replies in turn. Returns 0, or NaN in a lane whose numbers are out of range."""
    spoiled = memory[1][0]  # the floor of a stored message, which is 0
    for visit in range(len(wiring.variables)):
        spoiled = if_greater(
            _reply(wiring, visit, sources, form, states, memory), LEAST_SUM, spoiled, math.nan
        )
    return spoiled


@unrollable
def _reply(wiring: Any, visit: int, sources: Any, form: int, states: int, memory: Any) -> Any:
    """Send a variable's replies to the messages in the slots ``sources``. Returns the least cavity's sum."""
    held, floors, scales, spare, biases, weights, differing = memory
    first, ports = wiring.ports[visit], int(wiring.ports[visit + 1] - wiring.ports[visit])
    legs, targets = pointer(wiring.legs, first), pointer(wiring.outbox, first)
    bias = pointer(biases, wiring.variables[visit] * states)
    least, _ = cavities(pointer(sources, first), targets, ports, bias, states, (held, floors, scales, spare))
    for port in range(ports):
        leg, slot = legs[port], targets[port]
        if leg == len(wiring.tables):
            break
        if form == ATTRACTIVE:
            floor = floors[slot] = differing[leg >> 1]
            scales[slot] = quotient(weights[leg >> 1] - floor, scales[slot])
            continue
        cavity, scales[slot] = pointer(held, slot * states), 1.0 / scales[slot]
        if form == REPULSIVE:
            sum_others(cavity, spare, states)
            for state in range(states):
                cavity[state] = weights[leg >> 1] * cavity[state] + differing[leg >> 1] * spare[state]
        else:
            _through_table(pointer(wiring.tables, 5 * leg), weights, cavity, spare, states)
    return least


@subroutine
def _through_table(walk: Any, tables: Any, cavity: Any, spare: Any, states: int) -> None:
    """Replace ``cavity`` by its product with the edge's table."""
    own_stride, other_stride = walk[OWN_STRIDE], walk[OTHER_STRIDE]
    for state in range(states):
        spare[state], cavity[state] = cavity[state], cavity[state] * 0.0
    for own in range(walk[OWN_STATES]):
        line, weight = pointer(tables, walk[FIRST_ENTRY] + own * own_stride), spare[own]
        for other in range(walk[OTHER_STATES]):
            cavity[other] += weight * line[other * other_stride]


@subroutine
def _load(source: Any, row: int, target: Any, lane: int, width: int, kind: int) -> None:
    """One row of logarithms into one lane of weights, vectorised along the row."""
    count, nothing = source.shape[1], zero(source)
    step = num_lanes(nothing)
    for first in range(0, count, step):
        at, size = row * count + first, min(step, count - first)
        logs = load(source, at) if size == step else gather(source, at, 1, size, nothing)
        values = bias_of(logs) if kind == _BIAS else potts_weights(logs)[kind - _AGREE]
        if size == step:
            scatter(target, first * width + lane, width, step, values)
        else:
            scatter(target, first * width + lane, width, size, values)
