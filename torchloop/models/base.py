"""What every model has: a plan, a batch shape, evidence and a score."""

import copy
import math
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchloop.errors import TorchloopError
from torchloop.models.compiling import whole
from torchloop.planning.plan import Plan
from torchloop.support.indexing import constant
from torchloop.support.private_torch import is_transformed

# Held in ``evidence`` for a variable that was observed in both states, one after the other.
CONTRADICTION = -2
WITHOUT_FLOAT64 = ("mps",)


class Model:
    plan: Plan
    batch_shape: torch.Size
    evidence: Tensor | None = None
    kind: str  # what the ``flat_parameters`` mean
    _parameter_names: tuple[str, ...]
    _got_fields = True

    @property
    def flat_parameters(self) -> tuple[Tensor, Tensor]:
        """The factors' and the variables' parameters, each ``[..., count]``."""
        raise NotImplementedError

    @property
    def is_built_without_fields(self) -> bool:
        """Whether it got neither fields nor evidence. No tensor is read to find out."""
        return not self._got_fields and self.evidence is None

    def _log_weights(self, states: Tensor) -> tuple[Tensor, Tensor]:
        """What each factor and each variable adds to the score, ``[..., F]`` and ``[..., N]``."""
        raise NotImplementedError

    def to(self, *args: Any, **kwargs: Any) -> Self:
        """The model on another device or in another floating dtype, as ``Tensor.to``; gradients flow back.

        Evidence goes along and stays integer. Where the device has no float64, that becomes float32.
        """
        moved = copy.copy(self)
        for name in self._parameter_names:
            parameter = getattr(self, name)
            if parameter.dtype == torch.float64:
                target = parameter.new_empty(0, dtype=torch.float32).to(*args, **kwargs).device
                parameter = parameter.to(widest_dtype(target))
            parameter = parameter.to(*args, **kwargs)
            if not parameter.is_floating_point():
                raise TorchloopError(
                    f"`dtype` is {parameter.dtype}; expected a floating one, such as torch.float64."
                )
            setattr(moved, name, parameter)
        moved.evidence = None if self.evidence is None else self.evidence.to(parameter.device)
        return moved

    def condition(self, evidence: Any) -> Self:
        """The model with observed variables fixed, on the same plan.

        ``evidence`` is integer ``[..., N]``: a state, or -1 where unobserved. Z becomes the sum over the
        states that agree with it.
        """
        observed = self._states("evidence", evidence, -1)
        conditioned = copy.copy(self)
        conditioned.batch_shape = broadcast_batches(model=self.batch_shape, evidence=observed.shape[:-1])
        if self.evidence is not None:
            merged = torch.where((self.evidence == -1) | (self.evidence == observed), observed, CONTRADICTION)
            observed = torch.where(observed == -1, self.evidence, merged)
        conditioned.evidence = observed
        return conditioned

    def score(self, states: Any) -> Tensor:
        """The unnormalised log-probability ``[...]`` of ``states`` ``[..., N]``, counted from 0.

        It is ``-inf`` for states that contradict the evidence.
        """
        states = self._states("states", states, 0)
        broadcast_batches(model=self.batch_shape, states=states.shape[:-1])
        is_valid = states < self.plan.max_states
        factors, variables = self._log_weights(states * is_valid)
        dtype = torch.promote_types(torch.promote_types(factors.dtype, variables.dtype), torch.float32)
        score = factors.sum(-1, dtype=dtype) + variables.sum(-1, dtype=dtype)
        if self.evidence is not None:
            score = torch.where(((self.evidence == -1) | (self.evidence == states)).all(-1), score, -math.inf)
        return torch.where(is_valid.all(-1), score, math.nan)

    def _states(self, name: str, value: Any, least: int) -> Tensor:
        given, plan = as_tensor(name, value), self.plan
        require_shape(name, given, (plan.num_variables,), "one entry for each of `plan.variables`")
        given = given if given.is_floating_point() else given.long()
        sizes = 2 if plan.structure.is_binary else whole(_sizes, plan, given)
        valid = (given >= least) & (given < sizes) & (given == given.long())
        if _is_cheap_to_read(given) and not valid.all():
            raise TorchloopError(f"`{name}` holds {given[~valid][0].item()}{_expected(plan, valid, least)}.")
        # Where values cannot be read, a bad one becomes a state that no variable has, and is flagged.
        return torch.where(valid, given, plan.max_states).to(self.flat_parameters[0].device, torch.int64)

    @staticmethod
    def picked(values: Tensor, index: Tensor) -> Tensor:
        """``values`` at ``index`` along the last dimension, with the other dimensions broadcast."""
        batch = broadcast_batches(model=values.shape[:-1], states=index.shape[:-1])
        return values.expand(*batch, -1).gather(-1, index.expand(*batch, -1))

    def __repr__(self) -> str:
        observed = "" if self.evidence is None else ", with evidence"
        sizes = f"{self.plan.num_variables} variables, {self.plan.num_factors} factors"
        return f"{type(self).__name__}({sizes}, batch_shape={tuple(self.batch_shape)}{observed})"


