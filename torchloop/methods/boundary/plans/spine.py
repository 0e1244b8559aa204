"""A sweep as a chain of small steps, each of which pops one leg off a stack or pushes one.

The centre of the boundary carries an index of its own from step to step: the edge between two nodes that
follow each other, a variable's state, or the legs that a factor has gathered so far. A step has a wide side,
with the leg ``x`` and the carried index ``m``, and a narrow side with only the carried index ``n``. Its gate
``G[(x, m), n]`` joins the two. A pop goes from wide to narrow, a push from narrow to wide, and the backward
pass swaps the two. Z is the contraction of all gates, each leg joining its push to its pop.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import pairwise

import numpy as np

from torchloop.methods.boundary.plans.drawing import Drawing
from torchloop.methods.boundary.plans.sweep import MOVE, Absorption, sweep
from torchloop.planning.embedding import incidence_links
from torchloop.planning.faces import Link
from torchloop.planning.layout import table_shape, table_starts
from torchloop.planning.structure import Structure
from torchloop.support.caching import planned
from torchloop.support.indexing import IndexMap
from torchloop.support.traversal import adjacency_of

SPIN, NOTHING = 0, 1


@cache
def fixed_halves(states: int) -> np.ndarray:
    """``[2, (s, x)]``: the halves that follow the structure's legs, the identity and a column of ones."""
    return np.stack([np.eye(states).ravel(), np.eye(1, states).repeat(states, 0).ravel()])


FIXED_HALVES = fixed_halves(2)


