"""One elimination serves a surface's Pfaffians, and a ferromagnet needs no extra precision."""

import math

import mpmath
import networkx as nx
import numpy as np
import pytest
import torch
from torch.testing import assert_close

from bench.cold import log_z_in_logs
from bench.tori import closed_form
from tests.oracles import enumerated_log_z, random_ising, torus
from torchloop import BP, Exact, Ising, Pfaffian, Plan, log_partition
from torchloop.generators import grid
from torchloop.methods.pfaffian.by_states import correction_by_states
from torchloop.methods.pfaffian.by_walls import correction_by_walls
from torchloop.planning.skew_matrix import skew_matrix

CRITICAL = math.log(1 + math.sqrt(2)) / 2


@pytest.fixture
def one_run(monkeypatch):
    """No rerun and no wider precision."""
    for name in ("beyond_float64.eliminate_extended", "correction.rounding_noise"):
        monkeypatch.setattr(f"torchloop.methods.pfaffian.{name}", None)


def uniform(plan, couplings):
    return Ising(
        plan, torch.as_tensor(couplings, dtype=torch.float64)[..., None].expand(-1, plan.num_factors)
    )


@pytest.mark.parametrize("sides", [(3, 3), (3, 4), (4, 3), (4, 4)])
def test_the_closed_form_is_the_sum_over_states(sides):
    couplings = [-2.0, -0.3, 0.3, 2.0]
    expected = enumerated_log_z(uniform(grid(*sides, periodic=True), couplings)).tolist()
    assert [float(closed_form(*sides, coupling)) for coupling in couplings] == pytest.approx(
        expected, rel=1e-13
    )


@pytest.mark.parametrize("sides", [(4, 4), (5, 7), (16, 16)])
def test_unfrustrated_tori_take_one_run_at_any_temperature(sides, engine, one_run):
    couplings = [0.1, CRITICAL, 0.6, 1.0, 5.0, 40.0] + [-CRITICAL, -5.0] * (sides[0] % 2 == 0)
    result = log_partition(uniform(grid(*sides, periodic=True), couplings), engine=engine, on_failure="raise")
    expected = [float(closed_form(*sides, coupling)) for coupling in couplings]
    assert result.log_z.tolist() == pytest.approx(expected, rel=1e-13)


def test_a_large_cold_antiferromagnet_takes_one_run(one_run):
    result = log_partition(uniform(grid(50, 60, periodic=True), [-1.0]), on_failure="raise")
    assert result.log_z.item() == pytest.approx(6001.737998, abs=1e-6)


def test_a_long_ferromagnet_of_weakly_joined_rings_takes_one_run(one_run):
    plan = grid(4, 300, periodic=True)
    along = torch.tensor([0.6, 2.0, 5.0, 10.0, 40.0], dtype=torch.float64)[:, None]
    couplings = torch.where(torch.arange(plan.num_factors) % 2 == 0, along, along / 100).requires_grad_()
    model = Ising(plan, couplings)
    found, expected = log_partition(model).log_z, log_partition(model.to_factor_graph(), Exact()).log_z
    assert_close(found, expected, rtol=1e-13, atol=0)
    slopes = [torch.autograd.grad(log_z.sum(), couplings) for log_z in (found, expected)]
    assert_close(*slopes, rtol=0, atol=1e-10)


@pytest.fixture
def no_wide_numbers(monkeypatch):
    for name in ("eliminate_extended", "correction_by_states"):
        monkeypatch.setattr(f"torchloop.methods.pfaffian.beyond_float64.{name}", None)


@pytest.mark.parametrize("sides", [(5, 7), (6, 9), (21, 21)])
def test_odd_antiferromagnets_need_no_wide_numbers(sides, no_wide_numbers):
    couplings = [-0.1, -CRITICAL, -0.6, -1.0, -5.0, -40.0]
    result = log_partition(uniform(grid(*sides, periodic=True), couplings), on_failure="raise")
    assert result.log_z.tolist() == pytest.approx(
        [float(closed_form(*sides, j)) for j in couplings], rel=1e-13
    )


def test_two_derivatives_of_an_odd_antiferromagnet(engine, no_wide_numbers):
    value = torch.tensor([-2.0], dtype=torch.float64, requires_grad=True)
    found = log_partition(uniform(torus(7), value), engine=engine).log_z
    for order in (1, 2):
        (found,) = torch.autograd.grad(found, value, create_graph=order == 1)
        assert found.item() == pytest.approx(
            float(mpmath.diff(lambda j: closed_form(7, 7, j), -2, order)), abs=1e-8
        )


def irregular_torus():
    """With a face and a variable that are large enough to be split, a bridge, and a piece apart."""
    graph = nx.grid_2d_graph(5, 7, periodic=True)
    graph.remove_edges_from([((0, column), (1, column)) for column in range(4)])
    graph.add_edges_from(((row, 5), (row + 1, 6)) for row in range(4))
    graph.add_edges_from(((3, 2), (3, 2, spoke)) for spoke in range(6))
    nx.add_path(graph, [(3, 2, spoke) for spoke in range(6)])
    nx.add_cycle(graph, [(2, 0, corner) for corner in range(3)])
    nx.add_cycle(graph, [(2, 1, corner) for corner in range(3)])
    graph.add_edge((2, 0), (2, 0, 0))
    return graph


