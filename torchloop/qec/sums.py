"""Summing cycles in enough bits: in doubles first, and in ever wider numbers for the shots that need them.

A run is followed by others in which every product is off by some hundreds of its rounding errors, and it is
accepted if they agree with it. That also shows a small term that is lost whole between two large ones.
"""

import math
from collections.abc import Callable
from decimal import Decimal
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from torchloop.kernels.dispatch import can_compile
from torchloop.kernels.launch import launch, unsigned
from torchloop.qec.cycles import SLOPES, TOTAL, WITH, WITHOUT, sum_cycles, sum_cycles_in_lanes
from torchloop.qec.numbers import NOISE_LENGTH, Expansion
from torchloop.qec.plan import Component
from torchloop.sparse.adaptive import raise_precision
from torchloop.sparse.cpu.wiring import FrontWiring, front_wiring
from torchloop.sparse.decimals import decimal_precision
from torchloop.sparse.reruns import confirmed_by_reruns
from torchloop.support.caching import planned

TOLERANCE = 1e-8  # for a disturbed run, whose error is hundreds of times the accepted one's
COMPILED_BITS = (53, 199)  # one double, and a sum of four
DECIMAL_BITS = (256, 512, 1024, 2048, 4096, 8192)
_DISTURBANCE, _UNDERFLOW = 2.0**-43, 2.0**-450
# A Pfaffian with signs may have a pivot of exactly 0. The weights are changed by this in all to avoid it.
_TIE_BREAK = 2.0**-36


class Sums(NamedTuple):
    """The last axis holds the parts of a number."""

    total: np.ndarray  # [shots, parts]: Z / exp(log_unit)
    log_unit: np.ndarray  # [shots]
    shares: np.ndarray  # [shots, 2]: without and with the last pivot's edge
    slopes: np.ndarray  # [shots, edges or 0, parts]


# From the sums of some rows, and those rows: values [rows, n], and how far a disturbed run may move each.
Reading = Callable[[Sums, np.ndarray], tuple[np.ndarray, np.ndarray | float]]


def checked_sums(
    component: Component, chances: np.ndarray, kind: Any, differentiate: bool, read: Reading, checks: int = 2
) -> np.ndarray:
    """The values ``[shots, n]`` that ``read`` takes from the sums, or NaN where no precision was enough.

    ``chances`` is q and r, ``[shots, edges, 2, parts]``, for numbers of this ``kind``: a pair, or ``float``.
    """
    attempts = []

    def attempt(rows: np.ndarray, bits: int) -> np.ndarray:
        run = _in_doubles if bits in COMPILED_BITS else _in_decimals
        own = chances if len(rows) == len(chances) else chances[rows]

        def reading(draw: int) -> tuple[np.ndarray, np.ndarray | float]:
            return read(
                _sums(component, run(component, kind, differentiate, bits, own, draw), own.shape[-1]), rows
            )

        def rerun(some: np.ndarray, trial: int) -> np.ndarray:
            return (np.abs(reading(trial + 1)[0] - values) <= allowed).all(1)[some]

        values, allowed = reading(0)
        finite = np.flatnonzero(np.isfinite(values).all(1))
        agrees = confirmed_by_reruns(rerun, np.full(len(rows), float(checks)), finite, checks)
        attempts.append((rows, np.where(agrees[:, None], values, math.nan)))
        return np.where(agrees, bits, bits + 1)

    with np.errstate(all="ignore"):
        raise_precision(attempt, np.zeros(len(chances)), COMPILED_BITS * can_compile() + DECIMAL_BITS)
    (_, found), *later = attempts
    for rows, values in later:
        found[rows] = values
    return found


def _sums(component: Component, out: np.ndarray, parts: int) -> Sums:
    numbers = out[:, :-1].reshape(len(out), (out.shape[1] - 1) // parts, parts)
    log_unit = math.log(2) * out[:, -1] + math.log(abs(component.matrix.coefficients[0]))  # all are as large
    return Sums(numbers[:, TOTAL], log_unit, numbers[:, [WITHOUT, WITH], 0], numbers[:, SLOPES:])


@cache
def _draw(number: int) -> np.ndarray:
    """Noise from -1 to 1, or zeros for draw 0. All shots share it, so that none depends on its batch."""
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
    component: Component, kind: Any, differentiate: bool, bits: int, chances: np.ndarray, draw: int
) -> np.ndarray:
    """Run the kernel, with each real number a sum of enough doubles for these bits."""
    (count, edges, _, parts), doubles = chances.shape, math.ceil(bits / 53)
    like: Any = 0.0
    if doubles > 1:
        like = Expansion((0.0,) * doubles)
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
    component: Component, kind: Any, differentiate: bool, bits: int, chances: np.ndarray, draw: int
) -> np.ndarray:
    parts, edges, lengths = chances.shape[-1], len(component.edges), _memory(component, differentiate)
    out = np.empty((len(chances), parts * lengths[1] + 1))
    number = (lambda a, b: kind(a, b)) if parts == 2 else lambda a: a
    with decimal_precision(bits) as context:
        one = number(*map(Decimal, (1, 0)[:parts]))
        noise = [1 + Decimal(x).scaleb(4 - context.prec) for x in _draw(draw).tolist()], 0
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
