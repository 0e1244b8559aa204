"""NUMBA_DISABLE_JIT is set for a whole process, often for the sake of some other package."""

import math
import os
import subprocess
import sys
from pathlib import Path

import networkx as nx
import pytest
import torch
from torch.testing import assert_close

from tests.oracles import random_ising
from torchloop import Ising, LoopSeries, Plan, TorchloopError, log_partition
from torchloop.generators import grid
from torchloop.linalg import slogpf


def short_loops():
    numbers = torch.linspace(-1, 1, 12, dtype=torch.float64)
    model = Ising(grid(3), numbers, numbers[:9] / 4)
    return log_partition(model, LoopSeries(max_length=8), engine="torch").log_z.reshape(1).tolist()


def check_everything():
    A = torch.tensor([[0.0, -math.e], [math.e, 0.0]])
    assert_close(tuple(slogpf(A)), (torch.tensor(-1.0), torch.tensor(1.0)))
    model = random_ising(grid(3), (2,))
    assert torch.equal(log_partition(model).log_z, log_partition(model, engine="torch").log_z)
    for call, argument in ((slogpf, A), (log_partition, model)):
        with pytest.raises(TorchloopError, match="'fused' but NUMBA_DISABLE_JIT is set"):
            call(argument, engine="fused")
    assert "numba" not in sys.modules

    # The first is redone in decimals, and the second as a sum over states.
    for strength in (12, 400):
        couplings = torch.full((3,), -strength, dtype=torch.float64, requires_grad=True)
        log_z = log_partition(Ising(Plan(nx.cycle_graph(3)), couplings), on_failure="raise").log_z
        assert log_z.item() == pytest.approx(strength + math.log(6), rel=1e-15)
        assert_close(torch.autograd.grad(log_z, couplings)[0], torch.full_like(couplings, -1 / 3))

    print(*short_loops())
    assert "torchloop.methods.loop_series.search" in sys.modules


def test_auto_uses_torch_and_what_has_no_torch_form_is_still_right():
    code = "from tests.kernels.test_without_jit import check_everything; check_everything()"
    environment, root = {**os.environ, "NUMBA_DISABLE_JIT": "1"}, Path(__file__).parents[2]
    printed = subprocess.check_output([sys.executable, "-c", code], cwd=root, env=environment, text=True)
    assert [*map(float, printed.split())] == pytest.approx(short_loops(), abs=1e-13, rel=0)
