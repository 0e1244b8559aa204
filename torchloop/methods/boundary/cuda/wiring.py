"""The tables that the kernels walk: where each tensor of each step lies in an instance's row of memory."""

from typing import NamedTuple

import numpy as np

from torchloop.methods.boundary.gauge import settled
from torchloop.methods.boundary.plans.shapes import BACKWARD, FORWARD, Shapes
from torchloop.methods.boundary.plans.spine import Network
from torchloop.planning.structure import Structure
from torchloop.support.caching import planned

# A step's record is four numbers, then five places. A place is an offset and the three sizes of a tensor.
POPS, TURNS, RANK, FAR, GATE, SITE, KEPT_CENTRE, KEPT_SITE, OVERLAP, RECORD = *range(4), *range(4, 25, 4)


class Wiring(NamedTuple):
    backward: np.ndarray  # [step, RECORD]
    forward: np.ndarray
    size: int  # of a row of memory


@planned
def wiring(shapes: Shapes) -> Wiring:
    """A row holds what the backward pass keeps, as in ``shapes.kept``, then the forward pass's stacks."""
    spine, outer, inner, far = shapes.spine, shapes.outer, shapes.inner, shapes.far
    (centres, kept_sites, kept), slot = shapes.kept, shapes.site + shapes.bond**2
    stacked = kept + slot * (2 * (spine.site_depths - 1) + spine.side)  # a site, then an overlap
    turns = spine.side[:-1] != spine.side[1:]

    gate = np.where(spine.gated, spine.starts[:-1], -1), spine.leg, spine.wide, spine.narrow
    near = np.where(spine.pops, outer[BACKWARD], inner[BACKWARD])
    kept_centre = centres, near, spine.carried[1:], far[BACKWARD]
    kept_site = kept_sites, outer[BACKWARD], spine.leg, inner[BACKWARD]
    overlap = stacked + shapes.site, outer[BACKWARD], 1, outer[FORWARD]

    def records(direction: int, turns: np.ndarray, sites: np.ndarray) -> np.ndarray:
        numbers = spine.pops != direction, turns, inner[direction], far[direction]
        site = sites, outer[direction], spine.leg, inner[direction]
        columns = np.broadcast_arrays(*numbers, *gate, *site, *kept_centre, *kept_site, *overlap)
        return np.stack(columns, 1).astype(np.int64)

    return Wiring(
        records(BACKWARD, np.append(turns, False), kept_sites),
        records(FORWARD, np.append(False, turns), stacked),
        int(stacked.max()) + slot,
    )


@planned
def recipes(plan: Network) -> np.ndarray:
    """``[7, variables' gates]``: where each starts, its two sizes, its variable and its three legs."""
    spine = plan.spine
    sizes = (each[plan.steps] for each in (spine.starts, spine.wide, spine.narrow))
    return np.stack([*sizes, plan.weighted, *plan.halves])


@planned
def gauge_tables(structure: Structure, span: int) -> tuple[np.ndarray, ...]:
    """The settled length; each leg's variable; where each variable's legs start; the legs by variable."""
    ends, starts = structure.edges.ravel(), np.append(0, np.cumsum(structure.degrees))
    return np.array([settled(structure, span)]), ends, starts, np.argsort(ends, kind="stable")
