"""Which of a file's columns are the ids of its rows.

They are in a column with an id's name, or in a first column that is unnamed or holds text. One that
counts the rows is taken with a warning. Other distinct whole numbers need the `index` option.
"""

import re

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from jaxmc.data.columns.names import may_name_ids
from jaxmc.data.columns.numbers import parse, parse_text
from jaxmc.data.columns.roles import counts_rows, holds_ids, log_keys
from jaxmc.data.ids import show
from jaxmc.data.messages import Message, Option, Wording
from jaxmc.data.types import Series
from jaxmc.files.grid import Grid
from jaxmc.files.numbers import are_gaps, in_points
from jaxmc.files.options import ReadOptions
from jaxmc.files.spelling import name_key
from jaxmc.files.structure import SAMPLE, is_whole, is_word

LONG_ADVICE = Message(
    "If each line is one entry, pass ",
    Wording("long=(row, col, value)", Message(Option("long"), " ROW,COL,VALUE")),
    " with names or positions.",
)

_COUNTED, _ENOUGH = 10, 20  # rows from which a count, and distinct numbers, are no chance


def is_unnamed(grid: Grid, column: int) -> bool:
    """Whether the header is what pandas and R write above row labels."""
    return grid.names is not None and grid.name(column) in ("", "Unnamed: 0")


def refuse_log(grid: Grid, options: ReadOptions) -> None:
    """Entries have no gaps, so a table that is to be filled and has some is none."""
    width = len(grid.columns)
    if not 3 <= width <= 4 or is_unnamed(grid, 0):
        return
    if options.mixed and any(are_gaps(grid.text(j)).any() for j in range(width)):
        return
    is_enough = (len(grid) >= _ENOUGH or grid.delimiter == "::") and not may_name_ids(grid.name(0))
    pairs = zip(*(grid.text(j, SAMPLE * is_enough).to_pylist() for j in (0, 1)), strict=True)
    names = grid.names or grid.positions
    if log_keys(names, list(pairs)) == names[:2] and (is_enough or not _is_distinct(grid, 0)):
        raise ValueError(
            Message(
                "the lines look like entries, two ids and a value. ",
                LONG_ADVICE,
                " For a matrix, pass ",
                Option("index", True),
                " if its first column holds ids, or else ",
                Option("index", False),
                ".",
            )
        )


def find_ids(grid: Grid, options: ReadOptions, candidates: list[int]) -> list[int]:
    """Those among `candidates`; none if rows have only positions."""
    if isinstance(options.index, bool):
        return [0] * options.index
    if options.index is not None:
        return [grid.find(options.index, "index")]
    if (indexed := grid.document.indexed) > 1 or (indexed and grid.name(0)):
        return list(range(indexed))
    found = _guess(grid, options, candidates)
    # In a table that is to be filled, a column that has gaps or repeats is data.
    is_data = found is None or (options.mixed and not _is_distinct(grid, found))
    return [] if found is None or is_data else [found]


def _guess(grid: Grid, options: ReadOptions, candidates: list[int]) -> int | None:
    for j in candidates:
        name = grid.name(j)
        # A name such as `country` marks ids in front, but may be a feature further right.
        if may_name_ids(name) and not is_unnamed(grid, j) and (j == 0 or _is_key(grid, j, options)):
            is_told = j == 0 and name_key(name).endswith("id")
            if is_told or holds_ids(name, _as_column(_sample(grid, j)), first=True):
                return j
    return 0 if 0 in candidates and (is_unnamed(grid, 0) or _is_first(grid, options)) else None


def _sample(grid: Grid, column: int) -> list[str]:
    return list(filter(None, grid.text(column, 1000).to_pylist()))


def _as_column(cells: list[str]) -> Series:
    """Numbers with either decimal mark as numbers, unless a leading zero makes them codes."""
    texts = np.array(cells, object)
    numbers = np.fmin(parse(texts), parse(np.array(in_points(cells), object)))
    is_code = np.array([re.match(r"0\d", cell) is not None for cell in cells], bool)
    return pd.Series(np.where(np.isnan(numbers) | is_code, texts, numbers)).infer_objects()


def _is_key(grid: Grid, column: int, options: ReadOptions) -> bool:
    if options.side:
        return name_key(grid.name(column)).endswith("id") and _is_distinct(grid, column)
    has_text_first = any(map(is_word, _sample(grid, 0))) and _is_distinct(grid, 0)
    return not has_text_first and _is_distinct(grid, column)


def _is_distinct(grid: Grid, column: int) -> bool:
    cells = grid.text(column).filter(~grid.blank_rows())
    return pc.count_distinct(cells).as_py() == len(cells) and pc.index(cells, "").as_py() < 0


def _is_first(grid: Grid, options: ReadOptions) -> bool:
    """Whether a first column holds ids, though its name does not say so."""
    sample, cells = _sample(grid, 0), grid.text(0).filter(~grid.blank_rows())
    if holds_ids(None, _as_column(sample), first=True):
        is_varied = 2 * pc.count_distinct(cells).as_py() > len(cells) and len(grid.columns) > 1
        return is_varied or not options.side or not any(map(is_word, sample))
    if len(grid.columns) == 1 or not any(map(is_whole, sample)):
        return False
    if not all(is_whole(x) or is_word(x) for x in sample):
        return False
    least = 0.9 * len(cells) if len(cells) >= _ENOUGH else len(cells)
    if pc.index(cells, "").as_py() >= 0 or pc.count_distinct(cells).as_py() < least:
        return False
    if may_name_ids(sample[0]):
        raise ValueError(
            Message(
                f"the column names seem to be on {grid.place(0)}. Pass ",
                Option("skip"),
                " to start there.",
            )
        )
    # A table that is to be filled keeps a count of days as its time.
    if counts_rows(
        grid.name(0) if options.mixed else None, np.asarray(parse_text(cells)), _COUNTED
    ):
        see = Wording("the index option", Option("index"))
        grid.warn(
            Message(f"{grid.describe(0)} counts the rows and was taken as ids. See ", see, ".")
        )
        return True
    if options.mixed:  # Ids or not, a column without gaps comes back as it is.
        return False
    raise ValueError(
        Message(
            f"{grid.describe(0)} holds whole numbers ({show(sample, 3)}) that could be row "
            "ids or data. Pass ",
            Option("index", True),
            " if they are ids, or ",
            Option("index", False),
            " if they are data.",
        )
    )
