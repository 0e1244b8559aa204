"""``engine="auto"`` on CUDA, played on the CPU: sound kernels are used, and faulty ones never show."""

import gc
import random
import subprocess
import sys
from unittest import mock

import numpy as np
import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.testing import assert_close

from tests.device.ptx import emulated
from tests.oracles import enumerated_log_z, enumerated_marginals, random_ising
from tests.triton_tools import needs_triton, runs_ptx
from torchloop import BP, BoundaryMPS, Ising, Pfaffian, generators, log_partition, marginals
from torchloop.inference import job, operators, trial
from torchloop.inference.compute import conclude
from torchloop.kernels import trials
from torchloop.kernels.dispatch import AUTO_CUDA, CUDA, TORCH, Operation, select_engine
from torchloop.linalg import dispatch, elimination, slogpf
from torchloop.methods.boundary.estimate import estimate
from torchloop.methods.boundary.passes import contract
from torchloop.methods.bp.sweeps import sweep
from torchloop.models.compiling import CAN_TRACE
from torchloop.sparse.in_place import eliminate

pytestmark = [needs_triton, pytest.mark.filterwarnings("error::RuntimeWarning")]
MODEL, CPU, SIDE = random_ising(generators.grid(3), (2,)), torch.device("cpu"), trial.SIDE


def as_if_on_cuda(name, _):
    return select_engine(name, torch.device("cuda"))


@pytest.fixture(scope="module")
def operations():
    found = [each for each in gc.get_objects() if type(each) is Operation]
    return [each for each in found if each[CUDA] is not each.definition]


@pytest.fixture
def device(monkeypatch):
    """One that has not been used yet, and on which no kernel can launch."""
    monkeypatch.setattr(job, "select_engine", as_if_on_cuda)
    monkeypatch.setattr(dispatch, "select_engine", as_if_on_cuda)
    monkeypatch.setattr(trials, "_passed", set())
    monkeypatch.setattr(trials, "_failed", set())
    monkeypatch.setattr(trial, "SIDE", 2)


@pytest.fixture
def kernels(device, operations, monkeypatch):
    """Each operation's kernel: a mock that gives the right result."""
    mocks = {each: mock.Mock(wraps=each.definition) for each in operations}
    for operation, kernel in mocks.items():
        monkeypatch.setitem(operation._kernels, CUDA.name, kernel)
    return mocks


def assert_right():
    found = marginals(MODEL, BoundaryMPS(8))
    assert_close(
        (found.result.log_z, found.variables), (enumerated_log_z(MODEL), enumerated_marginals(MODEL))
    )
    assert_close(*(marginals(MODEL, Pfaffian(), engine=name).variables for name in ("auto", "torch")))


def assert_right_after_one_warning(reason, check=assert_right, families=1):
    with pytest.warns(
        RuntimeWarning, match=f"Triton kernels failed on cpu.*{reason}.*engine='torch'"
    ) as caught:
        check()
        check()
    assert len(caught) == len({str(each.message) for each in caught}) == families


def test_auto_is_the_kernels_where_triton_imports():
    assert select_engine("auto", torch.device("cuda")) is AUTO_CUDA
    assert select_engine("auto", torch.device("mps")) is TORCH
    with mock.patch.dict(sys.modules, triton=None):
        assert select_engine("auto", torch.device("cuda")) is TORCH


def test_sound_kernels_are_tried_once_for_each_dtype_and_draw_no_random_numbers(kernels):
    def states():
        return torch.get_rng_state().tolist(), np.random.get_state()[1].tolist(), random.getstate()

    before, rows = states(), []
    for dtype in (torch.float64, torch.float64, torch.float32):
        with torch.inference_mode():
            log_partition(MODEL, BoundaryMPS(), dtype=dtype)
        rows.append([len(call.args[0]) for call in kernels[estimate].mock_calls])
        kernels[estimate].reset_mock()
    assert rows == [[trial.ROWS, 2], [2], [trial.ROWS, 2]] and states() == before


@pytest.mark.parametrize("family", trial.FAMILIES.values(), ids=trial.FAMILIES)
def test_the_first_trial_is_far_from_any_threshold(family):
    single, double = (family.first_trial(CPU, dtype, False) for dtype in (torch.float32, torch.float64))
    assert_close(single, double, rtol=1e-4, atol=1e-4, check_dtype=False, equal_nan=True)
    assert not any(status.any() for status in single[1::4])


def off_by(name, amount):
    def wrong(*arguments):
        found = estimate(*arguments)
        spoiled = getattr(found, name).clone()
        spoiled[-1] += amount
        return found._replace(**{name: spoiled})

    return estimate, wrong


def raising(error):
    return sweep, mock.Mock(side_effect=error)


FAULTS = {
    "one value": ("boundary.*differ", *off_by("log_z", 1e-5)),
    "one gradient": ("boundary.*differ", *off_by("gradient", 1e-5)),
    "NaN": ("boundary.*differ", *off_by("log_z", torch.nan)),
    "no C compiler": ("belief propagation.*C compiler", *raising(RuntimeError("Failed to find C compiler."))),
    "no headers": ("belief propagation.*gcc", *raising(subprocess.CalledProcessError(1, "gcc"))),
}


@pytest.mark.parametrize("name", FAULTS)
def test_a_fault_turns_off_its_own_family_alone_with_one_warning_that_names_it(kernels, name):
    reason, operation, kernels[FAULTS[name][1]].side_effect = FAULTS[name]
    assert_right_after_one_warning(reason)
    assert kernels[operation].call_count == 1
    for kernel in kernels.values():
        kernel.reset_mock()
    assert_right()
    assert {each for each in (estimate, sweep, eliminate, conclude) if not kernels[each].called} == {
        operation
    }


