"""The size of every tensor of both passes at one bond, which is the same for all instances."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from torchloop.methods.boundary.plans.spine import Spine
from torchloop.support.caching import planned
from torchloop.support.ragged import run_starts

FORWARD, BACKWARD = 0, 1


@dataclass(frozen=True, eq=False)
class Shapes:
    """Bonds ``[pass, step]``. A step's site is ``[outer, leg, inner]``, with ``inner`` towards the centre.

    The centre is ``[inner, wide, far]`` on the step's wide side, and ``[outer, narrow, far]`` on the other.
    """

    spine: Spine
    outer: np.ndarray
    inner: np.ndarray
    far: np.ndarray

    @cached_property
    def site_sizes(self) -> np.ndarray:
        """Of what the backward pass pushes, and so keeps."""
        return 1.0 * self.spine.leg * self.outer[BACKWARD] * self.inner[BACKWARD] * self.spine.pops

    @cached_property
    def centre_sizes(self) -> np.ndarray:
        """Of the backward pass's centre before it takes each step."""
        near = np.where(self.spine.pops, self.outer[BACKWARD], self.inner[BACKWARD])
        return 1.0 * near * self.spine.carried[1:] * self.far[BACKWARD]

    @cached_property
    def kept(self) -> tuple[np.ndarray, np.ndarray, int]:
        """Where each step's centre and site begin among what the backward pass keeps, and how much that is.

        A push and its pop have the same site.
        """
        sizes = np.stack([self.centre_sizes, self.site_sizes], 1).astype(np.int64)
        centres, sites = run_starts(sizes.ravel()).reshape(-1, 2).T.copy()
        # Sorted by place on a stack, pushes and their pops alternate.
        by_slot = np.argsort(2 * self.spine.site_depths + self.spine.side, kind="stable")
        sites[by_slot[::2]] = sites[by_slot[1::2]]
        return centres, sites, int(sizes.sum())

    @cached_property
    def _block_sizes(self) -> np.ndarray:
        near = np.maximum(self.spine.leg * self.outer, self.inner).max(0) * 1.0
        return near * np.maximum(self.spine.wide, self.spine.narrow) * self.far.max(0)

    @cached_property
    def bond(self) -> int:
        """The largest that occurs."""
        return int(self.inner.max(initial=1))

    @cached_property
    def may_drop_phases(self) -> bool:
        """Whether the bond has no room for one ordered phase for each of many states."""
        return self.spine.largest_leg > max(self.bond, 2)

    @cached_property
    def refines_pivots(self) -> bool:
        """Whether legs are so wide that one column is a poor guess at a matrix's leading direction."""
        return self.spine.largest_leg > 8

    @cached_property
    def site(self) -> int:
        """Room for any one site."""
        return self.spine.largest_leg * self.bond**2

    @cached_property
    def block(self) -> int:
        """Room for any one intermediate result."""
        return int(max(self._block_sizes.max(initial=1), self.site, self.spine.carried.max()))

    @cached_property
    def numbers(self) -> int:
        """Working memory per instance."""
        kept = self.site_sizes.sum() + self.centre_sizes.sum() + 3 * self.spine.starts[-1] + len(self.spine)
        return int(kept) + 2 * (self.spine.width + 1) * (self.site + self.bond**2) + 10 * self.block

    @cached_property
    def work(self) -> int:
        """Roughly the multiplications per instance, with an allowance for each step."""
        return int((6 * self._block_sizes * (self.inner.max(0) + 1) + 100).sum())


@planned
def shapes(spine: Spine, bond: int) -> Shapes:
    """No bond exceeds ``bond``, or the rank that its matrix can have."""
    steps = np.column_stack([spine.pops, spine.side, spine.leg, spine.wide]).tolist()
    bond, found = min(bond, 1 << 24), []
    for direction, ordered in ((FORWARD, steps), (BACKWARD, steps[::-1])):
        stacks, sizes = ([1], [1]), []
        for pops, side, leg, wide in ordered:
            near, far = stacks[side], stacks[1 - side][-1]
            if pops != direction:
                inner = near.pop()
                sizes.append((near[-1], inner, far))
            else:
                sizes.append((near[-1], min(bond, leg * near[-1], wide * far), far))
                near.append(sizes[-1][1])
        found.append(sizes[::-1] if direction == BACKWARD else sizes)
    return Shapes(spine, *np.array(found, dtype=np.int64).reshape(2, -1, 3).transpose(2, 0, 1))
