"""Rows of results as a table, JSON lines or CSV."""

import csv
import json
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, TextIO

from torchloop.cli.columns import HAS_FIELDS, PROBABILITIES, Row
from torchloop.cli.sources import Source

FORMAT_VERSION = 2  # It adds `probabilities`. A row without those is still of version 1.
_PER_VARIABLE = {"marginals": "marginal", "map": "map"}  # a row's key, and its column in CSV


def _variables(row: Row) -> Sequence[int | str]:
    return row.get("variables") or range(len(row.get("marginals") or row.get("map") or ()))


def _spaced(values: Iterable[Any]) -> str:
    return " ".join(map(str, values))


def _stored(row: Row) -> Row:
    shown = {name: value for name, value in row.items() if name != HAS_FIELDS}
    version = FORMAT_VERSION if PROBABILITIES in row else 1
    return shown | {"notice": ". ".join(row["notice"]) or None, "format_version": version}


class JsonLines:
    """Strict JSON, which has no NaN or infinity: both become null, and `status` tells them apart."""

    def __init__(self, stream: TextIO, sources: list[Source]) -> None:
        self._stream = stream

    def write(self, row: Row) -> None:
        fields = {name: self._finite(value) for name, value in _stored(row).items()}
        self._stream.write(json.dumps(fields, allow_nan=False) + "\n")

    def _finite(self, value: Any) -> Any:
        if isinstance(value, list):
            return [item if isinstance(item, list) else self._finite(item) for item in value]
        return None if isinstance(value, float) and not math.isfinite(value) else value


class Csv:
    """One line per instance; or one per variable for marginals and a best state, then one per sample."""

    def __init__(self, stream: TextIO, sources: list[Source]) -> None:
        self._writer = csv.writer(stream, lineterminator="\n")
        self._has_header = False

    def write(self, row: Row) -> None:
        cells = _stored(row) | {"file": _as_text(row["file"]), "ok": str(row["ok"]).lower()}
        if row["error"]:
            cells["error"] = cells["file"] + row["error"].removeprefix(row["file"])
        cells["notice"] = _as_word(cells["notice"])
        if cells.get("map_optimal") is not None:
            cells["map_optimal"] = str(cells["map_optimal"]).lower()
        for name in ("variables", *_PER_VARIABLE, PROBABILITIES, "samples", "log_weights"):
            cells.pop(name, None)
        if row.get(PROBABILITIES):
            row = row | {"marginals": [*map(_spaced, row[PROBABILITIES])]}
        listed = [name for name in _PER_VARIABLE if name in row]
        by_variable = ["variable", *map(_PER_VARIABLE.get, listed)] if listed else []
        by_sample = ["sample", "log_weight", "state", "variables"] if "samples" in row else []
        if not self._has_header:
            self._writer.writerow([*cells, *by_variable, *by_sample])
            self._has_header = True
        lines = [
            [_as_word(variable), *(row[name] and row[name][at] for name in listed), *[None] * len(by_sample)]
            for at, variable in enumerate(_variables(row) if any(map(row.get, listed)) else ())
        ]
        names = row.get("samples") and row["variables"] and json.dumps(row["variables"], ensure_ascii=False)
        for at, state in enumerate(row.get("samples") or ()):
            lines.append([*[None] * len(by_variable), at, row["log_weights"][at], _spaced(state), names])
        blank = [None] * (len(by_variable) + len(by_sample))
        self._writer.writerows([*cells.values(), *line] for line in lines or [blank])


def _as_word(cell: Any) -> Any:
    """Text that a spreadsheet would take for a formula gets an apostrophe."""
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(tuple("=+-@\t\r")) else cell


def _as_text(path: str) -> str:
    """The same path, in a form that a spreadsheet takes for neither a formula, a number nor a date."""
    is_safe = re.match(r"/|\.\.?[/\\]|[A-Za-z]:|[^\W\d].*\.[A-Za-z]\w*$", path)
    return path if is_safe else f"./{path}"


class Table:
    def __init__(self, stream: TextIO, sources: list[Source]) -> None:
        self._stream = stream
        names = (self._name(s.path, s.count - 1 if s.is_batch else None) for s in sources)
        self._width = max(len("file"), *map(len, names))
        self._has_beta = any(source.betas for source in sources)
        self._line("file", "beta", "method", "ln Z", "ln Z_BP", "status")

    def write(self, row: Row) -> None:
        numbers = ["-" if row[name] is None else f"{row[name]:.8f}" for name in ("log_z", "log_z_bp")]
        status, beta = row["status"], "-" if row.get("beta") is None else f"{row['beta']:.8g}"
        if row["error_estimate"] is not None:
            status += f" (estimated error {row['error_estimate']:.1e})"
        self._line(self._name(row["file"], row["index"]), beta, row["method"], numbers[0], numbers[1], status)
        self._stream.writelines(f"  {line}\n" for line in self._details(row))

    def _details(self, row: Row) -> Iterator[str]:
        for variable, p in zip(
            _variables(row), row.get(PROBABILITIES) or row.get("marginals") or (), strict=False
        ):
            name = f"x{variable}" if isinstance(variable, int) else _printable(variable)
            if isinstance(p, list):
                yield f"P({name}) = {_spaced(f'{each:.8f}' for each in p)}"
            else:
                yield f"P({name} = 1) = {p:.8f}"
        if row.get("variables") and (row.get("map") or row.get("samples")):
            yield f"variables: {_printable(_spaced(row['variables']))}"
        if row.get("map"):
            proof = "optimal" if row["map_optimal"] else "not proven optimal"
            yield f"most likely (score {row['map_score']:.8f}, {proof}): {_spaced(row['map'])}"
        if row.get("samples"):
            yield f"effective sample size: {row['effective_size']:.6g}"
            for state, log_weight in zip(row["samples"], row["log_weights"], strict=True):
                yield f"sample (log weight {log_weight:.8f}): {_spaced(state)}"

    def _name(self, path: str, index: int | None) -> str:
        return _printable(path) if index is None else f"{_printable(path)}[{index}]"

    def _line(self, name: str, beta: str, method: str, log_z: str, log_z_bp: str, status: str) -> None:
        start = f"{name:<{self._width}}" + (f"  {beta:<11}" if self._has_beta else "")
        self._stream.write(f"{start}  {method:<11} {log_z:>16} {log_z_bp:>16}  {status}\n")


def _printable(text: str) -> str:
    return text if text.isprintable() else ascii(text)


WRITERS: dict[str, type[Table | JsonLines | Csv]] = {"table": Table, "json": JsonLines, "csv": Csv}
