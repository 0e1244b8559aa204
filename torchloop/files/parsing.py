"""From a path to `Contents`: pick the format, run its parser, apply the evidence. No torch here."""

import math
import numbers
import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchloop.errors import TorchloopError, require_choice
from torchloop.files.bqm import parse_bqm
from torchloop.files.contents import Contents
from torchloop.files.documents import parse_graph, parse_json
from torchloop.files.edge_list import parse_edge_list, parse_qpbo
from torchloop.files.energies import Energy, to_contents
from torchloop.files.evidence import apply_evidence_file, apply_evidence_mapping, find_evidence
from torchloop.files.formats import FORMATS, check_suffix, detect_format
from torchloop.files.libdai import parse_fg
from torchloop.files.npz import parse_npz
from torchloop.files.text import BQM_MAGIC, decode_text, format_suffix, load_bytes
from torchloop.files.uai import parse_uai

CONVENTIONS = ("minus", "plus")
VARTYPES = ("spin", "binary")

Evidence = str | os.PathLike[str] | Mapping[Any, int] | bool | None


@dataclass(frozen=True)
class ReadOptions:
    """The options of `read`."""

    evidence: Evidence = None
    format: str | None = None
    convention: str | None = None
    beta: float = 1.0
    vartype: str | None = None

    def __post_init__(self) -> None:
        for name, choices in (("format", FORMATS), ("convention", CONVENTIONS), ("vartype", VARTYPES)):
            require_choice(name, getattr(self, name), (*choices, None))
        if not isinstance(self.beta, numbers.Real) or not math.isfinite(self.beta):
            raise TorchloopError(f"`beta` is {self.beta!r}; expected one finite number, 1 / temperature")


def parse(path: str, options: ReadOptions) -> Contents:
    with np.errstate(over="ignore", invalid="ignore"):  # What overflows is refused below.
        kind, found = _parse_model(path, options)
    if isinstance(found, Energy):
        contents = to_contents(
            path, found, convention=options.convention, beta=options.beta, vartype=options.vartype
        )
    else:
        contents = found
        has_energies = "couplings" in contents.arrays
        if options.vartype or (not has_energies and (options.convention or options.beta != 1)):
            unused = "vartype is" if has_energies else "beta, convention and vartype are"
            contents.notices.append(f"{unused} for edge lists, and did not change this model")

    evidence = options.evidence
    if isinstance(evidence, Mapping):
        apply_evidence_mapping(contents, evidence)
    elif isinstance(evidence, str | os.PathLike):
        apply_evidence_file(contents, os.fspath(evidence), announce=False)
    elif evidence is not False:
        beside = find_evidence(path) if kind == "uai" or evidence else None
        if beside:
            apply_evidence_file(contents, beside, announce=not evidence)
        elif evidence:
            raise TorchloopError(f"`evidence` is True, but no .evid file lies beside {path}; give its path")
    return contents


def _parse_model(path: str, options: ReadOptions) -> tuple[str, Contents | Energy]:
    kind = options.format
    if kind is None:
        check_suffix(path)
    if kind == "npz" or (kind is None and format_suffix(path) == ".npz"):
        return "npz", parse_npz(path, convention=options.convention, beta=options.beta)
    data = load_bytes(path)
    if data.startswith(BQM_MAGIC):
        return "bqm", parse_bqm(path, data)
    text = decode_text(path, data)
    del data
    kind = kind or detect_format(text)
    if kind == "edges":
        return kind, parse_edge_list(text, options.vartype, is_declared=options.format == "edges")
    if next(text.lines(), None) is None:
        raise text.error(1, "the file is empty, or holds only comments")
    if kind in ("uai", "lg"):
        return "uai", parse_uai(text, are_logs=kind == "lg")
    if kind == "fg":
        return kind, parse_fg(text)
    if kind == "qpbo":
        return kind, parse_qpbo(text)
    return kind, parse_json(text) if kind == "json" else parse_graph(text, kind)
