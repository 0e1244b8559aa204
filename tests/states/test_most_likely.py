import math
import sys

import networkx as nx
import numpy as np
import pytest
import torch

import torchloop
from tests.oracles import log_weights, random_ising, random_planar_graph, torus
from tests.states.models import PLANAR, observed, with_zeros
from torchloop import Ising, Status, generators, most_likely
from torchloop.kernels.dispatch import CPU
from torchloop.methods.base import Context
from torchloop.methods.boundary.states.beam import search
from torchloop.methods.boundary.states.walk import guide
from torchloop.potentials import IsingPotentials


def assert_best(model, route, is_proven=True, engine="auto"):
    """Against enumeration. Returns how many instances had a possible state."""
    found, best = (
        most_likely(model, route=route, engine=engine, on_failure="ignore"),
        log_weights(model).amax(-1),
    )
    assert found.ok.tolist() == best.isfinite().tolist()
    torch.testing.assert_close(found.score, best, rtol=1e-13, atol=1e-13)
    assert found.optimal.tolist() == (found.ok & is_proven).tolist()
    assert not is_proven or (found.status[~found.ok] == Status.IMPOSSIBLE).all()
    return int(found.ok.sum())


def assert_as_elimination(model, route, rtol=1e-13):
    found = most_likely(model, route=route)
    assert found.optimal.all()
    torch.testing.assert_close(found.score, most_likely(model, route="elimination").score, rtol=rtol, atol=0)


def gauged(model, seed):
    """Attractive once some spins are flipped."""
    signs = torch.from_numpy(np.random.default_rng(seed).choice([-1.0, 1.0], model.fields.shape))
    ends = torch.tensor(model.plan.scopes, dtype=torch.int64).view(-1, 2)
    return Ising(model.plan, model.couplings.abs() * signs[..., ends].prod(-1), model.fields)


@pytest.mark.parametrize("name", PLANAR)
@pytest.mark.parametrize(("route", "engine"), [("auto", "auto"), ("beam", "fused"), ("beam", "torch")])
def test_best_scores_equal_enumeration(name, route, engine):
    assert sum(assert_best(PLANAR[name](seed), route, route == "auto", engine) for seed in range(3)) >= 5


@pytest.mark.parametrize("name", ["hub", "pairs with zeros", "factors with zeros"])
def test_annealing_finds_the_best_of_a_small_model(name):
    assert assert_best(PLANAR[name](0), "annealing", False) >= 2


@pytest.mark.parametrize("seed", range(4))
def test_a_cut_takes_any_graph_with_flips_and_evidence(seed):
    model = gauged(random_ising(nx.gnp_random_graph(10, 0.15 + 0.2 * seed, seed), (5,), seed, 0.3, 1.0), seed)
    assert assert_best(model, "cut") == assert_best(observed(model, seed), "cut") == 5


def test_a_cut_takes_hard_implications():
    model = random_ising(nx.gnp_random_graph(10, 0.4, 0), (30,), field=1.0)
    tables = with_zeros(Ising(model.plan, model.couplings.abs(), model.fields), 0, 0.0)
    zeros = (
        torch.rand(tables.log_tables.shape, generator=torch.Generator().manual_seed(0)) < 0.2
    ) & ~torch.eye(2).bool()
    hard = torchloop.FactorGraph(
        model.plan, tables.log_tables.masked_fill(zeros, -math.inf), tables.log_unary
    )
    assert 10 < assert_best(observed(hard, 0), "cut") < 30


def test_a_cut_in_float32_keeps_the_fields_beside_hard_constraints():
    plan, noise = generators.grid(12), torch.randn(8, 144, generator=torch.Generator().manual_seed(0))
    apart = torch.tensor([[0, 0], [0, -math.inf]]).expand(plan.num_factors, 2, 2)
    model = torchloop.FactorGraph(plan, apart, torch.stack([0 * noise, 1 + 1e-4 * noise], -1))
    found = most_likely(model, route="cut", engine="torch", dtype=torch.float32)
    assert found.optimal.all() and torch.equal(found.states, most_likely(model, route="elimination").states)


