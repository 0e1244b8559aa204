"""Plans and models with many states: their shapes, their errors, their storage, and PyTorch's transforms."""

import json
import math
import pickle

import networkx as nx
import pytest
import torch
from torch.testing import assert_close

import torchloop
from tests.labels.models import MIXED, MODELS
from tests.oracles import enumerated_log_z, enumerated_probabilities, log_weights, random_ising, random_potts
from torchloop import (
    Exact,
    FactorGraph,
    Ising,
    Pfaffian,
    Plan,
    Potts,
    Status,
    TorchloopError,
    baselines,
    log_partition,
    marginals,
)
from torchloop.generators import grid
from torchloop.models.compiling import CAN_TRACE

POTTS = MODELS["Potts"]


def test_a_plan_takes_one_number_a_sequence_or_a_mapping():
    graph = nx.path_graph("abc")
    assert Plan(graph).num_states == (2, 2, 2) and Plan(graph, num_states=5).max_states == 5
    for given in ([3, 2, 4], torch.tensor([3, 2, 4]), {"c": 4, "a": 3, "b": 2}):
        assert Plan(graph, num_states=given).num_states == (3, 2, 4)
    for bad, message in ((0, "at least 1"), ([3, 3], "2 entries"), ({"a": 3}, r"\['b'\]"), (2.5, "integer")):
        with pytest.raises(TorchloopError, match=f"`num_states.*{message}"):
            Plan(graph, num_states=bad)


def test_only_a_plan_with_many_states_needs_the_second_format():
    plan = MODELS["tables"].plan
    assert (grid(2).state_dict()["format_version"], plan.state_dict()["format_version"]) == (1, 2)
    assert Plan.from_state_dict(json.loads(json.dumps(plan.state_dict()))).num_states == tuple(MIXED)
    assert_close(log_partition(pickle.loads(pickle.dumps(POTTS))).log_z, enumerated_log_z(POTTS))


def test_the_fields_set_the_labels_of_a_plan_that_names_none():
    plan = grid(2)
    first, second = (Potts(plan, 1.0, torch.zeros(4, 5)).plan for _ in range(2))
    assert first is second and first.num_states == (5,) * 4 and plan.max_states == 2
    with pytest.raises(TorchloopError, match=r"`fields` has shape \[4, 3\]; expected \[..., 4, 5\]"):
        Potts(first, 1.0, torch.zeros(4, 3))


def test_two_labels_reach_the_pfaffian():
    couplings = random_ising(grid(3), (2,)).couplings
    model = Potts(grid(3), 2 * couplings, torch.zeros(9, 2).double())
    result = log_partition(model, Pfaffian())
    assert result.exact.all()
    assert_close(result.log_z, enumerated_log_z(Ising(grid(3), couplings)) + couplings.sum(1))


@pytest.mark.parametrize(
    "method",
    [
        Pfaffian(),
        torchloop.PfaffianPairs(),
        torchloop.LoopSeries(),
        torchloop.Conditioned(1),
        baselines.TRW(),
    ],
    ids=lambda method: type(method).__name__,
)
def test_a_binary_method_refuses_more_states_and_names_what_to_use(method):
    with pytest.raises(TorchloopError, match=f"{type(method).__name__}, which takes two.*with 3.*Exact"):
        log_partition(POTTS, method)


@pytest.mark.parametrize(
    "call",
    [
        torchloop.loop_terms,
        torchloop.pfaffian_terms,
        lambda model: torchloop.correlations(model, 0),
        lambda model: torchloop.most_likely(model, route="matching"),
        lambda model: Ising(model.plan, 1.0),
        lambda model: torchloop.nn.CRF(model.plan),
    ],
)
def test_other_binary_calls_refuse_more_states(call):
    with pytest.raises(TorchloopError, match="two states"):
        call(POTTS)