def test_walls_of_every_class_on_an_irregular_torus():
    graph, random = irregular_torus(), np.random.default_rng(0)
    structure, places = (
        Plan(nx.convert_node_labels_to_integers(graph)).structure,
        np.array([n[:2] for n in graph]),
    )
    first, second = structure.edges.T
    wraps, spins = np.abs(places[first] - places[second]) > 1, random.choice([-1, 1], (24, len(graph)))
    signs = (
        spins[:, first]
        * spins[:, second]
        * (-1) ** (np.tile([[0, 0], [0, 1], [1, 0], [1, 1]], (6, 1)) @ wraps.T)
    )
    strengths = signs * np.geomspace(2, 1000, 24)[:, None] * random.uniform(0.3, 1, signs.shape)
    strengths[-1, 0] *= -1
    logs, slopes = correction_by_walls(structure, strengths, True)
    expected = correction_by_states(structure, torch.from_numpy(strengths[:-1]), True)
    assert_close((logs[:-1], slopes[:-1]), expected, rtol=1e-13, atol=1e-10)
    assert np.isnan(logs[-1])  # it has frustrated faces


def test_a_diluted_antiferromagnet_takes_walls_too(no_wide_numbers):
    couplings = -6.0 * (random_ising(torus(5), (3,)).couplings < 0.6).double()
    both = []
    for log_z in (lambda J: log_partition(Ising(torus(5), J)).log_z, lambda J: log_z_in_logs(torus(5), J)):
        values = log_z(couplings.requires_grad_())
        both.append((values, torch.autograd.grad(values.sum(), couplings)[0]))
    assert_close(*both, rtol=0, atol=1e-10)


def test_walls_are_refused_where_they_lose_their_digits():
    # At the critical point one twist's Pfaffian vanishes; above it the signs of the pivots mix.
    couplings = -np.append(CRITICAL * (1 + np.geomspace(1e-15, 1, 30)), np.geomspace(1e-8, CRITICAL, 20))
    plan = grid(5, 41, periodic=True)
    logs = correction_by_walls(plan.structure, couplings[:, None].repeat(plan.num_factors, 1), False)[0]
    logs += 205 * np.log(2 * np.cosh(couplings) ** 2)
    kept = np.isfinite(logs)
    assert kept.any() and not kept.all()
    assert logs[kept] == pytest.approx([float(closed_form(5, 41, j)) for j in couplings[kept]], abs=1e-10)


def test_a_cold_ferromagnet_needs_no_host_read_in_single_precision():
    model, method = uniform(torus(8), [0.5, 2.0, 20.0]), Pfaffian(bp=BP(sweeps=1))
    result = log_partition(model, method, engine="torch", dtype=torch.float32, on_failure="raise")
    assert result.log_z.tolist() == pytest.approx(
        [float(closed_form(8, 8, j)) for j in (0.5, 2, 20)], rel=1e-6
    )


@pytest.mark.parametrize("coupling", [CRITICAL, CRITICAL + 1e-9, 1.5])
def test_derivatives_hold_where_one_pfaffian_vanishes(coupling, engine, one_run):
    value = torch.tensor([coupling], dtype=torch.float64, requires_grad=True)
    found = log_partition(uniform(torus(8), value), engine=engine).log_z
    for order in (1, 2, 3):
        (found,) = torch.autograd.grad(found, value, create_graph=True)
        expected = mpmath.diff(lambda j: closed_form(8, 8, j), coupling, order)
        assert found.item() == pytest.approx(float(expected), rel=1e-10, abs=1e-10)


def test_pfaffians_that_are_exactly_zero_keep_their_slopes(engine, one_run):
    # Rigid rings that barely touch: every twist across them cancels to the last bit.
    plan = grid(3, 4, periodic=True)
    couplings = torch.zeros(3, plan.num_factors, dtype=torch.float64)
    couplings[0, 0::2], couplings[1, 1::2], couplings[2, 0:8:2] = 25, 25, 25
    couplings.requires_grad_()
    direction = random_ising(plan, (3,)).couplings

    def derivatives(log_z):
        (plain,) = torch.autograd.grad(log_z.sum(), couplings, retain_graph=True)
        (slopes,) = torch.autograd.grad(log_z.sum(), couplings, create_graph=True)
        return log_z, plain, torch.autograd.grad(slopes, couplings, direction)[0]

    model = Ising(plan, couplings)
    found = derivatives(log_partition(model, engine=engine).log_z)
    assert_close(found, derivatives(enumerated_log_z(model)), rtol=0, atol=1e-11)


def test_the_seam_is_as_short_as_can_be():
    assert skew_matrix(grid(9, 14, periodic=True).structure).seam.shape == (4, 2 * (9 + 14))
