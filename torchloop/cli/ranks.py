"""The processes of a run: one, or those that torchrun started.

Only file summaries and results travel, as Python objects, so gloo serves whichever device computes.
"""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta
from typing import Any, TypeVar

import torch.distributed as dist

from torchloop.errors import TorchloopError

T = TypeVar("T")
# Ranks wait for the slowest batch of each round; a rank that dies is noticed at once by its closed socket.
_TIMEOUT = timedelta(days=7)


@dataclass(frozen=True)
class Ranks:
    rank: int = 0
    size: int = 1
    local_rank: int | None = None

    @property
    def is_first(self) -> bool:
        return self.rank == 0

    def share(self, value: T) -> list[T]:
        """Every rank's value, on every rank."""
        if self.size == 1:
            return [value]
        values: list[Any] = [None] * self.size
        dist.all_gather_object(values, value)
        return values

    def collect(self, value: T) -> list[T]:
        """Every rank's value on the first rank, and nothing on the others."""
        if self.size == 1:
            return [value]
        values: list[Any] = [None] * self.size if self.is_first else []
        dist.gather_object(value, values or None, dst=0)
        return values

    def together(self, step: Callable[[], T]) -> T:
        """Run a step on every rank; if one rank refuses, all stop, so that none is left waiting."""
        if self.size == 1:
            return step()
        refusal = None
        try:
            value = step()
        except (TorchloopError, OSError) as error:
            refusal = str(error)
        if refusals := [message for message in self.share(refusal) if message]:
            raise TorchloopError(refusals[0])
        return value


@contextmanager
def join_ranks() -> Iterator[Ranks]:
    size = int(os.environ.get("WORLD_SIZE", 1))
    if size < 2 or not {"RANK", "MASTER_ADDR", "MASTER_PORT"} <= os.environ.keys():
        yield Ranks()
        return
    dist.init_process_group("gloo", timeout=_TIMEOUT)
    try:
        yield Ranks(dist.get_rank(), size, int(os.environ.get("LOCAL_RANK", 0)))
    finally:
        dist.destroy_process_group()
