"""The nodes of degree three, and the subsets of them that make up the Pfaffian series."""

from collections.abc import Iterator
from dataclasses import dataclass
from decimal import Decimal
from itertools import combinations, islice

import numpy as np

from torchloop.errors import TooLargeError
from torchloop.methods.pfaffian.series.plans.covariances import Covariances, plan_covariances
from torchloop.methods.pfaffian.series.plans.strings import corners, signs_by_twist
from torchloop.planning.embedding import require_surface
from torchloop.planning.forney import ForneyGraph, forney_graph
from torchloop.planning.skew_matrix import row_scales, skew_matrix
from torchloop.planning.structure import Structure
from torchloop.support.caching import planned
from torchloop.support.indexing import IndexMap

MAX_SERIES_TERMS = 1 << 20
# The series keeps a dense matrix with two rows for each edge.
MAX_ROWS = 2048
_TERMS_AT_ONCE = 1024
_ENTRIES_AT_ONCE = 1 << 18


@planned
def triplet_slots(structure: Structure) -> list[np.ndarray]:
    """Per group ``[arity, factors]``: 1 on the legs of a factor that is a triplet, and otherwise 0."""
    rotation, node, masks = require_surface(structure).rotation, structure.num_variables, []
    for group in structure.groups:
        masks.append(np.zeros((group.arity, len(group))))
        for factor, scope in enumerate(group.scopes.tolist() if group.arity > 2 else ()):
            if len(legs := rotation.get(node + factor, ())) == 3:
                masks[-1][:, factor] = [variable in legs for variable in scope]
        node += len(group)
    return masks


def require_few_terms(structure: Structure, order: int | None) -> int:
    """The number of even subsets of at most ``order`` triplets, if it is within the limit."""
    triplets = sum(len(others) - 2 for others in require_surface(structure).rotation.values())
    if order is None or order >= triplets:
        count = 1 << max(triplets - 1, 0)
    else:
        count = subsets = 1
        for size in range(2, order + 1, 2):
            subsets = subsets * (triplets - size + 2) * (triplets - size + 1) // (size * (size - 1))
            count += subsets
    if count > MAX_SERIES_TERMS:
        shown = f"{count:,}" if count < 10**30 else f"{Decimal(count):.3e}"
        raise TooLargeError(
            f"`order` is {order}, which takes {shown} terms for the {triplets:,} triplets of this graph; the "
            f"limit is {MAX_SERIES_TERMS:,}. Use a lower order, PfaffianPairs() or Exact(), or take as many "
            "terms as you like from pfaffian_terms()."
        )
    return count


@dataclass(frozen=True, eq=False)
class Terms:
    """Subsets of equal size, and the strings that pair up their triplets."""

    subsets: np.ndarray  # [terms, size]
    rows: np.ndarray  # [terms, 3 * size]
    crossed: np.ndarray  # [terms, edges] bool
    signs: np.ndarray  # [4^genus, terms]


class Series:
    """Triplets are numbered along a tour, and a subset's strings join its 1st and 2nd, 3rd and 4th, ..."""

    def __init__(self, structure: Structure, graph: ForneyGraph) -> None:
        self.graph, self.matrix = graph, skew_matrix(structure, True)
        self.num_rows = self.matrix.fronts.num_rows
        self.scales, self.twists = row_scales(graph, structure.num_pairs)
        geometry, stops = corners(graph), dict[int, tuple[tuple[int, ...], int]]()
        for corner, edges, sign in geometry.tour():
            if len(graph.rotations[node := graph.half_edge_node[corner]]) == 3:
                stops.setdefault(node, (edges, sign ^ (geometry.place[corner] & 1)))
        # Each triplet's three rows, and its variable or its factor, which is numbered after the variables.
        self.rows = np.array([graph.rotations[node] for node in stops], np.int64).reshape(-1, 3)
        self.moments = np.array([graph.origins[node] for node in stops], np.int64)
        # The sign that the tour has collected up to each triplet, and the edges that it has crossed.
        self.masks = np.array([sign for _, sign in stops.values()], np.int64)
        self.crossed = np.zeros((len(stops), len(graph.edge_pairs)), bool)
        for row, (edges, _) in zip(self.crossed, stops.values(), strict=True):
            row[list(edges)] = True

    def chunks(self, order: int | None, direct: bool) -> Iterator[Terms]:
        """The even subsets, by size and then in lexical order, in runs whose matrices fit the caches.

        ``direct`` is that of ``Expansion``. The runs do not depend on the batch, nor does their sum.
        """
        count, depth = len(self.rows), int(self.crossed.sum(1).max(initial=0))
        for size in range(0, 1 + (count if order is None else min(order, count)), 2):
            crossings = min(size * depth, int(self.crossed.any(0).sum()))
            rows = self.num_rows - 3 * size if direct else 3 * size + 2 * crossings
            at_once = min(_TERMS_AT_ONCE, 1 + _ENTRIES_AT_ONCE // (len(self.twists) * (1 + rows**2)))
            remaining = combinations(range(count), size)
            while chunk := list(islice(remaining, at_once)):
                subsets = np.array(chunk, np.int64).reshape(len(chunk), size)
                masks = np.bitwise_xor.reduce(self.masks[subsets], 1) ^ (size // 2 & 1)
                yield Terms(
                    subsets,
                    self.rows[subsets].reshape(len(chunk), 3 * size),
                    np.bitwise_xor.reduce(self.crossed[subsets], 1),
                    signs_by_twist(masks, self.graph),
                )


@planned
def plan_series(structure: Structure) -> Series:
    graph = forney_graph(structure, True)
    if len(graph.half_edge_node) > MAX_ROWS:
        raise TooLargeError(
            f"`plan` needs a matrix of {len(graph.half_edge_node):,} rows for the higher terms of the "
            f"Pfaffian series; the limit is {MAX_ROWS:,}. Use PfaffianPairs(), which scales like Pfaffian()."
        )
    return Series(structure, graph)


@planned
def dense_places(series: Series) -> IndexMap:
    """The skew matrix's stored entries -> their places in the flattened dense matrix."""
    fronts = series.matrix.fronts
    starts = fronts.row_starts[fronts.entry_fronts()]
    rows, columns = fronts.rows[starts + fronts.entry_rows], fronts.rows[starts + fronts.entry_columns]
    return IndexMap(rows * series.num_rows + columns, series.num_rows**2)


@planned
def all_covariances(series: Series) -> tuple[Covariances, np.ndarray, np.ndarray]:
    """A plan for all of C, with each flattened entry's place and sign."""
    rows, columns = np.divmod(np.arange(series.num_rows**2), series.num_rows)
    return plan_covariances(series.graph, series.matrix.fronts, rows, columns)
