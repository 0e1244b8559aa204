import math

import networkx as nx
import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchloop
from bench.families import all_families, hidden_phases
from bench.measure import delaunay_edges, instances
from tests.boundary.models import BANDS_LOG_Z, bands, renumbered
from tests.oracles import (
    enumerated_log_z,
    enumerated_marginals,
    random_factor_graph,
    random_ising,
    random_planar_graph,
)
from tests.public_files import published_log_z, published_marginals
from torchloop import (
    BoundaryMPS,
    Exact,
    FactorGraph,
    Ising,
    NonPlanarError,
    Plan,
    Status,
    TooLargeError,
    TorchloopError,
    log_partition,
    marginals,
)
from torchloop.generators import grid, spider_web
from torchloop.methods.boundary.cpu import operations
from torchloop.nn import ImageGrid

GRAPHS = {
    "no variable": Plan([], num_variables=0),
    "no edge": nx.empty_graph(3),
    "one edge": nx.path_graph(2),
    "ring": nx.cycle_graph(7),
    "star": nx.star_graph(8),
    "wheel": nx.wheel_graph(10),
    "cut vertices": nx.windmill_graph(3, 4),
    "bridge": nx.barbell_graph(4, 2),
    "components": nx.disjoint_union_all(
        [nx.complete_graph(4), nx.path_graph(3), nx.empty_graph(1), nx.cycle_graph(4)]
    ),
    "two hubs": nx.complete_bipartite_graph(2, 8),
    "octahedron": nx.octahedral_graph(),
    "repeats and loops": Plan([(0, 1), (1, 0), (1, 2), (2, 0), (2, 2)]),
    "lattice": renumbered(grid(3, 4)),
    "king's moves": renumbered(ImageGrid(3, 4, connectivity=8).plan),
}


def assert_enumerated(model, engine):
    found, log_z = (
        marginals(model, BoundaryMPS(64), engine=engine, on_failure="ignore"),
        enumerated_log_z(model),
    )
    possible = log_z.isfinite()
    assert possible.any() and torch.equal(found.ok, possible)
    assert_close(found.result.log_z[possible], log_z[possible], atol=1e-11, rtol=0)
    assert_close(found.variables[possible], enumerated_marginals(model)[possible], atol=1e-11, rtol=0)
    assert (found.result.error_estimate[possible] < 1e-11).all()


@pytest.mark.parametrize("name", GRAPHS)
def test_a_large_enough_bond_is_exact(name, engine):
    assert_enumerated(random_ising(GRAPHS[name], (3,), coupling=1.0), engine)


@pytest.mark.parametrize("seed", range(12))
def test_random_planar_graphs_with_evidence(seed, engine):
    model = random_ising(random_planar_graph(10, seed, keep=0.4 + 0.2 * (seed % 4)), (4,), seed)
    assert_enumerated(model.condition(np.random.default_rng(seed).integers(-4, 2, (4, 10)).clip(-1)), engine)


@pytest.mark.parametrize("seed", range(12))
def test_random_factor_graphs_with_zeros(seed, engine):
    model = random_factor_graph(9, seed, (6,), zeros=0.1 * (seed % 3), arities=(1, 2, 2, 3, 4, 5))
    assert_enumerated(model, engine)


@pytest.mark.parametrize("seed", range(6))
def test_an_eight_connected_image_may_lack_any_edges(seed):
    edges = np.array(ImageGrid(6, 7, connectivity=8).plan.scopes)
    model = random_ising(
        Plan(edges[np.random.default_rng(seed).random(len(edges)) > 0.15], num_variables=42), (2,)
    )
    assert_close(
        log_partition(model, BoundaryMPS(32)).log_z, log_partition(model, Exact()).log_z, atol=1e-9, rtol=0
    )


def test_a_factor_of_fourteen_variables():
    random = np.random.default_rng(0)
    scopes = [tuple(random.permutation(14))]
    scopes += list(nx.utils.pairwise(scopes[0]))[:5]
    tables = [random.normal(size=(2,) * len(scope)) for scope in scopes]
    model = FactorGraph(Plan(scopes), tables)
    assert_close(log_partition(model, BoundaryMPS(128), engine="torch").log_z, enumerated_log_z(model))


