"""The answers that every result gives, written against the little that they need from it."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from jaxmc.answers.description import DataDescription
from jaxmc.answers.positions import id_column, place_columns, read_entries
from jaxmc.answers.products import interaction_vectors, on_host, product_block, product_cells
from jaxmc.answers.ranking import Scorer, TopN, entry_mask, product_tables, rank
from jaxmc.answers.row_matching import by_label, recognise
from jaxmc.data.labels import Labels
from jaxmc.data.sparse import is_sparse
from jaxmc.data.triplets import Triplets
from jaxmc.data.types import Among, Ids, Json, Matrix, StrPath
from jaxmc.files.archive import Arrays, stamped, write_archive
from jaxmc.migrations import restore
from jaxmc.observed import Input, Observed
from jaxmc.runtime.arguments import check_choice, check_count
from jaxmc.runtime.array_types import Either, PyTree
from jaxmc.runtime.call_context import is_traced, own_call
from jaxmc.tables.output import check_dense, fill_gaps, fill_sparse, labelled


class Answers(ABC):
    """A result supplies its labels and the three abstract methods, and `_from_contents`."""

    description: DataDescription
    fingerprints: Either | None
    _FORMAT: ClassVar[tuple[str, int]]  # the kind of its file, and the version

    @abstractmethod
    def _product(self) -> tuple[Either, Either]:
        """left and right with scores left · rightᵀ. A last row in each stands for an unknown id."""

    @abstractmethod
    def _for_rows(self, given: Triplets, Y: Matrix | None) -> Self:
        """The same result for other rows, which are known by these entries and their Y."""

    @abstractmethod
    def _contents(self) -> tuple[Json, Arrays]:
        """The header and the arrays of its archive."""

    def _file_contents(self) -> tuple[Json, Arrays]:
        """The same, with nothing that only a pickle can hold."""
        return self._contents()

    def __reduce__(self) -> tuple[Any, ...]:
        header, arrays = self._contents()
        return restore, (stamped(*self._FORMAT, header), on_host(arrays))

    def _cells(self, rows: Either, cols: Either, fall_back: bool) -> Either:
        """Predictions by position. Out of range they are NaN, or those for an unknown id."""
        return product_cells(*self._product(), rows, cols, fall_back)

    def _block(self, rows: np.ndarray) -> Either:
        """Predictions for these rows and every column."""
        return product_block(*self._product(), rows)

    def _delivered(self, values: Either) -> Any:
        """Predictions as the caller gets them."""
        return jax.device_put(values)

    @property
    def _linear(self) -> bool:
        """Whether the predictions are the scores of `_product`, with no map after it."""
        return True

    def _vectors(self, by_row: bool) -> np.ndarray:
        """A vector for each row, or each column, whose angles say how alike they are."""
        left, right = (np.asarray(x)[:-1] for x in self._product())
        return interaction_vectors(left, right) if by_row else interaction_vectors(right, left)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.description.row_labels), len(self.description.col_labels)

    @property
    def row_labels(self) -> np.ndarray:
        return self.description.row_labels.ids

    @property
    def col_labels(self) -> np.ndarray:
        return self.description.col_labels.ids

    @own_call()
    def predict(self, rows: Ids, cols: Ids, *, unknown: str = "error") -> Array:
        """Entries by label; `rows` and `cols` broadcast. Data without labels has its positions.

        An unknown id is an error, or with `unknown="offsets"` has only the offsets to go on.
        """
        check_choice("unknown", unknown, ("error", "offsets"))
        about = self.description
        if is_traced(rows, cols):
            if about.row_labels.positional and about.col_labels.positional and unknown == "error":
                return self.predict_at(rows, cols)
            raise TypeError("Labels cannot be looked up under tracing. Use predict_at.")
        rows, cols = self._positions(rows, cols, unknown)
        return self._delivered(self._cells(rows, cols, fall_back=True))

    @own_call()
    def predict_at(self, rows: Ids, cols: Ids) -> Array:
        """Entries by position. An index out of range is an error, or NaN if it is traced."""
        rows, cols = (
            index if is_traced(index) else Labels.range(size).positions(index, axis)
            for index, size, axis in zip((rows, cols), self.shape, ("row", "column"), strict=True)
        )
        return self._delivered(self._cells(*_broadcast(rows, cols), fall_back=False))

    @own_call()
    def to_dense(self) -> Any:
        """The whole predicted matrix: a frame if A was one, else an array."""
        about, dense = self.description, self._dense(np.arange(self.shape[0]))
        if is_traced(dense) or about.backend is None:
            return self._delivered(dense)
        return labelled(np.array(dense), about.row_labels, about.col_labels, about.backend)

    @own_call()
    def complete(self, A: Input) -> Any:
        """A with its gaps filled and its observed cells untouched, in the type it came in.

        A holds rows of the fit, in any order. Other rows are refused: they need `transform`.
        Under `jit`, `vmap` and `grad`, a `Model` gives an array.
        """
        given = self._to_fill(A)
        if is_traced(self, given.values):  # Then only their labels can say which rows they are.
            rows = by_label(given.row_labels, self.description.row_labels, True)
        else:
            self._check_gaps(given, rows := self._place(given))
        dense = self._dense(rows)
        return self._fill(A, given, self._reconciled(given, dense, rows))

    @own_call()
    def transform(self, A_new: Input, Y_new: Matrix | None = None) -> Any:
        """`complete` for rows not seen in the fit. A row may have no entries, or no Y."""
        given = self._to_fill(A_new)
        dense = self._for_rows(given, Y_new)._dense(np.arange(given.shape[0]))
        return self._fill(A_new, given, self._reconciled(given, dense, None))

    @own_call()
    def top_n(
        self,
        rows: Ids = None,
        cols: Ids = None,
        n: int = 10,
        exclude: Input | None = None,
        *,
        unknown: str = "error",
        among: Among = None,
    ) -> TopN:
        """The n best columns for each of `rows`, or the n best rows for each of `cols`.

        With neither, it ranks the columns for every row. The entries of `exclude` (anything that
        `observe` takes, usually the training data) are left out. `among` limits the candidates:
        one list of ids, or one for each query, in their order or as a dict.

        Equal scores go by label, and a list is shorter than n if the candidates run out.
        """
        check_choice("unknown", unknown, ("error", "offsets"))
        if rows is not None and cols is not None:
            raise ValueError("Give rows or cols, not both. To score given pairs, use predict.")
        about, count, by_row = self.description, check_count("n", n), cols is None
        scorer = self._scorer(by_row)
        exclude = None if exclude is None else read_entries(exclude, about.row_labels)
        banned = entry_mask(exclude, about, by_row)
        return rank(scorer, rows if by_row else cols, count, banned, among, unknown)

    @own_call()
    def similar(
        self, rows: Ids = None, cols: Ids = None, n: int = 10, *, among: Among = None
    ) -> TopN:
        """The n other rows most like each of `rows`, or the same for `cols`, with their cosines.

        With neither, it answers for every row. `among` is as in `top_n`.

        A `Model` compares rows of U, or of V. A `Posterior` has no single pair of factors, so it
        compares predictions, less their row and column means.
        """
        if rows is not None and cols is not None:
            raise ValueError("Give rows or cols, not both.")
        about, count, by_row = self.description, check_count("n", n), cols is None
        labels, axis = (about.row_labels, "row") if by_row else (about.col_labels, "column")
        vectors = self._vectors(by_row)
        lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
        vectors = vectors / np.where(lengths > 0, lengths, 1)
        vectors = np.vstack([vectors, np.zeros_like(vectors[:1])])  # for an unknown id
        pairs = partial(product_cells, vectors, vectors, fall_back=True)
        tables = partial(product_tables, vectors, vectors)
        itself = scipy.sparse.eye_array(len(labels), dtype=bool, format="csr")
        scorer = Scorer(labels, labels, (axis, axis), pairs, tables)
        return rank(scorer, rows if by_row else cols, count, itself, among, "error")

    @own_call()
    def save(self, path: StrPath) -> None:
        """Write one file, atomically, that `jaxmc.load` reads. It holds no pickle.

        The file describes the rows of the fit: it has their ids and predicts their every cell, and
        a posterior's has their Y, groups and times. Guard it as you would the data.
        """
        write_archive(path, *self._FORMAT, *self._file_contents())

    def _positions(self, rows: Ids, cols: Ids, unknown: str) -> list[np.ndarray]:
        check_choice("unknown", unknown, ("error", "offsets"))
        about, missing = self.description, "error" if unknown == "error" else "mark"
        rows = about.row_labels.positions(rows, "row", missing)
        cols = about.col_labels.positions(cols, "column", missing)
        return list(np.broadcast_arrays(*_broadcast(rows, cols)))

    def _to_fill(self, A: Input) -> Triplets:
        """The entries of data to fill."""
        return read_entries(A, self.description.row_labels)

    def _place(self, given: Triplets) -> np.ndarray:
        """Where these rows stand in the fit, or an error if they are not its own."""
        about = self.description
        predict = partial(self._cells, fall_back=True)
        return recognise(
            self._by_column(given), about.row_labels, self.fingerprints, predict, self._has_side
        )

    def _by_column(self, given: Triplets) -> Triplets:
        """The entries, with the positions that their columns have in the fit."""
        known = self.description.col_labels
        cols = place_columns(given.col_labels, known)[given.cols]
        return replace(given, cols=cols, col_labels=known)

    @property
    def _has_side(self) -> bool:
        """Whether more than a row's entries went into its answers."""
        return self.description.schema is not None

    def _check_gaps(self, given: Triplets, rows: np.ndarray) -> None:  # noqa: B027
        """A result may warn here of gaps that it cannot fill well."""

    def _reconciled(self, given: Triplets, dense: Either, rows: np.ndarray | None) -> Either:
        """A result may adjust here the fills of these rows, or of new ones, to the given cells."""
        return dense

    def _scorer(self, by_row: bool) -> Scorer:
        def pairs(queries: np.ndarray, candidates: np.ndarray) -> Either:
            cells = (queries, candidates) if by_row else (candidates, queries)
            return self._cells(*cells, fall_back=True)

        def table(candidates: np.ndarray, queries: np.ndarray) -> np.ndarray:
            most = 2 * len(candidates) > self.shape[1]
            if by_row and most and min(queries.min(), candidates.min()) >= 0:
                return np.asarray(self._block(queries)).T[candidates]
            return np.array(pairs(*np.broadcast_arrays(queries, candidates[:, None])))

        rows, cols = self.description.row_labels, self.description.col_labels

        def tables(candidates: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
            if not self._linear:
                return partial(table, candidates)
            left, right = map(np.asarray, self._product())
            own, other = (left, right) if by_row else (right, left)
            return product_tables(own, other, candidates)

        if by_row:
            return Scorer(rows, cols, ("row", "column"), pairs, tables)
        return Scorer(cols, rows, ("column", "row"), pairs, tables)

    def _dense(self, rows: np.ndarray) -> Either:
        check_dense((len(rows), self.shape[1]), "The dense matrix")
        return self._block(rows)

    def _fill(self, A: Input, given: Triplets, dense: Either) -> Any:
        """Fill the gaps of A, whose entries are `given`, from a matrix for its rows."""
        about = self.description
        cols = place_columns(given.col_labels, about.col_labels)
        if is_traced(dense, given.values):
            dense = jnp.asarray(dense)[:, cols]
            if given.weights is not None and is_traced(given.weights):  # as from `every_cell`
                is_given = given.weights.reshape(dense.shape) > 0
                return jnp.where(is_given, given.values.reshape(dense.shape), dense)
            return dense.at[given.rows, given.cols].set(given.values.astype(dense.dtype))
        dense = np.array(dense)
        if is_sparse(A):
            return fill_sparse(A, given, dense[:, cols])
        if not isinstance(A, Observed):
            return fill_gaps(A, dense[:, cols], index=id_column(A, about.row_labels))
        dense = dense.astype(np.result_type(dense, given.values))
        dense[given.rows, cols[given.cols]] = given.values
        return labelled(dense, given.row_labels, about.col_labels, given.backend)


def _broadcast(rows: PyTree, cols: PyTree) -> tuple[Either, Either]:
    try:
        np.broadcast_shapes(np.shape(rows), np.shape(cols))
    except ValueError:
        raise ValueError(
            f"rows has shape {np.shape(rows)} and cols has {np.shape(cols)}. They name pairs, so "
            "give as many of each; for a block, pass rows[:, None]."
        ) from None
    return rows, cols
