"""Saved models. docs/saving.md describes the file; every released version must stay readable."""

import dataclasses
import os
import warnings
from typing import Any

import jax
import numpy as np

from jaxmc.archive import Path, read_archive, write_archive
from jaxmc.core.observed import float_type
from jaxmc.core.scaling import Units
from jaxmc.data.labels import Labels
from jaxmc.data.side import SideSchema
from jaxmc.model import Description, Model, SideModel, Trial, Validation
from jaxmc.solvers import METHODS, ADMMState, History, Solver

VERSION = 1

_ARRAYS = (
    *("U", "V", "row_offsets", "col_offsets"),
    *("lam", "gamma", "shrinkage", "tol", "objective", "converged", "iterations"),
)


def save(model: Model, path: Path) -> None:
    about = model.description
    header = {
        "rows": about.row_labels.to_json(),
        "cols": about.col_labels.to_json(),
        "backend": about.backend,
        "schema": None if about.schema is None else about.schema.to_json(),
        "solver": _solver_to_json(about.solver),
        "offsets": about.offsets,
        "standardize": about.standardize,
        "max_iter": about.max_iter,
        "seed": about.seed,
        "validation": about.validation,
    }
    arrays = {name: getattr(model, name) for name in _ARRAYS}
    groups: dict[str, Any] = {"units": model.units, "history": model.history, "state": model.state}
    if model.side is not None:
        groups |= {"side": model.side, "side_units": model.side.units}
    for group, members in groups.items():
        fields = {} if members is None else members._asdict()
        arrays |= {f"{group}.{name}": x for name, x in fields.items() if name != "units"}
    write_archive(path, "model", VERSION, header, arrays)


def load(path: Path) -> Model:
    """Read a model that `Model.save` wrote, in the precision that it was saved in."""
    header, arrays = read_archive(path, "model", VERSION)
    if "U" in arrays and arrays["U"].dtype == np.float64 and float_type() != np.float64:
        raise ValueError(
            f"{os.fspath(path)} holds a float64 model, but JAX is in 32-bit mode. Set "
            'JAX_ENABLE_X64=1, or call jax.config.update("jax_enable_x64", True) first.'
        )
    try:
        model = _assemble(header, arrays)
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        raise ValueError(f"{os.fspath(path)} is damaged: {error!r}.") from None
    return jax.device_put(model)


def _assemble(header: dict[str, Any], arrays: dict[str, Any]) -> Model:
    def group(name: str, kind: Any, **given: Any) -> Any:
        return kind(**{f: arrays[f"{name}.{f}"] for f in kind._fields if f not in given}, **given)

    validation = header["validation"]
    if validation is not None:
        path = tuple(Trial(*trial) for trial in validation[-1])
        validation = Validation._make([*validation[:-1], path])
    about = Description(
        Labels.from_json(header["rows"]),
        Labels.from_json(header["cols"]),
        header["backend"],
        None if header["schema"] is None else SideSchema.from_json(header["schema"]),
        type(METHODS[header["solver"]["name"]])(**header["solver"]["settings"]),
        **{name: header[name] for name in ("offsets", "standardize", "max_iter", "seed")},
        validation=validation,
    )
    side = (
        None if about.schema is None else group("side", SideModel, units=group("side_units", Units))
    )
    model = Model(
        **{name: arrays[name] for name in _ARRAYS},
        units=group("units", Units),
        side=side,
        history=group("history", History),
        state=group("state", ADMMState) if "state.M" in arrays else None,
        description=about,
    )
    _check_shapes(model)
    return model


def _check_shapes(model: Model) -> None:
    """An array that is too short would give wrong answers rather than an error."""
    (n, m), k, d = model.shape, model.V.shape[-1], len(model.side_names)
    expected = [(model.U, (n, k)), (model.V, (m, k)), (model.row_offsets, (n,))]
    expected += [(x, (m,)) for x in (model.col_offsets, *model.units)]
    if (side := model.side) is not None:
        expected += [(side.B, (k, d)), *((x, (d,)) for x in (*side.units, *side[2:]))]
    if any(x.shape != shape or x.dtype != model.U.dtype for x, shape in expected):
        raise ValueError("the arrays do not match the labels")


def _solver_to_json(solver: Solver) -> dict[str, Any]:
    if solver.name not in METHODS:
        raise TypeError(f"Only models of jaxmc's own methods can be saved, not of {solver.name!r}.")
    settings = {}
    for field in dataclasses.fields(solver):
        value = getattr(solver, field.name)
        value = value.item() if isinstance(value, np.generic) else value
        if value is None or isinstance(value, bool | int | float | str):
            settings[field.name] = value
        else:
            warnings.warn(
                f"The method's {field.name} is code, and is not saved. The loaded model gives the "
                "same answers, but its settings name the default.",
                stacklevel=4,
            )
    return {"name": solver.name, "settings": settings}
