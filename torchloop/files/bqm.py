"""dimod's binary quadratic models, from `to_file()` and `to_serializable()`. dimod is not needed."""

import io
import json
import re
from typing import Any

import numpy as np

from torchloop.files.contents import FileError
from torchloop.files.energies import AS_IN_DIMOD, Energy
from torchloop.files.text import BQM_MAGIC
from torchloop.planning.labels import hashable

_DAMAGE = (KeyError, IndexError, TypeError, ValueError, OverflowError, RecursionError)


def parse_bqm(path: str, data: bytes) -> Energy:
    """A JSON header, the offset, each variable's first neighbour and bias, every neighbour, the labels."""
    stream = io.BytesIO(data)
    stream.seek(len(BQM_MAGIC))

    def take(dtype: Any, count: int = 1) -> np.ndarray:
        size = np.dtype(dtype).itemsize * count
        if not 0 <= size <= len(data) - stream.tell():
            raise ValueError("it ends early")
        return np.frombuffer(stream.read(size), dtype)

    def section() -> Any:
        return json.loads(take("u1", int(take("<u4")[0])).tobytes())

    try:
        if (version := int(take("u1", 2)[0])) not in (1, 2):
            raise ValueError(f"its version is {version}, and 1 and 2 are known")
        header = section()
        size, count = header["shape"]
        for name in ("dtype", "itype", "ntype"):
            if not re.fullmatch(r"(float|u?int)(8|16|32|64)", header[name]):
                raise ValueError(f"its {name} is {header[name]!r:.40}")
        offset = take(header["dtype"])[0]
        linear = take([("first", header["ntype"]), ("bias", header["dtype"])], size)
        neighbours = take([("other", header["itype"]), ("bias", header["dtype"])], 2 * count)
        labels = header["variables"]
        if labels is True:
            take("S4")
            labels = section()
        degrees: np.ndarray = np.diff(linear["first"].astype(np.int64), append=2 * count)
        if (degrees < 0).any() or degrees.sum() != 2 * count:
            raise ValueError("its neighbours are out of order")
        ends = np.stack([np.repeat(np.arange(size), degrees), neighbours["other"]], axis=1)
        once = ends[:, 0] > ends[:, 1]
        terms = linear["bias"], ends[once], neighbours["bias"][once], offset
        return _energy(labels or range(size), (size, count), header["vartype"], *terms)
    except _DAMAGE as error:
        raise _damaged(path, error) from None


def bqm_from_json(path: str, model: dict[str, Any]) -> Energy:
    try:
        if not (version := model["version"]["bqm_schema"]).startswith("3."):
            raise ValueError(f"its schema is {version}, and 3 is known")
        ends = np.stack([model["quadratic_head"], model["quadratic_tail"]], axis=1)
        terms = model["linear_biases"], ends, model["quadratic_biases"], model["offset"]
        sizes = model["num_variables"], model["num_interactions"]
        return _energy(model["variable_labels"], sizes, model["variable_type"], *terms)
    except _DAMAGE as error:
        raise _damaged(path, error) from None


def _energy(
    labels: Any,
    sizes: tuple[int, int],
    vartype: Any,
    linear: Any,
    ends: np.ndarray,
    quadratic: Any,
    offset: Any,
) -> Energy:
    labels = [hashable(label) for label in labels]
    if not (0 < len(set(labels)) == len(labels) == len(linear) == sizes[0]):
        raise ValueError(
            f"it promises {sizes[0]} variables, and has {len(set(labels))} with {len(linear)} biases"
        )
    if not len(ends) == len(quadratic) == sizes[1]:
        raise ValueError(
            f"it promises {sizes[1]} interactions, and has {len(ends)} with {len(quadratic)} biases"
        )
    if not np.isin(ends, np.arange(len(labels))).all():
        raise ValueError("an interaction names a variable that it lacks")
    if vartype not in ("SPIN", "BINARY"):
        raise ValueError(f"its vartype is {vartype!r:.40}")
    pairs = [(label, label) for label in labels] + [(labels[i], labels[j]) for i, j in ends.tolist()]
    energy = Energy.between(pairs, [*linear, *quadratic])
    energy.offset, energy.sign, energy.vartype = float(offset), AS_IN_DIMOD, vartype.lower()
    if not np.isfinite([*energy.weights, energy.offset]).all():
        raise ValueError("a bias is not a finite number")
    return energy


def _damaged(path: str, error: Exception) -> FileError:
    reason = f"it has no {error}" if isinstance(error, KeyError) else str(error)[:200]
    return FileError(path, None, f"cannot be read as a dimod model: {reason}")
