"""Running the sparse solve and the sparse Pfaffian in doubles."""

import math
import zlib

import numpy as np
import torch
from torch import Tensor

from torchloop.kernels.dispatch import CPU
from torchloop.kernels.launch import as_array, launch
from torchloop.sparse.cpu.linear_solve import solve_system
from torchloop.sparse.cpu.skew_elimination import eliminate_skew
from torchloop.sparse.cpu.wiring import front_wiring
from torchloop.sparse.fronts import Fronts
from torchloop.sparse.in_place import eliminate, eliminate_gradient
from torchloop.sparse.linear import Solver, factorise
from torchloop.sparse.skew import Elimination, SkewMatrix
from torchloop.support.indexing import select


def _scale(noise: np.ndarray) -> float:
    """A number in [1, 2) for each noise. Large terms that cancel leave a multiple of their last bit, which
    noise alone often repeats; scaling the matrix moves that grid."""
    return 1 + zlib.crc32(noise.tobytes()) / 2**32


def packed_entries(matrix: SkewMatrix, noise: np.ndarray | None) -> tuple[np.ndarray, ...]:
    noise = np.empty(0) if noise is None else np.append(noise, _scale(noise))
    return matrix.first.index, matrix.second.index, matrix.signs, noise, matrix.coefficients, matrix.seam


def elimination_memory(matrix: SkewMatrix, differentiate: bool) -> tuple[int, int, int, int, int, int]:
    """The sizes of the ``memory`` of ``sum_loops``."""
    fronts, weights = matrix.fronts, matrix.first.size
    panels = int(front_wiring(fronts).panels[-1]) if differentiate else 0
    seam = matrix.seam.shape[1]
    return weights, fronts.stack_layout[1], panels, len(fronts), weights, seam * (1 + seam * differentiate)


@eliminate.register(CPU)
def _eliminate(matrix: SkewMatrix, correlations: Tensor, noise: np.ndarray | None = None) -> Elimination:
    return _run(matrix, correlations, noise, False)[0]


@eliminate_gradient.register(CPU)
def _eliminate_gradient(matrix: SkewMatrix, correlations: Tensor) -> tuple[Elimination, Tensor]:
    return _run(matrix, correlations, None, True)


@factorise.register(CPU)
def _factorise(system: Fronts, entries: Tensor) -> Solver:
    """The kernel factorises again for each b, in the cache, which costs little more than keeping factors."""

    def solve(rhs: Tensor, transposed: bool) -> Tensor:
        matrix = select(entries, system.mirrored_entries, -1) if transposed else entries
        return _solve(system, torch.cat([matrix, rhs], 1))

    _solve(system, entries.new_empty(0, len(system.entry_ids)))  # so that any compiling happens in here
    return solve


def _solve(system: Fronts, entries: Tensor) -> Tensor:
    wiring, solution = front_wiring(system, False), np.empty((len(entries), system.num_rows))
    memory = [entries.shape[1], system.stack_layout[1], int(wiring.panels[-1]), system.num_rows + 1]
    launch(solve_system, len(entries), entries.shape[1] // 2, memory, wiring, as_array(entries), solution)
    return torch.from_numpy(solution)


def _run(
    matrix: SkewMatrix, correlations: Tensor, noise: np.ndarray | None, differentiate: bool
) -> tuple[Elimination, Tensor]:
    count, pairs = correlations.shape
    out, slopes = np.empty((count, 3)), np.empty((count, pairs if differentiate else 0))
    inputs = packed_entries(matrix, noise), as_array(correlations)
    wiring, memory = front_wiring(matrix.fronts), elimination_memory(matrix, differentiate)
    launch(eliminate_skew, count, matrix.total_updates // 40, memory, wiring, *inputs, out, slopes)
    mantissa, twos, shrinkage = out.T
    shrinkage[~np.isfinite(mantissa)] = math.nan  # the kernel's minimum over two fronts can drop a NaN
    with np.errstate(all="ignore"):
        results = np.sign(mantissa), np.log(np.abs(mantissa)) + math.log(2) * twos, -np.log(shrinkage)
    return Elimination(*map(torch.from_numpy, results)), torch.from_numpy(slopes)
