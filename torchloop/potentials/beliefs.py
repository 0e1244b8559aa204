"""BP's local quantities, as differentiable functions of potentials and messages.

A message from a factor to a variable is a field ``u``, meaning ``exp(u s)``; ``messages`` is ``[B, legs]``. A
variable's total field is ``H = h + sum u``, and a leg's cavity field ``a = H - u``. A factor's belief is its
table times ``q(s) = sigmoid(2 a s)`` on each leg, which stays accurate however large the fields are.

With many states a field is K logarithms, so ``messages`` is ``[B, legs * K]`` and ``q = softmax(a)``. A
message is ``ln sum(table * q of the other legs)``, and 0 on the states that are ruled out. It is finite as
long as every other state has a nonzero entry in each of its tables: see ``methods/bp/zeros.py``.
"""

from collections.abc import Callable, Iterator
from itertools import combinations

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid, pad

from torchloop.planning.structure import Group
from torchloop.potentials.forms import LOG_ZERO, IsingPotentials, Potentials
from torchloop.potentials.labels import LabelPotentials, PottsPotentials

# A log-weight below this is a zero, even after a continuation has scaled it down.
RULED_OUT = LOG_ZERO / 100


def total_fields(potentials: Potentials, messages: Tensor) -> Tensor:
    """``[B, N]``; a variable's belief has mean ``tanh H``."""
    return potentials.fields + potentials.structure.legs.sum(messages)


def cavity_fields(potentials: Potentials, messages: Tensor) -> Tensor:
    return potentials.structure.legs.take(total_fields(potentials, messages)) - messages


def ising_message(couplings: Tensor, cavity: Tensor) -> Tensor:
    """``atanh(tanh J tanh a)`` without overflow. Its kinks cancel in value only: not for autograd."""
    size, strength = cavity.abs(), couplings.abs()
    softening = torch.exp(-2 * (size + strength)).log1p() - torch.exp(-2 * (size - strength).abs()).log1p()
    return (torch.minimum(size, strength) + softening / 2) * (couplings.sign() * cavity.sign())


def update(potentials: Potentials, messages: Tensor) -> Tensor:
    """One parallel BP update ``[B, legs]``: each factor's marginal on a leg, leaving that leg's ``q`` out."""
    if isinstance(potentials, LabelPotentials):
        return _label_update(potentials, messages)
    if isinstance(potentials, IsingPotentials) and not torch.is_grad_enabled():
        cavity = cavity_fields(potentials, messages).unflatten(1, (-1, 2))
        return ising_message(potentials.weights[..., None], cavity.flip(-1)).flatten(1)
    updated = [messages[:, :0]]
    for _, table, incoming in _factors(potentials, messages):
        marginals = [_marginal(_without(table, incoming, slot), slot) for slot in range(len(incoming))]
        updated.append(torch.stack([up - down for down, up in marginals], -1).flatten(1) / 2)
    return torch.cat(updated, 1)


def sensitivities(potentials: Potentials, messages: Tensor) -> list[Tensor]:
    """Per group ``[B, factors, k, k]``: ``d u_i / d a_j = P(s_j = 1 | s_i = 1) - P(s_j = 1 | s_i = -1)``."""
    if isinstance(potentials, IsingPotentials) and potentials.structure.groups:
        cavity = cavity_fields(potentials, messages).unflatten(1, (-1, 2)).flip(-1)
        couplings = potentials.weights[..., None]
        slopes = (torch.tanh(cavity + couplings) - torch.tanh(cavity - couplings)) / 2
        return [torch.diag_embed(slopes).flip(-1)]
    blocks = []
    for group, table, incoming in _factors(potentials, messages):
        block = table.new_zeros(*table.shape[-2:], group.arity, group.arity)
        for target in range(group.arity):
            weights = _without(table, incoming, target)
            for source in set(range(group.arity)) - {target}:
                joint = _marginal(weights, target, source)
                given_down, given_up = torch.sigmoid(joint[:, 1] - joint[:, 0])
                block[..., target, source] = given_up - given_down
        blocks.append(block)
    return blocks


