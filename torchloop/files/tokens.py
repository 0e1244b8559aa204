"""Text that is one stream of numbers (UAI, its evidence, libDAI), parsed in bulk.

Where a token came from is worked out only when an error needs it.
"""

import decimal
import itertools
import math
import re
from collections.abc import Iterator

import numpy as np

from torchloop.files.contents import MAX_LABEL, MAX_PADDED_ENTRIES, FileError
from torchloop.files.text import Text, quote
from torchloop.support.limits import MAX_ARITY, MAX_STATES
from torchloop.support.ragged import run_owners

NUMBER = re.compile(r"[+-]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][+-]?\d+)?", re.ASCII)
# Table entries such as 1e-400 are beyond float64, while their logarithms are not.
WIDE = decimal.Context(
    prec=20, Emin=decimal.MIN_EMIN, Emax=decimal.MAX_EMAX, traps=[decimal.Overflow, decimal.Underflow]
)

_TOKEN = re.compile(r"\S+")
_SPACE = re.compile(r"\s")
_FORTRAN_EXPONENT = re.compile(r"(?<=[\d.])[dD](?=[+-]?\d)")
_LIST_COMMA = re.compile(r",(?!\d)|(?<!\d),|,\d+,|\.")
_COMMA_NUMBER = re.compile(r"(?<!\d)\d+,[\deE]+")
_TITLE = re.compile(r"[^\W\d]{2}|\d[-/:]\d|[-=*_~]{3}")
_CHUNK_CHARACTERS = 2**18


