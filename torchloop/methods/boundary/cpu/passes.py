"""``passes.contract`` on lanes. Each centre is stored as ``[near, carried, far]`` for the step that reads it.

Unless the tuple ``fixed`` is empty, all bonds are padded to its length, which is known when compiling.
"""

import math
from typing import Any

from torchloop.kernels.lanes import (
    buffer,
    exponent,
    gather,
    if_greater,
    kernel,
    log,
    minimum,
    power_of_two,
    scatter,
    sqrt,
    subroutine,
    unrollable,
    zero,
)
from torchloop.kernels.rows import next_block
from torchloop.methods.boundary.cpu.matrices import dot, multiply, truncate
from torchloop.methods.boundary.plans.shapes import BACKWARD, FORWARD


@unrollable
def sizes(step: Any, fixed: Any) -> tuple[int, int, int, int, int]:
    bond = len(fixed)
    return (bond, bond, bond, 2, 2) if bond else (step.outer, step.inner, step.far, step.wide, step.narrow)


@unrollable
def _leg(step: Any, fixed: Any) -> int:
    return 2 if len(fixed) else step.leg


@unrollable
def _after(step: Any, fixed: Any) -> tuple[int, int, int]:
    """The shape of the centre once the step is taken."""
    outer, inner, far, wide, narrow = sizes(step, fixed)
    return (outer, narrow, far) if step.pops else (inner, wide, far)


@unrollable
def pop(memory: Any, at: Any, step: Any, fixed: Any) -> None:
    """Leaves the new centre at ``at.result``, and what it was before the gate at ``at.block``."""
    (outer, inner, far, wide, narrow), gate = sizes(step, fixed), step.gate
    leg = _leg(step, fixed)
    for o in range(outer):
        site, block = (
            step.site + leg * o * inner,
            (at.block if gate >= 0 else at.result) + o * leg * wide * far,
        )
        multiply(memory, block, (site, inner, 1), step.before, (leg, inner, wide * far), fixed)
        if gate >= 0:
            target = at.result + o * narrow * far
            multiply(memory, target, (gate, 1, narrow), block, (narrow, leg * wide, far), fixed)


@unrollable
def push(memory: Any, at: Any, step: Any, nothing: Any, fixed: Any) -> None:
    (outer, inner, far, wide, narrow), gate, before = sizes(step, fixed), step.gate, step.before
    leg = _leg(step, fixed)
    if gate >= 0:
        for o in range(outer):
            source = before + o * narrow * far
            multiply(
                memory,
                at.block + o * leg * wide * far,
                (gate, narrow, 1),
                source,
                (leg * wide, narrow, far),
                fixed,
            )
    else:
        for j in range(outer * narrow * far):
            memory[at.block + j] = memory[before + j]
    truncate(memory, at, leg * outer, wide * far, inner, step.site, nothing, fixed)


@unrollable
def _keep(memory: Any, at: Any, step: Any, scale: Any, fixed: Any) -> None:
    (near, carried, far), after = _after(step, fixed), step.after
    if not step.turns:
        for j in range(near * carried * far):
            memory[after + j] = scale * memory[at.result + j]
        return
    for i in range(near):
        for m in range(carried):
            source, target = at.result + (i * carried + m) * far, after + m * near + i
            for f in range(far):
                memory[target + f * carried * near] = scale * memory[source + f]


@unrollable
def _face(memory: Any, at: Any, ours: Any, theirs: Any, around: Any, nothing: Any, fixed: Any) -> Any:
    """The backward state's overlap with ``at.result``. Leaves it, in our bases, at ``at.facing``."""
    (near, carried, far), outer = _after(ours, fixed), sizes(ours, fixed)[0]
    their_outer, their_inner, their_far, _, _ = sizes(theirs, fixed)
    their_near, leg = their_outer if ours.pops else their_inner, _leg(ours, fixed)
    multiply(
        memory,
        at.seen,
        (theirs.before, their_far, 1),
        around.across,
        (their_near * carried, their_far, far),
        fixed,
    )
    if not ours.pops:
        multiply(
            memory,
            at.reach,
            (around.below, 1, outer),
            theirs.site,
            (outer, their_outer, leg * their_near),
            fixed,
        )
        multiply(
            memory, around.top, (at.reach, 1, their_near), ours.site, (their_near, leg * outer, near), fixed
        )
    side = around.below if ours.pops else around.top
    multiply(memory, at.facing, (side, 1, near), at.seen, (near, their_near, carried * far), fixed)
    return dot(memory, at.facing, at.result, near * carried * far, nothing, fixed)


