"""Small kernels, right or with a planted fault, which show what running compiled PTX can find."""

import triton
import triton.language as tl

from torchloop.kernels.triton_launch import kernel


@kernel
def reverse(values, scratch, out, shift, HAS_BARRIER: tl.constexpr):
    index = tl.arange(0, 128)
    tl.store(scratch + index + shift, tl.load(values + index))
    if HAS_BARRIER:
        tl.debug_barrier()
    tl.store(out + index, tl.load(scratch + 127 - index))


@kernel
def two_stacks(turns, out, steps, IS_ALIASED: tl.constexpr):
    """Doubles the near value at each step, after swapping it with the other where ``turns`` says so."""
    near = tl.full((32,), 1, tl.float64)
    across = near if IS_ALIASED else tl.full((32,), 1, tl.float64)
    step = 0
    while step < steps:
        if tl.load(turns + step):
            near, across = across, near
        near, step = 2 * near, step + 1
    tl.store(out + tl.arange(0, 32), near)


@triton.jit
def _mixed(x):
    return tl.sum(tl.exp(x) * tl.log(1 + x * x), 1)[:, None] + tl.max(x, 0)[None, :] + x.T


@kernel
def arithmetic(values, out):
    offsets = tl.arange(0, 16)[:, None] * 16 + tl.arange(0, 16)[None, :]
    x = tl.load(values + offsets)
    whole = ((4 * x).to(tl.int32) // 3 % 5 >> 1).to(x.dtype)
    tl.store(out + offsets, _mixed(x) + whole + tl.dot(x, x, input_precision="ieee", out_dtype=x.dtype))
