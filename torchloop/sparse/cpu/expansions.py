"""Numbers that are sums of two to four doubles, with an instance in each lane."""

from typing import NamedTuple

import numpy as np

from torchloop.kernels import cache
from torchloop.kernels.expansions import add_product, negated, normalised, reciprocal, widened
from torchloop.kernels.lanes import buffer, load, store
from torchloop.kernels.launch import WIDTH, scratch
from torchloop.sparse.adaptive import EXPANSION_BITS
from torchloop.sparse.slots import KINDS

cache.track(globals())


class Expansions(NamedTuple):
    """See ``Decimals`` for the methods. Overflow and a zero pivot end as NaN."""

    token: tuple[int, ...]  # an item for each part, so that Numba knows their number
    values: np.ndarray  # [slots * parts * lanes]
    squares: np.ndarray  # [kinds * lanes]

    @classmethod
    def allocate(cls, size: int, bits: int) -> "Expansions":
        parts = EXPANSION_BITS.index(bits) + 2
        return cls(
            (0,) * parts, scratch(size * parts * WIDTH)[: size * parts * WIDTH], np.zeros(len(KINDS) * WIDTH)
        )

    def write(self, mantissas: np.ndarray, twos: np.ndarray) -> None:
        inputs = self.values.reshape(-1, len(self.token), WIDTH)[: mantissas.shape[1]]
        inputs[:] = 0
        inputs[:, 0, : len(twos)] = np.ldexp(mantissas, twos).T

    def read(self, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        return np.frexp(self.values.reshape(-1, len(self.token), WIDTH)[start:stop, 0].T)

    def take_errors(self) -> np.ndarray:
        errors = np.log2(self.squares).reshape(-1, WIDTH).T / 2
        self.squares[:] = 0
        return errors

    def dot(self, target: int, source: int, a: int, b: int, count: int, kind: int) -> None:
        x = buffer(self.values, widened(load(self.values, 0), self.token))
        total = x[source]
        size = abs(total[0])
        for k in range(count):
            left, right = x[a + k], x[b + k]
            total, size = add_product(total, left, right), size + abs(left[0] * right[0])
        x[target], size = normalised(total), size * (count + 8)
        store(self.squares, WIDTH * kind, load(self.squares, WIDTH * kind) + size * size)

    def copy(self, target: int, source: int, negate: bool) -> None:
        x = buffer(self.values, widened(load(self.values, 0), self.token))
        x[target] = negated(x[source]) if negate else x[source]

    def invert(self, target: int, source: int) -> None:
        x = buffer(self.values, widened(load(self.values, 0), self.token))
        x[target] = reciprocal(x[source])
