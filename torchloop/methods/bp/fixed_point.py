"""Finding BP's fixed point: which attempts each instance gets, and which result it keeps.

Every attempt after the first runs only on the rows that still need it.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchloop.kernels.dispatch import Operation
from torchloop.methods.base import Context
from torchloop.methods.bp.bethe import bethe
from torchloop.methods.bp.linearised import has_direct_solve
from torchloop.methods.bp.newton import continuation, newton
from torchloop.methods.bp.phases import label_start, leans_attractive, rival_phases
from torchloop.methods.bp.stopping import FixedPoint, Sweeps
from torchloop.methods.bp.sweeps import sweep
from torchloop.potentials import IsingPotentials, Potentials
from torchloop.potentials.survey import survey
from torchloop.support.indexing import row_max

Attempt = Callable[[Potentials, FixedPoint, Tensor], FixedPoint]  # also given the best so far and steps left

_PATIENCE = 48
_RESTARTS = 8
# With many states a Newton step costs about a hundred sweeps, so sweeps get longer and restarts are fewer.
_LABEL_PATIENCE, _LABEL_RESTARTS = 192, 2
NEWTON_STEPS = 40
_SATURATED = 1e3  # as a start, beyond any coupling that it is cut down to
_ORDERED = 10.0  # the field with which a label's phase starts
# A message this large has run off towards a zero of the tables, and stopped only because LOG_ZERO is finite.
RUNAWAY = 1e12


@dataclass(frozen=True)
class Search:
    context: Context
    tol: float
    max_iter: int
    damping: float
    seed: int
    fixed: bool

    def run(
        self, schedule: str, potentials: Potentials, start: Tensor | None, starts: tuple[float, ...] | None
    ) -> FixedPoint:
        if self.seeks_phases(schedule, start, starts) and isinstance(potentials, IsingPotentials):
            return self._from_each_phase(potentials)
        given = _starts(potentials, start, starts or ())
        found = self._from_one_start(schedule, potentials, next(given, None))
        for other in given:
            found = self._better(potentials, found, self._from_one_start(schedule, potentials, other))
        return found

    def seeks_phases(self, schedule: str, start: Tensor | None, starts: tuple[float, ...] | None) -> bool:
        return schedule == "auto" and not self.fixed and start is None and not starts

    def try_labels(self, potentials: Potentials, found: FixedPoint, log_z: Tensor) -> None:
        """Start again from each ordered phase that might be better, updating ``found`` and its ``log_z``."""
        wanted = rival_phases(potentials, log_z.where(found.residual <= self.tol, -math.inf), self.context)
        for label in wanted.any(0).nonzero()[:, 0].tolist():
            rows = wanted[:, label].nonzero()[:, 0]
            chosen, best = potentials.rows(rows), FixedPoint(*(tensor[rows] for tensor in found))
            tried = self._first_tries(chosen, label_start(chosen, label, _ORDERED))
            value = bethe[self.context.engine](chosen, tried.messages, False)[0]
            wins = self._wins(best, log_z[rows], tried, value)
            _write(found, rows, _choose(wins, tried, best))
            log_z[rows] = value.where(wins, log_z[rows])

    def _from_one_start(self, schedule: str, potentials: Potentials, start: Tensor | None) -> FixedPoint:
        if schedule == "newton":
            return self._newton_from(potentials, start)
        if schedule == "paper":
            found = self._sweep(potentials, start, "sequential")
            for name in ("random", "parallel", "residual"):
                self.retry(
                    potentials, found, lambda rows, *_, name=name: self._sweep(rows, None, name), math.inf
                )  # type: ignore[misc]
            return found
        if schedule != "auto" or self.fixed:
            return self._sweep(potentials, start, "sequential" if schedule == "auto" else schedule)
        found = self._first_tries(potentials, start)
        self._later_tries(potentials, found)
        return found

    def _first_tries(self, potentials: Potentials, start: Tensor | None) -> FixedPoint:
        found = self._sweep(potentials, start, "sequential", patience=_patience(potentials))
        rescue_by_newton[self.context.engine](self, potentials, found)
        return found

    def _later_tries(self, potentials: Potentials, found: FixedPoint) -> None:
        if not (found.residual <= self.tol).all():
            for attempt in self._rescues(potentials):
                if not self.retry(potentials, found, attempt, self.max_iter):
                    break

    def from_stall(self, rows: Potentials, best: FixedPoint, left: Tensor) -> FixedPoint:
        steps = left.clamp(max=NEWTON_STEPS)
        return newton[self.context.engine](rows, best.messages, self.context, self.tol, steps)

    def _rescues(self, potentials: Potentials) -> list[Attempt]:
        def damped(rows: Potentials, best: FixedPoint, _: Tensor) -> FixedPoint:
            return self._sweep(rows, best.messages, "sequential", damping=0.5, patience=_patience(rows))

        if potentials.structure.is_binary and not has_direct_solve(potentials):
            return [damped]

        def from_zero(rows: Potentials, best: FixedPoint, left: Tensor) -> FixedPoint:
            return self.from_stall(rows, best._replace(messages=torch.zeros_like(best.messages)), left)

        def cooled(rows: Potentials, _: FixedPoint, left: Tensor) -> FixedPoint:
            return continuation(rows, self.context, self.tol, left)

        def restart(index: int) -> Attempt:
            def attempt(rows: Potentials, best: FixedPoint, left: Tensor) -> FixedPoint:
                noise = np.random.default_rng([self.seed, index]).normal(size=rows.structure.num_messages)
                start = best.messages.new_tensor(noise).expand_as(best.messages)
                settled = damped(rows, best._replace(messages=start), left)
                polished = self.from_stall(rows, settled, left)
                return polished._replace(iterations=settled.iterations + polished.iterations)

            return attempt

        if not potentials.structure.is_binary:
            return [damped, self.from_stall, from_zero, cooled, *map(restart, range(_LABEL_RESTARTS))]
        return [from_zero, cooled, *map(restart, range(_RESTARTS))]

    def _sweep(
        self,
        potentials: Potentials,
        start: Tensor | None,
        schedule: str,
        damping: float = 0.0,
        patience: int = 0,
    ) -> FixedPoint:
        options = Sweeps(
            schedule, self.tol, self.max_iter, self.damping or damping, self.seed, self.fixed, patience
        )
        return _unless_runaway(potentials, sweep[self.context.engine](potentials, start, options))

    def _newton_from(self, potentials: Potentials, start: Tensor | None) -> FixedPoint:
        if start is None:
            start = potentials.fields.new_zeros(len(potentials), potentials.structure.num_messages)
        steps = torch.full_like(potentials.offset, self.max_iter, dtype=torch.int64)
        return _unless_runaway(
            potentials, newton[self.context.engine](potentials, start, self.context, self.tol, steps)
        )

    def retry(self, potentials: Potentials, found: FixedPoint, attempt: Attempt, budget: float) -> bool:
        """Give the unconverged rows another attempt, updating ``found``. False if there were none."""
        rows = (~(found.residual <= self.tol) & (found.iterations < budget)).nonzero()[:, 0]
        if not len(rows):
            return False
        best = FixedPoint(*(tensor[rows] for tensor in found))
        tried = attempt(potentials.rows(rows), best, (self.max_iter - best.iterations).clamp(min=1))
        tried = _unless_runaway(potentials, tried)
        closer = (tried.residual < best.residual) | best.residual.isnan()
        _write(found, rows, _choose(closer, tried, best))
        return True

    def _from_each_phase(self, potentials: IsingPotentials) -> FixedPoint:
        """On an attractive model ln Z_BP is a lower bound, and sweeps from all up and all down bracket every
        fixed point. Components without a field stay on the symmetric one, where the correction is exact."""
        found = self._first_tries(potentials, None)
        wanted = has_two_phases[self.context.engine](potentials, self.context)
        if ((found.residual <= self.tol) & ~wanted).all():  # one read from the device, for most batches
            return found
        self._later_tries(potentials, found)
        if len(rows := wanted.nonzero()[:, 0]):
            chosen, structure = potentials.rows(rows), potentials.structure
            has_field = structure.components.take(structure.components.sum(chosen.fields.abs())) > 0
            up = _SATURATED * structure.legs.take(has_field).to(chosen.fields.dtype)
            best = FixedPoint(*(tensor[rows] for tensor in found))
            for start in (up, -up):
                best = self._better(chosen, best, self._from_one_start("auto", chosen, start))
            _write(found, rows, best)
        return found

    def _better(self, potentials: Potentials, first: FixedPoint, second: FixedPoint) -> FixedPoint:
        old, new = (
            bethe[self.context.engine](potentials, found.messages, False)[0] for found in (first, second)
        )
        return _choose(self._wins(first, old, second, new), second, first)

    def _wins(self, first: FixedPoint, old: Tensor, second: FixedPoint, new: Tensor) -> Tensor:
        """A converged point beats an unconverged one, and then a clearly larger ln Z_BP wins."""
        margin = 1000 * torch.finfo(old.dtype).eps * (1 + old.abs())
        return (second.residual <= self.tol) & ((new > old + margin) | ~(first.residual <= self.tol))


@Operation
def rescue_by_newton(search: Search, potentials: Potentials, found: FixedPoint) -> None:
    """Newton steps from where the unconverged rows stalled, updating ``found``."""
    if not (found.residual <= search.tol).all() and has_direct_solve(potentials):
        search.retry(potentials, found, search.from_stall, search.max_iter)


@Operation
def has_two_phases(potentials: IsingPotentials, context: Context) -> Tensor:
    """``[B]``: whether the spins may align either way, and a field tells the two ways apart."""
    strongest, field = survey[context.engine](potentials).unbind(1)
    # Weak couplings have a single fixed point.
    wanted = (field > 0) & ((potentials.structure.max_degree - 1) * strongest.tanh() >= 1)
    return wanted & leans_attractive[context.engine](potentials) if wanted.any() else wanted


def _starts(potentials: Potentials, start: Tensor | None, values: tuple[float, ...]) -> Iterator[Tensor]:
    """With many states, a value other than 0 stands for K starts: that field on each label in turn."""
    structure = potentials.structure
    if start is not None:
        yield start if structure.is_binary else start.clamp(-RUNAWAY, RUNAWAY)
    for value in values:
        if structure.is_binary or not value:
            yield potentials.fields.new_full((len(potentials), structure.num_messages), value)
        else:
            yield from (label_start(potentials, label, value) for label in range(structure.max_states))


def _patience(potentials: Potentials) -> int:
    return _PATIENCE if potentials.structure.is_binary else _LABEL_PATIENCE


def _unless_runaway(potentials: Potentials, found: FixedPoint) -> FixedPoint:
    if isinstance(potentials, IsingPotentials):
        return found
    if not found.messages.numel():
        return found
    # With many states a message is the logarithm of a mean of weights, so it can only run downwards.
    sizes = row_max(found.messages.abs()) if potentials.structure.is_binary else -found.messages.amin(1)
    return found._replace(residual=found.residual.where(sizes < RUNAWAY, math.inf))


def _choose(take_new: Tensor, new: FixedPoint, old: FixedPoint) -> FixedPoint:
    return FixedPoint(
        torch.where(take_new[:, None], new.messages, old.messages),
        new.iterations + old.iterations,
        torch.where(take_new, new.residual, old.residual),
    )


def _write(found: FixedPoint, rows: Tensor, values: FixedPoint) -> None:
    for tensor, value in zip(found, values, strict=True):
        tensor[rows] = value
