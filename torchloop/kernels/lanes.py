"""A Numba number type that holds several values, as a rule one for each of several instances.

A kernel is written as if for one instance. It gets a ``lane_token``, makes its first value with
``zero(token)``, and is compiled once for each kind of token: eight doubles, or one.

An array is a token too, for 64 bytes of its own precision; a complex one is seen as alternating real and
imaginary parts. LLVM splits vectors that are wider than the processor's registers.

Indices count elements of a C-contiguous array, and nothing here checks bounds.
"""

import operator
from collections.abc import Callable
from functools import partial, reduce
from itertools import product
from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.extending import lower_builtin, models, register_model, type_callable

from torchloop.kernels import private_numba
from torchloop.kernels.private_numba import Site, has_avx512, instruction, pack
from torchloop.kernels.vector_math import (
    INT32,
    Floats,
    assemble,
    call,
    shuffle,
    take_apart,
    transpose,
    vector_type,
)

kernel, subroutine, intrinsic = private_numba.kernel, private_numba.subroutine, private_numba.intrinsic
unrollable = private_numba.unrollable

VECTOR_BYTES = 64
_INDEX = types.intp
# These two describe the host, and only ever choose between ways of computing the same thing.
HAS_WIDE_REGISTERS = bool(binding.get_host_cpu_features().get("avx512f"))
# Zen 5 divides eight doubles in four cycles, which beats refining a reciprocal.
_HAS_FAST_DIVIDER = binding.get_host_cpu_name() == "znver5"


def lane_token(width: int) -> tuple[float, ...]:
    """A tuple's length is known when compiling, so it can choose the number type."""
    return (0.0,) * width


class Lanes(types.Type):
    def __init__(self, width: int, real: Any = types.float64) -> None:
        self.width, self.real = width, real
        super().__init__(name=f"torchloop.Lanes({width}, {real})")


