"""pandas and Polars frames: finding their ids and reading their numbers.

Polars frames are read through pandas, so that each rule is written once.
"""

from typing import TypeGuard

import numpy as np

from jaxmc.data.arrays import as_floats, is_float32, is_number
from jaxmc.data.columns.cells import Cells
from jaxmc.data.columns.names import is_id_name
from jaxmc.data.columns.roles import holds_ids
from jaxmc.data.ids import as_ids, library_of, natural_order, plain, show
from jaxmc.data.labels import Labels
from jaxmc.data.messages import Message, warn
from jaxmc.data.types import DataFrame, Frame, Id, Ids, Index, Series


def backend_of(data: object) -> str | None:
    """Which library a frame or a Series is from: "pandas", "polars", or None for other data."""
    library = library_of(data)
    if library == "polars" and hasattr(data, "collect"):
        raise TypeError("Got a Polars LazyFrame. Call .collect() on it first.")
    return library if library in ("pandas", "polars") else None


def is_pandas(data: object) -> TypeGuard[DataFrame]:
    """Whether `data` is a pandas frame or Series."""
    return backend_of(data) == "pandas"


def is_polars(data: object) -> TypeGuard[DataFrame]:
    """The same for Polars."""
    return backend_of(data) == "polars"


def is_frame(data: object) -> TypeGuard[DataFrame]:
    """Whether `data` is a pandas or Polars data frame."""
    return backend_of(data) is not None and hasattr(data, "columns")


def to_pandas(frame: Frame) -> DataFrame:
    """A frame or a Series of either library as pandas."""
    if backend_of(frame) != "polars":
        return frame
    if any(dtype.is_nested() for dtype in getattr(frame, "dtypes", ())):
        frame = frame[np.arange(len(frame))]  # older Polars exports a slice of structs wrongly
    return frame.to_pandas()


def has_index(frame: object) -> TypeGuard[DataFrame]:
    """Whether a frame has an index other than pandas' default, an unnamed 0, 1, 2, …"""
    if not is_pandas(frame):
        return False
    index = frame.index
    is_count = index.dtype.kind == "i" and np.array_equal(index, np.arange(len(index)))
    return index.name is not None or not (is_count or index.empty)


def column_of(frame: DataFrame, name: Id, argument: str) -> Series:
    """The column, or level of a pandas index, that an argument names."""
    names = list(frame.columns)
    if names.count(name) > 1:
        raise ValueError(f"{argument}={name!r} names several columns. Rename all but one.")
    if name in names:
        return frame[name]
    if name is not None and is_pandas(frame) and name in frame.index.names:
        return frame.index.get_level_values(name).to_series()
    raise ValueError(f"{argument}={name!r} is not a column. The columns are {show(names, 10)}.")


def holds_numbers(column: Series) -> bool:
    """Whether every value present in a pandas Series is a real number."""
    if column.dtype.kind != "O":
        return column.dtype.kind in "biuf"
    return all(map(is_number, column.dropna()))


def guess_id_column(frame: Frame) -> Id:
    """The name of the first column, if it looks like ids and the index does not.

    Unnamed integers are what filtering or shuffling leaves of a default index.
    """
    if len(frame.columns) < 2:
        return None
    if has_index(frame) and (frame.index.name is not None or frame.index.dtype.kind != "i"):
        return None
    name = frame.columns[0]
    first = frame.iloc[:, 0] if is_pandas(frame) else to_pandas(frame[name])
    may_be = is_id_name(name) or not holds_numbers(first) or first.is_unique
    return name if may_be and holds_ids(name, first, first=True) else None


def split_ids(frame: Frame, id_column: Id, name: str) -> tuple[DataFrame, Labels]:
    """Take the ids out of a frame: from `id_column`, or else from its index if it has one."""
    body = to_pandas(frame)
    if id_column is not None:
        labels = labels_of(column_of(frame, id_column, "index"), id_column, f"rows of {name}")
        return body.drop(columns=[id_column], errors="ignore"), labels
    if backend_of(frame) == "polars":
        return body, Labels.range(len(frame))
    return body, index_labels(body.index, f"rows of {name}")


def index_labels(index: Index, what: str) -> Labels:
    """The labels of a pandas index. A MultiIndex gives tuples, named by its levels' names."""
    return labels_of(index, tuple(index.names) if index.nlevels > 1 else index.name, what)


def labels_of(ids: Ids, name: Id, what: str) -> Labels:
    """`Labels`, with errors that say whose ids are at fault."""
    try:
        return Labels(ids, name)
    except ValueError as error:
        raise ValueError(f"Cannot label the {what}. {error}") from None


def _wide_id_column(frame: Frame, name: str) -> Id:
    guess = guess_id_column(frame)
    if guess is None:
        return None
    column = to_pandas(column_of(frame, guess, "index"))
    if holds_numbers(column) and (column.hasnans or not column.is_unique):
        warn(
            f"Column {guess!r} of {name} is read as data, not as ids, since it has repeats or "
            "gaps. Rename it to silence this."
        )
        return None
    return guess


def read_wide(frame: Frame, index: Id, name: str) -> tuple[np.ndarray, Labels, Index]:
    """The values of a wide frame, with NaN for gaps, its row labels and its column names."""
    body, labels = split_ids(frame, _wide_id_column(frame, name) if index is None else index, name)
    dtypes = set(body.dtypes)
    dtype = np.float32 if all(map(is_float32, dtypes)) else np.float64
    if all(isinstance(kind, np.dtype) and kind.kind in "biuf" for kind in dtypes):
        return body.to_numpy(dtype=dtype), labels, body.columns
    values = np.empty(body.shape, dtype, order="F")
    for j, (label, column) in enumerate(body.items()):
        values[:, j] = column_numbers(column, f"Column {plain(label)!r} of {name}")
    return values, labels, body.columns


def column_numbers(column: Series, name: str) -> np.ndarray:
    """Numbers, or text that spells them, as floats with NaN for every kind of gap."""
    if column.dtype.kind in "biuf":
        dtype = np.float32 if is_float32(column.dtype) else np.float64
        return column.to_numpy(dtype=dtype, na_value=np.nan)
    cells = Cells(column).without_gap_words
    if column.dtype.kind in "OU" and cells.spells_numbers and not len(cells.words):
        refuse_nothings(cells, name)
        return cells.numbers
    if len(cells.words) and 2 * np.isfinite(cells.numbers).sum() >= cells.counts.sum():
        raise ValueError(
            Message(
                name,
                f" is mostly numbers but holds {show(cells.words)}. Correct that, or use NaN "
                "for a gap.",
            )
        )
    return as_floats(column.astype(object).where(column.notna(), None).to_numpy(), name)


def refuse_nothings(cells: Cells, name: str) -> None:
    if cells.nothings:
        raise ValueError(
            Message(
                name,
                f" holds {show(cells.nothings)}, which could be zero or stand for a gap. If it "
                "is zero, write 0 in its place. If it is a gap, leave those cells empty.",
            )
        )


def factorize(column: Series, name: Id) -> tuple[np.ndarray, Labels]:
    """A column's distinct ids in natural order, and each line's position among them."""
    codes, distinct = to_pandas(column).factorize()
    ids = as_ids(distinct)
    if str(column.dtype) == "Date":  # Polars' dates reach pandas as times.
        ids = ids.astype("datetime64[D]")
    order = natural_order(ids)
    positions = np.full(len(ids) + 1, -1, np.int32)  # The last one serves missing ids, coded −1.
    positions[order] = np.arange(len(ids), dtype=np.int32)
    return positions[codes], Labels(ids[order], name)
