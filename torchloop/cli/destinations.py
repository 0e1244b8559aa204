"""Where results go: text that grows as batches finish, or an .npz that is put together at the end.

Both note each finished batch in the progress file, and give it back when a run resumes. A batch with an
error is not noted: the failure may pass (memory, a disk), so the next run tries it again.
"""

import io
import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from typing import IO, Any, TextIO

import numpy as np

from torchloop.cli.array_files import Block, Span, append_block, array_name, checksum, read_columns, write_npz
from torchloop.cli.batches import Batch, InputOrder
from torchloop.cli.columns import FIELDS, HAS_FIELDS, TEXT, Columns, Row, from_rows, to_rows
from torchloop.cli.journal import Journal
from torchloop.cli.output import WRITERS
from torchloop.cli.sidecars import PARTIAL_MAGIC, Sidecars, replacing
from torchloop.cli.sources import Source
from torchloop.errors import TorchloopError
from torchloop.kernels.progress import waiting

# The fields that the closing summary reads, and their values for one instance.
REMARKED = ("file", "status", "notice", "error", HAS_FIELDS)
Remark = tuple[str, str, str, str, bool]

_OUTPUT = "output"  # the key under which a progress file describes the finished .npz
# Arrays are as wide as the largest model. Past this many entries, they may not be mostly padding.
_MOST_PADDED_ENTRIES = 2**28


class TextDestination:
    """A table, JSON lines or CSV. The progress file holds each batch's rows."""

    def __init__(self, output: str | None, style: str, fields: Sequence[str], stack: ExitStack) -> None:
        self._style, self._fields = style, fields
        self.stream: TextIO = sys.stdout
        if output:
            self.stream = stack.enter_context(open(output, "a", encoding="utf-8", newline=""))  # noqa: SIM115
        if isinstance(self.stream, io.TextIOWrapper):
            self.stream.reconfigure(errors="backslashreplace")
        self._journal: Journal | None = None

    def attach(self, journal: Journal) -> set[str]:
        """Use this progress file, and return the keys of the batches that need no solving."""
        self._journal = journal
        return journal.keys

    def begin(self, sources: list[Source], batches: list[Batch]) -> None:
        if self._journal:
            self.stream.truncate(0)
        self._writer, self._order = WRITERS[self._style](self.stream, sources), InputOrder(batches)

    def add(self, batch: Batch, columns: Columns | None) -> Iterator[Remark]:
        """Write what this batch completes. Without columns, its results are those of an earlier run."""
        if columns is None:
            assert self._journal
            rows: list[Row] = self._journal.entry(batch.key)
        else:
            rows = to_rows(columns, self._fields)
            if self._journal and not any(row["error"] for row in rows):
                self._journal.add(batch.key, rows)
        for row in self._order.add(batch, rows):
            self._writer.write(row)
            is_approximate = bool(row.get(HAS_FIELDS) and row["log_z"] is not None)
            yield row["file"], row["status"], "\n".join(row["notice"]), row["error"], is_approximate
        self.stream.flush()

    def finish(self) -> None:
        if self._journal:
            os.fsync(self.stream.fileno())
            self._journal.finish()


