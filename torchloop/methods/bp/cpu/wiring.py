"""A plan's index maps, packed as the kernels read them."""

from typing import NamedTuple

import numpy as np

from torchloop.kernels.launch import unsigned
from torchloop.methods.bp.plans.schedules import colour_classes, schedule_sweeps
from torchloop.planning.structure import Structure
from torchloop.support.caching import planned

# A variable is visited this many places after the neighbours it waits for, so that their results are ready.
_LAG = 6


class IsingWiring(NamedTuple):
    """The variables that have neighbours, in visiting order, and the messages into each in turn.

    A sweep is limited by its loads, so a message is described by one number: see ``ising_sweeps._unpack``.
    """

    variables: np.ndarray
    links: np.ndarray


@planned
def ising_wiring(structure: Structure) -> IsingWiring:
    """Any order in which neighbours keep their colours' order gives the same sweep. This one is a wavefront,
    so that a message is still in the first-level cache when it is read again."""
    receiver = structure.legs.index
    sender = receiver.reshape(-1, 2)[:, ::-1].ravel()
    times, placed = np.arange(structure.num_variables), np.zeros(structure.num_variables, bool)
    for members in colour_classes(structure):
        placed[members] = True
        sent = np.isin(sender, members) & ~placed[receiver]
        np.maximum.at(times, receiver[sent], times[sender[sent]] + _LAG)
    variables = np.argsort(times, kind="stable")
    legs = np.argsort(np.argsort(variables)[receiver], kind="stable")
    is_last = np.diff(receiver[legs], append=-1) != 0
    links = legs | sender[legs] << 32 | is_last.astype(np.int64) << 63
    return IsingWiring(unsigned(variables[structure.degrees[variables] > 0])[0], links)


class TableWiring(NamedTuple):
    legs: np.ndarray  # [legs, 4]: variable, the factor's first leg, its arity, its first table entry
    variable_starts: np.ndarray  # into variable_legs
    variable_legs: np.ndarray
    sweep_starts: np.ndarray  # into step_starts
    step_starts: np.ndarray  # into step_variables
    step_variables: np.ndarray


@planned
def table_wiring(structure: Structure, schedule: str, seed: int) -> TableWiring:
    legs = np.zeros((structure.num_legs, 4), np.int64)
    legs[:, 0] = structure.legs.index
    for group in structure.groups:
        factor = np.repeat(np.arange(len(group)), group.arity)
        legs[group.legs, 1] = group.legs.start + factor * group.arity
        legs[group.legs, 2] = group.arity
        legs[group.legs, 3] = group.entries.start + (factor << group.arity)
    sweeps = schedule_sweeps(structure, schedule, seed)
    steps = [step for sweep in sweeps for step in sweep]
    return TableWiring(
        legs,
        np.cumsum([0, *structure.degrees]),
        np.argsort(structure.legs.index, kind="stable"),
        np.cumsum([0, *map(len, sweeps)]),
        np.cumsum([0, *map(len, steps)]),
        np.concatenate(steps),
    )
