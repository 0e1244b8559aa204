"""BP on Ising models in ratio form. A lane that converges is refilled with the next instance at once.

With ``w = exp(2J)``, messages ``r = exp(2u)`` and a variable's ``P = exp(2H)``, the message from i to j is
``(w P_i + r_ji) / (P_i + w r_ji)``. The caller keeps away instances that would overflow.
"""

import math
from typing import Any

from torchloop.kernels.lanes import (
    buffer,
    buffers,
    claim,
    exp,
    gather,
    if_equal,
    kernel,
    load,
    log,
    maximum,
    minimum,
    num_lanes,
    pointer,
    prefetch,
    quotient,
    scatter,
    second_quotient,
    store,
    subroutine,
    zero,
)
from torchloop.methods.bp.stopping import CHECK_INTERVAL, STALL_FACTOR

# What is known of each lane: these are rows of a scratch array, with one column per lane.
ROW, DONE, BEST, EARLIER_BEST, RESIDUAL, LANE_FIELDS = range(6)


@subroutine
def is_checked(done: int, limits: Any, interval: int = CHECK_INTERVAL) -> bool:
    _, max_iter, _, fixed = limits
    return done == max_iter or (done % interval == 0 and not fixed)


@subroutine
def has_ended(state: Any, lane: int, width: int, limits: Any) -> bool:
    """At a check: whether the lane has converged, stalled or run out of sweeps."""
    tol, max_iter, patience, _ = limits
    done, residual = int(state[DONE * width + lane]), state[RESIDUAL * width + lane]
    best = state[BEST * width + lane] = min(state[BEST * width + lane], residual)
    stalled = False
    if patience > 0 and done % patience == 0:
        stalled = best > STALL_FACTOR * state[EARLIER_BEST * width + lane]
        state[EARLIER_BEST * width + lane] = best
    return stalled or done == max_iter or not residual > tol


@subroutine
def begin(state: Any, lane: int, width: int, row: int) -> None:
    state[ROW * width + lane], state[DONE * width + lane] = row, 0
    state[BEST * width + lane] = state[EARLIER_BEST * width + lane] = math.inf


