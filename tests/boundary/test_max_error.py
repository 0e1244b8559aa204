import math
import pickle
import warnings

import networkx as nx
import numpy as np
import pytest
import torch
from torch.testing import assert_close

from bench.families import all_families, bayes_nets, stripes
from bench.measure import instances
from bench.without import WithoutElimination
from tests.boundary.models import BANDS_LOG_Z, bands, ferromagnet, spin_variance
from tests.oracles import random_ising
from torchloop import (
    BP,
    Auto,
    BoundaryMPS,
    Exact,
    InferenceWarning,
    Ising,
    Status,
    TorchloopError,
    log_partition,
    log_prob,
    marginals,
)
from torchloop.generators import grid
from torchloop.methods.boundary.route import Boundary
from torchloop.nn import ImageGrid, LearnableIsing

CHECKED, WIDE = Auto(max_error=1e-4), grid(28)


@pytest.mark.parametrize("max_error", [1e-2, 1e-6])
def test_what_is_ok_is_within_max_error(max_error):
    statuses = []
    for name, model in all_families(8, side=8, nodes=40):
        result = log_partition(model, WithoutElimination(max_error), on_failure="ignore")
        error = (result.log_z - log_partition(model, Exact(), on_failure="ignore").log_z).abs()
        assert (
            result.ok.any() and (torch.maximum(error, result.error_estimate)[result.ok] <= max_error).all()
        ), name
        statuses += result.status.tolist()
    assert statuses.count(Status.OK) > 80 and Status.INACCURATE in statuses


@pytest.mark.parametrize("max_error", [1e-2, 1e-6])
def test_phases_that_tie_by_symmetry_are_all_counted(max_error):
    """Sweeps by rows keep one pair of striped phases, and those by columns the other, with the same ln Z."""
    model = stripes(11, np.random.default_rng(0), 16)
    found, exact = (
        marginals(model, each, on_failure="ignore") for each in (WithoutElimination(max_error), Exact())
    )
    fooled = log_partition(model, BoundaryMPS(6), on_failure="ignore")
    assert (exact.result.log_z - fooled.log_z > 0.5 + fooled.error_estimate).any() and found.ok.sum() > 8
    assert_close(found.result.log_z[found.ok], exact.result.log_z[found.ok], atol=max_error, rtol=0)
    assert_close(found.factors[found.ok], exact.factors[found.ok], atol=10 * max_error, rtol=0)


def test_the_walls_between_striped_phases_are_counted():
    plan = ImageGrid(13, 13, connectivity=8).plan
    couplings = torch.tensor([-6.161] * 312 + [-3.1906] * 288, dtype=torch.float64)
    model = Ising(plan, couplings.expand(8, -1))
    result, exact = (
        log_partition(model, WithoutElimination(1e-2)),
        log_partition(Ising(plan, couplings), Exact()),
    )
    assert result.ok.all() and ((result.log_z - exact.log_z).abs() <= result.error_estimate).all()


def test_bonds_stop_rising_at_the_rounding_of_float32(monkeypatch):
    bonds, solve = [], BoundaryMPS.solve
    monkeypatch.setattr(
        BoundaryMPS, "solve", lambda self, *rest: bonds.append(self.bond) or solve(self, *rest)
    )
    torch.set_default_dtype(torch.float64)
    try:
        result = log_partition(
            instances(grid(5), 2),
            WithoutElimination(1e-9),
            engine="torch",
            dtype=torch.float32,
            on_failure="ignore",
        )
    finally:
        torch.set_default_dtype(torch.float32)
    assert (
        bonds == [4, 6]
        and (result.status == Status.INACCURATE).all()
        and (result.error_estimate < 1e-3).all()
    )


def test_each_instance_takes_its_own_route(monkeypatch):
    plan, taken = grid(16), []
    warm, cold = instances(plan, 4, beta=0.3), instances(plan, 4, beta=2)
    fields = torch.cat([0 * cold.fields[:1], warm.fields, cold.fields])
    model = Ising(plan, torch.cat([cold.couplings[:1], warm.couplings, cold.couplings]), fields)
    solve = BoundaryMPS.solve
    monkeypatch.setattr(
        BoundaryMPS, "solve", lambda self, rows, *rest: taken.append(len(rows)) or solve(self, rows, *rest)
    )
    found, exact = marginals(model, Auto(max_error=1e-6)), marginals(model, Exact())
    assert taken[:3] == [8, 8, 4] and found.ok.all() and found.result.method == Auto(max_error=1e-6)
    assert_close(found.result.log_z, exact.result.log_z, atol=1e-6, rtol=0)
    assert_close(found.factors, exact.factors, atol=1e-5, rtol=0)


def test_a_narrow_plan_is_eliminated_and_has_an_estimate():
    for method in (Auto(), CHECKED):
        result = log_partition(bands(), method)
        assert (
            result.method == Exact()
            and abs(result.log_z - BANDS_LOG_Z) < 1e-9
            and 0 < result.error_estimate < 1e-10
        )


