"""A model as a header and arrays. docs/formats.md has the format."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxmc.answers.description import DataDescription
from jaxmc.data.messages import warn
from jaxmc.data.side import SideSchema
from jaxmc.data.types import Json
from jaxmc.files.archive import Arrays, by_name
from jaxmc.linalg.units import Units
from jaxmc.lowrank.constraints.base import Constraint
from jaxmc.lowrank.constraints.combining import KINDS, check_constraints
from jaxmc.lowrank.model.fields import ModelFields
from jaxmc.lowrank.model.records import (
    FittedAxis,
    ModelDescription,
    RankingTrial,
    RankingValidation,
    RowPrior,
    SideModel,
    Trial,
    Validation,
)
from jaxmc.lowrank.solvers.base import ADMMState, History, Solver
from jaxmc.lowrank.solvers.methods import METHODS
from jaxmc.runtime.array_types import Either, Tree

VERSION = 4

_ARRAYS = (
    *("U", "V", "row_offsets", "col_offsets"),
    *("gamma", "shrinkage", "tol", "objective", "converged", "iterations"),
)
_ABOUT = "offsets", "standardize", "max_iter", "seed", "is_far", "has_own_loss"
_OPTIONAL, _GROUPS = ("unobserved", "fingerprints", "delta"), ("units", "history", "state")


def pack(model: ModelFields) -> tuple[Json, Arrays]:
    about = model.description
    header = about.to_json() | {
        "solver": about.solver,
        **{name: getattr(about, name) for name in _ABOUT},
        "validation": about.validation,
        "col_schema": about.col_schema and about.col_schema.to_json(),
        "constraints": list(map(_constraint, model.constraints)),
    }
    tree = {name: getattr(model, name) for name in (*_ARRAYS, *_OPTIONAL, *_GROUPS, "axes")}
    return header, by_name(tree | {"constraints": model.constraints})


def constraint_to_json(constraint: Any) -> list[Any]:
    """Its kind and its static fields."""
    own = (x.name for x in dataclasses.fields(constraint) if x.metadata.get("static"))
    return [type(constraint).__name__, {name: getattr(constraint, name) for name in own}]


def _constraint(constraint: Constraint) -> list[Any]:
    """One that is not jaxmc's own goes by its class, which only a pickle can hold."""
    name, settings = constraint_to_json(constraint)
    return [name if KINDS.get(name) is type(constraint) else type(constraint), settings]


def unpack(make: Callable[..., Tree], header: Json, arrays: Arrays) -> Tree:
    """The inverse of `pack`; `make` is the class."""

    def within(name: str) -> Arrays:
        own = (key for key in arrays if key.rpartition(".")[0] == name)
        return {key.rpartition(".")[2]: arrays[key] for key in own}

    def axis(name: str, schema: SideSchema | None) -> FittedAxis:
        side, prior = None, within(f"{name}.prior")
        if schema is not None:
            side = SideModel(**within(f"{name}.side"), units=Units(**within(f"{name}.side.units")))
        return FittedAxis(side, arrays[f"{name}.weight"], RowPrior(**prior) if prior else None)

    if not isinstance(solver := header["solver"], Solver):
        solver = type(METHODS[solver["name"]])(**solver["settings"])
    about = ModelDescription(
        *DataDescription.from_json(header),
        solver,
        **{name: header[name] for name in _ABOUT},
        validation=_validation_from_json(header["validation"]),
        col_schema=header["col_schema"] and SideSchema.from_json(header["col_schema"]),
    )
    return make(
        **{name: arrays[name] for name in _ARRAYS},
        **{name: arrays.get(name) for name in _OPTIONAL},
        units=Units(**within("units")),
        axes=tuple(axis(f"axes.{i}", schema) for i, schema in enumerate(about.schemas)),
        history=History(**within("history")),
        state=ADMMState(**state) if (state := within("state")) else None,
        description=about,
        constraints=tuple(
            (KINDS[kind] if isinstance(kind, str) else kind)(
                **settings, **within(f"constraints.{i}")
            )
            for i, (kind, settings) in enumerate(header["constraints"])
        ),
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
    (n, m), k, about = model.shape, model.V.shape[-1], model.description
    expected: list[tuple[Either, tuple[int, ...]]]
    expected = [(model.U, (n, k)), (model.V, (m, k)), (model.row_offsets, (n,))]
    expected += [(x, (m,)) for x in (model.col_offsets, *model.units)]
    for schema, (side, _, prior) in zip(about.schemas, model.axes, strict=True):
        d = 0 if schema is None else len(schema.names)
        if side is not None:
            expected += [(side.B, (k, d)), *((x, (d,)) for x in (*side.units, *side[2:]))]
        if prior is not None:
            expected += [
                (prior.mean, (d,)),
                (prior.slopes, (d, k + 1)),
                (prior.intercept, (k + 1,)),
            ]
    check_constraints(model.constraints, (about.row_labels, about.col_labels), model.U.dtype)
    if any(x.shape != shape or x.dtype != model.U.dtype for x, shape in expected):
        raise ValueError("the arrays do not match the labels")


def solver_to_json(solver: Solver) -> Json:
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
