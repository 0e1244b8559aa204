"""What release 0.1.0 pickled opens whole, and means what it meant."""

import pickle
from dataclasses import fields
from importlib import import_module
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

import torchloop
from tests import public_objects
from tests.oracles import enumerated_log_z, enumerated_marginals
from torchloop.support.moved import MOVED


@pytest.fixture(scope="module")
def stored():
    return pickle.loads((Path(__file__).parent / "stored" / "objects_v1.pickle").read_bytes())


def test_models_hold_their_plans_parameters_and_evidence(stored):
    for name, model in public_objects.models().items():
        loaded = stored["models"][name]
        assert type(loaded) is type(model) and loaded.plan.state_dict() == model.plan.state_dict()
        assert_close((loaded.flat_parameters, loaded.evidence), (model.flat_parameters, model.evidence))


def test_methods_equal_new_ones(stored):
    assert stored["methods"] == public_objects.methods()
    assert list(map(repr, stored["methods"].values())) == list(map(repr, public_objects.methods().values()))


@pytest.mark.parametrize("call", public_objects.calls(), ids="-".join)
def test_a_results_method_gives_that_result_again(stored, call):
    result = stored["results"][call]
    again = torchloop.log_partition(stored["models"][call[0]], result.method, engine="torch")
    assert result.ok.all() and again.ok.all()
    if call[0] == "subgraph":  # the stored result left out an edge of K5, which fits on a torus whole
        exact = enumerated_log_z(stored["models"]["subgraph"])
        assert again.notice is None and abs(again.log_z - exact) < abs(result.log_z - exact)
        return
    assert again.notice == result.notice
    assert_close(again.log_z, result.log_z, rtol=0, atol=1e-6 if call[1] == "pdc" else 1e-10)
    assert {field.name for field in fields(result)} - set(vars(result)) == {"exact"} and result.exact is None


def test_marginals_and_terms_hold_their_numbers(stored):
    assert stored["marginals"].keys() == {"ising", "tables"}
    for name, found in stored["marginals"].items():
        assert found.ok.all() and found.result.messages is not None
        again = torchloop.Marginals(*vars(found).values())
        assert found.variables_clipped_by is again.factors_clipped_by is None and repr(found) == repr(again)
        assert_close(found.variables, enumerated_marginals(stored["models"][name]), rtol=0, atol=0.02)
    assert_close(stored["terms"][-1].log_z, enumerated_log_z(stored["models"]["ising"]), rtol=0, atol=1e-10)
    assert {triplet.owner for triplet in stored["terms"][-1].triplets} == {1, 4}
    assert (stored["slogpf"].sign, stored["slogpf"].logabspf.exp()) == (-1, 2)


def test_statuses_and_errors_keep_their_classes(stored):
    assert stored["statuses"] == list(torchloop.Status)[:6]
    for name, error in stored["errors"].items():
        assert type(error) is getattr(torchloop, name) and str(error) == "a message"
    assert str(stored["file error"]) == "model.uai, line 3: a reason"


def test_modules_still_compute(stored):
    (module, layer, grid), model = stored["modules"], stored["models"]["ising"]
    states = torch.ones(6)
    expected = model.score(states) - enumerated_log_z(model)
    assert_close(layer(model.couplings, model.fields, states), expected)
    assert_close(module(states), expected[0], rtol=0, atol=1e-4)
    assert grid.unflatten(states).shape == (2, 3) and repr(grid) == "ImageGrid(2, 3)"
    assert grid.flatten_edges(*grid.unflatten_edges(torch.arange(7.0))).tolist() == list(range(7))


@pytest.mark.parametrize("old", MOVED)
def test_a_moved_module_imports_under_its_old_name(old):
    assert import_module(old) is import_module(MOVED[old])
