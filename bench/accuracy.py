"""Does ``ok`` mean what ``Auto(max_error=...)`` promises?

    python -m bench.accuracy [--only PART] [--scale X] [--seed N] [--json FILE]

The parts are families from warm to frozen, traps built to fool the sweeps, a search for failures, and
families and traps with three and five states. Auto may not eliminate. Marginals are checked too, to ten
times the error.
"""

import argparse
import sys
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path

import torch

import torchloop
from bench import label_families, traps
from bench.climb import climb
from bench.families import all_families
from bench.measure import Report
from bench.without import WithoutCheck, WithoutElimination

MAX_ERRORS = (1e-2, 1e-6)
_TRAP_WORK = 1 << 29  # bond 24 on the widest lattice
_LABEL_WORK = 1 << 31
_CHAINS, _STEPS, _CLIMBED_SIDE = 32, 100, 12

Part = Iterator[tuple[str, Iterable[traps.Trap], tuple[float, ...], int | None]]


def families(scale: float, seed: int) -> Part:
    for name, model in all_families(round(640 * scale), seed):
        yield name, [traps.eliminated(model)], MAX_ERRORS, None


def built_to_fool(scale: float, seed: int) -> Part:
    sizes = [(kind, 28, 4) for kind in (traps.soft, traps.rigid, traps.hard)]
    sizes += [(kind, 16, 16) for kind in (traps.soft, traps.observed, traps.plaquettes, traps.noisy)]
    sizes += [(traps.eight_connected, 16, 8), (traps.mild, 14, 64), (traps.noisy, 12, 256)]
    for kind, side, count in sizes:
        batches = (
            traps.traps(kind, shape, side, max(1, round(count * scale)), seed) for shape in traps.SHAPES
        )
        name = f"{kind.__name__.replace('_', '-')}, {side}×{side}"
        yield name, (trap for batch in batches for trap in batch), MAX_ERRORS, _TRAP_WORK


def search(scale: float, seed: int) -> Part:
    """A chain keeps a model on which it wins, so every tenth step is enough to judge."""
    steps = 10 * max(1, round(_STEPS * scale / 10))
    for max_error in MAX_ERRORS:
        reached = list(climb(_CLIMBED_SIDE, max_error, _CHAINS, steps, seed, _TRAP_WORK))[9::10]
        yield (
            f"best of {4 * _CHAINS * steps:,} tried",
            map(traps.eliminated, reached),
            (max_error,),
            _TRAP_WORK,
        )


def many_states(scale: float, seed: int) -> Part:
    for states in label_families.SIDES:
        for name, trap in label_families.families(states, max(2, round(64 * scale)), seed):
            yield f"{states}: {name}", [trap], MAX_ERRORS, _LABEL_WORK
        for name, batches in label_families.rings(states, max(1, round(8 * scale)), seed):
            yield f"{states}: {name}", batches, MAX_ERRORS, _LABEL_WORK


def judge(trap: traps.Trap, max_error: float, work: int | None) -> Counter:
    """How many instances there are of each kind. The "fooled" are ``ok`` and wrong without the check."""
    plain = torchloop.log_partition(trap.model, WithoutCheck(max_error, work), on_failure="ignore")
    found = torchloop.marginals(trap.model, WithoutElimination(max_error, work), on_failure="ignore")
    is_possible = trap.log_z > -torch.inf
    is_off = ~((found.result.log_z - trap.log_z).abs() <= max_error)
    is_fooled = plain.ok & ~((plain.log_z - trap.log_z).abs() <= max_error)
    chances = found.variables if trap.marginals.dim() == 2 else found.probabilities
    masks = {
        "possible": is_possible,
        "flagged unchecked": is_possible & ~plain.ok,
        "flagged": is_possible & ~found.ok,
        "and off": is_possible & ~found.ok & is_off,
        "fooled": is_fooled,
        "repaired": is_fooled & found.ok & ~is_off,
        "wrong": (found.ok & is_off) | (is_possible & (found.status == torchloop.Status.IMPOSSIBLE)),
        "wrong marginal": found.ok & ((chances - trap.marginals).abs().flatten(1).amax(1) > 10 * max_error),
    }
    return Counter({key: int(mask.sum()) for key, mask in masks.items()})


_PARTS = {"families": families, "traps": built_to_fool, "search": search, "labels": many_states}
_COLUMNS = (
    "possible",
    "flagged unchecked",
    "flagged",
    "and off",
    "fooled",
    "repaired",
    "wrong",
    "wrong marginal",
)


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m bench.accuracy", description=__doc__.splitlines()[0])
    parser.add_argument("--only", choices=_PARTS)
    parser.add_argument("--scale", type=float, default=1.0, help="of the number of instances")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--json", type=Path, metavar="FILE")
    options, report = parser.parse_args(), Report()

    def show(name: str, max_error: float, counts: Counter) -> None:
        cells = "".join(f"{counts[key]:{len(key) + 2}}" for key in _COLUMNS)
        report.row(f"{name:24}{max_error:9.0e}{cells}", family=name, max_error=max_error, **counts)

    for part in [options.only] if options.only else _PARTS:
        print(f"{part:24}max_error  " + "  ".join(_COLUMNS))
        totals = {max_error: Counter() for max_error in MAX_ERRORS}
        for name, given, max_errors, work in _PARTS[part](options.scale, options.seed):
            batches = list(given)
            for max_error in max_errors:
                counts = sum((judge(trap, max_error, work) for trap in batches), Counter())
                totals[max_error] += counts
                show(name, max_error, counts)
        for max_error, counts in totals.items():
            show(f"all {part}", max_error, counts)
            for key in ("wrong", "wrong marginal"):
                report.target(f"{part}: ok and {key} at {max_error:.0e}", counts[key], most=0)
            if part == "families":
                rise = 100 * (counts["flagged"] - counts["flagged unchecked"]) / counts["possible"]
                report.target(
                    f"points that the check adds to the share flagged at {max_error:.0e}", rise, most=1
                )
    return report.finish(options.json)


if __name__ == "__main__":
    sys.exit(main())
