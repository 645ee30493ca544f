"""A model as a header and arrays. docs/formats.md has the format; every version stays readable."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxmc.answers.fields import ModelFields
from jaxmc.answers.parts import (
    Axes,
    Description,
    RankingTrial,
    RankingValidation,
    RowPrior,
    SideModel,
    Trial,
    Validation,
)
from jaxmc.core.archive import Arrays
from jaxmc.core.axes import Either, PyTree, Tree
from jaxmc.core.scaling import Units
from jaxmc.data.messages import warn
from jaxmc.data.types import Json
from jaxmc.solvers import METHODS, ADMMState, History, Solver

VERSION = 2

_ARRAYS = (
    *("U", "V", "row_offsets", "col_offsets"),
    *("lam", "gamma", "shrinkage", "tol", "objective", "converged", "iterations"),
)


def pack(model: ModelFields) -> tuple[Json, Arrays]:
    about = model.description
    header = about.to_json() | {
        "solver": _solver_to_json(about.solver),
        "offsets": about.offsets,
        "standardize": about.standardize,
        "max_iter": about.max_iter,
        "seed": about.seed,
        "validation": about.validation,
    }
    arrays = {name: getattr(model, name) for name in _ARRAYS}
    groups: Arrays = {"units": model.units, "history": model.history, "state": model.state}
    groups["prior"] = model.prior
    if model.side is not None:
        groups |= {"side": model.side, "side_units": model.side.units}
    for group, members in groups.items():
        fields = {} if members is None else members._asdict()
        arrays |= {f"{group}.{name}": x for name, x in fields.items() if name != "units"}
    if model.unobserved is not None:
        arrays["unobserved"] = model.unobserved
    # A model that needs nothing newer is written so that the first release reads it too.
    plain = model.unobserved is None and model.prior is None
    return header | {"version": 1 if plain else VERSION}, arrays


def unpack(make: Callable[..., Tree], header: Json, arrays: Arrays) -> Tree:
    """The inverse of `pack`; `make` is the class."""

    def group(name: str, kind: PyTree, **given: Units) -> PyTree:
        return kind(**{f: arrays[f"{name}.{f}"] for f in kind._fields if f not in given}, **given)

    about = Description(
        *Axes.from_json(header),
        type(METHODS[header["solver"]["name"]])(**header["solver"]["settings"]),
        **{name: header[name] for name in ("offsets", "standardize", "max_iter", "seed")},
        validation=_validation_from_json(header["validation"]),
    )
    side = (
        None if about.schema is None else group("side", SideModel, units=group("side_units", Units))
    )
    return make(
        **{name: arrays[name] for name in _ARRAYS},
        units=group("units", Units),
        side=side,
        history=group("history", History),
        state=group("state", ADMMState) if "state.M" in arrays else None,
        description=about,
        unobserved=arrays.get("unobserved"),
        prior=group("prior", RowPrior) if "prior.mean" in arrays else None,
    )


def _validation_from_json(fields: list[Any] | None) -> Validation | RankingValidation | None:
    if fields is None:
        return None
    if len(fields) == len(Validation._fields):
        found = Validation(*fields)
        return found._replace(path=tuple(map(Trial._make, found.path)))
    ranked = RankingValidation(*fields)
    return ranked._replace(path=tuple(map(RankingTrial._make, ranked.path)))


def check_shapes(model: ModelFields) -> None:
    """An array that is too short would give wrong answers rather than an error."""
    (n, m), k, d = model.shape, model.V.shape[-1], len(model.side_names)
    expected: list[tuple[Either, tuple[int, ...]]]
    expected = [(model.U, (n, k)), (model.V, (m, k)), (model.row_offsets, (n,))]
    expected += [(x, (m,)) for x in (model.col_offsets, *model.units)]
    if (side := model.side) is not None:
        expected += [(side.B, (k, d)), *((x, (d,)) for x in (*side.units, *side[2:]))]
    if (prior := model.prior) is not None:
        expected += [(prior.mean, (d,)), (prior.slopes, (d, k + 1)), (prior.intercept, (k + 1,))]
    if any(x.shape != shape or x.dtype != model.U.dtype for x, shape in expected):
        raise ValueError("the arrays do not match the labels")


def _solver_to_json(solver: Solver) -> Json:
    if solver.name not in METHODS:
        raise TypeError(f"Only models of jaxmc's own methods can be saved, not of {solver.name!r}.")
    settings = {}
    for field in dataclasses.fields(solver):
        value = getattr(solver, field.name)
        value = value.item() if isinstance(value, np.generic) else value
        if value is None or isinstance(value, bool | int | float | str):
            settings[field.name] = value
        else:
            warn(
                f"The method's {field.name} is code, and is not saved. The loaded model gives the "
                "same answers, but its settings name the default."
            )
    return {"name": solver.name, "settings": settings}
