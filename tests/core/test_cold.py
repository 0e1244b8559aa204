"""Above float64 a result is accepted on a bound, whichever kind of number gave it."""

import io
import math
import signal
import time
from functools import partial

import networkx as nx
import numpy as np
import pytest
import torch
from torch.testing import assert_close

from bench.cold import draw, log_z_in_logs
from tests.oracles import enumerated_log_z, enumerated_marginals, random_ising, torus
from torchloop import (
    BP,
    Auto,
    Exact,
    FactorGraph,
    Ising,
    Pfaffian,
    PfaffianPairs,
    Plan,
    Status,
    log_partition,
    marginals,
)
from torchloop.generators import grid
from torchloop.methods.pfaffian import beyond_float64
from torchloop.planning.skew_matrix import skew_matrix
from torchloop.sparse import extended
from torchloop.sparse.adaptive import PRECISIONS, raise_precision
from torchloop.sparse.extended import eliminate_extended


@pytest.fixture
def pfaffians_alone(monkeypatch):
    """As on a graph that is too wide for a sum over states."""
    monkeypatch.setattr(beyond_float64, "seconds_by_states", lambda *_: math.inf)


@pytest.fixture(params=["by states", "by Pfaffians"])
def either_way(request):
    if request.param == "by Pfaffians":
        request.getfixturevalue("pfaffians_alone")


def with_gradient(function, couplings, create_graph=False):
    values = function(couplings.requires_grad_())
    return values, torch.autograd.grad(values.sum(), couplings, create_graph=create_graph)[0]


@pytest.mark.parametrize(
    ("strength", "signs", "expected"),
    [
        (30, "--++---+---++++++-----++++----+--+-++-++-+-+-+--+-+--+--+---", 1324.2484952420493),
        (60, "+----++++-+++--+--+++++-++---++--+++++---++--++-+-+--++++--+", 2525.497168225293),
    ],
)
def test_a_term_that_every_run_loses_is_noticed(strength, signs, expected, either_way):
    model = Ising(grid(6), [float(f"{sign}{strength}") for sign in signs])
    assert log_partition(model, on_failure="raise").log_z.item() == pytest.approx(expected, rel=1e-14)


@pytest.mark.parametrize("plan", [grid(6), torus(4), torus(5)], ids=["open", "even torus", "odd torus"])
def test_cold_values_and_two_derivatives(plan, either_way):
    couplings, _ = draw(plan, 12, np.random.default_rng(0), most=60)
    direction = torch.linspace(-1, 2, plan.num_factors, dtype=torch.float64)
    both = []
    for log_z in (
        lambda J: log_partition(Ising(plan, J), on_failure="raise").log_z,
        lambda J: log_z_in_logs(plan, J),
    ):
        values, slopes = with_gradient(log_z, couplings, create_graph=True)
        both.append((values, slopes, torch.autograd.grad((slopes @ direction).sum(), couplings)[0]))
    assert_close(*both, rtol=0, atol=1e-8)


@pytest.mark.parametrize("bits", [101, 150, 199, 294, 646])
@pytest.mark.parametrize("plan", [grid(6), torus(4)], ids=["open", "torus"])
def test_the_bound_parts_right_from_wrong_at_every_precision(plan, bits):
    signs = random_ising(plan, (150,)).couplings.sign()
    strengths = signs * torch.logspace(0, 2.3, len(signs), dtype=torch.float64)[:, None]
    strengths = strengths * (1 + 1e-15 * random_ising(plan, seed=1).couplings)

    def log_correction(K):
        return log_z_in_logs(plan, K) - K.cosh().log().sum(1) - plan.num_variables * math.log(2)

    log_abs, slopes = (x.detach().numpy() for x in with_gradient(log_correction, strengths.clone()))
    for differentiate in (False, True):
        found = eliminate_extended(skew_matrix(plan.structure), strengths.numpy(), bits, differentiate)
        error = np.abs(found.slopes - slopes).max(1) if differentiate else np.abs(found.log_abs - log_abs)
        accepted = found.needed <= bits
        assert (error[accepted] < 1e-10).all() and (found.sign[accepted] == 1).all()
        assert (accepted.any() or (differentiate and bits == 101)) and not (error[~accepted] < 1e-3).all()


def test_compiled_numbers_agree_with_their_definition(monkeypatch):
    matrix, strengths = (
        skew_matrix(torus(3).structure),
        random_ising(torus(3), coupling=4).couplings[None].numpy(),
    )
    compiled = [eliminate_extended(matrix, strengths, bits, True) for bits in (199, 294)]
    monkeypatch.setattr(extended, "can_compile", lambda: False)
    defined = eliminate_extended(matrix, strengths, 199, True)
    assert_close(tuple(compiled[0]), tuple(defined), rtol=1e-9, atol=1e-13)
    assert_close(compiled[1][:3], defined[:3], rtol=0, atol=1e-13)
    assert defined.needed <= compiled[1].needed <= defined.needed + 40


