"""Exact inference on many rings of spins of different lengths at once."""

import numpy as np
import torch
from torch import Tensor

from torchloop.support.indexing import constant
from torchloop.support.ragged import run_items, run_starts


class Rings:
    """Rings of ``lengths``, packed: all first spins, longest ring first, then all second spins, and so on.

    ``ring`` and ``position`` say whose spin each packed slot is, and ``previous`` where its predecessor is.
    """

    def __init__(self, lengths: np.ndarray) -> None:
        order = np.argsort(-lengths, kind="stable")
        counts = len(lengths) - np.bincount(lengths).cumsum()[:-1]
        starts, self.counts = run_starts(counts), counts.tolist()
        self.position, rank = run_items(counts)
        self.ring = order[rank]
        length = lengths[self.ring]
        self.previous = starts[(self.position - 1) % length] + rank
        self.is_last = self.position == length - 1
        self._mirrored = starts[length - 1 - self.position] + rank

    def pair_weights(self, fields: Tensor, couplings: Tensor) -> Tensor:
        """``[2, 2, slots]``: the unnormalised log-marginal of each spin and the next.

        Slot t contributes ``exp(fields_t s_t + couplings_t s_t s_t+1)`` to its ring.
        """
        low, high = couplings - fields, couplings + fields
        links = torch.stack([low, -high, -low, high]).unflatten(0, (2, 2))
        mirrored = constant(self._mirrored, links)
        # One pass multiplies the links from each ring's start and, transposed, from its end.
        both = torch.stack([links, links.transpose(0, 1)[..., mirrored]], 2).split(self.counts, -1)
        identity = torch.eye(2, dtype=links.dtype, device=links.device).log()
        products = [identity[..., None, None].expand_as(both[0])]
        for link, count in zip(both, self.counts[1:], strict=False):
            products.append(_log_product(products[-1][..., :count], link[..., :count]))
        before, after = torch.cat(products, -1).unbind(2)
        return links + _log_product(before.transpose(0, 1), after[..., mirrored])


def _log_product(left: Tensor, right: Tensor) -> Tensor:
    """The product of 2x2 matrices held as logarithms in the first two dimensions."""
    return torch.logaddexp(left[:, :1] + right[:1], left[:, 1:] + right[1:])
