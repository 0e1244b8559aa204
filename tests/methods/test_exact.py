import math

import networkx as nx
import numpy as np
import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck

import torchloop
from tests.oracles import enumerated_log_z, enumerated_marginals, random_factor_graph, random_ising, torus
from torchloop import Exact, FactorGraph, Ising, Plan, Status, TooLargeError, log_partition, marginals
from torchloop.generators import grid, spider_web
from torchloop.methods.exact.plans import contractions
from torchloop.methods.exact.plans.contractions import elimination_order

# No table fits, so only the Pfaffians are left.
BY_PFAFFIANS = Exact(max_bytes=1)


def assert_close(found, expected, atol=1e-10):
    torch.testing.assert_close(found, torch.as_tensor(expected, dtype=found.dtype), atol=atol, rtol=0)


def derivatives(log_z_of, model, direction):
    """ln Z, its gradient, and the product of its Hessian with ``direction``."""
    leaves = [model.couplings.clone().requires_grad_(), model.fields.clone().requires_grad_()]
    log_z = log_z_of(Ising(model.plan, *leaves))
    gradient = torch.autograd.grad(log_z.sum(), leaves, create_graph=True)
    slope = (gradient[0] * direction.couplings).sum() + (gradient[1] * direction.fields).sum()
    return log_z, *gradient, *torch.autograd.grad(slope, leaves)


def by(method):
    return lambda model: log_partition(model, method).log_z


def on_the_rim(side, batch=(), seed=0):
    model, rim = random_ising(grid(side), batch, seed, coupling=0.8), torch.ones(side, side)
    rim[1:-1, 1:-1] = 0
    return Ising(model.plan, model.couplings, model.fields * rim.flatten())


@pytest.mark.parametrize("seed", range(12))
def test_factor_graphs_with_zeros_match_enumeration(seed):
    model = random_factor_graph(9, seed, (6,), zeros=0.08 * (seed % 4), arities=(0, 1, 2, 3, 4, 7))
    found, expected = marginals(model, Exact(), on_failure="ignore"), enumerated_log_z(model)
    possible = expected.isfinite()
    assert possible.any()
    assert_close(found.result.log_z, expected)
    assert torch.equal(found.result.status, torch.where(possible, Status.OK, Status.IMPOSSIBLE))
    assert_close(found.variables[possible], enumerated_marginals(model)[possible])


@pytest.mark.parametrize("density", [0.02, 0.15, 0.4, 1.0])
@pytest.mark.parametrize("keep_all", [1 << 21, 0])
def test_two_derivatives_match_enumeration_for_warm_and_frozen_rows(density, keep_all, monkeypatch):
    monkeypatch.setattr(contractions, "_KEEP_ALL", keep_all)
    model = random_ising(nx.gnp_random_graph(14, density, seed=1), (3,))
    scale = torch.tensor([[1.0], [1000.0], [0.0]])
    model, direction = Ising(model.plan, model.couplings * scale, model.fields * scale), model
    expected = derivatives(enumerated_log_z, model, direction)
    for found, right in zip(derivatives(by(Exact()), model, direction), expected, strict=True):
        assert_close(found, right, 1e-9)


def test_a_wide_grid_has_the_pfaffians_value_and_derivatives():
    model = random_ising(grid(13), (2,), field=0.0)
    direction = random_ising(model.plan, (2,), seed=1, field=0.0)
    expected = derivatives(by(BY_PFAFFIANS), model, direction)
    for found, right in zip(derivatives(by(Exact()), model, direction), expected, strict=True):
        assert_close(found, right, 1e-9)


def test_derivatives_are_right_beside_zeros():
    model = random_factor_graph(5, 3, zeros=0.2)
    tables = [model.table(factor) for factor in range(model.plan.num_factors)]
    assert any(table.isneginf().any() for table in tables) and enumerated_log_z(model).isfinite()

    def log_z(unary):
        return log_partition(FactorGraph(model.plan, tables, unary), Exact()).log_z

    unary = model.log_unary.clone().requires_grad_()
    assert gradcheck(log_z, unary, fast_mode=True) and gradgradcheck(log_z, unary, fast_mode=True)


