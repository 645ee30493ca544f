"""The records of a `Posterior`, and its file."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import count, takewhile
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxmc.answers.base import Answers
from jaxmc.answers.description import DataDescription
from jaxmc.bayes.chains.state import Draw, Effects
from jaxmc.bayes.conditionals.features import Features, SparseFeatures
from jaxmc.bayes.conditionals.mixture import Mixture
from jaxmc.bayes.conditionals.prior import Prior
from jaxmc.bayes.conditionals.variates import Precision
from jaxmc.bayes.effects.centres import Centres
from jaxmc.bayes.effects.layout import Scope
from jaxmc.bayes.effects.structure import GroupColumn, GroupConstant, Structure
from jaxmc.bayes.effects.terms import Effect, EffectParams
from jaxmc.bayes.feature_map import FeatureMap
from jaxmc.bayes.links import Links
from jaxmc.data.types import Json
from jaxmc.files.archive import Arrays
from jaxmc.runtime.array_types import Either, PyTree, Tree
from jaxmc.tables import TableSchema
from jaxmc.tables.censored import Ranges
from jaxmc.tables.keys import Places

VERSION = 3


class _Mixing(NamedTuple):
    rhat: float  # the median of the split R̂: near 1 if the chains agree
    ess: float  # the median of the effective sample size, over all chains
    draws: int  # sweeps of each chain after its warm-up
    chains: int
    rank: int


class Diagnostics(_Mixing):
    """How steady the answers are, judged on a sample of predictions. NaN if the chains are too
    short. It unpacks into its first five fields."""

    mc_error: float = math.nan
    """The Monte Carlo error of a fill, in standard deviations of its column."""
    spread: float = math.nan
    """The posterior's own doubt about a gap, in the same units."""

    def with_errors(self, mc_error: float, spread: float) -> "Diagnostics":
        found = Diagnostics(*self)
        found.mc_error, found.spread = mc_error, spread
        return found

    def __repr__(self) -> str:
        found = {"mc_error": self.mc_error, "spread": self.spread} | self._asdict()
        shown = (f"{name}={x:{'.3g' * isinstance(x, float)}}" for name, x in found.items())
        return f"Diagnostics({', '.join(shown)})"


class HeldOut(NamedTuple):
    """How a table's short first run did on cells that it had not seen, beside column means."""

    rmse: float  # of the numbers, in standard deviations; NaN if there are none
    baseline_rmse: float
    missed: float  # the share of wrong categories; NaN if there are none
    baseline_missed: float  # for each column's commonest level
    held_out: int
    narrowing: float  # multiplies `std` and the intervals of continuous columns; at most one

    def __repr__(self) -> str:
        found = [f"{self.held_out:,} cells"]
        if not np.isnan(self.rmse):
            found.append(
                f"RMSE {self.rmse:.3g} standard deviations against {self.baseline_rmse:.3g} for "
                "column means"
            )
        if not np.isnan(self.missed):
            found.append(
                f"{self.missed:.1%} of categories missed against {self.baseline_missed:.1%} for "
                "the commonest"
            )
        return f"HeldOut({', '.join(found)}, narrowing={self.narrowing:.3g})"


@dataclass(frozen=True)
class PosteriorDescription(DataDescription):
    """The part of a posterior that is not arrays."""

    table: TableSchema | None  # None if A was read as `fit` reads it
    side_width: int  # of the encoded Y; zero if there was none
    row_pooling: float  # how alike the rows' noise is
    diagnostics: Diagnostics
    validation: HeldOut | None
    settled: int | None = None  # the stack's first draws, from before any regrouping; None is all
    settled_spread: float = 1.0  # theirs, as a share of the whole stack's
    forgotten: int = 0  # the rows of the fit, if it holds none of them


class Means(NamedTuple):
    """The rows' conditional means and the columns, averaged over runs of sweeps."""

    rows: Either
    cols: Either


