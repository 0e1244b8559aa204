"""``beam.search`` for one instance at a time, in a single lane.

A walker is a row of ``walkers``: its spins, its slots, then each slot's logarithmic scale. A parent's first
child takes over its row, so only further children are copied.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchloop.kernels.dispatch import CPU
from torchloop.kernels.lanes import buffer, kernel, largest_lane, subroutine, zero
from torchloop.kernels.launch import launch
from torchloop.kernels.rows import next_block
from torchloop.methods.boundary.states.beam import search
from torchloop.methods.boundary.states.cpu.steps import (
    LEAST_OVERLAP,
    arguments,
    find_overlaps,
    look_up,
    push_leg,
    to_spins,
)
from torchloop.methods.boundary.states.walk import Guide

_WIDEST = 256  # The kernel compares each candidate with the whole beam. Beyond this, sorting is quicker.
# The columns of a list of candidates. A candidate is its parent's place times the choices, plus its choice.
_RANK, _SCORE, _CUT, _CANDIDATE, _ROW, _COLUMNS = range(6)


class _Layout(NamedTuple):
    beam: int
    bond: int
    slots: int  # where they begin in a walker's row
    scales: int
    size: int


@subroutine
def _offer(best: Any, count: int, beam: int, entry: Any) -> int:
    """Keep ``entry`` if it is among the ``beam`` best of different cuts. Gives the new count."""
    place = worst = 0
    while place < count and best[place * _COLUMNS + _CUT] != entry[_CUT]:
        if best[place * _COLUMNS + _RANK] < best[worst * _COLUMNS + _RANK]:
            worst = place
        place += 1
    place = worst if place == beam else place
    if place == count or entry[_RANK] > best[place * _COLUMNS + _RANK]:
        for column in range(len(entry)):
            best[place * _COLUMNS + column] = entry[column]
    return max(count, place + 1)


@subroutine
def _hash(live: Any, stop: Any, new: Any, choice: int, earlier: float) -> float:
    for place in range(stop.new):
        earlier += live[new[stop.first_new + place, 1]] * (choice >> stop.new - 1 - place & 1)
    return earlier


@subroutine
def _inherit(walkers: Any, size: int, old: Any, best: Any, count: int, stop: Any, taken: Any) -> None:
    """Give each of ``best`` a row that holds its parent."""
    taken[:] = 0.0
    for child in range(count):
        row = int(old[(int(best[child * _COLUMNS + _CANDIDATE]) >> stop.new) * _COLUMNS + _ROW])
        best[child * _COLUMNS + _ROW] = -1 - row if taken[row] > 0 else row
        taken[row] = 1.0
    free = 0
    for child in range(count):
        source = -1 - int(best[child * _COLUMNS + _ROW])
        if source >= 0:
            while taken[free] > 0:
                free += 1
            taken[free], best[child * _COLUMNS + _ROW] = 1.0, free
            for entry in range(size):
                walkers[np.uint64(free * size + entry)] = walkers[np.uint64(source * size + entry)]


@subroutine
def _trace_back(stops: Any, new: Any, history: Any, beam: int, best: Any, count: int, states: Any) -> None:
    walker = 0
    for other in range(count):
        if best[other * _COLUMNS + _SCORE] > best[walker * _COLUMNS + _SCORE]:
            walker = other
    for index in range(len(stops) - 1, -1, -1):
        stop = stops[index]
        if stop.terms:
            candidate = int(history[index * beam + walker])
            for place in range(stop.new):
                states[new[stop.first_new + place, 0]] = candidate >> stop.new - 1 - place & 1
            walker = candidate >> stop.new


@subroutine
def _cut_so_far(walker: Any, live: Any, stop: Any, new: Any, registers: int) -> float:
    """The hash of the earlier spins that stay on the cut."""
    for place in range(stop.first_new, stop.first_new + stop.new):
        walker[new[place, 1]] = 0.0
    total = 0.0
    for register in range(registers):
        total += walker[register] * live[register]
    return total


@subroutine
def _weigh(walker: Any, layout: Any, work: Any, stop: Any, plan: Any, given: Any, nothing: Any) -> None:
    """``Walkers.weigh``: each choice's gain and outlook, in ``work``."""
    (_, steps, _, reads, offsets, indices, _), (tables, vectors, kept) = plan, given
    (overlaps, gains, outlooks, known), at = work, steps[stop.step]
    slots = buffer(walker[layout.slots :], nothing)
    find_overlaps(buffer(overlaps, nothing), slots, layout.bond, kept, at, nothing)
    to_spins(overlaps, stop, indices, vectors)
    look_up((walker, walker, overlaps, gains, outlooks, known), stop, reads, offsets, tables, nothing)
    scale = walker[layout.scales + at.below] + walker[layout.scales + at.across]
    for choice in range(1 << stop.new):
        outlook = math.log(abs(outlooks[choice]) + LEAST_OVERLAP) + scale
        outlooks[choice] = 0.0 if math.isnan(outlook) else outlook


