"""Files with any cardinalities, in and out, and the command on them."""

import csv
import io
import json

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from tests.cli.conftest import solve  # noqa: F401
from tests.labels.models import MODELS
from tests.oracles import enumerated_log_z, enumerated_probabilities, log_weights, random_factor_graph
from torchloop import (
    Exact,
    FileError,
    Potts,
    log_partition,
    marginals,
    most_likely,
    read,
    write_map,
    write_mar,
    write_uai,
)

pytestmark = pytest.mark.filterwarnings("ignore::torchloop.FileNotice")
# One table of 2 x 3 entries, whose row-major values are 1 to 6.
UAI = "MARKOV\n2\n2 3\n1\n2 0 1\n6\n1 2 3 4 5 6\n"
LG = UAI.replace("1 2 3 4 5 6", " ".join(map(str, np.log(np.arange(1, 7)).tolist())))
FG = "1\n\n2\n0 1\n2 3\n6\n0 1\n1 4\n2 2\n3 5\n4 3\n5 6\n"


def saved(folder, name, text):
    (folder / name).write_text(text)
    return folder / name


@pytest.mark.parametrize(("name", "text"), [("m.uai", UAI), ("m.LG", LG), ("m.fg", FG)])
def test_each_text_format_puts_the_entries_in_their_places(tmp_path, name, text):
    model = read(saved(tmp_path, name, text))
    assert model.plan.num_states == (2, 3)
    assert_close(model.table(0).exp(), torch.arange(1.0, 7).double().view(2, 3))
    for evidence in (saved(tmp_path, "e.evid", "1 1 2"), {1: 2}):
        assert log_partition(read(tmp_path / name, evidence)).log_z.exp().item() == pytest.approx(9)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("m.uai", UAI.replace("6\n1 2 3 4 5 6", "4\n1 2 3 4"), "expected 6, the size of the table"),
        ("m.uai", UAI.replace("2 3\n", "2 5000\n"), "from 1 to 4096"),
        ("m.uai", "MARKOV\n9000\n4096" + " 2" * 8999 + "\n0\n", "far more than the file holds"),
        ("m.uai", "MARKOV\n1\n4000\n1\n20" + " 0" * 20 + "\n1 1\n", "size of the table"),
        ("m.fg", "2" + FG[1:] + "\n1\n1\n4\n0\n", "variable 1 has cardinality '4' here, but 3"),
        ("m.fg", "1\n3\n0 1 2\n4000 4000 4000\n0\n", "table entries"),
    ],
)
def test_a_wrong_cardinality_is_named(tmp_path, name, text, message):
    with pytest.raises(FileError, match=message):
        read(saved(tmp_path, name, text))


def test_evidence_for_a_state_that_the_variable_lacks_is_refused(tmp_path):
    with pytest.raises(FileError, match="a state from 0 to 1, but found '2'"):
        read(saved(tmp_path, "m.uai", UAI), saved(tmp_path, "e.evid", "1 0 2"))


def test_what_is_written_reads_back(tmp_path):
    model = random_factor_graph(5, 0, zeros=0.05, states=[3, 2, 4, 1, 3]).condition([-1, -1, 3, -1, -1])
    write_uai(model, tmp_path / "m.uai")
    assert_close(log_weights(read(tmp_path / "m.uai")), log_weights(model))

    write_mar(marginals(model), tmp_path / "m.MAR")
    rows = zip(model.plan.num_states, enumerated_probabilities(model).tolist(), strict=True)
    expected = [5, *(number for size, row in rows for number in (size, *row[:size]))]
    assert [*map(float, (tmp_path / "m.MAR").read_text().split()[1:])] == pytest.approx(expected)

    write_map(most_likely(model), tmp_path / "m.MAP")
    states = [*map(int, (tmp_path / "m.MAP").read_text().split()[2:])]
    assert_close(model.score(states), log_weights(model).max())


