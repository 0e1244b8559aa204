"""ln Z by Pfaffians, for Ising instances whose fields are zero or become couplings to an apex.

Without fields BP's messages are zero, and ``Z = Z_BP z_∅`` holds exactly. The Pfaffian knows nothing of the
parameters that its graph leaves out, so their derivatives are supplied here, or refused.
"""

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from torchloop.errors import TooLargeError
from torchloop.methods.base import Context
from torchloop.methods.bp.bethe import bethe
from torchloop.methods.exact.inner_means import inner_means
from torchloop.methods.exact.plans.apex import COUPLED, DETACHED, IN_FIELD, Apex, find_apex
from torchloop.methods.gradients import KnownGradient
from torchloop.methods.pfaffian.correction import differentiable_correction, is_precise, loop_correction
from torchloop.planning.skew_matrix import skew_matrix
from torchloop.potentials import IsingPotentials, Potentials, beliefs
from torchloop.potentials.survey import survey
from torchloop.sparse.in_place import eliminate
from torchloop.support.curvature import KnownCurvature, KnownResponse
from torchloop.support.indexing import constant, select


def field_free_groups(
    potentials: Potentials, context: Context, one_by_one: bool
) -> Iterator[tuple[Tensor, Apex | None]]:
    """The rows in groups, each with its field-free form, or None where there is none.

    Rows with fields share one face if they can; otherwise, with ``one_by_one``, each pattern gets its own.
    """
    rows = torch.arange(len(potentials), device=potentials.fields.device)
    if not isinstance(potentials, IsingPotentials):
        yield rows, None
        return
    structure, potentials = potentials.structure, potentials.detach()
    has_field = survey[context.engine](potentials)[:, 1] > 0
    for part, with_fields in ((rows[~has_field], False), (rows[has_field], True)):
        if not len(part):
            continue
        if not with_fields and (apex := find_apex(structure, np.full(structure.num_variables, COUPLED))):
            yield part, apex
            continue
        coupled = structure.legs.sum((potentials.weights[part] != 0).int().repeat_interleave(2, 1)) > 0
        roles = torch.where(potentials.fields[part] != 0, IN_FIELD, torch.where(coupled, COUPLED, DETACHED))
        patterns = roles.cpu().numpy()
        apex = find_apex(structure, patterns.max(0))
        if apex is not None or not one_by_one:
            yield part, apex
            continue
        distinct, which = np.unique(patterns, axis=0, return_inverse=True)
        for index, pattern in enumerate(distinct):
            members = torch.from_numpy(which.ravel() == index).to(part.device)
            yield part[members], find_apex(structure, pattern)


def solve_field_free(
    potentials: Potentials, apex: Apex, context: Context, raise_precision: bool
) -> tuple[Tensor, Tensor]:
    """ln Z and whether it can be trusted, each ``[B]``."""
    free, messages = _without_fields(potentials, apex)
    log_z_bp, correlations = bethe[context.engine](free, messages, True)
    if raise_precision:
        sign, log_abs, trusted = loop_correction(free, messages, correlations, context)
    else:
        matrix = skew_matrix(apex.structure)
        sign, log_abs, _ = result = eliminate[context.engine](matrix, correlations)
        trusted = is_precise(matrix, correlations, result, context)
    return log_z_bp + log_abs, trusted & (sign > 0)


def evaluate_field_free(potentials: Potentials, apex: Apex, context: Context, order: int) -> Tensor:
    """ln Z ``[B]``; each derivative up to ``order`` is right, or raises when it is taken."""
    if order > 1 and len(apex.inner):
        raise TooLargeError(_NO_CURVATURE)
    free, messages = _without_fields(potentials, apex)
    log_z = beliefs.bethe(free, messages) + differentiable_correction(free, messages, context, order)
    if len(apex.inner):
        with torch.no_grad():
            means = inner_means(apex, free.weights.detach(), context)
        return KnownGradient.apply(log_z, select(potentials.fields, apex.inner, -1), means)
    # These parameters are zero and a spin flip reverses them, so derivatives of first order in them vanish.
    odd = torch.cat([potentials.weights, potentials.fields], 1)[:, constant(apex.odd, log_z)]
    return log_z + KnownCurvature.apply(odd, _refuse_curvature)


def _without_fields(potentials: Potentials, apex: Apex) -> tuple[IsingPotentials, Tensor]:
    """The same Z on the apex's structure, and BP's fixed point there."""
    structure, like = apex.structure, potentials.fields
    couplings = potentials.weights
    if structure is not potentials.structure:
        couplings = select(torch.cat([couplings, potentials.fields], 1), apex.sources, -1)
    offset = potentials.offset - math.log(2) * bool(apex.num_fields)
    free = IsingPotentials(structure, offset, like.new_zeros(len(like), structure.num_variables), couplings)
    return free, like.new_zeros(len(like), structure.num_legs)


_NO_CURVATURE = (
    "`plan` is too wide for variable elimination, so Exact() used Pfaffians. They give no second derivative "
    "in a field that is zero, and none at all when fields lie on a face. Differentiate twice in the "
    "couplings of a model without fields, raise `max_bytes`, or use PfaffianPairs()."
)


def _refuse_curvature(direction: Tensor) -> Tensor:
    if direction.any():
        raise TooLargeError(_NO_CURVATURE)
    return KnownResponse.apply(direction, _refuse_curvature)