def _lanes_of(token: Any) -> Lanes:
    if isinstance(token, types.Array):
        real: Any = getattr(token.dtype, "underlying_float", token.dtype)
        return Lanes(8 * VECTOR_BYTES // real.bitwidth, real)
    return Lanes(token.count)


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        vector = vector_type(lanes.width, manager.lookup(lanes.real).get_value_type())
        super().__init__(manager, lanes, vector)


def _unpack(context: Any, builder: Any, lanes: Lanes, kind: Any, value: Any) -> Floats:
    if not isinstance(kind, Lanes):
        value = assemble(builder, [context.cast(builder, value, kind, lanes.real)] * lanes.width)
    return Floats(builder, value)


def _define(function: Any, arity: int, emit: Callable[..., Any], with_context: bool = False) -> None:
    """Compile ``function`` lane by lane; any operand but one may be a plain number."""

    def result(*kinds: Any) -> Any:
        found = [kind for kind in kinds if isinstance(kind, Lanes)]
        numeric = all(isinstance(kind, Lanes | types.Number) for kind in kinds)
        return found[0] if found and numeric else None

    typers: Any = {1: lambda a: result(a), 2: lambda a, b: result(a, b)}
    typers[4] = lambda a, b, c, d: result(a, b, c, d)
    type_callable(function)(lambda _: typers[arity])

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        lanes = signature.return_type
        operands = [
            _unpack(context, builder, lanes, *given) for given in zip(signature.args, args, strict=True)
        ]
        return emit(*([context] if with_context else []), *operands).value

    for pattern in product((Lanes, types.Number), repeat=arity):
        if Lanes in pattern:
            lower_builtin(function, *pattern)(lower)


def _compiled_only(name: str, arity: int, emit: Callable[..., Any], with_context: bool = False) -> Any:
    def function(*_: Any) -> Any:
        raise TypeError(f"{name} works on lanes, inside a kernel")

    function.__name__ = function.__qualname__ = name
    _define(function, arity, emit, with_context)
    return function


def _divide(context: Any, x: Floats, y: Floats, quicker: bool) -> Floats:
    return x.quotient(y, has_avx512(context) and quicker != _HAS_FAST_DIVIDER)


for _name in ("add", "sub", "mul", "truediv"):
    _define(getattr(operator, _name), 2, getattr(operator, _name))
    _define(getattr(operator, "i" + _name), 2, getattr(operator, _name))
_define(operator.neg, 1, operator.neg)
_define(abs, 1, abs)
# These four give their last operand where a comparison meets NaN.
minimum = _compiled_only("minimum", 2, lambda x, y: y.select(">", x, x, y))
maximum = _compiled_only("maximum", 2, lambda x, y: x.select(">", y, x, y))
if_greater = _compiled_only("if_greater", 4, lambda a, *others: a.select(">", *others))
if_equal = _compiled_only("if_equal", 4, lambda a, *others: a.select("==", *others))
exponent = _compiled_only("exponent", 1, lambda x: x.exponent().clamp(-1000, 1000))
power_of_two = _compiled_only("power_of_two", 1, lambda whole: whole.clamp(-1022, 1023).power_of_two())
sqrt = _compiled_only("sqrt", 1, lambda x: x.call("sqrt"))
exp = _compiled_only("exp", 1, Floats.exp)
expm1 = _compiled_only("expm1", 1, lambda x: x.exp(minus_one=True))
log = _compiled_only("log", 1, Floats.log)
# Both are x / y, to the last bit or so. The first is the quicker. Where the processor has two ways to divide,
# the second takes the other, so that the two can run side by side.
quotient = _compiled_only("quotient", 2, partial(_divide, quicker=True), True)
second_quotient = _compiled_only("second_quotient", 2, partial(_divide, quicker=False), True)


@instruction(lambda a, b: types.boolean(a, a))
def any_greater(site: Site, a: Any, b: Any) -> Any:
    """Whether ``a > b`` in any lane."""
    return reduce(site.builder.or_, take_apart(site.builder, site.builder.fcmp_ordered(">", a, b)))


@instruction(lambda token: _lanes_of(token)(token))
def zero(site: Site, token: Any) -> Any:
    return ir.Constant(site.result, None)


@instruction(lambda array: types.intp(array))
def width(site: Site, array: Any) -> Any:
    """How many elements of the array fill a vector, as a compile-time constant."""
    return site.result(8 * VECTOR_BYTES // site.types[0].dtype.bitwidth)


@instruction(lambda x: types.intp(x))
def num_lanes(site: Site, x: Any) -> Any:
    """A compile-time constant."""
    return site.result(site.types[0].width)


@instruction(lambda factor, x, y: x(factor, x, y))
def multiply_add(site: Site, factor: Any, x: Any, y: Any) -> Any:
    """``factor * x + y`` for a real or complex number and vectors along an array of such."""
    builder, count = site.builder, x.type.count
    if isinstance(site.types[0], types.Complex):
        factor, imag = (builder.extract_value(factor, part) for part in (0, 1))
        signed = Floats(builder, assemble(builder, [builder.fneg(imag), imag] * (count // 2)))
        y = signed.call("fmuladd", shuffle(builder, x, x, [k ^ 1 for k in range(count)]), y)
    return Floats(builder, assemble(builder, [factor] * count)).call("fmuladd", x, y).value


@instruction(lambda x: x.real(x))
def largest_lane(site: Site, x: Any) -> Any:
    """NaN if any lane is."""
    best, *others = (Floats(site.builder, lane) for lane in take_apart(site.builder, x))
    for lane in others:
        best = lane.select("<=", best, best, best.select("==", best, lane, best))
    return best.value


@instruction(lambda scratch, like: types.CPointer(like)(scratch, like))
def buffer(site: Site, scratch: Any, like: Any) -> Any:
    """An aligned array from ``scratch()``, to be indexed as an array of lanes."""
    return site.builder.bitcast(scratch, site.result)


@instruction(lambda scratch, like: types.UniTuple(types.CPointer(like), scratch.count)(scratch, like))
def buffers(site: Site, scratch: Any, like: Any) -> Any:
    """``buffer`` of every array in a tuple."""
    return pack(site.builder, [site.builder.bitcast(array, site.result.element) for array in scratch])


@instruction(lambda array, index: types.CPointer(array.dtype)(array, _INDEX))
def pointer(site: Site, array: Any, index: Any) -> Any:
    """``array.flat[index:]`` as one address, which is cheaper to pass to a subroutine and to index."""
    return site.builder.gep(array, [index])


def _vector_at(builder: Any, array: Any, index: Any, vector: Any) -> Any:
    return builder.bitcast(builder.gep(array, [index]), vector.as_pointer())


@instruction(lambda array, index: _lanes_of(array)(array, _INDEX))
def load(site: Site, array: Any, index: Any) -> Any:
    """The vector that starts at ``array.flat[index]``."""
    return site.builder.load(_vector_at(site.builder, array, index, site.result), align=4)


@instruction(lambda array, index, vector: types.void(array, _INDEX, _lanes_of(array)))
def store(site: Site, array: Any, index: Any, vector: Any) -> None:
    site.builder.store(vector, _vector_at(site.builder, array, index, vector.type), align=4)


@instruction(lambda array, index: types.void(array, _INDEX))
def prefetch(site: Site, array: Any, index: Any) -> None:
    """Start moving a cache line towards the core. Any index is safe."""
    address = _vector_at(site.builder, array, index, ir.IntType(8))
    for_reading, second_level, data = INT32(0), INT32(2), INT32(1)
    call(site.builder, "llvm.prefetch.p0", ir.VoidType(), [address, for_reading, second_level, data])


@instruction(lambda source, index, stride, target, place: types.void(source, _INDEX, _INDEX, target, _INDEX))
def transpose_tile(site: Site, source: Any, index: Any, stride: Any, target: Any, place: Any) -> None:
    """``target[place + j * width + k] = source[index + k * stride + j]`` for j, k < width."""
    builder, size = site.builder, 8 * VECTOR_BYTES // site.types[0].dtype.bitwidth
    vector, first = site.context.get_value_type(_lanes_of(site.types[0])), builder.gep(source, [index])
    starts = [_vector_at(builder, first, builder.mul(stride, stride.type(k)), vector) for k in range(size)]
    out = _vector_at(builder, target, place, vector)
    for k, row in enumerate(transpose(builder, [builder.load(start, align=4) for start in starts])):
        builder.store(row, builder.gep(out, [INT32(k)]), align=4)


@instruction(lambda array, places, new: new(array, places, new))
def exchange(site: Site, array: Any, places: Any, new: Any) -> Any:
    """Lane k of ``new`` replaces lane k of vector number ``places[k]``. Returns what was there."""
    builder, count = site.builder, new.type.count
    whole = ir.VectorType(INT32, count)
    starts = builder.mul(builder.fptosi(places, whole), whole([count] * count))
    indices = builder.add(starts, whole([*range(count)]))
    addresses = [builder.gep(array, [index]) for index in take_apart(builder, indices)]
    old = assemble(builder, [builder.load(address) for address in addresses])
    for lane, address in zip(take_apart(builder, new), addresses, strict=True):
        builder.store(lane, address)
    return old


def _width_of(kind: Any) -> int:
    """Of lanes, or of a buffer of them."""
    return getattr(kind, "dtype", kind).width


def _strided(site: Site, array: Any, start: Any, stride: Any, count: Any) -> list[Any]:
    builder = site.builder
    first, last = builder.gep(array, [start]), builder.sub(count, count.type(1))
    positions = [count.type(position) for position in range(_width_of(site.types[4]))]
    steps = [builder.select(builder.icmp_signed("<", step, last), step, last) for step in positions]
    return [builder.gep(first, [builder.mul(step, stride)]) for step in steps]


@instruction(lambda array, start, stride, count, like: like(array, _INDEX, _INDEX, _INDEX, like))
def gather(site: Site, array: Any, start: Any, stride: Any, count: Any, like: Any) -> Any:
    """Lane k is ``array.flat[start + k * stride]``; lanes from ``count`` on repeat the last."""
    values = [site.builder.load(address) for address in _strided(site, array, start, stride, count)]
    return assemble(site.builder, values)


@instruction(lambda array, start, stride, count, value: types.void(array, _INDEX, _INDEX, _INDEX, value))
def scatter(site: Site, array: Any, start: Any, stride: Any, count: Any, value: Any) -> None:
    """The reverse of ``gather``. Lanes from ``count`` on are dropped."""
    lanes = take_apart(site.builder, value)
    for address in reversed(_strided(site, array, start, stride, count)):
        site.builder.store(lanes.pop(), address)


@instruction(lambda array, start, stride, count, lanes, at: types.void(array, *[_INDEX] * 3, lanes, _INDEX))
def gather_square(site: Site, array: Any, start: Any, stride: Any, count: Any, lanes: Any, at: Any) -> None:
    """``lanes[at + j] = gather(array, start + j, ...)`` for as many j as there are lanes, by shuffles."""
    builder, vector = site.builder, site.context.get_value_type(site.types[4].dtype)
    addresses = _strided(site, array, start, stride, count)
    rows = [builder.load(builder.bitcast(address, vector.as_pointer()), align=8) for address in addresses]
    for j, column in enumerate(transpose(builder, rows)):
        builder.store(column, builder.gep(lanes, [builder.add(at, at.type(j))]))


@instruction(lambda array, start, stride, count, lanes, at: types.void(array, *[_INDEX] * 3, lanes, _INDEX))
def scatter_square(site: Site, array: Any, start: Any, stride: Any, count: Any, lanes: Any, at: Any) -> None:
    """The reverse of ``gather_square``."""
    builder, addresses = site.builder, _strided(site, array, start, stride, count)
    places = [builder.gep(lanes, [builder.add(at, at.type(j))]) for j in range(len(addresses))]
    rows = transpose(builder, [builder.load(place) for place in places])
    for row, address in zip(reversed(rows), reversed(addresses), strict=True):
        builder.store(row, builder.bitcast(address, row.type.as_pointer()), align=8)


@instruction(lambda counter, amount: types.int64(counter, types.int64))
def claim(site: Site, counter: Any, amount: Any) -> Any:
    """Atomically take the next ``amount`` rows from an int64 counter that all threads share."""
    return site.builder.atomic_rmw("add", counter, amount, "monotonic")
