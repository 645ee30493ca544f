"""A model as a header and arrays. docs/formats.md has the format; every version stays readable."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxmc.answers.description import DataDescription
from jaxmc.constraints import PSD, Constraint, Linear, NonNegative
from jaxmc.data.messages import warn
from jaxmc.data.side import SideSchema
from jaxmc.data.types import Json
from jaxmc.files.archive import Arrays
from jaxmc.linalg.units import Units
from jaxmc.lowrank.constraints.constraining import check_constraints
from jaxmc.lowrank.model.fields import ModelFields
from jaxmc.lowrank.model.records import (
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
from jaxmc.runtime.array_types import Either, PyTree, Tree

VERSION = 3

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
    groups |= {"prior": model.prior, "col_prior": model.col_prior}
    for name, side in {"side": model.side, "col_side": model.col_side}.items():
        groups |= {name: side, f"{name}_units": side and side.units}
    for group, members in groups.items():
        fields = {} if members is None else members._asdict()
        arrays |= {f"{group}.{name}": x for name, x in fields.items() if name != "units"}
    arrays |= {"unobserved": model.unobserved, "col_lam": model.col_lam}
    arrays |= {"fingerprints": model.fingerprints}
    kinds = []
    for i, constraint in enumerate(model.constraints):
        own = dict(vars(constraint))
        kinds.append([type(constraint).__name__, own.pop("axis", None)])
        arrays |= {f"constraints.{i}.{name}": x for name, x in own.items()}
    # A model is written in the oldest format that holds it, so that earlier releases read it too.
    if kinds or about.col_schema is not None:
        header |= {
            "constraints": kinds,
            "col_schema": about.col_schema and about.col_schema.to_json(),
        }
    else:
        header["version"] = 1 if model.unobserved is None and model.prior is None else 2
    return header, {name: x for name, x in arrays.items() if x is not None}


def unpack(make: Callable[..., Tree], header: Json, arrays: Arrays) -> Tree:
    """The inverse of `pack`; `make` is the class."""

    def group(name: str, kind: PyTree, **given: Units) -> PyTree:
        return kind(**{f: arrays[f"{name}.{f}"] for f in kind._fields if f not in given}, **given)

    def side(name: str, schema: SideSchema | None) -> SideModel | None:
        if schema is None:
            return None
        return group(name, SideModel, units=group(f"{name}_units", Units))

    def constraint(i: int, kind: str, axis: int) -> Constraint:
        own = {name: arrays.get(f"constraints.{i}.{name}") for name in ("C", "B", "diagonal")}
        if kind == "Linear":
            return Linear(own["C"], own["B"], axis)
        return PSD(own["diagonal"]) if kind == "PSD" else NonNegative()

    about = ModelDescription(
        *DataDescription.from_json(header),
        type(METHODS[header["solver"]["name"]])(**header["solver"]["settings"]),
        **{name: header[name] for name in ("offsets", "standardize", "max_iter", "seed")},
        validation=_validation_from_json(header["validation"]),
        col_schema=SideSchema.from_json(header["col_schema"]) if header.get("col_schema") else None,
    )
    return make(
        **{name: arrays[name] for name in _ARRAYS},
        units=group("units", Units),
        side=side("side", about.schema),
        history=group("history", History),
        state=group("state", ADMMState) if "state.M" in arrays else None,
        description=about,
        unobserved=arrays.get("unobserved"),
        fingerprints=arrays.get("fingerprints"),
        prior=group("prior", RowPrior) if "prior.mean" in arrays else None,
        col_side=side("col_side", about.col_schema),
        col_lam=about.col_schema and arrays["col_lam"],
        col_prior=group("col_prior", RowPrior) if "col_prior.mean" in arrays else None,
        constraints=tuple(constraint(i, *x) for i, x in enumerate(header.get("constraints", ()))),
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
    for schema, side, prior in (
        (about.schema, model.side, model.prior),
        (about.col_schema, model.col_side, model.col_prior),
    ):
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
