"""`Model`: the result of a fit, and the answers it gives."""

import os
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.core.compiling import compiled, is_traced
from jaxmc.core.entries import product_at
from jaxmc.core.linalg import epsilon, ratio
from jaxmc.core.observed import Observed, checked_triplets
from jaxmc.core.problem import Factors
from jaxmc.core.scaling import Units
from jaxmc.data.labels import Labels
from jaxmc.data.results import check_dense, fill_gaps, labelled
from jaxmc.data.side import SideSchema
from jaxmc.new_rows import fold_in, id_column, place_columns
from jaxmc.ranking import TopN, rank_lines
from jaxmc.settings import check_choice, check_count
from jaxmc.solvers import METHODS, ADMMState, History, Solver


class Trial(NamedTuple):
    """One setting that a search tried, and its held-out loss."""

    loss: float
    rank: int
    lam: float
    gamma: float
    offsets: str
    standardize: str
    shrinkage: float


class Validation(NamedTuple):
    """How the automatic settings did on held-out entries, in the units of A."""

    rmse: float
    baseline_rmse: float  # of predicting column means
    held_out: int  # entries, over all folds
    folds: int
    path: tuple[Trial, ...]


class SideModel(NamedTuple):
    """Y ≈ centre + scale · UB."""

    B: Array  # k d
    units: Units
    unexplained: Array  # d: squared errors, in scaled units
    variation: Array  # d: squared deviations from the column's mean


class SideR2(NamedTuple):
    overall: Array
    per_column: Array  # in the order of `Model.side_names`


