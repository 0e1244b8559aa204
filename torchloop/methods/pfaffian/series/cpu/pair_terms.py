"""The series' terms with two triplets, fused: eliminate, take the covariances, and add up small Pfaffians.

A pair's crossed edges are eliminated without pivoting. Where that matters, the torch engine takes over.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchloop.kernels.dispatch import CPU
from torchloop.kernels.lanes import buffers, kernel, minimum, power_of_two, scatter, subroutine, zero
from torchloop.kernels.launch import as_array, launch
from torchloop.kernels.rows import load_rows, next_block
from torchloop.linalg import pfaffian
from torchloop.methods.pfaffian.series.cpu.covariances import covariance_blocks, walk_wiring
from torchloop.methods.pfaffian.series.expansion import small_pfaffians
from torchloop.methods.pfaffian.series.pair_terms import PairTerms, pair_terms
from torchloop.methods.pfaffian.series.plans.covariances import BUNDLE
from torchloop.methods.pfaffian.series.plans.node_pairs import PairPlan
from torchloop.sparse.cpu.operations import elimination_memory, packed_entries
from torchloop.sparse.cpu.skew_elimination import factorise
from torchloop.sparse.cpu.wiring import front_wiring
from torchloop.support.caching import planned

# How much smaller than the elimination's own pivots those of the crossed edges may be.
_SMALL_PIVOT = 1e-3


class PairWiring(NamedTuple):
    """All ``PairGroup``s end to end. A Pfaffian's entry is a sum of local entries, its parts."""

    groups: np.ndarray  # [groups, 6]: pairs, rows, crossed rows, products, entries of each, the first entry
    rows: np.ndarray
    entries: np.ndarray
    factors: np.ndarray
    moments: np.ndarray  # [2, pairs]
    signs: np.ndarray
    part_starts: np.ndarray
    part_places: np.ndarray
    part_weights: np.ndarray
    scales: np.ndarray
    twists: np.ndarray


class PairMemory(NamedTuple):
    """The kernel's buffers, or their sizes. The first four are those of ``factorise``."""

    weights: Any
    work: Any  # the fronts: of A, and then of C
    panels: Any
    shrinkage: Any
    vectors: Any
    pulled: Any  # C times a vector
    blocks: Any
    scales: Any
    local: Any  # one pair's matrix, then the entries of one small Pfaffian
    means: Any
    moments: Any


@planned
def _pair_wiring(plan: PairPlan) -> PairWiring:
    shapes, counts, places, weights = [], [0], [], []
    for group in plan.groups:
        crossed, (first, second) = 2 * group.crossings, np.triu_indices(group.forms.shape[1], 1)
        shapes.append((len(group), group.size, crossed, len(group.forms), len(first), len(counts) - 1))
        outer = np.concatenate(group.forms[:, first, :, None] * group.forms[:, second, None])
        parts = np.triu(outer - outer.transpose(0, 2, 1))
        _, row, column = np.nonzero(parts)
        counts += np.count_nonzero(parts, (1, 2)).tolist()
        places.append((row + crossed) * group.size + column + crossed)
        weights.append(parts[parts != 0])
    return PairWiring(
        np.array(shapes),
        np.concatenate([group.rows.ravel() for group in plan.groups]).astype(np.uint32),
        np.concatenate([group.entries for group in plan.groups]).astype(np.uint32),
        np.concatenate([group.factors.ravel() for group in plan.groups]),
        np.concatenate([group.moments for group in plan.groups], 1),
        np.ascontiguousarray(np.concatenate([group.signs for group in plan.groups], 1)),
        np.cumsum(counts),
        np.concatenate(places),
        np.concatenate(weights),
        plan.scales.index,
        plan.twists,
    )


small_pfaffians.register(CPU)(partial(pfaffian, engine="fused", check_skew=False))


@pair_terms.register(CPU)
def _pair_terms(plan: PairPlan, correlations: Tensor, moments: Tensor) -> PairTerms:
    matrix, fronts, pairs = plan.matrix, plan.matrix.fronts, _pair_wiring(plan)
    wiring, walk = front_wiring(fronts), walk_wiring(plan.covariances)
    entries = packed_entries(matrix, None)
    memory = PairMemory(
        *elimination_memory(matrix, True)[:4],
        vectors=walk.room,
        pulled=BUNDLE * (fronts.max_size + 1),
        blocks=BUNDLE**2 * len(walk.block_segments),
        scales=len(pairs.scales),
        local=int(pairs.groups[:, 1].max()) ** 2 + 15,
        means=pairs.signs.shape[1],
        moments=moments.shape[1],
    )
    out, size = np.empty((len(moments), 4)), (matrix.updates + len(pairs.factors)) * len(plan.twists) // 8
    inputs = as_array(correlations), as_array(moments)
    launch(_sum_pairs, len(out), size, memory, (wiring, entries, walk, pairs), inputs, out)
    total, squares, shrinkage, crossing = torch.from_numpy(out).unbind(1)
    terms = PairTerms(total, squares, -torch.minimum(shrinkage, crossing).log())
    if len(rows := (crossing < _SMALL_PIVOT * shrinkage).nonzero()[:, 0]):
        for values, redone in zip(terms, pair_terms(plan, correlations[rows], moments[rows]), strict=True):
            values[rows] = redone
    return terms


