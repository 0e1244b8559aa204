"""Cycle inequalities: around any cycle, the number of neighbouring spins that differ is even.

Mark an odd number of a cycle's links. No state differs on exactly the marked ones, so the sum of ``1 - d``
over those and of ``d`` over the others is at least 1, where ``d`` says whether a link's spins differ.
"""

from typing import Any

import numpy as np

from torchloop.methods.search.program import Links

_LEAST_VIOLATION = 1e-3
_STEP = 1e-5  # Each link adds this to a path's length, so that of two equal cycles the shorter one is found.
_MOST_DISTANCES = 1 << 21  # One search keeps a distance from each of its starting nodes to every node.


def violated_cycles(links: Links, values: np.ndarray, random: np.random.Generator) -> tuple[Any, np.ndarray]:
    """A matrix and a vector such that ``matrix @ x >= vector`` holds in every state but not for ``values``.

    The graph is copied twice, and a marked link leads from one copy to the other. A path from a node to its
    own copy is then a cycle with an odd number of marks, and the path's length is the inequality's sum.
    """
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import dijkstra

    count, (first, second) = 2 * int(links.ends.max()) + 2, 2 * links.ends.T
    second, own = second + links.is_negated, values[links.columns].clip(0, 1)
    tails = np.concatenate([first, first ^ 1, first, first ^ 1]).astype(np.int32)
    heads = np.concatenate([second, second ^ 1, second ^ 1, second]).astype(np.int32)
    arcs = np.concatenate([tails, heads]), np.concatenate([heads, tails])
    lengths = csr_array(
        (np.tile(np.concatenate([own, own, 1 - own, 1 - own]), 2) + _STEP, arcs), (count, count)
    )
    # An arc's term is its link's column, counted from 1, and is negative if the length is 1 - value.
    terms = csr_array((np.tile(np.outer([1, 1, -1, -1], links.columns + 1).ravel(), 2), arcs), (count, count))
    starts = 2 * random.permutation(count // 2)[: max(16, _MOST_DISTANCES // count)]
    distances, before = dijkstra(
        lengths, indices=starts, return_predecessors=True, limit=1 - _LEAST_VIOLATION
    )
    paths = np.flatnonzero(np.isfinite(distances[np.arange(len(starts)), starts + 1]))
    nodes, steps = starts[paths] + 1, [np.zeros((2, 0), np.int64)]
    while len(paths):
        earlier = before[paths, nodes]
        steps.append(np.stack([paths, terms[earlier, nodes]]))
        paths, nodes = (each[earlier != starts[paths]] for each in (paths, earlier))
    # A path may walk out to its cycle and come back the same way. Those links cancel.
    used, times = np.unique(np.concatenate(steps, 1), axis=1, return_counts=True)
    rows, signed = used[:, times % 2 == 1].astype(np.int32)
    matrix = csr_array((np.sign(signed) * 1.0, (rows, np.abs(signed) - 1)), (len(starts), len(values)))
    right, found = 1.0 - np.bincount(rows, signed < 0, len(starts)), np.unique(rows)
    distinct = found[np.unique((matrix @ random.random(len(values)))[found], return_index=True)[1]]
    return matrix[distinct], right[distinct]
