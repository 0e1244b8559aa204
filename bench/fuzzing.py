"""Any bytes give a model or a `FileError`, quickly and in bounded memory.

    python -m bench.fuzzing [--examples 20000] [--seed 0] [--json FILE]

The files are those of tests/files/test_fuzzing.py, with more examples and longer runs of repeated bytes. Each
kind of fault is shown once, with the first file that had it. Needs a Unix, and the test dependencies.
"""

import argparse
import re
import resource
import signal
import sys
import tempfile
import time
import traceback
from collections import Counter
from pathlib import Path

from hypothesis import HealthCheck, Phase, given, seed, settings

from bench.measure import Report
from tests.files.fuzzing import SEEDS, files, most_bytes, outcome

MOST_SECONDS, MOST_SECONDS_PER_MEGABYTE = 1.0, 10.0


class TooSlow(BaseException):
    """No reader catches this."""


def stop(*_: object) -> None:
    raise TooSlow


def peak_bytes() -> int:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def fault_of(folder: Path, name: str, data: bytes, counts: Counter[str]) -> str | None:
    before = peak_bytes()
    signal.setitimer(signal.ITIMER_PROF, MOST_SECONDS + MOST_SECONDS_PER_MEGABYTE * len(data) / 1e6)
    try:
        counts[type(outcome(folder, name, data)).__name__] += 1
    except (Exception, TooSlow) as error:
        frame = [
            frame for frame in traceback.extract_tb(error.__traceback__) if "/torchloop/" in frame.filename
        ][-1]
        return f"{type(error).__name__} in {Path(frame.filename).name}, line {frame.lineno}"
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
    return f"too much memory for {name}" if peak_bytes() - before > most_bytes(data) else None


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m bench.fuzzing", description=__doc__.splitlines()[0])
    parser.add_argument("--examples", type=int, default=20_000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--json", type=Path, metavar="FILE")
    options, report, began = parser.parse_args(), Report(), time.process_time()
    faults: set[str] = set()
    counts: Counter[str] = Counter()
    signal.signal(signal.SIGPROF, stop)

    @seed(options.seed)
    @settings(
        max_examples=options.examples,
        database=None,
        deadline=None,
        phases=[Phase.generate],
        suppress_health_check=list(HealthCheck),
    )
    @given(file=files(most_copies=50_000))
    def attempt(folder: Path, file: tuple[str, bytes]) -> None:
        if len(file[1]) < 2**20 and (fault := fault_of(folder, *file, counts)):
            if fault not in faults:
                shown = re.sub(rb"(?s)(.{1,12}?)\1{20,}+", rb"\1\1\1...", file[1])[:400]
                report.row(f"{fault}: {file[0]}, {len(file[1])} bytes, {shown!r}", fault=fault, name=file[0])
            faults.add(fault)

    with tempfile.TemporaryDirectory() as folder:
        for name, data in SEEDS.items():  # Imports are no part of the time.
            outcome(Path(folder), name, data)
        attempt(Path(folder))
    report.row(f"{dict(counts)} in {time.process_time() - began:.0f} s", **counts)
    report.target("kinds of fault", len(faults), most=0)
    return report.finish(options.json)


if __name__ == "__main__":
    sys.exit(main())
