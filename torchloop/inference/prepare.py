"""From a model's parameters to potentials, differentiably.

Repeated factors are merged, evidence and forced variables are clamped, and unsolvable instances are
replaced by harmless ones and marked. Pairwise tables of moderate range take the faster Ising form.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchloop.inference.job import Job
from torchloop.kernels.dispatch import Operation
from torchloop.methods.base import Context, flag
from torchloop.models.base import CONTRADICTION
from torchloop.models.potts import potts_tables
from torchloop.planning.structure import Structure
from torchloop.potentials import (
    IsingPotentials,
    LabelTables,
    Potentials,
    PottsPotentials,
    TablePotentials,
    support,
)
from torchloop.potentials.survey import survey
from torchloop.status import Status
from torchloop.support.indexing import constant

# Tables that span more than this would lose digits as couplings and fields.
_ISING_RANGE = {torch.float64: 1e3, torch.float32: 30.0}
# An entry this far below its table's largest (a mask like -1e9) is a zero, which is checked afterwards.
_NEGLIGIBLE = {torch.float64: 1e5, torch.float32: 200.0}


@dataclass(frozen=True)
class Prepared:
    parts: list[tuple[Tensor | slice, Potentials]]  # which rows, and their potentials
    status: Tensor  # [B]; a row that is not OK here has no value to compute
    fixed: Callable[[], Tensor | None]  # [B, N]: the state that evidence or zeros force, or -1
    floor: Tensor | None = None  # [B]; below this ln Z, entries taken as zeros might matter
    is_direct: bool = False  # the potentials are the parameters themselves, in every row that is OK

    def verdict(self, status: Tensor, log_z: Tensor, out: Tensor | None = None) -> Tensor:
        """A method's ``status`` ``[B]``, overruled where the input settles it."""
        if self.floor is not None:
            doubtful = (log_z < self.floor.to(log_z.dtype)) & (status != int(Status.NOT_CONVERGED))
            status = status.masked_fill(doubtful, int(Status.PRECISION_LOST))
        return torch.where(self.status != 0, self.status, status, out=out)

    def restore(self, states: Tensor) -> Tensor:
        """``states`` ``[B, ..., N]`` of the potentials as states of the model.

        In the potentials a clamped variable is a free spin that nothing depends on, so its state is noise.
        """
        if (fixed := self.fixed()) is None:
            return states
        fixed = fixed.view(len(fixed), *(1,) * (states.dim() - 2), -1)
        return torch.where(fixed < 0, states, fixed.to(states.dtype))


def prepare(job: Job, context: Context, tables: Tensor, unary: Tensor, evidence: Tensor | None) -> Prepared:
    dtype = job.working_dtype(context, tables)
    tables, unary = tables.to(dtype), unary.to(dtype)
    build = _from_tables if job.has_tables else _from_ising if job.kind == "Ising" else _from_potts
    if job.has_tables and job.kind != "tables":
        tables = potts_tables(job.plan, tables)
    if evidence is None:
        return build(job, context, tables, unary, None)
    status = (evidence >= job.plan.max_states).any(1) * int(Status.INVALID_INPUT)
    status = flag(status, (evidence == CONTRADICTION).any(1), Status.IMPOSSIBLE)
    prepared = build(job, context, tables, unary, torch.where(status[:, None] == 0, evidence, -1))
    return replace(prepared, status=torch.where(status == 0, prepared.status, status))


def _by_edge(job: Job, couplings: Tensor) -> tuple[Tensor, Tensor]:
    """The sum of the self-loops' couplings ``[B]``, which is a constant, and each edge's ``[B, E]``."""
    if (edge_of_factor := job.plan.layout.edge_of_factor) is None:
        return couplings.new_zeros(couplings.shape[0]), couplings
    merged = edge_of_factor.sum(couplings)
    return merged[:, -1], merged[:, :-1]


def _own_states(structure: Structure, unary: Tensor) -> Tensor:
    """``[B, N, K]`` from flat ``unary``, with ``-inf`` for the states that a variable lacks."""
    unary = unary.unflatten(1, (structure.num_variables, structure.max_states))
    return (
        unary if structure.has_state.all() else unary.where(constant(structure.has_state, unary), -math.inf)
    )


def _from_potts(
    job: Job, context: Context, couplings: Tensor, fields: Tensor, evidence: Tensor | None
) -> Prepared:
    structure, unary = job.plan.structure, _own_states(job.plan.structure, fields)
    valid = (couplings < math.inf).all(1) & (unary < math.inf).flatten(1).all(1)
    offset, couplings = _by_edge(job, _zero_rows(couplings, valid))
    unary = _own_states(structure, _zero_rows(fields, valid))
    unary = unary if evidence is None else support.observe(unary, evidence)
    top = unary.detach().amax(2, keepdim=True).nan_to_num(neginf=0.0)
    potentials = PottsPotentials.from_log_weights(structure, offset + top.sum((1, 2)), unary - top, couplings)
    status = flag(~valid * int(Status.INVALID_INPUT), potentials.offset.isneginf(), Status.IMPOSSIBLE)
    return Prepared([(slice(None), potentials)], status, lambda: None)


