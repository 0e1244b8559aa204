"""Exact probabilities by sums in which nothing cancels."""

from collections import Counter
from fractions import Fraction

import numpy as np
import torch


def symptoms(dem):
    """Each whole error's detectors and observables, as sets."""
    found = []
    for error in dem.flattened():
        if error.type == "error":
            found.append(set())
            for target in error.targets_copy():
                found[-1] ^= set() if target.is_separator() else {str(target)}
    return found


def every_shot(dem):
    return np.arange(1 << dem.num_detectors)[:, None] >> np.arange(dem.num_detectors) & 1


def joint(dem, probabilities):
    """P ``[2^observables, 2^detectors]``, built up error by error. Differentiable."""
    probabilities = torch.as_tensor(probabilities, dtype=torch.float64)
    states = torch.arange(1 << dem.num_detectors + dem.num_observables)
    table = (states == 0).double()
    for p, flipped in zip(probabilities, symptoms(dem), strict=True):
        mask = sum(1 << int(name[1:]) + dem.num_detectors * (name[0] == "L") for name in flipped)
        table = (1 - p) * table + p * table[states ^ mask]
    return table.view(-1, 1 << dem.num_detectors)


def exact_classes(dem, shot, probabilities):
    """P(shot, flips) as a fraction for each set of flipped observables that is possible."""
    weights, unit = Counter({frozenset(): 1}), 1
    for p, flipped in zip(probabilities, symptoms(dem), strict=True):
        (fires, whole), before, weights = p.as_integer_ratio(), weights, Counter()
        unit *= whole
        for state, weight in before.items():
            weights[state] += (whole - fires) * weight
            weights[state ^ flipped] += fires * weight
    events = {f"D{k}" for k in np.flatnonzero(shot)}
    return {
        state - events: Fraction(weight, unit)
        for state, weight in weights.items()
        if {name for name in state if name[0] == "D"} == events
    }


def by_transfer(dem, shot, probabilities):
    """ln P(shot, L0) for both values of L0. A detector is an axis from its first error to its last."""
    errors = sorted(
        zip(symptoms(dem), probabilities, strict=True),
        key=lambda error: sorted(int(name[1:]) for name in error[0] if name[0] == "D"),
    )
    last = {name: index for index, (flipped, _) in enumerate(errors) for name in flipped}
    axes, table = ["L0"], np.array([0.0, -np.inf])
    with np.errstate(divide="ignore"):
        for index, (flipped, p) in enumerate(errors):
            for name in flipped - {*axes}:
                axes, table = [*axes, name], np.stack([table, np.full_like(table, -np.inf)], -1)
            moved = np.flip(table, [axes.index(name) for name in flipped])
            table = np.logaddexp(table + np.log1p(-p), moved + np.log(p))
            for name in flipped - {"L0"}:
                if last[name] == index:
                    table = table.take(int(shot[int(name[1:])]), axes.index(name))
                    axes.remove(name)
    return table
