"""Moving a block of instances between rows of a batch and lanes."""

from typing import Any

from torchloop.kernels.lanes import (
    claim,
    gather,
    gather_square,
    num_lanes,
    prefetch,
    scatter,
    scatter_square,
    subroutine,
)


@subroutine
def next_block(counter: Any, width: int, total: int) -> tuple[int, int]:
    """The first row of this thread's next block and how many it has: none when the batch is done."""
    first = claim(counter, width)
    return first, max(0, min(width, total - first))


@subroutine
def load_rows(source: Any, first: int, count: int, target: Any, nothing: Any) -> None:
    columns, width = source.shape[1], num_lanes(nothing)
    for square in range(columns // width):
        gather_square(source, first * columns + square * width, columns, count, target, square * width)
    for column in range(columns - columns % width, columns):
        target[column] = gather(source, first * columns + column, columns, count, nothing)


@subroutine
def store_rows(source: Any, target: Any, first: int, count: int) -> None:
    columns, width = target.shape[1], num_lanes(source[0])
    for square in range(columns // width):
        scatter_square(target, first * columns + square * width, columns, count, source, square * width)
    for column in range(columns - columns % width, columns):
        scatter(target, first * columns + column, columns, count, source[column])


@subroutine
def fetch_ahead(array: Any, first: int, width: int, column: int) -> None:
    """Called for every column from a loop that is busy with arithmetic, this loads into the cache the
    block of rows that begins at ``first``."""
    if width > 1:
        prefetch(array, first * array.shape[1] + column * width)
