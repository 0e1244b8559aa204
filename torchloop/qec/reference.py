"""A likely error with given detection events, by clusters that grow from them until each is even.

This is the union-find decoder, with weights. Its answer does not change any result, but the better it is, the
fewer digits the sum over cycles loses.
"""

from typing import Any, NamedTuple

import numpy as np

from torchloop.kernels.private_numba import kernel, subroutine
from torchloop.kernels.threads import run_on_threads
from torchloop.qec.plan import Component
from torchloop.support.caching import planned

_EDGES_PER_THREAD = 20_000


class _Graph(NamedTuple):
    """Edge e has the half-edges 2e and 2e + 1. The last node is the boundary."""

    node: np.ndarray  # by half-edge
    starts: np.ndarray  # by node, into the next
    half_edges: np.ndarray


class _Forest(NamedTuple):
    """By node. A cluster's own entries are at its root."""

    root: np.ndarray
    odd: np.ndarray  # of a cluster
    defect: np.ndarray  # of a node
    reached: np.ndarray  # the time, or -1
    parked: np.ndarray  # the head of a list of half-edges that wait for the cluster to grow again, or -1
    degree: np.ndarray
    link: np.ndarray  # the XOR of its half-edges in the forest


class _Queue(NamedTuple):
    """A heap of the times at which half-edges arrive at their far ends."""

    times: np.ndarray
    half_edges: np.ndarray
    following: np.ndarray  # by half-edge, in its list of parked ones
    remaining: np.ndarray  # by half-edge, while parked


def find_references(
    component: Component, events: np.ndarray, costs: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Errors ``[shots, edges]``, and whether each shot has one at all.

    ``events`` is ``[shots, detectors]``, and ``costs`` is ln((1 - p) / p), ``[shots or 1, edges]``.
    """
    graph, events, costs = _graph(component), np.ascontiguousarray(events), np.ascontiguousarray(costs)
    nodes, halves = len(graph.starts) - 1, len(graph.node)
    errors, possible = np.empty((len(events), halves // 2), bool), np.empty(len(events), bool)

    def work(index: int, count: int) -> None:
        forest = _Forest(*(np.empty(nodes, float if name == "reached" else int) for name in _Forest._fields))
        queue = _Queue(*(np.empty(halves, kind) for kind in (float, int, int, float)))
        own = slice(len(events) * index // count, len(events) * (index + 1) // count)
        own_costs = costs[own] if len(costs) > 1 else costs
        _find(graph, forest, queue, events[own], own_costs, errors[own], possible[own])

    run_on_threads(work, errors.size // _EDGES_PER_THREAD)
    return errors, possible


@planned
def _graph(component: Component) -> _Graph:
    node = component.ends.ravel()
    order = np.argsort(node, kind="stable")
    return _Graph(node, node[order].searchsorted(np.arange(len(component.detectors) + 2)), order)


@subroutine
def _push(queue: Any, count: int, time: float, half: int) -> int:
    at = count
    while at > 0 and queue.times[(at - 1) >> 1] > time:
        parent = (at - 1) >> 1
        queue.times[at], queue.half_edges[at] = queue.times[parent], queue.half_edges[parent]
        at = parent
    queue.times[at], queue.half_edges[at] = time, half
    return count + 1


@subroutine
def _pop(queue: Any, count: int) -> int:
    at, count = 0, count - 1
    while 2 * at + 1 < count:
        child = 2 * at + 1
        child += queue.times[child + 1] < queue.times[child]
        if queue.times[child] >= queue.times[count]:
            break
        queue.times[at], queue.half_edges[at] = queue.times[child], queue.half_edges[child]
        at = child
    queue.times[at], queue.half_edges[at] = queue.times[count], queue.half_edges[count]
    return count


@subroutine
def _root(forest: Any, node: int) -> int:
    while forest.root[node] != node:
        forest.root[node] = forest.root[forest.root[node]]
        node = forest.root[node]
    return node


@subroutine
def _spread(graph: Any, forest: Any, queue: Any, count: int, costs: Any, node: int) -> int:
    """Start along the edges of a node that has been reached. Growth from the far end meets it halfway."""
    now, own = forest.reached[node], _root(forest, node)
    for half in graph.half_edges[graph.starts[node] : graph.starts[node + 1]]:
        other, length = graph.node[half ^ 1], abs(costs[half >> 1])
        root = _root(forest, other)
        if length < np.inf and root != own:
            if forest.odd[root]:
                length = max(0.0, length - (now - forest.reached[other])) / 2
            count = _push(queue, count, now + length, half)
    return count


@subroutine
def _grow(graph: Any, forest: Any, queue: Any, costs: Any) -> bool:
    """Join clusters until none is odd, and say if that could be done. The boundary's is never odd."""
    boundary, count, odd = len(forest.root) - 1, 0, 0
    for node in range(boundary):
        if forest.odd[node]:
            count, odd = _spread(graph, forest, queue, count, costs, node), odd + 1
    while odd and count:
        now, half = queue.times[0], queue.half_edges[0]
        count = _pop(queue, count)
        here, there = graph.node[half], graph.node[half ^ 1]
        own, other = _root(forest, here), _root(forest, there)
        if own == other:
            continue
        if not forest.odd[own]:  # for the boundary's cluster, the wait never ends
            queue.following[half], forest.parked[own] = forest.parked[own], half
            queue.remaining[half] = now - forest.reached[here]
            continue
        for end in (half, half ^ 1):
            forest.degree[graph.node[end]] += 1
            forest.link[graph.node[end]] ^= end
        if other == boundary:
            forest.root[own], forest.odd[own], odd = other, 0, odd - 1
            continue
        forest.root[other] = own
        if forest.odd[other]:
            forest.odd[own], odd = 0, odd - 2
        elif forest.reached[there] < 0:
            forest.reached[there] = now
            count = _spread(graph, forest, queue, count, costs, there)
        else:
            waiting = forest.parked[other]
            while waiting >= 0:
                count = _push(queue, count, now + queue.remaining[waiting] / 2, waiting)
                waiting = queue.following[waiting]
    return odd == 0


@subroutine
def _peel(graph: Any, forest: Any, error: Any) -> None:
    """From the leaves inwards, a node that is still a defect hands that on to its neighbour."""
    boundary = len(forest.root) - 1
    for node in range(boundary):
        while node != boundary and forest.degree[node] == 1:
            half = forest.link[node]
            other = graph.node[half ^ 1]
            if forest.defect[node]:
                error[half >> 1] = not error[half >> 1]
                forest.defect[other] ^= 1
            forest.degree[node] = 0
            forest.degree[other] -= 1
            forest.link[other] ^= half ^ 1
            node = other


@kernel
def _find(graph: Any, forest: Any, queue: Any, events: Any, costs: Any, errors: Any, possible: Any) -> None:
    boundary = len(forest.root) - 1
    for shot in range(len(events)):
        error, own_costs = errors[shot], costs[min(shot, len(costs) - 1)]
        for node in range(boundary):
            forest.defect[node] = events[shot, node]
        for edge in range(len(error)):
            error[edge] = own_costs[edge] < 0
            if error[edge]:
                forest.defect[graph.node[2 * edge]] ^= 1
                forest.defect[graph.node[2 * edge + 1]] ^= 1
        forest.defect[boundary] = 0
        for node in range(boundary + 1):
            forest.root[node], forest.odd[node] = node, forest.defect[node]
            forest.reached[node] = forest.defect[node] - 1
            forest.parked[node], forest.degree[node], forest.link[node] = -1, 0, 0
        possible[shot] = _grow(graph, forest, queue, own_costs)
        _peel(graph, forest, error)
