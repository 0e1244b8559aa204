"""The Pfaffian orientation: Kasteleyn's signs, by the paper's Algorithm 1.

A walk round a face collects -1 for each corner that wraps from a node's last half-edge to its first, and for
each edge walked backwards. The orientation makes ``prod signs = -1`` on every face, which is the paper's odd
number of clockwise edges. Every loop that bounds a region then has the sign +1.
"""

from itertools import compress

import numpy as np

from torchloop.planning.faces import Faces, closes_cycle, spanning_forest


def pfaffian_orientation(
    rotations: list[list[int]],
) -> tuple[list[list[int]], list[int], np.ndarray, np.ndarray]:
    """``rotations`` with edge e pointing from 2e to 2e + 1, each half-edge's node, and ``_spin_structures``.

    A spanning tree H of the faces is put right from its leaves. The edges off it form a tree T of the nodes,
    and on a surface 2g handles as well.
    """
    faces, num_edges = Faces(rotations), sum(map(len, rotations)) // 2
    dual_tree = spanning_forest(faces.walks, faces.face)[1]
    spare = set(range(num_edges)).difference(end >> 1 for end in dual_tree.values())

    def tree_of(edges: set[int]) -> dict[int, int]:
        return spanning_forest(
            [[end for end in ends if end >> 1 in edges] for ends in rotations], faces.node
        )[1]

    tree, handles = tree_of(spare), []
    if len(tree) < len(spare):
        handles = _handles(faces, dual_tree, spare)
        tree = tree_of(spare.difference(handles))
    flipped = [0] * num_edges
    for face, to_parent in reversed(dual_tree.items()):
        minus_signs = sum(((end & 1) ^ flipped[end >> 1]) + faces.wraps[end ^ 1] for end in faces.walks[face])
        flipped[to_parent >> 1] = 1 - minus_signs % 2
    cycles = [_fundamental_cycle(edge, tree, faces.node) for edge in handles]
    cuts = [_fundamental_cycle(edge, dual_tree, faces.face) for edge in handles]
    renamed = [end ^ flipped[end >> 1] for end in range(len(faces.node))]
    rotations = [[renamed[end] for end in ends] for ends in rotations]
    node_of = [faces.node[end] for end in renamed]
    return rotations, node_of, *_spin_structures(rotations, node_of, cycles, cuts)


def _handles(faces: Faces, dual_tree: dict[int, int], spare: set[int]) -> list[int]:
    """The ``spare`` edges to leave out of T so that the cuts, which they close in H, are the shortest."""
    depth = [0] * len(faces.walks)
    for face, to_parent in dual_tree.items():
        depth[face] = depth[faces.face[to_parent ^ 1]] + 1
    ranked = sorted(spare, key=lambda edge: -depth[faces.face[2 * edge]] - depth[faces.face[2 * edge + 1]])
    return list(compress(ranked, closes_cycle(faces.node[2 * edge : 2 * edge + 2] for edge in ranked)))


def _fundamental_cycle(edge: int, to_parent: dict[int, int], cell_of: list[int]) -> set[int]:
    cycle = {edge}
    for cell in (cell_of[2 * edge], cell_of[2 * edge + 1]):
        while cell in to_parent:
            cycle ^= {to_parent[cell] >> 1}
            cell = cell_of[to_parent[cell] ^ 1]
    return cycle


def _spin_structures(
    rotations: list[list[int]], node_of: list[int], cycles: list[set[int]], cuts: list[set[int]]
) -> tuple[np.ndarray, np.ndarray]:
    """Edge signs and coefficients of the 4^g Pfaffians.

    An even subgraph's sign q(x) depends only on its homology class x, and twist t multiplies it by
    (-1)^(t.x). The coefficients are the Walsh transform of q, so that every class ends up with +1.
    """
    twists = np.ones((1, len(node_of) // 2))
    walsh: np.ndarray = np.ones((1, 1))
    classes: list[set[int]] = [set()]
    for cycle, cut in zip(cycles, cuts, strict=True):
        signs = np.ones(twists.shape[1])
        signs[list(cut)] = -1
        twists = np.concatenate([twists, twists * signs])
        classes += [edges ^ cycle for edges in classes]
        walsh = np.kron([[1, 1], [1, -1]], walsh)
    class_signs = []
    for edges in classes:
        nodes = {node_of[2 * edge + side] for edge in edges for side in (0, 1)}
        order = [end for node in nodes for end in rotations[node] if end >> 1 in edges]
        class_signs.append(_permutation_sign(order))
    return twists, walsh @ np.array(class_signs) / len(classes)


def _permutation_sign(items: list[int]) -> int:
    """The sign of the permutation that sorts distinct ``items``."""
    order, sign = sorted(range(len(items)), key=items.__getitem__), 1
    for position in range(len(order)):
        while (target := order[position]) != position:
            order[position], order[target] = order[target], target
            sign = -sign
    return sign