@pytest.mark.skipif(torch.cuda.is_available(), reason="Triton has a driver")
def test_real_kernels_that_cannot_launch_give_way_but_not_when_asked_for(device):
    assert_right_after_one_warning("driver", families=4)
    with pytest.raises(RuntimeError, match="driver"):
        log_partition(MODEL, engine="fused")


def test_a_kernel_that_fails_between_forward_and_backward(kernels):
    fields = MODEL.fields.clone().requires_grad_()
    log_z = log_partition(Ising(MODEL.plan, MODEL.couplings, fields)).log_z.sum()
    expected = 2 * marginals(MODEL, engine="torch").variables - 1
    for kernel in kernels.values():
        kernel.side_effect = RuntimeError("ptxas failed")
    assert_right_after_one_warning(
        "ptxas",
        lambda: assert_close(torch.autograd.grad(log_z, fields, retain_graph=True)[0], expected),
        families=3,
    )


def test_a_variant_that_is_first_needed_later_has_its_own_trial(kernels):
    from torchloop.methods.boundary.cuda import operations

    def wrong_above_bond_4(shapes, constants, gates, scales, with_environments):
        found = contract(shapes, gates, with_environments)
        return torch.stack(found[:3], 1) + 0.1 * (constants["BOND"] > 4), found.environments

    kernels[contract].side_effect, wide = operations._contract, random_ising(generators.grid(7))
    expected = log_partition(wide, BoundaryMPS(8), engine="torch").log_z
    with mock.patch.object(operations, "_contracted", wrong_above_bond_4):
        log_partition(wide, BoundaryMPS(2))
        assert_right_after_one_warning(
            "differ", lambda: assert_close(log_partition(wide, BoundaryMPS(8)).log_z, expected)
        )


def test_dense_pfaffians_have_trials_too(device):
    from torchloop.linalg import cuda

    A = torch.tensor([[0.0, -2.0], [2.0, 0.0]])
    with mock.patch.object(cuda, "_launch", lambda A, *_: elimination.pivots(A)[0].T.abs()):
        assert_right_after_one_warning(
            "dense.*differ", lambda: assert_close(slogpf(A).sign, torch.tensor(-1.0))
        )


def test_a_lack_of_memory_or_a_fault_of_both_engines_is_not_held_against_the_kernels(kernels):
    assert_right()
    kernels[sweep].side_effect = torch.OutOfMemoryError
    with pytest.raises(torch.OutOfMemoryError):
        log_partition(MODEL)
    kernels[sweep].side_effect = KeyError
    with mock.patch.object(sweep, "definition", side_effect=KeyError), pytest.raises(KeyError):
        log_partition(MODEL)
    assert not trials._failed


def test_a_capture_puts_the_trial_off_and_uses_no_untried_kernel(kernels):
    def is_used():
        kernels[estimate].reset_mock()
        with mock.patch.object(trials, "_is_capturing", return_value=True):
            assert_right()
        return kernels[estimate].called

    assert not is_used()
    assert_right()
    assert is_used()


def test_fake_tensors_meet_no_kernel(kernels):
    model = random_ising(generators.grid(2), (2,))
    with FakeTensorMode() as mode:
        fake = Ising(model.plan, *map(mode.from_tensor, model.flat_parameters))
        assert log_partition(fake, BP(sweeps=1), on_failure="ignore").log_z.shape == (2,)
    assert not any(kernel.called for kernel in kernels.values())


def test_compiled_code_tries_the_kernels_when_it_runs(kernels):
    def log_z(fields):
        return log_partition(
            Ising(MODEL.plan, MODEL.couplings, fields), BoundaryMPS(8), on_failure="ignore"
        ).log_z

    kernels[estimate].side_effect = off_by("log_z", 1.0)[1]
    compiled = torch.compile(log_z, fullgraph=CAN_TRACE, backend="aot_eager")
    assert_right_after_one_warning(
        "differ", lambda: assert_close(compiled(MODEL.fields), enumerated_log_z(MODEL))
    )


@pytest.mark.parametrize(
    ("method", "on_failure", "is_safe"),
    [
        (BoundaryMPS(), "ignore", True),
        (Pfaffian(bp=BP(sweeps=3)), "ignore", True),
        (BoundaryMPS(), "warn", False),
        (Pfaffian(), "ignore", False),
        (Pfaffian(2, BP(sweeps=3)), "ignore", False),
    ],
)
def test_only_fixed_work_may_go_into_a_cuda_graph(method, on_failure, is_safe):
    call = job.Job(MODEL.plan, "Ising", method.resolve(MODEL.plan.structure), "auto", None, on_failure, True)
    for name in ("solve", "derivative"):
        assert (torch.Tag.cudagraph_unsafe not in operators._operator(name, call).default.tags) == is_safe


@runs_ptx
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_the_compiled_kernels_pass_their_trials(device, monkeypatch, dtype):
    monkeypatch.setattr(trial, "SIDE", SIDE)
    skew = torch.ones(4, 4, dtype=dtype).triu(1).requires_grad_()
    with emulated():
        slogpf(skew - skew.T).logabspf.backward()
        for method in (Pfaffian(), BoundaryMPS(4)):
            assert marginals(MODEL.to(dtype), method, dtype=dtype).ok.all()
    assert {family for _, family, _ in trials._passed} == set(trials.FAMILIES.values()) and not trials._failed
