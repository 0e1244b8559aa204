"""``walk.draw`` with a sample in each lane, all of one instance."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchloop.kernels.dispatch import CPU
from torchloop.kernels.lanes import (
    buffers,
    exp,
    exponent,
    gather,
    if_greater,
    kernel,
    log,
    maximum,
    num_lanes,
    power_of_two,
    scatter,
    subroutine,
    zero,
)
from torchloop.kernels.launch import as_array, launch
from torchloop.kernels.rows import next_block
from torchloop.methods.boundary.states.cpu.steps import (
    LEAST_OVERLAP,
    arguments,
    find_overlaps,
    look_up,
    push_leg,
    to_spins,
)
from torchloop.methods.boundary.states.walk import Guide, draw

_LEAST_EXPONENT = -700.0
_LANES = 16  # Each decision depends on the one before, so it takes many samples to keep a core busy.


@subroutine
def _relative(gap: Any) -> Any:
    return if_greater(gap, _LEAST_EXPONENT, exp(maximum(gap, _LEAST_EXPONENT)), 0.0)


@subroutine
def _weigh(gains: Any, weights: Any, choices: int, nothing: Any) -> Any:
    """Turn the overlaps in ``weights`` into each choice's weight, and give their sum."""
    if choices == 2:  # one exponential serves both
        gap = gains[1] - gains[0]
        lesser = _relative(-abs(gap))
        weights[0] = if_greater(gap, 0.0, lesser, 1.0) * (abs(weights[0]) + LEAST_OVERLAP)
        weights[1] = if_greater(gap, 0.0, 1.0, lesser) * (abs(weights[1]) + LEAST_OVERLAP)
        return weights[0] + weights[1]
    top, total = gains[0], nothing
    for choice in range(1, choices):
        top = maximum(top, gains[choice])
    for choice in range(choices):
        weights[choice] = _relative(gains[choice] - top) * (abs(weights[choice]) + LEAST_OVERLAP)
        total += weights[choice]
    return total


@subroutine
def _choose(gains: Any, weights: Any, choices: int, threshold: Any, nothing: Any) -> Any:
    """The first choice at which the running sum passes ``threshold``, with its gain and its weight."""
    chosen, gain, weight, below = nothing, gains[0], weights[0], weights[0]
    for choice in range(1, choices):
        chosen = if_greater(below, threshold, chosen, choice)
        gain = if_greater(below, threshold, gain, gains[choice])
        weight = if_greater(below, threshold, weight, weights[choice])
        below += weights[choice]
    return chosen, gain, weight


@subroutine
def _uniforms(noise: Any, place: int, count: int, nothing: Any) -> Any:
    if count == num_lanes(nothing):  # a constant, so the compiler loads them at once
        return gather(noise, place, 1, num_lanes(nothing), nothing)
    return gather(noise, place, 1, count, nothing)


@subroutine
def _follow(gains: Any, weights: Any, new: Any, stop: Any, spins: Any, at: Any, nothing: Any) -> Any:
    """Like ``_choose``, for the choice that is written in ``spins``."""
    (stride, first, count), chosen, gain, weight = at, nothing, gains[0], weights[0]
    for place in range(stop.first_new, stop.first_new + stop.new):
        chosen = 2.0 * chosen + _uniforms(spins, new[place, 0] * stride + first, count, nothing)
    for choice in range(1, 1 << stop.new):
        gain = if_greater(chosen, choice - 0.5, gains[choice], gain)
        weight = if_greater(chosen, choice - 0.5, weights[choice], weight)
    return chosen, gain, weight


@subroutine
def _decide(scratch: Any, new: Any, stop: Any, chosen: Any, states: Any, first: int, count: int) -> None:
    """Write the choice into the registers, and into ``states`` ``[N, B * S]``."""
    spins = buffers(scratch, chosen)[0]
    for place in range(stop.new):
        variable, register = new[stop.first_new + place, 0], new[stop.first_new + place, 1]
        half = 1 << stop.new - 1 - place
        spins[register] = if_greater(chosen, half - 0.5, 1.0, 0.0)
        chosen -= half * spins[register]
        for lane in range(count):
            states[variable, np.uint64(first + lane)] = (
                scratch[0][np.uint64(register * num_lanes(chosen) + lane)] > 0
            )


@kernel
def draw_lanes(
    token: Any,
    counter: Any,
    scratch: Any,
    plan: Any,
    bond: int,
    given: Any,
    noise: Any,
    is_forced: bool,
    states: Any,
    log_weight: Any,
) -> None:
    (stops, steps, new, reads, offsets, indices, pushes), (all_tables, all_vectors, all_kept) = plan, given
    nothing, (_, instances, samples) = zero(token), noise.shape
    spins, slots, overlaps, gains, weights, _ = buffers(scratch, nothing)
    padded = -(-samples // len(token)) * len(token)
    while True:
        first, count = next_block(counter, len(token), instances * padded)
        if count == 0:
            return
        row, sample = divmod(first, padded)
        first, count = row * samples + sample, min(count, samples - sample)
        tables, vectors, kept = all_tables[row], all_vectors[row], all_kept[row]
        spins[0], slots[0] = nothing, nothing + 1.0
        score, chance, twos = nothing, nothing + 1.0, nothing
        for stop in stops:
            if stop.new:
                uniform = _uniforms(noise, new[stop.first_new, 0] * log_weight.size + first, count, nothing)
                find_overlaps(overlaps, slots, bond, kept, steps[stop.step], nothing)
                to_spins(overlaps, stop, indices, vectors)
                look_up(scratch, stop, reads, offsets, tables, nothing)
                total = _weigh(gains, weights, 1 << stop.new, nothing)
                if is_forced:
                    among = log_weight.size, first, count
                    chosen, gain, weight = _follow(gains, weights, new, stop, noise, among, nothing)
                else:
                    chosen, gain, weight = _choose(gains, weights, 1 << stop.new, uniform * total, nothing)
                _decide(scratch, new, stop, chosen, states, first, count)
                score, chance = score + gain, chance * (weight / total)
                shift = exponent(chance)
                chance, twos = chance * power_of_two(-shift), twos + shift
            elif stop.terms:
                look_up(scratch, stop, reads, offsets, tables, nothing)
                score += gains[0]
            for push in range(stop.first_push, stop.first_push + stop.pushes):
                at, spin = steps[pushes[push, 0]], spins[pushes[push, 2]]
                push_leg(slots, bond, kept, at, spin, vectors, pushes[push, 1], nothing)
        found = if_greater(chance, 0.0, score - log(chance) - math.log(2) * twos, math.nan)
        scatter(log_weight, first, 1, count, found)


@draw.register(CPU)
def _draw(guide: Guide, noise: Tensor, is_forced: bool = False) -> tuple[Tensor, Tensor]:
    if not guide.is_binary:
        return draw(guide, noise, is_forced)
    (plan, given, sizes), (variables, instances, samples) = arguments(guide), noise.shape
    states, log_weight = np.empty((variables, instances * samples), np.bool_), np.empty((instances, samples))
    rows, inputs = (
        instances * -(-samples // _LANES) * _LANES,
        (plan, guide.shapes.bond, given, as_array(noise), is_forced),
    )
    launch(draw_lanes, rows, len(guide.walk.stops), sizes, *inputs, states, log_weight, lanes=_LANES)
    return torch.from_numpy(states).view(noise.shape), torch.from_numpy(log_weight)
