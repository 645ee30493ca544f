"""Warnings for fits that run to the end, and are unlikely to be what was wanted."""

import re
import warnings
from typing import Any

import numpy as np

from jaxmc.core.compiling import is_traced
from jaxmc.data.frames import is_frame
from jaxmc.data.triplets import Triplets
from jaxmc.inputs.problem import Data
from jaxmc.inputs.settings import Settings

_ID_NAME = re.compile(r"(?i:user|item|movie|film|product|customer|(^|[\W_])id$)|[a-z]I[dD]$")


def _warn(message: str) -> None:
    warnings.warn(message, stacklevel=5)


def advise_on_data(A: Any, data: Data, settings: Settings) -> None:
    if is_traced(data.observed) or data.observed.entries.mesh is not None:
        return
    entries = data.observed.triplets()
    if settings.unobserved is None and _all_equal(entries):
        _warn(
            f"Every entry of A is {entries.values[0]:g}, so the fit has nothing to rank by. For "
            'purchases or clicks, pass unobserved="auto" (--unobserved auto), which counts each '
            "gap as a weak zero."
        )
    if is_frame(A) and (names := _log_columns(entries)):
        _warn(
            f"A looks like a log with one line for each entry, but is fitted as a table of "
            f"{entries.shape[1]} columns. Pass jaxmc.Observed.from_long(A, row={names[0]!r}, "
            f"col={names[1]!r}, value={names[2]!r}) instead."
        )


def _all_equal(entries: Triplets) -> bool:
    values, (n, m) = entries.values, entries.shape
    if not 1 < len(values) < n * m or values[0] == 0:
        return False
    return bool((values[:1000] == values[0]).all() and (values == values[0]).all())


def _log_columns(entries: Triplets) -> list[Any]:
    """Two columns of ids and one of values, if a narrow table has them."""

    def holds_ids(j: int) -> bool:
        ids = entries.values[entries.cols == j]
        return len(np.unique(ids)) < len(ids) == entries.shape[0] and not (ids % 1).any()

    if not 3 <= entries.shape[1] <= 6:
        return []
    names = entries.col_labels.ids.tolist()
    ids = [name for j, name in enumerate(names) if _ID_NAME.search(str(name)) and holds_ids(j)]
    values = [name for name in names if name not in ids[:2]]
    return [*ids[:2], values[0]] if len(ids) >= 2 else []
