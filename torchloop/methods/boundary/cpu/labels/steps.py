"""The steps of a pass, for gates ``sum_s w[s] X[s, x] M[s, m] N[s, n]`` that are applied a half at a time.

Each intermediate tensor has the variable's state s as its middle axis, and lies in one of the rooms at
``step.rooms``. The gradient takes the place of the parameters, once the forward pass is done with them.
"""

from typing import Any

from torchloop.kernels.lanes import subroutine
from torchloop.methods.boundary.cpu import passes
from torchloop.methods.boundary.cpu.labels.halves import (
    DENSE,
    IDENTITY,
    SLOPE,
    along_first,
    along_last,
    by_states,
    product,
    statewise,
)
from torchloop.methods.boundary.cpu.labels.truncation import truncate_factored
from torchloop.methods.boundary.cpu.matrices import dot

ROOMS = 4


@subroutine
def _halves(step: Any) -> Any:
    """X, M and N."""
    return (
        (step.leg_half, step.leg_kind, step.states, step.leg),
        (step.wide_half, step.wide_kind, step.states, step.wide),
        (step.narrow_half, step.narrow_kind, step.states, step.narrow),
    )


@subroutine
def _rooms(step: Any) -> tuple[int, int, int, int]:
    return step.rooms, step.rooms + step.room, step.rooms + 2 * step.room, step.rooms + 3 * step.room


@subroutine
def pop(memory: Any, at: Any, step: Any, fixed: Any) -> None:
    if step.gate < 0:
        passes.pop(memory, at, step, fixed)
        return
    (leg, wide, narrow), rooms = _halves(step), _rooms(step)
    outer, states, inner, far = step.outer, step.states, step.inner, step.far
    site = along_last(by_states(memory, leg, step.site, rooms[0], outer, inner), states, inner)
    centre = along_first(by_states(memory, wide, step.before, rooms[1], inner, far), states, far)
    joined = at.result if narrow[1] == IDENTITY else rooms[2]
    statewise(memory, joined, site, centre, step.weights, (outer, states, far, inner))
    if narrow[1] != IDENTITY:
        product(memory, narrow, True, joined, at.result, outer, far)


@subroutine
def push(memory: Any, at: Any, step: Any, nothing: Any, fixed: Any) -> None:
    if step.gate < 0:
        passes.push(memory, at, step, nothing, fixed)
        return
    (leg, wide, narrow), rooms, states, far = _halves(step), _rooms(step), step.states, step.far
    centre = by_states(memory, narrow, step.before, rooms[0], step.outer, far)
    if step.weights != step.ones:
        for o in range(step.outer):
            for s in range(states):
                for j in range((o * states + s) * far, (o * states + s + 1) * far):
                    memory[rooms[0] + j] = memory[step.weights + s] * memory[centre + j]
        centre = rooms[0]
    truncate_factored(memory, at, step, leg, wide, centre, nothing)


@subroutine
def environment(memory: Any, at: Any, ours: Any, theirs: Any, fixed: Any, nothing: Any) -> None:
    """The marginal of the variable that the gate weighs, and the gradient of each second half that it holds.

    The bracket joins three tensors: a site, and a centre on each side of the gate.
    """
    if ours.weights == ours.ones and max(ours.leg_slope, ours.wide_slope, ours.narrow_slope) < 0:
        return
    (leg, wide, narrow), rooms, weights = _halves(ours), _rooms(ours), ours.weights
    outer, states, far, inner = ours.outer, ours.states, ours.far, ours.inner if ours.pops else theirs.inner
    given = (ours.site, ours.before, at.facing) if ours.pops else (at.reach, at.seen, ours.before)
    site = by_states(memory, leg, given[0], rooms[0], outer, inner)
    near = by_states(memory, wide, given[1], rooms[1], inner, far)
    other, rest = by_states(memory, narrow, given[2], rooms[2], outer, far), rooms[3]
    left, right = along_last(other, states, far), along_last(near, states, far)
    statewise(memory, rest, left, right, weights, (outer, states, inner, far))
    total, masses = nothing, ours.work
    for s in range(states):
        mass = nothing
        for o in range(outer):
            start = (o * states + s) * inner
            mass += dot(memory, rest + start, site + start, inner, nothing, ())
        memory[masses + s], total = mass, total + mass
    inverse = 1.0 / total
    if ours.leg_slope >= 0:
        _slope(memory, ours, leg, ours.leg_slope, rest, given[0], outer, inner, inverse, nothing)
    if ours.wide_slope >= 0:
        left, right = along_first(site, states, inner), along_first(other, states, far)
        statewise(memory, rest, left, right, weights, (inner, states, far, outer))
        _slope(memory, ours, wide, ours.wide_slope, rest, given[1], inner, far, inverse, nothing)
    if ours.narrow_slope >= 0:
        left, right = along_last(site, states, inner), along_first(near, states, far)
        statewise(memory, rest, left, right, weights, (outer, states, far, inner))
        _slope(memory, ours, narrow, ours.narrow_slope, rest, given[2], outer, far, inverse, nothing)
    for s in range(states if weights != ours.ones else 0):
        memory[weights + s] = memory[masses + s] * inverse


@subroutine
def _slope(
    memory: Any, step: Any, half: Any, target: int, rest: int, source: int, outer: int, inner: int,
    inverse: Any, nothing: Any,
) -> None:  # fmt: skip
    """The gradient of an edge, whose second ``half`` lies between ``rest`` and ``source``.

    A dense half is followed by its mixing b, and by the inverses of its leg's scaling and its rows' lengths.
    """
    (place, kind, states, width), work = half, step.work + step.states
    if kind != DENSE:
        product(memory, (place, SLOPE, states, width), False, source, work, outer, inner)
        memory[target] = inverse * dot(memory, rest, work, outer * states * inner, nothing, ())
        return
    mixing, scalings = memory[place + states * width], place + states * width + 1
    inverse /= 1.0 - width * mixing
    for t in range(states):
        total = nothing
        for x in range(width):
            found = nothing
            for o in range(outer):
                for i in range(inner):
                    found += (
                        memory[rest + (o * states + t) * inner + i]
                        * memory[source + (o * width + x) * inner + i]
                    )
            memory[work + x] = found * memory[scalings + x]
            total += memory[work + x]
        scale = inverse * memory[scalings + width + t]
        for s in range(width):
            memory[target + s * states + t] *= scale * (memory[work + s] - mixing * total)
