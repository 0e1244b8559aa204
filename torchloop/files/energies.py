"""From the terms of a quadratic energy to a model: its variables, its sign and its temperature.

With E = ±(Σ J s s + Σ h s) and p ∝ exp(-βE), "minus" gives couplings βJ and "plus" gives -βJ.
"""

import re
import unicodedata
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from torchloop.files.contents import MAX_ISOLATED, MAX_LABEL, Contents, FileError, Rows, Topology
from torchloop.support.traversal import BreadthFirst, adjacency_of

_INVISIBLE = re.compile(r"\x1b\[[0-9;]*m|[\x00-\x1f\x7f\xad\u200b-\u200f]")  # colour codes among them


class Sign(NamedTuple):
    convention: str
    reason: str
    is_guess: bool = False


AS_IN_DIMOD = Sign("plus", "as in dimod")


@dataclass
class Energy:
    """What a file lists. A term whose two ends are the same variable is a field.

    labels: [N], ascending. ends: [M, 2], among `labels`. weights: [M].
    names: what the file calls each variable, if not by a number. `labels` is then 0, 1, 2, ...
    vartype: what the file declares, if anything. `default_vartype` is what its name suggests.
    """

    labels: np.ndarray
    ends: np.ndarray
    weights: np.ndarray
    notices: list[str] = field(default_factory=list)
    names: tuple[Hashable, ...] | None = None
    offset: float = 0.0
    sign: Sign = Sign("minus", "assumed", is_guess=True)
    vartype: str | None = None
    default_vartype: str = "spin"

    @classmethod
    def between(cls, pairs: Sequence[Sequence[Any]], weights: Any, nodes: Iterable[Any] = ()) -> "Energy":
        """From pairs of any labels. Numbers are sorted; names keep the order in which they first come."""
        names = tuple(dict.fromkeys([*nodes, *(end for pair in pairs for end in pair)]))
        values = np.array(weights, dtype=np.float64)
        if all(type(name) is int and 0 <= name < MAX_LABEL for name in names):
            return cls(np.sort(np.array(names, np.int64)), np.array(pairs, np.int64).reshape(-1, 2), values)
        position = {name: index for index, name in enumerate(names)}
        ends = np.array([position[end] for pair in pairs for end in pair], np.int64).reshape(-1, 2)
        return cls(np.arange(len(names)), ends, values, names=names)


def counted_labels(path: str, line: int, count: int, ends: np.ndarray, notices: list[str]) -> np.ndarray:
    """The `count` variables that a header on `line` declares, from 1 unless a row names 0."""
    seen = np.unique(ends)
    if count > len(seen) + MAX_ISOLATED:
        raise FileError(
            path,
            line,
            f"the header gives {count} spins, but the rows use {len(seen)}; "
            f"at most {MAX_ISOLATED:,} may be unused",
        )
    first = int(seen.min(initial=1))
    if len(seen) and seen[-1] >= count + first:
        raise FileError(
            path,
            line,
            f"the header gives {count} spins, but the rows number them from {seen[0]} to {seen[-1]}",
        )
    if count > len(seen):
        notices.append(
            f"line {line} gives {count} spins, of which {count - len(seen)} are in no row; each adds ln 2"
        )
    return np.arange(count) + first


def to_contents(
    path: str, energy: Energy, *, convention: str | None, beta: float, vartype: str | None
) -> Contents:
    if vartype and energy.vartype and vartype != energy.vartype:
        raise FileError(
            path, None, f"declares vartype {energy.vartype}, but {vartype} was asked for; drop the option"
        )
    is_binary = (vartype or energy.vartype or energy.default_vartype) == "binary"
    edges, couplings, fields = _merged(energy)
    energy.notices += _similar_names(energy.names or ())
    sign = AS_IN_DIMOD if energy.sign.is_guess and (is_binary or energy.vartype) else energy.sign
    convention, reason, is_guess = Sign(convention, "as asked") if convention else sign
    if is_guess and (fields.any() or not _is_bipartite(edges[couplings != 0])):
        other = "minus" if convention == "plus" else "plus"
        reason += f"; the opposite sign changes the answer, so confirm it or set convention to {other}"
    elif is_guess:
        reason += "; the opposite sign gives the same ln Z"
    mark, x = ("-" if convention == "minus" else "+"), ("x" if is_binary else "s")
    statement = (
        f"energy {mark}sum J {x} {x} {mark}sum h {x} with {x} = {'0, 1' if is_binary else '-1, +1'} "
        f"at beta = {beta:g} (convention {convention}, {reason})"
    )

    if energy.offset:  # a factor that names one variable twice can hold a constant
        edges, couplings = np.concatenate([edges, [[0, 0]]]), np.append(couplings, energy.offset)
    scale = beta if convention == "minus" else -beta
    with np.errstate(over="ignore", invalid="ignore"):
        couplings, fields = scale * couplings, scale * fields
    if not (np.isfinite(couplings).all() and np.isfinite(fields).all()):
        raise FileError(path, None, f"its values overflow at beta = {beta:g}; scale them down")
    if is_binary:
        # Only the all-ones entry of a table carries energy.
        arrays = {"log_tables": np.outer(couplings, [0, 0, 0, 1]), "log_unary": np.outer(fields, [0, 1])}
        if energy.offset:
            arrays["log_tables"][-1] = couplings[-1]
    else:
        arrays = {"couplings": couplings, "fields": fields}
    rows: dict[str, Rows] = {name: array.reshape(1, -1) for name, array in arrays.items()}
    return Contents(Topology.uniform(energy.labels, edges, energy.names), rows, (), energy.notices, statement)


def _similar_names(names: Iterable[Hashable]) -> list[str]:
    """A notice if two names were probably meant to be one."""
    first_spelling: dict[str, Hashable] = {}
    for name in names:
        visible = _INVISIBLE.sub("", unicodedata.normalize("NFKC", str(name)).casefold())
        earlier = first_spelling.setdefault(visible.strip(), name)
        if earlier is not name:
            return [
                f"the names {earlier!a:.40} and {name!a:.40} differ only in case, spacing, quotes or Unicode "
                "form, and were taken for two spins; spell them alike if they are one"
            ]
    return []


def _merged(energy: Energy) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Edges, couplings and fields. Sorted, so that files listing one graph in other orders share a plan."""
    count, weights = len(energy.labels), energy.weights
    ends = np.sort(np.searchsorted(energy.labels, energy.ends), axis=1)
    is_field = ends[:, 0] == ends[:, 1]
    codes, edge_of_row = np.unique(ends[~is_field] @ [count, 1], return_inverse=True)
    if len(codes) < len(edge_of_row):
        energy.notices.append(
            f"{len(edge_of_row) - len(codes)} of the rows repeat an edge, and their values were added up; "
            "list each edge once, in one direction, if that is not meant"
        )
    return (
        np.stack(np.divmod(codes, max(count, 1)), axis=1),
        np.bincount(edge_of_row, weights[~is_field], len(codes)),
        np.bincount(ends[is_field, 0], weights[is_field], count),
    )


def _is_bipartite(edges: np.ndarray) -> bool:
    """Without fields, flipping one side of a bipartite graph turns J into -J and leaves Z as it is."""
    search = BreadthFirst(adjacency_of(links := edges.tolist()))
    search.forest()
    return all(search.depth[first] != search.depth[second] for first, second in links)
