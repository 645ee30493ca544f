"""Fills written into delimited text. Every other byte stays."""

import re
from dataclasses import dataclass
from typing import BinaryIO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxmc.files.document import Document, Edits, Fills
from jaxmc.files.formats.encodings import Encoding
from jaxmc.files.formats.records import Block, Records, text_of
from jaxmc.files.grid import as_array
from jaxmc.files.spelling import escape

_MAY_RUN = r'^\s*"?\s*([=@]|[-+][\d.]*[^\d.])'


@dataclass
class Text(Document):
    records: Records
    encoding: Encoding
    width: int
    table: range | np.ndarray  # the records that are its rows, the header included
    shift: int  # one if the header has no cell above the first column

    def __post_init__(self) -> None:
        self.delimiter = self.records.delimiter.decode()

    def place(self, row: int) -> str:
        return f"line {self.records.line_number(row)}"

    def is_kept(self, suffix: str, source: str, edits: Edits) -> bool:
        fitting = (
            (".tsv",) if self.delimiter == "\t" else (".csv",) * (self.delimiter in (",", ";", "|"))
        )
        return suffix in ("", ".txt", source, *fitting)

    def write(self, file: BinaryIO, edits: Edits) -> None:
        table = as_array(self.table)
        texts = {col: self._as_cells(col, fills) for col, fills in edits.fills.items()}
        marks = self._marks(table, edits)
        last = max(edits.kept)
        file.write(self.encoding.mark)
        for block in self.records.blocks(self.width):
            cells, starts = block.split()
            for col, fills in edits.fills.items():
                some = _within(block, fills.rows)
                places = starts[fills.rows[some] - block.first] + col
                new = texts[col][some]
                if self.records.is_spaced:
                    blanks = pc.replace_substring_regex(
                        cells.take(places), r"^\s*\S*", "", max_replacements=1
                    )
                    new = pc.binary_join_element_wise(new, blanks, "")
                cells = _replaced(cells, places, new)
            cells, some = _defused(cells), _within(block, table)
            zeros = starts[table[some] - block.first] - self.shift * (table[some] == table[0])
            if marks is not None:
                marked = pc.binary_join_element_wise(cells.take(zeros + last), marks[some], "")
                cells = _replaced(cells, zeros + last, marked)
            if edits.dropped:
                cells, starts = _without(cells, starts, table[some] - block.first, zeros, edits)
            cut = pa.array([block.cut]).view(pa.string())[0]
            lines = pc.binary_join(pa.ListArray.from_arrays(starts, cells), cut)
            lines = pc.binary_join_element_wise(lines, block.ends, "")
            file.write(self.encoding.restored(self.records.shown(text_of(lines).tobytes())))

    def _as_cells(self, col: int, fills: Fills) -> pa.Array:
        """With the blanks and the quotes that the column's values have, and quotes if they must."""
        if self.delimiter == "::":
            return fills.texts
        like, before, after = int(fills.like[0]), "", ""
        if like >= 0:
            cell = text_of(next(self.records.blocks(1, like, like + 1)).split()[0][col : col + 1])
            before, after = (x.decode() for x in _parts(cell.tobytes())[::2])
        needed = pc.match_substring_regex(fills.texts, rf'["\r\n\x{self.records.delimiter[0]:02x}]')
        inner = pc.replace_substring(fills.texts, '"', '\\"' if self.records.is_spaced else '""')
        quoted = pc.binary_join_element_wise('"', inner, '"', "")
        texts = quoted if '"' in before else pc.if_else(needed, quoted, fills.texts)
        # Blanks that part two cells come from the gap.
        after = "" if self.records.is_spaced else after.rpartition('"')[2]
        return pc.binary_join_element_wise(before.partition('"')[0], texts, after, "")

    def _marks(self, table: np.ndarray, edits: Edits) -> pa.Array | None:
        """What follows the last cell of each of the table's rows."""
        parts = []
        for col, name in edits.marks.items():
            name = escape(name)
            if re.search(rf'["\r\n{re.escape(self.delimiter or "")}]', name):
                name = '"' + name.replace('"', '""') + '"'
            choice = np.where(np.isin(table, edits.rows), 0, 2)
            choice[np.isin(table, edits.fills[col].rows)] = 1
            choice[0] = 3 if edits.has_header else choice[0]
            parts.append(pa.array(["0", "1", "", name]).take(choice))
        return pc.binary_join_element_wise("", *parts, self.delimiter) if parts else None


def _within(block: Block, rows: np.ndarray) -> slice:
    return slice(*np.searchsorted(rows, [block.first, block.first + len(block.lines)]))


def _replaced(cells: pa.Array, places: np.ndarray, new: pa.Array) -> pa.Array:
    order = np.arange(len(cells))
    order[places] = len(cells) + np.arange(len(places))
    return pa.concat_arrays([cells, new]).take(order) if len(places) else cells


def _parts(cell: bytes) -> tuple[bytes, ...]:
    """A cell's text, between the blanks and the quotes before and after it."""
    found = re.fullmatch(rb'(\s*"?\s*)(.*?)("?\s*)', cell, re.DOTALL)
    assert found is not None
    return found.groups()


def _defused(cells: pa.Array) -> pa.Array:
    """With an apostrophe before each text that a spreadsheet would run."""
    may_run = pc.match_substring_regex(cells.view(pa.binary()), _MAY_RUN)
    places = np.flatnonzero(may_run.to_numpy(zero_copy_only=False))
    found, safe = cells.take(places).view(pa.binary()).dictionary_encode(), []
    for cell in found.dictionary.to_pylist():
        before, text, after = _parts(cell)
        shown = text.replace(b"\xfd", b",").decode(errors="replace")
        safe.append(before + b"'" * (escape(shown) != shown) + text + after)
    return _replaced(
        cells, places, pa.array(safe, pa.binary()).take(found.indices).view(pa.string())
    )


def _without(
    cells: pa.Array, starts: np.ndarray, lines: np.ndarray, zeros: np.ndarray, edits: Edits
) -> tuple[pa.Array, np.ndarray]:
    """Less the dropped columns. `zeros` says where these lines have, or would have, their first."""
    places, keep = zeros[:, None] + edits.dropped, np.ones(len(cells), bool)
    keep[places[(starts[lines, None] <= places) & (places < starts[lines + 1, None])]] = False
    return cells.filter(pa.array(keep)), np.append(0, np.cumsum(keep))[starts].astype(np.int32)
