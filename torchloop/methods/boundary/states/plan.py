"""Deciding the variables in the order of a boundary's sweep.

Once the spins behind a cut are decided, each leg across it holds a vector that depends on one spin: the
variable's half of that leg. A factor of three or more decides all its variables, and sends those ahead the
dual vectors, which pick out the decided spin. So the forward state is a product, and its overlap with the
backward state needs only a vector for each depth of each stack.

A *stop* is a node of the sweep, at which ``new`` variables are decided. A *choice* gives each of them a
state. The stop weighs its choices by the node's tables, and by that overlap just after the gate with the
node's weight. Then it pushes its legs. A spin here is a variable's state, of which there may be any number.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch

from torchloop.methods.boundary.plans.drawing import Drawing
from torchloop.methods.boundary.plans.shapes import BACKWARD, Shapes
from torchloop.methods.boundary.plans.spine import all_absorptions, legs_by_link
from torchloop.methods.boundary.plans.sweep import MOVE, Absorption
from torchloop.planning.faces import Link
from torchloop.planning.layout import table_starts
from torchloop.planning.structure import Structure
from torchloop.potentials.forms import state_dtype
from torchloop.support.caching import planned

Term = tuple[int, list[int]]  # a table's first entry, and its variables, the last changing fastest


class Stop(NamedTuple):
    """Where a stop's own rows begin in each array of the walk, and how many it has."""

    step: int  # -1 for a move, which only pushes
    first_new: int
    new: int
    first_read: int  # of [terms, arity]
    terms: int  # the last one reads the overlaps rather than the tables
    arity: int
    first_offset: int  # of [terms, choices]
    first_index: int
    indices: int
    first_push: int
    pushes: int
    first_freed: int
    freed: int
    choices: int


@dataclass(frozen=True, eq=False)
class Walk:
    """Spins are held in registers, each from its decision to its last use.

    The tables are the structure's, then each variable's log-unary. The vectors are each leg's halves, then
    their duals, then the identity.
    """

    stops: np.ndarray  # rows of Stop
    new: np.ndarray  # rows of (variable, register), the last changing fastest among the choices
    reads: np.ndarray  # (register, stride): what the earlier spins add to a term's entry
    offsets: np.ndarray  # what a choice adds
    indices: np.ndarray  # the vectors of the overlap's indices, the last changing fastest
    pushes: np.ndarray  # (step, vector, register)
    freed: np.ndarray  # registers
    registers: int
    most_choices: int
    most_overlaps: int
    digits: np.ndarray  # (stride, states) for each of ``new``: its state is ``choice // stride % states``
    index_shapes: np.ndarray  # (states, size of the leg) for each of ``indices``
    state_dtype: torch.dtype


@planned
def walk(drawing: Drawing) -> Walk:
    builder, step = _Builder(drawing.structure), 0
    for absorbed, _, leaving in all_absorptions(drawing):
        builder.add(absorbed, leaving, step)
        step += len(absorbed.pops) + len(absorbed.pushes)
    return builder.finish()


class Place(NamedTuple):
    """A step of the backward pass, and the slots of the vectors around it. Slot 0 holds a one."""

    pops: int
    centre: int
    site: int
    outer: int
    inner: int
    carried: int
    far: int
    below: int
    top: int
    across: int
    leg: int


@planned
def places(shapes: Shapes) -> np.ndarray:
    """Rows of Place."""
    spine = shapes.spine
    sizes = shapes.outer[BACKWARD], shapes.inner[BACKWARD], spine.carried[1:], shapes.far[BACKWARD]
    depths = (spine.site_depths - 1, spine.site_depths, spine.far_depths)
    sides = (spine.side, spine.side, 1 - spine.side)
    slots = [np.maximum(2 * depth - side, 0) for depth, side in zip(depths, sides, strict=True)]
    return np.stack([spine.pops, *shapes.kept[:2], *sizes, *slots, spine.leg], 1)


