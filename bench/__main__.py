"""torchloop beside its peers, on the same instances and the same cores.

    python -m bench [--device cuda] [--threads N] [--repeats N] [--seeds N] [--checked N] [--json FILE]

Instances are float64 with mixed couplings at β = 1, Θ = 0.1. Our times are whole calls to tolerance 1e-9.
All contenders take turns, with the same repeats, and keep their best time. A slow one gets the first
instances of the batch. The error is the median |ln Z / exact - 1| over the number of instances shown.

A few hard instances can slow a whole call of ours, so BP, the Pfaffian and the boundary solve one batch for
each seed, and their time is the mean. The peers do the same work whatever the values, and get the first seed.
"""

import argparse
import importlib.util
import os
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import torch

import torchloop
from bench.measure import Report, delaunay_edges, first, in_turns, instances, median_error
from bench.peers import entrants, plain_bp
from bench.peers.entrants import SWEEPS, Entrant, Skipped, ours, pgmax_seconds
from torchloop import BP, BoundaryMPS, Exact, Ising, Pfaffian, PfaffianPairs
from torchloop.generators import grid, random_ising

OURS, OURS_TORCH = "torchloop Pfaffian()", "torchloop Pfaffian(), torch engine"
TANH, PLAIN = f"tanh-form PyTorch BP, {SWEEPS} sweeps", f"log-domain PyTorch BP, {SWEEPS} sweeps"
PGMAX, TRANSFER = f"PGMax BP, {SWEEPS} sweeps", "NumPy transfer matrix"
OURS_BOUNDARY, FASTEST = "torchloop BoundaryMPS(4)", "fastest peer"
# (graph, slower, faster) -> the least ratio of their times
TARGETS = {
    ("grid 16x16", FASTEST, OURS): 12,
    ("grid 16x16", FASTEST, OURS_BOUNDARY): 6,
    ("grid 16x16", PGMAX, OURS): 50,
    ("grid 16x16", PLAIN, OURS): 25,
    ("grid 16x16", PLAIN, OURS_TORCH): 3,
    ("grid 7x7", TRANSFER, OURS): 2,
}
# The instances given to contenders whose time per instance does not fall with the batch.
FEW, FOR_PGMAX = 4, 64


def batches(plan: torchloop.Plan, options: argparse.Namespace) -> list[Ising]:
    """One for each seed. The first is that of ``instances``."""
    generators = (torch.Generator().manual_seed(seed) for seed in range(options.seeds))
    return [random_ising(plan, options.batch, generator=each).to(options.device) for each in generators]


def over_seeds(models: list[Ising], method: torchloop.Method) -> Entrant:
    calls = [ours(model, method) for model in models]
    return Entrant(sum(call.count for call in calls), lambda: torch.cat([call.run() for call in calls]))


def contenders(models: list[Ising], side: int | None, checked: int) -> dict[str, Callable[[], Entrant]]:
    model = models[0]
    part, few = first(model, checked), first(model, FEW)
    for_exact = {7: model, 16: first(model, 16), None: part}[side]
    listed = {
        OURS: partial(over_seeds, models, Pfaffian()),
        "torchloop BP()": partial(over_seeds, models, BP()),
        OURS_TORCH: partial(ours, part, Pfaffian(), "torch"),
        "torchloop PfaffianPairs(1)": partial(ours, part, PfaffianPairs(1)),
        "torchloop PfaffianPairs(2)": partial(ours, part, PfaffianPairs(2)),
        **{
            f"torchloop BoundaryMPS({bond})": partial(over_seeds, models, BoundaryMPS(bond))
            for bond in (2, 4)
        },
        "torchloop Exact()": partial(ours, for_exact, Exact()),
        TANH: partial(entrants.torch_bp, part, plain_bp.tanh_form),
        PLAIN: partial(entrants.torch_bp, part, plain_bp.log_domain),
    }
    if side is not None:
        listed[TRANSFER] = partial(entrants.numpy_transfer, model if side == 7 else few, side)
        for bond in (2, 4):
            listed[f"NumPy boundary MPS, bond {bond}"] = partial(entrants.numpy_mps, part, side, bond)
        listed["quimb contraction, bond 2"] = partial(entrants.quimb_mps, few, side, 2)
    return listed


