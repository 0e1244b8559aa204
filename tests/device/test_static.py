"""With a fixed sweep count the torch engine suits a GPU, which the meta device stands in for."""

from unittest import mock

import numpy as np
import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode

from tests.device.cases import CASES, Case
from tests.device.watch import HostRead, StrayOperand, Unrepeatable, Upload, watch
from torchloop import Plan
from torchloop.methods import base
from torchloop.methods.bp.bethe import bethe
from torchloop.methods.bp.stopping import Tolerances
from torchloop.sparse.linear import factorise
from torchloop.support import indexing

SMALLEST = Case(Plan([(0, 1)]))


@pytest.fixture(autouse=True)
def one_turn_of_each_loop(monkeypatch):
    """An operation without data takes up to a millisecond, and further turns only repeat the first."""
    monkeypatch.setattr(base, "_STATIC_ROUNDS", 1)
    monkeypatch.setattr(Tolerances, "rounds", staticmethod(lambda static: (1, 1)))


def run_on_fake_tensors(case, sweeps=2):
    inputs = case.inputs("meta")
    with FakeTensorMode() as mode:
        fakes = [mode.from_tensor(tensor) for tensor in inputs]
        # Index maps cannot be cached as fake tensors, so each use copies them.
        with watch(uploads=True) as operations:
            outputs = case.run(fakes, sweeps)
    return inputs, outputs, operations.count


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if case.on_fakes])
def test_forward_and_backward_run_on_fake_tensors(name):
    inputs, (loss, *gradients), count = run_on_fake_tensors(CASES[name])
    assert count > 100
    assert (loss.shape, loss.dtype, loss.device.type) == ((3,), CASES[name].dtype, "meta")
    assert [gradient.shape for gradient in gradients] == [tensor.shape for tensor in inputs[:2]]


@pytest.mark.parametrize("name", CASES)
def test_nothing_crosses_to_or_from_the_device_after_a_warm_up(name):
    case = CASES[name]
    inputs = case.inputs("meta")
    case.run(inputs)
    with watch() as operations:
        case.run(inputs)
    assert operations.count > 100


def test_running_to_convergence_is_caught_reading():
    with pytest.raises(HostRead):
        run_on_fake_tensors(Case(), sweeps=None)


@pytest.mark.parametrize("operation", [bethe, factorise], ids=["forward", "backward"])
@pytest.mark.parametrize(
    ("fault", "error"),
    [(lambda x: x + torch.ones(x.shape[-1]), StrayOperand), (lambda x: x.sum().item(), HostRead)],
    ids=["CPU operand", "read"],
)
def test_a_fault_planted_in_the_engine_is_caught(operation, fault, error):
    with mock.patch.object(operation, "definition", lambda _, x, *rest: fault(x)), pytest.raises(error):
        run_on_fake_tensors(SMALLEST)


def test_an_index_map_that_is_not_cached_is_caught():
    inputs = Case().inputs("meta")
    with mock.patch.object(indexing, "_derived", lambda array: {}), pytest.raises(Upload), watch():
        Case().run(inputs)


FAULTS = {
    "branch": (HostRead, lambda x, index: bool(x.any())),
    "cpu": (HostRead, lambda x, index: x.cpu()),
    "to cpu": (HostRead, lambda x, index: x.to("cpu")),
    "nonzero": (HostRead, lambda x, index: x.nonzero()),
    "mask": (HostRead, lambda x, index: x[x > 0]),
    "equal": (HostRead, lambda x, index: torch.equal(x, x)),
    "CPU index": (StrayOperand, lambda x, index: x[torch.arange(2)]),
    "list index": (StrayOperand, lambda x, index: x[[0, 1]]),
    "array index": (StrayOperand, lambda x, index: x[np.arange(2)]),
    "to device": (Upload, lambda x, index: torch.ones(2).to(x.device)),
    "new_tensor": (Upload, lambda x, index: x.new_tensor([1.0])),
    "index_add": (Unrepeatable, lambda x, index: x.index_add(0, index, x)),
    "backward of gather": (Unrepeatable, lambda x, index: x.gather(0, index).sum().backward()),
    "backward of indexing": (Unrepeatable, lambda x, index: x[index].sum().backward()),
}


@pytest.mark.parametrize("name", FAULTS)
def test_each_kind_of_fault_is_caught(name):
    error, fault = FAULTS[name]
    x = torch.empty(4, device="meta", requires_grad=True)
    with pytest.raises(error), watch():
        fault(x, torch.empty(4, dtype=torch.int64, device="meta"))


def test_select_differentiates_without_atomics():
    index, values = np.array([2, 0, 2, 2]), torch.nn.Parameter(torch.arange(3.0))
    (indexing.select(values, index, 0) * torch.tensor([1, 2, 4, 8])).sum().backward()
    assert values.grad.tolist() == [2, 0, 13]

    values = torch.nn.Parameter(torch.empty(3, device="meta"))
    for uploads in (True, False):
        with watch(uploads):
            indexing.select(values, index, -1).sum().backward()
