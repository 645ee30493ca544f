"""Side information in any form, as a float matrix with one row for each row of A."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxmc.data.arrays import as_floats, is_float32
from jaxmc.data.features import Feature, encode_feature, infer_feature
from jaxmc.data.frames import backend_of, is_frame, is_pandas, is_polars
from jaxmc.data.ids import show
from jaxmc.data.labels import Labels
from jaxmc.data.matching import check_row_count, match_rows
from jaxmc.data.messages import Message, Option, Wording
from jaxmc.data.side_names import OF_COLUMNS, side_name, side_names
from jaxmc.data.sparse import is_sparse
from jaxmc.data.types import DataFrame, Frame, Json, Matrix, Series


@dataclass(frozen=True)
class SideSchema:
    """How the columns of Y were encoded, so that new rows can be encoded alike."""

    features: tuple[Feature, ...]
    backend: str | None = None
    """The kind of frame that Y was: "pandas", "polars", or None for an array."""
    origin: tuple[float, ...] = ()
    """What a fit has taken off each encoded column, if any lay far from zero."""

    @property
    def names(self) -> tuple[str, ...]:
        """One name for each encoded column, such as "age" or "genres=Drama"."""
        return tuple(name for feature in self.features for name in feature.names)

    def to_json(self) -> Json:
        """The schema as a value that `json.dumps` takes."""
        features = [[f.column, f.kind, list(f.levels)] for f in self.features]
        return {"backend": self.backend, "features": features, "origin": self.origin}

    @classmethod
    def from_json(cls, value: Json) -> "SideSchema":
        """The inverse of `to_json`."""
        features = (Feature(name, kind, tuple(levels)) for name, kind, levels in value["features"])
        return cls(tuple(features), value["backend"], tuple(value.get("origin", ())))


class EncodedSide(NamedTuple):
    """Encoded side information."""

    values: np.ndarray
    """Floats of shape [rows, d], with NaN for gaps. It may share memory with an array Y."""
    row_labels: Labels
    schema: SideSchema


def encode_side(
    Y: Matrix, row_labels: Labels, *, schema: SideSchema | None = None, extend: bool = True
) -> EncodedSide:
    """Encode Y and put its rows in the order of `row_labels`.

    Arrays go by position and frames by label. Rows that only Y has are appended to the labels if
    `extend`, and ignored otherwise. With a `schema`, the columns are those that it describes.
    """
    if is_pandas(Y) or is_polars(Y):
        side = _encode_frame(Y if is_frame(Y) else Y.to_frame(), row_labels, schema, extend)
    else:
        side = _encode_array(Y, row_labels, schema)
    _refuse_infinities(side)
    return side


@contextmanager
def about_columns() -> Iterator[None]:
    """Messages about Y and the rows of A become ones about `col_side` and its columns."""
    token = side_names.set(OF_COLUMNS)
    try:
        yield
    finally:
        side_names.reset(token)


def _leave_out() -> Wording:
    names = side_names.get()
    return Wording(f"pass {names.argument}=None", Message("leave out ", Option(names.flag)))


def _encode_array(Y: Matrix, row_labels: Labels, schema: SideSchema | None) -> EncodedSide:
    if is_sparse(Y):  # Sparse features are indicators or counts: what is not stored is zero.
        Y = Y.todense()
    values = as_floats(Y, side_name())
    values = values[:, None] if values.ndim == 1 else values
    if values.ndim != 2 or not values.shape[1]:
        raise ValueError(
            Message(
                side_name(),
                f" must have one row for each {side_names.get().axis} of A and at least one "
                f"column, but has shape {values.shape}. To fit without side information, ",
                _leave_out(),
                ".",
            )
        )
    check_row_count(len(values), row_labels)
    if schema is None:
        schema = SideSchema(tuple(Feature(str(j)) for j in range(values.shape[1])))
    _check_width(values.shape[1], schema)
    return EncodedSide(values, row_labels, schema)


def _check_width(width: int, schema: SideSchema) -> None:
    if width != len(schema.names):
        raise ValueError(
            Message(
                side_name(),
                f" has {width} columns but the fit had {len(schema.names)}: {show(schema.names)}. "
                "Pass ",
                side_name(),
                " in the form that it had in the fit.",
            )
        )


def _encode_frame(
    Y: DataFrame, row_labels: Labels, schema: SideSchema | None, extend: bool
) -> EncodedSide:
    known = set() if schema is None else {feature.column for feature in schema.features}
    features = known if _may_hold_ids(Y) else set(map(str, Y.columns))
    body, positions, row_labels = match_rows(Y, row_labels, extend, features)
    columns = _named_columns(body, known)
    if schema is None:
        for name in columns.keys() & map(str, getattr(Y, "attrs", {}).get("categories", ())):
            columns[name] = columns[name].astype("category")  # As `read` was told.
        schema = _infer_schema(columns, Y)
    elif schema.backend is None:  # The fit had an array, so there are no names to go by.
        _check_width(len(columns), schema)
        columns = dict(zip(schema.names, columns.values(), strict=True))
    if absent := [feature.column for feature in schema.features if feature.column not in columns]:
        raise ValueError(
            Message(
                side_name(),
                f" lacks the column {show(absent)}, which it had in the fit. Add it, with gaps if "
                "its values are unknown.",
            )
        )
    dtypes = [columns[f.column].dtype for f in schema.features if f.kind != "category"]
    dtype = np.float32 if dtypes and all(map(is_float32, dtypes)) else np.float64
    values = np.full((len(row_labels), len(schema.names)), np.nan, dtype)
    blocks = [encode_feature(feature, columns[feature.column]) for feature in schema.features]
    values[positions] = np.vstack([block.T for block in blocks]).T
    return EncodedSide(values, row_labels, schema)


def _may_hold_ids(Y: Frame) -> bool:
    return not getattr(Y, "attrs", {}).get("no ids")


def _named_columns(body: DataFrame, known: set[str]) -> dict[str, Series]:
    names = [str(name) for name in body.columns]
    if len(set(names)) < len(names):
        repeated = sorted({name for name in names if names.count(name) > 1})
        raise ValueError(
            Message(
                side_name(), f" has several columns named {show(repeated)}. Rename or drop them."
            )
        )
    parts = (_parts(str(name), column, known) for name, column in body.items())
    return {name: column for part in parts for name, column in part.items()}


def _parts(name: str, column: Series, known: set[str]) -> dict[str, Series]:
    """A column of dicts or of lists of numbers as several, as many as the fit had."""
    fitted = [other for other in known if other.startswith((f"{name}[", f"{name}."))]
    if column.dtype.kind not in "OV" or name in known:
        return {name: column}
    present = column.dropna()
    if present.empty:
        return dict.fromkeys(fitted or [name], column)
    if not isinstance(present.iloc[0], dict | list | tuple | np.ndarray):
        return {name: column}
    import pyarrow as pa

    from jaxmc.data.nested import flatten

    try:
        cells = pa.table({name: pa.array(column, from_pandas=True)})[name]
    except pa.ArrowException:  # Lists of mixed types, which are tags.
        return {name: column}
    parts = flatten(name, cells, len({other[len(name) :].partition("]")[0] for other in fitted}))
    return {name: column} if name in parts else {key: x.to_pandas() for key, x in parts.items()}


def _infer_schema(columns: dict[str, Series], Y: Frame) -> SideSchema:
    first = str(Y.columns[0]) if len(columns) > 1 else None
    named = _may_hold_ids(Y)
    features = (infer_feature(name, x, named, name == first) for name, x in columns.items())
    schema = SideSchema(tuple(f for f in features if f is not None and f.names), backend_of(Y))
    if not schema.features:
        raise ValueError(
            Message(
                side_name(),
                " has no usable column: once ids and free text are left out, nothing remains. "
                "Give it numbers, dates or categories, or ",
                _leave_out(),
                ".",
            )
        )
    return schema


def _refuse_infinities(side: EncodedSide) -> None:
    infinite = np.isinf(side.values)
    if infinite.any():
        i, j = np.unravel_index(infinite.argmax(), infinite.shape)
        raise ValueError(
            Message(
                side_name(),
                f" holds an infinite value in row {show([side.row_labels.ids[i]])}, column "
                f"{side.schema.names[j]}. Values must be finite: use NaN for a gap.",
            )
        )
