"""The sparse Pfaffian in more than double precision, with a bound on its error; on the host for any engine.

The computed pivots are exact for a matrix A + E, and the ledgers of a ``Program`` bound E by the sizes of the
terms that were added up: a term that is lost whole counts in full. With Frobenius norms,

    |ln Pf A - ln Pf (A + E)| <= |E| |inv(A + E)|    while that is below 1/2,

and the probes measure the inverse. The slopes are entries of that inverse, and move by ``|E| |inv|^2``.
"""

import math
from threading import Event
from typing import Any, NamedTuple, Protocol

import numpy as np

from torchloop.kernels.dispatch import can_compile
from torchloop.kernels.progress import progress
from torchloop.kernels.threads import run_on_threads
from torchloop.sparse.adaptive import EXPANSION_BITS, product_seconds, seconds
from torchloop.sparse.program import INVERT, NEGATE, Ledger, Program, plan_program
from torchloop.sparse.skew import SkewMatrix
from torchloop.support.caching import planned

TOLERANCE_BITS = 34  # ln |z| and each slope are accepted with a bound of 2^-this
# |x' M y| is below 2^-this of |M| for about that share of all Gaussian probes.
_PROBE_BITS = 16
_SLICE_SECONDS = 0.05  # between looks at Ctrl-C


