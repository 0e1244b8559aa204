"""A stand-in for a GPU: each Triton launch is compiled, and its PTX runs on the CPU tensors it was given."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import torch
from torch.utils._python_dispatch import _disable_current_modes

from tests.device.ptx import machine
from tests.device.ptx.assembler import assemble
from tests.device.ptx.compiler import Launch, compiled, intercepted
from tests.device.ptx.machine import KernelFault, Usage

_assembled = cache(assemble)


class Device:
    """Threads, warps and programs take their turns in ascending order, or else in descending order."""

    def __init__(self, descending: bool = False) -> None:
        self.descending = descending
        self.usage: dict[str, Usage] = defaultdict(Usage)  # by the kernel's name
        self.binaries: dict[Any, Launch] = {}  # each with its first launch

    @property
    def total(self) -> Usage:
        return sum(self.usage.values(), Usage())

    def ptx(self, binary: Any) -> str:
        return binary.asm["ptx"]

    def placed(self, launch: Launch) -> tuple[list[int], range]:
        """The arguments as the kernel sees them, and the programs to run."""
        values = [each.data_ptr() if torch.is_tensor(each) else each for each in launch.arguments]
        return values, range(launch.programs)

    def run(self, launch: Launch) -> None:
        with _disable_current_modes():
            binary, (values, programs) = compiled(launch), self.placed(launch)
            self.binaries.setdefault(binary, launch)
            tensors = [each for each in launch.arguments if torch.is_tensor(each)]
            assert all(tensor.is_cpu for tensor in tensors)
            try:
                self.usage[launch.name] += machine.run(
                    _assembled(self.ptx(binary)),
                    values,
                    tensors,
                    programs,
                    warps=binary.metadata.num_warps,
                    shared_bytes=binary.metadata.shared,
                    descending=self.descending,
                )
            except KernelFault as fault:
                raise KernelFault(f"{launch.name}: {fault}") from None


@contextmanager
def emulated(device: Device | None = None) -> Iterator[Device]:
    """Launches go to the device. New tensors are filled with NaN, so that reading one too early shows."""
    device, was_filling = device or Device(), torch.are_deterministic_algorithms_enabled()
    torch._C._set_deterministic_algorithms(True)  # the public switch imports the whole of Inductor
    try:
        with intercepted(device.run):
            yield device
    finally:
        torch._C._set_deterministic_algorithms(was_filling)
