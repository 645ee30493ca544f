"""A grid to a wide, side or long data frame."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxmc.data.ids import plain, show
from jaxmc.data.names import may_name_ids
from jaxmc.data.repeats import REMEDY, first_repeat, merge_repeats
from jaxmc.files import numbers, structure
from jaxmc.files.cells import is_gap
from jaxmc.files.grid import UNREADABLE, Grid, factorize
from jaxmc.files.options import Options
from jaxmc.files.spelling import clean_label, type_labels, without_point

_TOTAL = re.compile(r"((grand )?totals?|sum|summe|gesamt):?", re.I)
_LONG_ADVICE = "If each line is one entry, pass long=(row, col, value) with names or positions."


def long_frame(grid: Grid, options: Options) -> pd.DataFrame:
    """The (row, col) or (row, col, value) columns, named as the caller gave them."""
    grid = structure.name_columns(grid, options)
    chosen = [grid.find(column, "long") for column in options.long]
    if len(set(chosen)) < len(chosen):
        raise ValueError(f"long is {options.long}, which names one column twice.")
    if options.guess_value:
        chosen += [
            j
            for j in range(len(grid.columns))
            if j not in chosen and not structure.is_unnamed(grid, j)
        ][:1]
    grid = grid.keep_rows(~grid.blank_rows()).without_codes(options.missing_values, chosen[2:])
    data = [_ids(grid, j) for j in chosen[:2]]
    data += numbers.parse_numbers(grid, chosen[2:], options.decimal)
    if options.valued and len(data) == 2:
        data.append(np.ones(len(grid)))
    names = (*options.long, "value" + "_" * ("value" in options.long))[: len(data)]
    frame = pd.DataFrame(dict(zip(names, data, strict=True)))
    if options.duplicates is not None:
        frame = _without_repeats(frame, grid, options.duplicates)
    frame.attrs["long"] = names  # A Netflix Prize file is long without being asked.
    return frame


def _without_repeats(frame: pd.DataFrame, grid: Grid, duplicates: str) -> pd.DataFrame:
    rows, cols = (frame.iloc[:, j].factorize()[0].astype(np.int64) for j in (0, 1))
    keys = rows * (cols.max() + 1) + cols
    if not (repeat := first_repeat(keys)):
        return frame
    first, second, others = repeat
    if duplicates == "error":
        raise ValueError(
            f"the pair ({show([frame.iat[first, 0], frame.iat[first, 1]])}) is on "
            f"{grid.place(first)} and again on {grid.place(second)}{others}. {REMEDY}"
        )
    if frame.shape[1] == 2:
        return frame.drop_duplicates(keep="last", ignore_index=True)
    last, values, _ = merge_repeats(keys, frame.iloc[:, 2].to_numpy(), None, duplicates)
    frame = frame.iloc[last].copy()
    frame.isetitem(2, values)
    return frame.sort_index(ignore_index=True)


class Layout(NamedTuple):
    """The rows of a wide table, and which of the grid's columns hold its ids and its data."""

    grid: Grid
    ids: list[int]
    kept: list[int]


def lay_out(grid: Grid, options: Options) -> Layout:
    grid = structure.name_columns(grid, options)
    ids, kept = _choose_columns(grid, options)
    data = [j for j in range(len(grid.columns)) if j not in ids]
    return Layout(
        _without_blank_rows(grid, ids).without_codes(options.missing_values, data), ids, kept
    )


def wide_frame(layout: Layout, options: Options) -> pd.DataFrame:
    """One row for each id: all numbers or, for side information, numbers and text."""
    grid, ids, kept = layout
    for j in kept:
        if (cell := grid.text(j, 1)[0].as_py()).startswith(UNREADABLE):
            raise ValueError(f"{grid.describe(j)} holds {cell}. Pass drop={grid.positions[j]}.")
    index = _row_ids(grid, ids, options.side) if ids else pd.RangeIndex(len(grid))
    labels = _column_labels(grid, kept)
    if options.side or options.mixed:
        frame = pd.DataFrame(_mixed_columns(grid, kept, options))[kept]
        coded = grid.select(options.categories, "categories")
        if names := [plain(label) for label, j in zip(labels, kept, strict=True) if j in coded]:
            frame.attrs["categories"] = names  # Without it, `fit` would read digits as amounts.
    else:
        try:
            values = numbers.parse_numbers(grid, kept, options.decimal)
        except ValueError:
            _refuse_text(grid, kept)  # Whole columns of text call for other advice than a slip.
            raise
        frame = pd.DataFrame(np.stack(values).T, copy=False)
    frame.index, frame.columns = index, labels
    return _without_totals(frame, grid)


