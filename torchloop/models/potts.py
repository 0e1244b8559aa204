"""Pairwise models on labels: a coupling for each edge, and a field for each variable and label."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchloop.models.base import (
    Model,
    as_parameter,
    broadcast_batches,
    device_of,
    require_plan,
    require_shape,
)
from torchloop.models.compiling import fixed, whole
from torchloop.models.factor_graph import FactorGraph
from torchloop.models.ising import one_each, require_pairs
from torchloop.planning.plan import Plan
from torchloop.support.caching import planned
from torchloop.support.indexing import constant, select
from torchloop.support.ragged import run_items


class Potts(Model):
    """``p(x) ∝ exp(sum_i fields[i, x_i] + sum_e couplings[e] * compatibility[x_i, x_j])``, with K labels.

    Args:
        plan: a topology whose factors are all pairs. If it was built without ``num_states``, the fields set
            K, and the model's own ``plan`` has that many states.
        couplings: ``[..., F]`` in the order of ``plan.factors``, or one number for all. ``-inf`` forbids the
            pairs of labels whose compatibility is positive, as in a colouring.
        fields: ``[..., N, K]``, such as a network's logits. ``-inf`` forbids a label. Where a variable has
            fewer than K states, its further entries are ignored.
        compatibility: ``[..., K, K]``, by the labels of a factor's first and second variable. By default it
            is the identity, which is much quicker. ``-inf`` forbids a pair of labels on every edge.

    Leading dimensions broadcast.

    Examples:
        >>> import torch, torchloop
        >>> torchloop.Potts(torchloop.Plan([(0, 1)]), 0.5, torch.zeros(4, 2, 3))
        Potts(2 variables, 1 factors, batch_shape=(4,))
    """

    def __init__(self, plan: Plan, couplings: Any, fields: Any, compatibility: Any = None) -> None:
        require_pairs(require_plan(plan), "a Potts model")
        self.fields = as_parameter("fields", fields, device_of(fields, couplings))
        is_open = plan.structure.is_binary and self.fields.dim() >= 2
        labels = int(self.fields.shape[-1]) if is_open else plan.max_states
        require_shape(
            "fields", self.fields, (plan.num_variables, labels), "a number for each variable and label"
        )
        self.plan = fixed(Plan.with_states, plan, labels) if labels != plan.max_states else plan
        self.couplings = one_each("couplings", couplings, self.fields, plan.num_factors, "factors")
        batches = {"couplings": self.couplings.shape[:-1], "fields": self.fields.shape[:-2]}
        self.compatibility = None
        if compatibility is not None:
            self.compatibility = as_parameter("compatibility", compatibility, self.fields.device)
            require_shape(
                "compatibility", self.compatibility, (labels, labels), "a number for each two labels"
            )
            batches["compatibility"] = self.compatibility.shape[:-2]
        self.batch_shape = broadcast_batches(**batches)

    @property
    def kind(self) -> str:  # type: ignore[override]
        return "Potts" if self.compatibility is None else "compatibility"

    @property
    def _parameter_names(self) -> tuple[str, ...]:  # type: ignore[override]
        return "couplings", "fields", *(() if self.compatibility is None else ("compatibility",))

    @property
    def flat_parameters(self) -> tuple[Tensor, Tensor]:
        """The compatibility matrix, if there is one, follows the couplings."""
        if self.compatibility is None:
            return self.couplings, self.fields.flatten(-2)
        parts = self.couplings, self.compatibility.flatten(-2)
        batch = broadcast_batches(couplings=parts[0].shape[:-1], compatibility=parts[1].shape[:-1])
        return torch.cat([part.expand(*batch, -1) for part in parts], -1), self.fields.flatten(-2)

    def to_factor_graph(self) -> FactorGraph:
        """The same distribution and Z as tables, with the same evidence."""
        tables = whole(potts_tables, self.plan, self.flat_parameters[0])
        model = FactorGraph.from_flat(self.plan, tables, self.fields)
        model.evidence, model.batch_shape = self.evidence, self.batch_shape
        return model

    def _log_weights(self, states: Tensor) -> tuple[Tensor, Tensor]:
        first, second = whole(_ends, self.plan, states)
        if self.compatibility is None:
            pairs = torch.where(first == second, self.couplings, 0.0)
        else:
            chosen = self.picked(self.compatibility.flatten(-2), first * self.plan.max_states + second)
            pairs = _weighted(self.couplings, chosen)
        return pairs, self.picked(self.fields, states[..., None])[..., 0]


def _ends(plan: Plan, states: Tensor) -> tuple[Tensor, ...]:
    return select(states, plan.layout.slot_variables, -1).unflatten(-1, (2, plan.num_factors)).unbind(-2)


def _weighted(couplings: Tensor, compatibility: Tensor) -> Tensor:
    """Their product, in which ``-inf`` forbids a pair and never meets a zero to make NaN."""
    is_hard, is_forbidden = couplings == -math.inf, compatibility == -math.inf
    product = couplings.masked_fill(is_hard, 0.0) * compatibility.masked_fill(is_forbidden, 0.0)
    product = product.masked_fill(is_hard & (compatibility < 0), math.nan)  # That weight would be infinite.
    return product.masked_fill(is_forbidden | (is_hard & (compatibility > 0)), -math.inf)


@planned
def _entries(plan: Plan) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each entry of the flat tables: its factor, whether its labels agree, and their compatibility."""
    layout = plan.layout
    layout.require_room()
    factors, within = run_items(np.diff(layout.table_starts))
    first, second = np.divmod(within, layout.place_values[:1].reshape(-1)[factors])
    return factors, first == second, plan.num_factors + first * plan.max_states + second


def potts_tables(plan: Plan, parameters: Tensor) -> Tensor:
    """The flat log-tables ``[..., T]``, from the first of a Potts model's ``flat_parameters``."""
    factors, agree, pairs = _entries(plan)
    couplings = select(parameters, factors, -1)
    if parameters.shape[-1] == plan.num_factors:
        return torch.where(constant(agree, parameters), couplings, 0.0)
    return _weighted(couplings, select(parameters, pairs, -1))