def test_trees_and_hubs_need_no_larger_bond():
    for graph, bond in (
        (nx.random_labeled_tree(300, seed=0), 2),
        (nx.star_graph(500), 2),
        (nx.wheel_graph(200), 16),
    ):
        model = random_ising(graph, (8,))
        found, exact = marginals(model, BoundaryMPS(bond)), marginals(model, Exact())
        assert_close(found.result.log_z, exact.result.log_z, atol=1e-9, rtol=0)
        assert_close(found.variables, exact.variables, atol=1e-9, rtol=0)


def test_an_eight_connected_lattice_is_swept_row_by_row():
    spine = BoundaryMPS().shapes(renumbered(ImageGrid(12, 12, connectivity=8).plan).structure).spine
    assert spine.width <= 2 * 12 and len(spine) < 8 * 12 * 12


@pytest.mark.parametrize("rows, columns", [(9, 9), (5, 30), (30, 5)])
def test_a_lattice_is_swept_row_by_row_however_it_is_numbered(rows, columns):
    spine = BoundaryMPS().shapes(renumbered(grid(rows, columns)).structure).spine
    assert spine.width == min(rows, columns) and spine.gated.all() and len(spine) < 2 * rows * columns


@pytest.mark.parametrize(
    "plan, beta, medians",
    [
        (grid(14), 1, {2: 3e-3, 4: 1e-7, 8: 1e-11}),
        (grid(14), 2, {4: 1e-4, 8: 1e-8}),
        (Plan(delaunay_edges(200)), 1, {8: 1e-4}),
        (spider_web(12, 5), 1, {8: 1e-5}),
        (ImageGrid(10, 10, connectivity=8).plan, 1, {8: 1e-3, 16: 1e-6}),
    ],
)
def test_the_error_falls_with_the_bond_and_is_covered(plan, beta, medians):
    model = instances(plan, 16, beta=beta)
    exact = log_partition(model, Exact()).log_z
    for bond, most in medians.items():
        result = log_partition(model, BoundaryMPS(bond))
        error = (result.log_z - exact).abs()
        assert result.ok.all() and error.median() < most and (error <= result.error_estimate).all()


@pytest.mark.parametrize("across", [False, True])
@pytest.mark.parametrize("as_tables", [False, True])
def test_both_passes_keep_the_phase_that_wins(across, as_tables):
    model = bands(across=across)
    result = log_partition(model.to_factor_graph() if as_tables else model, BoundaryMPS(4))
    assert result.ok and abs(result.log_z - BANDS_LOG_Z) < 1e-8


def test_a_phase_that_wins_without_a_domain_wall_is_kept_too():
    """Both passes would agree on the wrong phase, with an overlap of 1. A triple needs another gauge."""
    model = bands(outer=0.5, inner=-0.55).to_factor_graph()
    tables = [*model.log_tables, torch.zeros(2, 2, 2, dtype=torch.float64)]
    with_triple = FactorGraph(Plan([*model.plan.scopes, (0, 1, 14)]), tables, model.log_unary)
    for each in (model, with_triple):
        assert_close(
            log_partition(each, BoundaryMPS(4)).log_z, log_partition(model, Exact()).log_z, atol=1e-8, rtol=0
        )


def test_nearly_tied_phases_are_both_kept_on_a_large_lattice():
    model = hidden_phases(48, 48, np.random.default_rng(0), 32)
    by_rows, by_columns = (log_partition(model, BoundaryMPS(4, crosswise=way)) for way in (False, True))
    difference = (by_rows.log_z - by_columns.log_z).abs()
    assert (difference <= by_rows.error_estimate + by_columns.error_estimate).all()
    assert by_rows.error_estimate.median() < 1e-3 and difference.max() > 1e-9


