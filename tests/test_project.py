"""The documentation's code runs, and imports go one way."""

import ast
import doctest
import importlib
import re
import subprocess
import sys
from pathlib import Path

import networkx as nx
import pytest

import torchloop

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SOURCES = sorted((ROOT / "torchloop").rglob("*.py"))
LAYERS = [
    {"errors", "status"},
    {"support"},
    {"kernels"},
    {"linalg", "sparse"},
    {"planning"},
    {"potentials"},
    {"models", "methods"},
    {"baselines"},
    {"inference"},
    {"files", "generators", "nn", "plot", "qec"},
    {"cli"},
    {"__main__"},
]


@pytest.mark.filterwarnings("error::torchloop.ApproximationWarning")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_code_runs_and_its_links_resolve(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, namespace = page.read_text(), {"__name__": "page"}
    for block in re.findall(r"^```python\n(.*?)^```", text, re.DOTALL | re.MULTILINE):
        exec(compile(block, str(page), "exec"), namespace)
    links = re.findall(r"\]\((?!http)([\w./-]+\.(?:md|png|py))[)#]", text)
    assert [link for link in links if not (page.parent / link).exists()] == []


def imported_modules(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def test_imports_go_one_way_and_only_plans_use_networkx():
    layer = {name: index for index, names in enumerate(LAYERS) for name in names}
    for path in sorted(set(SOURCES) - {ROOT / "torchloop/__init__.py"}):
        package = path.relative_to(ROOT / "torchloop").parts[0].removesuffix(".py")
        for top, *rest in imported_modules(path):
            assert top != "networkx" or {"planning", "plans", "plan", "drawing"} & {
                *path.with_suffix("").parts
            }, path
            if top == "torchloop" and rest and rest[0] in layer and rest[0] != package:
                assert layer[rest[0]] <= layer[package], (path, rest)
                assert rest[0] != "baselines" or package == "cli", path


def test_no_modules_import_each_other_in_a_circle():
    paths = {".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in SOURCES}
    graph = nx.DiGraph()
    for name, path in paths.items():
        for parts in imported_modules(path):
            candidates = (parts, [*parts[:-1], "__init__"], parts[:-1])
            graph.add_edges_from([(name, found) for c in candidates if (found := ".".join(c)) in paths][:1])
    assert graph.number_of_edges() > 300 and list(nx.simple_cycles(graph)) == []


def test_methods_reach_kernels_only_through_operations():
    for path in SOURCES:
        parts = path.relative_to(ROOT).with_suffix("").parts
        if parts[1] in ("methods", "baselines", "inference") and not {"cpu", "cuda"} & {*parts}:
            assert "import_module" not in path.read_text(), path
            for module in imported_modules(path):
                assert not {"cpu", "cuda", "CPU", "CUDA", "TORCH"} & {*module}, path


def test_every_public_name_exists_and_is_known_to_type_checkers():
    assert sorted(module[-1] for module in imported_modules(ROOT / "torchloop/__init__.pyi")) == dir(
        torchloop
    )
    assert all(getattr(torchloop, name) is not None for name in dir(torchloop))


def test_the_torch_engine_needs_no_compiler():
    code = """
import sys, torch, torchloop
couplings = torch.ones(3, requires_grad=True)
model = torchloop.Ising(torchloop.Plan([(0, 1), (1, 2), (2, 0)]), couplings)
torchloop.log_partition(model, engine="torch").log_z.backward()
print([name for name in ("numba", "triton", "sympy", "torch._dynamo") if name in sys.modules])
"""
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "[]\n"


@pytest.mark.filterwarnings("error::torchloop.ApproximationWarning")
@pytest.mark.parametrize(
    "path", [path for path in SOURCES if ">>> " in path.read_text()], ids=lambda path: path.stem
)
def test_the_examples_in_docstrings_run(path):
    module = importlib.import_module(".".join(path.relative_to(ROOT).with_suffix("").parts))
    failed, attempted = doctest.testmod(module)
    assert attempted and not failed


def test_the_api_reference_lists_every_public_name():
    listed = set(re.findall(r"^::: torchloop\.(\S+)", (ROOT / "docs/api.md").read_text(), re.MULTILINE))
    parts = ("baselines", "nn", "plot", "qec")
    inner = {f"{part}.{name}" for part in parts for name in getattr(torchloop, part).__all__}
    assert {*torchloop.__all__, *inner} - listed == set()