@pytest.mark.parametrize("seed", range(4))
def test_a_matching_takes_any_planar_graph(seed):
    model = random_ising(random_planar_graph(11, seed, 0.35 + 0.2 * seed), (6,), seed, field=0.0)
    assert (
        assert_best(model, "matching")
        == assert_best(Ising(model.plan, 0.3 * model.couplings.sign()), "matching")
        == 6
    )


def test_a_matching_takes_a_pinned_spin_and_fields_on_the_rim():
    model = random_ising(generators.grid(3, 4), (6,), field=0.0)
    assert assert_best(model.condition([-1] * 5 + [0] + [-1] * 6), "matching") == 6
    rim = torch.tensor([0.5, -1, 0.3, 0.2] + [0] * 8).double()
    assert assert_best(Ising(model.plan, model.couplings, rim), "matching") == 6


def test_an_instance_that_a_named_route_cannot_serve_is_flagged():
    couplings = torch.ones(2, 24).double()
    couplings[1, 9] = -1
    with pytest.warns(torchloop.InferenceWarning, match="1 NO_STATE_FOUND"):
        found = most_likely(Ising(generators.grid(4), couplings), route="cut")
    assert found.ok.tolist() == found.optimal.tolist() == [True, False]


@pytest.mark.parametrize("spread", [0.0, 1e-11, 1e-8])
def test_a_cut_sees_below_the_rounding_of_its_capacities(spread):
    random, plan = np.random.default_rng(0), generators.grid(8)
    fields = random.choice([-0.6, -0.3, 0.3, 0.6], (20, 64)) + spread * random.normal(size=(20, 64))
    assert_as_elimination(Ising(plan, 0.3 + spread * random.normal(size=(20, 112)), fields), "cut", 1e-14)


@pytest.mark.parametrize("route", ["cut", "matching"])
def test_sizes_that_span_many_orders(route):
    model = random_ising(generators.grid(7), (12,), field=float(route == "cut"))
    couplings = model.couplings.abs() if route == "cut" else model.couplings.clone()
    couplings[:, ::13] *= 1e9
    scales = torch.tensor([1e-200, 1.0, 1e200] * 4, dtype=torch.float64)[:, None]
    assert_as_elimination(Ising(model.plan, scales * couplings, scales * model.fields), route, 1e-14)


def test_a_matching_claims_no_proof_that_its_rounding_cannot_give():
    model = random_ising(generators.grid(4), (24,), field=0.0)
    near_ties = Ising(model.plan, model.couplings.sign() + 1e-10 * model.couplings.flip(-1))
    found = most_likely(near_ties, route="matching")
    shortfall = log_weights(near_ties).amax(-1) - found.score
    assert found.optimal.any() and (shortfall[found.optimal] < 1e-13).all() and shortfall.max() < 1e-5


def test_two_sizes_of_coupling_tie_and_are_still_proven():
    random = np.random.default_rng(0)
    assert_as_elimination(Ising(generators.grid(10), random.choice([-1, -0.3, 0.3, 1], (8, 180))), "matching")


