"""Orders in which BP updates variables. Updating a variable renews every message into it."""

import numpy as np

from torchloop.planning.structure import Structure
from torchloop.support.caching import planned
from torchloop.support.traversal import BreadthFirst

Sweep = list[np.ndarray]  # steps, each a set of variables that are updated at once

_RANDOM_SWEEPS = 31
_RANDOM_PARTS = 3


@planned
def colour_classes(structure: Structure) -> Sweep:
    """Sets of variables that share no factor, so updating a set at once equals doing it one by one.

    Colouring greedily in breadth-first order gives two classes on any bipartite graph.
    """
    neighbours, colours = structure.neighbours, [-1] * structure.num_variables
    for component in BreadthFirst(neighbours).forest():
        for variable in component:
            taken, colour = {colours[other] for other in neighbours[variable]}, 0
            while colour in taken:
                colour += 1
            colours[variable] = colour
    coloured = np.array(colours)
    return [np.flatnonzero(coloured == colour) for colour in range(max(colours, default=-1) + 1)]


@planned
def schedule_sweeps(structure: Structure, schedule: str, seed: int) -> list[Sweep]:
    """The sweeps that a ``"parallel"``, ``"sequential"`` or ``"random"`` schedule cycles through."""
    if schedule == "parallel":
        return [[np.arange(structure.num_variables)]]
    classes = colour_classes(structure)
    if schedule == "sequential":
        return [classes]
    generator, sweeps = np.random.default_rng(seed), []
    for _ in range(_RANDOM_SWEEPS):
        parts = [
            np.sort(part)
            for members in classes
            for part in np.array_split(generator.permutation(members), min(_RANDOM_PARTS, len(members)))
        ]
        sweeps.append([parts[index] for index in generator.permutation(len(parts))])
    return sweeps
