"""Batches in .npz files, read a range of rows at a time so that memory does not grow with the batch."""

import lzma
import math
import tempfile
import tokenize
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO

import numpy as np

from torchloop.files.contents import (
    MAX_ISOLATED,
    MAX_PADDED_ENTRIES,
    Contents,
    FileChanged,
    FileError,
    Rows,
    Topology,
)
from torchloop.files.packing import unpacks_modestly
from torchloop.files.tokens import table_sizes
from torchloop.support.limits import MAX_STATES

FORMAT_VERSION = 2  # which adds `num_states`, and with it Potts models
MAX_SCOPE_ENTRIES = 2**26
# The edges of a real graph differ, so they do not pack a hundred entries into a byte.
_ALWAYS_UNPACKED_ENTRIES = 2**17
_ALIASES = {"scopes": "edges", "J": "couplings", "h": "fields"}
_KINDS = {
    "couplings": ("couplings", "fields", "compatibility", "evidence"),
    "log_tables": ("log_tables", "log_unary", "evidence"),
}
_LAYOUT = "expected `edges` [F, 2], `couplings` [..., F] and optionally `fields` [..., N]"
_PIECE_BYTES = 2**20
# The command's own arrays start with this member, whose name follows a zip header of 30 bytes.
_RESULTS_MEMBER = b"status_names.npy"


def holds_results(start: bytes) -> bool:
    """Whether these first bytes are those of an .npz that `torchloop solve` wrote."""
    return start.startswith(b"PK") and start[30:].startswith(_RESULTS_MEMBER)


@contextmanager
def _archive_errors(path: str) -> Iterator[None]:
    try:
        yield
    except (FileError, FileNotFoundError, PermissionError, IsADirectoryError):
        raise
    except (
        zipfile.BadZipFile,
        zlib.error,
        lzma.LZMAError,
        tokenize.TokenError,
        EOFError,
        OSError,
        RuntimeError,
        SyntaxError,
        TypeError,
        ValueError,
        OverflowError,
    ) as error:
        raise FileError(path, None, f"is damaged, or was not written by numpy.savez ({error})") from None


