import json
from dataclasses import dataclass

import pytest

from torchloop.cli import main
from torchloop.cli.solver import Solver


@dataclass
class Outcome:
    code: int
    out: str
    err: str

    @property
    def rows(self):
        def refuse(constant):
            raise AssertionError(f"{constant} is not JSON")

        return [json.loads(line, parse_constant=refuse) for line in self.out.splitlines()]


class Batches:
    """Counts the instances solved, and presses Ctrl-C once `limit` batches are done."""

    def __init__(self):
        self.sizes, self.limit = [], None


@pytest.fixture
def batches(monkeypatch):
    seen, solve = Batches(), Solver.solve

    def watched(solver, batch):
        if len(seen.sizes) == seen.limit:
            seen.sizes, seen.limit = [], None
            raise KeyboardInterrupt
        seen.sizes.append(batch.count)
        return solve(solver, batch)

    monkeypatch.setattr(Solver, "solve", watched)
    return seen


@pytest.fixture
def solve(capsys, tmp_path, monkeypatch):
    """Runs `torchloop solve` in this process, in a fresh folder."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(
        "torchloop.kernels.progress._QUIET_SECONDS", 600
    )  # A busy machine changes no message.

    def run(*arguments):
        try:
            code = main(["solve", *map(str, arguments)])
        except SystemExit as stop:
            code = stop.code
        return Outcome(code, *capsys.readouterr())

    return run
