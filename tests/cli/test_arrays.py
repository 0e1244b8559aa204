"""`--output results.npz` holds what JSON lines hold, however often the run was stopped."""

import io
import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest

from tests.files.samples import NAMED, UAI
from torchloop import Status
from torchloop.cli import columns
from torchloop.cli.array_files import Span, append_block, write_npz
from torchloop.files import FileError, read

from .rings import TORCH, save_mixed_job, save_ring, save_rings
from .test_resuming import RELEASED_COMMAND, STORED, save_released_job

JOB = ("job", "--batch-size", "3", "--marginals", *TORCH)


def assert_same(path, rows, tolerance=0):
    """Compares the arrays with rows of JSON."""
    arrays = {name.replace("path", "file"): array for name, array in np.load(path).items()}
    assert rows and arrays["format_version"] == 1
    assert {name for name in arrays if not name.endswith("_names")} == set(rows[0])
    for at, row in enumerate(rows):
        for name in row.keys() - {"format_version"}:
            value, expected = arrays[name][at], row[name]
            assert len(arrays[name]) == len(rows)
            if f"{name}_names" in arrays:
                text = str(arrays[f"{name}_names"][value])
                if name == "variables":
                    assert json.loads(text or "null") == expected
                else:
                    assert text.replace("\n", ". ") == (expected or "")
                continue
            whole = np.full_like(value, {"f": np.nan, "i": -1, "b": False}[value.dtype.kind])
            if expected is not None:
                whole[tuple(map(slice, np.shape(expected)))] = expected
            np.testing.assert_allclose(value * 1.0, whole * 1.0, rtol=tolerance, atol=tolerance, err_msg=name)


def test_arrays_hold_the_closed_form_in_input_order(solve):
    expected = save_mixed_job()
    assert solve(*JOB, "-o", "r.npz").code == 0
    with np.load("r.npz") as results:
        assert results["log_z"] == pytest.approx(expected)
        assert results["ok"].dtype == bool and results["ok"].all() and (results["status"] == Status.OK).all()
        assert results["marginals"][0] == pytest.approx([0.5, 0.5, 0.5, np.nan, np.nan], nan_ok=True)
    assert {*os.listdir()} - {".r.npz.lock"} == {"job", "r.npz", ".r.npz.done"}
    with pytest.raises(FileError, match="holds the results"):
        read("r.npz")


def test_every_field_and_failure_is_as_in_json(solve, batches):
    save_ring("job/a.txt"), save_rings("job/c.npz", 4), Path("job/b.uai").write_text("MARKOV 3")
    Path("job/d.txt").write_text(NAMED), Path("job/e.uai").write_text(UAI)
    np.savez("job/f.npz", edges=[(0, 1)], couplings=[[1.0], [np.nan]])
    command = (*JOB, "--map", "--samples", 2, "--beta", 1, 2)
    text, arrays = solve(*command, "--json"), solve(*command, "-o", "r.npz")
    assert text.code == arrays.code == 3 and {*text.err.splitlines()} == {*arrays.err.splitlines()}
    assert_same("r.npz", text.rows)
    first, batches.sizes = Path("r.npz").read_bytes(), []
    assert solve(*command, "-o", "r.npz", "--resume").code == 3
    assert (batches.sizes, Path("r.npz").read_bytes()) == ([1], first)


def test_no_instances_give_empty_arrays(solve):
    save_rings("b.npz", 0)
    assert solve("b.npz", "--marginals", "-o", "r.npz", *TORCH).code == 0
    assert np.load("r.npz")["log_z"].shape == (0,)


@pytest.mark.parametrize(
    ("harm", "again"),
    [
        (lambda data: data, 12),
        (lambda data: data[:-1], 15),
        (lambda data: data[:40] + b"x" + data[41:], 15),
        (lambda data: b"", 21),
    ],
    ids=["whole", "torn", "changed", "emptied"],
)
def test_a_resumed_run_gives_the_bytes_of_an_unbroken_one(solve, batches, harm, again):
    save_mixed_job()
    batches.limit = 3
    assert solve(*JOB, "-o", "r.npz").code == 130 and not Path("r.npz").exists()
    assert "add --resume" in solve(*JOB, "-o", "r.npz").err
    assert "arrays as its output" in solve(*JOB, "-o", "r.npz", "--json", "--resume").err
    Path("r.npz.partial").write_bytes(harm(Path("r.npz.partial").read_bytes()))
    assert (solve(*JOB, "-o", "r.npz", "--resume").code, sum(batches.sizes)) == (0, again)
    solve(*JOB, "-o", "unbroken.npz")
    assert Path("r.npz").read_bytes() == Path("unbroken.npz").read_bytes()