@kernel
def sweep_ising(
    token: Any, counter: Any, scratch: Any, wiring: Any, inputs: Any, settings: Any, outputs: Any
) -> None:
    """Scratch: w [E], exp(2h) [N], two copies of [r, P] (the second for parallel updates), lane state."""
    (couplings, fields, start), (messages, iterations, residuals) = inputs, outputs
    limits, damping, parallel = settings
    nothing, width, state = zero(token), len(token), scratch[4]
    weights, biases = buffers(scratch[:2], nothing)
    for copy in range(4):
        ones = buffer(scratch[copy], nothing)
        for index in range(len(scratch[copy]) // width):
            ones[index] = nothing + 1.0
    for lane in range(width):
        state[ROW * width + lane], state[DONE * width + lane] = -1, 0
    current, exhausted = 2, False
    while True:
        busy = measure = refilled = False
        for lane in range(width):
            if state[ROW * width + lane] < 0 and not exhausted:
                row = claim(counter, 1)
                exhausted = row >= len(fields)
                if not exhausted:
                    begin(state, lane, width, row)
                    _load(couplings, row, scratch[0], lane, width)
                    _load(fields, row, scratch[1], lane, width)
                    refilled = True
                    if len(start):
                        _load_messages(
                            wiring, couplings, start, row, scratch[1], scratch[current], lane, width
                        )
            if state[ROW * width + lane] >= 0:
                state[DONE * width + lane] += 1
                busy, measure = True, measure or is_checked(int(state[DONE * width + lane]), limits)
        if not busy:
            return
        old = buffer(scratch[current], nothing)
        if refilled and not len(start):
            sweeps = gather(state, DONE * width, 1, width, nothing)
            _start_totals(pointer(old, len(wiring.links)), biases, fields.shape[1], sweeps)
        current = 5 - current if parallel else current
        new = buffer(scratch[current], nothing)
        if not measure and damping == 0:
            _sweep(wiring, weights, biases, old, new, None, nothing)
            continue
        residual = _sweep(wiring, weights, biases, old, new, damping, nothing)
        scatter(state, RESIDUAL * width, 1, width, residual)
        for lane in range(width):
            row, done = int(state[ROW * width + lane]), int(state[DONE * width + lane])
            if row >= 0 and is_checked(done, limits) and has_ended(state, lane, width, limits):
                store_logs(scratch[current], lane, width, messages, row, 0.5)
                iterations[row], residuals[row] = done, state[RESIDUAL * width + lane]
                state[ROW * width + lane] = -1


@subroutine
def _sweep(wiring: Any, weights: Any, biases: Any, old: Any, new: Any, damping: Any, nothing: Any) -> Any:
    """Returns the residual. A ``damping`` of None compiles a faster sweep that neither damps nor measures."""
    variables, links, position = pointer(wiring.variables, 0), pointer(wiring.links, 0), 0
    old_totals, new_totals = pointer(old, len(wiring.links)), pointer(new, len(wiring.links))
    highest = lowest = nothing + 1.0
    for visit in range(len(wiring.variables)):
        variable, is_last = variables[visit], False
        product = biases[variable]
        while not is_last:
            leg, sender, is_last = _unpack(links[position])
            weight, received, total = weights[leg >> 1], old[leg ^ 1], old_totals[sender]
            message = quotient(weight * total + received, total + weight * received)
            if damping is not None:
                change = second_quotient(message, old[leg])
                highest, lowest = maximum(highest, change), minimum(lowest, change)
                if damping != 0:
                    message = message * exp(-damping * log(change))
            new[leg] = message
            product = product * message
            position += 1
        new_totals[variable] = product
    return nothing if damping is None else 0.5 * log(maximum(highest, 1.0 / lowest))


@subroutine
def _unpack(link: int) -> tuple[int, int, bool]:
    """A message's leg, the variable that sends it, and whether it is the last into its receiver."""
    return link & 0xFFFFFFFF, link >> 32 & 0x7FFFFFFF, link < 0


@subroutine
def _load(source: Any, row: int, target: Any, lane: int, width: int) -> None:
    """``exp(2x)`` of one row into one lane, vectorised along the row. The next row is fetched meanwhile."""
    count, nothing = source.shape[1], zero(source)
    step = num_lanes(nothing)
    whole = count - count % step
    for first in range(0, whole, step):
        prefetch(source, (row + 1) * count + first)
        scatter(target, first * width + lane, width, step, exp(2.0 * load(source, row * count + first)))
    if whole < count:
        values = exp(2.0 * gather(source, row * count + whole, 1, count - whole, nothing))
        scatter(target, whole * width + lane, width, count - whole, values)


@subroutine
def _start_totals(totals: Any, biases: Any, variables: int, sweeps: Any) -> None:
    """For the lanes whose count of ``sweeps`` shows that the coming one is their first."""
    for variable in range(variables):
        totals[variable] = if_equal(sweeps, 1.0, biases[variable], totals[variable])


@subroutine
def _load_messages(
    wiring: Any, couplings: Any, start: Any, row: int, biases: Any, target: Any, lane: int, width: int
) -> None:
    position, totals = 0, len(wiring.links)
    for variable in wiring.variables:
        product, is_last = biases[variable * width + lane], False
        while not is_last:
            leg, _, is_last = _unpack(wiring.links[position])
            bound = abs(couplings[row, leg >> 1])
            message = target[leg * width + lane] = math.exp(2 * max(-bound, min(bound, start[row, leg])))
            product, position = product * message, position + 1
        target[(totals + variable) * width + lane] = product


@subroutine
def store_logs(source: Any, lane: int, width: int, messages: Any, row: int, scale: float) -> None:
    """``scale * log(x)`` of one lane into one row. The lane is left with uniform messages, for the next."""
    count, nothing = messages.shape[1], zero(messages)
    step = num_lanes(nothing)
    whole = count - count % step
    for first in range(0, whole, step):
        prefetch(messages, (row + 1) * count + first)
        ratios = gather(source, first * width + lane, width, step, nothing)
        scatter(source, first * width + lane, width, step, nothing + 1.0)
        store(messages, row * count + first, scale * log(ratios))
    if whole < count:
        ratios = gather(source, whole * width + lane, width, count - whole, nothing)
        scatter(source, whole * width + lane, width, count - whole, nothing + 1.0)
        scatter(messages, row * count + whole, 1, count - whole, scale * log(ratios))
