# mypy: allow-untyped-defs
"""What the kernels share: how they are declared and launched, and correctly rounded arithmetic."""

import inspect
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import numpy as np
import torch
import triton
import triton.language as tl
from torch import Tensor

OPTIONS = {
    # Software pipelining could move a load to an earlier turn of a loop, and so across a barrier.
    "num_stages": 1,
    # A product that is fused into the first step of a sum leaves threads with different bits of that sum, and
    # then the result depends on their order. The kernels call ``tl.fma`` where it is safe and worth having.
    "enable_fp_fusion": False,
}
# With the default of four warps, a vector of this length has one element in each thread.
BLOCK = 128
# For ``maxnreg``: left to itself the assembler aims at fewer registers than a kernel needs, and spills.
REGISTERS = 128
# In Triton 3.5 even the correctly rounded float32 operations take a denormal for zero, so it uses float64.
_FLUSHES = tl.constexpr(triton.__version__.startswith("3.5."))


def kernel(function: Callable[..., None]) -> Any:
    """``triton.jit`` with one binary for each set of constants, whatever the sizes and the alignment."""
    parameters = inspect.signature(function).parameters
    variable = [name for name, parameter in parameters.items() if parameter.annotation is not tl.constexpr]
    return triton.jit(function, do_not_specialize=variable, do_not_specialize_on_alignment=variable)


def launch(function: Any, programs: int, *arguments: Tensor | int, **constants: int) -> None:
    """On the current stream of the tensors' device, which need not be the current device."""
    device = next(argument.device for argument in arguments if isinstance(argument, Tensor))
    # A count that the user gave may be a NumPy integer, which Triton refuses.
    plain = (int(argument) if isinstance(argument, np.integer) else argument for argument in arguments)
    if torch.version.hip:
        constants.pop("maxnreg", None)  # an option of NVIDIA's backend alone
    with torch.cuda.device(device) if device.type == "cuda" else nullcontext():
        function[(programs,)](*plain, **constants, **OPTIONS)


@triton.jit
def quotient(x, y):
    # The float32 operator is approximate, and BP's symmetric fixed point needs x / x to be exactly 1.
    if y.dtype == tl.float64:
        return x / y
    elif _FLUSHES:
        return (x / y.to(tl.float64)).to(tl.float32)
    else:
        return tl.div_rn(x, y)


@triton.jit
def root(x):
    # In float32 the plain one is approximate, and takes a denormal for zero.
    if x.dtype == tl.float64:
        return tl.sqrt(x)
    elif _FLUSHES:
        return tl.sqrt(x.to(tl.float64)).to(tl.float32)
    else:
        return tl.sqrt_rn(x)
