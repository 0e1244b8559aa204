"""The precisions on offer above float64, and what an elimination costs in each."""

import math

from torchloop.kernels.dispatch import can_compile
from torchloop.sparse.skew import SkewMatrix

EXPANSION_BITS = (101, 150, 199)  # two, three and four doubles; digits follow
DIGIT_BITS = 22
_MAX_DIGITS = 2040  # the columns of a product must add up exactly
# Each factor's first digit may hold a single bit, and a product's later columns are cut off.
_WASTED_BITS = 2 * DIGIT_BITS + 14
_MAX_BYTES = 4 << 30


def digits_for(bits: float) -> int:
    """In whole vectors."""
    return 8 * math.ceil((bits + _WASTED_BITS) / (8 * DIGIT_BITS))


def next_precision(bits: float) -> int:
    """The least precision on offer with these bits."""
    return next(
        (rung for rung in EXPANSION_BITS if rung >= bits), DIGIT_BITS * digits_for(bits) - _WASTED_BITS
    )


def product_seconds(bits: int) -> float:
    """Roughly, for one instance on one core."""
    digits = digits_for(bits)
    if not can_compile():
        return 1e-5 + 1e-11 * digits**2
    return 2e-13 * bits**2 if bits in EXPANSION_BITS else 2e-9 * digits + 3e-11 * digits**2


def seconds(matrix: SkewMatrix, bits: int, differentiate: bool) -> float:
    """The same for an elimination; infinite past the limits of digits and memory."""
    digits, fronts = digits_for(bits), matrix.fronts
    cells = int(fronts.sizes @ fronts.sizes)
    numbers = fronts.stack_layout[1] + differentiate * int(fronts.sizes @ fronts.pivots)
    memory = 8 * (digits + 12) * numbers + 20 * cells * (1 + differentiate)  # the pool and the program
    if digits > _MAX_DIGITS or digits * fronts.max_size >= 1 << 20 or memory > _MAX_BYTES:
        return math.inf
    products = 2 * matrix.updates + cells
    return products * len(matrix.coefficients) * (1 + 2 * differentiate) * product_seconds(bits)
