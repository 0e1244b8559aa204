"""No output of the command replaces an input or a model."""

import gzip
import os
from pathlib import Path

import pytest

from tests.files.samples import CSV, NAMED, UAI, save

from .rings import TORCH, save_ring, save_rings


def everything():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    ("line", "link"),
    [
        ("models -o models/b.csv", None),
        ("models -o models/damaged.csv", None),
        ("models -o models/m.uai.evid", None),
        ("models/m.uai -o models/b.csv", None),
        ("models/m.uai -o named.log", None),
        ("models/m.uai -o other.wcsp", None),
        ("models/m.uai -o batch.npz", None),
        ("models/b.csv -o models/m.uai", None),
        ("gone.txt -o gone.txt", None),
        ("models -o out.csv", (os.symlink, "models/b.csv", "out.csv")),
        ("models -o out.csv", (os.link, "models/damaged.csv", "out.csv")),
        ("models -o out.csv", (os.link, "models/m.uai.evid", "out.csv")),
        ("models/m.uai -o out.csv", (os.symlink, "batch.npz", "out.csv")),
        ("models/m.uai -o out.csv", (os.link, "batch.npz", "out.csv")),
        ("models -o alias/b.csv", (os.symlink, "models", "alias")),
        ("models -o out.csv", (os.symlink, "models/b.csv", "out.csv.progress")),
        ("models/m.uai -o out.csv", (os.link, "models/b.csv", "out.csv.progress")),
        ("models/m.uai -o out.csv", (os.link, "models/b.csv", ".out.csv.done")),
        ("models/m.uai --evidence empty -o out.csv", (os.link, "empty", "out.csv.progress")),
        (".out.csv.done -o out.csv", (os.symlink, "models/b.csv", ".out.csv.done")),
    ],
)
def test_a_model_is_kept(solve, line, link):
    Path("models").mkdir()
    texts = {"models/b.csv": CSV, "models/damaged.csv": CSV + "1,", "models/m.uai": UAI, "empty": ""}
    for name, text in (
        texts | {"models/m.uai.evid": "1 0 1", "named.log": NAMED, "other.wcsp": "x 2"}
    ).items():
        Path(name).write_text(text)
    save_rings("batch.npz", 2)
    if link:
        link[0](*link[1:])
    before = everything()
    outcome = solve(*line.split(), "--resume", *TORCH)
    assert outcome.code == 2 and "choose another" in outcome.err
    assert everything().items() >= before.items()


@pytest.mark.parametrize("output", ["out.csv", "out.jsonl", "out.txt"])
def test_results_and_notes_may_be_replaced(solve, output):
    save_ring("models/a.txt")
    Path(output).write_text("some earlier notes\n")
    for name in (output, output, f"models/{output}", f"models/{output}"):
        assert solve("models", "--beta", "1,2", "-o", name, *TORCH).code == 0
        assert "3.29764200" in Path(name).read_text()


@pytest.mark.parametrize(
    "data",
    [
        CSV + "1,",
        "0 1 0.5\n1 2 oops\n",
        NAMED + "a\n",
        UAI[:-9],
        "MARKOV\n",
        "3 4\n",
        '{"nodes": [{"id": 0}], "li',
        "<?xml version='1.0'?><graphml><gra",
        b"PK\x03\x04 cut short",
        b"DIMODBQM\x02",
        gzip.compress(UAI.encode())[:-9],
    ],
    ids=range(11),
)
def test_a_damaged_model_that_is_no_input_is_kept(solve, data):
    save_ring("a.txt")
    before = save(Path(), "out.txt", data).read_bytes()
    outcome = solve("a.txt", "-o", "out.txt", *TORCH)
    assert outcome.code == 2 and "looks like a model" in outcome.err
    assert Path("out.txt").read_bytes() == before


@pytest.mark.parametrize("name", ["r.npz.partial", "r.npz.progress"])
def test_a_strangers_file_under_the_name_of_a_sidecar_is_kept(solve, name):
    save_ring("a.txt"), Path(name).write_text("notes")
    assert solve("a.txt", "-o", "r.npz", *TORCH).code == 2
    assert Path(name).read_text() == "notes"
