"""A posterior's best guess at each cell: its mean, or its likeliest level."""

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxmc.answers.products import module_for, product_block, product_cells
from jaxmc.bayes.conditionals.vectors import product
from jaxmc.bayes.effects.missing_keys import GroupColumn
from jaxmc.bayes.links import Links
from jaxmc.bayes.posterior import predictive
from jaxmc.bayes.posterior.fields import Means, PosteriorFields
from jaxmc.data.ids import object_array
from jaxmc.data.types import Id, Ids
from jaxmc.runtime.array_types import Either
from jaxmc.runtime.call_context import is_traced
from jaxmc.tables.output import labelled

_PRODUCT_DRAWS = 16  # of a table, side by side in `_product`; each adds a rank's worth of columns


class Expected(PosteriorFields):
    def predict(self, rows: Ids, cols: Ids, *, unknown: str = "error") -> Any:
        """Posterior means by label. A category gives its likeliest level, among objects."""
        values = super().predict(rows, cols, unknown=unknown)
        if is_traced(values) or not any(map(len, self._levels)):
            return values
        return self._as_levels(np.asarray(values), self._positions(rows, cols, unknown)[1])

    def to_dense(self) -> Any:
        dense, about = super().to_dense(), self.description
        if not any(map(len, self._levels)):
            return dense
        values = self._as_levels(self._expected(), np.arange(self.shape[1]))
        if about.backend is None:
            return values
        frame = labelled(values, about.row_labels, about.col_labels, "pandas").infer_objects()
        if about.backend == "pandas":
            return frame
        import polars

        return polars.from_pandas(frame, include_index=not about.row_labels.positional)

    @property
    def _linear(self) -> bool:
        return self.links.curves is None and bool(np.isinf([self.links.low, self.links.high]).all())

    def _delivered(self, values: Either) -> Either:
        """They stay in NumPy's float64, since a device's float32 cannot hold a timestamp."""
        return values

    def _product(self) -> tuple[NDArray, NDArray]:
        left, right = self._side_by_side
        centres = self._with_unknown.centre.astype(self.dtype)
        return left, np.column_stack([right[:, :-1], right[:, -1] + centres])

    def _cells(self, rows: Either, cols: Either, fall_back: bool) -> Either:
        (n, m), links, xp = self.shape, self._with_unknown, module_for(rows, cols)
        i, j = (xp.where((x >= 0) & (x < size), x, size) for x, size in ((rows, n), (cols, m)))
        if links.curves is None:
            centre, low, high = (xp.asarray(x)[j] for x in (links.centre, links.low, links.high))
            return xp.clip(
                centre + product_cells(*self._side_by_side, rows, cols, fall_back), low, high
            )
        found = xp.asarray(self._padded_table)[i, j]
        return found if fall_back else xp.where((i < n) & (j < m), found, np.float32(np.nan))

    def _block(self, rows: NDArray) -> Either:
        if (links := self.links).curves is not None:
            return self._padded_table[rows, :-1]
        found = links.centre + product_block(*self._side_by_side, rows)
        return np.clip(found, links.low, links.high, out=found)

    def _fills(self, rows: NDArray | slice = slice(None)) -> NDArray:
        if self.structure is None:
            return self.links.nearest_codes(self._expected(rows))
        return self._kept(self.links.nearest_codes(self._expected()))[rows]

    def _kept(self, values: NDArray, rng: np.random.Generator | None = None) -> NDArray:
        if self.structure is None or self.description.table is None:
            return values
        return self.structure.kept(self.description.table, values, self._expected(), rng)

    def _exact_at(self, rows: NDArray, cols: NDArray) -> tuple[NDArray, NDArray]:
        """The value of a cell that a group or a relation settles, or else NaN, and its margin."""
        unknown = np.array(np.nan), np.array(0.0)
        return unknown if self.structure is None else self.structure.exact_at(rows, cols)

    def _expected(self, rows: NDArray | slice = slice(None)) -> NDArray:
        """Each cell's mean, or the position of its likeliest level, in float64."""
        links, cols = self.links, np.arange(self.shape[1])
        if links.curves is None:
            return np.asarray(self._dense(np.arange(self.shape[0])[rows]), np.float64)
        table = self._table[rows if self.structure is None else slice(None)]
        values = links.with_levels(links.restored(table[:, links.first], cols), table)
        return values if self.structure is None else self.structure.with_exact(values)[rows]

    def _with_own_draws(
        self,
        found: NDArray,
        rows: NDArray,
        cols: NDArray,
        summary: Callable[..., Any],
        any_shape: bool = True,
    ) -> NDArray:
        """`found`, with a summary of its draws for each cell that is a group, a missing time or
        censored."""
        found = np.array(found)
        for column, label in self._labels.items():
            if (own := (cols == column) & (rows >= 0)).any():
                found[..., own] = summary(label.draws(rows[own]))
        if gaps := self.time_gaps:
            own = (cols == gaps.column) & np.isin(rows, gaps.rows)
            found[..., own] = summary(gaps.draws)[..., np.searchsorted(gaps.rows, rows[own])]
        if self.ranges is None or not (places := self.ranges.find(rows, cols) + 1).any():
            return found
        some = self.ranges.take(places[places > 0] - 1)
        blocks = predictive.censored_draws(self.stack, self.effects, self.links, some, any_shape)
        found[..., places > 0] = np.concatenate(list(map(summary, blocks)), axis=-1)
        return found

    def _as_levels(self, values: NDArray, cols: NDArray) -> Either:
        cols = np.broadcast_to(cols, values.shape)
        named = [j for j in np.unique(cols) if j >= 0 and self._levels[j]]
        result = values.astype(object) if named else values
        for j in named:
            result[cols == j] = object_array(self._levels[j])[values[cols == j].round().astype(int)]
        return result

    @cached_property
    def _levels(self) -> list[tuple[Id, ...]]:
        table = self.description.table
        return [()] * self.shape[1] if table is None else [c.levels or () for c in table.modelled]

    @property
    def _labels(self) -> dict[int, GroupColumn]:
        return {} if self.structure is None else {int(x.column): x for x in self.structure.labels}

    @cached_property
    def _with_unknown(self) -> Links:
        return self.links.with_typical_column()

    @cached_property
    def _table(self) -> NDArray:
        links, gaps, mean = self.links, self.time_gaps, partial(np.mean, axis=0)
        table = predictive.table_means(self.stack, self.effects, links)
        cells = [self.ranges[:2]] if self.ranges else []
        cells += [(gaps.rows, np.full(len(gaps.rows), gaps.column))] if gaps else []
        for rows, cols in cells:
            means = self._with_own_draws(np.zeros(len(rows)), rows, cols, mean, any_shape=False)
            table[rows, links.first[cols]] = links.standard(means, cols)
        return table

    @cached_property
    def _padded_table(self) -> NDArray:
        return np.pad(self._expected(), (0, 1), "mean")

    @cached_property
    def _side_by_side(self) -> tuple[NDArray, NDArray]:
        """The means less each column's centre, as one product. A last, typical row on each side
        stands for an unknown id."""
        if self.means is not None:
            means = self.means
        else:
            step = math.ceil(len(self.stack.rows) / _PRODUCT_DRAWS)
            means = Means(self.stack.rows[::step], self.stack.cols[::step])
        one_row = (0, 1), (0, 0)
        one_more = (0, 0), *one_row
        rows = np.pad(means.rows, one_more, "mean")
        cols = np.pad(means.cols[:, self.links.first], one_more, "mean")
        left, right = (np.hstack(list(x)) for x in product(rows, cols))
        links, right = self._with_unknown, right / len(rows)
        if self.effects:
            added = np.sum([values.mean(axis=0)[node] for values, node in self.effects], axis=0)
            left = np.hstack([np.pad(added[:, self.links.first], one_row, "mean"), left])
            right = np.hstack([np.pad(np.eye(self.shape[1]), one_row, "mean"), right])
        right = right * links.scale[:, None]
        return left.astype(self.dtype), right.astype(self.dtype)
