"""The sparse Pfaffian in more than double precision, with a bound on its error. It runs on the host.

The computed pivots are exact for a matrix A + E. Each dot product records the sizes of its terms, and those
bound E: a term that is lost whole counts in full. With Frobenius norms,

    |ln Pf A - ln Pf (A + E)| <= |E| |inv(A + E)|    while that is below 1/2,

and two random vectors, the probes, measure the inverse. The slopes are entries of that inverse, so they move
by ``|E| |inv|^2``.
"""

import math
from itertools import accumulate
from threading import Event
from typing import Any, NamedTuple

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
    plan_layout,
    products,
)
from torchloop.support.caching import planned

TOLERANCE_BITS = 34  # ln |z| and each slope are accepted with a bound of 2^-this
# |x' M y| is below 2^-this of |M| for about that share of all Gaussian probes.
_PROBE_BITS = 16
_SLICE_SECONDS = 0.05  # between looks at Ctrl-C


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
    (allocate, width), stopped = _number_type(bits), Event()
    most = max(1, int(_SLICE_SECONDS / product_seconds(bits) / width))
    (slots, layout, constants, _), calls = _plan(matrix, differentiate), _calls(matrix, differentiate, most)
    whole = sum(work for own in calls for *_, work in own)
    blocks, (*inputs, log_gaps) = range(0, len(strengths), width), _inputs(constants, strengths, inverted)
    found: list[Any] = [None] * len(blocks)

    def solve(numbers: Any, block: int) -> None:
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


def _number_type(bits: int) -> tuple[Any, int]:
    """A function of (slots, bits) that makes the numbers, and how many instances they hold."""
    from torchloop.sparse.cpu import digits, expansions  # they import Numba

    if not can_compile():
        return Decimals, 1
    if bits in EXPANSION_BITS:
        return expansions.Expansions.allocate, expansions.WIDTH
    return digits.Digits.allocate, 1


@planned
def _plan(matrix: SkewMatrix, differentiate: bool) -> tuple[_Slots, Any, np.ndarray, list[Any]]:
    """The slots, the layout, the values of the first slots, and each Pfaffian's ``_products``."""
    terms, weights, rows = len(matrix.coefficients), matrix.first.size, matrix.fronts.num_rows
    constants = np.r_[0, 1, -1, np.random.default_rng(0).normal(size=2 * rows), matrix.coefficients]
    outputs = [1, terms, terms, rows // 2, weights * differentiate]
    slots = _Slots(*accumulate([len(constants) - terms, terms, 2 * weights, *outputs, weights, weights]))
    layout = plan_layout(matrix.fronts, slots.size, True, differentiate)
    return slots, layout, constants, [_products(matrix, slots, layout, term) for term in range(terms)]


@planned
def _calls(matrix: SkewMatrix, differentiate: bool, most: int) -> list[list[Any]]:
    """For each Pfaffian, the kernel calls that compute it, each with about ``most`` products."""
    from torchloop.sparse.cpu.dot_products import add_products, eliminate_rows, plan_calls, undo_rows

    _, layout, _, tables = _plan(matrix, differentiate)
    shared = plan_calls(eliminate_rows, layout, most) + plan_calls(undo_rows, layout, most) * differentiate
    return [plan_calls(add_products, a, most) + shared + plan_calls(add_products, b, most) for a, b in tables]


def _products(matrix: SkewMatrix, slots: _Slots, layout: Any, term: int) -> tuple[np.ndarray, np.ndarray]:
    """The products that make one Pfaffian's entries, and those that add its results to z and its slopes."""
    first, second, w = matrix.first.index, matrix.second.index, np.arange(matrix.first.size)
    entries, k = np.arange(layout.entries, layout.pivot_values), np.arange(slots.slopes - slots.units)
    signed, share = np.where(matrix.signs[term] > 0, slots.weights, slots.negated), slots.shares + term
    before = [products(layout.corner, ZERO, ZERO), products(share, ONE, slots.coefficients + term)]
    if term == 0:
        before.append(products(np.r_[slots.total, slots.slopes : slots.weights], ZERO, ZERO))
        before.append(products(slots.weights + w, ONE, slots.parts + len(w) + w, slots.parts + w))
        before.append(products(slots.negated + w, MINUS_ONE, slots.weights + w))
        after = [products(slots.units + k, ONE, layout.inverses + k)]
    else:  # dividing by the first Pfaffian pivot by pivot keeps the share within a double's range
        after = [products(share, share, np.stack([layout.pivot_values + k, slots.units + k], 1).ravel())]
    before.append(products(entries, signed + first, slots.weights + second, kind=MATRIX))
    after += [
        products(slots.corners + term, ONE, layout.corner),
        products(slots.total, ONE, share, slots.total),
    ]
    if layout.keeps_panels:  # the chain rule from the entries to the weights, of which the last is a constant
        after.append(products(entries, share, entries))
        for own, other in ((first, second), (second, first)):
            after.append(
                products(slots.slopes + own, signed + other, entries, slots.slopes + own)[own < w[-1]]
            )
    return np.concatenate(before), np.concatenate(after)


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
    errors = recorded.transpose(2, 0, 1) + math.log2(2 * np.bincount(matrix.fronts.rows).max(initial=1)) / 2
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