def test_a_contradiction_round_a_loop_is_impossible_and_has_zero_gradients():
    unequal = torch.tensor([[-math.inf, 0], [0, -math.inf]], dtype=torch.float64)
    tables = torch.stack([unequal, unequal.flip(0)])[:, None].repeat(1, 3, 1, 1).requires_grad_()
    with pytest.warns(torchloop.InferenceWarning, match="IMPOSSIBLE"):
        result = log_partition(FactorGraph(Plan(nx.cycle_graph(3)), tables), Exact())
    result.log_z.sum().backward()
    assert_close(result.log_z, [-math.inf, math.log(2)])
    assert result.status.tolist() == [Status.IMPOSSIBLE, Status.OK]
    assert_close(tables.grad, torch.stack([torch.zeros(3, 2, 2), torch.eye(2).expand(3, 2, 2) / 2]))


@pytest.mark.parametrize(("side", "coverings"), [(4, 36), (8, 12988816)])
def test_dimer_coverings_are_counted(side, coverings):
    edges = grid(side).scopes
    scopes = [[index for index, edge in enumerate(edges) if node in edge] for node in range(side * side)]
    tables = [np.where(np.indices([2] * len(scope)).sum(0) == 1, 0, -np.inf) for scope in scopes]
    assert_close(log_partition(FactorGraph(Plan(scopes), tables), Exact()).log_z, math.log(coverings))


@pytest.mark.parametrize(
    "graph",
    [nx.wheel_graph(2000), nx.star_graph(3000), nx.cycle_graph(3000), nx.ladder_graph(100)],
    ids=["wheel", "star", "cycle", "ladder"],
)
def test_hubs_and_long_graphs_match_the_pfaffian(graph):
    model = random_ising(graph, (2,), field=0.0)
    found, expected = marginals(model, Exact()), marginals(model, BY_PFAFFIANS)
    assert_close(found.result.log_z, expected.result.log_z, 1e-9)
    assert_close(found.factors, expected.factors)


def test_many_tables_that_meet_in_one_neither_overflow_nor_underflow():
    plan, couplings = Plan(nx.complete_bipartite_graph(4, 1100)), torch.tensor([[0.0], [2.0]]).double()
    sums = torch.tensor([-4, -2, 0, 2, 4]) * couplings
    expected = (torch.tensor([1.0, 4, 6, 4, 1]).double().log() + 1100 * (2 * sums.cosh()).log()).logsumexp(1)
    assert_close(log_partition(Ising(plan, couplings.expand(2, 4400)), Exact()).log_z, expected, 1e-9)


@pytest.mark.parametrize("side", [10, 18])
def test_a_grid_has_its_side_as_width_however_it_is_numbered(side):
    shuffled = np.random.default_rng(0).permutation(side * side)[np.array(grid(side).scopes)]
    assert elimination_order(Plan(shuffled).structure).width == side


@pytest.mark.parametrize(("rows", "columns", "width"), [(12, 12, 14), (13, 16, 16), (20, 20, 22)])
def test_variables_on_a_lattices_edges_are_swept_along_a_side(rows, columns, width):
    edges = np.random.default_rng(0).permutation(grid(rows, columns).scopes)
    plan = Plan([np.flatnonzero((edges == vertex).any(1)).tolist() for vertex in range(rows * columns)])
    assert elimination_order(plan.structure).width <= width


def test_a_spider_web_is_swept_round_its_hub():
    assert elimination_order(spider_web(40).structure).width <= 19


def test_single_precision_holds_for_warm_and_frozen_rows():
    model = random_ising(grid(6), (2,))
    model = Ising(model.plan, model.couplings * torch.tensor([[1.0], [40.0]]), model.fields)
    found = log_partition(model, Exact(), engine="torch", dtype=torch.float32).log_z
    torch.testing.assert_close(found, log_partition(model, Exact()).log_z, rtol=1e-6, atol=0)


def test_a_wide_model_is_refused_with_its_width_and_bytes():
    with pytest.raises(TooLargeError, match=r"width 80 .* 2\^83 bytes"):
        log_partition(random_ising(grid(80)), Exact())
    with pytest.raises(TooLargeError, match=r"width 10 .* bytes; `max_bytes` is 1,000"):
        log_partition(random_ising(grid(10)), Exact(max_bytes=1000))
    with pytest.raises(torchloop.TorchloopError, match="max_bytes"):
        Exact(max_bytes=0)


