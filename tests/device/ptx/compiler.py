"""Compiling a launch for a GPU that is not there, and looking at what the compiler made."""

import re
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NamedTuple
from unittest import mock

# As Triton names them: the backend, the architecture, and the threads of a warp.
Target = tuple[str, int | str, int]
SM_80, SM_89, SM_90, GFX_942 = ("cuda", 80, 32), ("cuda", 89, 32), ("cuda", 90, 32), ("hip", "gfx942", 64)


class Launch(NamedTuple):
    kernel: Any  # a ``triton.jit`` function
    programs: int
    arguments: tuple[Any, ...]
    keywords: dict[str, Any]  # constants, and options such as ``num_warps``

    @property
    def name(self) -> str:
        return self.kernel.fn.__name__


@contextmanager
def intercepted(handle: Any) -> Iterator[None]:
    """Each launch goes to ``handle(launch)`` and not to a GPU."""

    def subscript(kernel: Any, grid: tuple[int]) -> Any:
        (programs,) = grid
        return lambda *arguments, **keywords: handle(Launch(kernel, programs, arguments, keywords))

    with mock.patch("triton.runtime.jit.JITFunction.__getitem__", subscript):
        yield


def compiled(launch: Launch, target: Target = SM_80) -> Any:
    """The binary that Triton would launch. Only the driver is stood in for, so Triton checks the options."""
    from triton.backends.compiler import GPUTarget

    driver = SimpleNamespace(
        get_current_device=lambda: target,
        get_current_stream=lambda _: None,
        get_current_target=lambda: GPUTarget(*target),
    )
    with mock.patch("triton.runtime.jit.driver", SimpleNamespace(active=driver)):
        return launch.kernel.run(*launch.arguments, grid=(launch.programs,), warmup=True, **launch.keywords)


class Resources(NamedTuple):
    registers: int  # of a thread
    spill_bytes: int  # of a thread: its stack frame and local memory
    shared_bytes: int  # of a program


def resources(binary: Any) -> Resources:
    """What the machine code for an NVIDIA target uses."""
    import triton

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "kernel.cubin")
        path.write_bytes(binary.asm["cubin"])
        command = [triton.knobs.nvidia.cuobjdump.path, "--dump-resource-usage", path]
        report = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    used = {name: int(value) for name, value in re.findall(r"\b(REG|STACK|LOCAL):(\d+)", report)}
    return Resources(used["REG"], used["STACK"] + used["LOCAL"], binary.metadata.shared)


class _FrontEndDone(Exception):
    pass


def dropped_variables(binary: Any) -> set[str]:
    """The names that exist before a loop and are assigned in it, but that the loop does not carry.

    Triton carries a name from one turn to the next only if a trial run of the body changes its value. If two
    names start as one value and the body swaps them, it sees no change, and the kernel is silently wrong.
    """
    import triton
    from triton.compiler.code_generator import CodeGenerator

    find_carries, set_value, make_ir = (
        CodeGenerator._find_carries,
        CodeGenerator.set_value,
        binary.src.make_ir,
    )
    assigned, dropped = list[tuple[Any, str]](), set[str]()

    def noting(generator: Any, name: str, value: Any) -> None:
        assigned.append((generator, name))
        set_value(generator, name, value)

    def checking(generator: Any, loop: Any, before: dict[str, Any], **options: Any) -> Any:
        first = len(assigned)
        found = find_carries(generator, loop, before, **options)
        in_body = {name for owner, name in assigned[first:] if owner is generator}
        dropped.update(in_body & before.keys() - {*found[0], *options.get("ignore", ())})
        return found

    def front_end_only(*arguments: Any) -> None:
        make_ir(*arguments)
        raise _FrontEndDone

    with (
        mock.patch.multiple(CodeGenerator, _find_carries=checking, set_value=noting),
        mock.patch.object(binary.src, "make_ir", front_end_only),
        triton.knobs.compilation.scope(),
        suppress(_FrontEndDone),
    ):
        triton.knobs.compilation.always_compile = True
        triton.compile(binary.src, binary.metadata.target, {"enable_fp_fusion": False})
        raise AssertionError("the front end did not run")
    return dropped
