import math
import pickle

import networkx as nx
import numpy as np
import pytest
import torch
from hypothesis import given, settings

import torchloop
from tests.labels.models import MODELS, drawn_models
from tests.oracles import all_states, log_weights, random_ising, random_potts, torus
from tests.states.models import PLANAR
from tests.states.test_most_likely import assert_best
from torchloop import FactorGraph, Ising, Plan, Potts, Status, most_likely
from torchloop.methods.search import integer_route, program, proof
from torchloop.methods.search.cycles import violated_cycles
from torchloop.potentials import IsingPotentials

ROUTE = "integer_program"


@pytest.fixture
def programs(monkeypatch):
    """Each program that is built."""
    built = []
    monkeypatch.setattr(integer_route, "Program", lambda own: built.append(program.Program(own)) or built[-1])
    return built


@pytest.mark.parametrize("name", [*PLANAR, *MODELS])
def test_proven_scores_equal_enumeration(name):
    assert assert_best(PLANAR[name](0) if name in PLANAR else MODELS[name], ROUTE)


@settings(derandomize=True, database=None, deadline=None, max_examples=40)
@given(drawn_models())
def test_drawn_models_with_mixed_numbers_of_states(model):
    assert_best(model, ROUTE)


@pytest.mark.parametrize("spread", [0.0, 1e-10, 1e-7])
def test_near_ties_are_told_apart_at_any_scale(spread):
    model = random_ising(nx.complete_graph(9), (6,))
    scales = torch.tensor([1e-200, 1.0, 1e200] * 2, dtype=torch.float64)[:, None]
    couplings = model.couplings.sign() + spread * model.couplings.flip(-1)
    model = Ising(model.plan, scales * couplings, scales * spread * model.fields)
    found = most_likely(model, route=ROUTE)
    assert found.optimal.all()
    torch.testing.assert_close(found.score, log_weights(model).amax(-1), rtol=1e-13, atol=0)


def test_a_huge_penalty_does_not_hide_the_small_weights():
    model = random_potts(nx.complete_graph(6), 3, (6,))
    model.couplings[:, ::4] = -1e18
    assert assert_best(model, ROUTE) == 6


def test_a_model_with_no_possible_state_is_proven_impossible():
    found = most_likely(
        Potts(Plan(nx.complete_graph(4)), -math.inf, torch.zeros(4, 3)), route=ROUTE, on_failure="ignore"
    )
    assert found.status == Status.IMPOSSIBLE and found.upper_bound == -math.inf and not found.optimal


def test_tables_that_are_constant_off_the_diagonal_get_a_column_for_each_label(programs):
    plan, generator = Plan(nx.complete_graph(5).edges, num_states=4), torch.Generator().manual_seed(0)
    diagonal, apart, unary = (
        torch.randn(6, *shape, generator=generator).double() for shape in [(10, 4), (10, 1, 1), (5, 4)]
    )
    diagonal[:, 1, 2], apart[:, 3] = -math.inf, -math.inf
    model = FactorGraph(plan, torch.where(torch.eye(4).bool(), diagonal.diag_embed(), apart), unary)
    assert assert_best(model, ROUTE) == 6 and {len(each.costs) for each in programs} == {(5 + 10) * 4}


def test_cycle_inequalities_hold_in_every_state_and_cut_off_the_given_point():
    model, random = random_ising(nx.complete_graph(6), (1,)), np.random.default_rng(0)
    own = program.Program(
        IsingPotentials(model.plan.structure, torch.zeros(1), model.fields, model.couplings)
    )
    point = random.random(len(own.costs)).round() * 0.9
    matrix, right = violated_cycles(own.links, point, random)
    assert len(right) > 1 and (matrix @ point < right).all()
    assert all((matrix @ own.values(state) >= right).all() for state in all_states([2] * 6).numpy())


def test_a_search_that_stops_early_gives_a_bound_and_no_proof(monkeypatch):
    monkeypatch.setattr(proof.Proof, "_branch", lambda *_: None)
    model = random_ising(nx.complete_graph(11), (4,), field=0.05)
    model = Ising(model.plan, 0.1 * model.couplings - 1, model.fields)
    found, best = most_likely(model, route=ROUTE), log_weights(model).amax(-1)
    assert found.ok.all() and not found.optimal.any()
    assert (found.upper_bound > best).all() and (found.upper_bound < model.couplings.abs().sum(-1)).all()


def test_auto_proves_a_glass_only_when_it_is_given_time(programs):
    model = random_ising(torus(14), field=1.0)
    searched = most_likely(model)
    assert not programs and not searched.optimal and searched.upper_bound == math.inf
    proven = most_likely(model, time_limit=math.inf)
    assert proven.optimal and proven.upper_bound == proven.score >= searched.score


def test_evidence_alone_does_not_call_for_the_program(programs):
    model = random_potts(nx.complete_graph(12), 6, compatibility=True).condition([1] + [-1] * 11)
    found = most_likely(model)
    assert found.ok and not found.optimal and not programs


def test_the_time_limit_ends_a_hopeless_proof_and_keeps_the_state():
    model = random_ising(nx.complete_bipartite_graph(40, 40))
    searched, limited = most_likely(model, time_limit=0), most_likely(model, time_limit=0.3)
    assert (
        limited.ok
        and not limited.optimal
        and searched.score <= limited.score < limited.upper_bound < math.inf
    )


def test_the_time_that_nobody_asked_for_is_shared_by_the_batch(programs, monkeypatch):
    monkeypatch.setattr(integer_route, "_SECONDS_UNASKED", 1e-6)
    plan = Plan(nx.complete_bipartite_graph(26, 26))
    tables = torch.randn(3, plan.num_factors, 2, 2, generator=torch.Generator().manual_seed(0))
    tables[:, :5, 1, 1] = -math.inf
    assert most_likely(FactorGraph(plan, tables)).ok.all() and len(programs) == 1


def test_a_program_that_is_too_large_is_not_built(monkeypatch):
    monkeypatch.setattr(program, "MOST_COEFFICIENTS", 10)
    assert not most_likely(MODELS["tables"], route=ROUTE).optimal.any()
    monkeypatch.setattr(integer_route, "MOST_COEFFICIENTS", 10)
    with pytest.raises(torchloop.TorchloopError, match="over 10 coefficients"):
        most_likely(MODELS["tables"], route=ROUTE)


def test_a_stored_result_without_a_bound_still_opens():
    found = most_likely(MODELS["Potts"])
    assert torch.equal(found.upper_bound, found.score)
    del vars(found)["upper_bound"]
    assert pickle.loads(pickle.dumps(found)).upper_bound is None


@pytest.mark.parametrize("seconds", [-1, math.nan, "10", True])
def test_a_bad_time_limit_is_refused(seconds):
    with pytest.raises(torchloop.TorchloopError, match="`time_limit` is"):
        most_likely(MODELS["Potts"], time_limit=seconds)