@pytest.mark.parametrize("bits", [101, 294])
def test_an_elimination_is_the_same_when_run_in_short_pieces(bits, monkeypatch):
    matrix, strengths = skew_matrix(torus(5).structure), random_ising(torus(5), (2,)).couplings.numpy()
    whole = eliminate_extended(matrix, strengths, bits, True)
    monkeypatch.setattr(extended, "_SLICE_SECONDS", 1e-6)
    assert_close(tuple(eliminate_extended(matrix, strengths, bits, True)), tuple(whole), rtol=0, atol=0)


def test_each_row_gets_only_the_precisions_that_it_asks_for():
    needs, calls = np.array([10, 25, 10, 99, math.inf, 10]), []

    def attempt(rows, bits):
        calls.append((rows.tolist(), bits))
        return needs[rows]

    accepted = raise_precision(attempt, np.array([0, 0, 15, 0, 0, math.inf]), (10, 20, 30, 40), most_rows=3)
    assert accepted.tolist() == [True, True, True, False, False, False]
    assert calls == [([0, 1, 3], 10), ([4], 10), ([2], 20), ([1], 30)]


def test_digits_stay_exact_in_long_sums(pfaffians_alone):
    couplings = 1000 * random_ising(grid(5), (1,)).couplings.sign()
    found = log_partition(Ising(grid(5), couplings), on_failure="raise").log_z
    assert_close(found, log_z_in_logs(grid(5), couplings), rtol=1e-14, atol=0)


def test_zeros_round_a_loop_give_no_state_or_the_right_sum(either_way):
    plan = Plan(nx.wheel_graph(6))
    tables = 9 * random_ising(plan, (2,)).couplings[..., None, None] * torch.tensor([[1, -1], [-1, 1]])
    rim = [factor for factor, scope in enumerate(plan.scopes) if 0 not in scope]
    tables[:, rim] = torch.tensor([[-math.inf, 0], [0, -math.inf]], dtype=torch.float64)
    tables[1, rim[0]] = tables[1, rim[0]].flip(0)
    model = FactorGraph(plan, list(tables.unbind(1)))
    result = log_partition(model, on_failure="ignore")
    assert result.status[0] in (Status.NONPOSITIVE, Status.IMPOSSIBLE) and result.ok[1]
    assert_close(result.log_z, enumerated_log_z(model), rtol=0, atol=1e-10)


def test_the_whole_series_is_right_or_flagged_in_cold_fields():
    plan, random = Plan(nx.wheel_graph(5)), np.random.default_rng(2)
    couplings, _ = draw(plan, 1500, random, most=100)
    model = Ising(plan, couplings, random.normal(size=(1500, 5)) * 10 ** random.uniform(-12, 1, (1500, 1)))
    result = log_partition(model, Pfaffian(order=None), engine="torch", on_failure="ignore")
    assert result.ok.sum() > 1490
    assert_close(result.log_z[result.ok], enumerated_log_z(model)[result.ok], rtol=0, atol=1e-8)


@pytest.mark.parametrize("graph", [nx.cycle_graph(3), nx.wheel_graph(5)], ids=["ring", "wheel"])
def test_the_whole_series_is_right_or_flagged_in_single_precision(graph):
    plan, random = Plan(graph), np.random.default_rng(0)
    couplings = random.choice([-1, 1], (600, plan.num_factors)) * random.uniform(2.5, 4.5, (600, 1))
    fields = random.normal(size=(600, plan.num_variables)) * 10 ** random.uniform(-5, 0, (600, 1))
    model, method = Ising(plan, couplings, fields), Pfaffian(order=None, bp=BP(max_iter=200))
    result = log_partition(model, method, engine="torch", dtype=torch.float32, on_failure="ignore")
    assert result.ok.sum() > 590
    assert_close(result.log_z[result.ok], enumerated_log_z(model)[result.ok], rtol=0, atol=3e-4)


def test_pairs_are_flagged_when_their_elimination_has_no_digit():
    signs = random_ising(grid(4), (40,)).couplings.sign()
    model = Ising(grid(4), 40 * signs, torch.full((16,), 1e-30, dtype=torch.float64))
    result = log_partition(model, PfaffianPairs(), engine="torch", on_failure="ignore")
    lost = result.log_z - result.log_z_bp < -50
    assert lost.any() and not result.ok[lost].any()


