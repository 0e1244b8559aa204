"""Where the levels of a skew elimination keep what they pass to each other.

The pool is one vector per instance: a zero, the matrix's entries, then what each level leaves above the
diagonal. A row is a half-edge and comes from one child only, so every value goes to exactly one place in one
front. Assembling a front and its adjoint are therefore both plain gathers.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from torchloop.sparse.fronts import Fronts
from torchloop.sparse.levels import Level, plan_levels
from torchloop.support.caching import planned


@dataclass(frozen=True, eq=False)
class PooledLevel:
    level: Level
    reads: np.ndarray  # [members, size, size]: each entry's place in the pool, or 0
    left: slice  # the places that this level writes
    left_entries: np.ndarray  # and the flat entries of its fronts that go there
    pivots: slice  # its [steps, members] among all pivots

    @property
    def shape(self) -> tuple[int, ...]:
        return self.reads.shape

    @cached_property
    def writes(self) -> np.ndarray:
        """Like ``reads``, for what is left after the elimination."""
        places = np.zeros(self.reads.size, np.int64)
        places[self.left_entries] = np.arange(self.left.start, self.left.stop)
        return places.reshape(self.shape)

    @cached_property
    def left_mirrored(self) -> np.ndarray:
        """The mirror images of ``left_entries``, below the diagonal."""
        member, row, column = np.unravel_index(self.left_entries, self.shape)
        return (member * self.level.size + column) * self.level.size + row

    @cached_property
    def read_entries(self) -> np.ndarray:
        return np.flatnonzero(self.reads)

    @cached_property
    def read_places(self) -> np.ndarray:
        return self.reads.ravel()[self.read_entries]


@dataclass(frozen=True, eq=False)
class Pool:
    levels: list[PooledLevel]
    size: int
    num_pivots: int  # with those that pad a level, which are 1
    widest: int  # entries of the largest level
    num_kept: int  # entries of all pivot rows, which the adjoint needs


@planned
def plan_pool(fronts: Fronts) -> Pool:
    levels, nothing = plan_levels(fronts, True), np.zeros(0, np.int64)
    sources = [level.assembly.sources for level in levels]
    handed = [np.sort(np.concatenate([own.get(k, nothing) for own in sources])) for k in range(len(levels))]
    starts = np.cumsum([1 + len(fronts.entry_ids), *map(len, handed)]).tolist()
    pooled, pivot = [], 0
    for number, level in enumerate(levels):
        places = [
            1 + taken if source < 0 else starts[source] + handed[source].searchsorted(taken)
            for source, taken in sources[number].items()
        ]
        reads = np.zeros((len(level.members), level.size, level.size), np.int64)
        reads.ravel()[level.assembly.placement.index] = np.concatenate([nothing, *places])
        width = max(1, level.size - level.pivots)
        member, row, column = np.unravel_index(handed[number], (len(level.members), width, width))
        entries = (member * level.size + row + level.pivots) * level.size + column + level.pivots
        pivots = slice(pivot, pivot := pivot + len(level.members) * level.pivots // 2)
        pooled.append(PooledLevel(level, reads, slice(*starts[number : number + 2]), entries, pivots))
    widest = max((part.reads.size for part in pooled), default=0)
    kept = sum(len(level.members) * level.pivots * level.size for level in levels)
    return Pool(pooled, starts[-1], pivot, widest, kept)
