"""What a fit must share with a checkpoint to resume it."""

from functools import partial

from jaxmc.data.types import Json
from jaxmc.linalg.entries import Entries
from jaxmc.lowrank.inputs import FitData
from jaxmc.lowrank.problem import Problem
from jaxmc.lowrank.settings import Settings
from jaxmc.runtime.checkpoints import digest

HASHED_SETTINGS = "offsets or standardize"  # in an earlier identity; it also covers the shrinkage


def problem_identity(data: FitData, settings: Settings) -> Json:
    """From the user's inputs alone. Whatever a device works out can round differently."""
    entries = data.observed.entries
    hashed = partial(digest, entries.mesh)
    numbers = {
        "lam": settings.lam,
        "gamma": settings.gamma,
        "shrinkage": None if settings.offsets == "none" else settings.shrinkage,
        "unobserved": settings.unobserved,
        "col_lam": None if data.col_side is None else settings.col_lam,
    }
    numbers = {key: x if x is None else float(data.dtype.type(x)) for key, x in numbers.items()}
    return _of_entries(entries) | {
        "Y": hashed(data.side),
        "col_side": hashed(data.col_side),
        "constraints": [
            [type(x).__name__, getattr(x, "axis", None), hashed(x)] for x in data.constraints
        ],
        "rank": settings.rank,
        "offsets": settings.offsets,
        "standardize": settings.standardize,
        **numbers,
    }


def earlier_identity(problem: Problem) -> Json:
    """As checkpoints had it up to model format 3: from the problem in the solver's units."""
    entries, given = problem.entries, problem.constraints
    hashed = partial(digest, entries.mesh)
    kinds = [given.non_negative, given.symmetric, given.rows is None, given.cols is None]
    return _of_entries(entries) | {
        "Y": hashed(problem.side),
        "rank": problem.rank,
        "lam": float(problem.lam),
        "gamma": float(problem.gamma),
        HASHED_SETTINGS: hashed(problem.offsets, problem.units),
        "unobserved": None if problem.unobserved is None else float(problem.unobserved),
        "col_side": problem.col_side and hashed(problem.col_side),
        "col_lam": None if problem.col_lam is None else float(problem.col_lam),
        "constraints": [kinds, hashed(given)] if given else None,
    }


def _of_entries(entries: Entries) -> Json:
    given = entries.rows, entries.cols, entries.values, entries.by_row.weights
    return {
        "A": digest(entries.mesh, *given),
        "shape": list(entries.shape),
        "dtype": entries.values.dtype.name,
    }
