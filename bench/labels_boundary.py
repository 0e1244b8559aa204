"""The boundary contraction of Potts models: its time beside two labels, its gradient's cost, and its error.

    python -m bench.labels_boundary [--checked N] [--repeats N] [--json FILE]

Instances are float64 segmentation problems on a 16x16 grid, and everything runs on one thread. Two labels are
an Ising model, which has kernels of its own. Elimination cannot reach these sizes, so an error is the
distance in nats from a much larger bond that sweeps the other way.
"""

import argparse
import sys
from functools import partial
from pathlib import Path

import torch

from bench.labels_bp import SIDE, noisy_logits
from bench.measure import Report, in_turns, instances
from torchloop import BoundaryMPS, Ising, Potts, log_partition
from torchloop.generators import grid

BATCHES = {2: 4096, 5: 1024, 21: 256}
# Labels -> the most time beside two labels at bond 4, and the most median error at bond 8.
TARGETS = {5: (10, 1e-5), 21: (80, 3e-2)}
MOST_FORWARDS, REFERENCE = 2, BoundaryMPS(24, crosswise=True)


def solve(model: Ising | Potts, with_gradient: bool) -> None:
    leaves = [each.detach().requires_grad_(with_gradient) for each in (model.couplings, model.fields)]
    log_z = log_partition(type(model)(model.plan, *leaves), BoundaryMPS(4), engine="fused").log_z
    if with_gradient:
        log_z.sum().backward()


def times(report: Report, repeats: int) -> None:
    models = {2: instances(grid(SIDE), BATCHES[2])} | {
        each: noisy_logits(each, BATCHES[each]) for each in TARGETS
    }
    runs = {
        (labels, with_gradient): partial(solve, model, with_gradient)
        for labels, model in models.items()
        for with_gradient in (False, True)
    }
    seconds = {key: found / BATCHES[key[0]] for key, (found, _) in in_turns(runs, repeats).items()}
    for labels in models:
        forward, both = seconds[labels, False], seconds[labels, True]
        text = f"{labels} labels: {1e6 * forward:.0f} µs an instance, {1e6 * both:.0f} with the gradient"
        report.row(text, labels=labels, seconds=forward, with_gradient=both)
        if labels in TARGETS:
            report.target(
                f"{labels} labels, time beside two", forward / seconds[2, False], most=TARGETS[labels][0]
            )
            report.target(
                f"{labels} labels, forward and backward, in forwards", both / forward, most=MOST_FORWARDS
            )


def errors(report: Report, labels: int, count: int) -> None:
    model = noisy_logits(labels, count)
    reference, medians = log_partition(model, REFERENCE, engine="fused"), {}
    for bond in (2, 4, 8, 16):
        found = log_partition(model, BoundaryMPS(bond), engine="fused", on_failure="ignore")
        error = (found.log_z - reference.log_z).abs().nan_to_num(torch.inf)
        medians[bond], estimate = error.median().item(), found.error_estimate.median().item()
        text = (
            f"{labels} labels, bond {bond}: median error {medians[bond]:.1e}, median estimate {estimate:.1e}"
        )
        report.row(text, labels=labels, bond=bond, error=medians[bond], estimate=estimate)
    report.target(f"{labels} labels, median error at bond 8", medians[8], most=TARGETS[labels][1])


def main() -> int:
    parser = argparse.ArgumentParser(
        prog="python -m bench.labels_boundary", description=__doc__.splitlines()[0]
    )
    parser.add_argument("--checked", type=int, default=32, help="instances whose error is measured")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--json", type=Path)
    options = parser.parse_args()
    torch.set_num_threads(1)
    report = Report()
    times(report, options.repeats)
    for labels in TARGETS:
        errors(report, labels, options.checked)
    return report.finish(options.json)


if __name__ == "__main__":
    sys.exit(main())
