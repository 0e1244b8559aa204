"""ln Z from the loop over routes, and each instance's derivatives from the route that gave its value."""

import math
from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchloop.methods.auto.loop import RouteLoop
from torchloop.methods.base import Context, Method, flag, pull_back
from torchloop.methods.gradients import KnownGradient
from torchloop.methods.route import Answer, Route
from torchloop.planning.structure import Structure
from torchloop.potentials import Potentials
from torchloop.status import Status
from torchloop.support.curvature import KnownCurvature

_SURPRISING_ERROR = 1e-2  # ``Auto()`` flags no ln Z for its estimate, but it does not keep quiet above this.


@dataclass(frozen=True)
class SumLoop(RouteLoop):
    """An instance's ``messages`` are those of its route, with ``Answer.route`` in one more column."""

    shown: Method = field(kw_only=True)
    has_error_estimate = True

    def __reduce__(self) -> tuple[Any, ...]:
        """A stored result of ``Conditioned(k, Auto())`` must not name the routes, which may change."""
        return copy, (self.shown,)

    @property
    def has_messages(self) -> bool:
        return self.shown.has_messages

    @property
    def warns_above(self) -> float | None:
        return _SURPRISING_ERROR if self.tolerated == math.inf else None

    @property
    def reported(self) -> Method:
        return self.shown

    def memo_size(self, structure: Structure) -> int:
        return max(route.method(structure).memo_size(structure) for route in self.routes) + 1

    def numbers_per_row(self, structure: Structure, context: Context, order: int) -> int:
        # The first bond stands for all of them, since a contraction cuts its rows into tiles by itself.
        kinds = {route.name: route for route in reversed(self.routes)}.values()
        return max(route.method(structure).numbers_per_row(structure, context, order) for route in kinds)

    def solve(self, potentials: Potentials, context: Context, start: Tensor | None = None) -> Answer:
        best = self.best_answers(potentials, context)
        missed = best["error_estimate"] > self.tolerated
        if self.request.is_strict:
            best["status"].masked_fill_(missed & best["log_z"].isfinite(), int(Status.INACCURATE))
        elif self.tolerated < math.inf:
            best["status"] = flag(best["status"], missed, Status.INACCURATE)
        if context.keep:
            best["messages"][:, -1] = best["route"]
        return Answer(**best)

    def _answered(
        self, potentials: Potentials, messages: Tensor | None, context: Context
    ) -> Iterator[tuple[Route, Tensor, Tensor | None]]:
        """Each route that answered, with its rows and their own messages."""
        if messages is None and len(self.routes) == 1:
            yield self.routes[0], torch.arange(len(potentials), device=potentials.offset.device), None
            return
        if messages is None:
            with torch.no_grad():
                messages = self.solve(potentials.detach(), replace(context, keep=True)).messages
        assert messages is not None
        for route, rows in self.by_route(messages[:, -1]):
            size = route.method(potentials.structure).memo_size(potentials.structure)
            yield route, rows, messages[rows, :size] if size else None

    def gradient(
        self, potentials: Potentials, messages: Tensor | None, context: Context, seeds: Tensor
    ) -> tuple[Tensor, ...]:
        gradients = tuple(torch.full_like(tensor, math.nan) for tensor in potentials.tensors)
        for route, rows, kept in self._answered(potentials, messages, context):
            own = route.method(potentials.structure).gradient(
                potentials.rows(rows), kept, context, seeds[rows]
            )
            for whole, part in zip(gradients, own, strict=True):
                whole[rows] = part
        return gradients

    def evaluate(
        self, potentials: Potentials, messages: Tensor | None, context: Context, order: int
    ) -> tuple[Tensor, Tensor | None]:
        values = potentials.offset.new_zeros(len(potentials), 2)
        is_answered = torch.zeros_like(potentials.offset, dtype=torch.bool)
        for route, rows, kept in self._answered(potentials, messages, context):
            own, method, is_answered[rows] = potentials.rows(rows), route.method(potentials.structure), True
            if order > 1 and not route.has_field_curvature:
                log_z, log_z_bp = self._with_field_curvature(method, own, context, order), None
            else:
                log_z, log_z_bp = method.evaluate(own, kept, context, order)
            both = torch.stack([log_z, log_z * 0 if log_z_bp is None else log_z_bp], 1)
            values = values.index_copy(0, rows, both)
        log_z = values[:, 0]
        if len(rows := (~is_answered).nonzero()[:, 0]):
            log_z = log_z.index_copy(
                0, rows, _nan_derivatives(potentials.fields[rows].sum(1), is_answered[rows])
            )
        return log_z, values[:, 1] if self.shown.has_messages or len(self.routes) == 1 else None

    def _with_field_curvature(
        self, method: Method, potentials: Potentials, context: Context, order: int
    ) -> Tensor:
        """ln Z at zero field, where ``method`` knows only the couplings, and the other routes the fields.

        At zero field no second derivative mixes the two, and the one in the fields is worked out on demand.
        """
        others = replace(self, routes=tuple(route for route in self.routes if route.has_field_curvature))
        if order > 2:
            return others._solved_again(potentials, context, order)
        log_z = method.evaluate(replace(potentials, fields=potentials.fields.detach()), None, context, order)[
            0
        ]
        response = partial(others._response, potentials.detach(), context)
        return log_z + KnownCurvature.apply(potentials.fields, response)

    def _solved_again(self, potentials: Potentials, context: Context, order: int) -> Tensor:
        """These instances were already reported ``ok``, so a miss can only show as NaN derivatives."""
        with torch.no_grad():
            found = self.solve(potentials.detach(), replace(context, keep=True))
        return _nan_derivatives(
            self.evaluate(potentials, found.messages, context, order)[0], found.status == 0
        )

    def _response(self, potentials: Potentials, context: Context, direction: Tensor) -> Tensor:
        """The second derivative in the fields, along ``direction`` ``[B, N]``."""
        rows, response = direction.any(1).nonzero()[:, 0], torch.zeros_like(direction)
        if len(rows):
            own = potentials.rows(rows)
            with torch.enable_grad():
                log_z = self._solved_again(replace(own, fields=own.fields.requires_grad_()), context, 2)
            means = pull_back([log_z], [torch.ones_like(log_z)], [own.fields], True)
            response[rows] = pull_back(means, [direction[rows]], [own.fields])[0]
        return response


def _nan_derivatives(values: Tensor, unless: Tensor) -> Tensor:
    slopes = torch.ones_like(values).where(unless, math.nan)
    return KnownGradient.apply(values.detach(), values[:, None], slopes[:, None])
