"""Index arithmetic for runs of different lengths that lie end to end in one array."""

import numpy as np
from numpy.typing import ArrayLike


def run_starts(lengths: np.ndarray) -> np.ndarray:
    return np.cumsum(lengths) - lengths


def run_owners(lengths: ArrayLike) -> np.ndarray:
    """Item -> its run."""
    counts = np.asarray(lengths, np.int64)
    return np.repeat(np.arange(len(counts)), counts)


def ranges(starts: np.ndarray | int, lengths: np.ndarray, step: int = 1) -> np.ndarray:
    """For each start, ``length`` indices from there in steps of ``step``, all end to end."""
    return np.repeat(starts - step * run_starts(lengths), lengths) + step * np.arange(lengths.sum())


def run_items(lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """``(k, j)`` for every ``j < lengths[k]``."""
    return run_owners(lengths), ranges(0, lengths)


def padded_columns(columns: np.ndarray, values: np.ndarray, count: int, padding: int) -> np.ndarray:
    """``[longest, count]``: column c holds, in order, the ``values`` whose entry in ``columns`` is c."""
    lengths, order = np.bincount(columns, minlength=count), np.argsort(columns, kind="stable")
    table = np.full((lengths.max(initial=0), count), padding, np.int64)
    table[ranges(0, lengths), columns[order]] = values[order]
    return table
