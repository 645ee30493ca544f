"""The columns and index levels that say which group a row is in, and when it was."""

import re
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxmc.data.columns.cells import Cells
from jaxmc.data.columns.dates import find_format, holds_times, odd_dates, to_days
from jaxmc.data.columns.kinds import is_ordered, levels_of
from jaxmc.data.columns.spellings import find_levels, spelling_key
from jaxmc.data.ids import plain, show
from jaxmc.data.messages import Message, Option, Wording, warn
from jaxmc.data.types import Groups, Id, Time
from jaxmc.tables.options import position
from jaxmc.tables.schema import ROW_ORDER, Key, TableSchema
from jaxmc.tables.series import TableSeries

YEAR = 365.2425  # days
_QUARTER = re.compile(r"\s*(\d{4})[-/ ]?[Qq]([1-4])\s*")


class Places(NamedTuple):
    """Where some rows stand."""

    codes: NDArray  # rows keys: a place in the key's values or, if new, past them; −1 for none
    times: NDArray  # NaN for none

    def take(self, rows: NDArray) -> "Places":
        return Places(self.codes[rows], self.times[rows])

    def followed_by(self, other: "Places") -> "Places":
        return Places(np.vstack([self.codes, other.codes]), np.append(self.times, other.times))

    def series(self, keys: NDArray) -> NDArray:
        """Numbers from 0 for the rows that agree in these keys. A row that lacks one is alone."""
        series, alone = np.zeros(len(self.times), np.int64), -1 - np.arange(len(self.times))
        for codes in self.codes.T[keys]:
            pairs = np.where(codes < 0, alone, series * (codes.max() + 1) + codes)
            series = np.unique(pairs, return_inverse=True)[1]
        return series


def index_keys(source: TableSeries) -> list[Key]:
    if source.backend != "pandas":
        return []
    return [Key(plain(name), None, level) for level, name in enumerate(source.data.index.names)]


def cells_of(source: TableSeries, key: Key, cells: dict[int, Cells]) -> Cells:
    """New rows may have a fit's column in their index, or the reverse, or lack it."""
    import pandas as pd

    if key.column in cells:
        return cells[key.column]
    levels = [other.level for other in index_keys(source) if other.name == key.name]
    if levels:
        level = key.level if key.level in levels else levels[0]
        return Cells(source.data.index.get_level_values(level).to_series())
    if key.name in source.names:
        return Cells(source.series(source.names.index(key.name)))
    warn(f"The rows lack {key.title!r}, which the fit went by. They are filled without it.")
    return Cells(pd.Series(np.full(source.rows, np.nan)))


def named_groups(source: TableSeries, groups: Groups) -> list[Key]:
    if isinstance(groups, list | tuple | np.ndarray) and not _is_name(source, groups):
        names = list(groups)
    else:
        names = list(groups) if type(groups).__name__.endswith("Index") else [groups]  # type: ignore[arg-type]
    return list(dict.fromkeys(_named(source, "groups", plain(name)) for name in names))


def _is_name(source: TableSeries, name: object) -> bool:
    return isinstance(name, tuple) and name in source.names


def named_time(source: TableSeries, time: Time) -> Key:
    return ROW_ORDER if time is True else _named(source, "time", plain(time))


def _named(source: TableSeries, argument: str, name: Id) -> Key:
    if isinstance(name, bool) or not isinstance(name, Hashable) or hasattr(name, "dtype"):
        raise TypeError(
            f"{argument} takes the name of a column or an index level, but got a "
            f"{type(name).__name__}. Put the values in a column, and name that."
        )
    keys = [Key(own, j) for j, own in enumerate(source.names)]
    found = [key for key in keys if key.name == name]
    found = found or [key for key in index_keys(source) if key.name == name]
    if len(found) > 1:
        raise ValueError(f"{argument} names {name!r}, which several columns share. Rename them.")
    levels = [key.name for key in index_keys(source) if key.name is not None]
    return found[0] if found else keys[position(argument, name, source.names, levels)]


