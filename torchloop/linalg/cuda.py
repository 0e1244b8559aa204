"""The fused CUDA engine for dense Pfaffians: one program per matrix, with the matrix in registers.

Rows are never moved. Eliminated indices are masked out, and a pivot's sign comes from the ranks of p and q
among those left. Matrices too large for the registers go to the torch engine.

No barrier is needed: a program only reads its input, writes each output element once and reads none back,
and all exchange between its threads is in reductions and broadcasts, which the compiler synchronises.

A complex number is a pair of real tensors. For real input the imaginary one is a constant that compiles away.
"""

from collections.abc import Callable

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchloop.kernels import trials
from torchloop.kernels.dispatch import CUDA
from torchloop.kernels.triton_launch import kernel, launch, quotient
from torchloop.linalg import elimination

# Per thread, in 32-bit registers, for the matrices alone. The rest hold rows, masks and temporaries.
_REGISTER_BUDGET = 32
_MOST_WARPS = 8
_LARGEST_BLOCK = 64


def launch_options(n: int, dtype: torch.dtype, diagonalize: bool) -> dict[str, int] | None:
    """Compile-time arguments for matrices of this size, or None if they would spill out of the registers."""
    block = max(8, triton.next_power_of_2(n))
    registers = block * block * dtype.itemsize // 4 * (2 if diagonalize else 1)
    warps = max(1, registers // (32 * _REGISTER_BUDGET))
    if warps > _MOST_WARPS or block > _LARGEST_BLOCK:
        return None
    return {"BLOCK": block, "COMPLEX": dtype.is_complex, "DIAGONALIZE": diagonalize, "num_warps": warps}


@elimination.pivots.register(CUDA)
def pivots(A: Tensor) -> tuple[Tensor, Tensor]:
    """As `elimination.pivots`, for a contiguous A."""
    options = launch_options(A.shape[-1], A.dtype, diagonalize=False)
    if options is None:
        return elimination.pivots(A)
    _verify(A, options, pivots, elimination.pivots)
    asymmetry = A.new_empty(len(A), dtype=A.dtype.to_real())
    return _launch(A, asymmetry, options).T.contiguous(), asymmetry


@elimination.block_diagonalize.register(CUDA)
def block_diagonalize(A: Tensor) -> tuple[Tensor, Tensor]:
    """As `elimination.block_diagonalize`, for a contiguous A."""
    options = launch_options(A.shape[-1], A.dtype, diagonalize=True)
    if options is None:
        return elimination.block_diagonalize(A)
    _verify(A, options, block_diagonalize, elimination.block_diagonalize)
    W = A.new_empty(A.shape)
    return W, _launch(A, W, options)


def _verify(A: Tensor, options: dict[str, int], fused: Callable, definition: Callable) -> None:
    def trial(is_fused: bool) -> tuple[Tensor, Tensor]:
        """Shuffled blocks of distinct sizes with a little noise: no pivot is small, and no choice close."""
        n, generator = options["BLOCK"], torch.Generator().manual_seed(0)
        upper = torch.randn(3, n, n, dtype=A.dtype, device="cpu", generator=generator) / (20 * n)
        order = torch.randperm(n, device="cpu", generator=generator)
        upper[:, order[::2], order[1::2]] += torch.linspace(1, 3, n // 2, device="cpu")
        first, second = (fused if is_fused else definition)((upper - upper.mT).contiguous().to(A.device))
        if not options["DIAGONALIZE"]:
            return first, second
        half = (first[:, ::2] / second[..., None]).mT @ first[:, 1::2]  # rounding may swap a pair of rows
        return half - half.mT, second.abs()

    trials.verify(A.device, (__name__, A.dtype, *options.values()), trial)


def _launch(A: Tensor, extra: Tensor, options: dict[str, int]) -> Tensor:
    batch, n, _ = A.shape
    found = A.new_empty(batch, n // 2)
    arrays = (torch.view_as_real(x) if x.is_complex() else x for x in (A, found, extra))
    launch(eliminate, batch, *arrays, n, **options)
    return found


@triton.jit
def _load(pointer: tl.tensor, offsets: tl.tensor, mask: tl.tensor, COMPLEX: tl.constexpr) -> tuple:
    if COMPLEX:
        return tl.load(pointer + 2 * offsets, mask, 0), tl.load(pointer + 2 * offsets + 1, mask, 0)
    else:
        real = tl.load(pointer + offsets, mask, 0)
        return real, tl.zeros_like(real)


@triton.jit
def _store(
    pointer: tl.tensor,
    offsets: tl.tensor,
    real: tl.tensor,
    imag: tl.tensor,
    mask: tl.tensor,
    COMPLEX: tl.constexpr,
) -> None:
    if COMPLEX:
        tl.store(pointer + 2 * offsets, real, mask)
        tl.store(pointer + 2 * offsets + 1, imag, mask)
    else:
        tl.store(pointer + offsets, real, mask)


@triton.jit
def _magnitude(real: tl.tensor, imag: tl.tensor, COMPLEX: tl.constexpr) -> tl.tensor:
    if COMPLEX:
        return tl.abs(real) + tl.abs(imag)
    else:
        return tl.abs(real)


@triton.jit
def _pick(real: tl.tensor, imag: tl.tensor, mask: tl.tensor, COMPLEX: tl.constexpr) -> tuple:
    """The one row, or entry, where the mask holds."""
    picked = tl.sum(tl.where(mask, real, 0), 0)
    if COMPLEX:
        return picked, tl.sum(tl.where(mask, imag, 0), 0)
    else:
        return picked, tl.zeros_like(picked)


@triton.jit
def _divide(
    x_re: tl.tensor, x_im: tl.tensor, y_re: tl.tensor, y_im: tl.tensor, COMPLEX: tl.constexpr
) -> tuple:
    """x / y, or x where y is 0."""
    size = _magnitude(y_re, y_im, COMPLEX)
    y_re, size = tl.where(size == 0, 1, y_re), tl.where(size == 0, 1, size)
    if COMPLEX:
        x_re, x_im = quotient(x_re, size), quotient(x_im, size)
        y_re, y_im = quotient(y_re, size), quotient(y_im, size)
        norm = y_re * y_re + y_im * y_im
        y_re, y_im = quotient(y_re, norm), quotient(y_im, norm)
        return x_re * y_re + x_im * y_im, x_im * y_re - x_re * y_im
    else:
        return quotient(x_re, y_re), x_im


@triton.jit
def _add_outer(
    real: tl.tensor,
    imag: tl.tensor,
    x_re: tl.tensor,
    x_im: tl.tensor,
    y_re: tl.tensor,
    y_im: tl.tensor,
    COMPLEX: tl.constexpr,
) -> tuple:
    real += x_re[:, None] * y_re[None, :]
    if COMPLEX:
        real -= x_im[:, None] * y_im[None, :]
        imag += x_re[:, None] * y_im[None, :]
        imag += x_im[:, None] * y_re[None, :]
    return real, imag


@triton.jit
def _first_largest(sizes: tl.tensor, allowed: tl.tensor, index: tl.tensor) -> tl.tensor:
    """Always an allowed index, even among NaNs."""
    sizes = tl.where(allowed, tl.where(sizes == sizes, sizes, 0), -1)
    return tl.min(tl.where(sizes == tl.max(sizes, 0), index, index.numel), 0)


@kernel
def eliminate(
    matrices: tl.tensor,
    pivots: tl.tensor,
    extra: tl.tensor,
    n: tl.tensor,
    BLOCK: tl.constexpr,
    COMPLEX: tl.constexpr,
    DIAGONALIZE: tl.constexpr,
) -> None:
    """Writes pivots [batch, n / 2], and in ``extra`` W [batch, n, n] or else the asymmetry [batch]."""
    matrix = tl.program_id(0).to(tl.int64)
    index = tl.arange(0, BLOCK)
    rows, columns = index[:, None], index[None, :]
    parts: tl.constexpr = 2 if COMPLEX else 1
    matrices += matrix * n * n * parts
    pivots += matrix * (n // 2) * parts

    inside = (rows < n) & (columns < n)
    s_re, s_im = _load(matrices, rows * n + columns, inside, COMPLEX)
    excess_re, excess_im = s_re + tl.trans(s_re), s_im + tl.trans(s_im)
    if DIAGONALIZE:
        extra += matrix * n * n * parts
        w_re, w_im = (rows == columns).to(s_re.dtype), tl.zeros_like(s_re)
    else:
        largest = tl.max(tl.maximum(tl.abs(s_re), tl.abs(s_im)))
        defect = tl.max(tl.maximum(tl.abs(excess_re), tl.abs(excess_im)))
        # tl.max drops NaN, and a sum does not.
        poison = tl.sum(excess_re * 0 + excess_im * 0)
        tl.store(extra + matrix, quotient(defect, tl.where(largest == 0, 1, largest)) + poison)
    s_re, s_im = s_re - 0.5 * excess_re, s_im - 0.5 * excess_im

    alive = index < n
    for step in range(n // 2):
        if DIAGONALIZE:
            sizes = tl.where(alive[None, :] & (rows != columns), _magnitude(s_re, s_im, COMPLEX), 0)
            p = _first_largest(tl.max(sizes, 1), alive, index)
        else:
            p = tl.min(tl.where(alive, index, BLOCK), 0)
        alive &= index != p
        u_re, u_im = _pick(s_re, s_im, rows == p, COMPLEX)
        q = _first_largest(_magnitude(u_re, u_im, COMPLEX), alive, index)
        moves = tl.sum((alive & ((index < p) != (index < q))).to(tl.int32), 0)
        parity = (1 - 2 * (moves & 1)).to(s_re.dtype)
        alive &= index != q
        v_re, v_im = _pick(s_re, s_im, rows == q, COMPLEX)
        d_re, d_im = _pick(u_re, u_im, index == q, COMPLEX)
        _store(pivots, step, parity * d_re, parity * d_im, None, COMPLEX)

        u_re, u_im = _divide(tl.where(alive, u_re, 0), tl.where(alive, u_im, 0), d_re, d_im, COMPLEX)
        v_re, v_im = tl.where(alive, v_re, 0), tl.where(alive, v_im, 0)
        s_re, s_im = _add_outer(s_re, s_im, v_re, v_im, u_re, u_im, COMPLEX)
        s_re, s_im = _add_outer(s_re, s_im, -u_re, -u_im, v_re, v_im, COMPLEX)

        if DIAGONALIZE:
            p_re, p_im = _pick(w_re, w_im, rows == p, COMPLEX)
            q_re, q_im = _pick(w_re, w_im, rows == q, COMPLEX)
            _store(extra, 2 * step * n + index, p_re, p_im, index < n, COMPLEX)
            _store(extra, (2 * step + 1) * n + index, parity * q_re, parity * q_im, index < n, COMPLEX)
            v_re, v_im = _divide(v_re, v_im, d_re, d_im, COMPLEX)
            w_re, w_im = _add_outer(w_re, w_im, v_re, v_im, p_re, p_im, COMPLEX)
            w_re, w_im = _add_outer(w_re, w_im, -u_re, -u_im, q_re, q_im, COMPLEX)
