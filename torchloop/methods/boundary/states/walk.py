"""Deciding one node after another, with the backward boundary as a guide to all that is still to come.

With ``s`` the spins decided so far and ``b`` the backward state at their cut, a choice has the weight
``exp(score(s)) |<b|s>|``. Were ``b`` exact, that would be proportional to the marginal of ``s``.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchloop.kernels.dispatch import Operation
from torchloop.kernels.memory import tile_rows
from torchloop.kernels.progress import progress
from torchloop.methods.base import Context
from torchloop.methods.boundary import BoundaryMPS
from torchloop.methods.boundary.gates import assemble, split
from torchloop.methods.boundary.passes import backward_states
from torchloop.methods.boundary.plans.drawing import require_drawing
from torchloop.methods.boundary.plans.shapes import Shapes
from torchloop.methods.boundary.plans.spine import network
from torchloop.methods.boundary.states.plan import Place, Stop, Walk, places, walk
from torchloop.planning.structure import Structure
from torchloop.potentials import Potentials
from torchloop.potentials.forms import LOG_ZERO, state_dtype
from torchloop.support.indexing import constant

_LEAST_AT_ONCE = 32  # samples


class Guide(NamedTuple):
    walk: Walk
    shapes: Shapes
    offset: Tensor  # [B]
    tables: Tensor  # [B, entries + K N], logarithms
    vectors: Tensor  # [B, 2 legs + 1, s, x]
    kept: Tensor  # [B, n], the backward states

    @property
    def is_binary(self) -> bool:
        return self.walk.state_dtype == torch.bool

    def rows(self, index: Tensor) -> "Guide":
        """``index`` is ascending."""
        if len(index) == len(self.offset):
            return self
        return Guide(self.walk, self.shapes, *(each.index_select(0, index) for each in self[2:]))


def guide(potentials: Potentials, method: BoundaryMPS, context: Context) -> Guide:
    drawing, shapes = (
        require_drawing(potentials.structure, method.crosswise),
        method.shapes(potentials.structure),
    )
    parts = split(potentials, drawing, context)
    kept = backward_states[context.engine](shapes, assemble(parts, network(drawing))[0])
    tables = torch.cat([parts.tables.weights, parts.tables.log_unary.flatten(1)], 1)
    identity = torch.eye(drawing.structure.max_states, dtype=kept.dtype, device=kept.device)
    halves = parts.halves.unflatten(2, identity.shape)
    vectors = [halves, _duals(halves, drawing.structure), identity.expand(len(halves), 1, -1, -1)]
    return Guide(walk(drawing), shapes, parts.tables.offset, tables, torch.cat(vectors, 1), kept)


def _duals(halves: Tensor, structure: Structure) -> Tensor:
    """The transposed inverses of the ``halves`` ``[B, legs, s, x]``, up to a scale. No pair needs its own."""
    if structure.is_binary:
        return halves.flip(2, 3) * halves.new_tensor([[1, -1], [-1, 1]])
    duals, first = torch.zeros_like(halves), 2 * len(structure.edges)
    padding = constant(structure.has_state, halves)[constant(structure.legs.index, halves)[first:]] == 0
    duals[:, first:] = torch.linalg.inv_ex(halves[:, first:] + padding.diag_embed()).inverse.mT
    return duals


def least_overlap(dtype: torch.dtype) -> float:
    """This is added to each overlap, so that the tables decide where the boundary gives every choice zero."""
    return float(torch.finfo(dtype).tiny ** 0.5)


class Walkers:
    """``count`` partial states of each instance.

    A slot is a depth in one of the boundary's stacks. For each slot, a walker holds its overlap with the
    backward sites up to that depth, scaled to a sum of 1, and then the logarithm of that scale.
    """

    def __init__(self, guide: Guide, count: int) -> None:
        self.guide, self.places, like = guide, places(guide.shapes), guide.kept
        self.spins = like.new_zeros(len(like), count, guide.walk.registers, dtype=torch.int64)
        self.slots = like.new_zeros(len(like), count, 2 * guide.shapes.spine.width + 1, guide.shapes.bond + 1)
        self.slots[:, :, 0, 0] = 1

    def weigh(self, stop: Stop) -> tuple[Tensor, Tensor]:
        """What each choice adds to the score, and ``ln |<b|s>|``; each ``[B, count, choices]``."""
        plan, like = self.guide.walk, self.spins
        reads = constant(plan.reads, like).narrow(0, stop.first_read, stop.terms * stop.arity)
        offsets = constant(plan.offsets, like).narrow(0, stop.first_offset, stop.terms * stop.choices)
        known = (like[:, :, reads[:, 0]] * reads[:, 1]).unflatten(2, (stop.terms, -1)).sum(3, keepdim=True)
        entries = known + offsets.view(stop.terms, -1)
        gains = self.guide.tables.gather(1, entries[:, :, :-1].flatten(1)).view(entries[:, :, :-1].shape)
        overlaps, scale = self._overlaps(stop)
        sizes = overlaps.gather(2, entries[:, :, -1]).abs() + least_overlap(scale.dtype)
        return gains.sum(2), sizes.log() + scale

    def _overlaps(self, stop: Stop) -> tuple[Tensor, Tensor]:
        """``[B, count, n]``, by the spins of the indices; and the logarithm of their scale."""
        at = Place._make(self.places[stop.step].tolist())
        near = self.slots[:, :, at.below, None, : at.outer] if at.pops else self._through_site(at)
        centre = self.guide.kept.narrow(1, at.centre, near.shape[3] * at.carried * at.far)
        seen = self.slots[:, :, at.across, : at.far] @ centre.unflatten(1, (-1, at.far)).mT
        overlaps = (near[..., None] * seen.unflatten(2, (1, -1, at.carried))).sum(3).flatten(2)
        plan, own = self.guide.walk, slice(stop.first_index, stop.first_index + stop.indices)
        for vector, (states, leg) in zip(
            plan.indices[own].tolist(), plan.index_shapes[own].tolist(), strict=True
        ):
            # Each index in turn comes first, is changed to its spin, and goes last.
            half = self.guide.vectors[:, vector, :states, :leg]
            overlaps = (overlaps.unflatten(2, (leg, -1)).mT.flatten(1, 2) @ half.mT).view(*near.shape[:2], -1)
        return overlaps, self.slots[:, :, at.below, -1:] + self.slots[:, :, at.across, -1:]

    def _through_site(self, at: Place) -> Tensor:
        """The slot below, times the step's site: ``[B, count, x, inner]``."""
        site = self.guide.kept.narrow(1, at.site, at.leg * at.outer * at.inner).unflatten(1, (at.outer, -1))
        return (self.slots[:, :, at.below, : at.outer] @ site).unflatten(2, (at.leg, -1))

    def follow(self, parents: Tensor) -> None:
        """Become copies of the walkers ``parents`` ``[B, new count]``."""
        rows = torch.arange(len(parents), device=parents.device)[:, None]
        self.spins, self.slots = self.spins[rows, parents], self.slots[rows, parents]

    def decide(self, stop: Stop, choices: Tensor) -> Tensor:
        """Take the ``choices`` ``[B, count]``, and give the new variables' states ``[B, count, new]``."""
        new = constant(self.guide.walk.new, choices).narrow(0, stop.first_new, stop.new)
        self.spins[:, :, new[:, 1]] = states = chosen_states(self.guide.walk, stop, choices)
        return states

    def push(self, stop: Stop) -> None:
        for step, vector, register in self.guide.walk.pushes[stop.first_push :][: stop.pushes].tolist():
            at = Place._make(self.places[step].tolist())
            held = self.guide.vectors[:, vector, :, : at.leg].take_along_dim(
                self.spins[:, :, register, None], 1
            )
            pushed = (held[..., None] * self._through_site(at)).sum(2)
            size = pushed.abs().sum(2, keepdim=True) + least_overlap(held.dtype)
            self.slots[:, :, at.top, : at.inner] = pushed / size
            self.slots[:, :, at.top, -1:] = self.slots[:, :, at.below, -1:] + size.log()


