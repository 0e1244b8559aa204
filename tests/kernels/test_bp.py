"""BP's CPU kernels against their definitions, on rows of very different kinds that share lanes."""

import pytest
import torch
from torch.testing import assert_close

from tests.oracles import random_planar_graph
from torchloop import Plan
from torchloop.generators import grid, random_ising
from torchloop.kernels.dispatch import CPU, TORCH
from torchloop.methods.base import Context
from torchloop.methods.bp.newton import newton
from torchloop.methods.bp.phases import leans_attractive
from torchloop.methods.bp.stopping import Sweeps
from torchloop.methods.bp.sweeps import sweep
from torchloop.potentials import IsingPotentials

# A grid whose variables skip the number 0, which therefore has no neighbours.
PLAN = Plan([(i + 1, j + 1) for i, j in grid(5).scopes])
# Scales of the couplings and of the fields: mild, slow, cold, saturated, out of the ratios' reach, and zeros.
KINDS = [(1, 1), (4, 0.1), (8, 1), (1, 200), (1, 3000), (3, 0), (0, 1)]


def mixed_rows(plan=PLAN, repeats=5):
    model = random_ising(plan, repeats * len(KINDS), generator=torch.Generator().manual_seed(0))
    on_couplings, on_fields = torch.tensor(KINDS * repeats, dtype=torch.float64).split(1, 1)
    couplings, fields = model.couplings * on_couplings, model.fields * on_fields
    couplings[::3, ::4] = 0
    return IsingPotentials(plan.structure, torch.zeros_like(fields[:, 0]), fields, couplings)


def assert_rows_stand_alone(together, run):
    for row in range(len(together.messages)):
        assert_close(
            tuple(run(slice(row, row + 1))), [part[row : row + 1] for part in together], rtol=0, atol=0
        )


@pytest.mark.parametrize("max_iter", [1, 30])
def test_sweeps_take_the_same_steps_whatever_shares_their_lanes(max_iter):
    potentials, options = mixed_rows(), Sweeps("sequential", 1e-9, max_iter)
    found = sweep[CPU](potentials, None, options)
    assert_close(found, sweep(potentials, None, options), rtol=0, atol=1e-11)
    assert max_iter == 1 or len(found.iterations.unique()) > 3
    assert not found.messages[KINDS.index((3, 0)) :: len(KINDS)].any()  # the symmetric point, to the last bit
    assert_rows_stand_alone(found, lambda rows: sweep[CPU](potentials.rows(rows), None, options))


def test_newton_takes_the_same_steps_within_each_rows_budget():
    plan = Plan(random_planar_graph(40, 1, keep=1))  # frustrated enough for some searches to get stuck
    potentials, generator = mixed_rows(plan), torch.Generator().manual_seed(0)
    start = 2 * torch.randn(len(potentials), plan.num_messages, generator=generator, dtype=torch.float64)
    steps, before = torch.arange(len(potentials)) % 4 * 5 + 1, start.clone()

    def run(rows, engine=CPU):
        return newton[engine](potentials.rows(rows), start[rows], Context(engine), 1e-9, steps[rows])

    found, plain = run(slice(None)), run(slice(None), TORCH)
    converged, spent = found.residual <= 1e-9, found.iterations == steps
    assert torch.equal(found.iterations, plain.iterations) and torch.equal(converged, plain.residual <= 1e-9)
    assert_close(found.messages[converged], plain.messages[converged], rtol=0, atol=1e-11)
    # On the way a cold row's steps magnify rounding, so there the definition is given the kernel's steps.
    assert_close(found, newton(potentials, start, Context(CPU), 1e-9, steps), rtol=0, atol=1e-9)
    assert (converged & ~spent).any() and (spent & ~converged).any() and (~converged & ~spent).any()
    assert torch.equal(start, before)
    assert_rows_stand_alone(found, run)


def test_the_same_rows_lean_attractive():
    potentials = mixed_rows(grid(12))
    potentials.weights[:, :100] += torch.linspace(0, 1, len(potentials))[:, None]
    expected = leans_attractive(potentials)
    assert torch.equal(leans_attractive[CPU](potentials), expected) and 5 < expected.sum() < len(expected) - 5
