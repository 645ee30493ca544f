"""A filled table in another format than its file's, with no value rounded or cut."""

import re
from contextlib import suppress
from dataclasses import replace
from decimal import Decimal
from typing import BinaryIO

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxmc.data.types import Series
from jaxmc.files import numbers
from jaxmc.files.document import Edits, Fills
from jaxmc.files.grid import Grid, as_array
from jaxmc.files.spelling import FORMULA
from jaxmc.files.tables import TableLayout
from jaxmc.files.writer import save

_SURE_DIGITS = 15  # that any float holds


def convert(
    layout: TableLayout,
    edits: Edits,
    fills: dict[int, Fills],
    file: BinaryIO,
    suffix: str,
    decimal: str,
    worded: set[int],
) -> None:
    """`fills` go by the grid's rows and columns. In the columns `worded`, NA is no gap."""
    grid, columns = layout.grid, []
    shown = sorted(set(range(len(grid.columns))) - set(layout.dropped))
    marks = {j: edits.marks[grid.cols[j]] for j in shown if grid.cols[j] in edits.marks}
    for j in shown:
        if (stored := _stored(grid, j, edits)) is None:
            cells = _texts(grid, j, fills.get(j))
            if suffix not in ("", ".csv", ".tsv", ".txt"):
                stored = _typed(grid, cells, decimal, j in worded)
        columns.append(cells.to_pandas().mask(lambda x: x == "") if stored is None else stored)
    names = [grid.name(j) or ("" if grid.names else place) for place, j in enumerate(shown)]
    if suffix != ".xlsx":
        columns += [pd.Series(fills[j].mask(len(grid))) for j in marks]
        names += marks.values()
    table = pd.concat(columns, axis=1).set_axis(names, axis=1)
    table.attrs = grid.document.labels(grid.cols[j] for j in shown)
    table.attrs["marked"] = {shown.index(j): fills[j].rows for j in marks}
    if has_index := suffix == ".parquet" and layout.ids == [0]:
        table = table.set_index(names[0]).rename_axis(names[0] or None)
    save(table, file, suffix, has_index, edits.has_header, gap="" if layout.ids else None)


def _stored(grid: Grid, j: int, edits: Edits) -> Series | None:
    """A filled column for another format, if the file stores more than text."""
    if (stored := grid.document.stored(col := grid.cols[j])) is None:
        return None
    stored = edits.fills[col].into(stored) if col in edits.fills else stored
    return stored.take(as_array(grid.rows)).reset_index(drop=True)


def _texts(grid: Grid, j: int, fills: Fills | None) -> pa.ChunkedArray:
    """A filled column of text, without the apostrophes that `read` takes off too."""
    cells = grid.text(j).combine_chunks()
    if fills is not None:
        cells = pc.replace_with_mask(cells, pa.array(fills.mask(len(cells)) > 0), fills.texts)
    return pa.chunked_array([pc.replace_substring_regex(cells, f"^'({FORMULA.pattern})", r"\1")])


def _typed(grid: Grid, cells: pa.ChunkedArray, decimal: str, is_worded: bool) -> Series | None:
    """Booleans, integers or floats, if they hold every digit of every cell."""
    alone = replace(grid, columns=[cells], cols=[], names=None)
    gaps = numbers.are_gaps(cells)
    if is_worded and pc.any(pc.not_equal(cells.filter(gaps), "")).as_py():
        return None
    if pc.all(pc.match_substring_regex(cells.filter(~gaps), r"^(0|-?[1-9]\d*)$")).as_py():
        for kind in pa.int64(), pa.uint64():
            with suppress(pa.ArrowInvalid):
                whole = (
                    pc.if_else(gaps, None, cells).cast(kind).to_pandas(types_mapper=pd.ArrowDtype)
                )
                return whole if gaps.any() else whole.astype(kind.to_pandas_dtype())
    if numbers.is_text(alone, 0) or not numbers.is_plain(alone, 0, decimal):
        return None
    try:
        (values,) = numbers.parse_numbers(alone, [0], decimal)
    except ValueError:  # Ids such as 1,25 and 1.25 were never read as numbers.
        return None
    if numbers.holds_booleans(alone, 0):
        return pd.Series(values, dtype="boolean" if gaps.any() else bool)
    long = np.flatnonzero(pc.binary_length(cells).to_numpy() > _SURE_DIGITS)
    for text, value in zip(cells.take(long).to_pylist(), values[long].tolist(), strict=True):
        exact = Decimal(re.sub(rf"[^-+\deE{decimal}]", "", text).replace(decimal, ".")).copy_abs()
        step = Decimal(1).scaleb(exact.as_tuple().exponent)  # type: ignore[arg-type]
        if abs(Decimal(abs(value)) - exact) > step / 2 and Decimal(repr(abs(value))) != exact:
            return None
    return pd.Series(values)
