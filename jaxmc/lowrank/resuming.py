"""Lets an automatic fit resume a checkpoint whose settings today's search would not choose.

The search changes between releases, and rounding can tip it on another machine.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product

import numpy as np

from jaxmc.data.messages import warn
from jaxmc.data.types import Json
from jaxmc.lowrank.checkpoints import HASHED_SETTINGS, earlier_identity, problem_identity
from jaxmc.lowrank.inputs import FitData
from jaxmc.lowrank.run import Controls, solver_problem
from jaxmc.lowrank.scaling import OFFSETS, STANDARDIZE
from jaxmc.lowrank.settings import Settings
from jaxmc.runtime.arguments import scalar
from jaxmc.runtime.checkpoints import digest, saved_identity

_SEARCHED = "rank", "lam", "gamma", "col_lam", "offsets", "standardize", "shrinkage"
_SHRINKAGES = 2.0 ** np.arange(-26, 26.1, 0.25)  # the ratios between any two that are searched


def settings_to_resume(
    data: FitData, given: Settings, chosen: Settings, controls: Controls
) -> Settings:
    """The checkpoint's settings, if it is of this data and of those that were given."""
    assert controls.checkpoint is not None
    saved, chosen = saved_identity(controls.checkpoint), chosen.with_defaults()
    if "rank" not in saved or _matches(data, chosen, controls, saved):
        return chosen
    free = [name for name in _SEARCHED if getattr(given, name) is None]
    free += ["unobserved"] if isinstance(given.unobserved, str) else []
    named = replace(chosen, **{name: saved[name] for name in free if saved.get(name) is not None})
    if named.rank > min(data.observed.shape):
        return chosen
    is_earlier = HASHED_SETTINGS in saved
    for settings in _structures(data, given, named, controls, saved) if is_earlier else [named]:
        if _matches(data, settings, controls, saved):
            warn(
                "The checkpoint has other settings than the search has now chosen, and is resumed "
                "with its own. Delete it to fit with the new ones."
            )
            return settings
    return chosen


def _matches(data: FitData, settings: Settings, controls: Controls, saved: Json) -> bool:
    if HASHED_SETTINGS in saved:
        wanted = earlier_identity(solver_problem(data, settings, controls.solver)[0])
    else:
        wanted = problem_identity(data, settings)
    return all(saved.get(key) == value for key, value in wanted.items())


def _structures(
    data: FitData, given: Settings, settings: Settings, controls: Controls, saved: Json
) -> Iterator[Settings]:
    """With the offsets, scaling and shrinkage that give the hash in an earlier identity."""
    for offsets, scaling in product(OFFSETS, STANDARDIZE):
        if given.offsets not in (None, offsets) or given.standardize not in (None, scaling):
            continue
        try:
            shaped = replace(settings, offsets=offsets, standardize=scaling)
            problem = solver_problem(data, shaped, controls.solver)[0]
        except ValueError:  # the call does not allow this pair
            continue
        is_free = given.shrinkage is None and problem.offsets is not None
        for shrinkage in settings.shrinkage * _SHRINKAGES if is_free else [settings.shrinkage]:
            number = scalar(shrinkage, data.dtype)
            fitted = problem.offsets and problem.offsets._replace(shrinkage=number)
            if digest(problem.entries.mesh, fitted, problem.units) == saved[HASHED_SETTINGS]:
                yield replace(shaped, shrinkage=shrinkage)
