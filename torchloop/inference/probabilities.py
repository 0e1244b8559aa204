"""From the gradient of ln Z to marginals that are valid probabilities."""

import torch
from torch import Tensor

from torchloop.models import FactorGraph, Model
from torchloop.models.compiling import whole
from torchloop.planning.plan import Plan
from torchloop.support.indexing import constant, select

# Leaving [0, 1] by less than this many rounding errors is not worth reporting.
_SLACK = 1000


def from_gradients(
    model: Model, on_tables: Tensor, on_unary: Tensor, usable: Tensor, batch: torch.Size
) -> tuple[Tensor, Tensor | list[Tensor], Tensor, Tensor]:
    """The marginals ``[..., N, K]`` and the factors', and how far each was clipped.

    Rows that are not ``usable`` become uniform.
    """
    convert = _from_table_gradients if isinstance(model, FactorGraph) else _from_spin_moments
    variables, entries, excess = whole(convert, model.plan, on_tables, on_unary, usable[:, None])
    entries = entries.reshape(batch + entries.shape[1:])
    factors = model.shaped_like_tables(entries) if isinstance(model, FactorGraph) else entries
    variables = variables.clamp(0, 1)
    if not model.plan.structure.is_binary:  # Two states that are clipped still add up to 1.
        variables = variables / variables.sum(-1, keepdim=True)
    variables = variables.reshape(batch + variables.shape[1:])
    return variables, factors, excess[:, 0].reshape(batch), excess[:, 1].reshape(batch)


def _from_table_gradients(
    plan: Plan, on_tables: Tensor, on_unary: Tensor, usable: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    has_state = constant(plan.structure.has_state, on_unary).to(on_unary.dtype)
    uniform = has_state / has_state.sum(1, keepdim=True)
    variables = torch.where(usable[..., None], on_unary.unflatten(1, has_state.shape), uniform)
    entries = torch.where(usable, on_tables, 1.0)
    kept = entries.clamp(min=0)
    return variables, kept / plan.layout.table_totals(kept), _out_of_range(variables, entries)


def _from_spin_moments(
    plan: Plan, correlations: Tensor, means: Tensor, usable: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """``p(s, t) = (1 + s <s> + t <t> + s t <st>) / 4``."""
    correlations, means = torch.where(usable, correlations, 0.0), torch.where(usable, means, 0.0)
    ends = select(means, plan.layout.slot_variables, -1).unflatten(1, (2, correlations.shape[1]))
    first, second = ends.unbind(1)
    agree, differ = 1 + correlations, 1 - correlations
    quadrants = [
        agree - first - second,
        differ - first + second,
        differ + first - second,
        agree + first + second,
    ]
    variables, entries = torch.stack([1 - means, 1 + means], -1) / 2, torch.stack(quadrants, -1) / 4
    kept = entries.clamp(min=0)
    tables = (kept / kept.sum(-1, keepdim=True)).unflatten(-1, (2, 2))
    return variables, tables, _out_of_range(variables, entries.flatten(1))


def _out_of_range(variables: Tensor, entries: Tensor) -> Tensor:
    """``[B, 2]``: how far the worst variable is outside [0, 1], and the worst table entry below 0."""
    slack = min(_SLACK * torch.finfo(entries.dtype).eps, 1e-6) + 1e-9
    zero = entries.new_zeros(entries.shape[0], 1)
    below = [
        torch.cat([zero, *kind], 1).detach().amin(1)
        for kind in ((variables.flatten(1), 1 - variables.flatten(1)), (entries,))
    ]
    excess = -torch.stack(below, 1)
    return torch.where(excess > slack, excess, 0.0)
