"""The terms of the Pfaffian series with two triplets, gathered by the two nodes that hold them.

Variables stay whole. With ``φ_a`` the Grassmann variable of a node's half-edge a, times its row's scale, the
terms that have one triplet in a node insert ``sum_{a<b<c} φ_a φ_b φ_c`` there, and those with both in it
insert ``sum_{a<b<c<d} φ_a φ_b φ_c φ_d``. Both are short sums of products of linear forms, a single product up
to degree four, and the mean of a product is the Pfaffian of its forms' covariances. Each edge that the string
crosses adds its two rows, as the factor ``2 θ θ' - 1``.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations, product

import numpy as np

from torchloop.errors import TooLargeError
from torchloop.methods.pfaffian.series.plans.covariances import Covariances, plan_covariances
from torchloop.methods.pfaffian.series.plans.strings import corners, signs_by_twist
from torchloop.planning.forney import ForneyGraph, forney_graph
from torchloop.planning.skew_matrix import row_scales, skew_matrix
from torchloop.planning.structure import Structure
from torchloop.sparse.skew import SkewMatrix
from torchloop.support.caching import planned
from torchloop.support.indexing import IndexMap

# The limit on pairs is the larger of these, so that a small radius works on a graph of any size.
MAX_PAIRS = 1 << 18
MAX_PAIRS_PER_NODE = 64
_MAX_ENTRIES_PER_PAIR = 64


@dataclass(frozen=True, eq=False)
class PairGroup:
    """Pairs of nodes whose local matrices have one shape: the crossed edges' rows, then each node's."""

    crossings: int
    forms: np.ndarray  # [products, forms, the nodes' rows]: six forms, or four when the two nodes are one
    rows: np.ndarray  # [pairs, rows] of the skew matrix; a crossed edge has the extra, last one twice
    entries: np.ndarray  # [pairs * above the diagonal] places in the flattened covariance blocks
    factors: np.ndarray  # [pairs, above the diagonal] what each of those is multiplied by
    moments: np.ndarray  # [2, pairs] which third moment each of the two nodes has
    signs: np.ndarray  # [4^genus, pairs]

    def __len__(self) -> int:
        return len(self.factors)

    @property
    def size(self) -> int:
        return 2 * self.crossings + self.forms.shape[2]


@dataclass(frozen=True, eq=False)
class PairPlan:
    matrix: SkewMatrix
    covariances: Covariances
    scales: IndexMap  # see ``row_scales``
    twists: np.ndarray
    groups: list[PairGroup]


@planned
def plan_pairs(structure: Structure, radius: int | None) -> PairPlan | None:
    """None if there is no such term. Raises ``TooLargeError`` before the work is done."""
    graph = forney_graph(structure)
    shapes = _by_shape(structure, graph, radius)
    if not shapes:
        return None
    matrix = skew_matrix(structure)
    tables = {shape: np.array(pairs) for shape, pairs in shapes.items()}
    wanted = [
        table[:, 5:][:, np.stack(np.triu_indices(table.shape[1] - 5, 1))].transpose(1, 0, 2).reshape(2, -1)
        for table in tables.values()
    ]
    covariances, places, orientations = plan_covariances(graph, matrix.fronts, *np.concatenate(wanted, 1))
    groups, done, num_rows = [], 0, matrix.fronts.num_rows
    for (crossings, first, second), table in tables.items():
        (sign, *origins, wrapped_first, wrapped_second), rows = table[:, :5].T, table[:, 5:].copy()
        rows[:, : 2 * crossings] = num_rows
        # A node's rows start at the string's corner, and those that the start has passed change sign.
        multipliers = np.concatenate(
            [
                np.tile([2.0, 1.0], (len(table), crossings)),
                np.where(np.arange(first) < first - wrapped_first[:, None], 1.0, -1.0),
                np.where(np.arange(second) < second - wrapped_second[:, None], 1.0, -1.0),
            ],
            1,
        )
        above, beside = np.triu_indices(rows.shape[1], 1)
        own, done = slice(done, done + len(table) * len(above)), done + len(table) * len(above)
        factors = orientations[own].reshape(len(table), -1) * (multipliers[:, above] * multipliers[:, beside])
        forms, signs = _forms(first, second), signs_by_twist(sign, graph)
        groups.append(PairGroup(crossings, forms, rows, places[own], factors, np.array(origins), signs))
    return PairPlan(matrix, covariances, *row_scales(graph, structure.num_pairs), groups)


def _by_shape(
    structure: Structure, graph: ForneyGraph, radius: int | None
) -> dict[tuple[int, int, int], list[list[int]]]:
    """(crossings, degree, degree) -> for each pair: sign, two origins, two corner places, then its rows."""
    limit = max(MAX_PAIRS, MAX_PAIRS_PER_NODE * len(graph.rotations))
    partners, count = [], 0
    for source, targets in _partners(structure, graph, radius):
        partners.append((source, targets))
        if (count := count + len(targets)) > limit:
            raise _too_many(radius, f"at least {count:,} pairs of nodes", limit)
    shapes, geometry, entries = defaultdict(list), corners(graph), 0
    for source, targets in partners:
        ends, origin = graph.rotations[source], graph.origins[source]
        if len(ends) > 3:
            shapes[0, len(ends), 0].append([0, origin, origin, 0, 0, *ends])
        for target, (start, end, crossed, sign) in geometry.strings(source, targets):
            others, here, there = graph.rotations[target], geometry.place[start], geometry.place[end]
            rows = [2 * edge + side for edge in crossed for side in (0, 1)]
            rows += ends[here:] + ends[:here] + others[there:] + others[:there]
            pair = [sign ^ 1, origin, graph.origins[target], here, there, *rows]
            shapes[len(crossed), len(ends), len(others)].append(pair)
            if (entries := entries + len(rows) ** 2 // 2) > limit * _MAX_ENTRIES_PER_PAIR:
                needed = f"{count:,} pairs of nodes, with at least {entries:,} matrix entries"
                raise _too_many(radius, needed, limit * _MAX_ENTRIES_PER_PAIR)
    return shapes


def _too_many(radius: int | None, needed: str, limit: int) -> TooLargeError:
    return TooLargeError(
        f"`radius` is {radius}, which takes {needed}; the limit on this graph is {limit:,}. Use a smaller "
        "radius. If a variable has hundreds of neighbours, use Pfaffian(), or clamp it with Conditioned(1)."
    )


def _partners(
    structure: Structure, graph: ForneyGraph, radius: int | None
) -> Iterator[tuple[int, list[int]]]:
    """Each node of degree three or more, and the later ones within ``radius``."""
    branching, neighbours = defaultdict[int, list[int]](list), defaultdict[int, list[int]](list)
    for node, ends in enumerate(graph.rotations):
        neighbours[graph.origins[node]] += [graph.origins[graph.half_edge_node[end ^ 1]] for end in ends]
        if len(ends) > 2:
            branching[graph.origins[node]].append(node)
    reach = 2 * (len(graph.rotations) if radius is None else radius)
    for origin, nodes in branching.items():
        # In half steps: a variable is one from a factor node, and two from another variable.
        distance, queue = {origin: 0}, [origin]
        for here in queue:
            for other in neighbours[here] if distance[here] < reach else ():
                steps = distance[here] + (2 if max(here, other) < structure.num_variables else 1)
                if steps <= reach and steps < distance.get(other, reach + 1):
                    distance[other] = steps
                    queue.append(other)
        nearby = [node for other in distance if other >= origin for node in branching.get(other, ())]
        for node in nodes:
            yield node, [other for other in nearby if graph.origins[other] > origin or other > node]


def _forms(first: int, second: int) -> np.ndarray:
    if not second:
        fours = [np.eye(4)] if first == 4 else [a + b for a, b in combinations(_darboux(first, 0), 2)]
        return np.array(fours)
    sixes = product(_cubic(first), _cubic(second))
    return np.array([np.block([[a, np.zeros((3, second))], [np.zeros((3, first)), b]]) for a, b in sixes])


def _cubic(degree: int) -> list[np.ndarray]:
    """Triples of forms whose products add up to ``sum_{a<b<c} φ_a φ_b φ_c``."""
    if degree <= 4:
        return [np.eye(3, degree) + (degree - 3) * np.eye(3, degree, 1)]
    # That sum is (sum φ) (sum_{a<b} φ_a φ_b), and the second factor may leave out the first row.
    return [np.array([np.ones(degree), *two]) for two in _darboux(degree, 1 - degree % 2)]


def _darboux(degree: int, start: int) -> list[list[np.ndarray]]:
    """Couples of forms whose products add up to ``sum_{start<=a<b} φ_a φ_b``."""
    unit = np.eye(degree)
    return [[unit[a : a + 2].sum(0), unit[a + 1 :].sum(0)] for a in range(start, degree - 1, 2)]
