"""Small models with many states, which every method that takes them is compared with enumeration on."""

import math

import networkx as nx
import torch
from hypothesis import strategies as st

from tests.oracles import random_factor_graph, random_planar_graph, random_potts
from torchloop import Plan, Potts
from torchloop.generators import grid


def observed(model, seed=0):
    """With about a quarter of the variables observed, differently for each instance."""
    generator, shape = torch.Generator().manual_seed(seed), (*model.batch_shape, model.plan.num_variables)
    states = (torch.rand(shape, generator=generator) * torch.tensor(model.plan.num_states)).long()
    return model.condition(states.where(torch.rand(shape, generator=generator) < 0.25, -1))


def masked(model):
    model.fields[..., 0, 1], model.fields[..., 2, 0], model.couplings[..., 1] = -math.inf, -1e9, -math.inf
    return model


MIXED = [3, 2, 4, 2, 3, 1, 2]
MODELS = {
    "Potts": random_potts(grid(3), 3, (2,)),
    "five labels": random_potts(grid(2, 3), 5, (2,)),
    "compatibility": random_potts(grid(2, 3), 4, (2,), compatibility=True),
    "Potts, mixed": random_potts(nx.wheel_graph(7), MIXED, (2,)),
    "Potts, observed": observed(random_potts(grid(3), 3, (2,))),
    "Potts, masked": masked(random_potts(grid(2, 3), 3, (2,))),
    "repeats and a self-loop": random_potts(Plan([(0, 1), (1, 0), (1, 2), (2, 0), (2, 2)]), 3, (2,)),
    "colouring": Potts(grid(2, 3), -math.inf, torch.zeros(2, 6, 3).double()),
    "tables": random_factor_graph(7, 1, (2,), states=MIXED),
    "zeros": random_factor_graph(7, 2, (2,), zeros=0.1, states=3),
    "tables, observed": observed(random_factor_graph(7, 3, (2,), states=MIXED)),
}


@st.composite
def drawn_models(draw):
    """Planar, with mixed numbers of states, and at times with zeros or evidence."""
    sizes, seed = draw(st.lists(st.integers(1, 4), min_size=3, max_size=7)), draw(st.integers(0, 10**6))
    if draw(st.booleans()):
        model = random_factor_graph(len(sizes), seed, (2,), draw(st.sampled_from([0, 0.2])), states=sizes)
    else:
        graph = random_planar_graph(len(sizes), seed)
        model = random_potts(graph, sizes, (2,), seed, compatibility=draw(st.booleans()))
    return observed(model, seed) if draw(st.booleans()) else model
