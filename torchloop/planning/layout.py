"""Where the user's factors go in the canonical structure.

Factors on one set of variables are multiplied into one, a variable repeated in a scope selects the table's
diagonal, and factors of one or no variable become fields and a constant.
"""

import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from functools import cached_property
from itertools import accumulate

import numpy as np
from torch import Tensor

from torchloop.errors import TooLargeError
from torchloop.support.indexing import IndexMap, constant, select
from torchloop.support.limits import MAX_TABLE_ENTRIES
from torchloop.support.ragged import run_owners

Scope = tuple[int, ...]
Sizes = Sequence[int] | None  # each variable's number of states; None if all have two


def table_shape(scope: Sequence[int], sizes: Sizes) -> tuple[int, ...]:
    return (2,) * len(scope) if sizes is None else tuple(sizes[variable] for variable in scope)


def table_size(scope: Collection[int], sizes: Sizes) -> int:
    return 1 << len(scope) if sizes is None else math.prod(sizes[variable] for variable in scope)


def table_starts(scopes: Iterable[Sequence[int]], sizes: Sizes = None) -> list[int]:
    """Where each scope's table begins when they lie end to end, then their total length."""
    return [0, *accumulate(table_size(scope, sizes) for scope in scopes)]


def matching_entries(
    tables: Iterable[tuple[Scope, int, Scope, int]], sizes: Sizes = None
) -> tuple[np.ndarray, np.ndarray]:
    """Every entry of each target table, after the entry of its source table that holds the same states.

    ``tables`` gives a source's scope and first entry, then its target's. A target has each of the source's
    variables once, and may have more. The last variable of a scope changes fastest.
    """
    by_pattern = defaultdict(list)
    for source, source_start, target, target_start in tables:
        pattern = table_shape(target, sizes), tuple(map(target.index, source))
        by_pattern[pattern].append((source_start, target_start))
    reads, writes = [np.zeros(0, np.int64)], [np.zeros(0, np.int64)]
    for (shape, axes), starts in by_pattern.items():
        entry = np.arange(math.prod(shape))
        read: np.ndarray = np.zeros_like(entry)
        for axis in axes:
            read = shape[axis] * read + entry // math.prod(shape[axis + 1 :]) % shape[axis]
        source_starts, target_starts = np.array(starts).T
        reads.append((source_starts[:, None] + read).ravel())
        writes.append((target_starts[:, None] + entry).ravel())
    return np.concatenate(reads), np.concatenate(writes)


class Layout:
    def __init__(self, num_variables: int, scopes: Sequence[Scope], sizes: Sizes = None) -> None:
        self.num_variables, self.scopes, self.sizes = num_variables, scopes, sizes
        first_seen: dict[frozenset[int], Scope] = {}
        # A merged factor takes the variable order of the first scope on its set.
        self.merged = [
            first_seen.setdefault(frozenset(scope), tuple(dict.fromkeys(scope))) for scope in scopes
        ]
        wide = (scope for scope in first_seen.values() if len(scope) > 1)
        self.canonical = sorted(wide, key=lambda scope: (len(scope), table_shape(scope, sizes)))
        self.shape_set = tuple(sorted({table_shape(scope, sizes) for scope in scopes}))
        self.arity_set = tuple(sorted({*map(len, self.shape_set)}))
        if (largest := max(map(math.prod, self.shape_set), default=0)) > MAX_TABLE_ENTRIES:
            raise TooLargeError(
                f"`num_states` gives one factor a table of {largest:,} entries; the limit is "
                f"{MAX_TABLE_ENTRIES:,}. Split that factor, or use fewer states."
            )
        # [slots, F], scopes aligned to the right; a slot that a scope lacks has place value 0.
        slots = np.arange(max(self.arity_set, default=0))[::-1, None]
        is_used = slots < np.array([len(scope) for scope in scopes], dtype=np.int64)
        self.slot_variables = np.zeros(is_used.shape, np.int64)
        self.slot_variables.T[is_used.T] = [variable for scope in scopes for variable in scope]
        radices = np.where(is_used, 2 if sizes is None else np.array(sizes)[self.slot_variables], 1)
        self.place_values = is_used * radices[::-1].cumprod(0)[::-1] // radices
        self.table_starts = np.concatenate([[0], np.cumsum(radices.prod(0))])
        self.num_entries = int(self.table_starts[-1])

    def require_room(self) -> None:
        """Refuse tables of many states whose index maps would not fit in memory."""
        if self.sizes is not None and self.num_entries > MAX_TABLE_ENTRIES:
            raise TooLargeError(
                f"`plan` has tables of {self.num_entries:,} entries in all; the limit is "
                f"{MAX_TABLE_ENTRIES:,}. Use fewer states or a smaller graph. A Potts model without "
                "`compatibility` needs no tables for ln Z and its gradient."
            )

    def table_entries(self, states: Tensor) -> Tensor:
        """``[..., F]``: the entry of each factor's flat table that ``states`` ``[..., N]`` pick."""
        place_values = constant(self.place_values, states)
        slot_states = select(states, self.slot_variables, -1).unflatten(-1, place_values.shape)
        return (slot_states * place_values).sum(-2)

    @cached_property
    def edge_of_factor(self) -> IndexMap | None:
        """Pair factor -> edge, with self-loops in one last bin; None when that is the identity."""
        if self.canonical == list(self.scopes):
            return None
        edge = {scope: position for position, scope in enumerate(self.canonical)}
        return IndexMap(np.array([edge.get(scope, len(edge)) for scope in self.merged]), len(edge) + 1)

    @cached_property
    def table_maps(self) -> tuple[IndexMap, IndexMap]:
        """``target.sum(source.take(flat))`` is ``[constant, unary (N K), canonical tables]``."""
        self.require_room()
        most = max(self.sizes or [2])
        start: dict[Scope, int] = {(): 0}
        size = 1 + most * self.num_variables
        for scope in self.canonical:
            start[scope] = size
            size += table_size(scope, self.sizes)
        firsts = (1 + most * scope[0] if len(scope) == 1 else start[scope] for scope in self.merged)
        tables = zip(self.scopes, self.table_starts[:-1].tolist(), self.merged, firsts, strict=True)
        reads, writes = matching_entries(tables, self.sizes)
        return IndexMap(reads, self.num_entries), IndexMap(writes, size)

    def table_totals(self, flat: Tensor) -> Tensor:
        """For flat tables ``[B, T]``, the sum of the table that each entry belongs to."""
        if len(self.shape_set) == 1:
            tables = flat.unflatten(1, (len(self.scopes), -1))
            return tables.sum(2, keepdim=True).expand_as(tables).flatten(1)
        return self._entry_factor.take(self._entry_factor.sum(flat))

    @cached_property
    def _entry_factor(self) -> IndexMap:
        return IndexMap(run_owners(np.diff(self.table_starts)), len(self.scopes))
