"""Where the kernels for many states keep each message of a pairwise graph.

A *slot* holds K numbers. The first slots are the messages that the legs have received. Then come a slot of
ones, a slot to write rubbish to, and the replies that wait to be received.
"""

from typing import NamedTuple

import numpy as np

from torchloop.kernels.launch import unsigned
from torchloop.methods.bp.cpu.wiring import ising_wiring
from torchloop.planning.structure import Structure
from torchloop.support.caching import planned
from torchloop.support.ragged import ranges, run_starts

# The columns of ``LabelWiring.tables``.
FIRST_ENTRY, OWN_STATES, OWN_STRIDE, OTHER_STATES, OTHER_STRIDE = range(5)


class LabelWiring(NamedTuple):
    """Each variable's legs are padded to a multiple of four *ports*. A spare port's leg is ``num_legs``."""

    variables: np.ndarray  # in visiting order
    ports: np.ndarray  # visit -> its first port, and then the number of ports
    legs: np.ndarray  # port -> its leg, which is also the slot of the message that it has received
    inbox: np.ndarray  # port -> the slot in which its next message waits
    outbox: np.ndarray  # port -> the slot for its reply
    tables: np.ndarray  # [legs, 5]: how to walk the edge's table from this end
    last_ends: np.ndarray  # edge -> the end that a sweep visits later


def num_slots(structure: Structure, parallel: bool) -> int:
    return structure.num_legs + 2 + (structure.num_legs if parallel else structure.num_pairs)


@planned
def label_wiring(structure: Structure, parallel: bool) -> LabelWiring:
    """In a sequential sweep an edge's two ends take turns, so their replies can share a slot."""
    spare, degrees = structure.num_legs, structure.degrees
    variables = np.concatenate([ising_wiring(structure).variables, np.flatnonzero(degrees == 0)])
    counts = np.maximum(4, -(-degrees[variables] // 4) * 4)
    legs = np.full(counts.sum(), spare)
    by_visit = np.argsort(np.argsort(variables)[structure.legs.index], kind="stable")
    legs[ranges(run_starts(counts), degrees[variables])] = by_visit
    inbox, outbox = (legs, legs ^ 1) if parallel else (legs >> 1, legs >> 1)
    inbox = np.where(legs < spare, spare + 2 + inbox, spare)
    outbox = np.where(legs < spare, spare + 2 + outbox, spare + 1)
    tables = np.zeros((spare, 5), np.int64)
    for group in structure.groups:
        (rows, columns), own = group.shape, tables[group.legs].reshape(-1, 2, 5)
        own[:, :, FIRST_ENTRY] = group.entries.start + rows * columns * np.arange(len(group))[:, None]
        own[:, :, OWN_STATES:] = (rows, columns, columns, 1), (columns, 1, rows, columns)
    last_ends = variables[np.argsort(variables)[structure.edges].max(1)]
    indices = unsigned(variables, np.cumsum([0, *counts]), legs, inbox, outbox)
    return LabelWiring._make([*indices, tables, last_ends])
