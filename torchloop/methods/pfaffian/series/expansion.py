"""The terms ``Z_Ψ`` of the Pfaffian series, many subsets and instances at a time.

``Z_Ψ`` is the product of its triplets' moments and of the Pfaffian of the shared matrix A, without their rows
and with the links that the strings cross negated. There are two ways to get that Pfaffian:

* directly, by dense elimination with pivoting, which also works where ``z_∅`` is zero;
* as ``Pf A`` times the Pfaffian of the entries of ``C = -A^-1`` in those rows, which is far smaller.
"""

import math
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchloop.kernels.dispatch import Operation
from torchloop.kernels.memory import tile_rows
from torchloop.linalg import pfaffian
from torchloop.methods.base import Context
from torchloop.methods.pfaffian.series.pair_terms import covariance_blocks, scale_rows
from torchloop.methods.pfaffian.series.plans.triplets import Series, Terms, all_covariances, dense_places
from torchloop.methods.recompute import recomputed
from torchloop.sparse.elimination import twist_shares, twisted_entries
from torchloop.sparse.in_place import eliminate
from torchloop.sparse.skew import links
from torchloop.support.indexing import IndexMap, constant, select


@Operation
def small_pfaffians(matrices: Tensor) -> Tensor:
    """Of ``[..., n, n]``; differentiable."""
    return pfaffian(matrices, engine="torch", check_skew=False)


class Expansion:
    """The terms of a batch, in units of ``exp(log_unit)`` ``[B]``. ``direct`` chooses A rather than C."""

    def __init__(
        self, series: Series, correlations: Tensor, moments: Tensor, context: Context, direct: bool
    ) -> None:
        self.series, self.direct, self.engine = series, direct, context.engine
        shape, size = (len(correlations), len(series.twists)), series.num_rows
        entries = twisted_entries(series.matrix, correlations)
        scales = select(scale_rows(series.scales, series.twists, correlations), series.rows, 0)
        first, second, third = scales.T.reshape(*shape, -1, 3).unbind(-1)
        # [B, twists, triplets]: the moment times the scales of the three rows.
        self.amplitudes = select(moments, series.moments, -1)[:, None] * first * second * third
        # The matrix is [B, twists, rows^2], and the twists' shares are [B, twists].
        if direct:
            upper = dense_places(series).sum(entries.T).view(*shape, size, size)
            upper = upper + constant(links(series.matrix.fronts, size), upper)
            self.matrix, self.log_unit = (upper - upper.mT).flatten(2), correlations.new_zeros(shape[0])
            self.shares = constant(series.matrix.coefficients, entries).expand(shape)
        else:
            plan, places, signs = all_covariances(series)
            pfaffians, blocks = covariance_blocks(plan, entries)
            self.matrix = (select(blocks, places, 0).T * constant(signs, blocks)).reshape(*shape, -1)
            self.log_unit = pfaffians.log_abs.detach().view(shape).amax(1)
            self.shares = twist_shares(series.matrix, pfaffians, self.log_unit)
        _, log_abs, risk = eliminate[context.engine](series.matrix, correlations.detach())
        # [B]: the size of what cancels within z_∅, at most the empty loop's.
        self.hidden = ((log_abs + risk).nan_to_num(0, 0, 0).clamp(max=0) - self.log_unit).exp()

    def values(self, terms: Terms) -> Tensor:
        """``[B, terms]``."""
        return self._values(terms, self.matrix, self.amplitudes, self.shares)

    def total(self, order: int | None) -> tuple[Tensor, Tensor]:
        """The sum of the terms, and that of their sizes, ``[B]``.

        Derivatives of any order work through the terms again, so no term is kept.
        """

        def part(terms: Terms, *tensors: Tensor) -> tuple[Tensor, Tensor]:
            values = self._values(terms, *tensors)
            return values.sum(1), values.abs().sum(1)

        total, mass = torch.zeros_like(self.log_unit), self.hidden
        for terms in self.series.chunks(order, self.direct):
            more, size = recomputed(partial(part, terms), self.matrix, self.amplitudes, self.shares)
            total, mass = total + more, mass + size.detach()
        return total, mass

    def _values(self, terms: Terms, matrix: Tensor, amplitudes: Tensor, shares: Tensor) -> Tensor:
        rows, real, offsets, factors = (_deleted if self.direct else _inserted)(terms, self.series.num_rows)
        places = IndexMap(rows[:, :, None] * self.series.num_rows + rows[:, None], matrix.shape[2])
        mask = real[:, :, None] & real[:, None]
        pfaffians = []
        for tile in matrix.split(tile_rows(matrix, 8 * matrix.shape[1] * offsets.size)):
            upper = places.take(tile).view(*tile.shape[:2], *offsets.shape)
            upper = upper.where(constant(mask, tile), 0) + constant(offsets, tile)
            pfaffians.append(small_pfaffians[self.engine](upper))
        weights = shares[..., None] * constant(terms.signs * factors, shares)
        for column in terms.subsets.T:
            weights = weights * IndexMap(column, amplitudes.shape[2]).take(amplitudes)
        # A Pfaffian that such a weight would make count may have underflowed.
        weights = weights.where(weights.abs() < torch.finfo(weights.dtype).max ** 0.85, math.nan)
        return (weights * torch.cat(pfaffians)).sum(1)


def _deleted(terms: Terms, num_rows: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Each term's rows of A, which of them are real (all), what to add to their matrix, and a factor."""
    count, gone = terms.rows.shape
    kept = np.ones((count, num_rows), bool)
    np.put_along_axis(kept, terms.rows, False, 1)
    rows = np.nonzero(kept)[1].reshape(count, num_rows - gone)
    negated = np.take_along_axis(terms.crossed, rows[:, :-1] >> 1, 1) & (rows[:, :-1] ^ 1 == rows[:, 1:])
    # The parity of moving the deleted rows to the front, in the order given.
    swaps = np.triu(terms.rows[:, :, None] > terms.rows[:, None]).sum((1, 2))
    swaps += terms.rows.sum(1) - gone * (gone - 1) // 2
    factors = 1.0 - 2 * ((swaps + terms.crossed.sum(1)) & 1)
    return rows, np.ones_like(rows, bool), _beside_diagonal(-2.0 * negated, rows.shape[1]), factors


def _inserted(terms: Terms, num_rows: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The same for C. A crossed edge is the factor ``2 (θ θ' - 1/2)``, and padding is the factor 1."""
    crossings = terms.crossed.sum(1)
    edges = np.argsort(~terms.crossed, axis=1, kind="stable")[:, : crossings.max()]
    is_crossed = np.take_along_axis(terms.crossed, edges, 1)
    rows = np.concatenate([(2 * edges[:, :, None] + [0, 1]).reshape(len(edges), -1), terms.rows], 1)
    real = np.concatenate([is_crossed.repeat(2, 1), np.ones_like(terms.rows, bool)], 1)
    added = np.zeros((len(rows), max(rows.shape[1] - 1, 0)))
    added[:, : 2 * edges.shape[1] : 2] = np.where(is_crossed, -0.5, 1.0)
    return rows, real, _beside_diagonal(added, rows.shape[1]), 2.0**crossings


def _beside_diagonal(values: np.ndarray, size: int) -> np.ndarray:
    matrices, index = np.zeros((len(values), size, size)), np.arange(size - 1)
    matrices[:, index, index + 1], matrices[:, index + 1, index] = values, -values
    return matrices
