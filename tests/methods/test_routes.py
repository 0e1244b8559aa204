"""The loop over routes: what each query aims at, which routes it gets, and which one answers."""

import math
import re
from pathlib import Path

import networkx as nx
import pytest
import torch

import torchloop
from tests.oracles import random_ising, torus
from torchloop import Auto, Ising, Plan, Status
from torchloop.generators import grid
from torchloop.kernels.dispatch import TORCH
from torchloop.methods.auto import method as auto
from torchloop.methods.auto.checks import BoundaryChecks
from torchloop.methods.base import Context
from torchloop.methods.route import Request
from torchloop.potentials import IsingPotentials


def test_the_manual_has_the_same_tolerances_as_the_code():
    page = (Path(__file__).parents[2] / "docs/boundary.md").read_text()
    rows = re.findall(r"^\| `(\w+)`[^|]*\| ([\de.-]+)[^|]*\| ([\de.-]+|never)[^|]*\|$", page, re.MULTILINE)
    listed = {query: (float(aim), float(most.replace("never", "inf"))) for query, aim, most in rows}
    assert listed == auto.TOLERANCES
    assert {query for route in auto.ROUTES for query in route.queries} == set(listed)


CALLS = {
    "log_partition": lambda model: torchloop.log_partition(model, Auto(), on_failure="ignore"),
    "observables": lambda model: torchloop.observables(model, susceptibility=False, on_failure="ignore"),
    "correlations": lambda model: torchloop.correlations(model, 0, on_failure="ignore"),
    "sample": lambda model: torchloop.sample(model, 1, on_failure="ignore"),
}


@pytest.mark.parametrize("query", CALLS)
def test_each_call_flags_what_its_row_of_the_table_says(query, monkeypatch):
    """A check that doubts every boundary by a fixed amount reaches every query."""
    model, tolerated = random_ising(grid(4), coupling=0.1), min(auto.TOLERANCES[query][1], 100.0)
    monkeypatch.setattr(auto, "ROUTES", auto._BONDS[:1])
    statuses = []
    for doubt in (0.9 * tolerated, 1.1 * tolerated):
        monkeypatch.setattr(BoundaryChecks, "_disagreement", lambda *_, doubt=doubt: torch.tensor([doubt]))
        statuses.append(CALLS[query](model).status)
    assert statuses == [Status.OK, Status.OK if auto.TOLERANCES[query][1] == math.inf else Status.INACCURATE]


@pytest.mark.parametrize(
    ("plan", "query", "names"),
    [
        (grid(4), "most_likely", ["elimination"]),
        (grid(16), "log_partition", ["elimination"]),
        (grid(16), "sample", ["boundary", "elimination"]),
        (grid(40), "log_partition", ["Pfaffian", "boundary"]),
        (torus(24), "log_partition", ["BP methods"]),
        (torus(24), "sample", []),
        (Plan(nx.complete_graph(34)), "most_likely", ["cut", "local_search", "integer_program"]),
    ],
)
def test_routes_come_cheapest_first_and_the_others_say_why_not(plan, query, names, monkeypatch):
    monkeypatch.setattr("torchloop.methods.search.routes.find_spec", lambda name: None)
    usable = auto.usable_routes(plan.structure, Request(query))
    assert list(dict.fromkeys(route.name for route in usable)) == names
    if not (usable and usable[-1].is_final):
        left_out = [route for route in auto.ROUTES if query in route.queries and route not in usable]
        assert left_out and all(" " in route.obstacle(plan.structure, Request(query)) for route in left_out)


def test_the_loop_tells_which_route_answered_each_instance():
    model = random_ising(grid(16), (2,), coupling=0.1)
    model = Ising(model.plan, model.couplings, model.fields * torch.tensor([[0.0], [1.0]]))
    structure, loop = model.plan.structure, Auto(1e-4).resolve(model.plan.structure)
    potentials = IsingPotentials(structure, torch.zeros(2).double(), model.fields, model.couplings)
    found = loop.solve(potentials, Context(TORCH))
    assert [loop.routes[index].name for index in found.route] == ["Pfaffian", "boundary"]
