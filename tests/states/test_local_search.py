import math

import networkx as nx
import pytest
import torch

from tests.labels.models import MODELS
from tests.oracles import all_states, random_factor_graph, random_ising, random_potts, torus
from tests.states.models import PLANAR
from tests.states.test_most_likely import assert_best
from torchloop import Ising, Plan, Potts, most_likely
from torchloop.generators import grid
from torchloop.methods.search import local_search
from torchloop.methods.search.blocks import block_model
from torchloop.methods.search.local_moves import shifted
from torchloop.methods.search.scores import score
from torchloop.methods.search.window_moves import best_move
from torchloop.methods.search.window_plan import window_sets
from torchloop.potentials import IsingPotentials, LabelTables, PottsPotentials, TablePotentials
from torchloop.potentials.forms import state_dtype

ROUTE = "local_search"


@pytest.fixture
def few_rounds(monkeypatch):
    monkeypatch.setattr(local_search, "_ROUNDS", 2)


@pytest.mark.parametrize("width", [1, 3])
@pytest.mark.parametrize(
    ("form", "plan"),
    [
        (IsingPotentials, grid(3, 4)),
        (TablePotentials, random_factor_graph(11, 0, arities=(2, 3, 4)).plan),
        (PottsPotentials, Plan(grid(3, 4).scopes, num_states=4)),
        (LabelTables, random_factor_graph(10, 1, states=[3, 1, 2, 4, 2] * 2).plan),
    ],
)
def test_a_move_is_the_best_of_all_the_choices_in_its_windows(form, plan, width):
    structure, generator = plan.structure, torch.Generator().manual_seed(0)
    count = structure.num_entries if form in (TablePotentials, LabelTables) else structure.num_pairs
    fields, weights = (torch.randn(3, n, generator=generator).double() for n in (structure.num_fields, count))
    potentials = form(structure, torch.zeros(3).double(), fields, weights)
    sizes = torch.tensor(structure.sizes)[:, None, None]
    states = (torch.rand(len(sizes), 3, 1, generator=generator) * sizes).long().to(state_dtype(structure))
    proposed, choices = shifted(structure, states, 1), all_states([2] * len(sizes)).T.bool()
    for windows in window_sets(structure, width, 4):
        is_free = torch.from_numpy(windows.places < windows.steps * windows.lanes)
        every = proposed.where((choices & is_free[:, None])[:, None], states)
        moved = best_move(potentials, windows, states, proposed)
        assert is_free.sum() > 2
        torch.testing.assert_close(score(potentials, moved)[:, 0], score(potentials, every).amax(1))


@pytest.mark.parametrize("name", [*PLANAR, *MODELS])
def test_the_best_of_a_small_model_is_found(name, few_rounds):
    assert assert_best(PLANAR[name](0) if name in PLANAR else MODELS[name], ROUTE, False)


@pytest.mark.parametrize("name", ["Potts, mixed", "Potts, masked", "zeros"])
def test_annealing_takes_many_states(name):
    assert assert_best(MODELS[name], "annealing", False)


@pytest.mark.parametrize("field", [0.0, 0.3])
def test_auto_finds_the_proven_optimum_of_periodic_glasses(field):
    model = random_ising(torus(14), (3,), field=field)
    found, proven = most_likely(model), most_likely(model, route="integer_program")
    assert proven.optimal.all()
    torch.testing.assert_close(found.score, proven.score)


def test_auto_finds_the_proven_optimum_of_a_wide_image_with_labels():
    model = random_potts(grid(14), 6, (2,), field=1.0)
    model = Potts(model.plan, model.couplings.abs() + 0.5, model.fields)
    found, proven = most_likely(model), most_likely(model, route="integer_program")
    assert proven.optimal.all()
    torch.testing.assert_close(found.score, proven.score)


def test_a_wide_torus_is_coloured_around_its_evidence(few_rounds):
    model = Potts(torus(13), -math.inf, torch.zeros(169, 3)).condition([2] + [-1] * 167 + [1])
    found = most_likely(model, route=ROUTE)
    assert found.ok and found.score == 0 and found.states[[0, -1]].tolist() == [2, 1]


def test_flipping_blocks_changes_both_models_scores_alike():
    model, generator = random_ising(torus(5), (1,)), torch.Generator().manual_seed(0)
    ising = IsingPotentials(model.plan.structure, torch.zeros(1).double(), model.fields, model.couplings)
    states = torch.rand(25, 1, 3, generator=generator) < 0.5
    small, blocks = block_model(ising, states[:, :, :1], states)
    flips = torch.rand(blocks.size, 1, 20, generator=generator) < 0.5
    offsets = score(ising, states[:, :, :1] ^ blocks.take(flips, 0)) - score(small, flips)
    assert 1 < blocks.size < 25 and offsets.std() < 1e-12


@pytest.mark.parametrize("entries", [-1, 1 << 24])
def test_blocks_improve_the_states_of_a_large_glass(entries, few_rounds, monkeypatch):
    monkeypatch.setattr(local_search, "_MOST_ENTRIES", entries)
    model = random_ising(torus(30), (2,), field=0.0)
    found = most_likely(model, route=ROUTE).score
    monkeypatch.setattr(local_search, "_LEAST_FOR_BLOCKS", math.inf)
    assert (found > most_likely(model, route=ROUTE).score).all()


def test_the_batch_has_no_effect(few_rounds, monkeypatch):
    model = random_ising(torus(20), (3,))
    together = most_likely(model, route=ROUTE).states
    monkeypatch.setattr(local_search, "tile_rows", lambda *_: 2)
    assert torch.equal(most_likely(model, route=ROUTE).states, together)
    alone = most_likely(Ising(model.plan, model.couplings[1], model.fields[1]), route=ROUTE)
    assert torch.equal(alone.states, together[1])


def test_a_model_too_large_for_windows_is_annealed(monkeypatch):
    monkeypatch.setattr(local_search, "_MOST_TERMS", 1)
    assert assert_best(random_ising(nx.cycle_graph(8), (2,)), ROUTE, False) == 2
