"""From a table to its completion."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from jaxmc.core.observed import Observed
from jaxmc.core.settings import check_count
from jaxmc.data.arrays import is_number
from jaxmc.data.frames import backend_of
from jaxmc.data.ids import object_array
from jaxmc.data.labels import Labels
from jaxmc.data.messages import warn
from jaxmc.data.tables import Table, TableSchema, read_table, warn_about, write_table
from jaxmc.data.tables.gaps import gaps_to_fill
from jaxmc.data.tables.writing import valid_values
from jaxmc.sampling.calls import sample_table

__all__ = ["Completion", "complete", "prepare"]
_ORDERED = ("number", "integer", "ordinal")


@dataclass(frozen=True, eq=False)
class Completion:
    """What `prepare` found out about a table."""

    table: Any = field(repr=False)
    schema: TableSchema
    """What each column was taken for."""
    posterior: Any
    """The `Posterior`, or None if there was nothing to fill."""
    gaps: np.ndarray = field(repr=False)
    """The cells that get filled, as a mask of shape [rows, modelled columns]."""
    seed: int = 0

    @property
    def gaps_filled(self) -> int:
        """How many cells get a value."""
        return int(np.count_nonzero(self.gaps))

    @property
    def validation(self) -> Any:
        """The error on held-out cells beside that of column means, or None if none were held."""
        return None if self.posterior is None else self.posterior.validation

    def filled(self) -> Any:
        """The table, with the best guess in each gap."""
        return self._written(self._fills)

    def imputations(self, n: int = 5) -> list[Any]:
        """`n` copies of the table, each filled from one draw with its noise, for Rubin's rules."""
        n = check_count("n", n)
        if self.posterior is None:
            return [self.filled() for _ in range(n)]
        return [self._written(draw) for draw in self.posterior._imputations(n, self.seed)]

    def intervals(self, level: float = 0.9) -> Any:
        """A pandas frame with a line for each filled number or ordinal, in the table's order.

        Its columns are "row" (a position), "column", "value", "low" and "high".
        """
        import pandas as pd

        if not (is_number(level) and 0 < level < 1):
            raise ValueError(f"level must be between 0 and 1, such as 0.9, but is {level!r}.")
        columns = self.schema.modelled
        rows, cols = np.nonzero(self.gaps & [column.kind in _ORDERED for column in columns])
        value = self._fills[rows, cols]
        low, high = self.posterior._interval_at(rows, cols, level) if rows.size else (value, value)
        # The mean of a very skewed distribution can lie outside a narrow central interval.
        numbers = np.stack([value, np.minimum(low, value), np.maximum(high, value)], axis=1)
        used = np.unique(cols)
        has_words = any(not is_number(x) for j in used for x in columns[j].levels)
        cells = np.empty(numbers.shape, object if has_words else np.float64)
        for j in used:
            cells[cols == j] = valid_values(columns[j], numbers[cols == j])
        names = object_array(column.name for column in columns)[cols]
        parts = dict(zip(("value", "low", "high"), cells.T, strict=True))
        return pd.DataFrame({"row": rows, "column": names, **parts}).infer_objects()

    @cached_property
    def _fills(self) -> np.ndarray:
        if self.posterior is None:
            return np.full(self.gaps.shape, np.nan)
        return np.asarray(self.posterior._fills())

    def _written(self, values: np.ndarray) -> Any:
        values = np.where(self.gaps, values, np.nan)
        return write_table(self.table, self.schema, values)


def complete(
    table: Any,
    Y: Any = None,
    *,
    kinds: Any = None,
    bounds: Any = None,
    missing_values: Any = None,
    seed: int = 0,
    progress: bool | None = None,
) -> Any:
    """A copy of a table with its gaps filled, each by a value that is valid in its column.

    The type, dtypes, index, order and observed cells stay as they are. Ids, free text and dates
    pass through. A row or a column with no value stays empty, unless Y describes the row.

    Args:
        table: A pandas or Polars frame, an array or a list of rows.
        Y: Side information about the rows, matched to them as in `fit`.
        kinds: `{column: kind}` where the guess is wrong, or one kind for all columns: "number",
            "integer", "ordinal", "category", "boolean" or "skip". A list of levels, lowest
            first, makes an ordinal.
        bounds: `(low, high)` for all numbers, or `{column: (low, high)}`. None is no limit.
        missing_values: Codes that mean a gap, such as `[-999]`, or `{column: codes}`.
        seed: Fixes the sampler's random numbers.
        progress: Whether to show a progress bar, as in `fit`.
    """
    options = {"kinds": kinds, "bounds": bounds, "missing_values": missing_values}
    return prepare(table, Y, seed=seed, progress=progress, **options).filled()


def prepare(
    table: Any,
    Y: Any = None,
    *,
    kinds: Any = None,
    bounds: Any = None,
    missing_values: Any = None,
    seed: int = 0,
    progress: bool | None = None,
) -> Completion:
    """Do the work of `complete`, and keep what else it found: intervals, draws and its error."""
    if isinstance(table, Observed):
        raise TypeError(
            "complete takes a frame or an array, and an Observed is neither. Call "
            "jaxmc.sample(observed).to_dense() for every cell, or .predict for some."
        )
    seed = check_count("seed", seed, 0)
    read = read_table(table, kinds=kinds, bounds=bounds, missing_values=missing_values)
    if _share_positions(table, read.entries.row_labels, Y):
        entries = replace(read.entries, row_labels=Labels.range(len(table)))
        read, Y = read._replace(entries=entries), Y.reset_index(drop=True)
    gaps = gaps_to_fill(table, read, Y)
    return Completion(table, read.schema, _sample(read, Y, gaps, seed, progress), gaps, seed)


def _share_positions(table: Any, labels: Labels, Y: Any) -> bool:
    """Whether two pandas objects line up by position, where their ids could not match them."""
    if backend_of(table) != "pandas" or backend_of(Y) != "pandas":
        return False
    if labels.name is not None and labels.name in [*getattr(Y, "columns", ()), *Y.index.names]:
        return False
    return labels.positional or table.index.equals(Y.index) and labels.name in list(table.columns)


def _sample(table: Table, Y: Any, gaps: np.ndarray, seed: int, progress: bool | None) -> Any:
    if not gaps.any():
        warn_about(table)
        return None
    posterior = sample_table(table, Y, seed=seed, progress=progress)
    warn_if_no_better(posterior.validation)
    return posterior


def warn_if_no_better(validation: Any) -> None:
    """Warn unless the numbers or the categories beat their baseline by more than chance does."""
    if validation is None:
        return
    rmse, missed = validation.rmse, validation.missed
    if rmse < 0.98 * validation.baseline_rmse or missed < 0.9 * validation.baseline_missed:
        return
    found = []
    if validation.baseline_rmse > 0:
        found += [
            f"an RMSE of {rmse:.2f} standard deviations against {validation.baseline_rmse:.2f}"
        ]
    if validation.baseline_missed > 0:
        found += [f"{missed:.0%} of categories missed against {validation.baseline_missed:.0%}"]
    if found:
        warn(
            f"The fills are no better than column means: on held-out cells, {' and '.join(found)}. "
            "The columns say little about each other. Add related columns, or side information."
        )
