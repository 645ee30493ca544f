"""From the arguments of `sample` to entries, their columns' kinds, and side information."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxmc.bayes.feature_map import Sides, read_side
from jaxmc.data.columns.kinds import NUMERIC, Column
from jaxmc.data.frames import is_frame
from jaxmc.data.ids import plain
from jaxmc.data.labels import Labels
from jaxmc.data.matrix import shared_index
from jaxmc.data.messages import Message, Option, Wording
from jaxmc.data.repeats import check_duplicates
from jaxmc.data.side import about_columns
from jaxmc.data.sparse import is_sparse
from jaxmc.data.triplets import Triplets, check_entries
from jaxmc.data.types import Bounds, Censored, Codes, Groups, Kinds, Matrix, Time, Where
from jaxmc.observed import Observed, checked_triplets
from jaxmc.runtime.arguments import check_choice
from jaxmc.tables import Table, TableSchema, read_table, warn_about
from jaxmc.tables.censored import Ranges
from jaxmc.tables.gaps import without_codes
from jaxmc.tables.keys import Places
from jaxmc.tables.options import column_codes, names_columns

# A table gets latent values and a mixture prior, at a cost for every cell. It has at most this
# many columns and cells, and at least this share of them is observed.
TABLE_COLUMNS, TABLE_CELLS, TABLE_DENSITY = 256, 30_000_000, 0.05


class SampleData(NamedTuple):
    entries: Triplets
    bounds: NDArray  # 2 m
    whole: NDArray  # m: whether a column's values are whole numbers
    levels: NDArray  # m: a category's number of levels, or zero
    schema: TableSchema | None = None
    dates: NDArray | None = None
    places: Places | None = None
    ranges: Ranges | None = None

    @property
    def is_table(self) -> bool:
        return self.needs_table or _is_table(self.entries)

    @property
    def needs_table(self) -> bool:
        """Whether it has levels, groups, a time or ranges, which a matrix cannot."""
        if self.ranges is not None:
            return True
        schema = self.schema
        return schema is not None and any([*schema.keys, *(c.levels for c in schema.modelled)])


def _is_table(entries: Triplets) -> bool:
    n, m = entries.shape
    return m <= TABLE_COLUMNS and n * m <= min(TABLE_CELLS, len(entries.rows) / TABLE_DENSITY)


def read_source(
    A: Matrix | Observed,
    Y: Matrix | None,
    kinds: Kinds,
    bounds: Bounds,
    codes: Codes,
    duplicates: str,
    groups: Groups,
    time: Time,
    censored: Censored,
    where: Where,
) -> SampleData:
    """Kinds are guessed for a table. Any other matrix holds numbers, unless `kinds` says more."""

    def as_table() -> SampleData:
        table = read_table(
            A,
            kinds=kinds,
            bounds=bounds,
            missing_values=codes,
            groups=groups,
            time=time,
            censored=censored,
            where=where,
        )
        warn_about(table)
        return table_source(table)

    check_duplicates(duplicates)
    is_stored = isinstance(A, Observed) or is_sparse(A)
    if names_columns(censored) or where:
        if is_stored:
            raise TypeError(
                Message(
                    Option("where" if where else "censored"),
                    " is for a table, and A stores only its entries.",
                    Wording(" Pass a frame or an array."),
                )
            )
        return as_table()
    if any(key is not None and key is not False for key in (groups, time)):
        if is_stored:
            raise TypeError(
                Message(
                    Option("groups"),
                    " and ",
                    Option("time"),
                    " are for a table, and A stores only its entries.",
                    Wording(" Pass a frame or an array, or give them as Y."),
                )
            )
        return as_table()
    try:
        entries = checked_triplets(A, index=shared_index(A, Y), duplicates=duplicates)
    except (TypeError, ValueError):  # Text, rows whose labels repeat, or a code that is infinite.
        holds_objects = is_frame(A) or getattr(A, "dtype", None) == np.dtype(object)
        if is_stored or not (holds_objects or codes is not None):
            raise
        return as_table()
    if not is_stored and (kinds is not None or _text_columns(A) > _id_columns(A, entries)):
        return as_table()
    if codes is not None:
        # A frame's names are as it spells them, after any column of ids.
        names = list(map(plain, getattr(A, "columns", entries.col_labels.ids)))[-entries.shape[1] :]
        by_column = column_codes(codes, names)
        entries = check_entries(without_codes(entries, by_column), "A")
    if not is_stored and _is_table(entries):
        return as_table()
    named = _by_column(kinds, entries.col_labels, "number")
    for kind in set(named):
        check_choice("Each of the kinds of a sparse matrix", kind, NUMERIC)
    limits, schema = _bounds(bounds, entries), None
    if codes is not None:  # They must be known again when the gaps are filled.
        parts = zip(names, named, map(tuple, limits.T.tolist()), strict=True)
        columns = tuple(Column(name, kind, bounds=ends) for name, kind, ends in parts)
        schema = TableSchema(columns, tuple(by_column), named=entries.backend is not None)
    whole = np.array([kind == "integer" for kind in named])
    return SampleData(entries, limits, whole, np.zeros(len(whole), np.int32), schema)


def _text_columns(A: object) -> int:
    """Numbers that are text get their fills in the same style, which only a table's writer does."""
    return sum(str(x).lower().startswith(("str", "object")) for x in getattr(A, "dtypes", ()))


