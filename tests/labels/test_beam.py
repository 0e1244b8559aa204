"""The beam search with any numbers of states, against elimination."""

import pytest
from torch.testing import assert_close

from tests.labels.models import MODELS
from tests.oracles import random_potts
from torchloop import most_likely
from torchloop.generators import grid

CASES = MODELS | {"glass": random_potts(grid(7), 3, (4,), coupling=2.0)}


@pytest.mark.parametrize("name", CASES)
def test_the_beam_finds_the_best_score_without_a_descent(name, monkeypatch):
    monkeypatch.setattr("torchloop.methods.search.routes.descend", lambda potentials, states: states)
    found, best = (
        most_likely(CASES[name], route=route, on_failure="ignore") for route in ("beam", "elimination")
    )
    assert best.ok.any() and found.ok.tolist() == best.ok.tolist()
    assert_close(found.score[best.ok], best.score[best.ok])
