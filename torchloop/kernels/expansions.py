"""Numbers that are sums of two to four doubles, as tuples of lanes: largest first, each below the last's ulp.

Sums and products are split without error by the transformations of Knuth and Dekker, so only the last part
rounds. With k parts, ``add_product`` is off by less than ``2^-(49 k + 3)`` of its terms' sizes.
"""

from typing import Any

from numba import types

from torchloop.kernels.private_numba import Site, instruction, pack, subroutine
from torchloop.kernels.vector_math import Floats


def _two_sum(a: Floats, b: Floats) -> tuple[Floats, Floats]:
    total = a + b
    share = total - a
    return total, (a - (total - share)) + (b - share)


def _swept(parts: list[Floats]) -> list[Floats]:
    """The same sum, with what it can of each part moved into the one before."""
    for k in reversed(range(len(parts) - 1)):
        parts[k : k + 2] = _two_sum(*parts[k : k + 2])
    return parts


def _exact(site: Site, parts: list[Any]) -> list[Floats]:
    return [Floats(site.builder, part, fuse=False) for part in parts]


def _packed(site: Site, parts: list[Floats]) -> Any:
    return pack(site.builder, [part.value for part in parts])


@instruction(lambda total, a, b: total(total, a, b))
def add_product(site: Site, total: Any, a: Any, b: Any) -> Any:
    """``total + a * b``. If that cancels, it must be ``normalised`` before it is a factor."""
    total, a, b = (_exact(site, parts) for parts in (total, a, b))
    last, pending = len(total) - 1, list[Floats]()
    for level in range(last):
        products = [a[k] * b[level - k] for k in range(level + 1)]
        errors = [a[k].call("fma", b[level - k], -product) for k, product in enumerate(products)]
        for term in products + pending:
            total[level], error = _two_sum(total[level], term)
            errors.append(error)
        pending = errors
    for k in range(last + 1):
        total[last] = a[k].call("fma", b[last - k], total[last])
    total[last] = sum(pending, total[last])
    return _packed(site, _swept(total))


@instruction(lambda x: x(x))
def normalised(site: Site, x: Any) -> Any:
    parts = _exact(site, x)
    for _ in x[1:]:
        parts = _swept(parts)
    return _packed(site, parts)


@instruction(lambda x: x(x))
def negated(site: Site, x: Any) -> Any:
    return _packed(site, [-part for part in _exact(site, x)])


@instruction(lambda first, token: types.UniTuple(first, token.count)(first, token))
def widened(site: Site, first: Any, token: Any) -> Any:
    """Lanes of doubles, with as many parts as the tuple ``token`` has items."""
    head = Floats(site.builder, first)
    return _packed(site, [head, *(head.like(0) for _ in token[1:])])


@subroutine
def reciprocal(a: Any) -> Any:
    """``1 / a`` by Newton's ``x += x (1 - a x)``, which doubles the correct bits in each step."""
    x, minus, one = widened(1.0 / a[0], a), negated(a), widened(a[0] * 0.0 + 1.0, a)
    for _ in range(len(a) // 2 + 1):
        x = normalised(add_product(x, x, normalised(add_product(one, minus, x))))
    return x