@dataclass(frozen=True)
class Description:
    """The part of a model that is not numbers to compute with."""

    row_labels: Labels
    col_labels: Labels
    backend: str | None
    schema: SideSchema | None
    solver: Solver
    offsets: str
    standardize: str
    max_iter: int
    seed: int
    validation: Validation | None = None


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """A fitted matrix: centre + scale · (UVᵀ + row_offsets + col_offsets), column by column.

    It is a pytree. `U`, `V`, the offsets, `lam`, `gamma` and `objective` are in the scaled units.
    """

    U: Array
    V: Array
    row_offsets: Array
    col_offsets: Array
    units: Units
    side: SideModel | None
    lam: Array
    gamma: Array
    shrinkage: Array
    tol: Array
    objective: Array
    converged: Array
    iterations: Array
    history: History
    state: ADMMState | None
    description: Description = field(metadata={"static": True})

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.description.row_labels), len(self.description.col_labels)

    @property
    def rank(self) -> int:
        return self.U.shape[-1]

    @property
    def row_labels(self) -> np.ndarray:
        return self.description.row_labels.ids

    @property
    def col_labels(self) -> np.ndarray:
        return self.description.col_labels.ids

    @property
    def factors(self) -> Factors:
        return Factors(self.U, self.V, self.row_offsets, self.col_offsets)

    @property
    def validation(self) -> Validation | None:
        """The held-out error, if the fit chose any of its settings."""
        return self.description.validation

    @property
    def settings(self) -> dict[str, Any]:
        """The keyword arguments with which `fit` repeats this fit."""
        about = self.description
        named = METHODS.get(about.solver.name) == about.solver
        return {
            "rank": self.rank,
            "lam": _number(self.lam),
            "gamma": _number(self.gamma),
            "method": about.solver.name if named else about.solver,
            "offsets": about.offsets,
            "standardize": about.standardize,
            "shrinkage": _number(self.shrinkage),
            "max_iter": about.max_iter,
            "tol": _number(self.tol),
            "seed": about.seed,
            "dtype": self.U.dtype.name,
        }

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
        return _entries(self._single(), self.units, *_broadcast(rows, cols), fall_back=True)

    def predict_at(self, rows: Any, cols: Any) -> Array:
        """Entries by position. An index out of range is an error, or NaN if it is traced."""
        rows, cols = (
            index if is_traced(index) else Labels.range(size).positions(index, axis)
            for index, size, axis in zip((rows, cols), self.shape, ("row", "column"), strict=True)
        )
        return _entries(self._single(), self.units, *_broadcast(rows, cols), fall_back=False)

    def to_dense(self) -> Any:
        """The model's whole matrix: a frame if it was fitted to one, else an array."""
        about = self.description
        dense = self._dense(self._single())
        if is_traced(dense) or about.backend is None:
            return dense
        return labelled(np.array(dense), about.row_labels, about.col_labels, about.backend)

    def complete(self, A: Any) -> Any:
        """A with its gaps filled and its observed cells untouched, in the type it came in."""
        about = self.description
        index = id_column(A, about.row_labels)
        given = checked_triplets(A, index=index, allow_empty=True)
        if given.row_labels.positional and given.shape[0] != self.shape[0]:
            raise ValueError(
                f"A has {given.shape[0]} rows but the model has {self.shape[0]}. For rows that "
                "were not in the fit, use transform."
            )
        rows = _place(given.row_labels, about.row_labels, self.shape[0])
        factors = self._single()
        factors = factors._replace(U=factors.U[rows], row_offsets=self.row_offsets[rows])
        return self._fill(A, given, index, factors)

    def transform(self, A_new: Any, Y_new: Any = None) -> Any:
        """`complete` for rows not seen in the fit. A row may have no entries, or no Y."""
        self._single()
        index = id_column(A_new, self.description.row_labels)
        given = checked_triplets(A_new, index=index, allow_empty=True)
        return self._fill(A_new, given, index, fold_in(self, given, Y_new))

    def predict_side(self, A_new: Any = None) -> Any:
        """Y as the matrix predicts it, for the rows of the fit or for new rows."""
        side, about, U = self._side(), self.description, self._single().U
        labels = about.row_labels
        if A_new is not None:
            given = checked_triplets(A_new, index=id_column(A_new, labels), allow_empty=True)
            U, labels = fold_in(self, given, None).U, given.row_labels
        return self._like_side(_restore(U, side.B.T, side.units), labels)

    def side_r2(self) -> SideR2:
        """The share of Y's variance that the matrix explains, in Y's own units.

        A column with no variance has 1 if it is fitted exactly and 0 if not, as in scikit-learn.
        """
        side = self._side()
        self._single()
        squares = side.units.scale**2
        overall = _r2(jnp.sum(squares * side.unexplained), jnp.sum(squares * side.variation))
        return SideR2(overall, _r2(side.unexplained, side.variation))

    @property
    def side_names(self) -> tuple[str, ...]:
        """The columns of Y as they were encoded, such as "age" or "genres=Drama"."""
        return () if self.description.schema is None else self.description.schema.names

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
        if exclude is not None:
            index = id_column(exclude, self.description.row_labels)
            exclude = checked_triplets(exclude, index=index, allow_empty=True)
        left, right = map(np.asarray, _padded_product(self._single(), self.units))
        by_row, queries = cols is None, rows if cols is None else cols
        count = check_count("n", n)
        return rank_lines(self.description, left, right, by_row, queries, count, exclude, unknown)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one file, atomically, that `jaxmc.load` reads. It holds no pickle."""
        from jaxmc.storage import save

        self._single()
        save(self, path)

    def _single(self) -> Factors:
        if self.U.ndim != 2:
            raise ValueError(
                "This is a batch of models from jax.vmap. Call the method under vmap, or pick one "
                "with jax.tree.map(lambda x: x[i], models)."
            )
        return self.factors

    def _side(self) -> SideModel:
        if self.side is None:
            raise ValueError("This model was fitted without Y, so it cannot predict it.")
        return self.side

    def _like_side(self, values: Array, rows: Labels) -> Any:
        schema = self.description.schema
        if is_traced(values) or schema is None or schema.backend is None:
            return values
        return labelled(np.array(values), rows, Labels(list(schema.names)), schema.backend)

    def _dense(self, factors: Factors) -> Array:
        check_dense((len(factors.U), len(factors.V)), "The dense matrix")
        return _restore(*factors.stacked(), self.units)

    def _fill(self, A: Any, given: Any, index: Any, factors: Factors) -> Any:
        """Fill the gaps of A, whose entries are `given`, from factors for its rows."""
        cols = place_columns(given.col_labels, self.description.col_labels)
        dense = np.array(self._dense(factors))
        if not isinstance(A, Observed):
            return fill_gaps(A, dense[:, cols], index=index)
        dense = dense.astype(np.result_type(dense, given.values))
        dense[given.rows, cols[given.cols]] = given.values
        return labelled(dense, given.row_labels, self.description.col_labels, given.backend)

    def __repr__(self) -> str:
        (n, m), about = self.shape, self.description
        parts = [f"{n:,} × {m:,}", f"rank={self.rank}", f"method={about.solver.name!r}"]
        if is_traced(self) or np.ndim(self.objective):
            return f"Model({', '.join(parts)}, traced or batched)"
        parts += [f"lam={self.lam:.3g}"] * (self.side is not None) + [f"gamma={self.gamma:.3g}"]
        parts += [f"offsets={about.offsets!r}", f"standardize={about.standardize!r}"]
        outcome = "converged" if self.converged else "not converged"
        parts += [
            f"objective={self.objective:.6g}",
            f"{outcome} after {self.iterations} iterations",
        ]
        if about.validation is not None:
            rmse, baseline = about.validation[:2]
            parts.append(f"held-out RMSE {rmse:.4g} against {baseline:.4g} for column means")
        return f"Model({', '.join(parts)})"


def _number(value: Array) -> Any:
    """A concrete scalar as the shortest float that rounds to it, so that 0.2 stays 0.2."""
    return value if is_traced(value) or np.ndim(value) else float(str(np.asarray(value)[()]))


def _r2(unexplained: Array, variation: Array) -> Array:
    varies = variation > epsilon(variation) * unexplained
    return jnp.where(varies, 1 - ratio(unexplained, variation), unexplained == 0)


def _place(given: Labels, known: Labels, size: int) -> np.ndarray:
    if given.positional or (known.positional and len(given) == size):
        return np.arange(size)
    return known.positions(given.ids, "row")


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
def _restore(left: Array, right: Array, units: Units) -> Array:
    return units.centre + units.scale * (left @ right.T)


@compiled()
def _padded_product(factors: Factors, units: Units) -> tuple[Array, Array]:
    """Two matrices whose product is the prediction. A last row in each stands for an unknown id."""
    left, right = factors.stacked()
    right = right * units.scale[:, None]
    right = right.at[:, -1].add(units.centre)
    unknown_row = jnp.zeros_like(left[0]).at[-1].set(1)
    unknown_col = jnp.zeros_like(right[0]).at[-2:].set(jnp.stack(units[::-1]).mean(axis=1))
    return jnp.vstack([left, unknown_row]), jnp.vstack([right, unknown_col])


@compiled(static=("fall_back",), hot=True)
def _entries(factors: Factors, units: Units, rows: Array, cols: Array, fall_back: bool) -> Array:
    if not all(jnp.issubdtype(index.dtype, jnp.integer) for index in (rows, cols)):
        raise TypeError(f"Positions must be integers, but are {rows.dtype} and {cols.dtype}.")
    n, m = len(factors.U), len(factors.V)
    rows, cols = jnp.broadcast_arrays(rows, cols)
    has_row, has_col = (rows >= 0) & (rows < n), (cols >= 0) & (cols < m)
    positions = jnp.where(has_row, rows, n), jnp.where(has_col, cols, m)
    values = product_at(*_padded_product(factors, units), *positions)
    return values if fall_back else jnp.where(has_row & has_col, values, np.float32(np.nan))