def _id_columns(A: object, entries: Triplets) -> int:
    return len(getattr(A, "columns", entries.col_labels)) - entries.shape[1]


def table_source(table: Table) -> SampleData:
    columns = table.schema.modelled
    if not len(table.entries.rows):
        raise ValueError(
            f"A has no observed entries (the shape is {table.entries.shape}) in columns of numbers "
            "or categories. At least one value is needed."
        )
    counts = np.array([len(column.levels or ()) for column in columns], np.int32)
    bounds = np.array([column.bounds or (-np.inf, np.inf) for column in columns], float).T
    bounds[:, counts > 0] = np.array([0 * counts, counts - 1])[:, counts > 0]
    whole = np.array([column.kind != "number" for column in columns])
    levels = np.array(table.schema.widths, np.int32)
    return SampleData(table.entries, bounds, whole, levels, *table[1:])


def _by_column(given: Any, labels: Labels, default: Any) -> list[Any]:
    if not isinstance(given, Mapping):
        return [default if given is None else given] * len(labels)
    values = [default] * len(labels)
    for column, value in given.items():
        values[int(labels.positions(column, "column"))] = value
    return values


def _bounds(given: Bounds, entries: Triplets) -> NDArray:
    try:
        pairs = [(low, high) for low, high in _by_column(given, entries.col_labels, (None, None))]
        bounds = np.array(pairs, float).T
    except TypeError:
        raise TypeError(
            f"bounds must be (low, high) or {{column: (low, high)}}, not {given!r}."
        ) from None
    bounds = np.where(np.isnan(bounds), [[-np.inf], [np.inf]], bounds)
    if given is not None:
        low, high = bounds[:, entries.cols].astype(entries.values.dtype)
        if (outside := (entries.values < low) | (entries.values > high)).any():
            at = int(outside.argmax())
            raise ValueError(
                f"A holds {entries.values[at]:g} at {entries.describe(at)}, outside its bounds "
                f"({low[at]:g}, {high[at]:g}). Widen them, or make it a gap."
            )
    return bounds


def read_sides(
    source: SampleData, Y: Matrix | None, W: Matrix | None, dtype: np.dtype, extend: bool
) -> tuple[SampleData, Sides]:
    """With `extend`, a row that only Y has is a row with no entries; likewise for columns, unless
    the columns have kinds."""
    entries = source.entries
    rows = cols = None
    if Y is not None:
        rows = read_side(Y, entries.row_labels, dtype, extend=extend)
        entries = replace(entries, row_labels=rows.labels)
    if W is not None:
        with about_columns():
            cols = read_side(W, entries.col_labels, dtype, extend=source.schema is None)
        entries = replace(entries, col_labels=cols.labels)
    more = entries.shape[1] - len(source.whole)
    bounds = np.hstack(
        [source.bounds, np.tile([[source.bounds.min()], [source.bounds.max()]], more)]
    )
    whole, levels = (np.pad(x, (0, more)) for x in (source.whole, source.levels))
    return source._replace(entries=entries, bounds=bounds, whole=whole, levels=levels), [rows, cols]
