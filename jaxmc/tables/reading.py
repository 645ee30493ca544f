"""A table as entries: numbers as they are, and levels by their position."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxmc.data import frames
from jaxmc.data.columns.cells import Cells
from jaxmc.data.columns.dates import find_format, to_days
from jaxmc.data.columns.kinds import NUMERIC, Column, guess_column, levels_of
from jaxmc.data.columns.spellings import find_levels, warn_of_spellings
from jaxmc.data.columns.units import refuse_units
from jaxmc.data.ids import object_array, show
from jaxmc.data.labels import Labels
from jaxmc.data.messages import Message, Option, Wording, warn
from jaxmc.data.sparse import is_sparse
from jaxmc.data.triplets import Triplets
from jaxmc.data.types import Bounds, Censored, Codes, Groups, Kinds, Matrix, Time, Where
from jaxmc.tables import options
from jaxmc.tables.censored import (
    Ranges,
    Told,
    cell_ranges,
    censored_column,
    check_ranges,
    with_room,
)
from jaxmc.tables.declared_kinds import ROOM, Kind, asked_column, with_bounds
from jaxmc.tables.detect_groups import choose_keys
from jaxmc.tables.gap_codes import code_doubts, known_cells, refuse_doubts, with_gap_words
from jaxmc.tables.keys import Places, read_places
from jaxmc.tables.relations import find_relations
from jaxmc.tables.rules import find_rules
from jaxmc.tables.schema import Key, TableSchema
from jaxmc.tables.series import TableSeries, check_size

_REPEATS = 3  # cells for each distinct text, from which any number of them are levels


class Table(NamedTuple):
    """A table that has been read."""

    entries: Triplets
    """The observed cells of the modelled columns: a number, or the position of a level."""
    schema: TableSchema
    dates: np.ndarray | None
    """The columns of dates in days, of shape [rows, d] with NaN for gaps, if there are any."""
    places: Places | None = None
    """The rows' groups and times, if there are any."""
    ranges: Ranges | None = None
    """The censored cells of the modelled columns, if there are any. They are not entries."""


def read_table(
    table: Matrix,
    *,
    kinds: Kinds = None,
    bounds: Bounds = None,
    missing_values: Codes = None,
    groups: Groups = False,
    time: Time = False,
    censored: Censored = None,
    where: Where = False,
    schema: TableSchema | None = None,
) -> Table:
    """Read a frame, an array or a list of rows. With a `schema`, read new rows as it says."""
    if len(shape := getattr(table, "shape", ())) == 2 and not is_sparse(table):
        check_size(*shape)
    source = TableSeries(table)
    is_new = schema is None
    if schema is None:
        schema, cells = _infer(source, kinds, bounds, missing_values, censored, groups is not False)
        id_is_data = 0 in schema.positions
    elif any(option is not None for option in (kinds, bounds, missing_values, censored)):
        raise TypeError("A schema already fixes kinds, bounds, missing_values and censored.")
    else:
        cells, places = known_cells(source, schema)
        id_is_data = any(places[j] == 0 for j in schema.positions)
    values = np.empty((source.rows, len(schema.positions)), order="F")
    group_columns, ends = {key.column for key in schema.groups}, []
    for at, j in enumerate(schema.positions):
        values[:, at] = _encode(schema.columns[j], cells[j], may_be_new=j in group_columns)
        ends.append(cell_ranges(schema.columns[j], cells[j], schema.told(j)))
        if ends[-1] is not None and schema.told(j) is None:
            _warn_of_ranges(schema.columns[j], cells[j])
    if is_new:
        schema = _with_keys(schema, *choose_keys(source, schema, cells, values, groups, time))
    width = sum(max(count, 1) for count in schema.widths)
    check_size(source.rows, width, ", counting one for each level of a category")
    ranges = Ranges.of(ends)
    if is_new:
        relations = find_relations(values, schema.modelled)
        schema = replace(
            schema, relations=relations, rules=find_rules(schema, values, ranges, where)
        )
    seen = np.equal(values, values, order="C")
    rows, cols = (index.astype(np.int32) for index in np.nonzero(seen))
    labels = _row_labels(source, id_is_data), _column_labels(source, schema)
    entries = Triplets(rows, cols, values[seen], None, *labels, source.backend)
    days = [to_days(cells[j], form) for j, form in schema.dates]
    dates = np.column_stack(days) if days else None
    return Table(entries, schema, dates, read_places(source, schema, cells), ranges)


def _with_keys(schema: TableSchema, groups: tuple[Key, ...], time: Key | None) -> TableSchema:
    """A date that is the time is no side information too."""
    dates = tuple((j, form) for j, form in schema.dates if time is None or j != time.column)
    return replace(schema, groups=groups, time=time, dates=dates)


