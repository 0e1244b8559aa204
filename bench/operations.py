"""Launches, host reads, instructions and memory of calls of the CUDA engine, counted without a GPU.

    python -m bench.operations [--only WORD] [--names] [--torch] [--json FILE]

docs/gpu-kernels.md has the figures and the method. Nothing is timed.
"""

import argparse
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from bench.counting import Counts, as_on_cuda, counting, stood_in
from bench.measure import Report, first, instances
from tests.device.ptx import Device, Usage, emulated
from torchloop import BoundaryMPS, FactorGraph, Ising, Pfaffian, Plan, generators, log_partition
from torchloop.errors import InferenceWarning
from torchloop.methods.base import Method
from torchloop.methods.bp.bethe import bethe
from torchloop.methods.bp.pairwise import IsingLogRule, IsingRatioRule, PairwiseUpdates
from torchloop.methods.bp.stopping import Sweeps
from torchloop.planning.skew_matrix import skew_matrix
from torchloop.potentials import IsingPotentials
from torchloop.sparse.in_place import eliminate, eliminate_gradient
from torchloop.sparse.stages import skew_stages

SIDES = (8, 16, 32, 64)
Work = Callable[[Plan, int], tuple[int, int]]  # the operations and bytes for a batch of this size


class Call(NamedTuple):
    """On 16x16 grids. The targets are for the forward pass, then the backward one."""

    method: Method
    on_failure: str
    sample: int  # instances whose compiled kernels are run
    launches: tuple[int | None, int | None] = (None, None)
    reads: int | None = None
    warp_instructions: int | None = None  # of the forward pass, for an instance
    beta: float = 1.0
    batch: int = 4096
    as_tables: bool = False


CALLS = {
    "Pfaffian()": Call(Pfaffian(), "warn", 64, (50, 57), 3, 150_000),
    "BoundaryMPS(4)": Call(BoundaryMPS(4), "ignore", 64, (29, None), 0, 300_000),
    "Pfaffian(), 64 grids at β = 2": Call(Pfaffian(), "warn", 0, beta=2.0, batch=64),
    "Pfaffian(), as pairwise tables": Call(Pfaffian(), "warn", 0, as_tables=True),
}
MOST_MEGABYTES, MOST_ELIMINATION_KILOBYTES = 1.0, 100


def whole_call(call: Call, model: Ising, kernels: Callable[[Counts], Any]) -> tuple[Counts, Counts]:
    """The counts of ``log_partition``, and of its backward pass."""
    parameters = model.flat_parameters
    if call.as_tables:
        tables, unary = model.to_factor_graph().flat_parameters
        parameters = tables, unary.unflatten(1, (-1, 2))
    leaves = [tensor.detach().requires_grad_() for tensor in parameters]
    build: Callable[..., Any] = FactorGraph.from_flat if call.as_tables else Ising
    with as_on_cuda(), warnings.catch_warnings():
        warnings.simplefilter("ignore", InferenceWarning)  # a few cold grids have no fixed point
        with counting() as forward, kernels(forward):
            result = log_partition(build(model.plan, *leaves), call.method, on_failure=call.on_failure)
        seeds = torch.ones_like(result.log_z)
        with counting() as backward, kernels(backward):
            torch.autograd.grad(result.log_z, leaves, seeds)
    return forward, backward


def _for_an_instance(usage: Usage, instances: int) -> str:
    return (
        f"{usage.warp_instructions // instances:,} warp instructions, "
        f"{usage.barriers / instances:,.0f} barriers, {usage.scratch // instances:,} bytes of scratch"
    )


