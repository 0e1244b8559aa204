"""The best state of one instance as an integer program.

A state's *loss* is how far its score lies below the sum of every table's largest entry. Each column of the
program is 0 or 1 in any state, and the loss is the sum of the costs of the columns that are 1. No cost is
negative, and a zero in a table costs infinitely much.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torchloop.errors import TooLargeError
from torchloop.methods.search.signs import components
from torchloop.planning.structure import Group
from torchloop.potentials import LOG_ZERO, IsingPotentials, Potentials, PottsPotentials

# HiGHS takes a few hundred bytes for each coefficient of the constraints.
MOST_COEFFICIENTS = 1 << 23


class Links(NamedTuple):
    """Pairs of spins that have a column to say whether they differ. Node N is a spin that is always down."""

    ends: np.ndarray  # [links, 2]
    columns: np.ndarray  # [links]
    is_negated: np.ndarray  # [links]: whether the column is 1 when the two spins agree


class Rows:
    """Linear constraints, each with a sum of columns on its left and a number on its right."""

    def __init__(self) -> None:
        self.parts = [(np.zeros(0, np.int32), np.zeros(0, np.int32), np.zeros(0))]
        self.right = np.zeros(0)

    def add(self, right: np.ndarray, *terms: tuple[np.ndarray, Any]) -> None:
        """A row for each entry of ``right``. A term is columns ``[*right.shape, ...]`` and their factors."""
        rows = len(self.right) + np.arange(right.size, dtype=np.int32).reshape(right.shape)
        for columns, factors in terms:
            own = rows.reshape(rows.shape + (1,) * (columns.ndim - rows.ndim))
            row, column, factor = (each.ravel() for each in np.broadcast_arrays(own, columns, factors))
            self.parts.append((row, column, factor))
        self.right = np.concatenate([self.right, right.ravel()])

    def matrix(self, num_columns: int) -> Any:
        from scipy.sparse import csr_array

        rows, columns, factors = map(np.concatenate, zip(*self.parts, strict=True))
        return csr_array((factors, (rows, columns)), shape=(len(self.right), num_columns))


class Program:
    """Minimise ``costs @ x`` subject to the ``equal`` and ``at_least`` rows. Its first columns, ``chosen``
    ``[N, K]``, say which state each variable has."""

    def __init__(self, potentials: Potentials) -> None:
        """``potentials`` has one row, in float64 on the host."""
        self.costs, self.equal, self.at_least = np.zeros(0), Rows(), Rows()
        self.links = Links(np.zeros((0, 2), np.int64), np.zeros(0, np.int32), np.zeros(0, bool))
        self._values: list[Callable[[np.ndarray], np.ndarray]] = []
        unary = _numbers(potentials.log_unary[0], not potentials.structure.is_binary)
        labels = np.arange(unary.shape[1])
        self.chosen = self._columns(_losses(unary), lambda states: states[:, None] == labels)
        self.equal.add(np.ones(len(unary)), (self.chosen, 1.0))
        self.arbitrary = np.zeros(0, np.int32)  # columns that a symmetry allows to be fixed at 0
        for group in potentials.structure.groups:
            self._add_group(potentials, group)
        if len(self.links.columns):
            biased = np.flatnonzero(unary[:, 0] != unary[:, 1])
            self._link(np.stack([biased, np.full_like(biased, len(unary))], 1), self.chosen[biased, 1], False)

    def values(self, states: np.ndarray) -> np.ndarray:
        """Which columns are 1 in the ``states`` ``[N]``."""
        return np.concatenate([value(states).ravel() for value in self._values])

    def loss(self, states: np.ndarray) -> float:
        return float(self.costs[self.values(states)].sum())

    def _columns(self, costs: np.ndarray, value: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """The numbers of new columns. ``value`` tells which of them are 1 in the states ``[N]``."""
        numbers = len(self.costs) + np.arange(costs.size, dtype=np.int32).reshape(costs.shape)
        self.costs = np.concatenate([self.costs, costs.ravel()])
        self._values.append(value)
        return numbers

    def _link(self, ends: np.ndarray, columns: np.ndarray, is_negated: np.ndarray | bool) -> None:
        added = ends, columns, np.broadcast_to(is_negated, len(ends))
        self.links = Links(*map(np.concatenate, zip(self.links, added, strict=True)))

    def _add_group(self, potentials: Potentials, group: Group) -> None:
        if isinstance(potentials, IsingPotentials):
            self._add_couplings(group.scopes, potentials.weights[0].numpy(), potentials.fields[0].numpy())
            return
        if isinstance(potentials, PottsPotentials):
            couplings = _numbers(potentials.weights[0, group.pairs])[:, None]
            self._add_potts(group, group.scopes, couplings.repeat(min(group.shape), 1), np.zeros((1, 1)))
            return
        tables = _numbers(potentials.weights[0, group.entries]).reshape(-1, *group.shape)
        is_potts = np.zeros(len(tables), bool)
        if group.arity == 2 and min(group.shape) > 2:
            apart = tables[:, np.eye(group.shape[0], group.shape[1]) == 0]
            is_potts = (apart == apart[:, :1]).all(1)
            self._add_potts(
                group, group.scopes[is_potts], tables.diagonal(0, 1, 2)[is_potts], apart[is_potts, :1]
            )
        scopes = group.scopes[~is_potts]
        entries = self._add_tables(scopes, tables[~is_potts])
        if group.arity == 2 and potentials.structure.is_binary:
            differ = self._columns(np.zeros(len(scopes)), lambda states: np.not_equal(*states[scopes.T]))
            self.equal.add(np.zeros(len(scopes)), (differ, -1.0), (entries[:, [0, 1], [1, 0]], 1.0))
            self._link(scopes, differ, False)

    def _add_couplings(self, edges: np.ndarray, couplings: np.ndarray, fields: np.ndarray) -> None:
        """A column for each coupling, which is 1 if the coupling is not satisfied."""
        edges, couplings = edges[couplings != 0], couplings[couplings != 0]
        repels = couplings < 0
        broken = self._columns(2 * np.abs(couplings), lambda states: np.not_equal(*states[edges.T]) ^ repels)
        first, wanted = self.chosen[edges[:, 0], 1], self.chosen[edges[:, 1], 1 - repels]
        for sign in (1.0, -1.0):
            self.at_least.add(np.zeros(len(edges)), (broken, 1.0), (first, sign), (wanted, -sign))
        self._link(edges, broken, repels)
        # A component without fields scores the same when it is flipped, so one of its spins can stay down.
        component = components(len(fields), *edges.T)
        firsts = np.unique(component, return_index=True)[1]
        self.arbitrary = self.chosen[firsts[np.bincount(component, fields != 0) == 0], 1]

    def _add_potts(self, group: Group, edges: np.ndarray, together: np.ndarray, apart: np.ndarray) -> None:
        """Tables that are ``apart`` ``[E, 1]`` off the diagonal need only a column for each label.

        The column is 1 if the first end has that label, and the second end makes the worse of its choices.
        """
        shared, labels = together.shape[1], np.arange(group.shape[0])
        together = np.pad(together, [(0, 0), (0, len(labels) - shared)], constant_values=-math.inf)
        better = np.maximum(together, apart)
        np.add.at(self.costs, self.chosen[edges[:, 0], : len(labels)], _losses(better))
        repels = (together < apart)[:, :shared]

        def is_worse(states: np.ndarray) -> np.ndarray:
            first, second = states[edges.T][:, :, None] == labels[:shared]
            return first & (second == repels)

        worse = self._columns(_below(better, np.minimum(together, apart))[:, :shared], is_worse)
        first, second = self.chosen[edges.T, :shared]
        self.at_least.add(-1.0 * repels, (worse, 1.0), (first, -1.0), (second, np.where(repels, -1.0, 1.0)))

    def _add_tables(self, scopes: np.ndarray, tables: np.ndarray) -> np.ndarray:
        """A column for each entry. Those that give a variable some state add up to that state's column."""
        shape, size = tables.shape[1:], math.prod(tables.shape[1:])
        if len(self.costs) + tables.size * len(shape) > MOST_COEFFICIENTS:
            raise TooLargeError("the tables have too many entries for an integer program.")
        entries = self._columns(
            _losses(tables.reshape(-1, size)).reshape(tables.shape),
            lambda states: np.ravel_multi_index(tuple(states[scopes.T]), shape)[:, None] == np.arange(size),
        )
        for slot, count in enumerate(shape):
            own = self.chosen[scopes[:, slot], :count]
            self.equal.add(np.zeros(own.shape), (np.moveaxis(entries, slot + 1, 1), 1.0), (own, -1.0))
        return entries


def _numbers(values: Tensor, has_zeros: bool = True) -> np.ndarray:
    return values.masked_fill((values < LOG_ZERO / 2) & has_zeros, -math.inf).numpy()


def _losses(scores: np.ndarray) -> np.ndarray:
    """How far each of ``scores`` ``[rows, n]`` lies below the best of its row."""
    return _below(scores.max(1, keepdims=True), scores)


def _below(top: np.ndarray, scores: np.ndarray) -> np.ndarray:
    return np.subtract(top, scores, out=np.full(scores.shape, math.inf), where=scores > -math.inf)
