"""BP's CPU kernels for many states, against their definitions."""

import math
from dataclasses import replace
from functools import partial

import networkx as nx
import pytest
import torch
from torch.testing import assert_close

from bench.peers import plain_bp
from tests.labels.test_bp import noise
from tests.oracles import random_potts
from torchloop import BP, Plan, log_partition
from torchloop.generators import grid
from torchloop.kernels.dispatch import CPU, CUDA, TORCH
from torchloop.methods.base import Context
from torchloop.methods.bp.bethe import bethe
from torchloop.methods.bp.cpu import label_operations
from torchloop.methods.bp.method import fixed_point_gradient
from torchloop.methods.bp.phases import phase_values
from torchloop.methods.bp.stopping import Sweeps
from torchloop.methods.bp.sweeps import sweep
from torchloop.potentials import LOG_ZERO, PottsPotentials

# A hub of nine legs, three colours, mixed sizes, and a variable without neighbours.
STRUCTURE = Plan(
    list(nx.wheel_graph(10).edges), num_variables=11, num_states=[5, 3, 4] * 3 + [5, 3]
).structure
OPTIONS = {
    "sequential": Sweeps("sequential", 1e-10, 400, patience=8),
    "parallel": Sweeps("parallel", 1e-10, 30),
    "damped": Sweeps("sequential", 1e-10, 400, damping=0.3),
    "one sweep": Sweeps("sequential", 0.0, 1, fixed=True),
    "fixed": Sweeps("sequential", 0.0, 7, fixed=True),
}


def batch(form, rows=19):
    """More rows than lanes, so that lanes are refilled; a third of the rows have hard edges."""
    unary = noise(rows, 11, 5).where(torch.from_numpy(STRUCTURE.has_state), LOG_ZERO)
    unary[::2, 4, 0] = LOG_ZERO
    couplings = noise(rows, 18, seed=1).clamp(min=-2.5)
    couplings[::3, ::4] = LOG_ZERO
    potentials = PottsPotentials(STRUCTURE, noise(rows), unary.flatten(1), couplings)
    if form == "Potts":
        return potentials
    tables = potentials.as_tables()
    return replace(tables, weights=tables.weights - 4 - noise(*tables.weights.shape, seed=2).abs() / 2)


@pytest.fixture
def no_fallback(monkeypatch):
    for name in ("sweep", "bethe", "fixed_point_gradient"):
        monkeypatch.setattr(label_operations, name, None)


@pytest.mark.parametrize("warm", [False, True])
@pytest.mark.parametrize("name", OPTIONS)
@pytest.mark.parametrize("form", ["Potts", "tables"])
def test_sweeps_match_the_definition(form, name, warm, no_fallback):
    potentials, start = batch(form), -noise(19, STRUCTURE.num_messages).abs() if warm else None
    found, expected = (sweep[engine](potentials, start, OPTIONS[name]) for engine in (CPU, TORCH))
    assert_close(found, expected, rtol=0, atol=1e-11)


def check_value_and_gradient(potentials, messages):
    assert_close(
        *(bethe[engine](potentials, messages, False) for engine in (CPU, TORCH)), rtol=1e-13, atol=1e-11
    )
    given = BP(), potentials, messages, Context(TORCH), noise(len(potentials), 2)
    assert_close(fixed_point_gradient[CPU](*given), fixed_point_gradient(*given), rtol=0, atol=1e-11)


@pytest.mark.parametrize("form", ["Potts", "tables"])
def test_the_value_and_its_gradient_match_the_definition_at_any_messages(form, no_fallback):
    check_value_and_gradient(batch(form), -noise(19, STRUCTURE.num_messages).abs())


@pytest.mark.parametrize("form", ["Potts", "tables"])
def test_rows_out_of_range_are_redone_and_leave_the_others_alone(form):
    mild, options = batch(form), OPTIONS["fixed"]
    scales = torch.ones(19, 1).double()
    scales[:6, 0] = torch.tensor([5, 20, 50, 100, 400, 3000])
    potentials = replace(mild, fields=mild.fields * scales, weights=mild.weights * scales)
    found, expected = (sweep[engine](potentials, None, options) for engine in (CPU, TORCH))
    assert_close(found, expected, rtol=1e-9, atol=1e-9)
    assert torch.equal(found.messages[6:], sweep[CPU](mild, None, options).messages[6:])
    assert expected.messages.min() < math.log(1e-308)
    check_value_and_gradient(potentials, expected.messages)


def test_the_values_of_the_phases_match_the_definition():
    potentials = replace(batch("Potts"), weights=2 * noise(19, 18))
    assert_close(phase_values[CPU](potentials), phase_values(potentials))


def test_another_graph_batch_or_number_of_states_compiles_nothing():
    kernels = label_operations.sweep_labels, label_operations.bethe_labels
    log_partition(random_potts(grid(3), 3, (2,)), BP(), engine="fused")
    before = [len(kernel.signatures) for kernel in kernels]
    for model in (random_potts(grid(8), 21), random_potts(nx.wheel_graph(8), 4, compatibility=True)):
        assert log_partition(model, BP(), engine="fused").ok.all()
    assert [len(kernel.signatures) for kernel in kernels] == before and all(before)


def test_one_lane_gives_what_eight_do(monkeypatch):
    potentials, options = batch("Potts", 3), OPTIONS["sequential"]
    expected = sweep[CPU](potentials, None, options)
    monkeypatch.setattr(label_operations, "launch", partial(label_operations.launch, lanes=1))
    assert_close(sweep[CPU](potentials, None, options), expected, rtol=0, atol=1e-12)
    check_value_and_gradient(potentials, expected.messages)


@pytest.mark.parametrize("form", ["Potts", "tables"])
def test_the_cuda_engine_leaves_many_states_to_the_definitions(form):
    pytest.importorskip("triton")
    potentials, seeds = batch(form, 2), noise(2, 2)
    found, expected = (BP().solve(potentials, Context(engine)) for engine in (CUDA, TORCH))
    assert torch.equal(found.log_z, expected.log_z) and not found.status.any()
    assert_close(
        *(BP().gradient(potentials, found.messages, Context(engine), seeds) for engine in (CUDA, TORCH))
    )


def test_the_benchmarks_peer_computes_the_same_value():
    model = random_potts(grid(4), 5, (3,))
    found = plain_bp.potts(torch.tensor(model.plan.scopes), model.couplings, model.fields, 50)
    assert_close(found, log_partition(model, BP()).log_z)
