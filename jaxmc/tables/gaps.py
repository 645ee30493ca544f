"""Which gaps of a table can be filled, and warnings about the rest."""

import warnings
from collections.abc import Sequence

import numpy as np

from jaxmc.data.columns.cells import code_numbers
from jaxmc.data.messages import Message, Option, Wording, warn
from jaxmc.data.side import encode_side
from jaxmc.data.sparse import is_sparse
from jaxmc.data.triplets import Triplets, select
from jaxmc.data.types import Id, Matrix
from jaxmc.tables.reading import Table
from jaxmc.tables.warnings import warn_of_empty
from jaxmc.tables.writing import find_gaps

_GIVE_Y = Message(
    " Side information ",
    Wording("Y", Message("(", Option("side"), ")")),
    " that describes a row, or its group or time, lets it be filled.",
)


def gaps_to_fill(table: Matrix, read: Table, Y: Matrix | None) -> np.ndarray:
    """The gaps, as a mask of shape [rows, modelled columns], less those of empty lines."""
    gaps = find_gaps(table, read.schema)
    rows, columns = empty_rows(read, Y), empty_columns(read)
    warn_of_empty("row", read.entries.row_labels.ids[rows], "left empty", _GIVE_Y)
    warn_of_empty("column", empty_names(read), "left empty")
    if not gaps.any() and read.ranges is None:
        skipped = len(read.schema.modelled) < len(read.schema.columns)
        warn(
            Message(
                f"Found no gaps{' among the numbers and categories' * skipped}, so the table is "
                "returned as it is. If a code such as -999 or 0 marks them, list it in ",
                Option("missing_values"),
                ".",
            )
        )
    gaps[rows] = gaps[:, columns] = False
    return gaps


def empty_rows(table: Table, Y: Matrix | None = None) -> np.ndarray:
    """Which rows have no entry, no date, no group, no time and nothing in Y."""
    entries = table.entries
    empty = np.bincount(entries.rows, minlength=entries.shape[0]) == 0
    if table.ranges is not None:
        empty[table.ranges.rows] = False
    if table.dates is not None:
        empty &= np.isnan(table.dates).all(axis=1)
    if table.places is not None:
        empty &= (table.places.codes < 0).all(axis=1)
        empty &= table.schema.time is None or np.isnan(table.places.times)
    if Y is None or not empty.any():
        return empty
    if is_sparse(Y):  # What it does not store is zero, so it describes every row.
        return np.zeros_like(empty)
    with warnings.catch_warnings(action="ignore"):  # The sampler reads Y again, and warns.
        side = encode_side(Y, entries.row_labels, extend=False)
    return empty & np.isnan(side.values).all(axis=1)


def empty_columns(table: Table) -> np.ndarray:
    """Which of the modelled columns have no entry."""
    return np.bincount(table.entries.cols, minlength=table.entries.shape[1]) == 0


def empty_names(table: Table) -> list[Id]:
    """The names of the columns with no value, modelled or not."""
    schema = table.schema
    modelled = {schema.positions[j] for j in np.flatnonzero(empty_columns(table))}
    return [c.name for j, c in enumerate(schema.columns) if j in modelled or c.reason == "empty"]


def without_codes(entries: Triplets, codes: Sequence[tuple[Id, ...]]) -> Triplets:
    """The entries whose value is not one of their column's codes for a gap."""
    is_coded = np.zeros(len(entries.values), bool)
    for some in set(codes) - {()}:
        in_column = np.array([own == some for own in codes])[entries.cols]
        is_coded |= in_column & np.isin(entries.values, code_numbers(some, entries.values.dtype))
    return select(entries, ~is_coded) if is_coded.any() else entries
