"""The Triton kernels of BP, the sparse Pfaffian and the driver, as compiled."""

import math
from functools import partial
from unittest import mock

import networkx as nx
import pytest
import torch
from torch.testing import assert_close

from bench.counting import counting, stood_in
from tests.device.cases import TORUS, TRIANGLE, TRIPLES, Case
from tests.device.ptx import Device, emulated
from tests.oracles import random_ising
from tests.triton_tools import EndOfHugeBatch, check_kernels, runs_ptx
from torchloop import BP, FactorGraph, Ising, Pfaffian, Plan, generators, log_partition, marginals
from torchloop.inference import job
from torchloop.kernels.dispatch import CUDA, TORCH
from torchloop.methods.base import Context
from torchloop.methods.bp.bethe import bethe
from torchloop.methods.bp.fixed_point import has_two_phases
from torchloop.methods.bp.newton import newton
from torchloop.methods.bp.plans.linear_system import linear_system
from torchloop.methods.bp.stopping import Sweeps
from torchloop.methods.bp.sweeps import sweep
from torchloop.planning.skew_matrix import skew_matrix
from torchloop.potentials import LOG_ZERO, IsingPotentials
from torchloop.sparse.in_place import eliminate, eliminate_gradient
from torchloop.sparse.linear import factorise
from torchloop.sparse.reruns import rounding_noise

pytestmark = [runs_ptx, pytest.mark.filterwarnings("ignore::torchloop.InferenceWarning")]
SQUARE, WIDE, WHEEL = generators.grid(2, 3), generators.grid(12), Plan(nx.wheel_graph(8))


def ising(graph, batch, seed=0, **scales):
    model = random_ising(graph, (batch,), seed, **scales)
    return IsingPotentials(model.plan.structure, torch.zeros(batch).double(), model.fields, model.couplings)


def extreme():
    """Fields of 1000, couplings of 1000, both, and neither."""
    potentials = ising(SQUARE, 4)
    potentials.fields[[0, 2]] = 1000 * potentials.fields[[0, 2]].sign()
    potentials.weights[[1, 2]] = 1000 * potentials.weights[[1, 2]].sign()
    return potentials


def two_speeds():
    potentials = ising(SQUARE, 2)
    potentials.weights[0] /= 20
    return potentials


def frustrated():
    potentials = ising(nx.complete_graph(4), 1, field=0.05)
    potentials.weights.fill_(-2.5)
    return potentials


def with_zeros():
    potentials = ising(SQUARE, 1).as_tables()
    potentials.weights[0, [1, 7]] = LOG_ZERO
    return potentials


def lopsided_tables():
    """No table equals its transpose."""
    potentials = ising(WHEEL, 1).as_tables()
    potentials.weights[:, 1::4] -= 0.7
    return potentials


def not_a_number():
    potentials = ising(SQUARE, 1)
    potentials.fields[0, 1] = torch.nan
    return potentials


def swept(potentials, options, engine, warm=False):
    legs = potentials.structure.num_legs
    start = torch.linspace(-2, 2, legs, dtype=torch.float64).expand(len(potentials), -1) if warm else None
    return tuple(sweep[engine](potentials, start, options))


def valued(potentials, engine):
    messages = torch.linspace(-2, 2, potentials.structure.num_legs).double().expand(len(potentials), -1)
    log_z, correlations = bethe[engine](potentials, messages, True)
    return log_z, correlations, bethe[engine](potentials, messages, False)[0]


def tiny_correlations(engine):
    """In units of the couplings, since the series multiplies them by huge moments."""
    potentials = ising(SQUARE, 1)
    potentials.weights.mul_(torch.logspace(-20, -1, 7))
    return valued(potentials, engine)[1] / potentials.weights


def phases(engine):
    """Attractive; without a field; weak; mixed; attractive in one half only."""
    potentials = ising(WIDE, 5)
    potentials.weights[:3].abs_(), potentials.weights[4, :140].abs_()
    potentials.fields[1], potentials.weights[2] = 0, 0.3
    return has_two_phases[engine](potentials, Context(engine))


