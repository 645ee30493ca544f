"""Observed entries as checked, sorted (row, column, value) triplets."""

import operator
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from jaxmc.data.arrays import as_array, as_floats, check_range, whole_numbers
from jaxmc.data.ids import show
from jaxmc.data.labels import Labels
from jaxmc.data.messages import Message
from jaxmc.data.repeats import REMEDY, check_duplicates, first_repeat, merge_repeats
from jaxmc.data.types import Matrix

_MAX_INDEX = np.iinfo(np.int32).max


@dataclass(frozen=True, eq=False)
class Triplets:
    """The observed entries of a matrix, sorted by row and then by column."""

    rows: np.ndarray
    cols: np.ndarray
    values: np.ndarray
    weights: np.ndarray | None
    row_labels: Labels
    col_labels: Labels
    backend: str | None = None
    """The kind of frame that the entries came from: "pandas", "polars" or None."""

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.row_labels), len(self.col_labels)

    def describe(self, entry: int) -> str:
        """Where an entry stands, by its ids, for a message."""
        row = _name(self.row_labels, self.rows[entry])
        return f"(row {row}, column {_name(self.col_labels, self.cols[entry])})"


def _name(labels: Labels, position: int) -> str:
    return str(position) if labels.positional else show([labels.ids[position]])


def check_triplets(
    rows: ArrayLike,
    cols: ArrayLike,
    values: ArrayLike,
    shape: tuple[int, int] | None = None,
    weights: Matrix | None = None,
    duplicates: str = "error",
) -> Triplets:
    """Check entries given by position and sort them. The result may share memory with the input.

    Without `shape`, the matrix ends at the largest indices.
    """
    given = {"rows": as_array(rows, "rows"), "cols": as_array(cols, "cols")}
    given["values"] = as_floats(values, "values")
    if weights is not None:
        given["weights"] = as_floats(weights, "weights")
    _check_lengths(given)
    rows, cols = whole_numbers(given["rows"], "row"), whole_numbers(given["cols"], "column")
    if shape is None:
        shape = int(rows.max(initial=0)) + 1, int(cols.max(initial=0)) + 1
    entries = by_position(rows, cols, given["values"], shape, given.get("weights"))
    if (gaps := np.isnan(entries.values)).any():
        raise ValueError(
            f"values holds NaN at {entries.describe(int(gaps.argmax()))}. Triplets list only the "
            "observed entries: with keep = ~np.isnan(values), pass rows[keep], cols[keep] and "
            "values[keep]."
        )
    return check_entries(sort_entries(entries, duplicates), "values")


def _check_lengths(arrays: dict[str, np.ndarray]) -> None:
    shapes = {array.shape for array in arrays.values()}
    if len(shapes) > 1 or len(shapes.pop()) != 1:
        found = ", ".join(f"{name} has shape {array.shape}" for name, array in arrays.items())
        raise ValueError(f"Triplets must be one-dimensional and of the same length, but {found}.")


def check_shape(shape: Sequence[int]) -> tuple[int, int]:
    """A matrix's shape as two integers that int32 indices can address."""
    try:
        n, m = map(operator.index, shape)
    except (TypeError, ValueError):
        raise ValueError(f"shape must be two integers, but is {shape!r}.") from None
    if min(n, m) < 0 or max(n, m) > _MAX_INDEX:
        raise ValueError(
            f"The shape ({n}, {m}) is out of range: each side must be from 0 to {_MAX_INDEX:,}. "
            "If the indices are ids, pass a long data frame to Observed.from_long."
        )
    return n, m


def by_position(
    rows: np.ndarray,
    cols: np.ndarray,
    values: np.ndarray,
    shape: Sequence[int],
    weights: np.ndarray | None = None,
) -> Triplets:
    """Entries without labels, as yet unsorted, whose indices must lie within the shape."""
    n, m = check_shape(shape)
    check_range(rows, n, "row")
    check_range(cols, m, "column")
    rows, cols = rows.astype(np.int32, copy=False), cols.astype(np.int32, copy=False)
    return Triplets(rows, cols, values, weights, Labels.range(n), Labels.range(m))


