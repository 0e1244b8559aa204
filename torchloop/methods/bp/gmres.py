"""Restarted GMRES (Saad and Schultz, 1986) for a batch of systems, each of which stops by itself."""

from collections.abc import Callable

import torch
from torch import Tensor

BASIS = 40  # vectors in a cycle
_LEAST_PROGRESS = 0.9  # A cycle that leaves more than this share of the residual has stalled.


def gmres(apply: Callable[[Tensor], Tensor], rhs: Tensor, goal: float, cycles: int, static: bool) -> Tensor:
    """x ``[B, n]`` with ``|rhs - apply(x)| <= goal |rhs|``, or the nearest found: callers check it.

    A ``static`` solve reads nothing from the device, and so takes every step of every cycle.
    """
    scale = rhs.abs().amax(1, keepdim=True).clamp(min=torch.finfo(rhs.dtype).tiny)  # Squares could underflow.
    rhs = residual = rhs / scale
    solution, size = torch.zeros_like(rhs), rhs.norm(dim=1)
    target, active = goal * size, size > 0
    for _ in range(cycles):
        if not static and not active.any():
            break
        solution = solution + _cycle(apply, residual.where(active[:, None], 0.0), target, static)
        residual = rhs - apply(solution)
        size, before = residual.norm(dim=1), size
        active = active & (size > target) & (size < _LEAST_PROGRESS * before)
    return solution * scale


def _cycle(apply: Callable[[Tensor], Tensor], rhs: Tensor, target: Tensor, static: bool) -> Tensor:
    """Arnoldi's process, whose Hessenberg matrix is kept as ``rotations' @ triangle``."""
    count, steps, limits = len(rhs), min(BASIS, rhs.shape[1]), torch.finfo(rhs.dtype)
    basis, size = rhs.new_empty(count, steps + 1, rhs.shape[1]), rhs.norm(dim=1)
    rotations = torch.eye(steps + 1, dtype=rhs.dtype, device=rhs.device).repeat(count, 1, 1)
    triangle, reached = rotations[:, :steps, :steps].clone(), rhs.new_zeros(count, steps, 1)
    basis[:, 0], active = rhs / size.clamp(min=limits.tiny)[:, None], size > target
    for step in range(steps):
        known, vector = basis[:, : step + 1], apply(basis[:, step])[:, None]
        column = torch.zeros_like(known[:, None, :, 0])
        for _ in range(2):  # One pass of Gram-Schmidt leaves too much rounding.
            shares = vector @ known.mT
            vector, column = vector - shares @ known, column + shares
        length = vector[:, 0].norm(dim=1)
        column = (rotations[:, : step + 1, : step + 1] * column).sum(2)
        pivot = torch.hypot(column[:, step], length)
        active = active & (pivot > limits.eps)
        cosine, sine = (column[:, step] / pivot).where(active, 1.0), (length / pivot).where(active, 0.0)
        upper, lower = rotations[:, step].clone(), rotations[:, step + 1].clone()
        rotations[:, step] = cosine[:, None] * upper + sine[:, None] * lower
        rotations[:, step + 1] = cosine[:, None] * lower - sine[:, None] * upper
        triangle[:, :step, step] = column[:, :step].where(active[:, None], 0.0)
        triangle[:, step, step] = pivot.where(active, 1.0)
        reached[:, step, 0] = (size * rotations[:, step, 0]).where(active, 0.0)
        active = active & (size * rotations[:, step + 1, 0].abs() > target)
        basis[:, step + 1] = (vector[:, 0] / length[:, None]).where(active[:, None], 0.0)
        if not static and not active.any():
            break
    weights = torch.linalg.solve_triangular(triangle, reached, upper=True)
    return (weights[:, : step + 1].mT @ basis[:, : step + 1])[:, 0]
