"""`read`: a model from a file."""

from __future__ import annotations

import os
import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from torchloop.errors import TorchloopError
from torchloop.files.contents import Contents, FileError, FileNotice
from torchloop.files.npz import StoredArray
from torchloop.files.parsing import Evidence, ReadOptions, parse

if TYPE_CHECKING:
    import torch

    from torchloop.models import FactorGraph, Ising, Potts

# An array that all instances share is repeated for each, so a small file could ask for any amount of memory.
# A batch may always take the first size, and otherwise the second times the size of its file.
ALWAYS_LOADED_BYTES, MAX_GROWTH = 2**28, 10_000


def read(
    path: str | os.PathLike[str],
    evidence: Evidence | Any = None,
    *,
    format: str | None = None,
    convention: str | None = None,
    beta: float = 1.0,
    vartype: str | None = None,
    device: torch.device | str | None = None,
    dtype: torch.dtype | None = None,
) -> Ising | Potts | FactorGraph:
    """Read a UAI or libDAI model, an edge list, a QUBO, a graph or matrix of couplings, or an .npz batch.

    Args:
        path: the file; text may be compressed with gzip, bzip2 or xz.
        evidence: a UAI evidence file, a mapping {variable: state} by the file's numbers or names, or an
            integer array [..., N] with -1 where unobserved. None applies a UAI model's own x.uai.evid or
            x.evid if there is one, True insists on it, and False applies nothing.
        format: "uai", "lg", "fg", "edges", "qpbo" or "npz"; by default, told from the content and the name.
        convention: the sign in an edge list's energy, E = ±(Σ J s s + Σ h s): "minus" or "plus". By
            default "plus" for Gset, dimod, QUBO and Matrix Market files, and "minus" for the rest.
        beta: inverse temperature of an edge list, p ∝ exp(-βE).
        vartype: "spin" (±1) or "binary" (0, 1), for an edge list that does not say.
        device, dtype: of the parameters. By default the CPU, and float64 unless the device lacks it.

    Returns:
        An `Ising` model for spin couplings, a `Potts` model from an .npz that holds one, or else a
        `FactorGraph`. Variables are in ascending order of
        their numbers in the file; names are in `plan.variables`. Whatever was assumed on the way is
        reported as a `FileNotice` warning.

    Raises:
        FileError: with the file, the line and the cause.
    """
    if not isinstance(path, str | os.PathLike):
        raise TorchloopError(f"`path` is a {type(path).__name__}; expected a file name or a pathlib.Path")
    name = os.fsdecode(path)
    is_array = not isinstance(evidence, str | os.PathLike | Mapping | bool | None)
    if isinstance(spelled := getattr(vartype, "name", vartype), str):  # dimod has "SPIN" and dimod.SPIN
        vartype = spelled.lower()
    contents = parse(name, ReadOptions(False if is_array else evidence, format, convention, beta, vartype))

    from torchloop.files.building import NONPLANAR_NOTICE, build_model, build_plan, require_device
    from torchloop.models.base import require_floating

    require_floating(dtype)
    device = require_device("cpu" if device is None else device)
    try:
        plan = build_plan(contents.topology)
    except TorchloopError as error:
        raise FileError(name, None, str(error)) from None
    _check_size(name, contents)
    rows = contents.rows(0, contents.count)
    if "evidence" in rows and len(
        others := rows["evidence"][contents.topology.is_no_evidence(rows["evidence"])]
    ):
        states = "0, 1" if plan.structure.is_binary else "one of the variable's states"
        raise FileError(
            name, None, f"`evidence` holds {others[0]:g}; expected {states}, or -1 where unobserved"
        )
    model = build_model(plan, rows, contents.batch_shape, device, dtype)
    notices = [contents.convention] if contents.convention and convention is None else []
    notices += (
        contents.notices
        if not plan.structure.is_binary or plan.is_embeddable
        else [*contents.notices, NONPLANAR_NOTICE]
    )
    for notice in notices:
        warnings.warn(f"{name}: {notice}", FileNotice, stacklevel=2)
    return model.condition(evidence) if is_array else model


def _check_size(path: str, contents: Contents) -> None:
    size = 8 * contents.count * sum(array.shape[1] for array in contents.arrays.values())
    is_archive = any(isinstance(array, StoredArray) for array in contents.arrays.values())
    if is_archive and size > max(ALWAYS_LOADED_BYTES, MAX_GROWTH * os.path.getsize(path)):
        raise FileError(
            path,
            None,
            f"its {contents.count:,} instances would take {size >> 20:,} MiB; use `torchloop solve`, which "
            "reads a part at a time, or build the model from numpy.load",
        )
