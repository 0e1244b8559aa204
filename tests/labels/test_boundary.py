"""Boundary contraction with any numbers of states, against enumeration and elimination."""

import math

import pytest
import torch
from hypothesis import given, settings
from torch.testing import assert_close

from tests.labels.models import MODELS, drawn_models
from tests.oracles import enumerated_log_z, enumerated_probabilities, random_potts
from torchloop import BoundaryMPS, Exact, Plan, Potts, TooLargeError, log_partition, marginals
from torchloop.generators import grid


def check_against_enumeration(model, engine):
    truth, options = enumerated_log_z(model), {"on_failure": "ignore", "engine": engine}
    found, possible = marginals(model, BoundaryMPS(64), **options), truth.isfinite()
    assert torch.equal(found.ok, possible)
    for result in (found.result, log_partition(model, BoundaryMPS(64), **options)):
        assert_close(result.log_z[possible], truth[possible], rtol=0, atol=1e-10)
        assert (result.error_estimate[possible] < 1e-9).all()
    assert_close(found.probabilities[possible], enumerated_probabilities(model)[possible], rtol=0, atol=1e-9)
    return possible


def eight_connected(rows, columns, states):
    corners = [row * columns + column for row in range(rows - 1) for column in range(columns - 1)]
    diagonals = [edge for at in corners for edge in ((at, at + columns + 1), (at + 1, at + columns))]
    return Plan([*grid(rows, columns).scopes, *diagonals], num_states=states)


@pytest.mark.parametrize("name", MODELS)
def test_a_full_bond_matches_enumeration(name, engine):
    assert check_against_enumeration(MODELS[name], engine).any()


@settings(derandomize=True, database=None, deadline=None, max_examples=40)
@given(drawn_models())
def test_a_full_bond_matches_enumeration_on_drawn_graphs(model):
    for engine in ("torch", "fused"):
        check_against_enumeration(model, engine)


@pytest.mark.parametrize("states", [3, [2, 3, 2, 4, 3, 2, 1, 2, 3]])
def test_an_eight_connected_lattice_matches_enumeration(states, engine):
    assert check_against_enumeration(random_potts(eight_connected(3, 3, states), states, (2,)), engine).all()


@pytest.mark.parametrize("coupling", [0.0, 1e-9, -2.0, -40.0, 40.0, -math.inf])
def test_gradients_are_right_at_any_coupling(coupling, engine):
    model = random_potts(grid(3), 3)
    leaves = [torch.full_like(model.couplings, coupling).requires_grad_(), model.fields.requires_grad_()]
    found, truth = (
        torch.autograd.grad(log_partition(Potts(model.plan, *leaves), method, engine=engine).log_z, leaves)
        for method in (BoundaryMPS(9), Exact())
    )
    assert_close(found, truth, rtol=0, atol=1e-9)


@pytest.mark.parametrize("bond", [1, 2, 4, 5])
def test_the_estimate_covers_ordered_phases_that_the_bond_has_no_room_for(bond, engine):
    """Five phases nearly tie, and both passes drop the same ones."""
    model = random_potts(grid(5), 5, (4,), field=0.05)
    model.couplings[:] = 20.0
    found = log_partition(model, BoundaryMPS(bond), engine=engine)
    error = (found.log_z - log_partition(model, Exact()).log_z).abs()
    assert (error < found.error_estimate).all()
    assert (error > 0.05).all() if bond < 5 else (found.error_estimate < 1e-6).all()


def test_a_label_that_is_ruled_out_everywhere_costs_the_marginals_no_accuracy(engine):
    model = random_potts(grid(6), 4, (8,))
    model.couplings[:], model.fields[..., 3] = model.couplings.abs(), -math.inf
    without = Potts(grid(6), model.couplings, model.fields[..., :3])
    truth = marginals(without, Exact()).probabilities
    masked, plain = (
        (marginals(each, BoundaryMPS(4), engine=engine).probabilities[..., :3] - truth).abs().mean()
        for each in (model, without)
    )
    assert masked < 2 * plain


def test_derivatives_to_second_order():
    model = random_potts(grid(2), 3, compatibility=True)
    leaves = [each.requires_grad_() for each in (model.couplings, model.fields, model.compatibility)]

    def log_z(*parameters):
        return log_partition(Potts(model.plan, *parameters), BoundaryMPS(9)).log_z

    for some in (leaves, leaves[:2]):
        assert torch.autograd.gradcheck(log_z, some, fast_mode=True)
        assert torch.autograd.gradgradcheck(log_z, some, fast_mode=True)


def test_a_second_derivative_converges_with_the_bond(engine):
    """The variance of the number of variables with the first label."""
    model = random_potts(grid(5), 3)

    def variance(method):
        field = torch.zeros(3, dtype=torch.float64, requires_grad=True)
        log_z = log_partition(
            Potts(model.plan, model.couplings, model.fields + field), method, engine=engine
        ).log_z
        (means,) = torch.autograd.grad(log_z, field, create_graph=True)
        return torch.autograd.grad(means[0], field)[0][0].item()

    truth = variance(Exact())
    coarse, fine = (abs(variance(BoundaryMPS(bond)) / truth - 1) for bond in (3, 9))
    assert fine < coarse / 10 and 1e-9 < coarse < 1e-4


def test_what_is_too_large_is_refused_before_the_memory_is_taken():
    with pytest.raises(TooLargeError, match="bytes"):
        log_partition(Potts(eight_connected(8, 8, 100), 1.0, torch.zeros(64, 100)), BoundaryMPS(4))
