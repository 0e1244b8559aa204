"""A search for models on which ``Auto`` is ``ok`` and wrong.

Each chain changes its model at random, and keeps the change if the true error grows beside the error that
``Auto`` admits to. The lattice is small, so that elimination gives the truth, and ``Auto`` may not eliminate.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch

import torchloop
from bench import families, traps
from bench.without import WithoutCheck, WithoutElimination
from torchloop.generators import grid

_CHILDREN, _SEEDS_PER_CHAIN = 4, 16


class _WithoutRepair(WithoutElimination):
    """What the check finds stays in ``error_estimate``, which gives the search a slope to climb."""

    def resolve(self, structure, query="log_partition"):
        loop = super().resolve(structure, query)
        routes = (replace(route, repairs=False) if route.reviews else route for route in loop.routes)
        return replace(loop, routes=tuple(routes))


def _rows(model: torchloop.Ising, index: torch.Tensor) -> torchloop.Ising:
    return torchloop.Ising(model.plan, model.couplings[index], model.fields[index])


def _heights(model: torchloop.Ising, max_error: float, work: int) -> torch.Tensor:
    """The error over the larger of ``max_error`` and the estimate, where the sweeps alone say ``ok``."""
    plain = torchloop.log_partition(model, WithoutCheck(max_error, work), on_failure="ignore")
    errors = (plain.log_z - torchloop.log_partition(model, torchloop.Exact()).log_z).abs()
    heights = (errors / max_error).where(plain.ok, 0.0)
    if len(rows := (heights > 0.1).nonzero()[:, 0]):
        checked = torchloop.log_partition(
            _rows(model, rows), _WithoutRepair(max_error, work), on_failure="ignore"
        )
        # A model that fools the sweeps but not the check is a better start than one that fools neither.
        heights[rows] = 0.1 + errors[rows] / checked.error_estimate.clamp(min=max_error)
    return heights


def _seeds(side: int, count: int, random: np.random.Generator) -> torchloop.Ising:
    """Half of them are traps, and the others are cold glasses and magnets."""
    plan, places = grid(side), np.indices((side, side)).reshape(2, -1).T / (side - 1)
    kinds = families.mixed, families.plus_minus, families.banded, families.mixed
    models = [family(plan, places, random, count // 8) for family in kinds]
    for shape in (traps.squares, traps.rectangles) * 2:
        models += [
            trap.model for trap in traps.traps(traps.noisy, shape, side, count // 8, random.integers(1 << 30))
        ]
    return torchloop.Ising(
        plan, *map(torch.cat, zip(*(model.flat_parameters for model in models), strict=True))
    )


def _changed(model: torchloop.Ising, side: int, random: np.random.Generator) -> torchloop.Ising:
    """Each instance is rescaled, or gets noise on scattered couplings, or in one patch."""
    couplings, fields = (each.numpy() for each in model.flat_parameters)
    count, places = len(fields), np.indices((side, side)).reshape(2, -1).T
    kind, size = random.integers(0, 4, (count, 1)), np.exp(random.uniform(-3, 0.5, (count, 1)))
    size = size * abs(couplings).mean(1, keepdims=True).clip(min=0.5)
    patch = abs(places - random.choice(places, (count, 1))).max(2) <= random.integers(0, 4, (count, 1))
    scattered = random.random(couplings.shape) < np.exp(random.uniform(-5, -1, (count, 1)))
    is_hit = np.where(kind == 0, scattered, (kind == 1) & patch[:, np.array(model.plan.scopes)].all(2))
    couplings = couplings + is_hit * size * random.normal(size=couplings.shape)
    fields = fields + (kind == 2) * patch * size / 4 * (
        random.normal(size=fields.shape) + random.normal(size=size.shape)
    )
    scales = np.exp((kind == 3) * random.normal(0, 0.15, (2, count, 1)))
    return torchloop.Ising(model.plan, scales[0] * couplings, scales[1] * fields)


def climb(
    side: int, max_error: float, chains: int, steps: int, seed: int, work: int
) -> Iterator[torchloop.Ising]:
    """After each step, the model that each chain has reached. A step tries ``4 * chains`` models."""
    random = np.random.default_rng(seed)
    tried, every = _seeds(side, chains * _SEEDS_PER_CHAIN, random), torch.arange(chains)
    best, heights = _rows(tried, every), torch.full((chains,), -1.0, dtype=torch.float64)
    for _ in range(steps):
        found, child = _heights(tried, max_error, work).view(chains, -1).max(1)
        children, is_kept = (
            _rows(tried, every * (len(tried.fields) // chains) + child),
            found >= 0.97 * heights,
        )
        parts = zip(children.flat_parameters, best.flat_parameters, strict=True)
        best = torchloop.Ising(best.plan, *(new.where(is_kept[:, None], old) for new, old in parts))
        heights = found.where(is_kept, heights)
        yield best
        tried = _changed(_rows(best, every.repeat_interleave(_CHILDREN)), side, random)
