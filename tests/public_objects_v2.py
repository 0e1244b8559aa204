"""The public objects that release 0.2.0 added or changed, each stored after it had been used.

``tests/stored/objects_v2.pickle`` is what that release gave for ``python -m tests.public_objects_v2 FILE``.
"""

import pickle
import sys
from pathlib import Path

import networkx as nx
import torch

import torchloop
from tests import public_objects
from tests.oracles import random_ising
from torchloop import Auto, BoundaryMPS, Conditioned, Exact
from torchloop.generators import grid
from torchloop.nn import CRF, ImageGrid, LearnableIsing


def models():
    return public_objects.models() | {
        "wide": random_ising(grid(16), coupling=0.1),
        "torus": random_ising(grid(3, periodic=True)),
        "8-connected": random_ising(ImageGrid(3, 3, 8).plan),
    }


def methods():
    return public_objects.methods() | {
        "checked": Auto(max_error=1e-6),
        "boundary": BoundaryMPS(8, crosswise=True, max_bytes=1 << 30),
        "conditioned auto": Conditioned(1, Auto()),
        "conditioned checked": Conditioned(1, Auto(max_error=1e-4)),
    }


def calls():
    """Pairs of a model's and a method's name. A conditioned ``Auto`` resolves to private classes."""
    return [
        *(("ising", name) for name in methods()),
        *((name, "checked") for name in ("tables", "wide", "8-connected")),
        ("wide", "conditioned checked"),
        *(("dense", name) for name in ("auto", "conditioned auto")),
        *((name, "pfaffian") for name in ("torus", "wide factor", "subgraph")),
    ]


def queries(model):
    """What the calls other than ``log_partition`` give for ``models()["ising"]``."""
    return {
        "marginals": torchloop.marginals(model, Auto(1e-6), engine="torch"),
        "exact samples": torchloop.sample(model, 5, generator=_seeded(), engine="torch"),
        "guided samples": torchloop.sample(model, 5, BoundaryMPS(2), generator=_seeded(), engine="torch"),
        "best states": torchloop.most_likely(model, engine="torch"),
        "observables": torchloop.observables(model, engine="torch"),
        "correlations": torchloop.correlations(model, 1, engine="torch"),
    }


def _seeded():
    return torch.Generator().manual_seed(0)


def used_modules(made):
    ising, image = made["ising"], ImageGrid(3, 3, 8)
    module = LearnableIsing(ising.plan, Auto(1e-6), engine="torch", dtype=torch.float64)
    module.couplings.data, module.fields.data = ising.couplings[0], ising.fields[0]
    module(torch.ones(6)).backward()
    module.sample(2)
    layer = CRF(image.plan, BoundaryMPS(8), engine="torch")
    layer(*made["8-connected"].flat_parameters, torch.ones(9))
    clamped = CRF(ising.plan, Conditioned(1, Exact()), engine="torch")
    clamped(*ising.flat_parameters, torch.ones(6))
    return [module, layer, clamped, image]


def everything():
    made, ways = models(), methods()
    return {
        "results": {
            call: torchloop.log_partition(made[call[0]], ways[call[1]], engine="torch") for call in calls()
        },
        "queries": queries(made["ising"]),
        "loop terms": torchloop.loop_terms(random_ising(nx.cycle_graph(4)), engine="torch"),
        "modules": used_modules(made),
        "models": made,
        "methods": ways,
        "statuses": list(torchloop.Status),
    }


if __name__ == "__main__":
    Path(sys.argv[1]).write_bytes(pickle.dumps(everything(), protocol=4))
