"""An elimination as stages of instructions that do not depend on each other, for a GPU to run.

An instance has one vector of numbers, its pool, which starts with 0 and 1. An instruction has the fields
(target, source, a, b, a_step, b_step, count, sign), and its stage has one of three kinds. With ``x[k]`` for
``pool[a + k * a_step]`` and ``y[k]`` for ``pool[b + k * b_step]``, it sets ``pool[target]`` to

    DOT      pool[source] + sign * sum_{k < count} x[k] y[k]
    DIVIDE   sign * pool[source] / pool[a]
    WEDGE    (pool[source] + sum_{k < count} (x[2k+1] y[2k] - x[2k] y[2k+1]) pool[b_step + k]) ** sign

A wedge applies 2 x 2 pivots. Its y advances by ``a_step`` too, its ``b_step`` is where the inverses of the
pivots start, and all the wedges of a stage have one count.

No front is assembled. Each entry of the matrix has one home, in the pivot rows (the panel) of the front that
eliminates it, and the fronts below add their share there. Fronts of one height share their stages.
Within a stage no two instructions have one target, and none reads another's.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import accumulate

import numpy as np

from torchloop.sparse.fronts import Fronts
from torchloop.sparse.skew import SkewMatrix
from torchloop.support.caching import planned
from torchloop.support.ragged import run_items, run_starts

Index = np.ndarray | int
ZERO, ONE = 0, 1
DOT, DIVIDE, WEDGE = range(3)
# As a source: the target itself, or the number that it starts from if nothing has written it yet.
_FROM_ZERO, _FROM_ONE = -1 - ZERO, -1 - ONE
# The instructions take up to 100 bytes for each entry of each front: this is a grid of about 150 x 150.
_MOST_CELLS = 1 << 23


def has_stages(fronts: Fronts) -> bool:
    return fronts.num_rows > 0 and int(fronts.sizes @ fronts.sizes) <= _MOST_CELLS


class _Writer:
    """Collects instructions, each with a time. Those of one time run in the order of their kinds."""

    def __init__(self) -> None:
        self.listed: list[np.ndarray] = []
        self.code: list[np.ndarray] = []

    def add(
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
        kind: int = DOT,
        where: np.ndarray | slice = slice(None),
    ) -> None:
        fields = np.broadcast_arrays(target, source, a, b, *steps, count, sign, 3 * time + kind)
        self.listed.append(np.stack([field[where] for field in fields], dtype=np.int32, casting="unsafe"))

    def close(self) -> tuple[np.ndarray, np.ndarray]:
        """The stages of what was listed, ``[stages, 3]``: first instruction, stop and kind; and their times.
        Instructions that change nothing are dropped, and those of one time and target take turns."""
        listed, self.listed = np.concatenate(self.listed, 1), []
        listed = listed[:, np.lexsort((listed[-1], listed[0]))]
        target, source, *_, count, _, time = listed
        is_first = np.diff(target, prepend=-1) != 0
        source[:] = np.where(source >= 0, source, np.where(is_first, -1 - source, target))
        listed = listed[:, (source != target) | (count > 0) | (time % 3 != DOT)]
        target, *_, count, sign, time = listed
        runs = np.flatnonzero((np.diff(target, prepend=-1) != 0) | (np.diff(time, prepend=-1) != 0))
        turn = run_items(np.diff(runs, append=len(time)))[1]
        # Long sums and wedges that invert come first, so a block's first instruction shows what it needs.
        order = np.lexsort((sign * (time % 3 == WEDGE), -count, turn, time))
        time, turn = time[order], turn[order]
        firsts = np.flatnonzero((np.diff(time, prepend=-1) != 0) | (np.diff(turn, prepend=-1) != 0))
        bounds = sum(part.shape[1] for part in self.code) + np.append(firsts, len(time))
        self.code.append(listed[:-1, order])
        return np.stack([bounds[:-1], bounds[1:], time[firsts] % 3], 1), time[firsts] // 3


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
        # Each row of the matrix is eliminated by one front, its owner, at some place among that one's rows.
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

    def home(self, front: np.ndarray, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        """For ``i <= j``: the entry's cell in the front that eliminates the first of these rows."""
        row = self.row(front, i)
        found = np.searchsorted(self._keys, self.owner[row] * len(self.owner) + self.row(front, j))
        return self.cell(self.owner[row], self.place[row], self._positions[found])

    def time(self, front: np.ndarray, position: Index) -> np.ndarray:
        """When a row is complete. All boundary rows come last."""
        last = np.where(position < self.pivots[front], position, self.span - 1)
        return 2 + self.heights[front] * self.span + last

    def shared(self, room: np.ndarray) -> tuple[np.ndarray, int]:
        """Where each front's ``room`` starts in a run that every height uses again, and the run's length."""
        order, starts = np.argsort(self.heights, kind="stable"), np.empty_like(room)
        starts[order] = run_starts(room[order])
        starts -= run_starts(np.bincount(self.heights, room).astype(room.dtype))[self.heights]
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
    factorise: np.ndarray  # stages, from the correlations to the inverses and the seam
    noisy: np.ndarray  # the same, with entry k multiplied by 1 + noise[k]
    adjoint: np.ndarray  # from there, and the slopes of the seam, to ``slopes``
    both: np.ndarray
    correlations: slice
    noise: slice
    inverses: slice  # of the pivots
    slopes: slice
    seam: slice  # a square, used above the diagonal
    spare: int  # between two runs of stages, a number for each pivot and each front may be kept from here on
    fronts: np.ndarray  # [3, fronts], those with most pivots first: first pivot, their number, parent or -1
    depth: int  # the most fronts on a path to the root
    size: int


