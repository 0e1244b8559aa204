"""Drawing variables and factors with matplotlib."""

import math
from collections.abc import Iterator
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import torch

from torchloop.errors import TorchloopError
from torchloop.inference import api
from torchloop.inference.choice import DEFAULT_PFAFFIAN
from torchloop.inference.results import Marginals
from torchloop.inference.states import most_likely
from torchloop.methods.base import Method
from torchloop.methods.bp import BP, require_bp
from torchloop.models import FactorGraph, Ising, Model
from torchloop.models.base import as_tensor
from torchloop.plot.drawing import read_positions
from torchloop.status import Status

_BP = BP()
_COLOURS = "coolwarm"
_MAX_LABELLED = 40


class _Pair(NamedTuple):
    ends: np.ndarray  # [2, 2]: where its line starts and stops
    factor: int
    slots: list[int]  # of its two variables in that factor's scope


def marginals(
    model: Model, method: Method = DEFAULT_PFAFFIAN, *, positions: Any = None, ax: Any = None
) -> Any:
    """Colour each variable by P(state 1), and each pair within a factor by the probability that it agrees."""
    picture = _Picture(model, positions, ax)
    found = _marginals(model, method)
    agreement = np.array([np.trace(joint) for joint in picture.joints(found)])
    lines = picture.draw_pairs(agreement, (0, 1), np.full(len(agreement), 0.25))
    picture.draw_nodes(lines.to_rgba(found.variables.flatten().cpu().numpy()))
    legend = "discs: P(state 1)    lines: P(ends agree)"
    return picture.finish(lines, f"Marginals by {type(method).__name__}{_remark(found)}", legend)


def states(model: Model, states: Any = None, *, positions: Any = None, ax: Any = None) -> Any:
    """Colour each variable by its state in ``states`` ``[N]``, by default a most likely one.

    A pair within a factor is drawn heavily where that factor is not at its best: a frustrated bond.
    """
    picture, title = _Picture(model, positions, ax), "State"
    if states is None:
        best = most_likely(model)
        states, title = best.states, "Best state" if best.optimal.all() else "Best state found"
        title += _failure(best.status)
    score = model.score(states)
    if score.numel() != 1:
        raise TorchloopError(
            f"`states` has batch shape {list(score.shape)}; a plot shows one state. Pass one row, such as "
            "samples.states[0]."
        )
    values = as_tensor("states", states).flatten().long().cpu().numpy()
    graph = model.to_factor_graph() if isinstance(model, Ising) else model
    assert isinstance(graph, FactorGraph)
    is_frustrated = np.zeros(len(picture.pairs), bool)
    for index, pair in enumerate(picture.pairs):
        scope = model.plan.scopes[pair.factor]
        table = graph.table(pair.factor).detach().reshape((2,) * len(scope))
        is_frustrated[index] = table[tuple(values[list(scope)])] < table.max()
    lines = picture.draw_pairs(np.zeros(len(is_frustrated)), (0, 1), np.where(is_frustrated, 0.3, 0.06))
    picture.draw_nodes(lines.to_rgba(values))
    lines.set(array=None, color=["black" if flag else "0.7" for flag in is_frustrated])
    picture.ax.set_title(f"{title}, score {score.item():.6g}\nred: 1    blue: 0    heavy lines: frustrated")
    return picture.ax


def loop_weights(model: Model, bp: BP = _BP, *, positions: Any = None, ax: Any = None) -> Any:
    """Colour each pair within a factor by its correlation coefficient at BP's fixed point.

    A simple loop's term in the correction is the product of these along it, so BP errs where heavy lines
    close a loop.
    """
    require_bp(bp)
    picture = _Picture(model, positions, ax)
    found = _marginals(model, bp)
    weights = np.array([_correlation(joint) for joint in picture.joints(found)])
    largest = np.abs(weights).max(initial=0) or 1.0
    lines = picture.draw_pairs(weights, (-largest, largest), 0.05 + 0.4 * np.abs(weights) / largest)
    picture.draw_nodes(np.ones((len(picture.points), 4)))
    return picture.finish(lines, f"Loop weights{_remark(found)}", "correlation under BP")


