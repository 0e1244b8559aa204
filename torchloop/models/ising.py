"""Ising models."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchloop.errors import TorchloopError
from torchloop.models import conversions
from torchloop.models.base import (
    Model,
    as_parameter,
    broadcast_batches,
    device_of,
    require_plan,
    require_shape,
)
from torchloop.models.compiling import whole
from torchloop.models.factor_graph import FactorGraph
from torchloop.planning.plan import Plan


class Ising(Model):
    """``p(s) ∝ exp(sum_e J_e s_i s_j + sum_i h_i s_i)`` with ``s = ±1``; state 0 is spin -1.

    Args:
        plan: a topology whose factors are all pairs. Repeated pairs add up; a self-loop is a constant.
        couplings: ``J``, ``[..., F]`` in the order of ``plan.factors``, or one number for all.
        fields: ``h``, ``[..., N]`` in the order of ``plan.variables``, or one for all; zero by default.

    Leading dimensions broadcast.

    Examples:
        >>> import torchloop
        >>> torchloop.Ising(torchloop.Plan([(0, 1)]), [[0.5], [-0.5]], fields=0.1)
        Ising(2 variables, 1 factors, batch_shape=(2,))
    """

    kind, _parameter_names = "Ising", ("couplings", "fields")

    def __init__(self, plan: Plan, couplings: Any, fields: Any = None) -> None:
        self.plan = require_plan(plan)
        require_spins(plan)
        self.couplings = one_each("couplings", couplings, fields, plan.num_factors, "factors")
        if fields is None:
            self._got_fields = False
            fields = self.couplings.new_zeros(plan.num_variables)
        self.fields = one_each("fields", fields, self.couplings, plan.num_variables, "variables")
        self.batch_shape = broadcast_batches(
            couplings=self.couplings.shape[:-1], fields=self.fields.shape[:-1]
        )

    @classmethod
    def from_networkx(
        cls,
        graph: Any,
        *,
        coupling: str = "weight",
        field: str | None = None,
        convention: str = "minus",
        beta: float = 1.0,
        embedding: Any = None,
        nonplanar: str = "raise",
    ) -> "Ising":
        """From the edge attribute ``coupling`` and the node attribute ``field`` (None for no fields).

        ``p ∝ exp(-beta E)``. With ``convention="minus"``, ``E = -sum J s s - sum h s``, so positive couplings
        align spins, as in ``Ising``; ``"plus"`` flips both signs. Every edge or arc counts, and must have the
        attribute: a number, or a batch of them. ``embedding`` and ``nonplanar`` go to ``Plan``.
        """
        scale = conversions.exponent_scale(convention, beta)
        parts = conversions.read_networkx(graph, coupling, field, embedding=embedding, nonplanar=nonplanar)
        return cls(*parts)._scaled(scale)

    @classmethod
    def from_matrix(
        cls,
        matrix: Any,
        fields: Any = None,
        *,
        count: str | None = None,
        convention: str = "minus",
        beta: float = 1.0,
        nonplanar: str = "raise",
    ) -> "Ising":
        """From couplings ``[..., N, N]``, or a SciPy or torch sparse ``[N, N]``; signs as ``from_networkx``.

        A triangular matrix holds each coupling once. Any other needs ``count``: ``"pairs"`` sums a symmetric
        matrix over ``i < j``, and ``"entries"`` sums over all ``i`` and ``j``. The edges are the pairs that
        are not zero in some instance, sorted; only their entries get a gradient.
        """
        scale = conversions.exponent_scale(convention, beta)
        plan, couplings = conversions.read_matrix(
            matrix, count, device_of(matrix, fields), nonplanar=nonplanar
        )
        return cls(plan, couplings, fields)._scaled(scale)

    @classmethod
    def from_dimod(cls, h: Any, J: Any, *, beta: float = 1.0, nonplanar: str = "raise") -> "Ising":
        """From ``h = {label: bias}`` (or a list) and ``J = {(label, label): bias}``, with dimod's signs.

        ``p ∝ exp(-beta E)`` with ``E = +sum J s s + sum h s``, so negative biases align spins. The variables
        are the keys of ``h``, then new labels as ``J`` names them. ``(u, v)`` and ``(v, u)`` add up.
        """
        scale = conversions.exponent_scale("plus", beta)
        return cls(*conversions.read_dimod(h, J, nonplanar=nonplanar))._scaled(scale)

    def _scaled(self, scale: float) -> "Ising":
        return type(self)(self.plan, scale * self.couplings, scale * self.fields)

    @property
    def flat_parameters(self) -> tuple[Tensor, Tensor]:
        return self.couplings, self.fields

    def to_factor_graph(self) -> FactorGraph:
        """The same distribution and Z as tables, with the same evidence."""
        agree, differ = self.couplings, -self.couplings
        tables = torch.stack([agree, differ, differ, agree], -1).flatten(-2)
        model = FactorGraph.from_flat(self.plan, tables, torch.stack([-self.fields, self.fields], -1))
        model.evidence, model.batch_shape = self.evidence, self.batch_shape
        return model

    def _log_weights(self, states: Tensor) -> tuple[Tensor, Tensor]:
        pairs = torch.where(whole(_agree, self.plan, states), self.couplings, -self.couplings)
        return pairs, torch.where(states == 1, self.fields, -self.fields)


def one_each(name: str, value: Any, other: Any, count: int, owners: str) -> Tensor:
    """``[..., count]``, beside the ``other`` parameter. A lone number is shared by all."""
    if isinstance(value, bool | np.bool_):
        raise TorchloopError(f"`{name}` is {value}; expected numbers. Pass 0.0 for none.")
    tensor = as_parameter(name, value, device_of(other))
    if isinstance(value, int | float) and isinstance(other, Tensor) and other.dtype == torch.float32:
        tensor = tensor.float()  # as in arithmetic, a Python number does not widen a tensor
    if not tensor.dim():
        return tensor.expand(count)
    require_shape(name, tensor, (count,), f"one for each of `plan.{owners}`, or a single number")
    return tensor


def _agree(plan: Plan, states: Tensor) -> Tensor:
    return plan.layout.table_entries(states) % 3 == 0


def require_spins(plan: Plan) -> None:
    require_pairs(plan, "an Ising model")
    if not plan.structure.is_binary:
        raise TorchloopError(
            "`plan` has variables that do not have two states; an Ising model needs two for each. Use Potts, "
            "or build the Plan without `num_states`."
        )


def require_pairs(plan: Plan, model: str) -> None:
    if plan.layout.arity_set not in ((), (2,)):
        raise TorchloopError(
            f"`plan` has factors of arity {plan.layout.arity_set}; {model} needs pairs only. "
            "Use FactorGraph, or move one-variable factors into `fields`."
        )
