"""A phase that every sweep of the boundary drops is found, and brought back or flagged."""

import math

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchloop
from bench import traps
from bench.accuracy import judge
from bench.climb import climb
from bench.measure import instances
from bench.without import WithoutCheck, WithoutElimination
from tests.boundary.models import rings
from torchloop import Auto, BoundaryMPS, Exact, FactorGraph, Ising, Status, log_partition, marginals
from torchloop.generators import grid
from torchloop.kernels.dispatch import CPU, TORCH
from torchloop.methods.auto.phases import check, splitting
from torchloop.methods.auto.phases.clusters import find_clusters
from torchloop.methods.auto.phases.flips import flip_costs, flip_gains
from torchloop.methods.base import Context
from torchloop.methods.boundary.states.walk import draw, guide
from torchloop.methods.search.scores import score
from torchloop.nn import ImageGrid
from torchloop.potentials import IsingPotentials

COLD, MILD, WIDE = rings(16, 4), rings(16, 6, tie=2.0, join=0.5, field=3.0), rings(32, 4)
# Small enough for quick tests, and bonds 4 and 6 agree on a value that is 8 nats off.
SMALL, REPAIRING = rings(12, 2, field=7.0), WithoutElimination(1e-4)


def stacked(*models):
    return Ising(
        models[0].plan, *map(torch.stack, zip(*(each.flat_parameters for each in models), strict=True))
    )


@pytest.mark.parametrize(
    ("model", "method", "log_z"),
    [
        (COLD, Auto(1e-6), 5159.000653),
        (COLD, WithoutElimination(1e-6), 5159.000653),
        (MILD, Auto(1e-3), 537.576985),
        (MILD, WithoutElimination(1e-3), 537.576985),
        (WIDE, Auto(1e-6), 20559.001016),
    ],
)
def test_nested_rings_are_right_though_the_sweeps_agree_on_a_wrong_value(model, method, log_z):
    fooled, found = log_partition(model, WithoutCheck(method.max_error)), marginals(model, method)
    assert fooled.ok and log_z - fooled.log_z > 10 * method.max_error
    assert found.ok and abs(found.result.log_z - log_z) < method.max_error
    if model is COLD:
        assert found.variables[68] == pytest.approx(0.00038, abs=2e-6)


def test_a_repaired_instance_has_the_right_marginals(engine):
    assert log_partition(SMALL, Exact()).log_z - log_partition(SMALL, WithoutCheck(1e-4)).log_z > 7
    found, exact = marginals(SMALL, REPAIRING, engine=engine), marginals(SMALL, Exact())
    assert_close(found.result.log_z, exact.result.log_z, atol=1e-4, rtol=0)
    assert_close((found.variables, found.factors), (exact.variables, exact.factors), atol=1e-4, rtol=0)


@pytest.mark.parametrize("method", [WithoutElimination(1e-6), WithoutElimination()])
def test_observables_and_correlations_count_the_phase(method):
    found, exact = (torchloop.observables(SMALL, each) for each in (method, Exact()))
    assert_close(vars(found), vars(exact), atol=2e-3, rtol=1e-3)
    found, exact = (torchloop.correlations(SMALL, 0, each) for each in (method, Exact()))
    assert_close(vars(found), vars(exact), atol=1e-4, rtol=0)


@pytest.mark.parametrize("is_hard", [False, True])
def test_samples_come_from_both_phases_in_proportion(is_hard):
    model, count = rings(12, 2, field=7.0, excess=0.05), 4000
    if is_hard:
        tables = model.couplings[:, None, None] * torch.tensor([[1.0, -1], [-1, 1]])
        unary = torch.stack([-model.fields, model.fields], 1)
        model = FactorGraph(model.plan, tables.masked_fill(tables < -10, -math.inf), unary)
    exact, generator = marginals(model, Exact()), torch.Generator().manual_seed(0)
    fooled, drawn = (
        torchloop.sample(model, count, each, generator=generator) for each in (WithoutCheck(1e-4), REPAIRING)
    )
    assert (fooled.states.double().mean(0) - exact.variables).abs().max() > 0.5 > exact.variables.min() > 0.2
    assert drawn.ok and drawn.effective_size > 0.999 * count and model.score(drawn.states).isfinite().all()
    assert_close(drawn.states.double().mean(0), exact.variables, atol=0.03, rtol=0)
    assert_close(drawn.log_weight.logsumexp(0) - math.log(count), exact.result.log_z, atol=1e-3, rtol=0)


