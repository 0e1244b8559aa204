"""What ``bench.device`` checks: each problem's results on a device against the torch engine's on the CPU."""

import importlib.util
import sys
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor

import torchloop
from bench.measure import delaunay_edges
from torchloop import BP, Auto, BoundaryMPS, Exact, FactorGraph, Ising, Method, Pfaffian, Plan, generators

DTYPES = {"float64": torch.float64, "float32": torch.float32}
# The largest error in a gradient, or in ln Z relative to 1 + |ln Z|. BP's own tolerance sets these.
TOLERANCES = {"float64": 1e-8, "float32": 2e-4}
_SAMPLES = 2000

Row = dict[str, Any]
# Given a device, an engine and a dtype: a logarithm, ``ok``, and anything else of the order of 1.
Problem = Callable[..., list[Tensor]]


def random_ising(plan: Plan, batch: int, **options: Any) -> Ising:
    return generators.random_ising(plan, batch, generator=torch.Generator().manual_seed(0), **options)


def _random_tables(plan: Plan) -> FactorGraph:
    generator, shapes = torch.Generator().manual_seed(0), [[plan.layout.num_entries], [plan.num_variables, 2]]
    parameters = (0.3 * torch.randn(5, *shape, generator=generator).double() for shape in shapes)
    return FactorGraph.from_flat(plan, *parameters)


def _eight_connected(side: int) -> Plan:
    steps, sites = ((0, 1), (1, -1), (1, 0), (1, 1)), [divmod(site, side) for site in range(side * side)]
    pairs = [(i, j, i + down, j + right) for i, j in sites for down, right in steps]
    return Plan([(i * side + j, k * side + m) for i, j, k, m in pairs if k < side and 0 <= m < side])


def solved(
    model: Any, method: Method, device: Any, engine: str, dtype: torch.dtype, order: int = 1
) -> list[Tensor]:
    """ln Z, ``ok``, and derivatives up to this ``order``."""
    is_ising, parameters = isinstance(model, Ising), model.flat_parameters
    tables, unary = (tensor.detach().to(device, dtype).requires_grad_(order > 0) for tensor in parameters)
    moved = (
        Ising(model.plan, tables, unary)
        if is_ising
        else FactorGraph.from_flat(model.plan, tables, unary.unflatten(-1, (-1, 2)))
    )
    result = torchloop.log_partition(moved, method, engine=engine, dtype=dtype, on_failure="ignore")
    found, total = [result.log_z, result.ok], result.log_z.sum()
    for level in range(order):
        found += torch.autograd.grad(total, (tables, unary), create_graph=level + 1 < order)
        total = found[-1][..., 0].sum()
    return [tensor.detach() for tensor in found]


def with_tf32(problem: Problem, *arguments: Any) -> list[Tensor]:
    before = torch.get_float32_matmul_precision()
    torch.set_float32_matmul_precision("high")
    try:
        return problem(*arguments)
    finally:
        torch.set_float32_matmul_precision(before)


def sampled(model: Ising, method: Method, device: Any, engine: str, dtype: torch.dtype) -> list[Tensor]:
    """For a method that is exact on the model, so that each weight is Z. The frequencies decide ``ok``."""
    options: Any = {"generator": torch.Generator(device).manual_seed(0), "engine": engine, "dtype": dtype}
    found = torchloop.sample(model.to(device, dtype), _SAMPLES, method, on_failure="ignore", **options)
    excess = (
        found.states.cpu().double().mean(0) - torchloop.marginals(model, Exact(), engine="torch").variables
    )
    return [found.log_weight, found.ok.cpu() & (excess.abs().amax(1) < 3 / _SAMPLES**0.5)]  # six deviations


def best(model: Ising, device: Any, engine: str, dtype: torch.dtype) -> list[Tensor]:
    found = torchloop.most_likely(model.to(device, dtype), engine=engine, dtype=dtype, on_failure="ignore")
    return [found.score, found.optimal]


def repetition_code(shots: int) -> tuple[Any, Tensor]:
    """A decoder for five rounds at distance five, and detection events."""
    import stim

    noise = {"before_round_data_depolarization": 0.1, "before_measure_flip_probability": 0.1}
    circuit = stim.Circuit.generated("repetition_code:memory", distance=5, rounds=5, **noise)
    events = torch.from_numpy(circuit.compile_detector_sampler(seed=0).sample(shots))
    return torchloop.qec.Decoder(circuit.detector_error_model()), events


def decoded(decoder: Any, events: Tensor, device: Any, engine: str, dtype: torch.dtype) -> list[Tensor]:
    """The decoder has no engines: it takes tensors on the device, works on the host, and sends them back."""
    events, chances = events.to(device), torch.tensor(decoder.probabilities, dtype=dtype, device=device)
    likelihood = decoder.log_likelihood(events, probabilities=chances.requires_grad_())
    odds, flips = decoder.log_odds(events), decoder.decode_batch(events)
    (slopes,) = torch.autograd.grad(likelihood.mean(), chances)
    is_there = all(tensor.device == events.device for tensor in (likelihood, odds, flips, slopes))
    return [
        likelihood.detach(),
        ((odds > 0) == (flips > 0)) & is_there,
        odds.tanh(),
        slopes * chances.detach(),
    ]


