"""``ln Z_BP`` of Potts models and pair tables at given messages, and its gradient at those messages.

With c and c' the cavities at an edge's ends, ``ln Z_BP = sum_e ln(c T c') + sum_i (1 - degree) ln Z_i``.
"""

import math
from typing import Any

from torchloop.kernels.lanes import (
    buffers,
    exp,
    if_greater,
    kernel,
    log,
    maximum,
    pointer,
    scatter,
    subroutine,
    zero,
)
from torchloop.kernels.rows import load_rows, next_block, store_rows
from torchloop.methods.bp.cpu.label_cavities import (
    LEAST_MESSAGE,
    LEAST_SUM,
    bias_of,
    cavities,
    potts_weights,
    sum_others,
)
from torchloop.methods.bp.cpu.label_wiring import FIRST_ENTRY, OTHER_STATES, OWN_STATES
from torchloop.methods.bp.phases import LEAST_SHARE

_LEAST_LOG_MESSAGE = math.log(LEAST_MESSAGE)


@kernel
def bethe_labels(
    token: Any, counter: Any, scratch: Any, wiring: Any, inputs: Any, settings: Any, outputs: Any
) -> None:
    """Scratch: slots, their floors and scales, 2K spare, biases, weights, and the fields' gradient.

    Cavities replace the messages, and the gradient the weights. Gradients without rows are not wanted.
    """
    (log_weights, fields, messages), (log_z, on_fields, on_weights) = inputs, outputs
    is_potts, states, ends, targets = settings
    nothing, width, legs, wanted = zero(token), len(token), len(ends), len(on_fields) > 0
    held, floors, scales, spare, biases, weights, gradient = buffers(scratch, nothing)
    while True:
        first, count = next_block(counter, width, len(fields))
        if count == 0:
            return
        load_rows(messages, first, count, held, nothing)
        load_rows(fields, first, count, biases, nothing)
        load_rows(log_weights, first, count, weights, nothing)
        for slot in range(legs + 2):
            floors[slot], scales[slot] = nothing, nothing + 1.0
        for state in range(states):
            held[legs * states + state] = nothing + 1.0
        total = nothing
        for visit in range(len(wiring.variables)):
            own, port, degree = wiring.variables[visit] * states, wiring.ports[visit], 0
            ports, bias, belief = wiring.ports[visit + 1] - port, pointer(biases, own), pointer(gradient, own)
            for state in range(states):
                bias[state] = bias_of(bias[state])
                if wanted:
                    belief[state] = bias[state]
            while degree < ports and wiring.legs[port + degree] < legs:
                message, excess = pointer(held, wiring.legs[port + degree] * states), nothing
                for state in range(states):
                    excess = maximum(excess, maximum(_LEAST_LOG_MESSAGE - message[state], message[state] - 1))
                    message[state] = exp(message[state])
                    if wanted:
                        belief[state] *= message[state]
                total, degree = if_greater(excess, 0.0, math.nan, total), degree + 1
            sources, slots = pointer(wiring.legs, port), (held, floors, scales, spare)
            least, norm = cavities(sources, pointer(targets, port), ports, bias, states, slots)
            total = if_greater(least, LEAST_SUM, total + (1 - degree) * log(norm), math.nan)
            for state in range(states if wanted else 0):
                belief[state] *= (1 - degree) / norm
        for leg in range(0, legs, 2):
            two = pointer(held, leg * states), pointer(held, (leg + 1) * states)
            beliefs = pointer(gradient, ends[leg] * states), pointer(gradient, ends[leg + 1] * states)
            if is_potts:
                total += maximum(weights[leg >> 1], 0.0)
                norm = _potts_edge(pointer(weights, leg >> 1), two, beliefs, spare, states, wanted)
            else:
                table, walks = pointer(weights, wiring.tables[leg, FIRST_ENTRY]), wiring.tables
                norm = _table_edge(
                    table, two, beliefs, walks[leg, OWN_STATES], walks[leg, OTHER_STATES], wanted
                )
            total = if_greater(
                norm, LEAST_MESSAGE * scales[leg] * scales[leg + 1], total + log(norm), math.nan
            )
        scatter(log_z, first, 1, count, total)
        if wanted:
            store_rows(gradient, on_fields, first, count)
            store_rows(weights, on_weights, first, count)


@subroutine
def _potts_edge(coupling: Any, two: Any, beliefs: Any, spare: Any, states: int, wanted: bool) -> Any:
    """``c T c'``. If ``wanted``, add the edge's marginals to ``beliefs``, and set J to P(agree)."""
    (first, second), (agree, differ) = two, potts_weights(coupling[0])
    sum_others(second, spare, states)
    same = different = agree * 0.0
    for state in range(states):
        same, different = same + first[state] * second[state], different + first[state] * spare[state]
    norm = agree * same + differ * different
    if wanted:
        agree, differ, others = agree / norm, differ / norm, pointer(spare, states)
        coupling[0] = agree * same
        sum_others(first, others, states)
        for state in range(states):
            beliefs[0][state] += first[state] * (agree * second[state] + differ * spare[state])
            beliefs[1][state] += second[state] * (agree * first[state] + differ * others[state])
    return norm


@subroutine
def _table_edge(table: Any, two: Any, beliefs: Any, rows: int, columns: int, wanted: bool) -> Any:
    """``c T c'``. If ``wanted``, add the edge's marginals to ``beliefs``, and put its belief in ``table``."""
    (first, second), norm = two, two[0][0] * 0.0
    for row in range(rows):
        for column in range(columns):
            entry = row * columns + column
            table[entry] = bias_of(table[entry]) * first[row] * second[column]
            norm += table[entry]
    scale = 1.0 / norm
    for row in range(rows if wanted else 0):
        for column in range(columns):
            share = table[row * columns + column] = table[row * columns + column] * scale
            beliefs[0][row] += share
            beliefs[1][column] += share
    return norm


@kernel
def weigh_phases(token: Any, counter: Any, scratch: Any, ends: Any, inputs: Any, values: Any) -> None:
    """``phase_values`` without the offset. Scratch: couplings, fields, pulls [N], products [K], sums [K]."""
    nothing, width, states = zero(token), len(token), values.shape[1]
    couplings, fields, pulls, products, sums = buffers(scratch, nothing)
    variables = inputs[1].shape[1] // states
    while True:
        first, count = next_block(counter, width, len(values))
        if count == 0:
            return
        load_rows(inputs[0], first, count, couplings, nothing)
        load_rows(inputs[1], first, count, fields, nothing)
        for variable in range(variables):
            pulls[variable] = nothing
        for leg in range(len(ends)):
            pulls[ends[leg]] += couplings[leg >> 1]
        for state in range(states):
            products[state], sums[state] = nothing + 1.0, nothing
        common = nothing
        for variable in range(variables):
            shares, total = pointer(fields, variable * states), nothing
            for state in range(states):
                shares[state] = exp(maximum(shares[state], -300.0))
                total += shares[state]
            agree, differ = potts_weights(pulls[variable])
            common += 0.5 * abs(pulls[variable])
            for state in range(states):
                products[state] *= maximum(shares[state] * (agree - differ) + total * differ, LEAST_SHARE)
                if variable % 8 == 7 or variable == variables - 1:  # Eight such factors stay in range.
                    products[state], sums[state] = nothing + 1.0, sums[state] + log(products[state])
        for state in range(states):
            sums[state] += common
        store_rows(sums, values, first, count)
