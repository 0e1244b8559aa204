"""The sparse Pfaffian and its adjoint as a list of dot products, so that a number type needs only those.

An instruction is a row (target, source, a, b, stride, count, ledger) over a pool of numbers:

    pool[target] = pool[source] + sum(pool[a + k] * pool[b + k * stride] for k in range(count))

and what it may round away is noted in its ``Ledger``. Every front gets two more rows, the probes x and y.
Eliminating them along with the rest leaves ``±x' inv(A) y`` in their corner, which measures ``inv(A)``.
"""

from dataclasses import replace
from enum import IntEnum
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from torchloop.sparse.fronts import Fronts
from torchloop.sparse.skew import SkewMatrix
from torchloop.support.caching import planned
from torchloop.support.ragged import run_items, run_starts

INVERT, NEGATE = -1, -2  # in place of a count: pool[target] = 1 / pool[source], or -pool[source]
ZERO, ONE = 0, 1
_CELLS_AT_ONCE = 1 << 18  # bounds the memory of planning

Index = np.ndarray | int


class Ledger(IntEnum):
    MATRIX = 0
    PROBES = 1
    CORNER = 2
    ADJOINT = 3
    OTHER = 4  # single products, whose errors are relative


class Slots(NamedTuple):
    """Where each run of the pool starts. Inputs end at ``total``, and outputs at ``weights``."""

    constants: int  # 0 and 1, the Pfaffians' coefficients, and the probes row by row
    parts: int  # two that add up to each correlation
    total: int  # z in units of the first Pfaffian
    shares: int  # each Pfaffian's part of that
    corners: int
    units: int  # the first Pfaffian's inverse pivots
    slopes: int  # of z in the same units
    weights: int
    negated: int
    entries: int  # and later their slopes
    pivots: int
    inverses: int
    negated_inverses: int
    corner: int
    stack: int
    multipliers: int
    size: int


class Program(NamedTuple):
    slots: Slots
    constants: np.ndarray
    parts: list[tuple[int, np.ndarray]]  # in order: a Pfaffian's number, and instructions for it


@planned
def plan_program(matrix: SkewMatrix, differentiate: bool) -> Program:
    fronts, terms, weights = matrix.fronts, len(matrix.coefficients), matrix.first.size
    probes = np.random.default_rng(0).normal(size=2 * fronts.num_rows)
    constants = np.concatenate([[0, 1], matrix.coefficients, probes])
    bordered, pivots = replace(fronts, sizes=fronts.sizes + 2), fronts.num_rows // 2
    inputs, outputs = [len(constants), 2 * weights], [1, terms, terms, pivots, weights * differentiate]
    multipliers = int(bordered.sizes @ fronts.pivots) if differentiate else fronts.max_size
    work = [weights, weights, matrix.signs.shape[1], *[pivots] * 3, 1, bordered.stack_layout[1], multipliers]
    slots = Slots(*accumulate([0, *inputs, *outputs, *work]))
    layout = _Layout(fronts, slots, slots.stack + bordered.stack_layout[0], differentiate)
    piles = np.cumsum(bordered.sizes**2) // _CELLS_AT_ONCE
    runs = np.split(np.arange(len(fronts)), np.flatnonzero(np.diff(piles)) + 1)
    shared = [_factorisation(layout, run, 2 + terms) for run in runs]
    shared += [_adjoint(layout, run) for run in reversed(runs) if differentiate]
    parts = [(0, _start(slots))]
    for term in range(terms):
        parts += [(term, part) for part in (_entries(matrix, slots, term), *shared, _share(slots, term))]
        parts += [(term, _slopes(matrix, slots, term))] if differentiate else []
    return Program(slots, constants, parts)


def _dots(
    target: Index,
    source: Index,
    a: Index = ZERO,
    b: Index = ZERO,
    count: Index = 0,
    ledger: Index = Ledger.OTHER,
    stride: Index = 1,
) -> np.ndarray:
    """``[n, 7]`` instructions; by default, copies."""
    fields = np.broadcast_arrays(np.atleast_1d(target), source, a, b, stride, count, ledger)
    return np.stack(fields, 1, dtype=np.int32)


