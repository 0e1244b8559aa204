"""A batch's results as columns: one array for each field, whose first axis runs over the instances.

Text outputs turn columns into rows, and an .npz output stores them as they are. A new kind of result needs
an entry in `FIELDS`, and may have any number of further axes, such as [instances, variables, states].
"""

import json
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

Columns = dict[str, np.ndarray]
Row = dict[str, Any]

UNREADABLE, REFUSED = "unreadable", "refused"
HAS_FIELDS = "has_fields"  # Only the closing summary reads this column.
PROBABILITIES = "probabilities"  # Only the marginals of a model with many states bring this column.


class Kind(NamedTuple):
    """How a field is stored. `blank` stands for a missing answer, and `axes` counts an instance's axes."""

    dtype: Any
    blank: Any
    axes: int = 0


TEXT, REAL, WHOLE, FLAG = Kind(object, ""), Kind(np.float64, np.nan), Kind(np.int64, -1), Kind(bool, False)
FIELDS = {
    "file": TEXT,
    "index": WHOLE,
    "beta": REAL,
    "method": TEXT,
    "log_z": REAL,
    "log_z_bp": REAL,
    "status": TEXT,
    "ok": FLAG,
    "sign": REAL,
    "error_estimate": REAL,
    "iterations": WHOLE,
    "residual": REAL,
    "notice": TEXT,  # one notice a line
    "error": TEXT,
    "variables": TEXT,  # a JSON list
    "marginals": Kind(np.float64, np.nan, 1),
    PROBABILITIES: Kind(np.float64, np.nan, 2),
    "map": Kind(np.int16, -1, 1),
    "map_score": REAL,
    "map_optimal": FLAG,
    "samples": Kind(np.int16, -1, 2),
    "log_weights": Kind(np.float64, np.nan, 1),
    "effective_size": REAL,
    HAS_FIELDS: FLAG,
}


def filled(name: str, count: int, value: Any) -> np.ndarray:
    """A column with the same value for every instance."""
    column = np.empty(count, FIELDS[name].dtype)
    column.fill(value)
    return column


def padded(name: str, values: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    """`values` as [instances, *shape], with blanks in the new places."""
    if values.shape[1:] == tuple(shape):
        return values
    wider = np.full((len(values), *shape), FIELDS[name].blank, values.dtype)
    wider[tuple(map(slice, values.shape))] = values
    return wider


def joined(pieces: Sequence[Columns]) -> Columns:
    """The instances of all pieces in turn. A piece that lacks a column gets blanks in it."""
    columns = {}
    for name, kind in FIELDS.items():
        if shapes := [piece[name].shape[1:] for piece in pieces if name in piece]:
            shape = [max(sizes) for sizes in zip(*shapes, strict=True)]
            columns[name] = np.concatenate(
                [
                    padded(name, piece[name], shape)
                    if name in piece
                    else np.full((len(piece["ok"]), *shape), kind.blank, kind.dtype)
                    for piece in pieces
                ]
            )
    return columns


def to_rows(columns: Columns, fields: Iterable[str]) -> list[Row]:
    """A row for each instance with these fields, in which None stands for a missing answer."""
    names = [*fields, *(name for name in (PROBABILITIES, HAS_FIELDS) if name in columns)]
    lists = [_as_list(name, columns) for name in names]
    rows = [dict(zip(names, values, strict=True)) for values in zip(*lists, strict=True)]
    for row in rows:
        row["notice"] = row["notice"].split("\n") if row["notice"] else []
        if row.get("variables"):
            is_used = any(row[name] for name in names if FIELDS[name].axes)
            row["variables"] = json.loads(row["variables"]) if is_used else None
        if row.get(PROBABILITIES):  # NaN stands for a state that a variable lacks.
            row[PROBABILITIES] = [[p for p in each if p == p] for each in row[PROBABILITIES]]
        if "map" in row and row["map"] is None:
            row["map_optimal"] = None
    return rows


def _as_list(name: str, columns: Columns) -> list[Any]:
    if name not in columns:
        return [None] * len(columns["ok"])
    values, kind = columns[name], FIELDS[name]
    if kind is FLAG:
        return values.tolist()
    is_blank = np.isnan(values) if values.dtype.kind == "f" else values == kind.blank
    # A model without variables has an empty answer, in which no blank can show.
    is_missing = np.asarray(is_blank.reshape(len(values), -1).all(axis=1) if values.size else ~columns["ok"])
    return [None if gone else value for value, gone in zip(values.tolist(), is_missing.tolist(), strict=True)]


def _rectangular(lists: list[list[float]]) -> list[list[float]]:
    return [[*each, *[np.nan] * (max(map(len, lists)) - len(each))] for each in lists]


def from_rows(rows: Sequence[Row]) -> Columns:
    """The inverse of `to_rows`, for the rows in a progress file."""
    texts: dict[str, Any] = {"notice": "\n".join, "variables": json.dumps, PROBABILITIES: _rectangular}
    columns = {}
    for name, kind in FIELDS.items():
        if present := [at for at, row in enumerate(rows) if row.get(name) is not None]:
            values = [rows[at][name] for at in present]
            known = np.array(list(map(texts[name], values)) if name in texts else values, kind.dtype)
            columns[name] = np.full((len(rows), *known.shape[1:]), kind.blank, kind.dtype)
            columns[name][present] = known
    return columns
