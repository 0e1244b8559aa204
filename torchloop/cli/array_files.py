"""Columns on disk as raw arrays, read a range of instances at a time; and the .npz that joins them.

A column of text is stored as integer codes, which index a list of its distinct values.
"""

import math
import zipfile
import zlib
from collections.abc import Iterable, Mapping, Sequence
from typing import IO, Any, NamedTuple

import numpy as np

from torchloop.cli.columns import FIELDS, PROBABILITIES, REFUSED, TEXT, UNREADABLE, Columns, padded
from torchloop.status import Status

FORMAT_VERSION = 1
_CODE = np.dtype("<i4")
_PIECE_BYTES = 2**22
# Negative codes count from the end of the list, so `status_names[status]` works for them too.
_STATUS_CODES = {status.name.lower(): int(status) for status in Status} | {REFUSED: -2, UNREADABLE: -1}


class Block(NamedTuple):
    """Where some instances' columns lie in a file. All of it can be stored as JSON.

    arrays: for each field, the offset of its first byte, its dtype, and the shape of one instance.
    texts: for each field of text, the values that its codes stand for.
    """

    arrays: dict[str, tuple[int, str, Sequence[int]]]
    texts: dict[str, list[str]]

    def read(self, file: IO[bytes], name: str, start: int, stop: int) -> np.ndarray:
        offset, dtype, shape = self.arrays[name]
        size = np.dtype(dtype).itemsize * math.prod(shape)
        file.seek(offset + start * size)
        return np.frombuffer(file.read((stop - start) * size), dtype).reshape(stop - start, *shape)


class Span(NamedTuple):
    """Instances start to stop of a block."""

    block: Block
    start: int
    stop: int


def array_name(field: str) -> str:
    """An array called `file` could not be saved again, as that is an argument of `numpy.savez`."""
    return "path" if field == "file" else field


def append_block(file: IO[bytes], columns: Columns) -> Block:
    """Write the columns at the end of the file."""
    block = Block({}, {})
    file.seek(0, 2)
    for name, values in columns.items():
        if FIELDS[name] is TEXT:
            texts = values.tolist()
            block.texts[name] = list(dict.fromkeys(texts))
            code_of = {text: code for code, text in enumerate(block.texts[name])}
            values = np.fromiter(map(code_of.__getitem__, texts), _CODE)
        block.arrays[name] = file.tell(), values.dtype.str, values.shape[1:]
        file.write(values.tobytes())
    file.flush()
    return block


def checksum(file: IO[bytes], start: int, stop: int) -> int | None:
    """The CRC-32 of these bytes, or None if the file ends before they do."""
    value = 0
    file.seek(start)
    while start < stop:
        if not (piece := file.read(min(_PIECE_BYTES, stop - start))):
            return None
        value, start = zlib.crc32(piece, value), start + len(piece)
    return value


def write_npz(target: IO[bytes], source: IO[bytes], spans: Sequence[Span], fields: Iterable[str]) -> Block:
    """Store the spans of `source` in turn, and say where the arrays went. Equal results give equal bytes."""
    written = Block({}, {})
    with zipfile.ZipFile(target, "w") as archive:

        def member(name: str) -> IO[bytes]:
            return archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True)

        def store(name: str, value: Any) -> None:
            with member(name) as file:
                np.lib.format.write_array(file, np.asarray(value))

        store("status_names", list(_STATUS_CODES))  # A file of results is known by this first member.
        store("format_version", FORMAT_VERSION)
        has_labels = any(PROBABILITIES in span.block.arrays for span in spans)
        for name in [*fields, *[PROBABILITIES] * has_labels]:
            kind = FIELDS[name]
            code_of = _codes(name, spans) if kind is TEXT else None
            dtype = _CODE if kind is TEXT else np.dtype(kind.dtype)
            shapes = [span.block.arrays[name][2] for span in spans if name in span.block.arrays]
            shape = tuple(max((each[axis] for each in shapes), default=0) for axis in range(kind.axes))
            count = sum(span.stop - span.start for span in spans)
            step = max(1, _PIECE_BYTES // max(1, dtype.itemsize * math.prod(shape)))
            with member(array_name(name)) as file:
                header = {"descr": dtype.str, "fortran_order": False, "shape": (count, *shape)}
                np.lib.format.write_array_header_1_0(file, header)
                written.arrays[name] = target.tell(), dtype.str, shape
                for block, first, last in spans:
                    for start in range(first, last, step):
                        piece = Span(block, start, min(start + step, last))
                        file.write(_values(source, piece, name, shape, code_of).astype(dtype).tobytes())
            if code_of is not None and name != "status":
                store(f"{array_name(name)}_names", np.array(list(code_of), str))
    return written


def _codes(name: str, spans: Sequence[Span]) -> dict[str, int]:
    if name == "status":
        return _STATUS_CODES
    blocks = {id(span.block): span.block for span in spans}.values()
    texts = {text for block in blocks for text in block.texts.get(name, [""])}
    return {text: code for code, text in enumerate(sorted(texts))}


def _values(
    file: IO[bytes], span: Span, name: str, shape: Sequence[int], code_of: Mapping[str, int] | None
) -> np.ndarray:
    block, start, stop = span
    if name not in block.arrays:
        return np.full((stop - start, *shape), FIELDS[name].blank if code_of is None else code_of[""])
    values = block.read(file, name, start, stop)
    if code_of is None:
        return padded(name, values, shape)
    used, positions = np.unique(values, return_inverse=True)
    return np.array([code_of[block.texts[name][code]] for code in used.tolist()])[positions]


def read_columns(file: IO[bytes], spans: Sequence[Span], shapes: Mapping[str, Sequence[int]]) -> Columns:
    """The spans' instances in turn. `shapes` names the fields, each with its shape before any padding."""
    columns = {}
    for name, shape in shapes.items():
        pieces = []
        for block, start, stop in spans:
            values = block.read(file, name, start, stop)[:, *map(slice, shape)]
            if name in block.texts:
                values = np.array([block.texts[name][code] for code in values.tolist()], object)
            pieces.append(values)
        columns[name] = np.concatenate(pieces)
    return columns