@pytest.mark.parametrize("name", ["Potts", "compatibility", "Potts, mixed", "Potts, observed"])
def test_a_batch_of_potts_models_and_of_their_tables(tmp_path, name):
    model, path = MODELS[name], tmp_path / "m.npz"
    common = {"edges": model.plan.scopes, "num_states": model.plan.num_states}
    common |= {} if model.evidence is None else {"evidence": model.evidence}
    extra = {} if model.compatibility is None else {"compatibility": model.compatibility}
    np.savez(path, couplings=model.couplings, fields=model.fields, **extra, **common)
    assert isinstance(read(path), Potts)
    assert_close(log_weights(read(path)), log_weights(model))

    graph = model.to_factor_graph()
    tables = graph.flat_tables if "mixed" in name else graph.log_tables
    np.savez(path, log_tables=tables, log_unary=graph.log_unary, format_version=2, **common)
    assert_close(log_weights(read(path)), log_weights(model))


def test_the_command_answers_models_of_both_kinds_in_every_style(solve, tmp_path):  # noqa: F811
    paths = saved(tmp_path, "m.uai", UAI), saved(tmp_path, "b.uai", "MARKOV\n1\n2\n1\n1 0\n2\n1 3\n")
    asked, expected = (
        (*paths, "--marginals", "--map", "--samples", 3),
        [[6 / 21, 15 / 21], [5 / 21, 7 / 21, 9 / 21]],
    )
    labels, spins = solve(*asked, "--json").rows
    assert (labels["method"], labels["map"], labels["format_version"]) == ("exact", [1, 2], 2)
    assert all(
        found == pytest.approx(row) for found, row in zip(labels["probabilities"], expected, strict=True)
    )
    assert (spins["method"], spins["format_version"], "probabilities" in spins) == ("pfaffian", 1, False)
    assert "P(x1) = 0.23809524 0.33333333 0.42857143" in solve(*asked).out
    lines = list(csv.DictReader(io.StringIO(solve(*asked, "--csv").out)))
    assert [*map(float, lines[1]["marginal"].split())] == pytest.approx(expected[1])

    assert solve(*asked, "-o", "r.npz").code == 0
    table = np.load(tmp_path / "r.npz")["probabilities"]
    assert table[0, 1] == pytest.approx(expected[1]) and np.isnan(table[0, 0, 2]) and np.isnan(table[1]).all()
    refused = solve(paths[0], "--method", "pfaffian", "--json")
    assert refused.code == 3 and "two states" in json.loads(refused.out)["error"]


def test_a_sweep_scales_a_potts_model_once(solve, tmp_path):  # noqa: F811
    model = MODELS["compatibility"]
    arrays = {
        "couplings": model.couplings[0],
        "fields": model.fields[0],
        "compatibility": model.compatibility,
    }
    np.savez(tmp_path / "m.npz", edges=model.plan.scopes, num_states=4, **arrays)
    found = [row["log_z"] for row in solve("m.npz", "--beta", 1, 2, "--json").rows]
    scaled = (
        Potts(model.plan, b * model.couplings[0], b * model.fields[0], model.compatibility) for b in (1, 2)
    )
    assert found == pytest.approx([enumerated_log_z(each).item() for each in scaled])


@pytest.mark.parametrize(
    ("name", "log_z"), [("Pedigree_11", -39.640140014), ("ObjectDetection_11", -172.418404642)]
)
def test_public_models_have_their_published_marginals(data_dir, name, log_z):
    model, words = read(data_dir / f"uai/{name}.uai"), (data_dir / f"uai/{name}.uai.MAR").read_text().split()
    found = marginals(model, Exact())
    rows = zip(model.plan.num_states, found.probabilities.tolist(), strict=True)
    ours = [number for size, row in rows for number in (size, *row[:size])]
    assert found.ok and found.result.log_z.item() == pytest.approx(log_z, abs=1e-8)
    assert ours == pytest.approx([*map(float, words[2:])], abs=2e-6)
