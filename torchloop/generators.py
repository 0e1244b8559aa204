"""Topologies and random Ising models for experiments, as in Gómez, Kappen and Chertkov (2010)."""

import math
from collections.abc import Sequence
from numbers import Real
from typing import Any

import torch

from torchloop.errors import TooLargeError, TorchloopError, require_count, require_flag
from torchloop.models.base import require_floating, require_generator, require_plan, widest_dtype
from torchloop.models.ising import Ising
from torchloop.planning.plan import Plan
from torchloop.support.limits import MAX_VARIABLES

__all__ = ["grid", "random_ising", "spider_web"]


def grid(
    rows: int, columns: int | None = None, *, periodic: bool | Sequence[bool] = False, num_states: Any = 2
) -> Plan:
    """A square lattice whose variable ``r * columns + c`` sits in row ``r`` and column ``c``.

    Each variable in turn contributes its edge to the right, then its edge downwards. ``columns`` defaults to
    ``rows``. ``periodic`` wraps every side of three or more variables; shorter sides have no edge to add.
    As in networkx, a pair gives a cylinder: its first entry joins the last row to the first, and its second
    the last column to the first. ``num_states`` is as in ``Plan``.
    """
    rows = require_count("rows", rows, 1)
    columns = rows if columns is None else require_count("columns", columns, 1)
    _require_size("rows * columns", rows * columns)
    is_pair = isinstance(periodic, tuple | list) or getattr(periodic, "ndim", 0) == 1
    sides: Any = periodic if is_pair else (periodic, periodic)
    if len(sides) != 2:
        raise TorchloopError(f"`periodic` is {periodic!r}; expected True, False or a pair (rows, columns).")
    wraps_rows, wraps_columns = (require_flag("periodic", side) for side in sides)
    edges = []
    for row in range(rows):
        for column in range(columns):
            here = row * columns + column
            if column + 1 < columns or (wraps_columns and columns > 2):
                edges.append((here, row * columns + (column + 1) % columns))
            if row + 1 < rows or (wraps_rows and rows > 2):
                edges.append((here, (row + 1) % rows * columns + column))
    return Plan(edges, num_variables=rows * columns, num_states=num_states)


def spider_web(degree: int, rings: int = 9) -> Plan:
    """``rings`` concentric polygons of ``degree`` corners each, joined by spokes that meet in variable 0.

    Corner ``k`` of ring ``r`` (both from 0, innermost ring first) is variable ``1 + r * degree + k``.
    """
    degree, rings = require_count("degree", degree, 3), require_count("rings", rings, 1)
    _require_size("1 + degree * rings", 1 + degree * rings)
    edges = []
    for ring in range(rings):
        first = 1 + ring * degree
        for corner in range(degree):
            edges.append((first + corner - degree if ring else 0, first + corner))
            edges.append((first + corner, first + (corner + 1) % degree))
    return Plan(edges, num_variables=1 + degree * rings)


def random_ising(
    plan: Plan,
    batch: int | Sequence[int] = (),
    *,
    beta: float = 1.0,
    theta: float = 0.1,
    attractive: bool = False,
    generator: torch.Generator | None = None,
    dtype: torch.dtype | None = None,
    device: torch.device | str | None = None,
) -> Ising:
    """Independent instances of batch shape ``batch`` with centred Gaussian parameters.

    Couplings have standard deviation ``beta / 2`` and fields ``beta * theta``. ``attractive`` takes the
    absolute value of both. Numbers are drawn on the generator's device, so one seed gives the same
    instances whatever ``device`` is. ``dtype`` is float64 by default, or float32 on a device that lacks it.
    """
    plan = require_plan(plan)
    sizes = batch if isinstance(batch, Sequence) else (batch,)
    shape = tuple(require_count("batch", size, 0) for size in sizes)
    for name, value in (("beta", beta), ("theta", theta)):
        if not isinstance(value, Real) or not 0 <= float(value) < math.inf:
            raise TorchloopError(f"`{name}` is {value!r}; expected a finite number of at least 0.")
    require_floating(dtype)
    attractive = require_flag("attractive", attractive)
    require_generator(generator)
    source = device if generator is None else generator.device
    drawn_as, kept_as = dtype or widest_dtype(source), dtype or widest_dtype(device or source)

    def draw(count: int, deviation: float) -> torch.Tensor:
        values = deviation * torch.randn(*shape, count, generator=generator, dtype=drawn_as, device=source)
        return (values.abs() if attractive else values).to(kept_as).to(device=device)

    return Ising(plan, draw(plan.num_factors, beta / 2), draw(plan.num_variables, beta * theta))


def _require_size(formula: str, count: int) -> None:
    if count > MAX_VARIABLES:
        raise TooLargeError(
            f"`{formula}` is {count:,}; expected at most {MAX_VARIABLES:,} variables. Use a smaller graph."
        )