def test_an_error_below_rounding_is_not_met():
    with pytest.warns(InferenceWarning, match="1 INACCURATE"):
        result = log_partition(bands(), Auto(max_error=1e-20))
    assert abs(result.log_z - BANDS_LOG_Z) < 1e-9


def test_a_wide_torus_is_exact_without_fields_and_inaccurate_with_them():
    model = instances(grid(14, periodic=True), 2)
    model.fields[0] = 0
    result, aimed = log_partition(model, CHECKED, on_failure="ignore"), log_partition(model, Auto())
    assert (
        result.status.tolist() == [Status.OK, Status.INACCURATE]
        and aimed.ok.all()
        and "approximate" in aimed.notice
    )
    assert_close(result.log_z, aimed.log_z)
    for each in (result, aimed):
        assert each.error_estimate[0] < 1e-9 and each.error_estimate[1] == math.inf
    with pytest.warns(InferenceWarning, match="gradients are NaN"):
        assert math.isnan(
            spin_variance(
                Ising(model.plan, model.couplings[0]), lambda each: log_partition(each, CHECKED).log_z
            )
        )


def test_a_dense_graph_gets_bps_value_and_is_inaccurate():
    model = random_ising(nx.complete_graph(40), coupling=0.05)
    result = log_partition(model, CHECKED, on_failure="ignore")
    assert result.status == Status.INACCURATE and result.log_z == log_partition(model, BP()).log_z


def test_without_a_number_a_miss_shows_only_in_the_estimate(monkeypatch):
    monkeypatch.setattr(Boundary, "serves", lambda self, *_: self.contraction.bond <= 6)
    model = instances(WIDE, 8, beta=2)
    aimed, required = log_partition(model, Auto()), log_partition(model, Auto(1e-6), on_failure="ignore")
    assert (
        aimed.ok.all()
        and (aimed.error_estimate > 1e-6).all()
        and (required.status == Status.INACCURATE).all()
    )
    assert torch.equal(required.log_z, log_partition(model, BoundaryMPS(6)).log_z)


@pytest.mark.parametrize("method", [Auto(), CHECKED])
def test_the_susceptibility_does_not_come_from_the_pfaffian(method):
    variance = spin_variance(ferromagnet(32, 2.6), lambda model: log_partition(model, method).log_z)
    assert variance / (1024 * 2.6) == pytest.approx(9.676, abs=1e-3)


def test_without_fields_a_hessian_joins_the_pfaffian_and_the_boundary():
    model = random_ising(grid(3), field=0.0)

    def hessian(method):
        def function(flat):
            return log_partition(Ising(model.plan, *flat.split([12, 9])), method).log_z

        return torch.func.jacrev(torch.func.jacrev(function))(torch.cat(model.flat_parameters))

    assert_close(hessian(WithoutElimination(1e-8)), hessian(Exact()), atol=1e-9, rtol=0)


def test_a_deterministic_bayes_net_has_a_probability_below_one():
    model = bayes_nets(10, np.random.default_rng(0), 8)
    exact, result = (
        log_partition(model, each, on_failure="ignore") for each in (Exact(), WithoutElimination(1e-4))
    )
    assert exact.ok.any() and torch.equal(result.ok, exact.ok) and (exact.log_z < 1e-12).all()
    assert_close(result.log_z[exact.ok], exact.log_z[exact.ok], atol=1e-4, rtol=0)


def test_training_to_a_cold_model_reports_the_exact_loss():
    axis = torch.arange(12.0) - 5.5
    discs = torch.stack([torch.hypot(axis[:, None] - shift, axis) < 3.5 for shift in (-1, 0, 1, 2)]).flatten(
        1
    )
    module = LearnableIsing(grid(12), WithoutElimination(1e-4), dtype=torch.float64)
    optimiser = torch.optim.Adam(module.parameters(), lr=0.2)
    for _ in range(50):
        optimiser.zero_grad()
        (-module(discs).mean()).backward()
        optimiser.step()
    assert module.couplings.max() > 2
    assert_close(module(discs), log_prob(module.model(), discs, Exact()), atol=1e-4, rtol=0)


@pytest.mark.parametrize("value", [0, -1e-3, math.nan, math.inf, True, "1e-6"])
def test_a_bad_max_error_is_refused(value):
    with pytest.raises(TorchloopError, match="`max_error` is"):
        Auto(max_error=value)


def test_results_and_modules_can_be_stored():
    model = instances(grid(16), 8)
    with warnings.catch_warnings(action="error"):
        result, module = pickle.loads(
            pickle.dumps((log_partition(model, CHECKED), LearnableIsing(model.plan, CHECKED)))
        )
    assert result.method == module.method == CHECKED
