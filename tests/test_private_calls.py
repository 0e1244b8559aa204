"""What PyTorch and Numba do not promise to keep is used in one module each, with a way out."""

import ast
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

from torchloop.support import private_torch

ROOT = Path(__file__).parents[1]
PUBLIC_NUMBA = ("numba.types", "numba.extending")


def private_names(source):
    """Dotted names of torch and Numba, whatever they were imported as, that are not public."""
    nodes, bound, names = list(ast.walk(ast.parse(source))), {}, set()
    for node in nodes:
        if isinstance(node, ast.Import | ast.ImportFrom):
            for alias in node.names:
                full = f"{node.module}.{alias.name}" if isinstance(node, ast.ImportFrom) else alias.name
                bound[alias.asname or alias.name] = full
                names.add(full)
    for node in nodes:
        if isinstance(node, ast.Attribute):
            first, _, rest = ast.unparse(node).partition("(")[0].partition(".")
            names.add(f"{bound.get(first, first)}.{rest}")
            if node.attr in ("make_array", "magic_tuple", "_cache"):
                names.add(f"numba.{node.attr}")
        elif isinstance(node, ast.keyword) and node.arg == "_nrt":
            names.add("numba._nrt")
    for name in names:
        top, *parts = name.split(".")
        hidden = any(part == "experimental" or part.startswith("_") and part[-2:] != "__" for part in parts)
        if top == "torch" and hidden or top == "numba" and (hidden or not name.startswith(PUBLIC_NUMBA)):
            yield name


@pytest.mark.parametrize(
    "source",
    [
        "import torch\ntorch._C.anything()",
        "from torch.utils import _pytree",
        "from torch.autograd import forward_ad as ad\nad._current_level",
        "from torch.fx.experimental.symbolic_shapes import guard_scalar",
        "from numba.core import cgutils",
        "context.make_array(kind)",
    ],
)
def test_the_search_finds_private_names(source):
    assert list(private_names(source))


def test_private_names_are_in_one_module_each():
    users = {
        (name.split(".")[0], path.name)
        for path in (ROOT / "torchloop").rglob("*.py")
        for name in private_names(path.read_text())
    }
    assert users == {("torch", "private_torch.py"), ("numba", "private_numba.py")}


def test_numba_is_bounded_by_a_minor_release():
    import numba

    requirements = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    (bound,) = (line.partition(",<")[2] for line in requirements if line.startswith("numba"))
    major, minor = map(int, bound.split("."))
    assert numba.version_info.short < (major, minor) < (1, 0)


def test_this_release_of_torch_needs_no_fallback():
    found = [value for name, value in vars(private_torch).items() if not name.startswith("__")]
    for value in (*found, private_torch.find_guard_scalar()):
        assert value is not None and getattr(value, "__name__", "") != "<lambda>"


def check_the_fallbacks():
    from torchloop import BP, Ising, log_partition
    from torchloop.generators import grid
    from torchloop.models.compiling import CAN_TRACE

    plan, couplings = grid(3), torch.linspace(-1, 1, 24, dtype=torch.float64).view(2, 12)

    def log_z(couplings):
        return log_partition(
            Ising(plan, couplings, couplings[..., :9]), BP(max_iter=500), engine="torch"
        ).log_z.sum()

    transformed = torch.func.vmap(torch.func.grad(log_z))(couplings)
    compiled = torch.compile(log_z, backend="aot_eager", fullgraph=CAN_TRACE)
    for function in (log_z, compiled):
        assert_close(torch.autograd.grad(function(couplings.requires_grad_()), couplings)[0], transformed)
    assert not private_torch.in_forward_mode()
    with torch.autograd.forward_ad.dual_level():
        assert private_torch.in_forward_mode()


def test_transforms_and_compiling_work_without_any_private_name():
    code = """
import pkgutil, types, torch
resolve, pkgutil.resolve_name = pkgutil.resolve_name, lambda name: getattr(object(), name)
from torchloop.support import private_torch
pkgutil.resolve_name = resolve
private_torch.forward_ad = types.SimpleNamespace(dual_level=torch.autograd.forward_ad.dual_level)
assert private_torch._force_keys is None
from tests.test_private_calls import check_the_fallbacks
check_the_fallbacks()
"""
    subprocess.run([sys.executable, "-c", code], cwd=ROOT, check=True)
