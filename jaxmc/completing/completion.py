"""A table, its gaps, and the posterior that fills them."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from jaxmc.data.arrays import is_number
from jaxmc.data.ids import object_array
from jaxmc.data.tables import TableSchema, write_table
from jaxmc.data.tables.writing import valid_values
from jaxmc.inputs.settings import check_count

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
