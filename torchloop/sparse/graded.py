"""The loops of one homology class of a torus, summed without the other three classes cancelling.

The four Pfaffians are one polynomial, ``Pf(α, β) = ±Z_00 ± α Z_10 ± β Z_01 ± αβ Z_11``, at α, β = ±1. Here α
and β stay symbols whose squares are 1, so a number is four coefficients, one for each *grade*. Each has its
own exponent, and keeps its digits however small it is beside the others. Only the seam needs all four.

The elimination is run again with noise on every sum, far above what that sum can round away. If the result
hardly moves, rounding cannot have moved it either, even where a whole term was lost.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from torchloop.sparse.extended import TOLERANCE_BITS
from torchloop.sparse.reruns import confirmed_by_reruns
from torchloop.sparse.skew import SkewMatrix
from torchloop.sparse.slots import ONE, Layout, plan_layout, products
from torchloop.support.caching import planned

_NOISE = 1 << 18  # rounding errors
# A noisy run moves by less than 1 / k of its usual amount about once in k times.
_ODDS = 1 << 14
_RERUNS = 2
_SLICE_PRODUCTS = 2e7  # between looks at Ctrl-C
_MAX_BYTES = 4 << 30


class ClassSum(NamedTuple):
    log: float  # NaN unless it can be trusted
    shares: np.ndarray  # [weights]: the slopes in their logarithms; empty unless asked for


def grades_of(twists: np.ndarray) -> np.ndarray:
    """The grades ``[n]`` of signs ``[4, n]``: 1 stands for α, 2 for β and 3 for both."""
    return (twists[1] < 0) + 2 * (twists[2] < 0)


def graded_fits(matrix: SkewMatrix, differentiate: bool) -> bool:
    """Whether the memory that an elimination writes to is within the limit."""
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
    """The sum of one class for one instance's positive weights. The calls to ``advance`` add up to 1."""
    logs = np.append(log_weights, 0) / math.log(2)
    logs = logs[matrix.first.index] + logs[matrix.second.index]
    twos = np.floor(logs.clip(-1e14))
    entries = np.stack([matrix.signs[0] * np.exp2(logs - twos), twos])
    allowed = _NOISE * (2.0**-TOLERANCE_BITS + np.finfo(float).eps * matrix.fronts.num_rows / 4)
    run = partial(_run, matrix, entries, grade, differentiate, lambda part: advance(part / (1 + _RERUNS)))
    trials = []

    def rerun(_: np.ndarray, trial: int) -> float:
        """The evidence of one noisy run, which is 1 if it alone gives the wanted odds."""
        trials.append(twin := run(trial + 1))
        moved = np.abs(np.append(twin.shares - found.shares, twin.log - found.log)).max()
        return math.log(allowed / max(moved, allowed / _ODDS), _ODDS) if moved <= allowed else 0.0

    with np.errstate(all="ignore"):
        found = run(0)
        is_confirmed = confirmed_by_reruns(rerun, np.ones(1), np.arange(1), _RERUNS)[0]
    advance((_RERUNS - len(trials)) / (1 + _RERUNS))
    return found if is_confirmed else found._replace(log=math.nan)


def _run(
    matrix: SkewMatrix,
    entries: np.ndarray,
    grade: int,
    differentiate: bool,
    advance: Callable[[float], None],
    trial: int,
) -> ClassSum:
    """One elimination, without noise in trial 0. Only the seam, which is the last front, has four grades."""
    from torchloop.sparse.cpu.dot_products import add_products, eliminate_rows, undo_rows  # they import Numba
    from torchloop.sparse.cpu.graded import FIRST_FREE, LANES, NO_EXPONENT, Graded

    product, (layout, forward, backward) = FIRST_FREE, _plan(matrix, FIRST_FREE + 1, differentiate)
    values = np.zeros((2, 4, layout.size + 8))  # most pages of the higher grades are never touched
    values[1, :, : product + 1], values[0, 0, LANES : LANES + 8] = NO_EXPONENT, range(8)
    values[:, 0, ONE] = values[:, 0, product] = 1, 0
    values[:, 0, layout.entries : layout.pivot_values] = np.where(entries[0], entries, [[0.0], [NO_EXPONENT]])
    real = Graded(values.reshape(-1), np.array([trial, _NOISE * bool(trial)]), 1)
    graded, seam_step = real._replace(grades=4), layout.first_steps[-1]
    row_grades = grades_of(matrix.seam)
    cell_grades = (row_grades[:, None] ^ row_grades).ravel()
    cells = layout.offsets[-1] + np.arange(len(cell_grades))

    whole = sum(work for *_, work in forward + backward)
    for *_, start, stop, work in forward:
        eliminate_rows(graded if start > seam_step else real, layout, start, stop)
        if start == seam_step:  # this step has assembled the seam, with every cell in grade 0
            seam = values[..., cells[0] : cells[-1] + 1]
            assembled = seam[:, 0].copy()
            seam[0], seam[1] = 0, NO_EXPONENT
            values[:, cell_grades, cells] = assembled
        advance(work / whole)
    pivots = products(product, product, np.arange(layout.pivot_values, layout.inverses))
    add_products(real, pivots, 0, layout.first_pivots[-1])
    add_products(graded, pivots, layout.first_pivots[-1], len(pivots))
    mantissa, twos = values[:, grade, product]
    signed = mantissa * (matrix.coefficients @ [(-1) ** (grade & twist).bit_count() for twist in range(4)])
    log = math.log(signed) + math.log(2) * twos if signed > 0 else math.nan
    if not differentiate:
        return ClassSum(log, np.empty(0))

    for *_, start, stop, work in backward:
        undo_rows(graded if start >= seam_step else real, layout, start, stop)
        if start == seam_step:  # turn the slopes of ln Pf into those of the logarithm of one grade of Pf
            add_products(graded, products(cells, product, cells), 0, len(cells))
            slopes = values[:, grade ^ cell_grades, cells]
            values[:, 0, cells] = slopes[0] / mantissa, slopes[1] - twos
        advance(work / whole)
    slopes = values[:, 0, layout.entries : layout.pivot_values]
    shares = np.ldexp(slopes[0] * entries[0], (slopes[1] + entries[1]).clip(-1100, 1100).astype(np.int32))
    first, second = (np.bincount(end.index, shares, end.size)[:-1] for end in (matrix.first, matrix.second))
    return ClassSum(log, first + second)


@planned
def _plan(matrix: SkewMatrix, first_slot: int, differentiate: bool) -> tuple[Layout, list[Any], list[Any]]:
    """The layout, and the calls forward and backward. The seam's first step is a call of its own."""
    from torchloop.sparse.cpu.dot_products import eliminate_rows, plan_calls, undo_rows

    layout = plan_layout(matrix.fronts, first_slot, False, differentiate)
    how = layout, _SLICE_PRODUCTS, (layout.first_steps[-1], layout.first_steps[-1] + 1)
    return layout, plan_calls(eliminate_rows, *how), plan_calls(undo_rows, *how) if differentiate else []
