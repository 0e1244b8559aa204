"""Numbers of any precision. One compiled kernel serves them all, as its vectors lie along the digits.

A number is ``sum_k digit[k] * BASE^(exponent - k)``. Its digits are whole doubles within ``±BASE / 2``, and
the first is not 0. So there is no sign to branch on, and the products of a whole dot product add up exactly,
column by column, before anything is carried. Zeros in front of the digits make a shift a plain offset.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from torchloop.kernels.lanes import kernel, load, multiply_add, store, subroutine
from torchloop.kernels.launch import WIDTH
from torchloop.sparse.adaptive import DIGIT_BITS, digits_for
from torchloop.sparse.slots import KINDS, MATRIX, ONE, OTHER, ZERO

_BASE = 2.0**DIGIT_BITS
_EXACT_PRODUCTS = 2 ** (55 - 2 * DIGIT_BITS) - 1  # so many add up exactly in a double
# A number's record: its exponent, a whole number above log2 of its size, the zeros, and the digits.
_SIZE, _DIGITS = 1, 12
_NOTHING = -(2.0**40)  # the exponent and the size of zero


class Digits(NamedTuple):
    """See ``Decimals`` for the methods. A zero pivot ends as an infinite error."""

    values: np.ndarray  # [slots + 2, record]: Newton's method uses the last two
    columns: np.ndarray  # room for the sums of one dot product
    errors: np.ndarray  # [kinds, 2]: log2 of the largest term, and the sum of the squared multiples of it

    @classmethod
    def allocate(cls, size: int, bits: int) -> "Digits":
        digits, errors = digits_for(bits), np.zeros((len(KINDS), 2))
        return cls(np.zeros((size + 2, _DIGITS + digits)), np.zeros(3 * digits + 8), errors)

    def write(self, mantissas: np.ndarray, twos: np.ndarray) -> None:
        write_digits(self.values, mantissas[0], twos[0], self.columns)

    def read(self, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        numbers = self.values[None, start:stop]
        mantissas, twos = np.frexp(numbers[..., _DIGITS : _DIGITS + 4] @ _BASE ** -np.arange(4))
        return mantissas, twos + DIGIT_BITS * numbers[..., 0]

    def take_errors(self) -> np.ndarray:
        errors = self.errors[None, :, 0] + np.log2(self.errors[:, 1]) / 2
        self.errors[:] = 0
        return errors

    def dot(self, target: int, source: int, a: int, b: int, count: int, kind: int) -> None:
        values, columns, errors = self
        errors[kind, 1] += float((count + 8) * (count + 1)) ** 2
        record, digits, whole = values.shape[1], values.shape[1] - _DIGITS, columns.view(np.int64)
        top, size = _NOTHING, _NOTHING
        for k in range(count):
            left, right = np.uint64(a + k), np.uint64(b + k)
            top = max(top, values[left, 0] + values[right, 0])
            size = max(size, values[left, _SIZE] + values[right, _SIZE])
        if top < _NOTHING / 2:
            self.copy(target, source, False)
            return
        top, size, sums = max(top, values[source, 0]), max(size, values[source, _SIZE]), 2 * digits
        nothing = load(values, _DIGITS)
        for block in range(0, digits, WIDTH):
            place, terms = block - int(top - values[source, 0]), 1
            s0 = load(values, source * record + _DIGITS + place) if place > -WIDTH else nothing
            s1 = s2 = s3 = nothing
            for k in range(WIDTH):
                whole[np.uint64(3 + block + k)] = 0
            for k in range(count):
                left, right = np.uint64(a + k), np.uint64(b + k)
                place = block - int(top - values[left, 0] - values[right, 0])
                start = (b + k) * record + _DIGITS + place
                for i in range(0, place + WIDTH, 4):
                    s0 = multiply_add(values[left, np.uint64(_DIGITS + i)], load(values, start - i), s0)
                    s1 = multiply_add(
                        values[left, np.uint64(_DIGITS + i + 1)], load(values, start - i - 1), s1
                    )
                    s2 = multiply_add(
                        values[left, np.uint64(_DIGITS + i + 2)], load(values, start - i - 2), s2
                    )
                    s3 = multiply_add(
                        values[left, np.uint64(_DIGITS + i + 3)], load(values, start - i - 3), s3
                    )
                terms += block + WIDTH
                if k == count - 1 or terms + block + WIDTH > _EXACT_PRODUCTS:
                    store(columns, sums + WIDTH, (s0 + s1) + (s2 + s3))
                    for i in range(WIDTH):
                        whole[np.uint64(3 + block + i)] += int(columns[np.uint64(sums + WIDTH + i)])
                    s0 = s1 = s2 = s3 = nothing
                    terms = 0
        _carry(values, target, columns, top)
        errors[kind, 0] = max(errors[kind, 0], size)

    def copy(self, target: int, source: int, negate: bool) -> None:
        values, record, sign = self.values, self.values.shape[1], -1.0 if negate else 1.0
        values[target, 0], values[target, _SIZE] = values[source, 0], values[source, _SIZE]
        for k in range(_DIGITS, record, WIDTH):
            store(values, target * record + k, load(values, source * record + k) * sign)

    def invert(self, target: int, source: int) -> None:
        """Newton's ``x += x (1 - a x)`` doubles the 48 bits that x starts with."""
        values, negated, rest, leading = self.values, len(self.values) - 2, len(self.values) - 1, 0.0
        if values[source, 0] <= _NOTHING:
            self.copy(target, ZERO, False)
            self.errors[MATRIX, 0] = math.inf
            return
        for k in range(3, -1, -1):
            leading = leading / _BASE + values[source, _DIGITS + k]
        mantissa, twos = math.frexp(1 / leading)
        _set(values, target, mantissa, twos - DIGIT_BITS * int(values[source, 0]), self.columns)
        self.copy(negated, source, True)
        bits = 48
        while bits < DIGIT_BITS * (values.shape[1] - _DIGITS - 1):
            self.dot(rest, ONE, negated, target, 1, OTHER)
            self.dot(target, target, rest, target, 1, OTHER)
            bits *= 2


