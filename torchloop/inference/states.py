"""``sample`` and ``most_likely``."""

import math
from dataclasses import dataclass
from numbers import Real

import torch
from torch import Tensor

from torchloop.errors import TooLargeError, TorchloopError, require_choice, require_count
from torchloop.inference.api import Call, require_model, require_options
from torchloop.inference.choice import DEFAULT_AUTO, chosen_method
from torchloop.inference.driver import answer, plain_mode
from torchloop.inference.job import requested_dtype
from torchloop.inference.report import report_failures
from torchloop.methods.auto.method import BEST_STATE_ROUTES, best_state_loop, sample_loop
from torchloop.methods.base import Method
from torchloop.models import Model
from torchloop.models.base import require_generator, widest_dtype
from torchloop.models.compiling import eager
from torchloop.potentials.forms import state_dtype
from torchloop.status import Status

_MOST_DRAWN = 1 << 30  # variables in all samples; each takes 16 bytes
_MOST_BEAM = 1 << 12


@dataclass(frozen=True)
class Samples:
    """The draws of an instance that is not ``ok`` are not to be used."""

    states: Tensor  # [S, ..., N], int64
    log_weight: Tensor  # [S, ...]: the score, less ln of the chance of the draw; ln Z if that is exact
    effective_size: Tensor  # (sum of weights)^2 / sum of their squares: from 1 to S
    ok: Tensor
    status: Tensor
    error_estimate: Tensor  # of the boundary that guided the draws, in nats; 0 for exact ones
    # Whether the draws need no weights. None if 0.2.0 or earlier stored this.
    exact: Tensor | None = None


@dataclass(frozen=True)
class BestStates:
    states: Tensor  # [..., N], int64
    score: Tensor  # model.score(states); differentiable
    optimal: Tensor  # whether it is proven that no state scores more
    ok: Tensor  # whether the state is a possible one
    status: Tensor
    notice: str | None  # says so when a missing extra may have cost a proof
    # No state scores more. It is inf without a bound, and None if 0.2.0 or earlier stored this.
    upper_bound: Tensor | None = None


@eager
def sample(
    model: Model,
    num_samples: int,
    method: Method | None = None,
    *,
    max_error: float | None = None,
    generator: torch.Generator | None = None,
    engine: str = "auto",
    dtype: torch.dtype | None = None,
    on_failure: str = "warn",
) -> Samples:
    """Independent draws from every instance of ``model``, with no Markov chain.

    They are exact by elimination. Those that a boundary guides are nearly so, and their weights
    ``w = exp(log_weight)`` remove the bias: ``mean(w f(states))`` has the expectation ``Z <f>``.

    Examples:
        >>> import torchloop
        >>> model = torchloop.generators.random_ising(torchloop.generators.grid(4), 3)
        >>> torchloop.sample(model, 100).states.shape
        torch.Size([100, 3, 16])

    Args:
        method: ``Exact()``, ``BoundaryMPS(bond)``, or ``Auto``, the default, which eliminates a narrow graph
            and otherwise raises each instance's bond until its error estimate is 1e-3, or ``max_error``.
        max_error: in nats; short for the method ``Auto(max_error=...)``.
        generator: the source of randomness, on any device; by default PyTorch's own.
        engine, dtype, on_failure: as in ``log_partition``.
    """
    require_model(model)
    method = chosen_method(method, max_error, DEFAULT_AUTO)
    require_options(method, engine, dtype, on_failure)
    count, variables = require_count("num_samples", num_samples), model.plan.num_variables
    require_generator(generator)
    if (drawn := count * model.batch_shape.numel() * max(variables, 1)) > _MOST_DRAWN:
        raise TooLargeError(
            f"`num_samples` is {count:,}, which makes {drawn:,} values in all; expected at most "
            f"{_MOST_DRAWN:,}. Draw them in several calls."
        )
    call = Call(model, sample_loop(method, model.plan.structure), engine, dtype, on_failure)
    like, rows = call.tables, len(call.tables)
    with plain_mode(like):
        source, precision = (
            like.device if generator is None else generator.device,
            requested_dtype(dtype, like),
        )
        noise = torch.rand(rows, variables, count, generator=generator, dtype=precision, device=source)
        states = like.new_zeros(count, rows, variables, dtype=state_dtype(model.plan.structure))
        log_weight, errors = like.new_zeros(count, rows, dtype=precision), like.new_zeros(rows)
        answers = {"states": states.transpose(0, 1), "log_weight": log_weight.T, "error_estimate": errors}
        answers["exact"] = like.new_zeros(rows, dtype=torch.bool)
        status = _ask(call, answers, noise.to(like.device))
        log_weight = _without_unsolvable(log_weight, status)
        size = log_weight.softmax(0).square().sum(0).reciprocal().nan_to_num(0.0, 0.0)
    batch = call.batch
    return Samples(
        states.long().view(count, *batch, variables),
        log_weight.to(like.dtype).view(count, *batch),
        size.to(like.dtype).view(batch),
        status.view(batch) == 0,
        status.view(batch),
        errors.view(batch),
        (answers["exact"] & (status == 0)).view(batch),
    )


