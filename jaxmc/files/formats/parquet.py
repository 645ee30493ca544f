"""A Parquet file to a grid, and fills written into its columns."""

import io
import json
import re
from contextlib import suppress
from dataclasses import dataclass
from typing import BinaryIO, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from jaxmc.data.messages import Message, Option
from jaxmc.data.nested import flatten, is_list, with_parts
from jaxmc.data.types import Series
from jaxmc.files.document import Document, Edits, Levels
from jaxmc.files.grid import Grid
from jaxmc.files.limits import check_cells, check_columns
from jaxmc.files.spelling import clean_label, spell


class _Part(NamedTuple):
    """One of the grid's columns."""

    field: int | None  # the table's column that it is in; None for an index that is a range
    name: str
    cells: pa.ChunkedArray


@dataclass
class Parquet(Document):
    table: pa.Table
    parts: list[_Part]
    positions: list[int]
    compression: str
    indexed: int = 0
    is_padded, has_parts = False, True

    def position(self, col: int) -> int:
        return self.positions[col]

    def check_usable(self, col: int) -> None:
        if pa.types.is_map(self.parts[col].cells.type):
            at = self.positions[col]
            raise ValueError(
                Message(
                    f"column {at} holds maps, which have no fixed parts. Pass ",
                    Option("drop", at),
                    ".",
                )
            )

    def levels(self, col: int) -> Levels | None:
        cells = self.parts[col].cells
        if not pa.types.is_dictionary(cells.type) or not cells.type.ordered:
            return None
        names = cells.unify_dictionaries().chunk(0).dictionary.to_pylist()
        return Levels(dict(zip(names, names, strict=True)), are_ordered=True)

    def stored(self, col: int) -> Series:
        cells = self.parts[col].cells
        if cells.type in (pa.float16(), pa.float32()):  # 0.1 stays 0.1 in a wider type.
            cells = plain(cells)
        is_known = pa.types.is_primitive(cells.type) or pa.types.is_decimal(cells.type)
        if not is_known or pa.types.is_time(cells.type):
            cells = pc.if_else(cells.is_valid(), plain(cells), None)
        return _as_series(cells)

    def is_kept(self, suffix: str, source: str, edits: Edits) -> bool:
        """Some of a column's parts cannot be dropped from it."""
        fields = {self.parts[col].field for col in edits.dropped}
        whole = sum(part.field in fields for part in self.parts) == len(edits.dropped)
        return suffix == ".parquet" and whole

    def write(self, file: BinaryIO, edits: Edits) -> None:
        table, filled = self.table, {}  # type: ignore[var-annotated]
        for col, fills in edits.fills.items():
            field, name, cells = self.parts[col]
            cells = pa.table({"": pa.array(fills.into(_as_series(cells)))})[0]
            filled.setdefault(field, {})[name] = cells
        for j, parts in filled.items():
            cells = with_parts(table.field(j).name, table[j], parts)
            table = table.set_column(j, table.field(j).with_type(cells.type), cells)
        dropped = {self.parts[col].field for col in edits.dropped}
        table = table.select([j for j in range(table.num_columns) if j not in dropped])
        for col, name in edits.marks.items():
            table = table.append_column(name, pa.array(edits.fills[col].mask(len(table))))
        if edits.marks and (about := table.schema.pandas_metadata):  # Their names are text.
            about = {b"pandas": json.dumps(about | {"column_indexes": []})}
            table = table.replace_schema_metadata(table.schema.metadata | about)
        pq.write_table(table, buffer := io.BytesIO(), compression=self.compression)
        file.write(buffer.getbuffer())


def _as_series(cells: pa.ChunkedArray) -> Series:
    return pd.Series(pd.arrays.ArrowExtensionArray(cells))


def read_parquet(data: bytes) -> Grid:
    """Read the columns, with any index that pandas stored in front."""
    try:
        file = pq.ParquetFile(pa.BufferReader(data))
        _check_size(about := file.metadata)
        table = file.read()
    except (pa.ArrowException, OSError) as error:
        raise ValueError(f"the Parquet file is damaged or cut short ({error}).") from None
    fields = [_Part(j, name, table[j]) for j, name in enumerate(table.column_names)]
    stored = (table.schema.pandas_metadata or {}).get("index_columns", [])
    levels = [index for index in stored if index in table.column_names]
    for index in reversed(stored):
        if isinstance(index, str):
            fields.sort(key=lambda field: field.name != index)
            continue
        ids = range(index["start"], index["stop"], index["step"])
        if len(ids) == len(table) and (index["name"] is not None or ids != range(len(ids))):
            levels = [index]
            fields.insert(
                0, _Part(None, str(index["name"] or ""), pa.chunked_array([np.array(ids)]))
            )
    parts: list[_Part] = []
    positions: list[int] = []
    for position, (field, name, cells) in enumerate(fields, 1):
        parts += [_Part(field, *part) for part in flatten(name, cells).items()]
        positions += [position] * (len(parts) - len(positions))
    names = [re.sub(r"^__index_level_\d+__$", "", clean_label(part.name)) for part in parts]
    codec = about.row_group(0).column(0).compression if len(table) and parts else ""
    codec = codec if codec in ("GZIP", "BROTLI", "ZSTD") else "SNAPPY"
    document = Parquet(table, parts, positions, codec, len(levels))
    return Grid([plain(part.cells) for part in parts], document, range(len(table)), names)


def _check_size(about: pq.FileMetaData) -> None:
    """A few bytes can stand for any number of equal values."""
    check_columns(about.num_columns)
    check_cells((about.num_rows, about.num_columns))
    groups = map(about.row_group, range(about.num_row_groups))
    check_cells((sum(g.column(j).num_values for g in groups for j in range(g.num_columns)),))


def plain(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    """Numbers and durations as they are, and all else as text, with a list of tags as `a|b`."""
    kind = cells.type
    if pa.types.is_dictionary(kind):
        return plain(cells.cast(kind.value_type))
    if pa.types.is_integer(kind) or pa.types.is_duration(kind) or kind == pa.float64():
        return cells
    if pa.types.is_floating(kind):  # By its digits: -999.9 in float32 is not -999.9.
        return cells.cast(pa.float32()).cast(pa.string()).cast(pa.float64())
    if pa.types.is_decimal(kind) and kind.scale:  # Whole ones may be long ids.
        return cells.cast(pa.string()).cast(pa.float64())  # Arrow's own cast is inexact.
    if getattr(kind, "extension_name", "").startswith("pandas."):  # periods and intervals
        texts = ["" if pd.isna(x) else str(x) for x in cells.to_pandas()]
        return pa.chunked_array([texts], pa.string())
    if not (pa.types.is_timestamp(kind) or isinstance(kind, pa.BaseExtensionType)):
        with suppress(pa.ArrowException):
            tags = (
                pc.binary_join(cells.cast(pa.list_(pa.string())), "|") if is_list(kind) else cells
            )
            return tags.cast(pa.string()).fill_null("")
    return pa.chunked_array([list(map(spell, cells.to_pylist()))], pa.string())
