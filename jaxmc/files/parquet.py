"""A Parquet file to a grid."""

import re
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from jaxmc.data.nested import flatten, is_list
from jaxmc.files.grid import UNREADABLE, Grid
from jaxmc.files.limits import check_cells, check_columns
from jaxmc.files.spelling import clean_label, spell


def read_parquet(data: bytes) -> Grid:
    """Read the columns, with any index that pandas stored in front."""
    try:
        file = pq.ParquetFile(pa.BufferReader(data))
        _check_size(file.metadata)
        table = file.read()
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
    types = dict(zip(table.column_names, table.schema.types, strict=True))
    return replace(grid, padded=False, indexed=len(levels), types=types)


def _check_size(about: pq.FileMetaData) -> None:
    """A few bytes can stand for any number of equal values."""
    check_columns(about.num_columns)
    check_cells((about.num_rows, about.num_columns))
    groups = map(about.row_group, range(about.num_row_groups))
    check_cells((sum(g.column(j).num_values for g in groups for j in range(g.num_columns)),))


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
        return pa.chunked_array([[spell(time) for time in cells.to_pylist()]], pa.string())
    try:
        if is_list(cells.type):
            cells = pc.binary_join(cells.cast(pa.list_(pa.string())), "|")
        return cells.cast(pa.string()).fill_null("")
    except pa.ArrowException:  # Only an error if the column is used.
        return pa.chunked_array([[f"{UNREADABLE}{cells.type}>"] * len(cells)], pa.string())
