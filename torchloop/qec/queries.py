"""What one component says of a batch of shots: the odds of a parity of observables, and the likelihood."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch

from torchloop.methods.search.signs import state_components
from torchloop.qec.numbers import Dual, Parity
from torchloop.qec.plan import Component
from torchloop.qec.reference import find_references
from torchloop.qec.sums import TOLERANCE, Sums, checked_sums
from torchloop.support.caching import planned

MAX_LOG_ODDS = 200.0
_SIGN_TOLERANCE = 0.01
_TILE_EDGES = 1 << 17  # for each thread


class Problems(NamedTuple):
    """The distinct pairs of a shot and a prior."""

    component: Component
    events: np.ndarray  # [problems, bytes], bit-packed
    priors: np.ndarray  # [problems]: a row of the chances


def distinct(component: Component, events: np.ndarray, priors: np.ndarray) -> tuple[Problems, np.ndarray]:
    """And which of them each shot is. ``events`` is ``[shots, all detectors]``."""
    packed = np.packbits(events.take(component.detectors, 1), 1)
    keys = np.hstack([packed, priors.astype(np.uint32)[:, None].view(np.uint8)])
    _, firsts, inverse = np.unique(keys.view(f"V{keys.shape[1]}")[:, 0], True, True)
    return Problems(component, packed[firsts], priors[firsts]), inverse


class Tile(NamedTuple):
    """Some of the possible problems."""

    rows: np.ndarray
    reference: np.ndarray  # [rows, edges]
    chances: np.ndarray  # [rows, edges, 2, 1]: q and r


def _tiles(problems: Problems, fires: np.ndarray, rests: np.ndarray) -> Iterator[Tile]:
    component = problems.component
    step = 8 * torch.get_num_threads() * -(-_TILE_EDGES // 8 // len(component.edges))
    for start in range(0, len(problems.priors), step):
        own = slice(start, start + step)
        events = np.unpackbits(problems.events[own], 1, len(component.detectors))
        p, not_p = (side[problems.priors[own]] if len(side) > 1 else side for side in (fires, rests))
        with np.errstate(divide="ignore"):
            reference, possible = find_references(component, events, np.log(not_p) - np.log(p))
        chances = np.empty((*reference.shape, 2, 1))
        chances[..., 0, 0], chances[..., 1, 0] = np.where(reference, p, not_p), np.where(reference, not_p, p)
        if possible.any():
            kept = slice(None) if possible.all() else possible
            yield Tile(start + np.flatnonzero(possible), reference[kept], chances[kept])


@planned
def _odd_edges(component: Component, parity: int) -> tuple[np.ndarray, np.ndarray]:
    """The edges that flip this parity of observables, and the same in the gauge of ``twists``."""
    flips, twists = (
        np.array([(mask & parity).bit_count() % 2 for mask in masks], bool)
        for masks in (component.observables, component.twists)
    )
    return np.flatnonzero(flips), twists


def parity_chances(
    problems: Problems, fires: np.ndarray, rests: np.ndarray, parities: list[int], is_rough: bool
) -> tuple[np.ndarray, np.ndarray]:
    """That each parity is even and odd, ``[problems, parities, 2]``, and whether each problem is possible.

    ``is_rough`` asks only which of the two is larger.
    """
    component = problems.component
    found, possible = np.zeros((len(problems.priors), len(parities), 2)), np.zeros(len(problems.priors), bool)
    for tile in _tiles(problems, fires, rests):
        possible[tile.rows] = True
        known = {bytes(len(component.edges)): np.array([1.0, 0.0])}
        for column, parity in enumerate(parities):
            flips, twists = _odd_edges(component, parity)
            if (key := twists.tobytes()) not in known:
                known[key] = _against_reference(component, tile.chances, twists, is_rough)
            is_odd = np.logical_xor.reduce(tile.reference[:, flips], 1, keepdims=True)
            found[tile.rows, column] = np.where(is_odd, known[key][..., ::-1], known[key])
    return found, possible


def _against_reference(
    component: Component, chances: np.ndarray, twists: np.ndarray, is_rough: bool
) -> np.ndarray:
    """The shares of the cycles with an even and an odd number of ``twists``."""

    def read(sums: Sums, _: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        total = sums.total.sum(1, keepdims=True)
        shares = sums.shares if component.is_closed else sums.total / total
        values = np.hstack([shares, np.log(total) + sums.log_unit[:, None]])
        allowed = np.full(values.shape, _SIGN_TOLERANCE if is_rough else TOLERANCE)
        if is_rough:
            allowed[:, :2] = TOLERANCE + _SIGN_TOLERANCE * np.abs(shares[:, :1] - shares[:, 1:])
        else:
            allowed[:, :2] *= shares + math.exp(-MAX_LOG_ODDS)
        return values, allowed

    checks = 1 if is_rough else 2
    if component.is_closed:
        return checked_sums(component, chances, float, False, read, checks)[:, :2].clip(0)
    found = np.full((len(chances), 2), 0.5)
    if len(rows := np.flatnonzero(~_is_erased(component, chances, twists))):
        chances = np.concatenate([chances[rows], np.zeros_like(chances[rows])], -1)
        chances[:, twists, 1] = chances[:, twists, 1, ::-1]
        found[rows] = checked_sums(component, chances, Parity, False, read, checks)[:, :2].clip(0)
    return found


def _is_erased(component: Component, chances: np.ndarray, twists: np.ndarray) -> np.ndarray:
    """Whether edges of chance 1/2 make a cycle with an odd number of ``twists``, ``[shots]``.

    The two parities then tie exactly, which could take the Pfaffian hundreds of digits to find.
    """
    nodes = len(component.detectors) + 1
    rows, edges = np.nonzero(chances[..., 0, 0] == chances[..., 1, 0])
    ends = component.ends[edges] + nodes * rows[:, None]
    labels = state_components(nodes * len(chances), ends, twists[edges]).reshape(len(chances), nodes, 2)
    return (labels[..., 0] == labels[..., 1]).any(1)


def _log_z(sums: Sums) -> np.ndarray:
    return np.log(sums.total[:, :1]) + sums.log_unit[:, None]


def log_likelihoods(problems: Problems, fires: np.ndarray, rests: np.ndarray) -> np.ndarray:
    found = np.full(len(problems.priors), -math.inf)
    for tile in _tiles(problems, fires, rests):
        log_z = checked_sums(
            problems.component, tile.chances, float, False, lambda sums, _: (_log_z(sums), TOLERANCE)
        )
        found[tile.rows] = log_z[:, 0] + np.log(tile.chances[..., 0, 0]).sum(1)
    return found


def slopes(
    problems: Problems, fires: np.ndarray, rests: np.ndarray, directions: np.ndarray | None = None
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Possible problems, and ``[problems, edges, parts]``: the gradient of ln P in ``fires``.

    With ``directions``, shaped like ``fires``, the second part is the Hessian times that.
    """
    for tile in _tiles(problems, fires, rests):
        signs = np.where(tile.reference, -1.0, 1.0)[..., None]  # dr / dp
        if directions is None:
            yield tile.rows, signs * _slopes(problems.component, tile.chances)
            continue
        along = directions[problems.priors[tile.rows], :, None]
        length = np.abs(along).max(1, keepdims=True)
        steps = signs * np.divide(along, length, out=np.zeros_like(along), where=length > 0)
        chances = np.concatenate([tile.chances, np.stack([-steps, steps], 2)], -1)
        yield (
            tile.rows,
            signs * _slopes(problems.component, chances) * np.dstack([np.ones_like(length), length]),
        )


def _slopes(component: Component, chances: np.ndarray) -> np.ndarray:
    count, edges, _, parts = chances.shape

    def read(sums: Sums, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        sizes = np.abs(sums.slopes)
        sizes[..., 0] += 1
        if parts == 2:  # a second derivative is a difference of terms as large as two slopes' product
            along = (sizes[..., 0] * np.abs(chances[rows, :, 1, 1])).max(1, keepdims=True, initial=1)
            sizes[..., 1] += sizes[..., 0] * along
        values = np.hstack([_log_z(sums), sums.slopes.reshape(len(rows), -1)])
        return values, TOLERANCE * np.hstack([np.ones((len(rows), 1)), sizes.reshape(len(rows), -1)])

    found = checked_sums(component, chances, Dual if parts == 2 else float, True, read)
    return found[:, 1:].reshape(count, edges, parts)