@planned
def skew_stages(matrix: SkewMatrix, differentiate: bool) -> SkewStages:
    """A pivot π with the rows p and q adds ``(q_i p_j - p_i q_j) / π`` to the entry (i, j).

    Only the adjoint needs a front's rows after the front's turn. Without it, every height uses the same
    memory for its rows, and only an entry that is written before its front's turn is given a home.
    """
    fronts, pairs, entries = matrix.fronts, matrix.first.size - 1, matrix.signs.shape[1]
    panels, writer, steps = _Panels(fronts, fronts.sizes), _Writer(), fronts.pivots // 2
    steps[-1] *= not matrix.seam.size
    widths, num_pivots = np.maximum(fronts.sizes - 2, 0) * (steps > 0), int(steps.sum())
    front, i, j = panels.triangles(np.flatnonzero(steps), 1)
    cells = panels.home(front, i, j)
    given = panels.home(fronts.entry_fronts(), fronts.entry_rows, fronts.entry_columns)
    seam = np.arange(panels.size - matrix.seam.shape[1] ** 2, panels.size)
    is_own = i < fronts.pivots[front]
    is_pivot = is_own & (j == i ^ 1)
    is_early, start = np.zeros(panels.size, bool), np.full(panels.size, ZERO)
    is_early[np.concatenate([given, cells[~is_own], seam])] = True
    start[cells[is_pivot]] = ONE

    # The spare run holds first the noise, then each height's rows, or else the adjoint's squares.
    room, has_home = 2 * steps * widths, is_early | differentiate
    in_spare, busiest = panels.shared(widths**2 if differentiate else room)
    kept, spare, weights, inverses, first_home, slopes, size = _regions(
        int(room.sum()) * differentiate,
        max(busiest, entries, num_pivots + len(fronts)),
        *(pairs, num_pivots, int(has_home.sum()), pairs * differentiate),
    )
    rows = kept + run_starts(room) if differentiate else spare + in_spare
    homes, first_inverse = first_home + np.cumsum(has_home) - 1, inverses + run_starts(steps)

    def row(front: np.ndarray, k: Index, column: np.ndarray) -> np.ndarray:
        """A front's rows lack the first two columns."""
        return rows[front] + k * widths[front] + column - 2

    # Time 0 makes the entries, time 1 adds their noise, and then each cell of each front gets one wedge.
    ends = [np.where(end.index < pairs, weights + end.index, ONE) for end in (matrix.first, matrix.second)]
    writer.add(0, homes[given], -1 - start[given], ends[0], ends[1], 1, sign=matrix.signs[0])
    writer.add(1, homes[given], homes[given], homes[given], spare + np.arange(entries), 1)
    count, first = np.minimum(i // 2, steps[front]), first_inverse[front]
    target = np.select([is_pivot, is_own], [first + count, row(front, i, j)], homes[cells])
    source = np.select([~is_own, is_early[cells]], [-1 - start[cells], homes[cells]], start[cells])
    terms = row(front, 0, i), row(front, 0, j), count, (widths[front], first)
    writer.add(panels.time(front, 0) + count, target, source, *terms, sign=1 - 2 * is_pivot, kind=WEDGE)
    writer.add(panels.end, homes[seam], _FROM_ZERO)
    noisy, times = writer.close()
    adjoint = factorise = noisy[times != 1]

    if differentiate:
        _undo_pivots(writer, panels, (front, i, j), homes[cells], row, first_inverse, spare + in_spare)
        writer.add(0, slopes + np.arange(pairs), ZERO)
        for own, other in (ends, ends[::-1]):
            used = own != ONE
            target, sign = own[used] - weights + slopes, matrix.signs[0, used]
            writer.add(2 * panels.end, target, target, other[used], homes[given[used]], 1, sign=sign)
        adjoint = writer.close()[0]
    order = np.argsort(-steps, kind="stable")
    parents = np.append(np.argsort(order), -1)[fronts.parents]
    return SkewStages(
        np.concatenate(writer.code, 1),
        factorise,
        noisy,
        adjoint,
        np.concatenate([factorise, adjoint]),
        slice(weights, inverses),
        slice(spare, spare + entries),
        slice(inverses, first_home),
        slice(slopes, size),
        slice(slopes - len(seam), slopes),
        spare,
        np.stack([first_inverse - inverses, steps, parents])[:, order],
        int(panels.heights.max()) + 1,
        size,
    )


def _undo_pivots(
    writer: _Writer,
    panels: _Panels,
    cells: tuple[np.ndarray, np.ndarray, np.ndarray],
    homes: np.ndarray,
    row: Callable[..., np.ndarray],
    first_inverse: np.ndarray,
    squares: np.ndarray,
) -> None:
    """Replace each entry at its home by W, the slope of ``ln Pf`` in it; root first, and last pivot first.

    With r past the pivot, and its rows divided by π: ``W_pj = sum_r W_rj q_r``, ``W_qj = -sum_r W_rj p_r``
    and ``W_pq = 1 / π - sum_r W_pr p_r``. A front's W is copied to a square, for the pivots that remain.
    """
    front, i, j = cells
    width, past, inverse = panels.sizes[front] - 2, (i | 1) + 1, first_inverse[front] + i // 2
    is_own, in_square, count = i < panels.pivots[front], i >= 2, width + 2 - past

    def when(i: np.ndarray) -> np.ndarray:
        return 2 * (panels.end - panels.time(front, i | 1))

    def square(i: np.ndarray, j: np.ndarray) -> np.ndarray:
        return squares[front] + (i - 2) * width + j - 2

    time, own, is_pivot, beside = when(i), row(front, i, j), is_own & (j < past), is_own & (j >= past)
    writer.add(0, own, ZERO, own, inverse, 1, where=beside)
    terms = square(past, j), row(front, i ^ 1, past), count, (width, 1)
    writer.add(time, homes, ZERO, *terms, sign=1 - 2 * (i & 1), where=beside)
    writer.add(time + 1, square(i, j), homes, where=in_square & ~is_pivot)
    writer.add(time + 1, square(j, i), ZERO, homes, ONE, 1, sign=-1, where=in_square & ~is_pivot)
    writer.add(when(j) + 1, square(j, j), ZERO, where=(i == 0) & (j >= 2))

    # The home on the diagonal before a pivot's is free, and holds -1 / π.
    writer.add(0, homes - 1, ZERO, inverse, ONE, 1, sign=-1, where=in_square & is_pivot)
    terms = homes + 1, row(front, i, past), count, (1, 1)
    writer.add(time + 1, homes, inverse, *terms, sign=-1, where=is_pivot)
    writer.add(time + 1, square(i, j), inverse, *terms, sign=-1, where=in_square & is_pivot)
    writer.add(time + 1, square(j, i), homes - 1, *terms, where=in_square & is_pivot)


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
        """An entry's place, and the source that gives it its start."""
        cell = panels.home(front, np.minimum(i, j), np.maximum(i, j))
        return np.where(i <= j, upper, lower) + cell, np.where(i == j, _FROM_ONE, _FROM_ZERO)

    holder, row, column = system.entry_fronts(), system.entry_rows, system.entry_columns
    given, in_matrix = entries + system.entry_ids, column < sizes[holder]
    writer.add(0, *home(holder[in_matrix], row[in_matrix], column[in_matrix]), given[in_matrix], ONE, 1)
    front, i, j = panels.triangles(np.flatnonzero(system.pivots), 0)
    time, pivots, step = panels.time(front, i), system.pivots[front], sizes[front]
    for where, left, right in ((i <= j, i, j), (i < j, j, i)):
        terms = lower + panels.cell(front, 0, left), upper + panels.cell(front, 0, right)
        writer.add(time, *home(front, left, right), *terms, np.minimum(i, pivots), (step, step), where=where)
    cell, pivot = panels.cell(front, i, j), upper + panels.cell(front, i, i)
    for when, factor in ((time, lower + cell), (panels.end, upper + cell)):
        writer.add(when, factor, factor, pivot, sign=-1, kind=DIVIDE, where=(i < j) & (i < pivots))
    stages = [writer.close()[0]]

    # ``vector`` goes from b to x in the order of elimination, and ``known`` is x on a front's boundary.
    # Among a front's pivots, each number is passed on as soon as it is final, so those sums have one term.
    places = vector + run_starts(system.pivots)[panels.owner] + panels.place
    x_0, x_i, x_j = (places[panels.row(front, position)] for position in (0, i, j))
    is_inner = (i < j) & (j < pivots)
    is_pivot, is_boundary = (i == j) & (j < pivots), (i == j) & (j >= pivots)
    copies = known + boundaries[front]
    back = 2 * (2 * panels.end - panels.time(front, pivots))  # when the front's turn comes again
    for down, up in ((lower, upper), (upper, lower)):
        writer.add(0, places[panels.row(holder, row)], _FROM_ZERO, given, ONE, 1, where=~in_matrix)
        writer.add(time + 1, x_j, x_j, down + cell, x_i, 1, where=is_inner)
        writer.add(time, x_j, x_j, down + panels.cell(front, 0, j), x_0, pivots, (step, 1), where=is_boundary)
        writer.add(panels.end, x_j, x_j, pivot, kind=DIVIDE, where=is_pivot)
        writer.add(back, copies + j - pivots, x_j, where=is_boundary)
        writer.add(
            back + 1, x_i, x_i, up + panels.cell(front, i, pivots), copies, step - pivots, where=is_pivot
        )
        writer.add(back + 1 + pivots - j, x_i, x_i, up + cell, x_j, 1, where=is_inner)
        writer.add(4 * panels.end, solution + np.arange(count), places[:count])
        stages.append(writer.close()[0])
    code, (factorised, solved, transposed) = np.concatenate(writer.code, 1), accumulate(map(len, stages))
    runs = slice(entries, solution), slice(solution, upper)
    return LinearStages(code, np.concatenate(stages), (factorised, solved, transposed), *runs, size)
