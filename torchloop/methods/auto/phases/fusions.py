"""Binary models inside a model with many states.

Given a usual state and a *proposal* for another, each variable chooses between its two labels. That choice is
a binary model on the same graph, known as a fusion move. Flipping its spins relabels clusters of variables.
"""

import torch
from torch import Tensor

from torchloop.kernels.memory import tile_rows
from torchloop.methods.base import Context
from torchloop.methods.boundary import BoundaryMPS
from torchloop.methods.boundary.states.walk import guide, likeliest
from torchloop.planning.structure import Structure
from torchloop.potentials import LOG_ZERO, IsingPotentials, LabelTables, Potentials, TablePotentials
from torchloop.support.caching import planned
from torchloop.support.indexing import constant

_RIVALS, _RIVAL_BOND = 3, 4
_MOST_EXCHANGED = 5  # With more labels than this, exchanges are left to the rivals.
_ZERO_DEPTH = 100.0  # A zero counts as this many nats below the least other entry of its table.
_PIN = 20.0  # This field holds the spin of a variable that has no second label to choose.


def most_proposals(structure: Structure) -> int:
    return _RIVALS + 2 * structure.max_states


def without_zeros(potentials: Potentials) -> LabelTables:
    """The same model as tables, in which a very low entry stands for each zero of a factor."""
    structure, weights = potentials.structure, potentials.as_tables().weights
    parts = [weights[:, :0]]
    for group in structure.groups:
        tables = weights[:, group.entries].unflatten(1, (len(group), -1))
        is_zero = tables < LOG_ZERO * 1e-6
        least = tables.masked_fill(is_zero, torch.inf).amin(2, keepdim=True).nan_to_num(posinf=0.0)
        parts.append(tables.where(~is_zero, least - _ZERO_DEPTH).flatten(1))
    return LabelTables(structure, potentials.offset, potentials.fields, torch.cat(parts, 1))


def proposals(model: LabelTables, usual: Tensor, context: Context) -> tuple[Tensor, Tensor]:
    """Different proposals ``[F, N]`` against the ``usual`` states ``[B, N]``, and their instances ``[F]``.

    They are the rivals, each label everywhere, and exchanges: label x becomes ``(d - x) mod K``, which for
    some d swaps any two labels. Where that is no change or is ruled out, the first rival's label stands in.
    """
    count, rivals = model.structure.max_states, _rivals(model, usual, context)
    labels = torch.arange(count, device=usual.device)[:, None]
    named = [labels.expand(len(usual), -1, usual.shape[1])]
    named += [(labels - usual[:, None]) % count] * (count <= _MOST_EXCHANGED)
    every = torch.cat([rivals, *named], 1)
    is_allowed = (model.log_unary > LOG_ZERO * 1e-6).mT.gather(1, every)
    every = every.where(is_allowed & (every != usual[:, None]), rivals[:, :1])
    is_repeat = (every[:, :, None] == every[:, None]).all(3).tril(-1).any(2)
    owners, places = (~is_repeat).nonzero().T
    return every[owners, places], owners


def _rivals(model: LabelTables, usual: Tensor, context: Context) -> Tensor:
    """``[B, R, N]``: each is the likeliest state once the labels of the states before it are ruled out.

    So rivals do not depend on how each variable numbers its labels. A variable keeps its last label.
    """
    method, unary, found = BoundaryMPS(_RIVAL_BOND), model.log_unary, [usual]
    size = tile_rows(unary, method.shapes(model.structure).numbers)
    for _ in range(max(1, min(_RIVALS, model.structure.max_states - 1))):
        rest = unary.scatter(2, found[-1][..., None], LOG_ZERO)
        unary = rest.where((rest > LOG_ZERO * 1e-6).any(2, keepdim=True), unary)
        narrowed = LabelTables(model.structure, model.offset, unary.flatten(1), model.weights)
        tiles = (narrowed.rows(slice(first, first + size)) for first in range(0, len(usual), size))
        found.append(torch.cat([likeliest(guide(tile, method, context)) for tile in tiles], 1).T.long())
    return torch.stack(found[1:], 1)


@planned
def _binary(structure: Structure) -> Structure:
    """The same factors in the same order, on variables with two states."""
    scopes = [tuple(scope) for scope in structure.scopes]
    return Structure(structure.num_variables, scopes, rotation=structure.rotation)


def fused(model: LabelTables, owners: Tensor, choices: Tensor) -> Potentials:
    """The binary models in which each spin picks one of its ``choices`` ``[F, N, 2]``, at the same score."""
    structure, rows = _binary(model.structure), owners[:, None, None]
    variables = torch.arange(structure.num_variables, device=owners.device)[:, None]
    low, high = model.log_unary[rows, variables, choices].unbind(2)
    high = high.where(choices[..., 0] != choices[..., 1], low - 2 * _PIN)
    offset, fields, parts = model.offset[owners] + (low + high).sum(1) / 2, (high - low) / 2, [low[:, :0]]
    for group in model.structure.groups:
        entries = torch.arange(len(group), device=owners.device)[None, :, None]
        for size, slot in zip(group.shape, choices[:, constant(group.scopes, owners)].unbind(2), strict=True):
            entries = (size * entries[..., None] + slot[:, :, None]).flatten(2)
        parts.append(model.weights[rows, group.entries.start + entries].flatten(1))
    weights = torch.cat(parts, 1)
    if not structure.is_pairwise:
        return TablePotentials(structure, offset, fields, weights)
    # A pair's table is a constant, a field on each end, and a coupling.
    signs = weights.new_tensor([[1, -1, -1, 1], [1, -1, 1, -1], [1, 1, -1, -1], [1, 1, 1, 1]])
    terms = weights.unflatten(1, (-1, 4)) @ signs / 4
    fields = fields + structure.legs.sum(terms[..., 1:3].flatten(1))
    return IsingPotentials(structure, offset + terms[..., 0].sum(1), fields, terms[..., 3].contiguous())
