"""Models of a useful size through the compiled kernels, as a user's call on a GPU would take them."""

from functools import partial
from unittest import mock

import pytest
import torch

from bench.device_checks import solved
from bench.measure import first, instances
from tests.triton_tools import check_kernels, runs_ptx
from torchloop import BoundaryMPS, Pfaffian, generators, read
from torchloop.inference import job
from torchloop.kernels import trials
from torchloop.kernels.dispatch import AUTO_CUDA, CUDA

pytestmark = [
    runs_ptx,
    pytest.mark.filterwarnings("error::RuntimeWarning"),
    pytest.mark.parametrize(
        ("method", "kernel"),
        [(Pfaffian(), "run_program"), (BoundaryMPS(4), "forward_pass")],
        ids=["Pfaffian", "boundary"],
    ),
]


def after_the_trials(model, method, engine):
    with mock.patch.object(job, "select_engine", return_value=AUTO_CUDA if engine is CUDA else engine):
        return solved(model, method, "cpu", "auto", torch.float64)


def check(model, method, kernel):
    (log_z, _, *gradients), usage = check_kernels(partial(after_the_trials, model, method))
    assert log_z.isfinite().all() and all(each.any() for each in gradients)
    assert kernel in usage and not trials._failed


def test_the_demos_grids(method, kernel):
    check(first(instances(generators.grid(16), 4096), 5), method, kernel)


@pytest.mark.parametrize("name", ["Grids_15", "Segmentation_12"])
def test_public_models(data_dir, name, method, kernel):
    check(read(data_dir / "uai" / f"{name}.uai"), method, kernel)
