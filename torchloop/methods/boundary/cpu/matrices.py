"""Small dense matrices of lanes. Each is an offset into one ``memory``, with its rows one after another.

Inner loops run along rows and add nothing up across them, so that with one lane LLVM vectorises them instead.
``fixed`` is not empty where all sizes are known when compiling, and then ``short_matrices`` does the work.
"""

from collections.abc import Callable
from typing import Any

from numba.extending import overload

from torchloop.kernels.lanes import (
    any_greater,
    if_equal,
    if_greater,
    largest_lane,
    maximum,
    num_lanes,
    sqrt,
    subroutine,
)
from torchloop.methods.boundary.cpu import short_matrices
from torchloop.methods.boundary.cpu.pivoting import if_kept, merit, noise_level
from torchloop.methods.boundary.passes import TIE


def _unless_fixed(short: Callable[..., Any]) -> Callable[[Callable[..., Any]], Any]:
    """Make a subroutine that gives way to ``short`` when its last argument, a tuple, is not empty."""

    def decorate(general: Callable[..., Any]) -> Any:
        def either(*_: Any) -> Any:
            raise TypeError(f"{general.__name__} works on lanes, inside a kernel")

        def if_fixed(*kinds: Any) -> Any:
            return (lambda *arguments: short(*arguments)) if len(kinds[-1]) else None

        def otherwise(*kinds: Any) -> Any:
            return None if len(kinds[-1]) else general

        # Copying the general loops to every call as well would double the time that they take to compile.
        overload(either, jit_options={"forceinline": True}, strict=False)(if_fixed)
        overload(either, jit_options={"error_model": "numpy"}, strict=False)(otherwise)
        return either

    return decorate


@_unless_fixed(short_matrices.multiply)
def multiply(memory: Any, out: int, left: Any, right: int, shape: Any, fixed: Any) -> None:
    """``out = left @ right``. ``left`` is an offset and two strides; ``shape`` is rows, inner, columns."""
    (start, down, along), (rows, inner, columns) = left, shape
    for i in range(rows):
        a, target, done = start + i * down, out + i * columns, inner % 4
        if done % 2:
            p = memory[a]
            for j in range(columns):
                memory[target + j] = p * memory[right + j]
        if done > 1:
            p, q, b = (
                memory[a + (done - 2) * along],
                memory[a + (done - 1) * along],
                right + (done - 2) * columns,
            )
            for j in range(columns):
                total = p * memory[b + j] + q * memory[b + columns + j]
                memory[target + j] = total + memory[target + j] if done > 2 else total
        for k in range(done, inner, 4):
            at, b = a + k * along, right + k * columns
            p, q, r, s = memory[at], memory[at + along], memory[at + 2 * along], memory[at + 3 * along]
            for j in range(columns):
                total = p * memory[b + j] + q * memory[b + columns + j]
                total = total + r * memory[b + 2 * columns + j] + s * memory[b + 3 * columns + j]
                memory[target + j] = total + memory[target + j] if k else total


