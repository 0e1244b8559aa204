"""Running a ``Program`` on sums of two to four doubles, with an instance in each lane."""

from typing import Any

import numpy as np

from torchloop.kernels.expansions import add_product, negated, normalised, widened
from torchloop.kernels.lanes import buffer, kernel, load, store
from torchloop.kernels.launch import WIDTH, scratch
from torchloop.sparse.adaptive import EXPANSION_BITS
from torchloop.sparse.program import INVERT, NEGATE, ONE, Ledger


class ExpansionPool:
    """See ``Pool`` in ``sparse.extended``. Overflow and a zero pivot end as NaN."""

    width = WIDTH

    def __init__(self, size: int, terms: int, bits: int) -> None:
        parts = EXPANSION_BITS.index(bits) + 2
        self.numbers = scratch(size * parts * WIDTH)[: size * parts * WIDTH].reshape(size, parts, WIDTH)
        self.token, self.squares = (0,) * parts, np.zeros((terms, len(Ledger), WIDTH))

    def write(self, mantissas: np.ndarray, twos: np.ndarray) -> None:
        inputs = self.numbers[: mantissas.shape[1]]
        inputs[:] = self.squares[:] = 0
        inputs[:, 0, : len(twos)] = np.ldexp(mantissas, twos).T

    def run(self, term: int, instructions: np.ndarray) -> None:
        run_expansions(self.token, instructions, self.numbers, self.squares[term])

    def read(self, start: int, stop: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        mantissas, twos = np.frexp(self.numbers[start:stop, 0].T)
        return mantissas, twos, np.log2(self.squares).transpose(2, 0, 1) / 2


@kernel
def run_expansions(token: Any, instructions: Any, numbers: Any, squares: Any) -> None:
    pool = buffer(numbers, widened(load(numbers, 0), token))
    for step in range(len(instructions)):
        total, count = pool[instructions[step, 1]], instructions[step, 5]
        if count > 0:
            a, b, stride = instructions[step, 2], instructions[step, 3], instructions[step, 4]
            mass = abs(total[0])
            for k in range(count):
                left, right = pool[a + k], pool[b + k * stride]
                total, mass = add_product(total, left, right), mass + abs(left[0] * right[0])
            total, mass, ledger = normalised(total), mass * (count + 8), WIDTH * instructions[step, 6]
            store(squares, ledger, load(squares, ledger) + mass * mass)
        elif count == NEGATE:
            total = negated(total)
        elif count == INVERT:  # by Newton's x += x (1 - a x)
            minus, total = negated(total), widened(1.0 / total[0], token)
            for _ in range(len(token) // 2 + 1):
                total = normalised(
                    add_product(total, total, normalised(add_product(pool[ONE], minus, total)))
                )
        pool[instructions[step, 0]] = total
