"""Linear solves with BP's Jacobian, for Newton steps and for differentiating the fixed point.

With S summing legs into variables and D the factors' sensitivities, an update has the Jacobian
``D (S'S - I)``. Writing ``E = (I + D)^-1``, block by block, ``(I - Jacobian) x = b`` becomes

    (I - S E D S') y = S E b,        x = E (b + D S' y),

an N x N system with the graph's pattern. It is solved directly, so unstable fixed points are no harder than
stable ones. A hard constraint makes ``I + D`` singular; a small shift cures that, and refinement removes it.

With K states that system would cost K^3 times as much, so GMRES solves the first one from products alone.
"""

import math
from typing import Any

import torch
from torch import Tensor

from torchloop.kernels.memory import tile_rows
from torchloop.methods.base import Context
from torchloop.methods.bp.gmres import BASIS, gmres
from torchloop.methods.bp.plans.linear_system import linear_system, probe
from torchloop.methods.bp.stopping import Tolerances
from torchloop.methods.bp.sweeps import update
from torchloop.potentials import Potentials, beliefs
from torchloop.sparse.linear import factorise
from torchloop.support.indexing import constant, row_max

# Past this front size (a large graph that is far from planar) damped sweeps stand in for the direct solve.
_MAX_FRONT = 2000
_RELAXATIONS = 2000
# The most cycles of GMRES in one approximate solve: as a rule, and where they cannot stop early.
_CYCLES, _STATIC_CYCLES = 12, 2
_NEWTON_GOAL = 1e-3  # Far from the fixed point, a more exact Newton step is no better.


def has_direct_solve(potentials: Potentials) -> bool:
    return potentials.structure.is_binary and linear_system(potentials.structure).max_size <= _MAX_FRONT


class Linearised:
    """``I - Jacobian`` of the parallel update at ``messages``; vectors are ``[B, legs]``.

    It is factorised once. Blocks are ``[k, k, B, factors]`` for each group, so that inner loops are long.
    """

    def __init__(self, potentials: Potentials, messages: Tensor, context: Context) -> None:
        self.structure, self.context = potentials.structure, context
        self.direct, self.limits = has_direct_solve(potentials), Tolerances.of(messages.dtype)
        self.trusted = torch.ones_like(messages[:, 0], dtype=torch.bool)
        self.move_to(potentials, messages)
        self.refreshed: tuple[Tensor, Linearised] | None = None  # rows that have later factors, and those
        self.has_inverse = self.direct  # whether ``approximate`` may be called
        if self.direct:
            self._inverses = [_shifted_inverse(block, self.limits.shift) for block in self.slopes]
            self._gains = [
                (inverse[:, :, None] * block).sum(1)
                for inverse, block in zip(self._inverses, self.slopes, strict=True)
            ]
            entries = torch.cat([gain.permute(2, 3, 0, 1).flatten(1) for gain in self._gains], 1).neg_()
            self._solve = factorise[context.engine](linear_system(self.structure), entries)

    def move_to(self, potentials: Potentials, messages: Tensor) -> None:
        """Take the Jacobian at these messages. Any factors stay as they are."""
        self.slopes = _sensitivities(potentials, messages)

    def approximate(self, rhs: Tensor, transposed: bool = False) -> Tensor:
        """One direct solve of the shifted system: about half the digits."""
        legs = self.structure.legs
        local = self._blocks(self._gains if transposed else self._inverses, rhs, transposed)
        spread = legs.take(self._solve(legs.sum(local), transposed))
        if transposed:
            solution = self._blocks(self._inverses, spread.add_(rhs), True)
        else:
            solution = self._blocks(self._gains, spread, False).add_(local)
        if self.refreshed:
            rows, later = self.refreshed
            solution[rows] = later.approximate(rhs[rows], transposed)
        return solution

    def solve(self, rhs: Tensor, transposed: bool) -> Tensor:
        """The refined solution; NaN in each row whose residual does not vanish."""
        limits, size = self.limits, row_max(rhs.abs())
        solution, residual, left = torch.zeros_like(rhs), rhs, size
        for _ in range(limits.rounds(self.context.static)[1] if self.has_inverse else _RELAXATIONS):
            unfinished = ~(left <= limits.goal * size)
            if not self.context.static and not unfinished.any():
                break
            step = self.approximate(residual, transposed) if self.has_inverse else residual / 2
            solution = torch.where(unfinished[:, None], solution + step, solution)
            residual = rhs - self._apply(solution, transposed)
            left = row_max(residual.abs())
        is_solved = left <= limits.accepted * size + limits.rounding * row_max(solution.abs())
        # A singular system passes when its right-hand side is as good as zero.
        accepted = self.trusted & (is_solved | (size <= limits.negligible))
        return solution.where(is_solved[:, None], 0.0).where(accepted[:, None], math.nan)

    def is_determined(self, messages: Tensor) -> Tensor:
        """``[B]``: false where a rigid loop whose fields cancel makes a whole line of fixed points.

        The residual of a solve then vanishes whatever its share of that mode, so two steps of inverse
        iteration look for it. They leave out messages of zero, whose symmetry settles the share.
        """
        slopes = torch.stack([block.abs().amax((0, 1, 3)) for block in self.slopes]).amax(0)
        is_loose = slopes < 1 - self.limits.least_gap
        if not self.direct or (not self.context.static and is_loose.all()):
            return torch.ones_like(is_loose)
        start = constant(probe(self.structure), messages) * (messages.abs() > self.limits.arrived)
        once = self.approximate(start)
        has_gap = row_max(self.approximate(once).abs()) * self.limits.least_gap <= row_max(once.abs())
        return is_loose | has_gap | (row_max(start) == 0)

    def _apply(self, vector: Tensor, transposed: bool) -> Tensor:
        legs = self.structure.legs
        inner = self._blocks(self.slopes, vector, True) if transposed else vector
        cavity = legs.take(legs.sum(inner)) - inner
        return vector - (cavity if transposed else self._blocks(self.slopes, cavity, False))

    def _blocks(self, blocks: list[Tensor], vector: Tensor, transposed: bool) -> Tensor:
        products = vector.new_empty(vector.shape)
        for group, block in zip(self.structure.groups, blocks, strict=True):
            given, wanted = (
                x[:, group.legs].unflatten(1, (len(group), -1)).unbind(2) for x in (vector, products)
            )
            for line, product in zip(block.unbind(int(transposed)), wanted, strict=True):
                total = line[0] * given[0]
                for slot in range(1, group.arity):
                    total.addcmul_(line[slot], given[slot])
                product.copy_(total)
        return products


