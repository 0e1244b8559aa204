import math
from functools import partial
from unittest import mock

import pytest
import torch

from tests.linalg.matrices import blocks, every_rank, randn, random_skew, value_and_derivatives
from tests.triton_tools import check_kernels, runs_ptx
from torchloop.linalg import dispatch, pfaffian, slogpf

pytestmark = runs_ptx
COMPLEX = torch.complex128


def log_pfaffian(A, engine):
    return slogpf(A, engine=engine).logabspf


def with_derivatives(function, A, engine):
    return value_and_derivatives(partial(function, engine=engine), A)


def signed_log(A, engine):
    return tuple(slogpf(A, engine=engine, check_skew=False))


def refusal(A, engine):
    with pytest.raises(ValueError, match="skew-symmetric") as caught:
        slogpf(A, engine=engine)
    return list(str(caught.value).encode())


def with_bad_entries(dtype):
    A = random_skew(3, n=4, dtype=dtype)
    A[0, 3, 0], A[2, 1, 1] = math.nan, math.inf
    return A


CASES = {
    "n = 2": (signed_log, random_skew(2, n=2)),
    "a full block": (signed_log, random_skew(1, n=8)),
    "the largest block": (signed_log, random_skew(1, n=34)),
    "past the largest block": (signed_log, random_skew(1, n=66)),
    "complex": (signed_log, random_skew(1, n=10, dtype=COMPLEX)),
    "float32": (partial(with_derivatives, log_pfaffian), random_skew(2, n=10, dtype=torch.float32)),
    "float32 denormals": (
        signed_log,
        2.0**-130 * blocks([2, 1, 3]).float() + 2.0**-132 * random_skew(n=6).float(),
    ),
    "float32 pairs": (signed_log, random_skew(2, n=6, dtype=torch.complex64)),
    "not skew": (signed_log, randn(1, 4, 4, dtype=COMPLEX)),
    "refused": (refusal, randn(4, 4)),
    "a zero row": (signed_log, blocks([2, 0, 3])),
    "tiny and complex": (signed_log, 1e-310 * random_skew(n=4, dtype=COMPLEX)),
    "NaN and inf": (signed_log, with_bad_entries(torch.float64)),
    "log derivatives": (partial(with_derivatives, log_pfaffian), random_skew(1, n=10)),
    "singular derivatives": (partial(with_derivatives, pfaffian), every_rank(6, torch.float64)[[5, 11]]),
    "complex derivatives": (partial(with_derivatives, pfaffian), every_rank(4, COMPLEX)[[0, 4]]),
}


@pytest.mark.parametrize("name", CASES)
def test_compiled_kernels_match_the_torch_engine(name):
    function, A = CASES[name]

    def run(engine):
        with mock.patch.object(dispatch, "select_engine", return_value=engine):
            return function(A, "fused")

    _, usage = check_kernels(run, 1e-4 if "float32" in name else 1e-10, equal_nan=True)
    assert bool(usage) == (name != "past the largest block")
