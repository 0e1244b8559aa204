"""Running a ``Program`` at any precision, with one compiled kernel whose vectors lie along the digits.

A number is ``sum_k digit[k] * BASE^(exponent - k)``. Its digits are whole doubles within ``±BASE / 2``, and
the first is not 0. So there is no sign to branch on, and the products of a whole dot product add up exactly,
column by column, before anything is carried. Zeros in front of the digits make a shift a plain offset.
"""

import math
from typing import Any

import numpy as np

from torchloop.kernels.lanes import kernel, load, multiply_add, store, subroutine
from torchloop.kernels.launch import WIDTH
from torchloop.sparse.adaptive import DIGIT_BITS, digits_for
from torchloop.sparse.program import INVERT, NEGATE, ONE, ZERO, Ledger

_BASE = 2.0**DIGIT_BITS
_EXACT_PRODUCTS = 2 ** (55 - 2 * DIGIT_BITS) - 1  # so many add up exactly in a double
# A number's record: its exponent, a whole number above log2 of its size, the zeros, and the digits.
_SIZE, _DIGITS = 1, 12
_NOTHING = -(2.0**40)  # the exponent and the size of zero


class DigitPool:
    """See ``Pool`` in ``sparse.extended``. A zero pivot ends as infinity in the ledgers."""

    width = 1

    def __init__(self, size: int, terms: int, bits: int) -> None:
        self.digits = digits_for(bits)
        self.numbers = np.zeros((size + 2, _DIGITS + self.digits))  # two more for Newton's method
        self.ledgers, self.columns = np.zeros((terms, len(Ledger), 2)), np.zeros(3 * self.digits + 8)

    def write(self, mantissas: np.ndarray, twos: np.ndarray) -> None:
        self.ledgers[:] = 0
        write_digits(self.numbers, mantissas[0], twos[0], self.columns)

    def run(self, term: int, instructions: np.ndarray) -> None:
        run_digits(instructions, self.numbers, self.columns, self.ledgers[term])

    def read(self, start: int, stop: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        numbers = self.numbers[None, start:stop]
        mantissas, twos = np.frexp(numbers[..., _DIGITS : _DIGITS + 4] @ _BASE ** -np.arange(4))
        peaks, squares = self.ledgers[..., 0], self.ledgers[..., 1]
        return mantissas, twos + DIGIT_BITS * numbers[..., 0], (peaks + np.log2(squares) / 2)[None]


@subroutine
def _carry(pool: Any, target: int, columns: Any, exponent: float) -> None:
    """Make a number of the whole ``columns[3:]``, the first of which counts ``BASE^exponent``."""
    digits, whole, carry = pool.shape[1] - _DIGITS, columns.view(np.int64), 0
    whole[0] = whole[1] = whole[2] = 0
    first = -1
    for k in range(digits + 2, -1, -1):
        total = whole[np.uint64(k)] + carry
        carry = (total + (1 << DIGIT_BITS - 1)) >> DIGIT_BITS
        total -= carry << DIGIT_BITS
        columns[np.uint64(k)], first = total, k if total else first
    start = target * pool.shape[1] + _DIGITS
    for k in range(0, digits, WIDTH):
        store(pool, start + k, load(columns, max(first, 0) + k))
    if first < 0:
        pool[target, 0] = pool[target, _SIZE] = _NOTHING
    else:
        pool[target, 0] = exponent + 3 - first
        pool[target, _SIZE] = DIGIT_BITS * (exponent + 3 - first) + (whole[first] >> 52 & 2047) - 1022


@subroutine
def _set(pool: Any, target: int, mantissa: float, twos: int, columns: Any) -> None:
    """To ``mantissa * 2^twos``, exactly for a mantissa between 1/2 and 4 in size."""
    exponent, whole = twos // DIGIT_BITS, columns.view(np.int64)
    rest = mantissa * (1 << twos - exponent * DIGIT_BITS)
    for k in range(3, pool.shape[1] - _DIGITS + 3):
        whole[k] = int(rest)
        rest = (rest - whole[k]) * _BASE
    _carry(pool, target, columns, float(exponent))


@subroutine
def _dot(pool: Any, target: int, source: int, a: int, b: int, stride: int, count: int, columns: Any) -> float:
    """One instruction. Returns a bound on log2 of its largest term."""
    record, digits, whole = pool.shape[1], pool.shape[1] - _DIGITS, columns.view(np.int64)
    top, size = _NOTHING, _NOTHING
    for k in range(count):
        left, right = np.uint64(a + k), np.uint64(b + k * stride)
        top = max(top, pool[left, 0] + pool[right, 0])
        size = max(size, pool[left, _SIZE] + pool[right, _SIZE])
    if top < _NOTHING / 2:
        _copy(pool, target, source, 1.0)
        return _NOTHING
    top, size, sums = max(top, pool[source, 0]), max(size, pool[source, _SIZE]), 2 * digits
    nothing = load(pool, _DIGITS)
    for block in range(0, digits, WIDTH):
        place, terms = block - int(top - pool[source, 0]), 1
        s0 = load(pool, source * record + _DIGITS + place) if place > -WIDTH else nothing
        s1 = s2 = s3 = nothing
        for k in range(WIDTH):
            whole[np.uint64(3 + block + k)] = 0
        for k in range(count):
            left, right = np.uint64(a + k), np.uint64(b + k * stride)
            place = block - int(top - pool[left, 0] - pool[right, 0])
            start = (b + k * stride) * record + _DIGITS + place
            for i in range(0, place + WIDTH, 4):
                s0 = multiply_add(pool[left, np.uint64(_DIGITS + i)], load(pool, start - i), s0)
                s1 = multiply_add(pool[left, np.uint64(_DIGITS + i + 1)], load(pool, start - i - 1), s1)
                s2 = multiply_add(pool[left, np.uint64(_DIGITS + i + 2)], load(pool, start - i - 2), s2)
                s3 = multiply_add(pool[left, np.uint64(_DIGITS + i + 3)], load(pool, start - i - 3), s3)
            terms += block + WIDTH
            if k == count - 1 or terms + block + WIDTH > _EXACT_PRODUCTS:
                store(columns, sums + WIDTH, (s0 + s1) + (s2 + s3))
                for i in range(WIDTH):
                    whole[np.uint64(3 + block + i)] += int(columns[np.uint64(sums + WIDTH + i)])
                s0 = s1 = s2 = s3 = nothing
                terms = 0
    _carry(pool, target, columns, top)
    return size


@subroutine
def _copy(pool: Any, target: int, source: int, sign: float) -> None:
    record = pool.shape[1]
    pool[target, 0], pool[target, _SIZE] = pool[source, 0], pool[source, _SIZE]
    for k in range(_DIGITS, record, WIDTH):
        store(pool, target * record + k, load(pool, source * record + k) * sign)


@subroutine
def _invert(pool: Any, target: int, source: int, columns: Any) -> None:
    """Newton's ``x += x (1 - a x)`` doubles the 48 bits that x starts with."""
    negated, rest, leading = len(pool) - 2, len(pool) - 1, 0.0
    for k in range(3, -1, -1):
        leading = leading / _BASE + pool[source, _DIGITS + k]
    mantissa, twos = math.frexp(1 / leading)
    _set(pool, target, mantissa, twos - DIGIT_BITS * int(pool[source, 0]), columns)
    _copy(pool, negated, source, -1.0)
    bits = 48
    while bits < DIGIT_BITS * (pool.shape[1] - _DIGITS - 1):
        _dot(pool, rest, np.int64(ONE), negated, target, np.int64(1), np.int64(1), columns)
        _dot(pool, target, target, rest, target, np.int64(1), np.int64(1), columns)
        bits *= 2


@kernel
def write_digits(pool: Any, mantissas: Any, twos: Any, columns: Any) -> None:
    for slot in range(len(mantissas)):
        _set(pool, slot, mantissas[slot], twos[slot], columns)


@kernel
def run_digits(instructions: Any, pool: Any, columns: Any, ledgers: Any) -> None:
    for step in range(len(instructions)):
        target, source = np.int64(instructions[step, 0]), np.int64(instructions[step, 1])
        count, ledger = np.int64(instructions[step, 5]), instructions[step, 6]
        if count > 0:
            a, b = np.int64(instructions[step, 2]), np.int64(instructions[step, 3])
            size = _dot(pool, target, source, a, b, np.int64(instructions[step, 4]), count, columns)
            ledgers[ledger, 0] = max(ledgers[ledger, 0], size)
            ledgers[ledger, 1] += float((count + 8) * (count + 1)) ** 2
        elif count != INVERT:
            _copy(pool, target, source, -1.0 if count == NEGATE else 1.0)
        elif pool[source, 0] > _NOTHING:
            _invert(pool, target, source, columns)
        else:
            _copy(pool, target, np.int64(ZERO), 1.0)
            ledgers[0, 0] = math.inf
