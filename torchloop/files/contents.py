"""What every parser returns: a topology and rows of numbers, as plain arrays."""

import hashlib
import math
from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from torchloop.errors import TorchloopError

# A variable in no factor costs a file nothing, so only this bounds what a header can make us allocate.
MAX_ISOLATED = 100_000
# Fields are padded to the most states. This many padded entries are allowed, plus 64 for each number in a
# file.
MAX_PADDED_ENTRIES = 2**22
MAX_LABEL = 2**53


class FileError(TorchloopError):
    """A file that cannot be read. `line` counts from 1, and is None when no one line is at fault."""

    def __init__(self, path: str, line: int | None, reason: str) -> None:
        super().__init__(path, line, reason)
        self.path, self.line, self.reason = path, line, reason

    def __str__(self) -> str:
        place = self.path if self.line is None else f"{self.path}, line {self.line}"
        return f"{place}: {self.reason}"


class FileChanged(FileError):
    """A file that no longer holds what it held when it was first read."""

    @classmethod
    def at(cls, path: str) -> "FileChanged":
        return cls(path, None, "changed while it was being read; leave it alone, and run again")


class FileNotice(UserWarning):
    """Something that was assumed, applied or left out while reading a file."""


class Rows(Protocol):
    """A matrix that hands out ranges of rows: an array, or one that stays on disk."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def __getitem__(self, rows: slice, /) -> np.ndarray: ...


@dataclass(frozen=True, eq=False)
class Topology:
    """Variables and scopes.

    labels: [N], the file's number for each variable, ascending.
    arities: [F].
    members: [sum of arities], all scopes end to end, as positions in `labels`.
    names: [N], if the file names its variables. `labels` is then 0, 1, 2, ...
    sizes: [N], each variable's number of states, unless all have two.
    """

    labels: np.ndarray
    arities: np.ndarray
    members: np.ndarray
    names: tuple[Hashable, ...] | None = None
    sizes: np.ndarray | None = None

    def with_sizes(self, sizes: np.ndarray) -> "Topology":
        return self if (sizes == 2).all() else replace(self, sizes=sizes)

    @property
    def num_states(self) -> np.ndarray:
        return np.full(len(self.labels), 2) if self.sizes is None else self.sizes

    def is_no_evidence(self, values: np.ndarray) -> np.ndarray:
        """Which of the `values` [., N] are neither -1 nor a state of their variable."""
        return ~((values >= -1) & (values < self.num_states) & (values == np.floor(values)))

    @classmethod
    def uniform(
        cls, labels: np.ndarray, scopes: np.ndarray, names: tuple[Hashable, ...] | None = None
    ) -> "Topology":
        """From scopes of one arity, [F, arity]."""
        return cls(labels, np.full(len(scopes), scopes.shape[1]), scopes.reshape(-1), names)

    @cached_property
    def key(self) -> str:
        """Equal for topologies that can share a plan."""
        counts = np.array([len(self.labels), len(self.arities)])
        parts = [counts, self.arities, self.members, *([] if self.sizes is None else [self.sizes])]
        return hashlib.sha256(np.concatenate(parts).astype(np.int64).tobytes()).hexdigest()

    @property
    def variables(self) -> list[Hashable]:
        """Each variable as the file has it: by name, or by number."""
        return self.labels.tolist() if self.names is None else list(self.names)

    def scopes(self) -> np.ndarray | list[list[int]]:
        if len(self.arities) and self.arities.min() == self.arities.max() > 0:
            return self.members.reshape(len(self.arities), -1)
        members, ends = self.members.tolist(), np.cumsum(self.arities).tolist()
        return [members[start:end] for start, end in zip([0, *ends], ends, strict=False)]


@dataclass
class Contents:
    """The instances of one file.

    Each of `arrays` has one row per instance, or one row for all. They are `couplings` [., F] and `fields`
    [., N], or `log_tables` [., T] (row-major, end to end) and `log_unary` [., NK]; and `evidence` [., N].
    A Potts model has `label_fields` [., NK] in place of `fields`, and may have `compatibility` [., KK].
    Only `couplings` or `log_tables` is always there. `convention` says in words how energies were read.
    """

    topology: Topology
    arrays: dict[str, Rows]
    batch_shape: tuple[int, ...] = ()
    notices: list[str] = field(default_factory=list)
    convention: str | None = None

    @property
    def count(self) -> int:
        return math.prod(self.batch_shape)

    def rows(self, start: int, stop: int) -> dict[str, np.ndarray]:
        """Every array for instances start to stop, each [stop - start, width]."""
        return {
            name: np.repeat(array[0:1], stop - start, axis=0) if array.shape[0] == 1 else array[start:stop]
            for name, array in self.arrays.items()
        }
