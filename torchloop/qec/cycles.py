"""The sum over cycles, Z = Σ_C Π_(e in C) t_e, as a sparse Pfaffian; and its slopes.

Given one *reference* error with the right detection events, let q_e be the chance that edge e does as it does
there, r_e = 1 - q_e and t_e = r_e / q_e. Then P(detection events) = Z Π q_e. No term is negative, a pivot is
a ratio of two such sums and so at least 1, and an edge that is certain has t = 0.

Digits are still lost along long chains of the reference, where t is large. To show how many, every product is
``disturbed``. The same code runs compiled on lanes of doubles, and in Python on decimals.
"""

from typing import Any

from torchloop.kernels.lanes import buffers, kernel, subroutine, zero
from torchloop.kernels.rows import load_rows, next_block, store_rows
from torchloop.qec.numbers import disturbed, lifted, scaled, times, twos_of
from torchloop.sparse.cpu.pivot_steps import assemble, pivot_adjoint

# The results: Z without its power of two, the shares of Z without and with the last pivot's edge, the slopes.
TOTAL, WITHOUT, WITH, SLOPES = range(4)

_undo_pivot = pivot_adjoint(times)


@subroutine
def _eliminate_pivot(
    work: Any, offset: int, size: int, pivot: int, inverse: Any, noise: Any, step: int
) -> int:
    """A pivot π with rows p and q adds ``(q_i p_j - p_i q_j) / π``, and leaves ``1 / π`` and ``p / π``."""
    p = offset + pivot * size
    q = p + size
    work[p + pivot + 1] = inverse
    for column in range(pivot + 2, size):
        work[p + column] = times(work[p + column], inverse, noise, step)
        work[q + column] = disturbed(work[q + column], noise, step + 4)
        step += 7
    for row in range(pivot + 2, size - 1):
        target, p_i, q_i = offset + row * size, work[p + row], work[q + row]
        for column in range(row + 1, size):
            entry = work[target + column] + times(work[p + column], q_i, noise, step)
            work[target + column] = entry - times(work[q + column], p_i, noise, step + 4)
            step += 9
    return step


@subroutine
def _pfaffian(wiring: Any, matrix: Any, term: int, memory: Any, keep: bool, noise: Any, one: Any) -> Any:
    """One of the Pfaffians, as a mantissa and a power of two."""
    first, second, signs, _ = matrix
    _, results, weights, _, work, panels = memory
    mantissa, twos, step = one, twos_of(one), term
    for front in range(len(wiring.sizes)):
        size, offset, pivots = wiring.sizes[front], wiring.offsets[front], wiring.pivots[front]
        assemble(wiring, front, work, one - one)
        for entry in range(wiring.entry_starts[front], wiring.entry_starts[front + 1]):
            value = times(weights[first[entry]], weights[second[entry]], noise, step + 5 * entry)
            work[wiring.entry_slots[entry]] = value if signs[term * len(first) + entry] > 0 else -value
        for pivot in range(0, pivots, 2):
            through = disturbed(work[offset + pivot * size + pivot + 1], noise, step)
            value = one + through
            inverse = disturbed(one / value, noise, step + 2)
            results[WITHOUT], results[WITH] = inverse, times(through, inverse, noise, step + 5)
            mantissa = times(value, mantissa, noise, step + 4)
            shift = twos_of(mantissa)
            mantissa, twos = scaled(mantissa, -shift), twos + shift
            step = _eliminate_pivot(work, offset, size, pivot, inverse, noise, step + 9)
        for row in range(pivots if keep else 0):
            for column in range(row + 1, size):
                panels[wiring.panels[front] + row * size + column] = work[offset + row * size + column]
    return mantissa, twos


@subroutine
def _add_slopes(wiring: Any, matrix: Any, term: int, memory: Any, seed: Any, noise: Any) -> None:
    """Add ``seed * d ln Pf / d t`` to the slopes. The fronts are filled with slopes, from the root down."""
    first, second, signs, _ = matrix
    _, _, weights, slopes, work, panels = memory
    step, nothing = term + 1, seed - seed
    for front in range(len(wiring.sizes) - 1, -1, -1):
        size, offset, panel = wiring.sizes[front], wiring.offsets[front], wiring.panels[front]
        for pivot in range(wiring.pivots[front] - 2, -1, -2):
            step = _undo_pivot(work, offset, panels, panel, size, pivot, seed, nothing, noise, step)
        for entry in range(wiring.entry_starts[front], wiring.entry_starts[front + 1]):
            slope, a, b = work[wiring.entry_slots[entry]], first[entry], second[entry]
            slope = slope if signs[term * len(first) + entry] > 0 else -slope
            slopes[a] = slopes[a] + times(slope, weights[b], noise, step)
            slopes[b] = slopes[b] + times(slope, weights[a], noise, step + 3)
            step += 7
        for move in range(wiring.move_starts[front], wiring.move_starts[front + 1]):
            work[wiring.move_sources[move]] = work[wiring.move_targets[move]]


@subroutine
def sum_cycles(
    wiring: Any, matrix: Any, edges: int, memory: Any, differentiate: Any, noise: Any, one: Any
) -> Any:
    """Fill the results, whose slopes are ``d ln P / d r``, and return Z's power of two.

    ``matrix`` is a ``SkewMatrix``'s (first, second, flat signs, coefficients), with the weight 1 after the
    edges'. ``memory`` is q and r edge by edge, the results, the weights, their slopes, fronts and panels.
    ``differentiate`` is True or None, as Numba does not compile what None rules out.
    """
    chances, results, weights, slopes, _, _ = memory
    coefficients, total, unit = matrix[3], one - one, twos_of(one)
    for edge in range(edges):
        weights[edge], slopes[edge] = chances[2 * edge + 1] / chances[2 * edge], one - one
    weights[edges], slopes[edges] = one, one - one
    for term in range(len(coefficients)):
        mantissa, twos = _pfaffian(wiring, matrix, term, memory, differentiate is not None, noise, one)
        unit = twos if term == 0 else unit
        share = scaled(mantissa if coefficients[term] > 0 else -mantissa, twos - unit)
        total = total + share
        if differentiate is not None:
            _add_slopes(wiring, matrix, term, memory, share, noise)
    results[TOTAL] = total
    for edge in range(0 if differentiate is None else edges):
        # In this form q + r need not be exactly 1.
        both = times(slopes[edge] / total, one + weights[edge], noise, 5 * edge)
        results[SLOPES + edge] = (both - one) / chances[2 * edge]
    return unit


@kernel
def sum_cycles_in_lanes(
    token: Any,
    counter: Any,
    scratch: Any,
    like: Any,
    wiring: Any,
    matrix: Any,
    edges: int,
    differentiate: Any,
    noise: Any,
    chances: Any,
    out: Any,
) -> None:
    """``sum_cycles`` on numbers of the same type as ``like``. A row of ``out`` ends with the power of two."""
    nothing = zero(token)
    one = lifted(like, nothing + 1.0)
    memory, doubles = buffers(scratch, one), buffers(scratch, nothing)
    while True:
        first, count = next_block(counter, len(token), len(out))
        if count == 0:
            return
        load_rows(chances, first, count, doubles[0], nothing)
        doubles[1][out.shape[1] - 1] = sum_cycles(wiring, matrix, edges, memory, differentiate, noise, one)
        store_rows(doubles[1], out, first, count)
