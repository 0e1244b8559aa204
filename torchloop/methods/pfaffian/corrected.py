"""What the methods that sum loops on the plan's surface share."""

import numpy as np
import torch
from torch import Tensor

from torchloop.methods.base import Method
from torchloop.methods.bp import OnFixedPoint
from torchloop.methods.bp.method import is_settled_forest
from torchloop.methods.bp.stopping import FixedPoint
from torchloop.methods.clamped import clamp_wide_factors
from torchloop.planning.embedding import require_surface
from torchloop.planning.structure import Structure
from torchloop.potentials import IsingPotentials, Potentials
from torchloop.status import Status
from torchloop.support.indexing import constant

_LOST = np.array([int(Status.PRECISION_LOST)])  # A plain number would be copied to the device at each call.


class LoopCorrected(OnFixedPoint):
    """A method of the form ``Z = Z_BP * z``, with z a sum of loops on the plan's surface."""

    def resolve(self, structure: Structure) -> Method:
        require_surface(structure)
        return clamp_wide_factors(self, structure)

    def notice(self, structure: Structure) -> str | None:
        dropped = require_surface(structure).dropped_links
        if not dropped:
            return None
        return (
            "The graph is not planar: BP ran on all of it, and loops were corrected on a planar spanning "
            f"subgraph that leaves out {dropped} of its edges."
        )

    def is_exact(self, potentials: Potentials, found: FixedPoint, start: Tensor | None) -> Tensor | None:
        """``[B]``: where z holds every loop that has a weight, as it does at a symmetric fixed point."""
        if not potentials.structure.most_loops:
            return is_settled_forest(potentials, found.residual)
        if not isinstance(potentials, IsingPotentials) or require_surface(potentials.structure).dropped_links:
            return None
        # Without fields, messages that start at zero stay there. Other starts may find an ordered phase.
        is_biased = potentials.fields.any(1)
        return ~is_biased if start is None and not self.bp.starts else ~(is_biased | found.messages.any(1))


def correction_status(status: Tensor, sign: Tensor, trusted: Tensor) -> Tensor:
    own = torch.where(trusted, (sign <= 0) * int(Status.NONPOSITIVE), constant(_LOST, status))
    return torch.where(status == 0, own, status)
