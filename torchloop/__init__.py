"""Batched log Z and marginals of planar graphical models.

Names are imported on first use, so that ``torchloop --help`` does not wait for PyTorch.
"""

import sys
from importlib import import_module
from typing import Any

from torchloop.support.moved import MovedModules

__version__ = "0.2.0"

_EXPORTS = {
    "errors": (
        "ApproximationWarning",
        "InferenceError",
        "InferenceWarning",
        "NonPlanarError",
        "TooLargeError",
        "TorchloopError",
    ),
    "files": ("FileError", "FileNotice", "read", "write_map", "write_mar", "write_pr", "write_uai"),
    "inference.api": ("log_partition", "log_prob", "marginals"),
    "inference.loop_terms": ("LoopTerms", "loop_terms"),
    "inference.observables": ("Correlations", "Observables", "correlations", "observables"),
    "inference.results": ("Marginals", "Result"),
    "inference.states": ("BestStates", "Samples", "most_likely", "sample"),
    "inference.terms": ("pfaffian_terms",),
    "linalg": ("pfaffian", "slogpf"),
    "methods.auto": ("Auto",),
    "methods.base": ("Method",),
    "methods.boundary": ("BoundaryMPS",),
    "methods.bp": ("BP",),
    "methods.conditioned": ("Conditioned",),
    "methods.exact": ("Exact",),
    "methods.loop_series": ("LoopSeries",),
    "methods.pfaffian.series.pairs": ("PfaffianPairs",),
    "methods.pfaffian": ("Pfaffian",),
    "models": ("FactorGraph", "Ising", "Potts"),
    "planning.plan": ("Plan",),
    "status": ("Status",),
}
_SUBPACKAGES = ("baselines", "files", "generators", "nn", "plot", "qec")
_HOME = {name: module for module, names in _EXPORTS.items() for name in names}
__all__ = sorted(_HOME)
sys.meta_path.insert(0, MovedModules())


def __getattr__(name: str) -> Any:
    if name in _SUBPACKAGES:
        return import_module(f"torchloop.{name}")
    if name not in _HOME:
        raise AttributeError(f"module 'torchloop' has no attribute {name!r}")
    globals()[name] = getattr(import_module(f"torchloop.{_HOME[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, *_SUBPACKAGES]
