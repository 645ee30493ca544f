"""Released modules that have moved. Programs and pickles still find them by the old names."""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from types import ModuleType

# Where the names of an old module are now.
MODULES = {
    "completing": ["sampling.completing"],
    "completing.calls": ["completing"],
    "completing.completion": ["completing"],
    "completing.gaps": ["data.tables.gaps"],
    "data.tables.cells": ["data.cells"],
    "data.tables.dates": ["data.dates"],
    "data.tables.guessing": ["data.columns", "data.tables.asked"],
    "derivatives": ["fitting.derivatives"],
    "inputs": [],
    "inputs.problem": ["core.inputs"],
    "inputs.settings": ["core.settings"],
    "model": ["answers.model", "answers.parts"],
    "ranking": ["answers.ranking"],
    "results.answers": ["answers.base"],
    "results.loading": ["loading"],
    "results.posterior.features": ["sampling.feature_map"],
    "running": ["data.messages"],
    "sampling.chains": ["sampling.jobs"],
    "settings": ["core.settings"],
    "storage": ["loading"],
}
# Where an old package is now, with its other modules.
PACKAGES = {
    "data.files": "files",
    "fitting.tuning": "fitting",
    "gibbs": "sampling",
    "results": "answers",
    "results.posterior": "sampling",
    "running": "core",
    "saving": "core",
    "solvers.alternating": "solvers",
    "tuning": "fitting",
}


def _places(module: str) -> list[str] | None:
    package, _, name = module.rpartition(".")
    if module in MODULES:
        return MODULES[module]
    if module in PACKAGES:
        return [PACKAGES[module]]
    if package in PACKAGES and find_spec(f"jaxmc.{PACKAGES[package]}.{name}"):
        return [f"{PACKAGES[package]}.{name}"]
    return None


class _OldNames(MetaPathFinder, Loader):
    """Python asks this last, for a module that it could not find."""

    def find_spec(self, name: str, path: object, target: object = None) -> ModuleSpec | None:
        package, _, module = name.partition(".")
        places = _places(module) if package == "jaxmc" else None
        if places is None:
            return None
        return ModuleSpec(name, self, loader_state=places, is_package=True)

    def exec_module(self, module: ModuleType) -> None:
        assert module.__spec__ is not None
        for place in module.__spec__.loader_state:
            for name, value in vars(import_module(f"jaxmc.{place}")).items():
                if name == "__all__" or not name.startswith("__"):
                    setattr(module, name, value)


sys.meta_path.append(_OldNames())