def test_a_matching_joins_two_far_faces():
    plan, random = generators.grid(600, 3), np.random.default_rng(0)
    ends = np.array(plan.scopes)
    is_across = (ends[:, 0] % 3 == 0) & (ends[:, 1] - ends[:, 0] == 1)
    couplings = np.where(is_across, -1.0, 1.0) * (1 + 0.01 * random.random(len(ends)))
    assert_as_elimination(Ising(plan, couplings * np.where(ends[:, 0] // 3 % 599 == 0, -1, 1)), "matching")


def test_each_instance_of_a_wide_batch_takes_its_own_route():
    model = random_ising(generators.grid(26), (4,))
    couplings, fields = model.couplings.clone(), model.fields.clone()
    couplings[0], fields[1], fields[3, 0] = couplings[0].abs(), 0.0, math.inf
    found = most_likely(Ising(model.plan, couplings, fields), on_failure="ignore")
    assert found.optimal.tolist() == [True, True, False, False] and found.ok.tolist() == [True] * 3 + [False]
    searched = most_likely(Ising(model.plan, couplings[:2], fields[:2]), route="beam")
    torch.testing.assert_close(found.score[:2], searched.score)
    assert found.score[3].isnan()


def test_the_beam_finds_the_optimum_of_glasses_with_fields():
    model = generators.random_ising(generators.grid(12), 24, generator=torch.Generator().manual_seed(0))
    torch.testing.assert_close(most_likely(model, route="beam").score, most_likely(model).score)


@pytest.mark.parametrize("beam", [1, 3])
@pytest.mark.parametrize("connectivity", [4, 8])
def test_the_kernel_keeps_the_beam_that_the_torch_engine_keeps(beam, connectivity):
    model = random_ising(torchloop.nn.ImageGrid(6, 7, connectivity).plan, (20,))
    potentials = IsingPotentials(
        model.plan.structure, torch.zeros(20).double(), model.fields, model.couplings
    )
    guiding = guide(potentials, torchloop.BoundaryMPS(2), Context(CPU))
    ours, theirs = search[CPU](guiding, beam), search(guiding, beam)
    assert torch.equal(ours, theirs) and not torch.equal(ours, search[CPU](guiding, 64))


def test_a_wide_torus_gets_a_good_state_and_no_proof():
    plan = torus(24)
    model = gauged(random_ising(plan, (2,), field=0.2), 0)
    best, annealed = most_likely(model), most_likely(model, route="annealing")
    assert best.optimal.all() and not annealed.optimal.any() and (annealed.score > 0.97 * best.score).all()


def test_without_pymatching_the_result_says_what_is_missing(monkeypatch):
    monkeypatch.setitem(sys.modules, "pymatching", None)
    model = random_ising(generators.grid(26), field=0.0)
    found = most_likely(model, beam=2)
    assert found.ok and not found.optimal and ".[matching]" in found.notice
    with pytest.raises(ImportError, match=r"\.\[matching\]"):
        most_likely(model, route="matching")


def test_the_score_is_differentiable_and_keeps_the_batch_shape():
    model = random_ising(nx.cycle_graph(5), (2, 3))
    fields = model.fields.float().requires_grad_()
    found = most_likely(Ising(model.plan, model.couplings.float(), fields))
    found.score.sum().backward()
    assert found.score.dtype == torch.float32 and torch.equal(fields.grad, 2.0 * found.states - 1)


@pytest.mark.parametrize("route", ["auto", "cut", "beam"])
@pytest.mark.parametrize(("batch", "side"), [((0,), 2), ((2,), 0)])
def test_nothing_to_decide(route, batch, side):
    found = most_likely(random_ising(nx.grid_2d_graph(side, side), batch), route=route)
    assert found.states.shape == (*batch, side**2) and found.optimal.all()


@pytest.mark.parametrize(
    ("model", "options", "words"),
    [
        (lambda: PLANAR["grid"](0), {"route": "icm"}, "`route` is 'icm'"),
        (lambda: PLANAR["grid"](0), {"beam": 0}, "`beam` is 0"),
        (lambda: PLANAR["grid"](0), {"beam": 10**9}, "at most 4,096"),
        (lambda: PLANAR["factors"](0), {"route": "cut"}, "pairs only"),
        (lambda: random_ising(torus(24)), {"route": "matching"}, "not planar"),
        (lambda: random_ising(torus(24)), {"route": "beam"}, "not planar"),
        (lambda: random_ising(torus(24)), {"route": "elimination"}, "width"),
    ],
)
def test_refusals_say_why(model, options, words):
    with pytest.raises(torchloop.TorchloopError, match=words):
        most_likely(model(), **options)
