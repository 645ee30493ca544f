"""A copy of a table with its gaps filled by valid values, in the types that it has."""

from collections.abc import Iterator
from decimal import Decimal
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxmc.data.columns.cells import Cells
from jaxmc.data.columns.kinds import NUMERIC, UNBOUNDED, Column
from jaxmc.data.columns.numbers import enough_decimals, parse, rounded, spell_like
from jaxmc.data.ids import object_array
from jaxmc.data.types import DataFrame, Matrix, Series
from jaxmc.tables.censored import cell_ranges
from jaxmc.tables.gap_codes import known_cells
from jaxmc.tables.schema import TableSchema
from jaxmc.tables.series import TableSeries

Change = tuple[int, np.ndarray, np.ndarray]
"""A column's position, the rows to fill, and what to put there."""


def write_table(table: Matrix, schema: TableSchema, values: ArrayLike) -> Any:
    """A copy of `table` with its gaps taken from `values`, of shape [rows, modelled columns].

    `values` holds numbers, or the positions of levels. Where it is NaN, a gap stays as it is.
    """
    source = TableSeries(table)
    changes = _changes(source, schema, values)
    if source.backend == "pandas":
        return _write_pandas(table, changes)
    if source.backend == "polars":
        return _write_polars(table, changes)
    filled = _write_array(source.data, changes)
    if isinstance(table, list | tuple):
        return filled.tolist()
    if isinstance(table, jax.Array):
        return jax.numpy.asarray(filled)
    return filled.view(np.matrix) if isinstance(table, np.matrix) else filled


def put_numbers(frame: DataFrame, columns: dict[int, np.ndarray]) -> DataFrame:
    """A copy of a frame with these numbers in its columns, by position, and in their own types.

    Where a number is NaN, the cell stays.
    """
    source, changes = TableSeries(frame), []
    for j, numbers in columns.items():
        if len(rows := np.flatnonzero(~np.isnan(numbers))):
            changes.append((j, rows, in_style(numbers[rows], Cells(source.series(j)), UNBOUNDED)))
    return (_write_polars if source.backend == "polars" else _write_pandas)(frame, iter(changes))


def find_gaps(table: Matrix, schema: TableSchema) -> np.ndarray:
    """The cells that `write_table` can fill, as a mask of shape [rows, modelled columns]."""
    return np.column_stack([gaps for *_, gaps in _modelled(TableSeries(table), schema)])


def _modelled(
    source: TableSeries, schema: TableSchema
) -> Iterator[tuple[Column, int, Cells, np.ndarray | None, np.ndarray]]:
    """Each column with its position, its cells, the ranges to fill, and all the cells to fill."""
    found, places = known_cells(source, schema)
    for j in schema.positions:
        column, told, cells = schema.columns[j], schema.told(j), found[j]
        ends = cell_ranges(column, cells, told) if told else None
        gaps = cells.gaps if ends is None else cells.gaps | ~np.isnan(ends[0])
        yield column, places[j], cells, ends, gaps


def _changes(source: TableSeries, schema: TableSchema, values: ArrayLike) -> Iterator[Change]:
    values, shape = np.asarray(values), (source.rows, len(schema.positions))
    if values.shape != shape:
        raise ValueError(f"values must have shape {shape}, but has {values.shape}.")
    for j, (column, place, cells, ends, gaps) in enumerate(_modelled(source, schema)):
        rows = np.flatnonzero(gaps & ~np.isnan(values[:, j]))
        if not rows.size:
            continue
        fills, bounds = valid_values(column, values[rows, j]), np.array(column.bounds)[:, None]
        if ends is not None:
            bounds = np.where(np.isnan(ends[:, rows]), bounds, ends[:, rows])
            fills = fills.clip(*bounds)
        yield (
            place,
            rows,
            fills if column.levels else in_style(fills, cells, bounds, column.kind == "integer"),
        )


def valid_values(column: Column, values: np.ndarray) -> np.ndarray:
    """Numbers within the column's bounds, whole if it is an integer, or its nearest levels."""
    values = np.asarray(values, np.float64)
    if column.kind not in NUMERIC:
        places = np.clip(np.rint(values), 0, len(column.levels) - 1)
        return object_array(column.levels)[places.astype(np.intp)]
    is_whole = column.kind == "integer"
    return rounded(values, column.bounds, 0) if is_whole else values.clip(*column.bounds)


