"""The likelihood's first and second derivatives."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

from tests.qec.models import MODELS, model, priors, repetition, surface
from tests.qec.truth import by_transfer, every_shot, joint
from torchloop import InferenceError, TorchloopError
from torchloop.qec import Decoder, sums

SMALL = {
    "repetition": repetition(3, 1, 0.1),
    **{
        name: MODELS[name]
        for name in ("parallel edges", "repeated errors", "components and unused detectors")
    },
    **{name: MODELS[name] for name in ("a tree", "a tube with a boundary at each end", "undetected errors")},
}


@pytest.fixture(autouse=True)
def no_wide_kernels(monkeypatch):
    """Decimals serve the few shots that need more digits sooner than those would compile."""
    monkeypatch.setattr(sums, "COMPILED_BITS", (53,))


def derivatives(value, probabilities, direction):
    (gradient,) = torch.autograd.grad(value, probabilities, create_graph=True)
    return gradient.detach(), *torch.autograd.grad(gradient, probabilities, direction)


@pytest.mark.parametrize("name", SMALL)
def test_against_brute_force_under_odd_priors(name):
    decoder, random = Decoder(dem := SMALL[name]), np.random.default_rng(0)
    for prior in (np.full(dem.num_errors, 1e-3), *priors(dem.num_errors, 0)):
        prior, direction = (
            torch.tensor(prior, requires_grad=True),
            torch.tensor(random.normal(size=len(prior))),
        )
        table = joint(dem, prior).sum(0)
        picks = random.choice(np.flatnonzero(table > 0), 2)
        rows = prior.detach().repeat(2, 1).requires_grad_()
        value = decoder.log_likelihood(every_shot(dem)[picks], probabilities=rows).sum()
        for pick, *found in zip(picks, *derivatives(value, rows, direction.expand(2, -1)), strict=True):
            gradient, curvature = derivatives(joint(dem, prior).sum(0)[pick].log(), prior, direction)
            size = 1 + gradient.abs()
            assert ((found[0] - gradient).abs() <= 1e-9 * size).all()
            scale = curvature.abs() + size * (size * direction.abs()).max()
            assert ((found[1] - curvature).abs() <= 1e-9 * scale).all()


@pytest.mark.parametrize("p", [0.1, 1e-3, 1e-6])
def test_a_large_code_against_a_transfer_matrix(p):
    """P is linear in each probability, so its derivatives are differences between 0 and 1."""
    dem, random = surface(11, p), np.random.default_rng(0)
    decoder, (shot, _, error) = (
        Decoder(dem),
        surface(11, 0.04).compile_sampler(seed=2).sample(1, return_errors=True),
    )
    prior, edges = decoder.probabilities, [*np.flatnonzero(error)[:2], *random.choice(dem.num_errors, 3)]
    whole = np.logaddexp(*by_transfer(dem, shot[0], prior))

    def ratio(fixed):
        own = prior.copy()
        own[list(fixed)] = list(fixed.values())
        return np.exp(np.logaddexp(*by_transfer(dem, shot[0], own)) - whole)

    slopes = np.array([ratio({edge: 1}) - ratio({edge: 0}) for edge in edges])
    mixed = [
        sum((-1) ** (a + b) * ratio({edges[0]: a, edge: b}) for a in (0, 1) for b in (0, 1))
        for edge in edges[1:]
    ]
    probabilities = torch.tensor(prior, requires_grad=True)
    value = decoder.log_likelihood(shot[0], probabilities=probabilities)
    gradient, curvature = derivatives(value, probabilities, torch.eye(len(prior))[edges[0]].double())
    size = 1 + np.abs(slopes)
    assert_allclose(gradient[edges].numpy() / size, slopes / size, 0, 1e-9)
    expected = np.array([0, *mixed]) - slopes[0] * slopes
    assert_allclose(curvature[edges].numpy() / size / size[0], expected / size / size[0], 0, 1e-9)


def test_gradcheck_with_repeated_shots_and_broadcast_priors():
    decoder = Decoder(dem := model("0.1 D0 L0, 0.2 D0 D1, 0.1 D0 D1, 0.3 D1, 0.1 D2"))
    logits = torch.randn(2, 1, 5, dtype=torch.float64, generator=torch.Generator().manual_seed(0))

    def likelihood(logits):
        return decoder.log_likelihood(every_shot(dem)[[1, 6, 1]], probabilities=logits.sigmoid())

    assert torch.autograd.gradcheck(likelihood, logits.requires_grad_())
    assert torch.autograd.gradgradcheck(likelihood, logits)
    (gradient,) = torch.autograd.grad(likelihood(logits).sum(), logits, create_graph=True)
    assert torch.allclose(torch.func.grad(lambda x: likelihood(x).sum())(logits), gradient)
    (second,) = torch.autograd.grad(gradient.sum(), logits, create_graph=True)
    with pytest.raises(TorchloopError, match="a third"):
        second.sum().backward()


def test_a_direction_of_zeros_needs_no_more_digits(monkeypatch):
    monkeypatch.setattr(sums, "DECIMAL_BITS", ())
    prior = torch.full((21,), 0.1, dtype=torch.float64, requires_grad=True)
    value = Decoder(surface(5, 0.1)).log_likelihood(np.zeros(24), probabilities=prior)
    assert not derivatives(value, prior, torch.zeros_like(prior))[1].any()


def test_an_impossible_shot_adds_nothing_to_the_gradient():
    decoder = Decoder(model("0.1 D0 D1, 0.2 D2"))
    prior = torch.tensor([0.1, 0.2], dtype=torch.float64, requires_grad=True)
    decoder.log_likelihood([[1, 0, 1], [1, 1, 0]], probabilities=prior, on_failure="ignore").sum().backward()
    decoder.log_likelihood(np.zeros((0, 3)), probabilities=prior).sum().backward()  # nor does an empty batch
    assert_allclose(prior.grad, [1 / 0.1, -1 / 0.8])


def test_a_derivative_that_cannot_be_had_is_flagged_unless_its_shot_is_masked(monkeypatch):
    monkeypatch.setattr(sums, "DECIMAL_BITS", (256,))
    decoder = Decoder(model("1e-320 D0"))
    prior = torch.tensor(decoder.probabilities, requires_grad=True)
    values = decoder.log_likelihood([[0], [1]], probabilities=prior, on_failure="raise")
    assert torch.autograd.grad(values[0], prior, retain_graph=True)[0].tolist() == [-1]
    with pytest.raises(InferenceError, match="derivatives of 1 distinct shots"):
        values.sum().backward()
