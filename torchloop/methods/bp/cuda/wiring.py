"""A plan's index maps, packed as the kernels read them."""

import numpy as np

from torchloop.kernels.triton_launch import BLOCK
from torchloop.methods.bp.plans.slots import Slots
from torchloop.planning.structure import Structure
from torchloop.support.caching import planned


@planned
def graph_wiring(structure: Structure) -> np.ndarray:
    """End to end: each leg's variable; the legs by variable; and where each variable's legs start."""
    receivers = structure.legs.index
    return np.concatenate(
        [receivers, np.argsort(receivers, kind="stable"), [0], np.cumsum(structure.degrees)]
    )


@planned
def sweep_wiring(slots: Slots) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """``[3, slots]``: each slot's leg, its twin, and the place of the variable that sends to it; the
    variable at each place; and ``[pieces, 6]``, the blocks cut to at most ``BLOCK`` variables.

    A piece has its first slot, first place, width, step between ranks, degree, and whether it ends a stage.
    """
    pieces, places = list[list[int]](), list[np.ndarray]()
    for stage in slots.stages:
        for block in stage.blocks:
            first, count = block.variables.start, block.variables.stop - block.variables.start
            places.append(np.tile(np.arange(first, first + count), block.degree))
            pieces += [
                [block.slots.start + skip, first + skip, min(BLOCK, count - skip), count, block.degree, 0]
                for skip in range(0, count, BLOCK)
            ]
        pieces[-1][-1] = 1
    twins = np.concatenate([stage.sources for stage in slots.stages])
    senders = np.concatenate([*places, [0]])[twins]
    return np.stack([slots.legs, twins, senders]), slots.variables, np.array(pieces)


@planned
def reals(structure: Structure, *values: float) -> np.ndarray:
    """For a kernel to load, since a Python float would reach it as a float32."""
    return np.array(values, np.float64)
