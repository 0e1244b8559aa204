"""Choosing a few sets of spins that are worth flipping, from clusters and their combinations."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchloop.methods.auto.phases.clusters import Clusters
from torchloop.methods.auto.phases.flips import FlipCosts, Gains, pair_ends
from torchloop.planning.structure import Structure

LEAST_GAIN = 1.0  # A flip that gains fewer nats than this has no early losses to make up for.
_LEAST_PROBED_GAIN = 3.0
_CHEAP_CLUSTERS, _COSTLY_CLUSTERS = 24, 16  # from each hierarchy
_SINGLES, _PAIRS, _TRIPLES, _PROBES = 32, 24, 12, 6
_SHORTLIST = 96
_ALIKE = 0.75  # Two flips are alike if their outlines have this overlap: the intersection over the union.
_UNIT = 2.0**-10  # Sums of its multiples are exact in float32, and so the same in any batch.


class Selection(NamedTuple):
    """Sets of spins ``[B, S, N]``. An unused place holds the empty set."""

    flipped: Tensor
    probed: Tensor


def is_promising(clusters: Clusters, reach: float) -> Tensor:
    """``[B]``: whether some cluster gains by its flip, and is cheap or may be close to a cheap phase."""
    is_cheap = (clusters.cost < reach) & (clusters.gain > LEAST_GAIN)
    return (is_cheap | _promise(clusters.cost, clusters.gain, reach).isfinite()).any(1)


def _depth(cost: Tensor, gain: Tensor, reach: float) -> Tensor:
    """How far below the others a flip that matters can fall during a sweep, with its gains counted twice."""
    return (cost + 2 * gain).where(cost < reach, -math.inf)


def _promise(cost: Tensor, gain: Tensor, reach: float) -> Tensor:
    """A set with large gains may be close to a cheap phase, even if it costs much itself."""
    promise = 2 * gain - cost
    return promise.where((promise > -reach) & (gain > _LEAST_PROBED_GAIN), -math.inf)


def shortlist(clusters: Clusters, reach: float) -> Tensor:
    """``[B, S, N]``: the cheap clusters that are the most easily dropped, and the most promising others."""
    every, cost, gain = torch.arange(len(clusters.cost), device=clusters.cost.device), *clusters[:2]
    cheap = best(_depth(cost, gain, reach), _CHEAP_CLUSTERS)
    costly = best(_promise(cost, gain, reach).where(cost >= reach, -math.inf), _COSTLY_CLUSTERS)
    places, is_used = (torch.cat(each, 1) for each in zip(cheap, costly, strict=True))
    return clusters.members(every[:, None], places) & is_used[..., None]


def select(structure: Structure, sets: Tensor, costs: FlipCosts, gains: Gains, reach: float) -> Selection:
    """From the shortlisted ``sets``. Flips are combined too: a sweep can keep two but drop them together."""
    prices = _Prices(structure, costs, gains)
    sets = take(sets, *distinct(sets, sets.any(2), _SHORTLIST, 1.0))
    cost, gain = prices.of(sets)
    singles = take(sets, *best(_depth(cost, gain, reach), _SINGLES))
    pairs = _combined(sets, sets, prices, reach, _PAIRS)
    triples = _combined(pairs, sets, prices, reach, _TRIPLES)
    promising = take(sets, *best(_promise(cost, gain, reach), _SHORTLIST))
    probed = take(promising, *distinct(prices.outlines(promising), promising.any(2), _PROBES, _ALIKE))
    flipped = torch.cat([singles, pairs, triples, probed], 1)
    return Selection(take(flipped, *distinct(flipped, flipped.any(2), flipped.shape[1], 1.0)), probed)


class _Prices:
    """The costs and gains of flipping sets of spins, as products of matrices."""

    def __init__(self, structure: Structure, costs: FlipCosts, gains: Gains) -> None:
        self.ends = pair_ends(structure)
        terms = torch.stack([2 * torch.cat([costs.fields, costs.weights], 1), torch.cat(list(gains), 1)])
        self.terms = (terms.nan_to_num(0.0).float() / _UNIT).round() * _UNIT  # [2, B, N + pairs]

    def outlines(self, sets: Tensor) -> Tensor:
        """``[B, S, pairs]``: the pairs with one spin in the set."""
        ends = self.ends.take(sets)
        return ends[..., ::2] ^ ends[..., 1::2]

    def _changed(self, sets: Tensor) -> Tensor:
        """``[B, S, N + pairs]``: 1 for each term that the flip changes."""
        return torch.cat([sets, self.outlines(sets)], 2).float()

    def of(self, sets: Tensor) -> Tensor:
        """``[2, B, S]``: the costs, and the gains."""
        return (self._changed(sets) @ self.terms.permute(1, 2, 0)).movedim(2, 0)

    def of_both(self, first: Tensor, second: Tensor) -> Tensor:
        """``[2, B, S, T]``: the same for one flip after another. A term that both change is changed back."""
        ours, theirs = self._changed(first), self._changed(second).mT
        weighted = ours * self.terms[:, :, None]
        return weighted.sum(3, keepdim=True) + self.terms[:, :, None] @ theirs - 2 * weighted @ theirs


def _combined(first: Tensor, second: Tensor, prices: _Prices, reach: float, count: int) -> Tensor:
    """Cheap flips with large gains, each made of one of the ``first`` and one of the ``second``."""
    cost, gain = prices.of_both(first, second)
    is_eligible = (cost < reach) & (gain > LEAST_GAIN) & first.any(2)[:, :, None] & second.any(2)[:, None]
    is_eligible = is_eligible.triu(1) if first is second else is_eligible
    places, is_used = best((gain - cost / 4).where(is_eligible, -math.inf).flatten(1), _SHORTLIST)
    # Of several that are alike the cheapest is kept, since it weighs most.
    order, is_used = best((-cost.flatten(1).gather(1, places)).where(is_used, -math.inf), _SHORTLIST)
    places, size = places.gather(1, order), second.shape[1]
    both = take(first, places // size, is_used) ^ take(second, places % size, is_used)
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
