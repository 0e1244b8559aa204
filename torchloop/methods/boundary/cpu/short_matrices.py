"""The operations of ``matrices`` where all bonds have the length of the tuple ``fixed``.

Each works on pieces that stay in registers, and every count of columns is a multiple of the bond.
"""

from typing import Any

from torchloop.kernels.lanes import any_greater, maximum, sqrt, subroutine, unrollable
from torchloop.methods.boundary.cpu.columns import (
    column_if_greater,
    filled,
    inner,
    load_column,
    plus_multiple,
    scaled,
    store_column,
)
from torchloop.methods.boundary.cpu.pivoting import if_kept, merit, noise_level
from torchloop.methods.boundary.passes import TIE


@unrollable
def multiply(memory: Any, out: int, left: Any, right: int, shape: Any, fixed: Any) -> None:
    """Two rows at a time, so that each entry of ``right`` that is loaded serves twice."""
    (start, down, along), (rows, depth, columns), like = left, shape, filled(memory[right], fixed)
    for pair in range((rows + 1) // 2):
        i, j = 2 * pair, min(2 * pair + 1, rows - 1)
        for piece in range(columns // len(fixed)):
            first = piece * len(fixed)
            row = load_column(memory, right + first, 1, like)
            upper, lower = scaled(memory[start + i * down], row), scaled(memory[start + j * down], row)
            for k in range(1, depth):
                row = load_column(memory, right + k * columns + first, 1, like)
                upper = plus_multiple(upper, memory[start + i * down + k * along], row)
                lower = plus_multiple(lower, memory[start + j * down + k * along], row)
            store_column(memory, out + i * columns + first, 1, upper)
            store_column(memory, out + j * columns + first, 1, lower)


@unrollable
def dot(memory: Any, left: int, right: int, count: int, nothing: Any, fixed: Any) -> Any:
    like = filled(nothing, fixed)
    total = inner(load_column(memory, left, 1, like), load_column(memory, right, 1, like))
    for piece in range(1, count // len(fixed)):
        first = piece * len(fixed)
        total += inner(
            load_column(memory, left + first, 1, like), load_column(memory, right + first, 1, like)
        )
    return total


@unrollable
def truncate(
    memory: Any, at: Any, rows: int, columns: int, rank: int, basis: int, nothing: Any, fixed: Any
) -> None:
    """Each of the ``rank`` rounds waits for the one before, so this keeps their chain of operations short.

    The next pivot is picked out while the columns are deflated, and only the output waits for a square root.
    The projections must wait for the second orthogonalisation, or cold models lose digits.
    """
    matrix, noise, zeros = at.block, at.spare, filled(nothing, fixed + fixed)
    best, pivot, favour = nothing, zeros, nothing + 1.0
    for j in range(columns):
        column = load_column(memory, matrix + j, columns, zeros)
        size = inner(column, column)
        memory[noise + j] = noise_level(size)
        best, pivot = _better(best, pivot, merit(size, memory[noise + j], favour), column)
        favour -= TIE
    for k in range(rank):
        row = at.result + k * columns
        if k and not any_greater(best, nothing):  # every lane has run out of rank
            store_column(memory, basis + k, rank, zeros)
            for j in range(columns):
                memory[row + j] = nothing
            continue
        direction = pivot
        for earlier in range(k):
            unit = load_column(memory, basis + earlier, rank, zeros)
            direction = plus_multiple(direction, -inner(pivot, unit), unit)
        size = inner(direction, direction)
        inverse = if_kept(size, best, 1.0 / size)
        scale = sqrt(inverse)
        for j in range(columns):
            memory[row + j] = inner(direction, load_column(memory, matrix + j, columns, zeros))
        best, pivot, favour = nothing, zeros, nothing + 1.0
        for j in range(columns if k + 1 < rank else 0):
            column = load_column(memory, matrix + j, columns, zeros)
            column = plus_multiple(column, -inverse * memory[row + j], direction)
            store_column(memory, matrix + j, columns, column)
            best, pivot = _better(
                best, pivot, merit(inner(column, column), memory[noise + j], favour), column
            )
            favour -= TIE
        store_column(memory, basis + k, rank, scaled(scale, direction))
        for j in range(columns):
            memory[row + j] *= scale


@subroutine
def _better(best: Any, pivot: Any, size: Any, column: Any) -> tuple[Any, Any]:
    return maximum(size, best), column_if_greater(size, best, column, pivot)
