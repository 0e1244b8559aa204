"""The canonical topology that methods and engines read."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from torchloop.planning.layout import table_shape
from torchloop.support.indexing import IndexMap
from torchloop.support.traversal import BreadthFirst


@dataclass(frozen=True, eq=False)
class Group:
    """The factors whose tables have one shape. Each slice is factor-major in a vector over all groups."""

    scopes: np.ndarray  # [factors, arity]
    shape: tuple[int, ...]  # the number of states of each variable of a scope
    legs: slice  # one per factor and variable of its scope
    entries: slice  # a table per factor, the last variable changing fastest
    pairs: slice  # one per factor and pair of legs, in itertools.combinations order

    @property
    def arity(self) -> int:
        return self.scopes.shape[1]

    def __len__(self) -> int:
        return len(self.scopes)


class Structure:
    """Factors of two or more distinct variables, no two on the same set, grouped by rising arity and shape.

    In a pairwise structure edge ``e`` owns legs ``2e`` and ``2e + 1``, and pair ``e``.
    ``rotation`` lists each variable's neighbours in cyclic order, when the user gave an embedding.
    ``sizes`` gives each variable's number of states, by default two.
    """

    def __init__(
        self,
        num_variables: int,
        scopes: Sequence[tuple[int, ...]],
        *,
        rotation: dict[int, list[int]] | None = None,
        nonplanar: str = "raise",
        labels: Sequence[Any] | None = None,
        sizes: Sequence[int] | None = None,
    ) -> None:
        self.num_variables = num_variables
        self.rotation = rotation
        self.nonplanar = nonplanar
        self.labels = range(num_variables) if labels is None else labels
        self.sizes = [2] * num_variables if sizes is None else list(sizes)
        self.max_states, self.is_binary = max(self.sizes, default=2), set(self.sizes) <= {2}
        groups, by_shape = [], defaultdict(list)
        for scope in scopes:
            by_shape[table_shape(scope, None if self.is_binary else self.sizes)].append(scope)
        legs = entries = pairs = slice(0, 0)
        for shape in sorted(by_shape, key=lambda shape: (len(shape), shape)):
            members, arity = np.array(by_shape[shape], dtype=np.int64), len(shape)
            legs = slice(legs.stop, legs.stop + members.size)
            entries = slice(entries.stop, entries.stop + len(members) * math.prod(shape))
            pairs = slice(pairs.stop, pairs.stop + members.size * (arity - 1) // 2)
            groups.append(Group(members, shape, legs, entries, pairs))
        self.groups = tuple(groups)
        self.num_legs, self.num_entries, self.num_pairs = legs.stop, entries.stop, pairs.stop
        # A binary field or message is one number. Otherwise it has one for each of the most states.
        numbers = 1 if self.is_binary else self.max_states
        self.num_fields, self.num_messages = num_variables * numbers, self.num_legs * numbers
        self.is_pairwise = all(group.arity == 2 for group in groups)
        variable = np.concatenate([np.zeros(0, np.int64), *(group.scopes.ravel() for group in groups)])
        self.legs = IndexMap(variable, num_variables)  # leg -> variable
        self.degrees = np.bincount(variable, minlength=num_variables)
        self.max_degree = int(self.degrees.max(initial=0))

    @cached_property
    def edges(self) -> np.ndarray:
        """``[E, 2]``: the scopes of the factors of two variables."""
        return np.concatenate(
            [np.zeros((0, 2), np.int64), *(each.scopes for each in self.groups if each.arity == 2)]
        )

    @cached_property
    def has_state(self) -> np.ndarray:
        """``[N, K]``: which of the most states each variable has."""
        return np.arange(self.max_states) < np.array(self.sizes, np.int64)[:, None]

    @cached_property
    def scopes(self) -> list[list[int]]:
        return [scope for group in self.groups for scope in group.scopes.tolist()]

    @cached_property
    def neighbours(self) -> list[list[int]]:
        """For each variable, those that share a factor with it."""
        found: list[dict[int, None]] = [{} for _ in range(self.num_variables)]
        for scope in self.scopes:
            for first in scope:
                for second in scope:
                    if first != second:
                        found[first][second] = None
        return [list(others) for others in found]

    @cached_property
    def most_loops(self) -> int:
        """The most independent loops that one component of the factor graph has: 0, 1, or 2 for any more."""
        if self.num_legs > self.num_variables + sum(map(len, self.groups)):
            return 2
        factor_ends = np.concatenate([np.zeros(0, np.int64), *(group.scopes[:, 0] for group in self.groups)])
        # In each component: its legs, less its variables and its factors, plus one.
        excess = self.degrees - 1 - np.bincount(factor_ends, minlength=self.num_variables)
        return min(2, int(np.bincount(self.components.index.astype(np.int64), excess).max(initial=-1)) + 1)

    @cached_property
    def components(self) -> IndexMap:
        """Variable -> connected component."""
        trees, component = BreadthFirst(self.neighbours).forest(), [0] * self.num_variables
        for index, tree in enumerate(trees):
            for variable in tree:
                component[variable] = index
        return IndexMap(np.array(component), len(trees))
