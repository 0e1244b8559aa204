"""The loop correction of a torus with no frustrated face, as a sum over domain walls.

A state's unsatisfied bonds are loops of the dual graph, each bond with the weight ``x = exp(-2|K|)``, that
wind round the torus as the negative bonds do. So an antiferromagnet with an odd side, or a ferromagnet with
an antiperiodic boundary, has a wall that it cannot lose. Its Pfaffians cancel by that wall's free energy, but

    z_∅ = 2^(edges - nodes + components) * (the sum of the walls of that class) / prod (1 + x)

has only positive terms.
"""

import math

import numpy as np

from torchloop.kernels.dispatch import can_compile
from torchloop.kernels.progress import progress
from torchloop.planning.faces import Faces
from torchloop.planning.forney import ForneyGraph, dual_graph, forney_graph
from torchloop.planning.skew_matrix import extended_matrix
from torchloop.planning.structure import Structure
from torchloop.sparse.graded import graded_fits, grades_of, sum_class
from torchloop.sparse.skew import SkewMatrix
from torchloop.support.caching import planned
from torchloop.support.ragged import run_starts


class _Torus:
    def __init__(self, graph: ForneyGraph) -> None:
        self.faces = Faces(graph.rotations).walks
        self.pairs = np.array(graph.edge_pairs)  # -1 for the rigid edges within a variable
        self._borders = np.concatenate(self.faces) >> 1  # the edges of each face in turn
        self._starts = run_starts(np.array([len(face) for face in self.faces]))
        loops = len(self.pairs) - len(graph.rotations)
        self.twos = loops + 1 + (len(self.faces) - loops) // 2  # edges - nodes + components

    def is_frustrated(self, negative: np.ndarray) -> np.ndarray:
        """``[B]``: whether some face has an odd number of ``negative`` ``[B, edges]`` bonds."""
        return np.logical_xor.reduceat(negative[:, self._borders], self._starts, 1).sum(1) > 0


@planned
def _torus(structure: Structure) -> _Torus:
    return _Torus(forney_graph(structure))


def correction_by_walls(
    structure: Structure, strengths: np.ndarray, differentiate: bool
) -> tuple[np.ndarray, np.ndarray]:
    """``ln z`` ``[B]``, NaN where this does not serve, and its slopes ``[B, pairs]`` or ``[B, 0]``."""
    count, pairs = strengths.shape
    logs, slopes = np.full(count, math.nan), np.zeros((count, pairs * differentiate))
    if not (structure.is_pairwise and len(forney_graph(structure).twists) == 4 and can_compile()):
        return logs, slopes
    torus = _torus(structure)
    couplings = np.where(torus.pairs < 0, math.inf, strengths[:, torus.pairs])
    negative = couplings < 0
    # A coupling of zero may count as either sign, and in a diluted antiferromagnet it had better be negative.
    negative |= (couplings == 0) & torus.is_frustrated(negative)[:, None]
    rows = np.flatnonzero(~torus.is_frustrated(negative) & np.isfinite(strengths).all(1))
    if not len(rows) or not graded_fits(wall_matrix(structure)[0], differentiate):
        return logs, slopes
    (matrix, grades), own = wall_matrix(structure), torus.pairs >= 0
    with progress("domain walls", len(rows)) as advance:
        for row in rows:
            log_weights, grade = -2 * np.abs(couplings[row]), np.bitwise_xor.reduce(grades[negative[row]])
            walls = sum_class(matrix, log_weights, int(grade), differentiate, advance)
            weights = np.exp(log_weights)
            logs[row] = walls.log + math.log(2) * torus.twos - np.log1p(weights).sum()
            if differentiate:
                found = np.where(negative[row], -2, 2) * (weights / (1 + weights) - walls.shares)
                slopes[row, torus.pairs[own]] = found[own]
    return logs, slopes


@planned
def wall_matrix(structure: Structure) -> tuple[SkewMatrix, np.ndarray]:
    """The dual graph's matrix, and each edge's grade."""
    torus = _torus(structure)
    dual, count = dual_graph(torus.faces), len(torus.pairs)
    grades = grades_of(dual.twists)
    # A wall meets a node an even number of times, so the grade of a large face's inner edge can be passed on.
    for ends in reversed(dual.rotations):
        if ends[-1] >> 1 >= count:
            np.bitwise_xor.at(grades, np.array(ends) >> 1, grades[ends[-1] >> 1])
    return extended_matrix(dual, count), grades[:count]