def test_cold_means_off_the_face_with_the_fields():
    random = np.random.default_rng(0)
    couplings, sizes = draw(grid(3, 4), 40, random, most=100)
    fields = sizes[:, None] * torch.from_numpy(random.choice([-1.0, 1.0], (40, 12))) * (torch.arange(12) < 4)
    model = Ising(grid(3, 4), couplings, fields)
    found = marginals(model, Exact(max_bytes=1), on_failure="raise").variables
    assert_close(found, enumerated_marginals(model), rtol=0, atol=1e-9)


def test_an_instance_starts_near_the_precision_that_it_needs(monkeypatch):
    runs = []
    monkeypatch.setattr(
        beyond_float64, "eliminate_extended", lambda *a: runs.append(len(a[1])) or eliminate_extended(*a)
    )
    signs = random_ising(grid(16), (3, 8)).couplings.sign()
    log_partition(Ising(grid(16), torch.tensor([2, 5, 12])[:, None, None] * signs), on_failure="raise")
    assert 24 <= sum(runs) <= 36


def test_exact_sums_over_states_when_that_is_sooner(monkeypatch):
    monkeypatch.setattr(
        extended, "_number_type", lambda bits, kind=extended._number_type: bits < 200 and kind(bits)
    )
    couplings = 500 * random_ising(grid(15), (1,)).couplings.sign()
    found = log_partition(Ising(grid(15), couplings), Exact(), on_failure="raise").log_z
    assert_close(found, log_z_in_logs(grid(15), couplings), rtol=1e-14, atol=0)


def test_the_sum_over_states_keeps_to_max_bytes(monkeypatch):
    monkeypatch.setattr(beyond_float64, "correction_by_states", None)
    couplings = 60 * random_ising(grid(5), (1,)).couplings.sign()
    found = with_gradient(lambda J: log_partition(Ising(grid(5), J), Exact(max_bytes=64)).log_z, couplings)
    assert_close(found, with_gradient(lambda J: log_z_in_logs(grid(5), J), couplings), rtol=0, atol=1e-10)


def test_autos_estimate_covers_what_the_higher_precisions_accept():
    model = Ising(torus(16), 3 * random_ising(torus(16)).couplings.sign())
    found = log_partition(model, Auto(max_error=1e-10), on_failure="raise")
    assert found.error_estimate >= 2.0**-extended.TOLERANCE_BITS


@pytest.mark.parametrize("is_terminal", [False, True])
def test_a_progress_bar_shows_only_on_a_terminal(is_terminal, monkeypatch):
    stream = io.StringIO()
    stream.isatty = lambda: is_terminal
    monkeypatch.setattr("sys.stderr", stream)
    model = Ising(Plan(nx.cycle_graph(3)), [-12.0] * 3)
    log_partition(model)
    monkeypatch.setattr("torchloop.kernels.progress._QUIET_SECONDS", 0)
    log_partition(model)
    assert ("torchloop: Pfaffians" in stream.getvalue()) == is_terminal
    monkeypatch.setattr("torchloop.inference.job.chunk_rows", lambda *_: 2)
    log_partition(random_ising(grid(3), (6,)))
    assert ("torchloop: instances" in stream.getvalue()) == is_terminal


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs a timer signal")
def test_an_interrupt_stops_every_thread():
    matrix, strengths = skew_matrix(grid(16).structure), random_ising(grid(16), (50,)).couplings.numpy()
    eliminate_extended(matrix, strengths[:1], 294, False)
    handler, threads = signal.signal(signal.SIGALRM, signal.default_int_handler), torch.get_num_threads()
    try:
        torch.set_num_threads(2)
        began = time.process_time()
        signal.setitimer(signal.ITIMER_REAL, 0.2)
        with pytest.raises(KeyboardInterrupt):
            eliminate_extended(matrix, strengths, PRECISIONS[59], False)
        assert time.process_time() - began < 3
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, handler)
        torch.set_num_threads(threads)


@pytest.mark.parametrize("method", [Pfaffian(), PfaffianPairs()])
def test_a_zero_pivot_in_either_component_is_redone(method, engine):
    couplings = torch.full((2, 16), 0.5, dtype=torch.float64)
    couplings[0, :8] = couplings[1, 8:] = -40
    plan = Plan(nx.disjoint_union(nx.wheel_graph(5), nx.wheel_graph(5)))
    solve = partial(log_partition, method=method, engine=engine, on_failure="raise")
    found = with_gradient(lambda each: solve(Ising(plan, each)).log_z, couplings)
    assert_close(found, with_gradient(lambda each: enumerated_log_z(Ising(plan, each)), couplings))
