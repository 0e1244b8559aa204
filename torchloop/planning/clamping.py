"""Which variables to clamp."""

import numpy as np

from torchloop.planning.structure import Structure
from torchloop.support.caching import planned
from torchloop.support.ragged import run_owners


@planned
def variables_to_clamp(structure: Structure, count: int, given: tuple[int, ...]) -> np.ndarray:
    """``given``, then up to ``count`` more: well connected, on loops, and spread over the graph.

    Each is the variable that random walks from the loops revisit most before a clamped variable absorbs them.
    """
    chosen, neighbours = list(given), structure.neighbours
    tails = run_owners([len(others) for others in neighbours])
    heads = np.array([other for others in neighbours for other in others], dtype=np.int64)
    free = np.ones(len(neighbours))
    free[chosen] = 0
    for _ in range(min(count, int(free.sum()))):
        degree = np.bincount(tails, free[heads], len(free)) * free
        score = degree
        for _ in range(8):
            score = (
                degree / np.maximum(degree.max(), 1) * (score + np.bincount(tails, score[heads], len(free)))
            )
            score /= max(score.max(), 1e-300)
        chosen.append(int((score + free).argmax()))
        free[chosen[-1]] = 0
    return np.array(chosen, dtype=np.int64)
