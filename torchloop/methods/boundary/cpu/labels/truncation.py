"""``passes.truncate`` of ``A[(o, x), (m, f)] = sum_s X[s, x] M[s, m] P[o, s, f]``, mostly without forming A.

Where X and M are Potts halves, a column of A, a product with A and all its columns' lengths each take time in
proportion to K. What is left of a column's length is then found by subtraction, which leaves half the digits.
An instance that needs more than those, or has a dense half, forms A.
"""

from typing import Any

from torchloop.kernels.lanes import any_greater, if_equal, if_greater, maximum, sqrt, subroutine
from torchloop.methods.boundary.cpu.labels.halves import (
    DENSE,
    U,
    V,
    along_first,
    along_last,
    entry,
    product,
    statewise,
)
from torchloop.methods.boundary.cpu.matrices import dot, truncate
from torchloop.methods.boundary.passes import TIE

# A squared length that is this share of the terms it was subtracted from still has three digits.
_TRUSTED, _LEAST_SIZE = 2.0**-40, 2.0**-500


@subroutine
def truncate_factored(
    memory: Any, at: Any, step: Any, leg: Any, wide: Any, source: int, nothing: Any
) -> None:
    """Leaves Q at ``step.site`` and R at ``at.result``. The halves are X and M, and P is at ``source``."""
    rows, columns, rank = step.outer * step.leg, step.wide * step.far, step.inner
    is_implicit, doubt = leg[1] != DENSE and wide[1] != DENSE, nothing
    if is_implicit:
        doubt = _truncate_implicitly(memory, at, step, leg, wide, source, nothing)
        if not any_greater(doubt, nothing):
            return
        for j in range(rows * rank):
            memory[at.reach + j] = memory[step.site + j]
        for j in range(rank * columns):
            memory[at.facing + j] = memory[at.result + j]
    whole = memory[at.whole]
    _form(memory, at, step, leg, wide, source)
    truncate(memory, at, rows, columns, rank, step.site, nothing, ())
    if is_implicit:  # An instance gets the same bits, whatever the others in its lanes needed.
        memory[at.whole] = if_greater(doubt, 0.0, memory[at.whole], whole)
        for j in range(rows * rank):
            memory[step.site + j] = if_greater(doubt, 0.0, memory[step.site + j], memory[at.reach + j])
        for j in range(rank * columns):
            memory[at.result + j] = if_greater(doubt, 0.0, memory[at.result + j], memory[at.facing + j])


@subroutine
def _form(memory: Any, at: Any, step: Any, leg: Any, wide: Any, source: int) -> None:
    """A, at ``at.block``."""
    states, far, columns = step.states, step.far, step.wide * step.far
    for o in range(step.outer):
        for s in range(states):
            for m in range(step.wide):
                weight, target = entry(memory, wide, s, m), step.work + s * columns + m * far
                for f in range(far):
                    memory[target + f] = weight * memory[source + (o * states + s) * far + f]
        product(memory, leg, True, step.work, at.block + o * step.leg * columns, 1, columns)


