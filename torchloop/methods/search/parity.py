"""A best state by listing, when the zeros of the tables are parity checks that few states pass.

A *parity check* says that an even, or an odd, number of some variables are 1. Such checks defeat both local
moves and integer programs, but they are linear equations modulo 2, which Gaussian elimination solves.
"""

import numpy as np
import torch

from torchloop.methods.search.scores import is_zero, score
from torchloop.potentials import Potentials

MOST_VARIABLES = 1 << 12
# The most look-ups for listing one instance's states, and for one batch of those states.
_MOST_WORK, _WORK_AT_ONCE = 1 << 24, 1 << 20


def best_by_listing(potentials: Potentials) -> np.ndarray | None:
    """For one instance on the host: a best state ``[N]``, or None if too many states pass its checks."""
    count = potentials.structure.num_variables
    work, checks = count + potentials.structure.num_legs, _checks(potentials)
    most_free = (_MOST_WORK // work).bit_length() - 1
    if count - len(checks) > most_free:
        return None
    solved = _solved(checks)
    if 0 in solved:  # The checks contradict each other, so every state is as impossible as this one.
        return np.zeros(count, bool)
    free = [bit for bit in range(1, count + 1) if bit not in solved]
    if len(free) > most_free:
        return None
    # Each variable is the sum, modulo 2, of a constant and some free variables.
    sums = np.array(
        [[solved.get(own, 1 << own) >> bit & 1 for bit in (0, *free)] for own in range(1, count + 1)]
    )
    found, size = [], max(1, _WORK_AT_ONCE // work)
    for first in range(0, 1 << len(free), size):
        numbers = np.arange(first, min(first + size, 1 << len(free)))
        states = sums @ ((2 * numbers + 1) >> np.arange(len(free) + 1)[:, None] & 1) & 1 == 1
        top, place = score(potentials, torch.from_numpy(states)[:, None])[0].max(0)
        found.append((float(top), states[:, int(place)].copy()))
    return max(found, key=lambda pair: pair[0])[1]


def _checks(potentials: Potentials) -> list[int]:
    """Each as an integer: bit 0 is the parity, and bit i + 1 says whether variable i takes part.

    A variable that no table depends on, such as an observed one, gets a check that holds it with its field.
    """
    checks, matters = list[int](), np.zeros(potentials.structure.num_variables, bool)
    for group in potentials.structure.groups:
        tables = potentials.weights[0, group.entries].numpy().reshape(-1, *group.shape)
        # After this Walsh transform, an entry counts the possible states that are even, less the odd ones.
        counts = (~is_zero(potentials))[0, group.entries].numpy().reshape(tables.shape).astype(np.int64)
        for axis, variables in enumerate(group.scopes.T, 1):
            down, up = np.split(counts, 2, axis)
            counts = np.concatenate([down + up, down - up], axis)
            matters[variables[np.diff(tables, axis=axis).reshape(len(group), -1).any(1)]] = True
        totals = counts.reshape(len(group), -1)[:, 0].reshape(-1, *(1,) * group.arity)
        for factor, *takes_part in np.argwhere(np.abs(counts) == totals).tolist():
            if members := group.scopes[factor][np.array(takes_part, bool)].tolist():
                checks.append(sum(2 << member for member in members) + int(counts[factor, *takes_part] < 0))
    is_up = (potentials.fields[0] > 0).tolist()
    return checks + [2 << variable | is_up[variable] for variable in np.flatnonzero(~matters).tolist()]


def _solved(checks: list[int]) -> dict[int, int]:
    """The reduced row echelon form: each check by its highest bit, which no other check has."""
    solved: dict[int, int] = {}
    for check in checks:
        while (highest := check.bit_length() - 1) in solved:
            check ^= solved[highest]
        if check:
            solved[highest] = check
    done = 0
    for highest in sorted(solved):
        while lower := solved[highest] & done:
            solved[highest] ^= solved[lower.bit_length() - 1]
        done |= 1 << highest
    return solved