def report_call(report: Report, name: str, call: Call, list_names: bool) -> None:
    model = instances(generators.grid(16), call.batch, beta=call.beta)
    whole_call(call, first(model, min(64, call.batch)), stood_in)  # the plan's tables go to the device once
    passes, devices = whole_call(call, model, stood_in), (Device(), Device())
    if call.sample:
        in_turn = iter(devices)
        whole_call(call, first(model, call.sample), lambda _: emulated(next(in_turn)))
    for label, counts, device, most in zip(
        (name, f"{name}, backward"), passes, devices, call.launches, strict=True
    ):
        launches, total, figures = counts.launches.total(), device.total, {}
        text = f"{label}: {launches:,} launches, {counts.reads} host reads"
        if call.sample:
            figures = {
                "traffic": (counts.moved + total.tables) / call.batch + total.touched / call.sample,
                "issued": counts.moved / call.batch + total.accessed / call.sample,
            }
            text += f"; an instance takes {_for_an_instance(total, call.sample)}"
            text += "".join(f", {key} {value / 1e6:.2f} MB" for key, value in figures.items())
            figures |= {
                key: getattr(total, key) / call.sample for key in ("warp_instructions", "barriers", "scratch")
            }
        report.row(text, name=label, launches=launches, reads=counts.reads, **figures)
        if list_names:
            print("   ", dict(counts.launches))
            for kernel, usage in device.usage.items():
                print(f"    {kernel}: {_for_an_instance(usage, call.sample)}")
        if most is not None:
            report.target(f"{label}, launches", launches, most=most)
            report.target(f"{label}, MB an instance", figures["traffic"] / 1e6, most=MOST_MEGABYTES)
    if call.reads is not None:
        report.target(f"{name}, host reads", passes[0].reads, most=call.reads)
    if call.warp_instructions is not None:
        issued = devices[0].total.warp_instructions / call.sample
        report.target(f"{name}, warp instructions", issued, most=call.warp_instructions)
    if call.sample and isinstance(call.method, Pfaffian):
        kilobytes = 8 * skew_stages(skew_matrix(model.plan.structure), False).size / 1000
        report.target(f"{name}, kB of the elimination's scratch", kilobytes, most=MOST_ELIMINATION_KILOBYTES)


def count(run: Callable[[], Any]) -> tuple[int, int]:
    """The torch operations and bytes of a second call, when the index maps are on the device."""
    run()
    with counting() as counts:
        run()
    return counts.launches.total(), counts.moved


def _empty(*shape: int) -> Tensor:
    return torch.empty(shape, dtype=torch.float64, device="meta")


def _potentials(plan: Plan, batch: int) -> IsingPotentials:
    sizes = (plan.num_variables, plan.num_factors)
    return IsingPotentials(plan.structure, _empty(batch), *(_empty(batch, size) for size in sizes))


def sweep(plan: Plan, batch: int, ratios: bool = True) -> tuple[int, int]:
    rule = IsingRatioRule() if ratios else IsingLogRule()
    updates = PairwiseUpdates(_potentials(plan, batch), None, Sweeps("sequential", 0, 1), rule)
    one, two = count(lambda: updates.run(0, 1)), count(lambda: updates.run(0, 2))
    return two[0] - one[0], two[1] - one[1]


def bethe_value(plan: Plan, batch: int) -> tuple[int, int]:
    return count(lambda: bethe(_potentials(plan, batch), _empty(batch, plan.num_messages), True))


def elimination(plan: Plan, batch: int, adjoint: bool = False) -> tuple[int, int]:
    run = eliminate_gradient if adjoint else eliminate
    return count(lambda: run(skew_matrix(plan.structure), _empty(batch, plan.num_factors)))


WORK: dict[str, Work] = {
    "a sweep on ratios": sweep,
    "a sweep on logarithms": lambda plan, batch: sweep(plan, batch, ratios=False),
    "ln Z_BP and correlations": bethe_value,
    "elimination": elimination,
    "elimination and adjoint": lambda plan, batch: elimination(plan, batch, adjoint=True),
}


def cell(work: Work, plan: Plan) -> str:
    """Operations for any batch, and the bytes that one more instance adds."""
    (_, fewer), (operations, more) = work(plan, 2), work(plan, 3)
    return f"{operations:,}; {(more - fewer) / 1000:,.0f} kB"


def print_torch_stages() -> None:
    plans = [generators.grid(side) for side in SIDES]
    print("| | " + " | ".join(f"{side}×{side}" for side in SIDES) + " |\n" + "|---" * (len(SIDES) + 1) + "|")
    for name, work in WORK.items():
        print(f"| {name} | " + " | ".join(cell(work, plan) for plan in plans) + " |", flush=True)


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m bench.operations", description=__doc__.splitlines()[0])
    parser.add_argument("--only", default="", metavar="WORD", help="the calls whose names hold this")
    parser.add_argument(
        "--names", action="store_true", help="list what is launched, and each kernel's figures"
    )
    parser.add_argument("--torch", action="store_true", help="the torch engine's stages instead")
    parser.add_argument("--json", type=Path, metavar="FILE")
    options, report = parser.parse_args(), Report()
    if options.torch:
        print_torch_stages()
        return 0
    for name, call in CALLS.items():
        if options.only in name:
            report_call(report, name, call, options.names)
    return report.finish(options.json)


if __name__ == "__main__":
    sys.exit(main())
