"""Rows `i j J`, and what a suffix or header adds to them: Gset, dimod's COO, qbsolv and toulbar2's QPBO."""

import re
from dataclasses import replace

import numpy as np

from torchloop.files.contents import FileError
from torchloop.files.edge_table import Layout, parse_table
from torchloop.files.energies import AS_IN_DIMOD, Energy, Sign, counted_labels
from torchloop.files.lookalikes import check_bare_matrix, check_mislabelled_matrix, check_rows
from torchloop.files.matrices import MATRIX_MARKET, parse_labelled_matrix, parse_matrix_market
from torchloop.files.named_rows import parse_named_rows
from torchloop.files.text import Text, format_suffix, quote
from torchloop.files.tokens import Tokens, first_numeric_line

_VARTYPE = re.compile(
    r"^(?:(?:[^\w\n#]*+#.*?|[^\w\n]*+)vartype\s*[=:]\s*(?:vartype\.)?(\w+)|[^\w\n]*+p[ \t]+(qubo)\s)",
    re.MULTILINE,
)
_PROGRAM_LINE = re.compile(r'^[ \t"]*p[ \t,;"]+qubo\b(.*)', re.MULTILINE | re.IGNORECASE)


def parse_edge_list(text: Text, vartype: str | None, *, is_declared: bool) -> Energy:
    """`is_declared`: the caller said that the file is an edge list, so no other reading is considered."""
    head, suffix = text.head.lower(), format_suffix(text.path)
    declared = _declared_vartype(text, head)
    if "matrixmarket" in head and (banner := MATRIX_MARKET.search(head)):
        energy = parse_matrix_market(text, banner)
    elif "qubo" in head and (program := _PROGRAM_LINE.search(text.body, 0, len(head))):
        energy = _parse_qbsolv(text, program)
    else:
        is_declared = is_declared or bool(declared) or suffix in (".edges", ".edgelist", ".coo", ".qubo")
        energy = parse_labelled_matrix(text) or _parse_rows(text, is_declared)
    energy.vartype = energy.vartype or declared
    if suffix == ".qubo":
        energy.default_vartype = "binary"
    elif suffix == ".coo":
        energy.sign = AS_IN_DIMOD
        if not (vartype or energy.vartype):
            energy.notices.append("no vartype is declared, so spins were assumed; set vartype to say which")
    return energy


def parse_qpbo(text: Text) -> Energy:
    """`N M`, then half of a symmetric W. The energy is x'Wx, negated if M < 0; N < 0 means spins."""
    tokens = Tokens(text, first_numeric_line(text))
    tokens.need(2, "the header `N M` of a .qpbo file")
    size, count = tokens.values[:2].tolist()
    if size % 1 or count % 1 or len(tokens) != 2 + 3 * abs(count):
        raise tokens.error(
            1,
            f"a .qpbo file starts with whole numbers `N M`, and |M| rows `i j W` follow; M is {{}}, but "
            f"{len(tokens) - 2} more numbers follow",
        )
    ends, weights = tokens.triples(2, int(abs(count)))
    notices = ["as in toulbar2, an entry off the diagonal counts twice, and one on it is a field"]
    labels = counted_labels(text.path, tokens.line(0), int(abs(size)), ends, notices)
    sign = Sign("plus", "as it minimises") if count >= 0 else Sign("minus", "as it maximises")
    weights = np.where(ends[:, 0] == ends[:, 1], 1, 2) * weights
    return Energy(labels, ends, weights, notices, sign=sign, vartype="spin" if size < 0 else "binary")


def _parse_qbsolv(text: Text, program: re.Match[str]) -> Energy:
    line, words = text.line_at(program.start()), re.findall(r'[^\s,;"]+', program[1])
    if len(words) != 4 or not all(re.fullmatch(r"[0-9]{1,18}", word) for word in words[1:]):
        raise text.error(
            line, f"expected `p qubo topology maxNodes nNodes nCouplers`, but found {quote(program[0])}"
        )
    bound, num_nodes, num_couplers = map(int, words[1:])
    rest = replace(text, body=text.body[: program.start()] + text.body[program.end() :])
    ends, weights, layout = parse_table(rest)
    if layout.sizes:
        raise text.error(layout.sizes_line, "expected a row `i j value`; is a number missing?")
    nodes = int((ends[:, 0] == ends[:, 1]).sum())
    if (nodes, len(ends) - nodes) != (num_nodes, num_couplers):
        raise text.error(
            line,
            f"the header promises {num_nodes} nodes `i i h` and {num_couplers} couplers `i j J`, but "
            f"{nodes} and {len(ends) - nodes} follow; is a row missing?",
        )
    labels = np.unique(ends)
    if labels[-1] >= bound:
        raise text.error(line, f"the header allows nodes below {bound}, but a row names {labels[-1]}")
    if len(labels) < bound:
        layout.notices.append(
            f"{bound - len(labels)} of the {bound} nodes of the topology are in no row and were not counted; "
            "each would add ln 2"
        )
    return Energy(labels, ends, weights, layout.notices, sign=Sign("plus", "as in qbsolv"), vartype="binary")


def _parse_rows(text: Text, is_declared: bool) -> Energy:
    try:
        ends, weights, layout = parse_table(text)
    except FileError:
        try:
            if (named := parse_named_rows(text)) is None:
                raise
        except FileError:
            check_bare_matrix(text)
            check_mislabelled_matrix(text)
            raise
        return named
    if not (is_declared or layout.has_header or layout.sizes):
        check_rows(text, ends, weights, layout)
    energy = Energy(_labels(text, ends, layout), ends, weights, layout.notices)
    if len(layout.sizes) == 2:
        energy.sign = Sign("plus", "assumed from the Gset header", is_guess=True)
    return energy


def _declared_vartype(text: Text, head: str) -> str | None:
    match = _VARTYPE.search(head) if "vartype" in head or "qubo" in head else None
    if match is None:
        return None
    name = "binary" if match[2] else match[1]
    if name not in ("spin", "binary"):
        line = head.count("\n", 0, match.end()) + 1
        raise text.error(line, f"the model is not binary: vartype is {name!r}, expected SPIN or BINARY")
    return name


def _labels(text: Text, ends: np.ndarray, layout: Layout) -> np.ndarray:
    """The spins: as many as a header says, or else those that appear."""
    if not layout.sizes:
        seen = np.unique(ends)
        if missing := int(seen[-1] + 1 - min(seen[0], 1) - len(seen)):
            layout.notices.append(
                f"{missing} of the numbers up to {seen[-1]} are in no row and were not counted as spins; "
                "each would add ln 2, and a first line with the number of spins counts them"
            )
        return seen
    num_spins, *num_rows = layout.sizes
    if num_rows and num_rows[0] != len(ends):
        raise text.error(
            layout.sizes_line,
            f"the header `n m` promises {num_rows[0]} rows, but {len(ends)} follow; is the file cut "
            "short, or is this an edge without its coupling?",
        )
    return counted_labels(text.path, layout.sizes_line, num_spins, ends, layout.notices)