def chosen_states(plan: Walk, stop: Stop, choices: Tensor) -> Tensor:
    """``[..., new]``: the states that each of the ``choices`` gives to the stop's new variables."""
    strides, sizes = constant(plan.digits, choices).narrow(0, stop.first_new, stop.new).T
    return choices[..., None] // strides % sizes


def draw_guided(
    potentials: Potentials, method: BoundaryMPS, noise: Tensor, context: Context
) -> dict[str, Tensor]:
    """``states`` ``[B, S, N]`` and their ``log_weight`` ``[B, S]``, from uniform ``noise`` ``[N, B, S]``."""
    structure, samples = potentials.structure, noise.shape[2]
    shapes, plan = method.shapes(structure), walk(require_drawing(structure, method.crosswise))
    per_sample = structure.num_variables + 2 * shapes.spine.width * (shapes.bond + 2)
    per_sample += 8 * (plan.most_choices + plan.most_overlaps * shapes.bond)
    at_once = min(max(1, samples), max(_LEAST_AT_ONCE, tile_rows(noise, per_sample)))
    size = tile_rows(noise, shapes.numbers + at_once * per_sample)
    states = torch.empty_like(noise, dtype=state_dtype(structure))
    log_weight = noise.new_empty(noise.shape[1:])
    with progress("samples", len(potentials) * samples) as advance:
        for rows in (slice(first, first + size) for first in range(0, len(potentials), size)):
            own = guide(potentials.rows(rows), method, context)
            for part in (slice(first, first + at_once) for first in range(0, samples, at_once)):
                states[:, rows, part], found = draw[context.engine](own, noise[:, rows, part])
                log_weight[rows, part] = (
                    found.masked_fill(found < LOG_ZERO * 1e-6, -math.inf) + own.offset[:, None]
                )
                advance(found.numel())
    return {"states": states.permute(1, 2, 0), "log_weight": log_weight}


