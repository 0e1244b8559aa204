"""What release 0.2.0 pickled opens whole, and means what it meant."""

import pickle
from pathlib import Path

import networkx as nx
import pytest
import torch
from torch.testing import assert_close

import torchloop
from tests import public_objects_v2 as public
from tests.oracles import enumerated_log_z, random_ising


@pytest.fixture(scope="module")
def stored():
    return pickle.loads((Path(__file__).parent / "stored" / "objects_v2.pickle").read_bytes())


def test_models_methods_and_statuses_equal_new_ones(stored):
    for name, model in public.models().items():
        loaded = stored["models"][name]
        assert type(loaded) is type(model) and loaded.plan.state_dict() == model.plan.state_dict()
        assert_close((loaded.flat_parameters, loaded.evidence), (model.flat_parameters, model.evidence))
    assert stored["methods"] == public.methods() and stored["statuses"] == list(torchloop.Status)[:8]


@pytest.mark.parametrize("call", public.calls(), ids="-".join)
def test_a_results_method_gives_that_result_again(stored, call):
    result = stored["results"][call]
    again = torchloop.log_partition(stored["models"][call[0]], result.method, engine="torch")
    assert result.ok.all() and again.ok.all() and repr(result)
    assert_close(again.log_z, result.log_z, rtol=0, atol=1e-6 if call[1] == "pdc" else 1e-9)


def test_a_conditioned_auto_is_stored_without_its_routes(stored):
    model, method = stored["models"]["wide"], public.methods()["conditioned checked"]
    assert stored["results"]["wide", "conditioned checked"].method == method
    assert pickle.loads(pickle.dumps(method.resolve(model.plan.structure))) == method


def test_the_other_queries_give_what_they_gave(stored):
    for name, found in public.queries(stored["models"]["ising"]).items():
        old = stored["queries"][name]
        tensors = {key: value for key, value in vars(old).items() if isinstance(value, torch.Tensor)}
        assert type(old) is type(found) and old.ok.all() and repr(old)
        assert_close({key: getattr(found, key) for key in tensors}, tensors, equal_nan=True)


def test_loop_terms_still_name_their_loops(stored):
    found = stored["loop terms"]
    assert [sorted(loop) for loop in found.loops] == [[0, 1, 2, 3]]
    log_z = found.result.log_z_bp + found.terms.sum().log1p()
    assert_close(log_z, enumerated_log_z(random_ising(nx.cycle_graph(4))))


def test_used_modules_still_compute_and_train(stored):
    (module, layer, clamped, image), models = stored["modules"], stored["models"]
    for each, model in ((layer, models["8-connected"]), (clamped, models["ising"])):
        states = torch.ones(model.plan.num_variables)
        assert_close(each(*model.flat_parameters, states), model.score(states) - enumerated_log_z(model))
    module.zero_grad()
    (value := module(torch.ones(6))).backward()
    assert_close(value, (models["ising"].score(torch.ones(6)) - enumerated_log_z(models["ising"]))[0])
    assert (module.fields.grad > 0).all() and module.sample(3).ok and module.predict().optimal
    assert image.plan.state_dict() == models["8-connected"].plan.state_dict()
