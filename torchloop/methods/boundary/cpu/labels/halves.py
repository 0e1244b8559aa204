"""Halves ``H[s, x]`` on lanes, and products with them. A half is passed as ``(place, kind, states, width)``.

A ``DENSE`` half lies row after row. Any other is ``u[s] v[x]`` times one number on the diagonal and another
off it, so that a product takes O(K). It lies as those two numbers, their derivatives in the coupling, and
then ``u[0], v[0], u[1], ...``. ``SLOPE`` is the same half with the derivatives in place of the two numbers.
"""

from typing import Any

from torchloop.kernels.lanes import subroutine
from torchloop.methods.boundary.cpu.matrices import multiply

DENSE, IDENTITY, POTTS, SLOPE = range(4)
U, V = 4, 5  # where u[0] and v[0] are


@subroutine
def product(
    memory: Any, half: Any, is_transposed: bool, source: int, target: int, outer: int, inner: int
) -> None:
    """``H`` or its transpose, applied to the middle axis of a tensor ``[outer, :, inner]``."""
    place, kind, states, width = half
    if kind == DENSE:
        rows, depth = (width, states) if is_transposed else (states, width)
        left = (place, 1, width) if is_transposed else (place, width, 1)
        for o in range(outer):
            multiply(
                memory, target + o * rows * inner, left, source + o * depth * inner, (rows, depth, inner), ()
            )
        return
    on, off = memory[place + 2 * (kind == SLOPE)], memory[place + 2 * (kind == SLOPE) + 1]
    before, after = (place + U, place + V) if is_transposed else (place + V, place + U)
    # A line of the tensor runs along its middle axis. Two at a time share the half's loads and the loops.
    sheets, lines, apart = (1, outer, states) if inner == 1 else (outer, inner, 1)
    nothing = 0.0 * memory[place + U]
    for sheet in range(sheets):
        for pair in range((lines + 1) // 2):
            start, gap = sheet * states * inner + 2 * pair * apart, apart * (2 * pair + 1 < lines)
            # The other entries are summed from both ends. The total less one's own would lose what is faint.
            one, other = nothing, nothing
            for s in range(states):
                at, scale = start + s * inner, memory[before + 2 * s]
                p, q = scale * memory[source + at], scale * memory[source + at + gap]
                memory[target + at], memory[target + at + gap] = on * p + one, on * q + other
                one, other = one + off * p, other + off * q
            one, other = nothing, nothing
            for s in range(states - 1, -1, -1):
                at, scale = start + s * inner, memory[after + 2 * s]
                p, q = scale * (memory[target + at] + one), scale * (memory[target + at + gap] + other)
                memory[target + at], memory[target + at + gap] = p, q
                scale = off * memory[before + 2 * s]
                one, other = one + scale * memory[source + at], other + scale * memory[source + at + gap]


@subroutine
def by_states(memory: Any, half: Any, source: int, spare: int, outer: int, inner: int) -> int:
    """Where ``sum_x H[s, x] source[o, x, i]`` is: at ``spare``, unless H is the identity."""
    if half[1] == IDENTITY:
        return source
    product(memory, half, False, source, spare, outer, inner)
    return spare


@subroutine
def entry(memory: Any, half: Any, s: int, x: int) -> Any:
    place, kind, _, width = half
    if kind == DENSE:
        return memory[place + s * width + x]
    return memory[place + (s != x)] * memory[place + U + 2 * s] * memory[place + V + 2 * x]


@subroutine
def statewise(memory: Any, out: int, left: Any, right: Any, weights: int, shape: Any) -> None:
    """``out[a, s, b] = weights[s] sum_k left[a, s, k] right[b, s, k]``, with ``shape`` in that order.

    Each operand is a place and its three strides.
    """
    rows, states, columns, depth = shape
    for a in range(rows):
        for s in range(states):
            p, weight = left[0] + a * left[1] + s * left[2], memory[weights + s]
            target = out + (a * states + s) * columns
            # Two columns at a time share their loads. An odd last one is done twice.
            for pair in range((columns + 1) // 2):
                b, c = 2 * pair, min(2 * pair + 1, columns - 1)
                q, r = right[0] + b * right[1] + s * right[2], right[0] + c * right[1] + s * right[2]
                one, other = memory[p] * memory[q], memory[p] * memory[r]
                for k in range(1, depth):
                    shared = memory[p + k * left[3]]
                    one += shared * memory[q + k * right[3]]
                    other += shared * memory[r + k * right[3]]
                memory[target + b], memory[target + c] = weight * one, weight * other


@subroutine
def along_last(place: int, states: int, last: int) -> tuple[int, int, int, int]:
    """A tensor ``[:, states, last]`` as an operand of ``statewise`` that is summed over its last axis."""
    return place, states * last, last, 1


@subroutine
def along_first(place: int, states: int, last: int) -> tuple[int, int, int, int]:
    return place, 1, last, states * last
