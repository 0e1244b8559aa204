"""The N x N system, with the graph's own pattern, behind Newton steps and gradients."""

import numpy as np

from torchloop.planning.structure import Structure
from torchloop.sparse.fronts import Fronts, plan_fronts
from torchloop.support.caching import planned

_HUB_DEGREE = 16


@planned
def linear_system(structure: Structure) -> Fronts:
    """Fronts for ``(I + M) x = b``, with ``b`` as the border column.

    The entries are each factor's block of M, row-major in scope order, and then ``b``.
    """
    count, degrees = structure.num_variables, structure.degrees
    # A factor joins the element of its variable of least degree, so no element grows with a hub.
    listed = []
    for group in structure.groups:
        scopes, arity = group.scopes, group.arity
        owner = scopes[np.arange(len(group)), (degrees[scopes] * count + scopes).argmin(1)]
        listed.append(
            np.stack(
                [np.repeat(owner, arity * arity), np.repeat(scopes, arity), np.tile(scopes, arity).ravel()]
            )
        )
    variables = np.arange(count)
    entries = np.concatenate([*listed, np.stack([variables, variables, np.full(count, count)])], axis=1)
    elements: list[list[int]] = [[] for _ in range(count)]
    for key in np.unique(entries[0] * count + entries[1]).tolist():
        elements[key // count].append(key % count)
    # A hub is eliminated late whatever the cuts are, and would only hide the graph's geometry.
    is_hub = (degrees > _HUB_DEGREE).tolist()
    neighbours = [
        [] if is_hub[variable] else [other for other in others if not is_hub[other]]
        for variable, others in enumerate(structure.neighbours)
    ]
    return plan_fronts(neighbours, elements, entries, num_rows=count, block=1, border=True)


@planned
def probe(structure: Structure) -> np.ndarray:
    """Positive messages with no pattern, which have a share of every mode of the Jacobian."""
    return np.random.default_rng(0).uniform(0.1, 1, structure.num_messages)
