"""The numbered rows of an edge list, whatever its separators, titles, header and column order."""

import csv
import io
import itertools
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from torchloop.files.contents import MAX_LABEL
from torchloop.files.text import Text, quote
from torchloop.files.tokens import NUMBER

_END_NAME = re.compile(
    r"[ijuvab]|source|target|src|dst|from|to|row|col|column|(node|spin|site|vertex|var|variable|qubit)[012ijuvab]"
)
WEIGHT_NAME = re.compile(r"[jwq](ij)?|(edge)?weights?|couplings?|bias|value|strength|interaction")
FIELD_NAME = re.compile(r"h[ij]?|fields?")
_ROW_NAME = re.compile(r"(edge)?(id|key|index|label)|unnamed0")
_STARTS_AS_NUMBER = re.compile(r"(?!\d+([-/.])\d+\1\d|\d+:\d\d)[-+(]?[.,]?\d")  # and is no date or time
_WHOLE = re.compile(r"\d{1,18}", re.ASCII)
_DEFAULT_HEADER = re.compile(r' *+(?:"")?([,;\t]?) *"?0"?([,;\t]) *"?1"?\2 *"?2[\s,;"]*')
_INDEXED = re.compile(r'[ "]*[,;\t].*\n+[ "]*\w')  # an empty corner, above a row that starts with its index
MAX_TITLES = 1000


@dataclass
class Layout:
    """What the lines above the rows say. sizes: the `n` or `n m` there, on line `sizes_line`."""

    start: int = 0
    separator: str | None = None
    columns: tuple[int, ...] = (0, 1, 2)
    width: int = 3
    sizes: list[int] = field(default_factory=list)
    sizes_line: int = 0
    has_header: bool = False
    may_start_with_header: bool = False
    notices: list[str] = field(default_factory=list)


def parse_table(text: Text) -> tuple[np.ndarray, np.ndarray, Layout]:
    """The labels at the ends of each row [M, 2], the weights [M], and how they were laid out."""
    layout = _find_layout(text)
    rows = _read_clean_rows(text, layout)
    if rows is None:
        rows = np.fromiter(_read_rows(text, layout), dtype=(np.float64, 3))
    if layout.may_start_with_header and len(rows) > 1:
        # An edge is hardly ever listed twice.
        is_header = (np.sort(rows[1:, :2]) == (0, 1)).all(axis=1).any()
        layout.notices.append(
            "the first row, 0 1 2, was taken for pandas' default column names, as edge 0 1 comes again"
            if is_header
            else "the first row, 0 1 2, was taken for an edge; if it names the columns, make it `i,j,J`"
        )
        rows, layout.has_header = rows[int(is_header) :], bool(is_header)
    return rows[:, :2].astype(np.int64), rows[:, 2], layout


def split_cells(line: str, separator: str | None) -> list[str]:
    """A line's cells, without empty ones at the end."""
    line = line.rstrip(" \t,;")
    cells = line.split(separator)
    if '"' in line:
        try:
            cells = next(csv.reader([line], delimiter=separator or " ", skipinitialspace=True))
        except csv.Error:
            return cells
    if separator == "\t" and len(cells) < 3:
        cells = line.split()
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _separator(line: str) -> str | None:
    """The first mark that cuts the line into three cells; None stands for runs of whitespace."""
    marks = [mark for mark in ";\t,|" if mark in line]
    fallback = marks[0] if marks and len(line.split()) == 1 else None
    return next((mark for mark in marks if len(split_cells(line, mark)) >= 3), fallback)


def _is_data(cells: list[str]) -> bool:
    """True for a row of numbers even when one cell is damaged, so that it is not skipped as a title."""
    numeric = [bool(_STARTS_AS_NUMBER.match(cell)) for cell in cells if cell]
    return numeric[:2] == [True, True] or (sum(numeric) >= 2 and len(numeric) - sum(numeric) <= 1)


def _find_layout(text: Text) -> Layout:
    layout, has_header = Layout(), False
    titles: list[tuple[int, str]] = []
    for number, offset, line in itertools.islice(text.lines(), MAX_TITLES):
        words = re.split(r'[\s,;|"]+', line.strip(' \t,;"'))
        separator = layout.separator if has_header else _separator(line)
        if not layout.sizes and len(words) <= 2 and all(map(_WHOLE.fullmatch, words)) and not has_header:
            layout.sizes, layout.sizes_line = [int(word) for word in words], number
        elif not has_header and _INDEXED.match(text.body, offset) and is_default_header(line, layout):
            has_header = True
        elif (
            _is_data(split_cells(line, separator))
            or _is_data(words)
            or (has_header and re.search(r"\d", line))
        ):
            layout.start, layout.separator, layout.has_header = offset, separator, has_header
            if not has_header:
                _take_commented_header(text, number, layout)
            layout.may_start_with_header = not (has_header or layout.sizes) and is_default_header(
                line, Layout()
            )
            if titles and not has_header:
                layout.notices.append(f"line {titles[0][0]} was skipped as a title: {quote(titles[0][1])}")
            return layout
        elif take_header(text, number, line, layout):
            has_header = True
        else:
            titles.append((number, line))
    if layout.sizes and not titles:
        layout.start = len(text.body)
        return layout
    number, _, line = next(text.lines(), (1, 0, ""))
    found = f"only text such as {quote(line)}" if line else "as the file is empty, or holds only comments"
    raise text.error(number, f"found no rows `i j J`, {found}")


