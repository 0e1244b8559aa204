"""The small batches on which ``"auto"`` compares a device's kernels with the torch engine."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchloop.inference import compute
from torchloop.inference.job import Job
from torchloop.kernels.trials import Family
from torchloop.methods.base import Method
from torchloop.methods.boundary import BoundaryMPS
from torchloop.methods.bp import BP
from torchloop.methods.pfaffian import Pfaffian
from torchloop.planning.plan import Plan

# More rows than a warp has threads, and a side at which the bond truncates.
ROWS, SIDE = 37, 6


def whole_calls(
    calls: Sequence[tuple[Method, bool]], device: torch.device, dtype: torch.dtype, is_fused: bool
) -> list[Tensor]:
    """The values, statuses and gradients of each method on warm grids, as Ising models or as tables."""
    sites = np.arange(SIDE * SIDE).reshape(SIDE, SIDE)
    random, results = np.random.default_rng(0), list[Tensor]()
    plan = Plan(
        np.concatenate([np.stack([each[:-1], each[1:]], 2).reshape(-1, 2) for each in (sites, sites.T)])
    )
    for method, is_ising in calls:
        engine = "auto" if is_fused else "torch"
        job = Job(
            plan,
            "Ising" if is_ising else "tables",
            method.resolve(plan.structure),
            engine,
            dtype,
            "ignore",
            True,
        )
        sizes = (plan.num_factors, sites.size) if is_ising else (4 * plan.num_factors, 2 * sites.size)
        tables, unary, seeds = (
            torch.tensor(random.uniform(-0.4, 0.4, (ROWS, size)), dtype=dtype, device=device)
            for size in (*sizes, 2)
        )
        found = compute.solve(job, tables, unary, None, None)
        gradients = compute.derivative(job, 1, None, found.messages, (tables, unary, seeds))
        results += [found.values, found.status, *gradients]
    return results


# With a fixed sweep count, tables are not turned into couplings.
_BP_CALLS = (Pfaffian(), True), (BP("newton"), True), (Pfaffian(bp=BP(sweeps=40)), False)
FAMILIES = {
    f"torchloop.{package}": Family(name, partial(whole_calls, calls))
    for package, name, calls in (
        ("inference", "the checks of input and output", [(BP(), True)]),
        ("methods.bp", "belief propagation (BP)", _BP_CALLS),
        ("sparse", "the sparse Pfaffian", _BP_CALLS[:2]),
        ("methods.boundary", "the boundary contraction (BoundaryMPS)", [(BoundaryMPS(4), True)]),
    )
}