def _sizes(plan: Plan, like: Tensor) -> Tensor:
    return constant(plan.structure.has_state, like).sum(-1)


def _expected(plan: Plan, valid: Tensor, least: int) -> str:
    if plan.structure.is_binary:
        return "; expected " + (
            "0, 1, or -1 for unobserved" if least else "0 or 1; for spins pass (spins + 1) // 2"
        )
    variable = int((~valid).nonzero()[0, -1])
    states = f"a state from 0 to {plan.num_states[variable] - 1}{', or -1 for unobserved' if least else ''}"
    return f" for variable {plan.variables[variable]!r}; expected {states}"


def _is_cheap_to_read(tensor: Tensor) -> bool:
    if torch.compiler.is_compiling() or type(tensor) is not Tensor or tensor.device.type != "cpu":
        return False
    return not is_transformed(tensor)


def widest_dtype(device: torch.device | str | None) -> torch.dtype:
    """float64, or float32 on a device that lacks it. None is PyTorch's default device."""
    device = torch.get_default_device() if device is None else torch.device(device)
    return torch.float32 if device.type in WITHOUT_FLOAT64 else torch.float64


def device_of(*values: Any) -> torch.device | None:
    """Where the first tensor among ``values`` is: arrays and lists go there too."""
    return next((value.device for value in values if isinstance(value, Tensor)), None)


def require_floating(dtype: object) -> None:
    if dtype is not None and not (isinstance(dtype, torch.dtype) and dtype.is_floating_point):
        raise TorchloopError(f"`dtype` is {dtype!r}; expected a floating-point dtype such as torch.float64.")


def require_generator(generator: object) -> None:
    if not isinstance(generator, torch.Generator | None):
        raise TorchloopError(
            f"`generator` is {generator!r:.60}; expected a torch.Generator, such as "
            "torch.Generator().manual_seed(0), or None."
        )


def as_tensor(name: str, value: Any) -> Tensor:
    """Tensors pass through untouched; arrays and lists are copied."""
    if isinstance(value, Tensor):
        return value
    if torch.compiler.is_dynamo_compiling():
        return torch.as_tensor(np.asarray(value))
    if np.ma.is_masked(value):
        raise TorchloopError(
            f"`{name}` has masked entries; expected a number everywhere. Pass `{name}.filled(value)`."
        )
    try:
        array = np.array(value, order="C")
        return torch.from_numpy(array.astype(array.dtype.newbyteorder("="), copy=False))
    except (TypeError, ValueError, RuntimeError) as reason:
        raise TorchloopError(
            f"`{name}` is a {type(value).__name__} that is not a rectangular array of numbers ({reason}); "
            "expected a tensor, a NumPy array or nested lists."
        ) from None


def as_parameter(name: str, value: Any, device: torch.device | None = None) -> Tensor:
    """A real tensor. Tensors pass through untouched; arrays and lists go to ``device``."""
    tensor = as_tensor(name, value)
    if tensor.is_complex():
        raise TorchloopError(f"`{name}` has dtype {tensor.dtype}; expected real numbers. Pass `{name}.real`.")
    if device is not None and not isinstance(value, Tensor):
        tensor = (tensor.to(widest_dtype(device)) if tensor.dtype == torch.float64 else tensor).to(device)
    if device is not None and tensor.device != device:
        raise TorchloopError(
            f"`{name}` is on {tensor.device} but the other parameters are on {device}; move it with .to()."
        )
    return tensor if tensor.is_floating_point() else tensor.to(widest_dtype(tensor.device))


def require_plan(plan: Any) -> Plan:
    if not isinstance(plan, Plan):
        raise TorchloopError(
            f"`plan` is a {type(plan).__name__}; expected a Plan. Pass torchloop.Plan(graph)."
        )
    return plan


def require_shape(name: str, tensor: Tensor, tail: tuple[int, ...], meaning: str) -> None:
    if tensor.dim() < len(tail) or tuple(tensor.shape[tensor.dim() - len(tail) :]) != tail:
        expected = ", ".join(["...", *map(str, tail)])
        raise TorchloopError(
            f"`{name}` has shape {list(tensor.shape)}; expected [{expected}]. Give {meaning}."
        )


def broadcast_batches(**shapes: torch.Size) -> torch.Size:
    # torch.broadcast_shapes would import sympy, which takes longer than a first solve.
    batch: list[int] = []
    for shape in shapes.values():
        batch = [1] * (len(shape) - len(batch)) + batch
        for axis, size in enumerate(shape, len(batch) - len(shape)):
            if batch[axis] == 1:
                batch[axis] = size
            elif size != 1 and size != batch[axis]:
                listed = " and ".join(f"`{name}` {list(shape)}" for name, shape in shapes.items())
                raise TorchloopError(
                    f"the batch shapes of {listed} do not broadcast; make each leading dimension equal or 1."
                )
    return torch.Size(batch)