def _choose_columns(grid: Grid, options: Options) -> tuple[list[int], list[int]]:
    every = range(len(grid.columns))
    wanted, dropped = grid.select(options.columns, "columns"), grid.select(options.drop, "drop")
    data = {j for j in wanted if not may_name_ids(grid.name(j))}
    data |= {*dropped, *grid.select(options.categories, "categories")}
    names_ids = may_name_ids(grid.name(0)) or structure.is_unnamed(grid, 0)
    unsure = options.index is None and not (options.side or wanted or dropped)
    if unsure and options.mixed:  # Entries have no gaps, and leave nothing to fill as a table.
        unsure = not any(numbers.gaps(grid.text(j)).any() for j in every[:4])
    if unsure and not names_ids and structure.looks_long(grid):
        raise ValueError(
            f"the lines look like entries, two ids and a value. {_LONG_ADVICE} For a matrix, pass "
            "index=True if its first column holds ids, or else index=False."
        )
    find = _sure_ids if options.mixed and options.index is None else structure.find_ids
    found = find(grid, options, [j for j in every if j not in data])
    ids = [] if found is None else [found]
    if grid.indexed > 1 and options.index is None:
        ids = list(range(grid.indexed))
    elif found and structure.is_unnamed(grid, 0) and 0 not in wanted:
        dropped.append(0)  # Row numbers that pandas or R wrote in front of the real ids.
    left_out = {*ids, *dropped}
    kept = [j for j in wanted or every if j not in left_out]
    if not kept:
        raise ValueError(
            "there is no column of data beside the ids. Check delimiter, index, columns and drop."
        )
    return ids, kept


def _sure_ids(grid: Grid, options: Options, candidates: list[int]) -> int | None:
    """A column that has gaps or repeats is data, unless the lines look like a log of entries."""
    column = structure.find_ids(grid, options, candidates)
    if column is None or structure.looks_like_log(grid):
        return column
    cells = grid.text(column).filter(~grid.blank_rows()).to_pylist()
    return column if "" not in cells and len(set(cells)) == len(cells) else None


def _without_blank_rows(grid: Grid, ids: list[int]) -> Grid:
    blank = grid.blank_rows()
    if ids or not blank.any():
        return grid.keep_rows(~blank)
    if not grid.padded:
        return grid
    # Rows without ids are matched by position, so dropping one would shift all below it.
    end = np.flatnonzero(~blank)[-1] + 1
    if blank[:end].any():
        grid.warn(f"{grid.place(int(blank.argmax()))} has no values and was kept as a row of gaps.")
    if end < len(grid):
        grid.warn(f"the empty rows from {grid.place(end)} on were left out. Write NA to keep them.")
    return grid.keep_rows(np.arange(len(grid)) < end)


def _labels(grid: Grid, column: int) -> tuple[list[str], np.ndarray]:
    """A column's distinct labels, and each row's position among them."""
    cells = grid.columns[column]
    distinct, codes = factorize(cells)
    if pa.types.is_floating(cells.type):  # Arrow would write large whole numbers as 1e+10.
        text = [
            without_point(str(x)) if x is not None and x == x else "" for x in distinct.to_pylist()
        ]
    else:
        text = distinct.cast(pa.string()).fill_null("").to_pylist()
    return [clean_label(label) for label in text], codes


def _ids(grid: Grid, column: int) -> pd.Index:
    labels, codes = _labels(grid, column)
    if "" in labels:
        row = np.array([not label for label in labels])[codes].argmax()
        raise ValueError(
            f"{grid.where(row, column)}: the id is empty. Fill it in, or delete the row if it is "
            "a note or a total."
        )
    whole = type_labels([without_point(label) for label in labels])
    as_integers = whole.dtype == np.int64 and whole.nunique() == len(set(labels))
    return (whole if as_integers else pd.Index(labels)).take(codes)


