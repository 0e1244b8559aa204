"""Old names of modules. A pickle names each class by its module, so every released name must still import."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType

MOVED = {
    "torchloop.kernels.patience": "torchloop.kernels.compile_policy",
    "torchloop.methods.auto.ladder": "torchloop.methods.auto.stored",
    "torchloop.methods.auto.rungs": "torchloop.methods.auto.stored",
    "torchloop.methods.pairs": "torchloop.methods.pfaffian.series.pairs",
    "torchloop.methods.series": "torchloop.methods.pfaffian.series.terms",
    "torchloop.methods.splitting": "torchloop.methods.pfaffian.series.splitting",
    "torchloop.states.beam": "torchloop.methods.boundary.states.beam",
    "torchloop.states.cut": "torchloop.methods.search.cut",
    "torchloop.states.elimination": "torchloop.methods.exact.states",
    "torchloop.states.local_moves": "torchloop.methods.search.local_moves",
    "torchloop.states.matching": "torchloop.methods.search.matching",
    "torchloop.states.plans.dual": "torchloop.methods.search.plan",
    "torchloop.states.plans.stages": "torchloop.methods.exact.plans.stages",
    "torchloop.states.plans.walk": "torchloop.methods.boundary.states.plan",
    "torchloop.states.scores": "torchloop.methods.search.scores",
    "torchloop.states.signs": "torchloop.methods.search.signs",
    "torchloop.states.walk": "torchloop.methods.boundary.states.walk",
}
# Packages whose modules went to several places. Each imports as an empty package.
_DISSOLVED = ("torchloop.states", "torchloop.states.plans")


class MovedModules:
    """An importer for ``sys.meta_path`` that answers each old name with the module that replaced it."""

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        if name in _DISSOLVED:
            return ModuleSpec(name, None, is_package=True)
        return ModuleSpec(name, self) if name in MOVED else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(MOVED[module.__name__])
