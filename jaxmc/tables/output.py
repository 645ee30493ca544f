"""Answers in the form that the data came in."""

from decimal import Decimal
from importlib.util import find_spec
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxmc.data.arrays import DENSE_LIMIT, as_floats
from jaxmc.data.frames import backend_of, column_numbers, is_frame, is_pandas, read_wide
from jaxmc.data.labels import Labels
from jaxmc.data.sparse import is_sparse, sparse_entries, store_all
from jaxmc.data.triplets import Triplets
from jaxmc.data.types import (
    DataFrame,
    Frame,
    Id,
    Index,
    Matrix,
    PolarsSeries,
    Sparse,
)
from jaxmc.tables.writing import put_numbers


def check_dense(shape: tuple[int, ...], what: str) -> None:
    """Refuse a dense result that is too large, before any memory is taken for it."""
    n, m = map(int, shape)
    if n * m > DENSE_LIMIT:
        raise ValueError(
            f"{what} would hold {n:,} × {m:,} = {n * m:,} cells, past the limit of "
            f"{DENSE_LIMIT:,} for a dense result. Ask for the entries you need with model.predict "
            "or model.top_n (`jaxmc predict` or `jaxmc recommend` on the command line)."
        )


def fill_gaps(A: Matrix, predictions: np.ndarray, *, index: Id = None) -> Any:
    """A copy of A, of the same type, with its gaps taken from `predictions`."""
    predictions = np.asarray(predictions)
    if is_frame(A):
        return _fill_frame(A, predictions, index)
    if is_sparse(A):
        return fill_sparse(A, sparse_entries(A, "A"), predictions)
    filled = _fill(as_floats(A, "A"), predictions)
    dtype = getattr(A, "dtype", filled.dtype)
    if jnp.issubdtype(dtype, jnp.floating):
        filled = filled.astype(dtype, copy=False)
    elif dtype.kind != "O" and not np.ma.is_masked(A):  # Integers, with no way to have a gap.
        filled = np.array(A)
    if isinstance(A, np.ma.MaskedArray):
        return np.ma.MaskedArray(filled, mask=False)
    if isinstance(A, jax.Array):
        return jnp.asarray(filled)
    return filled.view(np.matrix) if isinstance(A, np.matrix) else filled


def _fill(values: np.ndarray, predictions: np.ndarray) -> np.ndarray:
    if values.shape != predictions.shape:
        raise ValueError(f"A has shape {values.shape} but the predictions {predictions.shape}.")
    filled = values.copy(order="K")
    np.copyto(filled, predictions, where=np.isnan(values), casting="unsafe")
    return filled


def fill_sparse(A: Sparse, entries: Triplets, predictions: np.ndarray) -> Sparse:
    check_dense(A.shape, "The completed matrix")
    filled = np.array(predictions, dtype=entries.values.dtype, order="C").reshape(entries.shape)
    filled[entries.rows, entries.cols] = entries.values
    return store_all(filled, A)


def _fill_frame(A: DataFrame, predictions: np.ndarray, index: Id) -> Frame:
    values, _, names = read_wide(A, index, "A")
    filled = _fill(values, predictions)
    if is_pandas(A) and all(dtype == filled.dtype for dtype in A.dtypes):
        result = A.copy()  # One block of floats: far quicker than column by column.
        result.iloc[:, A.columns.get_indexer(names)] = filled
        return result
    places = {name: j for j, name in enumerate(A.columns)}
    gaps = np.isnan(values)
    fills = {
        places[names[j]]: np.where(gaps[:, j], filled[:, j], np.nan)
        for j in np.flatnonzero(gaps.any(axis=0))
    }
    return put_numbers(_with_fractions(A, [A.columns[j] for j in fills]), fills)


def _with_fractions(frame: DataFrame, names: list[Id]) -> DataFrame:
    """Of these columns, those of integers, of truths or of nothing at all become floats."""
    if backend_of(frame) == "polars":
        import polars as pl

        kept = pl.Float32, pl.Float64, pl.Decimal, pl.String
        return frame.cast({name: pl.Float64 for name in names if frame[name].dtype not in kept})
    frame = frame.copy(deep=False)
    for name in names:
        if (column := frame[name]).dtype.kind in "biu":  # NumPy's integers have no gaps to fill.
            frame[name] = column.astype("Float64")
        elif column.dtype.kind != "f" and not any(isinstance(x, str | Decimal) for x in column):
            frame[name] = column_numbers(column, str(name))
    return frame


def labelled(values: ArrayLike, row_labels: Labels, col_labels: Labels, backend: str | None) -> Any:
    """A matrix as a frame with these labels, or unchanged if `backend` is None."""
    if backend is None:
        return values
    values = np.asarray(values)
    if backend != "polars" or not find_spec("polars"):
        import pandas as pd

        return pd.DataFrame(values, _pandas_index(row_labels), _pandas_index(col_labels), copy=True)
    import polars as pl

    names = [str(name) for name in col_labels.ids]
    frame = pl.DataFrame(values, schema=names, orient="row")
    if row_labels.positional:
        return frame
    name = "id" if row_labels.name is None else str(row_labels.name)
    while name in names:
        name += "_"
    return frame.insert_column(0, _polars_series(name, row_labels.ids))


def long_frame(columns: dict[str, np.ndarray], backend: str | None) -> Frame:
    """Columns of equal length as a Polars frame if `backend` says so, else as a pandas one."""
    arrays = {name: np.asarray(column) for name, column in columns.items()}
    if backend == "polars" and find_spec("polars"):
        import polars as pl

        return pl.DataFrame([_polars_series(str(name), array) for name, array in arrays.items()])
    import pandas as pd

    return pd.DataFrame(arrays).infer_objects()


def _pandas_index(labels: Labels) -> Index:
    import pandas as pd

    if labels.positional:
        return pd.RangeIndex(len(labels))
    ids, name = labels.ids, labels.name
    if ids.dtype != object:
        return pd.Index(ids, name=name)
    if isinstance(name, tuple) and all(isinstance(i, tuple) and len(i) == len(name) for i in ids):
        return pd.MultiIndex.from_tuples(list(ids), names=name)
    return pd.Index(list(ids), name=name, tupleize_cols=False)


def _polars_series(name: str, array: np.ndarray) -> PolarsSeries:
    import polars as pl

    if array.dtype.kind in "mM" and np.datetime_data(array.dtype)[0] == "s":
        array = array.astype(f"{array.dtype.kind}8[ms]")  # Polars has no unit of seconds.
    if array.dtype != object:
        return pl.Series(name, array)
    types = set(map(type, array))
    is_mixed = len(types - {type(None)}) > 1 or tuple in types
    return pl.Series(name, array.tolist(), dtype=pl.Object if is_mixed else None)