def _row_ids(grid: Grid, columns: list[int], side: bool) -> pd.Index:
    levels = [
        _ids(grid, j).rename(None if structure.is_unnamed(grid, j) else grid.name(j) or None)
        for j in columns
    ]
    index = levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)
    if not index.is_unique:
        again = int(index.duplicated().argmax())
        advice = "" if side else f"{_LONG_ADVICE} "
        first = int((index == index[again]).argmax())
        raise ValueError(
            f"{grid.where(again, columns[0])}: the id {str(plain(index[again]))!r} is also on "
            f"{grid.place(first)}. {advice}If this column does not hold the row ids, pass index "
            "with the one that does, or index=False."
        )
    return index


def _column_labels(grid: Grid, kept: list[int]) -> pd.Index:
    if grid.names is None:
        return pd.RangeIndex(len(kept))
    seen: dict[str, int] = {}
    for column in kept:
        name = grid.name(column)
        if not name or name in seen:
            fault = f"has the same name as {grid.describe(seen[name])}" if name else "has no name"
            raise ValueError(
                f"{grid.describe(column)} {fault}. Name it or pass drop={grid.positions[column]}; "
                "if the names are on a later line, pass skip."
            )
        seen[name] = column
    return type_labels(list(seen))


def _refuse_text(grid: Grid, kept: list[int]) -> None:
    text = [j for j in kept if numbers.is_text(grid, j)]
    if text:
        cells = grid.text(text[0])
        row = int((~numbers.gaps(cells) & ~numbers.look_numeric(cells)).argmax())
        names = [grid.name(j) or grid.positions[j] for j in text]
        listed = ",".join(f'"{name}"' if "," in str(name) else str(name) for name in names)
        raise ValueError(
            f"{grid.where(row, text[0])}: {cells[row].as_py()[:60]!r} is not a number. These "
            f"columns hold text: {show(names, 12)}. Leave them out with drop={listed!r}, pass "
            "index if one holds the row ids, or read them as side information with side=True."
        )


def _mixed_columns(
    grid: Grid, kept: list[int], options: Options
) -> dict[int, np.ndarray | pd.Index]:
    """Plain numbers are parsed. All else stays text, for `guess_column` to decide what it is."""
    literal = grid.select(options.categories, "categories")
    told = {*literal, *grid.select(options.text, "text")}
    numeric = [j for j in kept if j not in told and not numbers.is_text(grid, j)]
    plain = [j for j in numeric if numbers.is_plain(grid, j)]
    mark = options.decimal or (None if plain == numeric else numbers.find_decimal(grid, numeric))
    columns = dict(zip(plain, numbers.parse_numbers(grid, plain, mark), strict=True))
    for j in kept:
        if j not in columns:
            columns[j] = _words(grid, j, j in literal, mark if j in numeric else None)
        elif options.mixed and numbers.holds_booleans(grid, j):
            columns[j] = pd.array(columns[j], "boolean")
    return columns


def _words(grid: Grid, column: int, literal: bool, decimal: str | None) -> pd.Index:
    """With a `decimal` mark, the numbers among the words are spelled as in Python."""
    labels, codes = _labels(grid, column)
    if decimal is not None:
        labels = numbers.with_points(labels, decimal)
    words = [None if not label or (is_gap(label) and not literal) else label for label in labels]
    return pd.Index(words).take(codes)


def _without_totals(frame: pd.DataFrame, grid: Grid) -> pd.DataFrame:
    if len(frame) < 2 or not _TOTAL.fullmatch(str(frame.index[-1])):
        return frame
    values = frame.select_dtypes("number").to_numpy()
    given = ~np.isnan(values[-1])
    is_sum = np.allclose(values[-1, given], np.nansum(values[:-1, given], axis=0), rtol=1e-3)
    outcome = "was left out" if is_sum else "does not add up the others, so it was kept as data"
    grid.warn(f"the row {frame.index[-1]!r} on {grid.place(len(frame) - 1)} {outcome}.")
    return frame.iloc[:-1] if is_sum else frame
