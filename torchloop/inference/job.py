"""Everything about a call that is not a tensor."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torchloop.kernels.dispatch import select_engine
from torchloop.kernels.memory import chunk_rows
from torchloop.methods.base import Context, Method
from torchloop.models.base import widest_dtype
from torchloop.planning.plan import Plan


def requested_dtype(dtype: torch.dtype | None, like: Tensor) -> torch.dtype:
    """The caller's ``dtype``, or else the widest that the device of ``like`` has."""
    return dtype or widest_dtype(like.device)


def result_dtype(tables: Tensor, unary: Tensor) -> torch.dtype:
    return torch.promote_types(torch.promote_types(tables.dtype, unary.dtype), torch.float32)


@dataclass(frozen=True)
class Job:
    plan: Plan
    kind: str  # the model's
    method: Method  # already resolved
    engine: str
    dtype: torch.dtype | None
    on_failure: str
    keep_messages: bool
    is_unasked_approximation: bool = False  # No method was named, and the default may not be exact.

    @property
    def has_tables(self) -> bool:
        """Whether the model is prepared as tables. A binary Potts model is, on its way to spins."""
        return self.kind != "Ising" and (self.kind != "Potts" or self.plan.structure.is_binary)

    def context(self, like: Tensor) -> Context:
        engine = select_engine(self.engine, like.device)
        is_real = type(like) in (Tensor, torch.nn.Parameter)  # a kernel cannot run on a fake tensor
        if engine.is_optional and not engine.is_on_host and not is_real:
            engine = select_engine("torch", like.device)
        return self.method.context(engine, self.keep_messages)

    def working_dtype(self, context: Context, like: Tensor) -> torch.dtype:
        return context.engine.dtype or requested_dtype(self.dtype, like)

    def chunks(self, context: Context, like: Tensor, order: int) -> Iterator[slice]:
        """Equal slices of the rows of ``like``, each within the memory budget."""
        numbers = self.method.numbers_per_row(self.plan.structure, context, order)
        numbers += 8 * self.plan.layout.num_entries if self.has_tables else 0
        count = like.shape[0]
        pieces = -(-count // chunk_rows(like.device, numbers * self.working_dtype(context, like).itemsize))
        return (slice(count * piece // pieces, count * (piece + 1) // pieces) for piece in range(pieces))
