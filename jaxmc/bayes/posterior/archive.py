"""A posterior as a header and arrays. docs/formats.md has the format."""

from collections.abc import Callable
from itertools import count, takewhile
from typing import Any

import numpy as np

from jaxmc.answers.description import DataDescription
from jaxmc.bayes.chains.state import Draw
from jaxmc.bayes.conditionals.features import Features, SparseFeatures
from jaxmc.bayes.conditionals.mixture import Mixture
from jaxmc.bayes.conditionals.prior import Prior
from jaxmc.bayes.conditionals.variates import Precision
from jaxmc.bayes.effects.centres import Centres
from jaxmc.bayes.effects.layout import Scope
from jaxmc.bayes.effects.missing_keys import GroupColumn, TimeGaps
from jaxmc.bayes.effects.structure import GroupConstant, Structure
from jaxmc.bayes.effects.terms import Effect, EffectParams, Effects
from jaxmc.bayes.feature_map import FeatureMap
from jaxmc.bayes.links import Links
from jaxmc.bayes.posterior.fields import (
    Diagnostics,
    HeldOut,
    Means,
    PosteriorDescription,
    PosteriorFields,
)
from jaxmc.data.ids import plain
from jaxmc.data.types import Json
from jaxmc.files.archive import Arrays, by_name
from jaxmc.runtime.array_types import PyTree, Tree
from jaxmc.tables.censored import Ranges
from jaxmc.tables.keys import Places
from jaxmc.tables.schema import TableSchema

VERSION = 3
_FIELDS = {"stack": Draw, "means": Means, "links": Links, "features": FeatureMap}
_RECORDS: dict[str, Any] = _FIELDS | {"prior": Prior, "mixture": Mixture}
_RECORDS |= {
    "precision": Precision,
    "precisions": Precision,
    "effects": Effects,
    "law": EffectParams,
}
_RECORDS |= {"structure": Structure, "places": Places, "centres": Centres, "time_gaps": TimeGaps}
_RECORDS |= {"row_features": Features, "sparse": SparseFeatures, "ranges": Ranges}
_TUPLES = {
    "terms": Effect,
    "scopes": Scope,
    "nodes": None,
    "labels": GroupColumn,
    "traits": GroupConstant,
}
_OPTIONAL_FIELDS = "structure", "row_features", "ranges", "fingerprints"
_OPTIONAL = {"means", "mixture", "effects", "curves", "steps", "shocks", "volatility", "sparse"}
_OPTIONAL |= {"margins", "time_gaps", "stand_ins"}


def pack(posterior: PosteriorFields) -> tuple[Json, Arrays]:
    about = posterior.description
    arrays = by_name({name: getattr(posterior, name) for name in (*_FIELDS, *_OPTIONAL_FIELDS)})
    header = {
        name: getattr(about, name)
        for name in ("side_width", "row_pooling", "settled", "settled_spread", "forgotten")
    }
    header["errors"] = about.diagnostics.mc_error, about.diagnostics.spread
    header["column_rhat"] = (rhats := about.diagnostics.column_rhat) and list(rhats.values())
    header |= {"diagnostics": about.diagnostics, "validation": about.validation}
    return about.to_json() | header | {"table": about.table and about.table.to_json()}, arrays


def unpack(make: Callable[..., Tree], header: Json, arrays: Arrays) -> Tree:
    """The inverse of `pack`; `make` is the class."""

    def has(name: str) -> bool:
        return any(f"{saved}.".startswith(f"{name}.") for saved in arrays)

    def visit(name: str, record: Any = None) -> PyTree:
        last = name.rpartition(".")[2]
        if (name in _OPTIONAL_FIELDS or last in _OPTIONAL) and not has(name):
            return None
        if last in _TUPLES:
            parts = takewhile(has, (f"{name}.{i}" for i in count()))
            return tuple(visit(part, _TUPLES[last]) for part in parts)
        if name in arrays or (record := record or _RECORDS.get(last)) is None:
            return arrays[name] if arrays[name].ndim else arrays[name][()]
        return record(*(visit(f"{name}.{field}") for field in record._fields))

    labels, rhats = DataDescription.from_json(header), header["column_rhat"]
    mc_error, spread = header["errors"]
    rhats = rhats and dict(zip(map(plain, labels[1].ids), rhats, strict=True))
    about = PosteriorDescription(
        *labels,
        header["table"] and TableSchema.from_json(header["table"]),
        header["side_width"],
        header["row_pooling"],
        Diagnostics(*header["diagnostics"]).with_errors(mc_error, spread, rhats),
        header["validation"] and HeldOut(*header["validation"]),
        header["settled"],
        header["settled_spread"],
        header["forgotten"],
    )
    return make(*map(visit, _FIELDS), about, *map(visit, _OPTIONAL_FIELDS))


def check_shapes(posterior: PosteriorFields) -> None:
    """An array that is too short would give wrong answers rather than an error."""
    (n, m), stack, links = posterior.shape, posterior.stack, posterior.links
    (draws, _, k), wide = stack.rows.shape, len(links.variable)
    shapes = [(draws, n, k), (draws, wide, k), (draws, n), (draws, wide), *[(m,)] * 6]
    fits = [np.shape(x) for x in (*stack[:4], *links[:6])] == shapes
    if not fits or [x.shape[1:] for x in posterior.means or stack[:2]] != [(n, k), (wide, k)]:
        raise ValueError("the arrays do not match the labels")
    for values, node in posterior.effects:
        if len(values) != draws or values.shape[2] < wide or node.shape != (n or len(node),):
            raise ValueError("the effects do not match the labels")
        if node.max(initial=0) >= values.shape[1]:
            raise ValueError("the effects lack some rows")
