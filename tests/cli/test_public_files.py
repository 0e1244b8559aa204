"""Every public benchmark file gives its known answer, or a clear reason."""

import math
from pathlib import Path

import pytest

from tests.public_files import eliminated_log_z, published_log_z, published_marginals
from torchloop.files import FileNotice, read

from .rings import TORCH

# File, beta and ln Z. G11's is by elimination; the others are published with IsingPartitionFn.
TORI = [
    ("G11.txt", 1, None),
    ("torus_5x5_pmJ_3.txt", 10, 342.07944154167984),
    ("torus_5x6_gaussian_1.txt", 1, 41.78026361134092),
]

# The three wide Grids models take seconds each, and are solved once, in tests/methods/test_auto.py.
PUBLISHED = ["Grids_12", "Promedus_24", *(f"Segmentation_{number}" for number in range(11, 15))]
SOLVABLE = [
    *(f"uai/{name}.uai" for name in (*PUBLISHED, "ChestClinic", "paskin", "sample2")),
    *(f"libdai/{name}.fg" for name in ("hoi1", "hoi2", "testfast", "twofactors", "zeroes1")),
]


def test_table_models_give_their_exact_and_published_answers(solve, data_dir):
    paths = [data_dir / name for name in SOLVABLE]
    not_binary, impossible = data_dir / "libdai/alarm.fg", data_dir / "uai/sat-grid-pbl-0010.cnf.uai"
    outcome = solve(not_binary, impossible, *paths, "--method=auto", "--marginals", "--json", *TORCH)
    rows = {Path(row["file"]): row for row in outcome.rows}
    assert rows[not_binary]["log_z"] == pytest.approx(0, abs=1e-3)  # a Bayes net, with rounded tables
    assert rows[impossible]["status"] == "impossible" and eliminated_log_z(impossible) == -math.inf
    for path in paths:
        assert rows[path]["ok"], path
        assert rows[path]["log_z"] == pytest.approx(eliminated_log_z(path), rel=1e-10), path
    for path in paths[: len(PUBLISHED)]:
        assert rows[path]["log_z"] == pytest.approx(published_log_z(path), rel=5e-6), path
        assert rows[path]["marginals"] == pytest.approx(published_marginals(path), abs=1e-6), path


def test_the_default_method_corrects_bp_on_a_segmentation_model(solve, data_dir):
    outcome = solve(data_dir / "uai/Segmentation_12.uai")
    assert outcome.code == 0
    assert outcome.out.split()[-3:] == ["-23.68722606", "-23.68754806", "ok"]


@pytest.mark.parametrize(("name", "beta", "log_z"), TORI)
def test_tori_give_their_known_answers(solve, data_dir, name, beta, log_z):
    (row,) = solve(data_dir / "edge_lists" / name, "--beta", beta, "--json", *TORCH).rows
    assert row["ok"]
    assert row["log_z"] == pytest.approx(log_z or eliminated_log_z(Path(row["file"])), rel=1e-10)


def test_a_shuffled_spin_glass_is_corrected_as_a_whole_torus(solve, data_dir):
    (row,) = solve(data_dir / "edge_lists/inst_0_32x32.txt", "--json", *TORCH).rows
    assert row["ok"]
    assert row["log_z"] != row["log_z_bp"]
    assert "energy -sum" in row["notice"]
    assert "subgraph" not in row["notice"]


def test_a_gset_graph_that_is_no_torus_opens_with_a_notice(data_dir):
    with pytest.warns(FileNotice, match="planar subgraph"):
        model = read(data_dir / "edge_lists/G14.txt", convention="plus")
    assert (model.plan.num_variables, model.couplings.tolist()) == (800, [-1] * 4694)
