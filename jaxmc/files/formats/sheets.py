"""A worksheet of an xlsx file to a grid."""

import io
import re
import warnings
from collections import Counter
from typing import TYPE_CHECKING

import pyarrow as pa

from jaxmc.data.ids import show
from jaxmc.data.messages import Message, Option, warn
from jaxmc.files.formats.workbook import Workbook, address
from jaxmc.files.grid import Grid
from jaxmc.files.options import ReadOptions
from jaxmc.files.spelling import spell
from jaxmc.files.structure import SAMPLE, count_title_rows

MAX_SHEET_CELLS = 50_000_000
_LAST_ROW = 1_048_576
_FAR = 100, 20  # The empty rows, and columns, that set a few cells apart from the table.
_FEW = 10

_Cells = dict[int, dict[int, object]]  # The value of each filled cell, by row and column from 1.

if TYPE_CHECKING:
    from openpyxl.cell import Cell
    from openpyxl.worksheet.worksheet import Worksheet


def read_xlsx(data: bytes, source: str, options: ReadOptions) -> Grid:
    """Read the sheet that was asked for, or the only one with a table on it."""
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # About styles, which go unused.
            title, member, cells = _load(data, options)
    except ValueError:
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML parsers raise.
        raise ValueError(
            f"this is not an xlsx workbook, or it is damaged ({error}). Unpack a zip archive first."
        ) from None
    if strays := _remove_strays(cells):
        warn(f"{source}: left out {show(strays)} on sheet {title!r}, far from the table.")
    height, width = max(cells, default=0), max(map(max, cells.values()), default=0)
    if height * width > MAX_SHEET_CELLS:
        raise _too_large(title, height, width)
    lines = (cells.get(i, {}) for i in range(options.skip + 1, height + 1))
    rows = [[_text(line.get(j), options.decimal) for j in range(1, width + 1)] for line in lines]
    if not any(map(any, rows)):
        raise ValueError(f"sheet {title!r} has no rows of data.")
    start = next(i for i, row in enumerate(rows) if any(row))
    start += count_title_rows(rows[start : start + SAMPLE], width, options.header)
    first = options.skip + start + 1
    columns = [pa.chunked_array([cells], pa.string()) for cells in zip(*rows[start:], strict=True)]
    grid = Grid(columns, Workbook(data, title, member, cells), range(first, height + 1))
    left = next(j for j in range(width) if not grid.blank(j).all())
    return grid.keep_columns(range(left, width))


def _load(data: bytes, options: ReadOptions) -> tuple[str, str, _Cells]:
    """The sheet's title, its member of the archive, and its cells."""
    from openpyxl import load_workbook

    book = load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    sheet = _choose_sheet(book.worksheets, options.sheet)
    sheet.reset_dimensions()  # The declared size is often wrong.
    filled, unsaved, spanned = {}, set(), 0
    for number, cells in enumerate(sheet.iter_rows(), 1):
        if number > _LAST_ROW:
            raise ValueError(f"sheet {sheet.title!r} is damaged: it goes past row {_LAST_ROW:,}.")
        if row := {c.column: _value(c) for c in cells if spell(c.value)}:
            filled[number] = row
            spanned += max(row)
            if spanned > MAX_SHEET_CELLS:
                raise _too_large(sheet.title, number, max(row))
        unsaved |= {(c.row, c.column) for c in cells if _may_be_formula(c)}
    if unsaved:
        _refuse_formulas(load_workbook(io.BytesIO(data), read_only=True)[sheet.title], unsaved)
    return sheet.title, sheet._worksheet_path, filled


def _too_large(title: str, row: int, column: int) -> ValueError:
    return ValueError(
        f"sheet {title!r} reaches to {address(row, column)}, past the limit of "
        f"{MAX_SHEET_CELLS:,} cells. Delete what lies outside the table, or save it as CSV."
    )


def _remove_strays(cells: _Cells) -> list[str]:
    """Take out a few cells that lie far below or beside the table, and give their addresses."""
    in_column = Counter(column for row in cells.values() for column in row)
    last_row = _last_line({number: len(row) for number, row in cells.items()}, _FAR[0])
    last_column = _last_line(in_column, _FAR[1])
    strays = [(i, j) for i, row in cells.items() for j in row if i > last_row or j > last_column]
    for i, j in strays:
        del cells[i][j]
        if not cells[i]:
            del cells[i]
    return [address(*place) for place in strays]


def _last_line(counts: dict[int, int], far: int) -> int:
    """The last row or column before a wide empty stretch that has only a few cells after it."""
    total, seen, last = sum(counts.values()), 0, 0
    for line in sorted(counts):
        if line - last > far and total - seen <= min(_FEW, seen // 2):
            break
        seen, last = seen + counts[line], line
    return last


def _may_be_formula(cell: "Cell") -> bool:
    return cell.value is None and cell.data_type == "n" and hasattr(cell, "row")


def _refuse_formulas(sheet: "Worksheet", empty: set[tuple[int, int]]) -> None:
    sheet.reset_dimensions()
    for cells in sheet.iter_rows():
        for cell in cells:
            if cell.data_type == "f" and (cell.row, cell.column) in empty:
                raise ValueError(
                    f"sheet {sheet.title!r}, cell {cell.coordinate} has a formula with no saved "
                    "result. Open the workbook in a spreadsheet program and save it."
                )


def _choose_sheet(sheets: list["Worksheet"], wanted: str | int | None) -> "Worksheet":
    titles = [sheet.title for sheet in sheets]
    if wanted in titles:
        return sheets[titles.index(wanted)]
    if str(wanted).isdecimal() and 1 <= int(str(wanted)) <= len(sheets):
        return sheets[int(str(wanted)) - 1]
    if wanted is not None:
        raise ValueError(
            Message(Option("sheet"), f" is {wanted!r}, but the sheets are {show(titles, 12)}.")
        )
    tables = [sheet for sheet in sheets if sheet.sheet_state == "visible" and _has_table(sheet)]
    if len(tables) > 1:
        names = show([sheet.title for sheet in tables], 12)
        raise ValueError(
            Message(
                f"the sheets {names} all hold tables. Pass ", Option("sheet"), " to choose one."
            )
        )
    return (tables or sheets)[0]


def _has_table(sheet: "Worksheet") -> bool:
    sheet.reset_dimensions()
    rows = sheet.iter_rows(max_row=SAMPLE, values_only=True)
    return sum(sum(value is not None for value in row) > 1 for row in rows) > 1


def _value(cell: "Cell") -> object:
    if type(cell.value) is int and re.fullmatch("00+", cell.number_format or ""):
        return str(cell.value).zfill(len(cell.number_format))  # The sheet shows 7 as 007.
    return cell.value


def _text(value: object, decimal: str | None) -> str:
    return repr(value).replace(".", decimal or ".") if isinstance(value, float) else spell(value)
