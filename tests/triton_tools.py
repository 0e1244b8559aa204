"""Comparing the Triton kernels, as compiled, with the torch engine."""

import pytest
import torch
from torch.testing import assert_close

from tests.device.ptx import Device, emulated, has_compiler
from torchloop.kernels.dispatch import CUDA, TORCH, missing_triton

needs_triton = pytest.mark.skipif(bool(missing_triton()), reason="needs Triton 3.5 or later")
runs_ptx = pytest.mark.skipif(
    bool(missing_triton()) or not has_compiler(),
    reason="running compiled PTX needs Triton 3.5 or later, and gcc",
)


def check_kernels(run, tolerance=1e-10, equal_nan=False, device=Device):
    """``run(engine)`` must give the same bits in both orders of the threads, and match the torch engine.

    Returns what it gave, and the ``Usage`` of each kernel.
    """
    with emulated(device()) as ascending:
        found = run(CUDA)
    with emulated(device(descending=True)):
        assert_close(run(CUDA), found, rtol=0, atol=0, equal_nan=True)
    assert_close(found, run(TORCH), rtol=0, atol=tolerance, equal_nan=equal_nan)
    return found, dict(ascending.usage)


class EndOfHugeBatch(Device):
    """Kernels find a batch of ``ROWS`` instances behind 2^30 others, so an offset of 32 bits goes astray.

    The programs' numbers and the count of instances go up, and pointers to a row for each go back to match.
    """

    ROWS, SKIPPED = 96, 1 << 30

    def placed(self, launch):
        values, programs = super().placed(launch)
        if len(programs) == 1 or self.ROWS % len(programs):
            return values, programs
        for place, argument in enumerate(launch.arguments):
            if not torch.is_tensor(argument):
                values[place] += self.SKIPPED * (argument == self.ROWS)
            elif len(argument) in (self.ROWS, len(programs)) and argument.dtype != torch.int32:
                values[place] -= self.SKIPPED * argument.nbytes // self.ROWS
        first = self.SKIPPED * len(programs) // self.ROWS
        return values, range(first, first + len(programs))
