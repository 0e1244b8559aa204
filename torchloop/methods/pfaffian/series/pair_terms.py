"""Chosen covariances of the skew matrix's rows, and from them the terms with two triplets.

Tensors have the batch last, and on a surface each instance's Pfaffians side by side. All is differentiable.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchloop.kernels.dispatch import Operation
from torchloop.kernels.memory import tile_rows
from torchloop.linalg import pfaffian
from torchloop.methods.pfaffian.series.plans.covariances import BUNDLE, Covariances, covariance_levels
from torchloop.methods.pfaffian.series.plans.node_pairs import PairGroup, PairPlan
from torchloop.sparse.elimination import (
    assembled_levels,
    combine,
    multiply_pivots,
    skew_weights,
    twist_shares,
    twisted_entries,
)
from torchloop.sparse.levels import plan_levels
from torchloop.sparse.skew import Elimination, links
from torchloop.support.caching import planned
from torchloop.support.indexing import IndexMap, constant, select


class PairTerms(NamedTuple):
    """The terms ``Z_Ψ / z_∅`` with two triplets, those of the same two nodes taken as one."""

    total: Tensor
    squares: Tensor  # the sum of their squares
    risk: Tensor  # as in Elimination


@Operation
def pair_terms(plan: PairPlan, correlations: Tensor, moments: Tensor) -> PairTerms:
    """The series' terms with two triplets, given the third moments of variables and factors."""
    size = tile_rows(correlations, pair_numbers(plan))
    parts = map(partial(_pair_terms, plan), correlations.split(size), moments.split(size))
    return PairTerms(*map(torch.cat, zip(*parts, strict=True)))


@planned
def pair_numbers(plan: PairPlan) -> int:
    """Rough working memory per instance."""
    local = sum(len(group) * len(group.forms) * group.size**2 for group in plan.groups)
    return (covariance_numbers(plan.covariances) + 4 * local) * len(plan.twists)


def covariance_numbers(plan: Covariances) -> int:
    sizes = plan.fronts.sizes
    vectors = sizes[plan.segment_fronts]
    return int(
        4 * (sizes**2).sum() + BUNDLE * (4 * vectors.sum() + 2 * vectors[plan.block_segments[0]].sum())
    )


def _pair_terms(plan: PairPlan, correlations: Tensor, moments: Tensor) -> PairTerms:
    pfaffians, blocks = covariance_blocks(plan.covariances, twisted_entries(plan.matrix, correlations))
    scales, z = scale_rows(plan.scales, plan.twists, correlations), combine(plan.matrix, pfaffians)
    shares = twist_shares(plan.matrix, pfaffians, z.log_abs) * z.sign[:, None]
    terms, moments = [], moments.T
    for group in plan.groups:
        means = _means(group, blocks, scales).unflatten(1, shares.shape)
        means = (means * constant(group.signs, means).T[:, None] * shares).sum(2)
        first, second = select(moments, group.moments, 0).tensor_split(2)
        terms.append(first * means * second)
    stacked = torch.cat(terms)
    return PairTerms(stacked.sum(0), stacked.detach().square().sum(0), z.risk)


def scale_rows(scales: IndexMap, twists: np.ndarray, correlations: Tensor) -> Tensor:
    """``[rows + 1, B * 4^genus]``; see ``row_scales``."""
    weights = scales.take(skew_weights(correlations), 0)
    return (weights[..., None] * constant(twists, weights).T[:, None]).flatten(1)


def _means(group: PairGroup, blocks: Tensor, scales: Tensor) -> Tensor:
    """``[pairs, B]``: each pair's term over the Pfaffian, without its moments and sign."""
    places, forms, offset = _layout(group)
    entries = select(blocks, group.entries, 0).unflatten(0, group.factors.shape)
    entries = entries * constant(group.factors, entries)[..., None]
    upper = places.sum(entries.transpose(1, 2)).unflatten(2, (group.size, group.size))
    scale = select(scales, group.rows, 0).unflatten(0, group.rows.shape).transpose(1, 2)
    upper = upper * scale[..., None] * scale[..., None, :] + constant(offset, upper)
    mixed = torch.einsum("kfr,pzrs,kgs->pzkfg", constant(forms, upper), upper, constant(forms, upper))
    return pfaffian(mixed - mixed.mT, engine="torch", check_skew=False).sum(2)


