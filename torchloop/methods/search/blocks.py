"""Blocks: connected sets of spins that every replica has either as the best state has them, or all flipped.

Good states differ by flips of such blocks. Taking each block as one spin gives a much smaller model, in
which a window reaches much further.
"""

import numpy as np
import torch
from torch import Tensor

from torchloop.methods.search.scores import spins
from torchloop.methods.search.signs import components
from torchloop.planning.structure import Structure
from torchloop.potentials import IsingPotentials, Potentials
from torchloop.support.indexing import IndexMap, select


def block_model(ising: Potentials, best: Tensor, replicas: Tensor) -> tuple[IsingPotentials, IndexMap]:
    """The model of one instance's blocks, and each spin's block. A block that is down stays as in ``best``.

    ``best`` is ``[N, 1, 1]``, and ``replicas`` is ``[N, 1, S]``.
    """
    edges, is_flipped = ising.structure.edges, (replicas ^ best)[:, 0].cpu().numpy()
    block = components(len(best), *edges[np.equal(*is_flipped[edges.T]).all(1)].T)
    between = np.flatnonzero(np.not_equal(*block[edges.T]))
    pairs, pair = np.unique(np.sort(block[edges[between]]), axis=0, return_inverse=True)
    blocks, signs = IndexMap(block, int(block.max()) + 1), spins(best[:, 0].T, ising.fields)
    couplings = ising.weights * select(signs, edges, -1).unflatten(1, (-1, 2)).prod(2)
    model = IsingPotentials(
        Structure(blocks.size, list(map(tuple, pairs.tolist()))),
        torch.zeros_like(ising.offset),
        -blocks.sum(ising.fields * signs),
        IndexMap(pair, len(pairs)).sum(select(couplings, between, -1)),
    )
    return model, blocks
