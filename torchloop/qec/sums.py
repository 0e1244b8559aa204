"""Summing cycles in enough digits: in doubles first, and in ever wider numbers for the shots that need them.

A run is followed by others in which every product is off by some hundreds of its rounding errors, and it is
accepted if they agree with it. That also shows a small term that is lost whole between two large ones.
"""

import decimal
import math
from collections.abc import Callable, Iterator
from decimal import Decimal
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from torchloop.kernels.dispatch import can_compile
from torchloop.kernels.launch import launch, unsigned
from torchloop.qec.cycles import SLOPES, TOTAL, WITH, WITHOUT, sum_cycles, sum_cycles_in_lanes
from torchloop.qec.numbers import NOISE_LENGTH, Wide
from torchloop.qec.plan import Component
from torchloop.sparse.cpu.wiring import FrontWiring, front_wiring
from torchloop.support.caching import planned

TOLERANCE = 1e-8  # for a disturbed run, whose error is hundreds of times the accepted one's
DOUBLES, DIGITS = (1, 4), (76, 152, 304, 608, 1216, 2432)
_DISTURBANCE, _UNDERFLOW = 2.0**-43, 2.0**-450
# A Pfaffian with signs may have a pivot of exactly 0. Changing the weights, by this in all, moves it off.
_TIE_BREAK = 2.0**-36


class Sums(NamedTuple):
    """The last axis holds the parts of a number."""

    total: np.ndarray  # [shots, parts]: Z / exp(log_unit)
    log_unit: np.ndarray  # [shots]
    shares: np.ndarray  # [shots, 2]: without and with the last pivot's edge
    slopes: np.ndarray  # [shots, edges or 0, parts]


Run = Callable[[np.ndarray, int], np.ndarray]
# A run's values [shots, n], and how far each may move in a disturbed one.
Reading = Callable[[Sums, np.ndarray], tuple[np.ndarray, np.ndarray | float]]


def settle(
    component: Component, chances: np.ndarray, kind: Any, differentiate: bool, read: Reading, checks: int = 2
) -> np.ndarray:
    """The values that ``read`` takes from the sums of some of the rows, or NaN where the digits ran out.

    ``chances`` is q and r, ``[shots, edges, 2, parts]``, for numbers of this ``kind``: a pair, or ``float``.
    """
    rows, settled = np.arange(len(chances)), None
    for run in _ladder(component, kind, differentiate):
        with np.errstate(all="ignore"):
            own = chances if settled is None else chances[rows]
            values, allowed = read(_sums(component, run(own, 0), chances.shape[-1]), rows)
            agrees = np.isfinite(values).all(1)
            for draw in range(1, checks + 1):
                other = read(_sums(component, run(own, draw), chances.shape[-1]), rows)[0]
                agrees &= (np.abs(other - values) <= allowed).all(1)
        settled = np.full(values.shape, math.nan) if settled is None else settled
        settled[rows[agrees]] = values[agrees]
        if not len(rows := rows[~agrees]):
            break
    assert settled is not None
    return settled


def _ladder(component: Component, kind: Any, differentiate: bool) -> Iterator[Run]:
    for doubles in DOUBLES if can_compile() else ():
        yield partial(_in_doubles, component, kind, differentiate, doubles)
    for digits in DIGITS:
        yield partial(_in_decimals, component, kind, differentiate, digits)


def _sums(component: Component, out: np.ndarray, parts: int) -> Sums:
    numbers = out[:, :-1].reshape(len(out), (out.shape[1] - 1) // parts, parts)
    log_unit = math.log(2) * out[:, -1] + math.log(abs(component.matrix.coefficients[0]))  # all are as large
    return Sums(numbers[:, TOTAL], log_unit, numbers[:, [WITHOUT, WITH], 0], numbers[:, SLOPES:])


@cache
def _draw(number: int) -> np.ndarray:
    """Between -1 and 1, and the same for every shot, so that none depends on its batch. Draw 0 is none."""
    return np.random.default_rng(number).uniform(-1, 1, NOISE_LENGTH) * bool(number)


@planned
def _entries(component: Component) -> tuple[np.ndarray, ...]:
    matrix, edges = component.matrix, len(component.edges)
    ends = unsigned(*(np.minimum(end.index, edges) for end in (matrix.first, matrix.second)))
    return *ends, matrix.signs.ravel().astype(np.int8), np.sign(matrix.coefficients).astype(np.int8)


def _memory(component: Component, differentiate: bool) -> list[int]:
    """The lengths of the ``memory`` of ``sum_cycles``."""
    fronts, edges = component.matrix.fronts, len(component.edges)
    panels = int(front_wiring(fronts).panels[-1]) * differentiate
    return [2 * edges, SLOPES + edges * differentiate, edges + 1, edges + 1, fronts.stack_layout[1], panels]


def _nudges(edges: int) -> np.ndarray:
    return _TIE_BREAK / edges * np.random.default_rng(0).random((edges, 2, 1))


def _in_doubles(
    component: Component, kind: Any, differentiate: bool, doubles: int, chances: np.ndarray, draw: int
) -> np.ndarray:
    """With each real number a sum of so many ``doubles``."""
    count, edges, _, parts = chances.shape
    like: Any = 0.0
    if doubles > 1:
        like = Wide((0.0,) * doubles)
        chances = np.stack([chances, chances * _nudges(edges), *[0 * chances] * (doubles - 2)], -1)
    memory = [parts * doubles * length for length in _memory(component, differentiate)]
    memory[1] += 1
    out, like = np.empty((count, memory[1])), kind(like, like) if parts == 2 else like
    noise = 1 + _DISTURBANCE * _draw(draw), _UNDERFLOW * bool(draw)
    plan = like, front_wiring(component.matrix.fronts), _entries(component), edges, differentiate or None
    size = component.matrix.total_updates // 20 + edges
    launch(sum_cycles_in_lanes, count, size, memory, *plan, noise, chances.reshape(count, memory[0]), out)
    return out[:, ::doubles]


@planned
def _as_lists(component: Component) -> tuple[FrontWiring, list[Any]]:
    wiring = FrontWiring(*(array.tolist() for array in front_wiring(component.matrix.fronts)))
    return wiring, [array.tolist() for array in _entries(component)]


def _in_decimals(
    component: Component, kind: Any, differentiate: bool, digits: int, chances: np.ndarray, draw: int
) -> np.ndarray:
    parts, edges, lengths = chances.shape[-1], len(component.edges), _memory(component, differentiate)
    out = np.empty((len(chances), parts * lengths[1] + 1))
    number = (lambda a, b: kind(a, b)) if parts == 2 else lambda a: a
    with decimal.localcontext(
        decimal.Context(digits, Emin=decimal.MIN_EMIN, Emax=decimal.MAX_EMAX, traps=[])
    ):
        one = number(*map(Decimal, (1, 0)[:parts]))
        noise = [1 + Decimal(x).scaleb(4 - digits) for x in _draw(draw).tolist()], 0
        nudges = [1 + Decimal(x) for x in _nudges(edges).ravel().tolist()]
        for row, own in zip(out, chances.reshape(len(chances), 2 * edges, parts), strict=True):
            memory = [[one] * length for length in lengths]
            memory[0] = [
                number(*(Decimal(x) * nudge for x in value))
                for value, nudge in zip(own.tolist(), nudges, strict=True)
            ]
            row[-1] = sum_cycles(*_as_lists(component), edges, memory, differentiate or None, noise, one)
            row[:-1] = np.array(memory[1], object).ravel()
    return out
