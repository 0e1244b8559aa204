"""The cluster variation method, by the double loop of Heskes, Albers and Kappen (2003)."""

import math
from dataclasses import KW_ONLY, dataclass
from functools import partial

import torch
from torch import Tensor

from torchloop.baselines.iteration import State, iterate
from torchloop.baselines.plans.regions import Marginaliser, RegionGraph, region_graph
from torchloop.baselines.variational import Optimum, Variational
from torchloop.errors import require_count
from torchloop.methods.base import Context, Method
from torchloop.planning.structure import Structure
from torchloop.potentials import IsingPotentials, Potentials
from torchloop.potentials.forms import LOG_ZERO
from torchloop.support.indexing import constant, row_max


@dataclass(frozen=True)
class CVM(Variational):
    """Kikuchi's approximation, with the maximal factors and the short loops as outer regions.

    The outer loop bounds the free energy by a convex one, linearising the inner regions' entropies at their
    current beliefs, the anchors. The inner loop minimises that bound by making the outer regions agree, and
    runs until they disagree by less than the next outer step would move. Throughout, the outer log-tables
    and each ``count * ln anchor`` add up to the model, so ``ln Z = sum count * ln Z_region``.

    Exact on trees. It takes any graph, factors of any arity, and zeros, up to 50,000 regions.

    Args:
        loop_length: the most variables in a loop that becomes a region: 4 or 6 in the paper.
        tol: converged when neither loop would change a probability by more than this.
        max_iter: the most sweeps of the inner loop, over all outer steps.
    """

    loop_length: int = 4
    _: KW_ONLY
    tol: float = 1e-9
    max_iter: int = 5000
    ising_only = False

    def __post_init__(self) -> None:
        super().__post_init__()
        require_count("loop_length", self.loop_length, 3)

    def resolve(self, structure: Structure) -> Method:
        region_graph(structure, self.loop_length)
        return self

    def numbers_per_row(self, structure: Structure, context: Context, order: int) -> int:
        graph = region_graph(structure, self.loop_length)
        slots = 4 * len(graph.parameters.entries.index) + 8 * len(graph.inner.entries.index)
        return 16 * graph.padding.size + slots

    def optimise(self, potentials: Potentials, context: Context, tol: float) -> Optimum:
        graph, fields = region_graph(potentials.structure, self.loop_length), potentials.fields
        unary = torch.stack([-fields, fields], -1).flatten(1)
        given = torch.cat([unary, potentials.as_tables().weights, fields.new_zeros(len(fields), 1)], 1)
        tables = _spread(graph.parameters, given.T.contiguous()).masked_fill(
            constant(graph.padding, given), LOG_ZERO
        )
        anchors = given.new_zeros(graph.inner.entries.size, len(given))
        start = torch.cat([tables.flatten(0, 1), anchors]).T
        found, iterations, residual = iterate(lambda _: partial(_step, graph), (start,), tol, self.max_iter)
        tables, anchors = _unpack(graph, found)
        inner = constant(graph.counting, anchors) * _log(graph.inner.sets.sum(anchors.exp(), 0))
        log_z = tables.logsumexp(1).sum(0) + inner.sum(0)
        log_z = log_z.masked_fill(log_z < LOG_ZERO * 1e-10, -math.inf)  # some region allows no state
        marginals = _average(graph.parameters, _marginals(graph.parameters, tables))[:-1].T
        singles, entries = marginals[:, : unary.shape[1]], marginals[:, unary.shape[1] :]
        if isinstance(potentials, IsingPotentials):
            entries = 2 * (entries[:, ::4] + entries[:, 3::4]) - 1
        return Optimum(log_z, iterations, residual, singles[:, 1::2] - singles[:, ::2], entries)


def _step(graph: RegionGraph, state: State) -> tuple[State, Tensor]:
    """One sweep of the inner loop, then an outer step for the rows whose inner loop has come far enough."""
    tables, anchors = _unpack(graph, state[0])
    mismatch = tables.new_zeros(tables.shape[-1])
    for group in graph.constraints:
        marginals = _marginals(group, tables)
        logs = _log(marginals)
        change = group.entries.take(_average(group, logs), 0).view_as(logs) - logs
        tables = torch.baddbmm(tables, constant(group.matrix, tables).mT, change)
        mismatch = torch.maximum(mismatch, (change * marginals).abs().amax((0, 1)))
    target = _average(graph.inner, _log(_marginals(graph.inner, tables)))
    gap = row_max((target.exp() - anchors.exp())[:-1].abs().T)
    move = graph.step * (target - anchors) * (mismatch <= gap)
    tables = tables - _spread(graph.inner, graph.inner.sets.take(constant(graph.counting, move), 0) * move)
    return (torch.cat([tables.flatten(0, 1), anchors + move]).T,), torch.maximum(mismatch, gap)


def _unpack(graph: RegionGraph, packed: Tensor) -> tuple[Tensor, Tensor]:
    tables, anchors = packed.T.contiguous().split([graph.padding.size, graph.inner.entries.size])
    return tables.unflatten(0, graph.padding.shape[:2]), anchors


def _marginals(to: Marginaliser, tables: Tensor) -> Tensor:
    return constant(to.matrix, tables) @ tables.softmax(1)


def _average(to: Marginaliser, slots: Tensor) -> Tensor:
    return to.entries.sum(slots.flatten(0, 1), 0) * constant(to.shares, slots)


def _spread(to: Marginaliser, entries: Tensor) -> Tensor:
    """Tables over the outer regions that add up to the tables ``entries``."""
    slots = to.entries.take(entries * constant(to.shares, entries), 0)
    return constant(to.matrix, entries).mT @ slots.unflatten(0, to.matrix.shape[:2])


def _log(probabilities: Tensor) -> Tensor:
    return probabilities.clamp(min=torch.finfo(probabilities.dtype).tiny).log_()
