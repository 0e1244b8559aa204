"""The rules by which ``passes.truncate`` picks a column, on lanes. A size is a squared length."""

from typing import Any

from torchloop.kernels.lanes import if_greater, maximum, subroutine
from torchloop.methods.boundary.passes import NOISE

_NOISE_SQUARED = (NOISE * 2.0**-52) ** 2
_LEAST_SIZE = 2.0**-511


@subroutine
def noise_level(size: Any) -> Any:
    """A column that began with this size is only rounding error once it has shrunk to the result."""
    return maximum(size * _NOISE_SQUARED, _LEAST_SIZE)


@subroutine
def merit(size: Any, noise: Any, favour: Any) -> Any:
    """The column with the largest merit is the pivot. Noise has none.

    ``favour`` falls from 1 by ``TIE`` for each column, so that earlier columns win ties.
    """
    return if_greater(size, noise, size * favour, 0.0)


@subroutine
def if_kept(size: Any, best: Any, value: Any) -> Any:
    """``value``, or 0 if the pivot had no merit or lost half its length to the second orthogonalisation."""
    return if_greater(4.0 * size, if_greater(best, 0.0, best, 1e300), value, 0.0)
