"""``log_partition``, ``marginals`` and ``log_prob``."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchloop.errors import TorchloopError, require_choice, require_flag
from torchloop.inference.autograd import CheckProbabilities, Derivative, Solve
from torchloop.inference.choice import DEFAULT_PFAFFIAN, chosen_method, default_for_sums, require_model
from torchloop.inference.compute import Outputs
from torchloop.inference.job import Job, requested_dtype, result_dtype
from torchloop.inference.probabilities import from_gradients
from torchloop.inference.results import Marginals, Result
from torchloop.methods.base import Method, flag, require_states
from torchloop.models import Model, Potts
from torchloop.models.base import as_parameter, broadcast_batches, require_shape
from torchloop.models.compiling import fixed, whole
from torchloop.planning.embedding import require_surface
from torchloop.planning.plan import Plan
from torchloop.status import Status


def log_partition(
    model: Model,
    method: Method | None = None,
    *,
    max_error: float | None = None,
    engine: str = "auto",
    dtype: torch.dtype | None = None,
    on_failure: str = "warn",
    start: Any = None,
    return_messages: bool = False,
) -> Result:
    """ln Z of every instance of ``model``, differentiable in its parameters.

    Args:
        method: how. The default is ``Pfaffian()``, with an ``ApproximationWarning`` if that is not exact.
            For variables that do not all have two states it is ``max_error=1e-4``.
        max_error: in nats; short for the method ``Auto(max_error=...)``.
        engine: ``"torch"``, ``"fused"``, or ``"auto"``: fused on the CPU and CUDA, except that a small
            job does not wait for Numba, and Triton must pass a check. The last bits depend on which ran.
        dtype: the working precision, float64 unless asked otherwise or the device lacks it. Results come back
            in the input's dtype, or in float32 for half-precision inputs.
        on_failure: ``"warn"`` once a call, ``"raise"``, or ``"ignore"`` and leave it in ``status``.
        start: messages ``[..., plan.num_messages]`` for BP to start from; leading dimensions broadcast.
        return_messages: fill ``Result.messages``, to be the next call's ``start``.

    Examples:
        >>> import torchloop
        >>> ring = torchloop.Ising(torchloop.Plan([(0, 1), (1, 2), (2, 0)]), 0.5)
        >>> round(torchloop.log_partition(ring).log_z.item(), 4)
        2.5339
    """
    method = chosen_method(method, max_error, default_for_sums(model))
    call = Call(model, method, engine, dtype, on_failure, start, return_messages)
    return call.result(call.solve())


def marginals(
    model: Model,
    method: Method | None = None,
    *,
    max_error: float | None = None,
    engine: str = "auto",
    dtype: torch.dtype | None = None,
    on_failure: str = "warn",
    start: Any = None,
    return_messages: bool = False,
) -> Marginals:
    """The marginals of variables and factors, as the gradient of the method's ln Z. Differentiable.

    A corrected marginal that leaves [0, 1] is clipped, a factor's is then renormalised, and ``clipped`` says
    so; ``variables_clipped_by`` and ``factors_clipped_by`` say by how much. An instance without a value gets
    uniform marginals and is not ``ok``. Options as in ``log_partition``.

    Examples:
        >>> import torchloop
        >>> pair = torchloop.Ising(torchloop.Plan([(0, 1)]), 0.5).condition([1, -1])
        >>> torchloop.marginals(pair).variables
        tensor([1.0000, 0.7311], dtype=torch.float64)
    """
    method = chosen_method(method, max_error, default_for_sums(model))
    if isinstance(model, Potts):  # The marginal of an edge is the gradient in its whole table.
        model = model.to_factor_graph()
    call = Call(model, method, engine, dtype, on_failure, start, return_messages, differentiate=True)
    outputs = call.solve()
    gradients = call.gradient(outputs)
    usable = outputs.values[:, 0].isfinite() & torch.cat(gradients, 1).isfinite().all(1)
    probabilities, factors, by_variables, by_factors = from_gradients(model, *gradients, usable, call.batch)
    status = flag(outputs.status, ~usable, Status.PRECISION_LOST).view(call.batch)
    clipped = by_variables + by_factors > 0
    variables, sizes = probabilities[..., 1:2].sum(-1), fixed(_mixed_sizes, model.plan)
    result = call.result(outputs)
    return Marginals(
        variables,
        factors,
        status == 0,
        status,
        clipped,
        result,
        by_variables,
        by_factors,
        probabilities,
        sizes,
    )


def _mixed_sizes(plan: Plan) -> tuple[int, ...] | None:
    return None if plan.structure.has_state.all() else plan.num_states


def log_prob(
    model: Model, states: Any, method: Method | None = None, *, max_error: float | None = None, **options: Any
) -> Tensor:
    """``model.score(states) - ln Z`` for ``states`` ``[..., N]``; options as above.

    A value above 0 proves that the method's ln Z is too low, and warns unless ``on_failure="ignore"``.

    Examples:
        >>> import torchloop
        >>> torchloop.log_prob(torchloop.Ising(torchloop.Plan([(0, 1)]), 0.0), [0, 1]).exp()
        tensor(0.2500, dtype=torch.float64)
    """
    chosen = chosen_method(method, max_error, default_for_sums(model))
    return normalised(
        model, states, lambda widened: log_partition(widened, chosen, **options), chosen, options
    )


def normalised(
    model: Model, states: Any, solve: Callable[[Any], Result], method: Method, options: dict[str, Any]
) -> Tensor:
    """``score - ln Z`` in the working precision, since both are far larger than their difference."""
    tables, unary = model.flat_parameters
    dtype = result_dtype(tables, unary)
    is_single = requested_dtype(options.get("dtype"), tables) == torch.float32
    widened = model if is_single else model.to(torch.float64)
    score, log_z = widened.score(states), solve(widened).log_z
    value = score - torch.where(log_z == -math.inf, 0.0, log_z)  # -inf rather than NaN if it is impossible
    if options.get("on_failure") != "ignore":
        rounding = 64 * torch.finfo(torch.float32 if is_single else torch.float64).eps * log_z.abs()
        allowed = rounding + 1e-6 + (getattr(method, "max_error", None) or 0.0)
        value = value + whole(_check, None, (value > allowed).to(value.dtype))
    return value.to(dtype)


def _check(_: None, is_above_one: Tensor) -> Tensor:
    return CheckProbabilities.apply(is_above_one)


def require_options(method: object, engine: object, dtype: object, on_failure: object) -> None:
    if not isinstance(method, Method):
        raise TorchloopError(f"`method` is {method!r}; expected an instance such as Pfaffian() or BP().")
    require_choice("engine", engine, ("auto", "torch", "fused"))
    require_choice("dtype", dtype, (None, torch.float64, torch.float32))
    require_choice("on_failure", on_failure, ("warn", "raise", "ignore"))


class Call:
    """A checked call, with the model's batch flattened to rows."""

    def __init__(
        self,
        model: Model,
        method: Method,
        engine: str,
        dtype: torch.dtype | None,
        on_failure: str,
        start: Any = None,
        return_messages: bool = False,
        differentiate: bool = False,
    ) -> None:
        require_model(model)
        require_options(method, engine, dtype, on_failure)
        return_messages = require_flag("return_messages", return_messages)
        plan, (tables, unary) = model.plan, model.flat_parameters
        self.batch, self.return_messages = model.batch_shape, return_messages
        if start is not None:
            if not method.has_messages:
                raise TorchloopError(
                    f"`start` was given, but {type(method).__name__} takes no messages; leave it out. "
                    "Clamped copies can have constant starts, through BP(starts=...)."
                )
            start = as_parameter("start", start, tables.device)
            require_shape("start", start, (plan.num_messages,), "the `messages` of an earlier result")
            self.batch = broadcast_batches(model=self.batch, start=start.shape[:-1])
        # Under vmap a tensor does not show that it needs a gradient, and a start must not be forgotten.
        needs_gradient = torch.is_grad_enabled() and (tables.requires_grad or unary.requires_grad)
        keep = return_messages or differentiate or needs_gradient or start is not None
        # On the CPU the solved instances themselves show whether they have fields.
        is_free = model.is_built_without_fields and not tables.is_cpu
        options, is_default = (engine, dtype, on_failure, keep), method is DEFAULT_PFAFFIAN
        self.job, self.notice = fixed(_make_job, plan, model.kind, method, options, is_default, is_free)
        returned = result_dtype(tables, unary)
        self.tables, self.unary = self._rows(tables.to(returned)), self._rows(unary.to(returned))
        self.evidence = None if model.evidence is None else self._rows(model.evidence)
        self.start = None if start is None else self._rows(start.detach())

    def _rows(self, tensor: Tensor) -> Tensor:
        return tensor.expand(*self.batch, tensor.shape[-1]).reshape(math.prod(self.batch), tensor.shape[-1])

    def solve(self) -> Outputs:
        return Outputs(*whole(_solve, self.job, self.tables, self.unary, self.evidence, self.start))

    def gradient(self, outputs: Outputs) -> tuple[Tensor, Tensor]:
        """Each row's gradient of its own ``log_z``."""
        return whole(_gradient, self.job, self.evidence, outputs.messages, self.tables, self.unary)

    def result(self, outputs: Outputs) -> Result:
        values, status, iterations, residual, sign, error_estimate, exact, messages = (
            output.view(self.batch + output.shape[1:]) for output in outputs
        )
        method = self.job.method
        return Result(
            log_z=values[..., 0].clone(),
            log_z_bp=values[..., 1].clone(),
            ok=status == 0,
            status=status,
            iterations=iterations,
            residual=residual,
            error_estimate=error_estimate if method.has_error_estimate else None,
            sign=sign,
            method=method.reported,
            notice=self.notice,
            messages=messages[..., : self.job.plan.num_messages]
            if self.return_messages and method.has_messages
            else None,
            exact=exact,
        )


def _make_job(
    plan: Plan, kind: str, method: Method, options: tuple[Any, ...], is_default: bool, is_free: bool
) -> tuple[Job, str | None]:
    structure = plan.structure
    require_states(method, structure)
    method = method.resolve(structure)
    # The Pfaffian misses nothing with one loop in a component, nor without fields if it sees every edge.
    is_unasked = is_default and structure.most_loops > 1
    is_unasked = is_unasked and not (is_free and not require_surface(structure).dropped_links)
    job = Job(plan, kind, method, *options, is_unasked_approximation=is_unasked)  # type: ignore[misc]
    return job, method.notice(structure)


def _solve(job: Job, *tensors: Tensor | None) -> tuple[Tensor, ...]:
    return Solve.apply(job, *tensors)


def _gradient(
    job: Job, evidence: Tensor | None, messages: Tensor, tables: Tensor, unary: Tensor
) -> tuple[Tensor, Tensor]:
    ones = tables.new_ones(tables.shape[0])
    seeds = torch.stack([ones, torch.zeros_like(ones)], 1)
    return Derivative.apply(job, 1, evidence, messages, tables, unary, seeds)
