"""The best of all the moves in which each variable of a window keeps its state or takes a proposed one.

With ``y`` 1 for the variables that move, the gain in score is a polynomial in ``y``. Its terms join only
variables that are a few steps apart in their window, so the Viterbi algorithm finds its maximum.
"""

import torch
from torch import Tensor

from torchloop.kernels.memory import cache_rows
from torchloop.methods.search.scores import factor_scores, unary_gains
from torchloop.methods.search.window_plan import Windows, corners
from torchloop.potentials import Potentials
from torchloop.support.indexing import constant, select

_CACHE_BYTES = 1 << 20


def best_move(
    potentials: Potentials, windows: Windows, states: Tensor, proposed: Tensor, noise: Tensor | float = 0.0
) -> Tensor:
    """New states ``[N, B, S]``. ``noise`` is added to what each variable gains by moving."""
    terms = select(_coefficients(potentials, states, proposed, noise), windows.terms, 0)
    products = constant(windows.products, terms)
    by_step = terms.new_zeros(windows.steps * products.shape[1] * windows.lanes, *states.shape[1:])
    by_step.index_copy_(0, constant(windows.targets, terms), windows.sums.sum(terms, 0))
    by_step = by_step.view(windows.steps, products.shape[1], -1)
    size = cache_rows(terms, 4 * len(products), _CACHE_BYTES)
    moves = torch.cat([_viterbi(part, products) for part in by_step.split(size, 2)], 1)
    moves = moves.view(-1, *states.shape[1:])
    return proposed.where(select(torch.cat([moves, torch.zeros_like(moves[:1])]), windows.places, 0), states)


def _coefficients(potentials: Potentials, states: Tensor, proposed: Tensor, noise: Tensor | float) -> Tensor:
    """``[terms, B, S]``: those of the polynomial, found from each factor's values by taking differences."""
    found = [unary_gains(potentials, states, proposed) + noise]
    both = torch.stack([states, proposed])
    for group in potentials.structure.groups:
        ends, shape = both[:, constant(group.scopes, states).T].unbind(1), corners(group)
        slots = [
            end[:choices].view(choices, *(1,) * (group.arity - 1 - slot), *end.shape[1:])
            for slot, (end, choices) in enumerate(zip(ends, shape, strict=True))
        ]
        values = factor_scores(potentials, group, slots)
        for slot, choices in enumerate(shape):
            if choices == 2:
                values.select(slot, 1).sub_(values.select(slot, 0))
        found.append(values.flatten(0, group.arity))
    return torch.cat(found)


def _viterbi(coefficients: Tensor, products: Tensor) -> Tensor:
    """Which variables move, ``[steps, lanes]``, from ``coefficients`` ``[steps, products, lanes]``."""
    (steps, _, lanes), size = coefficients.shape, len(products)
    # These are the best gains for each choice in the last few steps, with the oldest in the lowest bit.
    gains, spare = (coefficients.new_zeros(2, size, lanes) for _ in range(2))
    views = [(*each, *each.view(size, 2, lanes).unbind(1)) for each in (gains, spare)]
    oldest_moves = coefficients.new_empty(steps, size, lanes, dtype=torch.bool)
    for step, (own, choices) in enumerate(zip(coefficients, oldest_moves, strict=True)):
        (staying, moving, without_oldest, with_oldest), following = views[step % 2], views[1 - step % 2][0]
        torch.addmm(staying, products, own, out=moving)
        torch.gt(with_oldest, without_oldest, out=choices)
        torch.maximum(with_oldest, without_oldest, out=following)
    path = [views[steps % 2][0].argmax(0, keepdim=True)]
    for choices in reversed(oldest_moves[1:].unbind()):
        path.append(torch.add(choices.gather(0, path[-1]), path[-1], alpha=2) & size - 1)
    return torch.cat(path[::-1]) >= size // 2
