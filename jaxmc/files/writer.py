"""Write a table in the format that its file name asks for."""

import datetime as dt
import gzip
import io
import math
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO, cast

import numpy as np
from scipy import sparse

from jaxmc.data.extras import require
from jaxmc.data.sparse import is_sparse
from jaxmc.data.types import Sparse, StrPath
from jaxmc.files.atomic import atomic_write, check_target
from jaxmc.files.spelling import escape
from jaxmc.files.values import exact_value, of_one_type

if TYPE_CHECKING:
    import pandas as pd
    from openpyxl.cell import Cell

_DELIMITERS = {"": ",", ".csv": ",", ".txt": ",", ".tsv": "\t"}
_PACKED = ".parquet", ".xlsx", ".dta", ".sav"
_FORMATS = (*_DELIMITERS, *_PACKED, ".npy", ".mtx")
_LONGEST_TEXT = 32_767
_SHEET_SHAPE = (1_048_575, 16_383)  # Excel's limits, less the header and the ids.


def write(
    table: "pd.DataFrame | np.ndarray | Sparse",
    path: StrPath | None,
    *,
    index: bool | None = None,
    header: bool | None = None,
) -> None:
    """Write a pandas frame, an array or a sparse array, replacing `path` only on success.

    No value is rounded or cut: one that the format cannot hold is written as text. In Stata and
    SPSS a column's name is made valid, and the given one becomes its label. .npy and .mtx hold no
    labels.

    Args:
        table: What to write. A sparse array goes to a table as the columns row, col and value.
        path: A name ending in .csv, .tsv, .parquet, .xlsx, .dta, .sav, .npy or .mtx, perhaps
            followed by .gz. None writes CSV to standard output.
        index: Whether to write row ids. By default, unless they are an unnamed RangeIndex.
        header: Whether to write column names, with the same default.
    """
    with opened(path) as file:
        save(table, file, suffix_of(path), index, header)


@contextmanager
def opened(path: StrPath | None) -> Iterator[BinaryIO]:
    zipped = _format(path)[1]
    with (
        _standard_output() if path is None else atomic_write(path) as file,
        gzip.GzipFile("", "wb", 6, file, mtime=0) if zipped else nullcontext(file) as stream,
    ):
        yield cast(BinaryIO, stream)


def check_writable(path: StrPath | None, shape: tuple[int, int] | None = None) -> None:
    """Raise now the error that `write` would raise about `path`, for a table of this shape."""
    if path is not None:
        check_target(path)
    if suffix_of(path) in (".dta", ".sav"):
        require("pyreadstat", "pyreadstat")
    if _format(path)[0] == ".xlsx" and shape is not None:
        _check_sheet(shape)


def suffix_of(path: StrPath | None) -> str:
    """The extension that chooses the format, without .gz."""
    return Path(Path(path or "").name.lower().removesuffix(".gz")).suffix


def _format(path: StrPath | None) -> tuple[str, bool]:
    suffix, zipped = suffix_of(path), str(path).lower().endswith(".gz")
    if suffix not in _FORMATS or (zipped and suffix in _PACKED):
        raise ValueError(
            f"Cannot write {os.fspath(path or '')!r}: the name should end in .csv, .tsv, "
            ".parquet, .xlsx, .dta, .sav, .npy or .mtx, or in .csv.gz, .tsv.gz or .mtx.gz."
        )
    return suffix, zipped


@contextmanager
def _standard_output() -> Iterator[BinaryIO]:
    sys.stdout.flush()
    buffer = io.BytesIO()
    yield getattr(sys.stdout, "buffer", buffer)
    sys.stdout.write(
        buffer.getvalue().decode(errors="replace")
    )  # A notebook's stdout takes only text.
    sys.stdout.flush()


def save(
    table: "pd.DataFrame | np.ndarray | Sparse",
    file: BinaryIO,
    suffix: str,
    index: bool | None,
    header: bool | None,
    gap: str | None = None,
) -> None:
    """`gap` is how text spells one."""
    if suffix in (".npy", ".mtx"):
        return _save_matrix(table, file, suffix)
    frame = _as_frame(table)
    ids = has_labels(frame.index) if index is None else index
    names = has_labels(frame.columns) if header is None else header
    if suffix == ".parquet":
        return _save_parquet(frame, file, ids)
    if frame.index.nlevels > 1:
        frame, ids = frame.reset_index(drop=not ids), False
    if suffix in (".dta", ".sav"):
        from jaxmc.files.formats.labelled import save_labelled

        return save_labelled(frame.reset_index(drop=not ids), file, suffix)
    # Without ids, a row or column of empty cells could be taken for no row or column at all.
    gap = ("" if ids and names else "NA") if gap is None else gap
    if suffix == ".xlsx":
        return _save_sheet(frame, file, ids, names, gap)
    return _save_text(frame, file, _DELIMITERS[suffix], ids, names, gap)


def has_labels(axis: "pd.Index") -> bool:
    """Whether the index or the columns of a frame are other than pandas' default."""
    default = type(axis).__name__ == "RangeIndex" and (axis.start, axis.step) == (0, 1)
    return not default or axis.name is not None


def _as_frame(table: "pd.DataFrame | np.ndarray | Sparse") -> "pd.DataFrame":
    import pandas as pd

    if is_sparse(table):
        entries = table.tocoo()
        return pd.DataFrame({"row": entries.row, "col": entries.col, "value": entries.data})
    if not isinstance(table, pd.DataFrame):
        return pd.DataFrame(_as_matrix(table))
    if table.columns.nlevels > 1:
        raise ValueError("table has a MultiIndex of columns. Give each column one name first.")
    return table