def factor_log_beliefs(potentials: Potentials, messages: Tensor) -> list[Tensor]:
    """Per group ``[2, ..., 2, B, factors]``, normalised."""
    weights = [_without(table, incoming) for _, table, incoming in _factors(potentials, messages)]
    return [weight - _marginal(weight) for weight in weights]


def bethe(potentials: Potentials, messages: Tensor) -> Tensor:
    """``ln Z_BP = sum_a ln Z_a - sum_legs ln Z_ia + sum_i ln Z_i``, ``[B]``; stationary at a fixed point."""
    if isinstance(potentials, LabelPotentials):
        return _label_bethe(potentials, messages)
    total = total_fields(potentials, messages)
    log_z = potentials.offset + _log_sum(torch.stack([-total, total])).sum(1)
    for group, table, incoming in _factors(potentials, messages):
        log_z = log_z + (_marginal(_without(table, incoming)) + potentials.peaks).sum(1)
        for slot, log_q in enumerate(incoming):
            sent = messages[:, group.legs][:, slot :: group.arity]
            log_z = log_z - _log_sum(log_q + torch.stack([-sent, sent])).sum(1)
    return log_z


def correlations(potentials: Potentials, messages: Tensor) -> Tensor:
    """``[B, pairs]``: the correlation coefficient of each two legs under their factor's belief."""

    def correlation(joint: Tensor) -> Tensor:
        log_deviations = (_log_sum(joint).sum(0) + _log_sum(joint, 1).sum(0)) / 2
        agree, differ = joint[0, 0] + joint[1, 1], joint[0, 1] + joint[1, 0]
        return torch.exp(agree - log_deviations) - torch.exp(differ - log_deviations)

    return _per_pair(potentials, messages, correlation)


def strengths(potentials: Potentials, messages: Tensor) -> Tensor:
    """``K = atanh(correlation)``, ``[B, pairs]``, accurate even where the correlation rounds to +-1.

    For a 2x2 table p, ``sinh K = det p / sqrt(e1(p) e3(p))`` with the elementary symmetric polynomials.
    """

    def strength(joint: Tensor) -> Tensor:
        p = joint.flatten(0, 1)
        triples = torch.stack([p[i] + p[j] + p[k] for i, j, k in combinations(range(4), 3)])
        scale = (_log_sum(p) + _log_sum(triples)) / 2
        agree, differ = p[0] + p[3] - scale, p[1] + p[2] - scale
        larger = torch.maximum(agree, differ)
        mild = torch.asinh(agree.clamp(max=30).exp() - differ.clamp(max=30).exp())
        # agree + differ <= 0, so past e^20 the other term is lost and asinh x = ln 2x.
        return torch.where(larger > 20, (larger + 0.6931471805599453) * (agree - differ).sign(), mild)

    return _per_pair(potentials, messages, strength)


def _per_pair(potentials: Potentials, messages: Tensor, measure: Callable[[Tensor], Tensor]) -> Tensor:
    values = [messages[:, :0]]
    for group, table, incoming in _factors(potentials, messages):
        weights = _without(table, incoming)
        pairs = [measure(_marginal(weights, *two)) for two in combinations(range(group.arity), 2)]
        values.append(torch.stack(pairs, -1).flatten(1))
    return torch.cat(values, 1)


def _factors(potentials: Potentials, messages: Tensor) -> Iterator[tuple[Group, Tensor, list[Tensor]]]:
    """Each group, its tables less their ``peaks``, and ``ln q`` ``[2, B, factors]`` for each slot."""
    cavity = 2 * cavity_fields(potentials, messages)
    for group in potentials.structure.groups:
        slots = cavity[:, group.legs].unflatten(1, (len(group), -1)).unbind(-1)
        table = potentials.tables(group) - potentials.peaks
        yield group, table, [logsigmoid(torch.stack([-odds, odds])) for odds in slots]


