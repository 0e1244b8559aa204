"""A second run, a changed input or a full disk stops the command, and costs no finished work."""

import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from torchloop.cli.solver import Solver

from .rings import TORCH, ring_edges, save_ring, save_rings
from .test_long_runs import ENVIRONMENT

WAITS_IN_THE_SECOND_BATCH = """
import itertools, sys
from torchloop.cli import main, solver

calls, solve = itertools.count(1), solver.Solver.solve
solver.Solver.solve = lambda *args: input("waiting\\n") if next(calls) == 2 else solve(*args)
main(sys.argv[1:])
"""


def log_z_in(output):
    if output.endswith(".npz"):
        return np.load(output)["log_z"].tolist()
    return [json.loads(line)["log_z"] for line in Path(output).read_text().splitlines()]


@pytest.mark.skipif(os.name != "posix", reason="needs symbolic links")
def test_a_second_run_is_refused_until_the_first_is_killed(solve, batches):
    expected, command = save_rings("b.npz", 9), ("b.npz", "--batch-size", "3", *TORCH, "-o")
    os.symlink("r.jsonl", "link.jsonl")
    line = [sys.executable, "-c", WAITS_IN_THE_SECOND_BATCH, "solve", *command, "r.jsonl"]
    with subprocess.Popen(line, env=ENVIRONMENT, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as first:
        try:
            assert first.stdout.readline() == b"waiting\n"
            before = Path("r.jsonl").read_bytes(), Path("r.jsonl.progress").read_bytes()
            for rest in (["r.jsonl"], ["./r.jsonl", "--resume"], ["link.jsonl"]):
                outcome = solve(*command, *rest)
                assert outcome.code == 2 and "another run is writing" in outcome.err
            assert (Path("r.jsonl").read_bytes(), Path("r.jsonl.progress").read_bytes()) == before
        finally:
            first.kill()
    assert (solve(*command, "r.jsonl", "--resume").code, batches.sizes) == (0, [3, 3])
    assert log_z_in("r.jsonl") == pytest.approx(expected)


@pytest.mark.parametrize("output", ["r.jsonl", "r.npz"])
@pytest.mark.parametrize("change", ["other data", "cut short"])
def test_a_batch_that_changes_stops_the_run_and_leaves_no_wrong_row(solve, monkeypatch, output, change):
    monkeypatch.setattr("torchloop.files.npz._PIECE_BYTES", 4096)
    expected, original = save_rings("b.npz", 600), Solver.solve
    shutil.copy("b.npz", "kept")

    def meddling(solver, batch):
        if batch.parts[0].start == 200:
            np.savez(
                "b.npz", edges=ring_edges(5), couplings=np.ones((600 if change == "other data" else 9, 5))
            )
        return original(solver, batch)

    command = ("b.npz", "--batch-size", 100, "-o", output, "--resume", *TORCH)
    with monkeypatch.context() as patch:
        patch.setattr(Solver, "solve", meddling)
        outcome = solve(*command)
    assert outcome.code == 2 and "b.npz: changed while it was being read" in outcome.err
    shutil.copy("kept", "b.npz")
    outcome = solve(*command)
    assert outcome.code == 0 and "resuming: 0 of" not in outcome.err
    assert log_z_in(output) == pytest.approx(expected)


@pytest.mark.parametrize("change", [lambda: save_ring("b.txt", 4, 2.0), lambda: os.remove("b.txt")])
def test_text_that_changes_before_its_second_reading_stops_the_run(solve, monkeypatch, change):
    monkeypatch.setattr("torchloop.cli.sources.KEPT_BYTES", 0)
    save_ring("b.txt", 4)
    original = Solver.solve
    monkeypatch.setattr(Solver, "solve", lambda *arguments: (change(), original(*arguments))[1])
    outcome = solve("b.txt", "--json", *TORCH)
    assert (outcome.code, outcome.rows) == (2, []) and "changed while" in outcome.err


@pytest.mark.parametrize("output", ["r.jsonl", "r.npz"])
@pytest.mark.parametrize("room", [10, 100, 3000, 7000])
def test_a_run_that_fills_the_disk_resumes(solve, output, room):
    resource = pytest.importorskip("resource")
    expected, command = save_rings("b.npz", 60), ("b.npz", "--batch-size", 20, "-o", output, *TORCH)
    limits, handler = resource.getrlimit(resource.RLIMIT_FSIZE), signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
    try:
        outcome = solve(*command)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    assert outcome.code == 2 and f"no room for {output}" in outcome.err
    assert not Path("r.npz").exists()
    assert solve(*command, "--resume").code == 0
    assert log_z_in(output) == pytest.approx(expected)


@pytest.mark.parametrize("output", ["missing/r.csv", "missing/r.npz", "folder.npz"])
def test_an_output_that_cannot_be_written_is_refused_before_any_work(solve, batches, output):
    save_ring("a.txt"), os.mkdir("folder.npz")
    assert (solve("a.txt", "-o", output, *TORCH).code, batches.sizes) == (2, [])
    assert sorted(os.listdir()) == ["a.txt", "folder.npz"]
