"""The boundary's Triton kernels, as compiled."""

import os
from functools import partial
from unittest import mock

import networkx as nx
import pytest
import torch
from torch.testing import assert_close

from bench import device_checks
from tests.boundary.models import bands
from tests.device.cases import TRIPLES
from tests.device.ptx import Device, emulated
from tests.device.ptx.compiler import intercepted
from tests.device.watch import watch
from tests.oracles import (
    enumerated_log_z,
    enumerated_marginals,
    random_factor_graph,
    random_ising,
    random_potts,
)
from tests.triton_tools import EndOfHugeBatch, check_kernels, runs_ptx
from torchloop import (
    BoundaryMPS,
    Exact,
    FactorGraph,
    Ising,
    Plan,
    Potts,
    generators,
    log_partition,
    marginals,
)
from torchloop.inference import job
from torchloop.kernels import memory
from torchloop.kernels.dispatch import CUDA, TORCH
from torchloop.methods.boundary.gauge import flows
from torchloop.methods.boundary.passes import backward_states, contract
from torchloop.potentials import IsingPotentials

pytestmark = runs_ptx
SMALL, TRIANGLE = generators.grid(2, 3), Plan(nx.cycle_graph(3))
# A wheel, a pendant edge, a second component and a lone variable.
IRREGULAR = nx.disjoint_union_all([nx.wheel_graph(5), nx.path_graph(2), nx.empty_graph(1)])
IRREGULAR.add_edge(1, 8)


def solved(model, bond, engine, **options):
    with mock.patch.object(job, "select_engine", return_value=engine):
        found = marginals(model, BoundaryMPS(bond), on_failure="ignore", **options)
    return found.result.log_z, found.variables, found.factors, found.status, found.result.error_estimate


def value_only(model, engine):
    with mock.patch.object(job, "select_engine", return_value=engine):
        result = log_partition(model, BoundaryMPS(1), on_failure="ignore")
    return result.log_z, result.status, result.error_estimate


def in_tiles(model, engine):
    with mock.patch.object(memory, "_CPU_BYTES", 1):
        return solved(model, 2, engine)


def curvature(engine):
    model = random_ising(TRIANGLE, (1,))
    with mock.patch.object(job, "select_engine", return_value=engine):
        means = marginals(Ising(TRIANGLE, model.couplings, model.fields.requires_grad_()), BoundaryMPS(2))
        return torch.autograd.grad(means.variables[:, 0].sum(), model.fields)


def balanced(model, span, engine):
    couplings, fields = (each.view(1, -1) for each in model.flat_parameters)
    return flows[engine](IsingPotentials(model.plan.structure, fields[:, 0], fields, couplings), span)


def spoiled():
    """A healthy row between one with a NaN and one whose contraction is zero."""
    shapes = BoundaryMPS(2).shapes(TRIANGLE.structure)
    gates = torch.rand(3, shapes.spine.starts[-1], generator=torch.Generator().manual_seed(0)).double()
    gates[0, 1], gates[2, : shapes.spine.starts[1]] = torch.nan, 0
    return shapes, gates


def contracted(shapes, gates, engine):
    found = contract[engine](shapes, gates, True)
    return found.log_z.isfinite(), found.log_z[1], found.loss, found.overlap[1], found.environments[1]


def kept(shapes, gates, engine):
    return backward_states[engine](shapes, gates)


def with_nan():
    model = random_ising(TRIANGLE, (2,))
    model.couplings[0, 1], model.couplings[1, 2] = torch.nan, 0
    return model


WARM, COLD = random_ising(generators.grid(4), (1,)), random_ising(generators.grid(3), (1,), 1, 40, 20)
ZEROS = random_factor_graph(5, 3, (1,), zeros=0.2)
OBSERVED = random_ising(SMALL, (1,)).condition(torch.tensor([-1, 1, -1, -1, -1, 0]))
KING = random_ising(nx.strong_product(nx.path_graph(3), nx.path_graph(4)), (1,))
TABLES = FactorGraph.from_flat(TRIANGLE, torch.arange(12.0).double().sin(), torch.ones(3, 2).double().tril())

