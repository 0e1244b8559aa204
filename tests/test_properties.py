"""Identities that hold for every model, on drawn graphs, against enumeration."""

import math
from itertools import combinations

import networkx as nx
import numpy as np
import pytest
import torch
from hypothesis import HealthCheck, assume, given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

from bench.without import WithoutElimination
from tests.oracles import enumerated_log_z, enumerated_marginals, log_weights
from torchloop import (
    Auto,
    BoundaryMPS,
    Exact,
    FactorGraph,
    Ising,
    Pfaffian,
    Plan,
    Status,
    log_partition,
    marginals,
    most_likely,
    sample,
)
from torchloop.kernels import compile_policy

repeatable = settings(
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=30,
    suppress_health_check=[HealthCheck.too_slow],
)
# Each of these is exact on graphs this small.
METHODS = st.sampled_from([Exact(), Auto(), BoundaryMPS(16), WithoutElimination(1e-8)])
# Round values make zeros and ties, which random reals never do.
NUMBERS = st.sampled_from([0.0, 1.0, -1.0]) | st.floats(-2, 2, allow_subnormal=False)


def vectors(elements, size):
    return st.lists(elements, min_size=size, max_size=size).map(np.array)


@st.composite
def planar_plans(draw, arities=(2,)):
    """Up to seven variables, at times in several pieces, with the scopes in any order."""
    count = draw(st.integers(max(arities), 7))
    candidates = [scope for arity in arities for scope in combinations(range(count), arity)]
    incidence, scopes = nx.Graph(), []
    for scope in draw(st.permutations(candidates))[: draw(st.integers(1, 2 * count))]:
        incidence.add_edges_from((scope, variable) for variable in scope)
        if nx.is_planar(incidence):
            scopes.append(scope[::-1] if draw(st.booleans()) else scope)
        else:
            incidence.remove_node(scope)
    return Plan(scopes, num_variables=count)


@st.composite
def isings(draw, fields=NUMBERS):
    plan = draw(planar_plans())
    return Ising(plan, draw(vectors(NUMBERS, plan.num_factors)), draw(vectors(fields, plan.num_variables)))


@st.composite
def factor_graphs(draw):
    """With hard zeros, so some have no possible state."""
    plan, entries = draw(planar_plans((1, 2, 3))), st.one_of(NUMBERS, NUMBERS, st.just(-math.inf))
    tables = [draw(vectors(entries, 1 << len(scope))).reshape([2] * len(scope)) for scope in plan.scopes]
    return FactorGraph(plan, tables)


MODELS = isings() | factor_graphs()


def assert_answers(model, method, log_z, variables, engine="torch"):
    found = marginals(model, method, engine=engine)
    assert found.ok.all()
    assert_close((found.result.log_z, found.variables), (log_z, variables), atol=1e-7, rtol=0)


@repeatable
@given(isings(), METHODS, st.data())
def test_relabelling_permutes_the_marginals_and_keeps_log_z(model, method, data):
    count = model.plan.num_variables
    label = np.array(data.draw(st.permutations(range(count))))
    order = data.draw(st.permutations(range(model.plan.num_factors)))
    plan = Plan([label[list(model.plan.scopes[edge])].tolist() for edge in order], num_variables=count)
    renamed = Ising(plan, model.couplings[list(order)], model.fields[label.argsort()])
    assert_answers(renamed, method, enumerated_log_z(model), enumerated_marginals(model)[label.argsort()])


@repeatable
@given(isings(), METHODS, st.data())
def test_a_gauge_flip_mirrors_the_flipped_marginals_and_keeps_log_z(model, method, data):
    signs = torch.from_numpy(data.draw(vectors(st.sampled_from([1.0, -1.0]), model.plan.num_variables)))
    on_edges = signs[torch.tensor(model.plan.scopes)].prod(1)
    flipped = Ising(model.plan, on_edges * model.couplings, signs * model.fields)
    assert_answers(
        flipped, method, enumerated_log_z(model), 0.5 + signs * (enumerated_marginals(model) - 0.5)
    )


@repeatable
@given(MODELS, METHODS, st.data())
def test_conditioning_on_both_states_of_a_variable_sums_to_z(model, method, data):
    evidence = torch.full((2, model.plan.num_variables), -1)
    evidence[:, data.draw(st.integers(0, model.plan.num_variables - 1))] = torch.arange(2)
    both = model.condition(evidence)
    found, truth = log_partition(both, method, engine="torch", on_failure="ignore"), enumerated_log_z(both)
    assume(truth.isfinite().any())
    assert found.ok.tolist() == truth.isfinite().tolist()
    assert_close(found.log_z[found.ok], truth[found.ok], atol=1e-7, rtol=0)
    assert_close(found.log_z[found.ok].logsumexp(0), enumerated_log_z(model), atol=1e-7, rtol=0)


@repeatable
@given(MODELS, METHODS)
def test_both_engines_agree_with_enumeration(model, method):
    assume(enumerated_log_z(model).isfinite())
    for engine in ("torch", "fused"):
        assert_answers(model, method, enumerated_log_z(model), enumerated_marginals(model), engine)


@pytest.fixture(scope="class")
def default_dispatch():
    """As in a user's new process, where a small job does not wait for the compiler."""
    with pytest.MonkeyPatch.context() as patch:
        patch.delenv("TORCHLOOP_ALWAYS_COMPILE")
        patch.setattr(compile_policy, "_seconds_lost", 0.0)
        patch.setattr(compile_policy, "_not_cached", set())
        yield


@pytest.mark.usefixtures("default_dispatch")
class TestOnTheDefaultDispatch:
    @repeatable
    @given(isings(fields=st.just(0.0)))
    def test_the_pfaffian_is_exact_without_fields(self, model):
        found = log_partition(model, Pfaffian())
        assert found.ok and abs(found.log_z - enumerated_log_z(model)) < 1e-9

    @repeatable
    @given(MODELS, METHODS)
    def test_marginals_and_the_weights_of_samples_match_enumeration(self, model, method):
        assume((log_z := enumerated_log_z(model)).isfinite())
        assert_answers(model, method, log_z, enumerated_marginals(model), "auto")
        drawn = sample(model, 8, method, generator=torch.Generator().manual_seed(0))
        assert drawn.ok and model.score(drawn.states).isfinite().all()
        assert_close(drawn.log_weight, log_z.expand(8), atol=1e-7, rtol=0)

    @repeatable
    @given(MODELS)
    def test_the_best_state_has_the_highest_score(self, model):
        best, highest = most_likely(model, on_failure="ignore"), log_weights(model).max()
        assert best.status == (Status.OK if highest.isfinite() else Status.IMPOSSIBLE)
        assert best.optimal == best.ok
        assert_close(best.score, highest, atol=1e-12, rtol=0)
