"""A long wait says what it is for, terminal or not, unless that is turned off."""

import os
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest

from torchloop.cli.solver import Solver
from torchloop.generators import grid
from torchloop.kernels import progress

from .rings import TORCH, save_rings
from .test_long_runs import ENVIRONMENT


@pytest.mark.parametrize("switch", [None, "flag", "variable"])
def test_a_long_step_of_the_command_is_named(solve, monkeypatch, switch):
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0)
    monkeypatch.setenv("TORCHLOOP_QUIET", str(int(switch == "variable")))
    original = Solver.solve

    def outlasting(solver, batch):
        for thread in threading.enumerate():
            if isinstance(thread, threading.Timer):
                thread.join()
        return original(solver, batch)

    monkeypatch.setattr(Solver, "solve", outlasting)
    save_rings("b.npz", 3)
    outcome = solve("b.npz", *TORCH, *(["--no-progress"] if switch == "flag" else []))
    assert outcome.code == 0
    assert "torchloop: solving 3 instances by" in outcome.err if switch is None else outcome.err == ""


@pytest.mark.parametrize(("quiet", "seconds", "lines"), [("0", 0, 1), ("1", 0, 0), ("0", 600, 0)])
def test_a_log_gets_one_line_for_each_kind_of_work(capsys, monkeypatch, quiet, seconds, lines):
    monkeypatch.setattr(progress, "_QUIET_SECONDS", seconds)
    monkeypatch.setattr(progress, "_announced", set())
    monkeypatch.setenv("TORCHLOOP_QUIET", quiet)
    for _ in range(3):
        with progress.progress("samples", 4) as advance:
            advance(1), advance(1)
    printed = capsys.readouterr().err
    assert printed.count("\n") == printed.count("torchloop: working on samples, 25% done") == lines


def test_a_closed_standard_error_stops_nothing(monkeypatch):
    with open(os.devnull, "w") as closed:
        monkeypatch.setattr(sys, "stderr", closed)
    assert progress.tell("compiling") is None


def test_a_checked_answer_for_a_small_file_imports_no_compiler(tmp_path):
    edges = grid(16).scopes
    rows = [*edges, *((i, i) for i in range(256))]
    weights = 0.3 * np.random.default_rng(0).normal(size=len(rows))
    Path(tmp_path, "m.txt").write_text(
        "".join(f"{i} {j} {w}\n" for (i, j), w in zip(rows, weights, strict=True))
    )
    code = (
        "import sys; from torchloop.cli import main; from torchloop.kernels import compile_policy\n"
        "compile_policy.LARGE_SECONDS = 0  # A call from Python would compile at once.\n"
        "assert main(['solve', 'm.txt', '--max-error', '1e-6']) == 0 and 'numba' not in sys.modules"
    )
    environment = ENVIRONMENT | {"NUMBA_CACHE_DIR": str(tmp_path), "TORCHLOOP_ALWAYS_COMPILE": "0"}
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, env=environment, check=True)
