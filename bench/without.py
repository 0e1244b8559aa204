"""``Auto`` with some of its means taken away, so that the others can be tested."""

from dataclasses import dataclass

import torchloop
from torchloop.methods.route import Request


@dataclass(frozen=True)
class WithoutElimination(torchloop.Auto):
    """No graph is narrow enough for its budget, so small models take the routes of wide ones."""

    work: int | None = None  # a lower budget for one contraction, so that hopeless instances end sooner

    def _terms(self, query: str) -> tuple[Request, float, float]:
        request, aim, tolerated = super()._terms(query)
        return request._replace(width=-1, work=self.work or request.work), aim, tolerated


class WithoutCheck(WithoutElimination):
    """It does not look for dropped phases either, which shows what the sweeps alone would answer."""

    def _terms(self, query: str) -> tuple[Request, float, float]:
        request, aim, tolerated = super()._terms(query)
        return request._replace(checks_phases=False), aim, tolerated
