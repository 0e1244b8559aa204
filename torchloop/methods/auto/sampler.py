"""Independent draws: which route an instance takes, and the weight of each draw."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchloop.errors import NonPlanarError, TooLargeError, TorchloopError
from torchloop.kernels.memory import tile_rows
from torchloop.kernels.progress import progress
from torchloop.methods.auto.cross_check import CrossCheck
from torchloop.methods.auto.method import (
    AIMING,
    REQUIRED,
    Auto,
    has_boundary,
    is_cheap,
    is_within,
    planar_rungs,
)
from torchloop.methods.auto.rungs import Bond
from torchloop.methods.base import Context, Method, Solution, flag
from torchloop.methods.boundary import BoundaryMPS
from torchloop.methods.boundary.plans.drawing import find_drawing, require_drawing
from torchloop.methods.boundary.states.plan import walk
from torchloop.methods.boundary.states.walk import draw, guide
from torchloop.methods.exact import Exact
from torchloop.methods.exact.plans.contractions import elimination_order
from torchloop.methods.exact.states import ODDS_BYTES, draw_exactly, fits
from torchloop.planning.structure import Structure
from torchloop.potentials import Potentials
from torchloop.potentials.forms import LOG_ZERO
from torchloop.status import Status

# What Auto() asks of the boundary's error estimate, and the most that it lets pass.
_AIM, _TOLERATED = 1e-3, 1.0
_NO_BOND = -1
_LEAST_AT_ONCE = 32


@dataclass(frozen=True)
class Draws(Solution):
    states: Tensor | None = None  # [B, S, N]
    log_weight: Tensor | None = None  # [B, S]


@dataclass(frozen=True)
class Sampler(Method):
    """A boundary guides the draws of each instance for which it meets ``target``; elimination does the rest.

    The bond is settled before any draw is made, so that choosing it cannot bias them.
    """

    bonds: tuple[Bond, ...] = ()
    can_eliminate: bool = True
    target: float = 0.0
    tolerated: float = math.inf

    def solve(self, potentials: Potentials, context: Context, start: Tensor | None = None) -> Draws:
        """``start`` is uniform noise ``[B, N, S]``."""
        assert start is not None
        noise = start.transpose(0, 1).to(potentials.fields.dtype)
        states, log_weight = (
            torch.zeros_like(noise, dtype=torch.bool),
            noise.new_full(noise.shape[1:], math.nan),
        )
        chosen, log_z, errors = self._least_bonds(potentials, replace(context, keep=True))
        chosen = chosen.masked_fill((errors > self.target) & self.can_eliminate, _NO_BOND)
        for index, bond in enumerate(self.bonds):
            if len(rows := (chosen == index).nonzero()[:, 0]):
                _draw_guided(potentials, rows, bond.method, context, noise, states, log_weight)
        status = flag(
            torch.zeros_like(chosen), errors.isinf() | log_weight.isnan().any(1), Status.PRECISION_LOST
        )
        status = flag(status, log_weight.isneginf().any(1), Status.NO_STATE_FOUND)
        status = flag(status, errors > self.tolerated, Status.INACCURATE)
        if self.can_eliminate and len(rows := (chosen == _NO_BOND).nonzero()[:, 0]):
            states[:, rows], log_z[rows] = draw_exactly(potentials.rows(rows), noise[:, rows])
            log_weight[rows], errors[rows] = log_z[rows, None], 0.0
            status[rows] = torch.where(log_z[rows].isneginf(), int(Status.IMPOSSIBLE), 0)
        by_sample = states.permute(1, 2, 0).contiguous()
        return Draws(log_z, status, error_estimate=errors, states=by_sample, log_weight=log_weight)

    def _least_bonds(self, potentials: Potentials, context: Context) -> tuple[Tensor, Tensor, Tensor]:
        """Each ``[B]``: which bond first meets the target, or else is best; ln Z; and the error estimate.

        As in ``Auto`` no bond vouches for itself. But draws cost more than a contraction, so of two bonds
        that agree the lower may guide them.
        """
        log_z, errors = (
            torch.full_like(potentials.offset, math.nan),
            torch.full_like(potentials.offset, math.inf),
        )
        chosen = torch.full_like(errors, _NO_BOND, dtype=torch.int64)
        check, last, last_errors = CrossCheck(potentials), chosen.clone(), errors.clone()
        for index, bond in enumerate(self.bonds):
            if not (errors > self.target).any():
                break
            is_open = (errors > self.target) & (
                len(self.bonds) == 1 or bond.serves(potentials, log_z, errors)
            )
            if not len(rows := is_open.nonzero()[:, 0]):
                continue
            found = bond.solve(potentials.rows(rows), context)
            checked, doubt = check(rows, found) if len(self.bonds) > 1 else (found, 0.0)
            assert found.error_estimate is not None and checked.error_estimate is not None
            lower, higher = last_errors[rows] + checked.error_estimate, checked.error_estimate
            is_enough, is_better = lower <= self.target, higher <= errors[rows] + doubt
            chosen[rows] = torch.where(is_enough, last[rows], chosen[rows].masked_fill(is_better, index))
            errors[rows] = torch.where(is_enough, lower, torch.minimum(higher, errors[rows] + doubt))
            log_z[rows], last[rows], last_errors[rows] = found.log_z, index, found.error_estimate
        return chosen, log_z, errors


def _draw_guided(
    potentials: Potentials,
    rows: Tensor,
    method: BoundaryMPS,
    context: Context,
    noise: Tensor,
    states: Tensor,
    log_weight: Tensor,
) -> None:
    """Fill ``rows`` of ``states`` and ``log_weight``, in tiles of instances and of samples."""
    structure, samples = potentials.structure, noise.shape[2]
    shapes, plan = method.shapes(structure), walk(require_drawing(structure, method.crosswise))
    per_sample = structure.num_variables + 2 * shapes.spine.width * (shapes.bond + 2)
    per_sample += 8 * (plan.most_choices + plan.most_overlaps * shapes.bond)
    at_once = min(max(1, samples), max(_LEAST_AT_ONCE, tile_rows(noise, per_sample)))
    with progress("samples", len(rows) * samples) as advance:
        for tile in rows.split(tile_rows(noise, shapes.numbers + at_once * per_sample)):
            index = slice(None) if len(tile) == len(potentials) else tile
            guiding = guide(potentials.rows(index), method, context)
            for part in (slice(first, first + at_once) for first in range(0, samples, at_once)):
                states[:, index, part], found = draw[context.engine](guiding, noise[:, index, part])
                log_weight[index, part] = (
                    found.masked_fill(found < LOG_ZERO * 1e-6, -math.inf) + guiding.offset[:, None]
                )
                advance(found.numel())


def sampler(method: Method, structure: Structure) -> Sampler:
    """What ``method`` means for drawing from ``structure``, or why it cannot."""
    if isinstance(method, BoundaryMPS):
        method.resolve(structure)
        if not structure.num_variables:
            return Sampler()
        return Sampler((Bond(method, math.inf),), False)
    if isinstance(method, Exact):
        if not fits(structure, ODDS_BYTES, method.max_bytes):
            raise TooLargeError(
                f"`plan` has width {elimination_order(structure).width}, and exact samples need all its "
                f"tables at once, which is more than `max_bytes`, {method.max_bytes:,}. On a planar plan "
                "use Auto(), whose weighted samples are unbiased; or raise `max_bytes`."
            )
        return Sampler()
    if not isinstance(method, Auto):
        raise TorchloopError(
            f"`method` is {type(method).__name__}, which cannot draw samples; expected Auto(), Exact() or "
            "BoundaryMPS(bond)."
        )
    budget = AIMING if method.max_error is None else REQUIRED
    can_eliminate = is_within(structure, budget) and fits(structure, ODDS_BYTES, Exact().max_bytes)
    if can_eliminate and (is_cheap(structure) or not has_boundary(structure)):
        return Sampler()
    if find_drawing(structure) is None:
        raise NonPlanarError(
            f"`plan` is not planar, and has width {elimination_order(structure).width}; independent samples "
            "need a planar plan, or one that is narrow enough for elimination in 4 GiB (about width 20). Use "
            "open boundaries, or a Markov chain from another library."
        )
    BoundaryMPS(4).resolve(structure)
    bonds = tuple(rung for rung in planar_rungs(budget.work, False) if isinstance(rung, Bond))
    return Sampler(
        bonds, can_eliminate, float(method.max_error or _AIM), float(method.max_error or _TOLERATED)
    )
