"""Check each engine on a device against the CPU, then time it by batch size, grid size and dtype.

    python -m bench.device [--device cuda] [--quick] [--gradient] [--output bench/results/device]

Writes OUTPUT.json and, with matplotlib, OUTPUT.png. An engine that fails a check is not timed, and the exit
code is then 1. Instances are mixed Ising grids at β = 1, Θ = 0.1; sampling draws 16 states of each.
"""

import argparse
import ctypes
import importlib.util
import itertools
import json
import platform
import re
import sys
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

import torchloop
from bench.device_checks import DTYPES, Row, random_ising, repetition_code, run_checks, solved
from torchloop import BoundaryMPS, Ising, Pfaffian, generators
from torchloop.kernels import trials
from torchloop.kernels.dispatch import select_engine

FORMAT_VERSION = 2
ENGINES = ("torch", "fused")
# Grid sides, batch sizes, and the most variables in one batch.
FULL = ((8, 16, 32, 64), (1, 16, 256, 4096, 65536), 1 << 24)
ON_CPU = ((8, 16, 32), (1, 16, 256, 4096), 1 << 18)
QUICK = ((3, 4), (1, 8), 1 << 10)
WORK = {"Pfaffian()": Pfaffian(), "BoundaryMPS(4)": BoundaryMPS(4), "sampling": None}
_SECONDS_A_CELL, _SLOW_SIDE, _DRAWS = 0.25, 16, 16


def _synchronise(device: torch.device) -> None:
    if device.type != "cpu":
        torch.accelerator.synchronize(device)


def peak_bytes(run: Callable[[], Any], device: torch.device) -> int | None:
    """How far ``run`` raises memory use above where it stood; None where the system does not tell."""
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats(device)
        before = torch.cuda.memory_allocated(device)
        run()
        return torch.cuda.max_memory_allocated(device) - before
    if device.type != "cpu" or platform.libc_ver()[0] != "glibc":
        return None

    def high_water() -> int:
        return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])

    try:
        ctypes.CDLL(None).malloc_trim(0)  # or memory freed earlier is reused unseen
        Path("/proc/self/clear_refs").write_text("5")  # resets the high-water mark
        before = high_water()
    except (OSError, IndexError):
        return None
    run()
    return high_water() - before


def measure(run: Callable[[], list[Tensor]], device: torch.device, batch: int, quick: bool) -> Row:
    """After a warm-up, the best of at least two calls, and of as many as fit in a cell's time."""
    ok, times = run()[1], list[float]()
    while len(times) < 2 or sum(times) < _SECONDS_A_CELL * (not quick):
        _synchronise(device)
        began = time.perf_counter()
        run()
        _synchronise(device)
        times.append(time.perf_counter() - began)
    figures = {"seconds_per_instance": min(times) / batch, "calls": len(times), "ok": int(ok.sum())}
    return {**figures, "peak_bytes": peak_bytes(run, device)}


def contenders(device: torch.device, engines: Sequence[str]) -> Iterator[tuple[str, str]]:
    for engine in engines:
        try:
            only = torch.float32 if device.type == "mps" else select_engine(engine, device).dtype
        except (ImportError, torchloop.TorchloopError) as reason:
            print(f"skipped {engine}: {reason}")
            continue
        yield from ((engine, name) for name, dtype in DTYPES.items() if only in (None, dtype))


def auto_engine(device: torch.device) -> Row:
    """What ``engine="auto"`` settles on in each precision, and the warnings of the trials that fail."""
    engine, verdicts = select_engine("auto", device), {}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for name, dtype in DTYPES.items():
            chosen = {engine.name}
            if device.type == "cuda" and engine.is_optional:
                like = torch.zeros(1, dtype=dtype, device=device)
                chosen = {trials.run(lambda: "cuda", lambda: "torch", each, like) for each in trials.FAMILIES}
            verdicts[name] = " and ".join(sorted(chosen))
    print(f"auto takes {verdicts}", *(warning.message for warning in caught))
    return {**verdicts, "warnings": [str(warning.message) for warning in caught]}


def _draw(model: Ising, device: torch.device, engine: str, dtype: torch.dtype) -> list[Tensor]:
    found = torchloop.sample(model, _DRAWS, BoundaryMPS(4), engine=engine, dtype=dtype, on_failure="ignore")
    return [found.log_weight, found.ok]


