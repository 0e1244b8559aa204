"""Steps on one square front of a skew elimination, which is used above the diagonal.

A pivot π with rows p and q adds ``(q_i p_j - p_i q_j) / π``. Its rows hold ``1 / π``, ``p / π`` and q.
"""

from typing import Any

from torchloop.kernels.lanes import subroutine

# Pivot rows applied to a row while it is in the first-level cache.
BLOCK = 16


@subroutine
def assemble(wiring: Any, front: int, work: Any, nothing: Any) -> None:
    """Fill a front with what its children left."""
    for move in range(wiring.blank_starts[front], wiring.blank_starts[front + 1]):
        work[wiring.blanks[move]] = nothing
    for move in range(wiring.move_starts[front], wiring.move_starts[front + 1]):
        work[wiring.move_targets[move]] = work[wiring.move_sources[move]]


@subroutine
def apply_pivots(work: Any, offset: int, size: int, row: int, start: int, stop: int) -> None:
    """Update ``row`` and the next by the pivots in rows ``start`` to ``stop``."""
    upper = offset + row * size
    lower = upper + size
    for pivot in range(start, stop, 2):
        p = offset + pivot * size
        q = p + size
        p_0, q_0, p_1, q_1 = work[p + row], work[q + row], work[p + row + 1], work[q + row + 1]
        work[upper + row + 1] = work[upper + row + 1] + q_0 * p_1 - p_0 * q_1
        for column in range(row + 2, size):
            p_j, q_j = work[p + column], work[q + column]
            work[upper + column] = work[upper + column] + q_0 * p_j - p_0 * q_j
            work[lower + column] = work[lower + column] + q_1 * p_j - p_1 * q_j


def pivot_adjoint(times: Any) -> Any:
    """``undo_pivot`` for the product ``times(x, y, noise, step)``, which may add the noise of that step."""

    @subroutine
    def undo_pivot(
        work: Any,
        offset: int,
        panels: Any,
        panel: int,
        size: int,
        pivot: int,
        seed: Any,
        nothing: Any,
        noise: Any = None,
        step: int = 0,
    ) -> int:
        """Find the slopes of a pivot's rows from those of the later rows in ``work``.

        ``seed`` is the slope of ln π. The result is the next step of the noise.
        """
        p, on_p = panel + pivot * size, offset + pivot * size
        q, on_q = p + size, on_p + size
        for column in range(pivot + 2, size):
            work[on_p + column] = work[on_q + column] = nothing
        inverse, through_rows = panels[p + pivot + 1], nothing
        for row in range(pivot + 2, size):
            source, p_i, q_i = offset + row * size, panels[p + row], panels[q + row]
            own_p, own_q = work[on_p + row], work[on_q + row]
            for column in range(row + 1, size):
                slope = work[source + column]
                work[on_p + column] = work[on_p + column] + times(slope, q_i, noise, step)
                work[on_q + column] = work[on_q + column] - times(slope, p_i, noise, step + 3)
                own_p = own_p - times(slope, panels[q + column], noise, step + 6)
                own_q = own_q + times(slope, panels[p + column], noise, step + 9)
                step += 13
            work[on_p + row], work[on_q + row] = times(own_p, inverse, noise, step), own_q
            through_rows = through_rows + times(own_p, p_i, noise, step + 3)
            step += 7
        work[on_p + pivot + 1] = times(seed - through_rows, inverse, noise, step)
        return step + 3

    return undo_pivot


undo_pivot = pivot_adjoint(subroutine(lambda x, y, noise, step: x * y))
