"""The progress file beside --output: what a run has finished, so that the next one need not repeat it.

Line 1 holds the format version, the settings and how batches are sized. Each further line is one entry: a
batch's key, a checksum, and JSON. In version 1, which text outputs use, the JSON is the batch's rows. In
version 2, which .npz outputs use, it may also say where the batch's arrays lie: see `ArrayDestination`.
A later entry replaces an earlier one with the same key.

The output is rewritten from the entries on resuming, so a kill at any moment costs at most the batch in hand.
At the end the file takes a hidden name, under which only --resume looks for it.
"""

import json
import os
import re
import zlib
from collections.abc import Mapping
from typing import Any

from torchloop import __version__
from torchloop.cli.batches import ON_CPU, Sizing
from torchloop.cli.sidecars import Sidecars, replacing
from torchloop.errors import TorchloopError

FORMAT = "torchloop-progress"
START = b'{"format": "%s"' % FORMAT.encode()
ROWS_VERSION, ARRAYS_VERSION = 1, 2
_HEADER_BYTES = 2**24


class Journal:
    """`sizing` and `version` are those of the run that began the file."""

    def __init__(
        self, files: Sidecars, settings: dict[str, Any], sizing: Sizing, resume: bool, format_version: int
    ) -> None:
        self._files, self.path, self._format_version = files, files.progress, format_version
        self._offsets: dict[str, int] = {}
        self.sizing, self.version = sizing, __version__
        if os.path.exists(files.finished):
            with open(files.finished, "rb") as file:
                header = _parse_header(files.finished, file.readline(_HEADER_BYTES))
            # Whoever removed the output wants a fresh one.
            has_output = os.path.exists(files.output) and os.path.getsize(files.output)
            is_wanted = resume and has_output and not os.path.exists(self.path)
            if is_wanted and not self._difference(header, settings):
                os.replace(files.finished, self.path)
        end = self._load(settings, resume) if os.path.exists(self.path) else 0
        if not end:
            header = {"format": FORMAT, "format_version": format_version, "sizing": sizing}
            header["settings"] = settings | {"torchloop": __version__}
            self._header = json.dumps(header).encode() + b"\n"
        self._file = open(self.path, "r+b" if end else "w+b")  # noqa: SIM115
        self._file.truncate(end)
        # A file of rows that goes on with arrays gets the later version, by the change of one digit.
        self._header = re.sub(rb'(?<="format_version": )\d', b"%d" % format_version, self._header, count=1)
        self._file.write(self._header)
        self._file.flush()

    @property
    def keys(self) -> set[str]:
        return set(self._offsets)

    def entry(self, key: str) -> Any:
        self._file.seek(self._offsets[key])
        return json.loads(self._file.readline().split(b" ", 2)[2])

    def add(self, key: str, entry: Any) -> None:
        self._file.seek(0, os.SEEK_END)
        self._file.write(_line(key, entry))
        self._file.flush()

    def finish(self, entries: Mapping[str, Any] | None = None) -> None:
        """Mark the run as finished. `entries`, if given, take the place of all others."""
        self.close()
        if entries is None:
            os.replace(self.path, self._files.finished)
            return
        with replacing(self._files.finished, self._files) as file:
            file.write(self._header)
            file.writelines(_line(key, entry) for key, entry in entries.items())
        os.remove(self.path)

    def close(self) -> None:
        self._file.close()

    def _load(self, settings: dict[str, Any], resume: bool) -> int:
        """Index the sound batches, and return where the last whole line ends."""
        with open(self.path, "rb") as file:
            first = self._header = file.readline(_HEADER_BYTES)
            if not first.endswith(b"\n") and START.startswith(first[: len(START)]):  # cut off while written
                return 0
            header = _parse_header(self.path, first)
            end = len(first)
            for line in file:
                if not line.endswith(b"\n"):
                    break
                key, _, rest = line[:-1].partition(b" ")
                if rest[:8] == b"%08x" % zlib.crc32(rest[9:]):
                    self._offsets[key.decode(errors="replace")] = end
                end += len(line)
        if not self._offsets:
            return 0
        if not resume:
            raise TorchloopError(
                f"{self.path} holds an unfinished run; add --resume, or delete it to start again"
            )
        if difference := self._difference(header, settings):
            raise TorchloopError(
                f"cannot resume: {self.path} was made with {difference}; "
                "use the same settings, or delete it to start again"
            )
        # Release 0.1.0 sized batches for the CPU on every device, and did not say so.
        self.sizing, self.version = Sizing(*header.get("sizing", ON_CPU)), header["settings"].get("torchloop")
        return end

    def _difference(self, header: dict[str, Any], settings: dict[str, Any]) -> str | None:
        """The first setting that changed. One that a release did not know counts as not given."""
        if header["format_version"] > self._format_version:
            return "arrays as its output, not text"
        for name in settings | header["settings"]:
            earlier, value = header["settings"].get(name), settings.get(name)
            if name != "torchloop" and earlier != value:
                return f"{name} = {earlier}, not {value}"
        return None


def _line(key: str, entry: Any) -> bytes:
    data = json.dumps(entry, separators=(",", ":")).encode()
    return b"%s %08x %s\n" % (key.encode(), zlib.crc32(data), data)


def _parse_header(path: str, line: bytes) -> dict[str, Any]:
    try:
        header = json.loads(line)
    except ValueError:
        header = None
    if not isinstance(header, dict) or header.get("format") != FORMAT:
        raise TorchloopError(f"{path} is not a progress file; move it, or choose another --output")
    is_known = header.get("format_version") in (ROWS_VERSION, ARRAYS_VERSION)
    if not is_known or not isinstance(header.get("settings"), dict):
        raise TorchloopError(
            f"{path} has format version {header.get('format_version')}, and this torchloop reads "
            "1 and 2; resume with the version that wrote it, or delete it to start again"
        )
    return header