def test_a_phase_that_cannot_be_brought_back_is_flagged(monkeypatch):
    monkeypatch.setattr(splitting, "MOST_PARTS", 1)
    result = log_partition(SMALL, REPAIRING, on_failure="ignore")
    assert result.status == Status.INACCURATE and result.error_estimate > 8
    assert log_partition(SMALL, WithoutElimination()).error_estimate > 8
    assert torchloop.sample(SMALL, 2, WithoutElimination(), on_failure="ignore").status == Status.INACCURATE


@pytest.mark.parametrize(
    ("kind", "count", "seed"),
    [(traps.hard, 8, 3), (traps.rigid, 8, 3), (traps.noisy, 8, 3), (traps.plaquettes, 16, 0)],
)
def test_no_trap_is_ok_and_wrong(kind, count, seed):
    (trap,) = traps.traps(kind, traps.squares, 16, count, seed)
    fooled = log_partition(trap.model, WithoutCheck(1e-2), on_failure="ignore")
    found = marginals(trap.model, WithoutElimination(1e-2), on_failure="ignore")
    assert (fooled.ok & (trap.log_z - fooled.log_z > 1e-2) & found.ok).any()
    assert_close(found.result.log_z[found.ok], trap.log_z[found.ok], atol=1e-2, rtol=0)
    assert_close(found.variables[found.ok], trap.marginals[found.ok], atol=1e-2, rtol=0)


def test_a_ring_is_found_though_its_corners_are_tied_more_strongly_to_the_next():
    model = stacked(*(rings(12, 3, tie=12.0, join=6.6, excess=excess) for excess in (0.5, -0.3)))
    exact = log_partition(model, Exact()).log_z
    assert (exact - log_partition(model, WithoutCheck(1e-4)).log_z > 5e-3).all()
    assert_close(log_partition(model, REPAIRING).log_z, exact, atol=1e-4, rtol=0)


def test_cheap_phases_that_crowd_each_other_out_are_counted():
    model = rings(16, 6, tie=2.5, join=0.125, field=2.0)
    exact = log_partition(model, Exact()).log_z
    assert exact - log_partition(model, WithoutCheck(1e-3)).log_z > 0.05
    assert abs(log_partition(model, WithoutElimination(1e-2)).log_z - exact) < 1e-2


def test_a_phase_is_found_behind_a_tie_between_two_others():
    """One of these has an outer region that is up or down with equal chances, so its means show no gain."""
    fooled = 0
    for model, log_z, _ in traps.traps(traps.noisy, traps.diamonds, 12, 128, 0):
        plain = log_partition(model, WithoutCheck(1e-6), on_failure="ignore")
        if len(rows := (plain.ok & (log_z - plain.log_z > 1e-6)).nonzero()[:, 0]):
            own, fooled = Ising(model.plan, model.couplings[rows], model.fields[rows]), fooled + len(rows)
            assert_close(log_partition(own, WithoutElimination(1e-6)).log_z, log_z[rows], atol=1e-6, rtol=0)
    assert fooled


def test_a_larger_bond_finds_a_mild_phase_that_no_state_has_shown(monkeypatch):
    monkeypatch.setattr(check, "_MISMATCH", math.inf)
    monkeypatch.setattr(splitting, "MOST_PARTS", 1)
    assert log_partition(MILD, WithoutElimination(1e-3), on_failure="ignore").status == Status.INACCURATE


@pytest.mark.parametrize(
    "kind", [traps.rigid, traps.eight_connected, traps.observed, traps.hard, traps.plaquettes, traps.soft]
)
def test_what_a_traps_structure_says_is_true(kind):
    for shape in (traps.spirals, traps.combs, traps.islands):
        (trap,) = traps.traps(kind, shape, 10, 2, 0)
        assert_close(trap[1:], traps.eliminated(trap.model)[1:], atol=1e-9, rtol=0)