class Pool(Protocol):
    """Numbers for ``width`` instances, from (slots, Pfaffians, bits). A product is off by ``2^-bits``."""

    width: int

    def write(self, mantissas: np.ndarray, twos: np.ndarray) -> None:
        """Fill the first slots with ``mantissas * 2^twos``, each ``[rows, slots]``, and clear the ledgers."""

    def run(self, term: int, instructions: np.ndarray) -> None:
        """Each dot product enters ``(count + 8) * sum |terms|`` in its ledger for this Pfaffian."""

    def read(self, start: int, stop: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Mantissas and twos ``[width, slots]``, and log2 of the ledgers' norms ``[width, 4^genus, 5]``."""


class Bounded(NamedTuple):
    sign: np.ndarray
    log_abs: np.ndarray
    slopes: np.ndarray  # d log_abs / d K; [B, 0] unless asked for
    needed: np.ndarray  # the bits that would meet the tolerance; with no more than the run had, it was met


def eliminate_extended(
    matrix: SkewMatrix,
    strengths: np.ndarray,
    bits: int,
    differentiate: bool,
    inverted: np.ndarray | bool = False,
) -> Bounded:
    """z for the correlations ``tanh(strengths)`` ``[B, pairs]``, at a precision from ``next_precision``.

    Where ``inverted`` they are ``coth`` instead, which is for values only.
    """
    program, terms = plan_program(matrix, differentiate), len(matrix.coefficients)
    slots, kind, stopped = program.slots, _pool_type(bits), Event()
    slices = _slices(matrix, differentiate, max(1, int(_SLICE_SECONDS / product_seconds(bits) / kind.width)))
    blocks, (*inputs, log_gaps) = range(0, len(strengths), kind.width), _inputs(program, strengths, inverted)
    found: list[Any] = [None] * len(blocks)

    def work(index: int, count: int) -> None:
        try:
            pool: Pool = kind(slots.size, terms, bits)
            for block in range(index, len(blocks), count):
                pool.write(*(part[blocks[block] : blocks[block] + kind.width] for part in inputs))
                for term, instructions, share in slices:
                    if stopped.is_set():
                        return
                    pool.run(term, instructions)
                    advance(share)
                with np.errstate(all="ignore"):
                    found[block] = pool.read(slots.total, slots.weights)
        except BaseException:
            stopped.set()
            raise

    with progress(f"Pfaffians in {bits} bits", len(blocks)) as advance:
        run_on_threads(work, min(len(blocks), int(1e3 * len(strengths) * seconds(matrix, bits, False))))
    with np.errstate(all="ignore"):
        outputs = (np.concatenate(parts)[: len(strengths)] for parts in zip(*found, strict=True))
        return _bounded(matrix, program, bits, log_gaps, *outputs)


def _inputs(
    program: Program, strengths: np.ndarray, inverted: np.ndarray | bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Mantissas and twos of the input slots, and ``log2(1 - |c|)``.

    A strong ``c = ±(1 - gap)`` comes in two parts, as 53 bits of the gap are worth 53 bits of its strength.
    """
    size, sign = np.abs(strengths), np.sign(strengths)
    strong, log_gaps = size > 0.5, 1 - (2 * size + np.log1p(np.exp(-2 * size))) / math.log(2)
    shift, ones = np.floor(log_gaps).clip(-(2**30), 0), np.ones((len(size), 1))
    tanh = np.tanh(strengths)
    divisor = np.where(inverted, tanh, 1)  # coth = ±(1 + gap / |tanh|)
    first = np.where(strong, sign, np.where(inverted, 1 / divisor, tanh))
    second = strong * np.where(inverted, 1 / divisor, -sign) * np.exp2(log_gaps - shift)
    mantissas, twos = np.frexp(np.hstack([ones * program.constants, first, ones, second, 0 * ones]))
    twos[:, -size.shape[1] - 1 : -1] += shift.astype(twos.dtype)
    return mantissas, twos, log_gaps


def _bounded(
    matrix: SkewMatrix,
    program: Program,
    bits: int,
    log_gaps: np.ndarray,
    mantissas: np.ndarray,
    twos: np.ndarray,
    ledgers: np.ndarray,
) -> Bounded:
    """The results, and the bound. All sizes are log2, and those of errors are in units of ``2^-bits``."""
    slots, rows = program.slots, math.log2(matrix.fronts.num_rows + 2)
    cuts = [start - slots.total for start in (slots.shares, slots.corners, slots.units, slots.slopes)]
    total, shares, corners, units, slopes = np.split(np.log2(np.abs(mantissas)) + twos, cuts, 1)
    signs = np.split(np.sign(mantissas), cuts, 1)
    # An entry takes rounding errors from each front that holds it.
    errors = ledgers.transpose(2, 0, 1) + math.log2(2 * _depth(matrix)) / 2
    inverse = _PROBE_BITS + 1 + np.logaddexp2(corners, errors[Ledger.CORNER] - bits).clip(0)
    own, shares = np.logaddexp2(errors[Ledger.MATRIX] + inverse, rows + 3), shares - total
    # However small its share, a Pfaffian's bound must hold, and so must its probes.
    valid = np.maximum(own, errors[Ledger.PROBES] + rows / 2 + _PROBE_BITS + 2).max(1) + 2
    if slopes.size:
        # The adjoint's errors spread as the probes did. Their ledger holds each size at least nine times, and
        # both would have to miss, which halves the margin.
        reach = (ledgers[..., Ledger.PROBES] - 3).clip(0) + _PROBE_BITS / 2
        spread = errors[Ledger.ADJOINT] + 2 * reach
        own = np.maximum(own, np.logaddexp2(own + inverse, spread) + 6 + log_gaps.max(1, keepdims=True))
        slopes = signs[4][:, :-1] * signs[0] * np.exp2(slopes[:, :-1] - total + log_gaps)
        slopes *= 2 - np.exp2(log_gaps)
    needed = np.maximum(np.logaddexp2.reduce(own + shares, 1) + TOLERANCE_BITS, valid)
    log_abs = math.log(2) * (total[:, 0] - units.sum(1))
    sign = signs[0][:, 0] * signs[3].prod(1)
    return Bounded(sign, log_abs, slopes, np.where(np.isfinite(log_abs + needed), needed, math.inf))


@planned
def _depth(matrix: SkewMatrix) -> int:
    """The most fronts that hold one row."""
    return int(np.bincount(matrix.fronts.rows).max(initial=1))


@planned
def _slices(matrix: SkewMatrix, differentiate: bool, products: int) -> list[tuple[int, np.ndarray, float]]:
    """The program in runs of about so many products, each with its Pfaffian and its share of the work."""
    slices = []
    for term, part in plan_program(matrix, differentiate).parts:
        done = np.cumsum(part[:, 5] + 3)
        cuts = np.searchsorted(done, np.arange(products, done[-1], products))
        slices += [(term, run, done[-1] / (len(cuts) + 1)) for run in np.split(part, cuts)]
    whole = sum(work for _, _, work in slices)
    return [(term, run, work / whole) for term, run, work in slices]


def _pool_type(bits: int) -> Any:
    if not can_compile():
        return _PythonPool
    from torchloop.sparse.cpu import digits, expansions  # they import Numba

    return expansions.ExpansionPool if bits in EXPANSION_BITS else digits.DigitPool


class _PythonPool:
    """The definition of a ``Pool``, in mpmath. It runs when Numba is switched off."""

    width = 1

    def __init__(self, size: int, terms: int, bits: int) -> None:
        import mpmath

        self.wide = mpmath.mp.clone()  # its own precision, whatever other threads do
        self.wide.prec = bits
        self.numbers, self.squares = [self.wide.zero] * size, np.zeros((terms, len(Ledger)), object)

    def write(self, mantissas: np.ndarray, twos: np.ndarray) -> None:
        self.numbers[: twos.size] = map(self.wide.ldexp, mantissas[0].tolist(), twos[0].tolist())
        self.squares[:] = self.wide.zero

    def run(self, term: int, instructions: np.ndarray) -> None:
        pool, wide = self.numbers, self.wide
        for target, source, a, b, stride, count, ledger in instructions.tolist():
            terms = [pool[source], *(pool[a + k] * pool[b + k * stride] for k in range(count))]
            if count == INVERT:
                pool[target] = 1 / terms[0] if terms[0] else wide.nan
            else:
                pool[target] = -terms[0] if count == NEGATE else wide.fsum(terms)
            if count > 0:
                self.squares[term, ledger] += ((count + 8) * wide.fsum(terms, absolute=True)) ** 2

    def read(self, start: int, stop: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        wide = self.wide
        parts = [wide.frexp(x) if wide.isfinite(x) else (math.nan, 0) for x in self.numbers[start:stop]]
        mantissas, twos = np.array(parts, float).T
        norms = np.array([wide.log(square, 4) for square in self.squares.flat], float)
        return mantissas[None], twos[None], norms.reshape(1, *self.squares.shape)
