"""Observed variables: UAI evidence files in both dialects, or a mapping from variable to state."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from torchloop.errors import TorchloopError
from torchloop.files.contents import Contents
from torchloop.files.text import load_text, plain_name
from torchloop.files.tokens import Tokens, first_numeric_line
from torchloop.support.ragged import ranges, run_owners

# Samples times variables, which a short file could otherwise make huge.
MAX_EVIDENCE_ENTRIES = 2**28


def find_evidence(path: str) -> str | None:
    """The evidence file beside a model: x.uai.evid, or else x.evid."""
    name = plain_name(path)
    for stem in (name, name.with_suffix(""), name.with_suffix(name.suffix.lower())):
        for suffix in (".evid", ".EVID", ".evid.gz"):
            if os.path.isfile(candidate := f"{stem}{suffix}"):
                return candidate
    return None


def apply_evidence_file(contents: Contents, path: str, *, announce: bool) -> None:
    """Observe what the file lists. Several samples turn one instance into a batch."""
    text = load_text(path)
    start = first_numeric_line(text)
    if start == len(text.body) and (first := next(text.lines(), None)):
        raise text.error(first[0], "expected evidence, `count variable state ...`, but found only words")
    tokens = Tokens(text, start)
    if not len(tokens):
        contents.notices.append(f"{path} is empty, so nothing is observed")
        return
    if tokens.values[0] == 0:
        if len(tokens) > 1:
            contents.notices.append(f"{path} observes 0 variables; the numbers after that count are ignored")
        return

    heads = _sample_heads(tokens)
    labels = contents.topology.labels
    if len(heads) > 1 and contents.batch_shape:
        raise tokens.error(0, "{} evidence samples cannot apply to a file that is itself a batch")
    if len(heads) * len(labels) > MAX_EVIDENCE_ENTRIES:
        raise tokens.error(0, f"{{}} samples of {len(labels)} variables are too many at once; split the file")
    counts = tokens.values[heads].astype(np.int64)
    positions = ranges(heads + 1, counts, step=2)
    observed = tokens.indices(positions, "a variable", int(labels.max(initial=-1)) + 1)
    variables = np.searchsorted(labels, observed)
    if (unknown := labels[variables] != observed).any():
        raise tokens.error(positions[unknown.argmax()], "the model has no variable {}")
    states = tokens.indices(positions + 1, "a state", contents.topology.num_states[variables])
    samples = run_owners(counts)
    evidence: np.ndarray = np.full((len(heads), len(labels)), -1, dtype=_dtype(contents))
    evidence[samples, variables] = states
    if (conflict := evidence[samples, variables] != states).any():
        raise tokens.error(positions[conflict.argmax()], "variable {} is observed in two states")

    _attach(contents, evidence)
    if announce and len(states):
        contents.notices.append(f"applied the evidence in {path} ({len(states)} observed)")


def apply_evidence_mapping(contents: Contents, observed: Mapping[Any, int]) -> None:
    position = {label: index for index, label in enumerate(contents.topology.variables)}
    evidence: np.ndarray = np.full((1, len(position)), -1, dtype=_dtype(contents))
    sizes = contents.topology.num_states
    for label, state in observed.items():
        if label not in position or state not in range(sizes[position[label]]):
            raise TorchloopError(
                f"`evidence` has {label!r}: {state!r}; expected a variable as the file calls it, and "
                + ("state 0 (spin -1) or 1 (spin +1)" if (sizes == 2).all() else "one of its states, from 0")
            )
        evidence[0, position[label]] = state
    _attach(contents, evidence)


def _dtype(contents: Contents) -> type:
    return np.int8 if contents.topology.sizes is None else np.int16


def _attach(contents: Contents, evidence: np.ndarray) -> None:
    if "evidence" in contents.arrays:
        raise TorchloopError("`evidence` was given for a file that has its own; use only one of the two")
    contents.arrays["evidence"] = evidence
    if len(evidence) > 1:
        contents.batch_shape = (len(evidence),)


def _sample_heads(tokens: Tokens) -> np.ndarray:
    """Where each sample's count of observations is: at 0, or, in the 2010 dialect, after a sample count."""
    first = tokens.count(0, "the number of observations or samples")
    heads: list[int] = []
    position = 1
    while len(heads) < first and position < len(tokens) and 0 <= tokens.values[position] < len(tokens):
        heads.append(position)
        position += 1 + 2 * int(tokens.values[position])
    fits_samples = len(heads) == first and position == len(tokens) and not (tokens.values[heads] % 1).any()
    fits_pairs = len(tokens) == 1 + 2 * first
    if fits_samples and first > 1:
        # The numbers alone can fit both dialects, or a cut-short list of pairs; samples start on new lines.
        fits_samples = all(
            tokens.line(head - 1) < tokens.line(head) for head in heads[: 3 if fits_pairs else 1]
        )
    if fits_samples:
        return np.array(heads)
    if fits_pairs:
        return np.array([0])
    raise tokens.error(
        0,
        f"the count {{}} needs {2 * first} more numbers (variable and state each), but {len(tokens) - 1} "
        "follow, and they are not that many samples either",
    )
