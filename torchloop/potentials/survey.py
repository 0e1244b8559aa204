"""A first look at the sizes of an Ising model's parameters."""

import torch
from torch import Tensor

from torchloop.kernels.dispatch import Operation
from torchloop.potentials.forms import IsingPotentials
from torchloop.support.indexing import row_max


@Operation
def survey(potentials: IsingPotentials) -> Tensor:
    """``[B, 2]``: ``max |J|`` and ``max |h|``. A NaN makes its maximum non-finite."""
    return torch.stack(
        [row_max(tensor.detach().abs()) for tensor in (potentials.weights, potentials.fields)], 1
    )
