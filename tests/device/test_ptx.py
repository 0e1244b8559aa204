"""The machine that runs compiled PTX is right, and finds the faults that are planted for it."""

import re
from functools import partial

import pytest
import torch

from tests.device import test_boundary_kernels, test_pfaffian_kernels
from tests.device.ptx import Device, KernelFault, emulated
from tests.device.ptx.assembler import assemble
from tests.device.ptx.compiler import dropped_variables
from tests.triton_tools import check_kernels, runs_ptx
from torchloop.kernels.dispatch import TORCH

pytestmark = runs_ptx


def launch(name, programs, *arguments, **constants):
    from tests.device import planted
    from torchloop.kernels import triton_launch

    triton_launch.launch(getattr(planted, name), programs, *arguments, **constants)


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-12), (torch.float32, 1e-4)])
def test_arithmetic_reductions_and_products_match_torch(dtype, tolerance):
    x = torch.randn(16, 16, dtype=dtype, generator=torch.Generator().manual_seed(0))

    def run(engine):
        if engine is TORCH:
            whole = (4 * x).int().div(3, rounding_mode="trunc").fmod(5) >> 1
            return (x.exp() * (1 + x * x).log()).sum(1, keepdim=True) + x.amax(0) + x.T + whole + x @ x
        launch("arithmetic", 1, x, out := torch.empty_like(x))
        return out

    check_kernels(run, tolerance)


def reversed_values(engine, programs=1, shift=0, has_barrier=True):
    values = torch.arange(128.0)
    if engine is TORCH:
        return values.flip(0)
    launch(
        "reverse", programs, values, torch.empty(128), out := torch.empty(128), shift, HAS_BARRIER=has_barrier
    )
    return out


def test_usage_is_counted():
    usage = check_kernels(reversed_values)[1]["reverse"]
    assert (usage.launches, usage.barriers, usage.scratch) == (1, 1, 512)
    assert usage.accessed == usage.touched == 4 * 512 and 4 * 8 < usage.warp_instructions < 4 * 40


@pytest.mark.parametrize("descending", [False, True])
@pytest.mark.parametrize(
    ("fault", "options"),
    [
        ("race between threads", {"has_barrier": False}),
        ("race between programs", {"programs": 2}),
        ("out of bounds", {"shift": 1}),
    ],
)
def test_a_planted_fault_is_found_with_its_line(fault, options, descending):
    with (
        pytest.raises(KernelFault, match=rf"reverse: {fault} at .*planted.py:\d+"),
        emulated(Device(descending)),
    ):
        reversed_values(None, **options)


class WithoutBarriers(Device):
    def ptx(self, binary):
        return re.sub(r"\bbar(rier)?(\.\w+)*\.sync[^;]*;", "", super().ptx(binary))


@pytest.mark.parametrize(
    "case",
    [test_pfaffian_kernels.CASES[name] for name in ("converging", "noise", "Newton, halving")]
    + [test_boundary_kernels.CASES[name] for name in ("bands", "states for sampling")],
)
def test_the_real_kernels_fail_without_their_barriers(case):
    with pytest.raises(AssertionError):
        check_kernels(case[1], device=WithoutBarriers)


def swapped(is_aliased, engine):
    if engine is TORCH:
        return torch.full((32,), 8.0).double()
    turns = torch.tensor([0, 0, 1, 1], dtype=torch.int32)
    launch("two_stacks", 1, turns, out := torch.empty(32).double(), 4, IS_ALIASED=is_aliased)
    return out


def test_a_swap_of_two_names_for_one_value_is_miscompiled_and_both_checks_see_it():
    check_kernels(partial(swapped, False))
    with pytest.raises(AssertionError, match="not close"):
        check_kernels(partial(swapped, True))
    with emulated() as device:
        swapped(False, None), swapped(True, None)
    assert [*map(dropped_variables, device.binaries)] == [set(), {"across"}]


def test_an_instruction_that_is_not_modelled_is_refused_by_name():
    with pytest.raises(NotImplementedError, match=r"add\.rz\.f64"):
        assemble(".entry k() {\n add.rz.f64 %rd1, %rd2, %rd3;\n$L__func_end0:\n}")