@subroutine
def _cross(local: Any, size: int, crossed: int, nothing: Any) -> tuple[Any, Any]:
    """Eliminate the crossed edges' rows. Returns the product of the pivots, and that of the small ones."""
    product = shrinkage = nothing + 1.0
    for pivot in range(0, crossed, 2):
        p, q = pivot * size, (pivot + 1) * size
        value = local[p + pivot + 1] - 1.0
        product, shrinkage, inverse = product * value, shrinkage * minimum(abs(value), 1.0), 1.0 / value
        for row in range(pivot + 2, size):
            p_i, q_i = local[p + row] * inverse, local[q + row] * inverse
            for column in range(row + 1, size):
                local[row * size + column] += q_i * local[p + column] - p_i * local[q + column]
    return product, shrinkage


@subroutine
def _small_pfaffian(m: Any, at: int, entries: int) -> Any:
    """Of the 4 x 4 or 6 x 6 matrix whose upper triangle starts at ``m[at]``."""
    if entries == 6:
        return m[at] * m[at + 5] - m[at + 1] * m[at + 4] + m[at + 2] * m[at + 3]
    bc, bd, be, bf, cd = m[at + 5], m[at + 6], m[at + 7], m[at + 8], m[at + 9]
    ce, cf, de, df, ef = m[at + 10], m[at + 11], m[at + 12], m[at + 13], m[at + 14]
    return (
        m[at] * (cd * ef - ce * df + cf * de)
        - m[at + 1] * (bd * ef - be * df + bf * de)
        + m[at + 2] * (bc * ef - be * cf + bf * ce)
        - m[at + 3] * (bc * df - bd * cf + bf * cd)
        + m[at + 4] * (bc * de - bd * ce + be * cd)
    )


@subroutine
def _add_means(pairs: Any, twist: int, share: Any, memory: Any, nothing: Any) -> Any:
    """Add ``share`` times each pair's mean to ``means``. Returns the worst shrinkage of ``_cross``."""
    blocks, scales, local, means = memory.blocks, memory.scales, memory.local, memory.means
    pair, rows, entry, worst = 0, 0, 0, nothing + 1.0
    for group in range(len(pairs.groups)):
        size, crossed, products = pairs.groups[group, 1], pairs.groups[group, 2], pairs.groups[group, 3]
        entries, first = pairs.groups[group, 4], pairs.groups[group, 5]
        for _ in range(pairs.groups[group, 0]):
            for row in range(size - 1):
                scale = scales[pairs.rows[rows + row]]
                for column in range(row + 1, size):
                    weight = scale * scales[pairs.rows[rows + column]] * pairs.factors[entry]
                    local[row * size + column] = blocks[pairs.entries[entry]] * weight
                    entry += 1
            product, shrinkage = _cross(local, size, crossed, nothing)
            mean, worst = nothing, minimum(shrinkage, worst)
            for start in range(first, first + products * entries, entries):
                for index in range(entries):
                    value = nothing
                    for part in range(pairs.part_starts[start + index], pairs.part_starts[start + index + 1]):
                        value += local[pairs.part_places[part]] * pairs.part_weights[part]
                    local[size * size + index] = value
                mean += _small_pfaffian(local, size * size, entries)
            means[pair] += mean * product * (share * pairs.signs[twist, pair])
            pair, rows = pair + 1, rows + size
    return worst


@kernel
def _sum_pairs(token: Any, counter: Any, scratch: Any, plan: Any, inputs: Any, out: Any) -> None:
    """``out`` is ``[B, 4]``: the terms' sum and sum of squares, and the shrinkage of both kinds of pivot."""
    (wiring, entries, walk, pairs), (correlations, third_moments) = plan, inputs
    nothing, coefficients, fronts = zero(token), entries[4], len(wiring.sizes)
    memory = PairMemory(*buffers(scratch, nothing))
    weights, scales, means, moments = memory.weights, memory.scales, memory.means, memory.moments
    while True:
        first, count = next_block(counter, len(token), len(out))
        if count == 0:
            return
        load_rows(correlations, first, count, weights, nothing)
        load_rows(third_moments, first, count, moments, nothing)
        weights[correlations.shape[1]] = worst = crossing = nothing + 1.0
        for pair in range(pairs.signs.shape[1]):
            means[pair] = nothing
        z = size = unit = total = squares = nothing
        for twist in range(len(coefficients)):
            mantissa, twos, shrinkage = factorise(wiring, entries, twist, fronts, memory, True, nothing)
            unit = unit if twist else twos
            share = mantissa * coefficients[twist] * power_of_two(twos - unit)
            z, size, worst = z + share, size + abs(share), minimum(worst, shrinkage)
            covariance_blocks(wiring, walk, memory, nothing)
            for row in range(len(pairs.scales)):
                scales[row] = weights[pairs.scales[row]] * pairs.twists[twist, row]
            crossing = minimum(_add_means(pairs, twist, share, memory, nothing), crossing)
        inverse = 1.0 / z
        for pair in range(pairs.signs.shape[1]):
            term = moments[pairs.moments[0, pair]] * (means[pair] * inverse) * moments[pairs.moments[1, pair]]
            total, squares = total + term, squares + term * term
        for column, value in enumerate((total, squares, worst * abs(z) / size, crossing)):
            scatter(out, 4 * first + column, 4, count, value)