class _Builder:
    def __init__(self, structure: Structure) -> None:
        self.structure, self.legs = structure, legs_by_link(structure)
        self.first_entry = table_starts(structure.scopes, structure.sizes)
        # For each stop: its step, terms, the vectors of its indices, and pushes (step, vector, variable).
        self.stops: list[tuple[int, list[Term], list[int], list[tuple[int, int, int]]]] = []
        self.decided = set[int]()

    def _vector(self, edge: Link) -> tuple[int, int]:
        """The vector that an edge holds, and the variable whose spin selects its row."""
        count, legs = self.structure.num_variables, self.structure.num_legs
        if edge[0] >= count:
            return legs + self.legs[edge[::-1]], edge[1]
        return self.legs.get(edge, 2 * legs), edge[0]

    def _shape(self, vector: int, variable: int) -> tuple[int, int]:
        """The rows and columns of a vector. The leg of a pair has the states of the pair's first variable."""
        sizes, is_pair = self.structure.sizes, vector < 2 * len(self.structure.edges)
        return sizes[variable], sizes[self.structure.scopes[vector // 2][0] if is_pair else variable]

    def add(self, absorbed: Absorption, leaving: Link | None, step: int) -> None:
        structure, (node, pops, pushed) = self.structure, absorbed
        pushes = [(at, *self._vector(edge)) for at, (edge, _) in enumerate(pushed, step + len(pops))]
        if node == MOVE:
            self.stops += [(-1, [], [], pushes)] * bool(pushes)
            return
        ahead = [push[1:] for push in pushes] + ([self._vector(leaving)] if leaving else [])
        if (factor := node - structure.num_variables) >= 0:
            terms = [(self.first_entry[factor], structure.scopes[factor])]
        else:
            terms = [(structure.num_entries + structure.max_states * node, [node])]
            for other in structure.neighbours[node]:
                if other in self.decided and (node, other) in self.legs:
                    edge = self.legs[node, other] // 2
                    terms.append((self.first_entry[edge], structure.scopes[edge]))
            self.decided.add(node)
            # Between a variable's steps, the carried index is its spin.
            if len(pushes) > (taken := 0 if pops else 1):
                ahead = [*ahead[:taken], (2 * structure.num_legs, node)]
        terms.append((0, [variable for _, variable in ahead]))
        self.stops.append((step + max(len(pops) - 1, 0), terms, [vector for vector, _ in ahead], pushes))

    def finish(self) -> Walk:
        used = [
            dict.fromkeys([each for _, scope in terms for each in scope] + [push[2] for push in pushes])
            for _, terms, _, pushes in self.stops
        ]
        last_use = {variable: index for index, own in enumerate(used) for variable in own}
        register, spare, registers = dict[int, int](), list[int](), 0
        stops, new, reads, offsets, indices, pushes, freed, digits, shapes = (list[int]() for _ in range(9))
        sizes, most_overlaps = self.structure.sizes, 1
        for index, (step, terms, vectors, pushed) in enumerate(self.stops):
            fresh = [variable for variable in used[index] if variable not in register]
            for variable in fresh:
                register[variable] = spare.pop() if spare else (registers := registers + 1) - 1
            done = [register[variable] for variable in used[index] if last_use[variable] == index]
            arity = max((len(scope) for _, scope in terms), default=0)
            stops += step, len(new) // 2, len(fresh), len(reads) // 2, len(terms), arity, len(offsets)
            stops += len(indices), len(vectors), len(pushes) // 3, len(pushed), len(freed), len(done)
            stops.append(choices := math.prod([sizes[variable] for variable in fresh]))
            for variable in fresh:
                digits += (choices := choices // sizes[variable]), sizes[variable]
            for first, scope in terms:
                strides, size = dict.fromkeys([*scope, *fresh], 0), 1
                for variable in reversed(scope):
                    strides[variable] += size
                    size *= sizes[variable]
                entries = [first]
                for variable in reversed(fresh):
                    stride = strides.pop(variable)
                    entries = [
                        entry + state * stride for state in range(sizes[variable]) for entry in entries
                    ]
                offsets += entries
                reads += [each for known in strides for each in (register[known], strides[known])]
                reads += [0, 0] * (arity - len(strides))
            new += [each for variable in fresh for each in (variable, register[variable])]
            pushes += [each for at, vector, variable in pushed for each in (at, vector, register[variable])]
            indices += vectors
            overlaps = 1
            for shape in map(self._shape, vectors, terms[-1][1] if terms else ()):
                shapes += shape
                overlaps *= max(shape)
            most_overlaps = max(most_overlaps, overlaps)
            freed += done
            spare += done
        table = _rows(stops, len(Stop._fields))
        most = Stop._make(table.max(0, initial=0).tolist())
        return Walk(
            table,
            _rows(new, 2),
            _rows(reads, 2),
            np.array(offsets, np.int64),
            np.array(indices, np.int64),
            _rows(pushes, 3),
            np.array(freed, np.int64),
            registers,
            max(most.choices, 1),
            most_overlaps,
            _rows(digits, 2),
            _rows(shapes, 2),
            state_dtype(self.structure),
        )


def _rows(numbers: list[int], columns: int) -> np.ndarray:
    return np.array(numbers, np.int64).reshape(-1, columns)