def _as_matrix(table: "pd.DataFrame | np.ndarray | Sparse") -> np.ndarray:
    try:
        matrix = table if isinstance(table, np.ndarray) else np.asarray(table)
        if np.ma.isMaskedArray(matrix) or matrix.dtype.kind not in "iufc":
            matrix = np.ma.filled(matrix.astype(float), np.nan)
    except (TypeError, ValueError):
        raise ValueError(
            "table holds text. Write it as a frame, to CSV, xlsx or Parquet."
        ) from None
    if matrix.ndim != 2:
        raise ValueError(f"table has shape {matrix.shape}; it should have two axes.")
    return matrix


def _save_matrix(table: "pd.DataFrame | np.ndarray | Sparse", file: BinaryIO, suffix: str) -> None:
    from scipy.io import mmwrite

    matrix = table if sparse.issparse(table) else _as_matrix(table)
    buffer = io.BytesIO()  # Both libraries would seek in the file, which a pipe cannot do.
    if suffix == ".mtx":
        mmwrite(buffer, matrix.astype(np.float64), symmetry="general")
    elif sparse.issparse(matrix):
        raise ValueError("table is sparse, and .npy holds dense arrays. Write it as .mtx or .csv.")
    else:
        np.save(buffer, matrix, allow_pickle=False)
    file.write(buffer.getbuffer())


def _save_parquet(frame: "pd.DataFrame", file: BinaryIO, index: bool) -> None:
    frame = frame.rename(columns=str)
    for position in np.flatnonzero(frame.dtypes == np.dtype(object)):
        frame.isetitem(position, of_one_type(frame.iloc[:, position]))
    frame.attrs.pop("marked", None)
    frame.to_parquet(file, index=index)


def _save_text(
    frame: "pd.DataFrame", file: BinaryIO, delimiter: str, index: bool, header: bool, gap: str
) -> None:
    from pandas.api.types import is_numeric_dtype

    def safe(value: object) -> object:
        return escape(value) if isinstance(value, str) else value

    words = [j for j, dtype in enumerate(frame.dtypes) if not is_numeric_dtype(dtype)]
    frame = frame.rename(columns=safe).rename_axis(safe(frame.index.name))
    if not is_numeric_dtype(frame.index):
        frame.index = frame.index.map(safe)
    for position in words:
        frame.isetitem(position, frame.iloc[:, position].astype(object).map(safe))
    # The csv module quotes a carriage return only if it is part of the line end.
    for start in range(0, max(len(frame), 1), step := max(1, 1_000_000 // max(frame.shape[1], 1))):
        block = frame.iloc[start : start + step]
        settings = {"sep": delimiter, "index": index, "header": header and not start, "na_rep": gap}
        text = block.to_csv(lineterminator="\n", **settings)
        if "\r" in text:
            text = block.to_csv(lineterminator="\r\n", **settings)
        file.write(text.encode())


def _check_sheet(shape: tuple[int, int]) -> None:
    if shape[0] > _SHEET_SHAPE[0] or shape[1] > _SHEET_SHAPE[1]:
        raise ValueError(
            f"A {shape[0]:,} × {shape[1]:,} table does not fit on a worksheet, which takes "
            f"{_SHEET_SHAPE[0]:,} × {_SHEET_SHAPE[1]:,}. Write it as .csv or .parquet."
        )


def _save_sheet(frame: "pd.DataFrame", file: BinaryIO, index: bool, header: bool, gap: str) -> None:
    from openpyxl import Workbook
    from openpyxl.styles import PatternFill

    from jaxmc.files.formats.workbook import MARK_COLOUR

    _check_sheet(frame.shape)
    book = Workbook()
    rows = list(frame.itertuples(index=index, name=None))
    if header:
        rows.insert(0, (frame.index.name,) * index + tuple(frame.columns))
    for i, row in enumerate(rows, 1):
        for j, value in enumerate(row, 1):
            _fill(book.active.cell(i, j), value, gap or None)
    for j, marked in frame.attrs.get("marked", {}).items():
        for i in marked:
            book.active.cell(i + 1 + header, j + 1).fill = PatternFill("solid", MARK_COLOUR)
    book.save(buffer := io.BytesIO())  # On a full disk, openpyxl would leave its archive open.
    file.write(buffer.getbuffer())


def _fill(cell: "Cell", value: object, gap: str | None) -> None:
    import pandas as pd
    from openpyxl.utils.exceptions import IllegalCharacterError

    value = exact_value(value)
    if pd.isna(value) is True:
        cell.value = None if value is None else gap
    elif isinstance(value, float) and math.isfinite(value):
        cell.value, cell.data_type = repr(value), "n"  # openpyxl itself would keep 16 digits.
    elif isinstance(value, int | dt.date | dt.time | dt.timedelta):
        cell.value = value
    else:
        text = str(value)
        if len(text) > _LONGEST_TEXT:
            raise ValueError(
                f"xlsx holds {_LONGEST_TEXT:,} letters in a cell, and {text[:20]!r}… has more. "
                "Use .csv."
            )
        # A text cell is never run, so only what reading would trim or unescape is escaped.
        stored = escape(text) if text.startswith(("'", "\t", "\r")) else text
        try:
            cell.value = stored.replace("\r", "_x000D_")  # XML would turn it into a line feed.
        except IllegalCharacterError:
            raise ValueError(
                f"xlsx cannot hold the control character in {text!r}. Use .csv."
            ) from None
        cell.data_type, cell.quotePrefix = "s", escape(text) != text