class ArrayDestination:
    """An .npz file. Batches wait in the partial file, and the progress file only says where they lie.

    An entry of the progress file is one of three things:
    - a block of the partial file, with the checksum of its bytes;
    - ranges of instances in the finished .npz, which replace the blocks when the partial file is deleted;
    - a list of rows, if the run began with text as its output.
    """

    stream = None

    def __init__(self, output: str, fields: Sequence[str], stack: ExitStack) -> None:
        self._files, self._fields, self._stack = Sidecars(output), fields, stack
        self._blocks: list[tuple[Batch, Block]] = []
        self._earlier: tuple[IO[bytes], Block] | None = None

    def attach(self, journal: Journal) -> set[str]:
        """Use this progress file, and return the keys of the batches whose stored bytes are sound."""
        self._journal, path = journal, self._files.partial
        self._partial = self._stack.enter_context(open(path, "a+b"))  # noqa: SIM115
        if _OUTPUT in journal.keys and os.path.exists(self._files.output):
            self._open_earlier(journal.entry(_OUTPUT))
        sound, end = set(), 0
        for key in journal.keys - {_OUTPUT}:
            entry = journal.entry(key)
            if isinstance(entry, list) or ("ranges" in entry and self._earlier):
                sound.add(key)
            elif "bytes" in entry and checksum(self._partial, *entry["bytes"]) == entry["checksum"]:
                sound.add(key)
                end = max(end, entry["bytes"][1])
        self._partial.truncate(end)
        if not end:
            self._partial.write(PARTIAL_MAGIC)
        return sound

    def _open_earlier(self, entry: dict[str, Any]) -> None:
        file = self._stack.enter_context(open(self._files.output, "rb"))  # noqa: SIM115
        if checksum(file, 0, entry["size"]) == entry["checksum"]:
            file.seek(0)
            with np.load(file) as arrays:
                texts = [name for name in entry["arrays"] if FIELDS[name] is TEXT]
                names = {name: arrays[f"{array_name(name)}_names"].tolist() for name in texts}
            self._earlier = file, Block(entry["arrays"], names)

    def begin(self, sources: list[Source], batches: list[Batch]) -> None:
        entries = sum(source.count for source in sources) * max(source.num_variables for source in sources)
        needed = sum(source.count * source.num_variables for source in sources)
        if any(FIELDS[name].axes for name in self._fields) and entries > max(
            _MOST_PADDED_ENTRIES, 8 * needed
        ):
            raise TorchloopError(
                f"the models differ so much in size that arrays of results would have {entries:,} entries "
                f"for {needed:,} variables; solve the large models apart, or write to a .jsonl file"
            )

    def add(self, batch: Batch, columns: Columns | None) -> Iterator[Remark]:
        """Store this batch. Without columns, its results are those of an earlier run."""
        entry = None if columns is not None else self._journal.entry(batch.key)
        if isinstance(entry, dict) and "bytes" in entry:
            block = Block(entry["arrays"], entry["texts"])
        else:
            block = self._append(batch, self._restored(entry) if columns is None else columns)
        self._blocks.append((batch, block))
        names = {name: () for name in (*REMARKED, "log_z") if name in block.arrays}
        known = read_columns(self._partial, [Span(block, 0, batch.count)], names)
        if HAS_FIELDS in known:
            known[HAS_FIELDS] &= ~np.isnan(known.get("log_z", np.nan))
        lists = [known[name].tolist() if name in known else [""] * batch.count for name in REMARKED]
        return zip(*lists, strict=True)

    def _restored(self, entry: Any) -> Columns:
        if isinstance(entry, list):
            return from_rows(entry)
        assert self._earlier
        file, block = self._earlier
        return read_columns(file, [Span(block, *each) for each in entry["ranges"]], entry["shapes"])

    def _append(self, batch: Batch, columns: Columns) -> Block:
        start = self._partial.seek(0, os.SEEK_END)
        block = append_block(self._partial, columns)
        if not _has_errors(block):
            extent = start, self._partial.tell()
            entry = {"bytes": extent, "checksum": checksum(self._partial, *extent), **block._asdict()}
            self._journal.add(batch.key, entry)
        return block

    def finish(self) -> None:
        """Each step leaves files from which a run can resume, so a kill in between loses nothing."""
        spans, ranges = _in_input_order(self._blocks)
        if self._earlier:
            self._earlier[0].close()  # Windows cannot replace a file that is open.
        with waiting(f"writing {self._files.output}"), replacing(self._files.output, self._files) as file:
            written = write_npz(file, self._partial, spans, self._fields)
            size = file.seek(0, os.SEEK_END)
            whole = {"size": size, "checksum": checksum(file, 0, size), "arrays": written.arrays}
        index: dict[str, Any] = {_OUTPUT: whole}
        for (batch, block), own in zip(self._blocks, ranges, strict=True):
            if not _has_errors(block):
                shapes = {name: block.arrays[name][2] for name in self._fields if name in block.arrays}
                index[batch.key] = {"ranges": own, "shapes": shapes}
        self._journal.finish(index)
        self._partial.close()
        os.remove(self._files.partial)


def _has_errors(block: Block) -> bool:
    return any(block.texts.get("error", ()))


def _in_input_order(blocks: list[tuple[Batch, Block]]) -> tuple[list[Span], list[list[list[int]]]]:
    """The spans that make up the output; and for each batch, the ranges of the output that it fills."""
    parts = []
    for turn, (batch, _) in enumerate(blocks):
        start = 0
        for part in batch.parts:
            parts.append((part[:2], turn, start, start := start + part.stop - part.start))
    spans: list[Span] = []
    ranges: list[list[list[int]]] = [[] for _ in blocks]
    done = 0
    for _, turn, start, stop in sorted(parts):
        if not spans or spans[-1].block is not blocks[turn][1]:
            spans.append(Span(blocks[turn][1], start, stop))
            ranges[turn].append([done, done])
        done += stop - start
        spans[-1], ranges[turn][-1][1] = spans[-1]._replace(stop=stop), done
    return spans, ranges
