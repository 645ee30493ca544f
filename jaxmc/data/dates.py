"""Dates that are written as people write them: 31/01/2024, 1/31/24, 31.01.2024, 31 Jan 2024."""

import datetime as dt
from contextlib import suppress
from typing import Any

_DAY_FIRST = ("%d/%m/%Y", "%d.%m.%Y", "%d-%m-%Y", "%d/%m/%y")
_MONTH_FIRST = ("%m/%d/%Y", "%m.%d.%Y", "%m-%d-%Y", "%m/%d/%y")
_OTHERS = ("%Y/%m/%d", "%Y.%m.%d", "%d-%b-%Y", "%d-%b-%y", "%d%b%Y")
_NAMED = ("%d %b %Y", "%d %B %Y", "%b %d, %Y", "%B %d, %Y")
_TIMES = ("", " %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p")


def date_formats(texts: Any) -> list[str]:
    """The formats that fit every cell of a pandas Series without gaps.

    The likeliest comes first: that which keeps the dates closest together, or else day first.
    """
    import pandas as pd

    spans = {}
    for date in (*_DAY_FIRST, *_MONTH_FIRST, *_OTHERS, *_NAMED):
        if _fits(str(texts.iloc[0]).strip(), date):
            times = parse_dates(pd.Series(texts.astype(str).unique()), date)
            if not times.hasnans:
                spans[date] = times.max() - times.min()
    return sorted(spans, key=spans.__getitem__)


def parse_dates(texts: Any, date: str) -> Any:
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
