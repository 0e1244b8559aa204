"""Where a picture puts each variable."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any

import networkx as nx
import numpy as np

from torchloop.errors import TooLargeError, TorchloopError
from torchloop.planning.plan import Plan
from torchloop.support.caching import planned

# The automatic layout takes time and memory quadratic in this.
MAX_LAID_OUT = 1500


def read_positions(plan: Plan, positions: Any) -> np.ndarray:
    """``[N, 2]`` from a mapping of labels to points or from an array; None lays the graph out."""
    if positions is None:
        return _automatic(plan)
    if isinstance(positions, Mapping):
        if missing := [label for label in plan.variables if label not in positions]:
            raise TorchloopError(
                f"`positions` lacks {missing[0]!r}; give a point for each of `plan.variables`."
            )
        positions = [positions[label] for label in plan.variables]
    try:
        points = np.asarray(positions, dtype=float)
    except (TypeError, ValueError):
        points = np.empty(0)
    if points.shape != (plan.num_variables, 2) or not np.isfinite(points).all():
        raise TorchloopError(
            f"`positions` is {positions!r:.60}; expected a finite (x, y) for each of the "
            f"{plan.num_variables} `plan.variables`, as an array or as a mapping from labels."
        )
    return points


@planned
def _automatic(plan: Plan) -> np.ndarray:
    cells = _cells_from_labels(plan)
    cells = _cells_from_numbering(plan) if cells is None else cells
    if cells is not None:
        return np.stack([cells[:, 1], -cells[:, 0]], 1).astype(float)
    if (web := _spider_web(plan)) is not None:
        return web
    if plan.num_variables > MAX_LAID_OUT:
        raise TooLargeError(
            f"`model` has {plan.num_variables:,} variables; the automatic layout takes at most "
            f"{MAX_LAID_OUT:,} unless they form a grid. Pass `positions`."
        )
    graph = nx.Graph(dict(enumerate(plan.structure.neighbours)))
    points, corner, row_height = np.zeros((plan.num_variables, 2)), np.zeros(2), 0.0
    for component in sorted(nx.connected_components(graph), key=len, reverse=True):
        nodes = sorted(component)
        piece = _spread_out(nx.convert_node_labels_to_integers(graph.subgraph(nodes), ordering="sorted"))
        points[nodes] = corner + piece - piece.min(0)
        width, height = np.ptp(piece, axis=0) + 1
        corner, row_height = corner + (width, 0), max(row_height, height)
        if corner[0] > 1.5 * math.sqrt(plan.num_variables):
            corner, row_height = np.array([0, corner[1] + row_height]), 0.0
    return points


def _cells_from_labels(plan: Plan) -> np.ndarray | None:
    """Labels ``(row, column)``, as networkx gives its grids."""
    labels: Any = plan.variables
    if all(type(x) is tuple and len(x) == 2 and all(isinstance(k, Real) for k in x) for x in labels):
        return np.array(labels).reshape(-1, 2)
    return None


def _cells_from_numbering(plan: Plan) -> np.ndarray | None:
    """A grid or torus numbered row by row, as ``generators.grid`` and most files do."""
    edges, count = plan.structure.edges, plan.num_variables
    gaps = np.abs(edges[:, 0] - edges[:, 1])
    if not plan.structure.is_pairwise or not (gaps > 1).any():
        return None
    columns = int(np.bincount(gaps[gaps > 1]).argmax())
    if count % columns:
        return None
    cells = np.stack(np.divmod(np.arange(count), columns), 1)
    steps = np.abs(cells[edges[:, 0]] - cells[edges[:, 1]])
    steps = np.minimum(steps, (count // columns, columns) - steps)
    is_full = len(edges) >= 2 * count - columns - count // columns
    return cells if is_full and (steps.sum(1) == 1).all() else None


def _spider_web(plan: Plan) -> np.ndarray | None:
    """Rings round variable 0, numbered as ``generators.spider_web`` does."""
    spokes, outer = int(plan.structure.degrees[0]), np.arange(plan.num_variables - 1)
    if spokes < 3 or len(outer) % spokes or not plan.structure.is_pairwise:
        return None
    ring, corner = np.divmod(outer, spokes)
    inwards, onwards = np.where(ring, 1 + outer - spokes, 0), 1 + ring * spokes + (corner + 1) % spokes
    expected = zip([*inwards, *onwards], [*(1 + outer)] * 2, strict=True)
    if set(map(frozenset, expected)) != set(map(frozenset, plan.structure.scopes)):
        return None
    angle = 2 * np.pi * corner / spokes
    return np.vstack([(0, 0), (ring + 1.5)[:, None] * np.stack([np.cos(angle), np.sin(angle)], 1)])


def _spread_out(graph: nx.Graph) -> np.ndarray:
    """A connected graph on 0..n-1, with distances near those along its edges, and edges about 1 long."""
    if len(graph) < 3:
        return np.array([[0.0, 0.0], [1.0, 0.0]])[: len(graph)]
    squared = nx.floyd_warshall_numpy(graph, range(len(graph))) ** 2
    centred = squared - squared.mean(0) - squared.mean(1)[:, None] + squared.mean()
    # Classical scaling starts it untangled; the jitter parts nodes that it cannot tell apart.
    values, vectors = np.linalg.eigh(-centred / 2)
    start = vectors[:, :-3:-1] * np.sqrt(values[:-3:-1].clip(min=0))
    start += 0.05 * np.random.default_rng(0).normal(size=start.shape)
    placed = nx.kamada_kawai_layout(graph, pos=dict(enumerate(start)))
    points, ends = np.array([placed[node] for node in range(len(graph))]), np.array(graph.edges).T
    return points / np.linalg.norm(points[ends[0]] - points[ends[1]], axis=1).mean()