def sort_entries(entries: Triplets, duplicates: str = "error") -> Triplets:
    """Sort by row and then by column. A pair that appears twice is refused, or merged."""
    check_duplicates(duplicates)
    rows, cols, count = entries.rows, entries.cols, len(entries.rows)
    if _in_order(rows, cols).all():
        return entries
    if entries.shape[0] > 16 * count + 2**20:  # Counting would cost more than the entries do.
        return _sort_by_comparison(entries, duplicates)
    weights = entries.weights
    counter = np.int32 if count <= _MAX_INDEX else np.int64
    carried = entries.values if weights is None else np.arange(count, dtype=counter)
    csr = scipy.sparse.coo_array((carried, (rows, cols)), shape=entries.shape).tocsr()
    if csr.nnz < count:  # SciPy summed a repeated pair; find it.
        return _sort_by_comparison(entries, duplicates)
    return replace(
        entries,
        rows=expand_rows(csr.indptr),
        cols=csr.indices.astype(np.int32, copy=False),
        values=csr.data if weights is None else entries.values[csr.data],
        weights=None if weights is None else weights[csr.data],
    )


def _in_order(rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
    """Whether each entry comes strictly before the next."""
    before = cols[:-1] < cols[1:]
    before &= rows[:-1] == rows[1:]
    before |= rows[:-1] < rows[1:]
    return before


def _sort_by_comparison(entries: Triplets, duplicates: str) -> Triplets:
    keys = flat_positions(entries)
    if duplicates != "error":
        check_entries(drop_gaps(entries), "A", True)  # Merging could hide a bad value or weight.
    elif repeat := first_repeat(keys):
        first, second, others = repeat
        raise ValueError(
            Message(
                f"The pair {entries.describe(first)} is repeated, at positions {first} and "
                f"{second}{others}. ",
                REMEDY,
            )
        )
    last, values, weights = merge_repeats(keys, entries.values, entries.weights, duplicates)
    return replace(select(entries, last), values=values, weights=weights)


def flat_positions(entries: Triplets) -> np.ndarray:
    """Each entry's place in the flattened matrix."""
    return entries.rows.astype(np.int64) * entries.shape[1] + entries.cols


def expand_rows(indptr: np.ndarray) -> np.ndarray:
    """The row of each entry of a CSR matrix."""
    return np.repeat(np.arange(len(indptr) - 1, dtype=np.int32), np.diff(indptr))


def select(entries: Triplets, which: np.ndarray) -> Triplets:
    """The entries that a mask or an array of positions picks."""
    rows, cols, values = entries.rows[which], entries.cols[which], entries.values[which]
    weights = None if entries.weights is None else entries.weights[which]
    return replace(entries, rows=rows, cols=cols, values=values, weights=weights)


def with_weight(entries: Triplets) -> Triplets:
    """The entries whose weight is not zero."""
    return entries if entries.weights is None else select(entries, entries.weights > 0)


def drop_gaps(entries: Triplets) -> Triplets:
    """The entries whose value is not NaN."""
    gaps = np.isnan(entries.values)
    return select(entries, ~gaps) if gaps.any() else entries


def check_entries(entries: Triplets, name: str, allow_empty: bool = False) -> Triplets:
    """Refuse infinite values, unusable weights and, unless allowed, a matrix with no entries."""
    if not entries.values.size and not allow_empty:
        raise ValueError(
            f"{name} has no observed entries (the shape is {entries.shape}). At least one value "
            "is needed."
        )
    infinite = np.isinf(entries.values)
    if infinite.any():
        entry = int(infinite.argmax())
        raise ValueError(
            f"{name} holds an infinite value, {entries.values[entry]}, at "
            f"{entries.describe(entry)}. Values must be finite: make it a gap or clip it."
        )
    if entries.weights is not None:
        usable = np.isfinite(entries.weights) & (entries.weights >= 0)
        if not usable.all():
            entry = int(usable.argmin())
            raise ValueError(
                f"weights must be finite and not negative, but the weight at "
                f"{entries.describe(entry)} is {entries.weights[entry]}. Use 0 to ignore an entry."
            )
    return entries
