import math
from types import SimpleNamespace

import numpy as np
import pytest
import torch

import torchloop
from torchloop.errors import TorchloopError
from torchloop.files import read, write_map, write_mar, write_pr, write_uai
from torchloop.files.text import load_text

from .samples import log_weights

SQUARE = [(0, 1), (1, 2), (2, 3), (3, 0)]


@pytest.mark.parametrize("seed", range(20))
def test_a_model_written_and_read_back_has_the_same_weights(tmp_path, seed):
    rng = np.random.default_rng(seed)
    scale = [1, 1000][seed % 2]
    scopes = [rng.permutation(5)[: rng.integers(4)].tolist() for _ in range(6)]
    tables = [torch.tensor(scale * rng.normal(size=(2,) * len(scope))) for scope in scopes]
    tables = [table.masked_fill(table < -1.5 * scale, -math.inf) for table in tables]
    graph = torchloop.FactorGraph(
        torchloop.Plan(scopes, num_variables=5), tables, torch.tensor(rng.normal(size=(5, 2)))
    )
    couplings, fields = torch.tensor(scale * rng.normal(size=(2, 4)))
    ising = torchloop.Ising(torchloop.Plan(SQUARE), couplings, fields)
    for model in (graph, ising, graph.condition(torch.tensor(rng.integers(-1, 2, size=5)))):
        path = tmp_path / ["m.uai", "m.uai.gz"][seed // 2 % 2]
        write_uai(model, path)
        np.testing.assert_allclose(log_weights(read(path)), log_weights(model), rtol=0, atol=1e-14 * scale)


def test_a_written_square_keeps_its_ln_z(tmp_path):
    write_uai(
        torchloop.Ising(torchloop.Plan(SQUARE), torch.full((4,), 0.5, requires_grad=True)), tmp_path / "m.uai"
    )
    result = torchloop.log_partition(read(tmp_path / "m.uai"), engine="torch")
    assert result.log_z.item() == pytest.approx(3.297642004809911, abs=1e-12)
    write_pr(result, tmp_path / "m.PR")
    keyword, value = (tmp_path / "m.PR").read_text().split()
    assert (keyword, float(value)) == ("PR", pytest.approx(math.log10(math.exp(3.297642004809911))))


def test_mar_lists_both_states_of_every_variable(tmp_path):
    write_mar(SimpleNamespace(variables=torch.tensor([0.25, 1.0]), ok=torch.tensor(True)), tmp_path / "m.MAR")
    assert (tmp_path / "m.MAR").read_text() == "MAR\n2 2 0.75 0.25 2 0.0 1.0\n"


def test_map_holds_the_count_and_the_states(tmp_path):
    write_map(torch.tensor([[False, True, False]]), tmp_path / "m.MAP")
    assert (tmp_path / "m.MAP").read_text() == "MAP\n3 0 1 0\n"


def test_pr_holds_zero_weight(tmp_path):
    write_pr(SimpleNamespace(log_z=-math.inf, ok=False), tmp_path / "m.PR")
    assert (tmp_path / "m.PR").read_text() == "PR\n-inf\n"


@pytest.mark.parametrize(
    ("write", "make", "said"),
    [
        (write_uai, lambda: torchloop.Ising(torchloop.Plan(SQUARE), torch.ones(2, 4)), "batch of shape"),
        (write_uai, lambda: torchloop.Ising(torchloop.Plan(SQUARE), torch.full((4,), math.nan)), "NaN"),
        (write_uai, lambda: "m.uai", r"write_uai\(model, path\)"),
        (write_pr, lambda: torch.ones(2), "batch of shape"),
        (write_pr, lambda: math.nan, "expected a number"),
        (write_pr, lambda: SimpleNamespace(log_z=1.0, ok=False), "not ok"),
        (write_map, lambda: [1, -1], "For spins"),
        (write_map, lambda: np.ones((2, 3)), "batch of shape"),
        (write_map, lambda: SimpleNamespace(states=[0, 1], ok=False), "not ok"),
        (write_mar, lambda: [0.5, 1.2], "holds 1.2"),
        (write_mar, lambda: np.ones((2, 3)), "batch of shape"),
    ],
)
def test_a_refusal_leaves_the_old_file_alone(tmp_path, write, make, said):
    path = tmp_path / "old"
    path.write_text("old")
    with pytest.raises(TorchloopError, match=said):
        write(make(), path)
    assert path.read_text() == "old"


@pytest.mark.parametrize("name", ["m.MPE", "m.uai.mpe", "m.MPE.gz"])
def test_an_mpe_file_gets_the_header_of_its_task(tmp_path, name):
    write_map([0, 1], tmp_path / name)
    assert load_text(str(tmp_path / name)).source == "MPE\n2 0 1\n"


def test_mar_keeps_a_tiny_probability_of_either_state(tmp_path):
    table = [[1e-20, 1.0], [1.0, 1e-30]]
    write_mar(table, tmp_path / "a.MAR", per_state=True)
    write_mar(SimpleNamespace(variables=[1.0, 1e-30], probabilities=table), tmp_path / "b.MAR")
    assert {path.read_text() for path in tmp_path.iterdir()} == {"MAR\n2 2 1e-20 1.0 2 1.0 1e-30\n"}
    with pytest.raises(TorchloopError, match="add up to 1"):
        write_mar([[0.5, 0.6]], tmp_path / "a.MAR", per_state=True)