def _take_commented_header(text: Text, first_row: int, layout: Layout) -> None:
    """`numpy.savetxt` writes its header as a comment. Only a line of three known names is taken for one."""
    above = text.head.split("\n", first_row)[: first_row - 1]
    line = above[-1].strip() if above else ""
    cells, named = re.split(r"[\s,;]+", line.lstrip("# \t")), Layout()
    if line.startswith("#") and len(cells) == 3:
        names = [plain_word(cell) for cell in cells]
        is_known = all(_END_NAME.fullmatch(name) or WEIGHT_NAME.fullmatch(name) for name in names)
        if is_known and take_header(text, first_row - 1, " ".join(cells), named):
            layout.columns, layout.has_header = named.columns, True


def is_default_header(line: str, layout: Layout) -> bool:
    """Record the columns if this is what pandas calls them when they have no names, after an index or not."""
    if match := _DEFAULT_HEADER.fullmatch(line):
        first = len(match[1])
        layout.separator, layout.columns, layout.width = match[2], (first, first + 1, first + 2), first + 3
    return bool(match)


def plain_word(name: str) -> str:
    """A column's or attribute's name, without case, punctuation or unit."""
    return re.sub(r"[(\[].*|[\W_]", "", name.lower())


def take_header(text: Text, number: int, line: str, layout: Layout) -> bool:
    """Record the columns if this line names them."""
    separator = _separator(line)
    cells = split_cells(line, separator)
    names = [plain_word(cell) for cell in cells]
    ends = [column for column, name in enumerate(names) if _END_NAME.fullmatch(name)]
    weights = [column for column, name in enumerate(names) if WEIGHT_NAME.fullmatch(name)]
    if "i" in names and "j" in names:
        # In i, j, J the second end is the j that is written like the i and stands nearest to it.
        i = names.index("i")
        candidates = [column for column, name in enumerate(names) if name == "j"]
        j = min(candidates, key=lambda j: (cells[j].islower() != cells[i].islower(), abs(j - i), j < i))
        ends = [i, j]
    elif len(ends) == 3 and "j" in names:
        ends.remove(names.index("j"))
    weights = [column for column in weights if column not in ends]
    named = [column for column, cell in enumerate(cells) if cell]
    if len(named) == 3 and len(ends) == 2:
        weights = [column for column in named if column not in ends]
        if _ROW_NAME.fullmatch(names[weights[0]]):
            raise text.error(
                number,
                f"expected a column of couplings, but {quote(cells[weights[0]])} only names the rows; "
                "add a column named weight",
            )
    elif len(named) == 3 and separator and len(weights) == 1:
        ends = [column for column in named if column not in weights]
    if len(ends) != 2 or (not weights and not separator):
        return False
    if len(weights) != 1:
        raise text.error(number, f"expected one column named J or weight, but the header is {quote(line)}")
    if NUMBER.fullmatch(cells[weights[0]].replace(",", ".")):
        return False  # an edge between nodes called a and b
    others = [column for column in named if column not in ends + weights]
    for column in others:
        if FIELD_NAME.fullmatch(names[column]):
            raise text.error(number, f"cannot use column {quote(cells[column])}; give fields as rows `i i h`")
    if not WEIGHT_NAME.fullmatch(names[weights[0]]):
        layout.notices.append(f"took the column {quote(cells[weights[0]])} for the couplings")
    if others:
        layout.notices.append(f"ignored the columns {quote(', '.join(cells[column] for column in others))}")
    layout.separator, layout.columns, layout.width = separator, (ends[0], ends[1], weights[0]), len(cells)
    return True


def _read_clean_rows(text: Text, layout: Layout) -> np.ndarray | None:
    """The quick way, for three columns of plain numbers. None leaves it to `_read_rows`."""
    body = text.body[layout.start :]
    if layout.width != 3 or not body or not body.isascii():
        return None
    try:
        rows = np.loadtxt(io.BytesIO(body.encode()), delimiter=layout.separator, comments=None, ndmin=2)
    except ValueError:
        return None
    if rows.shape[1] != 3 or not np.isfinite(rows).all():
        return None
    rows = rows[:, layout.columns]
    ends = rows[:, :2]
    return rows if ((ends >= 0) & (ends < MAX_LABEL) & (ends == np.floor(ends))).all() else None


def _read_rows(text: Text, layout: Layout) -> Iterator[tuple[float, ...]]:
    with_commas = []
    for number, _, line in text.lines(layout.start):
        cells = split_cells(line, layout.separator)
        if not max(layout.columns) < len(cells) <= layout.width:
            fix = "an edge needs `i j J`" if len(cells) < layout.width else "name extra columns in a header"
            if len(cells) > layout.width and layout.separator == ",":
                fix += ", and write a decimal comma as a point"
            raise text.error(
                number, f"expected {layout.width} cells but found {len(cells)} in {quote(line)}; {fix}"
            )
        i, j, weight = (cells[column] for column in layout.columns)
        if "," in weight:
            with_commas.append(weight)
        row = (cell_number(i), cell_number(j), cell_number(weight.replace(",", ".")))
        for cell, label in zip((i, j), row, strict=False):
            if not (0 <= label < MAX_LABEL and label.is_integer()):
                raise text.error(
                    number,
                    f"expected a spin's number, whole and from 0, but found {quote(cell)}; "
                    "names and numbers cannot be mixed",
                )
        if not math.isfinite(row[2]):
            raise text.error(number, f"expected a finite coupling such as -0.25, but found {quote(weight)}")
        yield row
    text.check_decimal_commas(with_commas, layout.start)


def cell_number(cell: str) -> float:
    cell = cell.lower().replace("d", "e")
    return float(cell) if NUMBER.fullmatch(cell) else math.nan
