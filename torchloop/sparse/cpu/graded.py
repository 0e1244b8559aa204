"""The arithmetic of graded numbers; ``sparse.graded`` says what they are for.

Storage: a flat array ``[2, 4, slots]``, with a mantissa and an exponent for each grade. A vector holds eight
terms of one dot product.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from torchloop.kernels.lanes import (
    if_greater,
    largest_lane,
    load,
    maximum,
    power_of_two,
    store,
    subroutine,
    zero,
)
from torchloop.kernels.launch import WIDTH
from torchloop.sparse.slots import ONE, OTHER, ZERO

NO_EXPONENT = -1e15  # of a zero
_NEGLIGIBLE = -200.0  # smaller terms are raised to 2^this of the largest, to avoid subnormal numbers
# The slots that the arithmetic keeps for itself. LANES holds the doubles 0, 1, ..., 7.
_SUMS, _SIZES, LANES = WIDTH, 2 * WIDTH, 3 * WIDTH
_RESULT, _NORM, _CONJUGATE, FIRST_FREE = range(4 * WIDTH, 4 * WIDTH + 4)


@subroutine
def _put(values: Any, at: int, value: float, twos: float) -> None:
    mantissa, shift = math.frexp(value)
    values[at], values[at + len(values) // 2] = mantissa, twos + shift if value else NO_EXPONENT


class Graded(NamedTuple):
    """See ``Decimals`` for the methods. Each sum gets a random error in proportion to its terms' sizes."""

    values: np.ndarray
    noise: np.ndarray  # the state of a random generator, and the size of the noise in rounding errors
    grades: int  # how many are in use: 1 or 4

    def dot(self, target: int, source: int, a: int, b: int, count: int, kind: int) -> None:
        values, noise, grades = self
        plane, twos, nothing, lanes = len(values) // 8, len(values) // 2, zero(values), load(values, LANES)
        result = target if grades == 1 else _RESULT  # the target may be a factor, which every grade reads
        for grade in range(grades):
            own = source + grade * plane
            tops = nothing + values[own + twos]
            for part in range(grades):
                x, y = twos + a + part * plane, twos + b + (part ^ grade) * plane
                for k in range(0, count, WIDTH):
                    highest = maximum(load(values, x + k) + load(values, y + k), tops)
                    tops = if_greater(count - k, lanes, highest, tops)
            top, sums, sizes = largest_lane(tops), nothing, nothing
            for part in range(grades):
                x, y = a + part * plane, b + (part ^ grade) * plane
                for k in range(0, count, WIDTH):
                    shift = maximum(
                        load(values, twos + x + k) + load(values, twos + y + k) - top, _NEGLIGIBLE
                    )
                    terms = load(values, x + k) * load(values, y + k) * power_of_two(shift)
                    terms = if_greater(count - k, lanes, terms, nothing)
                    sums, sizes = sums + terms, sizes + abs(terms)
            store(values, _SUMS, sums)
            store(values, _SIZES, sizes)
            scale = power_of_two(maximum(nothing + (values[own + twos] - top), _NEGLIGIBLE))
            total = values[own] * largest_lane(scale)
            size = abs(total)
            for lane in range(WIDTH):
                total, size = total + values[_SUMS + lane], size + values[_SIZES + lane]
            noise[0] = (noise[0] * 6364136223846793005 + 1442695040888963407) & (2**63 - 1)
            _put(
                values, result + grade * plane, total + size * (noise[0] - 2**62) * 2.0**-115 * noise[1], top
            )
        if grades > 1:
            self.copy(target, result, False)

    def copy(self, target: int, source: int, negate: bool) -> None:
        values, plane, twos = self.values, len(self.values) // 8, len(self.values) // 2
        for grade in range(self.grades):
            to, at = target + grade * plane, source + grade * plane
            values[to], values[to + twos] = -values[at] if negate else values[at], values[at + twos]

    def invert(self, target: int, source: int) -> None:
        """A number times its conjugate in α, and that times its conjugate in β, is a real number."""
        values, plane = self.values, len(self.values) // 8
        self.copy(_NORM, source, False)
        self.copy(target, ONE, False)
        for symbol in range(1, self.grades // 2 + 1):
            self.copy(_CONJUGATE, _NORM, False)
            for grade in (symbol, 3):
                values[_CONJUGATE + grade * plane] *= -1
            self.dot(target, ZERO, target, _CONJUGATE, 1, OTHER)
            self.dot(_NORM, ZERO, _NORM, _CONJUGATE, 1, OTHER)
        self.copy(_CONJUGATE, ZERO, False)
        _put(values, _CONJUGATE, 1.0 / values[_NORM], -values[_NORM + len(values) // 2])
        self.dot(target, ZERO, target, _CONJUGATE, 1, OTHER)