@subroutine
def _truncate_implicitly(
    memory: Any, at: Any, step: Any, leg: Any, wide: Any, source: int, nothing: Any
) -> Any:
    """Returns 1 in the lanes where some pivot was too short to be trusted, and 0 in the others."""
    outer, states, far, rank = step.outer, step.states, step.far, step.inner
    rows, columns = outer * states, states * far
    sizes, near, distant, found = at.spare, at.seen, step.work, at.block
    largest = _column_sizes(memory, sizes, step, leg[0], wide[0], source, nothing)
    least, doubt = maximum(_TRUSTED * largest, _LEAST_SIZE), nothing
    memory[at.whole] = nothing
    for j in range(columns):
        memory[at.whole] += memory[sizes + j]
    for k in range(rank):
        column, row = found + k * rows, at.result + k * columns
        best, pivot = nothing, nothing
        for j in range(columns):
            size = memory[sizes + j] * (1.0 - TIE * j)
            best, pivot = maximum(size, best), if_greater(size, best, j, pivot)
        doubt = if_greater(least, best, 1.0, doubt)
        if not any_greater(nothing + 1.0, doubt):
            break
        for j in range(columns):
            memory[row + j] = if_equal(pivot, j, 1.0, 0.0)
        for _ in range(1 + at.refines_pivots):  # The row of one round is the next round's mixture of columns.
            product(memory, wide, False, row, distant, 1, far)
            left, right = along_last(source, states, far), along_last(distant, states, far)
            statewise(memory, near, left, right, step.ones, (outer, states, 1, far))
            product(memory, leg, True, near, column, outer, 1)
            _orthonormalise(memory, found, k, rows, nothing)
            product(memory, leg, False, column, near, outer, 1)
            left, right = along_first(near, states, 1), along_first(source, states, far)
            statewise(memory, distant, left, right, step.ones, (1, states, far, outer))
            product(memory, wide, True, distant, row, 1, far)
        for i in range(rows):
            memory[step.site + i * rank + k] = memory[column + i]
        for j in range(columns):
            memory[sizes + j] -= memory[row + j] * memory[row + j]
    return doubt


@subroutine
def _orthonormalise(memory: Any, vectors: int, last: int, length: int, nothing: Any) -> None:
    """Vector number ``last`` against those before it, twice, since the first time leaves rounding errors."""
    own = vectors + last * length
    for _ in range(2):
        for earlier in range(vectors, own, length):
            overlap = dot(memory, own, earlier, length, nothing, ())
            for i in range(length):
                memory[own + i] -= overlap * memory[earlier + i]
    scale = 1.0 / sqrt(dot(memory, own, own, length, nothing, ()))
    for i in range(length):
        memory[own + i] *= scale


@subroutine
def _column_sizes(memory: Any, sizes: int, step: Any, leg: int, wide: int, source: int, nothing: Any) -> Any:
    """The squared lengths of A's columns. Returns the size of the largest term that went into them.

    With ``z[s] = u_X[s] u_M[s] P[o, s, f]``, an entry off ``x = m`` is
    ``v_X[x] v_M[m] (base[m] + rise z[x])``, so the sum of squares over x needs only three moments of z.
    """
    states, far, z = step.states, step.far, step.work
    on_both, on_wide = memory[leg] * memory[wide], memory[leg + 1] * memory[wide]
    off_both = memory[leg + 1] * memory[wide + 1]
    rise, zeroth, largest = memory[leg] * memory[wide + 1] - off_both, nothing, nothing
    for s in range(states):
        zeroth += memory[leg + V + 2 * s] * memory[leg + V + 2 * s]
    for j in range(states * far):
        memory[sizes + j] = nothing
    for o in range(step.outer):
        for f in range(far):
            total, bulk, first, second = nothing, nothing, nothing, nothing
            for s in range(states):
                own = memory[leg + U + 2 * s] * memory[wide + U + 2 * s]
                own = memory[z + s] = own * memory[source + (o * states + s) * far + f]
                weighted = memory[leg + V + 2 * s] * memory[leg + V + 2 * s] * own
                total, bulk, first, second = (
                    total + own,
                    bulk + abs(own),
                    first + weighted,
                    second + weighted * own,
                )
            first, second = 2.0 * rise * first, rise * rise * second
            bulk = off_both * bulk * off_both * bulk * zeroth + second
            for m in range(states):
                own, row_scale, scale = memory[z + m], memory[leg + V + 2 * m], memory[wide + V + 2 * m]
                others = off_both * (total - own)
                base, diagonal = others + on_wide * own, row_scale * (others + on_both * own)
                counted, leading = row_scale * (base + rise * own), base * base * zeroth
                size = leading + base * first + second - counted * counted + diagonal * diagonal
                memory[sizes + m * far + f] += scale * scale * size
                largest = maximum(scale * scale * (leading + bulk + diagonal * diagonal), largest)
    return step.outer * largest