def in_style(
    numbers: np.ndarray, cells: Cells, bounds: ArrayLike, is_whole: bool = False
) -> np.ndarray:
    """Numbers as the column keeps them: floats, integers, decimals or text. `bounds` has a column
    for all of them, or for each."""
    from pandas.api.types import is_string_dtype

    dtype = cells.series.dtype
    if dtype.kind == "f":
        return numbers
    if dtype.kind == "b":
        return numbers > 0.5
    if dtype.kind in "iu":
        limits = np.iinfo(getattr(dtype, "numpy_dtype", dtype))
        top = limits.max if limits.bits < 64 else np.nextafter(float(limits.max), 0)
        return rounded(numbers, bounds, 0).clip(limits.min, top).astype(limits.dtype)
    if cells.declared and np.isfinite(cells.distinct_numbers).any():
        nearest = _nearest_values(numbers, cells)
        if np.array_equal(found := parse(nearest), found.clip(*np.asarray(bounds))):
            return nearest
    examples = cells.series[~np.isnan(cells.numbers)].iloc[:1000].tolist()
    if examples and all(isinstance(example, Decimal) for example in examples):
        places = max(max(0, -int(example.as_tuple().exponent)) for example in examples)
        places = enough_decimals(places, bounds)
        return object_array(Decimal(f"{x:.{places}f}") for x in rounded(numbers, bounds, places))
    is_text = bool(examples) and all(isinstance(example, str) for example in examples)
    if is_text or (dtype.name != "object" and is_string_dtype(dtype)):
        return object_array(spell_like(numbers, examples, bounds))
    is_float = not is_whole or (examples and isinstance(examples[0], float))
    return object_array(map(float if is_float else int, numbers))


def _nearest_values(numbers: np.ndarray, cells: Cells) -> np.ndarray:
    """A categorical dtype takes only its own values."""
    order = np.argsort(cells.distinct_numbers)[: np.isfinite(cells.distinct_numbers).sum()]
    known = cells.distinct_numbers[order]
    return cells.distinct[order[np.searchsorted((known[1:] + known[:-1]) / 2, numbers)]]


def _write_array(array: np.ndarray, changes: Iterator[Change]) -> np.ndarray:
    is_text = array.dtype.kind == "U"
    filled = array.astype(object) if is_text else array.copy()
    for j, rows, fills in changes:
        if filled.dtype != object and isinstance(fills[0], str):  # New rows that are all NaN.
            filled = filled.astype(object)
        filled[rows, j] = fills
    if not is_text:
        return filled
    text = filled.astype(str)  # A fill can be longer than any text that was there.
    return text.astype(np.promote_types(text.dtype, array.dtype))


def _write_pandas(frame: DataFrame, changes: Iterator[Change]) -> DataFrame:
    import pandas as pd

    filled = frame.copy()
    for j, rows, fills in changes:
        cells = put(frame.iloc[:, j].reset_index(drop=True), rows, fills)
        filled.isetitem(j, pd.Series(cells.array, frame.index, cells.dtype))
    return filled


def put(series: Series, rows: np.ndarray, fills: np.ndarray) -> Series:
    """The dtype changes only for new rows whose column cannot hold what the fit's did."""
    import pandas as pd

    dtype = series.dtype
    if isinstance(dtype, pd.SparseDtype):
        return put(series.sparse.to_dense(), rows, fills).astype(dtype)
    if isinstance(dtype, pd.CategoricalDtype):
        new = [value for value in pd.unique(fills) if value not in dtype.categories]
        dtype = series.cat.add_categories(new).dtype if new else dtype
    elif dtype == "null[pyarrow]" or (dtype.kind in "iufmM" and isinstance(fills[0], str | bool)):
        dtype = np.dtype(object)
    order = _order(len(series), rows)
    try:
        parts = [series.astype(dtype), pd.Series(fills, dtype=fills.dtype).astype(dtype)]
    except (TypeError, ValueError):
        parts = [series.astype(object), pd.Series(fills, dtype=object)]
    return pd.concat(parts, ignore_index=True).take(order)


def _write_polars(frame: DataFrame, changes: Iterator[Change]) -> DataFrame:
    import polars as pl

    def filled(series: Series, rows: np.ndarray, fills: np.ndarray) -> Series:
        dtype = series.dtype
        new = pl.Series(fills.tolist(), dtype=dtype if dtype == pl.Object else None, strict=False)
        if dtype == pl.Null or (dtype.is_numeric() and not new.dtype.is_numeric()):
            dtype = new.dtype
        if dtype == pl.Enum and (unlisted := set(fills) - set(dtype.categories)):
            dtype = pl.Enum([*dtype.categories, *sorted(unlisted)])
        shared = pl.String if dtype in (pl.Enum, pl.Categorical) else dtype
        joined = pl.concat([series.cast(shared), new.cast(shared)])
        return joined.gather(_order(len(series), rows)).cast(dtype)

    return frame.with_columns([filled(frame.to_series(j), *change) for j, *change in changes])


def _order(count: int, rows: np.ndarray) -> np.ndarray:
    """Where each cell stands once the fills are appended to the column."""
    order = np.arange(count)
    order[rows] = count + np.arange(len(rows))
    return order
