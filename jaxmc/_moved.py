"""Modules of jaxmc 0.1 that have moved. Programs and pickles still find them by the old names."""

import sys
from importlib import import_module
from types import ModuleType

MOVED = {
    "derivatives": ["fitting.derivatives"],
    "model": ["results.model", "results.parts"],
    "ranking": ["results.ranking"],
    "settings": ["inputs.settings"],
    "storage": ["results.loading"],
    "tuning": [],
    "tuning.gradient": ["fitting.tuning.gradient"],
}

for _old, _places in MOVED.items():
    _module = sys.modules[f"jaxmc.{_old}"] = ModuleType(f"jaxmc.{_old}")
    for _place in _places:
        _names = vars(import_module(f"jaxmc.{_place}")).items()
        vars(_module).update(item for item in _names if not item[0].startswith("__"))
