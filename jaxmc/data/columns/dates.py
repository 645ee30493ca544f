"""Dates, times and durations as days, also from text: 31/01/2024, 1/31/24, 31 Jan 2024."""

import datetime as dt
import re
from contextlib import suppress

import numpy as np

from jaxmc.data.columns.cells import Cells
from jaxmc.data.types import Series

_DAY_FIRST = ("%d/%m/%Y", "%d.%m.%Y", "%d-%m-%Y", "%d/%m/%y", "%d.%m.%y", "%d-%m-%y")
_MONTH_FIRST = ("%m/%d/%Y", "%m.%d.%Y", "%m-%d-%Y", "%m/%d/%y", "%m-%d-%y")
_OTHERS = ("%Y/%m/%d", "%Y.%m.%d", "%d-%b-%Y", "%d-%b-%y", "%d%b%Y")
_NAMED = ("%d %b %Y", "%d %B %Y", "%d %b %y", "%b %d, %Y", "%B %d, %Y", "%b %d %Y")
_MONTHS = ("%b %Y", "%B %Y", "%b-%y", "%b-%Y", "%m/%Y", "%m-%Y", "%Y/%m", "%Y %b", "%YM%m")
_FORMS = (*_DAY_FIRST, *_MONTH_FIRST, *_OTHERS, *_NAMED, *_MONTHS)
_TIMES = ("", " %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p")
_LOOKS_LIKE = re.compile(r"\s*(\d{1,4}[-/.:Mm]\d|\d{1,4}[- ]?[A-Za-z]{3}|[A-Za-z]{3,9}[- ]\d)")
_ISO, _CLOCK = "ISO8601", ("%H:%M", "%H:%M:%S", "%I:%M %p", "%I:%M:%S %p")


def holds_times(cells: Cells) -> bool:
    """Whether the column's type, or that of all its objects, is a date, a time or a duration."""
    import pandas as pd

    if cells.series.dtype.kind in "mM":
        return True
    types = dt.date | dt.time | dt.timedelta | pd.Period | np.datetime64 | np.timedelta64
    return not cells.is_numeric and all(isinstance(value, types) for value in cells.distinct)


def find_format(cells: Cells) -> str | None:
    """The format in which all the cells are dates, if they are text and there is one."""
    if cells.series.dtype.kind in "mM":
        return None
    texts = cells.distinct
    if not all(isinstance(text, str) and _LOOKS_LIKE.match(text) for text in texts):
        return None
    import pandas as pd

    if formats := date_formats(pd.Series(texts)):
        return formats[0]
    # To ISO 8601, "1-2" and "2024.5" are dates too.
    others = [_ISO] if re.match(r"\s*\d{4}-\d\d", texts[0]) else _CLOCK if ":" in texts[0] else []
    return next((form for form in others if not np.isnan(_parse(texts, form)).any()), None)


def odd_dates(cells: Cells) -> np.ndarray:
    """The distinct values that are no dates in the format which fits the most cells."""
    texts = np.array(list(map(str, cells.distinct)), object)
    some = np.argsort(-cells.counts, kind="stable")[:100]
    fits = {form: cells.counts[some] @ np.isfinite(_parse(texts[some], form)) for form in _FORMS}
    return cells.distinct[np.isnan(_parse(texts, max(fits, key=fits.__getitem__)))]


def to_days(cells: Cells, form: str | None) -> np.ndarray:
    """Times as days from a fixed start, and durations as days, with NaN where there is no date."""
    if cells.series.dtype.kind in "mM" and not cells.codes:
        return _native_days(cells.series)
    values = cells.distinct
    is_text = np.array([isinstance(value, str) for value in values], bool)
    days = np.array([_object_days(value) for value in values], np.float64)
    days[is_text] = _parse(values[is_text], form or _ISO)
    return cells.spread(days)


def _parse(texts: np.ndarray, form: str) -> np.ndarray:
    import pandas as pd

    series = pd.Series([text.strip() for text in texts], dtype=object)
    if form in (_ISO, *_CLOCK):
        return _native_days(pd.to_datetime(series, format=form, utc=True, errors="coerce"))
    days = _native_days(_parse_dates(series, form))
    return np.where(np.isnan(days), _parse(texts, _ISO), days)  # New rows may be written so.


def _native_days(series: Series) -> np.ndarray:
    days, known = np.full(len(series), np.nan), series.notna().to_numpy()
    ticks = series[known].to_numpy(dtype=f"{series.dtype.kind}8[us]")
    days[known] = ticks.astype(np.int64) / 86_400e6
    return days


def _object_days(value: object) -> float:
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


def date_formats(texts: Series) -> list[str]:
    """The formats that fit every cell of a pandas Series without gaps.

    The likeliest comes first: that which keeps the dates closest together, or else day first.
    """
    import pandas as pd

    spans = {}
    for date in _FORMS:
        if _fits(str(texts.iloc[0]).strip(), date):
            times = _parse_dates(pd.Series(texts.astype(str).unique()), date)
            if not times.hasnans:
                spans[date] = times.max() - times.min()
    return sorted(spans, key=spans.__getitem__)


def _parse_dates(texts: Series, date: str) -> Series:
    """Times in UTC, with NaT where a cell is not such a date, with or without a time of day."""
    import pandas as pd

    texts = texts.astype(str).str.strip()
    times = pd.to_datetime(texts, utc=True, format=date, errors="coerce")
    for time in _TIMES[1:]:
        if times.hasnans:
            times = times.fillna(
                pd.to_datetime(texts, utc=True, format=date + time, errors="coerce")
            )
    return times


def _fits(text: str, date: str) -> bool:
    for time in _TIMES:
        with suppress(ValueError):
            return bool(dt.datetime.strptime(text, date + time))
    return False
