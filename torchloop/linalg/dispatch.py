"""Runs the two dense eliminations on the chosen engine, for any leading shape and any n.

The fused kernels sit behind ``torchloop::`` operators so that torch.compile and fake tensors can pass over
them. They are declared with `torch.library.Library`, as `custom_op` imports dynamo at its first call.
"""

import math
from functools import partial

import torch
from torch import Tensor

from torchloop.kernels.dispatch import Operation, select_engine
from torchloop.kernels.tf32 import full_precision
from torchloop.kernels.trials import FAMILIES, Family
from torchloop.linalg import elimination

FAMILIES["torchloop.linalg"] = Family("dense Pfaffians")  # each size has a trial of its own


def pivots(A: Tensor, engine: str, tolerance: float) -> Tensor:
    """Numbers [k, ...], k >= 1, whose product is Pf(A); NaN for a matrix that is not finite or not skew."""
    batch, n = A.shape[:-2], A.shape[-1]
    if n % 2 or A.numel() == 0:
        found, asymmetry = A.new_full((1, *batch), 1 - n % 2), elimination.asymmetry(A)
    else:
        flat = A.reshape(math.prod(batch), n, n)
        found, asymmetry = (
            elimination.pivots(flat) if engine == "torch" else torch.ops.torchloop.dense_pivots(flat, engine)
        )
        found, asymmetry = found.reshape(n // 2, *batch), asymmetry.reshape(batch)
    return torch.where(torch.ops.torchloop.screen_skew(asymmetry, tolerance), found, math.nan)


def block_diagonalize(A: Tensor, engine: str) -> tuple[Tensor, Tensor]:
    """W [..., n, n] and d [..., n / 2] as in `elimination.block_diagonalize`. n is even and A not empty."""
    batch, n = A.shape[:-2], A.shape[-1]
    flat, fused = A.reshape(math.prod(batch), n, n), torch.ops.torchloop.dense_block_diagonalize
    W, d = elimination.block_diagonalize(flat) if engine == "torch" else fused(flat, engine)
    return W.reshape(A.shape), d.reshape(*batch, n // 2)


def _fused(
    operation: Operation[[Tensor], tuple[Tensor, Tensor]], A: Tensor, engine: str = "fused"
) -> tuple[Tensor, Tensor]:
    first, second = operation[select_engine(engine, A.device)](
        A.detach().resolve_conj().resolve_neg().contiguous()
    )
    return first.contiguous(), second.contiguous()  # as the compiler was told, also from a definition


def _product(left: Tensor, right: Tensor) -> Tensor:
    """An operator, so that compiled code too turns TF32 off for it when it runs."""
    with full_precision():
        return left @ right


def _flag_skew(asymmetry: Tensor, tolerance: float) -> Tensor:
    return asymmetry <= tolerance


def _require_skew(asymmetry: Tensor, tolerance: float) -> Tensor:
    """On the CPU, looking at the result costs no synchronisation, so a mistake can be explained."""
    refused = asymmetry > tolerance
    if refused.any():
        index = refused.nonzero()[0].tolist()
        name = f"A{index}" if index else "A"
        raise ValueError(
            f"`A` must be skew-symmetric (A.mT == -A, without conjugation), but for {name} "
            f"max|A + A.mT| is {asymmetry[tuple(index)]:.3g} times max|A|, where rounding is allowed "
            f"{tolerance:.2g}. If one triangle holds the entries, pass A - A.mT; for the Pfaffian of "
            "(A - A.mT) / 2, pass check_skew=False."
        )
    return _flag_skew(asymmetry, tolerance)


def _fake_pivots(A: Tensor, engine: str = "fused") -> tuple[Tensor, Tensor]:
    batch, n, _ = A.shape
    return A.new_empty(n // 2, batch), A.new_empty(batch, dtype=A.dtype.to_real())


def _fake_block_diagonalize(A: Tensor, engine: str = "fused") -> tuple[Tensor, Tensor]:
    batch, n, _ = A.shape
    return A.new_empty(A.shape), A.new_empty(batch, n // 2)


_library = torch.library.Library("torchloop", "FRAGMENT")
for _name, _fake in (("pivots", _fake_pivots), ("block_diagonalize", _fake_block_diagonalize)):
    _library.define(f"dense_{_name}(Tensor A, str engine='fused') -> (Tensor, Tensor)")
    _library.impl(f"dense_{_name}", partial(_fused, getattr(elimination, _name)), "CompositeExplicitAutograd")
    torch.library.register_fake(f"torchloop::dense_{_name}", _fake, lib=_library)
_library.define("dense_product(Tensor left, Tensor right) -> Tensor")
_library.impl("dense_product", _product, "CompositeExplicitAutograd")
torch.library.register_fake("torchloop::dense_product", torch.matmul, lib=_library)
_library.define("screen_skew(Tensor asymmetry, float tolerance) -> Tensor")
_library.impl("screen_skew", _flag_skew, "CompositeExplicitAutograd")
_library.impl("screen_skew", _require_skew, "CPU")
torch.library.register_fake("torchloop::screen_skew", _flag_skew, lib=_library)
