"""Values in the few types that a file format has, with nothing rounded or cut."""

import datetime as dt
from decimal import Decimal
from typing import Any

import numpy as np

from jaxmc.data.types import Series


def exact_value(value: Any) -> Any:
    """A value as a double or a date, as spreadsheets and statistics programs store them, if that
    holds all of it. Otherwise its text."""
    import pandas as pd

    value = value.item() if isinstance(value, np.number | np.bool_) else value
    if pd.isna(value) is True or isinstance(value, float | str):
        return value
    if isinstance(value, int):
        return value if abs(value) < 10**15 else str(value)
    if isinstance(value, Decimal):
        return float(value) if Decimal(repr(float(value))) == value else f"{value:f}"
    if isinstance(value, dt.date | dt.time | dt.timedelta):
        finer = "microsecond", "microseconds", "nanosecond", "nanoseconds", "tzinfo"
        if getattr(value, "year", 1901) > 1900 and not any(getattr(value, x, 0) for x in finer):
            return value
    return str(value)


def of_one_type(cells: Series) -> Series:
    """Objects as they are, or all as text if they are of several kinds."""
    from pandas.api.types import infer_dtype

    is_mixed = infer_dtype(cells) in ("mixed", "mixed-integer")
    is_nested = all(isinstance(x, list | dict | tuple | np.ndarray) for x in cells.dropna())
    return cells.map(str, na_action="ignore") if is_mixed and not is_nested else cells
