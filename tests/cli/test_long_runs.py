"""Runs that are killed and resumed, or shared between ranks, give the output of one unbroken process."""

import json
import os
import signal
import socket
import subprocess
import sys
from pathlib import Path

import pytest

import torchloop

from .rings import TORCH, save_mixed_job, save_ring

JOB = ("job", "--batch-size", "3", *TORCH)
ENVIRONMENT = os.environ | {"PYTHONPATH": str(Path(torchloop.__file__).parents[1]), "OMP_NUM_THREADS": "1"}
KILLED_AT_THE_FOURTH_BATCH = """
import itertools, os, signal, sys
from torchloop.cli import main, solver

calls, solve = itertools.count(1), solver.Solver.solve
solver.Solver.solve = lambda *args: os.kill(os.getpid(), signal.SIGKILL) if next(calls) == 4 else solve(*args)
main(sys.argv[1:])
"""


@pytest.fixture
def interrupted(solve, batches):
    save_mixed_job()
    batches.limit = 3
    outcome = solve(*JOB, "-o", "out.csv")
    assert outcome.code == 130
    assert "--resume" in outcome.err
    return Path("out.csv.progress")


@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs SIGKILL")
def test_a_killed_run_keeps_its_rows_and_resumes_to_the_same_output(solve, batches):
    save_mixed_job()
    command = [sys.executable, "-c", KILLED_AT_THE_FOURTH_BATCH, "solve", *JOB, "-o", "out.jsonl"]
    assert subprocess.run(command, env=ENVIRONMENT, capture_output=True).returncode == -signal.SIGKILL
    kept = Path("out.jsonl").read_text()
    assert solve(*JOB, "-o", "out.jsonl", "--resume").code == 0
    assert sum(batches.sizes) == 21 - 9
    unbroken = solve(*JOB, "--json").out
    assert Path("out.jsonl").read_text() == unbroken
    assert unbroken.startswith(kept)
    assert len(kept.splitlines()) == 7
    assert not Path("out.jsonl.progress").exists()


@pytest.mark.parametrize(
    "harm",
    [lambda data: data[:-40], lambda data: data.replace(b'"ok":true', b'"ok":null', 1)],
    ids=["torn", "changed"],
)
def test_a_damaged_batch_in_the_progress_file_is_solved_again(solve, batches, interrupted, harm):
    interrupted.write_bytes(harm(interrupted.read_bytes()))
    batches.limit = 2
    assert solve(*JOB, "-o", "out.csv", "--resume").code == 130
    assert solve(*JOB, "-o", "out.csv", "--resume").code == 0
    assert batches.sizes == [3, 3, 3, 1]  # four of the eight batches were kept
    assert Path("out.csv").read_text() == solve(*JOB, "--csv").out


def test_an_input_changed_since_the_interruption_is_solved_again(solve, interrupted):
    expected = save_ring("job/ring0.txt", 3, 1.25)
    solve(*JOB, "-o", "out.csv", "--json", "--resume")
    assert json.loads(Path("out.csv").read_text().splitlines()[0])["log_z"] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("options", "version", "said"),
    [
        ((), 1, "add --resume"),
        (("--resume", "--method", "bp"), 1, "method = pfaffian, not bp"),
        (("--resume", "--beta", "2"), 1, "beta = 1.0, not 2.0"),
        (("--resume",), 3, "format version 3"),
    ],
)
def test_unfinished_work_is_never_overwritten_or_mixed(solve, interrupted, options, version, said):
    interrupted.write_text(
        interrupted.read_text().replace('"format_version": 1', f'"format_version": {version}')
    )
    before = interrupted.read_bytes(), Path("out.csv").read_bytes()
    outcome = solve(*JOB, "-o", "out.csv", *options)
    assert outcome.code == 2
    assert said in outcome.err
    assert (interrupted.read_bytes(), Path("out.csv").read_bytes()) == before


@pytest.mark.skipif(sys.platform != "linux", reason="names the loopback interface")
@pytest.mark.parametrize("output", ["out.jsonl", "out.npz"])
def test_two_ranks_finish_a_run_with_the_output_of_one_process(solve, batches, output):
    save_mixed_job()
    Path("job/ring5x.uai").write_text("MARKOV 3")
    batches.limit = 1
    assert solve(*JOB, "-o", output).code == 130
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    Path("rank.py").write_text(
        "import os, sys\n"
        "from torchloop.cli import main, solver\n"
        "solve, log = solver.Solver.solve, open(f'rank{os.environ[\"RANK\"]}.log', 'w', buffering=1)\n"
        "solver.Solver.solve = lambda self, batch: print(batch.count, file=log) or solve(self, batch)\n"
        "sys.stdout.write(f'exit {main(sys.argv[1:])}\\n')\n"
    )
    launch = f"-m torch.distributed.run --nproc-per-node 2 --master-addr 127.0.0.1 --master-port {port}"
    done = subprocess.run(
        [sys.executable, *launch.split(), "rank.py", "solve", *JOB, "-o", output, "--resume"],
        env=ENVIRONMENT | {"GLOO_SOCKET_IFNAME": "lo"},
        capture_output=True,
        text=True,
        timeout=240,
    )
    assert done.returncode == 0, done.stderr
    assert "exit 3" in done.stdout
    solve(*JOB, "-o", f"alone.{output}")
    assert Path(output).read_bytes() == Path(f"alone.{output}").read_bytes()
    shares = [sum(map(int, Path(f"rank{rank}.log").read_text().split())) for rank in (0, 1)]
    assert sum(shares) == 22 - 3
    assert min(shares) >= 6
