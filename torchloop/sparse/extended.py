"""The sparse Pfaffian in more than double precision, with a bound on its error. It runs on the host.

The computed pivots are exact for a matrix A + E. Each dot product records the sizes of its terms, and those
bound E: a term that is lost whole counts in full. With Frobenius norms,

    |ln Pf A - ln Pf (A + E)| <= |E| |inv(A + E)|    while that is below 1/2,

and two random vectors, the probes, measure the inverse. The slopes are entries of that inverse, so they move
by ``|E| |inv|^2``.
"""

import math
from collections.abc import Callable
from itertools import accumulate, pairwise
from threading import Event
from typing import Any, NamedTuple, Protocol

import numpy as np

from torchloop.kernels.dispatch import can_compile
from torchloop.kernels.progress import progress
from torchloop.kernels.threads import run_on_threads
from torchloop.sparse.adaptive import EXPANSION_BITS, product_seconds, seconds
from torchloop.sparse.decimals import Decimals, decimal_precision
from torchloop.sparse.skew import SkewMatrix
from torchloop.sparse.slots import (
    ADJOINT,
    CORNER,
    MATRIX,
    MINUS_ONE,
    ONE,
    PROBES,
    ZERO,
    Layout,
    Numbers,
    plan_layout,
    products,
    step_runs,
)
from torchloop.support.caching import planned

TOLERANCE_BITS = 34  # ln |z| and each slope are accepted with a bound of 2^-this
# |x' M y| is below 2^-this of |M| for about that share of all Gaussian probes.
_PROBE_BITS = 16
_SLICE_SECONDS = 0.05  # between looks at Ctrl-C