def _in_order(*keyed: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    """Instructions by their keys, and as given where those are equal."""
    keys, instructions = map(np.concatenate, zip(*keyed, strict=True))
    return instructions[np.argsort(keys, kind="stable")]


def _below_diagonal(run: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The front, row and column of each such cell in a ``run`` of fronts, row by row."""
    owner, rows = run_items(sizes[run])
    line, columns = run_items(rows)
    return run[owner[line]], rows[line], columns


class _Layout:
    def __init__(self, fronts: Fronts, slots: Slots, offsets: np.ndarray, keep: bool) -> None:
        self.fronts, self.slots, self.offsets, self.keep = fronts, slots, offsets, keep
        self.sizes, self.first_pivots = fronts.sizes + 2, run_starts(fronts.pivots // 2)
        self.panels = slots.multipliers + run_starts(self.sizes * fronts.pivots)

    def cell(self, front: np.ndarray, row: Index, column: Index) -> np.ndarray:
        return self.offsets[front] + row * self.sizes[front] + column

    def multiplier(self, front: np.ndarray, row: Index, column: Index) -> Index:
        """Only the adjoint needs them past the end of their row."""
        if not self.keep:
            return self.slots.multipliers + column
        return self.panels[front] + row * self.fronts.pivots[front] + column

    def entries(self, run: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The front and the number of each entry in a ``run`` of fronts."""
        starts = self.fronts.entry_starts[run[0] : run[-1] + 2]
        return run.repeat(np.diff(starts)), np.arange(starts[0], starts[-1])

    def lifted(self, front: np.ndarray, row: np.ndarray) -> np.ndarray:
        """The position in the parent, for the probes too."""
        fronts, beyond = self.fronts, row - self.fronts.sizes[front]
        own = fronts.lifts[fronts.row_starts[front] + row - np.maximum(beyond + 1, 0)]
        return np.where(beyond < 0, own, fronts.sizes[fronts.parents[front]] + beyond)


def _factorisation(layout: _Layout, run: np.ndarray, probes: int) -> np.ndarray:
    """Row by row, ``M[i, j] += sum_k L[i, k] M[j, k]``, where ``M[i, j]`` is the entry (j, i) of the front.

    A pivot ``π = 1 + M[q, p]`` has the multipliers ``L[i, p] = -M[i, q] / π`` and ``L[i, q] = M[i, p] / π``.
    """
    fronts, slots, cell = layout.fronts, layout.slots, layout.cell
    front, i, j = _below_diagonal(run, layout.sizes)
    starts = run_starts(layout.sizes[run] * (layout.sizes[run] - 1) // 2)
    size, pivots, target = fronts.sizes[front], fronts.pivots[front], cell(front, i, j)

    def place(front: np.ndarray, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        return starts[front - run[0]] + i * (i - 1) // 2 + j

    ledger, source = (i >= size).astype(np.int8) + (j >= size), np.full(len(j), ZERO)
    at = np.flatnonzero(ledger == Ledger.PROBES)
    source[at] = probes + 2 * fronts.rows[fronts.row_starts[front[at]] + j[at]] + i[at] - size[at]
    own, entry = layout.entries(run)
    source[place(own, fronts.entry_columns[entry], fronts.entry_rows[entry])] = slots.entries + entry
    children = fronts.children[run]
    child, *ends = _below_diagonal(children[children >= 0], fronts.boundaries + 2)
    ends = [end + fronts.pivots[child] for end in ends]
    source[place(fronts.parents[child], *(layout.lifted(child, end) for end in ends))] = cell(child, *ends)
    source[j >= size] = target[j >= size] = slots.corner
    row, count = layout.multiplier(front, i, 0), np.minimum(j & ~1, pivots)
    steps = [(np.arange(len(j)), _dots(target, source, row, cell(front, j, 0), count, ledger))]

    at = np.flatnonzero((i < pivots) & (j == i - 1) & (j % 2 == 0))
    pivot = layout.first_pivots[run[0]] + np.arange(len(at))
    steps += [
        (at, _dots(slots.pivots + pivot, ONE, ONE, target[at], 1, Ledger.MATRIX)),
        (at, _dots(slots.inverses + pivot, slots.pivots + pivot, count=INVERT)),
        (at, _dots(slots.negated_inverses + pivot, slots.inverses + pivot, count=NEGATE)),
    ]
    at = np.flatnonzero((j < pivots) & (j % 2 == 1))
    pivot, second = layout.first_pivots[front[at]] + j[at] // 2, layout.multiplier(front[at], i[at], j[at])
    return _in_order(
        *steps,
        (at, _dots(second - 1, ZERO, target[at], slots.negated_inverses + pivot, 1)),
        (at, _dots(second, ZERO, target[at] - 1, slots.inverses + pivot, 1)),
    )


def _adjoint(layout: _Layout, run: np.ndarray) -> np.ndarray:
    """The skew matrix W of slopes of ``ln Pf``, root first and last pivot first.

    With r past the pivot, ``W[k, i] = sum_r W[i, r] L[r, k]`` and ``W[q, p] = sum_r W[p, r] L[r, q] - 1/π``.
    """
    fronts, slots, cell = layout.fronts, layout.slots, layout.cell

    def when(front: np.ndarray, row: Index) -> np.ndarray:
        return -(front * (fronts.max_size + 2) + row + 1)

    def from_rest(target: Index, source: Index, front: np.ndarray, row: Index, k: np.ndarray) -> np.ndarray:
        rest, stride = (k | 1) + 1, fronts.pivots[front]
        a, b = cell(front, row, rest), layout.multiplier(front, rest, k)
        return _dots(target, source, a, b, fronts.sizes[front] - rest, Ledger.ADJOINT, stride)

    owner, rows = run_items(fronts.sizes[run])
    steps = [(when(run[owner], fronts.max_size), _dots(cell(run[owner], rows, rows), ZERO))]
    front, i, j = _below_diagonal(run, fronts.sizes)
    kept = j >= fronts.pivots[front]
    own, ends = front[kept], (i[kept], j[kept])
    for row, column in (ends, ends[::-1]):
        above = cell(fronts.parents[own], layout.lifted(own, row), layout.lifted(own, column))
        steps.append((when(own, fronts.max_size), _dots(cell(own, row, column), above)))
    beside = ~kept & (i > j | 1)
    own, row, k = front[beside], i[beside], j[beside]
    steps.append((when(own, k | 1), from_rest(cell(own, k, row), ZERO, own, row, k)))
    steps.append((when(own, k | 1), _dots(cell(own, row, k), cell(own, k, row), count=NEGATE)))
    owner, pair = run_items(fronts.pivots[run] // 2)
    own, p, q = run[owner], 2 * pair, 2 * pair + 1
    inverse = slots.negated_inverses + layout.first_pivots[own] + pair
    steps.append((when(own, p), from_rest(cell(own, q, p), inverse, own, p, q)))
    steps.append((when(own, p), _dots(cell(own, p, q), cell(own, q, p), count=NEGATE)))
    own, entry = layout.entries(run)
    found = _dots(slots.entries + entry, cell(own, fronts.entry_rows[entry], fronts.entry_columns[entry]))
    return _in_order(*steps, (when(own, -1), found))


def _start(slots: Slots) -> np.ndarray:
    k = np.arange(slots.negated - slots.weights)
    return np.concatenate(
        [
            _dots(np.r_[slots.total, slots.slopes : slots.weights], ZERO),
            _dots(slots.weights + k, slots.parts + k, ONE, slots.parts + len(k) + k, 1),
            _dots(slots.negated + k, slots.weights + k, count=NEGATE),
        ]
    )


def _entries(matrix: SkewMatrix, slots: Slots, term: int) -> np.ndarray:
    signed = np.where(matrix.signs[term] > 0, slots.weights, slots.negated) + matrix.first.index
    entries, other = np.arange(slots.entries, slots.pivots), slots.weights + matrix.second.index
    return np.concatenate([_dots(slots.corner, ZERO), _dots(entries, ZERO, signed, other, 1, Ledger.MATRIX)])


def _share(slots: Slots, term: int) -> np.ndarray:
    """Pivot by pivot over those of the first Pfaffian, so that the product stays within a double's range."""
    k, share = np.arange(slots.inverses - slots.pivots), slots.shares + term
    if term:
        product = _dots(share, ZERO, share, np.stack([slots.pivots + k, slots.units + k], 1).ravel(), 1)
    else:
        product = _dots(slots.units + k, slots.inverses + k)
    copies = _dots(np.array([share, slots.corners + term]), np.array([ONE + 1 + term, slots.corner]))
    return np.concatenate([copies, product, _dots(slots.total, slots.total, ONE, share, 1)])


def _slopes(matrix: SkewMatrix, slots: Slots, term: int) -> np.ndarray:
    """The chain rule from the entries to the weights."""
    entries, ends = np.arange(slots.entries, slots.pivots), (matrix.first.index, matrix.second.index)
    signed = np.where(matrix.signs[term] > 0, slots.weights, slots.negated)
    steps = [_dots(entries, ZERO, slots.shares + term, entries, 1)]
    for own, other in (ends, ends[::-1]):
        used = own < matrix.first.size - 1
        steps.append(_dots(slots.slopes + own, slots.slopes + own, signed + other, entries, 1)[used])
    return np.concatenate(steps)
