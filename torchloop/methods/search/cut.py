"""A best state as a minimum cut, for couplings that some flips of spins make all attractive.

A state's score is a constant less twice the weight of the edges that it cuts, where a positive field joins
its variable to a source that is up, and a negative one to a sink.
"""

from typing import Any

import numpy as np

from torchloop.methods.search.signs import satisfying_states

_CAPACITY_BITS = 29  # SciPy's flows are int32, and an arc's residual can be twice its capacity
_ROUNDING = 2.0**-50
_SOURCE, _SINK = 0, 1


def best_by_cut(edges: np.ndarray, couplings: np.ndarray, fields: np.ndarray) -> np.ndarray | None:
    """For one instance: a best state ``[N]``, or None if its couplings are frustrated."""
    edges, couplings = edges[couplings != 0], couplings[couplings != 0]
    if (flipped := satisfying_states(len(fields), edges, couplings < 0)) is None:
        return None
    fields, nodes = np.where(flipped, -fields, fields), np.arange(len(fields)) + 2
    tails = np.concatenate([*(edges + 2).T, np.where(fields > 0, _SOURCE, nodes)])
    heads = np.concatenate([*(edges + 2).T[::-1], np.where(fields > 0, nodes, _SINK)])
    capacities = np.abs(np.concatenate([couplings, couplings, fields]))
    return _source_side(_graph(len(fields) + 2, tails, heads, capacities))[2:] ^ flipped


def _source_side(graph: Any) -> np.ndarray:
    """The nodes on the source's side of a cut that is minimal up to the rounding of its weight.

    SciPy needs integer capacities. They are rounded down, so its flow is feasible, and the capacity that the
    flow leaves on the cut (the gap) bounds the cut's excess. No minimum cut crosses an arc with more than the
    gap left. That settles nearly every node, and the rest are solved again in a finer unit.
    """
    from scipy.sparse.csgraph import maximum_flow

    node_of, gap, flowed = np.arange(graph.shape[0]), graph[[_SOURCE]].sum(), 0.0
    side = node_of == _SOURCE
    while gap > _ROUNDING * flowed:
        graph.data = np.minimum(graph.data, 2 * gap)
        exponent = _CAPACITY_BITS - np.frexp(graph.data.max())[1]
        whole = _with_data(graph, np.ldexp(graph.data, exponent).astype(np.int32))
        found = maximum_flow(whole, _SOURCE, _SINK)
        flowed += np.ldexp(float(found.flow_value), -exponent)
        graph = graph - _with_data(found.flow, np.ldexp(found.flow.data.astype(float), -exponent))
        side = _reached(whole - found.flow > 0, _SOURCE)
        arcs = graph.tocoo()
        gap = arcs.data[side[arcs.row] & ~side[arcs.col]].sum()
        if gap > _ROUNDING * flowed:
            merged = _merged(graph > gap)
            graph = _graph(merged.max() + 1, merged[arcs.row], merged[arcs.col], arcs.data)
            node_of, side = merged[node_of], np.arange(merged.max() + 1) == _SOURCE
            gap *= graph.shape[0] > 2
    return side[node_of]


def _merged(uncut: Any) -> np.ndarray:
    """New numbers for the nodes: what the ``uncut`` arcs tie to the source or the sink becomes part of it."""
    above, below = _reached(uncut, _SOURCE), _reached(uncut.T, _SINK)
    return np.where(above, _SOURCE, np.where(below, _SINK, np.cumsum(~above & ~below) + 1))


def _graph(count: int, tails: np.ndarray, heads: np.ndarray, capacities: np.ndarray) -> Any:
    from scipy.sparse import csr_array

    kept = (tails != heads) & (capacities > 0) & (heads != _SOURCE) & (tails != _SINK)
    ends = tails[kept].astype(np.int32), heads[kept].astype(np.int32)
    return csr_array((capacities[kept], ends), shape=(count, count))


def _with_data(graph: Any, data: np.ndarray) -> Any:
    return type(graph)((data, graph.indices, graph.indptr), shape=graph.shape)


def _reached(arcs: Any, root: int) -> np.ndarray:
    from scipy.sparse.csgraph import breadth_first_order

    reached = np.zeros(arcs.shape[0], bool)
    reached[breadth_first_order(arcs, root, return_predecessors=False)] = True
    return reached
