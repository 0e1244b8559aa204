"""LLVM code for arithmetic on vectors: shuffles, exp, log and fast division.

Numba has no vector exp or log without Intel's SVML, and its loop vectoriser gives up on indexed kernels.
"""

import math
from typing import Any

from llvmlite import ir

from torchloop.kernels import cache

cache.track(globals())

INT32 = ir.IntType(32)
_LN2_HIGH, _LN2_LOW = 0.6931471803691238, 1.9082149292705877e-10
_ROUNDER = 1.5 * 2.0**52  # adding it leaves the nearest integer in the low bits


def vector_type(width: int, element: Any) -> Any:
    """One lane is a plain scalar, so that LLVM may vectorise the loops around it instead."""
    return element if width == 1 else ir.VectorType(element, width)


def assemble(builder: Any, elements: list[Any]) -> Any:
    if len(elements) == 1:
        return elements[0]
    vector = ir.Constant(ir.VectorType(elements[0].type, len(elements)), ir.Undefined)
    for position, element in enumerate(elements):
        vector = builder.insert_element(vector, element, INT32(position))
    return vector


def take_apart(builder: Any, vector: Any) -> list[Any]:
    if not isinstance(vector.type, ir.VectorType):
        return [vector]
    return [builder.extract_element(vector, INT32(position)) for position in range(vector.type.count)]


def shuffle(builder: Any, first: Any, second: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(INT32, len(order)), order))


def transpose(builder: Any, rows: list[Any]) -> list[Any]:
    """Of a square whose entries may span several lanes. Each round exchanges one bit of the row number with
    the same bit of the column number."""
    size, count = len(rows), getattr(rows[0].type, "count", 1)
    for bit in (1 << power for power in range(size.bit_length() - 1)):
        gap = bit * count // size
        low = [count + lane - gap if lane & gap else lane for lane in range(count)]
        high = [lane + gap for lane in low]
        rows = [
            shuffle(builder, rows[k & ~bit], rows[k | bit], high if k & bit else low) for k in range(size)
        ]
    return rows


def call(builder: Any, name: str, result: Any, operands: list[Any]) -> Any:
    signature = ir.FunctionType(result, [operand.type for operand in operands])
    return builder.call(builder.module.declare_intrinsic(name, fnty=signature), operands)


class Floats:
    """A vector value under construction. Operations round as written unless ``fuse`` is set.

    What works on the bits (``exponent``, ``exp``, ``log``, ``quotient``) is for doubles only.
    """

    def __init__(self, builder: Any, value: Any, fuse: bool = True) -> None:
        self.builder, self.value, self.fuse = builder, value, fuse
        self.width, self.element = getattr(value.type, "count", 1), getattr(value.type, "element", value.type)

    def like(self, value: Any) -> "Floats":
        if isinstance(value, int | float):
            value = self._constant(float(value), self.element)
        return value if isinstance(value, Floats) else Floats(self.builder, value, self.fuse)

    def _constant(self, value: float, element: Any) -> Any:
        return ir.Constant(
            vector_type(self.width, element), value if self.width == 1 else [value] * self.width
        )

    def _binary(self, name: str, other: Any) -> "Floats":
        flags = ["contract"] if self.fuse else []
        return self.like(getattr(self.builder, name)(self.value, self.like(other).value, flags=flags))

    def __add__(self, other: Any) -> "Floats":
        return self._binary("fadd", other)

    def __sub__(self, other: Any) -> "Floats":
        return self._binary("fsub", other)

    def __mul__(self, other: Any) -> "Floats":
        return self._binary("fmul", other)

    def __truediv__(self, other: Any) -> "Floats":
        return self._binary("fdiv", other)

    def __neg__(self) -> "Floats":
        return self.like(self.builder.fneg(self.value))

    def __abs__(self) -> "Floats":
        return self.call("fabs")

    def call(self, name: str, *others: Any) -> "Floats":
        operands = [self.value, *(self.like(other).value for other in others)]
        suffix = ("" if self.width == 1 else f"v{self.width}") + self.element.intrinsic_name
        return self.like(call(self.builder, f"llvm.{name}.{suffix}", self.value.type, operands))

    def select(self, comparison: str, other: Any, then: Any, otherwise: Any) -> "Floats":
        holds = self.builder.fcmp_ordered(comparison, self.value, self.like(other).value)
        return self.like(self.builder.select(holds, self.like(then).value, self.like(otherwise).value))

    def clamp(self, low: float, high: float) -> "Floats":
        """Keeps NaN."""
        return self.like(low).select(">", self, low, self.select(">", high, high, self))

    def _on_bits(self, *steps: tuple[str, int]) -> "Floats":
        bits = self.builder.bitcast(self.value, vector_type(self.width, ir.IntType(64)))
        for name, operand in steps:
            bits = getattr(self.builder, name)(bits, self._constant(operand, ir.IntType(64)))
        return self.like(self.builder.bitcast(bits, self.value.type))

    def exponent(self) -> "Floats":
        """``floor(log2 |x|)``."""
        return abs(self)._on_bits(("lshr", 52), ("or_", 0x433 << 52)) - (2.0**52 + 1023)

    def power_of_two(self) -> "Floats":
        """For whole numbers from -1022 to 1023."""
        return (self + (_ROUNDER + 1023))._on_bits(("shl", 52))

    def exp(self, minus_one: bool = False) -> "Floats":
        """Saturates at about 1e-308 and 1e308."""
        x = self.clamp(-708.0, 709.0)
        whole = (x * (1 / math.log(2)) + _ROUNDER) - _ROUNDER
        rest = x - whole * _LN2_HIGH - whole * _LN2_LOW
        series = rest * _polynomial(rest, [1 / math.factorial(power) for power in range(1, 14)])
        scale = whole.power_of_two()
        return series * scale + (scale - 1.0 if minus_one else scale)

    def log(self) -> "Floats":
        """For positive, finite, normal numbers."""
        whole = (self * math.sqrt(2)).exponent()
        mantissa = self * (-whole).power_of_two()
        ratio = (mantissa - 1.0) / (mantissa + 1.0)
        series = ratio * _polynomial(ratio * ratio, [2 / odd for odd in range(1, 23, 2)])
        return whole * _LN2_HIGH + (whole * _LN2_LOW + series)

    def quotient(self, divisor: "Floats", by_reciprocal: bool) -> "Floats":
        """For normal numbers, to the last bit or so, and exactly 1 for equal ones.

        ``by_reciprocal`` needs AVX-512. Its 14-bit reciprocal and two Newton steps can take a third of the
        time of its division.
        """
        if not (by_reciprocal and self.width == 8):
            return self / divisor
        operands = [divisor.value, self.like(0).value, ir.IntType(8)(-1)]
        inverse = self.like(call(self.builder, "llvm.x86.avx512.rcp14.pd.512", self.value.type, operands))
        inverse = inverse.call("fma", (-divisor).call("fma", inverse, 1.0), inverse)
        rough = self * inverse
        return inverse.call("fma", (-divisor).call("fma", rough, self), rough)


def _polynomial(x: Floats, coefficients: list[float]) -> Floats:
    """Even and odd powers apart, which halves the chain of dependent operations."""
    square, halves = x * x, []
    for half in (coefficients[::2], coefficients[1::2]):
        total = x.like(half[-1])
        for coefficient in half[-2::-1]:
            total = total * square + coefficient
        halves.append(total)
    return halves[1] * x + halves[0]
