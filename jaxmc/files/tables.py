"""A grid to a wide, side or long data frame."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxmc.data.columns.gap_words import GAPS, among_text
from jaxmc.data.columns.names import may_name_ids
from jaxmc.data.ids import plain, show
from jaxmc.data.messages import Message, Option, Wording
from jaxmc.data.repeats import REMEDY, first_repeat, merge_repeats
from jaxmc.files import numbers, row_ids, structure
from jaxmc.files.grid import Grid, factorize
from jaxmc.files.options import COLUMN_OPTIONS, ReadOptions
from jaxmc.files.spelling import clean_label, type_labels, without_point

_TOTAL = re.compile(r"((grand )?totals?|sum|summe|gesamt):?", re.I)


def long_frame(grid: Grid, options: ReadOptions) -> pd.DataFrame:
    """The (row, col) or (row, col, value) columns, named as the caller gave them."""
    grid = structure.name_columns(grid, options)
    chosen = [grid.find(column, "long") for column in options.long]
    if len(set(chosen)) < len(chosen):
        raise ValueError(
            Message(Option("long"), f" is {options.long}, which names one column twice.")
        )
    if options.guess_value:
        chosen += [
            j
            for j in range(len(grid.columns))
            if j not in chosen and not row_ids.is_unnamed(grid, j)
        ][:1]
    grid = grid.keep_rows(~grid.blank_rows()).without_codes(options.missing_values, chosen[2:])
    data = [_ids(grid, j) for j in chosen[:2]]
    mark = options.decimal or numbers.find_decimal(grid, chosen[2:])
    data += numbers.parse_numbers(grid, chosen[2:], mark)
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
            Message(
                f"the pair ({show([frame.iat[first, 0], frame.iat[first, 1]])}) is on "
                f"{grid.place(first)} and again on {grid.place(second)}{others}. ",
                REMEDY,
            )
        )
    if frame.shape[1] == 2:
        return frame.drop_duplicates(keep="last", ignore_index=True)
    last, values, _ = merge_repeats(keys, frame.iloc[:, 2].to_numpy(), None, duplicates)
    frame = frame.iloc[last].copy()
    frame.isetitem(2, values)
    return frame.sort_index(ignore_index=True)


class TableLayout(NamedTuple):
    """The rows of a wide table, and which of the grid's columns hold its ids and its data."""

    grid: Grid
    ids: list[int]
    kept: list[int]
    dropped: list[int]  # on request


def lay_out(grid: Grid, options: ReadOptions) -> TableLayout:
    grid = structure.name_columns(grid, options)
    ids, kept, dropped = _choose_columns(grid, options)
    data = [j for j in range(len(grid.columns)) if j not in ids]
    grid = _without_blank_rows(grid, ids).without_codes(options.missing_values, data)
    return TableLayout(grid, ids, kept, dropped)


def wide_frame(layout: TableLayout, options: ReadOptions) -> pd.DataFrame:
    """One row for each id: all numbers or, for side information, numbers and text."""
    grid, ids, kept, _ = layout
    for j in () if options.mixed else kept:
        grid.document.check_usable(grid.cols[j])
    index = _row_ids(grid, ids, options.side) if ids else pd.RangeIndex(len(grid))
    labels = _column_labels(grid, kept)
    if options.side or options.mixed:
        frame = _mixed_frame(grid, kept, options)
        coded = grid.select(options.categories, "categories")
        if names := [plain(label) for label, j in zip(labels, kept, strict=True) if j in coded]:
            frame.attrs["categories"] = names  # Without it, `fit` would read digits as amounts.
    else:
        try:
            mark = options.decimal or numbers.find_decimal(grid, kept)
            values = numbers.parse_numbers(grid, kept, mark)
        except ValueError:
            _refuse_text(grid, kept)  # Whole columns of text call for other advice than a slip.
            raise
        frame = pd.DataFrame(np.stack(values).T, copy=False)
        frame.attrs |= {"decimal": mark} if mark == "," else {}
    grid.forget()
    frame.index, frame.columns = index, labels
    frame.attrs |= grid.document.labels(grid.cols[j] for j in kept)
    return _without_totals(frame, grid)


def _choose_columns(grid: Grid, options: ReadOptions) -> tuple[list[int], list[int], list[int]]:
    every = range(len(grid.columns))
    wanted, dropped = grid.select(options.columns, "columns"), grid.select(options.drop, "drop")
    data = {j for j in wanted if not may_name_ids(grid.name(j))}
    data |= {*dropped, *grid.select(options.categories, "categories")}
    if options.index is None and not (options.side or wanted or dropped):
        row_ids.refuse_log(grid, options)
    ids = row_ids.find_ids(grid, options, [j for j in every if j not in data])
    left_out = {*ids, *dropped}
    if ids and row_ids.is_unnamed(grid, 0) and 0 not in wanted:
        left_out.add(0)  # Row numbers that pandas or R wrote in front of the real ids.
    kept = [j for j in wanted or every if j not in left_out]
    if not kept:
        raise ValueError(
            Message(
                "there is no column of data beside the ids. Check ",
                Option("delimiter"),
                ", ",
                COLUMN_OPTIONS,
                ".",
            )
        )
    return ids, kept, sorted({*dropped, *(set(every) - set(wanted or every))} - set(ids))


def _without_blank_rows(grid: Grid, ids: list[int]) -> Grid:
    blank = grid.blank_rows()
    if ids or not blank.any():
        return grid.keep_rows(~blank)
    if not grid.document.is_padded:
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
    if (integers := _plain_integers(grid.columns[column])) is not None:
        return pd.Index(integers)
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


