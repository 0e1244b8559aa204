import pytest
import torch

import torchloop
from tests.oracles import all_states, enumerated_marginals, log_weights, random_ising
from torchloop.nn import CRF, LearnableIsing

MODEL = random_ising(torchloop.generators.grid(3), (2,))
EVIDENCE = [1] + [-1] * 8


def assert_predicts_and_samples(best, drawn, model):
    assert torch.equal(best.states, all_states(9)[log_weights(model).argmax(-1)]) and best.optimal.all()
    assert (drawn.states.double().mean(0) - enumerated_marginals(model)).abs().max() < 0.04


def test_a_crf_predicts_and_samples():
    crf, inputs, generator = (
        CRF(MODEL.plan),
        (MODEL.couplings, MODEL.fields),
        torch.Generator().manual_seed(0),
    )
    drawn = crf.sample(*inputs, 3000, evidence=EVIDENCE, generator=generator)
    assert_predicts_and_samples(crf.predict(*inputs, evidence=EVIDENCE), drawn, MODEL.condition(EVIDENCE))


def test_a_learnable_model_predicts_and_samples():
    module = LearnableIsing(MODEL.plan)
    module.load_state_dict({"couplings": MODEL.couplings[0], "fields": MODEL.fields[0]}, strict=False)
    drawn = module.sample(3000, evidence=EVIDENCE, generator=torch.Generator().manual_seed(0))
    assert_predicts_and_samples(module.predict(evidence=EVIDENCE), drawn, module.model(evidence=EVIDENCE))


def test_a_compiled_function_may_call_them():
    def mean_state(fields):
        model = torchloop.Ising(MODEL.plan, MODEL.couplings, 2 * fields)
        return torchloop.most_likely(model).states + torchloop.observables(model).energy[:, None]

    assert torch.equal(torch.compile(mean_state, backend="eager")(MODEL.fields), mean_state(MODEL.fields))


@pytest.mark.parametrize("labels", [2, 3])
def test_a_wide_model_that_is_being_trained_gives_the_same_draws_and_best_states(labels):
    plan = torchloop.generators.grid(16)
    fields = torch.randn(2, 256, labels, dtype=torch.float64, generator=torch.Generator().manual_seed(0))

    def states(fields):
        model = torchloop.Potts(plan, 0.3, fields)
        drawn = torchloop.sample(model, 3, generator=torch.Generator().manual_seed(0))
        assert drawn.ok.all() and not drawn.exact.any()
        return torch.cat([drawn.states, torchloop.most_likely(model).states[None]])

    assert torch.equal(states(fields.clone().requires_grad_()), states(fields))
