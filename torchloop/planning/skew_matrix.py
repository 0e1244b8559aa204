"""Fisher's extension of the Forney graph, as the sparse skew matrix A with ``z_∅ = Pf A``.

Fisher's rules split each node a into one for each of its half-edges, and join every two of those with the
weight ``μ_{a;{b,c}}``, so that perfect matchings are 2-regular loops. Rows are therefore half-edges, and each
edge links its two rows with +1. Each node has a block over its half-edges in rotation order, holding 1 for a
variable and the legs' correlations for a factor. An edge's correlation scales the block entries of its first
half-edge. The empty loop has the sign +1, so the paper's sign correction ``sign(Pf B)`` is 1.
"""

from dataclasses import replace
from itertools import combinations

import numpy as np

from torchloop.planning.faces import (
    neighbours_of,
)
from torchloop.planning.forney import ForneyGraph, forney_graph
from torchloop.planning.structure import Structure
from torchloop.sparse.fronts import plan_fronts
from torchloop.sparse.skew import SkewMatrix
from torchloop.support.caching import planned
from torchloop.support.indexing import IndexMap


def row_scales(graph: ForneyGraph, num_pairs: int) -> tuple[IndexMap, np.ndarray]:
    """What scales each row's node block, as in ``SkewMatrix``: a correlation or 1, and a sign by twist.

    An extra, last row has the scale 1.
    """
    index = np.full(2 * len(graph.edge_pairs) + 1, num_pairs)
    index[:-1:2] = [num_pairs if pair < 0 else pair for pair in graph.edge_pairs]
    twists = np.ones((len(graph.twists), len(index)))
    twists[:, :-1:2] = graph.twists
    return IndexMap(index, num_pairs + 1), twists


@planned
def skew_matrix(structure: Structure, trivalent: bool = False, last: int | None = None) -> SkewMatrix:
    """In the plane, the two rows of the pair ``last`` can be kept for a final front of their own."""
    return extended_matrix(forney_graph(structure, trivalent), structure.num_pairs, last)


def extended_matrix(graph: ForneyGraph, num_pairs: int, last: int | None = None) -> SkewMatrix:
    scales, twists = row_scales(graph, num_pairs)
    listed = [(node, *two) for node, ends in enumerate(graph.rotations) for two in combinations(ends, 2)]
    entries = np.array(listed, dtype=np.int64).reshape(-1, 3).T
    first, second = scales.index[entries[1:]]
    in_factor = np.isin(entries[0], list(graph.block_pairs))
    first[in_factor] = [pair for pairs in graph.block_pairs.values() for pair in pairs]
    signs = twists[:, entries[1]] * twists[:, entries[2]]

    # Cut open along the twisted edges the graph is planar, so a ferromagnet's pivots are all at least 1.
    on_seam = ((graph.twists < 0).any(0) | np.equal(graph.edge_pairs, -2 if last is None else last)).repeat(2)
    seam, is_cut = np.flatnonzero(on_seam), on_seam.tolist()
    uncut = [[end for end in ends if not is_cut[end]] for ends in graph.rotations]
    neighbours = neighbours_of(uncut, graph.half_edge_node)
    fronts = plan_fronts(
        neighbours, graph.rotations, entries, num_rows=len(is_cut), block=2, held=seam.tolist()
    )
    ids, rows, columns = fronts.entry_ids, fronts.entry_rows, fronts.entry_columns
    above, beside = np.minimum(rows, columns), np.maximum(rows, columns)
    return SkewMatrix(
        replace(fronts, entry_ids=np.arange(len(ids)), entry_rows=above, entry_columns=beside),
        IndexMap(first[ids], scales.size),
        IndexMap(second[ids], scales.size),
        np.ascontiguousarray(signs[:, ids] * np.sign(columns - rows)),
        graph.coefficients,
        np.ascontiguousarray(twists[:, seam]),
    )
