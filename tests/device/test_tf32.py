"""No result depends on PyTorch's switches for quick float32 products, and no call changes them."""

from threading import Event, Thread

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from tests.oracles import random_ising
from torchloop import BoundaryMPS, Exact, InferenceError, Ising, PfaffianPairs, log_partition, marginals
from torchloop.baselines import CVM
from torchloop.generators import grid
from torchloop.kernels.tf32 import full_precision
from torchloop.linalg import pfaffian, slogpf

BACKENDS = torch.backends.cuda.matmul, torch.backends.mkldnn.matmul


class AsOnAmpere(TorchDispatchMode):
    """Keeps ten bits of the operands of a float32 product, while the switch is on."""

    products = 0

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        if operation.namespace == "torchloop" and "product" in operation.name():
            with self:
                return operation._op_dk(torch.DispatchKey.CompositeExplicitAutograd, *args)
        if operation.overloadpacket.__name__ in ("mm", "bmm", "addmm", "baddbmm"):
            self.products += 1
            if args[0].dtype == torch.float32 and BACKENDS[0].fp32_precision == "tf32":
                args = [(each.view(torch.int32) & -8192).view(torch.float32) for each in args]
        return operation(*args, **(kwargs or {}))


@pytest.fixture(autouse=True)
def default_switches():
    yield
    torch.set_float32_matmul_precision("highest")
    for backend in (torch.backends, *BACKENDS):
        backend.fp32_precision = "none"


def of_model(method, side, curvature=True):
    model = random_ising(grid(side), (2,)).to(torch.float32)
    fields = model.fields.requires_grad_()
    found = marginals(Ising(model.plan, model.couplings, fields), method, engine="torch", dtype=torch.float32)
    second = torch.autograd.grad(found.variables.square().sum(), fields) if curvature else ()
    return found.result.log_z, found.variables, *second


def of_matrix(function, orders):
    A = torch.randn(6, 6, generator=torch.Generator().manual_seed(0), requires_grad=True)
    found = [function(A - A.T)]
    for _ in range(orders):
        found += torch.autograd.grad(found[-1].square().sum(), A, create_graph=True)
    return found


CALLS = {
    "Exact": lambda: of_model(Exact(), 12),
    "BoundaryMPS": lambda: of_model(BoundaryMPS(2), 3),
    "PfaffianPairs": lambda: of_model(PfaffianPairs(), 3),
    "CVM": lambda: of_model(CVM(), 3, curvature=False),
    "slogpf": lambda: of_matrix(lambda A: slogpf(A).logabspf, 3),
    "pfaffian": lambda: of_matrix(pfaffian, 2),
    "a plain product": lambda: [torch.eye(2) @ torch.full((2, 2), 1 / 3)],
}


@pytest.mark.parametrize("name", CALLS)
def test_the_bits_are_the_same_with_tf32_on(name):
    expected = CALLS[name]()
    torch.set_float32_matmul_precision("high")
    with AsOnAmpere() as mode:
        found = CALLS[name]()
    assert mode.products and all(map(torch.equal, found, expected)) == (name != "a plain product")


def switches():
    found = [backend.fp32_precision for backend in (torch.backends, *BACKENDS)]
    for read in (torch.get_float32_matmul_precision, lambda: BACKENDS[0].allow_tf32):
        try:
            found.append(read())
        except RuntimeError:  # the old and the new switches disagree
            found.append(None)
    return found


WAYS = {
    "medium": lambda: torch.set_float32_matmul_precision("medium"),
    "allow_tf32": lambda: setattr(BACKENDS[0], "allow_tf32", True),
    "one backend": lambda: setattr(BACKENDS[0], "fp32_precision", "tf32"),
    "all backends": lambda: setattr(torch.backends, "fp32_precision", "tf32"),
}


@pytest.mark.parametrize("way", WAYS)
def test_the_switches_are_put_back_even_after_an_error(way):
    WAYS[way]()
    before = switches()
    with full_precision():
        assert switches()[1:] == ["ieee", "ieee", "highest", False]
    with pytest.raises(InferenceError):
        log_partition(
            Ising(grid(2), torch.full((4,), torch.nan)), Exact(), engine="torch", on_failure="raise"
        )
    assert switches() == before
    torch.backends.fp32_precision = "ieee"
    assert (BACKENDS[0].fp32_precision == "ieee") == (way == "all backends")


def test_the_last_thread_to_leave_puts_them_back():
    entered, may_leave = Event(), Event()

    def other():
        with full_precision():
            entered.set()
            may_leave.wait()

    torch.set_float32_matmul_precision("high")
    with full_precision():
        (thread := Thread(target=other)).start()
        entered.wait()
    during = torch.get_float32_matmul_precision()
    may_leave.set()
    thread.join()
    assert (during, torch.get_float32_matmul_precision()) == ("highest", "high")
