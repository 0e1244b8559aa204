"""The terms ``r_C`` of given generalised loops at a fixed point of BP.

With ``x = (s - m) / sqrt(1 - m^2)`` for each variable, ``r_C`` is the product of ``E[prod x]`` over each
factor's legs in C and ``E[x^degree]`` for each variable, under BP's beliefs. In terms of the total field,
``x = s exp(-s H)``. A nearly frozen variable makes some moments huge and others tiny, so each is kept as
``mantissa * exp(scale)``. Only mantissas carry derivatives, which keeps those right where a moment is zero.
"""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torchloop.methods.loop_series.plan import Loops, monomials
from torchloop.methods.recompute import recomputed
from torchloop.potentials import Potentials, beliefs
from torchloop.potentials.forms import LOG_ZERO
from torchloop.support.indexing import IndexMap, constant

# Errors are magnified by this much before they are added to a mantissa, so that rounding does not hide them.
_MAGNIFIER = 1e3


class Scaled(NamedTuple):
    mantissa: Tensor
    scale: Tensor

    @classmethod
    def exp(cls, logs: Tensor) -> "Scaled":
        return cls((logs - logs.detach()).exp(), logs.detach())

    def times(self, other: "Scaled", sign: Tensor | float = 1.0) -> "Scaled":
        return Scaled(sign * self.mantissa * other.mantissa, self.scale + other.scale)

    def plus(self, other: "Scaled") -> "Scaled":
        scale = torch.logaddexp(self.scale, other.scale)
        mantissa = self.mantissa * (self.scale - scale).exp() + other.mantissa * (other.scale - scale).exp()
        return Scaled(mantissa, scale)


class LoopSum(NamedTuple):
    """``z = 1 + sum r_C = sign * exp(log_abs)``; each ``[B]``."""

    sign: Tensor
    log_abs: Tensor
    error: Tensor  # a first-order bound on the relative error of z


def loop_weights(potentials: Potentials, messages: Tensor, loops: Loops) -> Tensor:
    """``r_C``, ``[B, loops]``; differentiable."""
    moments = _moments(potentials, messages, loops)
    blocks = monomials(loops).blocks
    terms = [_product(block, moments.mantissa) * _take(block, moments.scale).sum(0).exp() for block in blocks]
    return torch.cat([moments.mantissa[:0], *terms]).T


def loop_sum(
    potentials: Potentials, messages: Tensor, loops: Loops, residual: Tensor | None = None
) -> LoopSum:
    """``log_abs`` is differentiable. ``error`` is 0 unless BP's ``residual`` ``[B]`` is given."""
    moments = _moments(potentials, messages, loops)
    total, shift, error = torch.ones_like(potentials.offset), *potentials.offset.new_zeros(2, len(potentials))
    if residual is not None:
        sizes = moments.mantissa.detach().abs()
        errors = _MAGNIFIER * (_rounding(potentials, messages, loops) + residual).clamp(max=1 / _MAGNIFIER)
        errors[0] = 0
    for block in monomials(loops).blocks:
        top, part = recomputed(partial(_block_sum, block), *moments)
        raised = torch.maximum(shift, top.detach())
        old, new, shift = (shift - raised).exp(), (top.detach() - raised).exp(), raised
        total = total * old + part * new
        if residual is not None:
            excess = _product(block, sizes + errors) - _product(block, sizes)
            error = error * old + (excess * (_take(block, moments.scale).sum(0) - shift).exp()).sum(0)
    vanishes, size = total == 0, total.abs()
    log_abs = torch.where(vanishes, -torch.inf, size.where(~vanishes, 1).log() + shift)
    return LoopSum(total.detach().sign(), log_abs, error / _MAGNIFIER / size.detach())


def _block_sum(block: tuple[IndexMap, int], mantissas: Tensor, scales: Tensor) -> tuple[Tensor, Tensor]:
    scale = _take(block, scales.detach()).sum(0)
    top = scale.amax(0)
    return top, (_product(block, mantissas) * (scale - top).exp()).sum(0)


def _take(block: tuple[IndexMap, int], moments: Tensor) -> Tensor:
    return block[0].take(moments, 0).unflatten(0, (-1, block[1]))


def _product(block: tuple[IndexMap, int], moments: Tensor) -> Tensor:
    """``[loops, B]``. The derivative of ``torch.prod`` divides by its factors, so it is done by halves."""
    factors = _take(block, moments)
    if not factors.requires_grad:
        return factors.prod(0)
    while len(factors) > 1:
        first, second, odd = factors.split([len(factors) // 2] * 2 + [len(factors) % 2])
        factors = torch.cat([first * second, odd])
    return factors[0]


def _moments(potentials: Potentials, messages: Tensor, loops: Loops) -> Scaled:
    """``[moments, B]``, numbered as in ``Monomials``."""
    structure, plan = potentials.structure, monomials(loops)
    total = beliefs.total_fields(potentials, messages)
    parts = [Scaled.exp(total.new_zeros(len(total), 1))]
    at_legs = structure.legs.take(total)
    for group, log_belief in zip(
        structure.groups, beliefs.factor_log_beliefs(potentials, messages), strict=True
    ):
        table = Scaled.exp(log_belief)
        for slot in range(group.arity):
            field = at_legs[:, group.legs][:, slot :: group.arity]
            down, up = (Scaled(*(part.select(slot, state) for part in table)) for state in (0, 1))
            weighted = up.times(Scaled.exp(-field)).plus(down.times(Scaled.exp(field), -1))
            table = Scaled(*(torch.stack(two, slot) for two in zip(up.plus(down), weighted, strict=True)))
        parts.append(Scaled(*(part.flatten(0, -3).movedim(0, -1).flatten(1) for part in table)))
    field, degree = plan.variables.take(total), constant(plan.degrees, total)
    up, down = (Scaled.exp(logsigmoid(2 * side) - degree * side) for side in (field, -field))
    parts.append(up.plus(Scaled(down.mantissa * (1 - 2 * (degree % 2)), down.scale)))
    return Scaled(*(torch.cat(columns, 1).T.contiguous() for columns in zip(*parts, strict=True)))


def _rounding(potentials: Potentials, messages: Tensor, loops: Loops) -> Tensor:
    """``[moments, B]``: the rounding error of each mantissa, which grows with the logarithms that made it."""
    structure, plan = potentials.structure, monomials(loops)
    total = beliefs.total_fields(potentials, messages).abs()
    at_legs, sizes = structure.legs.take(total) + messages.abs(), [total.new_zeros(len(total), 1)]
    for group in structure.groups:
        tables = potentials.tables(group).flatten(0, -3)
        size = tables.where(tables > LOG_ZERO / 2, 0).abs().amax(0)
        size = size + at_legs[:, group.legs].unflatten(1, (len(group), -1)).sum(2)
        sizes.append(size[..., None].expand(-1, -1, 1 << group.arity).flatten(1))
    sizes.append(plan.variables.take(total) * constant(plan.degrees, total))
    return torch.finfo(total.dtype).eps * (2 + torch.cat(sizes, 1).T.contiguous())
