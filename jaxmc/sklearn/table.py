"""An imputer for tables of mixed columns, on the sampler."""

from typing import Any, Self, cast

import numpy as np
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from jaxmc.bayes.calls import sample_table
from jaxmc.bayes.completing import warn_if_no_better
from jaxmc.bayes.posterior.forgetting import without_rows
from jaxmc.data.frames import is_frame
from jaxmc.data.types import Bounds, Censored, Codes, Groups, Kinds, Matrix, Time
from jaxmc.sklearn.base import Imputer, Seed, Table
from jaxmc.tables import read_table, write_table
from jaxmc.tables.gaps import empty_columns, empty_names
from jaxmc.tables.schema import TableSchema
from jaxmc.tables.warnings import warn_of_empty
from jaxmc.tables.writing import find_gaps


class TableImputer(Imputer):
    """Fill the gaps of a table of numbers and categories, as `jaxmc.complete` does.

    The output has the type, the columns and the dtypes of the input, and only gaps change. A
    row is filled from its own values and the effects of its groups and time, so `fit_transform(X)`
    equals `fit(X).transform(X)`. Rows in a new group, or at new times, also inform each other.

    A level that `fit` did not see stays as it is: it is a new group in a column of groups, and
    unknown elsewhere. Random fills are corrected as those of `impute` are, if the call has at
    least half as many rows as `fit` had.

    Args:
        kinds, bounds, groups, time, censored, draws: As in `jaxmc.complete`.
        missing_values: What marks a gap beside NaN: a code, a list, or `{column: codes}`.
        sample_posterior: Fill with a random draw, noise included, in place of the best guess.
            Each call of `transform` makes a new draw.
        add_indicator: Append a column of 0 and 1 for each column that had gaps in `fit`.
        random_state: Fixes the sampler and the draws.

    Attributes:
        posterior_: The `jaxmc.Posterior`, without the rows of the fit.
        schema_: What each column was taken for.
    """

    def __init__(
        self,
        *,
        kinds: Kinds = None,
        bounds: Bounds = None,
        missing_values: Codes = np.nan,
        groups: Groups = None,
        time: Time = None,
        censored: Censored = None,
        draws: int | None = None,
        sample_posterior: bool = False,
        add_indicator: bool = False,
        random_state: Seed = 0,
    ) -> None:
        self.kinds = kinds
        self.bounds = bounds
        self.missing_values = missing_values
        self.groups = groups
        self.time = time
        self.censored = censored
        self.draws = draws
        self.sample_posterior = sample_posterior
        self.add_indicator = add_indicator
        self.random_state = random_state

    def fit(self, X: Matrix, y: Matrix | None = None) -> Self:
        """Learn the model. `y` is ignored."""
        X, seed = self._checked(X, reset=True), self._seed()
        table = read_table(
            X,
            kinds=self.kinds,
            bounds=self.bounds,
            missing_values=self.missing_values,
            groups=self.groups,
            time=self.time,
            censored=self.censored,
        )
        self._codes, self._empty = table.schema.missing_values, empty_columns(table)
        self._fit_indicator(X)
        warn_of_empty(
            "column",
            empty_names(table),
            "filled, if numeric, with the median in each call or else zero",
        )
        posterior = sample_table(table, draws=self.draws, seed=seed, progress=False)
        self.posterior_ = without_rows(posterior)
        self._seeds = np.random.default_rng(seed)
        warn_if_no_better(self.posterior_.validation)
        return self

    @property
    def schema_(self) -> TableSchema:
        return cast(TableSchema, self.posterior_.description.table)

    def transform(self, X: Matrix) -> Any:
        """X with its gaps filled. Ids, free text and dates pass through."""
        check_is_fitted(self, "posterior_")
        X = self._checked(X, reset=False)
        filled = write_table(X, self.schema_, self._for_empty_columns(X))
        if find_gaps(filled, self.schema_).any():
            filled = self._fill(filled)
        else:
            self.posterior_._read_new(X)  # A code would be a gap.
        return self._finished(filled, X)

    def _for_empty_columns(self, X: Table) -> np.ndarray:
        """Later steps cannot take NaN, and the fit knows nothing of a column that was empty. Its
        gaps get the median of its values in X, or zero if it is still empty."""
        fills = np.full(len(self._empty), np.nan)
        if np.any(self._empty):
            entries = self.posterior_._read(X)[0]
            for j in np.flatnonzero(self._empty):
                fills[j] = np.median(own) if len(own := entries.values[entries.cols == j]) else 0
        return np.broadcast_to(fills, (len(X), len(fills)))

    def _fill(self, X: Matrix) -> Table:
        if not self.sample_posterior:
            return self.posterior_.transform(X)
        return self.posterior_._impute_new(X, None, int(self._seeds.integers(2**31 - 1)))

    def _checked(self, X: Matrix, reset: bool) -> Table:
        """A frame as it is, and anything else as an array."""
        if is_frame(X):
            return validate_data(self, X, reset=reset, skip_check_array=True)
        if isinstance(X, list | tuple) and np.asarray(X).dtype.kind == "U":
            X = np.array(X, dtype=object)  # NumPy would spell the numbers beside the text.
        array = validate_data(self, X, reset=reset, dtype=None, ensure_all_finite=False)
        return X if isinstance(X, np.ma.MaskedArray) else array

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.string = True
        tags.non_deterministic = bool(self.sample_posterior)
        return tags
