"""An order for a pairwise structure's messages in which a sweep needs one gather per colour, and no scatter.

Each message has a slot. The slots of a colour class are consecutive, and within it those of variables of
similar degree form a block ``[degree, variables]``, so that a variable's total is a reduction over one axis.
A variable of lower degree is padded with slots that carry no coupling.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from torchloop.methods.bp.plans.schedules import colour_classes, schedule_sweeps
from torchloop.planning.structure import Structure
from torchloop.support.caching import planned
from torchloop.support.ragged import run_starts

# A block takes in variables of lower degree while its slots stay within this multiple of its messages.
_MOST_PADDING = 1.7


@dataclass(frozen=True)
class Block:
    slots: slice
    variables: slice  # of Slots.variables
    degree: int


@dataclass(frozen=True, eq=False)
class Stage:
    """Slots that are updated at once."""

    slots: slice
    blocks: list[Block]
    sources: np.ndarray  # each slot's twin at the edge's other end, or one past the last for padding


@dataclass(frozen=True, eq=False)
class Slots:
    stages: list[Stage]
    variables: np.ndarray  # those that receive a message
    legs: np.ndarray  # slot -> leg, with num_legs for padding
    of_legs: np.ndarray  # leg -> slot

    def __len__(self) -> int:
        return len(self.legs)

    @cached_property
    def edges(self) -> np.ndarray:
        """Slot -> edge, with one past the last for padding."""
        return self.legs >> 1

    @cached_property
    def entries(self) -> np.ndarray:
        """``[2, 2, slots]``: the flat table entry for each state of the receiver, then of the sender."""
        receiver, sender = np.indices((2, 2))[..., None]
        return 4 * self.edges + np.where(self.legs & 1, 2 * sender + receiver, 2 * receiver + sender)


@planned
def plan_slots(structure: Structure, parallel: bool, least_degree: int = 1) -> Slots:
    """One stage for each colour class, or a single one if ``parallel``. Every variable that has a neighbour
    is padded to at least ``least_degree`` slots."""
    degrees, padding = structure.degrees, structure.num_legs
    room = np.maximum(degrees, least_degree)
    by_receiver, first = np.argsort(structure.legs.index, kind="stable"), run_starts(degrees)
    legs, variables, stages = [], [], []
    slot = position = 0
    for members in [np.arange(structure.num_variables)] if parallel else colour_classes(structure):
        members = members[np.argsort(-degrees[members], kind="stable")]
        members, blocks = members[degrees[members] > 0], []
        while len(members):
            degree = int(room[members[0]])
            fits = degree * np.arange(1, len(members) + 1) <= _MOST_PADDING * np.cumsum(room[members])
            chosen, members = members[fits], members[~fits]
            rank = np.arange(degree)[:, None]
            own = by_receiver[np.minimum(first[chosen] + rank, padding - 1)]
            legs.append(np.where(rank < degrees[chosen], own, padding).ravel())
            variables.append(chosen)
            blocks.append(
                Block(slice(slot, slot + own.size), slice(position, position + len(chosen)), degree)
            )
            slot, position = slot + own.size, position + len(chosen)
        stages.append(blocks)
    all_legs = np.concatenate(legs)
    of_legs = np.argsort(all_legs, kind="stable")[:padding]
    spans = [slice(blocks[0].slots.start, blocks[-1].slots.stop) for blocks in stages]
    sources = np.append(of_legs[np.arange(padding) ^ 1], slot)[all_legs]
    return Slots(
        [Stage(span, blocks, sources[span]) for span, blocks in zip(spans, stages, strict=True)],
        np.concatenate(variables),
        all_legs,
        of_legs,
    )


@planned
def slot_sweeps(structure: Structure, schedule: str, seed: int) -> list[list[tuple[int, np.ndarray | None]]]:
    """``schedule_sweeps`` with each step as a stage's number and a mask of its slots, or None for all."""
    slots = plan_slots(structure, schedule == "parallel")
    if schedule != "random":
        return [[(number, None) for number in range(len(slots.stages))]]
    receivers = np.append(structure.legs.index, -1)[slots.legs]
    sweeps = []
    for sweep in schedule_sweeps(structure, schedule, seed):
        masks = [np.isin(receivers, variables)[:, None] for variables in sweep]
        parts = [(number, mask[stage.slots]) for mask in masks for number, stage in enumerate(slots.stages)]
        sweeps.append([(number, sent) for number, sent in parts if sent.any()])
    return sweeps  # type: ignore[return-value]
