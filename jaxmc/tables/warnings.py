"""Warnings about a table that can be read, but may not mean what it is taken for."""

from collections.abc import Iterator, Sequence

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from jaxmc.data.columns.roles import log_keys
from jaxmc.data.ids import show
from jaxmc.data.messages import Message, Option, Wording, warn
from jaxmc.data.types import Id
from jaxmc.tables.reading import Table


def warn_about(table: Table) -> None:
    """Warn of groups of columns that nothing links, and of a ratings log."""
    for message in (*_unlinked_groups(table), *_ratings_log(table)):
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
        warn(Message(f"{subject} {outcome}.", advice))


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
    keys = log_keys([column.name for column in columns]) if table.schema.named else []
    values = [c.name for c in table.schema.modelled if c.name not in keys and c.kind != "category"]
    if keys and values and table.entries.row_labels.name not in keys:  # Each id repeats in a log.
        yield Message(
            f"This looks like a log of ratings, with a line for each {keys[0]!r} and {keys[1]!r}, "
            "but is taken as a table. To fill in the matrix that it lists, pass ",
            Wording(
                f"jaxmc.Observed.from_long(frame, row={keys[0]!r}, col={keys[1]!r}, "
                f"value={values[0]!r}) to jaxmc.fit or jaxmc.sample",
                Option("long", [*keys[:2], values[0]]),
            ),
            ".",
        )