def test_a_state_out_of_range_names_its_variable():
    model = MODELS["tables"]
    with pytest.raises(TorchloopError, match="`states` holds 2 for variable 1; expected a state from 0 to 1"):
        model.score([2, 2, 0, 0, 0, 0, 0])
    with pytest.raises(TorchloopError, match="`evidence` holds 0.5 for variable 0.*or -1"):
        model.condition([0.5, *[-1] * 6])
    found = torch.vmap(lambda states: log_partition(POTTS.condition(states), on_failure="ignore").status)
    assert found(torch.tensor([[2] * 9, [3] * 9]))[:, 0].tolist() == [0, Status.INVALID_INPUT]


def test_a_table_of_the_wrong_shape_is_named():
    plan = Plan([(0, 1), (1, 2)], num_states=[3, 2, 4])
    with pytest.raises(TorchloopError, match=r"`log_tables\[1\]` has shape \[4, 2\]; expected \[..., 2, 4\]"):
        FactorGraph(plan, [torch.zeros(3, 2), torch.zeros(4, 2)])
    with pytest.raises(TorchloopError, match="mixes the shapes"):
        FactorGraph(plan, torch.zeros(2, 4, 4))


def test_marginals_are_padded_and_the_padding_of_the_fields_is_ignored():
    model = random_potts(nx.path_graph(3), [3, 2, 4])
    expected = enumerated_probabilities(model)
    model.fields[1, 2:] = math.nan
    found = marginals(model)
    assert_close((found.probabilities, found.variables), (expected, expected[:, 1]))
    assert [table.shape for table in found.factors] == [(3, 2), (2, 4)]
    assert_close(marginals(POTTS).factors[:, 0], log_weights(POTTS).softmax(1).view(2, 3, 3, -1).sum(-1))


def test_a_binary_model_has_probabilities_too():
    model = random_ising(grid(2), (2,))
    for each in (model, model.to_factor_graph()):
        assert_close(marginals(each, Exact()).probabilities, enumerated_probabilities(model))


def test_a_bad_instance_leaves_the_others_alone():
    couplings, fields = POTTS.couplings[[0] * 4], POTTS.fields[[0] * 4]
    couplings[1, 0], fields[2, 4], fields[3, 0, 0] = math.nan, -math.inf, math.inf
    result = log_partition(Potts(POTTS.plan, couplings, fields.requires_grad_()), on_failure="ignore")
    assert result.status.tolist() == [0, Status.INVALID_INPUT, Status.IMPOSSIBLE, Status.INVALID_INPUT]
    (gradient,) = torch.autograd.grad(result.log_z[result.ok].sum(), fields)
    assert_close(gradient[0], enumerated_probabilities(POTTS)[0])
    assert not gradient[1:].any()


def test_a_forbidden_pair_of_labels_stays_forbidden_at_any_coupling():
    compatibility = (
        torch.eye(3).double().index_put((torch.tensor(0), torch.tensor(2)), torch.tensor(-math.inf).double())
    )
    couplings = torch.tensor([[0.0], [-1.0]]).double().requires_grad_()
    log_z = log_partition(Potts(Plan([(0, 1)]), couplings, torch.zeros(2, 3).double(), compatibility)).log_z
    assert_close(log_z, (5 + 3 * couplings[:, 0].exp()).log())
    assert_close(
        torch.autograd.grad(log_z.sum(), couplings)[0], 3 * couplings.exp() / (5 + 3 * couplings.exp())
    )


@pytest.mark.parametrize("name", ["Potts", "compatibility"])
def test_vmap_and_compile(name):
    model = MODELS[name]
    plan, states = Plan(model.plan.scopes), torch.ones(model.plan.num_variables, dtype=torch.int64)

    def both(couplings, fields):
        own = Potts(plan, couplings, fields, model.compatibility)
        return torchloop.log_prob(own, states), marginals(own).probabilities

    expected = model.score(states) - enumerated_log_z(model), enumerated_probabilities(model)
    for function in (torch.vmap(both), torch.compile(both, fullgraph=CAN_TRACE, backend="aot_eager")):
        assert_close(function(model.couplings, model.fields), expected)
