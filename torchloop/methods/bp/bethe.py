"""``ln Z_BP`` and the correlations at given messages; for Ising models in closed form."""

import numpy as np
import torch
from torch import Tensor

from torchloop.kernels.dispatch import Operation
from torchloop.kernels.memory import cache_rows
from torchloop.planning.structure import Structure
from torchloop.potentials import IsingPotentials, Potentials, beliefs
from torchloop.support.caching import planned
from torchloop.support.indexing import constant, select

_CACHE_BYTES = 1 << 21


@Operation
@torch.no_grad()
def bethe(potentials: Potentials, messages: Tensor, correlate: bool) -> tuple[Tensor, Tensor]:
    """``ln Z_BP`` ``[B]``, and the correlations ``[B, pairs]`` (``[B, 0]`` unless ``correlate``)."""
    structure = potentials.structure
    closed_form = isinstance(potentials, IsingPotentials) and structure.num_legs > 0
    numbers = (
        structure.num_messages
        + structure.num_fields
        + (0 if structure.is_binary else potentials.weights.shape[1])
    )
    rows = cache_rows(messages, 4 * numbers, _CACHE_BYTES)
    parts = [
        (_ising if closed_form else _any_form)(
            potentials.rows(slice(first, first + rows)), messages[first : first + rows], correlate
        )
        for first in range(0, max(1, len(messages)), rows)
    ]
    log_z, correlations = parts[0] if len(parts) == 1 else map(torch.cat, zip(*parts, strict=True))
    return log_z, correlations


def _any_form(potentials: Potentials, messages: Tensor, correlate: bool) -> tuple[Tensor, Tensor]:
    correlations = beliefs.correlations(potentials, messages) if correlate else messages[:, :0]
    return beliefs.bethe(potentials, messages), correlations


def _ising(potentials: Potentials, messages: Tensor, correlate: bool) -> tuple[Tensor, Tensor]:
    """With cavity fields a and b at an edge's ends, and total fields H:

    ``ln Z_BP = sum_e ln(e^J 2cosh(a + b) + e^-J 2cosh(a - b)) + sum_i (1 - degree) ln 2cosh H``, and
    ``c = sinh 2J / sqrt((cosh 2a + cosh 2J)(cosh 2b + cosh 2J))``.
    """
    structure = potentials.structure
    couplings, sent = potentials.weights.T.contiguous(), messages.T.contiguous()
    totals = structure.legs.sum(sent, 0).add_(potentials.fields.T)
    cavities = select(totals, structure.legs.index, 0).sub_(sent).unflatten(0, (-1, 2))
    a, b = cavities.unbind(1)

    together, apart = (a + b).abs_(), (a - b).abs_()
    largest = torch.maximum(together + couplings, apart - couplings)
    agree, differ = couplings - largest, (couplings + largest).neg_()
    scaled = (agree + together).exp_().add_(agree.sub_(together).exp_())
    scaled.add_((differ + apart).exp_()).add_(differ.sub_(apart).exp_())
    sizes = totals.abs_()
    variables = (-2 * sizes).exp_().add_(1).log_().add_(sizes).mul_(constant(_overcounts(structure), sizes))
    # Summed along rows, where the order of the additions does not depend on the batch.
    log_z = potentials.offset + torch.cat([scaled.log_().add_(largest).T, variables.T], 1).contiguous().sum(1)
    if not correlate:
        return log_z, messages[:, :0]

    # Above and below are divided by exp(2|J|) / 2. Roots come first, as huge moments may multiply a tiny c.
    shift = couplings.abs().mul_(-2)
    shortfall = (2 * shift).expm1_()
    spreads = torch.add(shift[:, None], cavities, alpha=2).exp_()
    spreads.add_(torch.sub(shift[:, None], cavities, alpha=2).exp_()).add_((shortfall + 2)[:, None])
    return log_z, shortfall.copysign_(couplings).div_(spreads.sqrt_()[:, 0].mul(spreads[:, 1])).T.contiguous()


@planned
def _overcounts(structure: Structure) -> np.ndarray:
    return 1.0 - structure.degrees[:, None]
