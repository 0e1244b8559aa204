"""An order in which to sum variables out.

No one heuristic is good everywhere: sweeps find the width of a lattice, which greedy fill misses by half, and
greedy fill finds the branches of an irregular graph. Several are tried, for longer when more is at stake.
"""

import heapq
import math
import random
import statistics
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from torchloop.planning.layout import Sizes, table_size
from torchloop.support.traversal import BreadthFirst

Adjacency = dict[int, set[int]]

# Orders are abandoned beyond this width: one table would take 8 GiB.
MAX_WIDTH = 30
# A part of this many variables stands in for a large graph, so that a hopeless one is refused quickly.
_SAMPLE = 2500
# One more try takes about as long, per variable, as summing this many table entries.
_ENTRIES_PER_TRY = 50_000
_MAX_TRIES = 24


@dataclass(frozen=True)
class Order:
    variables: list[int]
    width: int  # the most variables in a table that a sum leaves behind; with many states, log2 of its size
    entries: float  # of all those tables together


def _cost(width: int, entries: float) -> float:
    """Work, and a price on width, since wide tables take memory and leave the caches."""
    return entries * 2 ** (min(width, MAX_WIDTH) / 2)


def best_order(adjacency: Adjacency, sizes: Sizes = None) -> Order:
    """The cheapest order found for each component. Past ``MAX_WIDTH`` only its ``width`` is meaningful."""
    variables, width, entries = list[int](), 0, 0.0
    rising = {node: sorted(others) for node, others in adjacency.items()}
    for component in BreadthFirst(rising).forest():
        own = {node: rising[node] for node in component}
        order = _order_component(
            {node: adjacency[node] for node in sorted(component)}, own, component[-1], sizes
        )
        variables += order.variables
        width, entries = max(width, order.width), entries + order.entries
    return Order(variables, width, entries)


