"""The loops of one homology class of a torus, summed without the other three classes cancelling.

The four Pfaffians are one polynomial, ``Pf(α, β) = ±Z_00 ± α Z_10 ± β Z_01 ± αβ Z_11``, at α, β = ±1. Here α
and β stay symbols whose squares are 1, so a number is four coefficients, one for each *grade*. Each has its
own exponent, and keeps its digits however small it is beside the others. Only the seam needs all four.

The elimination is run again with noise on every sum, far above what that sum can round away. The result is a
polynomial in those errors, so a run that hardly moves bounds the effect of rounding, even of a lost term.
"""

import math
from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from torchloop.sparse.extended import TOLERANCE_BITS
from torchloop.sparse.skew import SkewMatrix
from torchloop.support.caching import planned
from torchloop.support.ragged import run_starts

_NOISE = 1 << 18  # rounding errors
# A noisy run moves by less than 1 / k of its usual amount about once in k times.
_ODDS = 1 << 14
_RERUNS = 2
_SLICE_PRODUCTS = 1e8  # between looks at Ctrl-C
_MAX_BYTES = 4 << 30


class ClassSum(NamedTuple):
    log: float  # NaN unless it can be trusted
    shares: np.ndarray  # [weights]: the slopes in their logarithms; empty unless asked for


class _Layout(NamedTuple):
    """See ``Fronts``; ``offsets``, ``inverses`` and ``panels`` are each front's slots in the pool."""

    sizes: np.ndarray
    pivots: np.ndarray
    children: np.ndarray
    parents: np.ndarray
    row_starts: np.ndarray
    lifts: np.ndarray
    entry_starts: np.ndarray
    entry_rows: np.ndarray
    entry_columns: np.ndarray
    offsets: np.ndarray
    inverses: np.ndarray
    panels: np.ndarray
    grades: np.ndarray  # of the seam's rows


def grades_of(twists: np.ndarray) -> np.ndarray:
    """From signs ``[4, n]``: 1 for α, 2 for β and 3 for both."""
    return (twists[1] < 0) + 2 * (twists[2] < 0)


def graded_fits(matrix: SkewMatrix, differentiate: bool) -> bool:
    """By the memory that is written to."""
    fronts = matrix.fronts
    slots = fronts.stack_layout[1] + differentiate * int(fronts.sizes @ fronts.pivots)
    return 16 * (slots + 6 * matrix.seam.shape[1] ** 2) <= _MAX_BYTES


def sum_class(
    matrix: SkewMatrix,
    log_weights: np.ndarray,
    grade: int,
    differentiate: bool,
    advance: Callable[[float], None],
) -> ClassSum:
    """For one instance's positive weights. ``advance`` is told of the parts of the work, 1 in all."""
    logs = np.append(log_weights, 0) / math.log(2)
    logs = logs[matrix.first.index] + logs[matrix.second.index]
    twos = np.floor(logs.clip(-1e14))
    entries = np.stack([matrix.signs[0] * np.exp2(logs - twos), twos])

    def run(trial: int) -> ClassSum:
        return _run(matrix, entries, grade, differentiate, trial, lambda part: advance(part / (1 + _RERUNS)))

    found, odds = run(0), 1.0
    allowed = _NOISE * (2.0**-TOLERANCE_BITS + np.finfo(float).eps * matrix.fronts.num_rows / 4)
    for trial in range(1, 1 + _RERUNS):
        twin = run(trial)
        moved = np.abs(np.append(twin.shares - found.shares, twin.log - found.log)).max()
        if not moved <= allowed:
            break
        odds *= allowed / max(moved, allowed / _ODDS)
        if odds >= _ODDS:
            advance((_RERUNS - trial) / (1 + _RERUNS))
            return found
    return found._replace(log=math.nan)


def _run(
    matrix: SkewMatrix,
    entries: np.ndarray,
    grade: int,
    differentiate: bool,
    trial: int,
    advance: Callable[[float], None],
) -> ClassSum:
    from torchloop.sparse.cpu import graded as kernels  # it imports Numba

    layout, slices = _plan(matrix, kernels.ROW)
    slots = layout.panels[-1] + layout.sizes[-1] ** 2 if differentiate else layout.panels[0]
    pool = np.zeros((2, 4, slots + 8))  # most of the higher grades' pages are never touched
    state = pool.reshape(-1), np.array([trial, _NOISE * bool(trial)]), layout, entries
    for start, stop, part in slices:
        kernels.eliminate_fronts(*state, start, stop, differentiate)
        advance(part / (1 + 2 * differentiate))
    mantissa, twos = pool[:, grade, kernels.PRODUCT]
    mantissa *= matrix.coefficients @ [(-1) ** (grade & twist).bit_count() for twist in range(4)]
    log = math.log(mantissa) + math.log(2) * twos if mantissa > 0 else math.nan
    if not differentiate:
        return ClassSum(log, np.empty(0))
    shares = np.empty(entries.shape[1])
    for start, stop, part in reversed(slices):
        kernels.undo_fronts(*state, start, stop, grade, shares)
        advance(part * 2 / 3)
    first, second = (np.bincount(end.index, shares, end.size)[:-1] for end in (matrix.first, matrix.second))
    return ClassSum(log, first + second)


@planned
def _plan(matrix: SkewMatrix, row: int) -> tuple[_Layout, list[tuple[int, int, float]]]:
    """The layout past the slot ``row``, and runs of fronts with their parts of the work."""
    fronts = matrix.fronts
    inverses = row + fronts.max_size + 8
    stack = inverses + fronts.num_rows // 2
    slots = {
        "offsets": stack + fronts.stack_layout[0],
        "inverses": inverses + run_starts(fronts.pivots // 2),
        "panels": stack + fronts.stack_layout[1] + run_starts(fronts.sizes * fronts.pivots),
        "grades": grades_of(matrix.seam),
    }
    arrays = (slots[name] if name in slots else getattr(fronts, name) for name in _Layout._fields)
    done = np.append(
        0, np.cumsum(fronts.sizes**2 * (fronts.pivots + 50) * np.where(fronts.parents < 0, 6, 1) / 2)
    )
    cuts = np.unique(
        [0, *np.searchsorted(done, np.arange(0, done[-1], _SLICE_PRODUCTS)), len(fronts)]
    ).tolist()
    slices = [(start, stop, (done[stop] - done[start]) / done[-1]) for start, stop in pairwise(cuts)]
    return _Layout(*(np.ascontiguousarray(array, np.int64) for array in arrays)), slices
