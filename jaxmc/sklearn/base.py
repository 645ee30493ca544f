"""What the imputers share: codes for gaps, indicators of gaps, names and seeds."""

from collections.abc import Iterable, Sequence
from numbers import Integral
from typing import Any, TypeAlias

import numpy as np
from sklearn import get_config
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
from sklearn.utils import Tags, check_random_state

from jaxmc.data.columns.cells import Cells
from jaxmc.data.frames import backend_of, to_pandas
from jaxmc.data.ids import show
from jaxmc.data.types import Codes, DataFrame, Id, Matrix
from jaxmc.migrations.pickles import upgrade_imputer
from jaxmc.runtime.arguments import check_count
from jaxmc.tables.options import column_codes
from jaxmc.tables.series import TableSeries

Table: TypeAlias = DataFrame  # or an array; scikit-learn has checked it
Seed = int | np.random.RandomState | None


class Imputer(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):
    """The base of `LowRankImputer` and `TableImputer`."""

    missing_values: Codes
    add_indicator: bool
    _codes: tuple[tuple[Id, ...], ...]
    _indicated: tuple[int, ...]
    random_state: Seed

    def get_feature_names_out(self, input_features: Sequence[str] | None = None) -> np.ndarray:
        """The names of the input's columns, then those of the indicators."""
        names = super().get_feature_names_out(input_features)
        return np.array(
            [*names, *(f"missingindicator_{names[j]}" for j in self._indicated)], object
        )

    def _input_names(self) -> list[Id]:
        return list(getattr(self, "feature_names_in_", range(self.n_features_in_)))

    def _given_codes(self) -> tuple[tuple[Id, ...], ...]:
        return tuple(column_codes(self.missing_values, self._input_names()))

    def _gaps(self, X: Matrix, positions: Iterable[int]) -> np.ndarray:
        """Which cells of these columns are gaps or hold a code for one."""
        source = TableSeries(X)
        cells = {j: Cells(source.series(j), self._codes[j]) for j in positions}
        found = (own.without_gap_words if own.holds_amounts else own for own in cells.values())
        return np.column_stack([own.gaps for own in found])

    def _fit_indicator(self, X: Matrix) -> None:
        if not isinstance(self.add_indicator, bool | np.bool_):
            raise TypeError(f"add_indicator must be True or False, but is {self.add_indicator!r}.")
        self._indicated = ()
        if self.add_indicator:
            gaps = self._gaps(X, range(self.n_features_in_))
            self._indicated = tuple(np.flatnonzero(gaps.any(axis=0)).tolist())
        names = list(map(str, self._input_names()))
        indicators = (f"missingindicator_{names[j]}" for j in self._indicated)
        if taken := [name for name in indicators if name in names]:
            raise ValueError(
                f"X already has the column {show(taken)}, which add_indicator would add. Rename "
                "or drop it, or pass add_indicator=False."
            )

    @property
    def _output(self) -> str:
        """What `set_output` asks for: "default", "pandas" or "polars"."""
        own = getattr(self, "_sklearn_output_config", {})
        return own.get("transform", get_config()["transform_output"])

    def _finished(self, filled: Table, X: Table) -> Table:
        """scikit-learn would take a frame to the other library through an array of objects."""
        filled = self._with_indicator(filled, X)
        if (backend_of(filled), self._output) == ("pandas", "polars"):
            import polars

            return polars.from_pandas(filled)
        return to_pandas(filled) if self._output == "pandas" else filled

    def _with_indicator(self, filled: Table, X: Table) -> Table:
        """`filled`, and after it a column of 0 and 1 for each column that had gaps in `fit`."""
        if not self._indicated:
            return filled
        gaps = self._gaps(X, self._indicated).astype(np.uint8)
        if backend_of(filled) is None:
            return np.hstack([filled, gaps])
        names = self.get_feature_names_out()[self.n_features_in_ :]
        columns = dict(zip(names, gaps.T, strict=True))
        if backend_of(filled) == "polars":
            return filled.with_columns(**columns)
        named = filled.set_axis(self.get_feature_names_out()[: filled.shape[1]], axis=1)
        return named.assign(**columns)

    def _seed(self) -> int:
        if isinstance(self.random_state, Integral):
            return check_count("random_state", self.random_state, 0)
        return int(check_random_state(self.random_state).randint(2**31 - 1))

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(upgrade_imputer(state))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
