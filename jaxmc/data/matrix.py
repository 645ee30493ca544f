"""A matrix in any form that users have it, as checked triplets."""

from dataclasses import replace

import numpy as np

from jaxmc.data import frames
from jaxmc.data.arrays import as_floats
from jaxmc.data.ids import show
from jaxmc.data.labels import Labels
from jaxmc.data.sparse import is_sparse, sparse_entries
from jaxmc.data.triplets import Triplets, check_entries, drop_gaps, flat_positions, sort_entries
from jaxmc.data.types import DataFrame, Frame, Id, Matrix, Series


def to_triplets(
    A: Matrix,
    weights: Matrix | None = None,
    *,
    index: Id = None,
    allow_empty: bool = False,
    duplicates: str = "error",
) -> Triplets:
    """The observed entries of an array, a sparse matrix or a wide frame.

    `index` names the column of a frame that holds the ids. `weights` has the shape of A, or
    broadcasts to it, or has one weight per entry in row-major order.
    """
    entries = sparse_entries(A, "A", duplicates) if is_sparse(A) else _dense_entries(A, index)
    if weights is not None:
        entries = replace(entries, weights=entry_weights(weights, entries, duplicates))
    return check_entries(entries, "A", allow_empty)


def _read_dense(data: Matrix, index: Id, name: str) -> tuple[np.ndarray, Labels, Labels]:
    if frames.is_frame(data):
        values, labels, names = frames.read_wide(data, index, name)
        return values, labels, frames.index_labels(names, f"columns of {name}")
    if data is None or isinstance(data, str | dict) or hasattr(data, "__fspath__"):
        raise TypeError(
            f"{name} must be an array, a sparse matrix or a data frame, but is {data!r:.60}. "
            "Read a file into one of those first."
        )
    values = as_floats(data, name)
    if values.ndim != 2:
        raise ValueError(
            f"{name} must be two-dimensional, but has shape {values.shape}. For a single row, "
            f"pass {name}[None, :], or a data frame with one row."
        )
    return values, Labels.range(values.shape[0]), Labels.range(values.shape[1])


def _dense_entries(A: Matrix, index: Id) -> Triplets:
    values, row_labels, col_labels = _read_dense(A, index, "A")
    n, m = values.shape
    seen = np.equal(values, values, order="C")
    rows = np.repeat(np.arange(n, dtype=np.int32), np.count_nonzero(seen, axis=1))
    cols = np.broadcast_to(np.arange(m, dtype=np.int32), (n, m))[seen]
    return Triplets(rows, cols, values[seen], None, row_labels, col_labels, frames.backend_of(A))


def entry_weights(
    weights: Matrix | None, entries: Triplets, duplicates: str = "error"
) -> np.ndarray:
    """One weight for each entry, in new memory.

    A vector that could be one for each entry or one for each column is taken as the first.
    """
    if is_sparse(weights):
        merging = duplicates.replace("sum", "mean")
        return _sparse_weights(sparse_entries(weights, "weights", merging), entries)
    if entries.backend is not None and frames.is_frame(weights):
        return _frame_weights(weights, entries)
    if entries.backend is not None and frames.has_index(weights):
        return _series_weights(weights, entries)
    array = frames.read_wide(weights, None, "weights")[0] if frames.is_frame(weights) else weights
    array = as_floats(array, "weights")
    if array.shape == entries.values.shape:
        return array.copy()
    try:
        return np.broadcast_to(array, entries.shape)[entries.rows, entries.cols]
    except ValueError:
        raise _wrong_weights(array.shape, entries) from None


def _wrong_weights(shape: tuple[int, ...], entries: Triplets) -> ValueError:
    n, m = entries.shape
    return ValueError(
        f"weights has shape {shape} but A has shape {(n, m)}. Pass the same shape, {(n, 1)} for a "
        f"weight per row, {(1, m)} for one per column, or {entries.values.shape} for one per entry."
    )


def _sparse_weights(weights: Triplets, entries: Triplets) -> np.ndarray:
    if weights.shape != entries.shape:
        raise _wrong_weights(weights.shape, entries)
    if np.array_equal(weights.rows, entries.rows) and np.array_equal(weights.cols, entries.cols):
        return weights.values
    stored, wanted = flat_positions(weights), flat_positions(entries)
    found = np.searchsorted(stored, wanted)
    absent = np.append(stored, -1)[found] != wanted
    if absent.any():
        raise ValueError(
            f"weights stores nothing at {entries.describe(int(absent.argmax()))}, where A has an "
            "entry. Give it the pattern of A, with a stored 0 for an entry to ignore."
        )
    return weights.values[found]


