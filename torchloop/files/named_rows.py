"""Edge lists whose nodes have names, or whose couplings are attributes as `networkx.write_edgelist` has them.

A name can be almost anything, so names may not mix with numbers: that is how a damaged number shows.
"""

import ast
import functools
import itertools
import math
import re
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

from torchloop.files.contents import FileError
from torchloop.files.edge_table import (
    MAX_TITLES,
    WEIGHT_NAME,
    Layout,
    cell_number,
    is_default_header,
    plain_word,
    split_cells,
    take_header,
)
from torchloop.files.energies import Energy
from torchloop.files.text import Text, quote
from torchloop.files.tokens import NUMBER

UNWEIGHTED = "the edges have no weights, so every coupling is 1"
_ATTRIBUTES = re.compile(r'[^{]*+(\{.*\})[\s",;]*+$')
_ONE_WEIGHT = re.compile(rf"\{{'weight': ({NUMBER.pattern})\}}")
_NUMPY_SCALAR = re.compile(r"\bnp\.\w+\(([^()]*)\)")
_NOT_LITERAL = (SyntaxError, ValueError, TypeError, MemoryError, RecursionError)


def as_label(name: str) -> Hashable:
    """The number or tuple that Python would print as `name`, or else the text itself."""
    if re.fullmatch(r"0|-?[1-9][0-9]{0,17}", name):
        return int(name)
    if name.startswith("("):
        with suppress(*_NOT_LITERAL):
            label = ast.literal_eval(_NUMPY_SCALAR.sub(r"\1", name))
            if isinstance(label, tuple) and {label}:
                return label
    return name


def couplings_of(
    path: str, edges: Sequence[tuple[int | None, Any, Mapping[Any, Any]]], notices: list[str]
) -> list[float]:
    """The weight among each edge's attributes. `edges` holds its line, its ends and those attributes."""
    keys = sorted({str(key) for *_, attributes in edges for key in attributes} - {"id", "key"})
    if not keys:
        notices.extend([UNWEIGHTED] if edges else [])
        return [1.0] * len(edges)
    candidates = [key for key in keys if WEIGHT_NAME.fullmatch(plain_word(key))]
    if len(candidates) != 1:
        raise FileError(
            path,
            edges[0][0],
            f"expected one edge attribute named weight or J, but found {quote(', '.join(keys))}",
        )
    key = candidates[0]
    if others := [other for other in keys if other != key]:
        notices.append(f"ignored the edge attributes {quote(', '.join(others))}")
    return [
        finite_attribute(path, line, "edge", ends, key, attributes.get(key))
        for line, ends, attributes in edges
    ]


def finite_attribute(path: str, line: int | None, kind: str, owner: Any, key: str, value: Any) -> float:
    with suppress(TypeError, ValueError, OverflowError):
        if math.isfinite(float(value)):
            return float(value)
    raise FileError(
        path, line, f"expected a finite {key} on {kind} {quote(str(owner))}, but found {quote(str(value))}"
    )


def parse_named_rows(text: Text) -> Energy | None:
    """None if the rows are meant to be numbered, so that the numbered reader's complaint stands."""
    text = text.with_c_lines()
    layout, titles = Layout(), []
    lines = text.lines()
    for number, offset, line in itertools.islice(lines, MAX_TITLES):
        if _take_any_header(text, number, line, layout):
            break
        if _take_first_row(line, layout):
            lines = text.lines(offset)
            break
        titles.append((number, line))
    else:
        return None

    pairs: list[tuple[Hashable, Hashable]] = []
    weights, attributed, with_commas = [], [], []
    label = functools.cache(as_label)
    for number, ends, value in _rows(text, lines, layout):
        if isinstance(value, Mapping):
            attributed.append((number, ends, value))
        elif any(map(_is_number, ends)):
            if len(pairs) < 2:
                return None
            raise text.error(
                number, f"names and numbers cannot be mixed, but this row joins {quote(' '.join(ends))}"
            )
        else:
            with_commas += [value] if "," in value else []
            weights.append(cell_number(value.replace(",", ".")))
            if not math.isfinite(weights[-1]):
                raise text.error(
                    number, f"expected a finite coupling such as -0.25, but found {quote(value)}"
                )
        if attributed and weights:
            raise text.error(number, "some rows end in a number and others in {...}; write them all one way")
        pairs.append((label(ends[0]), label(ends[1])))
    if not pairs:
        return None
    text.check_decimal_commas(with_commas, 0)
    energy = Energy.between(pairs, weights or couplings_of(text.path, attributed, layout.notices))
    energy.notices = layout.notices + _doubts(text, titles, pairs)
    return energy


def _is_number(cell: str) -> bool:
    return cell[0] in "+-.0123456789" and bool(NUMBER.fullmatch(cell))


