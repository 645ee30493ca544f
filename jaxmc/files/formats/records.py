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

_HIDDEN_DELIMITER, _HIDDEN_END, _CUT = b"\xfd", b"\xfe", b"\xff"
_ENDS = "\r\n\0\x1a"  # Old programs close a file with one of the last two.
_QUOTE, _BACKSLASH = b'"\\'
_BLANKS = list(b" \t")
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
        self.delimiter = delimiter.encode()
        self.is_spaced = delimiter == " "  # Any run of spaces and tabs then parts two cells.
        self.cut = _CUT if self.is_spaced else self.delimiter
        self.newline = b"\r" if re.match(rb"[^\r\n]*+\r++(?!\n)", text) else b"\n"
        self.has_quotes = delimiter != "::" and b'"' in text
        self.has_nuls = b"\0" in text
        self.text = np.frombuffer(text, np.uint8)
        self.starts = self._line_starts()
        if self.has_quotes or self.is_spaced:
            inside = self._within_quotes(self.starts[min(skip, len(self))], strict)
            self.text = self._with_cuts(inside) if self.is_spaced else self._hidden(inside)
            self.starts = self._line_starts()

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
        if self.has_nuls:  # Exports of fixed width pad with them.
            cells = pc.replace_substring(cells, "\0", "")
        if self.is_spaced:
            cells = pc.ascii_trim_whitespace(cells)
        if not self.has_quotes or _QUOTE not in text_of(cells):
            return cells
        cells = pa.concat_arrays([cells])  # Arrow 16's if_else can misread a slice.
        bare = pc.ascii_trim_whitespace(cells)
        is_quoted = pc.and_(pc.starts_with(bare, '"'), pc.ends_with(bare, '"'))
        inner = pc.binary_replace_slice(pc.binary_replace_slice(bare, 0, 1, ""), -1, 1 << 30, "")
        inner = pc.replace_substring(inner, '\\"', '""') if self.is_spaced else inner
        cells = pc.if_else(is_quoted, pc.replace_substring(inner, '""', '"'), cells)
        for hidden, shown in (_HIDDEN_DELIMITER, self.delimiter), (_HIDDEN_END, self.newline):
            if hidden[0] in text_of(cells):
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

    def _within_quotes(self, start: int, strict: bool) -> np.ndarray:
        """Pairs of quotes change nothing. An odd one at the start of a cell opens or closes, and
        one anywhere else closes or is a mere sign, as in 5" nails."""
        text, breaks = self.text, [self.delimiter[0], self.newline[0]]
        quotes = np.flatnonzero(text[start:] == _QUOTE) + start
        quotes = quotes[text[quotes - 1] != _BACKSLASH] if self.is_spaced else quotes  # as R writes
        runs = np.flatnonzero(np.diff(quotes, prepend=-2, append=-2) != 1)
        odd = np.flatnonzero(np.diff(runs) % 2)
        first, last = quotes[runs[odd]], quotes[runs[odd + 1] - 1]
        at_start = np.isin(self._past_spaces(first, -1), breaks)
        at_start |= self.is_spaced & np.isin(text[first - 1], _BLANKS)
        count = np.cumsum(at_start)
        opens = (count - np.maximum.accumulate(np.where(at_start, 0, count))) % 2 == 1
        lengths = np.diff(first, prepend=0, append=len(text))
        inside = np.repeat(np.append(False, opens), lengths)
        ends = np.flatnonzero(inside & (text == self.newline[0]))
        # An unclosed quote would swallow the lines after it.
        spans = np.unique(np.searchsorted(first, ends)) if strict else ends[:0]
        after = self._past_spaces(np.append(last, 0)[spans], 1)
        if (wrong := (spans == len(first)) | ~np.isin(after, [*breaks, *_ENDS.encode()])).any():
            raise ValueError(
                f'line {self._line_at(first[spans[wrong][0] - 1])} has a quote (") that is not '
                "closed at the end of its cell. Close it, and double any quote inside a cell."
            )
        return inside

    def _hidden(self, inside: np.ndarray) -> np.ndarray:
        text = self.text
        for byte, hidden in (self.delimiter, _HIDDEN_DELIMITER), (self.newline, _HIDDEN_END):
            if len(places := np.flatnonzero(inside & (text == byte[0]))):
                text = text if text.flags.writeable else text.copy()
                text[places] = hidden[0]
        return text

    def _with_cuts(self, inside: np.ndarray) -> np.ndarray:
        """A cut before each cell but a line's first. The blanks stay with the cell before them."""
        text = self._hidden(inside)
        is_blank = ((text == _BLANKS[0]) | (text == _BLANKS[1])) & ~inside
        places = np.flatnonzero(is_blank[:-1] & ~is_blank[1:]) + 1
        are_inner = ~np.isin(text[places], list(_ENDS.encode()))
        are_inner &= self._past_spaces(places, -1) != self.newline[0]
        return np.insert(text, places[are_inner], _CUT[0])

    def _past_spaces(self, places: np.ndarray, step: int) -> np.ndarray:
        """The next byte that is no space, in this direction. A line ends outside the text."""
        found, pending = np.empty(len(places), np.uint8), np.arange(len(places))
        while len(pending):
            places = places + step
            is_within = (places >= 0) & (places < len(self.text))
            found[pending] = np.where(
                is_within, self.text.take(places, mode="clip"), self.newline[0]
            )
            again = np.isin(found[pending], _BLANKS[: 1 + self.is_spaced])
            places, pending = places[again], pending[again]
        return found


def text_of(cells: pa.Array) -> np.ndarray:
    """The bytes of some cells, one after another."""
    _, offsets, text = cells.buffers()
    start, stop = np.frombuffer(offsets, np.int32)[[cells.offset, cells.offset + len(cells)]]
    return np.frombuffer(text or b"", np.uint8)[start:stop]


def _pieces(text: np.ndarray, edges: np.ndarray) -> pa.Array:
    buffers = pa.py_buffer(edges.astype(np.int32)), pa.py_buffer(text)
    return pa.StringArray.from_buffers(len(edges) - 1, *buffers)