def _infer(
    source: TableSeries,
    kinds: Kinds,
    bounds: Bounds,
    missing_values: Codes,
    censored: Censored,
    crowds: bool,
) -> tuple[TableSchema, dict[int, Cells]]:
    names = source.names
    if not source.rows or not names:
        raise ValueError(f"The table is empty: it has {source.rows} rows and {len(names)} columns.")
    asked, limits = options.column_kinds(kinds, names), options.column_bounds(bounds, names)
    columns, told = [], options.column_censoring(censored, names)
    codes = options.column_codes(missing_values, names)
    cells = {j: Cells(source.series(j), own) for j, own in enumerate(codes)}
    refuse_units([own.series for own in cells.values()])
    cells, doubts = with_gap_words(source, cells, dict(enumerate(asked)))
    for j in cells:
        column = _column(source, j, cells[j], asked[j], isinstance(kinds, str), crowds)
        if told[j] and options.names_columns(censored):
            column = _as_censored(column, cells[j], asked[j], told[j])
        elif told[j] and column.kind not in NUMERIC and asked[j] is None and cells[j].has_ranges:
            warn(
                Message(
                    f"Column {names[j]!r} has too few numbers to be taken for measurements, so "
                    f"{show(cells[j].distinct[cells[j].is_range])} is not filled. If it holds "
                    "some, pass ",
                    Option("censored", [names[j]]),
                    ".",
                )
            )
        column = with_room(column, cells[j], told[j], kind_is_guessed=asked[j] is None)
        if column.levels:
            remedy = Message(
                "list the levels in ", Option("kinds"), Wording(", or use a categorical dtype")
            )
            warn_of_spellings(
                f"Column {names[j]!r}", list(cells[j].distinct), column.levels, remedy
            )
        columns.append(_bounded(column, cells[j], limits[j], isinstance(bounds, Mapping)))
        check_ranges(columns[-1], cells[j], told[j])
        doubts[j] += code_doubts(cells[j], asked[j]) if column.kind != "skip" else []
    settled = options.settled_columns(missing_values, names)
    refuse_doubts(columns, doubts, settled)
    dates = tuple((j, find_format(cells[j])) for j, c in enumerate(columns) if c.reason == "date")
    all_codes = tuple(column.codes for column in cells.values())
    schema = TableSchema(tuple(columns), all_codes, dates, source.named, settled=settled)
    _check_modelled(schema, cells)
    return schema if censored is None else replace(schema, censored=tuple(told)), cells


def _as_censored(column: Column, cells: Cells, kind: Kind | None, told: Told) -> Column:
    if kind not in (None, *NUMERIC):
        raise ValueError(
            Message(
                Option("censored"),
                f" names {column.name!r}, whose kind is {column.kind!r}. Only numbers lie in a "
                "range: leave it out of ",
                Option("censored"),
                ", or of ",
                Option("kinds"),
                ".",
            )
        )
    if told is True and column.kind in NUMERIC and not cells.has_ranges:
        warn(
            Message(
                Option("censored"),
                f" names {column.name!r}, which has no cell such as '<0.5'. If its gaps are "
                "the censored values, give their range: ",
                Wording(
                    f"censored={{{column.name!r}: (low, high)}}",
                    Option("censored", {column.name: ("LOW", "HIGH")}),
                ),
                ".",
            )
        )
    numeric = censored_column(column.name, cells)
    return column if column.kind in NUMERIC else numeric


def _warn_of_ranges(column: Column, cells: Cells) -> None:
    warn(
        Message(
            f"Column {column.name!r} holds numbers, but also "
            f"{show(cells.distinct[cells.is_range])}. Those cells count as ranges, and stay as "
            "they are. To fill them with numbers in their ranges, pass ",
            Option("censored", True),
            ".",
        )
    )


def _column(
    source: TableSeries, j: int, cells: Cells, kind: Kind | None, for_all: bool, crowds: bool
) -> Column:
    """One kind for all columns leaves out ids and dates, and text where numbers are asked for."""
    name = source.names[j]
    if kind is None or for_all:
        guess = guess_column(name, cells, ROOM, named=source.named, first=j == 0)
        is_text = guess.reason == "text" and kind in NUMERIC
        if crowds and kind is None and guess.reason == "text" and _is_crowd(cells):
            return Column(name, "category", levels_of(cells.merged()))
        if kind is None or is_text or guess.reason in ("id", "date"):
            return guess
    return asked_column(name, cells, kind, crowds)


