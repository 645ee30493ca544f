"""Whether a column holds ids, and whether a table is a log of ratings: one guess at each, for
frames and files."""

import re
from collections.abc import Sequence

import numpy as np

from jaxmc.data.columns.cells import Cells, are_whole
from jaxmc.data.columns.names import is_id_name, may_name_ids, names_a_rater_or_item
from jaxmc.data.types import Id, Series

_SAMPLE = 1000  # rows that show what a column holds
_ENOUGH = 20  # rows from which it is no chance that none repeats
# A counter with such a name measures something.
_STEPS = re.compile(r"(?i)[tx]|(time|hour|day|week|month|quarter|year|period|step|age|rank)s?")


def holds_ids(name: Id, column: Series, first: bool) -> bool:
    """Whether a column names the rows, or groups of them, and measures nothing."""
    if not (first or may_name_ids(name) or is_id_name(name)) or column.dtype.kind == "c":
        return False
    cells = Cells(column.iloc[:_SAMPLE]).without_gap_words
    are_digits = first and all(isinstance(x, str) and x.isdecimal() for x in cells.distinct)
    if are_digits and len(cells.distinct):
        return True
    if not (cells.holds_amounts or cells.gaps.all() or column.dtype.kind == "b"):
        return not all(isinstance(value, bool) for value in cells.distinct)
    if not are_whole(cells.numbers[np.isfinite(cells.numbers)]):
        return is_id_name(name) and not cells.is_numeric
    if is_id_name(name) or not may_name_ids(name):
        return is_id_name(name)
    # A name such as `patient` marks ids in front, but further right it may be that of a count.
    return not column.hasnans and (first or (len(column) >= _ENOUGH and column.is_unique))


def counts_rows(name: Id, numbers: np.ndarray, least: int) -> bool:
    """Whether at least so many numbers count up from 0 or 1, under no name of a quantity."""
    counts = len(numbers) >= least and numbers[0] in (0, 1) and (np.diff(numbers) == 1).all()
    return bool(counts) and not _STEPS.fullmatch(str(name))


def log_keys(names: Sequence[Id], pairs: Sequence[tuple[str, str]] = ()) -> list[Id]:
    """The two columns of ids, if a table is like a log: a rater, a thing, a value, little more.

    Their names say so, or else its rows' first cells: `pairs` of whole numbers, each once.
    """
    keys = [name for name in names if names_a_rater_or_item(name)]
    if len(keys) == 2 and 3 <= len(names) <= 5:
        return keys
    are_ids = all(re.fullmatch("-?[0-9]+", cell) for pair in pairs for cell in pair)
    are_entries = are_ids and 0 < len(pairs) == len(set(pairs))
    return list(names[:2]) if are_entries and len(names) in (3, 4) else []