@subroutine
def _carry(values: Any, target: int, columns: Any, exponent: float) -> None:
    """Make a number of the whole ``columns[3:]``, the first of which counts ``BASE^exponent``."""
    digits, whole, carry = values.shape[1] - _DIGITS, columns.view(np.int64), 0
    whole[0] = whole[1] = whole[2] = 0
    first = -1
    for k in range(digits + 2, -1, -1):
        total = whole[np.uint64(k)] + carry
        carry = (total + (1 << DIGIT_BITS - 1)) >> DIGIT_BITS
        total -= carry << DIGIT_BITS
        columns[np.uint64(k)], first = total, k if total else first
    start = target * values.shape[1] + _DIGITS
    for k in range(0, digits, WIDTH):
        store(values, start + k, load(columns, max(first, 0) + k))
    if first < 0:
        values[target, 0] = values[target, _SIZE] = _NOTHING
    else:
        values[target, 0] = exponent + 3 - first
        values[target, _SIZE] = DIGIT_BITS * (exponent + 3 - first) + (whole[first] >> 52 & 2047) - 1022


@subroutine
def _set(values: Any, target: int, mantissa: float, twos: int, columns: Any) -> None:
    """To ``mantissa * 2^twos``, exactly for a mantissa between 1/2 and 4 in size."""
    exponent, whole = twos // DIGIT_BITS, columns.view(np.int64)
    rest = mantissa * (1 << twos - exponent * DIGIT_BITS)
    for k in range(3, values.shape[1] - _DIGITS + 3):
        whole[k] = int(rest)
        rest = (rest - whole[k]) * _BASE
    _carry(values, target, columns, float(exponent))


@kernel
def write_digits(values: Any, mantissas: Any, twos: Any, columns: Any) -> None:
    for slot in range(len(mantissas)):
        _set(values, slot, mantissas[slot], twos[slot], columns)
