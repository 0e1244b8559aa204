"""Independent truth, and seeded random models to compare with it."""

import itertools
from functools import cache

import networkx as nx
import numpy as np
import torch

import torchloop


def all_states(sizes):
    """For each variable's number of states, or for a number of binary variables."""
    sizes = [2] * sizes if isinstance(sizes, int) else sizes
    states = list(itertools.product(*map(range, sizes)))
    return torch.tensor(states, dtype=torch.int64).view(len(states), len(sizes))


def log_weights(model):
    """``[..., all]`` for the states of ``all_states``, straight from the model's definition."""
    plan, states = model.plan, all_states(model.plan.num_states)
    total = torch.zeros(*model.batch_shape, len(states), dtype=torch.float64)
    if isinstance(model, torchloop.Ising):
        spins = 2.0 * states.double() - 1
        total = total + model.fields.double() @ spins.T
        for factor, (first, second) in enumerate(plan.scopes):
            total = total + model.couplings.double()[..., factor, None] * spins[:, first] * spins[:, second]
    elif isinstance(model, torchloop.Potts):
        total = total + model.fields.double()[..., range(plan.num_variables), states].sum(-1)
        for factor, (first, second) in enumerate(plan.scopes):
            x, y, coupling = states[:, first], states[:, second], model.couplings.double()[..., factor, None]
            if model.compatibility is None:
                total = total + torch.where(x == y, coupling, 0.0)
            else:
                total = total + coupling * model.compatibility.double()[..., x, y]
    else:
        for variable in range(plan.num_variables):
            total = total + model.log_unary.double()[..., variable, states[:, variable]]
        for factor, scope in enumerate(plan.scopes):
            table = model.table(factor).double()
            total = total + (table[(..., *states[:, scope].T)] if scope else table[..., None])
    if model.evidence is not None:
        evidence = model.evidence[..., None, :]
        total = total.where(((evidence == -1) | (evidence == states)).all(-1), -torch.inf)
    return total


def enumerated_log_z(model):
    return log_weights(model).logsumexp(-1)


def enumerated_marginals(model):
    """``[..., N]``, P(state 1)."""
    return log_weights(model).softmax(-1) @ all_states(model.plan.num_variables).double()


def enumerated_probabilities(model):
    """``[..., N, K]``."""
    states = torch.nn.functional.one_hot(all_states(model.plan.num_states), model.plan.max_states)
    return torch.einsum("...s,snk->...nk", log_weights(model).softmax(-1), states.double())


@cache
def torus(side):
    """One plan for all tests, since a large one takes seconds to work out."""
    return torchloop.generators.grid(side, periodic=True)


def random_planar_graph(count, seed, keep=0.8):
    """A random triangulation with some edges removed: irregular, at times with bridges or in pieces."""
    random = np.random.default_rng(seed)
    graph = nx.empty_graph(count)
    for edge in random.permutation(list(itertools.combinations(range(count), 2))).tolist():
        graph.add_edge(*edge)
        if not nx.is_planar(graph):
            graph.remove_edge(*edge)
    graph.remove_edges_from([edge for edge in graph.edges if random.random() > keep])
    return graph


def random_ising(graph, batch=(), seed=0, coupling=0.5, field=0.3):
    plan = graph if isinstance(graph, torchloop.Plan) else torchloop.Plan(graph)
    random = np.random.default_rng(seed)
    couplings = coupling * random.normal(size=(*batch, plan.num_factors))
    return torchloop.Ising(plan, couplings, field * random.normal(size=(*batch, plan.num_variables)))


def random_potts(graph, states, batch=(), seed=0, coupling=0.7, field=0.5, compatibility=False):
    plan = graph if isinstance(graph, torchloop.Plan) else torchloop.Plan(graph, num_states=states)
    random, labels = np.random.default_rng(seed), int(np.max(states))
    couplings = coupling * random.normal(size=(*batch, plan.num_factors))
    fields = field * random.normal(size=(*batch, plan.num_variables, labels))
    return torchloop.Potts(
        plan, couplings, fields, random.normal(size=(labels, labels)) if compatibility else None
    )


def random_factor_graph(count, seed, batch=(), zeros=0.0, arities=(1, 2, 2, 3, 3), factors=None, states=2):
    """A planar factor graph of mixed arities; each table entry is a zero with probability ``zeros``."""
    random = np.random.default_rng(seed)
    scopes, incidence = [], nx.empty_graph(count)
    for factor in range(factors or count + 1):
        scope = random.permutation(count)[: random.choice(arities)].tolist()
        incidence.add_edges_from((variable, count + factor) for variable in scope)
        if nx.is_planar(incidence):
            scopes.append(scope)
        else:
            incidence.remove_node(count + factor)
    plan = torchloop.Plan(scopes, num_variables=count, num_states=states)
    tables = [0.7 * random.normal(size=(*batch, *(plan.num_states[v] for v in scope))) for scope in scopes]
    tables = [np.where(random.random(table.shape) < zeros, -np.inf, table) for table in tables]
    return torchloop.FactorGraph(plan, tables, 0.3 * random.normal(size=(*batch, count, plan.max_states)))
