"""The columns of a frame of side information, as numbers."""

import datetime as dt
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxmc.data.arrays import is_number
from jaxmc.data.dates import date_formats, parse_dates
from jaxmc.data.frames import column_numbers, holds_numbers, parse_numbers, refuse_stray_words
from jaxmc.data.ids import natural_key, object_array, show
from jaxmc.data.messages import warn

MAX_LEVELS = 256
"""Text with more distinct values than this is free text."""
MAX_DECLARED_LEVELS = 4096
"""The same limit for a column whose dtype says that it holds categories."""

_SEPARATOR = "|"
_LISTS = (list, tuple, set, frozenset, np.ndarray)
_ISO_DATE = r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d.*)?"


@dataclass(frozen=True)
class Feature:
    """How one column is encoded: as a "number", a "date", or a "category" with its levels.

    A date's one level, if it has any, is the format in which it is written.
    """

    column: str
    kind: str = "number"
    levels: tuple[str, ...] = ()

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the encoded columns."""
        if self.kind != "category":
            return (self.column,)
        return tuple(f"{self.column}={level}" for level in self.levels)


def infer_feature(name: str, column: Any) -> Feature | None:
    """Choose the encoding of a pandas Series; None, with a warning, if it is free text."""
    present = _blanks_as_gaps(column).dropna()
    declared = column.dtype.name == "category"
    if present.empty or (holds_numbers(present) and not declared) or column.dtype.kind == "c":
        return Feature(name)
    if declared or isinstance(present.iloc[0], _LISTS):
        return _category(name, present, declared)
    if _holds_dates(present):
        return Feature(name, "date")
    if formats := date_formats(present):
        if len(formats) > 1 and formats[0][1] != formats[1][1]:
            first, other = ("day", "month") if formats[0][1] == "d" else ("month", "day")
            warn(
                f"{_title(name)} has dates such as {present.iloc[0]!r}, which were read with the "
                f"{first} first. If the {other} comes first, write them as YYYY-MM-DD."
            )
        return Feature(name, "date", (formats[0],))
    if not _holds_codes(present):
        try:
            refuse_stray_words(present, _title(name))
        except ValueError as error:
            raise ValueError(f"{error} If it holds categories, give it that dtype.") from None
        if parse_numbers(present).notna().all():
            return Feature(name)
    return _category(name, present, declared)


def encode_feature(feature: Feature, column: Any) -> np.ndarray:
    """A pandas Series as a block of shape [rows, len(feature.names)], with NaN for gaps."""
    column = _blanks_as_gaps(column)
    if feature.kind == "category":
        return _indicators(feature, column)
    if feature.kind == "date":
        return _days(column, _title(feature.column), *feature.levels)[:, None]
    return _numbers(column, _title(feature.column))[:, None]


def _title(name: str) -> str:
    return f"Column {name!r} of Y"


def _blanks_as_gaps(column: Any) -> Any:
    if column.dtype.kind not in "OU":
        return column
    cells = column.astype(object)
    return cells.mask(np.array([isinstance(c, str) and not c.strip() for c in cells], dtype=bool))


def _holds_dates(present: Any) -> bool:
    import pandas as pd

    if present.dtype.kind in "mM":
        return True
    if all(isinstance(cell, dt.date | dt.timedelta | pd.Period) for cell in present):
        return True
    return bool(present.astype(str).str.fullmatch(_ISO_DATE).all())


def _holds_codes(present: Any) -> bool:
    """Leading zeros, as in postcodes, and lists such as 4|5 show that digits are not a quantity."""
    return bool(present.astype(str).str.fullmatch(r"0\d+|\d+(\|\d+)+").any())


def _category(name: str, present: Any, declared: bool) -> Feature | None:
    codes, cells = _distinct_cells(present)
    levels = sorted(set().union(*cells), key=natural_key)
    sizes = np.array([len(cell) for cell in cells])
    # A handful of levels that never repeat is still a category if they come in lists.
    few = 20 if sizes.max() > 1 else 2
    nearly_distinct = len(levels) > max(few, 0.8 * sizes[codes].sum()) and not declared
    if nearly_distinct or len(levels) > (MAX_DECLARED_LEVELS if declared else MAX_LEVELS):
        can_keep = len(levels) <= MAX_DECLARED_LEVELS
        fix = ", or give it a categorical dtype to keep it" if can_keep else ""
        warn(
            f"{_title(name)} is left out as free text: it has {len(levels):,} distinct values in "
            f"{len(present):,} rows. Drop it to silence this{fix}."
        )
        return None
    return Feature(name, "category", tuple(levels))


def _distinct_cells(column: Any) -> tuple[np.ndarray, list[set[str]]]:
    """Each row's code, −1 for a gap, and the levels that each code stands for."""
    import pandas as pd

    hashable = (tuple(cell) if isinstance(cell, _LISTS) else cell for cell in column)
    codes, cells = pd.factorize(object_array(hashable))
    return codes, [_levels(cell) for cell in cells]


def _levels(cell: Any) -> set[str]:
    parts = cell.split(_SEPARATOR) if isinstance(cell, str) else cell
    parts = parts if isinstance(parts, list | tuple) else [parts]
    return {_level(part) for part in parts if part is not None} - {"", "nan"}


def _level(value: Any) -> str:
    """A level as text. 1 and 1.0 are one level, since a gap turns integers into floats."""
    if is_number(value) and isinstance(value, float | np.floating) and float(value).is_integer():
        value = int(value)
    return str(value).strip()


def _indicators(feature: Feature, column: Any) -> np.ndarray:
    codes, cells = _distinct_cells(column)
    position = {level: j for j, level in enumerate(feature.levels)}
    table = np.zeros((len(cells) + 1, len(position)), np.float32)
    table[-1] = np.nan
    for code, cell in enumerate(cells):
        table[code, [position[level] for level in cell if level in position]] = 1
    if unseen := sorted(set().union(*cells) - position.keys(), key=natural_key):
        warn(
            f"{_title(feature.column)} holds {show(unseen)}, which the fit did not see. An unseen "
            "category sets none of the column's indicators."
        )
    return table[codes]


def _numbers(column: Any, title: str) -> np.ndarray:
    if column.dtype == object:
        parsed = parse_numbers(column)
        if parsed.count() == column.count():
            return parsed.to_numpy()
    return column_numbers(column, title)


def _days(column: Any, title: str, written: str | None = None) -> np.ndarray:
    """Times as days since 1970 (UTC), and durations as days."""
    import pandas as pd

    present = column.dropna()
    if present.empty:
        return np.full(len(column), np.nan)
    if isinstance(present.iloc[0], dt.timedelta):
        lengths = pd.to_timedelta(column.astype(object))
    else:
        if isinstance(present.iloc[0], pd.Period):
            column = column.map(lambda period: period.start_time, na_action="ignore")
        times = pd.to_datetime(column, utc=True, format="ISO8601", errors="coerce")
        if written is not None:
            times = parse_dates(column, written).fillna(times)
        wrong = present if holds_numbers(present) else column[times.isna() & column.notna()]
        if len(wrong):
            raise ValueError(
                f"{title} must hold dates, but holds {show(wrong.unique())}. Write them as "
                "YYYY-MM-DD, or give the column a datetime dtype."
            )
        lengths = times - pd.Timestamp(0, unit="s", tz="UTC")
    return (lengths / np.timedelta64(1, "D")).to_numpy(dtype=np.float64, na_value=np.nan)
