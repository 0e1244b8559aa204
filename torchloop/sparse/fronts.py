"""A static multifrontal elimination, shared by the Pfaffian and by BP's linear systems.

The matrix is a sum of small dense elements. A merge tree joins them; at each merge a dense front adds up its
parts, eliminates the rows that nothing outside it touches, and hands the rest to its parent.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from torchloop.sparse.dissection import merge_tree
from torchloop.support.ragged import run_owners, run_starts


@dataclass(frozen=True, eq=False)
class Fronts:
    """Fronts in post-order. A front's rows are in elimination order, so its pivots come first."""

    num_rows: int
    sizes: np.ndarray  # [fronts]
    pivots: np.ndarray  # [fronts] rows eliminated
    children: np.ndarray  # [fronts, 2] fronts, or -1
    parents: np.ndarray  # [fronts], -1 for the root
    row_starts: np.ndarray  # [fronts + 1] into rows and lifts
    rows: np.ndarray  # each front's rows of the matrix
    lifts: np.ndarray  # each front row's position in the parent front, or -1
    entry_starts: np.ndarray  # [fronts + 1] into the three arrays below
    entry_ids: np.ndarray  # which of the caller's entries
    entry_rows: np.ndarray  # position in the front
    entry_columns: np.ndarray

    def __len__(self) -> int:
        return len(self.sizes)

    @cached_property
    def max_size(self) -> int:
        return int(self.sizes.max(initial=0))

    @cached_property
    def boundaries(self) -> np.ndarray:
        """How many rows each front hands to its parent."""
        return self.sizes - self.pivots

    def lifted(self, child: np.ndarray, row: np.ndarray) -> np.ndarray:
        """The position in its parent of a ``child``'s boundary ``row``."""
        return self.lifts[self.row_starts[child] + self.pivots[child] + row]

    def entry_fronts(self) -> np.ndarray:
        return run_owners(np.diff(self.entry_starts))

    @cached_property
    def mirrored_entries(self) -> np.ndarray:
        """For a system with a border: the order in which the other entries make the matrix's transpose."""
        owner = self.entry_fronts()
        inner = self.entry_columns < self.sizes[owner] - 1
        ids, rows, columns = self.entry_ids[inner], self.entry_rows[inner], self.entry_columns[inner]
        order = np.empty_like(ids)
        order[ids[np.lexsort((columns, rows, owner[inner]))]] = ids[np.lexsort((rows, columns, owner[inner]))]
        return order

    @cached_property
    def stack_layout(self) -> tuple[np.ndarray, int]:
        """The square fronts' offsets, and their total size. Fronts of one depth take turns in two slots."""
        slots = [0] * len(self)
        for front, children in reversed(list(enumerate(self.children.tolist()))):
            for side, child in enumerate(children):
                if child >= 0:
                    slots[child] = (slots[front] | 1) + 1 + side
        room = np.zeros(max(slots, default=0) + 1, np.int64)
        np.maximum.at(room, slots, self.sizes**2)
        return run_starts(room)[slots], int(room.sum())


def plan_fronts(
    neighbours: list[list[int]],
    elements: list[list[int]],
    entries: np.ndarray,
    *,
    num_rows: int,
    block: int,
    border: bool = False,
    held: Sequence[int] = (),
) -> Fronts:
    """Plan the elimination of rows ``block * k ... block * k + block - 1`` together, for every ``k``.

    Args:
        neighbours: the graph to dissect, over elements.
        elements: each element's rows.
        entries: ``[3, count]``, the element, row and column of each stored entry.
        border: every front also carries the row ``num_rows``, which is never eliminated.
        held: rows that wait for one more front, above all the others, where they come in this order.
    """
    count = len(elements)
    merges = merge_tree(neighbours) if count != 1 else [(0, -1)]
    if held:
        merges.append((count + len(merges) - 1, -1))
    holders = np.bincount([row // block for rows in elements for row in rows], minlength=1).tolist()
    open_rows = {node: dict.fromkeys(rows, 1) for node, rows in enumerate(elements)}
    open_rows[-1] = {}
    front_of_element = np.zeros(count, np.int64)
    rank, eliminated = [num_rows] * (num_rows + 1), 0
    front_rows, pivots, waiting = [], [], set(held)
    for front, parts in enumerate(merges):
        seen = open_rows.pop(parts[0])
        for row, times in open_rows.pop(parts[1]).items():
            seen[row] = seen.get(row, 0) + times
        for part in parts:
            if 0 <= part < count:
                front_of_element[part] = front
        front_rows.append([*seen, num_rows] if border else list(seen))
        if block == 1:
            closed = [row for row, times in seen.items() if times == holders[row]]
        else:
            closed = [end for row in seen if not row & 1 and row + 1 in seen for end in (row, row + 1)]
        if waiting:
            closed = [row for row in closed if row not in waiting] if front < len(merges) - 1 else list(held)
        for row in closed:
            rank[row], eliminated = eliminated, eliminated + 1
            del seen[row]
        pivots.append(len(closed))
        open_rows[count + front] = seen

    sizes = np.array([len(rows) for rows in front_rows], dtype=np.int64)
    row_starts = np.concatenate([[0], np.cumsum(sizes)])
    owner = run_owners(sizes)
    rows, ranks = np.array([row for rows in front_rows for row in rows], dtype=np.int64), np.array(rank)
    keys = owner * (num_rows + 1) + ranks[rows]
    order = np.argsort(keys)
    keys, rows = keys[order], rows[order]

    def position(fronts: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return np.searchsorted(keys, fronts * (num_rows + 1) + ranks[rows]) - row_starts[fronts]

    children = np.maximum(np.array(merges, dtype=np.int64).reshape(-1, 2) - count, -1)
    parent = np.full(len(merges) + 1, -1)
    parent[children] = np.arange(len(merges))[:, None]
    pivot_counts = np.array(pivots, dtype=np.int64)
    handed_on = (np.arange(len(rows)) - row_starts[owner] >= pivot_counts[owner]) & (parent[owner] >= 0)
    lifts = np.where(handed_on, position(np.maximum(parent[owner], 0), rows), -1)
    entry_ids = np.argsort(front_of_element[entries[0]], kind="stable")
    element, row_of_entry, column_of_entry = entries[:, entry_ids]
    entry_front = front_of_element[element]
    return Fronts(
        num_rows=num_rows,
        sizes=sizes,
        pivots=pivot_counts,
        children=children,
        parents=parent[:-1],
        row_starts=row_starts,
        rows=rows,
        lifts=lifts,
        entry_starts=np.searchsorted(entry_front, np.arange(len(merges) + 1)),
        entry_ids=entry_ids,
        entry_rows=position(entry_front, row_of_entry),
        entry_columns=position(entry_front, column_of_entry),
    )
