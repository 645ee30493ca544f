"""Warnings about a table that can be read, but may not mean what it is taken for."""

import re
from collections.abc import Iterator, Sequence

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from jaxmc.data.cells import GAP_WORDS
from jaxmc.data.columns import Column
from jaxmc.data.ids import show
from jaxmc.data.messages import warn
from jaxmc.data.names import names_a_rater_or_item
from jaxmc.data.tables.reading import Table
from jaxmc.data.types import Id

_CODE = re.compile(r"-(1|7|8|9)|-?(9{2,}[6789]?|9[678]|7{3,}|8{3,}|9{2,}\.9+)|-(77|88|1000+)")
_GAP_LEVELS = GAP_WORDS - {"none", "-", "--"}  # As levels, these three usually mean what they say.


def warn_about(table: Table) -> None:
    """Warn of likely codes for gaps, groups of columns that nothing links, and a ratings log."""
    for message in (*_likely_codes(table), *_unlinked_groups(table), *_ratings_log(table)):
        warn(message)


def warn_of_empty(
    axis: str, names: Sequence[Id] | np.ndarray, outcome: str, advice: str = ""
) -> None:
    """Name the rows or the columns that hold no value, and say what becomes of them."""
    if len(names) == 1:
        subject = f"{axis.capitalize()} {show(names)} has no values, and is"
    else:
        subject = f"{len(names):,} {axis}s ({show(names)}) have no values, and are"
    if len(names):
        warn(f"{subject} {outcome}.{advice}")


def _likely_codes(table: Table) -> Iterator[str]:
    entries, columns = table.entries, table.schema.modelled
    order = np.argsort(entries.cols.astype(np.min_scalar_type(len(columns))), kind="stable")
    ends = np.cumsum(np.bincount(entries.cols, minlength=len(columns)))
    found: dict[Id, list[Id]] = {}
    for column, values in zip(columns, np.split(entries.values[order], ends[:-1]), strict=True):
        for code in _codes_in(column, values):
            found.setdefault(code, []).append(column.name)
    for code, names in found.items():
        yield (
            f"{code!r} looks like a code for a gap in column{'s' * (len(names) > 1)} "
            f"{show(names)}, but is taken as a value. If it is one, pass "
            f"missing_values=[{code!r}], or replace it with NaN."
        )


def _codes_in(column: Column, values: np.ndarray) -> list[Id]:
    if not column.levels:
        distinct = np.unique(values)
        return [*_far_codes(distinct), *(-code for code in _far_codes(-distinct[::-1], sign=-1))]
    words = [x for x in column.levels if isinstance(x, str) and x.strip().lower() in _GAP_LEVELS]
    long_codes = [x for x in column.levels if re.fullmatch(r"-9{2,}|9{3,}", str(x))]
    return words + long_codes


def _far_codes(distinct: np.ndarray, sign: int = 1) -> list[float]:
    """The lowest of the sorted values, if they are spelled like codes and lie far from the rest.

    Codes come in runs, such as 97, 98 and 99, so several are set aside before measuring.
    """
    spelled = [f"{sign * value:.7g}" for value in distinct[:3]]
    count = next((j for j, text in enumerate(spelled) if not _CODE.fullmatch(text)), len(spelled))
    for size in range(min(count, len(distinct) - 2), 0, -1):
        rest, code = distinct[size:], distinct[size - 1]
        distance, span = rest[0] - code, rest[-1] - rest[0]
        is_short = len(spelled[size - 1].lstrip("-")) == 1
        # A negative code is also far if it is the only negative value, and no next step down.
        stands_out = sign * code < 0 <= rest[0] and sign > 0 and len(rest) >= 10
        stands_out = stands_out and (not is_short or distance > 3 * (rest[5] - rest[0]) / 5)
        if stands_out or (distance > span and (not is_short or len(rest) >= 4)):
            return [sign * _number(text) for text in spelled[:size]]
    return []


def _number(text: str) -> float:
    return float(text) if "." in text else int(text)


def _unlinked_groups(table: Table) -> Iterator[str]:
    """Columns are linked when a row has both, or through a chain of such pairs."""
    entries, columns = table.entries, table.schema.modelled
    same_row = entries.rows[1:] == entries.rows[:-1]
    pairs = entries.cols[:-1][same_row], entries.cols[1:][same_row]
    links = scipy.sparse.coo_array((np.ones(len(pairs[0]), bool), pairs), (len(columns),) * 2)
    group_of = connected_components(links, directed=False)[1]
    observed = np.flatnonzero(np.bincount(entries.cols, minlength=len(columns)))
    groups: dict[int, list[Id]] = {}
    for j in observed:
        groups.setdefault(group_of[j], []).append(columns[j].name)
    if len(groups) > 1:
        first, second = (show(names, 3) for names in list(groups.values())[:2])
        yield (
            f"The columns fall into {len(groups):,} groups that nothing links: no row has values "
            f"both in ({first}) and in ({second}). A row's values in one group say nothing of its "
            "gaps in another. Add rows or a column that the groups share."
        )


def _ratings_log(table: Table) -> Iterator[str]:
    """Two columns of ids, or of raters and things, beside a value and perhaps a time."""
    columns = table.schema.columns
    if not table.schema.named or not 3 <= len(columns) <= 5:
        return
    keys = [column.name for column in columns if names_a_rater_or_item(column.name)]
    values = [c.name for c in table.schema.modelled if c.name not in keys and c.kind != "category"]
    labels = table.entries.row_labels
    if len(keys) == 2 and values and labels.name not in keys:  # Each id repeats in a log.
        yield (
            f"This looks like a log of ratings, with a line for each {keys[0]!r} and {keys[1]!r}, "
            "but is taken as a table. To fill in the matrix that it lists, pass "
            f"jaxmc.Observed.from_long(frame, row={keys[0]!r}, col={keys[1]!r}, "
            f"value={values[0]!r}) to jaxmc.fit or jaxmc.sample."
        )
