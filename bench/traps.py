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


_SPINS = torch.tensor([-1.0, 1.0], dtype=torch.float64)
_AGREE = _SPINS.outer(_SPINS)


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


class Layout:
    """The regions of one lattice: the connected patches of one colour."""

    def __init__(self, shape: Shape, side: int, connectivity: int, random: np.random.Generator) -> None:
        self.plan = grid(side) if connectivity == 4 else torchloop.nn.ImageGrid(side, side, connectivity).plan
        self.places = np.indices((side, side)).reshape(2, -1).T - (side - 1) / 2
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
        fields = (totals / self.sizes)[self.region]
        if random.random() < 0.3:  # fields that cancel, from the inner to the outer end of a long region
            (sites,) = (self.region == self.pairs[random.choice(long), 0]).nonzero()
            ends = sites[np.argsort(np.linalg.norm(self.places[sites], axis=1))]
            reach = max(1, len(sites) // 6)
            fields[ends[:reach]] += 4 * strength / reach
            fields[ends[-reach:]] -= 4 * strength / reach
        return couplings, fields

    def _early_and_late(
        self, border: np.ndarray, random: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """The edges of a border that sweeps meet first, and others half way between; at times, any."""
        middles = self.places[self.edges[border]].mean(1)
        middles = middles - (middles.max(0) + middles.min(0)) / 2 + random.normal(0, 0.01, middles.shape)
        if random.random() < 0.15:
            middles = random.permutation(middles)
        # The sweeps meet a square at its corners, but a diamond at its tips.
        is_square = (middles @ _DIAGONALS.T).max() > 1.7 * abs(middles).max()
        first, last = (_DIAGONALS, _AXES) if is_square != (random.random() < 0.15) else (_AXES, _DIAGONALS)
        each = 2 if len(border) >= 16 else 1
        early = np.unique(np.argsort(-middles @ first.T, 0)[:each])[: len(border) // 2]
        bearings = middles @ last.T / np.linalg.norm(middles, axis=1, keepdims=True)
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


def eliminated(model: torchloop.Ising | torchloop.FactorGraph) -> Trap:
    found = torchloop.marginals(model, torchloop.Exact(), on_failure="ignore")
    assert (found.ok | (found.status == torchloop.Status.IMPOSSIBLE)).all()
    return Trap(model, found.result.log_z, found.variables)


def _by_regions(
    layout: Layout, couplings: np.ndarray, fields: np.ndarray, ties: np.ndarray, up: int | None = None
) -> Trap:
    """The answers when each region acts as one spin. The spin ``up``, if given, is observed."""
    between = np.stack([couplings[:, border].sum(1) for border in layout.borders], 1)
    plan = torchloop.Plan(layout.pairs, num_variables=layout.count)
    coarse = torchloop.Ising(plan, between, fields @ np.eye(layout.count)[layout.region])
    model = torchloop.Ising(layout.plan, np.where(layout.is_inner, ties, couplings), fields)
    if up is not None:
        coarse = coarse.condition(np.where(np.arange(layout.count) == layout.region[up], 1, -1))
        model = model.condition(np.where(np.arange(fields.shape[1]) == up, 1, -1))
    _, log_z, marginals = eliminated(coarse)
    return Trap(
        model, log_z + torch.from_numpy(ties[:, 0] * layout.is_inner.sum()), marginals[:, layout.region]
    )


def _flipped(layout: Layout, trap: Trap, random: np.random.Generator) -> Trap:
    """Every other instance has half its spins flipped, which leaves Z as it is."""
    flips = torch.from_numpy(random.choice([-1, 1], trap.marginals.shape))
    flips[::2] = 1
    couplings, fields = trap.model.flat_parameters
    model = torchloop.Ising(layout.plan, flips[:, layout.edges].prod(2) * couplings, flips * fields)
    return Trap(model, trap.log_z, trap.marginals.where(flips > 0, 1 - trap.marginals))


def _unbreakable(layout: Layout, random: np.random.Generator, count: int, up: int | None = None) -> Trap:
    """Breaking a tie costs 40 nats more than all else that touches a region can gain. The rest has noise."""
    (couplings, fields), members = layout.instances(random, count, 0.1), np.eye(layout.count)[layout.region]
    touching = abs(couplings * ~layout.is_inner) @ members[layout.edges].sum(1) + abs(fields) @ members
    return _by_regions(layout, couplings, fields, 20 + touching.max(1, keepdims=True), up)


def rigid(layout: Layout, random: np.random.Generator, count: int) -> Trap:
    return _flipped(layout, _unbreakable(layout, random, count), random)


def eight_connected(layout: Layout, random: np.random.Generator, count: int) -> Trap:
    """``traps`` gives this kind a lattice with diagonals."""
    return rigid(layout, random, count)


def observed(layout: Layout, random: np.random.Generator, count: int) -> Trap:
    return _unbreakable(layout, random, count, int(random.integers(len(layout.places))))


def hard(layout: Layout, random: np.random.Generator, count: int) -> Trap:
    """Zeros in the pair tables take the place of the ties."""
    trap = rigid(layout, random, count)
    couplings, fields = trap.model.flat_parameters
    tables, is_tie = couplings[..., None, None] * _AGREE, torch.from_numpy(layout.is_inner)[:, None, None]
    model = torchloop.FactorGraph(
        layout.plan, tables.masked_fill(is_tie & (tables < 0), -torch.inf), fields[..., None] * _SPINS
    )
    return trap._replace(model=model)


def plaquettes(layout: Layout, random: np.random.Generator, count: int) -> Trap:
    """The four edges of each black square of a chessboard are one factor. Edges along the rim stay pairs."""
    trap, side = hard(layout, random, count), round(len(layout.places) ** 0.5)
    tables = dict(
        zip(
            map(tuple, layout.edges.tolist()),
            trap.model.flat_tables.view(count, -1, 2, 2).unbind(1),
            strict=True,
        )
    )
    for first in (row * side + column for row in range(side - 1) for column in range(row % 2, side - 1, 2)):
        scope = first, first + 1, first + side, first + side + 1
        tables[scope] = sum(
            tables.pop((scope[a], scope[b])).view(count, *(1 + (slot in (a, b)) for slot in range(4)))
            for a, b in ((0, 1), (2, 3), (0, 2), (1, 3))
        )
    plan = torchloop.Plan(list(tables), num_variables=side**2)
    return trap._replace(model=torchloop.FactorGraph(plan, list(tables.values()), trap.model.log_unary))


def _breakable(layout: Layout, random: np.random.Generator, count: int, noise: float) -> torchloop.Ising:
    """Ties of 0.7 to 7 times the strongest other coupling."""
    couplings, fields = layout.instances(random, count, noise)
    ties = abs(couplings).max(1, keepdims=True) * np.exp(random.uniform(np.log(0.7), np.log(7), (count, 1)))
    return torchloop.Ising(layout.plan, couplings + layout.is_inner * ties.clip(min=1), fields)


def soft(layout: Layout, random: np.random.Generator, count: int) -> Trap:
    """Without noise most couplings are zero, and the graph of the others is narrow enough to eliminate."""
    model, answers = _breakable(layout, random, count, 0.0), []
    for couplings, fields in zip(model.couplings.numpy(), model.fields, strict=True):
        plan = torchloop.Plan(layout.edges[couplings != 0], num_variables=len(fields))
        answers.append(eliminated(torchloop.Ising(plan, couplings[couplings != 0], fields))[1:])
    return _flipped(layout, Trap(model, *map(torch.stack, zip(*answers, strict=True))), random)


def noisy(layout: Layout, random: np.random.Generator, count: int) -> Trap:
    """Regions that can break, with noise, on a lattice that is small enough to eliminate."""
    return _flipped(layout, eliminated(_breakable(layout, random, count, 0.3)), random)


def mild(layout: Layout, random: np.random.Generator, count: int) -> Trap:
    """Ties of 0.6 to 3, weak fields, and little or no frustration: cheap flips crowd each other out."""
    couplings, fields = layout.instances(random, count, 0.02)
    ties, share = random.uniform(0.6, 3, (count, 1)), random.uniform(-0.1, 0.4, (count, 1)).clip(min=0)
    couplings = couplings * share * ties / abs(couplings).max(1, keepdims=True) + layout.is_inner * ties
    model = torchloop.Ising(layout.plan, couplings, fields * random.uniform(0.3, 0.8, (count, 1)))
    return _flipped(layout, eliminated(model), random)


def traps(kind: Callable[..., Trap], shape: Shape, side: int, count: int, seed: int) -> Iterator[Trap]:
    """``count`` instances in batches of up to 32, each batch with regions of its own."""
    random = np.random.default_rng([seed, side, SHAPES.index(shape)])
    for first in range(0, count, 32):
        yield kind(
            Layout(shape, side, 8 if kind is eight_connected else 4, random), random, min(32, count - first)
        )
