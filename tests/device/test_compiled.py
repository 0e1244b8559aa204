"""What the compiler makes of every Triton kernel, and what their launches look like.

With ``-s`` each one's registers and spills are printed. The variants of a kernel take the targets in turn;
TORCHLOOP_EVERY_KERNEL=1 compiles every variant for every target.
"""

import gc
import os
import sys
from contextlib import contextmanager
from functools import cache
from unittest import mock

import numpy as np
import pytest
import torch

from tests.device.cases import Case
from tests.device.ptx.compiler import (
    GFX_942,
    SM_80,
    SM_89,
    SM_90,
    compiled,
    dropped_variables,
    intercepted,
    resources,
)
from tests.device.watch import watch
from tests.triton_tools import needs_triton
from torchloop import BoundaryMPS
from torchloop.inference import job
from torchloop.kernels.dispatch import CUDA, select_engine
from torchloop.linalg import elimination
from torchloop.methods.base import Context
from torchloop.methods.bp.fixed_point import has_two_phases
from torchloop.methods.bp.newton import newton
from torchloop.potentials import IsingPotentials

EVERY_KERNEL = bool(os.environ.get("TORCHLOOP_EVERY_KERNEL"))
OF_THE_PFAFFIAN = {"converge", "bethe_value", "polish", "pull_back"}
OF_THE_PFAFFIAN |= {"fill_pools", "run_program", "multiply_pivots"}
OF_THE_BOUNDARY = {"balance", "build_gates", "backward_pass", "forward_pass", "summarise", "read_gates"}
OTHERS = {"newton_steps", "find_two_phases", "copy_finite_rows", "match_status", "eliminate"}
KERNELS = sorted(OF_THE_PFAFFIAN | OF_THE_BOUNDARY | OTHERS)


@contextmanager
def recording():
    """The CUDA engine, with each launch noted and not run."""
    launches = []
    with mock.patch.object(job, "select_engine", return_value=CUDA), intercepted(launches.append):
        yield launches


def launch_everything(dtype):
    from torchloop.methods.boundary.cuda import operations

    for case in (
        Case(dtype=dtype),
        Case(tables=True, dtype=dtype),
        Case(dtype=dtype, wrap=lambda _: BoundaryMPS(4)),
    ):
        case.run(case.inputs("meta"))
    couplings, fields, evidence, start = case.inputs("meta")
    ising = IsingPotentials(case.plan.structure, fields[:, 0], fields, couplings)
    has_two_phases[CUDA](ising, Context(CUDA))
    for potentials in (ising, ising.as_tables()):
        newton[CUDA](potentials, start, Context(CUDA), 1e-9, evidence[:, 0])
    for constants in operations.VARIANTS:
        operations.trial(constants, fields, True)
    for kind in (dtype, dtype.to_complex()):
        for size in (8, 16, 32, 64):
            for operation in (elimination.pivots, elimination.block_diagonalize):
                with mock.patch.object(operation, "definition"):
                    operation[CUDA](torch.empty(1, size, size, dtype=kind, device="meta"))


@cache
def variants(on_amd=False):
    """By the kernel's name: one launch for each dtype and set of constants, float64 first."""
    found = {}
    for dtype in (torch.float64, torch.float32):
        with recording() as launches, mock.patch.object(torch.version, "hip", "6.4" if on_amd else None):
            launch_everything(dtype)
        for launch in launches:
            found.setdefault(launch.name, {})[dtype, *launch.keywords.values()] = launch
    return {name: list(launches.values()) for name, launches in found.items()}


def chosen(name, on_amd=False):
    """Of a kernel with many sizes: the first and the last, in both precisions."""
    launches = variants(on_amd)[name]
    if EVERY_KERNEL or len(launches) <= 4:
        return launches
    return [launches[place] for place in (0, len(launches) // 2 - 1, len(launches) // 2, -1)]


@needs_triton
def test_every_kernel_is_listed():
    from triton.runtime.jit import JITFunction

    assert sorted(variants()) == KERNELS
    declared = [each for each in gc.get_objects() if type(each) is JITFunction and each.do_not_specialize]
    assert sorted(each.fn.__name__ for each in declared if each.module.startswith("torchloop")) == KERNELS


def assert_sound(launch, target):
    binary = compiled(launch, target)
    used, dtype = resources(binary), launch.arguments[0].dtype
    print(launch.name, dtype, launch.keywords, target, used)
    size = launch.keywords.get("BOND"), launch.keywords.get("CARRIED")
    may_spill = size in ((16, 8), (32, 2)) or launch.keywords.get("LEG", 2) > 2
    assert used.spill_bytes <= 4096 * may_spill
    assert used.shared_bytes <= 48 * 1024
    # A load through the read-only cache would not see what another thread wrote before a barrier.
    inexact = (
        "div.full",
        "div.approx",
        "sqrt.approx",
        "tf32",
        *([".ftz", ".approx"] * (launch.name == "eliminate")),
    )
    assert [word for word in ("global.nc", "atom.", *inexact) if word in binary.asm["ptx"]] == []
    return binary


@needs_triton
@pytest.mark.parametrize("name", KERNELS)
def test_a_kernel_compiles_with_no_spill_and_no_dropped_variable(name):
    targets = SM_80, SM_89, SM_90
    for turn, launch in enumerate(chosen(name)):
        for target in targets if EVERY_KERNEL else [targets[turn % 3]]:
            binary = assert_sound(launch, target)
        assert dropped_variables(binary) == set()


@needs_triton
@pytest.mark.parametrize("name", KERNELS)
def test_a_kernel_compiles_for_amd(name):
    for launch in chosen(name, on_amd=True)[: None if EVERY_KERNEL else 1]:
        assert compiled(launch, GFX_942).asm["hsaco"]


@needs_triton
def test_the_checks_for_spills_and_for_options_can_fail():
    launch = variants()["eliminate"][2]
    starved = launch._replace(keywords=launch.keywords | {"maxnreg": 24})
    assert resources(compiled(starved)).spill_bytes > 0
    with pytest.raises(KeyError, match="maxnreg"):
        compiled(starved, GFX_942)


@needs_triton
@pytest.mark.parametrize(
    "case", [Case(), Case(tables=True, observed=True, warm=True)], ids=["Ising", "tables"]
)
def test_with_a_fixed_sweep_count_nothing_is_read_or_uploaded_round_the_launches(case):
    inputs = case.inputs("meta")
    with recording() as launches:
        case.run(inputs, np.int64(2))
        with watch():
            case.run(inputs)
    assert {launch.name for launch in launches} >= OF_THE_PFAFFIAN
    for value in (value for launch in launches for value in launch.arguments):
        assert value.is_meta and value.is_contiguous() if torch.is_tensor(value) else type(value) is int


@needs_triton
@pytest.mark.parametrize("version", ["3.5.1", "3.6.0", "3.9.0+git1234"])
def test_cuda_gets_the_kernels_with_the_triton_of_every_supported_torch(version):
    with mock.patch("triton.__version__", version):
        assert select_engine("fused", torch.device("cuda")) is CUDA


@pytest.mark.parametrize("triton", [None, mock.Mock(__version__="3.4.0")], ids=["missing", "old"])
def test_the_remedy_for_a_lack_of_triton_keeps_the_version_that_torch_pins(triton):
    with mock.patch.dict(sys.modules, triton=triton), pytest.raises(ImportError, match="reinstall PyTorch"):
        select_engine("fused", torch.device("cuda"))