def _frame_weights(weights: DataFrame, entries: Triplets) -> np.ndarray:
    name = entries.row_labels.name
    index = name if name in list(weights.columns) else None
    values, row_labels, col_labels = _read_dense(weights, index, "weights")
    if row_labels.positional or entries.row_labels.positional:
        if len(row_labels) != entries.shape[0]:
            raise _wrong_weights(values.shape, entries)
        rows = entries.rows
    else:
        rows = _weight_positions(row_labels, entries.row_labels, "row")[entries.rows]
    return values[rows, _weight_positions(col_labels, entries.col_labels, "column")[entries.cols]]


def _weight_positions(given: Labels, wanted: Labels, axis: str) -> np.ndarray:
    try:
        return given.positions(wanted.ids, axis)
    except ValueError as error:
        raise ValueError(f"weights must have every {axis} of A. {error}") from None


def _series_weights(weights: Series, entries: Triplets) -> np.ndarray:
    """A labelled Series weighs the rows or the columns, whichever its ids name."""
    labels = frames.index_labels(weights.index, "weights")
    rows = labels.positions(entries.row_labels.ids, "row", "mark")
    cols = labels.positions(entries.col_labels.ids, "column", "mark")
    by_row, by_column = (bool((found >= 0).all()) for found in (rows, cols))
    if by_row == by_column:
        raise ValueError(
            f"weights is a Series whose ids ({show(labels.ids)}) cover "
            f"{'both the rows and' if by_row else 'neither the rows nor'} the columns of A. "
            "Pass a frame with the labels of A, or an array."
        )
    return frames.column_numbers(weights, "weights")[
        rows[entries.rows] if by_row else cols[entries.cols]
    ]


def long_to_triplets(
    frame: Frame, *, row: Id, col: Id, value: Id, weight: Id = None, duplicates: str = "error"
) -> Triplets:
    """The entries of a frame with one line per entry. Its labels are in natural order."""
    if not frames.is_frame(frame):
        raise TypeError(
            f"frame must be a pandas or Polars data frame, but is a {type(frame).__name__}. For "
            "arrays of positions, use Observed.from_triplets."
        )
    if len({row, col, value}) < 3:
        raise ValueError(
            f"row, col and value must name three different columns, but are {row!r}, {col!r} "
            f"and {value!r}."
        )
    rows, row_labels = frames.factorize(frames.column_of(frame, row, "row"), row)
    cols, col_labels = frames.factorize(frames.column_of(frame, col, "col"), col)
    _refuse_missing_ids(rows, row_labels, cols, col_labels)
    _refuse_missing_ids(cols, col_labels, rows, row_labels)
    values = _long_numbers(frame, value, "value")
    weights = None if weight is None else _long_numbers(frame, weight, "weight")
    entries = Triplets(
        rows, cols, values, weights, row_labels, col_labels, frames.backend_of(frame)
    )
    return check_entries(drop_gaps(sort_entries(entries, duplicates)), f"Column {value!r}")


def _long_numbers(frame: Frame, name: Id, argument: str) -> np.ndarray:
    return frames.column_numbers(
        frames.to_pandas(frames.column_of(frame, name, argument)), f"Column {name!r}"
    )


def _refuse_missing_ids(
    codes: np.ndarray, labels: Labels, other_codes: np.ndarray, other: Labels
) -> None:
    if codes.min(initial=0) >= 0:
        return
    lines = np.flatnonzero(codes < 0)
    partner = other_codes[lines[0]]
    beside = f" (the first has {other.name} {show([other.ids[partner]])})" if partner >= 0 else ""
    raise ValueError(
        f"An id is missing in column {labels.name!r} at position {show(lines)}{beside}. "
        "Fill it in or drop those lines."
    )


def shared_index(A: Matrix, Y: object) -> str | None:
    """The first column of two Polars frames, if it has one name and could be ids in both."""
    if not (
        frames.is_polars(A) and frames.is_polars(Y) and frames.is_frame(A) and frames.is_frame(Y)
    ):
        return None
    if min(A.width, Y.width) < 2 or A.columns[0] != Y.columns[0]:
        return None
    name = A.columns[0]
    # The first is what Polars calls the first column of any array.
    if name == "column_0" or A[name].dtype.is_nested() or Y[name].dtype.is_nested():
        return None
    columns = frames.to_pandas(A[name]), frames.to_pandas(Y[name])
    return name if all(column.is_unique and not column.hasnans for column in columns) else None