def dense_pfaffians(size: int, device: Any, engine: str, dtype: torch.dtype) -> list[Tensor]:
    noise = torch.randn(9, size, size, generator=torch.Generator().manual_seed(0)).double() / size
    upper = (noise + torch.diag(1 - torch.arange(size - 1) % 2, 1)).to(device, dtype).requires_grad_()
    sign, log = torchloop.slogpf(upper - upper.mT, engine=engine)
    return [log.detach(), log.isfinite(), sign, *torch.autograd.grad(log.sum(), upper)]


def problems(quick: bool) -> Iterator[tuple[str, Problem]]:
    """Between them these reach every kernel, each form of BP, and what is too large for the kernels."""
    grid, ising = generators.grid, partial(random_ising, batch=5, beta=0.6)
    yield "grid", partial(solved, ising(grid(4 if quick else 16), batch=37), Pfaffian())
    if quick:
        return
    yield "large grid", partial(solved, ising(grid(40), batch=3), Pfaffian())
    yield "torus", partial(solved, ising(grid(6, periodic=True)), Pfaffian())
    hub, damped = ising(generators.spider_web(20, 2)), Pfaffian(bp=BP("parallel", damping=0.2))
    yield "hub, parallel and damped", partial(solved, hub, damped)
    pinned = ising(grid(6))
    pinned.fields[:, ::3] = 1000 * pinned.fields[:, ::3].sign()
    yield "fields of 1000", partial(solved, pinned, Pfaffian())
    tables, triples = _random_tables(grid(5)), Plan([(k, k + 1, k + 2) for k in range(0, 8, 2)] + [(8, 0)])
    yield "tables, fixed sweeps", partial(solved, tables, Pfaffian(bp=BP(sweeps=40)))
    yield "three-variable factors", partial(solved, _random_tables(triples), Pfaffian())

    wide, plaquettes = ising(grid(12), beta=1.0), ising(_eight_connected(9), beta=0.3)
    for bond in (4, 8, 16, 32):
        yield f"boundary, bond {bond}", partial(solved, wide, BoundaryMPS(bond))
    for bond in (8, 16):
        yield f"boundary, 8-connected, bond {bond}", partial(solved, plaquettes, BoundaryMPS(bond))
    for side, bond in ((4, 4), (6, 8)):
        yield (
            f"boundary, Hessian, bond {bond}",
            partial(solved, ising(grid(side)), BoundaryMPS(bond), order=2),
        )
    yield "boundary, fields of 1000", partial(solved, pinned, BoundaryMPS(4))
    yield "boundary, tables", partial(solved, tables, BoundaryMPS(4))
    yield "boundary, triangulation", partial(solved, ising(Plan(delaunay_edges(60))), BoundaryMPS(16))
    yield "Auto", partial(solved, ising(grid(24), batch=2), Auto())
    yield "elimination under TF32", partial(with_tf32, partial(solved, wide, Exact()))
    for size in (8, 32):
        yield f"dense Pfaffians of {size} rows", partial(dense_pfaffians, size)

    yield "sampling by elimination", partial(sampled, ising(grid(6)), Exact())
    yield "sampling by a boundary", partial(sampled, ising(grid(6)), BoundaryMPS(16))
    yield "best states", partial(best, ising(grid(6)))
    if importlib.util.find_spec("stim"):
        yield "decoding", partial(decoded, *repetition_code(64))
    else:
        print('skipped decoding: it needs stim (pip install ".[qec]")')


def check(problem: Problem, expected: list[Tensor], device: torch.device, engine: str, dtype: str) -> Row:
    """Compare with the torch engine in float64 on the CPU, and with a second run."""
    try:
        found, again = ([t.cpu() for t in problem(device, engine, DTYPES[dtype])] for _ in range(2))
    except Exception as error:  # a kernel that does not build here is a finding, and the others still run
        return {"passed": False, "exception": repr(error)}
    errors = [((found[0] - expected[0]) / (1 + expected[0].abs())).flatten()]
    errors += [(ours - theirs).flatten() for ours, theirs in zip(found[2:], expected[2:], strict=True)]
    error = torch.cat(errors).abs().max().nan_to_num(sys.float_info.max).item()
    ok, repeats = bool(found[1].all()), all(map(torch.equal, found, again))
    return {
        "passed": ok and repeats and error <= TOLERANCES[dtype],
        "error": error,
        "ok": ok,
        "repeats": repeats,
    }


def run_checks(device: torch.device, listed: list[tuple[str, str]], quick: bool) -> Iterator[Row]:
    for name, problem in problems(quick):
        expected = problem("cpu", "torch", torch.float64)
        for engine, dtype in listed:
            verdict = check(problem, expected, device, engine, dtype)
            detail = f"error {verdict['error']:.1e}" if verdict["passed"] else verdict
            print(
                f"{'passed' if verdict['passed'] else 'FAILED'}  {engine} {dtype}  {name}: {detail}",
                flush=True,
            )
            yield {"problem": name, "engine": engine, "dtype": dtype, **verdict}
