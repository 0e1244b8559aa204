"""The region graph of the cluster variation method.

Outer regions are the maximal factors and short loops, and inner regions are all their intersections. A table
over the outer regions is ``[regions, states, B]``, padded to the largest. Bit j of a state is
the region's j-th variable.
"""

from collections import defaultdict
from dataclasses import dataclass
from functools import cache, partial
from itertools import count, islice

import networkx as nx
import numpy as np

from torchloop.baselines.plans.circuits import circuits
from torchloop.errors import TooLargeError
from torchloop.planning.structure import Structure
from torchloop.support.caching import planned
from torchloop.support.indexing import IndexMap
from torchloop.support.ragged import run_owners

MAX_REGIONS = 50_000
_MAX_COMPARISONS = 10_000_000
_MAX_NUMBERS = 2**26
_REMEDY = "Use a smaller `loop_length`, or TreeEP(), BP() or Pfaffian()."

Region = frozenset[int]


@dataclass(frozen=True, eq=False)
class Marginaliser:
    """Sums from outer regions to sets of variables. A slot is one entry of one set in one outer region."""

    matrix: np.ndarray  # [regions, slots, states] of 0 and 1
    entries: IndexMap  # slot -> entry of the sets' tables; unused slots go to an extra last entry
    shares: np.ndarray  # [entries, 1]: one over the number of slots
    sets: IndexMap  # entry -> set; the last entry has a set of its own


@dataclass(frozen=True, eq=False)
class RegionGraph:
    padding: np.ndarray  # [regions, states, 1] bool
    parameters: Marginaliser  # to each variable, then each factor
    constraints: tuple[Marginaliser, ...]  # inner regions that imply consistency, in non-overlapping groups
    inner: Marginaliser  # inner regions that count
    counting: np.ndarray  # [inner sets, 1]
    step: float  # the share of an outer step that is sure to lower the free energy


@planned
def region_graph(structure: Structure, loop_length: int) -> RegionGraph:
    outer = _outer_regions(structure, loop_length)
    containing = _Supersets(outer)
    inner = sorted(_intersections(outer, containing), key=lambda region: (-len(region), sorted(region)))
    parents, above = {region: containing(region) for region in inner}, _Supersets(inner)
    ancestors = {region: [inner[k] for k in above(region) if inner[k] != region] for region in inner}
    counting: dict[Region, int] = {}
    for region in inner:
        counting[region] = 1 - len(parents[region]) - sum(counting[other] for other in ancestors[region])
    counted = [region for region in inner if counting[region]]
    sizes = np.array([len(region) for region in outer], dtype=np.int64)
    states = 1 << int(sizes.max(initial=0))
    marginaliser = partial(_marginaliser, containing, states)
    variables = [[variable] for variable in range(structure.num_variables)]
    return RegionGraph(
        parameters=marginaliser(variables + structure.scopes),
        padding=(np.arange(states) >= 1 << sizes[:, None])[..., None],
        constraints=tuple(marginaliser(group) for group in _constraint_groups(parents, ancestors)),
        inner=marginaliser([sorted(region) for region in counted]),
        counting=np.array([*(counting[region] for region in counted), 0], dtype=float)[:, None],
        step=_safe_step(counting, parents, ancestors),
    )


class _Supersets:
    def __init__(self, regions: list[Region]) -> None:
        self.regions, self.at = regions, defaultdict[int, list[int]](list)
        for index, region in enumerate(regions):
            for variable in region:
                self.at[variable].append(index)

    def __call__(self, region: Region) -> list[int]:
        rarest = min((self.at[variable] for variable in region), key=len)
        return [index for index in rarest if region <= self.regions[index]]


def _require(amount: int, limit: int, what: str) -> None:
    if amount > limit:
        raise TooLargeError(f"`model` needs more than CVM's limit of {limit:,} {what}. {_REMEDY}")


