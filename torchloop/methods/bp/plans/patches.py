"""Compact pieces of a pairwise graph, each large enough to order by itself."""

import math

import numpy as np

from torchloop.planning.structure import Structure
from torchloop.support.caching import planned
from torchloop.support.traversal import BreadthFirst

_EDGES = 96  # in fewer, a spin glass too often looks like a ferromagnet
_MOST = 32


@planned
def patches(structure: Structure) -> np.ndarray:
    """``[patches, edges]``: the edges nearest to each of a few centres, which are spread over the graph."""
    search, count = BreadthFirst(structure.neighbours), len(structure.edges)
    size, rank = min(count, max(_EDGES, count // _MOST)), np.empty(structure.num_variables, np.int64)
    reach, balls = math.isqrt(size), []
    for root in range(structure.num_variables):
        if search.depth[root] < 0:
            balls += search.tree(root, reach)
    rank[balls] = np.arange(len(rank))
    order = np.argsort(rank[structure.edges].min(1), kind="stable")
    firsts = np.linspace(0, count - size, -(-count // size)).astype(np.int64)
    return order[firsts[:, None] + np.arange(size)]
