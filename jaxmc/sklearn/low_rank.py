"""An imputer for numbers, on `jaxmc.fit`."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import DTypeLike
from sklearn.utils import Tags, check_array
from sklearn.utils.validation import check_is_fitted, validate_data

import jaxmc
from jaxmc.data.frames import is_frame, to_pandas
from jaxmc.data.types import Codes, Matrix
from jaxmc.lowrank.model.model import without_rows
from jaxmc.runtime.arguments import check_count
from jaxmc.sklearn.base import Imputer, Seed, Table
from jaxmc.solvers import Solver
from jaxmc.tables.gap_codes import refuse_codes
from jaxmc.tables.options import settled_columns
from jaxmc.tables.warnings import warn_of_empty
from jaxmc.tables.writing import put_numbers

_NUMBERS: dict[str, Any] = {"dtype": [np.float64, np.float32], "ensure_all_finite": "allow-nan"}
_OWN_SETTINGS = "side_columns", "side_from_y", "random_state", "missing_values", "add_indicator"
_FROM_OFFSETS = "filled from the offsets alone, or with zero if there are none"


class LowRankImputer(Imputer):
    """Fill NaN from a low-rank model, with the help of side information about the rows.

    The output has the columns of the input, in order, and only gaps change. Each row is filled
    from its own values, so `fit_transform(X, y)` equals `fit(X, y).transform(X)`.

    A row with no value is filled from the offsets, or with zero if there are none. So is a column
    that was empty in `fit`, until it has values: then its gaps get their median.

    Args:
        rank: As in `jaxmc.fit`, but lowered to the number of rows or of columns to fill.
        lam, gamma, loss, delta, method, offsets, standardize, shrinkage, max_iter, tol, dtype: As
            in `jaxmc.fit`. What is left as None is chosen on held-out entries, by its rule.
        side_columns: The names or positions of columns of X to use as side information. They
            pass through unchanged, gaps included, and in a data frame may hold categories.
        side_from_y: Use `y` as side information in `fit`. It shapes the model of the columns;
            `transform` never sees it.
        random_state: Fixes the start and the held-out entries.
        missing_values: What marks a gap beside NaN: a code, a list, or `{column: codes}`.
        add_indicator: Append a column of 0 and 1 for each column that had gaps in `fit`.

    Attributes:
        model_: The `jaxmc.Model` of the columns to fill, by position, without the rows of the fit.
        settings_: The settings that were used, chosen ones included.
        rank_: The rank that was used.
        n_iter_: The number of iterations of the final fit.
    """

    def __init__(
        self,
        rank: int | None = None,
        *,
        lam: float | None = None,
        gamma: float | None = None,
        loss: str | None = None,
        delta: float | None = None,
        method: str | Solver = "admm",
        offsets: str | None = None,
        standardize: str | None = None,
        shrinkage: float | None = None,
        max_iter: int | None = None,
        tol: float | None = None,
        dtype: DTypeLike | None = None,
        side_columns: Sequence[str | int] | str | int | None = None,
        side_from_y: bool = False,
        random_state: Seed = 0,
        missing_values: Codes = np.nan,
        add_indicator: bool = False,
    ) -> None:
        self.rank = rank
        self.lam = lam
        self.gamma = gamma
        self.loss = loss
        self.delta = delta
        self.method = method
        self.offsets = offsets
        self.standardize = standardize
        self.shrinkage = shrinkage
        self.max_iter = max_iter
        self.tol = tol
        self.dtype = dtype
        self.side_columns = side_columns
        self.side_from_y = side_from_y
        self.random_state = random_state
        self.missing_values = missing_values
        self.add_indicator = add_indicator

    def fit(self, X: Matrix, y: Matrix | None = None) -> Self:
        """Learn the model. `y` is ignored unless `side_from_y` is set."""
        X = self._checked(X, reset=True)
        self._codes = self._given_codes()
        self._fit_indicator(X)
        X = self._without_codes(X)
        self._side = self._find_side_columns()
        self._main = np.setdiff1d(np.arange(self.n_features_in_), self._side)
        A = self._matrix(X)
        names = [self._input_names()[j] for j in self._main]
        settled = settled_columns(self.missing_values, self._input_names())
        refuse_codes(pd.DataFrame(A, columns=names), [self._input_names()[j] for j in settled])
        self._empty = np.flatnonzero(np.isnan(A).all(axis=0)).tolist()
        warn_of_empty("column", [names[j] for j in self._empty], _FROM_OFFSETS)
        self._targets = _targets(y, len(A)) if self.side_from_y else None
        Y = self._side_table(X, self._targets)
        if self._targets is not None:
            self._targets = self._targets.iloc[:0].copy()  # Only its columns are needed later.
        settings = self.get_params(deep=False)
        for name in _OWN_SETTINGS:
            del settings[name]
        if self.rank is not None:
            settings["rank"] = min(check_count("rank", self.rank), *A.shape)
        self.model_ = without_rows(jaxmc.fit(A, Y, seed=self._seed(), progress=False, **settings))
        self.settings_ = self.model_.settings
        self.rank_ = self.model_.rank
        self.n_iter_ = int(self.model_.iterations)
        return self

    def transform(self, X: Matrix) -> Any:
        """X with its gaps filled: an array or, if side columns hold categories, a pandas frame."""
        check_is_fitted(self, "model_")
        given, X = X, self._checked(X, reset=False)
        known = self._without_codes(X)
        A = self._matrix(known)
        if (gaps := np.isnan(A)).any():
            empty = np.flatnonzero(np.asarray(pd.isna(known)).all(axis=1))
            warn_of_empty("row", empty, _FROM_OFFSETS)
            unknown = None if self._targets is None else self._targets.reindex(range(len(A)))
            Y = self._side_table(known, unknown) if self._side else None
            A = self.model_.transform(_with_medians(A, self._empty), Y)
        if is_frame(X) or (is_frame(given) and self._output != "default"):
            fills = dict(zip(self._main, np.where(gaps, A, np.nan).T, strict=True))
            filled = put_numbers(X if self._output == "default" else given, fills)
        else:
            filled = X.copy()
            filled[:, self._main] = A
            filled = filled if self._side else filled.astype(A.dtype, copy=False)
        return self._finished(filled, X)

    def _without_codes(self, X: Table) -> Table:
        if not any(self._codes):
            return X
        gaps = self._gaps(X, range(self.n_features_in_))
        return X.mask(gaps) if is_frame(X) else np.where(gaps, np.nan, X)

    def _checked(self, X: Matrix, reset: bool) -> Table:
        """An array, or a pandas frame if it may have side columns that are not numbers."""
        if self.side_columns is not None and is_frame(X):
            frame = to_pandas(X)
            if not all(dtype.kind in "iuf" for dtype in frame.dtypes):
                validate_data(self, X, reset=reset, skip_check_array=True)
                return frame
        if isinstance(self.missing_values, float) and np.isnan(self.missing_values):
            return validate_data(self, X, reset=reset, **_NUMBERS)
        # A code can be a word or an infinity, so the numbers are checked once the codes are gone.
        X = validate_data(self, X, reset=reset, dtype=None, ensure_all_finite=False)
        if X.dtype == np.float32:
            return X
        return X.astype(np.float64 if X.dtype.kind in "biuf" else object)

    def _matrix(self, X: Table) -> np.ndarray:
        main = X.iloc[:, self._main] if is_frame(X) else X[:, self._main]
        return check_array(main, input_name="X", estimator=self, **_NUMBERS)

    def _find_side_columns(self) -> list[int]:
        given: Any = () if self.side_columns is None else self.side_columns
        given = [given] if isinstance(given, str | Integral) else given
        positions = list(dict.fromkeys(map(self._position, given)))
        if len(positions) == self.n_features_in_:
            raise ValueError("side_columns names every column of X, which leaves none to fill.")
        return positions

    def _position(self, column: str | int) -> int:
        names, count = list(getattr(self, "feature_names_in_", ())), self.n_features_in_
        if isinstance(column, str) and column in names:
            return names.index(column)
        is_position = isinstance(column, Integral) and not isinstance(column, bool)
        if is_position and -count <= column < count:
            return int(column) % count
        known = f"names such as {names[0]!r}" if names else "no names"
        raise ValueError(
            f"side_columns has {column!r}, which is not a column of X. X has {count} columns, "
            f"with {known}; give names, or positions from 0."
        )

    def _side_table(self, X: Matrix, targets: pd.DataFrame | None) -> pd.DataFrame | None:
        parts = [] if targets is None else [targets]
        if self._side:
            columns = pd.DataFrame(X, copy=False).iloc[:, self._side].reset_index(drop=True)
            parts.insert(0, columns.set_axis(self.get_feature_names_out()[self._side], axis=1))
        if not parts:
            return None
        table = pd.concat(parts, axis=1).rename(columns="[{}]".format)
        table.attrs["no ids"] = True  # The user has said that these are features.
        return table

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = bool(self.side_from_y)
        return tags


def _with_medians(A: np.ndarray, columns: Sequence[int]) -> np.ndarray:
    """In the gaps of those of these columns that have values."""
    A = A.copy() if len(columns) else A
    for j in columns:
        if not (gaps := np.isnan(A[:, j])).all():
            A[gaps, j] = np.median(A[~gaps, j])
    return A


def _targets(y: Matrix | None, count: int) -> pd.DataFrame:
    """y as columns of side information: numbers stay numbers, and labels become categories."""
    if y is None:
        raise ValueError(
            "With side_from_y=True, LowRankImputer requires y to be passed, but the target y is "
            "None."
        )
    y = to_pandas(y)
    table = pd.DataFrame(y if isinstance(y, pd.Series | pd.DataFrame) else np.asarray(y))
    if len(table) != count:
        raise ValueError(f"y has {len(table)} rows but X has {count}. Give one for each sample.")
    table = table.reset_index(drop=True).infer_objects()
    table.columns = [f"target {j}" for j in range(table.shape[1])]
    return table.astype({name: "category" for name in table if table[name].dtype.kind == "O"})