def _plain_integers(cells: pa.ChunkedArray) -> np.ndarray | None:
    """The quick way for the commonest ids. A leading zero makes them text."""
    if cells.type != pa.string() or not pc.all(pc.ascii_is_decimal(cells)).as_py():
        return None
    lengths = pc.binary_length(cells).to_numpy()
    if lengths.max() > 18:
        return None
    integers, least = cells.cast(pa.int64()).to_numpy(), np.append([0, 0], 10 ** np.arange(1, 18))
    return integers if (integers >= least[lengths]).all() else None


def _row_ids(grid: Grid, columns: list[int], side: bool) -> pd.Index:
    levels = [
        _ids(grid, j).rename(None if row_ids.is_unnamed(grid, j) else grid.name(j) or None)
        for j in columns
    ]
    index = levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)
    if not index.is_unique:
        again = int(index.duplicated().argmax())
        advice = "" if side else Message(row_ids.LONG_ADVICE, " ")
        first = int((index == index[again]).argmax())
        raise ValueError(
            Message(
                f"{grid.where(again, columns[0])}: the id {str(plain(index[again]))!r} is also on "
                f"{grid.place(first)}. ",
                advice,
                "If this column does not hold the row ids, pass ",
                Option("index"),
                " with the one that does, or ",
                Option("index", False),
                ".",
            )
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
                Message(
                    f"{grid.describe(column)} {fault}. Name it or pass ",
                    Option("drop", grid.positions[column]),
                    "; if the names are on a later line, pass ",
                    Option("skip"),
                    ".",
                )
            )
        seen[name] = column
    return type_labels(list(seen))


def _refuse_text(grid: Grid, kept: list[int]) -> None:
    text = [j for j in kept if numbers.is_text(grid, j)]
    if text:
        cells = grid.text(text[0])
        row = int(numbers.are_words(cells).argmax())
        names = [grid.name(j) or grid.positions[j] for j in text]
        listed = ",".join(f'"{name}"' if "," in str(name) else str(name) for name in names)
        raise ValueError(
            Message(
                f"{grid.where(row, text[0])}: {cells[row].as_py()[:60]!r} is not a number. These "
                f"columns hold text: {show(names, 12)}. Leave them out with ",
                Wording(f"drop={listed!r}", Option("drop", names)),
                ", pass ",
                Option("index"),
                " if one holds the row ids, or read them as side information with ",
                Wording("side=True", Option("side_columns", names)),
                ".",
            )
        )


def _mixed_frame(grid: Grid, kept: list[int], options: ReadOptions) -> pd.DataFrame:
    """Plain numbers are parsed. All else stays text, for `guess_column` to decide what it is."""
    literal = grid.select(options.categories, "categories")
    told = {*literal, *grid.select(options.text, "text")}
    columns = {j: x for j in kept if (x := _as_stored(grid, j, options.mixed)) is not None}
    told |= columns.keys()
    numeric = [j for j in kept if j not in told and not numbers.is_text(grid, j)]
    mark = options.decimal or numbers.find_decimal(grid, numeric)
    plain = [j for j in numeric if numbers.is_plain(grid, j, mark)]
    columns |= zip(plain, numbers.parse_numbers(grid, plain, mark), strict=True)
    usual = numbers.gap_words(grid, numeric, [j for j in kept if j not in numeric])
    for j in kept:
        if j not in columns:
            labels, codes = _labels(grid, j)
            labels = numbers.in_points(labels) if mark == "," and j in numeric else labels
            gaps = {""}
            if j in numeric:
                gaps |= {label for label in labels if label.lower() in GAPS}
            elif j not in literal and not options.mixed:  # A table's kinds have a say.
                gaps.update(map(str, among_text(labels, usual)[0]))
            columns[j] = pd.Index([None if x in gaps else x for x in labels]).take(codes)
        elif options.mixed and j in plain and numbers.holds_booleans(grid, j):
            columns[j] = pd.array(columns[j], "boolean")
    frame = pd.DataFrame({j: columns[j] for j in kept}, copy=False)
    frame.attrs |= {"gap words": sorted(usual), "decimal": mark} if options.mixed else {}
    return frame


def _as_stored(grid: Grid, column: int, mixed: bool) -> pd.api.extensions.ExtensionArray | None:
    """Durations, and the columns that the file declares to be categories."""
    cells = grid.columns[column]
    if pa.types.is_duration(cells.type):
        return cells.to_pandas().array
    if (levels := grid.document.levels(grid.cols[column])) is None:
        return None
    values = cells.to_pandas()
    if not levels.names.keys() >= set(values.dropna()) - {""}:
        return None  # Amounts, of which a few have labels.
    found = pd.Categorical(values.where(values != ""), list(levels.names), levels.are_ordered)
    if mixed or len(set(levels.names.values())) < len(levels.names):
        return found
    return found.rename_categories(levels.names)


def _without_totals(frame: pd.DataFrame, grid: Grid) -> pd.DataFrame:
    if len(frame) < 2 or not _TOTAL.fullmatch(str(frame.index[-1])):
        return frame
    values = frame.select_dtypes("number").to_numpy()
    given = ~np.isnan(values[-1])
    is_sum = np.allclose(values[-1, given], np.nansum(values[:-1, given], axis=0), rtol=1e-3)
    outcome = "was left out" if is_sum else "does not add up the others, so it was kept as data"
    grid.warn(f"the row {frame.index[-1]!r} on {grid.place(len(frame) - 1)} {outcome}.")
    return frame.iloc[:-1] if is_sum else frame
