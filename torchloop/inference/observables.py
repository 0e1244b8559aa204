"""``observables`` and ``correlations``."""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import partial
from numbers import Integral
from typing import Any

import torch
from torch import Tensor

from torchloop.errors import TorchloopError, require_flag
from torchloop.inference.api import log_partition, marginals, require_model, require_options
from torchloop.inference.choice import DEFAULT_AUTO, chosen_method
from torchloop.inference.driver import fresh
from torchloop.inference.job import requested_dtype, result_dtype
from torchloop.inference.report import report_failures
from torchloop.inference.results import Result
from torchloop.methods.auto import Auto
from torchloop.methods.base import Method, flag
from torchloop.methods.boundary import BoundaryMPS
from torchloop.methods.gradients import central_difference
from torchloop.models import Ising, Model
from torchloop.models.compiling import eager
from torchloop.planning.plan import Plan
from torchloop.status import Status

_SLACK = 0.02  # how far a variance may be in doubt, as a share of itself plus one
_STEP = 0.02  # of a difference, times the spread of what is differenced


@dataclass(frozen=True)
class Observables:
    """Totals over the model, with ``E = -score`` and ``M = sum_i s_i``; each has the model's batch shape."""

    energy: Tensor
    energy_variance: Tensor
    magnetization: Tensor
    magnetization_variance: Tensor | None
    ok: Tensor
    status: Tensor


@dataclass(frozen=True)
class Correlations:
    values: Tensor  # [..., N]: <s_variable s_j>, with no means subtracted
    ok: Tensor
    status: Tensor


@eager
def observables(
    model: Ising,
    method: Method | None = None,
    *,
    max_error: float | None = None,
    susceptibility: bool = True,
    engine: str = "auto",
    dtype: torch.dtype | None = None,
    on_failure: str = "warn",
) -> Observables:
    """The means and variances of the energy and the magnetization. Differentiable.

    They are the first two derivatives of ``ln Z(t J, t h + u)`` in t and in u, at ``t = 1`` and ``u = 0``.
    ``Auto()`` flags an instance whose error estimate is above 0.01 nats. A variance is flagged if it is
    negative, lost in rounding, or from a boundary whose own means contradict it. Options
    as in ``log_partition``.

    Examples:
        >>> import torchloop
        >>> torchloop.observables(torchloop.Ising(torchloop.Plan([(0, 1)]), [0.0])).magnetization_variance
        tensor(2., dtype=torch.float64)

    Args:
        susceptibility: False leaves out ``magnetization_variance``. Without fields the rest then comes from
            the Pfaffian alone: far sooner, and on tori too.
    """
    if not isinstance(model, Ising):
        raise TorchloopError(
            f"`model` is a {type(model).__name__}; expected an Ising model. For other models use "
            "marginals(), correlations(), or averages over sample()."
        )
    method = chosen_method(method, max_error, DEFAULT_AUTO)
    require_options(method, engine, dtype, on_failure)
    susceptibility = require_flag("susceptibility", susceptibility)
    is_recorded = torch.is_grad_enabled() and any(each.requires_grad for each in model.flat_parameters)
    precision, returned = _dtypes(model, dtype)
    method = _for_query(method, model, "observables")
    solve = partial(log_partition, method=method, engine=engine, dtype=dtype, on_failure="ignore")
    with torch.inference_mode(False), torch.enable_grad():
        couplings, fields = (
            (each if is_recorded and not each.is_inference() else fresh(each)).to(precision)
            for each in model.flat_parameters
        )
        own = Ising(model.plan, couplings, fields)
        own.evidence = None if model.evidence is None else fresh(model.evidence)
        scale = couplings.new_ones(*model.batch_shape, 1).requires_grad_()
        shift = torch.zeros_like(scale).requires_grad_()
        result = solve(_tilted(own, scale, shift))
        means = _slopes(result.log_z, [scale, shift], True)
        heat = _slopes(means[0], [scale], is_recorded)[0]
        response = _slopes(means[1], [shift], is_recorded)[0] if susceptibility else torch.zeros_like(heat)
        found = torch.cat([-means[0], heat, means[1], response], -1)
        most_energy = (couplings.abs().sum(-1) + fields.abs().sum(-1)).detach().expand(model.batch_shape)
        sizes = [most_energy, torch.full_like(most_energy, model.plan.num_variables)]
        eps, variances = torch.finfo(precision).eps, found.detach()[..., 1::2]
        is_negative = variances.amin(-1) < -_SLACK
        is_lost = is_negative | ~found.isfinite().all(-1)
        for axis in range(1 + susceptibility):
            variance, size = variances[..., axis], sizes[axis]
            is_lost |= eps * size**2 > _SLACK * (1 + variance)  # It is a difference of two squares.
            if isinstance(result.method, Auto | BoundaryMPS):
                is_lost |= _is_contradicted(solve, own, axis, variance, size, result.ok & ~is_lost)
    status = flag(result.status, is_lost, Status.PRECISION_LOST)
    found = found if is_recorded else found.detach()
    found = found.where(result.log_z.isfinite()[..., None], math.nan).to(returned)
    energy, spread, magnetization, width = found.unbind(-1)
    spread, width = (each.where(is_negative, each.clamp(min=0)) for each in (spread, width))
    report_failures(status.flatten(), on_failure)
    return Observables(energy, spread, magnetization, width if susceptibility else None, status == 0, status)


