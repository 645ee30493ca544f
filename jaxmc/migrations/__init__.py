"""All that the files and pickles of earlier releases need. No other module knows their forms.

    archives      saved models and posteriors, a version at a time
    checkpoints   those of version 1
    pickles       those that name classes by their modules, as all did up to model format 3

Pickles name `restore`, so it stays here.
"""

import sys
from importlib import import_module
from typing import Any

from jaxmc.data.types import Json
from jaxmc.files.archive import Arrays
from jaxmc.migrations.archives import upgraded


def restore(header: Json, arrays: Arrays) -> Any:
    """A `Model`, `Posterior` or `Observed` from an archive of any version."""
    kind = header["format"].removeprefix("jaxmc ")
    return getattr(import_module("jaxmc"), kind.title())._from_contents(*upgraded(header, arrays))


def pin_names(module: str) -> None:
    """Have pickles name this public module for its classes, wherever those are defined."""
    names = vars(sys.modules[module])
    for value in map(names.get, names["__all__"]):
        if isinstance(value, type):
            value.__module__ = module
