"""Parquet and xlsx, which store numbers as numbers, to a grid."""

import datetime
import io
import re
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxmc.data.files.grid import UNREADABLE, Grid
from jaxmc.data.files.options import Options
from jaxmc.data.files.spelling import clean_label
from jaxmc.data.files.structure import SAMPLE, count_title_rows
from jaxmc.data.ids import show
from jaxmc.data.nested import flatten, is_list

MAX_SHEET_CELLS = 50_000_000

_Rows = list[list[str]]


def read_parquet(data: bytes) -> Grid:
    """Read the columns, with any index that pandas stored in front."""
    from pyarrow import parquet

    try:
        table = parquet.ParquetFile(pa.BufferReader(data)).read()
    except (pa.ArrowException, OSError) as error:
        raise ValueError(f"the Parquet file is damaged or cut short ({error}).") from None
    columns = list(zip(table.column_names, table.columns, strict=True))
    stored = (table.schema.pandas_metadata or {}).get("index_columns", [])
    levels = [index for index in stored if index in table.column_names]
    for index in reversed(stored):
        if isinstance(index, str):
            columns.sort(key=lambda column: column[0] != index)
            continue
        ids = range(index["start"], index["stop"], index["step"])
        if len(ids) == len(table) and (index["name"] is not None or ids != range(len(ids))):
            levels = [index]
            columns.insert(0, (str(index["name"] or ""), pa.chunked_array([np.array(ids)])))
    parts = [
        (position, re.sub(r"^__index_level_\d+__$", "", clean_label(name)), _plain(cells))
        for position, column in enumerate(columns, 1)
        for name, cells in flatten(*column).items()
    ]
    positions, names, cells = map(list, zip(*parts, strict=True)) if parts else ([], [], [])
    grid = Grid(cells, lambda row: f"row {row + 1}", names, positions)
    return replace(grid, padded=False, indexed=len(levels))


def _plain(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    """Numbers as numbers and all else as text, with a list of tags as `a|b`."""
    if pa.types.is_dictionary(cells.type):
        cells = cells.cast(cells.type.value_type)
    if pa.types.is_integer(cells.type):
        return cells
    if pa.types.is_floating(cells.type):
        return cells.cast(pa.float64())
    if pa.types.is_decimal(cells.type) and cells.type.scale:  # Whole ones may be long ids.
        return cells.cast(pa.string()).cast(pa.float64())  # Arrow's own cast is inexact.
    if pa.types.is_timestamp(cells.type):
        return pa.chunked_array([[_spell(time) for time in cells.to_pylist()]], pa.string())
    try:
        if is_list(cells.type):
            cells = pc.binary_join(cells.cast(pa.list_(pa.string())), "|")
        return cells.cast(pa.string()).fill_null("")
    except pa.ArrowException:  # Only an error if the column is used.
        return pa.chunked_array([[f"{UNREADABLE}{cells.type}>"] * len(cells)], pa.string())


def read_xlsx(data: bytes, options: Options) -> Grid:
    """Read the sheet that was asked for, or the only one with a table on it."""
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # About styles, which go unused.
            title, rows = _load(data, options)
    except ValueError:
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML parsers raise.
        raise ValueError(
            f"this is not an xlsx workbook, or it is damaged ({error}). Unpack a zip archive first."
        ) from None
    rows = rows[options.skip :]
    width = max(map(len, rows), default=0)
    if len(rows) * width > MAX_SHEET_CELLS:
        raise ValueError(f"sheet {title!r} spans over {MAX_SHEET_CELLS:,} cells. Save it as CSV.")
    rows = [row + [""] * (width - len(row)) for row in rows]
    if not any(map(any, rows)):
        raise ValueError(f"sheet {title!r} has no rows of data.")
    start = next(i for i, row in enumerate(rows) if any(row))
    start += count_title_rows(rows[start : start + SAMPLE], width, options.header)
    first = options.skip + start + 1
    columns = [pa.chunked_array([cells], pa.string()) for cells in zip(*rows[start:], strict=True)]
    grid = Grid(columns, lambda row: f"sheet {title!r}, row {first + row}")
    left = next(j for j in range(width) if not grid.blank(j).all())
    return grid.keep_columns(range(left, width))


def _load(data: bytes, options: Options) -> tuple[str, _Rows]:
    from openpyxl import load_workbook

    book = load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    sheet = _choose_sheet(book.worksheets, options.sheet)
    sheet.reset_dimensions()  # The declared size is often wrong.
    rows, unsaved = [], set()
    for cells in sheet.iter_rows():
        row = [_cell_text(cell, options.decimal) for cell in cells]
        unsaved |= {(c.row, c.column) for c in cells if _may_be_formula(c)}
        while row and not row[-1]:
            row.pop()
        rows.append(row)
    if unsaved:
        _refuse_formulas(load_workbook(io.BytesIO(data), read_only=True)[sheet.title], unsaved)
    while rows and not rows[-1]:
        rows.pop()
    return sheet.title, rows


def _may_be_formula(cell: Any) -> bool:
    return cell.value is None and cell.data_type == "n" and hasattr(cell, "row")


def _refuse_formulas(sheet: Any, empty: set[tuple[int, int]]) -> None:
    sheet.reset_dimensions()
    for cells in sheet.iter_rows():
        for cell in cells:
            if cell.data_type == "f" and (cell.row, cell.column) in empty:
                raise ValueError(
                    f"sheet {sheet.title!r}, cell {cell.coordinate} has a formula with no saved "
                    "result. Open the workbook in a spreadsheet program and save it."
                )


def _choose_sheet(sheets: list[Any], wanted: str | int | None) -> Any:
    titles = [sheet.title for sheet in sheets]
    if wanted in titles:
        return sheets[titles.index(wanted)]
    if str(wanted).isdecimal() and 1 <= int(str(wanted)) <= len(sheets):
        return sheets[int(str(wanted)) - 1]
    if wanted is not None:
        raise ValueError(f"sheet is {wanted!r}, but the sheets are {show(titles, 12)}.")
    tables = [sheet for sheet in sheets if sheet.sheet_state == "visible" and _has_table(sheet)]
    if len(tables) > 1:
        names = show([sheet.title for sheet in tables], 12)
        raise ValueError(f"the sheets {names} all hold tables. Pass sheet to choose one.")
    return (tables or sheets)[0]


def _has_table(sheet: Any) -> bool:
    sheet.reset_dimensions()
    rows = sheet.iter_rows(max_row=SAMPLE, values_only=True)
    return sum(sum(value is not None for value in row) > 1 for row in rows) > 1


def _cell_text(cell: Any, decimal: str | None) -> str:
    value = cell.value
    if isinstance(value, float):
        return repr(value).replace(".", decimal or ".")
    if type(value) is int and re.fullmatch("00+", cell.number_format or ""):
        return str(value).zfill(len(cell.number_format))  # The sheet shows 7 as 007.
    return _spell(value)


def _spell(value: Any) -> str:
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    return "" if value is None else str(value).replace("_x000D_", "\r").strip()
