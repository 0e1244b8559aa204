"""An Ising model that owns its parameters, and a CRF layer that is handed them."""

from typing import Any

import torch
from torch import Tensor

from torchloop.errors import TorchloopError
from torchloop.inference.results import Marginals, Result
from torchloop.inference.states import BestStates, Samples, most_likely, sample
from torchloop.methods.base import Method
from torchloop.models import Ising
from torchloop.models.base import as_tensor, broadcast_batches
from torchloop.nn.base import IsingModule
from torchloop.planning.plan import Plan


class LearnableIsing(IsingModule):
    """``p(s) ∝ exp(sum_e J_e s_i s_j + sum_i h_i s_i)`` with ``couplings`` ``[F]`` and ``fields`` ``[N]``.

    Both parameters start at zero. One solve serves a whole batch of states.

    Args:
        method: the normaliser. The default is ``Pfaffian()``, which warns once there are fields.
        max_error: in nats; short for the method ``Auto(max_error=...)``.
        fields: False holds the fields at zero, where the Pfaffian is exact; ``fields`` is then None.
        warm_start: in training mode, start BP from the previous call's messages.
        engine, on_failure: as in ``log_partition``, whose ``dtype`` is ``working_dtype`` here.
        device, dtype: of the parameters.
    """

    fields: torch.nn.Parameter | None

    def __init__(
        self,
        plan: Plan,
        method: Method | None = None,
        *,
        max_error: float | None = None,
        fields: bool = True,
        warm_start: bool = False,
        engine: str = "auto",
        working_dtype: torch.dtype | None = None,
        on_failure: str = "warn",
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(plan, method, max_error, warm_start, engine, working_dtype, on_failure)
        if not isinstance(fields, bool):
            raise TorchloopError(
                f"`fields` is a {type(fields).__name__}; expected True or False. To start from given values, "
                "copy them into the module's `fields` under torch.no_grad()."
            )

        def zeros(count: int) -> torch.nn.Parameter:
            return torch.nn.Parameter(torch.zeros(count, device=device, dtype=dtype))

        self.couplings = zeros(plan.num_factors)
        self.register_parameter("fields", zeros(plan.num_variables) if fields else None)

    def reset_parameters(self) -> None:
        self._messages = None
        for parameter in self.parameters():
            torch.nn.init.zeros_(parameter)

    def model(self, *, evidence: Any = None) -> Ising:
        """The current parameters as a model, for use with any method."""
        model = Ising(self.plan, self.couplings, self.fields)
        return model if evidence is None else model.condition(evidence)

    def forward(self, states: Any, *, evidence: Any = None) -> Tensor:
        """``ln p(states | evidence)``, ``[...]``, for ``states`` ``[..., N]`` in {0, 1}."""
        return self._log_prob(self.model(evidence=evidence), states)

    def log_partition(self, *, evidence: Any = None) -> Result:
        return self._log_partition(self.model(evidence=evidence))

    def marginals(self, *, evidence: Any = None) -> Marginals:
        return self._marginals(self.model(evidence=evidence))

    def predict(self, *, evidence: Any = None) -> BestStates:
        """``most_likely`` of the current model; the labelling is its ``states``."""
        return most_likely(self.model(evidence=evidence), **self._call_options())

    def sample(
        self,
        num_samples: int,
        *,
        evidence: Any = None,
        method: Method | None = None,
        max_error: float | None = None,
        generator: torch.Generator | None = None,
    ) -> Samples:
        """``sample`` of the current model. The module's own method plays no part."""
        return sample(
            self.model(evidence=evidence),
            num_samples,
            method,
            max_error=max_error,
            generator=generator,
            **self._call_options(),
        )


class CRF(IsingModule):
    """A layer without parameters, whose ``couplings`` ``[..., F]`` and ``fields`` ``[..., N]`` are inputs.

    A pixel's logit is twice its field. Options are those of ``LearnableIsing``; ``warm_start`` pays only when
    each row of the batch is the same example as in the previous call.
    """

    def __init__(
        self,
        plan: Plan,
        method: Method | None = None,
        *,
        max_error: float | None = None,
        warm_start: bool = False,
        engine: str = "auto",
        working_dtype: torch.dtype | None = None,
        on_failure: str = "warn",
    ) -> None:
        super().__init__(plan, method, max_error, warm_start, engine, working_dtype, on_failure)

    def model(self, couplings: Any, fields: Any, *, evidence: Any = None) -> Ising:
        """The inputs as a model, for use with any method."""
        model = Ising(self.plan, couplings, fields)
        _refuse_crossed_batches(couplings=model.couplings.shape[:-1], fields=model.fields.shape[:-1])
        if evidence is None:
            return model
        evidence = as_tensor("evidence", evidence)
        _refuse_crossed_batches(model=model.batch_shape, evidence=evidence.shape[:-1])
        return model.condition(evidence)

    def forward(self, couplings: Any, fields: Any, states: Any, *, evidence: Any = None) -> Tensor:
        """``ln p(states | evidence)``, ``[...]``, for ``states`` ``[..., N]`` in {0, 1}."""
        model, states = self.model(couplings, fields, evidence=evidence), as_tensor("states", states)
        _refuse_crossed_batches(model=model.batch_shape, states=states.shape[:-1])
        return self._log_prob(model, states)

    def log_partition(self, couplings: Any, fields: Any, *, evidence: Any = None) -> Result:
        return self._log_partition(self.model(couplings, fields, evidence=evidence))

    def marginals(self, couplings: Any, fields: Any, *, evidence: Any = None) -> Marginals:
        return self._marginals(self.model(couplings, fields, evidence=evidence))

    def predict(self, couplings: Any, fields: Any, *, evidence: Any = None) -> BestStates:
        """``most_likely`` of the inputs; the labelling is its ``states``."""
        return most_likely(self.model(couplings, fields, evidence=evidence), **self._call_options())

    def sample(
        self,
        couplings: Any,
        fields: Any,
        num_samples: int,
        *,
        evidence: Any = None,
        method: Method | None = None,
        max_error: float | None = None,
        generator: torch.Generator | None = None,
    ) -> Samples:
        """``sample`` of the inputs. The module's own method plays no part."""
        model = self.model(couplings, fields, evidence=evidence)
        return sample(
            model, num_samples, method, max_error=max_error, generator=generator, **self._call_options()
        )


def _refuse_crossed_batches(**shapes: torch.Size) -> None:
    """A leftover channel, ``[B, 1]`` against ``[B]``, would score every example against every other's."""
    first, second = shapes.values()
    batch = broadcast_batches(**shapes)
    if len(first) != len(second) and batch.numel() > max(first.numel(), second.numel()):
        listed = " and ".join(f"`{name}` {list(shape)}" for name, shape in shapes.items())
        raise TorchloopError(
            f"the batch shapes of {listed} broadcast to {list(batch)}, pairing every example with every "
            "other. Squeeze out the channel dimension; if the pairing is meant, give both as many dimensions."
        )