def test_the_search_for_failures_wins_when_the_check_is_blind(monkeypatch):
    monkeypatch.setattr(splitting, "is_warm", lambda _, costs: costs.fields.isfinite().all(1))
    *_, reached = climb(12, 1e-2, 8, 3, 0, 1 << 23)
    assert judge(traps.eliminated(reached), 1e-2, None)["wrong"] > 0
    monkeypatch.undo()
    assert judge(traps.eliminated(reached), 1e-2, None)["wrong"] == 0


def test_the_answer_repeats_in_any_batch_and_draws_no_random_number():
    warm = instances(SMALL.plan, 1)
    others = [Ising(SMALL.plan, warm.couplings[0], warm.fields[0]), rings(12, 3, field=7.0)]
    broken, state = Ising(SMALL.plan, SMALL.couplings * math.nan, SMALL.fields), torch.get_rng_state()
    alone = marginals(SMALL, REPAIRING)
    among = marginals(stacked(*others, broken, SMALL), REPAIRING, on_failure="ignore")
    assert among.ok.tolist() == [True, True, False, True] and torch.equal(state, torch.get_rng_state())
    assert_close(
        (among.result.log_z[3], among.variables[3]), (alone.result.log_z, alone.variables), atol=1e-11, rtol=0
    )
    assert torch.equal(marginals(SMALL, REPAIRING).variables, alone.variables)


def test_warm_instances_are_not_searched(monkeypatch):
    monkeypatch.setattr(splitting, "PhaseCheck", None)
    assert log_partition(instances(grid(16), 32), Auto(1e-6)).ok.all()


def test_draws_from_a_named_bond_are_flagged_when_its_estimate_is_large():
    model = instances(grid(16), 4, beta=60)
    estimates = log_partition(model, BoundaryMPS(16), on_failure="ignore").error_estimate
    drawn = torchloop.sample(model, 4, BoundaryMPS(16), on_failure="ignore")
    assert ((estimates > 100) & estimates.isfinite()).any() and not drawn.ok[estimates > 100].any()
    assert torchloop.sample(instances(grid(16), 4), 4, BoundaryMPS(16)).ok.all()


def potentials_of(model):
    return IsingPotentials(
        model.plan.structure, torch.zeros(len(model.fields)).double(), model.fields, model.couplings
    )


@pytest.mark.parametrize("engine", [TORCH, CPU])
@pytest.mark.parametrize("connectivity", [4, 8])
def test_a_state_that_is_forced_has_the_weight_that_it_has_when_drawn(engine, connectivity):
    potentials = potentials_of(instances(ImageGrid(4, 5, connectivity).plan, 2, beta=2))
    guiding = guide(potentials, BoundaryMPS(2), Context(engine))
    noise = torch.rand(20, 2, 19, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    states, log_weight = draw[engine](guiding, noise)
    assert log_weight.std(1).min() > 1e-3
    assert_close(draw[engine](guiding, states.double(), True), (states, log_weight))


@pytest.mark.parametrize("as_tables", [False, True])
@pytest.mark.parametrize("linkage", ["total", "strongest"])
def test_a_clusters_cost_is_what_flipping_it_takes_off_the_score(as_tables, linkage):
    model = instances(grid(7), 3, beta=4)
    potentials, state = potentials_of(model), torchloop.most_likely(model).states
    found = marginals(model.condition(state), Exact())
    gradient = (
        found.factors.flatten(1) if as_tables else (2 * state - 1)[:, np.array(model.plan.scopes)].prod(2)
    )
    given = potentials.as_tables() if as_tables else potentials
    gradient = torch.cat([2.0 * state - 1, gradient], 1).double()
    terms = flip_costs(given, gradient)
    clusters = find_clusters(
        given.structure, terms, flip_gains(given, gradient, Context(TORCH)), terms.weights, linkage
    )
    members, is_used = (
        clusters.members(torch.arange(3)[:, None], torch.arange(98)[None]),
        clusters.cost.isfinite(),
    )
    usual = state.T.bool()[:, :, None]
    costs = score(potentials, usual) - score(potentials, usual ^ members.permute(2, 0, 1))
    assert members.sum(2)[is_used].max() > 20
    assert_close(clusters.cost[is_used], costs[is_used], atol=1e-3, rtol=0)