class MatrixFree(Linearised):
    """The same system for many states, as ``[B, legs * K]``. Autograd gives the Jacobian's products."""

    def __init__(self, potentials: Potentials, messages: Tensor, context: Context) -> None:
        super().__init__(potentials, messages, context)
        self.has_inverse = True

    def move_to(self, potentials: Potentials, messages: Tensor) -> None:
        self._weights = potentials.weights.detach()
        with torch.enable_grad():
            self._point = messages.detach().clone().requires_grad_()
            self._image = beliefs.update(potentials.detach(), self._point)
        self._pulled: tuple[Tensor, Tensor] | None = None

    def approximate(self, rhs: Tensor, transposed: bool = False) -> Tensor:
        cycles = _STATIC_CYCLES if self.context.static else _CYCLES
        return self.iterate(rhs, transposed, self.limits.arrived, cycles)

    def iterate(self, rhs: Tensor, transposed: bool, goal: float, cycles: int) -> Tensor:
        return gmres(lambda vector: self._apply(vector, transposed), rhs, goal, cycles, self.context.static)

    def is_determined(self, messages: Tensor) -> Tensor:
        """Only a nearly rigid table allows a line of fixed points. A solve for a probe then blows up."""
        is_loose = (row_max(self._weights.abs()) / 2).tanh() < 1 - self.limits.least_gap
        if not self.context.static and is_loose.all():
            return is_loose
        start = constant(probe(self.structure), messages).expand_as(messages)
        return is_loose | (row_max(self.solve(start, False).abs()) * self.limits.least_gap <= 1)

    def _apply(self, vector: Tensor, transposed: bool) -> Tensor:
        with torch.enable_grad():
            if transposed:
                output, given = self._image, self._point
            else:  # The transposed product is linear, and its own transpose is the product.
                if self._pulled is None:
                    seed = torch.zeros_like(self._point, requires_grad=True)
                    total = (self._image * seed).sum()
                    self._pulled = torch.autograd.grad(total, self._point, create_graph=True)[0], seed
                output, given = self._pulled
            return vector - torch.autograd.grad((output * vector).sum(), given, retain_graph=True)[0]


