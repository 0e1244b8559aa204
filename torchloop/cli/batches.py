"""Cutting the instances into batches, and putting their rows back in input order.

Batches depend on the inputs and a `Sizing` alone, so neither the ranks nor an interruption changes a digit.
"""

import hashlib
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from torchloop.cli.columns import Row
from torchloop.cli.sources import Source

# Mid-sized jobs are cut into this many batches, so that progress shows and ranks have something to share.
FEWEST_BATCHES = 16


class Sizing(NamedTuple):
    """Bounds on a batch's instances, and on the numbers in all of them."""

    smallest: int
    largest: int
    numbers: int

    def size(self, total: int, width: int) -> int:
        share = self.smallest * max(1, total // (FEWEST_BATCHES * self.smallest))
        return max(1, min(share, self.largest, self.numbers // max(width, 1)))


ON_CPU = Sizing(64, 4096, 2**21)
# A call launches as many kernels for one instance as for thousands, and bounds its own memory.
ON_ACCELERATOR = Sizing(4096, 65536, 2**25)


class Part(NamedTuple):
    """Instances start to stop of the input at `position`."""

    position: int
    start: int
    stop: int
    source: Source


@dataclass(frozen=True)
class Batch:
    parts: tuple[Part, ...]

    @property
    def count(self) -> int:
        return sum(part.stop - part.start for part in self.parts)

    @property
    def topology(self) -> str:
        return self.parts[0].source.topology

    @property
    def key(self) -> str:
        """Names the batch in a progress file: the same files, with the same contents, give the same key."""
        facts = [(part.source.path, part.source.digest, part.start, part.stop) for part in self.parts]
        return hashlib.sha256(ascii(facts).encode()).hexdigest()

    def seed(self, base: int) -> int:
        """A stream of its own, which does not depend on what was solved before it, or on the files' paths."""
        facts = base, [(part.source.digest, part.start, part.stop) for part in self.parts]
        return int.from_bytes(hashlib.sha256(ascii(facts).encode()).digest()[:7])


def make_batches(
    sources: list[Source], batch_size: int | None, sizing: Sizing, num_samples: int = 0
) -> list[Batch]:
    """Batches of one topology each, in the order of their first instances."""
    batches, groups = [], defaultdict(list)
    for position, source in enumerate(sources):
        if source.error:
            batches.append(Batch((Part(position, 0, 1, source),)))
        else:
            groups[source.topology, source.layout].append(position)
    for positions in groups.values():
        total = sum(sources[position].count for position in positions)
        first = sources[positions[0]]
        size = batch_size or sizing.size(total, first.width + num_samples * first.num_variables)
        parts, room = [], size
        for position in positions:
            source, start = sources[position], 0
            while start < source.count:
                stop = min(source.count, start + room)
                parts.append(Part(position, start, stop, source))
                room, start = room - (stop - start), stop
                if not room:
                    batches.append(Batch(tuple(parts)))
                    parts, room = [], size
        if parts:
            batches.append(Batch(tuple(parts)))
    return sorted(batches, key=lambda batch: batch.parts[0][:2])


class InputOrder:
    """Holds a batch's rows back until those of every earlier input are out."""

    def __init__(self, batches: list[Batch]) -> None:
        self._due = sorted((part[:2] for batch in batches for part in batch.parts), reverse=True)
        self._waiting: dict[tuple[int, int], list[Row]] = {}

    def add(self, batch: Batch, rows: list[Row]) -> Iterator[Row]:
        start = 0
        for part in batch.parts:
            self._waiting[part[:2]] = rows[start : (start := start + part.stop - part.start)]
        while self._due and self._due[-1] in self._waiting:
            yield from self._waiting.pop(self._due.pop())
