"""The first rank's side of a run: results, the progress file, messages and the exit code."""

import os
import sys
from argparse import Namespace
from collections import Counter
from collections.abc import Iterable
from contextlib import ExitStack, closing
from typing import Any

from tqdm import tqdm

import torchloop
from torchloop.cli.arguments import ExitCode
from torchloop.cli.batches import Batch, Sizing
from torchloop.cli.columns import REFUSED, UNREADABLE, Columns
from torchloop.cli.destinations import ArrayDestination, Remark, TextDestination
from torchloop.cli.journal import ARRAYS_VERSION, ROWS_VERSION, Journal
from torchloop.cli.overwriting import is_plain_file
from torchloop.cli.sidecars import Sidecars, locked
from torchloop.cli.sources import Source
from torchloop.errors import TorchloopError
from torchloop.kernels.progress import is_wanted

# What a resumed run must share with the first. Inputs are compared by content, through the batch keys.
_SETTINGS = (
    "method",
    "marginals",
    "map",
    "samples",
    "seed",
    "convention",
    "vartype",
    "engine",
    "dtype",
    "batch_size",
)


def say(message: str) -> None:
    tqdm.write(message, file=sys.stderr)


def progress_bar(items: Iterable[Any] | None, is_shown: bool, **options: Any) -> tqdm:
    """A bar that shows only on a terminal."""
    return tqdm(items, disable=None if is_shown else True, leave=False, file=sys.stderr, **options)


class Report:
    def __init__(self, arguments: Namespace, fields: list[str], sizing: Sizing, stack: ExitStack) -> None:
        """Check that the output can be written, before any work is done and without emptying it."""
        self._arguments, self._stack, self.sizing = arguments, stack, sizing
        self._statuses: Counter[str] = Counter()
        self._notices: Counter[str] = Counter()
        self._last_error: str | None = None
        self._is_approximate = False
        self._journal: Journal | None = None
        self.finished_keys: set[str] = set()
        output, are_arrays = arguments.output, arguments.style == "npz"
        is_resumable = bool(output) and (is_plain_file(output) or not os.path.exists(output))
        if is_resumable:
            stack.enter_context(locked(Sidecars(output)))
        elif are_arrays:
            raise TorchloopError(f"--output {output} is not a plain file, which arrays need; choose another")
        self._destination: ArrayDestination | TextDestination = (
            ArrayDestination(output, fields, stack)
            if are_arrays
            else TextDestination(output, arguments.style, fields, stack)
        )
        if is_resumable:
            settings = {name: getattr(arguments, name) for name in _SETTINGS} | arguments.method_options
            settings["beta"] = arguments.betas[0] if len(arguments.betas) == 1 else list(arguments.betas)
            version = ARRAYS_VERSION if are_arrays else ROWS_VERSION
            self._journal = Journal(Sidecars(output), settings, sizing, arguments.resume, version)
            stack.enter_context(closing(self._journal))
            self.sizing, self.finished_keys = self._journal.sizing, self._destination.attach(self._journal)

    def begin(self, sources: list[Source], batches: list[Batch]) -> None:
        total, finished = sum(batch.count for batch in batches), self.finished_keys
        kept = sum(batch.count for batch in batches if batch.key in finished)
        if self._arguments.resume:
            say(f"resuming: {kept} of {total} instances were already done")
        if kept and self._journal and (version := self._journal.version) != torchloop.__version__:
            say(f"note: torchloop {version} began this run; its results are kept as they are")
        for source in sources:
            if not source.count:
                say(f"note: {source.path}: the batch has no instances")
        self._destination.begin(sources, batches)
        bar = progress_bar(None, is_wanted(), total=total, initial=kept, unit=" instances")
        self._bar = self._stack.enter_context(bar)

    def add(self, batch: Batch, columns: Columns | None) -> None:
        """Take a batch that was just solved or, without columns, one that an earlier run finished."""
        if columns is not None:
            self._bar.update(batch.count)
        with tqdm.external_write_mode():
            for remark in self._destination.add(batch, columns):
                self._remark(remark)

    def finish(self) -> ExitCode:
        self._bar.close()
        self._destination.finish()
        for notice, count in self._notices.items():
            if count > 1:
                say(f"note: {count} instances in all: {notice}")
        if self._is_approximate:
            say("note: with fields this answer is approximate; for a checked one, pass --max-error 1e-6")
        total, failures = self._statuses.total(), {s: n for s, n in self._statuses.items() if s != "ok"}
        remedies = {status.name.lower(): status.remedy for status in torchloop.Status}
        for status, count in failures.items():
            say(f"{count} of {total} {status}" + (f": {remedies[status]}" if status in remedies else ""))
        if failures.keys() & {UNREADABLE, REFUSED}:
            return ExitCode.NO_ANSWER
        return ExitCode.FLAGGED if failures else ExitCode.OK

    def _remark(self, remark: Remark) -> None:
        """Say each error and notice once, however many instances share it."""
        file, status, notices, error, is_approximate = remark
        self._statuses[status] += 1
        self._is_approximate |= bool(is_approximate)
        if error and error != self._last_error:
            self._last_error = error
            self._print(f"error: {error}")
        for notice in notices.split("\n") if notices else ():
            if not self._notices[notice]:
                self._print(f"note: {file}: {notice}")
            self._notices[notice] += 1

    def _print(self, message: str) -> None:
        if self._destination.stream:
            self._destination.stream.flush()
        print(message, file=sys.stderr)
