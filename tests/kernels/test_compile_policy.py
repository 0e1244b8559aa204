"""Under ``"auto"``, small jobs do not wait for Numba, and get the same answers."""

import os
import re
import subprocess
import sys
import time
from functools import partial
from pathlib import Path
from unittest import mock

import numba
import pytest
import torch
from torch.testing import assert_close

from tests.oracles import random_factor_graph, random_ising
from torchloop import Auto, BoundaryMPS, Ising, Pfaffian, PfaffianPairs, log_partition, marginals
from torchloop.generators import grid
from torchloop.kernels import cache, compile_policy, lanes
from torchloop.kernels.dispatch import AUTO_CPU, CPU, Operation
from torchloop.kernels.lanes import kernel
from torchloop.kernels.threads import run_on_threads
from torchloop.linalg import slogpf
from torchloop.methods.boundary.estimate import estimate

ROOT = Path(__file__).parents[2]


@pytest.fixture(autouse=True)
def new_process(monkeypatch):
    monkeypatch.delenv("TORCHLOOP_ALWAYS_COMPILE")
    monkeypatch.setattr(compile_policy, "_seconds_lost", 0.0)
    monkeypatch.setattr(compile_policy, "_not_cached", set())
    compile_policy._explain.cache_clear()


@pytest.fixture
def new_operation(tmp_path, monkeypatch):
    """Makes an operation that says which way it ran. The cache is empty at first."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))

    def make(seconds=0.0):
        compiled, operation = kernel(lambda: 1), Operation(lambda _: time.sleep(seconds) or "definition")

        @operation.register(CPU)
        def _(tensor):
            with mock.patch.object(torch, "get_num_threads", return_value=2):
                run_on_threads(lambda *_: compiled(), 2)
            return "kernel"

        return operation

    return make


def test_the_readme_example_imports_no_compiler_on_a_fresh_install(tmp_path):
    code = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[0]
    code += "\nimport sys; assert 'numba' not in sys.modules"
    environment = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path)}
    subprocess.run([sys.executable, "-c", code], cwd=ROOT, env=environment, check=True)


def test_the_time_lost_is_no_part_of_a_kernels_name(monkeypatch):
    before = cache.fingerprint(vars(lanes))
    monkeypatch.setattr(compile_policy, "_seconds_lost", 1.0)
    assert cache.fingerprint(vars(lanes)) == before


def test_a_small_job_compiles_nothing_but_uses_what_is_cached(new_operation, tmp_path):
    assert new_operation()[AUTO_CPU](torch.zeros(9)) == "definition" and not [*tmp_path.rglob("*.kernel")]
    assert new_operation()[CPU](torch.zeros(9)) == "kernel"
    assert new_operation()[AUTO_CPU](torch.zeros(9)) == "kernel"


def test_a_missing_kernel_is_looked_for_once_for_each_shape(new_operation):
    operation = new_operation()
    with mock.patch.object(
        compile_policy, "_without_compiling", wraps=compile_policy._without_compiling
    ) as attempt:
        assert {operation[AUTO_CPU](torch.zeros(size)) for size in (9, 9, 9, 2)} == {"definition"}
    assert attempt.call_count == 2


def test_a_loop_of_small_jobs_reaches_the_kernels(new_operation, monkeypatch):
    monkeypatch.setattr(compile_policy, "COMPILE_SECONDS", 1.0)
    operation = new_operation(0.1)
    ways = [operation[AUTO_CPU](torch.zeros(9)) for _ in range(11)]
    assert ways[0] == "definition" and ways[-1] == "kernel" and ways == sorted(ways)


@pytest.mark.parametrize("is_terminal", [False, True])
def test_a_large_job_waits_and_says_so_once(new_operation, capsys, monkeypatch, is_terminal):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: is_terminal)
    assert new_operation()[AUTO_CPU](torch.empty(1 << 20)) == "kernel"
    assert kernel(lambda x: x)(1) == 1
    printed = capsys.readouterr().err
    assert re.fullmatch("torchloop: compiling .* once.*\n", printed)


def test_the_only_job_of_a_process_is_slower_to_call_the_compiler(new_operation, monkeypatch):
    monkeypatch.setattr(compile_policy, "_seconds_lost", compile_policy.COMPILE_SECONDS)
    with compile_policy.only_job():
        assert new_operation()[AUTO_CPU](torch.empty(1 << 20)) == "definition"
        assert new_operation()[AUTO_CPU](torch.empty(1 << 24)) == "kernel"


def test_a_high_bond_makes_a_job_large():
    model = random_ising(grid(20))
    with mock.patch.object(estimate, "definition", side_effect=AssertionError):
        estimate[CPU]
        with mock.patch.dict(estimate._kernels, cpu=mock.Mock(side_effect=KeyError)), pytest.raises(KeyError):
            log_partition(model, BoundaryMPS(32))
    assert compile_policy._seconds_lost > compile_policy.COMPILE_SECONDS


def nothing_is_compiled():
    return mock.patch.object(compile_policy, "_without_compiling", side_effect=compile_policy._NotCompiled)


def spoiled():
    model = random_ising(grid(3), (3,))
    model.couplings[1, 0], model.couplings[2] = torch.nan, 8 * model.couplings[2].sign()
    return model


@pytest.mark.parametrize("method", [Pfaffian(), PfaffianPairs(), BoundaryMPS(2), Auto(1e-6)])
@pytest.mark.parametrize(
    "model", [spoiled(), random_factor_graph(6, 1, (4,), zeros=0.3)], ids=["Ising", "zeros"]
)
def test_the_precision_and_the_statuses_are_those_of_the_kernels(model, method):
    def run(engine):
        found = marginals(model, method, engine=engine, dtype=torch.float32, on_failure="ignore")
        assert found.ok.any()
        return found.status, found.result.log_z[found.ok], found.variables[found.ok]

    with nothing_is_compiled():
        found = run("auto")
    assert compile_policy._seconds_lost > 0
    assert_close(found, run("fused"), rtol=0, atol=1e-7)


@pytest.mark.parametrize("method", [Pfaffian(), BoundaryMPS(2)])
def test_forward_and_backward_may_go_different_ways(method):
    model, by_definition, by_kernel = (
        random_ising(grid(4), (2,)),
        nothing_is_compiled,
        partial(mock.patch.object, compile_policy, "_seconds_lost", torch.inf),
    )
    expected = 2 * marginals(model, method, engine="torch").variables - 1
    for forward, backward in ((by_definition, by_kernel), (by_kernel, by_definition)):
        fields = model.fields.clone().requires_grad_()
        with forward():
            log_z = log_partition(Ising(model.plan, model.couplings, fields), method).log_z.sum()
        with backward():
            assert_close(torch.autograd.grad(log_z, fields)[0], expected, rtol=0, atol=1e-8)


def test_dense_pfaffians_do_not_wait_either():
    A = torch.randn(3, 6, 6, generator=torch.Generator().manual_seed(0)).double()
    with nothing_is_compiled():
        assert_close(slogpf(A - A.mT).logabspf, (A - A.mT).logdet() / 2)
    assert compile_policy._seconds_lost > 0