class _Picture:
    """Where one instance's variables and pairs lie, and the axes on which they are drawn."""

    def __init__(self, model: Model, positions: Any, ax: Any) -> None:
        api.require_model(model)
        if model.batch_shape.numel() != 1:
            raise TorchloopError(
                f"`model` has batch shape {list(model.batch_shape)}; a plot shows one instance. Build a "
                "model from one row of the parameters, such as Ising(plan, couplings[0], fields[0])."
            )
        self.model, self.points = model, read_positions(model.plan, positions)
        self.pairs, self.ax = _pairs(model, self.points), _axes(ax, self.points)
        box = self.ax.get_window_extent()
        side = min(box.width, box.height) * 72 / self.ax.figure.dpi
        # A diameter, in points of type, that leaves room between evenly spread variables.
        self.disc = min(24.0, 0.42 * side / math.sqrt(len(self.points) + 1))

    def joints(self, found: Marginals) -> Iterator[np.ndarray]:
        """``[2, 2]`` for each pair: the probabilities of its two variables."""
        tables = found.factors
        tables = tables if isinstance(tables, list) else list(tables.unbind(len(self.model.batch_shape)))
        for pair in self.pairs:
            arity = len(self.model.plan.scopes[pair.factor])
            belief = tables[pair.factor].reshape((2,) * arity).cpu().double().numpy()
            yield np.einsum(belief, range(arity), pair.slots)

    def draw_pairs(self, values: np.ndarray, limits: tuple[float, float], widths: np.ndarray) -> Any:
        """``widths`` are in discs."""
        from matplotlib.collections import LineCollection

        unit = np.median([math.dist(*pair.ends) for pair in self.pairs] or [1])
        paths, widths = [_path(pair.ends, self.points, unit) for pair in self.pairs], widths * self.disc
        lines = LineCollection(paths, array=values, cmap=_COLOURS, clim=limits, linewidths=widths, zorder=2)
        return self.ax.add_collection(lines)

    def draw_nodes(self, colours: np.ndarray) -> None:
        ax, model, points, size = self.ax, self.model, self.points, self.disc
        for scope in model.plan.scopes:
            if len(set(scope)) > 2:
                members = points[list(set(scope))]
                centre = np.broadcast_to(members.mean(0), members.shape)
                ax.plot(*np.stack([centre, members]).transpose(2, 0, 1), color="0.6", linewidth=1, zorder=1)
                ax.plot(*centre[0], "s", color="0.3", markersize=0.3 * size, zorder=3)
        observed = np.zeros(len(points), bool)
        if model.evidence is not None:
            observed = (model.evidence.flatten() != -1).cpu().numpy()
        ax.scatter(
            *points.T,
            s=size**2,
            facecolors=colours,
            edgecolors=["black" if flag else "0.45" for flag in observed],
            linewidths=np.where(observed, 0.14, 0.03) * size,
            zorder=4,
        )
        if len(points) <= _MAX_LABELLED:
            for label, point, colour in zip(model.plan.variables, points, colours, strict=True):
                text = ",".join(map(str, label)) if isinstance(label, tuple) else str(label)
                ink = "white" if colour[:3].mean() < 0.55 else "black"
                style = {"ha": "center", "va": "center", "fontsize": 0.36 * size, "parse_math": False}
                ax.text(*point, text, color=ink, zorder=5, **style)

    def finish(self, lines: Any, title: str, legend: str) -> Any:
        self.ax.figure.colorbar(lines, ax=self.ax, shrink=0.8, label=legend)
        self.ax.set_title(title)
        return self.ax


def _marginals(model: Model, method: Method) -> Marginals:
    with torch.no_grad():
        return api.marginals(model, method)


def _failure(status: torch.Tensor) -> str:
    return f": failed ({Status(int(status)).name})" if status.any() else ""


def _remark(found: Marginals) -> str:
    return _failure(found.status) or " (clipped)" * bool(found.clipped.any())


def _pairs(model: Model, points: np.ndarray) -> list[_Pair]:
    """Within a wide factor, a pair's line joins the middles of its two spokes."""
    pairs = []
    for factor, scope in enumerate(model.plan.scopes):
        distinct = list(dict.fromkeys(scope))
        for both in combinations(distinct, 2):
            ends = points[list(both)]
            if len(distinct) > 2:
                ends = (ends + points[distinct].mean(0)) / 2
            pairs.append(_Pair(ends, factor, list(map(scope.index, both))))
    return pairs


def _correlation(joint: np.ndarray) -> float:
    """Zero for a variable that is frozen to within rounding, since no loop passes through it."""
    sides = np.concatenate([joint.sum(0), joint.sum(1)])
    return np.linalg.det(joint) / math.sqrt(sides.prod()) if sides.min() > 1e-6 else 0.0


def _axes(ax: Any, points: np.ndarray) -> Any:
    if ax is None:
        try:
            from matplotlib import pyplot
        except ModuleNotFoundError as error:
            raise ImportError("plots need matplotlib: install torchloop's `plot` extra.") from error
        ax = pyplot.subplots(layout="constrained")[1]
    ax.set_aspect("equal")
    ax.set_axis_off()
    ax.margins(0.04 + 0.25 / math.sqrt(len(points) + 1))
    return ax


def _path(ends: np.ndarray, points: np.ndarray, unit: float) -> np.ndarray:
    """A straight line, or a bow where that would run over a variable, as the wrap of a torus does."""
    step, length = ends[1] - ends[0], math.dist(*ends)
    if length <= 1.5 * unit:
        return ends
    normal = np.array([-step[1], step[0]]) / length
    along, across = (points - ends[0]) @ step / length**2, (points - ends[0]) @ normal
    if not ((np.abs(along - 0.5) < 0.499) & (np.abs(across) < 0.1 * unit)).any():
        return ends
    share = np.linspace(0, 1, 60)[:, None]
    return ends[0] + share * step + 0.35 * unit * (1 - (2 * share - 1) ** 6) * normal