@subroutine
def environment(memory: Any, at: Any, ours: Any, theirs: Any, fixed: Any, nothing: Any) -> None:
    (outer, _, far, wide, narrow), their_inner = sizes(ours, fixed), sizes(theirs, fixed)[1]
    other, target, leg = at.facing, ours.gate - at.gates + at.environments, _leg(ours, fixed)
    if not ours.pops:
        multiply(
            memory,
            at.block,
            (at.reach, their_inner, 1),
            at.seen,
            (leg * outer, their_inner, wide * far),
            fixed,
        )
        other = ours.before
    for w in range(leg * wide):
        for n in range(narrow):
            total = nothing
            for o in range(outer):
                total += dot(
                    memory,
                    at.block + (o * leg * wide + w) * far,
                    other + (o * narrow + n) * far,
                    far,
                    nothing,
                    fixed,
                )
            memory[target + w * narrow + n] = total


@subroutine
def _unit_vector(memory: Any, place: int, size: int, index: int, nothing: Any) -> None:
    for j in range(size):
        memory[place + j] = nothing + (1.0 if j == index else 0.0)


@subroutine
def contract_lanes(
    take_pop: Any,
    take_push: Any,
    read_environment: Any,
    memory: Any,
    at: Any,
    steps: Any,
    overlaps: Any,
    passes: int,
    with_environments: bool,
    fixed: Any,
    nothing: Any,
) -> Any:
    """ln Z, the loss and the least overlap, if both ``passes`` are made.

    The first three arguments are all that depends on how gates are stored. They work like ``pop``, ``push``
    and ``environment``, which read whole gates from ``at.gates``.
    """
    count, (near, carried, far) = len(overlaps), _after(steps[BACKWARD, 0], fixed)
    _unit_vector(
        memory,
        steps[BACKWARD, count - 1].before,
        near * carried * far,
        0 if len(fixed) else carried - 1,
        nothing,
    )
    _unit_vector(memory, steps[FORWARD, 0].before, near * carried * far, 0, nothing)
    _unit_vector(memory, at.bottom, near * far, 0, nothing)
    product, twos, loss, overlap, least = nothing + 1.0, nothing, nothing, nothing, nothing
    # One loop serves both passes, so that the step is compiled once.
    for turn in range(passes * count):
        k = count - 1 - turn if turn < count else turn - count
        step = steps[BACKWARD if turn < count else FORWARD, k]
        if step.pops:
            take_pop(memory, at, step, fixed)
        else:
            take_push(memory, at, step, nothing, fixed)
        near, carried, far = _after(step, fixed)
        norm = sqrt(dot(memory, at.result, at.result, near * carried * far, nothing, fixed))
        scale = 1.0 / norm
        if turn < count:
            memory[at.norms + k] = norm
        else:
            if k == 0:
                overlap = memory[at.start]
                least = abs(overlap)
            theirs = steps[BACKWARD, k]
            by_us, by_them = (
                _face(memory, at, step, theirs, overlaps[k], nothing, fixed),
                memory[at.norms + k] * overlap,
            )
            if with_environments and step.gate >= 0:
                read_environment(memory, at, step, theirs, fixed, nothing)
            overlap, smaller = by_us * scale, minimum(by_us, by_them)
            loss += if_greater(smaller, 0.0, abs(by_us - by_them) / smaller, math.inf)
            if not len(fixed) and at.may_drop_phases and not step.pops:
                loss += minimum(abs(memory[at.whole] * scale * scale - 1.0), math.inf)
            least = minimum(least, abs(overlap))
            product *= norm if step.pops else abs(by_them / overlap)
            shift = exponent(product)
            product, twos = product * power_of_two(-shift), twos + shift
        _keep(memory, at, step, scale, fixed)
    # The lanes' logarithm would make a number of zero, infinity and NaN.
    return if_greater(product, 0.0, log(product) + math.log(2) * twos + 0.0 * product, math.nan), loss, least


@subroutine
def store_summary(summary: Any, first: int, count: int, values: Any) -> None:
    for column in range(len(values)):
        scatter(summary, first * len(values) + column, len(values), count, values[column])


@kernel
def contract_gates(
    token: Any,
    counter: Any,
    scratch: Any,
    at: Any,
    steps: Any,
    overlaps: Any,
    gates: Any,
    summary: Any,
    environments: Any,
    kept: Any,
) -> None:
    """If ``kept`` has room, only the backward pass is made."""
    nothing, size = zero(token), gates.shape[1]
    memory = buffer(scratch[0], nothing)
    while True:
        first, count = next_block(counter, len(token), len(gates))
        if count == 0:
            return
        for entry in range(size):
            memory[at.gates + entry] = gather(gates, first * size + entry, size, count, nothing)
        store_summary(
            summary,
            first,
            count,
            contract_lanes(
                pop,
                push,
                environment,
                memory,
                at,
                steps,
                overlaps,
                1 if kept.shape[1] else 2,
                environments.shape[1] > 0,
                (),
                nothing,
            ),
        )
        for entry in range(environments.shape[1]):
            scatter(environments, first * size + entry, size, count, memory[at.environments + entry])
        for entry in range(kept.shape[1]):
            place = steps[BACKWARD, 0].before + entry
            scatter(kept, first * kept.shape[1] + entry, kept.shape[1], count, memory[place])
