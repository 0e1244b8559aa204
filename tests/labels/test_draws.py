"""Draws that a boundary guides, with any numbers of states, against enumeration."""

import itertools

import pytest
import torch
from hypothesis import given, settings
from scipy.stats import chisquare
from torch.testing import assert_close

from tests.labels.models import MODELS, drawn_models
from tests.labels.test_boundary import eight_connected
from tests.oracles import enumerated_log_z, random_potts
from torchloop import BoundaryMPS, Plan, sample
from torchloop.generators import grid


def drawn(model, count, bond, **options):
    generator = torch.Generator().manual_seed(0)
    return sample(model, count, BoundaryMPS(bond), generator=generator, on_failure="ignore", **options)


def check_weights(model, **options):
    """A state's weight is exp(score) over its chance, which is Z only if the chance is right."""
    truth, found = enumerated_log_z(model), drawn(model, 40, 64, **options)
    possible = truth.isfinite()
    assert torch.equal(found.ok, possible)
    assert_close(found.log_weight[:, possible], truth[possible].expand(40, -1), rtol=0, atol=1e-8)
    assert model.score(found.states)[:, possible].isfinite().all()
    return possible


@pytest.mark.parametrize("name", MODELS)
def test_at_a_full_bond_every_weight_is_z(name):
    assert check_weights(MODELS[name]).any()


@settings(derandomize=True, database=None, deadline=None, max_examples=30)
@given(drawn_models())
def test_at_a_full_bond_every_weight_is_z_on_drawn_graphs(model):
    check_weights(model, engine="torch")


def test_an_eight_connected_lattice_with_mixed_states():
    states = [2, 3, 2, 4, 3, 2, 1, 2, 3]
    assert check_weights(random_potts(eight_connected(3, 3, states), states, (2,)), engine="torch").all()


def test_frequencies_pass_a_chi_squared_test():
    sizes, count = [3, 2, 4, 2, 3, 2], 40_000
    model = random_potts(Plan(grid(2, 3).scopes, num_states=sizes), sizes)
    every = torch.tensor(list(itertools.product(*map(range, sizes))))
    expected = count * model.score(every).softmax(0)
    seen = (drawn(model, count, 16, engine="torch").states[:, None] == every).all(2).sum(0).double()
    assert expected.min() > 5
    assert chisquare(seen, expected).pvalue > 1e-3


def test_weights_make_up_for_a_low_bond():
    model = random_potts(grid(3), 3)
    ratios = (drawn(model, 20_000, 1, engine="torch").log_weight - enumerated_log_z(model)).exp()
    assert ratios.std() > 0.01
    assert abs(ratios.mean() - 1) < 4 * ratios.std() / len(ratios) ** 0.5
