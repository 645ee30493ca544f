"""A column as `kinds` and `bounds` say it is, if its values allow that."""

import numpy as np

from jaxmc.data.columns.cells import Cells, are_whole, as_stored
from jaxmc.data.columns.dates import holds_times
from jaxmc.data.columns.kinds import (
    NUMERIC,
    Column,
    LevelLimits,
    finite_numbers,
    is_ordered,
    levels_of,
    numeric_column,
    skipped,
)
from jaxmc.data.columns.spellings import find_levels
from jaxmc.data.ids import show
from jaxmc.data.messages import Message, Option, Wording, warn
from jaxmc.data.types import Id

Kind = str | tuple[Id, ...]  # a name, or the levels of an ordinal

ROOM = LevelLimits(guessed=64, declared=256)  # Each level costs the sampler a column.


def asked_column(name: Id, cells: Cells, kind: Kind, crowds: bool = False) -> Column:
    """A column of the kind that the user gave, or an ordinal with the levels that they gave.

    With `crowds`, a category may have any number of levels.
    """
    if kind == "skip":
        return skipped(name, "asked")
    if isinstance(kind, str) and kind in NUMERIC:
        return _asked_numeric(name, cells, kind)
    if cells.holds_lists:
        raise ValueError(f"Column {name!r} holds lists, which cannot be levels. Make it 'skip'.")
    if isinstance(kind, tuple):
        places = zip(cells.distinct, find_levels(cells.distinct, kind), strict=True)
        if unlisted := [value for value, place in places if place is None]:
            raise ValueError(
                Message(
                    f"Column {name!r} holds {show(unlisted)}, which its levels in ",
                    Option("kinds"),
                    " lack. Add that to them, or to ",
                    Option("missing_values"),
                    ".",
                )
            )
        return Column(name, "ordinal", kind)
    cells = cells.merged()
    count, most = len(cells.distinct), 2 if kind == "boolean" else ROOM.declared
    if count > most and not (crowds and kind == "category"):
        raise ValueError(
            f"Column {name!r} has {count:,} distinct values, but the kind {kind!r} takes at most "
            f"{most}. Merge the rare ones, or give it another kind, such as 'skip'."
        )
    levels = levels_of(cells)
    if kind == "ordinal" and count > 2 and not _has_order(cells):
        warn(
            Message(
                f"The levels of {name!r} are taken in the order {show(levels, 8)}. For another, "
                "list them: ",
                Wording(
                    f"kinds={{{name!r}: [lowest, ..., highest]}}",
                    Option("kinds", {name: ["lowest", "...", "highest"]}),
                ),
                ".",
            )
        )
    return Column(name, kind, levels) if levels else skipped(name, "empty")


def with_bounds(column: Column, cells: Cells, bounds: tuple[float, float]) -> Column:
    """A numeric column with the limits that the user gave, which its values must respect."""
    low, high = as_stored(bounds, cells.series.dtype)
    outside = cells.numbers[(cells.numbers < low) | (cells.numbers > high)]
    if outside.size:
        raise ValueError(
            Message(
                f"Column {column.name!r} holds {show(np.unique(outside))}, outside its bounds "
                f"({bounds[0]:g}, {bounds[1]:g}). Widen the bounds, or list a value that means a "
                "gap in ",
                Option("missing_values"),
                ".",
            )
        )
    if column.kind == "integer" and np.ceil(bounds[0]) > np.floor(bounds[1]):
        raise ValueError(f"The bounds of {column.name!r} hold no integer. Make it a 'number'.")
    return Column(column.name, column.kind, bounds=bounds)


def _asked_numeric(name: Id, cells: Cells, kind: str) -> Column:
    numbers = finite_numbers(cells)
    ranges = cells.counts[cells.is_range].sum() if cells.has_ranges and len(numbers) else 0
    if 2 * (np.count_nonzero(~np.isnan(cells.numbers)) + ranges) < np.count_nonzero(~cells.gaps):
        raise ValueError(
            Message(
                Option("kinds"),
                f" makes {name!r} {'an' if kind == 'integer' else 'a'} {kind}, but it holds "
                f"{show(cells.words, 3)}. Make it a 'category' or 'skip', or list those in ",
                Option("missing_values"),
                ".",
            )
        )
    if kind == "integer" and not are_whole(numbers):
        raise ValueError(
            Message(
                Option("kinds"),
                f" makes {name!r} an integer, but it holds "
                f"{show(numbers[numbers != np.rint(numbers)], 3)}. Round those, or make it a "
                "'number'.",
            )
        )
    return numeric_column(name, kind, numbers)


def _has_order(cells: Cells) -> bool:
    is_number = not np.isnan(cells.distinct_numbers).any()
    return is_number or is_ordered(cells) or holds_times(cells)
