"""Choosing a few sets of spins that are worth flipping, from clusters and their combinations."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchloop.methods.auto.phases.clusters import Clusters
from torchloop.methods.auto.phases.flips import FlipCosts, Gains, pair_ends
from torchloop.planning.structure import Structure

_LEAST_GAIN = 1.0  # A flip that gains fewer nats than this has no early losses to make up for.
_LEAST_PROBED_GAIN = 3.0
_LEAST_SIZE = 6  # A smaller flip without gains is over before both sweeps can drop it.
_CHEAP_CLUSTERS, _COSTLY_CLUSTERS = 24, 16  # from each hierarchy
_SINGLES, _PAIRS, _TRIPLES, _PROBES = 32, 24, 12, 6
_SHORTLIST = 96
_ALIKE = 0.75  # Two flips are alike if their outlines have this overlap: the intersection over the union.
_UNIT = 2.0**-10  # Sums of its multiples are exact in float32, and so the same in any batch.


class Selection(NamedTuple):
    """Sets of spins ``[B, S, N]``. An unused place holds the empty set."""

    flipped: Tensor
    probed: Tensor


def has_cheap_flips(clusters: Clusters, reach: float) -> Tensor:
    """``[B]``: whether the flip of some cluster matters, and may be dropped."""
    return ((clusters.cost < reach) & _may_be_dropped(clusters.gain, clusters.size)).any(1)


def is_frustrated(clusters: Clusters, reach: float) -> Tensor:
    """``[B]``: whether some flip gains so much that it may be close to a phase that matters."""
    return _promise(clusters.cost, clusters.gain, reach).isfinite().any(1)


def _may_be_dropped(gain: Tensor, size: Tensor) -> Tensor:
    return (gain > _LEAST_GAIN) | (size >= _LEAST_SIZE)


def _risk(cost: Tensor, gain: Tensor, size: Tensor, reach: float) -> Tensor:
    """Ranks the flips that matter by how easily both sweeps drop them.

    A flip with large gains falls far behind on the way. A large one has to be kept across many cuts.
    """
    return (gain + 1.5 * size.clamp(min=1).log2() - cost / 8).where(cost < reach, -math.inf)


def _promise(cost: Tensor, gain: Tensor, reach: float) -> Tensor:
    """A set with large gains may be close to a cheap phase, even if it costs much itself."""
    promise = 2 * gain - cost
    return promise.where((promise > -reach) & (gain > _LEAST_PROBED_GAIN), -math.inf)


def shortlist(clusters: Clusters, reach: float) -> Tensor:
    """``[B, S, N]``: the cheap clusters that are the most easily dropped, and the most promising others."""
    every, cost, gain, size = torch.arange(len(clusters.cost), device=clusters.cost.device), *clusters[:3]
    cheap = best(_risk(cost, gain, size, reach), _CHEAP_CLUSTERS)
    costly = best(_promise(cost, gain, reach).where(cost >= reach, -math.inf), _COSTLY_CLUSTERS)
    places, is_used = (torch.cat(each, 1) for each in zip(cheap, costly, strict=True))
    return clusters.members(every[:, None], places) & is_used[..., None]


def select(structure: Structure, sets: Tensor, costs: FlipCosts, gains: Gains, reach: float) -> Selection:
    """From the shortlisted ``sets``. Flips are combined too: a sweep can keep two but drop them together."""
    prices = _Prices(structure, costs, gains)
    sets = take(sets, *distinct(sets, sets.any(2), _SHORTLIST, 1.0))
    cost, gain, size = prices.of(sets)
    singles = take(sets, *best(_risk(cost, gain, size, reach), _SINGLES))
    pairs = _combined(sets, sets, prices, reach, _PAIRS)
    triples = _combined(pairs, sets, prices, reach, _TRIPLES)
    promising = take(sets, *best(_promise(cost, gain, reach), _SHORTLIST))
    probed = take(promising, *distinct(prices.outlines(promising), promising.any(2), _PROBES, _ALIKE))
    flipped = torch.cat([singles, pairs, triples, probed], 1)
    return Selection(take(flipped, *distinct(flipped, flipped.any(2), flipped.shape[1], 1.0)), probed)


class _Prices:
    """The costs, gains and sizes of flipping sets of spins, as products of matrices."""

    def __init__(self, structure: Structure, costs: FlipCosts, gains: Gains) -> None:
        self.ends = pair_ends(structure)
        sizes = torch.cat([torch.ones_like(costs.fields), torch.zeros_like(costs.weights)], 1)
        terms = torch.stack(
            [2 * torch.cat([costs.fields, costs.weights], 1), torch.cat(list(gains), 1), sizes]
        )
        self.terms = (terms.nan_to_num(0.0).float() / _UNIT).round() * _UNIT  # [3, B, N + pairs]

    def outlines(self, sets: Tensor) -> Tensor:
        """``[B, S, pairs]``: the pairs with one spin in the set."""
        ends = self.ends.take(sets)
        return ends[..., ::2] ^ ends[..., 1::2]

    def _changed(self, sets: Tensor) -> Tensor:
        """``[B, S, N + pairs]``: 1 for each term that the flip changes."""
        return torch.cat([sets, self.outlines(sets)], 2).float()

    def of(self, sets: Tensor) -> Tensor:
        """``[3, B, S]``: the costs, the gains and the sizes."""
        return (self._changed(sets) @ self.terms.permute(1, 2, 0)).movedim(2, 0)

    def of_both(self, first: Tensor, second: Tensor) -> Tensor:
        """``[3, B, S, T]``: the same for one flip after another. A term that both change is changed back."""
        ours, theirs = self._changed(first), self._changed(second).mT
        weighted = ours * self.terms[:, :, None]
        return weighted.sum(3, keepdim=True) + self.terms[:, :, None] @ theirs - 2 * weighted @ theirs


def _combined(first: Tensor, second: Tensor, prices: _Prices, reach: float, count: int) -> Tensor:
    """Cheap flips at high risk, each made of one of the ``first`` and one of the ``second``."""
    cost, gain, size = prices.of_both(first, second)
    is_eligible = _may_be_dropped(gain, size) & first.any(2)[:, :, None] & second.any(2)[:, None]
    is_eligible = is_eligible.triu(1) if first is second else is_eligible
    places, is_used = best(
        _risk(cost, gain, size, reach).where(is_eligible, -math.inf).flatten(1), _SHORTLIST
    )
    # Of several that are alike the cheapest is kept, since it weighs most.
    order, is_used = best((-cost.flatten(1).gather(1, places)).where(is_used, -math.inf), _SHORTLIST)
    places, width = places.gather(1, order), second.shape[1]
    both = take(first, places // width, is_used) ^ take(second, places % width, is_used)
    return take(both, *distinct(prices.outlines(both), both.any(2), count, _ALIKE))


def best(merit: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The places ``[B, count]`` of the highest merits, and which of those merits are above ``-inf``."""
    merit, places = merit.sort(dim=1, descending=True, stable=True)
    return places[:, :count], merit[:, :count] > -math.inf


def distinct(sets: Tensor, is_used: Tensor, count: int, alike: float) -> tuple[Tensor, Tensor]:
    """Like ``best``, for the first ``sets`` whose overlap with each earlier one is under ``alike``."""
    shared = sets.float() @ sets.float().mT
    sizes = shared.diagonal(dim1=1, dim2=2)
    is_repeat = (shared >= alike * (sizes[:, None] + sizes[..., None] - shared)).tril(-1).any(2)
    return best((is_used & ~is_repeat).float().log(), count)


def take(sets: Tensor, places: Tensor, is_used: Tensor) -> Tensor:
    return sets[torch.arange(len(sets), device=sets.device)[:, None], places] & is_used[..., None]
