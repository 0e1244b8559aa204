"""``exact``, ``max_error=``, ``ApproximationWarning`` and ``Auto.explain``."""

import math
import warnings
from functools import partial

import networkx as nx
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

import torchloop
from bench.counting import counting
from tests.device.watch import watch
from tests.oracles import enumerated_log_z, random_factor_graph, random_ising
from torchloop import (
    BP,
    ApproximationWarning,
    Auto,
    BoundaryMPS,
    Conditioned,
    Exact,
    Ising,
    Pfaffian,
    PfaffianPairs,
    Plan,
    TorchloopError,
    log_partition,
    marginals,
    nn,
    sample,
)
from torchloop.generators import grid
from torchloop.inference.api import Call
from torchloop.inference.choice import DEFAULT_PFAFFIAN
from torchloop.inference.report import report_approximations

pytestmark = pytest.mark.filterwarnings("error::torchloop.ApproximationWarning")
SMALL, WIDE = grid(3), grid(16)


def half_with_fields(plan):
    model = random_ising(plan, (2,))
    model.fields[1] = 0
    return model


@pytest.mark.parametrize(
    ("method", "expected"),
    [
        (Exact(), [True, True]),
        (Auto(), [True, True]),
        (Conditioned(1, Exact()), [True, True]),
        (Pfaffian(), [False, True]),
        (Pfaffian(2), [False, True]),
        (PfaffianPairs(), [False, True]),
        (Conditioned(1), [False, False]),
        (BP(), [False, False]),
        (BoundaryMPS(2), [False, False]),
    ],
)
def test_exact_is_for_each_instance(method, expected, engine):
    result = log_partition(half_with_fields(SMALL), method, engine=engine)
    assert result.ok.all() and result.exact.tolist() == expected


def test_a_checked_boundary_is_not_exact_but_the_pfaffian_beside_it_is():
    result = log_partition(half_with_fields(WIDE), max_error=1e-6)
    assert result.ok.all() and result.exact.tolist() == [False, True]


def test_an_ordered_fixed_point_is_not_exact_even_without_fields():
    model = Ising(grid(4), 0.6)
    truth, ordered = enumerated_log_z(model), torch.ones(model.plan.num_messages)
    for result in (
        log_partition(model, Pfaffian(), start=ordered),
        log_partition(model, Pfaffian(bp=BP(starts=(1.0,)))),
    ):
        assert result.ok and not result.exact and (result.log_z - truth).abs() > 0.1
    assert log_partition(model, Pfaffian(), start=0 * ordered).exact


def test_a_failed_instance_is_not_exact_but_a_proof_that_z_is_zero_is(engine):
    model = Ising(SMALL, torch.tensor([[math.nan], [0.3], [0.3]]).expand(-1, 12))
    evidence = torch.full((3, 9), -1)
    evidence[2, 0] = 0
    model = model.condition(evidence).condition(torch.where(evidence < 0, -1, 1))
    result = log_partition(model, Pfaffian(), engine=engine, on_failure="ignore")
    assert result.ok.tolist() == [False, True, False] and result.exact.tolist() == [False, True, True]


@settings(derandomize=True, database=None, deadline=None, max_examples=40)
@given(st.integers(0, 10**6), st.integers(0, 14), st.sampled_from([0.3, 3.0, 30.0]))
def test_what_is_exact_matches_enumeration(seed, edges, strength):
    graph = nx.gnm_random_graph(7, edges, seed)
    model = half_with_fields(Plan(graph, nonplanar="subgraph"))
    model.couplings.mul_(strength)
    claims = 0
    for method in (BP(), BP(sweeps=2), Pfaffian(), Pfaffian(bp=BP("newton", tol=0.1)), Auto()):
        result = log_partition(model, method, on_failure="ignore")
        assert_close(result.log_z[result.exact], enumerated_log_z(model)[result.exact], rtol=1e-12, atol=1e-9)
        claims += int(result.exact.sum())
    assert claims >= 2


def test_bp_is_exact_on_a_forest():
    forest = nx.disjoint_union(nx.balanced_tree(2, 2), nx.path_graph(3))
    assert log_partition(random_ising(forest, (3,)), BP()).exact.all()
    assert not log_partition(random_ising(nx.cycle_graph(4), (3,)), BP()).exact.any()


def test_samples_say_whether_they_need_weights():
    assert sample(half_with_fields(SMALL), 2).exact.tolist() == [True, True]
    assert sample(half_with_fields(SMALL), 2, BoundaryMPS(2)).exact.tolist() == [False, False]
    assert sample(random_ising(WIDE, (1,)), 2).exact.tolist() == [False]


def test_exact_passes_through_vmap():
    model = half_with_fields(SMALL)
    found = torch.vmap(lambda J, h: log_partition(Ising(SMALL, J, h), Pfaffian()))(*model.flat_parameters)
    assert found.exact.tolist() == [False, True]


