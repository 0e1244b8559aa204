"""What BP's kernels for many states share. They work on weights, not logarithms, and need no ``exp``.

A row whose numbers leave the range in which that is accurate is marked with NaN, and the caller redoes it.
"""

from typing import Any

from torchloop.kernels.lanes import exp, if_greater, maximum, minimum, pointer, subroutine, unrollable
from torchloop.potentials.beliefs import RULED_OUT

# ``ATTRACTIVE`` is a Potts model whose couplings are not so negative that ``1 + (e^J - 1) q`` loses digits.
ATTRACTIVE, REPULSIVE, TABLES = range(3)
# While messages and a cavity's sum stay above these, what underflows is too small to matter.
LEAST_MESSAGE, LEAST_SUM = 1e-35, 1e-100
_LEAST_LOG_BIAS = -600.0


@subroutine
def bias_of(field: Any) -> Any:
    """``exp(field)``, which is 0 only for what is ruled out."""
    return if_greater(field, RULED_OUT, exp(maximum(field, _LEAST_LOG_BIAS)), 0.0)


@subroutine
def potts_weights(coupling: Any) -> tuple[Any, Any]:
    """The weights of agreeing and of differing, of which the larger is 1."""
    return bias_of(minimum(coupling, 0.0)), exp(minimum(-coupling, 0.0))


@unrollable
def cavities(sources: Any, targets: Any, ports: int, bias: Any, states: int, slots: Any) -> tuple[Any, Any]:
    """For each port of a variable, write its ``bias`` times the other ports' messages into the port's target.

    The message in a slot is ``floors[slot] + scales[slot] * held[slot, state]``. A target's scale becomes the
    sum of its cavity, and may be a source too. Returns the least such sum, and the sum of the belief.
    """
    if ports == 4:
        return _four_cavities(sources, targets, bias, states, slots)
    return _many_cavities(sources, targets, ports, bias, states, slots)


@subroutine
def _many_cavities(
    sources: Any, targets: Any, ports: int, bias: Any, states: int, slots: Any
) -> tuple[Any, Any]:
    held, floors, scales, spare = slots
    total, outside = spare, pointer(spare, states)
    for state in range(states):
        total[state] = bias[state]
    for port in range(ports):
        slot = sources[port]
        for state in range(states):
            total[state] *= floors[slot] + scales[slot] * held[slot * states + state]
    least = belief = bias[0] * 0.0 + 1.0
    for first in range(0, ports, 4):
        for state in range(states):
            own = bias[0] * 0.0 + 1.0
            for port in range(first, first + 4):
                slot = sources[port]
                own *= floors[slot] + scales[slot] * held[slot * states + state]
            outside[state] = total[state] / maximum(own, 1e-300)
        lowest, belief = _four_cavities(
            pointer(sources, first), pointer(targets, first), outside, states, slots
        )
        least = minimum(least, lowest)
    return least, belief


@unrollable
def _four_cavities(sources: Any, targets: Any, bias: Any, states: int, slots: Any) -> tuple[Any, Any]:
    """Four at once fit in the registers, and need no division."""
    held, floors, scales, _ = slots
    i, j, k, m = sources[0], sources[1], sources[2], sources[3]
    floor_a, floor_b, floor_c, floor_d = floors[i], floors[j], floors[k], floors[m]
    scale_a, scale_b, scale_c, scale_d = scales[i], scales[j], scales[k], scales[m]
    in_a, in_b = pointer(held, i * states), pointer(held, j * states)
    in_c, in_d = pointer(held, k * states), pointer(held, m * states)
    i, j, k, m = targets[0], targets[1], targets[2], targets[3]
    out_a, out_b = pointer(held, i * states), pointer(held, j * states)
    out_c, out_d = pointer(held, k * states), pointer(held, m * states)
    sum_a = sum_b = sum_c = sum_d = belief = bias[0] * 0.0
    for state in range(states):
        a, b = floor_a + scale_a * in_a[state], floor_b + scale_b * in_b[state]
        c, d = floor_c + scale_c * in_c[state], floor_d + scale_d * in_d[state]
        left, right = bias[state] * (a * b), bias[state] * (c * d)
        but_a, but_b, but_c, but_d = right * b, right * a, left * d, left * c
        out_a[state], out_b[state], out_c[state], out_d[state] = but_a, but_b, but_c, but_d
        sum_a, sum_b, sum_c, sum_d = sum_a + but_a, sum_b + but_b, sum_c + but_c, sum_d + but_d
        belief += but_a * a
    scales[i], scales[j], scales[k], scales[m] = sum_a, sum_b, sum_c, sum_d
    return minimum(minimum(sum_a, sum_b), minimum(sum_c, sum_d)), belief


@subroutine
def sum_others(cavity: Any, others: Any, states: int) -> None:
    """``others[x]`` becomes the sum of ``cavity`` without state x, with no subtraction."""
    before = after = cavity[0] * 0.0
    for state in range(states):
        others[state] = before
        before += cavity[state]
    for state in range(states - 1, -1, -1):
        others[state] += after
        after += cavity[state]
