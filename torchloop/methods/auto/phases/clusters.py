"""A hierarchy of clusters of spins that tend to flip together.

Every spin starts as a cluster. In each round a cluster joins the neighbour to which it is tied most strongly.
The tie between two clusters is either that of their strongest pair, as in Kruskal's algorithm, or the total
of all their pairs. The total sees that many weak couplings add up, and that frustrated ones cancel.

All instances form one graph, which shrinks from round to round. Sums are taken in integers, so that they do
not depend on the order of their terms, and hence neither on the device nor on the rest of the batch.
"""

from typing import Literal, NamedTuple

import torch
from torch import Tensor

from torchloop.methods.auto.phases.flips import WEAKEST_TIE, FlipCosts, Gains, pair_ends
from torchloop.planning.structure import Structure
from torchloop.support.indexing import constant

Linkage = Literal["total", "strongest"]

_UNIT, _LARGEST = 2.0**-16, 1e6  # of a weight, in nats
# A cluster waits while its neighbour has a tie that is stronger by more than this factor.
_WAITING_RATIO = 1.3
_MOST_ROUNDS = 48


class Clusters(NamedTuple):
    """Each instance has 2 N places: one for each spin, then one for each larger cluster, with some unused."""

    cost: Tensor  # [B, 2 N]: the mean loss of score when the cluster is flipped; infinite in an unused place
    gain: Tensor  # [B, 2 N]: the sum of the ``Gains`` of that flip
    size: Tensor  # [B, 2 N]: its number of spins
    round: Tensor  # [B, 2 N]: after which the cluster is whole
    leader: Tensor  # [B, 2 N]: the spin that names it in that round
    leaders: Tensor  # [B, rounds, N]: each spin's leader

    def members(self, rows: Tensor, places: Tensor) -> Tensor:
        """``[..., N]``: which spins are in the clusters at these ``rows`` and ``places``, each ``[...]``."""
        return self.leaders[rows, self.round[rows, places]] == self.leader[rows, places, None]


def find_clusters(
    structure: Structure, costs: FlipCosts, gains: Gains, ties: Tensor, linkage: Linkage
) -> Clusters:
    """``ties`` ``[B, pairs]`` decide which clusters form; ``costs`` and ``gains`` are only added up."""
    count, size = costs.fields.shape
    spins = torch.arange(count * size, device=costs.fields.device)
    ends = (constant(pair_ends(structure).index, spins) + spins[::size, None]).view(-1, 2).T
    weights, fields = _integers(costs.weights), _integers(costs.fields)
    on_pairs = torch.stack([weights, _integers(gains.pairs), _integers(ties)], 1)
    on_clusters = torch.stack([fields, _integers(gains.fields), _integers(torch.ones_like(gains.fields))], 1)

    ends, on_pairs = _merged_pairs(ends, on_pairs, len(spins), linkage)
    singles = _with_borders(on_clusters, ends, on_pairs)
    larger, born = torch.zeros_like(singles), torch.zeros_like(spins)
    names, owners, leaders = spins, spins, [spins % size]
    leader = leaders[0].clone()
    for round_ in range(1, _MOST_ROUNDS):
        roots, partners = _join(ends, on_pairs[:, 2], len(names))
        if not len(partners):
            break
        is_root = roots == spins[: len(names)]
        renamed = (is_root.cumsum(0) - 1)[roots]
        # A new cluster takes the place of a child of its root, which never leads a cluster again.
        places, new, names = names[partners], renamed[partners], names[is_root]
        on_clusters = on_clusters.new_zeros(len(names), 3).index_add_(0, renamed, on_clusters)
        ends, on_pairs = _merged_pairs(renamed[ends], on_pairs, len(names), linkage)
        larger[places] = _with_borders(on_clusters, ends, on_pairs)[new]
        owners, born[places], leader[places] = renamed[owners], round_, names[new] % size
        leaders.append((names % size)[owners])

    def by_place(of_spins: Tensor, of_larger: Tensor) -> Tensor:
        return torch.cat([of_spins.unflatten(0, (count, size)), of_larger.unflatten(0, (count, size))], 1)

    cost, gain, spins_in = (by_place(singles, larger).to(costs.fields.dtype) * _UNIT).unbind(2)
    return Clusters(
        (2 * cost).masked_fill(by_place(spins < 0, born == 0), torch.inf),
        gain,
        spins_in,
        by_place(torch.zeros_like(born), born),
        by_place(leaders[0], leader),
        torch.stack([each.int().view(count, size) for each in leaders], 1),
    )


def _integers(values: Tensor) -> Tensor:
    return (values.nan_to_num(0.0).clamp(-_LARGEST, _LARGEST) / _UNIT).round().long().flatten()


def _merged_pairs(ends: Tensor, values: Tensor, clusters: int, linkage: Linkage) -> tuple[Tensor, Tensor]:
    """One pair for each two clusters that touch, in sorted order, with their costs, gains and ties merged."""
    apart = (ends[0] != ends[1]).nonzero()[:, 0]
    first, second = ends[:, apart]
    keys, merged = (first.minimum(second) * clusters + first.maximum(second)).unique(return_inverse=True)
    sums = values.new_zeros(len(keys), 3).index_add_(0, merged, values[apart])
    if linkage == "strongest":
        sums[:, 2] = torch.zeros_like(keys).scatter_reduce_(0, merged, values[apart, 2], "amax")
    return torch.stack([keys // clusters, keys % clusters]), sums


def _with_borders(on_clusters: Tensor, ends: Tensor, on_pairs: Tensor) -> Tensor:
    """Each cluster's own sums, with the costs and gains of the pairs on its border."""
    shared = torch.nn.functional.pad(on_pairs[:, :2], (0, 1))
    return on_clusters.index_add(0, ends[0], shared).index_add_(0, ends[1], shared)


def _join(ends: Tensor, ties: Tensor, clusters: int) -> tuple[Tensor, Tensor]:
    """The root of the tree that each cluster joins, and one child of each root that has any."""
    strong = (ties > round(WEAKEST_TIE / _UNIT)).nonzero()[:, 0]
    own, other, ties = ends[:, strong].flatten(), ends[:, strong].flip(0).flatten(), ties[strong].repeat(2)
    best = ties.new_zeros(clusters).scatter_reduce_(0, own, ties, "amax")
    itself = torch.arange(clusters, device=ties.device)
    # Among equal ties the lowest neighbour wins, so the only cycles are two clusters that choose each other.
    chosen = (ties == best[own]).nonzero()[:, 0]
    parents = itself.scatter_reduce(0, own[chosen], other[chosen], "amin", include_self=False)
    parents = torch.where(best[parents] > _WAITING_RATIO * best, itself, parents)
    parents = torch.where((parents[parents] == itself) & (itself < parents), itself, parents)
    children = (parents != itself) & (parents[parents] == parents)
    partners = itself.new_full((clusters,), -1).scatter_reduce_(
        0, parents[children], itself[children], "amax"
    )
    while not torch.equal(above := parents[parents], parents):
        parents = above
    return parents, partners[partners >= 0]