def _is_crowd(cells: Cells) -> bool:
    """Whether text has more levels than could each have a latent column, and repeats them."""
    count = len(cells.distinct)
    return not cells.holds_lists and ROOM.guessed < count <= cells.counts.sum() / _REPEATS


def _bounded(
    column: Column, cells: Cells, bounds: tuple[float, float] | None, by_name: bool
) -> Column:
    if bounds is None:
        return column
    if column.kind in NUMERIC:
        return with_bounds(column, cells, bounds)
    if cells.is_numeric and column.levels:  # Its fills are observed values, so within bounds.
        with_bounds(column, cells, bounds)
    elif by_name:
        raise ValueError(
            Message(
                Option("bounds"),
                f" names {column.name!r}, whose kind is {column.kind!r}. Only numbers have "
                "bounds: leave it out, or pass ",
                Option("kinds", {column.name: "number"}),
                ".",
            )
        )
    return column


def _check_modelled(schema: TableSchema, cells: dict[int, Cells]) -> None:
    if all(cells[j].gaps.all() for j in schema.positions):
        found = [f"{column.name} ({column.reason or 'empty'})" for column in schema.columns]
        raise ValueError(
            Message(
                f"The table has no observed numbers or categories to learn from: {show(found)}. "
                "If a column holds some, give its kind in ",
                Option("kinds"),
                ".",
            )
        )
    for j, column in enumerate(schema.columns):
        if column.reason in ("id", "text", "date") and (count := int(cells[j].gaps.sum())):
            warn(
                f"Column {column.name!r} keeps its {count:,} gap{'s' * (count > 1)}: "
                f"{_why_skipped(column, cells[j])}"
            )


def _why_skipped(column: Column, cells: Cells) -> str:
    if column.reason == "date":
        return "dates and times are not filled. To fill them, convert them to numbers."
    if cells.holds_lists:
        return "lists are not filled. Give each of their parts a column."
    count = len(cells.distinct)
    what = "ids" if column.reason == "id" else "free text"
    if cells.is_numeric:
        remedy = "If it is a quantity, give it the kind 'integer'."
    else:
        remedy = "To fill it, give it the kind 'category'."
    return f"with {count:,} distinct values it is taken for {what}. {remedy}"


def _encode(column: Column, cells: Cells, may_be_new: bool) -> np.ndarray:
    if column.kind in NUMERIC:
        return _numbers(column, cells)
    places = find_levels(cells.distinct, column.levels)
    unseen = [value for value, j in zip(cells.distinct, places, strict=True) if j is None]
    if unseen and not may_be_new:
        warn(
            f"Column {column.name!r} holds {show(unseen)}, which the fit did not see. Those cells "
            "stay as they are, and count as unknown."
        )
    return cells.spread(places)


def _numbers(column: Column, cells: Cells) -> np.ndarray:
    numbers = cells.numbers
    if (infinite := np.isinf(numbers)).any():
        row = int(infinite.argmax())
        raise ValueError(
            Message(
                f"Column {column.name!r} holds an infinite value, {numbers[row]}, at position "
                f"{row}. Values must be finite: clip it, or ",
                Wording(
                    "make it a gap (NaN, or list it in missing_values)",
                    Message("list it in ", Option("missing_values")),
                ),
                ".",
            )
        )
    if not cells.is_numeric and len(words := cells.distinct[cells.is_stray]):
        warn(
            Message(
                f"Column {column.name!r} holds numbers, but also {show(words)}. Those cells stay "
                "as they are, and count as unknown. To fill them, pass ",
                Option("missing_values", [words[0]]),
                ".",
            )
        )
    return numbers if column.guessed else np.clip(numbers, *column.bounds)  # as new rows may need


def _row_labels(source: TableSeries, first_is_data: bool) -> Labels:
    frame = source.data
    with suppress(TypeError, ValueError):  # Ids that repeat, have gaps or are lists.
        if source.named and not first_is_data and frames.guess_id_column(frame) is not None:
            column = frame.to_series(0) if source.backend == "polars" else frame.iloc[:, 0]
            return Labels(column, source.names[0])
    with suppress(TypeError, ValueError):
        if source.backend == "pandas":
            return frames.index_labels(frame.index, "rows")
    return Labels.range(source.rows)


def _column_labels(source: TableSeries, schema: TableSchema) -> Labels:
    names = object_array(column.name for column in schema.modelled)
    with suppress(ValueError):  # Names that repeat.
        if schema.named:
            levels = source.data.columns.names if source.backend == "pandas" else [None]
            return Labels(names, tuple(levels) if len(levels) > 1 else levels[0])
    return Labels.range(len(names))