def test_the_estimate_covers_the_error_from_warm_to_frozen():
    covered = 0
    for name, model in all_families(16, side=8, nodes=40):
        exact, result = (
            log_partition(model, Exact(), on_failure="ignore"),
            log_partition(model, BoundaryMPS(8), on_failure="ignore"),
        )
        assert ((result.log_z - exact.log_z).abs() <= result.error_estimate)[result.ok].all(), name
        assert not (exact.ok & (result.status == Status.IMPOSSIBLE)).any(), name
        covered += int((result.ok & (result.error_estimate < 1e-3)).sum())
    assert covered > 120


def test_dropping_every_possible_state_is_not_called_impossible():
    """All spins are equal, and the ends of the chain pull opposite ways; the last factor allows only 1."""
    equal = torch.eye(2, dtype=torch.float64).log()
    plan = Plan([*grid(2, 12).scopes, (22, 23, 11)])
    only_ones = torch.full((2, 2, 2), -math.inf, dtype=torch.float64)
    only_ones[1, 1, 1] = only_ones[0, 1, 0] = only_ones[1, 0, 0] = 0.0
    model = FactorGraph(
        plan, [*[equal] * (plan.num_factors - 1), only_ones], torch.tensor([3.0, 0.0]).expand(24, 2)
    )
    assert log_partition(model, Exact()).log_z.abs() < 1e-12
    for bond in (1, 2, 4):
        result = log_partition(model, BoundaryMPS(bond), on_failure="ignore")
        assert result.status != Status.IMPOSSIBLE and (
            not result.ok or result.log_z.abs() <= result.error_estimate
        )
    assert result.ok


@pytest.mark.parametrize("size", [1e-300, 1e3, 1e8])
def test_extreme_parameters(size, engine):
    model = random_ising(grid(3), (4,))
    model = Ising(model.plan, size * model.couplings.abs(), size * model.fields)
    result = log_partition(model, BoundaryMPS(8), engine=engine)
    assert ((result.log_z - enumerated_log_z(model)).abs() <= result.error_estimate).all() and result.ok.all()


def test_a_failed_instance_leaves_its_batch_mates_alone():
    model = instances(grid(6), 8)
    before = marginals(model, BoundaryMPS())
    model.couplings[1, 0], model.couplings[2] = math.nan, 1e4 * model.couplings[2].sign()
    after = marginals(model, BoundaryMPS(), on_failure="ignore")
    assert after.status.tolist() == [0, Status.INVALID_INPUT, Status.PRECISION_LOST, *[0] * 5]
    assert torch.equal(after.variables[after.ok], before.variables[after.ok])


@pytest.mark.parametrize(
    "model",
    [
        instances(grid(7), 9, beta=2),
        bands(2.0, side=8),
        random_ising(random_planar_graph(25, 0), (2,)),
        random_factor_graph(20, 0, (2,), 0.05, factors=40),
    ],
)
@pytest.mark.parametrize("bond", [1, 3])
def test_the_kernels_truncate_as_the_torch_engine_does(model, bond):
    fused, plain = (
        marginals(model, BoundaryMPS(bond), engine=engine, on_failure="ignore")
        for engine in ("fused", "torch")
    )
    assert torch.equal(fused.ok, plain.ok) and fused.ok.any()
    assert_close(fused.variables, plain.variables, atol=1e-9, rtol=0)
    for name in ("log_z", "error_estimate"):
        assert_close(
            *(getattr(found.result, name)[fused.ok] for found in (fused, plain)), atol=1e-9, rtol=1e-7
        )


def test_unrolled_kernels_and_single_lanes_agree_with_the_general_kernel(monkeypatch):
    model = instances(grid(12), 8)
    for bond, part in ((2, model), (12, Ising(model.plan, model.couplings[:1], model.fields[:1]))):
        general = marginals(model, BoundaryMPS(bond))
        with monkeypatch.context() as patched:
            patched.setattr(operations, "_UNROLLED_STEPS", 0)
            special = marginals(part, BoundaryMPS(bond))
        count = len(special.ok)
        assert_close(special.factors, general.factors[:count], atol=1e-10, rtol=0)
        assert_close(special.result.log_z, general.result.log_z[:count], atol=1e-11, rtol=0)