class Tokens:
    """The numbers of `text` from offset `start` on, as `values` (float64)."""

    def __init__(self, text: Text, start: int = 0) -> None:
        self.text, self._start = text, start
        self._plain = _plain_numbers(text, start)
        self._wide_logs: dict[int, float] = {}
        self._rounded: dict[int, float] = {}  # the same tokens, as float64 has them
        parts, count = [np.empty(0)], 0
        for chunk in self._chunks():
            parts.append(self._convert(chunk, count))
            count += len(parts[-1])
        self.values = np.concatenate(parts)
        self._scalars = self.values.data

    def __len__(self) -> int:
        return len(self.values)

    def line(self, index: int) -> int:
        return self._locate(index)[0]

    def error(self, index: int, reason: str) -> FileError:
        """An error at a token; `{}` in the reason stands for it."""
        line, token = self._locate(index)
        return self.text.error(line, reason.replace("{}", quote(token)))

    def need(self, stop: int, what: str) -> None:
        if stop > len(self):
            raise self.error(len(self) - 1, f"the file ends before {what}; is it cut short?")

    def count(self, index: int, what: str, *, tokens_each: int = 1) -> int:
        """The count at `index`, checked against what is left of the file before anything is allocated."""
        self.need(index + 1, what)
        value, left = self._scalars[index], len(self) - index - 1
        if value < 0 or value != int(value):
            raise self.error(index, f"expected {what}, a whole number from 0, but found {{}}")
        if value * tokens_each > left:
            raise self.error(index, f"{what} is {{}}, but only {left} numbers follow; is the file cut short?")
        return int(value)

    def arity(self, index: int, factor: int, *, tokens_each: int = 1) -> int:
        arity = self.count(index, f"the arity of factor {factor}", tokens_each=tokens_each)
        if arity > MAX_ARITY:
            raise self.error(index, f"factor {factor} has {{}} variables; the limit is {MAX_ARITY}")
        return arity

    def indices(self, positions: np.ndarray, what: str, bound: int | np.ndarray = MAX_LABEL) -> np.ndarray:
        """The tokens at `positions`, which must be whole numbers in [0, bound)."""
        values = self.values[positions]
        bad = np.flatnonzero((values < 0) | (values >= bound) | (values != np.floor(values)))
        if len(bad):
            last = np.broadcast_to(bound, values.shape)[bad[0]] - 1
            raise self.error(positions[bad[0]], f"expected {what} from 0 to {last}, but found {{}}")
        return values.astype(np.int64)

    def cardinalities(self, positions: np.ndarray, variables: np.ndarray) -> np.ndarray:
        """The numbers of states at `positions`, which belong to these `variables`."""
        values = self.values[positions]
        if len(bad := np.flatnonzero((values < 1) | (values > MAX_STATES) | (values != np.floor(values)))):
            raise self.error(
                positions[bad[0]],
                f"variable {variables[bad[0]]} has cardinality {{}}; expected a whole number from 1 to "
                f"{MAX_STATES}",
            )
        if len(np.unique(variables)) * values.max(initial=0) > MAX_PADDED_ENTRIES + 64 * len(self):
            raise self.error(
                positions[values.argmax()],
                "every variable would get room for {} states, which is far more than the file holds; "
                "split the variables with the most states",
            )
        return values.astype(np.int64)

    def logs(self, positions: np.ndarray) -> np.ndarray:
        """Natural logarithms of the table entries at `positions`."""
        values = self.values[positions]
        if (values < 0).any():
            raise self.error(
                positions[np.argmax(values < 0)],
                "the table entry {} is negative; entries are weights from 0 up, not logarithms or energies",
            )
        with np.errstate(divide="ignore"):
            logs = np.log(values)
        return _patched(logs, positions, self._wide_logs)

    def reals(self, positions: np.ndarray, *, are_logs: bool = False) -> np.ndarray:
        """The finite numbers at `positions`. A logarithm may also be -inf."""
        values = _patched(self.values[positions], positions, self._rounded)
        if (is_bad := values == np.inf if are_logs else np.isinf(values)).any():
            raise self.error(positions[is_bad.argmax()], "{} is beyond the range of float64")
        return values

    def triples(self, start: int, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Rows `i j value` from token `start` on: the indices [count, 2] and the values [count]."""
        rows = start + np.arange(3 * count).reshape(count, 3)
        return self.indices(rows[:, :2].ravel(), "an index").reshape(count, 2), self.reals(rows[:, 2])

    def check_ends_at(self, index: int) -> None:
        if index < len(self):
            raise self.error(index, "{} follows the last table; check the number of factors")

    def _chunks(self) -> Iterator[str]:
        start = 0
        while start < len(self._plain):
            space = _SPACE.search(self._plain, start + _CHUNK_CHARACTERS)
            end = space.end() if space else len(self._plain)
            yield self._plain[start:end]
            start = end

    def _convert(self, chunk: str, first: int) -> np.ndarray:
        words = chunk.split()
        try:
            # float() also takes nan, inf, 1_000 and the digits of other scripts.
            if not chunk.isascii() or any(letter in chunk for letter in "nN_"):
                raise ValueError
            values = np.array(words, dtype=np.float64)
        except ValueError:
            for index, word in enumerate(words):
                if not NUMBER.fullmatch(word):
                    raise self.error(first + index, "expected a finite number, but found {}") from None
            values = np.array(words, dtype=np.float64)
        for index in np.flatnonzero((np.abs(values) < 1e-300) | np.isinf(values)).tolist():
            if words[index].lower().partition("e")[0].strip("+-0."):
                try:
                    self._wide_logs[first + index] = float(
                        WIDE.create_decimal(words[index].lstrip("+-")).ln(WIDE)
                    )
                except ArithmeticError:
                    raise self.error(first + index, "the exponent of {} is out of range") from None
                self._rounded[first + index] = values[index]
                # A stand-in with the same sign, which cannot pass for a count or an index.
                values[index] = math.copysign(0.5, values[index])
        return values

    def _locate(self, index: int) -> tuple[int, str]:
        match = next(itertools.islice(_TOKEN.finditer(self._plain), max(index, 0), None), None)
        if match is None:
            return self.text.line_at(self._start), ""
        return self.text.line_at(self._start + match.start()), match[0]


def table_sizes(states: np.ndarray, arities: np.ndarray) -> np.ndarray:
    """Each factor's number of entries, from the `states` of all scopes end to end. It stops at 2^40."""
    sizes = np.ones(len(arities))
    np.multiply.at(sizes, run_owners(arities), states)
    return np.minimum(sizes, 2.0**40).astype(np.int64)


def _patched(values: np.ndarray, positions: np.ndarray, exceptions: dict[int, float]) -> np.ndarray:
    if exceptions:
        found = np.flatnonzero(np.isin(positions, list(exceptions)))
        values[found] = [exceptions[index] for index in positions[found].tolist()]
    return values


def _plain_numbers(text: Text, start: int) -> str:
    """The body with spaces between numbers and points within them; every offset is kept."""
    body = text.body[start:]
    if "," in body:
        # Commas taken for separators by mistake add tokens, which the format's own counts then reject.
        is_decimal = not _LIST_COMMA.search(body)
        if is_decimal:
            text.check_decimal_commas((match[0] for match in _COMMA_NUMBER.finditer(body)), start)
        body = body.replace(",", "." if is_decimal else " ")
    if "d" in body or "D" in body:
        body = _FORTRAN_EXPONENT.sub("e", body)
    return body.replace(";", " ").replace('"', " ")


def first_numeric_line(text: Text) -> int:
    """Offset of the first line that is no title, that is, holds no word, date or rule."""
    for _, offset, line in text.lines():
        if not _TITLE.search(line):
            return offset
    return len(text.body)
