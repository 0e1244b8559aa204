"""From a batch to its results. A part that fails gets results that say why, and spares the rest."""

import json
from argparse import Namespace
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from torchloop.cli.answers import Questions
from torchloop.cli.batches import ON_ACCELERATOR, ON_CPU, Batch, Part
from torchloop.cli.columns import REFUSED, UNREADABLE, Columns, filled, joined
from torchloop.cli.sources import Library, describe_error
from torchloop.errors import TorchloopError
from torchloop.files.building import build_model, build_plan
from torchloop.files.contents import Contents, FileChanged, Topology
from torchloop.models.base import widest_dtype


class Solver:
    def __init__(self, arguments: Namespace, library: Library, local_rank: int | None) -> None:
        self._arguments, self._library = arguments, library
        self._questions = Questions(arguments)
        self.fields = self._questions.fields
        self._device = _choose_device(arguments.device, local_rank)
        if arguments.dtype == "float64" and widest_dtype(self._device) != torch.float64:
            raise TorchloopError(f"--device {arguments.device} has no float64; leave out --dtype")
        self.sizing = ON_CPU if self._device.type == "cpu" else ON_ACCELERATOR
        self._plans: dict[str, Any] = {}
        if arguments.threads:
            torch.set_num_threads(arguments.threads)

    def forget_plan(self, topology: str) -> None:
        self._plans.pop(topology, None)

    def solve(self, batch: Batch) -> Columns:
        """The results in the order of the batch. An input that has changed stops the run."""
        part = batch.parts[0]
        if part.source.error:
            return self._failure(part, UNREADABLE, part.source.error)
        status = UNREADABLE
        try:
            contents = [self._library.load(part.source) for part in batch.parts]
            pieces = [c.rows(p.start, p.stop) for c, p in zip(contents, batch.parts, strict=True)]
            status = REFUSED
            answers = self._answers(batch, contents[0], pieces)
        except FileChanged:
            raise
        except Exception as error:  # out of memory included: smaller batches may still fit
            message = describe_error(part.source.path, error)
        else:
            return self._labelled(batch, contents, answers)
        if len(batch.parts) == 1:
            return self._failure(part, status, message)
        return joined([self.solve(Batch((part,))) for part in batch.parts])

    def _answers(self, batch: Batch, first: Contents, pieces: list[dict[str, np.ndarray]]) -> Columns:
        if batch.topology not in self._plans:
            self._plans[batch.topology] = build_plan(
                replace(first.topology, names=None)
            )  # other files share it
        arrays = {name: np.concatenate([piece[name] for piece in pieces]) for name in pieces[0]}
        _flag_bad_evidence(arrays, first.topology)
        model = build_model(self._plans[batch.topology], arrays, (batch.count,), self._device)
        return self._questions.answer(model, batch.seed(self._arguments.seed or 0))

    def _identity(self, part: Part) -> Columns:
        """The columns that say which instance is which."""
        source, count = part.source, part.stop - part.start
        turn, index = np.divmod(np.arange(part.start, part.stop), source.count // (len(source.betas) or 1))
        columns = {"file": filled("file", count, source.path)}
        columns["index"] = index if source.is_batch else filled("index", count, -1)
        if "beta" in self.fields:
            columns["beta"] = np.array(source.betas or [np.nan])[turn]
        return columns

    def _labelled(self, batch: Batch, contents: list[Contents], answers: Columns) -> Columns:
        """The answers, with what each part's file adds to them."""
        labels, stop = [], 0
        for part, file in zip(batch.parts, contents, strict=True):
            count, own = part.stop - part.start, self._identity(part)
            rows = slice(stop, stop := stop + count)
            notices = answers["notice"][rows].tolist()
            merged = {
                text: "\n".join(filter(None, (file.convention, *file.notices, text))) for text in set(notices)
            }
            own["notice"] = np.array([merged[text] for text in notices], object)
            if "error" in answers:
                own["error"] = filled("error", count, describe_error(part.source.path, answers["error"][0]))
            if "variables" in self.fields:
                own["variables"] = filled("variables", count, _variables(file))
            labels.append(own)
        return answers | {name: np.concatenate([own[name] for own in labels]) for name in labels[0]}

    def _failure(self, part: Part, status: str, message: str) -> Columns:
        failure = {"method": self._arguments.method, "status": status, "ok": False, "error": message}
        count = part.stop - part.start
        return self._identity(part) | {name: filled(name, count, value) for name, value in failure.items()}


def _variables(contents: Contents) -> str:
    """The file's numbers or names as a JSON list; nothing for 0, 1, 2, ..."""
    variables = [name if type(name) is int else str(name) for name in contents.topology.variables]
    return "" if variables == list(range(len(variables))) else json.dumps(variables)


def _flag_bad_evidence(arrays: dict[str, np.ndarray], topology: Topology) -> None:
    """A model refuses all its evidence for one bad value; NaN parameters fail that instance alone."""
    if "evidence" in arrays:
        is_bad = topology.is_no_evidence(arrays["evidence"]).any(axis=1)
        for name, rows in arrays.items():
            rows[is_bad] = -1 if name == "evidence" else np.nan


def _choose_device(name: str, local_rank: int | None) -> torch.device:
    try:
        device = torch.device(name)
        if device.type == "cuda":
            if device.index is None:
                device = torch.device("cuda", (local_rank or 0) % max(torch.cuda.device_count(), 1))
            if torch.cuda.is_available():
                torch.cuda.set_device(device)
        torch.zeros(1, device=device).item()
    except (RuntimeError, AssertionError, ImportError) as error:
        reason = str(error).splitlines()[0]
        raise TorchloopError(f"--device {name} cannot be used ({reason}); try --device cpu") from None
    return device
