"""BP on Potts models beside PGMax and tiled PyTorch BP, on the same instances and one core.

    python -m bench.labels_bp [--batch N] [--repeats N] [--pgmax-python PATH] [--json FILE]

Instances are float64 segmentation problems on a 16x16 grid. ``BP()`` is a whole call to tolerance 1e-9, while
the peers stop after a fixed number of sweeps. All get the same repeats, and keep their best time. A slow one
gets the first instances of the batch. "Settled" is the share whose ln Z is within 1e-6 of ``BP()``'s.
"""

import argparse
import os
import sys
from pathlib import Path

import torch

from bench.measure import Report, first, in_turns
from bench.peers import plain_bp
from bench.peers.entrants import SWEEPS, Entrant, Skipped, ours, pgmax_seconds, torch_bp
from torchloop import BP, Potts, log_partition
from torchloop.generators import grid

SIDE, LEAST_RATIO = 16, 10
FOR_TORCH, FOR_PGMAX = 256, {5: 64, 21: 8}  # the instances that the peers get
# Labels -> the signal, the noise and the largest coupling.
FAMILIES = {5: (1.0, 1.0, 2.4), 21: (2.0, 1.5, 4.0)}
OURS, PLAIN, PGMAX = "torchloop BP()", f"PyTorch BP, {SWEEPS} sweeps", f"PGMax BP, {SWEEPS} sweeps"


def noisy_logits(labels: int, count: int) -> Potts:
    """A signal on a smooth map of labels, plus Gaussian noise. The couplings are uniform."""
    (signal, noise, strongest), plan = FAMILIES[labels], grid(SIDE)
    options = {"generator": torch.Generator().manual_seed(0), "dtype": torch.float64}
    smooth = torch.nn.functional.interpolate(
        torch.randn(count, labels, 4, 4, **options), SIDE, mode="bicubic"
    )
    truth = torch.nn.functional.one_hot(smooth.flatten(2).argmax(1), labels)
    fields = signal * truth + noise * torch.randn(truth.shape, **options)
    return Potts(plan, strongest * torch.rand(count, plan.num_factors, **options), fields)


def compare(report: Report, labels: int, options: argparse.Namespace) -> None:
    model = noisy_logits(labels, options.batch)
    same_work = BP("parallel", sweeps=SWEEPS)
    entered = {
        OURS: ours(model, BP()),
        f"torchloop, {SWEEPS} parallel sweeps": Entrant(
            options.batch, lambda: log_partition(model, same_work, on_failure="ignore").log_z
        ),
        PLAIN: torch_bp(first(model, FOR_TORCH), plain_bp.potts),
    }
    timed = in_turns({name: entrant.run for name, entrant in entered.items()}, options.repeats)
    times = {name: seconds / entered[name].count for name, (seconds, _) in timed.items()}
    print(f"\n{labels} labels, best of {options.repeats}")
    try:
        times[PGMAX] = pgmax_seconds(first(model, FOR_PGMAX[labels]), options.pgmax_python, options.repeats)
    except Skipped as reason:
        report.row(f"{PGMAX:34}skipped, {reason}", labels=labels, name=PGMAX, skipped=str(reason))
    print(f"{'':34}{'µs/instance':>13}{'time / ours':>13}{'settled':>9}")
    for name, seconds in times.items():
        text = f"{name:34}{1e6 * seconds:13.1f}{seconds / times[OURS]:13.1f}"
        if name in timed:
            log_z = timed[name][1]
            text += f"{((log_z - timed[OURS][1][: len(log_z)]).abs() < 1e-6).double().mean():9.0%}"
        report.row(text, labels=labels, name=name, seconds=seconds)
    peer = min((name for name in (PLAIN, PGMAX) if name in times), key=times.__getitem__)
    report.target(f"{labels} labels, {peer} / {OURS}", times[peer] / times[OURS], least=LEAST_RATIO)


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m bench.labels_bp", description=__doc__.splitlines()[0])
    parser.add_argument("--batch", type=int, default=2048)
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--json", type=Path, metavar="FILE")
    parser.add_argument(
        "--pgmax-python", type=Path, default=Path(__file__).parents[1] / ".venv-pgmax/bin/python"
    )
    options = parser.parse_args()
    torch.set_num_threads(1)
    if hasattr(os, "sched_setaffinity"):  # the one limit that JAX obeys too
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:1])
    report = Report()
    for labels in FAMILIES:
        compare(report, labels, options)
    return report.finish(options.json)


if __name__ == "__main__":
    sys.exit(main())
