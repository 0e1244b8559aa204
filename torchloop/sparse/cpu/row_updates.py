"""Updating the rows of a skew front by two pivots at a time, and assembling them in the same pass.

``square`` points at the front. Its pivot rows are as in ``pivot_steps``. ``sources`` is None if the rows hold
their values already. Otherwise it is the memory of all fronts and this front's ``FrontWiring.origins``.
"""

from typing import Any

from torchloop.kernels.lanes import pointer, subroutine


@subroutine
def update_rows(square: Any, sources: Any, size: int, first: int, last: int, start: int, stop: int) -> None:
    """Update the rows from ``first`` to ``last`` by the pivots in the rows from ``start`` to ``stop``."""
    if start == stop:
        if sources is not None:
            _assemble(square, sources, size, first, last)
        return
    if (stop - start) & 2:
        _apply(square, sources, size, first, last, (start,))
        start += 2
    else:
        _apply(square, sources, size, first, last, (start, start + 2))
        start += 4
    while start < stop:
        _apply(square, None, size, first, last, (start, start + 2))
        start += 4


@subroutine
def _origins(sources: Any, size: int, row: int) -> Any:
    """The origins of one row's entries, to be indexed by column."""
    return pointer(sources[1], (row * (2 * size - row - 3) >> 1) - 1)


@subroutine
def _assemble(square: Any, sources: Any, size: int, first: int, last: int) -> None:
    for row in range(first, last):
        origins = _origins(sources, size, row)
        for column in range(row + 1, size):
            square[row * size + column] = sources[0][origins[column]]


@subroutine
def _apply(square: Any, sources: Any, size: int, first: int, last: int, pivots: Any) -> None:
    """``pivots`` is a tuple of one row or two. The first has the rows p and q, and the second r and s."""
    p, q = pointer(square, pivots[0] * size), pointer(square, (pivots[0] + 1) * size)
    r, s = pointer(square, pivots[-1] * size), pointer(square, (pivots[-1] + 1) * size)
    i = first
    while i < last - 1:
        upper, lower = pointer(square, i * size), pointer(square, (i + 1) * size)
        p_0, q_0, p_1, q_1 = p[i], q[i], p[i + 1], q[i + 1]
        r_0, s_0, r_1, s_1 = r[i], s[i], r[i + 1], s[i + 1]
        if sources is None:
            corner = upper[i + 1]
        else:
            work, of_upper, of_lower = sources[0], _origins(sources, size, i), _origins(sources, size, i + 1)
            corner = work[of_upper[i + 1]]
        corner = corner + q_0 * p_1 - p_0 * q_1
        upper[i + 1] = corner + s_0 * r_1 - r_0 * s_1 if len(pivots) > 1 else corner
        for j in range(i + 2, size):
            if sources is None:
                above, below = upper[j], lower[j]
            else:
                above, below = work[of_upper[j]], work[of_lower[j]]
            above, below = above + q_0 * p[j] - p_0 * q[j], below + q_1 * p[j] - p_1 * q[j]
            if len(pivots) > 1:
                above, below = above + s_0 * r[j] - r_0 * s[j], below + s_1 * r[j] - r_1 * s[j]
            upper[j], lower[j] = above, below
        i += 2