@planned
def _layout(group: PairGroup) -> tuple[IndexMap, np.ndarray, np.ndarray]:
    """The entries' places in the local matrix, the forms with the crossed rows in front, and their -1s."""
    size, crossed = group.size, 2 * group.crossings
    forms = np.pad(group.forms, ((0, 0), (crossed, 0), (crossed, 0)))
    forms[:, :crossed, :crossed] = np.eye(crossed)
    offset = np.zeros((size, size))
    offset[np.arange(0, crossed, 2), np.arange(1, crossed, 2)] = -1
    return IndexMap(np.flatnonzero(np.triu(np.ones((size, size)), 1)), size**2), forms, offset


def covariance_blocks(plan: Covariances, entries: Tensor) -> tuple[Elimination, Tensor]:
    """The Pfaffians, and the blocks of C ``[blocks * 16, B]``.

    With P a front's pivot block and ``X = -P^-1 A_pb``, ``C_pb = X C_bb`` and ``C_pp = X C_bb X' - P^-1``.
    """
    levels, (routes, order) = plan_levels(plan.fronts, True), covariance_levels(plan)
    pfaffians, swept = _sweep_up(plan, entries)
    count, covariances = entries.shape[1], dict[int, Tensor]()
    for index in reversed(range(len(levels))):
        inverse, gain = swept[index]
        boundary = routes[index].boundary.gather(covariances, entries[:0])
        boundary = boundary.view(len(gain), gain.shape[2], gain.shape[2], count)
        cross = torch.einsum("mpbz,mbcz->mpcz", gain, boundary)
        top = torch.cat([torch.einsum("mpbz,mqbz->mpqz", cross, gain) - inverse, cross], 2)
        bottom = torch.cat([-cross.transpose(1, 2), boundary], 2)
        covariances[index] = torch.cat([top, bottom], 1).flatten(0, 2)
    carried, blocks = dict[int, Tensor](), []
    for index, (level, route) in enumerate(zip(levels, routes, strict=True)):
        shape = (len(level.members), route.capacity, level.size)
        vectors = route.arrivals.gather(carried, entries.new_zeros(0, BUNDLE, count))
        vectors = (vectors + constant(route.starts, vectors)).unflatten(0, shape)
        covariance = covariances[index].unflatten(0, (shape[0], level.size, level.size))
        pulled = torch.einsum("mvirz,mijz->mvjrz", vectors, covariance)
        left = select(pulled.flatten(0, 1), route.left, 0)
        right = select(vectors.flatten(0, 1), route.right, 0)
        blocks.append(torch.einsum("kjrz,kjsz->krsz", left, right))
        moved = torch.einsum("mvprz,mpbz->mvbrz", vectors[:, :, : level.pivots], swept[index][1])
        carried[index] = (vectors[:, :, level.pivots :] + moved).flatten(0, 2)
    return pfaffians, select(torch.cat(blocks), order, 0).flatten(0, 2)


def _sweep_up(plan: Covariances, entries: Tensor) -> tuple[Elimination, list[tuple[Tensor, Tensor]]]:
    """The Pfaffians, and ``P^-1`` and X of each level, by Gauss-Jordan steps in the elimination's order."""
    pivots, swept = [entries[:0]], []
    for level, upper, hand_on in assembled_levels(plan.fronts, True, entries):
        own, front = level.pivots, upper - upper.transpose(1, 2)
        block = upper[:, :own, :own] + constant(links(plan.fronts, own), front)[..., None]
        identity = torch.eye(own, dtype=front.dtype, device=front.device)[..., None].expand_as(block)
        work = torch.cat([block - block.transpose(1, 2), front[:, :own, own:], identity], 2)
        for step in range(0, own, 2):
            pivots.append(pivot := work[:, step, 1].clone())
            solved = torch.stack([-work[:, step + 1, 2:], work[:, step, 2:]], 1) / pivot[:, None, None]
            columns = work[:, :, :2].clone()
            work = work[:, :, 2:] - columns[:, :, :1] * solved[:, :1] - columns[:, :, 1:] * solved[:, 1:]
            work[:, step : step + 2] = solved
        gain = -work[:, :, : level.size - own]
        hand_on(front[:, own:, own:] + torch.einsum("mbpz,mpcz->mbcz", front[:, own:, :own], gain))
        swept.append((work[:, :, level.size - own :], gain))
    return multiply_pivots(plan.fronts, torch.cat(pivots).T), swept
