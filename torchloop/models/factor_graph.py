"""Binary factor graphs given by log-tables."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchloop.errors import TorchloopError
from torchloop.models.base import (
    Model,
    as_parameter,
    broadcast_batches,
    device_of,
    require_plan,
    require_shape,
    widest_dtype,
)
from torchloop.models.compiling import whole
from torchloop.planning.graphs import read_forney
from torchloop.planning.plan import Plan
from torchloop.support.indexing import constant


class FactorGraph(Model):
    """``p(x) ∝ exp(sum_a log_tables_a[x_a] + sum_i log_unary_i[x_i])`` with ``x`` in {0, 1}.

    Args:
        plan: the topology.
        log_tables: one tensor ``[..., F, 2, ..., 2]`` when all scopes have one arity, or a sequence of F
            tensors ``[..., 2, ..., 2]``, with axes in scope order. ``-inf`` is a zero.
        log_unary: ``[..., N, 2]``; zero by default.

    Leading dimensions broadcast.
    """

    flat_tables: Tensor  # [..., T]: every table, row-major, one after another
    log_unary: Tensor
    _parameter_names = ("flat_tables", "log_unary")

    def __init__(self, plan: Plan, log_tables: Any, log_unary: Any = None) -> None:
        stacked = isinstance(log_tables, Tensor | np.ndarray)
        flatten = _flatten_stacked if stacked else _flatten_sequence
        self._assemble(
            plan, flatten(require_plan(plan), log_tables, device_of(log_unary)), log_unary, stacked
        )

    def _assemble(self, plan: Plan, flat_tables: Tensor, log_unary: Any, stacked: bool) -> None:
        self.plan, self.flat_tables, self._stacked = plan, flat_tables, stacked
        if log_unary is None:
            log_unary = flat_tables.new_zeros(plan.num_variables, 2)
        self.log_unary = as_parameter("log_unary", log_unary, flat_tables.device)
        require_shape(
            "log_unary", self.log_unary, (plan.num_variables, 2), "a pair for each of `plan.variables`"
        )
        self.batch_shape = broadcast_batches(
            log_tables=flat_tables.shape[:-1], log_unary=self.log_unary.shape[:-2]
        )

    @classmethod
    def from_flat(cls, plan: Plan, flat_log_tables: Any, log_unary: Any = None) -> "FactorGraph":
        """From all tables flattened row-major and concatenated, ``[..., T]``: no loop over factors."""
        flat = as_parameter("flat_log_tables", flat_log_tables, device_of(flat_log_tables, log_unary))
        layout = require_plan(plan).layout
        require_shape(
            "flat_log_tables", flat, (layout.num_entries,), "2^arity entries for each of `plan.factors`"
        )
        model = cls.__new__(cls)
        model._assemble(plan, flat, log_unary, len(layout.arity_set) == 1)
        return model

    @classmethod
    def from_forney(cls, graph: Any, log_tables: Any) -> "FactorGraph":
        """From a networkx graph whose nodes are factors and whose edges are variables.

        ``log_tables`` holds a table for each node, in the order of ``graph.nodes`` or as a mapping, with axes
        in the order of ``graph.edges(node)``. Variable ``k`` is edge ``k`` of ``graph.edges``. Build further
        models on the returned model's ``plan``.
        """
        nodes, scopes, num_edges = read_forney(graph)
        if isinstance(log_tables, Mapping):
            if missing := [node for node in nodes if node not in log_tables]:
                raise TorchloopError(
                    f"`log_tables` has no table for node {missing[0]!r}; give one for every node."
                )
            log_tables = [log_tables[node] for node in nodes]
        return cls(Plan(scopes, num_variables=num_edges), log_tables)

    @property
    def flat_parameters(self) -> tuple[Tensor, Tensor]:
        return self.flat_tables, self.log_unary.flatten(-2)

    @property
    def log_tables(self) -> Tensor | list[Tensor]:
        """The tables, in the form they were given."""
        return self.shaped_like_tables(self.flat_tables)

    def table(self, factor: int) -> Tensor:
        """One factor's log-table, ``[..., 2, ..., 2]``."""
        factor = range(self.plan.num_factors)[factor]
        start, stop = self.plan.layout.table_starts[factor : factor + 2].tolist()
        return _with_states(self.flat_tables[..., start:stop], len(self.plan.scopes[factor]))

    def shaped_like_tables(self, flat: Tensor) -> Tensor | list[Tensor]:
        if self._stacked:
            arity = max(self.plan.layout.arity_set, default=2)
            return _with_states(flat.unflatten(-1, (self.plan.num_factors, 1 << arity)), arity)
        arities = [len(scope) for scope in self.plan.scopes]
        tables = flat.split([1 << arity for arity in arities], -1) if arities else ()
        return [_with_states(table, arity) for table, arity in zip(tables, arities, strict=True)]

    def _log_weights(self, states: Tensor) -> tuple[Tensor, Tensor]:
        entries = whole(_flat_entries, self.plan, states)
        batch = broadcast_batches(log_tables=self.flat_tables.shape[:-1], states=states.shape[:-1])
        factors = self.flat_tables.expand(*batch, -1).gather(-1, entries.expand(*batch, -1))
        return factors, torch.where(states == 1, self.log_unary[..., 1], self.log_unary[..., 0])


def _flat_entries(plan: Plan, states: Tensor) -> Tensor:
    return plan.layout.table_entries(states) + constant(plan.layout.table_starts, states)[:-1]


def _with_states(flat: Tensor, arity: int) -> Tensor:
    return flat.reshape(flat.shape[:-1] + (2,) * arity)


def _flatten_stacked(plan: Plan, log_tables: Any, device: torch.device | None) -> Tensor:
    tables, arities = (
        as_parameter("log_tables", log_tables, device_of(log_tables) or device),
        plan.layout.arity_set,
    )
    if len(arities) > 1:
        raise TorchloopError(
            f"`log_tables` is one tensor but `plan` mixes the arities {arities}; "
            f"pass a list of {plan.num_factors} tensors, one for each of `plan.factors`."
        )
    tail = (plan.num_factors,) + (2,) * max(arities, default=2)
    require_shape("log_tables", tables, tail, "a table for each of `plan.factors`")
    return tables.flatten(-len(tail))


def _flatten_sequence(plan: Plan, log_tables: Any, device: torch.device | None) -> Tensor:
    if not isinstance(log_tables, list | tuple) or len(log_tables) != plan.num_factors:
        size = f" of length {len(log_tables)}" if hasattr(log_tables, "__len__") else ""
        raise TorchloopError(
            f"`log_tables` is a {type(log_tables).__name__}{size}; expected a tensor, or a list of "
            f"{plan.num_factors} tables in the order of `plan.factors`."
        )
    device = device_of(*log_tables) or device
    flat, batch = [], torch.Size()
    for factor, (given, scope) in enumerate(zip(log_tables, plan.scopes, strict=True)):
        name = f"log_tables[{factor}]"
        table = as_parameter(name, given, device)
        require_shape(
            name, table, (2,) * len(scope), f"an axis for each variable of `plan.factors[{factor}]`"
        )
        flat.append(table.reshape(*table.shape[: table.dim() - len(scope)], 1 << len(scope)))
        batch = broadcast_batches(**{"log_tables": batch, name: flat[-1].shape[:-1]})
    if not flat:
        return torch.zeros(0, dtype=widest_dtype(device), device=device)
    return torch.cat([table.expand(*batch, -1) for table in flat], -1)
