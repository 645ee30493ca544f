"""Dates, times and durations as days, so that they can serve as side information."""

import datetime as dt
import re
from typing import Any

import numpy as np

from jaxmc.data.tables.cells import Cells

_LOOKS_LIKE = re.compile(r"\s*(\d{1,4}[-/.:]\d{1,2}|\d{1,2}[- ][A-Za-z]{3}|[A-Za-z]{3,9} \d)")
_DAYS = [f"%{a}{s}%{b}{s}%{y}" for y in "Yy" for s in "/-." for a, b in ("dm", "md")]
_DAYS += ["%Y/%m/%d", "%d %b %Y", "%d %B %Y", "%d-%b-%Y", "%d-%b-%y", "%b %d, %Y", "%B %d, %Y"]
_TIMES = ["%H:%M", "%H:%M:%S", "%I:%M %p", "%I:%M:%S %p"]
_FORMATS = ["ISO8601", *_DAYS, *_TIMES, *(f"{day} {time}" for day in _DAYS for time in _TIMES)]


def holds_times(cells: Cells) -> bool:
    """Whether the column's type, or that of all its objects, is a date, a time or a duration."""
    import pandas as pd

    if cells.series.dtype.kind in "mM":
        return True
    types = dt.date | dt.time | dt.timedelta | pd.Period | np.datetime64 | np.timedelta64
    return not cells.is_numeric and all(isinstance(value, types) for value in cells.distinct)


def find_format(texts: np.ndarray) -> str | None:
    """The format in which all the texts are dates. Of several, that with the shortest span."""
    if not all(isinstance(text, str) and _LOOKS_LIKE.match(text) for text in texts):
        return None
    first = texts[0].strip()
    spans = {
        form: np.ptp(_parse(texts, form))
        for form in _FORMATS
        if (re.match(r"\d{4}-\d\d", first) if form == "ISO8601" else _fits(first, form))
    }
    usable = [form for form, span in spans.items() if not np.isnan(span)]
    return min(usable, key=spans.__getitem__, default=None)


def to_days(cells: Cells, form: str | None) -> np.ndarray:
    """Days since 1970 (UTC), since midnight or in all, with NaN where there is no date."""
    if cells.series.dtype.kind in "mM" and not cells.codes:
        return _native_days(cells.series)
    values = cells.distinct
    if all(isinstance(value, str) for value in values):
        return cells.spread(_parse(values, form or "ISO8601"))
    return cells.spread([_object_days(value) for value in values])


def _fits(text: str, form: str) -> bool:
    try:
        dt.datetime.strptime(text, form)
    except ValueError:
        return False
    return True


def _parse(texts: np.ndarray, form: str) -> np.ndarray:
    import pandas as pd

    stripped = pd.Series([text.strip() for text in texts], dtype=object)
    return _native_days(pd.to_datetime(stripped, format=form, utc=True, errors="coerce"))


def _native_days(series: Any) -> np.ndarray:
    days, known = np.full(len(series), np.nan), series.notna().to_numpy()
    ticks = series[known].to_numpy(dtype=f"{series.dtype.kind}8[us]")
    days[known] = ticks.astype(np.int64) / 86_400e6
    return days


def _object_days(value: Any) -> float:
    value = getattr(value, "start_time", value)  # A pandas Period.
    if isinstance(value, dt.time):
        return (value.hour + value.minute / 60 + value.second / 3600) / 24
    if isinstance(value, dt.datetime) and value.tzinfo is not None:
        return value.timestamp() / 86_400
    if isinstance(value, dt.timedelta | np.timedelta64):
        return float(np.timedelta64(value) / np.timedelta64(1, "D"))
    if isinstance(value, dt.date | np.datetime64):
        return float(np.array(value, "M8[us]").astype(np.int64) / 86_400e6)
    return np.nan