def _outer_regions(structure: Structure, loop_length: int) -> list[Region]:
    found = {frozenset(scope) for scope in structure.scopes}
    found.update(frozenset([variable]) for variable in np.flatnonzero(structure.degrees == 0).tolist())
    loops = islice(circuits(structure.neighbours, loop_length, _REMEDY), MAX_REGIONS + 1)
    listed = [*found, *map(frozenset, loops)]
    _require(len(listed), MAX_REGIONS, "factors and loops")
    listed = sorted(set(listed), key=sorted)
    containing = _Supersets(listed)
    _require(sum(len(regions) ** 2 for regions in containing.at.values()), _MAX_COMPARISONS, "overlaps")
    return [region for region in listed if len(containing(region)) == 1]


def _intersections(outer: list[Region], containing: _Supersets) -> set[Region]:
    found, queue, comparisons = set[Region](), list(outer), 0
    for region in queue:
        touching = [index for variable in region for index in containing.at[variable]]
        comparisons += len(touching)
        fresh = {region & outer[index] for index in set(touching)} - found - {region}
        found |= fresh
        queue += fresh
        _require(comparisons, _MAX_COMPARISONS, "overlaps")
        _require(len(found), MAX_REGIONS, "inner regions")
    return found


def _constraint_groups(
    parents: dict[Region, list[int]], ancestors: dict[Region, list[Region]]
) -> list[list[list[int]]]:
    """The regions on which larger ones do not already make the outer regions agree, greedily coloured."""
    groups, taken = defaultdict[int, list[list[int]]](list), defaultdict[int, set[int]](set)
    for region, own in parents.items():
        agreeing = nx.utils.UnionFind(own)
        for larger in ancestors[region]:
            agreeing.union(*parents[larger])
        if len({agreeing[parent] for parent in own}) > 1:
            colour = next(colour for colour in count() if all(colour not in taken[parent] for parent in own))
            groups[colour].append(sorted(region))
            for parent in own:
                taken[parent].add(colour)
    return list(groups.values())


def _safe_step(
    counting: dict[Region, int], parents: dict[Region, list[int]], ancestors: dict[Region, list[Region]]
) -> float:
    """Linearising the inner entropies bounds the free energy if larger regions of negative counting number
    outweigh each positive one. What they leave over weighs on the outer regions, and shortens the step."""
    spare = {region: max(0.0, -number) for region, number in counting.items()}
    excess = defaultdict[int, float](float)
    for region, number in counting.items():
        if number > 0:
            available = sum(spare[larger] for larger in ancestors[region])
            for larger in ancestors[region]:
                spare[larger] *= 1 - number / max(available, number)
            for parent in parents[region]:
                excess[parent] += max(0.0, number - available) / len(parents[region])
    return 1 / (1 + max(excess.values(), default=0.0))


def _marginaliser(containing: _Supersets, states: int, sets: list[list[int]]) -> Marginaliser:
    outer, sizes = containing.regions, [1 << len(members) for members in sets]
    used, links, total = [0] * len(outer), [], 0
    for members, size in zip(sets, sizes, strict=True):
        for parent in containing(frozenset(members)):
            order = sorted(outer[parent])
            links.append((parent, used[parent], total, tuple(map(order.index, members))))
            used[parent] += size
        total += size
    shape = (len(outer), max(used, default=0))
    _require(shape[0] * shape[1] * states, _MAX_NUMBERS, "numbers in its region tables")
    matrix, entry = np.zeros((*shape, states)), np.full(shape, total)

    @cache
    def block(bits: tuple[int, ...]) -> np.ndarray:
        index = sum((np.arange(states) >> bit & 1) << place for place, bit in enumerate(reversed(bits)))
        return np.arange(1 << len(bits))[:, None] == index

    for parent, slot, first, bits in links:
        size = 1 << len(bits)
        matrix[parent, slot : slot + size] = block(bits)
        entry[parent, slot : slot + size] = range(first, first + size)
    shares = 1 / np.bincount(entry.ravel(), minlength=total + 1).clip(1)[:, None]
    owners = run_owners([*sizes, 1])
    return Marginaliser(matrix, IndexMap(entry, total + 1), shares, IndexMap(owners, len(sets) + 1))
