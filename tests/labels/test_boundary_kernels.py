"""The boundary's CPU kernels for many states, against the torch engine, at bonds that truncate."""

import math

import networkx as nx
import pytest
import torch
from torch.testing import assert_close

from tests.labels.models import MIXED, observed
from tests.oracles import random_factor_graph, random_planar_graph, random_potts
from torchloop import BoundaryMPS, Potts, log_partition, marginals
from torchloop.generators import grid
from torchloop.kernels.dispatch import CPU
from torchloop.methods.boundary.cpu.labels.gates import contract_labels
from torchloop.methods.boundary.passes import backward_states


def with_zeros(model):
    model.couplings[:, ::5], model.couplings[:, 1::5], model.fields[:, ::4, 1] = -math.inf, 0.0, -math.inf
    return model


IRREGULAR = nx.disjoint_union_all([random_planar_graph(24, 1, keep=0.9), nx.path_graph(3), nx.empty_graph(1)])
CASES = {
    "Potts": random_potts(grid(5), 5, (9,)),
    "21 labels": random_potts(grid(4), 21, (2,), coupling=2.0, field=2.0),
    "weak, so that little is left of each column": random_potts(grid(5), 4, (3,), coupling=0.02, field=4.0),
    "weak, with 9 labels": random_potts(grid(4), 9, (2,), coupling=0.02, field=8.0),
    "cold": random_potts(grid(5), 3, (3,), coupling=15.0, field=10.0),
    "irregular": random_potts(IRREGULAR, 3, (3,)),
    "zeros": with_zeros(random_potts(grid(5), 4, (3,))),
    "observed": observed(random_potts(grid(5), 4, (3,))),
    "compatibility": random_potts(grid(5), 4, (3,), compatibility=True),
    "mixed": random_potts(IRREGULAR, MIXED * 4, (3,)),
}


def solved(model, bond, engine):
    leaves = [each.clone().requires_grad_() for each in (model.couplings, model.fields)]
    same = Potts(model.plan, *leaves, model.compatibility)
    same = same if model.evidence is None else same.condition(model.evidence)
    result = log_partition(same, BoundaryMPS(bond), engine=engine)
    found = marginals(model, BoundaryMPS(bond), engine=engine)
    gradient = torch.autograd.grad(result.log_z.sum(), leaves)
    return (
        result.log_z,
        result.error_estimate,
        *gradient,
        found.result.log_z,
        found.probabilities,
        found.factors,
    )


@pytest.mark.parametrize("bond", [3, 6])
@pytest.mark.parametrize("name", CASES)
def test_the_kernel_matches_the_torch_engine(name, bond):
    found = solved(CASES[name], bond, "fused")
    assert_close(found, solved(CASES[name], bond, "torch"), rtol=0, atol=1e-8)
    # The marginals come from whole tables. Those are split like the couplings, unless they rule states out.
    if name not in ("zeros", "observed"):
        assert_close(found[4:6], (found[0], found[3]), rtol=0, atol=1e-8)


def test_whole_gates_of_odd_sizes_match_the_torch_engine():
    model = random_factor_graph(14, 1, (3,), states=MIXED * 2, factors=30)
    fused, plain = (marginals(model, BoundaryMPS(3), engine=engine) for engine in ("fused", "torch"))
    assert_close((fused.result.log_z, fused.probabilities), (plain.result.log_z, plain.probabilities))
    assert plain.result.error_estimate.min() > 1e-6
    shapes = BoundaryMPS(3).shapes(model.plan.structure)
    gates = torch.rand(2, shapes.spine.starts[-1], generator=torch.Generator().manual_seed(0)).double()
    assert_close(backward_states[CPU](shapes, gates), backward_states(shapes, gates))


def test_an_instance_gets_the_same_bits_whatever_shares_its_lanes():
    """The second instance is nearly of rank one, so it has its matrices formed. The third is impossible."""
    model = random_potts(grid(5), 3, (3,))
    model.fields[1], model.couplings[2], model.fields[2, :2, 1:] = 30 * model.fields[1], -math.inf, -math.inf
    together = log_partition(model, BoundaryMPS(4), engine="fused", on_failure="ignore")
    assert together.ok.tolist() == [True, True, False]
    for row in range(2):
        alone = log_partition(Potts(model.plan, model.couplings[row], model.fields[row]), BoundaryMPS(4))
        assert (alone.log_z, alone.error_estimate) == (together.log_z[row], together.error_estimate[row])


def test_another_graph_batch_bond_or_number_of_states_compiles_nothing():
    solved(CASES["Potts"], 2, "fused")
    before = len(contract_labels.signatures)
    for name in ("21 labels", "irregular", "mixed"):
        solved(CASES[name], 5, "fused")
    assert len(contract_labels.signatures) == before > 0
