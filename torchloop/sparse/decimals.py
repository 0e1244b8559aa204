"""Python's decimals, which give any precision and any range without a compiler."""

import decimal
import math
from contextlib import AbstractContextManager
from decimal import Decimal

import numpy as np

from torchloop.sparse.slots import KINDS


def decimal_precision(bits: int) -> AbstractContextManager[decimal.Context]:
    """In this context and thread, a decimal operation is off by less than ``2^-bits``, and never raises."""
    digits = math.ceil(bits * math.log10(2)) + 1
    return decimal.localcontext(
        decimal.Context(digits, Emin=decimal.MIN_EMIN, Emax=decimal.MAX_EMAX, traps=[])
    )


def decimal_twos(x: Decimal) -> int:
    """A whole number near ``log2 |x|``."""
    return int(x.adjusted() * math.log2(10)) if x else 0


def decimal_scaled(x: Decimal, twos: int) -> Decimal:
    return x * Decimal(2) ** twos


class Decimals:
    """The definition of a number type for ``sparse.extended``, which serves when Numba is switched off.

    It is used within ``decimal_precision``. The other types may hold several instances side by side.
    """

    def __init__(self, size: int, bits: int) -> None:
        self.values, self.squares = [Decimal(0)] * size, [Decimal(0)] * len(KINDS)

    def write(self, mantissas: np.ndarray, twos: np.ndarray) -> None:
        """Fill the first slots with ``mantissas * 2^twos``, each ``[instances, slots]``."""
        self.values[: twos.size] = map(decimal_scaled, map(Decimal, mantissas[0].tolist()), twos[0].tolist())

    def read(self, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        pairs = [(decimal_scaled(x, -decimal_twos(x)), decimal_twos(x)) for x in self.values[start:stop]]
        mantissas, twos = np.array(pairs, float).T
        return mantissas[None], twos[None]

    def take_errors(self) -> np.ndarray:
        """``[instances, kinds]``: log2 of the 2-norm of the bounds recorded since the last call."""
        squares, self.squares = self.squares, [Decimal(0)] * len(KINDS)
        return np.array([[square.log10() for square in squares]], float) / math.log10(4)

    def dot(self, target: int, source: int, a: int, b: int, count: int, kind: int) -> None:
        """Add up the source and ``count`` products, and record a bound on the error in units of 2^-bits."""
        terms = [self.values[a + k] * self.values[b + k] for k in range(count)]
        self.squares[kind] += (int(count + 8) * sum(map(abs, terms), abs(self.values[source]))) ** 2
        self.values[target] = sum(terms, self.values[source])

    def copy(self, target: int, source: int, negate: bool) -> None:
        self.values[target] = -self.values[source] if negate else self.values[source]

    def invert(self, target: int, source: int) -> None:
        self.values[target] = 1 / self.values[source] if self.values[source] else Decimal("NaN")
