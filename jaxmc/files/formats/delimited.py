"""CSV, TSV and MovieLens `::` text to a grid."""

import io
import re
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import islice, pairwise

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxmc.data.arrays import is_number
from jaxmc.data.messages import Message, Option
from jaxmc.files.formats.encodings import Encoding
from jaxmc.files.formats.records import Block, Records
from jaxmc.files.formats.text import Text
from jaxmc.files.grid import Grid
from jaxmc.files.limits import check_cells, check_columns
from jaxmc.files.options import ReadOptions
from jaxmc.files.structure import SAMPLE, count_title_rows, is_word

_DELIMITERS = ("::", "\t", ";", ",", "|")  # A tie goes to the one less likely inside a cell.
_CELL = rb'(?:"(?:[^"\\]|\\.|"")*+"|[^\s",;|]++(?:,\d++)?+)'
_SPACED = re.compile(_CELL + rb"(?: ++" + _CELL + rb")++")  # As R's write.table writes a line.
_FENCE = r"^```\w*$"  # around a table that was copied from a chat


def read_delimited(data: bytes, encoding: Encoding, options: ReadOptions) -> Grid:
    """Parse UTF-8 text. The header, if there is one, is the grid's first row."""
    declared = re.match(rb'"?sep=([ -~\t])"?[\r\n]', data)
    skip = max(options.skip, int(declared is not None))
    head = b"".join(islice(io.BytesIO(data), skip + 50)).splitlines()[skip : skip + 50]
    for line in head:
        check_columns(1 + max(map(line.count, (options.delimiter or ",;\t| ").encode())))
    delimiter = options.delimiter or (declared[1].decode() if declared else _sniff(head))
    records = Records(data, delimiter, skip)
    rows = _sample(records, skip)
    if not any(map(any, rows)):
        raise ValueError("the file has no rows of data.")
    width = _usual_width(rows)[0]
    check_cells((len(records), width))
    start = count_title_rows(rows, width, options.header)
    if start and not any(map(any, rows[:start])) and not any(map(is_word, rows[start])):
        start = 0  # Bare delimiters above numbers may be a row of gaps.
    # R writes no name above row names; some programs end only data rows with a delimiter.
    is_short = len(rows[start]) == width - 1 > 1 and all(map(is_word, rows[start]))
    shift = is_short and any(len(row) == width and row[-1] for row in rows[start:])
    blocks = records.blocks(width, skip + start + is_short)
    with ThreadPoolExecutor(pa.cpu_count()) as pool:
        parts = list(pool.map(partial(_columns, records, width), blocks))
    if is_short:
        names = ["", *rows[start]] if shift else [*rows[start], ""]
        parts.insert(0, (np.array([skip + start]), [pa.array([name]) for name in names]))
    kept = np.concatenate([lines for lines, _ in parts])
    columns = [pa.chunked_array(x) for x in zip(*(cells for _, cells in parts), strict=True)]
    if len(kept) and kept[-1] - kept[0] < len(kept):
        kept = range(kept[0], kept[-1] + 1)  # type: ignore[assignment]
    return Grid(columns, Text(records, encoding, width, kept, shift), kept)


def _sample(records: Records, skip: int) -> list[list[str]]:
    rows = []
    for block in records.blocks(1, skip, skip + SAMPLE):
        cells, starts = block.split()
        values = [cell.strip() for cell in records.values(cells).to_pylist()]
        rows += [values[start:stop] for start, stop in pairwise(starts)]
    return [[] if len(row) == 1 and re.match(f"$|{_FENCE}", row[0]) else row for row in rows]


def _sniff(head: list[bytes]) -> str:
    """Choose the delimiter that gives the most rows the same number of cells."""
    lines = [line.strip() for line in head if line.strip()]
    if lines and b'"' in lines[0] and all(map(_SPACED.fullmatch, lines)):
        return " "
    scores = {}
    for delimiter in _DELIMITERS:
        width, count = _usual_width(_sample(Records(b"\n".join(head), delimiter, strict=False), 0))
        scores[delimiter] = count if width > 1 else 0
    best = max(scores, key=lambda delimiter: scores[delimiter])
    if scores[best]:
        return best
    last = (lines or [b""])[-1].decode().split()
    is_table = min(len(last), len(lines)) > 2 and all(
        len(line.split()) == len(last) for line in lines[1:]
    )
    if is_table and len(lines[0].split()) >= len(last) - 1 and any(map(is_number, last)):
        return " "
    return " " if len(last) > 1 and not any(map(is_word, last[1:])) else ","


def _usual_width(rows: list[list[str]]) -> tuple[int, int]:
    """The most common number of cells, and how many rows have it."""
    counts = Counter(len(row) for row in rows if any(row))
    if len(counts) > 1 and counts[1] <= counts.total() - counts[1] + 3:
        counts.pop(1, None)  # A few lines of notes must not outvote a short table.
    return max(counts.items(), key=lambda item: item[::-1], default=(0, 0))


def _columns(records: Records, width: int, block: Block) -> tuple[np.ndarray, list[pa.Array]]:
    """The lines that are rows, and their cells. A full set of bare delimiters may be one."""
    cells, starts = block.split()
    counts = np.diff(starts)
    is_row = (counts == width) & (width > 1)
    if not is_row.all():
        is_empty = pc.match_substring_regex(cells.view(pa.binary()), rf'^\s*(""\s*)?$|{_FENCE}')
        before = np.append(0, np.cumsum(~is_empty.to_numpy(zero_copy_only=False)))
        filled, within = np.diff(before[starts]), np.minimum(starts[:-1] + width, starts[1:])
        wrong = (filled > 0) & ((counts < width) | (before[starts[1:]] > before[within]))
        if wrong.any():
            count, line = counts[wrong][0], records.line_number(block.first + int(wrong.argmax()))
            raise ValueError(
                Message(
                    f"line {line} has {count} cell{'s' * int(count > 1)}, but most lines have "
                    f"{width}. Write a gap as an empty cell and quote any text that holds the "
                    "delimiter, or pass ",
                    Option("delimiter"),
                    ", or ",
                    Option("skip"),
                    " for lines above the table.",
                )
            )
        is_row |= filled > 0
    count, places = (
        int(is_row.sum()),
        starts[:-1][is_row] + np.arange(width, dtype=np.int32)[:, None],
    )
    cells = cells.take(places.ravel())
    columns = [records.values(cells.slice(j * count, count)) for j in range(width)]
    return block.first + np.flatnonzero(is_row), columns