@_unless_fixed(short_matrices.dot)
def dot(memory: Any, left: int, right: int, count: int, nothing: Any, fixed: Any) -> Any:
    even, odd = nothing, nothing
    for pair in range(count // 2):
        even += memory[left + 2 * pair] * memory[right + 2 * pair]
        odd += memory[left + 2 * pair + 1] * memory[right + 2 * pair + 1]
    if count % 2:
        even += memory[left + count - 1] * memory[right + count - 1]
    return even + odd


@_unless_fixed(short_matrices.truncate)
def truncate(
    memory: Any, at: Any, rows: int, columns: int, rank: int, basis: int, nothing: Any, fixed: Any
) -> None:
    """``passes.truncate`` of ``at.block`` (used up) into ``basis`` and ``at.result``."""
    matrix, sizes, noise, overlaps = at.block, at.spare, at.spare + columns, at.spare + 2 * columns
    found = overlaps + rank  # the basis again, a column after another
    memory[at.whole] = nothing
    for j in range(columns):
        size = nothing
        for i in range(rows):
            size += memory[matrix + i * columns + j] * memory[matrix + i * columns + j]
        memory[sizes + j], memory[noise + j] = size, noise_level(size)
        memory[at.whole] += size
    for k in range(rank):
        column, row = found + k * rows, at.result + k * columns
        best, pivot = nothing, nothing
        for j in range(columns):
            size = merit(memory[sizes + j], memory[noise + j], 1.0 - TIE * j)
            best, pivot = maximum(size, best), if_greater(size, best, j, pivot)
        if k > 1 and not any_greater(best, nothing):  # every lane has run out of rank
            for i in range(rows):
                for unused in range(k, rank):
                    memory[basis + i * rank + unused] = nothing
            for j in range(k * columns, rank * columns):
                memory[at.result + j] = nothing
            return
        _copy_column(memory, matrix, rows, columns, pivot, column)
        if at.refines_pivots:
            multiply(memory, row, (column, 0, 1), matrix, (1, rows, columns), fixed)
            for j in range(columns):
                memory[row + j] = if_greater(
                    memory[sizes + j], memory[noise + j], memory[row + j] / best, 0.0
                )
            for i in range(rows):
                memory[column + i] = dot(memory, matrix + i * columns, row, columns, nothing, fixed)
            best = dot(memory, column, column, rows, nothing, fixed)
        for earlier in range(k):
            memory[overlaps + earlier] = dot(memory, column, found + earlier * rows, rows, nothing, fixed)
        for earlier in range(k):
            overlap = memory[overlaps + earlier]
            for i in range(rows):
                memory[column + i] -= overlap * memory[found + earlier * rows + i]
        size = dot(memory, column, column, rows, nothing, fixed)
        scale = if_kept(size, best, 1.0 / sqrt(size))
        for i in range(rows):
            memory[column + i] = memory[basis + i * rank + k] = scale * memory[column + i]
        multiply(memory, row, (column, 0, 1), matrix, (1, rows, columns), fixed)
        if k + 1 < rank:
            _deflate(memory, matrix, rows, columns, column, row, sizes)


@subroutine
def _copy_column(memory: Any, matrix: int, rows: int, columns: int, pivot: Any, column: int) -> None:
    """Each lane has a ``pivot`` of its own."""
    first = int(largest_lane(pivot)) if num_lanes(pivot) == 1 else 0
    for half in range(rows // 2):
        upper, lower = matrix + 2 * half * columns, matrix + (2 * half + 1) * columns
        p, q = memory[upper + first], memory[lower + first]
        for j in range(1, columns if num_lanes(pivot) > 1 else 0):
            p, q = if_equal(pivot, j, memory[upper + j], p), if_equal(pivot, j, memory[lower + j], q)
        memory[column + 2 * half], memory[column + 2 * half + 1] = p, q
    if rows % 2:
        last = matrix + (rows - 1) * columns
        p = memory[last + first]
        for j in range(1, columns if num_lanes(pivot) > 1 else 0):
            p = if_equal(pivot, j, memory[last + j], p)
        memory[column + rows - 1] = p


@subroutine
def _deflate(memory: Any, matrix: int, rows: int, columns: int, column: int, row: int, sizes: int) -> None:
    """``matrix -= column row``, and its columns' new sizes."""
    for half in range(rows // 2):
        p, q, upper = memory[column + 2 * half], memory[column + 2 * half + 1], matrix + 2 * half * columns
        for j in range(columns):
            weight = memory[row + j]
            r, s = memory[upper + j] - p * weight, memory[upper + columns + j] - q * weight
            memory[upper + j], memory[upper + columns + j] = r, s
            memory[sizes + j] = memory[sizes + j] + r * r + s * s if half else r * r + s * s
    if rows % 2:
        p, last = memory[column + rows - 1], matrix + (rows - 1) * columns
        for j in range(columns):
            r = memory[last + j] = memory[last + j] - p * memory[row + j]
            memory[sizes + j] = memory[sizes + j] + r * r if rows > 1 else r * r
