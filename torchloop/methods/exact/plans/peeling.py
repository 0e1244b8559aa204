"""Summing out many loosely connected variables at once.

Trees, chains and the rims of hubs shrink by a constant share a round, so they take a logarithmic number of
tensor operations. Tables lie end to end in one flat pool, the last variable of a scope changing fastest.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, groupby

import torch
from torch import Tensor

from torchloop.methods.exact.plans.variable_order import Adjacency
from torchloop.planning.layout import Scope, matching_entries, table_starts
from torchloop.planning.structure import Structure
from torchloop.support.caching import planned
from torchloop.support.indexing import IndexMap
from torchloop.support.ragged import padded_columns

# A round touches the whole pool, so it must remove at least this many variables, and this share of them.
_LEAST_COUNT = 8
_LEAST_SHARE = 1 / 16


class TableScopes:
    """The scopes of a pool's tables: by rising arity, no two on one set, and one for each variable alone."""

    def __init__(self, scopes: Sequence[Scope]) -> None:
        self.scopes = scopes

    @cached_property
    def runs(self) -> list[tuple[int, int]]:
        """``(arity, number of tables)``."""
        return [(arity, len(list(run))) for arity, run in groupby(map(len, self.scopes))]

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
        self, sources: Sequence[Scope], targets: Sequence[Scope], members: Sequence[Sequence[int]]
    ) -> None:
        source_starts, target_starts = table_starts(sources), table_starts(targets)
        self.size = target_starts.pop()
        read, write = matching_entries(
            (sources[member], source_starts[member], target, start)
            for target, start, own in zip(targets, target_starts, members, strict=True)
            for member in own
        )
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


@planned
def peel(structure: Structure) -> tuple[list[Round], TableScopes]:
    """The rounds, and what is left after them. They start from the fields followed by the factors."""
    singles = [(variable,) for variable in range(structure.num_variables)]
    pool, rounds = TableScopes([*singles, *map(tuple, structure.scopes)]), []
    while len(chosen := _loose(pool.adjacency)) >= max(_LEAST_COUNT, _LEAST_SHARE * len(pool.adjacency)):
        rounds.append(_remove(pool, chosen))
        pool = rounds[-1].pool
    return rounds, pool


def _loose(adjacency: Adjacency) -> list[int]:
    """Variables, no two adjacent, whose removal leaves a minor of the graph and so cannot widen it."""
    chosen, blocked = [], set[int]()
    few = [node for node, others in adjacency.items() if len(others) <= 3]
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
    scopes = sorted(merged, key=len)
    targets = [(*scope, node) for scope, node in zip(sums, chosen, strict=True)]
    return Round(
        Products(pool.scopes, targets, list(buckets.values())),
        Products(sources, scopes, [merged[scope] for scope in scopes]),
        TableScopes(scopes),
        targets,
    )
