"""``bp/newton.py`` for Ising models, with the parallel update and the step that ``linearised.py`` derives."""

from typing import Any, NamedTuple

from numba import types

from torchloop.kernels.lanes import (
    any_greater,
    buffers,
    exp,
    gather,
    if_greater,
    kernel,
    log,
    maximum,
    minimum,
    quotient,
    scatter,
    subroutine,
    zero,
)
from torchloop.kernels.rows import load_rows, next_block, store_rows
from torchloop.methods.bp.newton import HALVINGS, LEAST_FALL
from torchloop.sparse.cpu.linear_solve import solve_fronts

# A trial point may be anywhere. Past this field a message equals its coupling to the last bit.
_SATURATED = 120.0
_SHIFT = 1 + 2.0**-26
# The tasks of ``newton_ising``. They share one kernel, so that the solver is compiled once.
UPDATE, STEP, SEARCH = range(3)


class NewtonMemory(NamedTuple):
    """The buffers of ``newton_ising``, or their sizes."""

    weights: Any  # [E]: exp(2J)
    fields: Any  # [N]
    totals: Any  # [N + 1]: H, then the system's solution
    legs: Any  # the messages u, which are replaced by F(u) or by the step
    slopes: Any  # [legs]
    gains: Any  # [E]
    entries: Any  # the system: a 2 x 2 block for each edge, then the right-hand side [N]
    work: Any
    panels: Any
    here: Any  # [legs]: the messages that Newton's method has reached
    direction: Any  # [legs]: its step from there


@subroutine
def _reply(weight: Any, cavity: Any) -> tuple[Any, Any]:
    """The message that a cavity field sends through ``w = exp(2J)``, and its slope."""
    ratio = exp(2.0 * maximum(-_SATURATED, minimum(_SATURATED, cavity)))
    above, below = weight * ratio + 1.0, ratio + weight
    return 0.5 * log(quotient(above, below)), quotient((weight * weight - 1.0) * ratio, above * below)