def as_group(key: Key, cells: Cells, levels: Sequence[Id] = ()) -> Key:
    """With the groups that it has, which are its column's `levels` if that has some."""
    if cells.holds_lists:
        raise ValueError(
            Message(
                Option("groups"), f" names {key.name!r}, which holds lists. A row is in one group."
            )
        )
    return replace(key, values=tuple(levels) or levels_of(cells.merged()))


def as_time(key: Key, cells: Cells) -> Key | None:
    """With the way to read it, if it can be ordered."""
    if cells.gaps.all() or cells.holds_lists or cells.series.dtype.kind in "bc":
        return None
    if holds_times(cells):
        return replace(key, is_date=True)
    if cells.is_numeric or not (len(cells.words) or cells.nothings):
        return None if np.isinf(cells.numbers).any() else key
    if form := find_format(cells):
        return replace(key, is_date=True, form=form)
    if not np.isnan(_quarters(cells)).any():
        return replace(key, is_date=True, form=_QUARTER.pattern)
    return replace(key, values=levels_of(cells)) if is_ordered(cells) else None


def _quarters(cells: Cells) -> NDArray:
    """Each distinct value in days, or NaN."""
    found = (_QUARTER.fullmatch(str(value)) for value in cells.distinct)
    return np.array([YEAR * (int(x[1]) + int(x[2]) / 4) if x else np.nan for x in found])


def unordered_error(key: Key, cells: Cells) -> ValueError:
    """It names a cell that breaks the reading which suits the most."""
    readings = ~np.isfinite(cells.distinct_numbers), np.isnan(_quarters(cells))
    odd = min([*(cells.distinct[wrong] for wrong in readings), odd_dates(cells)], key=len)
    found = "no values" if cells.gaps.all() else show(cells.distinct, 3)
    if len(odd):
        row = int(np.argmax(cells.index == list(cells.distinct).index(odd[0])))
        found = f"{show(odd[:1])} at position {row}" + f", and {show(odd[1:], 2)}" * (len(odd) > 1)
    return ValueError(
        Message(
            Option("time"),
            f" names {key.name!r}, which cannot be ordered: it holds {found}. Correct that, or "
            "convert the column to dates",
            Wording(", finite numbers or an ordered categorical.", " or finite numbers."),
        )
    )


def group_codes(key: Key, cells: Cells) -> NDArray:
    new: dict[Id, int] = {}
    places = [
        len(key.values) + new.setdefault(spelling_key(value), len(new)) if place is None else place
        for value, place in zip(
            cells.distinct, find_levels(cells.distinct, key.values), strict=True
        )
    ]
    return np.nan_to_num(cells.spread(places), nan=-1).astype(np.int64)


def time_values(key: Key, cells: Cells) -> NDArray:
    if key.form == _QUARTER.pattern:
        times = cells.spread(_quarters(cells))
    elif key.is_date:
        times = np.nan * cells.numbers if cells.is_numeric else to_days(cells, key.form)
    else:
        times = (
            cells.spread(find_levels(cells.distinct, key.values)) if key.values else cells.numbers
        )
    if (unread := ~np.isfinite(times) & ~cells.gaps).any():
        warn(
            f"The time {key.title!r} holds {show(cells.series[unread].tolist(), 3)}, which cannot "
            "be ordered among those of the fit. Those rows are filled as if they had no time."
        )
    return np.where(unread, np.nan, times)


def read_places(source: TableSeries, schema: TableSchema, cells: dict[int, Cells]) -> Places | None:
    if not schema.groups and schema.time is None:
        return None
    codes = [group_codes(key, cells_of(source, key, cells)) for key in schema.groups]
    places = Places(
        np.array(codes, np.int64).reshape(len(codes), source.rows).T, np.zeros(source.rows)
    )
    if schema.time is None:
        return places
    if schema.time != ROW_ORDER:
        return places._replace(times=time_values(schema.time, cells_of(source, schema.time, cells)))
    return places._replace(times=np.arange(source.rows, dtype=float))