@subroutine
def _take(walker: Any, layout: Any, candidate: int, stop: Any, plan: Any, given: Any, nothing: Any) -> None:
    """``Walkers.decide``, then ``Walkers.push``."""
    (_, steps, new, _, _, _, pushes), (_, vectors, kept) = plan, given
    slots = buffer(walker[layout.slots :], nothing)
    for place in range(stop.new):
        walker[new[stop.first_new + place, 1]] = candidate >> stop.new - 1 - place & 1
    for push in range(stop.first_push, stop.first_push + stop.pushes):
        at, spin = steps[pushes[push, 0]], nothing + walker[pushes[push, 2]]
        divisor = push_leg(slots, layout.bond, kept, at, spin, vectors, pushes[push, 1], nothing)
        walker[layout.scales + at.top] = walker[layout.scales + at.below] + math.log(largest_lane(divisor))


@kernel
def search_beam(
    token: Any, counter: Any, scratch: Any, plan: Any, cuts: Any, layout: Any, batch: Any, states: Any
) -> None:
    walkers, overlaps, gains, outlooks, known, old, best, history, live, taken = scratch
    stops, new, (freed, keys), nothing = plan[0], plan[2], cuts, zero(token)
    while True:
        instance, count = next_block(counter, 1, len(states))
        if count == 0:
            return
        given = batch[0][instance], batch[1][instance], batch[2][instance]
        walkers[: layout.size], live[:], old[:_COLUMNS] = 0.0, 0.0, 0.0
        walkers[layout.slots] = 1.0
        for index in range(len(stops)):
            stop = stops[index]
            for place in range(stop.first_new, stop.first_new + stop.new):
                live[new[place, 1]] = keys[new[place, 1]]
            for place in range(stop.first_freed, stop.first_freed + stop.freed):
                live[freed[place]] = 0.0
            if stop.terms:
                parents, count = count, 0
                for parent in range(parents):
                    walker = walkers[int(old[parent * _COLUMNS + _ROW]) * layout.size :]
                    _weigh(walker, layout, (overlaps, gains, outlooks, known), stop, plan, given, nothing)
                    earlier = _cut_so_far(walker, live, stop, new, len(keys))
                    for choice in range(1 << stop.new):
                        score = old[parent * _COLUMNS + _SCORE] + gains[choice]
                        cut = _hash(live, stop, new, choice, earlier)
                        entry = score + outlooks[choice], score, cut, float((parent << stop.new) + choice)
                        count = _offer(best, count, layout.beam, entry)
                _inherit(walkers, layout.size, old, best, count, stop, taken)
                old, best = best, old
            for place in range(count):
                history[index * layout.beam + place] = candidate = int(old[place * _COLUMNS + _CANDIDATE])
                walker = walkers[int(old[place * _COLUMNS + _ROW]) * layout.size :]
                _take(walker, layout, candidate, stop, plan, given, nothing)
        _trace_back(stops, new, history, layout.beam, old, count, states[instance])


@search.register(CPU)
def _search(guide: Guide, beam: int) -> Tensor:
    if beam > _WIDEST or not guide.is_binary:
        return search(guide, beam)
    (plan, batch, (registers, slots, *work)), walk, bond = arguments(guide), guide.walk, guide.shapes.bond
    layout = _Layout(beam, bond, registers, registers + slots, registers + slots + slots // bond)
    history, lists = beam * len(walk.stops), [beam * _COLUMNS] * 2
    buffers = [beam * layout.size, *work, *lists, history, registers, beam]
    cuts = walk.freed, np.random.default_rng(0).random(registers)
    states = np.empty((len(guide.kept), len(walk.new)), np.bool_)
    launch(search_beam, len(states), history, buffers, plan, cuts, layout, batch, states, lanes=1)
    return torch.from_numpy(states).T