@subroutine
def _update(memory: Any, receivers: Any, num_variables: int, linearise: bool, nothing: Any) -> None:
    """Replace the messages by F(u). With ``linearise``, replace them by F(u) - u and set up the system."""
    weights, fields, totals, legs, slopes, gains, entries = memory[:7]
    source = 2 * len(receivers)
    for variable in range(num_variables):
        totals[variable], entries[source + variable] = fields[variable], nothing
    for leg in range(len(receivers)):
        totals[receivers[leg]] += legs[leg]
    for edge in range(len(receivers) // 2):
        i, j = receivers[2 * edge], receivers[2 * edge + 1]
        to_i, d_i = _reply(weights[edge], totals[j] - legs[2 * edge + 1])
        to_j, d_j = _reply(weights[edge], totals[i] - legs[2 * edge])
        if linearise:
            to_i, to_j = to_i - legs[2 * edge], to_j - legs[2 * edge + 1]
            gain = gains[edge] = 1.0 / (_SHIFT * _SHIFT - d_i * d_j)
            slopes[2 * edge], slopes[2 * edge + 1] = d_i, d_j
            entries[4 * edge] = entries[4 * edge + 3] = d_i * d_j * gain
            entries[4 * edge + 1], entries[4 * edge + 2] = -_SHIFT * d_i * gain, -_SHIFT * d_j * gain
            entries[source + i] += (_SHIFT * to_i - d_i * to_j) * gain
            entries[source + j] += (_SHIFT * to_j - d_j * to_i) * gain
        legs[2 * edge], legs[2 * edge + 1] = to_i, to_j


@subroutine
def _solve(memory: Any, receivers: Any, system: Any, num_variables: int, out: Any, nothing: Any) -> None:
    """After ``_update`` has linearised, ``out`` gets the solution of ``(I - F') x = F(u) - u``."""
    totals, legs, slopes, gains, entries, work, panels = memory[2:9]
    solve_fronts(system, entries, work, panels, totals, num_variables, nothing)
    for edge in range(len(receivers) // 2):
        d_i, d_j = slopes[2 * edge], slopes[2 * edge + 1]
        to_i = legs[2 * edge] + d_i * totals[receivers[2 * edge + 1]]
        to_j = legs[2 * edge + 1] + d_j * totals[receivers[2 * edge]]
        out[2 * edge] = (_SHIFT * to_i - d_i * to_j) * gains[edge]
        out[2 * edge + 1] = (_SHIFT * to_j - d_j * to_i) * gains[edge]


@subroutine
def _defect(memory: Any, receivers: Any, num_variables: int, nothing: Any) -> tuple[Any, Any]:
    """Linearise at ``memory.legs``. Returns the sum of the squares of F(u) - u, and its largest entry."""
    # A literal True would have Numba compile ``_update`` a second time.
    _update(memory, receivers, num_variables, types.boolean(True), nothing)
    size, largest = nothing, nothing
    for leg in range(len(receivers)):
        size, largest = size + memory.legs[leg] * memory.legs[leg], maximum(abs(memory.legs[leg]), largest)
    return size, largest + 0.0 * size


@subroutine
def _search(
    memory: Any,
    receivers: Any,
    system: Any,
    num_variables: int,
    tol: float,
    out: Any,
    block: Any,
    nothing: Any,
) -> None:
    """Newton's method from ``memory.here``, in place, for the rows ``block`` = (first, count).

    ``out`` ``[B, 3]`` comes in with the number of steps that each row may take. It gets the steps that are
    left, the residual, and 1 where the row must go on: see ``_go_on``.
    """
    (first, count), here, direction, legs = block, memory.here, memory.direction, memory.legs
    left = gather(out, 3 * first, 3, count, nothing)
    for leg in range(len(receivers)):
        legs[leg] = here[leg]
    size, residual = _defect(memory, receivers, num_variables, nothing)
    running = if_greater(residual, tol, 1.0, nothing)
    while _go_on(out, first, count, running):
        _solve(memory, receivers, system, num_variables, direction, nothing)
        # A lane keeps its length once its defect has fallen, so the last trial linearises it there.
        length, searching = nothing + 1.0, running
        for _ in range(HALVINGS):
            for leg in range(len(receivers)):
                legs[leg] = here[leg] + length * direction[leg]
            trial, largest = _defect(memory, receivers, num_variables, nothing)
            searching = if_greater(size * (1.0 - LEAST_FALL * length), trial, 0.0, searching)
            length = if_greater(searching, 0.0, 0.5 * length, length)
            if not any_greater(searching, nothing):
                break
        moved, left = running - searching, left - running
        for leg in range(len(receivers)):
            here[leg] = if_greater(moved, 0.0, here[leg] + length * direction[leg], here[leg])
        size, residual = trial, if_greater(moved, 0.0, largest, residual)
        running = if_greater(residual, tol, minimum(moved, left), 0.0)
    scatter(out, 3 * first, 3, count, left)
    scatter(out, 3 * first + 1, 3, count, residual)


@subroutine
def _go_on(out: Any, first: int, count: int, running: Any) -> bool:
    """Note which rows are ``running``. A block stops once half of its rows have ended, so that the caller
    can fill the lanes again with what is left of all blocks. The only block of a batch runs to its end."""
    scatter(out, 3 * first + 2, 3, count, running)
    busy = 0
    for row in range(first, first + count):
        busy += out[row, 2] > 0
    return busy > (0 if count == len(out) else count // 2)


@kernel
def newton_ising(
    token: Any,
    counter: Any,
    scratch: Any,
    receivers: Any,
    system: Any,
    inputs: Any,
    task: int,
    tol: float,
    out: Any,
) -> None:
    """``inputs`` are couplings, fields and messages. For ``UPDATE`` ``out`` gets F(u), and for ``STEP`` the
    Newton step. ``SEARCH`` takes steps until the residual is within ``tol``, and overwrites the messages."""
    nothing, num_variables = zero(token), inputs[1].shape[1]
    memory = NewtonMemory(*buffers(scratch, nothing))
    while True:
        first, count = next_block(counter, len(token), len(out))
        if count == 0:
            return
        load_rows(inputs[0], first, count, memory.weights, nothing)
        load_rows(inputs[1], first, count, memory.fields, nothing)
        load_rows(inputs[2], first, count, memory.here if task == SEARCH else memory.legs, nothing)
        for edge in range(len(receivers) // 2):
            memory.weights[edge] = exp(2.0 * memory.weights[edge])
        if task == SEARCH:
            _search(memory, receivers, system, num_variables, tol, out, (first, count), nothing)
            store_rows(memory.here, inputs[2], first, count)
            continue
        _update(memory, receivers, num_variables, task == STEP, nothing)
        if task == STEP:
            _solve(memory, receivers, system, num_variables, memory.legs, nothing)
        store_rows(memory.legs, out, first, count)