class BoundedNumbers(Numbers, Protocol):
    """Numbers for one or more instances, in which a product is off by ``2^-bits``.

    Each dot product records ``(count + 8) * sum |terms|``, which bounds its error in units of ``2^-bits``.
    """

    def write(self, mantissas: np.ndarray, twos: np.ndarray) -> None:
        """Fill the first slots with ``mantissas * 2^twos``, each ``[instances, slots]``."""

    def read(self, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        """The mantissas and twos of these slots."""

    def take_errors(self) -> np.ndarray:
        """``[instances, kinds]``: log2 of the 2-norm of what was recorded since the last call."""


class _Slots(NamedTuple):
    """Where each run of slots starts. The inputs end at ``total``, and the outputs at ``weights``."""

    coefficients: int  # of the Pfaffians
    parts: int  # two numbers that add up to each correlation
    total: int  # z, in units of the first Pfaffian
    shares: int  # each Pfaffian's part of that
    corners: int  # each Pfaffian's x' inv(A) y
    units: int  # the inverses of the first Pfaffian's pivots
    slopes: int  # of z, in the same units
    weights: int
    negated: int
    size: int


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
    """z for the correlations ``tanh(strengths)`` ``[B, pairs]``, in one of the ``PRECISIONS``.

    Where ``inverted`` is true, a correlation is ``coth`` instead. The slopes do not allow for that.
    """
    slots, layout, constants = _plan(matrix, differentiate)
    (allocate, width), stopped = _number_type(bits), Event()
    calls = _calls(matrix, differentiate, max(1, int(_SLICE_SECONDS / product_seconds(bits) / width)))
    whole = sum(call.work for own in calls for call in own)
    blocks, (*inputs, log_gaps) = range(0, len(strengths), width), _inputs(constants, strengths, inverted)
    found: list[Any] = [None] * len(blocks)

    def solve(numbers: BoundedNumbers, block: int) -> None:
        numbers.write(*(part[blocks[block] : blocks[block] + width] for part in inputs))
        errors = []
        for own in calls:
            for kernel, table, start, stop, work in own:
                if stopped.is_set():
                    return
                run = getattr(kernel, "py_func", kernel) if isinstance(numbers, Decimals) else kernel
                run(numbers, table, start, stop)
                advance(work / whole)
            errors.append(numbers.take_errors())
        found[block] = *numbers.read(slots.total, slots.weights), np.stack(errors, 1)

    def on_thread(index: int, count: int) -> None:
        try:
            with np.errstate(all="ignore"), decimal_precision(bits):
                numbers = allocate(layout.size, bits)
                for block in range(index, len(blocks), count):
                    solve(numbers, block)
        except BaseException:
            stopped.set()
            raise

    with progress(f"Pfaffians in {bits} bits", len(blocks)) as advance:
        run_on_threads(on_thread, min(len(blocks), int(1e3 * len(strengths) * seconds(matrix, bits, False))))
    with np.errstate(all="ignore"):
        outputs = (np.concatenate(parts)[: len(strengths)] for parts in zip(*found, strict=True))
        return _bounded(matrix, slots, bits, log_gaps, *outputs)


def _number_type(bits: int) -> tuple[Callable[[int, int], BoundedNumbers], int]:
    """A function of (slots, bits) that makes the numbers, and how many instances they hold."""
    from torchloop.sparse.cpu import digits, expansions  # they import Numba

    if not can_compile():
        return lambda size, _: Decimals(size), 1
    if bits in EXPANSION_BITS:
        return expansions.Expansions.allocate, expansions.WIDTH
    return digits.Digits.allocate, 1


@planned
def _plan(matrix: SkewMatrix, differentiate: bool) -> tuple[_Slots, Layout, np.ndarray]:
    """The slots of the inputs and outputs, those of the elimination, and the values of the first slots."""
    terms, weights, rows = len(matrix.coefficients), matrix.first.size, matrix.fronts.num_rows
    constants = np.concatenate(
        [[0, 1, -1], np.random.default_rng(0).normal(size=2 * rows), matrix.coefficients]
    )
    outputs = [1, terms, terms, rows // 2, weights * differentiate]
    slots = _Slots(*accumulate([len(constants) - terms, terms, 2 * weights, *outputs, weights, weights]))
    return slots, plan_layout(matrix.fronts, slots.size, True, differentiate), constants


class _Call(NamedTuple):
    kernel: Any
    table: Layout | np.ndarray
    start: int
    stop: int
    work: float


@planned
def _calls(matrix: SkewMatrix, differentiate: bool, most: int) -> list[list[_Call]]:
    """For each Pfaffian, the kernel calls that compute it, each with about ``most`` products."""
    from torchloop.sparse.cpu.dot_products import add_products, eliminate_rows, undo_rows

    def listed(table: np.ndarray) -> list[_Call]:
        ends = [*range(0, len(table), most), len(table)]
        return [_Call(add_products, table, start, stop, stop - start) for start, stop in pairwise(ends)]

    slots, layout, _ = _plan(matrix, differentiate)
    forward = [_Call(eliminate_rows, layout, *run) for run in step_runs(layout, most, False)]
    backward = [_Call(undo_rows, layout, *run) for run in step_runs(layout, most, True) if differentiate]
    calls = []
    for term in range(len(matrix.coefficients)):
        before, after = _entries(matrix, slots, layout, term), _share(slots, layout, term)
        if differentiate:
            after = np.concatenate([after, _slopes(matrix, slots, layout, term)])
        calls.append([*listed(before), *forward, *backward, *listed(after)])
    return calls


def _entries(matrix: SkewMatrix, slots: _Slots, layout: Layout, term: int) -> np.ndarray:
    """The products that make a Pfaffian's entries. The first also makes the weights and clears the sums."""
    k, steps = np.arange(matrix.first.size), [products(layout.corner, ZERO, ZERO)]
    if term == 0:
        steps += [
            products(np.r_[slots.total, slots.slopes : slots.weights], ZERO, ZERO),
            products(slots.weights + k, ONE, slots.parts + len(k) + k, slots.parts + k),
            products(slots.negated + k, MINUS_ONE, slots.weights + k),
        ]
    signed = np.where(matrix.signs[term] > 0, slots.weights, slots.negated) + matrix.first.index
    entries = np.arange(layout.entries, layout.pivot_values)
    return np.concatenate(
        [*steps, products(entries, signed, slots.weights + matrix.second.index, kind=MATRIX)]
    )


def _share(slots: _Slots, layout: Layout, term: int) -> np.ndarray:
    """A Pfaffian's share of z. Dividing by the first Pfaffian pivot by pivot keeps it in a double's range."""
    k, share = np.arange(slots.slopes - slots.units), slots.shares + term
    if term:
        ratio = products(share, share, np.stack([layout.pivot_values + k, slots.units + k], 1).ravel())
    else:
        ratio = products(slots.units + k, ONE, layout.inverses + k)
    copies = products(
        np.r_[share, slots.corners + term], ONE, np.r_[slots.coefficients + term, layout.corner]
    )
    return np.concatenate([copies, ratio, products(slots.total, ONE, share, slots.total)])


def _slopes(matrix: SkewMatrix, slots: _Slots, layout: Layout, term: int) -> np.ndarray:
    """The chain rule from the entries to the weights."""
    entries, ends = np.arange(layout.entries, layout.pivot_values), (matrix.first.index, matrix.second.index)
    signed = np.where(matrix.signs[term] > 0, slots.weights, slots.negated)
    steps = [products(entries, slots.shares + term, entries)]
    for own, other in (ends, ends[::-1]):
        used = own < matrix.first.size - 1
        steps.append(products(slots.slopes + own, signed + other, entries, slots.slopes + own)[used])
    return np.concatenate(steps)


def _inputs(
    constants: np.ndarray, strengths: np.ndarray, inverted: np.ndarray | bool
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
    mantissas, twos = np.frexp(np.hstack([ones * constants, first, ones, second, 0 * ones]))
    twos[:, -size.shape[1] - 1 : -1] += shift.astype(twos.dtype)
    return mantissas, twos, log_gaps


def _bounded(
    matrix: SkewMatrix,
    slots: _Slots,
    bits: int,
    log_gaps: np.ndarray,
    mantissas: np.ndarray,
    twos: np.ndarray,
    recorded: np.ndarray,
) -> Bounded:
    """The results and their bound. Every size is a log2, and errors are in units of ``2^-bits``."""
    rows = math.log2(matrix.fronts.num_rows + 2)
    cuts = [start - slots.total for start in (slots.shares, slots.corners, slots.units, slots.slopes)]
    total, shares, corners, units, slopes = np.split(np.log2(np.abs(mantissas)) + twos, cuts, 1)
    signs = np.split(np.sign(mantissas), cuts, 1)
    # An entry takes rounding errors from each front that holds it.
    errors = recorded.transpose(2, 0, 1) + math.log2(2 * _depth(matrix)) / 2
    inverse = _PROBE_BITS + 1 + np.logaddexp2(corners, errors[CORNER] - bits).clip(0)
    own, shares = np.logaddexp2(errors[MATRIX] + inverse, rows + 3), shares - total
    # However small its share, a Pfaffian's bound must hold, and so must its probes.
    valid = np.maximum(own, errors[PROBES] + rows / 2 + _PROBE_BITS + 2).max(1) + 2
    if slopes.size:
        # The adjoint's errors grow as the probes did. The probes' record counts each size at least nine
        # times. Both probes would have to be unlucky at once, so half their margin is enough.
        reach = (recorded[..., PROBES] - 3).clip(0) + _PROBE_BITS / 2
        spread = errors[ADJOINT] + 2 * reach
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
