"""Delimited text cut into lines and cells that, joined again, are the same bytes.

CSV libraries give a cell's value and forget how it was written, so they cannot leave a file as it
was. Here a delimiter or a line end inside quotes is first hidden as a byte that UTF-8 never uses.
Every other one then splits.
"""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

SPACED_CELL = rb'"(?:[^"\\\n]|\\.|"")*+"'  # As R's write.table quotes.

_HIDDEN_DELIMITER, _HIDDEN_END, _CUT = b"\xfd", b"\xfe", b"\xff"
_ENDS = "\r\n\0\x1a"  # Old programs close a file with one of the last two.
_QUOTE, _SPACE = b'" '
_BLOCK = 1 << 19  # cells


class Block(NamedTuple):
    first: int  # its first line
    lines: pa.Array
    ends: pa.Array  # of each line, as it was written
    cut: bytes

    def split(self) -> tuple[pa.Array, np.ndarray]:
        """The cells as they were written, and where each line's start among them."""
        parts = pc.split_pattern(self.lines, self.cut)
        return parts.values, parts.offsets.to_numpy()


class Records:
    """UTF-8 text, with a record for each line or for the lines that a quoted cell joins."""

    def __init__(self, text: bytes, delimiter: str, skip: int = 0, strict: bool = True) -> None:
        self.delimiter = self.cut = delimiter.encode()
        self.newline = b"\r" if text.count(b"\r", 0, 1 << 16) > 3 * text.count(b"\n") else b"\n"
        self.has_quotes = delimiter != "::" and b'"' in text
        if delimiter == " ":  # Any run of white space parts two cells, and stays with the first.
            cell, self.cut = rb"(?:" + SPACED_CELL + rb"|\S++)[ \t]*+(?=(\S)?)", _CUT
            text = re.sub(cell, lambda found: found[0] + _CUT if found[1] else found[0], text)
        self.text = np.frombuffer(text, np.uint8)
        self.starts = self._line_starts()
        if self.has_quotes and delimiter != " ":
            self._hide_quoted(self.starts[min(skip, len(self))], strict)

    def __len__(self) -> int:
        return len(self.starts) - 1

    def line_number(self, record: int) -> int:
        return self._line_at(self.starts[record])

    def blocks(self, width: int, start: int = 0, stop: int | None = None) -> Iterator[Block]:
        stop, step = min(len(self) if stop is None else stop, len(self)), max(_BLOCK // width, 500)
        for first in range(start, stop, step):
            edges = self.starts[first : min(first + step, stop) + 1]
            text, edges = self.text[edges[0] : edges[-1]], edges - edges[0]
            lines = pc.ascii_rtrim(_pieces(text, edges), _ENDS)
            both = np.repeat(edges, 2)[:-1]
            both[1::2] += pc.binary_length(lines).to_numpy()
            yield Block(first, lines, _pieces(text, both)[1::2], self.cut)

    def values(self, cells: pa.Array) -> pa.Array:
        """What cells say, without their quotes."""
        if self.cut == _CUT:
            cells = pc.replace_substring(pc.ascii_trim_whitespace(cells), '\\"', '""')
        if not self.has_quotes or _QUOTE not in np.frombuffer(cells.buffers()[2], np.uint8):
            return cells
        bare = pc.ascii_trim_whitespace(cells)
        is_quoted = pc.and_(pc.starts_with(bare, '"'), pc.ends_with(bare, '"'))
        inner = pc.binary_replace_slice(pc.binary_replace_slice(bare, 0, 1, ""), -1, 1 << 30, "")
        cells = pc.if_else(is_quoted, pc.replace_substring(inner, '""', '"'), cells)
        for hidden, shown in (_HIDDEN_DELIMITER, self.delimiter), (_HIDDEN_END, self.newline):
            if hidden[0] in np.frombuffer(cells.buffers()[2], np.uint8):
                cells = pc.replace_substring(cells, hidden, shown)
        return cells

    def shown(self, text: bytes) -> bytes:
        """Joined cells as they stand in a file."""
        table = bytes.maketrans(_HIDDEN_DELIMITER + _HIDDEN_END, self.delimiter[:1] + self.newline)
        return text.translate(table, _CUT)

    def _line_starts(self) -> np.ndarray:
        ends = np.flatnonzero(self.text[:-1] == self.newline[0]) + 1
        return np.concatenate([[0], ends, [len(self.text)]])

    def _line_at(self, offset: int) -> int:
        before = self.text[:offset].tobytes()
        return 1 + before.count(self.newline) + before.count(_HIDDEN_END)

    def _hide_quoted(self, start: int, strict: bool) -> None:
        """Pairs of quotes change nothing. An odd one at the start of a cell opens or closes, and
        one anywhere else closes or is a mere sign, as in 5" nails."""
        text, breaks = self.text, [self.delimiter[0], self.newline[0]]
        quotes = np.flatnonzero(text[start:] == _QUOTE) + start
        runs = np.flatnonzero(np.diff(quotes, prepend=-2, append=-2) != 1)
        odd = np.flatnonzero(np.diff(runs) % 2)
        first, last = quotes[runs[odd]], quotes[runs[odd + 1] - 1]
        at_start = np.isin(self._past_spaces(first, -1), breaks)
        count = np.cumsum(at_start)
        opens = (count - np.maximum.accumulate(np.where(at_start, 0, count))) % 2 == 1
        lengths = np.diff(first, prepend=0, append=len(text))
        inside = np.repeat(np.append(False, opens), lengths)
        delimiters, ends = (np.flatnonzero(inside & (text == byte)) for byte in breaks)
        # An unclosed quote would swallow the lines after it.
        spans = np.unique(np.searchsorted(first, ends)) if strict else ends[:0]
        after = self._past_spaces(np.append(last, 0)[spans], 1)
        if (wrong := (spans == len(first)) | ~np.isin(after, [*breaks, *_ENDS.encode()])).any():
            raise ValueError(
                f'line {self._line_at(first[spans[wrong][0] - 1])} has a quote (") that is not '
                "closed at the end of its cell. Close it, and double any quote inside a cell."
            )
        if len(delimiters) or len(ends):
            self.text = text.copy()
            self.text[delimiters], self.text[ends] = _HIDDEN_DELIMITER[0], _HIDDEN_END[0]
            self.starts = self._line_starts()

    def _past_spaces(self, places: np.ndarray, step: int) -> np.ndarray:
        """The next byte that is no space, in this direction. A line ends outside the text."""
        found, pending = np.empty(len(places), np.uint8), np.arange(len(places))
        while len(pending):
            places = places + step
            is_within = (places >= 0) & (places < len(self.text))
            found[pending] = np.where(
                is_within, self.text.take(places, mode="clip"), self.newline[0]
            )
            again = found[pending] == _SPACE
            places, pending = places[again], pending[again]
        return found


def _pieces(text: np.ndarray, edges: np.ndarray) -> pa.Array:
    buffers = pa.py_buffer(edges.astype(np.int32)), pa.py_buffer(text)
    return pa.StringArray.from_buffers(len(edges) - 1, *buffers)
