"""From bytes as people save them to plain text: the one place that decompresses, decodes and drops comments.

Line numbers survive every step, so errors point into the user's own file.
"""

import bz2
import codecs
import gzip
import io
import lzma
import os
import re
import zlib
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import PurePath
from typing import Any

from torchloop.files.contents import FileError

MAX_TEXT_BYTES = 2**31
# A compressed file may unpack to the larger of these two sizes; real models shrink 3 to 30 times.
ALWAYS_UNPACKED_BYTES = 2**25
MAX_COMPRESSION_RATIO = 100

COMPRESSED_SUFFIXES = (".gz", ".bz2", ".xz")
BQM_MAGIC = b"DIMODBQM"
ZIP_MAGIC = b"PK\x03\x04"
_UNPACKERS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
PACKED_MAGICS = (*_UNPACKERS, ZIP_MAGIC, b"DIMOD")
# UTF-32 first: its little-endian mark starts with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Not NFKC, which would turn 10² into 102.
_TO_ASCII = {
    **dict.fromkeys([0xA0, *range(0x2000, 0x200B), 0x202F, 0x205F, 0x3000], " "),
    **dict.fromkeys([0x2010, 0x2011, 0x2013, 0x2212], "-"),
    **dict.fromkeys([0x85, 0x2028, 0x2029], "\n"),
    **dict.fromkeys([0x200B, 0x2060, 0xFEFF], ""),
    **{fullwidth: chr(fullwidth - 0xFEE0) for fullwidth in range(0xFF01, 0xFF5F)},
}
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19]")
_HASH = r'(?<![^\s,;])"?#(?!N/A|DIV/0|VALUE!|REF!|NUM!|NAME\?|NULL!)'  # spreadsheet errors are cells
_LONE_C = r"c(?!\S)(?![ \t]+\d+[ \t]+\S+[ \t]*$)"  # "c 1 0.5" is a damaged row
_COMMENT, _COMMENT_BUT_C = (
    re.compile(rf'(?:^[ \t]*"?(?:{marks})|{_HASH}).*', re.MULTILINE)
    for marks in (f"%|//|```|{_LONE_C}", "%|//|```")
)
_SEPARATOR_HINT = re.compile(r'"?sep=.[ \t,;"]*$', re.IGNORECASE | re.MULTILINE)  # a first line for Excel
_CONTENT = re.compile(r'[^ \t\f,;"\n]')
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")


@dataclass(frozen=True)
class Text:
    """A file's text: `body` has its comments blanked, and `source` keeps them."""

    path: str
    body: str
    source: str

    @property
    def head(self) -> str:
        return self.source[:65536]

    def with_c_lines(self) -> "Text":
        """For files in which a node may be called c, which elsewhere starts a comment."""
        return Text(self.path, _COMMENT_BUT_C.sub("", self.source), self.source)

    def error(self, line: int | None, reason: str) -> FileError:
        return FileError(self.path, line, reason)

    def line_at(self, offset: int) -> int:
        return self.body.count("\n", 0, offset) + 1

    def lines(self, start: int = 0) -> Iterator[tuple[int, int, str]]:
        """Number, offset and text of each line that holds more than separators, from offset `start` on."""
        number, body = self.line_at(start), self.body
        while content := _CONTENT.search(body, start):
            first = content.start()
            if skipped := body.count("\n", start, first):
                number, start = number + skipped, body.rfind("\n", start, first) + 1
            end = body.find("\n", first)
            end = len(body) if end < 0 else end
            yield number, start, body[start:end]
            number, start = number + 1, end + 1

    def check_decimal_commas(self, numbers: Iterable[str], start: int) -> None:
        """Refuse a file whose numbers with commas could all as well be grouped in thousands."""
        first = None
        for number in numbers:
            if not _THOUSANDS.fullmatch(number):
                return
            first = first or number
        if first:
            raise self.error(
                self.line_at(max(start, self.body.find(first, start))),
                f"the comma in {quote(first)} could be a decimal comma or separate thousands; "
                "write numbers with a decimal point and no grouping",
            )