def _cells(line: str, separator: str | None) -> tuple[list[str], str | None]:
    """A row's cells, with a tuple in one piece; and its attributes, for which the last cell stands in."""
    attributes = _ATTRIBUTES.match(line) if "}" in line else None
    line = line[: attributes.start(1)].removesuffix('"') + "0" if attributes else line
    cells = split_cells(line, separator)
    return _with_whole_tuples(cells, separator) if "(" in line else cells, attributes[
        1
    ] if attributes else None


def _with_whole_tuples(cells: list[str], separator: str | None) -> list[str]:
    groups: list[list[str]] = []
    depth = 0  # of the parentheses that are open, in a cell that starts with one
    for cell in cells:
        if depth <= 0:
            groups.append([])
            depth = 0
        groups[-1].append(cell)
        if groups[-1][0].startswith("("):
            depth += cell.count("(") - cell.count(")")
    return [(separator or " ").join(group) for group in groups]


def _take_first_row(line: str, layout: Layout) -> bool:
    for separator in (*(mark for mark in ";\t,|" if mark in line), None):
        cells, _ = _cells(line, separator)
        if len(cells) == 3 and NUMBER.fullmatch(cells[2].replace(",", ".")):
            layout.separator = separator
            return True
    return False


def _take_any_header(text: Text, number: int, line: str, layout: Layout) -> bool:
    if bare := re.fullmatch(r' *(?:"")?([,;\t]?)"?source"?([,;\t])\s*"?target[\s,;"]*', line, re.IGNORECASE):
        first = len(bare[1])
        layout.separator, layout.columns, layout.width = bare[2], (first, first + 1), first + 2
        return True
    if is_default_header(line, layout):
        return True
    # Nodes may be called a and b, and then only the weight's name tells a header from a damaged row.
    words = [plain_word(word) for word in re.split(r'[\s,;|"]+', line.strip(' \t,;"'))]
    is_plain = any(map(WEIGHT_NAME.fullmatch, words)) or min(map(len, words)) > 1
    return is_plain and not _take_first_row(line, Layout()) and take_header(text, number, line, layout)


def _rows(
    text: Text, lines: Iterator[tuple[int, int, str]], layout: Layout
) -> Iterator[tuple[int, tuple[str, str], str | Mapping[Any, Any]]]:
    """Each row's line, its ends, and its coupling as text or its attributes."""
    first, second, *weight = layout.columns
    for number, _, line in lines:
        cells, attributes = _cells(line, layout.separator)
        if not max(layout.columns) < len(cells) <= layout.width:
            raise text.error(
                number,
                f"expected {layout.width} cells but found {len(cells)} in {quote(line)}; an edge needs "
                "`i j J`, and a name that holds a separator needs quotes",
            )
        ends = cells[first], cells[second]
        for end in ends:
            if not end or end.startswith("#"):
                raise text.error(number, f"expected a node's name or number, but found {quote(end)}")
            if "\ufffd" in end:
                raise text.error(number, f"the name {quote(end)} is in an unknown code page; save as UTF-8")
        if attributes:
            yield number, ends, _read_attributes(text, number, attributes)
        else:
            yield number, ends, cells[weight[0]] if weight else {}


def _read_attributes(text: Text, number: int, cell: str) -> Mapping[Any, Any]:
    if plain := _ONE_WEIGHT.fullmatch(cell):
        return {"weight": plain[1]}
    with suppress(*_NOT_LITERAL):
        if isinstance(attributes := ast.literal_eval(_NUMPY_SCALAR.sub(r"\1", cell)), dict):
            return attributes
    raise text.error(number, f"expected attributes such as {{'weight': 0.5}}, but found {quote(cell)}")


def _doubts(text: Text, titles: list[tuple[int, str]], pairs: list[tuple[Hashable, Hashable]]) -> list[str]:
    """Among names a damaged row can pass for a title, and a title that ends in a number for a row."""
    notices, names = [], {end for pair in pairs for end in pair}
    for number, line in titles:
        words = re.split(r'[\s,;|"]+', line.strip(' \t,;"'))
        if all(map(str.isdecimal, words)):
            raise text.error(number, "a count of spins needs numbered rows, but these have names; remove it")
        ends = words[: 2 if len(words) <= 3 else 1]
        if names & set(map(as_label, ends)) or re.search(r'(\}|\d[.,]\d+)[\s,;"]*$', line):
            raise text.error(number, f"expected `i j J` but found {quote(line)}; put # before a title")
        notices.append(f"line {number} was skipped as a title: {quote(line)}")
    for pair, others in ((pairs[0], pairs[1:]), (pairs[-1], pairs[:-1])):
        if len(others) > 1 and isinstance(pair[0], str) and all(map(set(pair).isdisjoint, others)):
            notices.append(
                f"{pair[0]!r} and {pair[1]!r} are in one row only; if it is a title, put # before it"
            )
    return notices[:1] + notices[max(1, len(titles)) :]
