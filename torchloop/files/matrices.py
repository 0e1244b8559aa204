"""Matrices of couplings: Matrix Market, and a square table with labels as pandas writes it."""

import itertools
import re

import numpy as np

from torchloop.files.edge_table import cell_number, split_cells
from torchloop.files.energies import Energy, Sign, counted_labels
from torchloop.files.named_rows import as_label
from torchloop.files.text import Text, quote
from torchloop.files.tokens import Tokens, first_numeric_line

MATRIX_MARKET = re.compile(r'^[ \t"]*%+[ \t]*matrixmarket\b(.*)', re.MULTILINE | re.IGNORECASE)
_UNFIT = {
    "skew-symmetric": "J[i, j] = -J[j, i] cancels in an energy. For its Pfaffian, give "
    "scipy.io.mmread(path).toarray() to torchloop.pfaffian",
    "hermitian": "couplings are real",
    "complex": "couplings are real",
    "vector": "couplings need a square matrix",
}
_CORNER = re.compile(r"([^,;\t]*)([,;\t])")  # It is empty, or holds the name of pandas' index.
_STARTS_WITH_NUMBER = re.compile(r'[ "]*[-+]?[\d.]+"?[\s,;]+"?[-+.\d]')
_MOST_TITLES = 32
_FIRST_LINES = re.compile(r"(?:.*\n?){0,200}")
_BANNER = re.compile(
    r"matrix (coordinate|array(?! pattern)) (real|double|integer|pattern) (general|symmetric)"
)


def parse_matrix_market(text: Text, banner: re.Match[str]) -> Energy:
    line = text.head.count("\n", 0, banner.start()) + 1
    words = re.findall(r'[^\s,;"]+', banner[1].partition("#")[0].replace("unsigned-", ""))
    for word in _UNFIT.keys() & set(words):
        raise text.error(line, f"a {word} Matrix Market file is not a model: {_UNFIT[word]}")
    if not (parts := _BANNER.fullmatch(" ".join(words))):
        raise text.error(
            line,
            "expected a Matrix Market banner such as `%%MatrixMarket matrix coordinate real symmetric`, "
            f"but its words are {quote(' '.join(words))}",
        )
    is_dense, is_pattern, is_general = parts[1] == "array", parts[2] == "pattern", parts[3] == "general"
    tokens, start = Tokens(text, first_numeric_line(text)), 2 if is_dense else 3
    tokens.need(start, "the sizes of the matrix")
    size, columns, *entries = tokens.indices(np.arange(start), "a size").tolist()
    if size != columns:
        raise tokens.error(0, f"the matrix is {size} by {columns}; couplings need a square one")
    count = entries[0] if entries else size * size if is_general else size * (size + 1) // 2
    width = 1 if is_dense else 2 if is_pattern else 3
    if len(tokens) - start != width * count:
        raise tokens.error(
            0,
            f"the Matrix Market header promises {count} entries, or {width * count} numbers, but "
            f"{len(tokens) - start} follow; is the file cut short?",
        )

    notices = ["the matrix is a pattern, so every entry is 1"] if is_pattern else []
    if is_dense:
        weights = tokens.reals(np.arange(start, len(tokens)))
        places = np.divmod(np.arange(count), size) if is_general else np.triu_indices(size)
        ends, weights = 1 + np.stack(places, axis=1)[weights != 0], weights[weights != 0]
    elif is_pattern:
        ends, weights = (
            tokens.indices(np.arange(start, len(tokens)), "an index").reshape(-1, 2),
            np.ones(count),
        )
    else:
        ends, weights = tokens.triples(start, count)
    labels = counted_labels(text.path, tokens.line(0), size, ends, notices)
    # SciPy calls a large symmetric matrix general, and it must give the model that a small one does.
    if is_general and (half := _half_if_symmetric(ends, weights)) is not None:
        ends, weights = ends[half], weights[half]
    return Energy(labels, ends, weights, notices, sign=Sign("plus", "assumed for a matrix", is_guess=True))


def parse_labelled_matrix(text: Text) -> Energy | None:
    """None unless a line holds a corner and labels, and all later lines start with those labels in turn."""
    start = text.source[: _FIRST_LINES.match(text.source).end()]  # type: ignore[union-attr]
    lines = itertools.islice(Text(text.path, start, start).with_c_lines().lines(), _MOST_TITLES)
    titles: list[tuple[int, str]] = []
    for (number, _, line), (*_, following) in itertools.pairwise([*lines, (0, 0, "")]):
        corner = _CORNER.match(line)
        if _STARTS_WITH_NUMBER.match(line):
            return None
        if corner:
            name, *labels = split_cells(line, corner[2]) or [""]
            is_header = labels and labels[:1] == split_cells(following, corner[2])[:1]
            # A name, another name and a number are an edge.
            are_numbers = np.isfinite([cell_number(label.replace(",", ".")) for label in labels])
            if is_header and (not name or (len(labels) > 1 and are_numbers.all() == are_numbers.any())):
                energy = _matrix_below(text, number, labels, corner[2])
                if energy and titles:
                    energy.notices.append(
                        f"line {titles[0][0]} was skipped as a title: {quote(titles[0][1])}"
                    )
                return energy
        titles.append((number, line))
    return None


def _matrix_below(text: Text, header_line: int, names: list[str], separator: str) -> Energy | None:
    lines = itertools.dropwhile(lambda line: line[0] <= header_line, text.with_c_lines().lines())
    rows = []
    for name, (number, _, line) in zip(names, lines, strict=False):
        label, *cells = split_cells(line, separator) or [""]
        if label != name:
            return None
        rows.append((number, [cell_number(cell.replace(",", ".")) for cell in cells], cells))
    if not names or len(rows) < len(names) or len(set(names)) < len(names) or next(lines, None):
        return None
    for number, row, _ in rows:
        if len(row) != len(names) or not np.isfinite(row).all():
            raise text.error(number, f"expected a label and {len(names)} finite numbers, a row of the matrix")
    text.check_decimal_commas((cell for *_, cells in rows for cell in cells if "," in cell), 0)
    matrix = np.array([row for _, row, _ in rows])
    ends = np.argwhere(matrix)
    half = _half_if_symmetric(ends, matrix[*ends.T])
    # pandas gives two or three edges without column names the very labels of a matrix.
    fits_edges = (
        names in (["0", "1"], ["0", "1", "2"]) and ((matrix[:, :2] >= 0) & (matrix[:, :2] % 1 == 0)).all()
    )
    if fits_edges and (half is None or matrix.diagonal().any()):
        if half is None and np.tril(matrix, -1).any():
            return None
        raise text.error(
            header_line, "could be a small matrix or as many edges; name the columns, or the nodes"
        )
    ends, labels = ends if half is None else ends[half], [as_label(name) for name in names]
    return Energy.between([(labels[i], labels[j]) for i, j in ends.tolist()], matrix[*ends.T], labels)


def _half_if_symmetric(ends: np.ndarray, weights: np.ndarray) -> np.ndarray | None:
    """Which entries hold each pair once, if the others mirror them."""
    sides = []
    for first, second in (ends.T, ends.T[::-1]):
        side = np.flatnonzero((first < second) & (weights != 0))
        sides.append(side[np.lexsort((second[side], first[side]))])
    upper, lower = sides
    if not np.array_equal(ends[upper], ends[lower, ::-1]):
        return None
    rounding = 1e-6 * np.abs(weights[upper]).max(initial=0)
    return ends[:, 0] <= ends[:, 1] if (np.abs(weights[upper] - weights[lower]) <= rounding).all() else None
