"""Cold models without fields: a count of answers that are both `ok` and wrong, and the cost of being right.

python -m bench.cold [--count N] [--json FILE]
"""

import argparse
import math
import sys
import time
from collections import Counter
from functools import partial
from pathlib import Path
from unittest.mock import patch

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from bench.measure import Report
from torchloop import Ising, Plan, log_partition
from torchloop.generators import grid

KINDS = ("±J", "Gaussian", "diluted", "a few strong")
# (side, periodic) -> its share of the instances. The truth for an L x L torus takes 4^L L^2 steps.
SHAPES = {(side, False): 10.0 for side in range(4, 11)} | {
    (side, True): share for side, share in zip(range(4, 11), (12, 10, 6, 1.5, 0.35, 0.1, 0.05), strict=True)
}
TOLERANCE = 1e-8


def draw(plan: Plan, count: int, random: np.random.Generator, most: float = 1000) -> tuple[Tensor, Tensor]:
    """Couplings ``[count, edges]`` of the four kinds in turn, and their sizes |J|, log-uniform from 1."""
    sizes = np.exp(random.uniform(0, math.log(most), (count, 1)))
    sizes[::3] = sizes[::3].round()
    normal, chance = random.normal(size=(count, plan.num_factors)), random.random((count, plan.num_factors))
    signed = sizes * np.sign(normal)
    kinds = np.stack(
        [signed, sizes * normal, signed * (chance < 0.7), np.where(chance < 0.2, signed, normal)]
    )
    return torch.from_numpy(kinds[np.arange(count) % len(KINDS), np.arange(count)]), torch.from_numpy(
        sizes[:, 0]
    )


def log_z_in_logs(plan: Plan, couplings: Tensor) -> Tensor:
    """``[B]``, by summing out each spin after its last edge, on logarithms, apart from ``Exact``."""
    edges = sorted((max(scope), min(scope), index) for index, scope in enumerate(plan.scopes))
    left = Counter(spin for scope in plan.scopes for spin in scope)
    table, spins = couplings.new_full((len(couplings),), math.log(2)), []

    def values(spin: int) -> Tensor | float:
        """Spin 0 is held up, which halves Z."""
        shape = [-1 if other == spin else 1 for other in spins]
        return couplings.new_tensor([-1, 1]).view(*shape, 1) if spin else 1.0

    for *ends, index in edges:
        for spin in (spin for spin in ends if spin and spin not in spins):
            table, spins = table[None], [spin, *spins]
        table = table + couplings[:, index] * values(ends[0]) * values(ends[1])
        left.subtract(ends)
        for spin in (spin for spin in ends if spin and not left[spin]):
            table = table.logsumexp(spins.index(spin))
            spins.remove(spin)
    return table


def _sweep(report: Report, name: str, total: int, most: float, order: int, seed: int) -> None:
    """Values, or with ``order`` their derivatives along a random direction, against the truth's."""
    random, counts, worst = np.random.default_rng(seed), Counter[str](), 0.0
    for (side, periodic), share in tqdm(SHAPES.items(), name, leave=False, disable=None):
        if order and periodic and side > 7:
            continue
        plan = grid(side, periodic=periodic)
        couplings, sizes = draw(plan, math.ceil(total * share / 100), random, most)
        direction = torch.from_numpy(random.normal(size=plan.num_factors))
        result = log_partition(Ising(plan, couplings.requires_grad_(order > 0)), on_failure="ignore")
        found = _derivative(result.log_z, couplings, direction, order)
        parts = (
            part.requires_grad_(order > 0)
            for part in couplings.detach().split(max(1, 2**18 >> side * (1 + periodic)))
        )
        truth = torch.cat([_derivative(log_z_in_logs(plan, part), part, direction, order) for part in parts])
        errors, ok = (found - truth).abs().amax(1) / (1 + sizes), result.ok & found.isfinite().all(1)
        counts.update(all=len(ok), ok=int(ok.sum()), wrong=int((ok & ~(errors <= TOLERANCE)).sum()))
        worst = max(worst, errors.where(ok, 0).max().item())
    report.row(
        f"{name}: {counts['all']} instances, largest error {worst:.1e}", name=name, worst=worst, **counts
    )
    report.target(f"{name}: both ok and wrong", counts["wrong"], most=0)
    report.target(f"{name}: share ok", counts["ok"] / counts["all"], least=0.999)


def _derivative(log_z: Tensor, couplings: Tensor, direction: Tensor, order: int) -> Tensor:
    """ln Z ``[B, 1]``, its gradient, or its Hessian times the ``direction``."""
    found = log_z[:, None]
    for step in range(order):
        total = (found @ direction if step else found).sum()
        (found,) = torch.autograd.grad(total, couplings, create_graph=step + 1 < order)
    return found.detach()


def accuracy(report: Report, count: int) -> None:
    _sweep(report, "ln Z", count, 1000, 0, 0)
    _sweep(report, "gradients", count // 10, 1000, 1, 1)
    _sweep(report, "second derivatives", count // 20, 1000, 2, 2)
    # On graphs this narrow the coldest instances go to variable elimination, which wide ones cannot.
    with patch("torchloop.methods.pfaffian.beyond_float64.seconds_by_states", return_value=math.inf):
        _sweep(report, "ln Z by Pfaffians alone, |J| to 100", count // 4, 100, 0, 3)
        _sweep(report, "gradients by Pfaffians alone, |J| to 100", count // 20, 100, 1, 4)


def cost(report: Report) -> None:
    """CPU time on one thread: the least of five turns."""
    torch.set_num_threads(1)
    plan = grid(16)
    signs = torch.from_numpy(np.random.default_rng(0).choice([-1.0, 1.0], (256, plan.num_factors)))
    runs = {
        J: partial(log_partition, Ising(plan, J * signs), on_failure="raise") for J in (0.3, 1, 2, 3, 5, 8)
    }
    best = dict.fromkeys(runs, math.inf)
    for J in [*runs] * 5:
        began = time.process_time()
        runs[J]()
        best[J] = min(best[J], (time.process_time() - began) / len(signs))
    for J, seconds in best.items():
        report.row(f"16x16 ±J at J = {J}: {1e3 * seconds:.3g} ms an instance", coupling=J, seconds=seconds)
    for J, most in ((5, 40), (8, 150)):
        report.target(f"time at J = {J} over that at J = 1", best[J] / best[1], most=most)


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m bench.cold", description=__doc__.splitlines()[0])
    parser.add_argument("--count", type=int, default=20_000, help="instances for ln Z")
    parser.add_argument("--json", type=Path, metavar="FILE")
    options, report = parser.parse_args(), Report()
    cost(report)
    accuracy(report, options.count)
    return report.finish(options.json)


if __name__ == "__main__":
    sys.exit(main())
