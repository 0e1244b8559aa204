"""Running Triton kernels as compiled, without a GPU.

Triton's interpreter runs a kernel's Python, so it cannot show a fault of the compiler. Here the real compiler
makes PTX, ``assembler.py`` translates that, and ``machine.c`` runs it on CPU tensors. It needs only gcc.
"""

from tests.device.ptx.device import Device, emulated
from tests.device.ptx.machine import KernelFault, Usage, has_compiler

__all__ = ["Device", "KernelFault", "Usage", "emulated", "has_compiler"]
