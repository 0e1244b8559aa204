"""Where everything of a contraction lies in a kernel's one array of lanes."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from torchloop.methods.boundary.plans.shapes import BACKWARD, FORWARD, Shapes
from torchloop.support.caching import planned


class Places(NamedTuple):
    gates: int
    environments: int
    norms: int  # of the backward pass
    start: int  # its last centre
    bottom: int  # the overlap of two empty stacks
    block: int
    result: int
    seen: int
    reach: int
    facing: int
    spare: int
    whole: int  # the squared norm of the last matrix that was truncated
    end: int
    may_drop_phases: int  # These two are no places, but the shapes' switches.
    refines_pivots: int


class Wiring(NamedTuple):
    places: Places
    steps: np.ndarray  # [pass, step] of records: sizes, and the places of the gate, the site and the centres
    overlaps: (
        np.ndarray
    )  # [step] of records: those of the step's stack below and at its site, and of the other


@planned
def padded(shapes: Shapes) -> Shapes:
    """The same contraction with every bond at the largest, and every carried index at two, by zeros."""
    spine, bonds = shapes.spine, np.full_like(shapes.inner, shapes.bond)
    return Shapes(replace(spine, carried=np.full_like(spine.carried, 2)), bonds, bonds, bonds)


class Allotter:
    """Hands out places, one after another."""

    def __init__(self, end: int = 0) -> None:
        self.end = end

    def __call__(self, sizes: list[int] | np.ndarray) -> np.ndarray:
        bounds = np.cumsum(np.append(self.end, sizes), dtype=np.int64)
        self.end = int(bounds[-1])
        return bounds[:-1]


def records(**fields: np.ndarray | int) -> np.ndarray:
    table = np.stack(np.broadcast_arrays(*fields.values()), 1).astype(np.int64)
    return table.view([(name, np.int64) for name in fields])[:, 0]


@planned
def wiring(shapes: Shapes, with_gates: bool = True) -> Wiring:
    """Without ``with_gates`` there is no room for whole gates, nor for their environments."""
    spine, square, block, allot = shapes.spine, shapes.bond**2, shapes.block, Allotter()
    slots, entries = 2 * (spine.width + 1), int(spine.starts[-1]) * with_gates
    work = allot([*[block] * 6, 4 * block, 1]).tolist()
    centre, sites, overlaps = allot([block, shapes.site * slots, square * slots])
    fixed = allot([entries, entries, len(spine), block]).tolist()
    kept = allot([shapes.kept[2]])[0]
    kept_centres, kept_sites, depth = kept + shapes.kept[0], kept + shapes.kept[1], spine.site_depths
    turns = spine.side[:-1] != spine.side[1:]

    def overlap(depth: np.ndarray, side: np.ndarray) -> np.ndarray:
        return np.where(depth > 0, overlaps + square * (2 * depth + side), work[0])

    def steps(direction: int, **own: np.ndarray | int) -> np.ndarray:
        sizes = {name: getattr(shapes, name)[direction] for name in ("outer", "inner", "far")}
        gate = np.where(spine.gated, fixed[0] + spine.starts[:-1], -1)
        return records(
            pops=spine.pops != direction,
            **sizes,
            leg=spine.leg,
            wide=spine.wide,
            narrow=spine.narrow,
            gate=gate,
            **own,
        )

    own_sites, next_centres = (
        sites + shapes.site * (2 * depth + spine.side),
        np.append(fixed[3], kept_centres[:-1]),
    )
    forward = steps(FORWARD, site=own_sites, before=centre, after=centre, turns=np.append(turns, False))
    backward = steps(
        BACKWARD, site=kept_sites, before=kept_centres, after=next_centres, turns=np.append(False, turns)
    )
    around = records(
        below=overlap(depth - 1, spine.side),
        top=overlap(depth, spine.side),
        across=overlap(spine.far_depths, 1 - spine.side),
    )
    switches = int(shapes.may_drop_phases), int(shapes.refines_pivots)
    return Wiring(Places._make([*fixed, *work, allot.end, *switches]), np.stack([forward, backward]), around)
