"""CSV, TSV and MovieLens `::` text to a grid."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from jaxmc.files.cells import is_number, is_word
from jaxmc.files.grid import Grid
from jaxmc.files.limits import check_cells, check_columns
from jaxmc.files.options import Options
from jaxmc.files.structure import SAMPLE, count_title_rows

UNIT = "\x1f"  # Stands in for `::`, since the parsers take one character. Never quoted.
_DELIMITERS = ("::", "\t", ";", ",", "|")  # A tie goes to the one less likely inside a cell.
_CELL = rb'(?:"(?:[^"\\]|\\.|"")*+"|[^\s",;|]++(?:,\d++)?+)'
_SPACED = re.compile(_CELL + rb"(?: ++" + _CELL + rb")++")  # As R's write.table writes a line.
_Record = tuple[int, list[str]]


@dataclass(frozen=True)
class _Text:
    data: bytes
    delimiter: str
    skip: int = 0

    def records(self, strict: bool = False) -> Iterator[_Record]:
        """Yield each row, even an empty one, with the number of its first line."""
        lines = io.TextIOWrapper(io.BytesIO(self.data), "utf-8", newline="")
        reader = csv.reader(
            islice(lines, self.skip, None),
            delimiter=self.delimiter,
            quoting=csv.QUOTE_NONE if self.delimiter == UNIT else csv.QUOTE_MINIMAL,
            skipinitialspace=True,
            strict=strict,
        )
        line = self.skip + 1
        try:
            for row in reader:
                yield line, row
                line = self.skip + reader.line_num + 1
        except csv.Error as error:
            if strict:
                raise ValueError(
                    f'line {line} has a quote (") that is not closed at the end of its cell '
                    f"({error}). Close it, and double any quote inside a cell."
                ) from None

    def sample(self) -> list[_Record]:
        return [(n, [cell.strip() for cell in row]) for n, row in islice(self.records(), SAMPLE)]

    def rows(self, width: int, strict: bool = False) -> Iterator[_Record]:
        """The records, less the empty ones. A full set of bare delimiters may be a row of gaps."""
        records = self.records(strict)
        return ((n, row) for n, row in records if len(row) == width > 1 or "".join(row).strip())

    def place(self, width: int, row: int) -> str:
        return f"line {next(islice(self.rows(width), row, None), ('?',))[0]}"

    def body(self) -> memoryview:
        ends = islice(re.finditer(rb"\r\n|\r|\n|\Z", self.data), self.skip)
        return memoryview(self.data)[max((end.end() for end in ends), default=0) :]


def read_delimited(data: bytes, options: Options) -> Grid:
    """Parse UTF-8 text. The header, if there is one, is the grid's first row."""
    text, delimiter = _prepare(data, options)
    sample = text.sample()
    rows = [row for _, row in sample]
    if not any(map(any, rows)):
        list(text.records(strict=True))
        raise ValueError("the file has no rows of data.")
    width = _usual_width(rows)[0]
    check_cells((data.count(b"\n"), width))
    start = count_title_rows(rows, width, options.header)
    if start and not any(map(any, rows[:start])) and not any(map(is_word, rows[start])):
        start = 0  # Bare delimiters above numbers may be a row of gaps.
    text = replace(text, skip=sample[start][0] - 1)
    return replace(_parse_fast(text, width) or _parse_carefully(text, width), delimiter=delimiter)


def _prepare(data: bytes, options: Options) -> tuple[_Text, str]:
    data = re.sub(rb"(?m)^```\w*(?=\r?$)", b"", data) if data.startswith(b"```") else data
    declared = re.match(rb'"?sep=([ -~\t])"?[\r\n]', data)
    skip = max(options.skip, int(declared is not None))
    for line in islice(io.BytesIO(data), skip, skip + SAMPLE):
        check_columns(1 + max(map(line.count, (options.delimiter or ",;\t| ").encode())))
    delimiter = options.delimiter or (declared[1].decode() if declared else _sniff(data, skip))
    return _split_by(data, delimiter, skip), delimiter