MODEL, STATES = random_ising(SMALL, (2,)), torch.ones(9)
SUMS = {
    "log_partition": lambda *method, **options: log_partition(MODEL, *method, **options).log_z,
    "marginals": lambda *method, **options: marginals(MODEL, *method, **options).variables,
    "log_prob": partial(torchloop.log_prob, MODEL, STATES),
    "CRF": lambda *method, **options: nn.CRF(SMALL, *method, **options)(*MODEL.flat_parameters, STATES),
    "LearnableIsing": lambda *method, **options: (
        nn.LearnableIsing(SMALL, *method, **options)
        .requires_grad_(False)
        .apply(lambda module: [each.fill_(0.3) for each in module.parameters()])(STATES)
    ),
}
OTHERS = {
    "sample": lambda *method, **options: sample(MODEL, 3, *method, **options).log_weight,
    "observables": lambda *method, **options: torchloop.observables(MODEL, *method, **options).energy,
    "correlations": lambda *method, **options: torchloop.correlations(MODEL, 0, *method, **options).values,
}


@pytest.mark.parametrize("name", SUMS | OTHERS)
def test_max_error_is_short_for_auto(name):
    call = (SUMS | OTHERS)[name]
    assert torch.equal(call(max_error=1e-6), call(Auto(max_error=1e-6)))
    with pytest.raises(TorchloopError, match="`method` is Exact.*`max_error` is 1e-06.*leave out"):
        call(Exact(), max_error=1e-6)
    with pytest.raises(TorchloopError, match="`max_error` is 0"):
        call(max_error=0)


def test_max_error_flags_what_it_cannot_meet():
    assert not sample(random_ising(grid(30), (1,)), 1, max_error=1e-30, on_failure="ignore").ok.any()


@pytest.mark.parametrize("name", SUMS)
def test_the_default_warns_once_where_it_is_approximate_and_naming_it_does_not(name):
    named = SUMS[name](Pfaffian())
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default")
        assert all(torch.equal(SUMS[name](), named) for _ in range(3))
    assert [(each.category, each.filename) for each in caught] == [(ApproximationWarning, __file__)]


def test_the_marginal_that_the_default_gets_wrong_comes_with_a_warning():
    fields = 0.05 * torch.randn(8, 256, generator=torch.Generator().manual_seed(0)).double()
    model = Ising(WIDE, 0.44, fields)
    with pytest.warns(ApproximationWarning, match="max_error"):
        assert marginals(model).variables[4, 74] > 0.8
    assert abs(marginals(model, max_error=1e-4).variables[4, 74] - 0.4868) < 2e-4


@pytest.mark.parametrize(
    "model",
    [
        random_factor_graph(8, 0, (2,)),
        Ising(SMALL, 0.5).condition([1, *[-1] * 8]),
        Ising(Plan(nx.complete_graph(9), nonplanar="subgraph"), 0.1),
    ],
    ids=["tables", "evidence", "planar subgraph"],
)
def test_other_approximations_warn(model):
    with pytest.warns(ApproximationWarning):
        log_partition(model, on_failure="ignore")


def test_the_default_is_silent_where_it_misses_no_loop():
    rings = nx.disjoint_union(nx.cycle_graph(4), nx.cycle_graph(3))
    for model in (Ising(SMALL, 0.5), Ising(SMALL, 0.5, 0.0), random_ising(rings, (2,))):
        assert_close(log_partition(model).log_z, enumerated_log_z(model))


def test_the_warning_is_given_under_transforms():
    with pytest.warns(ApproximationWarning):
        torch.vmap(torch.func.grad(lambda h: log_partition(Ising(SMALL, 0.3, h)).log_z))(MODEL.fields)


def test_on_a_device_the_warning_goes_by_how_the_model_was_built_and_reads_nothing():
    couplings, fields, status = (torch.empty(size, device="meta") for size in (12, 9, 1))

    def report(model):
        job = Call(model, DEFAULT_PFAFFIAN, "auto", None, "warn").job
        with watch():
            report_approximations(job, status, status, status)

    report(Ising(SMALL, couplings))
    with pytest.warns(ApproximationWarning):
        report(Ising(SMALL, couplings, fields))
    with counting() as named:
        log_partition(MODEL, Pfaffian(), engine="torch")
    with counting() as unnamed, pytest.warns(ApproximationWarning):
        log_partition(MODEL, engine="torch")
    assert unnamed.reads == named.reads


def test_auto_warns_of_a_value_that_nothing_checked():
    model = random_ising(nx.random_regular_graph(5, 200, seed=0), (1,), coupling=0.1)
    with pytest.warns(ApproximationWarning, match="nothing checked"):
        assert log_partition(model, Auto()).error_estimate.isinf()
    log_partition(model, Auto(), on_failure="ignore")


def test_explain_lists_the_routes_in_order_and_says_why_the_others_cannot_serve():
    tried, others = Auto(max_error=1e-6).explain(Ising(grid(40), 0.4)).split("These are not tried:")
    assert "1e-06" in tried and tried.index("Pfaffian") < tried.index("boundary (bond 4, bond 6, bond 8)")
    assert "elimination: `plan` has width 40" in others and "elimination" not in tried

    tried, others = Auto.explain(Plan(nx.complete_graph(40))).split("These are not tried:")
    assert "1. BP methods" in tried and "not planar" in others
    assert "1. elimination" in Auto().explain(MODEL, "marginals")
    assert "cut" in Auto().explain(WIDE, "most_likely")
    assert "No route serves" in Auto().explain(Plan(nx.complete_graph(40)), "sample")
    with pytest.raises(TorchloopError, match="`model` is a str"):
        Auto().explain("grid")
    with pytest.raises(TorchloopError, match="`query`"):
        Auto().explain(MODEL, "mode")
