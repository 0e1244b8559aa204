"""Models on which simple searches fall short. Each score was proven by an integer program or by listing."""

import math
from pathlib import Path

import numpy as np
import pytest
import torch

from tests.labels.models import observed
from tests.oracles import all_states
from tests.states.test_most_likely import assert_best
from torchloop import FactorGraph, Plan, most_likely
from torchloop.files import read
from torchloop.methods.search import parity

CASES = Path(__file__).parent / "cases"
pytestmark = pytest.mark.filterwarnings("ignore::torchloop.files.FileNotice")


def assert_found_and_proven(model, best):
    """The search finds the score by default, and it is proven when there is time."""
    found, proven = most_likely(model), most_likely(model, route="integer_program", time_limit=math.inf)
    assert proven.optimal and [found.score.item(), proven.score.item()] == pytest.approx([best] * 2, abs=1e-6)


@pytest.mark.parametrize(("name", "best"), [("torus14_no_field.txt", 1495), ("torus14_fields.txt", 1552)])
def test_a_torus_with_integer_couplings(name, best):
    assert_found_and_proven(read(CASES / name, convention="minus"), best)


def test_the_public_torus_gets_its_published_score(data_dir):
    assert_found_and_proven(read(data_dir / "uai_map/Grids_29.uai"), 1542.664664)


def test_the_public_segmentation_beats_its_published_state(data_dir):
    model = read(data_dir / "uai_map/Segmentation_11.uai")
    published = (data_dir / "uai_map/Segmentation_11.uai.MAP").read_text().split()[-228:]
    assert model.score(list(map(int, published))).item() == pytest.approx(-316.864114, abs=1e-6)
    assert_found_and_proven(model, -312.759665)


@pytest.mark.parametrize(("causes", "best"), [(40, -21.734650), (50, -25.482178)])
def test_a_noisy_or_network_goes_to_the_integer_program_unasked(causes, best, monkeypatch):
    # The result must not depend on how busy the machine is.
    monkeypatch.setattr("torchloop.methods.search.integer_route._SECONDS_UNASKED", math.inf)
    found = most_likely(read(CASES / f"noisy_or_{causes}.uai", CASES / f"noisy_or_{causes}.uai.evid"))
    assert found.optimal and found.score.item() == pytest.approx(best, abs=1e-6)


def test_the_states_that_pass_many_parity_checks_are_listed():
    model = read(CASES / "parity_all_zero_possible.uai")
    found = most_likely(model)
    assert found.optimal and found.score.item() == pytest.approx(14.556091, abs=1e-6)
    assert most_likely(model, route="annealing").ok


def parity_model(checks):
    """Checks of either parity, with random weights and a few more zeros among the entries that pass."""
    random = np.random.default_rng(checks)
    plan = Plan([random.permutation(10)[:4].tolist() for _ in range(checks)], num_variables=10)
    passes = all_states([2] * 4).sum(1).numpy() % 2 == random.integers(2, size=(12, checks, 1))
    tables = np.where(
        passes & (random.random(passes.shape) > 0.02), random.normal(size=passes.shape), -math.inf
    )
    return FactorGraph(plan, torch.tensor(tables).view(12, checks, 2, 2, 2, 2), random.normal(size=(10, 2)))


@pytest.mark.parametrize("checks", [3, 8, 11])
def test_listing_equals_enumeration(checks, monkeypatch):
    monkeypatch.setattr(parity, "_WORK_AT_ONCE", 200)
    assert assert_best(parity_model(checks), "parity") > 0
    assert_best(observed(parity_model(checks)), "parity")


def test_too_many_states_are_not_listed(monkeypatch):
    monkeypatch.setattr(parity, "_MOST_WORK", 200)
    assert not most_likely(parity_model(3), route="parity", on_failure="ignore").ok.any()
