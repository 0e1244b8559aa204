"""A spine that also carries derivatives along some directions.

The carried index gains a last part: the set, as bits, of the directions that have been applied so far.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from torchloop.methods.boundary.plans.spine import Spine
from torchloop.support.caching import planned
from torchloop.support.indexing import IndexMap


class TangentSpine(NamedTuple):
    spine: Spine
    sources: IndexMap  # its entry -> (the set that it applies, the plain entry), or one more bin for a zero


@planned
def with_tangents(spine: Spine, directions: int) -> TangentSpine:
    sets, count = 1 << directions, spine.starts[-1]
    wider = replace(spine, carried=spine.carried * sets)
    step = wider.step_of_entry.index
    row, column = np.divmod(np.arange(len(step)) - wider.starts[step], wider.narrow[step])
    entry = spine.starts[step] + row // sets * spine.narrow[step] + column // sets
    before, after = np.where(spine.pops[step], [row, column], [column, row]) % sets
    sources = np.where(before & ~after, sets * count, (after ^ before) * count + entry)
    return TangentSpine(wider, IndexMap(sources, sets * count + 1))
