"""Variable elimination with any numbers of states, against enumeration and closed forms."""

import math

import networkx as nx
import pytest
import torch
from hypothesis import given, settings
from scipy.stats import chisquare
from torch.testing import assert_close

from tests.labels.models import MODELS, drawn_models
from tests.oracles import all_states, enumerated_probabilities, log_weights, random_potts
from torchloop import (
    Exact,
    FactorGraph,
    Plan,
    Potts,
    Status,
    TooLargeError,
    log_partition,
    marginals,
    most_likely,
    sample,
)
from torchloop.generators import grid


def check_every_query(model):
    weights = log_weights(model)
    truth, found = weights.logsumexp(-1), marginals(model, Exact(), on_failure="ignore")
    possible = truth.isfinite()
    assert torch.equal(found.ok, possible) and (found.status[~possible] == Status.IMPOSSIBLE).all()
    assert_close(found.result.log_z, truth, rtol=1e-12, atol=1e-10)
    assert_close(log_partition(model, Exact(), on_failure="ignore").log_z, truth, rtol=1e-12, atol=1e-10)
    assert_close(found.probabilities[possible], enumerated_probabilities(model)[possible], rtol=0, atol=1e-10)
    best, drawn = most_likely(model, on_failure="ignore"), sample(model, 20, on_failure="ignore")
    assert torch.equal(best.optimal, possible) and torch.equal(drawn.exact, possible)
    assert_close(best.score, weights.amax(-1))
    assert model.score(drawn.states)[:, possible].isfinite().all()
    assert_close(model.score(all_states(model.plan.num_states)[:, None]).T, weights)
    return possible


@pytest.mark.parametrize("name", MODELS)
def test_every_query_matches_enumeration(name):
    assert check_every_query(MODELS[name]).any()


@settings(derandomize=True, database=None, deadline=None, max_examples=60)
@given(drawn_models())
def test_every_query_matches_enumeration_on_drawn_graphs(model):
    check_every_query(model)


@pytest.mark.parametrize("name", ["tables", "Potts, masked"])
def test_draws_have_the_models_distribution(name):
    model, count = MODELS[name], 40_000
    states = sample(model, count, generator=torch.Generator().manual_seed(0)).states[:, 0]
    number = torch.zeros(count, dtype=torch.int64)
    for size, own in zip(model.plan.num_states, states.T, strict=True):
        number = size * number + own
    expected = count * log_weights(model)[0].softmax(0)
    seen, is_common = number.bincount(minlength=len(expected)).double(), expected > 30
    pooled = [torch.cat([each[is_common], each[~is_common].sum()[None]]) for each in (seen, expected)]
    assert not seen[expected == 0].any() and chisquare(*pooled).pvalue > 1e-3


@pytest.mark.parametrize("labels", [3, 21])
def test_a_long_ring_matches_its_transfer_matrix(labels):
    """Its eigenvalues are e^J + K - 1, once, and e^J - 1."""
    count, coupling = 200, 1.3
    model = Potts(Plan(nx.cycle_graph(count)), coupling, torch.zeros(count, labels).double())
    large, small = math.exp(coupling) + labels - 1, math.exp(coupling) - 1
    expected = count * math.log(large) + math.log1p((labels - 1) * (small / large) ** count)
    assert log_partition(model, Exact()).log_z.item() == pytest.approx(expected, abs=1e-9)
    assert most_likely(model).score.item() == pytest.approx(count * coupling)


def test_three_colourings_of_a_grid_are_counted():
    """The counts are OEIS A078099 times three. The larger grid goes through matrix products."""
    for side, count in ((4, 7_812), (8, 40_724_629_633_188)):
        model = Potts(grid(side), -math.inf, torch.zeros(side * side, 3).double())
        assert log_partition(model, Exact()).log_z.item() == pytest.approx(math.log(count), abs=1e-10)


def test_matrix_products_on_weights_agree_with_logarithms():
    model = random_potts(grid(6, 7), 5, (2,))
    assert_close(
        log_partition(model, Exact()).log_z, sample(model, 1, Exact()).log_weight[0], rtol=0, atol=1e-10
    )


def test_a_tree_with_mixed_states_is_peeled():
    sizes = [2 + node % 3 for node in range(127)]
    model = random_potts(nx.balanced_tree(2, 6), sizes, compatibility=True)
    inward = [model.fields[node, :size] for node, size in enumerate(sizes)]
    for factor, (parent, child) in reversed(list(enumerate(model.plan.scopes))):
        table = model.couplings[factor] * model.compatibility[: sizes[parent], : sizes[child]]
        inward[parent] = inward[parent] + (table + inward[child]).logsumexp(1)
    found, best = marginals(model, Exact()), most_likely(model)
    assert_close(
        (found.result.log_z, found.probabilities[0, :2]), (inward[0].logsumexp(0), inward[0].softmax(0))
    )
    assert best.score >= model.score(sample(model, 100).states).max()
    assert_close(
        most_likely(Potts(model.plan, 1e4 * model.couplings, 1e4 * model.fields, model.compatibility)).states,
        best.states,
    )


def test_derivatives_to_second_order():
    model = random_potts(grid(2), 3, compatibility=True)
    leaves = [each.requires_grad_() for each in (model.couplings, model.fields, model.compatibility)]
    for given_leaves in (leaves, leaves[:2]):

        def log_z(*parameters):
            return log_partition(Potts(model.plan, *parameters), Exact()).log_z

        assert torch.autograd.gradcheck(log_z, given_leaves) and torch.autograd.gradgradcheck(
            log_z, given_leaves
        )


def test_what_is_too_wide_or_too_large_is_refused_before_the_memory_is_taken():
    with pytest.raises(TooLargeError, match="width.*BoundaryMPS"):
        log_partition(Potts(grid(12), 1.0, torch.zeros(144, 21)), Exact())
    with pytest.raises(TooLargeError, match="one factor"):
        Plan([range(10)], num_states=100)
    with pytest.raises(TooLargeError, match="entries in all"):
        FactorGraph(grid(30, num_states=1000), [])
