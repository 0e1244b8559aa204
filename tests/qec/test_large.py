"""Large codes against a transfer matrix, and the numbers that are wider than doubles."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tests.qec.models import MODELS, lattice, model, one_edge, priors, repetition, round_the_ring, surface
from tests.qec.truth import by_transfer, every_shot
from torchloop import InferenceWarning
from torchloop.qec import MAX_LOG_ODDS, Decoder, sums


def assert_matches_transfer(dem, shots, probabilities=None):
    decoder = Decoder(dem)
    own = decoder.probabilities if probabilities is None else probabilities
    rows = np.broadcast_to(own, (len(shots), dem.num_errors))
    truth = np.array([by_transfer(dem, *pair) for pair in zip(shots, rows, strict=True)])
    odds = (truth[:, 1] - truth[:, 0]).clip(-MAX_LOG_ODDS, MAX_LOG_ODDS)
    assert_allclose(decoder.log_odds(shots, probabilities=probabilities)[:, 0], odds, 0, 1e-9)
    assert_allclose(
        decoder.log_likelihood(shots, probabilities=probabilities), np.logaddexp(*truth.T), 0, 1e-9
    )
    clear = np.abs(odds) > 1e-9
    assert_array_equal(decoder.decode_batch(shots, probabilities=probabilities)[clear, 0], odds[clear] > 0)
    return odds


CODES = {
    "repetition": lambda p: repetition(9, 9, p),
    "surface": lambda p: surface(17, p),
    "holes": lambda p: lattice(7, 7, p, marks=one_edge),
}


@pytest.mark.parametrize("code", CODES)
@pytest.mark.parametrize(
    ("p", "drawn_at"), [(0.07, 0.07), (1e-3, 3e-3), (1e-6, 3e-3), (1e-3, 0.07), (1e-6, 0.07)]
)
def test_usual_shots_and_those_far_noisier_than_the_prior(code, p, drawn_at):
    shots = CODES[code](drawn_at).compile_sampler(seed=0).sample(4)[0]
    assert_matches_transfer(CODES[code](p), shots)


def test_odds_are_exact_up_to_their_limit_and_keep_their_sign_beyond():
    dem = surface(17, 0.1)
    error = np.zeros((1, dem.num_errors), bool)
    error[0, next(k for k, line in enumerate(dem) if "L0" in str(line))] = True
    shots = np.vstack(
        [dem.compile_sampler().sample(1, recorded_errors_to_replay=e)[0] for e in (error, error & False)]
    )
    near, far = (assert_matches_transfer(surface(17, p), shots) for p in (1e-5, 1e-9))
    assert 150 < near[0] < MAX_LOG_ODDS and -MAX_LOG_ODDS < near[1] < -150
    assert far.tolist() == [MAX_LOG_ODDS, -MAX_LOG_ODDS]


def test_erasures_and_soft_priors_for_each_shot():
    dem, random = surface(13, 0.1), np.random.default_rng(0)
    shape = 4, dem.num_errors
    erased = [np.where(random.random(shape) < np.c_[[0.3, 0.45, 0.55, 0.7]], 0.5, rest) for rest in (0, 1e-3)]
    probabilities = np.vstack([*erased, 10 ** random.uniform(-12, 0, shape)])
    errors = random.random(probabilities.shape) < probabilities
    shots = dem.compile_sampler().sample(len(errors), recorded_errors_to_replay=errors)[0]
    odds = assert_matches_transfer(dem, shots, probabilities)
    assert {*np.abs(odds[:4]).round(9)} == {0, MAX_LOG_ODDS}


def test_distance_25():
    dem = surface(25, 0.1)
    assert_matches_transfer(dem, dem.compile_sampler(seed=0).sample(1)[0])


def test_an_erased_cycle_ties_its_classes_without_wide_numbers(monkeypatch):
    dem = lattice(6, 4, 0.1, ring=True, boundary=False, marks=round_the_ring)
    random = np.random.default_rng(0)
    probabilities = np.where(random.random((4, dem.num_errors)) < np.c_[[0.1, 0.7, 0.2, 1]], 0.5, 0.05)
    shots = dem.compile_sampler(seed=0).sample(4)[0]
    monkeypatch.setattr(sums, "COMPILED_BITS", (53,))
    monkeypatch.setattr(sums, "DECIMAL_BITS", ())
    odds = assert_matches_transfer(dem, shots, probabilities)
    assert (np.abs(odds) < 1e-12).tolist() == [False, True, False, True]


def test_doubles_alone_would_be_wrong_on_cold_shots_and_are_not_believed(monkeypatch):
    decoder, shots = Decoder(surface(13, 1e-6)), surface(13, 0.15).compile_sampler(seed=0).sample(200)[0]
    right = decoder.log_odds(shots)
    monkeypatch.setattr(sums, "COMPILED_BITS", (53,))
    monkeypatch.setattr(sums, "DECIMAL_BITS", ())
    with pytest.warns(InferenceWarning, match="of 200 shots needed more digits"):
        checked = decoder.log_odds(shots)
    kept = np.isfinite(checked)
    assert 20 < kept.sum() < 180
    flips, ok = decoder.decode_batch(shots, return_ok=True, on_failure="ignore")
    assert 0 < ok.sum() < 200
    assert_array_equal(flips[ok & (abs(right[:, 0]) > 1e-6)], right[ok & (abs(right[:, 0]) > 1e-6)] > 0)
    assert_allclose(checked[kept], right[kept], 0, 1e-9)
    monkeypatch.setattr(sums, "_DISTURBANCE", 0.0)
    assert np.nanmax(np.abs(decoder.log_odds(shots, on_failure="ignore") - right)) > 1e-3


@pytest.mark.parametrize("name", ["an observable across the bulk", "a tube with two observables"])
def test_decimals_agree_with_the_kernels(name, monkeypatch):
    decoder, shots = Decoder(MODELS[name]), every_shot(MODELS[name])[[0, 11, 37]]
    options = {"probabilities": np.stack([*priors(decoder.num_errors, 1)][::3]), "on_failure": "ignore"}
    compiled = decoder.log_odds(shots, **options), decoder.log_likelihood(shots, **options)
    monkeypatch.setattr(sums, "COMPILED_BITS", ())
    assert np.isfinite(compiled[1]).all()
    assert_allclose(decoder.log_odds(shots, **options), compiled[0], 0, 1e-9)
    assert_allclose(decoder.log_likelihood(shots, **options), compiled[1], 0, 1e-9)


def test_weights_past_the_range_of_a_double():
    dem = model("1e-300 D0 L0, 1e-300 D0 D1, 1e-300 D1 D2, 1e-290 D2 D3, 1e-300 D3 D4, 1e-310 D4")
    assert_matches_transfer(dem, every_shot(dem))
