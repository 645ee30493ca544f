"""How sure a posterior is of each cell: its spread, intervals and the chances of levels."""

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxmc.bayes.posterior import predictive
from jaxmc.bayes.posterior.expected import Expected
from jaxmc.bayes.posterior.intervals import check_level
from jaxmc.data.ids import object_array, show
from jaxmc.data.labels import Labels
from jaxmc.data.types import Id, Ids
from jaxmc.runtime.call_context import choose_device, own_call
from jaxmc.tables.output import labelled


class Uncertainty(Expected):
    def std(self, rows: Ids, cols: Ids, *, unknown: str = "error") -> NDArray:
        """The standard deviation of a new observation of each cell, of weight one."""
        rows, cols = self._positions(rows, cols, unknown)
        cells, flat = self._predictive(rows, cols)
        found = predictive.standard_deviation(cells, self._with_unknown, flat)
        found = self._with_own_draws(found, np.ravel(rows), np.ravel(cols), partial(np.std, axis=0))
        exact, margins = self._exact_at(rows, cols)
        return np.where(np.isnan(exact), found.reshape(rows.shape), margins / 3**0.5)

    def interval(
        self, rows: Ids, cols: Ids, level: float = 0.9, *, unknown: str = "error"
    ) -> tuple[Any, Any]:
        """(low, high) that hold a new observation of each cell with probability `level`.

        Where single values have a probability of their own, as on a scale from 1 to 5, the ends
        are those that come nearest to `level`.
        """
        rows, cols = self._positions(rows, cols, unknown)
        low, high = (self._as_levels(x, cols) for x in self._interval_at(rows, cols, level))
        return low, high

    def probabilities(self, column: Id) -> Any:
        """For a category, an ordinal or a boolean: a row for each row, a column for each level.

        They are the model's, so for a cell that was observed they need not be zero and one.
        """
        about = self.description
        j = int(about.col_labels.positions(column, "column"))
        if not (levels := self._levels[j]):
            raise ValueError(
                f"Column {column!r} holds numbers, which have no levels. Use interval, or sample "
                f'with kinds={{{column!r}: "category"}}.'
            )
        names = Labels(object_array(levels))
        return labelled(self._chances(j), about.row_labels, names, about.backend)

    def _chances(self, j: int) -> NDArray:
        links, levels = self.links, self._levels[j]
        if label := self._labels.get(j):
            chances = np.zeros((self.shape[0], len(levels)))
            np.add.at(chances, (np.arange(len(chances))[:, None], label.groups), label.chances)
        elif links.levels[j]:
            chances = self._table[:, links.first[j] :][:, : len(levels)]
        else:
            chances = self._ordered_chances(j, len(levels))
        exact = self._exact_at(np.arange(len(chances))[:, None], np.array(j))[0]
        chances = np.where(np.isnan(exact), chances, exact == np.arange(len(levels)))
        return chances / chances.sum(axis=1, keepdims=True)

    def _interval_at(self, rows: NDArray, cols: NDArray, level: float) -> tuple[NDArray, NDArray]:
        level = check_level(level)
        cells, flat = self._predictive(rows, cols)
        ends = np.array(predictive.central_interval(cells, self._with_unknown, flat, level))
        tails = partial(np.quantile, q=[(1 - level) / 2, (1 + level) / 2], axis=0)
        ends = self._with_own_draws(ends, np.ravel(rows), np.ravel(cols), tails)
        ends = np.where(self._with_unknown.whole[flat], np.round(ends), ends)
        (exact, margins), links = self._exact_at(rows, cols), self._with_unknown
        settled = (
            np.clip(x, links.low[cols], links.high[cols])
            for x in (exact - margins, exact + margins)
        )
        low, high = (
            np.where(np.isnan(exact), x.reshape(np.shape(rows)), y)
            for x, y in zip(ends, settled, strict=True)
        )
        return low, high

    @own_call()
    def _predictive(self, rows: NDArray, cols: NDArray) -> tuple[predictive.Predictive, NDArray]:
        rows, cols = np.ravel(rows), np.ravel(cols)
        groups = [j for j in self._labels if len(self._levels[j]) > 2]
        if (unordered := (self._with_unknown.levels[cols] > 0) | np.isin(cols, groups)).any():
            raise ValueError(
                f"Column {show(self.col_labels[np.unique(cols[unordered])])} holds categories, "
                "which have no spread. Use probabilities."
            )
        choose_device(len(rows), 0, self.stack.rows.shape[-1])
        cells = predictive.predictive(
            self.stack, self.effects, rows, np.append(self.links.first, np.int32(-1))[cols]
        )
        # A discrete column's latent means grow with its spread, so both must be of the same draws.
        about, links = self.description, self._with_unknown
        share = about.settled_spread * (about.validation.narrowing if about.validation else 1)
        spread = cells.spread * (
            share if links.curves is None else np.where(links.discrete[cols], 1, share)
        )
        return cells._replace(spread=spread), cols % (self.shape[1] + 1)

    def _ordered_chances(self, j: int, count: int) -> NDArray:
        n = self.shape[0]
        cells = self._predictive(np.arange(n), np.full(n, j))[0]
        if not self.links.scale[j]:
            return np.tile(np.arange(count) == round(self.links.centre[j]), (n, 1)).astype(float)
        edges = self.links.limits(np.arange(count - 1) + 0.5, j)
        below = [cells.below(np.full(n, x)) for x in np.where(np.isinf(edges[0]), *edges)]
        return np.diff(np.array([np.zeros(n), *below, np.ones(n)]), axis=0).T