@pytest.mark.parametrize(
    "step", [("replace", 1), ("replace", 2), ("remove", "progress"), ("remove", "partial")]
)
def test_a_stop_at_any_step_of_finishing_loses_nothing(solve, batches, monkeypatch, step):
    expected, (name, when), calls = save_mixed_job(), step, []
    original = getattr(os, name)

    def stopping(*paths):
        calls.append(paths)
        if len(calls) == when or paths[0].endswith(f".{when}"):
            raise KeyboardInterrupt
        original(*paths)

    with monkeypatch.context() as patch:
        patch.setattr(os, name, stopping)
        assert solve(*JOB, "-o", "r.npz").code == 130
    batches.sizes = []
    assert (solve(*JOB, "-o", "r.npz", "--resume").code, batches.sizes) == (0, [])
    assert np.load("r.npz")["log_z"] == pytest.approx(expected)


@pytest.mark.parametrize("output", ["r.npz", "job/r.npz"])
def test_a_finished_run_is_its_own_store(solve, batches, output):
    save_mixed_job(), save_ring("job/wide.txt", 9)
    command = (*JOB, "-o", output, "--resume")
    solve(*command)
    Path("job/wide.txt").unlink(), save_ring("job/a.txt", 6)
    batches.sizes = []
    assert (solve(*command).code, batches.sizes) == (0, [1])
    solve(*JOB, "-o", "fresh.npz") if output == "r.npz" else shutil.copy(output, "fresh.npz")
    assert Path(output).read_bytes() == Path("fresh.npz").read_bytes()
    assert np.load(output)["marginals"].shape == (22, 6)
    edited = dict(np.load(output))
    edited["log_z"][0] += 1
    np.savez(output, **edited)
    batches.sizes = []
    assert (solve(*command).code, sum(batches.sizes)) == (0, 22)
    assert Path(output).read_bytes() == Path("fresh.npz").read_bytes()


def test_the_progress_file_holds_no_results(solve):
    save_rings("b.npz", 2000)
    solve("b.npz", "--marginals", "--batch-size", 1000, "-o", "r.npz", *TORCH)
    assert os.path.getsize(".r.npz.done") < 2000 and not Path("r.npz.partial").exists()


@pytest.mark.parametrize("output", ["r.npz", "r.jsonl"])
@pytest.mark.parametrize(
    ("stored", "place", "solved"),
    [(STORED.name, "{}.progress", [3]), ("progress_v1_finished.jsonl", ".{}.done", [])],
    ids=["0.1.0", "0.2.0"],
)
def test_a_progress_file_of_either_release_resumes(solve, batches, output, stored, place, solved):
    save_released_job()
    shutil.copy(STORED.with_name(stored), place.format(output))
    Path(output).write_text("file  method  ln Z\n")  # Those releases wrote a table under the name r.npz.
    assert (solve(*RELEASED_COMMAND, "-o", output, "--resume").code, batches.sizes) == (0, solved)
    assert (solve(*RELEASED_COMMAND, "-o", output, "--resume").code, batches.sizes) == (0, solved)
    if output == "r.npz":
        assert_same(output, solve(*RELEASED_COMMAND, "--json").rows, 1e-8)
    else:
        solve(*RELEASED_COMMAND, "-o", "fresh.npz")
        assert_same("fresh.npz", [json.loads(line) for line in Path(output).read_text().splitlines()], 1e-8)


def test_a_field_may_have_an_axis_of_states(monkeypatch):
    monkeypatch.setitem(columns.FIELDS, "tables", columns.Kind(np.float64, np.nan, 2))
    source, target = io.BytesIO(), io.BytesIO()
    blocks = [append_block(source, {"tables": np.ones(shape)}) for shape in ((1, 3, 2), (1, 2, 4))]
    write_npz(target, source, [Span(block, 0, 1) for block in blocks], ["tables"])
    tables = np.load(io.BytesIO(target.getvalue()))["tables"]
    assert tables.shape == (2, 3, 4) and np.nansum(tables[0, :, :2]) + np.nansum(tables[1, :2]) == 14
    assert np.isnan(tables).sum() == 10


def test_arrays_that_would_be_mostly_padding_are_refused(solve, monkeypatch):
    monkeypatch.setattr("torchloop.cli.destinations._MOST_PADDED_ENTRIES", 100)
    save_ring("job/wide.txt", 200), save_rings("job/b.npz", 100)
    outcome = solve(*JOB, "-o", "r.npz")
    assert outcome.code == 2 and "differ so much in size" in outcome.err
