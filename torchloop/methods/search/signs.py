"""Spins that agree or differ along each edge as told."""

import numpy as np


def satisfying_states(count: int, edges: np.ndarray, differ: np.ndarray) -> np.ndarray | None:
    """Boolean ``[count]`` that differs exactly on the ``edges`` ``[E, 2]`` so marked; None if none does."""
    if not differ.any():
        return np.zeros(count, bool)
    down, up = state_components(count, edges, differ).T
    return None if (down == up).any() else up < down


def state_components(count: int, edges: np.ndarray, differ: np.ndarray) -> np.ndarray:
    """``[count, 2]``: the component of each state of each variable, when those that go together are joined.

    A variable's two states share a component when it is connected to a cycle with an odd number of marks.
    """
    first, second = 2 * edges[:, 0], 2 * edges[:, 1] + differ
    ends = np.concatenate([first, first ^ 1]), np.concatenate([second, second ^ 1])
    return components(2 * count, *ends).reshape(-1, 2)


def components(count: int, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """``[count]``: each node's component, when ``first[k]`` is joined to ``second[k]``."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    graph = coo_array((np.ones(len(first)), (first, second)), shape=(count, count))
    return connected_components(graph, directed=False)[1]
