"""The variables of an elimination, in sets that can be decided together once all later sets are."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torchloop.methods.exact.plans.contractions import contractions
from torchloop.methods.exact.plans.peeling import peel
from torchloop.planning.layout import Scope
from torchloop.planning.structure import Structure
from torchloop.support.caching import planned
from torchloop.support.ragged import run_starts


class Stage(NamedTuple):
    """Each variable has a table on its parents, which are eliminated later. The tables lie end to end."""

    variables: np.ndarray  # [V]
    parents: np.ndarray  # [most parents, V]
    strides: np.ndarray  # [most parents, V, 1, 1]; 0 for padding
    starts: np.ndarray  # [V, 1, 1]
    entries: int


@planned
def stages(structure: Structure) -> list[Stage]:
    """In the order of elimination: a round of peeling each, then one for each variable of the core."""
    rounds, core = peel(structure)
    steps = contractions(structure, False).steps if core.adjacency else []
    buckets = [[step.scope + step.summed] for step in steps if step.summed]
    sizes = np.array(structure.sizes)
    return [_stage(each, sizes) for each in (*(peeled.scopes for peeled in rounds), *buckets)]


def _stage(buckets: Sequence[Scope], sizes: np.ndarray) -> Stage:
    """Each of ``buckets`` lists a variable's parents, and then the variable."""
    counts = np.array([len(scope) - 1 for scope in buckets])
    padded = [[*scope[-2::-1], *[0] * (counts.max() + 1 - len(scope))] for scope in buckets]
    parents, is_used = np.array(padded, np.int64).T.copy(), np.arange(counts.max())[:, None] < counts
    radices = np.where(is_used, sizes[parents], 1)
    return Stage(
        np.array([scope[-1] for scope in buckets]),
        parents,
        (is_used * radices.cumprod(0) // radices)[..., None, None],
        run_starts(radices.prod(0))[:, None, None],
        int(radices.prod(0).sum()),
    )
