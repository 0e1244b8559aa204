"""Turning failed instances and unasked approximations into one warning or one error."""

import math
import os
import sys
import warnings
from types import FrameType

import torch
from torch import Tensor

from torchloop.errors import ApproximationWarning, InferenceError, InferenceWarning
from torchloop.inference.job import Job
from torchloop.status import Status

_LIBRARIES = (os.path.dirname(os.path.dirname(__file__)) + os.sep, os.path.dirname(torch.__file__) + os.sep)


def report_failures(status: Tensor, on_failure: str) -> None:
    if on_failure == "ignore" or not status.any():
        return
    counts = status.cpu().bincount().tolist()
    causes = [
        f"{n} {Status(code).name} ({Status(code).remedy})" for code, n in enumerate(counts) if code and n
    ]
    failed = len(status) - counts[0]
    _report(
        f"{failed} of {len(status)} instances failed; see `ok` and `status`: {'; '.join(causes)}.", on_failure
    )


def report_approximations(job: Job, status: Tensor, exact: Tensor, errors: Tensor) -> None:
    """Warn of values that are ``ok`` but less accurate than a caller who named no approximation may think."""
    # On a device the job's word is taken for it, since looking at the instances would make the host wait.
    if job.is_unasked_approximation and (not exact.is_cpu or ((status.numpy() == 0) & ~exact.numpy()).any()):
        _warn(
            "no method was named, and the default, Pfaffian(), is only an approximation for this model: `ok` "
            "does not mean accurate, least of all for marginals at strong coupling. Pass max_error=1e-4 for "
            "a checked answer, or name Pfaffian() to accept the approximation.",
            ApproximationWarning,
            once=True,
        )
    limit = job.method.warns_above
    if (
        limit is not None
        and job.on_failure != "ignore"
        and len(doubts := errors[(status == 0) & (errors > limit)])
    ):
        cause = (
            "nothing checked some of these values, so their `error_estimate` is infinite"
            if doubts.max() == math.inf
            else f"some of these values have an `error_estimate` above {limit:g} nats"
        )
        _warn(
            f"{cause}, and Auto() leaves them `ok`. Pass max_error= to have them flagged, or "
            "on_failure='ignore' to accept them. Auto().explain(model) says which routes there are.",
            ApproximationWarning,
            once=True,
        )


def report_failed_derivatives(failed: int, total: int, on_failure: str) -> None:
    if failed:
        _report(
            f"the adjoint solve failed for {failed} of {total} instances, so their gradients are NaN: BP's "
            "fixed point is singular there, precision was lost, or this derivative could not meet "
            "`max_error`. Mask them out of the loss, or weaken the strongest couplings.",
            on_failure,
        )


def report_low_normaliser() -> None:
    _warn(
        "a log-probability is above 0, which proves that this method's ln Z is too low: the loss cannot be "
        "trusted, and training will exploit that. Use Auto(max_error=1e-4), or another bound.",
        InferenceWarning,
        once=True,
    )


def _is_internal(frame: FrameType) -> bool:
    """Code of torchloop or PyTorch, or code that torch.compile generated."""
    module = frame.f_globals.get("__name__") or "torch."
    return frame.f_code.co_filename.startswith(_LIBRARIES) or module.startswith("torch.")


def _report(message: str, on_failure: str) -> None:
    if on_failure == "raise":
        raise InferenceError(message)
    _warn(message, InferenceWarning)


def _warn(message: str, category: type[Warning], once: bool = False) -> None:
    """From the line of the caller's own code."""
    frame = sys._getframe()
    while frame.f_back is not None and _is_internal(frame):
        frame = frame.f_back
    # With the caller's registry, Python shows only the first of a training loop's equal warnings.
    warnings.warn_explicit(
        message,
        category,
        frame.f_code.co_filename,
        frame.f_lineno,
        frame.f_globals.get("__name__") or "<unknown>",  # Python drops a warning whose module is None
        frame.f_globals.setdefault("__warningregistry__", {}) if once else {},
    )
