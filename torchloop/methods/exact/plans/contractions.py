"""Variable elimination as a fixed list of contractions of two tables.

A table is ``[entries, B]``. Tables are numbered: first the leaves, which are products of a few factors,
then the result of each step.
"""

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from itertools import accumulate

from torchloop.methods.exact.plans.peeling import Products, TableScopes, peel
from torchloop.methods.exact.plans.variable_order import Order, best_order
from torchloop.planning.layout import Scope
from torchloop.planning.structure import Structure
from torchloop.support.caching import planned

_LEAF_ENTRIES = 1 << 6
# From this many entries on, a table waits for several sums and takes them in one matrix product.
_LARGE = 1 << 12
_MAX_DEFERRED = 4
_MAX_SMALL = 1 << 10
_SUMS_BETWEEN_RESCALINGS = 8
# Up to this many entries, differentiation keeps every table instead of computing some again.
_KEEP_ALL = 1 << 21


@dataclass(frozen=True)
class View:
    """``table.view(*split, B).permute(*axes, -1).reshape(*shape, B)``."""

    table: int
    split: tuple[int, ...]
    axes: tuple[int, ...]
    shape: tuple[int, ...]


@dataclass(frozen=True)
class Step:
    """The product of one or two views, summed over some variables.

    The views broadcast and the sum is over their first axis; or, for a matrix product, they are
    ``[shared, summed, own]`` and the result is ``[shared, left's own, right's own]``.
    """

    left: View
    right: View | None
    is_matrix_product: bool
    rescales: bool
    summed: Scope
    scope: Scope  # of the result
    size: int  # its entries

    @property
    def operands(self) -> list[int]:
        return [self.left.table] if self.right is None else [self.left.table, self.right.table]


@dataclass(frozen=True, eq=False)
class Contractions:
    leaves: Products
    leaf_sizes: list[int]
    steps: list[Step]
    segments: list[range]  # runs of steps that differentiation computes again
    peak: int  # entries alive at once when only the value is wanted
    peak_kept: int  # and when it is differentiated


@planned
def elimination_order(structure: Structure) -> Order:
    """For the variables that peeling leaves."""
    core = peel(structure)[1]
    return best_order(core.adjacency, core.sizes)


@planned
def contractions(structure: Structure, matrix_products: bool) -> Contractions:
    pool, order = peel(structure)[1], elimination_order(structure).variables
    position = {variable: index for index, variable in enumerate(order)}
    factors: dict[int, list[int]] = {variable: [] for variable in order}
    for index, scope in enumerate(pool.scopes):
        if scope:
            factors[min(scope, key=position.__getitem__)].append(index)
    leaves = {variable: _pack(pool, factors[variable], position) for variable in order}
    builder = _Builder(
        [scope for variable in order for scope, _ in leaves[variable]], pool.size, matrix_products
    )
    waiting: dict[int, list[_Pending]] = {variable: [] for variable in order}
    numbers = iter(range(len(builder.scopes)))
    for variable in order:
        own = [_Pending(next(numbers), set(scope)) for scope, _ in leaves[variable]]
        result = builder.sum_out(variable, own + waiting.pop(variable))
        if result.scope:
            waiting[min(result.scope, key=position.__getitem__)].append(result)
        else:
            builder.finish(result, True)
    return _assemble(pool, [members for variable in order for _, members in leaves[variable]], builder)


def _pack(pool: TableScopes, factors: list[int], position: dict[int, int]) -> list[tuple[Scope, list[int]]]:
    """One variable's factors as a few leaves: each one's scope and members."""
    packs: list[tuple[set[int], list[int]]] = []
    for factor in factors:
        scope = set(pool.scopes[factor])
        if not packs or pool.size(packs[-1][0] | scope) > _LEAF_ENTRIES:
            packs.append((set(), []))
        packs[-1][0].update(scope)
        packs[-1][1].append(factor)
    return [(tuple(sorted(scope, key=position.__getitem__)), members) for scope, members in packs]


@dataclass
class _Pending:
    """A table on ``scope``: ``table`` itself, or its product with ``small`` once ``deferred`` are summed."""

    table: int
    scope: set[int]
    small: int | None = None
    deferred: set[int] = field(default_factory=set)
    sums: int = 0  # since it was last rescaled


