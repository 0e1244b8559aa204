"""The numbers that cycles are summed in. Each works in Numba and in Python, and multiplies with ``times``.

A real number is lanes of doubles, an ``Expansion`` (a sum of several such), or in Python a ``Decimal``.

A pair of reals is ``a + b x``. With ``x^2 = 0`` it carries a derivative along. With ``x^2 = 1`` it keeps what
is even and what is odd in x apart, so that a tiny odd part is not the difference of two large sums.
"""

import operator
from typing import Any, NamedTuple

from numba import types
from numba.extending import overload

from torchloop.kernels import cache
from torchloop.kernels.expansions import add_product, negated, normalised, reciprocal, widened
from torchloop.kernels.lanes import Lanes, exponent, power_of_two
from torchloop.sparse.decimals import decimal_scaled, decimal_twos

cache.track(globals())

NOISE_LENGTH = 512


class Dual(NamedTuple):
    a: Any
    b: Any

    def __add__(x, y: Any) -> Any:
        return type(x)(x.a + y.a, x.b + y.b)

    def __sub__(x, y: Any) -> Any:
        return type(x)(x.a - y.a, x.b - y.b)

    def __neg__(x) -> Any:
        return type(x)(-x.a, -x.b)

    def __truediv__(x, y: Any) -> Any:
        ratio = x.a / y.a
        return type(x)(ratio, (x.b - ratio * y.b) / y.a)


class Parity(Dual):
    def __truediv__(x, y: Any) -> Any:
        # The divisor is (a + b)(a - b). It is applied in two steps, as the product could be subnormal.
        plus, minus = y.a + y.b, y.a - y.b
        a, b = y.a / plus, y.b / plus
        return type(x)((x.a * a - x.b * b) / minus, (x.b * a - x.a * b) / minus)


class Expansion(NamedTuple):
    """Operators for the numbers of ``kernels.expansions``, in kernels only."""

    parts: Any

    def __add__(x, y: Any) -> Any:
        return Expansion(normalised(add_product(x.parts, y.parts, widened(x.parts[0] * 0.0 + 1.0, x.parts))))

    def __sub__(x, y: Any) -> Any:
        return x + Expansion(negated(y.parts))

    def __neg__(x) -> Any:
        return Expansion(negated(x.parts))

    def __mul__(x, y: Any) -> Any:
        return Expansion(normalised(add_product(widened(x.parts[0] * 0.0, x.parts), x.parts, y.parts)))

    def __truediv__(x, y: Any) -> Any:
        return x * Expansion(reciprocal(y.parts))


def _kind(numba_type: Any) -> Any:
    return getattr(numba_type, "instance_class", type(numba_type))


def _compile(function: Any, on_lanes: Any, on_expansion: Any, on_dual: Any, on_parity: Any) -> None:
    """Give Numba the code for each kind of first argument. That of expansions is too long to inline."""
    for is_copied, codes in (
        (True, {Lanes: on_lanes, Dual: on_dual, Parity: on_parity}),
        (False, {Expansion: on_expansion}),
    ):

        def choose(x: Any, *_: Any, codes: Any = codes) -> Any:
            return codes.get(_kind(x))

        overload(function, jit_options={"forceinline": is_copied}, strict=False)(choose)


_compile(operator.mul, None, Expansion.__mul__, None, None)
for _name in ("__add__", "__sub__", "__neg__", "__truediv__"):
    _compile(getattr(operator, _name), None, *(getattr(kind, _name) for kind in (Expansion, Dual, Parity)))


def _generic(on_decimal: Any, on_lanes: Any, on_expansion: Any, on_dual: Any, on_parity: Any = None) -> Any:
    """One function for every kind of number, in Python and in Numba."""
    on_pairs = {Dual: on_dual, Parity: on_parity or on_dual}

    def function(x: Any, *others: Any) -> Any:
        return on_pairs.get(type(x), on_decimal)(x, *others)

    _compile(function, on_lanes, on_expansion, *on_pairs.values())
    return function


def _disturbed(x: Any, noise: Any, step: int) -> Any:
    factors, floor = noise
    return x * factors[step & (NOISE_LENGTH - 1)] + floor


def _disturbed_expansion(x: Any, noise: Any, step: int) -> Any:
    factors, floor = noise
    error = (factors[step & (NOISE_LENGTH - 1)] - 1.0) * 2.0 ** (-49 * (len(x.parts) - 1))
    return x + Expansion(widened(x.parts[0] * error + floor, x.parts))


# x with a rounding error drawn from ``noise``, which is factors near 1 and a stand-in for underflow.
disturbed: Any = _generic(
    _disturbed,
    _disturbed,
    _disturbed_expansion,
    lambda x, noise, step: type(x)(disturbed(x.a, noise, step), disturbed(x.b, noise, step + 1)),
)


def _times(x: Any, y: Any, noise: Any, step: int) -> Any:
    return disturbed(x, noise, step) * y


# x y, with each product of reals disturbed. It takes up to four steps of the noise.
times: Any = _generic(
    _times,
    _times,
    _times,
    lambda x, y, noise, step: Dual(
        times(x.a, y.a, noise, step), times(x.a, y.b, noise, step + 1) + times(x.b, y.a, noise, step + 2)
    ),
    lambda x, y, noise, step: Parity(
        times(x.a, y.a, noise, step) + times(x.b, y.b, noise, step + 3),
        times(x.a, y.b, noise, step + 1) + times(x.b, y.a, noise, step + 2),
    ),
)
# A whole number near log2 |x|.
twos_of: Any = _generic(
    decimal_twos,
    lambda x: exponent(x),
    lambda x: exponent(x.parts[0]),
    lambda x: twos_of(x.a),
)
# x * 2^twos.
scaled: Any = _generic(
    decimal_scaled,
    lambda x, twos: x * power_of_two(twos),
    lambda x, twos: x * Expansion(widened(power_of_two(twos), x.parts)),
    lambda x, twos: type(x)(scaled(x.a, twos), scaled(x.b, twos)),
)


def lifted(like: Any, lanes: Any) -> Any:
    """In a kernel, ``lanes`` as a number of the same kind as ``like``, which holds plain floats."""


@overload(lifted)
def _lifted(like, lanes):  # type: ignore[no-untyped-def]
    if isinstance(like, types.Float):
        return lambda like, lanes: lanes
    if _kind(like) is Expansion:
        return lambda like, lanes: Expansion(widened(lanes, like.parts))
    return lambda like, lanes: type(like)(lifted(like.a, lanes), lifted(like.b, lanes * 0.0))
