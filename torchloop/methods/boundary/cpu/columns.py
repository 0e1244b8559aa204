"""Short columns of lanes, held as tuples.

A tuple's length is known when compiling, so these operations have no loops, and a column stays in registers
from one operation to the next. An array in memory would be stored and loaded again at each.
"""

from typing import Any

from numba import types

from torchloop.kernels.private_numba import Site, instruction, pack
from torchloop.kernels.vector_math import Floats

_INDEX = types.intp
# A sum is split into this many, so that its multiplications need not wait for each other.
_PARTIAL_SUMS = 4


def _addresses(site: Site, memory: Any, start: Any, stride: Any, count: int) -> list[Any]:
    first = site.builder.gep(memory, [start])
    return [site.builder.gep(first, [site.builder.mul(stride, stride.type(row))]) for row in range(count)]


def _entries(site: Site, column: list[Any]) -> list[Floats]:
    return [Floats(site.builder, entry) for entry in column]


def _column(site: Site, entries: list[Floats]) -> Any:
    return pack(site.builder, [entry.value for entry in entries])


@instruction(lambda value, like: types.UniTuple(value, len(like))(value, like))
def filled(site: Site, value: Any, like: Any) -> Any:
    """A column as long as the tuple ``like``, with ``value`` in every row."""
    return pack(site.builder, [value] * len(like))


@instruction(lambda memory, start, stride, like: like(memory, _INDEX, _INDEX, like))
def load_column(site: Site, memory: Any, start: Any, stride: Any, like: Any) -> Any:
    """Row i is ``memory[start + i * stride]``."""
    addresses = _addresses(site, memory, start, stride, len(like))
    return pack(site.builder, [site.builder.load(address) for address in addresses])


@instruction(lambda memory, start, stride, column: types.void(memory, _INDEX, _INDEX, column))
def store_column(site: Site, memory: Any, start: Any, stride: Any, column: Any) -> None:
    for entry, address in zip(column, _addresses(site, memory, start, stride, len(column)), strict=True):
        site.builder.store(entry, address)


@instruction(lambda a, b: a.dtype(a, a))
def inner(site: Site, a: Any, b: Any) -> Any:
    """``sum_i a_i b_i``."""
    terms = [x * y for x, y in zip(_entries(site, a), b, strict=True)]
    sums = terms[:_PARTIAL_SUMS]
    for row in range(_PARTIAL_SUMS, len(terms)):
        sums[row % _PARTIAL_SUMS] += terms[row]
    while len(sums) > 1:
        sums = [*sums[2:], sums[0] + sums[1]]
    return sums[0].value


@instruction(lambda factor, column: column(factor, column))
def scaled(site: Site, factor: Any, column: Any) -> Any:
    return _column(site, [entry * factor for entry in _entries(site, column)])


@instruction(lambda a, factor, b: a(a, factor, a))
def plus_multiple(site: Site, a: Any, factor: Any, b: Any) -> Any:
    """``a + factor * b``."""
    return _column(site, [x + y * factor for x, y in zip(_entries(site, a), _entries(site, b), strict=True)])


@instruction(lambda x, y, a, b: a(x, x, a, a))
def column_if_greater(site: Site, x: Any, y: Any, a: Any, b: Any) -> Any:
    """``a`` in the lanes where ``x > y``, and ``b`` in the others."""
    return _column(site, [Floats(site.builder, x).select(">", y, *pair) for pair in zip(a, b, strict=True)])
