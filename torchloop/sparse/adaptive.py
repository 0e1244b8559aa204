"""Adaptive precision: the precisions above float64, their costs, and the loop that tries them in turn."""

import math
from collections.abc import Callable, Iterable

import numpy as np

from torchloop.kernels.dispatch import can_compile
from torchloop.sparse.skew import SkewMatrix

EXPANSION_BITS = (101, 150, 199)  # two, three and four doubles; digits follow
DIGIT_BITS = 22
_MAX_DIGITS = 2040  # the columns of a product must add up exactly
# Each factor's first digit may hold a single bit, and a product's later columns are cut off.
_WASTED_BITS = 2 * DIGIT_BITS + 14
_MAX_BYTES = 4 << 30
PRECISIONS = (
    *EXPANSION_BITS,
    *(DIGIT_BITS * digits - _WASTED_BITS for digits in range(16, _MAX_DIGITS + 1, 8)),
)


def raise_precision(
    attempt: Callable[[np.ndarray, int], np.ndarray],
    wanted: np.ndarray,
    precisions: Iterable[int] = PRECISIONS,
    most_rows: int | None = None,
) -> np.ndarray:
    """Compute each row of a batch in ever more bits, and return ``[B]`` whether its result was accepted.

    Args:
        attempt: ``attempt(rows, bits)`` computes those rows and stores their results. It returns the bits
            that each row wants: no more than ``bits`` accepts the result, and infinity gives the row up.
        wanted: ``[B]``, the bits to start from. A row that wants infinity is left out.
        precisions: the bits on offer, in rising order. The next is asked for only while a row is waiting.
        most_rows: how many rows one attempt may take.
    """
    wanted, accepted, offers = wanted.astype(float), np.zeros(len(wanted), bool), iter(precisions)
    while (waiting := ~accepted & (wanted < math.inf)).any() and (bits := next(offers, 0)):
        ready, step = np.flatnonzero(waiting & (wanted <= bits)), most_rows or len(wanted)
        for start in range(0, len(ready), step):
            rows = ready[start : start + step]
            wanted[rows] = attempt(rows, bits)
            accepted[rows] = wanted[rows] <= bits
    return accepted


def digits_for(bits: float) -> int:
    """The digits that give these bits, rounded up to whole vectors."""
    return 8 * math.ceil((bits + _WASTED_BITS) / (8 * DIGIT_BITS))


def product_seconds(bits: int) -> float:
    """The rough time of one multiplication, for one instance on one core."""
    digits = digits_for(bits)
    if not can_compile():
        return 1e-5 + 1e-11 * digits**2
    return 2e-13 * bits**2 if bits in EXPANSION_BITS else 2e-9 * digits + 3e-11 * digits**2


def seconds(matrix: SkewMatrix, bits: int, differentiate: bool) -> float:
    """The rough time of one elimination. It is infinite past the limits on digits and memory."""
    digits, fronts = digits_for(bits), matrix.fronts
    cells = int(fronts.sizes @ fronts.sizes)
    numbers = fronts.stack_layout[1] + differentiate * int(fronts.sizes @ fronts.pivots)
    if digits * fronts.max_size >= 1 << 20 or 8 * (digits + 12) * numbers > _MAX_BYTES:
        return math.inf
    products = 2 * matrix.updates + cells
    return products * len(matrix.coefficients) * (1 + 2 * differentiate) * product_seconds(bits)
