"""Where the user's factors go in the canonical structure.

Factors on one set of variables are multiplied into one, a variable repeated in a scope selects the table's
diagonal, and factors of one or no variable become fields and a constant.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import cached_property
from itertools import accumulate

import numpy as np
from torch import Tensor

from torchloop.support.indexing import IndexMap, constant, select
from torchloop.support.ragged import run_owners

Scope = tuple[int, ...]


def table_starts(scopes: Iterable[Sequence[int]]) -> list[int]:
    """Where each scope's table begins when they lie end to end, then their total length."""
    return [0, *accumulate(1 << len(scope) for scope in scopes)]


def matching_entries(tables: Iterable[tuple[Scope, int, Scope, int]]) -> tuple[np.ndarray, np.ndarray]:
    """Every entry of each target table, after the entry of its source table that holds the same states.

    ``tables`` gives a source's scope and first entry, then its target's. A target has each of the source's
    variables once, and may have more. The last variable of a scope changes fastest.
    """
    by_pattern = defaultdict(list)
    for source, source_start, target, target_start in tables:
        by_pattern[len(target), tuple(map(target.index, source))].append((source_start, target_start))
    reads, writes = [np.zeros(0, np.int64)], [np.zeros(0, np.int64)]
    for (arity, axes), starts in by_pattern.items():
        entry = np.arange(1 << arity)
        read: np.ndarray = np.zeros_like(entry)
        for axis in axes:
            read = 2 * read + (entry >> (arity - 1 - axis) & 1)
        source_starts, target_starts = np.array(starts).T
        reads.append((source_starts[:, None] + read).ravel())
        writes.append((target_starts[:, None] + entry).ravel())
    return np.concatenate(reads), np.concatenate(writes)


class Layout:
    def __init__(self, num_variables: int, scopes: Sequence[Scope]) -> None:
        self.num_variables, self.scopes = num_variables, scopes
        first_seen: dict[frozenset[int], Scope] = {}
        # A merged factor takes the variable order of the first scope on its set.
        self.merged = [
            first_seen.setdefault(frozenset(scope), tuple(dict.fromkeys(scope))) for scope in scopes
        ]
        self.canonical = sorted((scope for scope in first_seen.values() if len(scope) > 1), key=len)
        self.arities = np.array([len(scope) for scope in scopes], dtype=np.int64)
        self.arity_set = tuple(sorted(set(self.arities.tolist())))
        self.table_starts = np.concatenate([[0], np.cumsum(1 << self.arities)])
        self.num_entries = int(self.table_starts[-1])
        # [slots, F], scopes aligned to the right; a slot that a scope lacks has place value 0.
        slots = np.arange(max(self.arity_set, default=0))[::-1, None]
        self.place_values = np.where(slots < self.arities, 1 << slots, 0)
        self.slot_variables = np.zeros_like(self.place_values)
        self.slot_variables.T[self.place_values.T > 0] = [variable for scope in scopes for variable in scope]

    def table_entries(self, states: Tensor) -> Tensor:
        """``[..., F]``: the entry of each factor's flat table that ``states`` ``[..., N]`` pick."""
        place_values = constant(self.place_values, states)
        slot_states = select(states, self.slot_variables, -1).unflatten(-1, place_values.shape)
        return (slot_states * place_values).sum(-2)

    @cached_property
    def edge_of_factor(self) -> IndexMap | None:
        """Pair factor -> edge, with self-loops in one last bin; None when that is the identity."""
        if len(self.canonical) == len(self.scopes):
            return None
        edge = {scope: position for position, scope in enumerate(self.canonical)}
        return IndexMap(np.array([edge.get(scope, len(edge)) for scope in self.merged]), len(edge) + 1)

    @cached_property
    def table_maps(self) -> tuple[IndexMap, IndexMap]:
        """``target.sum(source.take(flat))`` is ``[constant, unary (2N), canonical tables]``."""
        start: dict[Scope, int] = {(): 0}
        size = 1 + 2 * self.num_variables
        for scope in self.canonical:
            start[scope] = size
            size += 1 << len(scope)
        firsts = (1 + 2 * scope[0] if len(scope) == 1 else start[scope] for scope in self.merged)
        tables = zip(self.scopes, self.table_starts[:-1].tolist(), self.merged, firsts, strict=True)
        reads, writes = matching_entries(tables)
        return IndexMap(reads, self.num_entries), IndexMap(writes, size)

    def table_totals(self, flat: Tensor) -> Tensor:
        """For flat tables ``[B, T]``, the sum of the table that each entry belongs to."""
        if len(self.arity_set) == 1:
            tables = flat.unflatten(1, (len(self.scopes), -1))
            return tables.sum(2, keepdim=True).expand_as(tables).flatten(1)
        return self._entry_factor.take(self._entry_factor.sum(flat))

    @cached_property
    def _entry_factor(self) -> IndexMap:
        return IndexMap(run_owners(1 << self.arities), len(self.scopes))