@dataclass(frozen=True, eq=False)
class Spine:
    """Arrays over the steps."""

    pops: np.ndarray
    side: np.ndarray
    carried: np.ndarray  # the size of the carried index before each step, and after the last
    gated: np.ndarray  # False where the gate is the identity, which is not stored
    leg: np.ndarray  # the size of the leg that is popped or pushed

    def __len__(self) -> int:
        return len(self.pops)

    @cached_property
    def wide(self) -> np.ndarray:
        return np.where(self.pops, self.carried[:-1], self.carried[1:])

    @cached_property
    def narrow(self) -> np.ndarray:
        return np.where(self.pops, self.carried[1:], self.carried[:-1])

    @cached_property
    def largest_leg(self) -> int:
        return int(self.leg.max(initial=2))

    @cached_property
    def starts(self) -> np.ndarray:
        """Where each gate begins among all the gates' entries, and their number."""
        return np.concatenate([[0], np.cumsum(self.leg * self.wide * self.narrow * self.gated)])

    @cached_property
    def depths(self) -> np.ndarray:
        """``[steps, 2]``: how many legs each stack holds after each step."""
        return np.cumsum(np.where(self.pops, -1, 1)[:, None] * (self.side[:, None] == [0, 1]), 0)

    @cached_property
    def site_depths(self) -> np.ndarray:
        """Of the leg that each step pushes or pops, from 1."""
        return self.depths[np.arange(len(self)), self.side] + self.pops

    @cached_property
    def far_depths(self) -> np.ndarray:
        return self.depths[np.arange(len(self)), 1 - self.side]

    @cached_property
    def width(self) -> int:
        return int(self.depths.sum(1).max(initial=0))

    @cached_property
    def span(self) -> int:
        """About the longer side of the graph."""
        return max(self.width, int(self.gated.sum()) // max(2 * self.width, 1))

    @cached_property
    def step_of_entry(self) -> IndexMap:
        return IndexMap(np.repeat(np.arange(len(self)), np.diff(self.starts)), len(self))


@dataclass(frozen=True, eq=False)
class Network:
    """A spine, and what its gates are made of.

    A variable's gate is ``G[(x, m), n] = sum_s w[s] X[s, x] M[s, m] N[s, n]``. A factor's is its table.
    """

    structure: Structure
    spine: Spine
    steps: np.ndarray  # those of variables
    states: np.ndarray  # for each, the size of s
    weighted: np.ndarray  # for each, the variable whose field gives w; one past the last for none
    halves: np.ndarray  # [3, steps]: the legs whose halves are X, M and N
    factors: list[tuple[int, int, list[int]]]  # a step, its factor, and the gate's axes as slots of the scope

    @cached_property
    def cubes(self) -> list[tuple[int, np.ndarray, np.ndarray, np.ndarray]]:
        """The variables' gates are built as cubes: each side, with its steps, weights and halves."""
        sizes = [each[self.steps] for each in (self.spine.leg, self.spine.wide, self.spine.narrow)]
        sides = np.max([self.states, *sizes], 0).clip(min=min(2, self.structure.max_states))
        chosen = {side: sides == side for side in np.unique(sides).tolist()}
        return [(side, self.steps[at], self.weighted[at], self.halves[:, at]) for side, at in chosen.items()]

    @cached_property
    def sources(self) -> np.ndarray:
        """Where each entry of each gate is among the ``cubes``, followed by the structure's tables."""
        spine, structure = self.spine, self.structure
        sources, done = np.empty(spine.starts[-1], dtype=np.int64), 0
        for side, steps, *_ in self.cubes:
            x, m, n = np.indices((side,) * 3).reshape(3, -1)
            leg, wide, narrow, first = (
                each[steps[:, None]] for each in (spine.leg, spine.wide, spine.narrow, spine.starts)
            )
            used = (x < leg) & (m < wide) & (n < narrow)
            sources[(first + (x * wide + m) * narrow + n)[used]] = done + np.flatnonzero(used)
            done += used.size
        starts = table_starts(structure.scopes, structure.sizes)
        for step, factor, axes in self.factors:
            shape = table_shape(structure.scopes[factor], structure.sizes)
            entries = np.arange(*starts[factor : factor + 2]).reshape(shape)
            sources[spine.starts[step] : spine.starts[step + 1]] = done + entries.transpose(axes).ravel()
        return sources


@planned
def network(drawing: Drawing) -> Network:
    builder = _Builder(drawing.structure)
    for absorbed in all_absorptions(drawing):
        builder.add(*absorbed)
    return builder.finish()


def all_absorptions(drawing: Drawing) -> Iterator[tuple[Absorption, Link | None, Link | None]]:
    """Each with the edges that arrive and leave in the carried index. A pop or a push is one step."""
    structure = drawing.structure
    adjacency = adjacency_of(incidence_links(structure))
    absorptions = list(sweep(adjacency, drawing.core, drawing.crosswise))
    for variable in np.flatnonzero(structure.degrees == 0).tolist():  # it sends its state to itself
        absorptions += [
            Absorption(variable, [], [((variable, MOVE), 0)]),
            Absorption(MOVE, [((variable, MOVE), 0)], []),
        ]
    return _with_carried_edges(absorptions)


def legs_by_link(structure: Structure) -> dict[Link, int]:
    """``(variable, neighbouring node)`` -> leg."""
    legs: dict[Link, int] = {}
    for factor, scope in enumerate(structure.scopes):
        others = scope[::-1] if len(scope) == 2 else [structure.num_variables + factor] * len(scope)
        for end in zip(scope, others, strict=True):
            legs[end] = len(legs)
    return legs


def _with_carried_edges(
    absorptions: list[Absorption],
) -> Iterator[tuple[Absorption, Link | None, Link | None]]:
    """An edge that would be pushed and at once popped stays with the centre, if both nodes keep a step."""
    arriving: Link | None = None
    for (node, pops, pushes), following in pairwise([*absorptions, Absorption(MOVE, [], [])]):
        pops, leaving = pops[bool(arriving) :], None
        is_spare = len(pops) + len(pushes) > 1 and len(following.pops) + len(following.pushes) > 1
        if is_spare and pushes and pushes[-1:] == following.pops[:1]:
            pushes, leaving = pushes[:-1], pushes[-1][0]
        yield Absorption(node, pops, pushes), arriving, leaving
        arriving = leaving


class _Builder:
    def __init__(self, structure: Structure) -> None:
        self.structure = structure
        self.steps: list[tuple[bool, int, int, bool, int]] = []  # pops, side, carried afterwards, gated, leg
        self.recipes: list[tuple[int, ...]] = []
        self.factors: list[tuple[int, int, list[int]]] = []
        self.half = legs_by_link(structure)
        self.states = structure.sizes

    def _size(self, edge: Link | None) -> int:
        """An edge has the states of its variable, or of the first variable of its pair."""
        if edge is None:
            return 1
        low, high = sorted(edge)
        if low == MOVE or high >= len(self.states):
            return self.states[high if low == MOVE else low]
        return self.states[high if self.half[low, high] % 2 else low]

    def add(self, absorbed: Absorption, arriving: Link | None, leaving: Link | None) -> None:
        is_factor = absorbed.node >= self.structure.num_variables
        is_move = absorbed.node == MOVE and bool(absorbed.pushes or leaving)
        (self._add_factor if is_factor or is_move else self._add_variable)(absorbed, arriving, leaving)

    def _add_variable(self, absorbed: Absorption, arriving: Link | None, leaving: Link | None) -> None:
        node, legs = absorbed.node, self.structure.num_legs

        def half(edge: Link | None) -> int:
            return legs + NOTHING if edge is None else self.half.get((node, sum(edge) - node), legs + SPIN)

        edges = absorbed.pops + absorbed.pushes
        between = [half(arriving), *[legs + SPIN] * (len(edges) - 1), half(leaving)]
        # The field goes where the pops end, so that both passes have it before they truncate.
        weighted = max(len(absorbed.pops) - 1, 0) if node != MOVE else -1
        states = self._size(edges[0][0]) if node == MOVE else self.states[node]
        for place, (edge, side) in enumerate(edges):
            pops, (before, after) = place < len(absorbed.pops), between[place : place + 2]
            variable = node if place == weighted else self.structure.num_variables
            sides = (before, after) if pops else (after, before)
            self.recipes.append((len(self.steps), states, variable, half(edge), *sides))
            carried = states if place + 1 < len(edges) else self._size(leaving)
            self.steps.append((pops, side, carried, True, self._size(edge)))

    def _add_factor(self, absorbed: Absorption, arriving: Link | None, leaving: Link | None) -> None:
        """The carried index is a list of legs, latest first. One gate turns incoming into outgoing."""
        incoming = [edge[0] for edge, _ in reversed(absorbed.pops)] + ([arriving[0]] if arriving else [])
        outgoing = [edge[1] for edge, _ in absorbed.pushes] + ([leaving[1]] if leaving else [])
        gate = len(self.steps) + max(len(absorbed.pops) - 1, 0) if absorbed.node != MOVE else -1
        carried = self._size(arriving)
        ahead = math.prod(self._size(edge) for edge, _ in absorbed.pushes) * self._size(leaving)
        for count, (edge, side) in enumerate(absorbed.pops, 1):
            carried = ahead if count == len(absorbed.pops) else carried * self._size(edge)
            self.steps.append((True, side, carried, len(self.steps) == gate, self._size(edge)))
        for edge, side in absorbed.pushes:
            ahead //= self._size(edge)
            self.steps.append((False, side, ahead, len(self.steps) == gate, self._size(edge)))
        if absorbed.node != MOVE:
            factor = absorbed.node - self.structure.num_variables
            axes = incoming + outgoing if absorbed.pops else outgoing + incoming
            self.factors.append((gate, factor, list(map(self.structure.scopes[factor].index, axes))))

    def finish(self) -> Network:
        pops, side, carried, gated, leg = np.array(self.steps, dtype=np.int64).reshape(-1, 5).T
        spine = Spine(pops > 0, side, np.concatenate([[1], carried]), gated > 0, leg)
        recipes = np.array(self.recipes, dtype=np.int64).reshape(-1, 6).T
        return Network(self.structure, spine, recipes[0], recipes[1], recipes[2], recipes[3:], self.factors)