def newton_steps(potentials, engine, size=0.0, steps=6):
    start = size * torch.linspace(-1, 1, potentials.structure.num_legs).double()[None]
    return tuple(newton[engine](potentials, start, Context(engine), 1e-9, torch.tensor([steps])))


def eliminated(plan, batch, engine, noisy=False):
    matrix, correlations = skew_matrix(plan.structure), drawn(plan, batch)
    if noisy:
        return tuple(eliminate[engine](matrix, correlations, rounding_noise(matrix, 1e-3, 0)))
    result, slopes = eliminate_gradient[engine](matrix, correlations)
    return *result, slopes


def eliminated_alone(plan, correlations, engine):
    """Without the adjoint, which has a layout of its own."""
    return tuple(eliminate[engine](skew_matrix(plan.structure), correlations))


def drawn(plan, batch):
    generator = torch.Generator().manual_seed(0)
    return 1.8 * torch.rand(batch, plan.structure.num_pairs, generator=generator).double() - 0.9


def solved(engine):
    entries = torch.linspace(-0.3, 0.3, 3 * 28, dtype=torch.float64).view(28, 3).T
    solve = factorise[engine](linear_system(SQUARE.structure), entries)
    return solve(entries[:, :6], False), solve(entries[:, 6:12], True)


def newton_trial(engine):
    from torchloop.methods.bp.cuda.operations import _newton_trial

    return _newton_trial(torch.zeros(1, dtype=torch.float64), False, engine is CUDA)


def spread(engine):
    """As for a few large instances, which come in tiles too."""
    with mock.patch.multiple("torchloop.sparse.cuda", _LONG_STAGE=0, tile_rows=lambda *_: 1):
        return eliminated(generators.grid(4), 2, engine)


def end_to_end(case, sweeps, engine, batch=1):
    with mock.patch.object(job, "select_engine", return_value=engine):
        return case.run(case.inputs("cpu", batch=batch), sweeps)


def whole(model, method, engine):
    """All that a call returns, and the gradients, which are the marginals."""
    with mock.patch.object(job, "select_engine", return_value=engine):
        found = marginals(model, method, on_failure="ignore")
    result = found.result
    values = result.log_z, result.log_z_bp, result.sign, result.iterations
    return found.status, *values, found.variables, found.factors


def uniform(plan, couplings, field):
    couplings = torch.tensor(couplings, dtype=torch.float64)[:, None].expand(-1, plan.num_factors)
    return Ising(plan, couplings, field * torch.linspace(1, 2, plan.num_variables, dtype=torch.float64))


