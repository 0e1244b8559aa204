"""An elimination as stages of dot products that do not depend on each other, for a GPU to run.

An instance has one vector of numbers, its pool, which starts with 0 and 1. An instruction is

    pool[target] = pool[source] + sign * sum_{k < count} pool[a + k * a_step] * pool[b + k * b_step],

or, in a stage that divides, ``pool[target] = sign * pool[source] / pool[a]``.

No front is assembled. Each entry of the matrix has one home, in the pivot rows (the panel) of the front that
eliminates it, and the fronts below add their share there. Fronts of one height share their stages.
Within a stage no two instructions have one target, and none reads another's.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate

import numpy as np

from torchloop.sparse.fronts import Fronts
from torchloop.sparse.skew import SkewMatrix
from torchloop.support.caching import planned
from torchloop.support.ragged import run_items, run_starts

Index = np.ndarray | int
ZERO, ONE = 0, 1
# As a source: the target itself, or the number that it starts from if nothing has written it yet.
_FROM_ZERO, _FROM_ONE = -1 - ZERO, -1 - ONE
# The instructions take up to 100 bytes for each entry of each front: this is a grid of about 150 x 150.
_MOST_CELLS = 1 << 23


def has_stages(fronts: Fronts) -> bool:
    return fronts.num_rows > 0 and int(fronts.sizes @ fronts.sizes) <= _MOST_CELLS


class _Writer:
    """Collects instructions, each with a time. An even time is for dot products and an odd one divides."""

    def __init__(self) -> None:
        self.listed: list[np.ndarray] = []
        self.code: list[np.ndarray] = []

    def dot(
        self,
        time: Index,
        target: np.ndarray,
        source: Index,
        a: Index = ZERO,
        b: Index = ZERO,
        count: Index = 0,
        steps: tuple[Index, Index] = (1, 1),
        *,
        sign: Index = 1,
    ) -> None:
        columns = np.broadcast_arrays(target, source, a, b, *steps, count, sign, 2 * time)
        self.listed.append(np.stack(columns, dtype=np.int32, casting="unsafe"))

    def divide(self, time: Index, target: np.ndarray, source: Index, by: Index, sign: Index = 1) -> None:
        """After the dot products of the same time."""
        self.dot(time, target, source, by, sign=sign)
        self.listed[-1][-1] += 1

    def close(self) -> tuple[np.ndarray, np.ndarray]:
        """The stages of what was listed, ``[stages, 3]``: first instruction, stop, whether it divides; and
        their times. Instructions of one time and target take turns."""
        listed, self.listed = np.concatenate(self.listed, 1), []
        listed = listed[:, np.lexsort((listed[-1], listed[0]))]
        target, source, *_, count, _, time = listed
        is_first = np.diff(target, prepend=-1) != 0
        source[:] = np.where(source >= 0, source, np.where(is_first, -1 - source, target))
        listed = listed[:, (source != target) | (count > 0) | (time % 2 == 1)]
        target, *_, count, _, time = listed
        runs = np.flatnonzero((np.diff(target, prepend=-1) != 0) | (np.diff(time, prepend=-1) != 0))
        turn = run_items(np.diff(runs, append=len(time)))[1]
        # The longest come first, so a block of instructions takes as long as its first.
        order = np.lexsort((-count, turn, time))
        time, turn = time[order], turn[order]
        firsts = np.flatnonzero((np.diff(time, prepend=-1) != 0) | (np.diff(turn, prepend=-1) != 0))
        bounds = sum(part.shape[1] for part in self.code) + np.append(firsts, len(time))
        self.code.append(listed[:-1, order])
        return np.stack([bounds[:-1], bounds[1:], time[firsts] % 2], 1), time[firsts] // 2


class _Panels:
    """Where each front keeps ``[pivots, size]`` numbers, and when it works."""

    def __init__(self, fronts: Fronts, sizes: np.ndarray) -> None:
        self.fronts, self.sizes, self.pivots = fronts, sizes, fronts.pivots
        self.starts, self.size = run_starts(sizes * self.pivots), int(sizes @ self.pivots)
        heights = [-1] * (len(fronts) + 1)
        for parent, (left, right) in enumerate(fronts.children.tolist()):
            heights[parent] = 1 + max(heights[left], heights[right])
        self.heights, self.span = np.array(heights[:-1]), fronts.max_size + 2
        self.end = 2 + self.span * (int(self.heights.max()) + 1)  # times 0 and 1 come before any front
        self.by_height = np.argsort(self.heights, kind="stable")
        self.levels = np.searchsorted(self.heights[self.by_height], np.arange(self.heights.max() + 2))
        self.owner, self.place = np.zeros((2, fronts.num_rows + 1), np.int64)
        front, row = run_items(self.pivots)
        self.owner[self.row(front, row)], self.place[self.row(front, row)] = front, row
        front, self._positions = run_items(fronts.sizes)
        keys = front * len(self.owner) + fronts.rows
        order = np.argsort(keys)
        self._keys, self._positions = keys[order], self._positions[order]

    def row(self, front: np.ndarray, position: Index) -> np.ndarray:
        return self.fronts.rows[self.fronts.row_starts[front] + position]

    def cell(self, front: np.ndarray, pivot: Index, position: Index) -> np.ndarray:
        return self.starts[front] + pivot * self.sizes[front] + position

    def home(self, front: np.ndarray, i: np.ndarray, j: np.ndarray) -> tuple[np.ndarray, ...]:
        """For ``i <= j``: the front that eliminates the first of these rows, and their positions there."""
        row = self.row(front, i)
        found = np.searchsorted(self._keys, self.owner[row] * len(self.owner) + self.row(front, j))
        return self.owner[row], self.place[row], self._positions[found]

    def time(self, front: np.ndarray, position: Index) -> np.ndarray:
        """When a row is complete. All boundary rows come last."""
        last = np.where(position < self.pivots[front], position, self.span - 1)
        return 2 + self.heights[front] * self.span + last

    def shared(self, room: np.ndarray) -> tuple[np.ndarray, int]:
        """Where each front's ``room`` starts in a run that every height uses again, and the run's length."""
        starts, firsts = np.empty_like(room), run_starts(room[self.by_height])
        starts[self.by_height] = firsts - firsts[self.levels[:-1]].repeat(np.diff(self.levels))
        return starts, int((starts + room).max())

    def triangles(self, chosen: np.ndarray, gap: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The front, i and j of each cell with ``i + gap <= j``."""
        which, i = run_items(self.sizes[chosen])
        line, step = run_items(self.sizes[chosen[which]] - i - gap)
        return chosen[which[line]], i[line], i[line] + gap + step