def compare(
    report: Report, graph: str, models: list[Ising], side: int | None, options: argparse.Namespace
) -> None:
    model = models[0]
    print(f"\n{graph}, {len(models)} seeds, best of {options.repeats}")
    print(f"{'':36}{'batch':>6}{'µs/instance':>13}{'time / ours':>13}{'error':>10}{'of':>6}", flush=True)
    exact = torchloop.log_partition(first(model, options.checked), Exact()).log_z
    entered, times = {}, {}

    def skip(name: str, reason: Skipped) -> None:
        report.row(f"{name:36}skipped, {reason}", graph=graph, name=name, skipped=str(reason))

    def show(name: str, count: int, seconds: float, log_z: Any = None) -> None:
        times[name] = seconds
        figures = {"batch": count, "seconds": seconds, "ratio": seconds / times[OURS]}
        text = f"{name:36}{count:6}{1e6 * seconds:13.1f}{figures['ratio']:13.1f}"
        if log_z is not None:
            figures |= {"error": median_error(log_z, exact), "checked": min(count, len(exact))}
            text += f"{figures['error']:10.1e}{figures['checked']:6}"
        report.row(text, graph=graph, name=name, **figures)

    for name, prepare in contenders(models, side, options.checked).items():
        try:
            entered[name] = prepare()
        except Skipped as reason:
            skip(name, reason)
    runs = {name: entrant.run for name, entrant in entered.items()}
    for name, (seconds, log_z) in in_turns(runs, options.repeats).items():
        show(name, min(entered[name].count, options.batch), seconds / entered[name].count, log_z)
    try:
        part = first(model, FOR_PGMAX)
        show(PGMAX, len(part.fields), pgmax_seconds(part, options.pgmax_python, options.repeats))
    except Skipped as reason:
        skip(PGMAX, reason)
    times[FASTEST] = min(seconds for name, seconds in times.items() if not name.startswith("torchloop"))
    for (where, slower, faster), least in TARGETS.items():
        if where == graph and slower in times and model.fields.is_cpu:
            report.target(f"{slower} / {faster}", times[slower] / times[faster], least=least)


def thread_gain(model: Ising, repeats: int) -> float:
    def run(threads: int) -> None:
        torch.set_num_threads(threads)
        torchloop.log_partition(model)

    (one, _), (two, _) = in_turns({threads: partial(run, threads) for threads in (1, 2)}, repeats).values()
    return one / two


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m bench", description=__doc__.splitlines()[0])
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--batch", type=int, default=4096)
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--seeds", type=int, default=6, help="batches over which our times are averaged")
    parser.add_argument("--checked", type=int, default=1024, help="instances compared with the exact ln Z")
    parser.add_argument("--json", type=Path, metavar="FILE")
    parser.add_argument(
        "--pgmax-python", type=Path, default=Path(__file__).parents[1] / ".venv-pgmax/bin/python"
    )
    options = parser.parse_args()
    gain = None
    if options.device == "cpu" and torch.get_num_threads() >= 2:
        gain = thread_gain(instances(grid(16), options.batch), options.repeats)
    torch.set_num_threads(options.threads)
    if hasattr(os, "sched_setaffinity"):  # the one limit that JAX obeys too
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[: options.threads])
    report, plans = Report(), {"grid 7x7": (grid(7), 7), "grid 16x16": (grid(16), 16)}
    if importlib.util.find_spec("scipy") is None:
        print("Delaunay graphs skipped, SciPy is not installed: run `make peers`")
    else:
        plans["Delaunay 128"] = (torchloop.Plan(delaunay_edges(128)), None)
    for graph, (plan, side) in plans.items():
        compare(report, graph, batches(plan, options), side, options)
    if gain is not None:
        report.target("two threads / one, 16x16", gain, least=1.7)
    return report.finish(options.json)


if __name__ == "__main__":
    sys.exit(main())