PASSES = {"backward_pass", "forward_pass", "summarise"}
ISING = PASSES | {"balance", "build_gates", "read_gates"}
# Each with the kernels that it must launch.
CASES = {
    "truncated": (ISING, partial(solved, WARM, 2)),
    "cold": (ISING, partial(solved, COLD, 4)),
    "evidence": (ISING, partial(solved, OBSERVED, 3)),
    "irregular": (ISING, partial(solved, random_ising(IRREGULAR, (1,)), 4)),
    "NaN, a zero coupling and tiles": (ISING, partial(in_tiles, with_nan())),
    "float32": (ISING, partial(solved, random_ising(SMALL, (1,)).to(torch.float32), 2, dtype=torch.float32)),
    "no gradient": (ISING - {"read_gates"}, partial(value_only, random_ising(SMALL, (1,)))),
    "pair tables": (PASSES | {"balance"}, partial(solved, TABLES, 2)),
    "zeros": (PASSES, partial(solved, ZEROS, 4)),
    "plaquettes": (PASSES | {"balance"}, partial(solved, KING, 3)),
    "second derivative": (ISING, curvature),
    "bands": ({"balance"}, partial(balanced, bands(side=9), 9)),
    "spoiled gates": (PASSES, partial(contracted, *spoiled())),
    "states for sampling": ({"backward_pass"}, partial(kept, spoiled()[0], spoiled()[1][1:2])),
}
# That the cases are what their names say, from their results and each kernel's usage.
SIGNS = {
    "truncated": lambda found, _: 1e-9 < (found[0] - enumerated_log_z(WARM)).abs() < found[-1] < 1,
    "zeros": lambda found, _: ZEROS.flat_parameters[0].isneginf().any() and found[0].isfinite(),
    "spoiled gates": lambda found, _: found[0].tolist() == [False, True, False],
    "NaN, a zero coupling and tiles": lambda found, usage: (
        found[0].isnan().tolist() == [True, False] and usage["forward_pass"].launches == 2
    ),
    "bands": lambda found, _: found.abs().max() > 1,
}


@pytest.mark.parametrize("name", CASES)
def test_compiled_kernels_match_the_torch_engine(name):
    kernels, run = CASES[name]
    found, usage = check_kernels(run, 1e-5 if name == "float32" else 1e-10, equal_nan="NaN" in name)
    assert set(usage) - {"copy_finite_rows", "match_status"} == kernels
    assert name not in SIGNS or SIGNS[name](found, usage)
    if model := {"cold": COLD, "zeros": ZEROS, "pair tables": TABLES}.get(name):
        assert_close(found[:2], (enumerated_log_z(model), enumerated_marginals(model)), rtol=0, atol=1e-9)


def king(side):
    return nx.strong_product(nx.path_graph(side), nx.path_graph(side))


# By the kernels' bond and carried index: a graph, a bond and an order of derivative that need that size.
SIZES = {
    (4, 2): (generators.grid(6), 4, 1),
    (8, 2): (generators.grid(7), 6, 1),
    (8, 4): (generators.grid(5), 4, 2),
    (8, 8): (king(4), 8, 1),
    (16, 2): (generators.grid(8), 12, 1),
    (16, 4): (generators.grid(6), 8, 2),
    (16, 8): (king(6), 12, 1),
    (32, 2): (generators.grid(10), 17, 1),
}
# By the kernels' bond, carried index and leg: a model and a bond.
LABEL_SIZES = {
    (4, 4, 4): (random_potts(generators.grid(4), 3, (3,)), 4),
    (4, 8, 8): (random_potts(IRREGULAR, [5, 2, 3, 7, 1, 4, 2, 3, 6], (1,), compatibility=True), 3),
    (8, 4, 4): (random_potts(generators.grid(4), 4, (1,)), 7),
    (8, 8, 8): (random_potts(generators.grid(3, 4), 8, (1,)), 8),
}


