"""BP with any numbers of states: against enumeration on trees, and against plain BP on loopy graphs."""

import math

import networkx as nx
import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.testing import assert_close

from tests.labels.models import MIXED, MODELS, masked, observed
from tests.labels.plain_bp import plain_bp
from tests.oracles import enumerated_probabilities, log_weights, random_potts
from torchloop import (
    BP,
    ApproximationWarning,
    Auto,
    FactorGraph,
    Plan,
    Potts,
    Status,
    log_partition,
    marginals,
)
from torchloop.generators import grid
from torchloop.methods.bp.gmres import gmres
from torchloop.methods.bp.method import SCHEDULES


def noise(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def random_tables(scopes, sizes, zeros=False):
    tables = [noise(2, *(sizes[v] for v in scope), seed=seed) for seed, scope in enumerate(scopes)]
    tables = [table.masked_fill(table < -0.8, -math.inf) if zeros else table for table in tables]
    return FactorGraph(Plan(scopes, num_states=sizes), tables)


def scaled(model, couplings, fields=1.0):
    return Potts(model.plan, couplings * model.couplings, fields * model.fields)


TREE, BRANCHES = nx.balanced_tree(2, 2), [(0, 1, 2), (2, 3), (3, 4, 5, 6), (0,)]
RINGS = [(0, 1, 2), (2, 3), (3, 4, 0), (4, 5), (5, 6, 1), (6, 2), (3,)]
TREES = {
    "Potts": random_potts(TREE, 3, (2,)),
    "mixed": random_potts(TREE, MIXED, (2,)),
    "compatibility": random_potts(TREE, MIXED, (2,), compatibility=True),
    "observed": observed(random_potts(TREE, 3, (2,))),
    "masked": masked(random_potts(TREE, 3, (2,))),
    "cold": scaled(random_potts(TREE, 3, (2,)), 2000, 2000),
    "colouring": observed(Potts(Plan(TREE), -math.inf, noise(2, 7, 3))),
    "nearly forced colouring": Potts(Plan(TREE), -math.inf, 300 * noise(2, 7, 3)),
    "star": random_potts(nx.star_graph(6), 3, (2,)),
    "no edges": Potts(Plan([], num_variables=3), torch.zeros(0).double(), noise(2, 3, 4)),
    "tables": random_tables(BRANCHES, MIXED),
    "zeros": random_tables(BRANCHES, [3] * 7, zeros=True),
}
LOOPY = {
    **{
        name: MODELS[name]
        for name in ("Potts", "five labels", "compatibility", "Potts, mixed", "Potts, masked")
    },
    "colouring": Potts(grid(3), torch.full((2, 12), -math.inf).double(), noise(2, 9, 4) / 2),
    "tables": random_tables(RINGS, MIXED),
    "zeros": random_tables(RINGS, [3] * 7, zeros=True),
}


@pytest.mark.parametrize("name", TREES)
def test_a_tree_is_exact(name, engine):
    model = TREES[name]
    result, found = log_partition(model, BP(), engine=engine), marginals(model, BP(), engine=engine)
    assert result.ok.all() and found.ok.all()
    assert_close(result.log_z, log_weights(model).logsumexp(-1), rtol=1e-12, atol=1e-10)
    assert_close(found.probabilities, enumerated_probabilities(model), rtol=0, atol=1e-9)


@pytest.mark.parametrize("name", LOOPY)
def test_a_loopy_graph_matches_plain_bp(name, engine):
    model = LOOPY[name]
    result, found = log_partition(model, BP(), engine=engine), marginals(model, BP(), engine=engine)
    for row in range(2):
        log_z, probabilities = plain_bp(model, row)
        assert result.log_z[row].item() == pytest.approx(log_z, abs=1e-9)
        assert_close(found.probabilities[row], torch.from_numpy(probabilities), rtol=0, atol=1e-8)
    assert result.ok.all() and found.ok.all() and not result.exact.any()


@pytest.mark.parametrize("name", ["Potts, mixed", "zeros"])
@pytest.mark.parametrize(
    "method",
    [*map(BP, SCHEDULES[1:]), BP(damping=0.4), BP(sweeps=50), BP(starts=(0.0, 1.0, -1.0))],
    ids=[*SCHEDULES[1:], "damped", "fixed", "starts"],
)
def test_every_schedule_and_option_reaches_the_fixed_point(method, name, engine):
    result = log_partition(LOOPY[name], method, engine=engine)
    assert result.ok.all() and result.log_z[0].item() == pytest.approx(plain_bp(LOOPY[name], 0)[0], abs=1e-9)


def test_messages_are_a_warm_start_and_carry_no_evidence_over(engine):
    model, clamped = MODELS["Potts"], MODELS["Potts, observed"]
    cold, other = (
        log_partition(each, BP(), return_messages=True, engine=engine) for each in (model, clamped)
    )
    assert cold.messages.shape == (2, 24 * 3)
    assert (log_partition(model, BP(), start=cold.messages, engine=engine).iterations == 8).all()
    for start in (other.messages, 1e300 * noise(72), torch.full((72,), math.nan)):
        assert_close(log_partition(model, BP(), start=start, engine=engine).log_z, cold.log_z)


def test_a_colouring_that_zeros_contradict_is_impossible_and_spares_its_batch_mates(engine):
    fields = torch.zeros(2, 4, 3).double()
    fields[..., 2] = -math.inf
    model = Potts(Plan(nx.path_graph(4)), -math.inf, fields).condition(
        torch.tensor([[0, -1, -1, 0], [0, -1, -1, 1]])
    )
    for method in (BP(), BP(sweeps=8)):
        result = log_partition(model, method, on_failure="ignore", engine=engine)
        assert result.status.tolist() == [Status.IMPOSSIBLE, Status.OK]
        assert result.log_z.tolist() == pytest.approx([-math.inf, 0.0])


def test_the_default_rescues_instances_on_which_sweeps_stall(engine):
    model = random_potts(nx.complete_graph(6), 3, (6,), coupling=4.0, field=0.3)
    plain = log_partition(model, BP("sequential", max_iter=400), on_failure="ignore", engine=engine)
    rescued = log_partition(model, BP(), return_messages=True, engine=engine)
    again = log_partition(model, BP("parallel", sweeps=1, tol=1e-8), start=rescued.messages, engine="torch")
    assert not plain.ok.all() and rescued.ok.all() and again.ok.all()


def test_the_default_finds_the_best_ordered_phase_as_potts_and_as_tables(engine):
    """Each half of the lattice leans to a label of its own, so plain sweeps end with a costly wall."""
    fields = 0.05 * noise(3, 64, 4)
    fields[:, :32, 1] += 0.3
    fields[:, 32:, 3] += 0.3
    model = Potts(grid(8), 2.5, fields)
    plain, found = (log_partition(model, method, engine=engine).log_z for method in (BP("sequential"), BP()))
    best = log_partition(model, BP("sequential", starts=(0.0, 5.0)), engine=engine).log_z
    assert (best > plain + 1).all()
    assert_close(found, best)
    assert_close(marginals(model, BP(), engine=engine).result.log_z, best)


def test_a_magnet_without_fields_orders_at_the_bethe_lattices_transition(engine):
    """With four neighbours and three labels, that is at e^J = 1 / (sqrt(2) - 1)."""
    couplings = math.log(1 / (math.sqrt(2) - 1)) + torch.tensor([-0.002, 0.002]).double()
    plan = Plan(nx.grid_2d_graph(4, 4, periodic=True))
    result = log_partition(
        Potts(plan, couplings[:, None].expand(2, 32), torch.zeros(16, 3).double()), BP(), engine=engine
    )
    gain = result.log_z - (16 * math.log(3) + 32 * ((couplings.exp() + 2) / 3).log())
    assert gain[0].abs() < 1e-10 and gain[1] > 1e-3


@pytest.mark.parametrize("kind", ["Potts", "colouring", "tables"])
def test_derivatives_to_second_order(kind, engine):
    plan, evidence = Plan(nx.wheel_graph(5), num_states=[3, 3, 2, 3, 3]), torch.tensor([-1, -1, -1, -1, 1])
    is_hard = torch.tensor([kind == "colouring"] * 2 + [False] * 6)
    leaves = [noise(8).requires_grad_(), noise(5, 3, seed=1).requires_grad_()]
    leaves += [noise(3, 3, seed=2).requires_grad_()] if kind == "tables" else []

    def log_z(couplings, *others):
        model = Potts(plan, couplings.masked_fill(is_hard, -math.inf), *others).condition(evidence)
        return log_partition(model, BP(tol=1e-13), engine=engine).log_z

    assert torch.autograd.gradcheck(log_z, leaves, fast_mode=True, atol=1e-7, rtol=1e-6)
    assert torch.autograd.gradgradcheck(log_z, leaves, fast_mode=True, atol=1e-7, rtol=1e-6)


def response(model, method, **options):
    """The gradient, in the fields, of one marginal."""
    fields = model.fields.clone().requires_grad_()
    log_z = log_partition(Potts(model.plan, model.couplings, fields), method, **options).log_z
    (probabilities,) = torch.autograd.grad(log_z.sum(), fields, create_graph=True)
    return torch.autograd.grad(probabilities[..., 0, 0].sum(), fields)[0]


def test_fixed_sweeps_give_the_same_second_derivative():
    model = LOOPY["Potts, masked"]
    assert_close(response(model, BP(sweeps=40)), response(model, BP()), rtol=0, atol=1e-9)


def test_an_unstable_fixed_point_has_its_second_derivative():
    model, method = Potts(grid(4), 2.5, torch.zeros(16, 3).double()), BP("newton", tol=1e-13)
    step = torch.zeros(2, 16, 3).double()
    step[:, 0, 0] = torch.tensor([1e-6, -1e-6])
    up, down = marginals(Potts(model.plan, 2.5, step), method).probabilities
    assert_close(response(model, method), (up - down) / 2e-6, rtol=0, atol=1e-6)


def test_a_singular_adjoint_gives_nan_in_its_own_row():
    """Round a rigid ring, BP's response to a field is infinite."""
    couplings = torch.tensor([[100.0], [1.0]]).double().expand(2, 5)
    model = Potts(Plan(nx.cycle_graph(5)), couplings, torch.zeros(2, 5, 3).double())
    found = response(model, BP("sequential"), on_failure="ignore")
    assert found[0].isnan().all() and found[1].isfinite().all()


def test_gmres_restarts_and_takes_any_scale():
    matrices = torch.eye(100) + noise(3, 100, 100) / 14
    rhs = noise(3, 100) * torch.tensor([[1.0], [1e-200], [0.0]], dtype=torch.float64)
    for static in (False, True):
        found = gmres(lambda x: (matrices @ x[..., None])[..., 0], rhs, 1e-13, 4, static)
        assert_close(found, torch.linalg.solve(matrices, rhs), rtol=1e-8, atol=0)


def test_float32_agrees_with_float64():
    model = Potts(grid(8), 1.2 * noise(4, 112).abs(), 2 * noise(4, 64, 5))
    single, options = (
        Potts(model.plan, model.couplings.float(), model.fields.float()),
        {"dtype": torch.float32, "engine": "torch"},
    )
    result = log_partition(single, BP(), **options)
    assert result.ok.all()
    assert_close(result.log_z, log_partition(model, BP()).log_z.float(), rtol=1e-5, atol=0)
    assert_close(response(single, BP(), **options), response(model, BP()).float(), rtol=0, atol=1e-4)


@pytest.mark.parametrize("compatibility", [False, True])
def test_fixed_sweeps_read_nothing_from_the_device(compatibility):
    with FakeTensorMode():
        fields = torch.empty(2, 4, 3, device="meta", requires_grad=True)
        matrix = torch.empty(3, 3, device="meta") if compatibility else None
        model = Potts(grid(2), torch.empty(2, 4, device="meta"), fields, matrix)
        log_z = log_partition(model, BP(sweeps=2, starts=(0.0, 1.0)), on_failure="ignore").log_z
        assert torch.autograd.grad(log_z.sum(), fields)[0].shape == fields.shape


def test_vmap_and_compile_agree_with_a_plain_call():
    model = MODELS["Potts"]

    def log_z(couplings, fields):
        return log_partition(Potts(model.plan, couplings, fields), BP()).log_z

    given = model.couplings, model.fields
    assert_close(torch.vmap(torch.func.grad(log_z, 1))(*given), marginals(model, BP()).probabilities)
    assert_close(torch.compile(log_z, fullgraph=True, backend="aot_eager")(*given), log_z(*given))


def test_auto_gives_bp_with_a_warning_where_nothing_else_serves():
    model = random_potts(nx.complete_graph(20), 5, (2,), coupling=0.2)
    with pytest.warns(ApproximationWarning):
        result = log_partition(model, Auto())
    assert result.error_estimate.isinf().all() and not result.exact.any() and "BP alone" in result.notice
    assert_close(result.log_z, log_partition(model, BP()).log_z)
    assert (log_partition(model, max_error=1e-3, on_failure="ignore").status == Status.INACCURATE).all()
