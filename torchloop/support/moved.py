"""Old names of modules. A pickle names each class by its module, so every released name must still import."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType

MOVED = {
    "torchloop.methods.pairs": "torchloop.methods.pfaffian.series.pairs",
    "torchloop.methods.series": "torchloop.methods.pfaffian.series.terms",
    "torchloop.methods.splitting": "torchloop.methods.pfaffian.series.splitting",
}


class MovedModules:
    """An importer for ``sys.meta_path`` that answers each old name with the module that replaced it."""

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVED else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(MOVED[module.__name__])
