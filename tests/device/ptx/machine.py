"""Building ``machine.c``, and running one launch on it, on CPU tensors."""

import ctypes
import shutil
import subprocess
import tempfile
from collections.abc import Sequence
from dataclasses import astuple, dataclass
from functools import cache
from pathlib import Path

import numpy as np
from torch import Tensor

from tests.device.ptx.assembler import SOURCE, Assembly, enumeration

_SIZES = "registers", "num_buffers", "shared_bytes", "warps", "first_program", "programs", "descending"
_RESULTS = "warp_instructions", "barriers", "bytes_accessed", "fault", "fault_at"
_STORE_TIME, _LOAD_TIME, _HISTORY = 0, 3, 9  # places in the machine's ``History``, and its length


class _Launch(ctypes.Structure):
    _fields_ = [(name, ctypes.c_void_p) for name in ("code", "initial", "buffers")] + [
        (name, ctypes.c_int64) for name in _SIZES + _RESULTS
    ]


class KernelFault(AssertionError):
    """A race, an access out of bounds, or threads that wait at different places."""


@dataclass(frozen=True)
class Usage:
    """What launches asked of the device. The last four figures are bytes of global memory."""

    launches: int = 0
    warp_instructions: int = 0
    barriers: int = 0  # each counts once for its program
    accessed: int = 0  # by every load and store
    touched: int = 0  # each address once a launch if it is loaded, and once if it is stored
    tables: int = 0  # the same for integers that are only loaded, which a batch shares
    scratch: int = 0  # the size of the arrays that a launch both stores to and loads from

    def __add__(self, other: "Usage") -> "Usage":
        return Usage(*map(sum, zip(astuple(self), astuple(other), strict=True)))


def has_compiler() -> bool:
    return shutil.which("gcc") is not None


@cache
def _library() -> ctypes.CDLL:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "machine.so")
        flags = "-O2", "-march=native", "-ffp-contract=off", "-fno-math-errno", "-shared", "-fPIC"
        subprocess.run(["gcc", *flags, SOURCE, "-o", path, "-lm"], check=True)
        return ctypes.CDLL(str(path))


class _Buffer:
    """The storage of an argument, which is all that a kernel may touch, and who has touched each item."""

    def __init__(self, tensor: Tensor) -> None:
        storage = tensor.untyped_storage()
        self.bytes, self.item, self.is_real = storage.nbytes(), tensor.itemsize, tensor.is_floating_point()
        self.histories = np.zeros((self.bytes // self.item + 1, _HISTORY), np.int32)
        self.record = storage.data_ptr(), self.bytes, self.item.bit_length() - 1, self.histories.ctypes.data

    def usage(self) -> Usage:
        stored, loaded = (
            self.item * np.count_nonzero(self.histories[:, k]) for k in (_STORE_TIME, _LOAD_TIME)
        )
        if not stored and not self.is_real:
            return Usage(tables=loaded)
        return Usage(touched=stored + loaded, scratch=self.bytes if stored and loaded else 0)


def run(
    assembly: Assembly,
    values: Sequence[int],
    tensors: Sequence[Tensor],
    programs: range,
    *,
    warps: int,
    shared_bytes: int,
    descending: bool,
) -> Usage:
    """``values`` are the arguments, with an address for each of the ``tensors``."""
    initial = assembly.registers.copy()
    for position, register in assembly.arguments.items():
        initial[register] = values[position] % 2**64 if position < len(values) else 0
    buffers = [*map(_Buffer, {each.untyped_storage().data_ptr(): each for each in tensors}.values())]
    records = np.array([buffer.record for buffer in buffers], np.uint64)
    sizes = len(initial), len(buffers), shared_bytes, warps, programs.start, len(programs), descending
    launch = _Launch(assembly.code.ctypes.data, initial.ctypes.data, records.ctypes.data, *sizes)
    _library().run_launch(ctypes.byref(launch))
    if launch.fault:
        kind = enumeration("Fault")[launch.fault].lower().replace("_", " ")
        raise KernelFault(f"{kind} at {assembly.lines[launch.fault_at]}")
    own = Usage(1, launch.warp_instructions, launch.barriers, launch.bytes_accessed)
    return sum((buffer.usage() for buffer in buffers), own)
