"""Saved models and posteriors. Each step takes one version to the next."""

import math

import numpy as np
from numpy.typing import NDArray

from jaxmc.data.types import Json
from jaxmc.files.archive import Arrays

_MODEL_3_NAMES = {
    "side_units.": "side.units.",
    "side.": "side.",
    "prior.": "prior.",
    "lam": "weight",
}


def upgraded(header: Json, arrays: Arrays) -> tuple[Json, Arrays]:
    for (kind, version), step in _STEPS.items():
        if header["format"] == f"jaxmc {kind}" and header["version"] <= version:
            header, arrays = step(header, arrays)
    return header, arrays


def _model_3(header: Json, arrays: Arrays) -> tuple[Json, Arrays]:
    """Versions 1 and 2 only lack some parts of it. A column's name was a row's with "col_"."""
    found = {"axes.1.weight": np.zeros_like(arrays["lam"])}
    for name, array in arrays.items():
        own = name.removeprefix("col_")
        for old, new in _MODEL_3_NAMES.items():
            if own.startswith(old):
                name = f"axes.{int(own != name)}.{new}{own.removeprefix(old)}"
        found[name] = array
    kinds = [
        [kind, {} if axis is None else {"axis": axis}]
        for kind, axis in header.get("constraints", ())
    ]
    added = {"col_schema": None, "is_far": False, "has_own_loss": False}
    return added | header | {"constraints": kinds}, found


def _posterior_1(header: Json, arrays: Arrays) -> tuple[Json, Arrays]:
    header = {"errors": [math.nan] * 2, "settled": None, "settled_spread": 1.0} | header
    keys: Json = {"groups": [], "time": None, "relations": [], "censored": ["tuple"]}
    if "links.curves" in arrays:
        names = "curves", "centre", "scale", "low", "high", "whole"
        arrays = arrays | {"links.steps": steps_of(*(arrays[f"links.{x}"] for x in names))}
    return header | {"table": header["table"] and keys | header["table"]}, arrays


def _posterior_2(header: Json, arrays: Arrays) -> tuple[Json, Arrays]:
    table = header["table"] and {"settled": [], "rules": []} | header["table"]
    scopes = (name.removesuffix("is_main") for name in arrays if name.endswith(".is_main"))
    arrays = arrays | {f"{scope}factors": np.array(0) for scope in scopes}
    return header | {"forgotten": 0, "column_rhat": None, "table": table}, arrays


def steps_of(curves: NDArray, *links: NDArray) -> NDArray:
    """The values of each discrete column of whole numbers, which version 1 had only as a curve."""
    steps = np.full((len(curves), 20), np.nan)
    for own, curve, centre, scale, low, high, whole in zip(steps, curves, *links, strict=True):
        if whole and len(values := np.unique(curve)) <= len(own):
            own[: len(values)] = np.clip(centre + scale * values, low, high)
    return steps


_STEPS = {("model", 3): _model_3, ("posterior", 1): _posterior_1, ("posterior", 2): _posterior_2}