def hard_tables():
    """A zero in a table; and a table of nothing else."""
    tables = torch.randn(2, 12, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    tables[0, 1], tables[1, 4:8] = -math.inf, -math.inf
    return FactorGraph.from_flat(TRIANGLE, tables, torch.zeros(3, 2, dtype=torch.float64))


def fixed(count, schedule="sequential"):
    return Sweeps(schedule, 1e-9, count, fixed=True)


# Each with kernels that it must launch.
SWEEPS, BETHE, NEWTON, FRONTS = {"converge"}, {"bethe_value"}, {"newton_steps"}, {"run_program"}
ALL = SWEEPS | BETHE | FRONTS | {"polish", "pull_back", "match_status"}
LOOSE = Pfaffian(bp=BP(tol=1e-7))
CASES = {
    "converging": (SWEEPS, partial(swept, two_speeds(), Sweeps("sequential", 1e-5, 50))),
    "parallel": (SWEEPS, partial(swept, ising(SQUARE, 1), Sweeps("parallel", 1e-12, 5), warm=True)),
    "damped": (SWEEPS, partial(swept, ising(SQUARE, 1), Sweeps("sequential", 1e-1, 20, 0.3), warm=True)),
    "stalling": (SWEEPS, partial(swept, frustrated(), Sweeps("parallel", 1e-9, 100, patience=4))),
    "extreme": (SWEEPS, partial(swept, extreme(), fixed(2))),
    "zeros": (SWEEPS, partial(swept, with_zeros(), fixed(3))),
    "NaN": (SWEEPS, partial(swept, not_a_number(), Sweeps("parallel", 1e-9, 100))),
    "several blocks": (SWEEPS, partial(swept, ising(nx.star_graph(9), 1), fixed(2, "parallel"))),
    "wider than a program": (SWEEPS, partial(swept, ising(WIDE, 1), fixed(2, "parallel"))),
    "a hub in sequence": (SWEEPS, partial(swept, ising(WHEEL, 2), Sweeps("sequential", 1e-6, 50), warm=True)),
    "a damped hub": (SWEEPS, partial(swept, ising(WHEEL, 1), Sweeps("parallel", 1e-6, 7, 0.5))),
    "tables at a hub": (SWEEPS, partial(swept, lopsided_tables(), Sweeps("sequential", 1e-6, 50), warm=True)),
    "one sweep": (SWEEPS, partial(swept, ising(WHEEL, 1), fixed(1), warm=True)),
    "extreme values": (BETHE, partial(valued, extreme())),
    "values with zeros": (BETHE, partial(valued, with_zeros())),
    "wide values": (BETHE, partial(valued, ising(WIDE, 1))),
    "tiny correlations": (BETHE, tiny_correlations),
    "phases": ({"find_two_phases"}, phases),
    "Newton, halving": (NEWTON, partial(newton_steps, ising(TRIANGLE, 1, coupling=3), size=3.0)),
    "Newton, out of steps": (NEWTON, partial(newton_steps, with_zeros(), steps=1)),
    "noise": (FRONTS, partial(eliminated, SQUARE, 1, noisy=True)),
    "an odd batch of wide fronts": (FRONTS, partial(eliminated, WIDE, 3)),
    "no adjoint": (FRONTS, partial(eliminated_alone, WIDE, drawn(WIDE, 3))),
    "a seam and no adjoint": (FRONTS, partial(eliminated_alone, TORUS, drawn(TORUS, 3))),
    "a zero pivot": (
        FRONTS,
        partial(eliminated_alone, TRIANGLE, torch.tensor([[1, 1, -1], [0.5] * 3]).double()),
    ),
    "solves": (FRONTS, solved),
    "Newton's trial": (NEWTON, newton_trial),
    "spread": (FRONTS, spread),
    "static tables with evidence": (ALL, partial(end_to_end, Case(tables=True, observed=True), 2)),
    "BP alone": ({"pull_back"}, partial(end_to_end, Case(wrap=lambda bp: bp, observed=True), 2)),
    "three-variable factors": (FRONTS, partial(end_to_end, Case(TRIPLES, tables=True), None)),
    "torus": (ALL, partial(end_to_end, Case(TORUS), 2)),
    "float32": (ALL, partial(end_to_end, Case(dtype=torch.float32), None)),
    "float32 tables": (ALL, partial(end_to_end, Case(tables=True, observed=True, dtype=torch.float32), 2)),
    "float32 by Newton": (
        NEWTON,
        partial(end_to_end, Case(dtype=torch.float32, bp={"schedule": "newton"}), None),
    ),
    "NaN row": (ALL, partial(whole, uniform(TRIANGLE, [math.nan, 0.5], 0.1), LOOSE)),
    "impossible row": (ALL, partial(whole, hard_tables(), LOOSE)),
    "cold": (ALL, partial(whole, uniform(TRIANGLE, [-20.0], 0.0), LOOSE)),
    "rescued": (ALL | NEWTON, partial(whole, uniform(Plan(nx.complete_graph(4)), [-2.5], 0.05), LOOSE)),
    "short of the fixed point": (
        ALL,
        partial(whole, uniform(TRIANGLE, [8.0], 1e-10), Pfaffian(bp=BP("parallel"))),
    ),
    "rigid ring": (ALL, partial(whole, uniform(TRIANGLE, [1000.0], 0.0), LOOSE)),
    "fields that cancel": (
        ALL,
        partial(whole, Ising(TRIANGLE, *torch.tensor([[[40.0] * 3], [[0.5, -0.5, 0]]]).double()), LOOSE),
    ),
    "a slow mode": (ALL, partial(whole, uniform(TRIANGLE, [2.5], 1e-8), Pfaffian(bp=BP("parallel", 1e-7)))),
}


STATUSES = {
    "NaN row": [5, 0],
    "impossible row": [0, 4],
    "short of the fixed point": [2],
    "fields that cancel": [2],
}
STATUSES |= {name: [0] for name in ("cold", "rescued", "a slow mode", "rigid ring")}
# That the other cases are what their names say, from their results and each kernel's usage.
SIGNS = {
    "converging": lambda found, _: found[1][0] != found[1][1] and found[2].max() <= 1e-5,
    "stalling": lambda found, _: found[1] < 100 and found[2] > 1e-3,
    "extreme": lambda found, _: found[0].abs().max() > 500,
    "phases": lambda found, _: found.tolist() == [True, False, False, False, True],
    "a zero pivot": lambda found, _: found[0].tolist() == [0, 1],
    "spread": lambda _, usage: usage["run_program"].launches > 4,
    "rescued": lambda found, _: found[4] > 48,
}


@pytest.mark.parametrize("name", CASES)
def test_compiled_kernels_match_the_torch_engine(name):
    kernels, run = CASES[name]
    found, usage = check_kernels(run, 1e-5 if "float32" in name else 1e-10, equal_nan=name.startswith("NaN"))
    assert set(usage) >= kernels
    assert name not in STATUSES or found[0].tolist() == STATUSES[name]
    assert name not in SIGNS or SIGNS[name](found, usage)


def test_an_instance_has_the_same_bits_in_either_lane_and_beside_a_nan():
    correlations, matrix = drawn(SQUARE, 1).repeat(5, 1), skew_matrix(SQUARE.structure)
    correlations[[1, 2]] = math.nan
    with emulated():
        result, slopes = eliminate_gradient[CUDA](matrix, correlations)
    found = torch.column_stack([*result, slopes])
    assert torch.equal(found[0], found[3]) and torch.equal(found[0], found[4])
    assert result.log_abs.isnan().tolist() == [False, True, True, False, False]


def test_offsets_have_64_bits():
    run = partial(end_to_end, Case(), None, batch=EndOfHugeBatch.ROWS)
    assert set(check_kernels(run, device=EndOfHugeBatch)[1]) >= ALL | NEWTON | {"copy_finite_rows"}


def test_counting_without_running_the_kernels_finds_the_same_launches_and_reads():
    def counted(kernels):
        with (
            mock.patch.object(job, "select_engine", return_value=CUDA),
            counting() as counts,
            kernels(counts),
        ):
            log_partition(uniform(TRIANGLE, [0.3], 0.1), LOOSE)
        return counts

    counted(stood_in)  # the first call copies the plan's tables
    device = Device()
    really, standing_in = counted(lambda _: emulated(device)), counted(stood_in)
    really.launches.update({name: usage.launches for name, usage in device.usage.items()})
    assert (really.launches, really.reads) == (standing_in.launches, standing_in.reads)


def test_what_the_kernels_do_not_cover_is_left_to_torch():
    hub, huge = ising(nx.star_graph(300), 1), ising(nx.path_graph(20_000), 1)
    for potentials in (hub, huge, ising(SQUARE, 0), ising(nx.empty_graph(2), 1)):
        assert_close(swept(potentials, fixed(1), CUDA), swept(potentials, fixed(1), TORCH))
        assert_close(valued(potentials, CUDA), valued(potentials, TORCH))
    assert_close(*(swept(ising(SQUARE, 1), fixed(2, "random"), engine) for engine in (CUDA, TORCH)))
    with mock.patch("torchloop.sparse.stages._MOST_CELLS", 0):
        assert_close(eliminated(SQUARE, 1, CUDA), eliminated(SQUARE, 1, TORCH))
        assert_close(newton_steps(frustrated(), CUDA), newton_steps(frustrated(), TORCH))
