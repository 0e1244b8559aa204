"""Models built so that every sweep of a boundary contraction drops the same phase, with their true answers.

A lattice is cut into regions, such as rings, whose spins are tied together. Each region has a field, so the
regions' own flips fill the bond. A few pairs of regions are joined by couplings of both signs, placed so that
a sweep from any side meets those that oppose a phase before those that favour it.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

import torchloop
from torchloop.generators import grid

Shape = Callable[[np.ndarray, np.ndarray, np.random.Generator], np.ndarray]

_DIAGONALS, _AXES = (
    np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]]),
    np.array([[1, 0], [0, 1], [-1, 0], [0, -1]]),
)


class Trap(NamedTuple):
    model: torchloop.Ising | torchloop.FactorGraph
    log_z: torch.Tensor  # [B]
    marginals: torch.Tensor  # [B, N]


# A shape colours the sites, whose coordinates are measured from the middle of the lattice.
def squares(y, x, random):
    return np.maximum(abs(y), abs(x)) // random.choice([1, 1, 2])


def rectangles(y, x, random):
    (up, left), stretch = random.integers(-2, 3, 2), random.integers(-3, 4)
    return np.maximum(abs(y + up) + stretch, abs(x + left)) // 1


def diamonds(y, x, random):
    return (abs(y) + abs(x) + random.integers(2)) // 2


def circles(y, x, random):
    return np.hypot(y + random.uniform(-1, 1), x + random.uniform(-1, 1)) // random.uniform(1.5, 2.2)


def spirals(y, x, random):
    arms = random.integers(4, 9)
    return (
        (np.maximum(abs(y), abs(x)) / random.uniform(1.6, 2) + arms * np.arctan2(y, x) / (2 * np.pi))
        // 1
        % arms
    )


def combs(y, x, random):
    """Two combs whose teeth interlock, inside rings."""
    reach = random.integers(y.max() // 2, y.max() - 1) + 0.5
    teeth = np.where(abs(x) > reach - 1, x > 0, y // random.integers(1, 3) % 2)
    return np.where(np.maximum(abs(y), abs(x)) <= reach, -1 - teeth, np.maximum(abs(y), abs(x)) // 1)


def islands(y, x, random):
    """Nests of rings, which share their outer rings where they meet."""
    centres = np.floor(random.uniform(-0.6, 0.6, (random.integers(2, 4), 2, 1)) * y.max()) + 0.5
    return np.maximum(abs(y - centres[:, 0]), abs(x - centres[:, 1])).min(0) // 1


SHAPES = (squares, rectangles, diamonds, circles, spirals, combs, islands)


class _Layout:
    """The regions of one lattice: the connected patches of one colour."""

    def __init__(self, shape: Shape, side: int, random: np.random.Generator) -> None:
        self.plan, self.places = grid(side), np.indices((side, side)).reshape(2, -1).T - (side - 1) / 2
        self.edges, colours = np.array(self.plan.scopes), shape(*self.places.T, random)
        self.is_inner = np.equal(*colours[self.edges].T)
        ties = coo_array((np.ones(self.is_inner.sum()), tuple(self.edges[self.is_inner].T)), (side**2,) * 2)
        self.count, self.region = connected_components(ties, directed=False)
        self.sizes = np.bincount(self.region)
        self.pairs, pair = np.unique(
            np.sort(self.region[self.edges[~self.is_inner]]), axis=0, return_inverse=True
        )
        self.borders = [np.flatnonzero(~self.is_inner)[pair == each] for each in range(len(self.pairs))]

    def instance(self, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """The couplings between regions, and the fields."""
        couplings, totals = (
            np.zeros(len(self.edges)),
            random.uniform(3, 7) * random.uniform(0.9, 1.1, self.count),
        )
        lengths = np.array([len(border) for border in self.borders])
        long = np.flatnonzero(lengths >= min(16, lengths.max()))
        strength = np.exp(random.uniform(np.log(0.5), np.log(6)))
        for pair in random.permutation(long)[: random.choice([1, 1, 2, 3])]:
            early, late = self._early_and_late(self.borders[pair], random)
            loose = random.choice(self.pairs[pair])
            couplings[early], totals[loose] = strength, 0.0
            couplings[late] = -(strength * len(early) + random.uniform(-6, 5)) / len(late)
            others = [each for each in long if each != pair and loose in self.pairs[each]]
            if others and random.random() < 0.4:  # a second region flips with it, held by many weak couplings
                follower = random.choice(others)
                couplings[self.borders[follower]] += random.uniform(5, 15) / lengths[follower]
                totals[self.pairs[follower]] = random.uniform(-4, 4) * np.array([1, -1])
        return couplings, (totals / self.sizes)[self.region]

    def _early_and_late(
        self, border: np.ndarray, random: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Edges at the corners of a border, and others at the middles of its sides; at times, anywhere."""
        middles = self.places[self.edges[border]].mean(1)
        middles = middles - (middles.max(0) + middles.min(0)) / 2 + random.normal(0, 0.01, middles.shape)
        if random.random() < 0.15:
            middles = random.permutation(middles)
        each = 2 if len(border) >= 16 else 1
        early = np.unique(np.argsort(-middles @ _DIAGONALS.T, 0)[:each])[: len(border) // 2]
        bearings = middles @ _AXES.T / np.linalg.norm(middles, axis=1, keepdims=True)
        bearings[early] = -2
        return border[early], border[np.setdiff1d(np.argsort(-bearings, 0)[:each], early)]

    def instances(
        self, random: np.random.Generator, count: int, noise: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each instance has noise of its own size, up to ``noise``, on every coupling and field."""
        sizes = noise * np.exp(random.uniform(-4, 0, (count, 1)))
        parts = map(np.array, zip(*(self.instance(random) for _ in range(count)), strict=True))
        couplings, fields = (part + sizes * random.normal(size=part.shape) for part in parts)
        return couplings, fields


def _solved(model: torchloop.Ising) -> tuple[torch.Tensor, torch.Tensor]:
    found = torchloop.marginals(model, torchloop.Exact(), on_failure="raise")
    return found.result.log_z, found.variables


def _by_regions(
    layout: _Layout, couplings: np.ndarray, fields: np.ndarray
) -> tuple[torch.Tensor, torch.Tensor]:
    """The answers when each region is a single spin, leaving out the couplings inside the regions."""
    between = np.stack([couplings[:, border].sum(1) for border in layout.borders], 1)
    plan = torchloop.Plan(layout.pairs, num_variables=layout.count)
    log_z, marginals = _solved(torchloop.Ising(plan, between, fields @ np.eye(layout.count)[layout.region]))
    return log_z, marginals[:, layout.region]


def _disguised(layout, couplings, fields, truth, random, is_hard=False) -> Trap:
    """Every other instance has half its spins flipped, which leaves Z as it is."""
    flips = random.choice([-1, 1], fields.shape)
    flips[::2] = 1
    signs, fields = flips[:, layout.edges].prod(2), flips * fields
    marginals = torch.where(torch.from_numpy(flips > 0), truth[1], 1 - truth[1])
    if not is_hard:
        return Trap(torchloop.Ising(layout.plan, signs * couplings, fields), truth[0], marginals)
    agree = signs[..., None, None] * np.array([[1, -1], [-1, 1]])
    equalities = np.where(agree > 0, 0.0, -np.inf)
    tables = np.where(layout.is_inner[:, None, None], equalities, couplings[..., None, None] * agree)
    return Trap(
        torchloop.FactorGraph(layout.plan, tables, np.stack([-fields, fields], 2)), truth[0], marginals
    )


def hard(layout: _Layout, random: np.random.Generator, count: int) -> Trap:
    """Zeros in the tables make the spins of a region equal. The rest has noise."""
    couplings, fields = layout.instances(random, count, 0.1)
    return _disguised(layout, couplings, fields, _by_regions(layout, couplings, fields), random, True)


def rigid(layout: _Layout, random: np.random.Generator, count: int) -> Trap:
    """Breaking a tie costs 40 nats more than all else that touches a region can gain. The rest has noise."""
    couplings, fields = layout.instances(random, count, 0.1)
    log_z, marginals = _by_regions(layout, couplings, fields)
    members = np.eye(layout.count)[layout.region]
    touching = abs(couplings * ~layout.is_inner) @ members[layout.edges].sum(1) + abs(fields) @ members
    ties = 20 + touching.max(1, keepdims=True)
    truth = log_z + torch.from_numpy(ties[:, 0] * layout.is_inner.sum()), marginals
    return _disguised(layout, np.where(layout.is_inner, ties, couplings), fields, truth, random)


def soft(layout: _Layout, random: np.random.Generator, count: int, noise: float = 0.0) -> Trap:
    """Ties of 0.7 to 7 times the strongest other coupling, so regions can break.

    Without noise most couplings are zero, and the graph of the others is narrow enough to eliminate.
    """
    couplings, fields = layout.instances(random, count, noise)
    ties = abs(couplings).max(1, keepdims=True) * np.exp(random.uniform(np.log(0.7), np.log(7), (count, 1)))
    couplings = couplings + layout.is_inner * ties.clip(min=1)
    if noise:
        return _disguised(
            layout, couplings, fields, _solved(torchloop.Ising(layout.plan, couplings, fields)), random
        )
    answers = [
        _solved(
            torchloop.Ising(
                torchloop.Plan(layout.edges[own != 0], num_variables=len(field)), own[own != 0], field
            )
        )
        for own, field in zip(couplings, fields, strict=True)
    ]
    return _disguised(layout, couplings, fields, tuple(map(torch.stack, zip(*answers, strict=True))), random)


def noisy(layout: _Layout, random: np.random.Generator, count: int) -> Trap:
    """Soft regions with noise, on a lattice that is small enough to eliminate."""
    return soft(layout, random, count, 0.3)


def traps(kind: Callable[..., Trap], shape: Shape, side: int, count: int, seed: int) -> Iterator[Trap]:
    """``count`` instances in batches of up to 32, each batch with regions of its own."""
    random = np.random.default_rng([seed, side, SHAPES.index(shape)])
    for first in range(0, count, 32):
        yield kind(_Layout(shape, side, random), random, min(32, count - first))
