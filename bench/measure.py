"""What the benchmarks share: instances, a clock, and a verdict on each target."""

import json
import math
import platform
import resource
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import torch

import torchloop
from torchloop.generators import random_ising

Pairwise = TypeVar("Pairwise", torchloop.Ising, torchloop.Potts)


def instances(plan: torchloop.Plan, count: int, device: str = "cpu", **options: Any) -> torchloop.Ising:
    """Seeded float64 instances, by default mixed couplings at β = 1, Θ = 0.1."""
    model = random_ising(plan, (count,), generator=torch.Generator().manual_seed(0), **options)
    return torchloop.Ising(plan, model.couplings.to(device), model.fields.to(device))


def first(model: Pairwise, count: int) -> Pairwise:
    return type(model)(model.plan, model.couplings[:count], model.fields[:count])


def delaunay_edges(count: int) -> np.ndarray:
    """The triangulation of uniform random points in a square."""
    from scipy.spatial import Delaunay

    triangles = Delaunay(np.random.default_rng(0).random((count, 2))).simplices
    return np.unique(np.sort(triangles[:, [0, 1, 1, 2, 0, 2]].reshape(-1, 2)), axis=0)


def best_time(run: Callable[[], Any], repeats: int = 3, warm_up: bool = True) -> tuple[float, Any]:
    """The least wall time of ``repeats`` calls, and what the last one returned."""
    times = []
    for _ in range(repeats + warm_up):
        began = time.perf_counter()
        result = run()
        if torch.cuda.is_available():
            torch.cuda.synchronize()
        times.append(time.perf_counter() - began)
    return min(times[warm_up:]), result


def in_turns(runs: dict[Any, Callable[[], Any]], repeats: int) -> dict[Any, tuple[float, Any]]:
    """``best_time`` of each run. They take turns, so that a drift in the machine's speed falls on all."""
    found = {name: (math.inf, run()) for name, run in runs.items()}
    for _ in range(repeats):
        for name, run in runs.items():
            seconds, result = best_time(run, 1, warm_up=False)
            found[name] = min(seconds, found[name][0]), result
    return found


def tiles(model: Pairwise, size: int) -> list[Pairwise]:
    parts = zip(model.couplings.split(size), model.fields.split(size), strict=True)
    return [type(model)(model.plan, *part) for part in parts]


def best_tile(run: Callable[[Pairwise], Any], model: Pairwise) -> int:
    """The number of instances a call at which ``run`` is quickest, which depends on the caches."""
    parts = {len(part.fields): part for part in (first(model, 2 << doubling) for doubling in range(10))}
    timed = in_turns({size: partial(run, part) for size, part in parts.items()}, 1)
    return min(parts, key=lambda size: timed[size][0] / size)


def median_error(log_z: Any, exact: torch.Tensor) -> float:
    """Of |ln Z / exact - 1|, over the instances that both have. A NaN counts as an infinite error."""
    found = torch.as_tensor(log_z, dtype=exact.dtype).cpu()[: len(exact)]
    return (found / exact[: len(found)].cpu() - 1).abs().nan_to_num(math.inf).median().item()


def peak_growth(run: Callable[[], Any]) -> int:
    """Bytes by which ``run`` raises this process's peak memory: use a fresh process."""
    unit = 1 if sys.platform == "darwin" else 1024
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    run()
    return unit * (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before)


class Report:
    """Prints figures and targets as they come, and keeps them for ``--json``."""

    def __init__(self) -> None:
        machine = {
            "machine": platform.machine(),
            "torch": torch.__version__,
            "threads": torch.get_num_threads(),
        }
        self.data: dict[str, Any] = {"format_version": 1, **machine, "rows": [], "targets": []}

    def row(self, text: str, **figures: Any) -> None:
        print(text, flush=True)
        self.data["rows"].append(figures)

    def target(
        self, name: str, value: float, *, least: float | None = None, most: float | None = None
    ) -> None:
        met = (least is None or value >= least) and (most is None or value <= most)
        bound = f"at least {least:g}" if most is None else f"at most {most:g}"
        print(f"{'met   ' if met else 'MISSED'} {name}: {value:.3g} ({bound})", flush=True)
        self.data["targets"].append({"name": name, "value": value, "least": least, "most": most, "met": met})

    def finish(self, path: Path | None) -> int:
        """Write the JSON file, if any. The exit code is 1 if a target was missed."""
        if path is not None:
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(json.dumps(self.data, indent=1) + "\n")
        return int(not all(target["met"] for target in self.data["targets"]))
