"""The input files: finding them, and a first reading that tells which ones can share a batch."""

import hashlib
import os
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from torchloop.cli.sweeps import Sweep, swept
from torchloop.files.contents import Contents, FileChanged, FileError
from torchloop.files.formats import COMPANION_SUFFIXES, MODEL_SUFFIXES
from torchloop.files.npz import StoredArray
from torchloop.files.parsing import ReadOptions, parse
from torchloop.files.text import plain_name

# Parsed files are kept up to this size in all; the rest are parsed again when their turn comes.
KEPT_BYTES = 2**27


@dataclass(frozen=True)
class Source:
    """One input, in few enough bytes to send to every rank.

    Sources with equal `topology` share a plan, and with equal `layout` too, a batch. `width` counts the
    numbers in one instance. `digest` changes whenever the instances or their notices do. With `betas`,
    `count` holds every instance once for each.
    """

    path: str
    count: int = 1
    is_batch: bool = False
    topology: str = ""
    layout: tuple[str, ...] = ()
    width: int = 0
    digest: str = ""
    error: str | None = None
    num_variables: int = 0
    betas: tuple[float, ...] = ()


def find_files(inputs: Iterable[str], excluded: Iterable[str]) -> tuple[list[str], list[str]]:
    """Paths to solve, each folder replaced by the models under it; and the files passed over."""
    own_files = {os.path.realpath(path) for path in excluded}
    paths: list[str] = []
    skipped: list[str] = []
    for name in inputs:
        if not os.path.isdir(name):
            paths.append(name)
            continue
        for path in _walk(name):
            plain = plain_name(path)
            suffix = plain.suffix.lower()
            if suffix in COMPANION_SUFFIXES or os.path.realpath(path) in own_files:
                continue
            is_model = suffix in MODEL_SUFFIXES or re.fullmatch(r"G\d+", plain.name)
            is_prose = plain.stem.lower() in ("readme", "license")
            (paths if is_model and not is_prose else skipped).append(path)
    return paths, skipped


def _walk(folder: str) -> Iterator[str]:
    def natural(name: str) -> tuple[list[str | int], str]:
        parts = re.split(r"(\d+)", name)
        return [int(part) if index % 2 else part for index, part in enumerate(parts)], name

    def fail(error: OSError) -> None:
        raise error

    for parent, folders, files in os.walk(folder, onerror=fail):
        folders[:] = sorted((name for name in folders if not name.startswith(".")), key=natural)
        yield from (os.path.join(parent, name) for name in sorted(files, key=natural) if name[0] != ".")


def describe_error(path: str, error: Exception) -> str:
    """One line that starts with the file at fault."""
    if isinstance(error, FileError):
        return str(error) if error.path == path else f"{path}: {error}"
    if isinstance(error, OSError) and error.strerror:
        other = f"{error.filename}: " if error.filename not in (None, path) else ""
        return f"{path}: {other}{error.strerror}"
    kind = "" if isinstance(error, ValueError) else f"{type(error).__name__}: "
    return f"{path}: {kind}{' '.join(str(error).split())}"


class Library:
    """Reads the inputs, each once where memory allows."""

    def __init__(self, options: ReadOptions, betas: tuple[float, ...]) -> None:
        self._options, self._betas = replace(options, beta=betas[0] if len(betas) == 1 else 1.0), betas
        self._kept: dict[str, Contents] = {}
        self._kept_bytes = 0

    def survey(self, path: str) -> Source:
        try:
            contents = self._read(path)
        except Exception as error:  # whatever one file does, the others go on
            return Source(path, error=describe_error(path, error))
        in_memory = [array for array in contents.arrays.values() if isinstance(array, np.ndarray)]
        size = 2048 + 2 * contents.topology.members.nbytes + sum(array.nbytes for array in in_memory)
        if self._kept_bytes + size <= KEPT_BYTES:
            self._kept[path] = contents
            self._kept_bytes += size
        return Source(
            path,
            contents.count,
            bool(contents.batch_shape),
            contents.topology.key,
            tuple(sorted(contents.arrays)),
            sum(array.shape[1] for array in contents.arrays.values()),
            _digest(contents),
            num_variables=len(contents.topology.labels),
            betas=contents.betas if isinstance(contents, Sweep) else (),
        )

    def load(self, source: Source) -> Contents:
        if source.path not in self._kept:
            try:
                contents = self._read(source.path)
            except (FileError, FileNotFoundError):  # The survey could read it.
                raise FileChanged.at(source.path) from None
            if _digest(contents) != source.digest:
                raise FileChanged.at(source.path)
            self._kept[source.path] = contents
        return self._kept[source.path]

    def release(self, source: Source) -> None:
        self._kept.pop(source.path, None)

    def _read(self, path: str) -> Contents:
        contents = parse(path, self._options)
        return swept(contents, self._betas) if len(self._betas) > 1 else contents


def _digest(contents: Contents) -> str:
    """Progress files hold this, so a change makes them solve their batches again."""
    facts = (contents.topology.key, contents.batch_shape, contents.notices, contents.convention)
    digest = hashlib.sha256(repr(facts).encode() + contents.topology.labels.tobytes())
    if contents.topology.names:
        digest.update(ascii(contents.topology.names).encode())
    for name, array in contents.arrays.items():
        digest.update(f"{name} {array.shape}".encode())
        digest.update(str(array.checksum).encode() if isinstance(array, StoredArray) else array[:].tobytes())
    return digest.hexdigest()
