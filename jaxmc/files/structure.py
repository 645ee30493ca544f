"""Find the parts of a table: a title above it, its header, and notes under that.

A header is a first line of words, or one that starts with the name of an id or holds evenly spaced
years. One that could be item ids as well as data needs the `header` option.
"""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from jaxmc.data.columns.gap_words import GAPS
from jaxmc.data.columns.names import may_name_ids
from jaxmc.data.columns.numbers import looks_like_number as is_number
from jaxmc.data.columns.units import units_in
from jaxmc.data.ids import show
from jaxmc.data.messages import Message, Option
from jaxmc.files.grid import Grid
from jaxmc.files.options import ReadOptions
from jaxmc.files.spelling import name_key

SAMPLE = 200  # The number of rows that a guess looks at.

_MOST_NOTES = 3  # rows under the header, as survey tools write them
_MOST_LOOKED_AT = 100  # columns, for those
_RATINGS = ["userId", "movieId", "rating", "timestamp"]
_FEATURES = {
    3: ["movieId", "title", "genres"],
    5: ["userId", "gender", "age", "occupation", "zip"],
}


def is_gap(cell: str) -> bool:
    return cell.lower() in GAPS


def is_word(cell: str) -> bool:
    return not is_gap(cell) and not is_number(cell)


def is_whole(cell: str) -> bool:
    return re.fullmatch(r"-?[0-9]+", cell) is not None


def count_title_rows(rows: Sequence[Sequence[str]], width: int, header: bool | None) -> int:
    """Count the rows above the table proper. They are never dropped if they could be data."""
    used = sorted({j for row in rows if len(row) >= width for j, cell in enumerate(row) if cell})
    for start, row in enumerate(rows):
        if len(used) > 1 and len(row) > used[-1] and all(row[j] for j in used[1:]):
            cells = [row[j] for j in used]
            named = not cells[0] or may_name_ids(cells[0]) or not any(map(is_number, cells))
            titles = (_is_title(rows[i:start], width) for i in range(start))
            if (named if header is None else header) and sum(map(bool, cells)) > 1 and all(titles):
                return start
            break
    # With no header to go by, only a comment or a lone phrase is clearly not a row.
    for start, row in enumerate(rows):
        phrase = len(row) == 1 and width > 2 and is_word(row[0])
        if any(row) and not (len(row) < width and (phrase or row[0].startswith("#"))):
            return start
    return 0


def _is_title(rows: Sequence[Sequence[str]], width: int) -> bool:
    """Whether the first of the rows that stand above a header is a title or a note."""
    cells = [cell for cell in rows[0] if cell]
    if not cells:
        return True
    set_apart = any(not any(row) for row in rows) or len(rows[0]) < width - 1
    return is_word(cells[0]) and (len(cells) == 1 or set_apart or cells[0].endswith(":"))


def name_columns(grid: Grid, options: ReadOptions) -> Grid:
    """Split off the header, if there is one, and drop what stray delimiters left."""
    if grid.names is None and len(grid):
        filled = [j for j in range(len(grid.columns)) if _has_cells(grid, j)]
        if filled and _has_header(grid, filled, options):
            grid = _without_units(grid.with_header().keep_columns(filled))
        elif filled:
            grid = _without_header(grid, filled[-1] + 1, options)
    if grid.blank_rows().all():
        raise ValueError("the file has no rows of data.")
    return grid


def _without_units(grid: Grid) -> Grid:
    for _ in range(min(_MOST_NOTES, len(grid) - 1)):
        columns = range(min(len(grid.columns), _MOST_LOOKED_AT))
        if not (units := units_in([grid.text(j, SAMPLE).to_pylist() for j in columns])):
            break
        grid.warn(f"{grid.place(0)} holds units or notes ({show(units, 3)}), and is no data.")
        grid = grid.below_first()
    return grid


def _has_cells(grid: Grid, column: int) -> bool:
    return bool(grid.text(column, 1)[0].as_py()) or not grid.blank(column).all()


def _without_header(grid: Grid, width: int, options: ReadOptions) -> Grid:
    if width < len(grid.columns) and not options.long:
        grid.warn(f"the empty columns after column {width} were left out. Write NA to keep them.")
    grid = grid.keep_columns(range(width))
    if options.long and width in (3, 4):
        return replace(grid, names=_RATINGS[:width])
    if options.side and grid.delimiter == "::":
        return replace(grid, names=_FEATURES.get(width))
    return grid


def _has_header(grid: Grid, filled: list[int], options: ReadOptions) -> bool:
    if options.header is not None:
        return options.header
    if options.long:
        answer = _long_header(grid, options)
    else:
        answer = _wide_header(grid.keep_columns(filled), options.side)
    if answer is None:
        raise ValueError(
            Message(
                f"{grid.place(0)} ({show(grid.row(0), 5)}) could be column names or data. Pass ",
                Option("header", True),
                " or ",
                Option("header", False),
                ", or ",
                Option("skip"),
                " if it is a title.",
            )
        )
    return answer


def _long_header(grid: Grid, options: ReadOptions) -> bool | None:
    first = grid.row(0)
    names = {name_key(str(column)) for column in options.long if not str(column).isdecimal()}
    if names:
        return bool(names & set(map(name_key, first))) or not any(map(is_number, first))
    chosen = [grid.find(column, "long") for column in options.long]
    if not all(is_word(first[j]) for j in chosen):
        return None if len(chosen) == 3 and is_word(first[chosen[2]]) else False
    below = (cell for j in chosen for cell in grid.text(j, 2).to_pylist()[1:])
    return any(map(is_number, below)) or any(may_name_ids(first[j]) for j in chosen) or None


def _wide_header(grid: Grid, side: bool) -> bool | None:
    corner, *rest = first = grid.row(0)
    if may_name_ids(corner):
        return True
    if is_word(corner) and rest and not any(rest):
        return None
    if not any(is_number(cell) and not cell.isalpha() for cell in first):  # `inf` may be a name.
        return any(map(is_word, first))
    if any(map(is_word, rest)):
        return False if side and is_number(corner) else (not corner or None)
    if any(map(is_gap, rest)) or len(set(rest)) < len(rest):
        return False
    return _numbers_as_header(corner, rest, grid.text(0, SAMPLE).to_pylist()[1:])


def _numbers_as_header(corner: str, rest: list[str], below: list[str]) -> bool | None:
    """Judge a first row of distinct numbers, which may be years, wavelengths or item ids."""
    whole = all(map(is_whole, rest))
    ids_below = all(is_word(cell) or is_whole(cell) for cell in below if cell)
    if not corner:
        distinct = len(set(below)) == len(below)
        return (ids_below and distinct) or (whole and None)
    if is_word(corner):
        if not any(map(is_word, below)):
            return ids_below or None
        if whole and _is_even_scale(rest) and all(1500 < int(cell) < 2200 for cell in rest):
            return True  # Years.
        return None if whole or _is_even_scale(rest) else False
    rising = (
        whole and is_whole(corner) and all(a < b for a, b in pairwise(map(int, [corner, *rest])))
    )
    return None if (rising and rest) or _is_even_scale(rest) else False


def _is_even_scale(cells: list[str]) -> bool:
    try:
        steps = np.diff([float(cell.replace(",", ".")) for cell in cells])
    except ValueError:
        return False
    return len(steps) > 3 and bool(np.allclose(steps, steps[0], rtol=0.01, atol=0))
