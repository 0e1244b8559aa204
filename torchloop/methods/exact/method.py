"""ln Z without approximation: by variable elimination, or by Pfaffians where the fields allow."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchloop.errors import TooLargeError, require_count
from torchloop.methods.base import Context, Method, Solution, flag
from torchloop.methods.exact.field_free import evaluate_field_free, field_free_groups, solve_field_free
from torchloop.methods.exact.plans.apex import Apex
from torchloop.methods.exact.plans.contractions import elimination_order
from torchloop.methods.exact.plans.variable_order import MAX_WIDTH
from torchloop.methods.exact.tables import eliminate_rows, elimination_fits, elimination_numbers
from torchloop.planning.structure import Structure
from torchloop.potentials import Potentials
from torchloop.status import Status

# Up to this many table entries (a square lattice of side 14) a Pfaffian is not worth its planning.
_CHEAP_ENTRIES = 1 << 20


@dataclass(frozen=True, kw_only=True)
class Exact(Method):
    """The exact ln Z, on any graph that is narrow enough, and at any size for some Ising models.

    Variable elimination takes time and memory ``2^width``, where an L x L lattice has width L, or L log2(K)
    with K states. Beyond it, Pfaffians serve the pairwise instances that have no field on a planar graph, a
    torus or an embedding, or whose fields lie on one face of a planar graph. Those give ln Z, gradients and
    marginals; of the second derivatives, only those in the couplings of a model without fields, and the
    others raise. Any other instance raises ``TooLargeError`` before its tables are made.

    Args:
        max_bytes: the most working memory that eliminating one instance may take, in float64.
    """

    max_bytes: int = 4 << 30
    takes_many_states = True

    def __post_init__(self) -> None:
        require_count("max_bytes", self.max_bytes, 1)

    def resolve(self, structure: Structure) -> Method:
        if not (structure.is_pairwise and structure.is_binary) and not self.fits(structure, 0):
            raise self._refusal(structure, 0)
        return self

    def fits(self, structure: Structure, order: int) -> bool:
        return elimination_fits(structure, order, self.max_bytes)

    def _within_limit(self, context: Context) -> Context:
        return replace(context, max_bytes=min(self.max_bytes, context.max_bytes))

    def _refusal(self, structure: Structure, order: int) -> TooLargeError:
        width = elimination_order(structure).width
        if width > MAX_WIDTH:
            need, limit = f"over 2^{width + 3}", f"the limit is width {MAX_WIDTH}"
        else:
            need = f"{8 * elimination_numbers(structure, order):,}"
            limit = f"`max_bytes` is {self.max_bytes:,}"
        others = "Conditioned(k) or PfaffianPairs()" if structure.is_binary else "BoundaryMPS(bond) or BP()"
        return TooLargeError(
            f"`plan` has width {width} in the best elimination order found, so one instance needs {need} "
            f"bytes{' for its derivatives' if order else ''}; {limit}. Past that, Exact() takes only "
            "binary pairwise models without zeros whose fields vanish, on a planar graph or a torus, or lie "
            f"on one face. Use Auto(), {others}."
        )

    def numbers_per_row(self, structure: Structure, context: Context, order: int) -> int:
        # For a value alone, elimination cuts its rows into tiles by itself.
        tables = elimination_numbers(structure, order) if order and self.fits(structure, order) else 0
        return super().numbers_per_row(structure, context, order) + tables

    def _groups(
        self, potentials: Potentials, context: Context, order: int
    ) -> Iterable[tuple[Tensor, Apex | None]]:
        """Rows, and their field-free form or None for elimination; nothing if that serves them all."""
        fits = self.fits(potentials.structure, order)
        is_cheap = elimination_order(potentials.structure).entries <= _CHEAP_ENTRIES
        if fits and (is_cheap or order > 1 or context.static or not potentials.structure.is_binary):
            return
        if not potentials.structure.is_binary:
            raise self._refusal(potentials.structure, order)
        for rows, apex in field_free_groups(potentials, context, not fits):
            if apex is None and not fits:
                raise self._refusal(potentials.structure, order)
            yield rows, None if apex is None or (fits and order and apex.num_fields) else apex

    def solve(self, potentials: Potentials, context: Context, start: Tensor | None = None) -> Solution:
        fits, context = self.fits(potentials.structure, 0), self._within_limit(context)
        log_z = torch.zeros_like(potentials.offset)
        trusted = log_z.bool()
        for rows, apex in self._groups(potentials, context, 0):
            if apex is not None:
                log_z[rows], trusted[rows] = solve_field_free(potentials.rows(rows), apex, context, True)
        if fits:
            log_z, trusted = eliminate_rows(log_z, ~trusted, potentials, context), torch.ones_like(trusted)
        status = torch.where(log_z == -math.inf, int(Status.IMPOSSIBLE), 0).where(trusted, 0)
        return Solution(log_z, flag(status, ~trusted, Status.PRECISION_LOST), exact=trusted)

    def evaluate(
        self, potentials: Potentials, messages: Tensor | None, context: Context, order: int
    ) -> tuple[Tensor, Tensor | None]:
        fits, context = self.fits(potentials.structure, order), self._within_limit(context)
        log_z = torch.zeros_like(potentials.offset)
        done = log_z.bool()
        for rows, apex in self._groups(potentials, context, order):
            if apex is not None and fits:
                with torch.no_grad():
                    rows = rows[solve_field_free(potentials.detach().rows(rows), apex, context, True)[1]]
            if apex is not None and len(rows):
                values = evaluate_field_free(potentials.rows(rows), apex, context, order)
                log_z = log_z.index_copy(0, rows, values)
                done[rows] = True
        return eliminate_rows(log_z, ~done, potentials, context), None
