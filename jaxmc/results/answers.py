"""The answers that every result gives, written against the little that they need from it."""

import os
from abc import ABC, abstractmethod
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.core.compiling import compiled, is_traced
from jaxmc.core.entries import product_at
from jaxmc.core.observed import Observed
from jaxmc.data.labels import Labels
from jaxmc.data.output import check_dense, fill_gaps, labelled
from jaxmc.data.triplets import Triplets
from jaxmc.inputs.settings import check_choice, check_count
from jaxmc.results.parts import Axes
from jaxmc.results.placing import id_column, place_columns, place_rows, read_entries
from jaxmc.results.ranking import TopN, rank_lines
from jaxmc.saving.archive import write_archive


class Answers(ABC):
    """A result supplies its labels and the three abstract methods."""

    description: Axes
    _FORMAT: ClassVar[tuple[str, int]]  # the kind of its file, and the version

    @abstractmethod
    def _product(self) -> tuple[Array, Array]:
        """left and right with scores left · rightᵀ. A last row in each stands for an unknown id."""

    @abstractmethod
    def _for_rows(self, given: Triplets, Y: Any) -> Self:
        """The same result for other rows, which are known by these entries and their Y."""

    @abstractmethod
    def _contents(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """The header and the arrays of its file."""

    def _cells(self, rows: Any, cols: Any, fall_back: bool) -> Array:
        """Predictions by position. Out of range they are NaN, or those for an unknown id."""
        return _product_cells(*self._product(), rows, cols, fall_back)

    def _block(self, rows: Any) -> Array:
        """Predictions for these rows and every column."""
        return _product_block(*self._product(), rows)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.description.row_labels), len(self.description.col_labels)

    @property
    def row_labels(self) -> np.ndarray:
        return self.description.row_labels.ids

    @property
    def col_labels(self) -> np.ndarray:
        return self.description.col_labels.ids

    def predict(self, rows: Any, cols: Any, *, unknown: str = "error") -> Array:
        """Entries by label; `rows` and `cols` broadcast. Data without labels has its positions.

        An unknown id is an error, or with `unknown="offsets"` has only the offsets to go on.
        """
        check_choice("unknown", unknown, ("error", "offsets"))
        about = self.description
        if is_traced(rows, cols):
            if about.row_labels.positional and about.col_labels.positional and unknown == "error":
                return self.predict_at(rows, cols)
            raise TypeError("Labels cannot be looked up under tracing. Use predict_at.")
        missing = "error" if unknown == "error" else "mark"
        rows = about.row_labels.positions(rows, "row", missing)
        cols = about.col_labels.positions(cols, "column", missing)
        return self._cells(*_broadcast(rows, cols), fall_back=True)

    def predict_at(self, rows: Any, cols: Any) -> Array:
        """Entries by position. An index out of range is an error, or NaN if it is traced."""
        rows, cols = (
            index if is_traced(index) else Labels.range(size).positions(index, axis)
            for index, size, axis in zip((rows, cols), self.shape, ("row", "column"), strict=True)
        )
        return self._cells(*_broadcast(rows, cols), fall_back=False)

    def to_dense(self) -> Any:
        """The whole predicted matrix: a frame if A was one, else an array."""
        about, dense = self.description, self._dense(np.arange(self.shape[0]))
        if is_traced(dense) or about.backend is None:
            return dense
        return labelled(np.array(dense), about.row_labels, about.col_labels, about.backend)

    def complete(self, A: Any) -> Any:
        """A with its gaps filled and its observed cells untouched, in the type it came in."""
        known = self.description.row_labels
        given = read_entries(A, known)
        return self._fill(A, given, self._dense(place_rows(given.row_labels, known)))

    def transform(self, A_new: Any, Y_new: Any = None) -> Any:
        """`complete` for rows not seen in the fit. A row may have no entries, or no Y."""
        given = read_entries(A_new, self.description.row_labels)
        dense = self._for_rows(given, Y_new)._dense(np.arange(given.shape[0]))
        return self._fill(A_new, given, dense)

    def top_n(
        self,
        rows: Any = None,
        cols: Any = None,
        n: int = 10,
        exclude: Any = None,
        *,
        unknown: str = "error",
    ) -> TopN:
        """The n best columns for each of `rows`, or the n best rows for each of `cols`.

        With neither, it ranks the columns for every row. The entries of `exclude` (anything that
        `observe` takes, usually the training data) are left out.
        """
        check_choice("unknown", unknown, ("error", "offsets"))
        if rows is not None and cols is not None:
            raise ValueError("Give rows or cols, not both. To score given pairs, use predict.")
        about, count = self.description, check_count("n", n)
        exclude = None if exclude is None else read_entries(exclude, about.row_labels)
        left, right = map(np.asarray, self._product())
        by_row, queries = cols is None, rows if cols is None else cols
        return rank_lines(about, left, right, by_row, queries, count, exclude, unknown)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one file, atomically, that `jaxmc.load` reads. It holds no pickle."""
        write_archive(path, *self._FORMAT, *self._contents())

    def _dense(self, rows: np.ndarray) -> Array:
        check_dense((len(rows), self.shape[1]), "The dense matrix")
        return self._block(rows)

    def _fill(self, A: Any, given: Triplets, dense: Any) -> Any:
        """Fill the gaps of A, whose entries are `given`, from a matrix for its rows."""
        about, dense = self.description, np.array(dense)
        cols = place_columns(given.col_labels, about.col_labels)
        if not isinstance(A, Observed):
            return fill_gaps(A, dense[:, cols], index=id_column(A, about.row_labels))
        dense = dense.astype(np.result_type(dense, given.values))
        dense[given.rows, cols[given.cols]] = given.values
        return labelled(dense, given.row_labels, about.col_labels, given.backend)


def _broadcast(rows: Any, cols: Any) -> tuple[Any, Any]:
    try:
        np.broadcast_shapes(np.shape(rows), np.shape(cols))
    except ValueError:
        raise ValueError(
            f"rows has shape {np.shape(rows)} and cols has {np.shape(cols)}. They name pairs, so "
            "give as many of each; for a block, pass rows[:, None]."
        ) from None
    return rows, cols


@compiled()
def _product_block(left: Array, right: Array, rows: Array) -> Array:
    return left[rows] @ right[:-1].T


@compiled(static=("fall_back",), hot=True)
def _product_cells(left: Array, right: Array, rows: Array, cols: Array, fall_back: bool) -> Array:
    if not all(jnp.issubdtype(index.dtype, jnp.integer) for index in (rows, cols)):
        raise TypeError(f"Positions must be integers, but are {rows.dtype} and {cols.dtype}.")
    n, m = len(left) - 1, len(right) - 1
    rows, cols = jnp.broadcast_arrays(rows, cols)
    has_row, has_col = (rows >= 0) & (rows < n), (cols >= 0) & (cols < m)
    values = product_at(left, right, jnp.where(has_row, rows, n), jnp.where(has_col, cols, m))
    return values if fall_back else jnp.where(has_row & has_col, values, np.float32(np.nan))