def run_timings(
    device: torch.device, listed: list[tuple[str, str]], quick: bool, gradient: bool
) -> Iterator[Row]:
    sides, batches, most = QUICK if quick else ON_CPU if device.type == "cpu" else FULL
    print(f"\n{'work':>14} {'grid':>7}  batch engine   dtype {'µs each':>10} {'peak MB':>8} {'ok':>6}")
    for side in sides:
        plan = generators.grid(side)
        for work, batch, (engine, dtype) in itertools.product(WORK, batches, listed):
            # Without kernels a boundary takes dozens of operations a node, at any batch size.
            is_slow = work != "Pfaffian()" and (engine == "torch" or work == "sampling")
            if batch * side * side > (most // 16 if is_slow else most) or (is_slow and side > _SLOW_SIDE):
                continue
            model = random_ising(plan, batch, dtype=DTYPES[dtype], device=device)
            method = WORK[work]
            problem = partial(solved, model, method, order=int(gradient)) if method else partial(_draw, model)
            label = f"{work:>14} {side:>4}×{side:<2} {batch:>6} {engine:>6} {dtype:>7}"
            try:
                row = measure(partial(problem, device, engine, DTYPES[dtype]), device, batch, quick)
            except torch.OutOfMemoryError:
                print(label, "out of memory")
                continue
            peak = "-" if row["peak_bytes"] is None else f"{row['peak_bytes'] / 1e6:.1f}"
            print(label, f"{1e6 * row['seconds_per_instance']:>10.1f} {peak:>8} {row['ok']:>6}", flush=True)
            yield {"work": work, "side": side, "batch": batch, "engine": engine, "dtype": dtype, **row}


def time_decoding(device: torch.device, shots: int = 4096) -> Row:
    decoder, events = repetition_code(shots)
    events = events.to(device)
    row = measure(lambda: [events, decoder.log_odds(events).isfinite()], device, shots, False)
    print(f"decoding {shots} shots: {1e6 * row['seconds_per_instance']:.1f} µs each")
    return row


def plot(report: Row, path: Path) -> None:
    from matplotlib.figure import Figure

    rows = report["timings"]
    sides = sorted({row["side"] for row in rows})
    figure = Figure(figsize=(1 + 3.2 * len(sides), 7), layout="constrained")
    axes = figure.subplots(2, len(sides), sharex=True, sharey="row", squeeze=False)
    panels = [("seconds_per_instance", 1e6, "µs per instance"), ("peak_bytes", 1e-6, "peak memory (MB)")]
    for (key, scale, label), line in zip(panels, axes, strict=True):
        for axis, side in zip(line, sides, strict=True):
            for work, engine, dtype in itertools.product(WORK, ENGINES, DTYPES):
                own = [
                    r
                    for r in rows
                    if (r["work"], r["side"], r["engine"], r["dtype"]) == (work, side, engine, dtype)
                    and r[key]
                ]
                if own:
                    marker, stroke = "o" if dtype == "float64" else "s", "-" if engine == "fused" else ":"
                    style = f"C{[*WORK].index(work)}{marker}{stroke}"
                    points = [r["batch"] for r in own], [scale * r[key] for r in own]
                    axis.loglog(*points, style, markersize=4, label=f"{work}, {engine}, {dtype}")
            axis.grid(alpha=0.3)
        line[0].set_ylabel(label)
    for top, bottom, side in zip(*axes, sides, strict=True):
        top.set_title(f"{side}×{side}")
        bottom.set_xlabel("batch size")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    figure.suptitle(f"ln Z{' and its gradient' if report['gradient'] else ''} on {report['hardware']}")
    figure.savefig(path, dpi=110)


def _device(name: str) -> torch.device:
    try:
        return torch.zeros(1, device=name).device
    except (RuntimeError, AssertionError) as reason:
        raise argparse.ArgumentTypeError(f"{name!r} cannot be used ({reason}); try --device cpu") from None


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--device", type=_device, default="cuda")
    parser.add_argument("--engines", nargs="+", choices=ENGINES, default=ENGINES)
    parser.add_argument("--quick", action="store_true", help="one check, and tiny grids")
    parser.add_argument("--gradient", action="store_true", help="time the backward pass too")
    parser.add_argument("--output", type=Path, default=Path("bench/results/device"), help="without a suffix")
    options = parser.parse_args(arguments)
    device, threads = options.device, torch.get_num_threads()
    options.output.parent.mkdir(parents=True, exist_ok=True)
    host = f"{device.type}, {platform.machine()}, {threads} thread{'s' * (threads > 1)}"

    listed = list(contenders(device, options.engines))
    checks = list(run_checks(device, listed, options.quick))
    failed = {(row["engine"], row["dtype"]) for row in checks if not row["passed"]}
    report = {
        "format_version": FORMAT_VERSION,
        "hardware": torch.cuda.get_device_name(device) if device.type == "cuda" else host,
        "torch": torch.__version__,
        "torchloop": torchloop.__version__,
        "triton": version("triton") if importlib.util.find_spec("triton") else None,
        "gradient": options.gradient,
        "auto": auto_engine(device),
        "checks": checks,
        "timings": [],
    }
    try:
        for row in run_timings(
            device, [c for c in listed if c not in failed], options.quick, options.gradient
        ):
            report["timings"].append(row)
        if not options.quick and importlib.util.find_spec("stim"):
            report["decoding"] = time_decoding(device)
    finally:
        Path(f"{options.output}.json").write_text(json.dumps(report, indent=1) + "\n")
        print(f"\nwrote {options.output}.json")
    if importlib.util.find_spec("matplotlib") is None:
        print('no plot: it needs matplotlib (pip install ".[plot]")')
    elif report["timings"]:
        plot(report, Path(f"{options.output}.png"))
        print(f"wrote {options.output}.png")
    return int(bool(failed or report["auto"]["warnings"]) or not listed)


if __name__ == "__main__":
    sys.exit(main())
