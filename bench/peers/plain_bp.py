"""Belief propagation in eager PyTorch: a fixed number of parallel sweeps, which autograd can unroll.

Each form gives the Bethe ln Z ``[B]`` for ``edges`` ``[E, 2]``. A spin's messages are half the log-odds. The
batch is kept innermost, so that gathers move whole rows.
"""

from collections.abc import Callable

import torch
from torch import Tensor


def log_domain(edges: Tensor, couplings: Tensor, fields: Tensor, sweeps: int) -> Tensor:
    """The textbook update, which is safe at any coupling."""
    both = couplings.T.repeat(2, 1)

    def update(cavity: Tensor) -> Tensor:
        return (_log_2cosh(cavity + both) - _log_2cosh(cavity - both)) / 2

    return _bethe(edges, couplings, fields, sweeps, update)


def tanh_form(edges: Tensor, couplings: Tensor, fields: Tensor, sweeps: int) -> Tensor:
    """``atanh(tanh J tanh h)``: quicker, but infinite once the product rounds to 1.

    It is written with sigmoid and logit, which PyTorch computes faster than tanh and atanh.
    """
    slopes = couplings.T.tanh().repeat(2, 1)
    floors = (1 - slopes) / 2

    def update(cavity: Tensor) -> Tensor:
        return torch.addcmul(floors, slopes, cavity.mul_(2).sigmoid_()).logit().mul_(0.5)

    return _bethe(edges, couplings, fields, sweeps, update)


def potts(edges: Tensor, couplings: Tensor, fields: Tensor, sweeps: int) -> Tensor:
    """For ``fields`` ``[B, N, K]``. A message ``1 + (e^J - 1) q`` costs O(K), with no exp or log in a sweep.

    Messages are ``[K, degree, N, B]``, padded with ones, and are updated in place: not for autograd.
    """
    (count, variables, labels), receivers = fields.shape, edges.flatten()
    degrees, order = torch.bincount(receivers, minlength=variables), receivers.argsort(stable=True)
    rank = order.argsort() - (degrees.cumsum(0) - degrees)[receivers]
    slots, degree = rank * variables + receivers, int(degrees.max())
    opposite = (
        torch.arange(degree * variables).to(slots).index_put_((slots,), slots.view(-1, 2).flip(1).flatten())
    )
    gains = fields.new_zeros(degree * variables, count)
    gains[slots] = couplings.T.expm1().repeat_interleave(2, 0)
    biases, one = fields.permute(2, 1, 0).contiguous().exp_(), fields.new_ones(())
    sources = (torch.arange(labels).to(slots)[:, None] * len(opposite) + opposite).flatten()
    messages = fields.new_ones(labels, degree, variables, count)
    cavity, totals, gains = torch.empty_like(messages), torch.empty_like(biases), gains.view_as(messages[0])
    for sweep in range(sweeps + 1):
        torch.mul(biases, messages[:, 0], out=totals)
        for port in range(1, degree):
            totals.mul_(messages[:, port])
        sums = torch.div(totals[:, None], messages, out=cavity).sum(0)
        if sweep < sweeps:
            torch.addcmul(one, cavity, torch.div(gains, sums, out=sums), out=cavity)
            torch.index_select(cavity.view(-1, count), 0, sources, out=messages.view(-1, count))
    ends = cavity.flatten(1, 2)[:, slots[0::2]], cavity.flatten(1, 2)[:, slots[1::2]]
    pairs = ends[0].sum(0) * ends[1].sum(0) + couplings.T.expm1() * (ends[0] * ends[1]).sum(0)
    return pairs.log().sum(0) + ((1 - degrees[:, None]) * totals.sum(0).log()).sum(0)


def _bethe(
    edges: Tensor, couplings: Tensor, fields: Tensor, sweeps: int, update: Callable[[Tensor], Tensor]
) -> Tensor:
    senders, receivers = torch.cat([edges, edges.flip(1)]).T.contiguous()
    couplings, fields, count = couplings.T, fields.T.contiguous(), len(edges)
    messages = fields.new_zeros(2 * count, fields.shape[1])

    for sweep in range(sweeps + 1):
        totals = fields.index_add(0, receivers, messages)
        cavity = totals.index_select(0, receivers).sub_(messages)
        if sweep < sweeps:
            # Each message is replaced by the reply to it, which saves a permutation.
            messages, senders, receivers = update(cavity), receivers, senders
    first, second = cavity[:count], cavity[count:]
    pairs = torch.logaddexp(couplings + _log_2cosh(first + second), _log_2cosh(first - second) - couplings)
    degrees = torch.bincount(receivers, minlength=len(fields))
    return pairs.sum(0) + ((1 - degrees[:, None]) * _log_2cosh(totals)).sum(0)


def _log_2cosh(x: Tensor) -> Tensor:
    return torch.logaddexp(x, -x)
