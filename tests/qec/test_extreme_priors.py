"""Priors at the ends of a double's range, against sums in exact arithmetic."""

import math
from fractions import Fraction

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

from tests.qec.models import MODELS, model
from tests.qec.truth import exact_classes, symptoms
from torchloop.qec import MAX_LOG_ODDS, Decoder

# No observable of this model runs between two boundaries, so each is summed by parity.
FAINT = model(
    "1.6e-204 D1 D6 L0, 4.2e-162 D4 D6 L1, 3.8e-195 D1 D0 L2, 8.6e-76 D3 D1, 2.1e-66 D6 D5 L0 L1, "
    "2e-295 D3 D5, 4.2e-252 D5 D4, 3.5e-270 D1 D5, 7.3e-195 D6 D0, 7.6e-194 D4 D2 L0 L1, "
    "6.1e-76 D5 D2 L0 L2, 7.2e-82 D3 D2"
)
SHOT = [0, 1, 1, 1, 1, 1, 1]


def log(x):
    return math.log(x.numerator) - math.log(x.denominator) if x else -math.inf


def exact_odds(dem, shot, probabilities):
    classes = exact_classes(dem, shot, probabilities)
    odds = [
        log(sum(p for flips, p in classes.items() if f"L{k}" in flips))
        - log(sum(p for flips, p in classes.items() if f"L{k}" not in flips))
        for k in range(dem.num_observables)
    ]
    return np.clip(odds, -MAX_LOG_ODDS, MAX_LOG_ODDS)


def test_a_prior_whose_square_is_subnormal():
    decoder = Decoder(FAINT)
    assert decoder.log_odds(SHOT, on_failure="raise")[0] == pytest.approx(51.130160, abs=1e-6)
    priors = np.tile(decoder.probabilities, (12, 1))
    priors[:, 1] = np.geomspace(1e-153, 1e-164, 12)
    found = decoder.log_odds(SHOT, probabilities=priors, on_failure="raise")
    assert_allclose(found, [exact_odds(FAINT, SHOT, prior) for prior in priors], 0, 1e-9)


@pytest.mark.parametrize("name", ["parallel edges", "several observables", "a ring with no boundary"])
def test_priors_near_0_and_1(name):
    decoder, random = Decoder(dem := MODELS[name]), np.random.default_rng(0)
    for _ in range(4):
        choices = [*10 ** -random.uniform([0, 75, 154, 290], [75, 154, 162, 305]), 1 - 2**-53, 1 - 1e-9]
        prior, fired = random.choice(choices, dem.num_errors), set()
        for flipped in symptoms(dem):
            fired ^= flipped if random.random() < 0.4 else set()
        shot = [f"D{k}" in fired for k in range(dem.num_detectors)]
        odds = decoder.log_odds(shot, probabilities=prior, on_failure="raise")
        assert_allclose(odds, exact_odds(dem, shot, prior), 0, 1e-9)

        leaf, total = torch.tensor(prior, requires_grad=True), sum(exact_classes(dem, shot, prior).values())
        likelihood = decoder.log_likelihood(shot, probabilities=leaf, on_failure="raise")
        assert likelihood.item() == pytest.approx(log(total), abs=1e-9)
        likelihood.backward()
        for k in random.choice(dem.num_errors, 2):  # P is linear in each prior
            never = sum(exact_classes(dem, shot, np.where(np.arange(len(prior)) == k, 0, prior)).values())
            slope = (1 - never / total) / Fraction(prior[k])
            assert leaf.grad[k].item() == pytest.approx(float(slope), rel=1e-9, abs=1e-9)