def newton_direction(potentials: Potentials, messages: Tensor, defect: Tensor, context: Context) -> Tensor:
    """About ``(I - Jacobian)^-1 defect``."""
    if potentials.structure.is_binary:
        return Linearised(potentials, messages, context).approximate(defect)
    size, steps = tile_rows(messages, 2 * BASIS * messages.shape[1] + 16 * potentials.weights.shape[1]), []
    for first in range(0, len(messages), size):
        rows = slice(first, first + size)
        system = MatrixFree(potentials.rows(rows), messages[rows], context)
        steps.append(system.iterate(defect[rows], False, _NEWTON_GOAL, 2))
    return torch.cat(steps)


def _sensitivities(potentials: Potentials, messages: Tensor) -> list[Tensor]:
    return [block.permute(2, 3, 0, 1).contiguous() for block in beliefs.sensitivities(potentials, messages)]


def _shifted_inverse(block: Tensor, shift: float) -> Tensor:
    """``(shift I + block)^-1`` by Gauss-Jordan. A rescaled correlation matrix needs no pivoting."""
    work = block.clone()
    work.diagonal().add_(shift)
    for step in range(len(work)):
        inverse = work[step, step].reciprocal()
        work[step, step].fill_(1)
        work[step] *= inverse
        for other in set(range(len(work))) - {step}:
            factor = work[other, step].clone()
            work[other, step].zero_()
            work[other].addcmul_(work[step], factor, value=-1)
    return work


def attach(potentials: Potentials, messages: Tensor, context: Context, order: int) -> Tensor:
    """The fixed point ``messages`` as a function of ``potentials``, with right derivatives up to ``order``.

    A Newton step with the Jacobian frozen at the fixed point leaves the value alone and makes one more order
    of derivative exact. Nothing about the sweeps that found the fixed point is stored.
    """
    if not order or not potentials.structure.num_legs:
        return messages
    with torch.no_grad():
        messages, system = polished(potentials, messages, context, Tolerances.rounds(context.static)[0])
        system.trusted &= system.is_determined(messages)
    for _ in range(order):
        messages = messages + _FrozenStep.apply(beliefs.update(potentials, messages) - messages, system, None)
    return messages


def polished(
    potentials: Potentials, messages: Tensor, context: Context, steps: int
) -> tuple[Tensor, Linearised]:
    """The messages after up to ``steps`` Newton steps on the converged rows, and the system there.

    A slow mode leaves a row further from the fixed point than its residual says, and its derivatives are off
    by that distance. Where the step dwarfs the residual, the fixed point is elsewhere after all, and later
    solves fail. The last step's factors stay in use: refinement makes up for so short a way.
    """
    system = (Linearised if potentials.structure.is_binary else MatrixFree)(potentials, messages, context)
    if not system.has_inverse:
        return messages, system
    limits, defect = system.limits, update[context.engine](potentials, messages) - messages
    residual = row_max(defect.abs())
    # With no defect there is no step, even round a rigid ring, whose last pivot may round to zero.
    step = system.approximate(defect).where(residual[:, None] != 0, 0.0)
    size = row_max(step.abs())
    is_near = size <= (limits.near if steps > 1 or context.static else limits.arrived)
    system.trusted = is_near | (size <= limits.most_gain * residual)
    moves = system.trusted & (residual <= limits.near)
    messages = messages + step.where(moves[:, None], 0.0)
    if steps > 1 and len(rows := (moves & (size > limits.arrived)).nonzero()[:, 0]):
        messages[rows], later = polished(potentials.rows(rows), messages[rows], context, steps - 1)
        system.trusted[rows], system.refreshed = later.trusted, (rows, later)
    system.move_to(potentials, messages)
    return messages, system


class _FrozenStep(torch.autograd.Function):
    """A linear solve. With ``transposed=None`` the right-hand side counts as zero, as at a fixed point."""

    @staticmethod
    def forward(ctx: Any, rhs: Tensor, system: Linearised, transposed: bool | None) -> Tensor:
        ctx.system, ctx.transposed = system, transposed
        return torch.zeros_like(rhs) if transposed is None else system.solve(rhs, transposed)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        return _FrozenStep.apply(grad, ctx.system, not ctx.transposed), None, None