@pytest.mark.parametrize("size", SIZES, ids=str)
def test_each_size_through_a_whole_call(size):
    from torchloop.methods.boundary.cuda import operations

    graph, bond, order = SIZES[size]
    model, launched = random_ising(graph, (operations.variant_for(*size)["GROUP"] // 2 + 1,)), set()

    class Noting(Device):
        def run(self, launch):
            launched.add((launch.keywords.get("BOND"), launch.keywords.get("CARRIED")))
            super().run(launch)

    def run(engine):
        with mock.patch.object(job, "select_engine", return_value=engine):
            return device_checks.solved(model, BoundaryMPS(bond), "cpu", "fused", torch.float64, order)

    assert check_kernels(run, device=Noting)[0][1].all()
    assert size in launched and len(SIZES) + len(LABEL_SIZES) == len(operations.VARIANTS)


@pytest.mark.parametrize("size", LABEL_SIZES, ids=str)
def test_each_size_with_many_states_through_a_whole_call(size):
    from torchloop.methods.boundary.cuda.operations import variant, variant_for

    model, bond = LABEL_SIZES[size]
    assert variant(BoundaryMPS(bond).shapes(model.plan.structure)) is variant_for(*size)
    found, usage = check_kernels(partial(solved, model, bond))
    assert set(usage) >= PASSES and not found[3].any()
    assert ((found[0] - log_partition(model, Exact()).log_z).abs() < found[-1]).all()


@pytest.mark.parametrize(
    "size",
    [*SIZES, *LABEL_SIZES] if os.environ.get("TORCHLOOP_EVERY_KERNEL") else [(8, 2), (32, 2)],
    ids=str,
)
def test_the_trial_of_a_size_passes_in_float32(size):
    from torchloop.methods.boundary.cuda.operations import trial, variant_for

    check_kernels(lambda engine: trial(variant_for(*size), torch.ones(1), engine is CUDA), 1e-4)


def test_an_instance_gets_the_same_bits_wherever_it_stands_and_whatever_shares_its_program():
    model = random_ising(generators.grid(5), (11,))
    model.couplings[1, 3], model.couplings[2], model.fields[8] = (
        torch.nan,
        300 * model.couplings[2],
        torch.inf,
    )
    with emulated():
        together = solved(model, 4, CUDA)
        for row in (0, 3, 10):
            alone = solved(Ising(model.plan, model.couplings[row], model.fields[row]), 4, CUDA)
            assert alone[3] == 0
            assert_close(alone, [each[row] for each in together], rtol=0, atol=0)


def test_offsets_have_64_bits():
    model = random_ising(TRIANGLE, (EndOfHugeBatch.ROWS,))
    assert set(check_kernels(partial(solved, model, 2), device=EndOfHugeBatch)[1]) >= ISING


def test_each_variants_trial_fills_its_bond_and_is_far_from_the_tolerance():
    from torchloop.methods.boundary.cuda import operations

    for constants in operations.VARIANTS:
        with mock.patch.object(operations, "contract", wraps=contract) as watched:
            single, double = (
                operations.trial(constants, like, False) for like in (torch.ones(1), torch.ones(1).double())
            )
        assert operations.variant(watched.call_args.args[0]) is constants
        assert_close(single, double, rtol=1e-5, atol=1e-5, check_dtype=False)


def test_which_bonds_have_kernels():
    from torchloop.methods.boundary.cuda.operations import variant

    def covered(plan, order=0):
        bonds = (1, 4, 6, 8, 12, 16, 24, 32, 48, 64)
        return max(bond for bond in bonds if variant(BoundaryMPS(bond).shapes(plan.structure, order)))

    king = Plan(nx.strong_product(nx.path_graph(11), nx.path_graph(11)))
    assert [covered(generators.grid(14)), covered(generators.grid(14), 2), covered(king)] == [32, 8, 16]


def test_what_the_kernels_do_not_cover_is_left_to_torch():
    from torchloop.methods.boundary.cuda import operations

    shapes, gates = spoiled()
    with mock.patch.object(operations, "VARIANTS", []):
        assert_close(contracted(shapes, gates, CUDA), contracted(shapes, gates, TORCH), rtol=0, atol=0)


@pytest.mark.parametrize("kind", ["Ising", "tables", "Potts"])
def test_nothing_crosses_to_or_from_the_device_after_a_warm_up(kind):
    empty = partial(torch.empty, device="meta", dtype=torch.float64)
    model = {
        "Ising": Ising(SMALL, empty(2, 7), empty(2, 6)),
        "tables": FactorGraph.from_flat(TRIPLES, empty(2, TRIPLES.layout.num_entries), empty(2, 3, 2)),
        "Potts": Potts(SMALL, empty(2, 7), empty(2, 6, 3)),
    }[kind]
    with (
        intercepted((launches := []).append),
        mock.patch("torchloop.methods.boundary.gauge.most_iterations", return_value=1),
        mock.patch("torchloop.methods.boundary.label_gauge.sweeps", return_value=1),
        mock.patch("torchloop.methods.base._STATIC_ROUNDS", 1),
    ):
        solved(model, 4, CUDA)
        with watch():
            solved(model, 4, CUDA)
    tensors = [value for launch in launches for value in launch.arguments if torch.is_tensor(value)]
    assert tensors and all(tensor.is_meta and tensor.is_contiguous() for tensor in tensors)
