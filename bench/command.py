"""`torchloop solve --marginals --output results.npz` against the same call from Python.

    python -m bench.command [--instances 100000] [--repeats 2] [--json FILE]

The instances are 8x8 spin glasses with fields. Each run is a new process on one thread, with cached kernels.
The runs take turns, and the least CPU time of each counts. The command's time has its reading and writing in
it, and that of the call has neither; imports are left out of both. Needs a Unix.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from bench.measure import Report
from torchloop.generators import grid

MOST_RATIO, MOST_MEMORY_GROWTH, MOST_LEFT_BESIDE = 1.5, 1.25, 0.01
SCRIPT = """
import json, resource, sys, time
import numpy, torchloop, torchloop.cli.run, torchloop.inference
{prepare}
began = time.process_time()
{run}
print(json.dumps([time.process_time() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss]))
"""
CALL = SCRIPT.format(
    prepare="model = torchloop.read(sys.argv[1])",
    run="torchloop.marginals(model, torchloop.Pfaffian(), on_failure='ignore')",
)
COMMAND = SCRIPT.format(
    prepare="path = sys.argv[1]",
    run="assert torchloop.cli.main(['solve', path, '--marginals', '-o', path + '.out.npz']) < 2",
)


def save_batch(path: Path, count: int) -> Path:
    edges, generator = np.array(grid(8).scopes), np.random.default_rng(0)
    couplings, fields = generator.normal(0, 0.5, (count, len(edges))), generator.normal(0, 0.1, (count, 64))
    np.savez(path, edges=edges, couplings=couplings, fields=fields)
    return path


def measure(code: str, path: Path) -> tuple[float, float]:
    """The CPU seconds, and the peak memory in MiB."""
    environment = os.environ | {"OMP_NUM_THREADS": "1"}
    # On Linux a process starts with the peak memory of its parent, so a small shell stands in between.
    line = ["sh", "-c", '"$@"; exit $?', "sh", sys.executable, "-c", code, str(path)]
    seconds, peak = json.loads(subprocess.run(line, env=environment, capture_output=True, check=True).stdout)
    return seconds, peak / (2**20 if sys.platform == "darwin" else 2**10)


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m bench.command", description=__doc__.splitlines()[0])
    parser.add_argument("--instances", type=int, default=100_000)
    parser.add_argument("--repeats", type=int, default=2)
    parser.add_argument("--json", type=Path, metavar="FILE")
    options, report = parser.parse_args(), Report()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        whole = save_batch(folder / "whole.npz", options.instances)
        half = save_batch(folder / "half.npz", options.instances // 2)
        measure(COMMAND, save_batch(folder / "compiling.npz", 2000))
        turns = [(measure(CALL, whole), measure(COMMAND, whole)) for _ in range(options.repeats)]
        (call, command), smaller = map(min, zip(*turns, strict=True)), measure(COMMAND, half)
        output = folder / "whole.npz.out.npz"
        beside = sum(path.stat().st_size for path in folder.iterdir() if output.name in path.name)
        share = beside / output.stat().st_size - 1
    for label, (seconds, peak) in {"call": call, "command": command, "command on half": smaller}.items():
        report.row(f"{label}: {seconds:.2f} s, {peak:.0f} MiB", name=label, seconds=seconds, mebibytes=peak)
    report.target("the command's time over the call's", command[0] / call[0], most=MOST_RATIO)
    report.target(
        "its memory over that for half the instances", command[1] / smaller[1], most=MOST_MEMORY_GROWTH
    )
    report.target("bytes left beside the output, over its own", share, most=MOST_LEFT_BESIDE)
    return report.finish(options.json)


if __name__ == "__main__":
    sys.exit(main())
