"""What the modules share: a plan, a method, warm starts and stored state."""

from typing import Any

import torch
from torch import Tensor

from torchloop.errors import TorchloopError, require_choice
from torchloop.inference.api import log_partition, marginals, normalised, require_options
from torchloop.inference.choice import DEFAULT_PFAFFIAN, chosen_method
from torchloop.inference.results import Marginals, Result
from torchloop.methods.base import Method
from torchloop.models import Ising
from torchloop.models.base import require_plan
from torchloop.models.ising import require_spins
from torchloop.nn import storage, warm
from torchloop.planning.plan import Plan
from torchloop.support.private_torch import in_transform


class IsingModule(torch.nn.Module):
    def __init__(
        self,
        plan: Plan,
        method: Method | None,
        max_error: float | None,
        warm_start: bool,
        engine: str,
        working_dtype: torch.dtype | None,
        on_failure: str,
    ) -> None:
        super().__init__()
        require_spins(require_plan(plan))
        method = chosen_method(method, max_error, DEFAULT_PFAFFIAN)
        require_options(method, engine, None, on_failure)
        require_choice("working_dtype", working_dtype, (None, torch.float64, torch.float32))
        require_choice("warm_start", warm_start, (False, True))
        self.plan, self.method, self.warm_start = plan, method, warm_start
        self.engine, self.working_dtype, self.on_failure = engine, working_dtype, on_failure
        # Not a buffer: DistributedDataParallel would broadcast it, and checkpoints would depend on the batch.
        self._messages: Tensor | None = None

    def _log_prob(self, model: Ising, states: Any) -> Tensor:
        return normalised(model, states, self._log_partition, self.method, self._call_options())

    def _log_partition(self, model: Ising) -> Result:
        options = self._options(model)
        result = log_partition(model, self.method, **options)
        if options["return_messages"]:
            self._messages = warm.worth_keeping(result)
        return result

    def _marginals(self, model: Ising) -> Marginals:
        options = self._options(model)
        found = marginals(model, self.method, **options)
        if options["return_messages"]:
            self._messages = warm.worth_keeping(found.result)
        return found

    def _call_options(self) -> dict[str, Any]:
        return {"engine": self.engine, "dtype": self.working_dtype, "on_failure": self.on_failure}

    def _options(self, model: Ising) -> dict[str, Any]:
        # Evidence makes another problem, and a tensor from inside a torch.func transform must not outlive it.
        is_warm = self.warm_start and self.training and model.evidence is None and not in_transform()
        return {
            **self._call_options(),
            "start": warm.start_from(self._messages, model) if is_warm else None,
            "return_messages": is_warm,
        }

    def extra_repr(self) -> str:
        sizes = f"{self.plan.num_variables} variables, {self.plan.num_factors} edges"
        return f"{sizes}, method={type(self.method).__name__}, warm_start={self.warm_start}"

    def get_extra_state(self) -> Tensor:
        return storage.stamp(self.plan)

    def set_extra_state(self, state: Any) -> None:
        """The stamp was checked before any parameter was overwritten."""

    def _load_from_state_dict(  # type: ignore[override]
        self, state_dict: dict[str, Any], prefix: str, *arguments: Any
    ) -> None:
        key, error_messages = prefix + "_extra_state", arguments[-1]
        if key in state_dict and (mismatch := storage.stamp_mismatch(key, state_dict[key], self.plan)):
            error_messages.append(mismatch)
            return
        self._messages = None
        super()._load_from_state_dict(state_dict, prefix, *arguments)

    def __getstate__(self) -> dict[str, Any]:
        return {
            **super().__getstate__(),
            "format_version": storage.FORMAT_VERSION,
            "method": storage.method_to_data(self.method),
            "_messages": None,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        if (version := state.pop("format_version", None)) != storage.FORMAT_VERSION:
            raise TorchloopError(
                f"the stored module has format_version {version!r}; expected {storage.FORMAT_VERSION}. "
                "Upgrade torchloop if a newer release wrote it."
            )
        super().__setstate__({**state, "method": storage.method_from_data(state["method"])})
