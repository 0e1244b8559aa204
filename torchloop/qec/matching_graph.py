"""A detector error model as a graph: detectors are nodes, and errors are edges."""

from collections.abc import Iterable
from functools import reduce
from operator import xor
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchloop.errors import TooLargeError, TorchloopError
from torchloop.qec.batches import owned
from torchloop.support.ragged import ranges

BOUNDARY = -1
# Sets of observables are bit masks, so their memory grows with the square of their number.
LIMITS = {"errors": 2_000_000, "lines": 10_000_000, "detectors": 2_000_000, "observables": 10_000}


class Edge(NamedTuple):
    first: int
    second: int  # BOUNDARY for an error with one detector; with none, both are
    observables: int  # a bit for each


class Symptom(NamedTuple):
    detectors: frozenset[int] = frozenset()
    observables: int = 0

    def __xor__(self, other: "Symptom") -> "Symptom":
        return Symptom(self.detectors ^ other.detectors, self.observables ^ other.observables)

    @property
    def edge(self) -> Edge:
        first, second, *_ = *sorted(self.detectors), BOUNDARY, BOUNDARY
        return Edge(first, second, self.observables)


def read_errors(dem: Any) -> tuple[list[float], list[list[Symptom]]]:
    """The probability and the parts of each error of the flattened model."""
    for name, limit in LIMITS.items():
        if (count := _unrolled_lines(dem) if name == "lines" else getattr(dem, f"num_{name}")) > limit:
            raise TooLargeError(
                f"`dem` has {count:,} {name} when flattened; the limit is {limit:,}. Use a smaller model."
            )
    probabilities, errors = [], list[list[Symptom]]()
    for error in dem.flattened():
        if error.type != "error":
            continue
        # What is listed twice cancels, be it a target or a whole part.
        parts = reduce(xor, ({_symptom(group)} for group in error.target_groups()), set[Symptom]())
        if any(len(part.detectors) > 2 for part in parts) and len((whole := joined(parts)).detectors) > 2:
            raise TorchloopError(
                f"`dem` is not graph-like: error {len(errors)}, `{error}`, flips {len(whole.detectors)} "
                "detectors; expected at most two in each part. Build it with `decompose_errors=True`, which "
                "gives up the correlations between the parts."
            )
        probabilities.append(error.args_copy()[0])
        is_graph_like = all(len(part.detectors) <= 2 for part in parts)
        errors.append(list(parts - {Symptom()}) if is_graph_like else [whole])
    return probabilities, errors


def _unrolled_lines(dem: Any) -> int:
    """stim's own counts leave out all but errors, and wrap round at 2^64. An empty block takes time too."""
    lines, pending = 0, [(dem, 1)]
    while pending:
        block, times = pending.pop()
        lines += times * max(len(block), 1)
        pending += [(line.body_copy(), times * line.repeat_count) for line in block if line.type == "repeat"]
    return lines


def _symptom(targets: list[Any]) -> Symptom:
    detectors, observables = set[int](), 0
    for target in targets:
        if target.is_relative_detector_id():
            detectors ^= {target.val}
        else:
            observables ^= 1 << target.val
    return Symptom(frozenset(detectors), observables)


def joined(parts: Iterable[Symptom]) -> Symptom:
    return reduce(xor, parts, Symptom())


class MatchingGraph:
    """Parts with the same symptom are one edge, which fires when an odd number of them do."""

    def __init__(self, errors: list[list[Symptom]]) -> None:
        members = sorted(
            (part.edge, error) for error, parts in enumerate(errors) for part in parts if part != Symptom()
        )
        self.edges = list(dict.fromkeys(edge for edge, _ in members))
        self._errors = np.array([error for _, error in members], np.int64)
        number = {edge: index for index, edge in enumerate(self.edges)}
        counts = np.bincount(np.array([number[edge] for edge, _ in members], np.int64))
        # Each round joins an edge's members two by two. One that is left over is paired with the index -1.
        self._rounds = []
        while counts.max(initial=0) > 1:
            ranks, left = ranges(0, counts), counts.repeat(counts)
            firsts = np.flatnonzero(ranks % 2 == 0)
            self._rounds.append((firsts, np.where(ranks[firsts] + 1 < left[firsts], firsts + 1, -1)))
            counts = (counts + 1) // 2

    def chances(self, probabilities: Tensor) -> tuple[Tensor, Tensor]:
        """``[rows, edges]``: that an edge fires, and that it does not, which 1 - p would round."""
        fires = probabilities[:, owned(self._errors)]
        rests = 1 - fires
        for pairs in self._rounds:
            first, second = map(owned, pairs)
            fires = torch.nn.functional.pad(fires, (0, 1))
            rests = torch.nn.functional.pad(rests, (0, 1), value=1.0)
            a, not_a, b, not_b = fires[:, first], rests[:, first], fires[:, second], rests[:, second]
            fires, rests = a * not_b + not_a * b, not_a * not_b + a * b
        return fires, rests