def _order_component(adjacency: Adjacency, rising: dict[int, list[int]], far: int, sizes: Sizes) -> Order:
    levels = BreadthFirst(rising).tree(far)
    typical = 1.0 if sizes is None else statistics.fmean(math.log2(sizes[node]) for node in levels)
    frontier = _frontier_width(adjacency, levels)
    straight = _straight_sweeps(adjacency, rising, levels) if frontier <= 3 * MAX_WIDTH else []
    width = math.ceil(typical * min([frontier, *(_frontier_width(adjacency, order) for order in straight)]))
    best = Order(levels, width, math.inf)
    if best.width > MAX_WIDTH and len(levels) > 2 * _SAMPLE:
        part = set(BreadthFirst(rising).tree(levels[len(levels) // 2])[:_SAMPLE])
        if best_order({node: adjacency[node] & part for node in part}, sizes).width > MAX_WIDTH:
            return best
    for order in straight:
        best = _measure(adjacency, sizes, order, _cost(best.width, best.entries)) or best
    for tries, candidate in enumerate(_candidates(adjacency, levels), 1):
        best = _measure(adjacency, sizes, candidate, _cost(best.width, best.entries)) or best
        at_stake = best.entries if best.entries < math.inf else 0 if len(levels) > 1000 else math.inf
        if tries >= _MAX_TRIES or (tries >= 4 and at_stake < tries * len(levels) * _ENTRIES_PER_TRY):
            break
    # No order was within the limit, whatever the guess at the width says.
    return best if best.entries < math.inf else Order(levels, max(width, MAX_WIDTH + 1), math.inf)


def _candidates(adjacency: Adjacency, levels: list[int]) -> Iterator[Iterable[int]]:
    """Lazy orders, so that one that is already too dear is never finished."""
    generator = random.Random(0)
    yield _sweep(adjacency, levels[0])
    yield levels
    yield list(adjacency)
    while True:
        yield _least_fill(adjacency, generator)
        yield _sweep(adjacency, generator.choice(levels))
        yield _least_fill(adjacency, generator)


def _measure(adjacency: Adjacency, sizes: Sizes, order: Iterable[int], to_beat: float) -> Order | None:
    """The order's cost, with its variables rearranged so that each branch is finished before the next."""
    tables: dict[int, list[tuple[int, set[int]]]] = {}  # variable -> the tables left behind that hold it
    children: dict[int, list[int]] = {}
    used, width, entries = set[int](), 0, 0.0
    for node in order:
        scope = {other for other in adjacency[node] if other not in children}
        children[node] = []
        for child, table in tables.pop(node, ()):
            if child not in used:
                used.add(child)
                children[node].append(child)
                scope |= table
        scope.discard(node)
        size = table_size(scope, sizes)
        width = max(width, (size - 1).bit_length())
        if width > MAX_WIDTH or _cost(width, entries := entries + size) >= to_beat:
            return None
        for other in scope:
            tables.setdefault(other, []).append((node, scope))
    if len(children) < len(adjacency):
        return None
    backwards, stack = [], [node for node in children if node not in used]
    while stack:
        backwards.append(stack.pop())
        stack += children[backwards[-1]]
    return Order(backwards[::-1], width, entries)


def _frontier_width(adjacency: Adjacency, order: list[int]) -> int:
    reached, width = set[int](), 0
    for done, node in enumerate(order, 1):
        reached.update(adjacency[node], [node])
        width = max(width, len(reached) - done)
    return width


def _sweep(adjacency: Adjacency, root: int) -> Iterator[int]:
    """Grow one region, always by the oldest of the variables that add the fewest others to its boundary."""
    unreached = {node: len(others) for node, others in adjacency.items()}
    age: dict[int, int] = {}
    heap: list[tuple[int, int, int]] = []
    done = set()

    def reach(node: int) -> None:
        age[node] = len(age)
        heapq.heappush(heap, (unreached[node], age[node], node))
        for other in adjacency[node]:
            unreached[other] -= 1
            if other in age and other not in done:
                heapq.heappush(heap, (unreached[other], age[other], other))

    reach(root)
    while heap:
        node = heapq.heappop(heap)[2]
        if node not in done:
            done.add(node)
            yield node
            for other in sorted(adjacency[node]):
                if other not in age:
                    reach(other)


def _straight_sweeps(
    adjacency: Adjacency, rising: dict[int, list[int]], levels: list[int]
) -> list[list[int]]:
    """Sweeps along each side of a lattice, if its variables form triangles, as its edges do at a vertex.

    The other sweeps advance diagonally from a corner, which cuts twice as many edges as a straight line does.
    The variables on a straight line all have the same difference between their distances to two corners.
    """
    around = adjacency[levels[len(levels) // 2]]
    if not any(around & adjacency[other] for other in around):
        return []

    def distances(root: int) -> dict[int, int]:
        search = BreadthFirst(rising)
        search.tree(root)
        return search.depth

    first, opposite = distances(levels[0]), distances(levels[-1])
    apart = {node: min(first[node], opposite[node]) for node in levels}
    between = distances(max(levels, key=apart.__getitem__))
    third = distances(max(levels, key=lambda node: 2 * between[node] + apart[node]))
    keys = (
        {node: (third[node] - corner[node], direction * third[node]) for node in levels}
        for corner in (first, opposite)
        for direction in (1, -1)
    )
    return [list(_with_enclosed(adjacency, sorted(levels, key=key.__getitem__))) for key in keys]


def _with_enclosed(adjacency: Adjacency, order: list[int]) -> Iterator[int]:
    """``order``, with each variable moved up to the point where it adds no other to the boundary."""
    unreached = {node: len(others) + 1 for node, others in adjacency.items()}  # counting the variable itself
    reached, done = set[int](), set[int]()
    for node in order:
        ready = [node]
        for new in sorted((adjacency[node] | {node}) - reached):
            reached.add(new)
            for other in (new, *adjacency[new]):
                unreached[other] -= 1
                ready += [other] * (not unreached[other])
        yield from (each for each in dict.fromkeys(ready) if each not in done)
        done.update(ready)


def _least_fill(adjacency: Adjacency, generator: random.Random) -> Iterator[int]:
    """Always the variable whose neighbours lack the fewest links; stops early if all are too crowded."""
    graph = {node: set(others) for node, others in adjacency.items()}
    tie = {node: generator.random() for node in graph}

    def missing_links(node: int) -> int:
        others = graph[node]
        return (len(others) * (len(others) - 1) - sum(len(others & graph[other]) for other in others)) // 2

    fill = {node: missing_links(node) for node in graph if len(graph[node]) <= MAX_WIDTH}
    heap = [(count, tie[node], node) for node, count in fill.items()]
    heapq.heapify(heap)
    while heap:
        count, _, node = heapq.heappop(heap)
        if fill.get(node) != count:
            continue
        yield node
        others = graph.pop(node)
        del fill[node]
        changed = set(others)
        for first in others:
            graph[first].remove(node)
            for second in others - graph[first] - {first}:
                for witness in (graph[first] & graph[second]) - others:
                    if witness in fill:
                        fill[witness] -= 1
                        changed.add(witness)
                graph[first].add(second)
                graph[second].add(first)
        for other in others:
            fill.pop(other, None)
            if len(graph[other]) <= MAX_WIDTH:
                fill[other] = missing_links(other)
        for other in changed & fill.keys():
            heapq.heappush(heap, (fill[other], tie[other], other))
