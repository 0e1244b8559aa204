"""Tables without a header that can pass for rows `i j J`, but may mean something else."""

import itertools
import re

import numpy as np

from torchloop.files.edge_table import MAX_TITLES, Layout, split_cells
from torchloop.files.text import Text, quote
from torchloop.files.tokens import NUMBER, first_numeric_line

_AS_EDGES = "For edges, put the line `i,j,J` above the rows, or set the format to edges"
_AS_MATRIX = "For a matrix, name its rows and columns as `DataFrame.to_csv` does, or use Ising.from_matrix"
_MATRIX_OR_EDGES = f"could be a 3 by 3 matrix of couplings, or three edges `i j J`. {_AS_MATRIX}. {_AS_EDGES}"
_INDEX_OR_EDGES = (
    "could be pandas' index and the two ends of each edge, or edges `i j J`. For the former, put the line "
    f"`,source,target` above the rows. {_AS_EDGES}"
)


def check_rows(text: Text, ends: np.ndarray, weights: np.ndarray, layout: Layout) -> None:
    """Refuse the rows if another reading is likely, and add a notice if one is only possible."""
    for doubt, is_likely in (
        (_MATRIX_OR_EDGES, _is_matrix(ends, weights)),
        (_INDEX_OR_EDGES, _is_indexed(ends, weights, layout.separator)),
    ):
        if is_likely:
            raise text.error(text.line_at(layout.start), doubt)
        if is_likely is not None:
            layout.notices.append(f"was read as edges, but {doubt}")


def _is_matrix(ends: np.ndarray, weights: np.ndarray) -> bool | None:
    """True if that is likely, False if it is only possible, and None if nothing suggests it."""
    if len(ends) != 3:
        return None
    matrix = np.column_stack([ends, weights])
    is_symmetric = np.array_equal(matrix, matrix.T)
    is_triangular = not np.tril(matrix, -1).any() or not np.triu(matrix, 1).any()
    has_plain_edges = len({frozenset(pair) for pair in ends.tolist() if pair[0] != pair[1]}) == 3
    is_whole = not (weights % 1).any()
    if (is_whole and not matrix.diagonal().any()) or (
        (is_symmetric or is_triangular) and not has_plain_edges
    ):
        return True
    return False if is_symmetric or (is_whole and len(np.unique(ends)) > 4) else None


def _is_indexed(ends: np.ndarray, weights: np.ndarray, separator: str | None) -> bool | None:
    """Whether the first column only counts the rows, with the same three answers as `_is_matrix`."""
    count, (first, second) = len(ends), ends.T
    if count < 2 or (first != np.arange(count)).any():
        return None
    are_ends = (weights >= 0) & (weights % 1 == 0) & (weights != second)
    if not are_ends.all() or len(np.unique(np.column_stack([second, weights]), axis=0)) < count:
        return None
    # The edges of a chain or a ring, listed in order, also start with 0, 1, 2, ...
    is_chain = (second[:-1] == first[1:]).all()
    if is_chain and (separator is None or (weights == weights[0]).all()):
        return None
    return separator is not None and not (is_chain and (weights[:-1] != second[1:]).any())


def check_bare_matrix(text: Text) -> None:
    """Name the cause if text that no reader takes is a square table of numbers."""
    lines = text.lines(first_numeric_line(text))
    rows = (re.split(r"[\s,;]+", line.strip(" \t,;")) for *_, line in lines)
    first, count = next(rows, []), 0
    for cells in itertools.chain([first], rows):
        if len(cells) != len(first) or not all(map(NUMBER.fullmatch, cells)):
            return
        count += 1
    if count == len(first) > 3 or (count == len(first) == 3 and _is_symmetric(text)):
        raise text.error(
            None, f"is a {count} by {count} matrix without labels, and no list of edges `i j J`. {_AS_MATRIX}"
        )


def _is_symmetric(text: Text) -> bool:
    cells = np.array(NUMBER.findall(text.body, first_numeric_line(text)), float)
    return len(cells) == 9 and np.array_equal(cells.reshape(3, 3), cells.reshape(3, 3).T)


def check_mislabelled_matrix(text: Text) -> None:
    """Name the cause if text that no reader takes has an empty corner, and rows named like its columns."""
    lines = itertools.islice(text.with_c_lines().lines(), MAX_TITLES)
    number, _, header = next(lines, (0, 0, ""))
    if (separator := header[:1]) not in (",", ";", "\t"):
        return
    columns = split_cells(header, separator)[1:]
    rows = [(split_cells(line, separator) or [""])[0] for *_, line in lines]
    shared = {name.casefold() for name in columns} & {name.casefold() for name in rows}
    if rows != columns and sum(not NUMBER.fullmatch(name) for name in shared) >= 2:
        pairs = itertools.zip_longest(rows, columns, fillvalue="")
        row, column = next((pair for pair in pairs if pair[0] != pair[1]), ("", ""))
        raise text.error(
            number,
            f"looks like a matrix, but has the row {quote(row)} in the place of the column {quote(column)}; "
            "rows and columns need the same labels in the same order, and nothing else may follow",
        )
