"""Factor graphs given by log-tables."""

import math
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
from torchloop.planning.layout import Scope, table_shape
from torchloop.planning.plan import Plan
from torchloop.support.indexing import constant


class FactorGraph(Model):
    """``p(x) ∝ exp(sum_a log_tables_a[x_a] + sum_i log_unary_i[x_i])``, with states counted from 0.

    Args:
        plan: the topology.
        log_tables: a sequence of F tensors, each with an axis for each variable of its scope, in that order;
            or one tensor ``[..., F, K, ..., K]`` when all have one shape. ``-inf`` is a zero.
        log_unary: ``[..., N, K]``, zero by default. K is ``plan.max_states``; where a variable has fewer
            states, its further entries are ignored.

    Leading dimensions broadcast.
    """

    flat_tables: Tensor  # [..., T]: every table, row-major, one after another
    log_unary: Tensor
    kind, _parameter_names = "tables", ("flat_tables", "log_unary")

    def __init__(self, plan: Plan, log_tables: Any, log_unary: Any = None) -> None:
        require_plan(plan).layout.require_room()
        stacked = isinstance(log_tables, Tensor | np.ndarray)
        flatten = _flatten_stacked if stacked else _flatten_sequence
        self._assemble(plan, flatten(plan, log_tables, device_of(log_unary)), log_unary, stacked)

    def _assemble(self, plan: Plan, flat_tables: Tensor, log_unary: Any, stacked: bool) -> None:
        plan.layout.require_room()
        self.plan, self.flat_tables, self._stacked = plan, flat_tables, stacked
        if log_unary is None:
            log_unary = flat_tables.new_zeros(plan.num_variables, plan.max_states)
        self.log_unary = as_parameter("log_unary", log_unary, flat_tables.device)
        require_shape(
            "log_unary",
            self.log_unary,
            (plan.num_variables, plan.max_states),
            "a number for each state of each of `plan.variables`",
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
            "flat_log_tables", flat, (layout.num_entries,), "a whole table for each of `plan.factors`"
        )
        model = cls.__new__(cls)
        model._assemble(plan, flat, log_unary, len(layout.shape_set) == 1)
        return model

    @classmethod
    def from_forney(cls, graph: Any, log_tables: Any, *, num_states: Any = 2) -> "FactorGraph":
        """From a networkx graph whose nodes are factors and whose edges are variables.

        ``log_tables`` holds a table for each node, in the order of ``graph.nodes`` or as a mapping, with axes
        in the order of ``graph.edges(node)``. Variable ``k`` is edge ``k`` of ``graph.edges``. Build further
        models on the returned model's ``plan``. ``num_states`` is one number, or one for each edge.
        """
        nodes, scopes, num_edges = read_forney(graph)
        if isinstance(log_tables, Mapping):
            if missing := [node for node in nodes if node not in log_tables]:
                raise TorchloopError(
                    f"`log_tables` has no table for node {missing[0]!r}; give one for every node."
                )
            log_tables = [log_tables[node] for node in nodes]
        return cls(Plan(scopes, num_variables=num_edges, num_states=num_states), log_tables)

    @property
    def flat_parameters(self) -> tuple[Tensor, Tensor]:
        return self.flat_tables, self.log_unary.flatten(-2)

    @property
    def log_tables(self) -> Tensor | list[Tensor]:
        """The tables, in the form they were given."""
        return self.shaped_like_tables(self.flat_tables)

    def table(self, factor: int) -> Tensor:
        """One factor's log-table, with an axis for each of its variables."""
        factor = range(self.plan.num_factors)[factor]
        start, stop = self.plan.layout.table_starts[factor : factor + 2].tolist()
        return _with_states(self.flat_tables[..., start:stop], _shape(self.plan, self.plan.scopes[factor]))

    def shaped_like_tables(self, flat: Tensor) -> Tensor | list[Tensor]:
        if self._stacked:
            shape = _common_shape(self.plan)
            return _with_states(flat.unflatten(-1, (self.plan.num_factors, math.prod(shape))), shape)
        shapes = [_shape(self.plan, scope) for scope in self.plan.scopes]
        tables = flat.split([math.prod(shape) for shape in shapes], -1) if shapes else ()
        return [_with_states(table, shape) for table, shape in zip(tables, shapes, strict=True)]

    def _log_weights(self, states: Tensor) -> tuple[Tensor, Tensor]:
        factors = self.picked(self.flat_tables, whole(_flat_entries, self.plan, states))
        return factors, self.picked(self.log_unary, states[..., None])[..., 0]


def _flat_entries(plan: Plan, states: Tensor) -> Tensor:
    return plan.layout.table_entries(states) + constant(plan.layout.table_starts, states)[:-1]


def _shape(plan: Plan, scope: Scope) -> tuple[int, ...]:
    return table_shape(scope, plan.layout.sizes)


def _common_shape(plan: Plan) -> tuple[int, ...]:
    return plan.layout.shape_set[0] if plan.layout.shape_set else (plan.max_states,) * 2


def _with_states(flat: Tensor, shape: tuple[int, ...]) -> Tensor:
    return flat.reshape(flat.shape[:-1] + shape)


def _flatten_stacked(plan: Plan, log_tables: Any, device: torch.device | None) -> Tensor:
    tables, layout = as_parameter("log_tables", log_tables, device_of(log_tables) or device), plan.layout
    if len(layout.shape_set) > 1:
        mixed = (
            f"arities {layout.arity_set}" if len(layout.arity_set) > 1 else f"shapes {layout.shape_set[:4]}"
        )
        raise TorchloopError(
            f"`log_tables` is one tensor but `plan` mixes the {mixed}; "
            f"pass a list of {plan.num_factors} tensors, one for each of `plan.factors`."
        )
    tail = (plan.num_factors, *_common_shape(plan))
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
        name, shape = f"log_tables[{factor}]", _shape(plan, scope)
        table = as_parameter(name, given, device)
        require_shape(name, table, shape, f"an axis for each variable of `plan.factors[{factor}]`")
        flat.append(table.reshape(*table.shape[: table.dim() - len(scope)], math.prod(shape)))
        batch = broadcast_batches(**{"log_tables": batch, name: flat[-1].shape[:-1]})
    if not flat:
        return torch.zeros(0, dtype=widest_dtype(device), device=device)
    return torch.cat([table.expand(*batch, -1) for table in flat], -1)
