"""``walk.Walkers`` on lanes: what a draw and a beam both do at a stop."""

from typing import Any

import numpy as np
import torch

from torchloop.kernels.lanes import (
    buffers,
    if_greater,
    num_lanes,
    subroutine,
)
from torchloop.kernels.launch import as_array
from torchloop.methods.boundary.states.plan import Place, Stop, places
from torchloop.methods.boundary.states.walk import Guide, least_overlap

LEAST_OVERLAP = least_overlap(torch.float64)


@subroutine
def _site_column(slots: Any, bond: int, kept: Any, at: Any, column: int, nothing: Any) -> Any:
    """One entry of the slot below times the site, for each value of the leg."""
    low, high, place = nothing, nothing, at.site + column
    for i in range(at.outer):
        low += slots[at.below * bond + i] * kept[np.uint64(place)]
        high += slots[at.below * bond + i] * kept[np.uint64(place + at.inner)]
        place += 2 * at.inner
    return low, high


@subroutine
def find_overlaps(out: Any, slots: Any, bond: int, kept: Any, at: Any, nothing: Any) -> None:
    for index in range(at.carried if at.pops else 2 * at.carried):
        out[index] = nothing
    for i in range(at.outer if at.pops else at.inner):
        low, high = (
            (slots[at.below * bond + i], nothing)
            if at.pops
            else _site_column(slots, bond, kept, at, i, nothing)
        )
        for m in range(at.carried):
            seen, row = nothing, at.centre + (i * at.carried + m) * at.far
            for f in range(at.far):
                seen += slots[at.across * bond + f] * kept[np.uint64(row + f)]
            out[m] += low * seen
            if not at.pops:
                out[at.carried + m] += high * seen


@subroutine
def to_spins(overlaps: Any, stop: Any, indices: Any, vectors: Any) -> None:
    for place in range(stop.indices):
        stride, vector = 1 << stop.indices - 1 - place, indices[stop.first_index + place]
        for first in range(1 << stop.indices):
            if not first & stride:
                low, high = overlaps[first], overlaps[first + stride]
                overlaps[first] = vectors[vector, 0, 0] * low + vectors[vector, 0, 1] * high
                overlaps[first + stride] = vectors[vector, 1, 0] * low + vectors[vector, 1, 1] * high


@subroutine
def look_up(scratch: Any, stop: Any, reads: Any, offsets: Any, tables: Any, nothing: Any) -> None:
    """Each choice's gain and overlap. Lanes that differ in their entries read plain arrays."""
    spins, _, overlaps, gains, weights, known = buffers(scratch, nothing)
    _, _, plain_overlaps, plain_gains, plain_weights, plain_known = scratch
    lanes, choices = num_lanes(nothing), 1 << stop.new
    for choice in range(choices):
        gains[choice] = nothing
    for term in range(stop.terms):
        first, is_table = stop.first_read + term * stop.arity, term + 1 < stop.terms
        own_offsets = stop.first_offset + term * choices
        if stop.arity == 1 or reads[first + 1, 1] == 0:  # at most one earlier spin, as in a pairwise model
            spin, stride = spins[reads[first, 0]], reads[first, 1]
            for choice in range(choices):
                place = offsets[own_offsets + choice]
                if is_table:
                    gains[choice] += if_greater(spin, 0.0, tables[place + stride], tables[place])
                else:
                    weights[choice] = if_greater(spin, 0.0, overlaps[place + stride], overlaps[place])
            continue
        entry = nothing
        for read in range(first, first + stop.arity):
            entry += spins[reads[read, 0]] * reads[read, 1]
        known[0] = entry
        for choice in range(choices):
            for lane in range(lanes):
                place = offsets[own_offsets + choice] + int(plain_known[lane])
                if is_table:
                    plain_gains[choice * lanes + lane] += tables[place]
                else:
                    plain_weights[choice * lanes + lane] = plain_overlaps[place * lanes + lane]


@subroutine
def push_leg(
    slots: Any, bond: int, kept: Any, at: Any, spin: Any, vectors: Any, vector: int, nothing: Any
) -> Any:
    """Gives the size that the new slot was divided by."""
    on_low = if_greater(spin, 0.0, vectors[vector, 1, 0], vectors[vector, 0, 0])
    on_high = if_greater(spin, 0.0, vectors[vector, 1, 1], vectors[vector, 0, 1])
    size, top = nothing + LEAST_OVERLAP, at.top * bond
    for j in range(at.inner):
        low, high = _site_column(slots, bond, kept, at, j, nothing)
        slots[top + j] = on_low * low + on_high * high
        size += abs(slots[top + j])
    scale = 1.0 / size
    for j in range(at.inner):
        slots[top + j] = scale * slots[top + j]
    return size


def _records(rows: np.ndarray, fields: tuple[str, ...]) -> np.ndarray:
    return rows.view([(name, np.int64) for name in fields])[:, 0]


def arguments(guide: Guide) -> tuple[Any, Any, list[int]]:
    """The plan and the tensors as the kernels take them, and the sizes of one walker's buffers."""
    walk, slots = guide.walk, (2 * guide.shapes.spine.width + 1) * guide.shapes.bond
    stops, steps = _records(walk.stops, Stop._fields), _records(places(guide.shapes), Place._fields)
    plan = stops, steps, walk.new, walk.reads, walk.offsets, walk.indices, walk.pushes
    sizes = [walk.registers, slots, walk.most_overlaps, walk.most_choices, walk.most_choices, 1]
    return plan, tuple(map(as_array, (guide.tables, guide.vectors, guide.kept))), sizes