@eager
def most_likely(
    model: Model,
    *,
    route: str = "auto",
    beam: int = 32,
    time_limit: float | None = None,
    engine: str = "auto",
    dtype: torch.dtype | None = None,
    on_failure: str = "warn",
) -> BestStates:
    """A state of the highest score for every instance of ``model``, and whether that is proven.

    Examples:
        >>> import torchloop
        >>> best = torchloop.most_likely(torchloop.Ising(torchloop.Plan([(0, 1)]), [-1.0], [0.5, 0.0]))
        >>> best.states, best.optimal
        (tensor([1, 0]), tensor(True))

    Args:
        route: ``"auto"`` gives each instance the cheapest proof that applies, and otherwise searches. Or name
            one of ``"elimination"``, ``"cut"``, ``"matching"``, ``"parity"``, ``"beam"``,
            ``"local_search"``, ``"annealing"`` and ``"integer_program"``; an instance that it cannot serve is
            then flagged.
        beam: how many partial states the beam search keeps.
        time_limit: the seconds that the integer program may spend on each instance that has no proof yet.
            Without it, ``"auto"`` gives the program 10 seconds in all, and only for instances with zeros
            that a search serves badly; ``route="integer_program"`` gives it 60 seconds for each.
        engine, dtype, on_failure: as in ``log_partition``.
    """
    require_choice("route", route, ("auto", *BEST_STATE_ROUTES))
    if require_count("beam", beam, 1) > _MOST_BEAM:
        raise TooLargeError(f"`beam` is {beam:,}; expected at most {_MOST_BEAM:,}. Lower it.")
    if time_limit is not None and (
        isinstance(time_limit, bool) or not isinstance(time_limit, Real) or not float(time_limit) >= 0
    ):
        raise TorchloopError(f"`time_limit` is {time_limit!r}; expected seconds such as 10 or 0, or None.")
    require_model(model)
    require_options(DEFAULT_AUTO, engine, dtype, on_failure)
    loop = best_state_loop(route, int(beam), model.plan.structure, time_limit)
    call = Call(model, loop, engine, dtype, on_failure)
    like, batch, variables = call.tables, call.batch, model.plan.num_variables
    with plain_mode(like):
        states = like.new_zeros(len(like), variables, dtype=torch.int64)
        gaps = like.new_zeros(len(like), dtype=widest_dtype(like.device))
        status = _ask(call, {"states": states, "error_estimate": gaps}, None).view(batch)
    states, ok = states.view(*batch, variables), status == 0
    score = _without_unsolvable(model.score(states), status)
    bound = (score.detach() + gaps.view(batch)).to(score.dtype).where(ok, math.inf)
    optimal = (gaps.view(batch) == 0) & ok
    return BestStates(states, score, optimal, ok, status, call.notice, _without_unsolvable(bound, status))


def _ask(call: Call, answers: dict[str, Tensor], noise: Tensor | None) -> Tensor:
    """Fill ``answers``, and give the status ``[B]``."""
    job, like = call.job, call.tables
    status = like.new_zeros(len(like), dtype=torch.int64)
    log_z = like.new_zeros(len(like), dtype=requested_dtype(job.dtype, like))
    answers = {**answers, "status": status, "log_z": log_z}
    answer(
        job,
        lambda *given: vars(job.method.solve(*given)),
        answers,
        call.tables,
        call.unary,
        call.evidence,
        noise,
    )
    report_failures(status, job.on_failure)
    return status


def _without_unsolvable(values: Tensor, status: Tensor) -> Tensor:
    """Such instances were replaced by harmless ones, whose numbers must not show."""
    values = values.masked_fill(status == int(Status.IMPOSSIBLE), -math.inf)
    return values.masked_fill(status == int(Status.INVALID_INPUT), math.nan)
