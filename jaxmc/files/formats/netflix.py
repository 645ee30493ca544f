"""The Netflix Prize layout: a `movie:` line, then that movie's `user,rating,date` lines."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxmc.files.document import Document
from jaxmc.files.formats.encodings import to_utf8
from jaxmc.files.formats.records import Records
from jaxmc.files.grid import Grid
from jaxmc.files.limits import read_bytes
from jaxmc.files.options import ReadOptions
from jaxmc.files.spelling import name_key

_NAMES = ("movie", "user", "rating")
_RATED = re.compile(rb"\s*(\d+ *:\s*)+[^,\n]+,(?! *\d{4}-)")  # Not `user` or `user,date` lines.


@dataclass
class _Files(Document):
    prefixes: Sequence[str]
    lines: Sequence[np.ndarray]  # of each file's entries
    delimiter = ","

    def place(self, row: int) -> str:
        starts = np.cumsum([0, *map(len, self.lines)])
        file = int(np.searchsorted(starts, row, side="right")) - 1
        return f"{self.prefixes[file]}line {self.lines[file][row - starts[file]]}"


def is_netflix(text: bytes) -> bool:
    return re.match(rb"\s*\d+ *:[ \t]*[\r\n]", text) is not None


def read_folder(folder: Path, options: ReadOptions) -> tuple[Grid, ReadOptions]:
    """Read every file of ratings in a folder, passing over its titles, README and probe set."""
    return read_texts(_rating_files(folder, options), str(folder), options)


def _rating_files(folder: Path, options: ReadOptions) -> Iterator[tuple[str, bytes]]:
    found = False
    for path in sorted(folder.iterdir()):
        expected = path.name.startswith(("mv_", "combined_data"))
        if not expected and (
            path.suffix.lower() != ".txt" or path.name.startswith((".", "movie_t"))
        ):
            continue
        text = to_utf8(read_bytes(path), options.encoding, str(path))[0]
        if _RATED.match(text):
            found = True
            yield f"{path.name}, ", text
        elif expected and not re.fullmatch(rb"\s*\d+ *:\s*", text):
            raise ValueError(f"{path.name} does not start with a `movie:` line and its ratings.")
    if not found:
        raise ValueError("this is a folder with no Netflix Prize files in it. Give a file's name.")


def read_texts(
    texts: Iterable[tuple[str, bytes]], source: str, options: ReadOptions
) -> tuple[Grid, ReadOptions]:
    """Return the columns movie, user and rating, and the options that select them."""
    if options.side:
        raise ValueError("this holds Netflix Prize ratings, not side information.")
    prefixes, parts, lines = zip(
        *((name, *_parse(name, text)) for name, text in texts), strict=True
    )
    columns = pa.concat_tables(parts).columns
    names = list(_NAMES[: len(columns)])
    long = options.long or tuple(names)
    # The MovieLens names work too, so one command line serves both data sets.
    asked = {name_key(str(column)) for column in long}
    names = [f"{name}Id" if f"{name}id" in asked else name for name in names]
    grid = Grid(columns, _Files(prefixes, lines), range(len(columns[0])), names, source=source)
    return grid, replace(options, long=long)


def _parse(prefix: str, text: bytes) -> tuple[pa.Table, np.ndarray]:
    """One file's entries, and the line of each."""
    blocks = Records(text, ",").blocks(1)
    lines = pc.ascii_trim_whitespace(pa.chunked_array([block.lines for block in blocks]))
    is_movie = pc.ends_with(lines, ":").to_numpy()
    is_entry = ~is_movie & pc.not_equal(lines, "").to_numpy()
    numbers = np.flatnonzero(is_entry).astype(np.uint32) + 1
    movies = pc.utf8_rtrim(lines.filter(is_movie), ": ")
    fields = pc.split_pattern(lines.filter(is_entry), ",")
    counts = pc.list_value_length(fields).to_numpy()
    rated = _RATED.match(text) is not None
    usual = int(np.bincount(counts, minlength=1).argmax())
    wrong = (counts != usual) | (counts > 3) | (counts < 1 + rated)
    if wrong.any():
        line = int(numbers[wrong.argmax()])
        raise ValueError(
            f"{prefix}line {line}: {lines[line - 1].as_py()[:60]!r} is neither `movie:` nor "
            "`user,rating,date`. Correct or delete it."
        )
    columns = [movies.take(np.cumsum(is_movie, dtype=np.int32)[is_entry] - 1)]
    columns += [pc.list_element(fields, j) for j in range(1 + rated)]
    return pa.table(columns, names=_NAMES[: len(columns)]), numbers