def quote(piece: str) -> str:
    """A piece of a file, short and printable enough for a message."""
    piece = piece.strip()
    return repr(piece if len(piece) <= 40 else piece[:37] + "...")


def plain_name(path: str) -> PurePath:
    """The path without a compression suffix."""
    name = PurePath(path)
    return name.with_suffix("") if name.suffix.lower() in COMPRESSED_SUFFIXES else name


def format_suffix(path: str) -> str:
    """The suffix in lower case. An added .txt does not hide one that alone says what the numbers mean."""
    name = plain_name(path)
    inner = PurePath(name.stem).suffix.lower()
    is_hidden = name.suffix.lower() in (".txt", ".csv") and inner in (".lg", ".qubo", ".qpbo")
    return inner if is_hidden else name.suffix.lower()


def load_text(path: str) -> Text:
    return decode_text(path, load_bytes(path))


def decode_text(path: str, data: bytes) -> Text:
    text = _decode(data).replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    if not text.isascii():
        text = text.translate(_TO_ASCII)
    if hint := _SEPARATOR_HINT.match(text):
        text = text[hint.end() :]
    has_comments = any(mark in text for mark in "#%/`c")
    return Text(path, _COMMENT.sub("", text) if has_comments else text, text)


def load_bytes(path: str) -> bytes:
    too_large = FileError(path, None, "is over 2 GiB, the limit for text; store the model as .npz")
    with open(path, "rb") as file:
        if os.fstat(file.fileno()).st_size > MAX_TEXT_BYTES:
            raise too_large
        head = file.read(4096)
        unpack = next((opener for magic, opener in _UNPACKERS.items() if head.startswith(magic)), None)
        if unpack is None:
            _check_is_text(path, head)
        data = _read_up_to(file, MAX_TEXT_BYTES, head)
    if data is None:
        raise too_large
    if unpack is None:
        return data
    limit = min(MAX_TEXT_BYTES, max(ALWAYS_UNPACKED_BYTES, MAX_COMPRESSION_RATIO * len(data)))
    try:
        with unpack(io.BytesIO(data)) as file:
            head = file.read(4096)
            _check_is_text(path, head)
            unpacked = _read_up_to(file, limit, head)
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        raise FileError(path, None, f"the compressed data is damaged or cut short ({error})") from None
    if unpacked is None:
        raise FileError(
            path, None, f"unpacks to over {limit >> 20} MiB from {len(data):,} bytes; unpack it first if so"
        )
    return unpacked


def _read_up_to(file: Any, limit: int, head: bytes) -> bytes | None:
    pieces, size = [head], len(head)
    while piece := file.read(2**16):
        pieces.append(piece)
        size += len(piece)
        if size > limit:
            return None
    return b"".join(pieces)


def _check_is_text(path: str, head: bytes) -> None:
    if head.startswith(ZIP_MAGIC):
        raise FileError(path, None, "is a zip archive or a workbook; save it as CSV, or name a batch .npz")
    if head.startswith(BQM_MAGIC):
        return
    if head.startswith(b"DIMOD"):
        raise FileError(path, None, "is a dimod model other than a BinaryQuadraticModel; convert it to one")
    text = _decode(head)
    if len(_CONTROL.findall(text)) > max(2, len(text) // 20):
        raise FileError(path, None, "is not a text file; expected UAI, libDAI .fg or an edge list")


def _decode(data: bytes) -> str:
    # Numbers are ASCII in every code page, so bytes that do not decode can only be comments, names or errors.
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None:
        even, odd = data[0:256:2], data[1:256:2]
        if odd.count(0) > len(odd) / 2 and even.count(0) < len(even) / 4:
            encoding = "utf-16-le"
        elif even.count(0) > len(even) / 2 and odd.count(0) < len(odd) / 4:
            encoding = "utf-16-be"
    return data.decode(encoding or "utf-8-sig", errors="replace")
