"""A plan's index maps, packed as the kernels read them."""

import numpy as np

from torchloop.kernels.triton_launch import BLOCK
from torchloop.methods.bp.plans.slots import plan_slots
from torchloop.planning.structure import Structure
from torchloop.support.caching import planned

# A thread keeps this many of its variable's messages in registers, and so every variable has as many slots.
HELD_MESSAGES = 4


@planned
def graph_wiring(structure: Structure) -> np.ndarray:
    """End to end: each leg's variable; the legs by variable; where each variable's legs start, and the end;
    and the highest degree in each ``BLOCK`` of variables."""
    receivers, degrees = structure.legs.index, structure.degrees
    highest = np.maximum.reduceat(degrees, np.arange(0, len(degrees), BLOCK))
    return np.concatenate([receivers, np.argsort(receivers, kind="stable"), [0], np.cumsum(degrees), highest])


@planned
def sweep_wiring(structure: Structure, parallel: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """``[2, slots]``: each slot's twin at the edge's other end and its leg, both -1 for padding; the variable
    at each place; and ``[pieces, 6]``, the blocks of ``plan_slots`` cut to at most ``BLOCK`` variables.

    A piece has its first slot, first place, width, step between ranks, degree, and whether it ends a stage.
    """
    slots, pieces = plan_slots(structure, parallel, HELD_MESSAGES), list[list[int]]()
    for stage in slots.stages:
        for block in stage.blocks:
            first, count = block.variables.start, block.variables.stop - block.variables.start
            for skip in range(0, count, BLOCK):
                degree = structure.degrees[slots.variables[first + skip]]  # the highest comes first
                pieces.append(
                    [block.slots.start + skip, first + skip, min(BLOCK, count - skip), count, degree, 0]
                )
        pieces[-1][-1] = 1
    twins = np.concatenate([stage.sources for stage in slots.stages])
    links = np.where(slots.legs < structure.num_legs, [twins, slots.legs], -1)
    return links, slots.variables, np.array(pieces)


@planned
def reals(structure: Structure, *values: float) -> np.ndarray:
    """For a kernel to load, since a Python float would reach it as a float32."""
    return np.array(values, np.float64)