def _from_ising(
    job: Job, context: Context, couplings: Tensor, fields: Tensor, evidence: Tensor | None
) -> Prepared:
    offset, couplings = _by_edge(job, couplings)
    potentials = IsingPotentials(job.plan.structure, offset, fields, couplings)
    potentials, status = screen[context.engine](potentials, context)
    if evidence is None:
        is_direct = job.plan.layout.edge_of_factor is None
        return Prepared([(slice(None), potentials)], status, lambda: None, is_direct=is_direct)
    return Prepared([(slice(None), potentials.clamp(evidence))], status, lambda: evidence)


@Operation
def screen(potentials: IsingPotentials, context: Context) -> tuple[IsingPotentials, Tensor]:
    """Zeros in place of each row that is not finite, and ``[B]`` the status that says so."""
    valid = survey[context.engine](potentials).isfinite().all(1) & potentials.offset.isfinite()
    if not (context.engine.is_on_host and valid.all()):
        potentials = potentials.map(lambda tensor: _zero_rows(tensor, valid))
    return potentials, ~valid * int(Status.INVALID_INPUT)


def _from_tables(
    job: Job, context: Context, tables: Tensor, unary: Tensor, evidence: Tensor | None
) -> Prepared:
    structure = job.plan.structure
    valid = (tables < math.inf).all(1) & (_own_states(structure, unary) < math.inf).flatten(1).all(1)
    source, target = job.plan.layout.table_maps
    merged = target.sum(source.take(_zero_rows(tables, valid)))
    offset, own, entries = merged.split([1, unary.shape[1], structure.num_entries], 1)
    unary = _own_states(structure, own + _zero_rows(unary, valid))
    if evidence is not None:
        unary = support.observe(unary, evidence)
    if context.static or unary.isneginf().any() or entries.isneginf().any():
        allowed = support.propagate(structure, unary > -math.inf, entries > -math.inf, context.rounds)
        unary = torch.where(allowed, unary, -math.inf)
        entries = torch.where(support.allowed_entries(structure, allowed), entries, -math.inf)

    gap = _NEGLIGIBLE[unary.dtype] + 10 * (structure.num_variables + structure.num_legs)
    blocks = [
        unary,
        *(entries[:, group.entries].unflatten(1, (len(group), -1)) for group in structure.groups),
    ]
    ceiling, dropped, scaled = offset[:, 0], torch.zeros_like(valid), []
    for block in blocks:
        top = block.detach().amax(2, keepdim=True)
        ceiling = ceiling + top.sum((1, 2))
        block = block - torch.where(top > -math.inf, top, 0.0)
        dropped = dropped | ((block < -gap) & (block > -math.inf)).flatten(1).any(1)
        scaled.append(torch.where(block < -gap, -math.inf, block))
    entries = torch.cat([entries[:, :0], *(block.flatten(1) for block in scaled[1:])], 1)
    potentials: Potentials = (
        TablePotentials.from_log_tables(structure, ceiling, scaled[0], entries, context.rounds)
        if structure.is_binary
        else LabelTables.from_log_weights(structure, ceiling, scaled[0], entries)
    )

    status = ~valid * int(Status.INVALID_INPUT)
    status = flag(status, ceiling.isneginf() | (potentials.offset.isneginf() & ~dropped), Status.IMPOSSIBLE)
    floor = torch.where(dropped, ceiling.detach() - gap / 2, -math.inf)

    if not isinstance(potentials, TablePotentials):  # Its variables stay, with their states ruled out.
        return Prepared([(slice(None), potentials)], status, lambda: None, floor)

    def fixed() -> Tensor:
        allowed = support.propagate(structure, scaled[0] > -math.inf, entries > -math.inf, context.rounds)
        return torch.where(allowed.all(-1), -1, allowed[..., 1].long())

    return Prepared(_by_form(structure, potentials, context), status, fixed, floor)


def _by_form(
    structure: Structure, potentials: TablePotentials, context: Context
) -> list[tuple[Tensor | slice, Potentials]]:
    if context.static or not structure.is_pairwise:
        return [(slice(None), potentials)]
    moderate = (potentials.weights > -_ISING_RANGE[potentials.weights.dtype]).all(1)
    if moderate.all():
        return [(slice(None), potentials.as_ising())]
    soft, hard = moderate.nonzero()[:, 0], (~moderate).nonzero()[:, 0]
    parts: list[tuple[Tensor | slice, Potentials]] = [(hard, potentials.rows(hard))]
    return [*parts, (soft, potentials.rows(soft).as_ising())] if len(soft) else parts


def _zero_rows(tensor: Tensor, keep: Tensor) -> Tensor:
    return torch.where(keep.view(-1, *(1,) * (tensor.dim() - 1)), tensor, 0.0)