@pytest.mark.parametrize(("bond", "has_wide_registers"), [(3, False), (4, True)])
def test_unrolled_kernels_agree_with_torch_on_cold_tied_and_loose_rows(bond, has_wide_registers, monkeypatch):
    monkeypatch.setattr(operations, "_UNROLLED_STEPS", 0)
    monkeypatch.setattr(operations, "HAS_WIDE_REGISTERS", has_wide_registers)
    model = instances(grid(7), 11)
    couplings, fields = model.couplings, model.fields
    couplings[0] *= 6
    fields[1] *= 3000
    couplings[2], fields[2] = 0.44, 0
    couplings[3], fields[3] = 30, 0.01
    couplings[4] = 0
    couplings[5, ::3] = 0
    couplings[6] *= 1e-4
    fused, plain = (marginals(model, BoundaryMPS(bond), engine=engine) for engine in ("fused", "torch"))
    assert_close([fused.result.log_z, fused.factors], [plain.result.log_z, plain.factors], atol=1e-10, rtol=0)
    assert_close(fused.result.error_estimate, plain.result.error_estimate, atol=1e-10, rtol=1e-6)
    for row in range(7):
        alone = marginals(Ising(model.plan, couplings[row], fields[row]), BoundaryMPS(bond), engine="fused")
        assert alone.result.log_z == fused.result.log_z[row] and torch.equal(
            alone.factors, fused.factors[row]
        )


def test_long_work_in_pieces_gives_the_same_bits(monkeypatch):
    model = instances(grid(5), 8 * torch.get_num_threads() + 5)
    whole = marginals(model, BoundaryMPS())
    monkeypatch.setattr("torchloop.methods.boundary.method._PIECE_WORK", 0)
    assert torch.equal(marginals(model, BoundaryMPS()).factors, whole.factors)


def test_float32_knows_its_own_rounding():
    model = instances(grid(6), 4)
    result = log_partition(model, BoundaryMPS(8), engine="torch", dtype=torch.float32)
    error = (result.log_z - log_partition(model, Exact()).log_z).abs()
    assert (
        (error > 1e-9).all()
        and (error <= result.error_estimate).all()
        and (result.error_estimate < 1e-3).all()
    )


@pytest.mark.parametrize(
    "plan",
    [
        Plan(nx.complete_graph(6)),
        Plan(nx.complete_bipartite_graph(3, 3), nonplanar="subgraph"),
        grid(5, periodic=True),
    ],
)
def test_a_plan_that_is_not_planar_is_refused(plan):
    with pytest.raises(NonPlanarError, match="BoundaryMPS needs a planar one: the edges"):
        log_partition(random_ising(plan), BoundaryMPS())


def test_a_bond_past_the_memory_is_refused():
    with pytest.raises(TooLargeError, match="`bond` is 1000000.*`max_bytes` is 4,294,967,296"):
        log_partition(random_ising(grid(40)), BoundaryMPS(10**6))
    assert log_partition(random_ising(grid(4)), BoundaryMPS(10**30)).error_estimate < 1e-12


@pytest.mark.parametrize("bond", [0, -1, 2.0, True, "4", None])
def test_a_bad_bond_is_refused(bond):
    with pytest.raises(TorchloopError, match="`bond` is"):
        BoundaryMPS(bond)


@pytest.mark.parametrize("name", ["Grids_12", "Grids_15", "Grids_18", "Segmentation_11", "Segmentation_12"])
def test_published_models(name, data_dir):
    path = data_dir / "uai" / f"{name}.uai"
    model = torchloop.read(path)
    found, exact = marginals(model, BoundaryMPS(16), on_failure="ignore"), log_partition(model, Exact()).log_z
    assert exact.item() == pytest.approx(published_log_z(path), rel=5e-6)
    assert abs(found.result.log_z - exact) <= found.result.error_estimate
    if name != "Grids_18":
        assert found.ok and abs(found.result.log_z - exact) < 1e-6
        assert found.variables.tolist() == pytest.approx(published_marginals(path), abs=1e-4)
