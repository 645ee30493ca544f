"""What a fit must share with a checkpoint to resume it."""

from dataclasses import fields, replace
from functools import partial
from typing import Any

import numpy as np

from jaxmc.data.messages import warn
from jaxmc.data.types import Json, StrPath
from jaxmc.lowrank.axes import NAMES
from jaxmc.lowrank.inputs import FitData
from jaxmc.lowrank.model.archive import constraint_to_json
from jaxmc.lowrank.model.model import Model
from jaxmc.lowrank.settings import Settings
from jaxmc.lowrank.solvers.base import Solver
from jaxmc.runtime.checkpoints import digest, saved_identity

_SEARCHED = "rank", "gamma", "offsets", "standardize", "shrinkage", *(x.weight for x in NAMES)


def fit_identity(
    data: FitData, settings: Settings, solver: Solver, seed: int, init: Model | None
) -> Json:
    """A setting that is code, such as an optimiser, is known only by the name of its type."""
    own = {x.name: getattr(solver, x.name) for x in fields(solver)}
    own |= {"max_iter": None, "tol": None}  # these may change between calls
    own = {name: _plain(x) for name, x in own.items() if x is not None}
    start = digest(data.observed.entries.mesh, init and (init.factors, init.units))
    how = {"method": [solver.name, own], "seed": seed, "init": start}
    return _problem_identity(data, settings) | how


def _plain(value: Any) -> Any:
    value = value.item() if isinstance(value, np.generic) else value
    return value if isinstance(value, int | float | str) else type(value).__name__


def _problem_identity(data: FitData, settings: Settings) -> Json:
    """From the user's inputs alone. Whatever a device works out can round differently."""
    entries = data.observed.entries
    hashed = partial(digest, entries.mesh)

    def number(value: Any) -> float | None:
        return None if value is None else float(data.dtype.type(value))

    found = {
        "A": hashed(entries.rows, entries.cols, entries.values, entries.by_row.weights),
        "shape": list(entries.shape),
        "dtype": data.dtype.name,
        "constraints": [[*constraint_to_json(x), hashed(x)] for x in data.constraints],
        "rank": settings.rank,
        "offsets": settings.offsets,
        "standardize": settings.standardize,
        "gamma": number(settings.gamma),
        "shrinkage": None if settings.offsets == "none" else number(settings.shrinkage),
        "unobserved": number(settings.unobserved),
        "delta": None if settings.delta is None else np.array(settings.delta, data.dtype).tolist(),
    }
    for names, side, weight in zip(NAMES, data.sides, settings.weights, strict=True):
        found |= {names.side: hashed(side), names.weight: number(weight)}
    return found


def settings_to_resume(data: FitData, given: Settings, chosen: Settings, path: StrPath) -> Settings:
    """The checkpoint's settings, if it is of this data and of those that were given.

    The search changes between releases, and rounding can tip it on another machine.
    """
    saved, chosen = saved_identity(path), chosen.with_defaults()
    free = [name for name in _SEARCHED if getattr(given, name) is None]
    free += ["unobserved"] if isinstance(given.unobserved, str) else []
    named = replace(chosen, **{name: saved[name] for name in free if saved.get(name) is not None})
    if given.delta is None and given.loss in (None, "huber" if saved.get("delta") else "squared"):
        named = replace(named, loss=None, delta=saved.get("delta"))
    wanted = _problem_identity(data, named)
    if any(saved.get(key) != x for key, x in wanted.items()) or wanted == _problem_identity(
        data, chosen
    ):
        return chosen
    warn(
        "The checkpoint has other settings than the search has now chosen, and is resumed "
        "with its own. Delete it to fit with the new ones."
    )
    return named
