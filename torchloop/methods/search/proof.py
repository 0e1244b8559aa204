"""Solving a ``Program`` with SciPy's HiGHS, and deciding what its answers prove.

HiGHS works to absolute tolerances of about 1e-6, so the costs are scaled until those are negligible. Its
word that a solution is optimal is not taken: the loss of the state is worked out again, and compared with a
lower bound on every state's loss.
"""

import math
import time
from typing import Any

import numpy as np

from torchloop.methods.search.cycles import violated_cycles
from torchloop.methods.search.program import Program

# A state is proven best when the bound is within this share of its loss.
_TOLERANCE = 1e-12
_ROUNDING = 2.0**-50
# The largest cost that HiGHS is given, and twice the gap at which it stops branching.
_LARGEST_COST, _SOLVER_GAP = 2.0**22, 2e-6
# Cycle inequalities are added until this many rounds together close less than this share of the bound.
_STALLED_ROUNDS, _STALLED_SHARE = 4, 1e-4
_OPTIMAL, _OUT_OF_TIME, _INFEASIBLE = 0, 1, 2


class Proof:
    """The best ``states`` ``[N]`` so far, their ``loss``, and a ``bound`` below which no loss lies."""

    def __init__(self, program: Program, states: np.ndarray, deadline: float) -> None:
        """It starts from ``states``, which need not be possible. ``deadline`` is in ``time.monotonic``."""
        self.program, self.deadline = program, deadline
        self.states, self.loss, self.bound = states, program.loss(states), 0.0
        self._equal = program.equal.matrix(len(program.costs))
        self._at_least, self._right = program.at_least.matrix(len(program.costs)), program.at_least.right
        self._is_open = np.isfinite(program.costs)  # The other columns are 0 in some best state.
        self._is_open[program.arbitrary] = False

    @property
    def gap(self) -> float:
        """How much more than ``states`` any state may score. It is 0 also if none is possible."""
        return 0.0 if self.bound >= self.loss * (1 - _TOLERANCE) else self.loss - self.bound

    @property
    def _seconds(self) -> float:
        return max(0.0, self.deadline - time.monotonic())

    def run(self) -> None:
        costs = self.program.costs
        if not self._is_open[self.program.chosen].any(1).all():  # Some variable has no state left.
            self.bound = math.inf
        while self.gap and self._seconds:
            self._is_open &= costs <= self.loss
            largest = costs[self._is_open].max(initial=0.0) or 1.0
            self._tighten(largest)
            if self.gap and self._seconds:
                self._branch(largest)
            # A cost above the loss is never paid. It may have hidden the small costs, so solve without it.
            if largest <= self.loss:
                break

    def _tighten(self, largest: float) -> None:
        """Solve the linear relaxation, again and again while cycle inequalities raise its bound."""
        from scipy.sparse import vstack

        random, bounds, patience = np.random.default_rng(0), list[float](), self._seconds / 4
        lasting = len(self.program.at_least.right)
        while self.gap and self._seconds and (relaxed := self._relax(largest)) is not None:
            values, bound = relaxed
            bounds.append(bound)
            earlier = bounds[-1 - _STALLED_ROUNDS] if len(bounds) > _STALLED_ROUNDS else -math.inf
            is_stalled = bound - earlier < _STALLED_SHARE * bound or self._seconds < patience
            if is_stalled or not (self.gap and len(self.program.links.columns)):
                return
            cycles, right = violated_cycles(self.program.links, values, random)
            if not len(right):
                return
            kept = self._at_least @ values < self._right + 0.5  # Rows that are far from tight only cost time.
            kept[:lasting] = True
            self._at_least = vstack([self._at_least[np.flatnonzero(kept)], cycles], "csr")
            self._right = np.concatenate([self._right[kept], right])

    def _relax(self, largest: float) -> tuple[np.ndarray, float] | None:
        """The columns' values and the bound, with columns allowed anywhere from 0 to 1."""
        from scipy.optimize import linprog

        costs, equal, at_least = self._open_part(largest)
        equal_to = self.program.equal.right
        found = linprog(
            costs, -at_least, -self._right, equal, equal_to, (0, 1), options={"time_limit": self._seconds}
        )
        values = self._take(found)
        if found.status != _OPTIMAL:
            return None
        # Any multipliers give a bound, however inexact they are, if those of the inequalities are positive.
        free, positive = found.eqlin.marginals, np.maximum(-found.ineqlin.marginals, 0.0)
        rounding = _ROUNDING * (costs + np.abs(free) @ abs(equal) + positive @ abs(at_least))
        reduced = (costs - free @ equal - positive @ at_least - rounding) / _LARGEST_COST * largest
        bound = math.fsum([*free * equal_to, *positive * self._right]) / _LARGEST_COST * largest
        bound += reduced.clip(max=0).sum()
        self.bound = max(self.bound, bound)
        # A state that has a column at 1 loses at least the bound plus that column's reduced cost.
        self._is_open[self._is_open] = bound + reduced <= self.loss + 1e-9 * (self.loss + largest)
        return values, bound

    def _branch(self, largest: float) -> None:
        from scipy.optimize import milp

        costs, equal, at_least = self._open_part(largest)
        equal_to = self.program.equal.right
        # Whole states make the other columns whole. With whole links HiGHS can round its bound up as well.
        is_whole = np.zeros(len(self._is_open), bool)
        is_whole[self.program.chosen] = is_whole[self.program.links.columns] = True
        found = milp(
            costs,
            integrality=is_whole[self._is_open],
            bounds=(0, 1),
            constraints=[(equal, equal_to, equal_to), (at_least, self._right, math.inf)],
            options={"time_limit": self._seconds, "mip_rel_gap": 0.0},
        )
        self._take(found)
        if found.status in (_OPTIMAL, _OUT_OF_TIME) and found.mip_dual_bound is not None:
            self.bound = max(self.bound, (found.mip_dual_bound - _SOLVER_GAP) / _LARGEST_COST * largest)

    def _open_part(self, largest: float) -> tuple[np.ndarray, Any, Any]:
        """The scaled costs and the two matrices, for the columns that are not known to be 0."""
        columns = np.flatnonzero(self._is_open)
        costs = self.program.costs[columns] / largest * _LARGEST_COST
        return costs, self._equal[:, columns], self._at_least[:, columns]

    def _take(self, found: Any) -> np.ndarray:
        """Keep the state nearest to a solution if it is the best so far, and give all the columns' values."""
        values = np.zeros(len(self._is_open))
        if found.x is not None:
            values[self._is_open] = found.x
            states = values[self.program.chosen].argmax(1)
            if (loss := self.program.loss(states)) < self.loss:
                self.states, self.loss = states, loss
        elif found.status == _INFEASIBLE and self.loss == math.inf:
            self.bound = math.inf
        return values
