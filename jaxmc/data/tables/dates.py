"""Dates, times and durations as days, so that they can serve as side information."""

import datetime as dt
import re
from typing import Any

import numpy as np

from jaxmc.data.dates import date_formats, parse_dates
from jaxmc.data.tables.cells import Cells

_LOOKS_LIKE = re.compile(r"\s*(\d{1,4}[-/.:]\d{1,2}|\d{1,2}[- ]?[A-Za-z]{3}|[A-Za-z]{3,9} \d)")
_ISO, _CLOCK = "ISO8601", ("%H:%M", "%H:%M:%S", "%I:%M %p", "%I:%M:%S %p")


def holds_times(cells: Cells) -> bool:
    """Whether the column's type, or that of all its objects, is a date, a time or a duration."""
    import pandas as pd

    if cells.series.dtype.kind in "mM":
        return True
    types = dt.date | dt.time | dt.timedelta | pd.Period | np.datetime64 | np.timedelta64
    return not cells.is_numeric and all(isinstance(value, types) for value in cells.distinct)


def find_format(texts: np.ndarray) -> str | None:
    """The format in which all the texts are dates, if there is one."""
    if not all(isinstance(text, str) and _LOOKS_LIKE.match(text) for text in texts):
        return None
    import pandas as pd

    if formats := date_formats(pd.Series(texts)):
        return formats[0]
    # To ISO 8601, "1-2" and "2024.5" are dates too.
    others = [_ISO] if re.match(r"\s*\d{4}-\d\d", texts[0]) else _CLOCK if ":" in texts[0] else []
    return next((form for form in others if not np.isnan(_parse(texts, form)).any()), None)


def to_days(cells: Cells, form: str | None) -> np.ndarray:
    """Times as days from a fixed start, and durations as days, with NaN where there is no date."""
    if cells.series.dtype.kind in "mM" and not cells.codes:
        return _native_days(cells.series)
    values = cells.distinct
    if all(isinstance(value, str) for value in values):
        return cells.spread(_parse(values, form or _ISO))
    return cells.spread([_object_days(value) for value in values])


def _parse(texts: np.ndarray, form: str) -> np.ndarray:
    import pandas as pd

    series = pd.Series([text.strip() for text in texts], dtype=object)
    if form in (_ISO, *_CLOCK):
        return _native_days(pd.to_datetime(series, format=form, utc=True, errors="coerce"))
    return _native_days(parse_dates(series, form))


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
