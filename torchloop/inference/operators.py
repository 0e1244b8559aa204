"""``compute.solve`` and ``compute.derivative`` as ``torchloop::`` operators, which compilers pass over.

Verdicts, warnings and errors therefore happen when the compiled code runs. The operators are declared with
``torch.library.Library`` and have no derivatives of their own: ``autograd`` supplies those.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchloop.inference import compute, trial
from torchloop.inference.job import Job
from torchloop.inference.report import report_low_normaliser
from torchloop.kernels import trials
from torchloop.methods.base import Method
from torchloop.methods.boundary import BoundaryMPS
from torchloop.methods.bp import BP
from torchloop.methods.clamped import ClampedSum
from torchloop.methods.pfaffian import Pfaffian
from torchloop.methods.pfaffian.series.pairs import PfaffianPairs
from torchloop.models.handles import handle_of, look_up
from torchloop.support.private_torch import as_in_eager_mode, in_forward_mode

NO_FORWARD_MODE = (
    "torchloop has no forward-mode derivatives (jvp, jacfwd, hessian). Use reverse mode, which works to any "
    "order: torch.func.jacrev(torch.func.jacrev(f)) is the Hessian."
)


def solve(job: Job, *tensors: Tensor | None) -> tuple[Tensor, ...]:
    if torch.compiler.is_compiling():
        return tuple(_operator("solve", job)(handle_of(job), *tensors))
    return tuple(compute.solve(job, *tensors))  # type: ignore[arg-type]


def derivative(
    job: Job, order: int, evidence: Tensor | None, messages: Tensor, arguments: Sequence[Tensor]
) -> tuple[Tensor, ...]:
    if torch.compiler.is_compiling():
        return tuple(_operator("derivative", job)(handle_of(job), order, evidence, messages, arguments))
    return compute.derivative(job, order, evidence, messages, arguments)


def _operator(name: str, job: Job) -> Any:
    is_fixed = job.on_failure == "ignore" and _does_fixed_work(job.method)
    return getattr(torch.ops.torchloop, f"fixed_{name}" if is_fixed else name)


def _does_fixed_work(method: Method) -> bool:
    """With no read from the device and, after a first call, no copy to it. The series copy their terms."""
    if isinstance(method, ClampedSum):
        return _does_fixed_work(method.method)
    return method.is_static and type(method) in (BP, Pfaffian, PfaffianPairs, BoundaryMPS)


def check_probabilities(is_above_one: Tensor) -> Tensor:
    return (torch.ops.torchloop.check if torch.compiler.is_compiling() else _check)(is_above_one)


def _check(is_above_one: Tensor) -> Tensor:
    if is_above_one.any():
        report_low_normaliser()
    return torch.zeros_like(is_above_one)


def _solve(
    job: str, tables: Tensor, unary: Tensor, evidence: Tensor | None, start: Tensor | None
) -> list[Tensor]:
    return _run_eagerly(compute.solve, look_up(job), tables, unary, evidence, start)


def _derivative(
    job: str, order: int, evidence: Tensor | None, messages: Tensor, arguments: Sequence[Tensor]
) -> list[Tensor]:
    return _run_eagerly(compute.derivative, look_up(job), order, evidence, messages, arguments)


def _run_eagerly(function: Callable[..., Any], *arguments: Any) -> list[Tensor]:
    """On the way into a kernel the dispatcher turns off what autograd relies on (tracking of views, lazy
    zeros), and methods use autograd inside."""
    # The inputs cannot be asked: a compiled kernel before this one drops tangents without a word.
    if in_forward_mode():
        raise NotImplementedError(NO_FORWARD_MODE)
    return list(as_in_eager_mode(lambda: function(*arguments)))


def _fake_solve(job: str, tables: Tensor, *_: Tensor | None) -> list[Tensor]:
    return list(compute.empty_outputs(look_up(job), tables))


def _fake_derivative(
    job: str, order: int, evidence: Tensor | None, messages: Tensor, arguments: Sequence[Tensor]
) -> list[Tensor]:
    return [argument.new_empty(argument.shape) for argument in arguments[: compute.num_outputs(order)]]


trials.FAMILIES.update(trial.FAMILIES)

_library = torch.library.Library("torchloop", "FRAGMENT")
for _schema, _kernel, _fake in (
    (
        "solve(str job, Tensor tables, Tensor unary, Tensor? evidence, Tensor? start) -> Tensor[]",
        _solve,
        _fake_solve,
    ),
    (
        "derivative(str job, int order, Tensor? evidence, Tensor messages, Tensor[] arguments) -> Tensor[]",
        _derivative,
        _fake_derivative,
    ),
    ("check(Tensor is_above_one) -> Tensor", _check, lambda flags: torch.zeros_like(flags)),
):
    # A CUDA graph cannot record a read on the host, which only the "fixed_" operators never make.
    _variants = {"": (torch.Tag.cudagraph_unsafe,), **({} if _kernel is _check else {"fixed_": ()})}
    for _prefix, _tags in _variants.items():
        _name = _library.define(_prefix + _schema, tags=_tags)
        _library.impl(_name, _kernel, "CompositeExplicitAutograd")
        torch.library.register_fake(f"torchloop::{_name}", _fake, lib=_library)
