"""A sparse skew matrix with a plan for its elimination, and what an elimination gives."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchloop.sparse.fronts import Fronts
from torchloop.support.caching import planned
from torchloop.support.indexing import IndexMap


@dataclass(frozen=True, eq=False)
class SkewMatrix:
    """Entry ``k`` of Pfaffian ``t`` is ``signs[t, k] * w[first[k]] * w[second[k]]``.

    ``w`` is the vector of correlations followed by a 1. Entries are in the order of ``fronts.entry_rows``
    and lie above the diagonal. The links are not stored: a pivot is 1 plus what its front holds there.

    On a surface the Pfaffians differ only along a seam that cuts it open. The seam's rows make up the last
    front, so the other fronts are eliminated once, with ``signs[0]``, and ``seam`` twists what they leave.
    """

    fronts: Fronts
    first: IndexMap
    second: IndexMap
    signs: np.ndarray  # [4^genus, entries]
    coefficients: np.ndarray  # [4^genus]
    seam: np.ndarray  # [4^genus, the last front's rows] of +-1; no columns in the plane

    @cached_property
    def updates(self) -> int:
        """Entries changed in the elimination of one Pfaffian, at four flops each."""
        return round((_front_updates(self.fronts.sizes) - _front_updates(self.fronts.boundaries)).sum())

    @property
    def total_updates(self) -> int:
        """The same for all the Pfaffians of one instance."""
        return self.updates + (len(self.coefficients) - 1) * round(_front_updates(self.seam.shape[1]))


def _front_updates(size: Any) -> Any:
    """Of eliminating all of a front of this size."""
    return size * (size - 2) * (2 * size - 5) / 24


@planned
def links(fronts: Fronts, rows: int) -> np.ndarray:
    """``[rows, rows]``: the 1 above the diagonal that joins the two rows of each edge."""
    return np.kron(np.eye(rows // 2), [[0.0, 1.0], [0.0, 0.0]])


def schur_complement(front: Tensor, pivot: Tensor) -> Tensor:
    """The first two rows p and q of ``[fronts, n, n, ...]`` leave ``A_ij + (q_i p_j - p_i q_j) / pivot``."""
    # The rows are copied, so that autograd saves them and not the whole front.
    p, q = front[:, 0, 2:].clone() / pivot[:, None], front[:, 1, 2:].clone()
    rest = torch.addcmul(front[:, 2:, 2:], q[:, :, None], p[:, None])
    return rest.addcmul_(p[:, :, None], q[:, None], value=-1)


class Elimination(NamedTuple):
    """``z = sign * exp(log_abs)``.

    ``risk`` is ``-sum ln min(1, |pivot|)`` along the worst path from a leaf front to the root, plus the nats
    that cancel between the Pfaffians of a surface. Rounding errors grow like a power of ``exp(risk)``.
    """

    sign: Tensor
    log_abs: Tensor
    risk: Tensor

    def times(self, later: "Elimination") -> "Elimination":
        return Elimination(self.sign * later.sign, self.log_abs + later.log_abs, self.risk + later.risk)
