"""UAI models, and results as the UAI competitions store them. Nothing is opened until its text is ready."""

from __future__ import annotations

import bz2
import decimal
import gzip
import lzma
import math
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from torchloop.errors import TorchloopError
from torchloop.files.text import plain_name
from torchloop.files.tokens import WIDE
from torchloop.support.limits import MAX_STATES

if TYPE_CHECKING:
    from torchloop.models import FactorGraph, Ising, Potts

_PACKERS: dict[str, Callable[[bytes], bytes]] = {
    ".gz": gzip.compress,
    ".bz2": bz2.compress,
    ".xz": lzma.compress,
}


def write_uai(model: Ising | Potts | FactorGraph, path: str | os.PathLike[str]) -> None:
    """Write one instance as a UAI Markov network with the same Z.

    Fields and evidence become unary factors after the model's own, so the file stands alone.
    """
    from torchloop.models import FactorGraph, Ising, Potts

    if not isinstance(model, Ising | Potts | FactorGraph):
        raise TorchloopError(f"`model` is a {type(model).__name__}; call write_uai(model, path)")
    _check_single("model", tuple(model.batch_shape))
    graph = model if isinstance(model, FactorGraph) else model.to_factor_graph()
    sizes, has_state = graph.plan.num_states, graph.plan.structure.has_state
    log_unary = np.where(has_state, _to_numpy(graph.log_unary).reshape(has_state.shape), 0.0)
    if graph.evidence is not None:
        observed = _to_numpy(graph.evidence).reshape(-1, 1)
        log_unary[(observed != -1) & (observed != np.arange(has_state.shape[1])) & has_state] = -np.inf
    with_unary = np.flatnonzero(log_unary.any(axis=1))
    scopes = [*graph.plan.scopes, *((variable,) for variable in with_unary.tolist())]
    logs = np.concatenate(
        [_to_numpy(graph.flat_tables).ravel(), log_unary[with_unary][has_state[with_unary]]]
    )
    if not (logs < 1e18).all():
        raise TorchloopError("`model` has log-weights that are NaN or over 1e18, which UAI cannot hold")

    lines = ["MARKOV", str(len(sizes)), " ".join(map(str, sizes)), str(len(scopes))]
    lines += [" ".join(map(str, (len(scope), *scope))) for scope in scopes]
    entries, start = [_weight(log) for log in logs.tolist()], 0
    for scope in scopes:
        size = math.prod(sizes[variable] for variable in scope)
        lines += ["", str(size), " ".join(entries[start : start + size])]
        start += size
    _write(path, lines)


def write_pr(result: Any, path: str | os.PathLike[str]) -> None:
    """Write a .PR file, which holds log10 Z, from one instance's `Result` or its natural log Z."""
    log_z = _to_numpy(getattr(result, "log_z", result))
    _check_single("result", log_z.shape)
    if log_z.item() != -math.inf:
        _check_ok("result", result, "log_z")
    if not log_z.item() < math.inf:
        raise TorchloopError(f"`result` has log Z = {log_z.item()}; expected a number, or -inf for Z = 0")
    _write(path, ["PR", repr(log_z.item() / math.log(10))])


def write_mar(
    marginals: Any,
    path: str | os.PathLike[str],
    *,
    per_state: bool = False,
    num_states: Sequence[int] | None = None,
) -> None:
    """Write a .MAR file from one instance's `marginals(...)`, or from its P(state 1) per variable, [N].

    With `per_state` the array is [N, K] and holds every state. That keeps a P(state 0) below 1e-16, which
    1 - P(state 1) would round to 0. `num_states` then says how many each variable has, if not all have K.
    """
    if per_state or getattr(marginals, "probabilities", None) is not None:
        table = _to_numpy(getattr(marginals, "probabilities", marginals))
        if table.ndim < 2 or (abs(table.sum(-1) - 1) > 1e-5).any():
            raise TorchloopError(
                f"`marginals` has shape {list(table.shape)}; with `per_state`, expected [N, K] with rows "
                "that add up to 1. For P(state 1) alone, leave `per_state` out"
            )
    else:
        ones = np.atleast_1d(_to_numpy(getattr(marginals, "variables", marginals)))
        table = np.stack([1 - ones, ones], axis=-1)
    _check_single("marginals", table.shape[:-2])
    _check_ok("marginals", marginals, "variables")
    table = table.reshape(-1, table.shape[-1])
    outside = table[~((table >= -1e-9) & (table <= 1 + 1e-9))]
    if len(outside):
        raise TorchloopError(
            f"`marginals` holds {outside[-1]}; expected probabilities in [0, 1]. Clamp them, or use a more "
            "accurate method"
        )
    sizes = getattr(marginals, "num_states", num_states)
    sizes = [table.shape[1]] * len(table) if sizes is None else list(sizes)
    if len(sizes) != len(table) or any(
        row[size:].any() or size > len(row) for row, size in zip(table, sizes, strict=True)
    ):
        raise TorchloopError(
            f"`num_states` is {sizes!r:.60}, which does not fit `marginals` of shape {list(table.shape)}; "
            "pass the model's `plan.num_states`"
        )
    rows = zip(table.clip(0, 1).tolist(), sizes, strict=True)
    entries = [" ".join([str(size), *map(repr, row[:size])]) for row, size in rows]
    _write(path, ["MAR", " ".join([str(len(entries)), *entries])])


def write_map(best: Any, path: str | os.PathLike[str]) -> None:
    """Write a .MAP file from one instance's `most_likely(...)`, or from its states, [N].

    A path that ends in .MPE gets the header of that task, `MPE`.
    """
    states = np.atleast_1d(_to_numpy(getattr(best, "states", best)))
    _check_single("best", states.shape[:-1])
    _check_ok("best", best, "states")
    if len(others := states[~((states >= 0) & (states < MAX_STATES) & (states == np.floor(states)))]):
        raise TorchloopError(
            f"`best` holds {others[0]}; expected states from 0. For spins pass (spins + 1) // 2"
        )
    task = "MPE" if plain_name(os.fspath(path)).suffix.lower() == ".mpe" else "MAP"
    _write(path, [task, " ".join(map(str, [states.size, *states.astype(int).ravel().tolist()]))])


def _weight(log: float) -> str:
    if abs(log) < 690 or log < -1e18:
        return repr(math.exp(log))
    return f"{decimal.Decimal(log).exp(WIDE):e}"


def _to_numpy(values: Any) -> np.ndarray:
    if isinstance(values, str | os.PathLike):
        raise TorchloopError(f"expected numbers but got {values!r}; the path is the second argument")
    if hasattr(values, "detach"):
        values = values.detach().cpu().double().numpy()
    return np.asarray(values, dtype=np.float64)


def _check_single(name: str, batch_shape: tuple[int, ...]) -> None:
    if math.prod(batch_shape) != 1:
        raise TorchloopError(
            f"`{name}` is a batch of shape {list(batch_shape)}, but the format holds one instance; "
            "write each to a file of its own"
        )


def _check_ok(name: str, answer: Any, numbers: str) -> None:
    if not bool(getattr(answer, "ok", True)):
        raise TorchloopError(
            f"`{name}` is not ok, and the format cannot say so; pass `{name}.{numbers}` to write it anyway"
        )


def _write(path: str | os.PathLike[str], lines: list[str]) -> None:
    data = "\n".join([*lines, ""]).encode()
    pack = _PACKERS.get(Path(path).suffix.lower())
    Path(path).write_bytes(pack(data) if pack else data)