def test_a_planar_subgraph_is_never_passed_off_as_exact():
    model = random_ising(Plan(nx.complete_graph(8), nonplanar="subgraph"), field=0.0)
    with pytest.raises(TooLargeError):
        log_partition(model, BY_PFAFFIANS)


def test_the_critical_torus_has_kaufmans_value(engine):
    plan = torus(64 if engine == "fused" else 16)
    couplings = torch.full((plan.num_factors,), math.log(1 + math.sqrt(2)) / 2, dtype=torch.float64)
    expected = 3808.6722834198094 if engine == "fused" else 238.64225663513292
    assert_close(log_partition(Ising(plan, couplings), Exact(), engine=engine).log_z, expected, 1e-9)


@pytest.mark.parametrize("kind", ["gaussian", "equal sizes", "diluted", "faint"])
def test_fields_on_a_face_give_every_marginal(kind, engine):
    model = on_the_rim(7, (2,))
    couplings = {
        "gaussian": model.couplings,
        "equal sizes": model.couplings.sign(),
        "diluted": model.couplings * (model.couplings.abs() > 0.3),
        "faint": model.couplings * 1e-12,
    }[kind]
    model = Ising(model.plan, couplings, model.fields.sign())
    found, expected = marginals(model, BY_PFAFFIANS, engine=engine), marginals(model, Exact())
    assert found.ok.all()
    assert_close(found.result.log_z, expected.result.log_z)
    assert_close(found.factors, expected.factors, 1e-9)


def test_each_instance_may_have_its_own_face_or_observed_variable():
    model, fields = random_ising(grid(6), (4,)), torch.zeros(4, 36, dtype=torch.float64)
    fields[0, [7, 8, 13, 14]], fields[1, [21, 22, 27, 28]] = 0.4, -0.7
    evidence = torch.full((4, 36), -1)
    evidence[2, 15] = 1
    model = Ising(model.plan, model.couplings, fields).condition(evidence)
    found, expected = marginals(model, BY_PFAFFIANS), marginals(model, Exact())
    assert_close(found.result.log_z, expected.result.log_z)
    assert_close(found.factors, expected.factors, 1e-9)


@pytest.mark.parametrize("method", [BY_PFAFFIANS, Exact()])
def test_cold_instances_have_exact_values_and_marginals(method):
    model, strengths = on_the_rim(15 if method == Exact() else 8, (3,)), torch.tensor([[1.5], [6], [6]])
    model = Ising(model.plan, strengths * model.couplings.sign(), model.fields)
    # A field too faint to matter, off the face, forces elimination.
    forced = Ising(model.plan, model.couplings, model.fields + 1e-200)
    found, expected = marginals(model, method, on_failure="ignore"), marginals(forced, Exact())
    assert found.result.ok.all()
    assert_close(found.result.log_z, expected.result.log_z, 1e-9)
    assert found.ok.all()
    assert_close(found.variables, expected.variables, 1e-8)


def test_second_derivatives_that_pfaffians_lack_raise():
    direction = random_ising(grid(4))
    for model in (random_ising(direction.plan, field=0.0), on_the_rim(4)):
        with pytest.raises(TooLargeError, match="second derivative"):
            derivatives(by(BY_PFAFFIANS), model, direction)


def test_an_outerplanar_model_has_all_second_derivatives_by_pfaffians():
    model, direction = random_ising(grid(2, 5)), random_ising(grid(2, 5), seed=1)
    expected = derivatives(enumerated_log_z, model, direction)
    for found, right in zip(derivatives(by(BY_PFAFFIANS), model, direction), expected, strict=True):
        assert_close(found, right)


@pytest.mark.parametrize("method", [Exact(), BY_PFAFFIANS])
@pytest.mark.parametrize(("count", "batch"), [(0, (2,)), (1, ()), (20, (2, 3)), (3, (0,))])
def test_variables_without_edges_are_independent(count, batch, method):
    model = random_ising(nx.empty_graph(count), batch)
    found = marginals(model, method)
    assert_close(found.result.log_z, (2 * model.fields.cosh()).log().sum(-1))
    assert_close(found.variables, torch.sigmoid(2 * model.fields))