def _regions(*sizes: int) -> Sequence[int]:
    """Where runs of these sizes start in the pool, and where the last one ends."""
    return list(accumulate(sizes, initial=2))


@dataclass(frozen=True, eq=False)
class SkewStages:
    code: np.ndarray  # [8, instructions]
    factorise: np.ndarray  # stages, from the correlations to the pivots and the seam
    noisy: np.ndarray  # the same, with entry k multiplied by 1 + noise[k]
    adjoint: np.ndarray  # from there, and the slopes of the seam, to ``slopes``
    both: np.ndarray
    correlations: slice
    noise: slice
    slopes: slice
    seam: slice  # a square, used above the diagonal
    fronts: np.ndarray  # [5, fronts] by height: its first pivot, their number, its risk, and its children's
    levels: np.ndarray  # where each height starts among those, and the end
    size: int


@planned
def skew_stages(matrix: SkewMatrix, differentiate: bool) -> SkewStages:
    """Rows p and q with the pivot π get the multipliers ``L_p = q / π`` and ``L_q = -p / π``, and then
    ``A_ij += sum_k L_ki A_kj``."""
    fronts, pairs, entries = matrix.fronts, matrix.first.size - 1, matrix.signs.shape[1]
    panels, sizes, writer = _Panels(fronts, fronts.sizes), fronts.sizes, _Writer()
    steps = fronts.pivots // 2
    steps[-1] *= not matrix.seam.size
    working = np.flatnonzero(steps)
    # The adjoint needs a square for each front, but for the first pivot's rows.
    squares, widest = panels.shared((sizes - 2) ** 2 * (steps > 0) * differentiate)
    weights, noise, pivots, risks, upper, lower, slopes, square, size = _regions(
        pairs, entries, int(steps.sum()), len(fronts), panels.size, panels.size, pairs, widest
    )
    first_pivot = pivots + run_starts(steps)

    def home(front: np.ndarray, i: np.ndarray, j: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """An entry's place in the pool, and how it starts: a pivot has its own place, and starts at 1."""
        owner, i, j = panels.home(front, i, j)
        is_pivot = (i ^ 1 == j) & (steps[owner] > 0)
        place = np.where(is_pivot, first_pivot[owner] + i // 2, upper + panels.cell(owner, i, j))
        return place, np.where(is_pivot, _FROM_ONE, _FROM_ZERO)

    located = fronts.entry_fronts(), fronts.entry_rows, fronts.entry_columns
    ends = [np.where(end.index < pairs, weights + end.index, ONE) for end in (matrix.first, matrix.second)]
    places, starts = home(*located)
    writer.dot(0, places, starts, ends[0], ends[1], 1, sign=matrix.signs[0])
    writer.dot(1, places, places, places, noise + np.arange(entries), 1)
    front, i, j = panels.triangles(np.flatnonzero(fronts.pivots), 1)
    multipliers, rows = lower + panels.cell(front, 0, i), upper + panels.cell(front, 0, j)
    terms, time = np.minimum(i & ~1, 2 * steps[front]), panels.time(front, np.where(steps[front], i & ~1, 0))
    writer.dot(time, *home(front, i, j), multipliers, rows, terms, (sizes[front],) * 2)
    beside = (i < 2 * steps[front]) & (j > i | 1)
    front, i, j = front[beside], i[beside], j[beside]
    scaled, row = lower + panels.cell(front, i, j), upper + panels.cell(front, i ^ 1, j)
    writer.divide(time[beside], scaled, row, first_pivot[front] + i // 2, 1 - 2 * (i & 1))
    noisy, times = writer.close()
    adjoint = factorise = noisy[times != 1]

    if differentiate:
        _undo_pivots(writer, panels, working, first_pivot, upper, lower, square + squares)
        found = upper + panels.cell(*panels.home(*located))
        writer.dot(0, slopes + np.arange(pairs), ZERO)
        for own, other in (ends, ends[::-1]):
            used = own != ONE
            target, sign = own[used] - weights + slopes, matrix.signs[0, used]
            writer.dot(2 * panels.end, target, target, other[used], found[used], 1, sign=sign)
        adjoint = writer.close()[0]
    below = np.where(fronts.children < 0, ZERO, risks + fronts.children).T
    seam = upper + int(panels.starts[-1])
    return SkewStages(
        np.concatenate(writer.code, 1),
        factorise,
        noisy,
        adjoint,
        np.concatenate([factorise, adjoint]),
        slice(weights, noise),
        slice(noise, pivots),
        slice(slopes, square),
        slice(seam, seam + matrix.seam.shape[1] ** 2),
        np.stack([first_pivot, steps, risks + np.arange(len(fronts)), *below])[:, panels.by_height],
        panels.levels,
        size,
    )


def _undo_pivots(
    writer: _Writer,
    panels: _Panels,
    working: np.ndarray,
    first_pivot: np.ndarray,
    upper: int,
    lower: int,
    squares: np.ndarray,
) -> None:
    """Replace each entry at its home by W, the slope of ``ln Pf`` in it; root first, and last pivot first.

    With r past the pivot, ``W_kj = sum_r W_rj L_kr`` and ``W_pq = 1 / π + sum_r W_pr L_qr``.
    """

    def square(front: np.ndarray, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        return squares[front] + (i - 2) * (panels.sizes[front] - 2) + j - 2

    def when(front: np.ndarray, i: np.ndarray) -> np.ndarray:
        return 2 * (panels.end - panels.time(front, i | 1))

    # The rows beside each pivot. They go to the square, on both sides, for the pivots still to be undone.
    front, i, j = panels.triangles(working, 1)
    front, i, j = (part[(j > i | 1) | (i >= panels.pivots[front])] for part in (front, i, j))
    homes, time = upper + panels.cell(*panels.home(front, i, j)), when(front, i)
    past, size, at = (i | 1) + 1, panels.sizes[front], i < panels.pivots[front]
    factors = square(front, past, j)[at], lower + panels.cell(front, i, past)[at]
    writer.dot(time[at], homes[at], ZERO, *factors, (size - past)[at], (size[at] - 2, 1))
    at = i >= 2
    writer.dot(time[at] + 1, square(front, i, j)[at], homes[at])
    writer.dot(time[at] + 1, square(front, j, i)[at], ZERO, homes[at], ONE, 1, sign=-1)

    # The pivots themselves. Two cells that L does not use hold 1 / π and its negative.
    which, step = run_items(panels.pivots[working] // 2)
    front, p = working[which], 2 * step
    corner, inverse, at = panels.cell(front, p, p + 1), lower + panels.cell(front, p, p), p >= 2
    writer.divide(0, inverse, ONE, first_pivot[front] + step)
    writer.divide(0, inverse[at] + 1, ONE, (first_pivot[front] + step)[at], -1)
    time = when(front, p) + 1
    terms = np.stack(
        [upper + corner + 1, lower + panels.cell(front, p + 1, p + 2), panels.sizes[front] - p - 2]
    )
    writer.dot(time, upper + corner, inverse, *terms)
    writer.dot(time[at], square(front, p, p + 1)[at], inverse[at], *terms[:, at])
    writer.dot(time[at], square(front, p + 1, p)[at], inverse[at] + 1, *terms[:, at], sign=-1)

    which, i = run_items(panels.sizes[working] - 2)
    front = working[which]
    writer.dot(when(front, i + 2) + 1, square(front, i + 2, i + 2), ZERO)


@dataclass(frozen=True, eq=False)
class LinearStages:
    code: np.ndarray  # [8, instructions]
    stages: np.ndarray  # the factorisation, a solve with it, and a solve with its transpose
    bounds: tuple[int, int, int]  # where each of those ends
    entries: slice  # the caller's: M and b. A solve reads b again, so it may be replaced.
    solution: slice
    size: int


@planned
def linear_stages(system: Fronts) -> LinearStages:
    """``I + M = (I - L) D (I - U)`` without pivoting. The panels hold U and the transpose of L."""
    sizes, count, writer = system.sizes - 1, system.num_rows, _Writer()
    panels = _Panels(system, sizes)
    boundaries, widest = panels.shared(sizes - system.pivots)
    entries, solution, upper, lower, vector, known, size = _regions(
        len(system.entry_ids), count, panels.size, panels.size, count, widest
    )

    def home(front: np.ndarray, i: np.ndarray, j: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        cell = panels.cell(*panels.home(front, np.minimum(i, j), np.maximum(i, j)))
        return np.where(i <= j, upper, lower) + cell, np.where(i == j, _FROM_ONE, _FROM_ZERO)

    holder, row, column = system.entry_fronts(), system.entry_rows, system.entry_columns
    given, in_matrix = entries + system.entry_ids, column < sizes[holder]
    writer.dot(0, *home(holder[in_matrix], row[in_matrix], column[in_matrix]), given[in_matrix], ONE, 1)
    front, i, j = panels.triangles(np.flatnonzero(system.pivots), 0)
    time, terms = panels.time(front, i), np.minimum(i, system.pivots[front])
    for at, left, right in ((i <= j, i, j), (i < j, j, i)):
        own, left, right = front[at], left[at], right[at]
        factors = lower + panels.cell(own, 0, left), upper + panels.cell(own, 0, right)
        writer.dot(time[at], *home(own, left, right), *factors, terms[at], (sizes[own],) * 2)
    at = (i < j) & (i < system.pivots[front])
    cells, pivots = panels.cell(front, i, j)[at], upper + panels.cell(front, i, i)[at]
    writer.divide(time[at], lower + cells, lower + cells, pivots, -1)
    writer.divide(panels.end, upper + cells, upper + cells, pivots, -1)
    stages = [writer.close()[0]]

    # ``vector`` goes from b to x in the order of elimination. ``known`` is x on a front's boundary.
    firsts = vector + run_starts(system.pivots)
    places, working = firsts[panels.owner] + panels.place, np.flatnonzero(system.pivots)
    which, i = run_items(sizes[working])
    front = working[which]
    targets, time, pivots = places[panels.row(front, i)], panels.time(front, i), system.pivots[front]
    copies, at = known + boundaries[front] + np.maximum(i - pivots, 0), i < pivots
    own, k, unknown, past = front[at], i[at], targets[at], pivots[at]
    backwards = 2 * (2 * panels.end - panels.time(front, pivots))  # when the front's turn comes again
    for down, up in ((lower, upper), (upper, lower)):
        writer.dot(0, places[panels.row(holder, row)[~in_matrix]], _FROM_ZERO, given[~in_matrix], ONE, 1)
        factors = down + panels.cell(front, 0, i), firsts[front]
        writer.dot(time, targets, _FROM_ZERO, *factors, np.minimum(i, pivots), (sizes[front], 1))
        writer.divide(panels.end, unknown, unknown, upper + panels.cell(own, k, k))
        writer.dot(backwards[~at], copies[~at], targets[~at])
        factors = up + panels.cell(own, k, past), copies[at]
        writer.dot(backwards[at] + 1, unknown, unknown, *factors, sizes[own] - past)
        factors = up + panels.cell(own, k, k + 1), unknown + 1
        writer.dot(backwards[at] + 1 + past - k, unknown, unknown, *factors, past - k - 1)
        writer.dot(4 * panels.end, solution + np.arange(count), places[:count])
        stages.append(writer.close()[0])
    factorised, solved, transposed = accumulate(map(len, stages))
    return LinearStages(
        np.concatenate(writer.code, 1),
        np.concatenate(stages),
        (factorised, solved, transposed),
        slice(entries, solution),
        slice(solution, upper),
        size,
    )