class _Builder:
    def __init__(
        self, leaf_scopes: list[Scope], size: Callable[[Collection[int]], int], matrix_products: bool
    ) -> None:
        self.scopes, self.size, self.matrix_products = leaf_scopes, size, matrix_products
        self.steps: list[Step] = []

    def sum_out(self, variable: int, operands: list[_Pending]) -> _Pending:
        *others, largest = sorted(operands, key=lambda operand: self.size(operand.scope))
        scope = largest.scope.union(*(other.scope for other in others)) - {variable}
        small = None
        for other in others:
            table = self.finish(other, True)
            small = table if small is None else self._contract(table, small, set(), False)
        if largest.small is not None and small is not None and self._has_room(largest, small):
            deferred = {variable}.intersection(self.scopes[largest.table])
            small = self._contract(largest.small, small, {variable} - deferred, False)
            return _Pending(largest.table, scope, small, largest.deferred | deferred, largest.sums + 1)
        sums = largest.sums if largest.sums < _SUMS_BETWEEN_RESCALINGS else 0
        return _Pending(self.finish(largest, not sums), scope, small, {variable}, sums + 1)

    def _has_room(self, pending: _Pending, extra: int) -> bool:
        assert pending.small is not None
        large, small = (
            self.size(self.scopes[pending.table]),
            {*self.scopes[pending.small], *self.scopes[extra]},
        )
        return (
            self.matrix_products
            and large >= _LARGE
            and len(pending.deferred) < _MAX_DEFERRED
            and pending.sums < 2 * _SUMS_BETWEEN_RESCALINGS
            and self.size(small) <= min(_MAX_SMALL, large // 16)
        )

    def finish(self, pending: _Pending, rescales: bool) -> int:
        if not pending.deferred:
            return pending.table
        return self._contract(pending.table, pending.small, pending.deferred, rescales)

    def _contract(self, left: int, right: int | None, summed: set[int], rescales: bool) -> int:
        if right is not None and self.size(self.scopes[right]) > self.size(self.scopes[left]):
            left, right = right, left
        first, second = self.scopes[left], () if right is None else self.scopes[right]
        gone = [variable for variable in first if variable in summed]
        new = [variable for variable in second if variable not in first]
        is_matrix_product = self.matrix_products and bool(second and gone) and self.size(first) >= _LARGE
        if is_matrix_product:
            shared = [variable for variable in first if variable in second and variable not in summed]
            own = [variable for variable in first if variable not in second]
            scope, left_axes, right_axes = shared + own + new, [shared, gone, own], [shared, gone, new]
        else:
            # New variables take the place of the summed one, which keeps long runs of the others contiguous.
            place = first.index(gone[0]) if gone else 0
            scope = [*first[:place], *new, *first[place + len(gone) :]]
            runs = [gone, *_runs(scope, first, second)]
            left_axes = [[variable for variable in run if variable in first] for run in runs]
            right_axes = [[variable for variable in run if variable in second] for run in runs]
        views = self._view(left, left_axes), None if right is None else self._view(right, right_axes)
        self.steps.append(
            Step(*views, is_matrix_product, rescales, tuple(gone), tuple(scope), self.size(scope))
        )
        self.scopes.append(tuple(scope))
        return len(self.scopes) - 1

    def _view(self, table: int, axes: list[list[int]]) -> View:
        scope = self.scopes[table]
        runs = [run for axis in axes for run in _runs(axis, scope)]
        stored = sorted(runs, key=lambda run: scope.index(run[0]))
        split, shape = (tuple(map(self.size, part)) for part in (stored, axes))
        return View(table, split, tuple(map(stored.index, runs)), shape)


def _runs(variables: list[int], *scopes: Scope) -> list[list[int]]:
    """``variables`` cut into runs that each of ``scopes`` either lacks or holds side by side."""
    places = [{variable: place for place, variable in enumerate(scope)} for scope in scopes]
    runs: list[list[int]] = []
    for variable in variables:
        if runs and all(place.get(variable, -1) == place.get(runs[-1][-1], -2) + 1 for place in places):
            runs[-1].append(variable)
        else:
            runs.append([variable])
    return runs


def _assemble(pool: TableScopes, members: list[list[int]], builder: _Builder) -> Contractions:
    steps, sizes = builder.steps, [*map(pool.size, builder.scopes)]
    leaves = Products(pool.scopes, builder.scopes[: len(members)], members, pool.sizes)
    inputs = [sum(sizes[table] for table in step.operands) for step in steps]
    changes = (step.size - used for step, used in zip(steps, inputs, strict=True))
    alive = list(accumulate(changes, initial=leaves.size))
    by_state = not builder.matrix_products and pool.sizes is not None
    terms = [step.size * (step.left.shape[0] if by_state else 1) for step in steps]
    work = [own + used for own, used in zip(terms, inputs, strict=True)]
    # Segments of the geometric mean of one table and all of them need the least memory.
    allowance = max(_KEEP_ALL, math.isqrt(sum(work) * max(alive)))
    starts, load = [0], 0
    for index, entries in enumerate(work):
        if load and load + entries > allowance:
            starts, load = [*starts, index], 0
        load += entries
    segments = [range(*ends) for ends in zip(starts, [*starts[1:], len(steps)], strict=True)]
    peak = max((before + entries for before, entries in zip(alive, work, strict=False)), default=0)
    kept = sum(alive[start] for start in starts) + min(allowance, sum(work))
    return Contractions(leaves, sizes[: len(members)], steps, segments, peak, peak + kept)