@Operation
def draw(guide: Guide, noise: Tensor, is_forced: bool = False) -> tuple[Tensor, Tensor]:
    """States ``[N, B, S]`` from uniform ``noise`` of that shape; and ``[B, S]``, the sum of each one's tables
    less ln of its chance. If ``is_forced``, the noise is itself the state that is drawn."""
    plan, walkers = guide.walk, Walkers(guide, noise.shape[2])
    states, log_weight = torch.empty_like(noise, dtype=plan.state_dtype), noise.new_zeros(noise.shape[1:])
    for stop in map(Stop._make, plan.stops.tolist()):
        if stop.terms:
            gains, outlooks = walkers.weigh(stop)
            chances = (gains - gains.amax(2, keepdim=True) + outlooks).softmax(2)
            variables = constant(plan.new, noise).narrow(0, stop.first_new, stop.new)[:, 0]
            if is_forced:
                strides = constant(plan.digits, noise).narrow(0, stop.first_new, stop.new)[:, :1, None]
                choices = (noise[variables].long() * strides).sum(0)
            else:
                below = chances.cumsum(2)
                threshold = noise[variables[:1]].sum(0)[:, :, None] * below[:, :, -1:]
                choices = (threshold >= below[:, :, :-1]).sum(2)
            log_weight += (gains - chances.log()).gather(2, choices[:, :, None])[:, :, 0]
            states[variables] = walkers.decide(stop, choices).movedim(2, 0).to(states.dtype)
        walkers.push(stop)
    return states, log_weight


def likeliest(guide: Guide) -> Tensor:
    """The state ``[N, B]`` in which each variable in turn takes its likeliest value."""
    plan, walkers = guide.walk, Walkers(guide, 1)
    new = constant(plan.new, guide.kept)
    states = new.new_empty(len(new), len(guide.kept), dtype=plan.state_dtype)
    for stop in map(Stop._make, plan.stops.tolist()):
        if stop.new:
            gains, outlooks = walkers.weigh(stop)
            found = walkers.decide(stop, (gains + outlooks.nan_to_num(0.0)).argmax(2))
            states[new.narrow(0, stop.first_new, stop.new)[:, 0]] = found[:, 0].T.to(states.dtype)
        walkers.push(stop)
    return states


@draw.takes
def _draw_seconds(guide: Guide, noise: Tensor, *_: object) -> float:
    return 3e-4 * len(guide.walk.stops) + 1e-7 * guide.shapes.bond * noise.numel()
