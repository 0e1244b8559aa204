"""The survey as a Numba kernel, with vectors along a row."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchloop.kernels.dispatch import CPU
from torchloop.kernels.lanes import gather, kernel, largest_lane, load, maximum, num_lanes, subroutine, zero
from torchloop.kernels.launch import as_array, launch
from torchloop.kernels.rows import next_block
from torchloop.potentials.forms import IsingPotentials
from torchloop.potentials.survey import survey
from torchloop.support.caching import planned

_SURVEY_BLOCK = 64


@survey.register(CPU)
@planned
def _survey(potentials: IsingPotentials) -> Tensor:
    out, size = np.empty((len(potentials), 2)), min(potentials.structure.num_legs // 8, 1000)
    launch(survey_ising, len(out), size, [], as_array(potentials.weights), as_array(potentials.fields), out)
    return torch.from_numpy(out)


@subroutine
def _largest(source: Any, row: int) -> float:
    """``max |x|``, which is NaN unless the row is finite."""
    count, nothing = source.shape[1], zero(source)
    width, high, poison = num_lanes(nothing), nothing, nothing
    whole = count - count % width
    for first in range(0, whole, width):
        values = load(source, row * count + first)
        high, poison = maximum(abs(values), high), poison + values * 0.0
    if whole < count:
        values = gather(source, row * count + whole, 1, count - whole, nothing)
        high, poison = maximum(abs(values), high), poison + values * 0.0
    return largest_lane(high + poison)


@kernel
def survey_ising(token: Any, counter: Any, scratch: Any, couplings: Any, fields: Any, out: Any) -> None:
    while True:
        first, count = next_block(counter, _SURVEY_BLOCK, len(out))
        if count == 0:
            return
        for row in range(first, first + count):
            out[row, 0] = _largest(couplings, row)
            out[row, 1] = _largest(fields, row)
