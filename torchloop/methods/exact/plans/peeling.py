"""Summing out many loosely connected variables at once.

Trees, chains and the rims of hubs shrink by a constant share a round, so they take a logarithmic number of
tensor operations. Tables lie end to end in one flat pool, the last variable of a scope changing fastest.
"""

from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, groupby
from statistics import mode

import torch
from torch import Tensor

from torchloop.methods.exact.plans.variable_order import Adjacency
from torchloop.planning.layout import Scope, Sizes, matching_entries, table_size, table_starts
from torchloop.planning.structure import Structure
from torchloop.support.caching import planned
from torchloop.support.indexing import IndexMap
from torchloop.support.ragged import padded_columns

# A round touches the whole pool, so it must remove at least this many variables, and this share of them.
_LEAST_COUNT = 8
_LEAST_SHARE = 1 / 16
_LARGEST_BUCKET = 1024  # A round keeps an index for each entry.


class TableScopes:
    """The scopes of a pool's tables: by rising arity, no two on one set, and one for each variable alone."""

    def __init__(self, scopes: Sequence[Scope], sizes: Sizes) -> None:
        self.scopes, self.sizes = scopes, sizes

    def size(self, scope: Collection[int]) -> int:
        return table_size(scope, self.sizes)

    @cached_property
    def runs(self) -> list[tuple[int, int]]:
        """``(entries of a table, number of tables)``."""
        return [(size, len(list(run))) for size, run in groupby(map(self.size, self.scopes))]

    @cached_property
    def adjacency(self) -> Adjacency:
        adjacency: Adjacency = {scope[0]: set() for scope in self.scopes if len(scope) == 1}
        for scope in self.scopes:
            for first, second in combinations(scope, 2):
                adjacency[first].add(second)
                adjacency[second].add(first)
        return adjacency


class Products:
    """Log-tables on ``targets``, each the sum of its ``members`` among the log-tables on ``sources``."""

    def __init__(
        self,
        sources: Sequence[Scope],
        targets: Sequence[Scope],
        members: Sequence[Sequence[int]],
        sizes: Sizes,
    ) -> None:
        source_starts, target_starts = table_starts(sources, sizes), table_starts(targets, sizes)
        self.size = target_starts.pop()
        tables = (
            (sources[member], source_starts[member], target, start)
            for target, start, own in zip(targets, target_starts, members, strict=True)
            for member in own
        )
        read, write = matching_entries(tables, sizes)
        self._writes: IndexMap | None = IndexMap(write, self.size)
        if max(map(len, members), default=0) * self.size <= 2 * len(read):
            # Evenly filled targets need one gather only: [fan-in, entries], padded with a row of zeros.
            read, self._writes = padded_columns(write, read, self.size, source_starts[-1]), None
        self._reads = IndexMap(read, source_starts[-1] + 1)
        self.num_terms = read.size

    def __call__(self, tables: Tensor) -> Tensor:
        """``[source entries, B]`` -> ``[target entries, B]``."""
        terms = self._reads.take(torch.cat([tables, torch.zeros_like(tables[:1])]), 0)
        if self._writes is None:
            return terms.unflatten(0, (-1, self.size)).sum(0)
        return self._writes.sum(terms, 0)


@dataclass(frozen=True, eq=False)
class Round:
    buckets: Products  # all the tables of each variable that goes, with that variable last
    merge: Products  # the old pool followed by the buckets' sums -> the new pool
    pool: TableScopes
    scopes: Sequence[Scope]  # of the buckets
    states: int  # of each variable that goes


@planned
def peel(structure: Structure) -> tuple[list[Round], TableScopes]:
    """The rounds, and what is left after them. They start from the fields followed by the factors."""
    singles = [(variable,) for variable in range(structure.num_variables)]
    sizes = None if structure.is_binary else structure.sizes
    pool, rounds = TableScopes([*singles, *map(tuple, structure.scopes)], sizes), []
    while len(chosen := _loose(pool)) >= max(_LEAST_COUNT, _LEAST_SHARE * len(pool.adjacency)):
        rounds.append(_remove(pool, chosen))
        pool = rounds[-1].pool
    return rounds, pool


def _loose(pool: TableScopes) -> list[int]:
    """Variables, no two adjacent, whose removal leaves a minor of the graph and so cannot widen it.

    They all have the number of states that is most common among such variables.
    """
    adjacency, chosen, blocked = pool.adjacency, [], set[int]()
    few = [
        node
        for node, others in adjacency.items()
        if len(others) <= 1 or (len(others) <= 3 and pool.size([node, *others]) <= _LARGEST_BUCKET)
    ]
    if few and pool.sizes:
        states = mode(pool.sizes[node] for node in few)
        few = [node for node in few if pool.sizes[node] == states]
    for node in sorted(few, key=lambda node: len(adjacency[node])):
        others = adjacency[node]
        if node not in blocked and (len(others) < 3 or any(others & adjacency[other] for other in others)):
            chosen.append(node)
            blocked |= others
    return chosen


def _remove(pool: TableScopes, chosen: list[int]) -> Round:
    buckets: dict[int, list[int]] = {node: [] for node in chosen}
    kept: list[int] = []
    for index, scope in enumerate(pool.scopes):
        next((buckets[node] for node in scope if node in buckets), kept).append(index)
    sums = [tuple(pool.adjacency[node]) for node in chosen]
    sources = [*pool.scopes, *sums]
    merged = defaultdict(list)
    for index in (*kept, *range(len(pool.scopes), len(sources))):
        merged[tuple(sorted(sources[index]))].append(index)
    scopes = sorted(merged, key=lambda scope: (len(scope), pool.size(scope)))
    targets = [(*scope, node) for scope, node in zip(sums, chosen, strict=True)]
    return Round(
        Products(pool.scopes, targets, list(buckets.values()), pool.sizes),
        Products(sources, scopes, [merged[scope] for scope in scopes], pool.sizes),
        TableScopes(scopes, pool.sizes),
        targets,
        pool.size(chosen[:1]),
    )