@dataclass(frozen=True, eq=False, repr=False)
class PosteriorFields(Answers):
    """What a `Posterior` holds, for the modules that it is built on."""

    stack: Draw
    means: Means | None  # None for a table, whose means are not a product
    links: Links
    features: FeatureMap  # of the rows
    description: PosteriorDescription
    structure: Structure | None = None
    row_features: Features | None = None  # of a table; format 1 has none
    ranges: Ranges | None = None
    fingerprints: NDArray | None = None  # of the rows' entries

    @property
    def dtype(self) -> np.dtype:
        return self.stack.rows.dtype

    @property
    def effects(self) -> list[tuple[NDArray, NDArray]]:
        """For each term, its values [draws, nodes, columns] and each row's node."""
        terms = () if self.stack.effects is None else self.stack.effects.terms
        nodes = () if self.structure is None else self.structure.nodes
        return [(np.asarray(x.values), node) for x, node in zip(terms, nodes, strict=True)]


_FIELDS = {"stack": Draw, "means": Means, "links": Links, "features": FeatureMap}
_RECORDS: dict[str, Any] = _FIELDS | {"prior": Prior, "mixture": Mixture}
_RECORDS |= {
    "precision": Precision,
    "precisions": Precision,
    "effects": Effects,
    "law": EffectParams,
}
_RECORDS |= {"structure": Structure, "places": Places, "centres": Centres}
_RECORDS |= {"row_features": Features, "sparse": SparseFeatures, "ranges": Ranges}
_TUPLES = {
    "terms": Effect,
    "scopes": Scope,
    "nodes": None,
    "labels": GroupColumn,
    "traits": GroupConstant,
}
_LATER = "structure", "row_features", "ranges", "fingerprints"
_OPTIONAL = {"means", "mixture", "effects", "curves", "steps", "shocks", "volatility", "sparse"}


def pack(posterior: PosteriorFields) -> tuple[Json, Arrays]:
    about, arrays = posterior.description, {}

    def visit(name: str, value: PyTree) -> None:
        if hasattr(value, "_asdict"):
            for field, part in value._asdict().items():
                visit(f"{name}.{field}", part)
        elif isinstance(value, tuple):
            for i, part in enumerate(value):
                visit(f"{name}.{i}", part)
        elif value is not None:
            arrays[name] = value

    for name in *_FIELDS, *_LATER:
        visit(name, getattr(posterior, name))
    header = {
        name: getattr(about, name)
        for name in ("side_width", "row_pooling", "settled", "settled_spread", "forgotten")
    }
    header["errors"] = about.diagnostics.mc_error, about.diagnostics.spread
    header |= {"diagnostics": about.diagnostics, "validation": about.validation}
    return about.to_json() | header | {"table": about.table and about.table.to_json()}, arrays


def unpack(make: Callable[..., Tree], header: Json, arrays: Arrays) -> Tree:
    """The inverse of `pack`; `make` is the class."""

    def has(name: str) -> bool:
        return any(f"{saved}.".startswith(f"{name}.") for saved in arrays)

    def visit(name: str, record: Any = None) -> PyTree:
        last = name.rpartition(".")[2]
        if (name in _LATER or last in _OPTIONAL) and not has(name):
            return None
        if last in _TUPLES:
            parts = takewhile(has, (f"{name}.{i}" for i in count()))
            return tuple(visit(part, _TUPLES[last]) for part in parts)
        if name in arrays or (record := record or _RECORDS.get(last)) is None:
            return arrays[name] if arrays[name].ndim else arrays[name][()]
        return record(*(visit(f"{name}.{field}") for field in record._fields))

    about = PosteriorDescription(
        *DataDescription.from_json(header),
        header["table"] and TableSchema.from_json(header["table"]),
        header["side_width"],
        header["row_pooling"],
        Diagnostics(*header["diagnostics"]).with_errors(*header.get("errors", [math.nan] * 2)),
        header["validation"] and HeldOut(*header["validation"]),
        header.get("settled"),
        header.get("settled_spread", 1.0),
        header.get("forgotten", 0),
    )
    return make(*map(visit, _FIELDS), about, *map(visit, _LATER))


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
