"""A model's results as columns, with one entry an instance: ln Z, and whatever else was asked for."""

from argparse import Namespace
from typing import Any

import numpy as np
import torch

import torchloop
from torchloop.cli.columns import FIELDS, HAS_FIELDS, PROBABILITIES, REFUSED, Columns, filled
from torchloop.cli.methods import build_method, name_of_choice
from torchloop.errors import TorchloopError

_STATUS_NAMES = np.array([status.name.lower() for status in torchloop.Status], object)
_SCALARS = ("log_z", "log_z_bp", "sign", "error_estimate", "iterations", "residual")


class Questions:
    def __init__(self, arguments: Namespace) -> None:
        self._arguments, self._method = arguments, build_method(arguments)
        dtype = getattr(torch, arguments.dtype) if arguments.dtype else None
        self._options = {"engine": arguments.engine, "dtype": dtype, "on_failure": "ignore"}

    @property
    def fields(self) -> list[str]:
        """The fields of the output, in their order."""
        asked = self._arguments
        fields = ["file", "index", "beta"] if len(asked.betas) > 1 else ["file", "index"]
        fields += ["method", "log_z", "log_z_bp", "status", "ok", "sign", "error_estimate"]
        fields += ["iterations", "residual", "notice", "error"]
        extras = ["marginals"] if asked.marginals else []
        extras += ["map", "map_score", "map_optimal"] if asked.map else []
        extras += ["samples", "log_weights", "effective_size"] if asked.samples else []
        return [*fields, "variables", *extras] if extras else fields

    def answer(self, model: Any, seed: int) -> Columns:
        """An instance is ok if every answer is. One that is refused does not take the others with it."""
        columns = self._log_z(model)
        for is_asked, question in (
            (self._arguments.map, self._map),
            (self._arguments.samples, self._samples),
        ):
            if not is_asked:
                continue
            try:
                found, answers = question(model, seed)
            except TorchloopError as refusal:
                failure = {"status": REFUSED, "ok": False, "error": refusal}
                columns |= {name: filled(name, len(columns["ok"]), value) for name, value in failure.items()}
                continue
            columns |= {name: _where_ok(name, values, found) for name, values in answers.items()}
            columns["status"] = np.where(columns["status"] == "ok", _statuses(found), columns["status"])
            columns["ok"] = columns["status"] == "ok"
        return columns

    def _log_z(self, model: Any) -> Columns:
        marginals, count, is_binary = None, model.batch_shape[0], model.plan.structure.is_binary
        # The Pfaffian takes only spins, so other models get the library's checked default.
        is_left_open = self._arguments.is_default and not is_binary
        method, asked = (None, "auto") if is_left_open else (self._method, self._arguments.method)
        if self._arguments.marginals:
            marginals = torchloop.marginals(model, method, **self._options)
        result = marginals.result if marginals else torchloop.log_partition(model, method, **self._options)
        verdict = marginals or result
        columns = {
            "method": filled("method", count, name_of_choice(result.method) if asked == "auto" else asked),
            "status": _statuses(verdict),
            "ok": _column("ok", verdict.ok),
            "notice": filled("notice", count, result.notice or ""),
        }
        for name in _SCALARS:
            if (values := getattr(result, name)) is not None:
                columns[name] = _column(name, values)
        if asked == "pfaffian" and not self._arguments.order:
            columns[HAS_FIELDS] = _column(HAS_FIELDS, _has_fields(model))
        if marginals and marginals.variables_clipped_by is not None:
            columns["marginals"] = _where_ok("marginals", marginals.variables, marginals)
            if not is_binary:
                table = _where_ok(PROBABILITIES, marginals.probabilities, marginals)
                columns[PROBABILITIES] = np.where(model.plan.structure.has_state, table, np.nan)
            _note_clipping(columns["notice"], marginals.variables_clipped_by.cpu().double().numpy())
        return columns

    def _map(self, model: Any, seed: int) -> tuple[Any, dict[str, torch.Tensor]]:
        best = torchloop.most_likely(model, **self._options)
        return best, {"map": best.states, "map_score": best.score, "map_optimal": best.optimal}

    def _samples(self, model: Any, seed: int) -> tuple[Any, dict[str, torch.Tensor]]:
        can_sample = isinstance(self._method, torchloop.Auto | torchloop.Exact | torchloop.BoundaryMPS)
        method = self._method if can_sample else torchloop.Auto()
        generator = torch.Generator().manual_seed(
            seed
        )  # on the host, so that every device gets the same numbers
        drawn = torchloop.sample(model, self._arguments.samples, method, generator=generator, **self._options)
        answers = {"samples": drawn.states.transpose(0, 1), "log_weights": drawn.log_weight.T}
        return drawn, answers | {"effective_size": drawn.effective_size}


def _column(name: str, values: torch.Tensor) -> np.ndarray:
    return values.detach().cpu().numpy().astype(FIELDS[name].dtype)


def _statuses(found: Any) -> np.ndarray:
    return _STATUS_NAMES[found.status.cpu().numpy()]


def _where_ok(name: str, values: torch.Tensor, found: Any) -> np.ndarray:
    """A failed instance may hold stand-ins, which must not pass for results in a file."""
    column = _column(name, values)
    column[~found.ok.cpu().numpy()] = FIELDS[name].blank
    return column


def _note_clipping(notices: np.ndarray, amounts: np.ndarray) -> None:
    """Amounts are rounded up to a power of ten, so that many instances share one notice."""
    clipped = np.flatnonzero(amounts > 0)
    powers = np.ceil(np.log10(amounts[clipped]))
    for power in np.unique(powers):
        notice = f"some corrected marginals left [0, 1] and were clipped, by at most {10.0**power:g}"
        rows = clipped[powers == power]
        notices[rows] = f"{notices[rows[0]]}\n{notice}".lstrip()


def _has_fields(model: Any) -> torch.Tensor:
    """``[B]``: whether flipping every spin changes a state's score, or a factor is not a pair."""
    if isinstance(model, torchloop.Ising) and model.fields is not None and model.evidence is None:
        return (model.fields.abs() > 1e-9).any(-1).expand(model.batch_shape)
    states = torch.randint(2, (2, 1, model.plan.num_variables), generator=torch.Generator().manual_seed(0))
    scores, flipped = model.score(torch.stack([states, 1 - states]))
    differ = ~torch.isclose(scores, flipped, 1e-12, 1e-9).all(0) | (not model.plan.structure.is_pairwise)
    return differ if model.evidence is None else differ | (model.evidence >= 0).any(-1)
