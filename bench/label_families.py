"""Models with three and five states on which ``Auto`` is judged, with their true answers."""

import math
from collections.abc import Iterator

import numpy as np
import torch

import torchloop
from bench import traps
from torchloop.generators import grid

SIDES = {3: 10, 5: 7}  # the widest lattices that are quick to eliminate


def eliminated(model: torchloop.Potts | torchloop.FactorGraph) -> traps.Trap:
    found = torchloop.marginals(model, torchloop.Exact(), on_failure="raise")
    return traps.Trap(model, found.result.log_z, found.probabilities)


def families(states: int, count: int, seed: int) -> Iterator[tuple[str, traps.Trap]]:
    """Each family runs from warm to cold along its batch."""
    random, plan = np.random.default_rng([seed, states]), grid(SIDES[states])
    edges, unary = (count, plan.num_factors), (count, plan.num_variables, states)
    scale, critical = np.linspace(0, 1, count)[:, None], math.log(1 + math.sqrt(states))
    magnet = critical * (0.7 + 0.8 * scale) * np.ones(edges)
    potts = {
        "magnet": (magnet, np.zeros(unary)),
        "magnet, faint fields": (magnet, 0.05 * random.normal(size=unary)),
        "phases that tie": (2.5 * magnet, 0.02 * random.normal(size=unary)),
        "random fields": (random.uniform(0, 2.4, edges) * (1 + scale), random.normal(size=unary)),
        "glass": ((1 + 5 * scale) * random.normal(size=edges), 0.3 * random.normal(size=unary)),
        "colouring": (np.full(edges, -np.inf), 2 * scale[..., None] * random.normal(size=unary)),
    }
    for name, (couplings, fields) in potts.items():
        yield name, eliminated(torchloop.Potts(plan, couplings, fields))
    tables = (0.5 + 3 * scale[..., None, None]) * random.normal(size=(*edges, states, states))
    plan = torchloop.Plan(plan.scopes, num_states=states)
    yield "random tables", eliminated(torchloop.FactorGraph(plan, tables, np.zeros(unary)))


def embedded(
    model: torchloop.Ising, states: int, penalty: float, seed: int
) -> tuple[torchloop.FactorGraph, torch.Tensor]:
    """``model`` with further states, and the label ``[N, states]`` that each variable gives each old state.

    The further states copy state 0, at a cost of ``penalty`` nats.
    """
    spins = torch.tensor([-1.0, 1.0] + [-1.0] * (states - 2), dtype=torch.float64)
    costs = torch.tensor([0.0, 0.0] + [penalty] * (states - 2), dtype=torch.float64)
    old = torch.rand(model.plan.num_variables, states, generator=torch.Generator().manual_seed(seed)).argsort(
        1
    )
    (couplings, fields), ends = model.flat_parameters, spins[old][torch.tensor(model.plan.scopes)]
    tables = couplings[..., None, None] * ends[:, 0, :, None] * ends[:, 1, None]
    plan = torchloop.Plan(model.plan.scopes, num_states=states)
    return torchloop.FactorGraph(plan, tables, fields[..., None] * spins[old] - costs[old]), old.argsort(1)


def embedded_trap(trap: traps.Trap, states: int, penalty: float, seed: int) -> traps.Trap:
    """The copies of state 0 amount to a field, which is taken off beforehand, so that Z stays as it is."""
    couplings, fields = trap.model.flat_parameters
    shares = torch.tensor([0.0] + [-penalty] * (states - 2), dtype=torch.float64)
    pull = shares.logsumexp(0) / 2
    model, labels = embedded(
        torchloop.Ising(trap.model.plan, couplings, fields + pull), states, penalty, seed
    )
    up = trap.marginals[..., None]
    down = (1 - up) * shares.softmax(0)
    by_old = torch.cat([down[..., :1], up, down[..., 1:]], 2)
    chances = torch.zeros_like(by_old).scatter(2, labels.expand_as(by_old), by_old)
    return traps.Trap(model, trap.log_z + pull * fields.shape[1], chances)


def potts_rings(shape: traps.Shape, states: int, side: int, count: int, seed: int) -> traps.Trap:
    """Unbreakable regions of Potts variables. Each region's field favours a label of its own choice."""
    random = np.random.default_rng([seed, states, traps.SHAPES.index(shape)])
    layout = traps.Layout(shape, side, 4, random)
    couplings, sizes = (2 * each for each in layout.instances(random, count, 0.02))
    favoured = random.integers(states, size=(count, layout.count)) * (random.random((count, 1)) < 0.5)
    fields, members = (
        sizes[..., None] * np.eye(states)[favoured[:, layout.region]],
        np.eye(layout.count)[layout.region],
    )
    touching = abs(couplings * ~layout.is_inner) @ members[layout.edges].sum(1) + abs(sizes) @ members
    ties = 40 + touching.max(1, keepdims=True)
    between = np.stack([couplings[:, border].sum(1) for border in layout.borders], 1)
    plan = torchloop.Plan(layout.pairs, num_variables=layout.count)
    _, log_z, chances = eliminated(torchloop.Potts(plan, between, members.T @ fields))
    model = torchloop.Potts(layout.plan, np.where(layout.is_inner, ties, couplings), fields)
    return traps.Trap(
        model, log_z + torch.from_numpy(ties[:, 0] * layout.is_inner.sum()), chances[:, layout.region]
    )


def rings(states: int, count: int, seed: int) -> Iterator[tuple[str, list[traps.Trap]]]:
    """``count`` instances of each shape of regions, on 16×16."""
    for name, kind, penalty in (("forbidden", traps.rigid, math.inf), ("unlikely", traps.soft, 3.0)):
        binary = (trap for shape in traps.SHAPES for trap in traps.traps(kind, shape, 16, count, seed))
        yield f"rings, rest {name}", [embedded_trap(trap, states, penalty, seed) for trap in binary]
    yield "Potts rings", [potts_rings(shape, states, 16, count, seed) for shape in traps.SHAPES]