@eager
def correlations(
    model: Model,
    variable: Hashable,
    method: Method | None = None,
    *,
    max_error: float | None = None,
    engine: str = "auto",
    dtype: torch.dtype | None = None,
    on_failure: str = "warn",
) -> Correlations:
    """``<s_variable s_j>`` for every variable j, with ``s = ±1``. Differentiable.

    It is ``sum_s P(s) s <s_j | s_variable = s>``, from the marginals of two conditioned copies. ``Auto()``
    flags an instance whose error estimate is above 0.01 nats. Options as in ``log_partition``.

    Examples:
        >>> import torchloop
        >>> torchloop.correlations(torchloop.Ising(torchloop.Plan([(0, 1)]), [0.5]), 0).values
        tensor([1.0000, 0.4621], dtype=torch.float64)

    Args:
        variable: an integer is a position in ``plan.variables``; anything else is a label there.
    """
    require_model(model)
    if not model.plan.structure.is_binary:
        raise TorchloopError(
            "`model` has variables that do not have two states, and so no spins to correlate. Use "
            "marginals() of the model conditioned on each state of `variable`, or averages over sample()."
        )
    method = chosen_method(method, max_error, DEFAULT_AUTO)
    require_options(method, engine, dtype, on_failure)
    (precision, returned), plan = _dtypes(model, dtype), model.plan
    device, axes = model.flat_parameters[0].device, [1] * len(model.batch_shape)
    evidence = torch.full((2, *axes, plan.num_variables), -1, device=device)
    evidence[..., _position(plan, variable)] = torch.arange(2, device=device).view(2, *axes)
    both = model.to(precision).condition(evidence)
    found = marginals(
        both, _for_query(method, model, "correlations"), engine=engine, dtype=dtype, on_failure="ignore"
    )
    is_possible = found.result.status != int(Status.IMPOSSIBLE)
    log_z = found.result.log_z.where(found.result.log_z.isfinite(), torch.finfo(precision).min)
    down, up = log_z.softmax(0)[..., None] * (2 * found.variables - 1)
    status = found.status.where(is_possible, 0).amax(0).where(is_possible.any(0), int(Status.IMPOSSIBLE))
    has_value = (found.result.log_z.isfinite() | ~is_possible).all(0) & is_possible.any(0)
    report_failures(status.flatten(), on_failure)
    return Correlations((up - down).where(has_value[..., None], math.nan).to(returned), status == 0, status)


def _tilted(model: Ising, scale: Tensor, shift: Tensor, rows: Tensor | None = None) -> Ising:
    """The model times ``scale``, with ``shift`` added to its fields; given a mask, only those ``rows``."""

    def chosen(each: Tensor) -> Tensor:
        return each if rows is None else each.detach().expand(*rows.shape, -1)[rows]

    couplings, fields = map(chosen, model.flat_parameters)
    tilted = Ising(model.plan, scale * couplings, scale * fields + shift)
    tilted.evidence = None if model.evidence is None else chosen(model.evidence)
    return tilted


def _is_contradicted(
    solve: Callable[[Ising], Result], model: Ising, axis: int, variance: Tensor, size: Tensor, rows: Tensor
) -> Tensor:
    """Which of the ``rows`` (a mask) have a ``variance`` that is not the slope of the mean; ``axis`` 0 is E.

    A boundary's error estimate covers ln Z and its gradient, but not a sum of many second derivatives. A
    large step comes first, so that errors in the means are small beside their difference. It can bring in a
    rare phase, so a row that fails gets a step that is too small for that, since no value exceeds ``size``.
    """

    def means(tilts: Tensor) -> Tensor:
        tilts.requires_grad_()
        tilted = _tilted(model, 1 + tilts * (1 - axis), tilts * axis, rows)
        return _slopes(solve(tilted).log_z, [tilts], False)[0]

    for spread in (variance.abs().sqrt(), size):
        if rows.any():
            gaps = central_difference(means, _STEP / (1 + spread[rows, None]))[0][:, 0] - variance[rows]
            rows = rows.masked_scatter(rows, ~(gaps.abs() <= _SLACK * (1 + variance[rows])))
    return rows


def _slopes(values: Tensor, leaves: list[Tensor], create_graph: bool) -> tuple[Tensor, ...]:
    return torch.autograd.grad(
        values.sum(), leaves, retain_graph=True, create_graph=create_graph, materialize_grads=True
    )


def _for_query(method: Method, model: Model, query: str) -> Method:
    return method.resolve(model.plan.structure, query) if type(method) is Auto else method


def _dtypes(model: Model, dtype: torch.dtype | None) -> tuple[torch.dtype, torch.dtype]:
    """To work in, and to answer in."""
    tables, unary = model.flat_parameters
    return requested_dtype(dtype, tables), result_dtype(tables, unary)


def _position(plan: Plan, variable: Any) -> int:
    if isinstance(variable, Tensor) and variable.dim() == 0:
        variable = variable.item()
    if isinstance(variable, Integral):
        if not isinstance(variable, bool) and -plan.num_variables <= int(variable) < plan.num_variables:
            return int(variable)
    elif (
        isinstance(variable, Hashable)
        and not isinstance(variable, Tensor | float)
        and variable in plan.variables
    ):
        return plan.variables.index(variable)
    raise TorchloopError(
        f"`variable` is {variable!r}; expected one position below {plan.num_variables}, or one of the "
        "labels in `plan.variables`."
    )