class StoredArray:
    """One array of an archive. Reading on from where the last read ended costs nothing extra.

    A zip file checks a member only at its end, by when rows have been solved and stored. So the member is
    read through once at first, and each later read of a piece must match the checksum that it had then.
    """

    def __init__(self, path: str, name: str, archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> None:
        self.path, self.name, self._member = path, name, member
        self._file: IO[bytes] | None = None
        self._copy: IO[bytes] | None = None
        self.checksum, self.scale = member.CRC, 1.0
        self._piece = -1, b""  # the last one read, and its number
        if not unpacks_modestly(archive, member):
            raise self.error("unpacks to over 100 times its size; save it with numpy.savez_compressed")
        # NumPy warns about headers in an older style, which it reads correctly.
        with archive.open(member) as file, warnings.catch_warnings(action="ignore"):
            version = np.lib.format.read_magic(file)
            npy = np.lib.format
            read_header = npy.read_array_header_1_0 if version == (1, 0) else npy.read_array_header_2_0
            self.stored_shape, self._is_fortran, self.dtype = read_header(file)
            self._offset = file.tell()
        if self.dtype.kind not in "fiub":
            raise self.error(f"has dtype {self.dtype}; expected real numbers")
        size = math.prod(self.stored_shape)
        if (
            self._offset + size * self.dtype.itemsize != member.file_size
            or min(self.stored_shape, default=0) < 0
        ):
            raise self.error(f"claims the shape {self.stored_shape}, which its data does not fill")
        self._piece_checksums = self._scan(archive)
        self.batch_shape: tuple[int, ...] = ()
        self.shape = (1, size)

    def _scan(self, archive: zipfile.ZipFile) -> list[int]:
        with archive.open(self._member) as file:
            try:
                checksums = [zlib.crc32(piece) for piece in iter(lambda: file.read(_PIECE_BYTES), b"")]
            except zipfile.BadZipFile:
                reason = f"is damaged: the checksum of {self._member.filename} does not match"
                raise FileError(self.path, None, reason) from None
            if file.tell() != self._member.file_size:
                raise self.error(f"claims the shape {self.stored_shape}, which its data does not fill")
        return checksums

    def error(self, reason: str) -> FileError:
        return FileError(self.path, None, f"`{self.name}` {reason}")

    def expect(self, trailing: tuple[int, ...]) -> None:
        """Take the array as [..., *trailing], with one row per instance."""
        if self.stored_shape[-len(trailing) :] != trailing:
            raise self.error(
                f"has shape {list(self.stored_shape)}; expected [..., {', '.join(map(str, trailing))}]"
            )
        self.batch_shape = self.stored_shape[: -len(trailing)]
        self.shape = (math.prod(self.batch_shape), math.prod(trailing))

    def whole_numbers(self, limit: int) -> np.ndarray:
        if math.prod(self.stored_shape) > limit:
            raise self.error(f"has shape {list(self.stored_shape)}; the limit is {limit:,} entries")
        if math.prod(self.stored_shape) > max(_ALWAYS_UNPACKED_ENTRIES, 100 * self._member.compress_size):
            raise self.error(f"unpacks to {self.shape[1]:,} entries from very few bytes; use numpy.savez")
        values = self[0:1].reshape(self.stored_shape)
        if not ((values >= 0) & (values < 2**53) & (values == np.floor(values))).all():
            raise self.error("must hold whole numbers from 0")
        return values.astype(np.int64)

    def __getitem__(self, rows: slice, /) -> np.ndarray:
        start, stop, _ = rows.indices(self.shape[0])
        with _archive_errors(self.path):
            values = self._read_fortran(start, stop) if self._is_fortran else self._read(start, stop)
        if stop == self.shape[0]:
            self.close()
        with np.errstate(over="ignore", invalid="ignore"):  # The solver flags what is not finite.
            values = np.array(values, dtype=np.float64, order="C").reshape(stop - start, self.shape[1])
            values *= self.scale
        return values

    def close(self) -> None:
        for file in filter(None, (self._file, self._copy)):
            file.close()
        self._file, self._copy, self._piece = None, None, (-1, b"")

    __del__ = close

    def _read_piece(self, number: int) -> bytes:
        if self._piece[0] != number:
            try:
                if self._file is None:
                    with zipfile.ZipFile(self.path) as archive:  # The member keeps the file open.
                        self._file = archive.open(self._member.filename)
                self._file.seek(number * _PIECE_BYTES)
                piece = self._file.read(_PIECE_BYTES)
            except (FileNotFoundError, KeyError, EOFError, zipfile.BadZipFile, zlib.error):
                piece = b""
            if not piece or zlib.crc32(piece) != self._piece_checksums[number]:
                self.close()
                raise FileChanged.at(self.path)
            self._piece = number, piece
        return self._piece[1]

    def _read(self, start: int, stop: int) -> np.ndarray:
        row_bytes = self.shape[1] * self.dtype.itemsize
        position, end = self._offset + start * row_bytes, self._offset + stop * row_bytes
        pieces = []
        while position < end:
            number, within = divmod(position, _PIECE_BYTES)
            pieces.append(memoryview(self._read_piece(number))[within : within + end - position])
            position += len(pieces[-1])
        return np.frombuffer(b"".join(pieces), self.dtype)

    def _read_fortran(self, start: int, stop: int) -> np.ndarray:
        # A row is scattered over the whole member, and archives seek slowly: read from an unpacked copy.
        if self._copy is None:
            copy = tempfile.TemporaryFile()  # noqa: SIM115
            copy.writelines(map(self._read_piece, range(len(self._piece_checksums))))
            copy.flush()
            self._copy = copy
        mapped = np.memmap(self._copy, self.dtype, "r", self._offset, self.stored_shape, "F")
        return mapped[np.unravel_index(np.arange(start, stop), self.batch_shape) if self.batch_shape else ...]


def parse_npz(path: str, *, convention: str | None, beta: float) -> Contents:
    with _archive_errors(path), zipfile.ZipFile(path) as archive:
        members = {member.filename.removesuffix(".npy"): member for member in archive.infolist()}
        if "status_names" in members and "log_z" in members:
            raise FileError(path, None, "holds the results of `torchloop solve`, not a model")
        known = {
            "edges",
            "num_variables",
            "num_states",
            "format_version",
            *_KINDS["couplings"],
            *_KINDS["log_tables"],
        }
        stored: dict[str, StoredArray] = {}
        for name, member in members.items():
            if (role := _ALIASES.get(name, name)) in stored:
                raise FileError(path, None, f"has both `{stored[role].name}` and `{name}`; keep one")
            if role in known:
                stored[role] = StoredArray(path, name, archive, member)
        contents = _assemble(path, stored, list(members))

    if unused := sorted(members.keys() - {array.name for array in stored.values()}):
        contents.notices.append(f"ignored the arrays {', '.join(unused)}")
    if "couplings" in stored and (convention or beta != 1):
        for name in stored.keys() & {"couplings", "fields"}:
            stored[name].scale = -beta if convention == "plus" else beta
        contents.convention = f"couplings and fields were multiplied by {stored['couplings'].scale:g}"
    return contents


def _assemble(path: str, stored: dict[str, StoredArray], names: list[str]) -> Contents:
    version = stored["format_version"].whole_numbers(1).max() if "format_version" in stored else 1
    if version > FORMAT_VERSION:
        raise FileError(path, None, f"has format version {version}; upgrade torchloop to read it")
    kind = "log_tables" if "log_tables" in stored else "couplings"
    if "edges" not in stored or kind not in stored:
        raise FileError(path, None, f"holds {', '.join(names) or 'nothing'}; {_LAYOUT}")
    for name in stored.keys() & {*_KINDS["couplings"], *_KINDS["log_tables"]} - {*_KINDS[kind]}:
        raise stored[name].error(f"cannot go with `{stored[kind].name}`; use tables or couplings, not both")

    scopes = stored["edges"].whole_numbers(MAX_SCOPE_ENTRIES)
    if scopes.ndim != 2 or (kind == "couplings" and scopes.shape[1] != 2):
        raise stored["edges"].error(f"has shape {list(scopes.shape)}; expected [F, 2], one row per edge")
    num_variables = _num_variables(stored, scopes)
    if scopes.max(initial=-1) >= num_variables:
        raise stored["edges"].error(
            f"names variable {scopes.max()}, but there are {num_variables}; variables count from 0"
        )
    if num_variables > scopes.size + MAX_ISOLATED:
        raise FileError(path, None, f"has {num_variables} variables; at most {MAX_ISOLATED:,} may be unused")

    sizes = _num_states(stored, num_variables)
    most, is_potts = int(sizes.max()) if len(sizes) else 2, kind == "couplings" and "num_states" in stored
    if is_potts and "fields" not in stored:
        raise stored["num_states"].error("makes this a Potts model, which also needs `fields` [..., N, K]")
    if "compatibility" in stored and not is_potts:
        raise stored["compatibility"].error("belongs to a Potts model, which also needs `num_states`")
    tables = (len(scopes), *[most] * min(scopes.shape[1], 64))
    if (sizes != most).any():  # Tables of several shapes lie end to end.
        tables = (int(table_sizes(sizes[scopes.ravel()], np.full(len(scopes), scopes.shape[1])).sum()),)
    trailing = {
        "couplings": (len(scopes),),
        "fields": (num_variables, most) if is_potts else (num_variables,),
        "compatibility": (most, most),
        "log_tables": tables,
        "log_unary": (num_variables, most),
        "evidence": (num_variables,),
    }
    used = {name: stored[name] for name in _KINDS[kind] if name in stored}
    for name, array in used.items():
        array.expect(trailing[name])
    batch_shape = max(
        (array.batch_shape for array in used.values()), key=lambda s: (math.prod(s) != 1, len(s))
    )
    for array in used.values():
        if array.batch_shape != batch_shape and array.shape[0] != 1:
            raise array.error(
                f"has the batch shape {list(array.batch_shape)}; expected {list(batch_shape)} like the "
                "other arrays, or a single instance"
            )
    if math.prod(batch_shape) > MAX_ISOLATED and not any(math.prod(a.shape) for a in used.values()):
        raise FileError(path, None, f"has the batch shape {list(batch_shape)}, but its instances are empty")
    arrays: dict[str, Rows] = {
        "label_fields" if is_potts and name == "fields" else name: used[name] for name in used
    }
    return Contents(Topology.uniform(np.arange(num_variables), scopes).with_sizes(sizes), arrays, batch_shape)


def _num_states(stored: dict[str, StoredArray], num_variables: int) -> np.ndarray:
    if "num_states" not in stored:
        return np.full(num_variables, 2)
    array = stored["num_states"]
    sizes = array.whole_numbers(max(1, num_variables)).ravel()
    if len(sizes) not in (1, num_variables) or not ((sizes >= 1) & (sizes <= MAX_STATES)).all():
        raise array.error(f"must hold one number from 1 to {MAX_STATES}, or {num_variables} of them")
    held = sum(math.prod(each.stored_shape) for each in stored.values())
    if num_variables * sizes.max(initial=0) > MAX_PADDED_ENTRIES + 64 * held:
        raise array.error("gives the variables far more states than the file holds numbers for")
    return np.broadcast_to(sizes, num_variables).copy()


def _num_variables(stored: dict[str, StoredArray], scopes: np.ndarray) -> int:
    if "num_variables" in stored:
        return int(stored["num_variables"].whole_numbers(1).max())
    for name, axis in (("fields", -2 if "num_states" in stored else -1), ("log_unary", -2), ("evidence", -1)):
        if name in stored and len(stored[name].stored_shape) >= -axis:
            return stored[name].stored_shape[axis]
    if "num_states" in stored and math.prod(stored["num_states"].stored_shape) > 1:
        return math.prod(stored["num_states"].stored_shape)
    return int(scopes.max(initial=-1)) + 1