def _label_fields(potentials: LabelPotentials, messages: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The total fields ``[K, B, N]``, and the messages and ``ln q``, both ``[K, B, legs]``."""
    structure = potentials.structure
    sent = messages.unflatten(1, (structure.num_legs, structure.max_states)).movedim(2, 0).contiguous()
    total = structure.legs.sum(sent) + potentials.log_unary.movedim(2, 0)
    return total, sent, (structure.legs.take(total) - sent).log_softmax(0)


def _label_factors(potentials: LabelPotentials, log_q: Tensor) -> Iterator[tuple[Tensor, list[Tensor]]]:
    """Each group's tables, and ``ln q`` ``[its states, B, factors]`` for each slot."""
    for group in potentials.structure.groups:
        slots = log_q[..., group.legs].unflatten(2, (len(group), -1)).unbind(3)
        incoming = [slot[:size].contiguous() for slot, size in zip(slots, group.shape, strict=True)]
        yield potentials.tables(group), incoming


def _label_update(potentials: LabelPotentials, messages: Tensor) -> Tensor:
    structure, log_q = potentials.structure, _label_fields(potentials, messages)[2]
    if isinstance(potentials, PottsPotentials):
        senders = log_q.unflatten(2, (structure.num_pairs, 2)).flip(3).flatten(2)
        updated = _potts_message(potentials.weights.repeat_interleave(2, 1), senders)
    else:
        parts = [log_q[..., :0]]
        for table, incoming in _label_factors(potentials, log_q):
            sums = [_marginal(_without(table, incoming, slot), slot) for slot in range(len(incoming))]
            padded = [pad(each, (0, 0, 0, 0, 0, len(log_q) - len(each))) for each in sums]
            parts.append(torch.stack(padded, 3).flatten(2))
        updated = torch.cat(parts, 2)
    is_allowed = structure.legs.take(potentials.log_unary.movedim(2, 0) > RULED_OUT)
    return updated.where(is_allowed, 0.0).movedim(0, 2).flatten(1)


def _label_bethe(potentials: LabelPotentials, messages: Tensor) -> Tensor:
    total, sent, log_q = _label_fields(potentials, messages)
    log_z = potentials.offset + _log_sum(total).sum(1) - _log_sum(log_q + sent).sum(1)
    if isinstance(potentials, PottsPotentials):
        first, second = log_q.unflatten(2, (potentials.structure.num_pairs, 2)).unbind(3)
        edges = _log_sum(_potts_message(potentials.weights, first) + second)
        return log_z + (edges + potentials.weights.detach().clamp(min=0)).sum(1)
    for table, incoming in _label_factors(potentials, log_q):
        log_z = log_z + _marginal(_without(table, incoming)).sum(1)
    return log_z


def _potts_message(couplings: Tensor, log_q: Tensor) -> Tensor:
    """``ln(e^J q + 1 - q) - max(J, 0)``, in O(K), for ``log_q`` ``[K, ...]``.

    The likeliest state's ``1 - q`` is summed from the other states, since a subtraction could lose it all.
    """
    states = torch.arange(len(log_q), device=log_q.device).view(-1, 1, 1)
    is_top, peaks = states == log_q.detach().max(0).indices, couplings.detach().clamp(min=0)
    others = log_q.masked_fill(is_top, LOG_ZERO)
    differ = torch.where(is_top, _log_sum(others), (-others.exp()).log1p()) - peaks
    agree = log_q + (couplings - peaks)
    return _log_sum(torch.stack([agree, differ])) if agree.requires_grad else torch.logaddexp(agree, differ)


def _without(table: Tensor, incoming: list[Tensor], left_out: int | None = None) -> Tensor:
    """The table plus ``ln q`` of every slot but ``left_out``."""
    for slot, log_q in enumerate(incoming):
        if slot != left_out:
            table = table + log_q.unflatten(0, (len(log_q),) + (1,) * (len(incoming) - slot - 1))
    return table


def _marginal(log_weights: Tensor, *kept: int) -> Tensor:
    """Log-sum over all state axes but ``kept``, which come first in the order given."""
    moved = log_weights.movedim(kept, tuple(range(len(kept))))
    summed = tuple(range(len(kept), log_weights.dim() - 2))
    return _log_sum(moved, summed) if summed else moved


def _log_sum(terms: Tensor, axes: int | tuple[int, ...] = 0) -> Tensor:
    """``logsumexp``, whose own backward takes ``exp(terms - result)``: wrong once the result is huge."""
    if not terms.requires_grad:
        return terms.logsumexp(axes)
    top = terms.detach().amax(axes, keepdim=True)
    return ((terms - top).exp().sum(axes, keepdim=True).log() + top).squeeze(axes)
