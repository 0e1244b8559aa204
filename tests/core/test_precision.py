"""Cold, frustrated instances are right or flagged, and surfaces take 4^g Pfaffians."""

import math
import random

import networkx as nx
import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchloop
from tests.oracles import enumerated_log_z, random_ising, torus
from torchloop import BP, Exact, Ising, Pfaffian, Plan, Status, log_partition
from torchloop.generators import grid


@pytest.mark.parametrize("strength", [20, 400])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_cold_triangles(strength, dtype, engine):
    couplings = torch.full((3,), -strength, dtype=dtype, requires_grad=True)
    log_z = log_partition(Ising(Plan(nx.cycle_graph(3)), couplings), engine=engine, on_failure="raise").log_z
    assert_close(
        log_z, torch.tensor(strength + math.log(6), dtype=dtype), rtol=4 * torch.finfo(dtype).eps, atol=0
    )
    assert_close(torch.autograd.grad(log_z, couplings)[0], torch.full((3,), -1 / 3, dtype=dtype))


def test_couplings_at_the_ends_of_a_doubles_range(engine):
    # Near 185 the square of 1 - tanh J is subnormal, and near 365 that difference itself is.
    plan, random = Plan(nx.wheel_graph(5)), np.random.default_rng(0)
    sizes = random.choice([0, 5e-324, 1e-160, 0.7, 19, 185, 365, 740], (40, plan.num_factors))
    couplings = torch.tensor(sizes * random.choice([-1, 1], sizes.shape), requires_grad=True)
    model = Ising(plan, couplings)
    both = log_partition(model, engine=engine, on_failure="raise").log_z, enumerated_log_z(model)
    assert_close(
        *((log_z, torch.autograd.grad(log_z.sum(), couplings)[0]) for log_z in both), rtol=0, atol=1e-9
    )


@pytest.mark.parametrize("strength", [1, 3, 8, 30])
def test_cold_spin_glasses(strength):
    model = random_ising(grid(10), (2,), seed=strength)
    model = Ising(model.plan, strength * model.couplings.sign())
    assert_close(
        log_partition(model, on_failure="raise").log_z, log_partition(model, Exact()).log_z, rtol=0, atol=1e-9
    )


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-9), (torch.float32, 2e-3)])
def test_without_host_reads_lost_precision_is_flagged(dtype, tolerance):
    signs = random_ising(grid(6), (300,)).couplings.sign()
    model = Ising(grid(6), torch.linspace(0.1, 9, 300, dtype=torch.float64)[:, None] * signs)
    result = log_partition(model, Pfaffian(bp=BP(sweeps=1)), engine="torch", dtype=dtype, on_failure="ignore")
    assert result.ok[:30].all() and (result.status == Status.PRECISION_LOST).sum() > 100
    assert result.log_z.isfinite().all()
    assert_close(
        result.log_z[result.ok], log_partition(model, Exact()).log_z[result.ok], rtol=0, atol=tolerance
    )


def test_a_long_domain_wall_cancels_without_any_tiny_pivot():
    # Antiferromagnetic bonds along the middle half of a horizontal cut frustrate two distant plaquettes.
    plan, side = grid(14, 60), 60
    crossing = [
        low // side == 6 and high - low == side and 15 <= low % side < 45 for low, high in plan.scopes
    ]
    model = Ising(plan, 1 - 2 * np.array(crossing, dtype=float))
    assert_close(
        log_partition(model, on_failure="raise").log_z, log_partition(model, Exact()).log_z, rtol=0, atol=1e-9
    )


def test_what_is_too_costly_to_redo_is_flagged(monkeypatch):
    monkeypatch.setattr("torchloop.methods.pfaffian.beyond_float64._MAX_SECONDS", 0)
    result = log_partition(Ising(Plan(nx.cycle_graph(3)), [[-400.0] * 3, [-1.0] * 3]), on_failure="ignore")
    assert result.status.tolist() == [Status.PRECISION_LOST, Status.OK]


def shuffled(graph, seed):
    edges = list(graph.edges)
    random.Random(seed).shuffle(edges)
    return nx.Graph(edges)


@pytest.mark.parametrize("sides", [(3, 3), (3, 4), (4, 4), (3, 5), (2, 5)])
def test_small_tori_are_exact_however_numbered(sides, engine):
    model = random_ising(shuffled(nx.grid_2d_graph(*sides, periodic=True), 0), (4,), coupling=1, field=0)
    model.couplings[3] *= 10
    assert model.plan.is_embeddable
    assert_close(
        log_partition(model, engine=engine, on_failure="raise").log_z,
        enumerated_log_z(model),
        rtol=0,
        atol=1e-10,
    )


KAUFMAN = {4: 15.521915458755283, 8: 60.14178078906915, 16: 238.64225663513292, 64: 3808.6722834198094}


@pytest.mark.parametrize("side", KAUFMAN)
def test_critical_ferromagnetic_tori(side):
    model = Ising(torus(side), [math.log(1 + math.sqrt(2)) / 2] * (2 * side * side))
    assert log_partition(model, on_failure="raise").log_z.item() == pytest.approx(KAUFMAN[side], rel=1e-12)


@pytest.mark.parametrize(
    ("name", "header", "first", "beta", "expected"),
    [
        ("torus_5x5_pmJ_3", 0, 0, 10, 342.07944154167984),
        ("torus_5x6_gaussian_1", 0, 0, 1, 41.78026361134092),
        ("G11", 1, 1, -1, 1187.105492399484),
        ("G11", 1, 1, -10, 11004.513705795642),
    ],
)
def test_published_tori(name, header, first, beta, expected, data_dir, engine):
    rows = np.loadtxt(data_dir / f"edge_lists/{name}.txt", skiprows=header)
    model = Ising(Plan(rows[:, :2].astype(int) - first), beta * rows[:, 2])
    assert log_partition(model, engine=engine, on_failure="raise").log_z.item() == pytest.approx(
        expected, rel=1e-10
    )


@pytest.mark.parametrize("seed", range(6))
def test_any_rotation_system_of_low_genus_is_exact(seed, engine):
    graph = [nx.complete_graph(5), nx.complete_bipartite_graph(3, 4), nx.petersen_graph()][seed % 3]
    graph = nx.disjoint_union(graph, nx.complete_graph(4) if seed > 2 else nx.path_graph(2))
    embedding = {
        node: random.Random(seed + node).sample(list(graph[node]), graph.degree(node)) for node in graph
    }
    model = random_ising(Plan(graph, embedding=embedding), (2,), seed, field=0)
    assert not model.plan.is_planar
    assert_close(log_partition(model, engine=engine).log_z, enumerated_log_z(model), rtol=0, atol=1e-10)


def test_a_high_genus_is_refused():
    graph = nx.complete_graph(12)
    model = random_ising(Plan(graph, embedding={node: list(graph[node]) for node in graph}))
    with pytest.raises(torchloop.TooLargeError, match="`embedding` has genus"):
        log_partition(model)
