"""The sparse Pfaffian and its adjoint.

Storage: square fronts on a stack, used above the diagonal; the adjoint also keeps each front's pivot rows.
Pivoting: only on a seam.
Failure: a small pivot loses digits and a zero one gives NaN, which ``shrinkage`` reports.
"""

from typing import Any

from numba import types

from torchloop.kernels.lanes import (
    buffers,
    exponent,
    kernel,
    minimum,
    pointer,
    power_of_two,
    scatter,
    subroutine,
    zero,
)
from torchloop.kernels.rows import load_rows, next_block, store_rows
from torchloop.sparse.cpu.pivot_steps import BLOCK, undo_pivot
from torchloop.sparse.cpu.row_updates import update_rows
from torchloop.sparse.cpu.seam import close_seam

# Rows are updated together while they have about this many entries, which fit in the first-level cache.
_NEAR_ENTRIES = 512


@subroutine
def factorise(
    wiring: Any, entries: Any, term: int, fronts: int, memory: Any, keep: bool, nothing: Any
) -> tuple[Any, Any, Any]:
    """The first ``fronts``' pivots as ``mantissa * 2^twos``, and the least product of small ones from a leaf.

    A pivot π with rows p and q adds ``(q_i p_j - p_i q_j) / π``. It leaves ``1 / π`` and ``p / π`` in place.
    The last number of a ``noise`` that is not empty scales the whole matrix, and is divided out again.
    """
    first, second, signs, noise = entries[:4]
    weights, work, panels, shrinkage = memory[0], memory[1], memory[2], memory[3]
    mantissa, twos, worst = nothing + 1.0, nothing, nothing + 1.0
    scale = noise[-1] if len(noise) else 1.0
    origins = pointer(wiring.origins, 0)
    for front in range(fronts):
        size, offset, pivots = wiring.sizes[front], wiring.offsets[front], wiring.pivots[front]
        work[offset] = nothing  # the origin of all entries that begin as zeros
        # Numba checks a signed index for being negative, at every use.
        start, stop = types.uintp(wiring.entry_starts[front]), types.uintp(wiring.entry_starts[front + 1])
        for entry in range(start, stop):
            value = weights[first[entry]] * weights[second[entry]] * signs[term, entry]
            work[wiring.entry_slots[entry]] = (value + value * noise[entry]) * scale if len(noise) else value
        worst = nothing + 1.0
        for side in range(2):
            if wiring.children[front, side] >= 0:
                worst = minimum(worst, shrinkage[wiring.children[front, side]])
        square, together = pointer(work, offset), 2 * max(1, _NEAR_ENTRIES // (2 * size + 1))
        for block in range(0, max(pivots, 1), BLOCK):
            end, row = min(block + BLOCK, pivots), block
            while row < size - 1:
                last = row + 2 if row < end else min(row + together, size)
                if block == 0:
                    update_rows(square, (work, origins), size, row, last, 0, min(end, row))
                else:
                    update_rows(square, None, size, row, last, block, min(end, row))
                if row < end:
                    upper = row * size
                    value = scale + square[upper + row + 1]
                    inverse = square[upper + row + 1] = 1.0 / value
                    if len(noise):
                        value = value / scale
                    for column in range(row + 2, size):
                        square[upper + column] *= inverse
                    mantissa, worst = mantissa * value, worst * minimum(1.0, abs(value))
                    shift = exponent(mantissa)
                    mantissa, twos = mantissa * power_of_two(-shift), twos + shift
                row = last
        shrinkage[front], origins = worst, pointer(origins, size * (size - 1) >> 1)
        for row in range(pivots if keep else 0):
            for column in range(row + 1, size):
                panels[wiring.panels[front] + row * size + column] = work[offset + row * size + column]
    return mantissa, twos, worst


@subroutine
def _adjoint(wiring: Any, entries: Any, fronts: int, memory: Any, nothing: Any) -> None:
    """Add ``d ln z / d weights`` to the slopes. Fronts hold slopes now, root first."""
    first, second, signs, noise = entries[:4]
    seed = nothing + (noise[-1] if len(noise) else 1.0)
    weights, work, panels, slopes = memory[0], memory[1], memory[2], memory[4]
    for front in range(fronts - 1, -1, -1):
        size, offset, pivots = wiring.sizes[front], wiring.offsets[front], wiring.pivots[front]
        for pivot in range(pivots - 2, -1, -2):
            undo_pivot(work, offset, panels, wiring.panels[front], size, pivot, seed, nothing)
        for entry in range(wiring.entry_starts[front], wiring.entry_starts[front + 1]):
            slope = work[wiring.entry_slots[entry]] * signs[0, entry]
            slopes[first[entry]] += slope * weights[second[entry]]
            slopes[second[entry]] += slope * weights[first[entry]]
        for move in range(wiring.move_starts[front], wiring.move_starts[front + 1]):
            work[wiring.move_sources[move]] = work[wiring.move_targets[move]]


@subroutine
def sum_loops(
    wiring: Any, entries: Any, memory: Any, differentiate: bool, nothing: Any
) -> tuple[Any, Any, Any]:
    """``z = mantissa * 2^twos`` and ``exp(-risk)``.

    ``entries`` is (first, second, signs, noise, coefficients, seam) of a ``SkewMatrix``. ``memory`` is
    weights, fronts, panels, a number per front, slopes (which must come in as zeros) and room for the seam.
    """
    has_seam = len(entries[4]) > 1
    fronts = len(wiring.sizes) - 1 if has_seam else len(wiring.sizes)
    mantissa, twos, shrinkage = factorise(wiring, entries, 0, fronts, memory, differentiate, nothing)
    if has_seam:
        total, top, bulk = close_seam(wiring, entries, memory, differentiate, nothing)
        mantissa, twos, shrinkage = mantissa * total, twos + top, shrinkage * abs(total) / bulk
    if differentiate:
        _adjoint(wiring, entries, fronts, memory, nothing)
    return mantissa, twos, shrinkage


@kernel
def eliminate_skew(
    token: Any,
    counter: Any,
    scratch: Any,
    wiring: Any,
    entries: Any,
    correlations: Any,
    out: Any,
    slopes: Any,
) -> None:
    """``slopes`` may be empty; ``out`` is ``[B, 3]``."""
    nothing, pairs = zero(token), correlations.shape[1]
    memory = buffers(scratch, nothing)
    weights, on_weights = memory[0], memory[4]
    while True:
        first, count = next_block(counter, len(token), len(out))
        if count == 0:
            return
        load_rows(correlations, first, count, weights, nothing)
        weights[pairs] = nothing + 1.0
        for pair in range(slopes.shape[1]):
            on_weights[pair] = nothing
        results = sum_loops(wiring, entries, memory, slopes.shape[1] > 0, nothing)
        for column in range(3):
            scatter(out, 3 * first + column, 3, count, results[column])
        store_rows(on_weights, slopes, first, count)
