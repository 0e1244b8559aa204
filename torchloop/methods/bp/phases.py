"""Which ordered phases of an attractive model deserve a start of their own."""

import torch
from torch import Tensor

from torchloop.kernels.dispatch import Operation
from torchloop.kernels.memory import cache_rows
from torchloop.methods.base import Context
from torchloop.methods.bp.plans.patches import patches
from torchloop.potentials import IsingPotentials, Potentials, PottsPotentials, support
from torchloop.potentials.beliefs import RULED_OUT
from torchloop.support.indexing import row_max, select

# Of the couplings' weight: about where BP on a lattice stops having a ferromagnetic phase.
_NEGATIVE_SHARE = 0.22
LEAST_NET_SHARE = 1 - 2 * _NEGATIVE_SHARE
# In nats for each variable. At the three-state lattice's transition, ``phase_values`` is about 0.05 too low.
_MARGIN = 0.1
_STRONG = 50.0  # what a zero in a table counts as
LEAST_SHARE = 1e-30  # of one variable in a phase's weight


@Operation
def leans_attractive(potentials: IsingPotentials) -> Tensor:
    """``[B]``: whether in some patch the negative couplings are too few to stop the spins from aligning.

    The verdict changes only where that order is about to go anyway, so the extra starts make no jump there.
    """
    edges, verdicts = patches(potentials.structure), []
    for tile in potentials.weights.split(cache_rows(potentials.weights, edges.size, 1 << 18)):
        couplings = select(tile, edges, -1).unflatten(1, edges.shape).clamp_(-1, 1)
        net, total = couplings.sum(2), couplings.abs_().sum(2)
        verdicts.append((net > LEAST_NET_SHARE * total).any(1))
    return torch.cat(verdicts)


def label_start(potentials: Potentials, label: int, field: float) -> Tensor:
    """Messages that all favour one ``label``, by a factor ``exp(2 field)`` as a spin's would."""
    structure, like = potentials.structure, potentials.fields
    is_label = torch.arange(structure.max_states, device=like.device) == label
    message = 2 * field * (is_label.to(like.dtype) - float(field > 0))
    return message.repeat(len(potentials), structure.num_legs)


def rival_phases(potentials: Potentials, log_z: Tensor, context: Context) -> Tensor:
    """``[B, K]``: whether the phase in which most variables take that label might beat ``log_z`` ``[B]``."""
    structure, like = potentials.structure, potentials.fields
    if isinstance(potentials, PottsPotentials):
        couplings = typical = potentials.weights.clamp(min=-_STRONG)
        base = potentials.offset
    else:
        typical, couplings, base = _as_potts(potentials)
    # Weak couplings have a single fixed point.
    wanted = (structure.max_degree - 1) * (row_max(typical) / 2).tanh() >= 1
    if wanted.any():
        wanted &= leans_attractive[context.engine](IsingPotentials(structure, base, like[:, :0], typical / 2))
    if not wanted.any():
        return like.new_zeros(len(like), structure.max_states, dtype=torch.bool)
    values = phase_values[context.engine](PottsPotentials(structure, base, like, couplings))
    return wanted[:, None] & (values > log_z[:, None] - _MARGIN * structure.num_variables)


@Operation
def phase_values(potentials: PottsPotentials) -> Tensor:
    """``[B, K]``: ln Z of each ordered phase, if each variable alone may leave the phase's label k.

    With D the sum of a variable's couplings, it is ``sum_i ln sum_x exp(h_i(x) + D_i [x = k]) - D_i / 2``.
    """
    pull = potentials.structure.legs.sum(potentials.weights.repeat_interleave(2, 1))[..., None]
    peaks, shares = pull.clamp(min=0), potentials.log_unary.exp()
    total = shares.sum(2, keepdim=True)
    away = (-peaks).exp_()
    logs = shares.mul_((pull - peaks).exp_().sub_(away)).add_(total * away).clamp_(min=LEAST_SHARE).log_()
    return logs.sum(1) + (peaks - pull / 2).sum(1) + potentials.offset[:, None]


def _as_potts(potentials: Potentials) -> tuple[Tensor, Tensor, Tensor]:
    """Pair tables as Potts couplings ``[B, E]``, from the mean entries on and off each diagonal; and the
    couplings and offset of the least Potts model whose tables are nowhere smaller."""
    structure, entries = potentials.structure, potentials.weights.clamp(min=-_STRONG)
    is_allowed = support.allowed_entries(structure, potentials.log_unary > RULED_OUT)
    typical, couplings, base = [], [], potentials.offset
    for group in structure.groups:
        tables, allowed = (x[:, group.entries].unflatten(1, (len(group), -1)) for x in (entries, is_allowed))
        diagonal = torch.eye(*group.shape, dtype=torch.bool, device=entries.device).flatten()
        masks = allowed & diagonal, allowed & ~diagonal
        on, off = (tables.where(mask, 0.0).sum(2) / mask.sum(2) for mask in masks)
        agree, differ = (tables.where(mask, -_STRONG).amax(2) for mask in masks)
        differ = torch.where(off.isnan(), agree, differ)
        typical.append((on - off).nan_to_num(0.0))
        couplings.append((agree - differ).masked_fill(on.isnan(), 0.0))
        base = base + differ.sum(1)
    return torch.cat(typical, 1), torch.cat(couplings, 1), base