def _split_by(data: bytes, delimiter: str, skip: int) -> _Text:
    if delimiter == "::":
        return _Text(data.replace(b"::", UNIT.encode()), UNIT, skip)
    if delimiter == " " and b'"' in data:
        lines = (re.findall(rb'"(?:[^"\\]|\\.|"")*+"|\S+', line) for line in data.splitlines())
        data = b"\n".join(map(b" ".join, lines)).replace(b'\\"', b'""')
    elif delimiter == " ":
        data = b"\n".join(b" ".join(line.split()) for line in data.splitlines())
    return _Text(data, delimiter, skip)


def _sniff(data: bytes, skip: int) -> str:
    """Choose the delimiter that gives the most rows the same number of cells."""
    head = b"".join(islice(io.BytesIO(data), skip + 50))
    lines = [line.strip() for line in head.splitlines()[skip:] if line.strip()]
    if lines and b'"' in lines[0] and all(map(_SPACED.fullmatch, lines)):
        return " "
    scores = {}
    for delimiter in _DELIMITERS:
        rows = [row for _, row in _split_by(head, delimiter, skip).sample()]
        width, count = _usual_width(rows)
        scores[delimiter] = count if width > 1 else 0
    best = max(scores, key=lambda delimiter: scores[delimiter])
    if scores[best]:
        return best
    last = (head.decode().strip().splitlines() or [""])[-1].split()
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


def parse_columns(data: bytes | memoryview, delimiter: str, width: int, empty: bool) -> pa.Table:
    """Parse with Arrow into text columns, keeping empty lines as rows if `empty`."""
    names = [str(j) for j in range(width)]
    return arrow_csv.read_csv(
        pa.BufferReader(data),
        arrow_csv.ReadOptions(
            column_names=names, block_size=max(1 << 22, min(width << 14, 1 << 28))
        ),
        arrow_csv.ParseOptions(
            delimiter=delimiter,
            quote_char=False if delimiter == UNIT else '"',
            newlines_in_values=delimiter != UNIT,
            ignore_empty_lines=not empty,
            invalid_row_handler=lambda row: (
                "error" if row.text.strip(f"{delimiter} \t") else "skip"
            ),
        ),
        arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string()), check_utf8=False),
    )


def _parse_fast(text: _Text, width: int) -> Grid | None:
    """Parse a regular file, or return None where Arrow would fail or forgive too much."""
    quoted = text.delimiter != UNIT and b'"' in text.data
    if width == 1 or (quoted and f'{text.delimiter} "'.encode() in text.data):
        return None
    try:
        columns = parse_columns(text.body(), text.delimiter, width, empty=False).columns
    except pa.ArrowInvalid:
        return None
    # An unclosed quote swallows the lines after it.
    if quoted and any(pc.any(pc.match_substring(cells, "\n")).as_py() for cells in columns):
        return None
    return Grid(columns, partial(text.place, width))


def _parse_carefully(text: _Text, width: int) -> Grid:
    rows = _even_rows(text, width)
    batches = iter(lambda: list(islice(rows, 1000)), [])  # Small, to spare the garbage collector.
    parts = [[pa.array(cells) for cells in zip(*batch, strict=True)] for batch in batches]
    columns = [pa.chunked_array(chunks) for chunks in zip(*parts, strict=True)]
    return Grid(columns, partial(text.place, width))


def _even_rows(text: _Text, width: int) -> Iterator[list[str]]:
    """Yield rows of `width` cells, or report the line that has too few or too many."""
    for number, (line, row) in enumerate(text.rows(width, strict=True)):
        if not number and len(row) == width - 1 > 1 and all(is_word(c.strip()) for c in row):
            # R writes no name above row names; some programs end only data rows with a delimiter.
            has_last = any(len(cells) == width and cells[-1] for _, cells in text.sample())
            row.insert(0 if has_last else width, "")
        if len(row) != width and (len(row) < width or "".join(row[width:]).strip()):
            raise ValueError(
                f"line {line} has {len(row)} cell{'s' * (len(row) > 1)}, but most lines have "
                f"{width}. Write a gap as an empty cell and quote any text that holds the "
                "delimiter, or pass delimiter, or skip for lines above the table."
            )
        yield row[:width]
