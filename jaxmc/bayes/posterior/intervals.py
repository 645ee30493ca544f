"""The intervals of a table's gaps, as a frame with a row for each."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from jaxmc.data.arrays import is_number
from jaxmc.data.columns.kinds import Column
from jaxmc.data.ids import object_array
from jaxmc.data.types import DataFrame
from jaxmc.tables.writing import valid_values

_ORDERED = ("number", "integer", "ordinal")


class ByPosition(Protocol):
    def _interval_at(
        self, rows: NDArray, cols: NDArray, level: float
    ) -> tuple[NDArray, NDArray]: ...


def check_level(level: float) -> float:
    if np.ndim(level) or not is_number(np.asarray(level).item()) or not 0 < level < 1:
        raise ValueError(
            f"level is {level!r}, but it is a probability between 0 and 1, such as 0.9."
        )
    return float(level)


def interval_frame(
    posterior: ByPosition | None,
    columns: Sequence[Column],
    places: NDArray,
    fills: NDArray,
    level: float,
) -> DataFrame:
    """`fills` has some rows and all `columns`, with NaN where nothing is filled. `places` finds
    those rows."""
    import pandas as pd

    level = check_level(level)
    rows, cols = np.nonzero(~np.isnan(fills) & [column.kind in _ORDERED for column in columns])
    numbers = np.empty((len(rows), 3))
    if posterior is not None and len(rows):
        value = fills[rows, cols]
        low, high = posterior._interval_at(places[rows], cols, level)
        # The mean of a very skewed distribution can lie outside a narrow central interval.
        numbers = np.stack([value, np.minimum(low, value), np.maximum(high, value)], axis=1)
    used = np.unique(cols)
    has_words = any(not is_number(x) for j in used for x in columns[j].levels)
    cells = np.empty(numbers.shape, object if has_words else np.float64)
    for j in used:
        cells[cols == j] = valid_values(columns[j], numbers[cols == j])
    names = object_array(column.name for column in columns)[cols]
    parts = dict(zip(("value", "low", "high"), cells.T, strict=True))
    return pd.DataFrame({"row": rows, "column": names, **parts}).infer_objects()
