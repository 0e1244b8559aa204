"""The public decoder."""

import math
import warnings
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import cached_property, partial, reduce
from operator import or_
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchloop.errors import (
    InferenceError,
    InferenceWarning,
    NonPlanarError,
    TorchloopError,
    require_choice,
    require_flag,
)
from torchloop.kernels.launch import as_array
from torchloop.qec.autograd import Likelihoods, LogLikelihood
from torchloop.qec.batches import Batch, Block, owned
from torchloop.qec.classes import Classes, plan_classes
from torchloop.qec.extra import require
from torchloop.qec.matching_graph import MatchingGraph, Symptom, joined, read_errors
from torchloop.qec.plan import plan_components
from torchloop.qec.queries import MAX_LOG_ODDS, distinct, parity_chances

FORMAT_VERSION = 1


class DecompositionWarning(UserWarning):
    """The parts of decomposed errors are taken as independent, so the decoder is not exact for the model."""


class Decoder:
    """The maximum-likelihood decoder of a ``stim.DetectorErrorModel`` whose matching graph is planar.

    The chance of a logical class is the sum over all the errors in it that give the shot's detection events.

    Examples:
        >>> import stim
        >>> errors = ["error(0.1) D0 L0", "error(0.1) D0 D1", "error(0.1) D1"]
        >>> decoder = Decoder(stim.DetectorErrorModel("\\n".join(errors)))
        >>> decoder.decode_batch([[1, 0], [0, 1]]).tolist()
        [[1], [0]]

    Each method takes:
        shots: detection events ``[..., num_detectors]``, boolean or 0 and 1; with ``bit_packed_shots``, uint8
            ``[..., ceil(num_detectors / 8)]``, lowest bit first.
        probabilities: in place of the model's, ``[..., num_errors]`` in the order of ``dem.flattened()``. The
            leading dimensions broadcast with those of ``shots``.
        on_failure: for impossible shots, ``"warn"`` once a call, ``"raise"`` or ``"ignore"``.

    Results are tensors if either argument is one, on its device, and otherwise NumPy arrays.

    Attributes:
        is_exact: false if decomposed errors had to be taken apart, which a ``DecompositionWarning`` says too.
    """

    def __init__(self, dem: Any) -> None:
        if not isinstance(dem, require("stim").DetectorErrorModel):
            raise TorchloopError(
                f"`dem` is a {type(dem).__name__}; expected a stim.DetectorErrorModel, such as "
                "`circuit.detector_error_model(decompose_errors=True)`."
            )
        self._read(dem)
        if not self.is_exact:
            message = (
                "`dem` has decomposed errors, such as Y errors, that are not edges of a planar graph when "
                "whole. Their parts are taken as independent errors, which drops the correlations between "
                "them: results are exact for that model, and not for `dem`."
            )
            warnings.warn(message, DecompositionWarning, stacklevel=2)

    def _read(self, dem: Any) -> None:
        probabilities, errors = read_errors(dem)
        self._text, self._probabilities = str(dem), np.array(probabilities)
        self.num_detectors, self.num_observables = dem.num_detectors, dem.num_observables
        self.num_errors, self.is_exact = len(errors), all(len(parts) <= 1 for parts in errors)
        # stim also takes apart errors that are edges already, and putting those together loses nothing.
        if not self.is_exact and all(len(joined(parts).detectors) <= 2 for parts in errors):
            with suppress(NonPlanarError):
                self._plan([[joined(parts)] for parts in errors])
                self.is_exact = True
                return
        self._plan(errors)

    def _plan(self, errors: list[list[Symptom]]) -> None:
        self._graph = MatchingGraph(errors)
        self._components = plan_components(self._graph.edges)
        is_unused = np.ones(self.num_detectors, bool)
        for component in self._components:
            is_unused[component.detectors] = False
        self._unused = np.flatnonzero(is_unused)

    @property
    def probabilities(self) -> np.ndarray:
        """The model's own, ``[num_errors]``."""
        return self._probabilities.copy()

    def decode_batch(
        self,
        shots: Any,
        *,
        probabilities: Any = None,
        bit_packed_shots: bool = False,
        bit_packed_predictions: bool = False,
        return_ok: bool = False,
        on_failure: str = "warn",
    ) -> Any:
        """The likeliest flips of all the observables together, uint8 ``[..., num_observables]``.

        With ``bit_packed_predictions`` they come eight to a byte. An impossible shot gets zeros. To tell
        which those are, ``return_ok`` gives the flips and a boolean ``[...]`` that is false for them.
        """
        is_packed = require_flag("bit_packed_predictions", bit_packed_predictions)
        return_ok = require_flag("return_ok", return_ok)
        batch, classes = self._batch(shots, probabilities, bit_packed_shots, on_failure), self._classes
        width = -(-self.num_observables // 8) if is_packed else self.num_observables
        out, ok = np.empty((batch.size, width), np.uint8), np.empty(batch.size, bool)
        for rows, chances, own in self._parities(
            batch, classes.parities, classes.are_independent, on_failure
        ):
            flips = classes.likeliest(chances[..., 0] - chances[..., 1])
            out[rows], ok[rows] = np.packbits(flips, 1, "little") if is_packed else flips, own
        predictions = batch.result(torch.from_numpy(out))
        return (predictions, batch.result(torch.from_numpy(ok))) if return_ok else predictions

    def log_odds(
        self,
        shots: Any,
        *,
        probabilities: Any = None,
        bit_packed_shots: bool = False,
        on_failure: str = "warn",
    ) -> Any:
        """ln P(flip) - ln P(no flip) of each observable, ``[..., num_observables]``. Not differentiable.

        It is exact up to a size of ``MAX_LOG_ODDS``, which is 200, and saturates there with the right sign.
        An impossible shot gets NaN.
        """
        batch = self._batch(shots, probabilities, bit_packed_shots, on_failure)
        out = np.empty((batch.size, self.num_observables))
        parities = [1 << k for k in range(self.num_observables)]
        for rows, chances, _ in self._parities(batch, parities, False, on_failure):
            with np.errstate(divide="ignore"):
                out[rows] = np.diff(np.log(chances))[..., 0].clip(-MAX_LOG_ODDS, MAX_LOG_ODDS)
        return batch.result(torch.from_numpy(out))

    def log_likelihood(
        self,
        shots: Any,
        *,
        probabilities: Any = None,
        bit_packed_shots: bool = False,
        on_failure: str = "warn",
    ) -> Any:
        """ln P(detection events), ``[...]``, with first and second derivatives in ``probabilities``.

        An impossible shot gets ``-inf`` and adds nothing to a gradient.
        """
        batch = self._batch(shots, probabilities, bit_packed_shots, on_failure)
        parts = [self._log_likelihood(block, on_failure) for block in batch.blocks(len(self._components))]
        # Without shots, an empty slice of the probabilities keeps the result differentiable.
        values = torch.cat(parts or [torch.as_tensor(batch.probabilities[..., :0]).flatten().double()])
        _report(int((values == -math.inf).sum()), int(values.isnan().sum()), batch.size, on_failure, 3)
        return batch.result(values)

    def _batch(self, shots: Any, probabilities: Any, is_packed: bool, on_failure: str) -> Batch:
        require_choice("on_failure", on_failure, ("warn", "raise", "ignore"))
        is_packed = require_flag("bit_packed_shots", is_packed)
        probabilities = self._probabilities if probabilities is None else probabilities
        return Batch(shots, probabilities, is_packed, self.num_detectors, self.num_errors)

    @cached_property
    def _classes(self) -> Classes:
        return plan_classes(self._components, self.num_observables)

    def _parities(
        self, batch: Batch, parities: list[int], is_rough: bool, on_failure: str
    ) -> Iterator[tuple[slice, np.ndarray, Any]]:
        """Block by block, that each parity is even and odd, ``[shots, parities, 2]``; NaN where not ok."""
        touched = [reduce(or_, component.observables) for component in self._components]
        columns = [[k for k, parity in enumerate(parities) if parity & own] for own in touched]
        impossible = failed = 0
        for block in batch.blocks(8 * len(parities)):
            fires, rests = map(as_array, self._graph.chances(block.probabilities.detach()))
            possible = ~block.events[:, self._unused].any(1)
            chances = np.zeros((len(block.events), len(parities), 2))
            chances[..., 0] = 1
            for component, own in zip(self._components, columns, strict=True):
                problems, inverse = distinct(component, block.events, block.priors)
                sides = fires[:, component.edges], rests[:, component.edges]
                found, is_possible = parity_chances(problems, *sides, [parities[k] for k in own], is_rough)
                before, found = chances[:, own], found[inverse]
                chances[:, own] = before * found[..., :1] + before[..., ::-1] * found[..., 1:]
                possible &= is_possible[inverse]
            is_failed = ~possible | np.isnan(chances).any((1, 2))
            chances[is_failed] = math.nan
            impossible, failed = impossible + int((~possible).sum()), failed + int(is_failed.sum())
            yield block.rows, chances, ~is_failed
        _report(impossible, failed - impossible, batch.size, on_failure, 4)

    def _log_likelihood(self, block: Block, on_failure: str) -> Tensor:
        fires, rests = self._graph.chances(block.probabilities)
        total = 0 * fires.sum(1)[owned(block.priors)]  # differentiable even if no detector can fire
        possible = owned(~block.events[:, self._unused].any(1))
        for component in self._components:
            if len(component.detectors):
                problems, inverse = distinct(component, block.events, block.priors)
                asked = Likelihoods(problems, partial(_report_derivatives, on_failure))
                edges = owned(component.edges)
                own = LogLikelihood.apply(asked, fires[:, edges], rests.detach()[:, edges])[owned(inverse)]
                total, possible = total + own, possible & (own != -math.inf)
        return total.where(possible, -math.inf)

    def __repr__(self) -> str:
        sizes = (
            f"{self.num_detectors} detectors, {self.num_observables} observables, {self.num_errors} errors"
        )
        return f"<Decoder: {sizes}, {'exact' if self.is_exact else 'correlations dropped'}>"

    def __getstate__(self) -> dict[str, Any]:
        return {"format_version": FORMAT_VERSION, "dem": self._text}

    def __setstate__(self, state: Mapping[str, Any]) -> None:
        if (version := state.get("format_version")) != FORMAT_VERSION:
            raise TorchloopError(
                f"the stored Decoder has format_version {version!r}; expected {FORMAT_VERSION}. "
                "Upgrade torchloop."
            )
        self._read(require("stim").DetectorErrorModel(state["dem"]))


_LOST = "needed more digits or a wider range than there is, and are NaN: set the tiniest probabilities to 0"


def _report(impossible: int, lost: int, total: int, on_failure: str, stacklevel: int) -> None:
    causes = []
    if impossible:
        causes.append(
            f"{impossible} of {total} shots are impossible, as no errors of the model give their detection "
            "events. Their `log_likelihood` is -inf, their `log_odds` NaN and their prediction 0; "
            "`decode_batch(..., return_ok=True)` says which they are."
        )
    if lost:
        causes.append(f"{lost} of {total} shots {_LOST}.")
    if causes:
        _complain(" ".join(causes), on_failure, stacklevel)


def _report_derivatives(on_failure: str, lost: int) -> None:
    if lost:
        _complain(f"the derivatives of {lost} distinct shots {_LOST}.", on_failure, 1)


def _complain(message: str, on_failure: str, stacklevel: int) -> None:
    if on_failure == "raise":
        raise InferenceError(message)
    if on_failure == "warn":
        warnings.warn(message, InferenceWarning, stacklevel=stacklevel + 1)
