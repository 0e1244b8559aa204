"""Moving fields between variables and their factors, so that both boundaries favour the same states.

Z does not change. But if the top of a model prefers one phase and the bottom the other, each pass drops what
the other keeps, and both can lose the phase that wins. Evening out the fields beforehand prevents that.
"""

import torch
from torch import Tensor

from torchloop.kernels.dispatch import Operation
from torchloop.methods.base import Context
from torchloop.planning.structure import Group, Structure
from torchloop.potentials import IsingPotentials, Potentials, TablePotentials
from torchloop.potentials.forms import LOG_ZERO
from torchloop.support.indexing import constant

_ZERO_DEPTH = 40.0  # here a zero counts as this many nats below its table's least other entry
_MOST_MOMENTUM = 0.9
_LONGEST = 1024


def most_iterations(span: int) -> int:
    """Accelerated descent carries a field half a site an iteration, and it may have to cross the graph."""
    return 32 + 3 * min(span, _LONGEST)


def settled(structure: Structure, span: int) -> float:
    """The squared length of a step of descent that leaves about two nats unbalanced across the graph.

    A small graph stops sooner, at about 15: a boundary that short has room for both phases.
    """
    return len(structure.edges) * (2e-3 if span <= 16 else min(span, _LONGEST) ** -3) ** 2


@Operation
def flows(potentials: IsingPotentials, span: int) -> Tensor:
    """``g`` ``[B, E]``, with ``|g| <= |J|``, that makes the sum of the squares of the remaining fields least.

    An edge adds g to its first variable's field and takes ``sign(J) g`` from its second's. Without
    frustration, the remaining fields all agree with the best state. The method is projected gradient descent
    with Nesterov's momentum, which restarts when it points uphill. A row stops once it has settled.

    At the boundary g acts on the middle of the edge, whose mean is ``sqrt(1 - exp(-4 |J|))`` of its
    spins'. So each g counts for that share of itself.
    """
    structure, couplings = potentials.structure, potentials.weights
    grip = (-(-4 * couplings.abs()).expm1()).sqrt()
    capacity, sign, legs = grip * couplings.abs(), _sign(couplings), structure.legs
    rate = 1 / legs.take(constant(structure.degrees, couplings)).view(-1, 2).sum(1).to(couplings.dtype)
    now = ahead = torch.zeros_like(couplings)
    age, moving = couplings.new_zeros(len(couplings), 1), couplings.new_ones(len(couplings), 1)
    for _ in range(most_iterations(span)):
        left = legs.take(potentials.fields + legs.sum(_on_legs(ahead, sign)))
        new = (ahead - moving * rate * (left[:, ::2] - sign * left[:, 1::2])).clamp(-capacity, capacity)
        step, velocity = new - ahead, new - now
        now, ahead = new, new + moving * age / (age + 3) * velocity
        age = torch.where((step * velocity).sum(1, keepdim=True) < 0, 0.0, age + 1)
        moving = moving * (step.square().sum(1, keepdim=True) > settled(structure, span))
    return ahead.clamp(-capacity, capacity) / grip.where(grip > 0, 1.0)


def _sign(couplings: Tensor) -> Tensor:
    return 1 - 2 * (couplings < 0).to(couplings.dtype)


def _on_legs(flow: Tensor, sign: Tensor) -> Tensor:
    return torch.stack([flow, -sign * flow], 2).flatten(1)


def balancing_shifts(potentials: Potentials, span: int, context: Context) -> Tensor:
    """``[B, legs]``: the field that each factor should hand to each of its variables."""
    structure = potentials.structure
    if isinstance(potentials, IsingPotentials):
        found = flows[context.engine](potentials, span)
        return _on_legs(found, _sign(potentials.weights))
    tables = [_without_zeros(potentials.tables(group).flatten(0, -3)) for group in structure.groups]
    if not structure.is_pairwise:
        return _by_diffusion(structure, potentials.fields, tables, span)
    entries = tables[0].movedim(0, 2).flatten(1) if tables else potentials.weights
    softened = TablePotentials(structure, potentials.offset, potentials.fields, entries)
    return softened.leg_fields() + balancing_shifts(softened.as_ising(), span, context)


def _without_zeros(tables: Tensor) -> Tensor:
    is_zero = tables < LOG_ZERO * 1e-6
    least = tables.masked_fill(is_zero, -LOG_ZERO).amin(0).clamp(max=tables.amax(0).clamp(min=0))
    return torch.where(is_zero, least - _ZERO_DEPTH, tables)


def _by_diffusion(structure: Structure, fields: Tensor, tables: list[Tensor], span: int) -> Tensor:
    """Deal each field out to the variable's factors until their max-marginals on it agree.

    Each factor then hands back an equal share of each max-marginal, which leaves its best entry the best.
    """
    legs, degrees = structure.legs, constant(structure.degrees, fields).clamp(min=1)

    def max_marginals(dealt: Tensor) -> list[Tensor]:
        return [
            _max_marginals(table, group, dealt) for table, group in zip(tables, structure.groups, strict=True)
        ]

    now = before = legs.take(fields / degrees)
    for iteration in range(most_iterations(span)):
        ahead = now + min(iteration / (iteration + 3), _MOST_MOMENTUM) * (now - before)
        beliefs = torch.cat(max_marginals(ahead), 1)
        excess = beliefs - legs.take(legs.sum(beliefs) / degrees)
        now, before = ahead - excess / structure.groups[-1].arity, now
    shares = [
        beliefs / group.arity for beliefs, group in zip(max_marginals(now), structure.groups, strict=True)
    ]
    return torch.cat(shares, 1) - now


def _max_marginals(tables: Tensor, group: Group, dealt: Tensor) -> Tensor:
    """``[B, group's legs]``, as fields, of ``tables`` ``[2^arity, B, factors]`` in the ``dealt`` fields."""
    total = tables + field_tables(dealt[:, group.legs], group.arity)
    best = [total.unflatten(0, (1 << slot, 2, -1)).amax((0, 2)) for slot in range(group.arity)]
    return torch.stack([up - down for down, up in best], 2).flatten(1) / 2


def field_tables(fields: Tensor, arity: int) -> Tensor:
    """``sum_slots field * spin``, ``[2^arity, B, factors]``, for ``fields`` ``[B, factors * arity]``."""
    slots = fields.unflatten(1, (-1, arity)).unbind(2)
    total = torch.zeros_like(slots[0])[None]
    for field in reversed(slots):
        total = torch.cat([total - field, total + field])
    return total
