"""`Posterior`: a stack of small models, and the answers that only a stack can give."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from itertools import compress
from typing import Any, ClassVar

import jax
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jaxmc.answers.placing import place_columns, place_rows, read_entries
from jaxmc.answers.products import module_for
from jaxmc.core.archive import Arrays
from jaxmc.core.axes import Either
from jaxmc.core.compiling import is_traced, own_mesh
from jaxmc.core.observed import Input, Observed
from jaxmc.core.settings import check_count
from jaxmc.data.columns import Column
from jaxmc.data.ids import object_array, plain, show
from jaxmc.data.labels import Labels
from jaxmc.data.output import check_dense, labelled
from jaxmc.data.sparse import is_sparse
from jaxmc.data.tables import Table, TableSchema, read_table, write_table
from jaxmc.data.tables.gaps import without_codes
from jaxmc.data.tables.ranges import Ranges
from jaxmc.data.tables.relations import describe
from jaxmc.data.tables.schema import ROW_ORDER
from jaxmc.data.tables.writing import find_gaps
from jaxmc.data.triplets import Triplets
from jaxmc.data.types import DataFrame, Id, Ids, Json, Matrix
from jaxmc.sampling import parts, predictive
from jaxmc.sampling.imputing import imputations
from jaxmc.sampling.intervals import check_level, interval_frame
from jaxmc.sampling.lines import product
from jaxmc.sampling.links import Links
from jaxmc.sampling.new_rows import with_new_rows
from jaxmc.sampling.parts import Diagnostics, HeldOut, Means, PosteriorFields
from jaxmc.sampling.structure import Label

_PRODUCT_DRAWS = 16  # of a table, side by side in `_product`; each adds a rank's worth of columns


@dataclass(frozen=True, eq=False, repr=False)
class Posterior(PosteriorFields):
    """Draws from the posterior, from `jaxmc.sample`. Its predictions are posterior means."""

    _FORMAT: ClassVar = "posterior", parts.VERSION

    @property
    def diagnostics(self) -> Diagnostics:
        return self.description.diagnostics

    @property
    def validation(self) -> HeldOut | None:
        """For a table, the error of a short first run on cells that it did not see."""
        return self.description.validation

    @property
    def rank(self) -> int:
        return self.diagnostics.rank

    @property
    def is_table(self) -> bool:
        """Whether A was sampled as a table, with a latent value for each cell, or as a matrix."""
        return self.means is None

    @cached_property
    def columns(self) -> tuple[Column, ...]:
        """What each column of A was taken for, with those that were skipped."""
        if self.description.table is not None:
            return self.description.table.columns
        links = self.links
        kinds = np.where(links.whole, "integer", "number").tolist()
        bounds = zip(links.low.tolist(), links.high.tolist(), strict=True)
        parts = zip(map(plain, self.col_labels), kinds, bounds, strict=True)
        return tuple(Column(name, kind, bounds=limits) for name, kind, limits in parts)

    @property
    def groups(self) -> tuple[Id, ...]:
        """The columns and index levels that were taken to say which rows belong together."""
        table = self.description.table
        return () if table is None else tuple(key.title for key in table.groups)

    @property
    def time(self) -> Id:
        """The column or index level that orders the rows; True for their own order, or None."""
        key = self.description.table and self.description.table.time
        return key and (key == ROW_ORDER or key.title)

    @property
    def relations(self) -> tuple[str, ...]:
        """What was found to hold exactly, and is kept in fills and draws: "total = a + b"."""
        table, structure = self.description.table, self.structure
        if table is None or structure is None:
            return ()
        found = [describe(relation, table.modelled) for relation in table.relations]
        for column, groups in structure.traits:
            names = " and ".join(map(str, compress(self.groups, groups)))
            found.append(f"{table.modelled[column].name} is fixed within {names}")
        return tuple(found)

    def gaps(self, A: Matrix | Observed) -> NDArray:
        """The cells that `complete` fills: a mask with A's rows and the columns of `col_labels`."""
        if (schema := self._schema_for(A)) is not None:
            return find_gaps(A, schema)
        given = self._read(A)[0]
        check_dense(shape := (given.shape[0], self.shape[1]), "The mask of gaps")
        cols = place_columns(given.col_labels, self.description.col_labels)
        gaps = np.zeros(shape, bool)
        gaps[:, cols] = True
        gaps[given.rows, cols[given.cols]] = False
        return gaps

    def intervals(self, A: Matrix | Observed, level: float = 0.9) -> DataFrame:
        """A pandas frame with a line for each number or ordinal that `complete` fills in A.

        Its columns are "row" (a position in A), "column", "value", "low" and "high".
        """
        rows = place_rows(self._read(A)[0].row_labels, self.description.row_labels)
        modelled = [column for column in self.columns if column.kind != "skip"]
        return interval_frame(self, modelled, rows, self.gaps(A), level)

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

    def complete(self, A: Input) -> Any:
        """A with valid values in its gaps and its observed cells untouched, in its own type."""
        given = self._read(A)[0]
        rows = place_rows(given.row_labels, self.description.row_labels)
        return self._write(A, given, self._fills(rows))

    def transform(self, A_new: Input, Y_new: Matrix | None = None) -> Any:
        """`complete` for rows that the chains did not see. A row may have no entries, or no Y."""
        given, table = self._read(A_new)
        return self._write(A_new, given, self._for_rows(given, Y_new, table)._fills())

    def impute(self, A: Input, n: int = 5, seed: int = 0) -> list[Any]:
        """n completed copies of A, each from one draw with its noise, for `jaxmc.pool`.

        In a table the draws are freed of the prior's shrinkage, by regressions on the rows of A.
        """
        given, table = self._read(A)
        rows = place_rows(given.row_labels, self.description.row_labels)
        copies = self._imputations(given, table and table.ranges, rows, n, seed)
        return [self._write(A, given, values[rows]) for values in copies]

    def std(self, rows: Ids, cols: Ids, *, unknown: str = "error") -> Array:
        """The standard deviation of a new observation of each cell, of weight one."""
        rows, cols = self._positions(rows, cols, unknown)
        cells, flat = self._predictive(rows, cols)
        found = predictive.standard_deviation(cells, self._with_unknown, flat)
        found = self._with_censored(found, np.ravel(rows), np.ravel(cols), partial(np.std, axis=0))
        is_open = np.isnan(self._exact_at(rows, cols))
        return self._on_device(found.reshape(rows.shape) * is_open)

    def interval(
        self, rows: Ids, cols: Ids, level: float = 0.9, *, unknown: str = "error"
    ) -> tuple[Any, Any]:
        """(low, high) that hold a new observation of each cell with probability `level`."""
        rows, cols = self._positions(rows, cols, unknown)
        low, high = (
            self._as_levels(x, cols) if any(map(len, self._levels)) else self._on_device(x)
            for x in self._interval_at(rows, cols, level)
        )
        return low, high

    def probabilities(self, column: Id) -> Any:
        """For a category, an ordinal or a boolean: a row for each row, a column for each level.

        They are the model's, so for a cell that was observed they need not be zero and one.
        """
        about, links = self.description, self.links
        j = int(about.col_labels.positions(column, "column"))
        if not (levels := self._levels[j]):
            raise ValueError(
                f"Column {column!r} holds numbers, which have no levels. Use interval, or sample "
                f'with kinds={{{column!r}: "category"}}.'
            )
        if label := self._labels.get(j):
            chances = np.zeros((self.shape[0], len(levels)))
            np.add.at(chances, (np.arange(len(chances))[:, None], label.groups), label.chances)
        elif links.levels[j]:
            chances = self._table[:, links.first[j] :][:, : len(levels)]
        else:
            chances = self._ordered_chances(j, len(levels))
        exact = self._exact_at(np.arange(len(chances))[:, None], np.array(j))
        chances = np.where(np.isnan(exact), chances, exact == np.arange(len(levels)))
        chances = chances / chances.sum(axis=1, keepdims=True)
        return labelled(chances, about.row_labels, Labels(object_array(levels)), about.backend)

    # What `Answers` asks for.

    @property
    def _linear(self) -> bool:
        return self.links.curves is None and bool(np.isinf([self.links.low, self.links.high]).all())

    def _product(self) -> tuple[NDArray, NDArray]:
        return self._side_by_side

    def _cells(self, rows: Either, cols: Either, fall_back: bool) -> Either:
        (n, m), links, xp = self.shape, self._with_unknown, module_for(rows, cols)
        if self._linear:
            return super()._cells(rows, cols, fall_back)
        i, j = (xp.where((x >= 0) & (x < size), x, size) for x, size in ((rows, n), (cols, m)))
        if links.curves is None:
            low, high = (xp.asarray(x, self.dtype)[j] for x in (links.low, links.high))
            return xp.clip(super()._cells(rows, cols, fall_back), low, high)
        found = xp.asarray(self._padded_table)[i, j]
        return found if fall_back else xp.where((i < n) & (j < m), found, np.float32(np.nan))

    def _block(self, rows: NDArray) -> Either:
        if self.links.curves is not None:
            return self._padded_table[rows, :-1]
        low, high = (x.astype(self.dtype) for x in (self.links.low, self.links.high))
        return super()._block(rows) if self._linear else np.clip(super()._block(rows), low, high)

    @own_mesh()
    def _for_rows(
        self,
        given: Triplets,
        Y: Matrix | None,
        table: Table | None = None,
        seed: int | None = None,
    ) -> "Posterior":
        return with_new_rows(self, given, Y, table, seed)

    def _contents(self) -> tuple[Json, Arrays]:
        return parts.pack(self)

    # By position, for `jaxmc.complete` and the imputer too.

    def _fills(self, rows: NDArray | slice = slice(None)) -> NDArray:
        if self.structure is None:
            return self.links.nearest_codes(self._expected(rows))
        return self._kept(self.links.nearest_codes(self._expected()))[rows]

    def _kept(self, values: NDArray, rng: np.random.Generator | None = None) -> NDArray:
        if self.structure is None or self.description.table is None:
            return values
        return self.structure.kept(self.description.table, values, self._expected(), rng)

    def _exact_at(self, rows: NDArray, cols: NDArray) -> NDArray:
        """The value of a cell that a group or a relation settles, and otherwise NaN."""
        return np.array(np.nan) if self.structure is None else self.structure.exact_at(rows, cols)

    def _expected(self, rows: NDArray | slice = slice(None)) -> NDArray:
        """Each cell's mean, or the position of its likeliest level, in float64."""
        links, cols = self.links, np.arange(self.shape[1])
        if links.curves is None:
            return np.asarray(self._dense(np.arange(self.shape[0])[rows]), np.float64)
        table = self._table[rows if self.structure is None else slice(None)]
        values = links.with_levels(links.restored(table[:, links.first], cols), table)
        return values if self.structure is None else self.structure.with_exact(values)[rows]

    def _imputations(
        self,
        given: Triplets,
        ranges: Ranges | None,
        rows: NDArray,
        n: int,
        seed: int,
        correct: bool = True,
    ) -> Iterator[NDArray]:
        n, rng = check_count("n", n), np.random.default_rng(check_count("seed", seed, 0))
        check_dense((self.shape[0], n * self.shape[1]), f"{n} completed copies")
        return (self._kept(x, rng) for x in imputations(self, given, ranges, rows, n, correct, rng))

    def _impute_new(self, A: Input, Y: Matrix | None, seed: int) -> Matrix:
        """Slopes from a few rows would add more noise than they take bias away."""
        given, table = self._read(A)
        settled = jax.tree.map(lambda x: x[: self.description.settled], self.stack)
        new, n = replace(self, stack=settled)._for_rows(given, Y, table, seed), given.shape[0]
        is_many = 2 * n >= self.shape[0]
        (values,) = new._imputations(given, new.ranges, np.arange(n), 1, seed, correct=is_many)
        return self._write(A, given, values)

    def _with_censored(
        self, found: NDArray, rows: NDArray, cols: NDArray, summary: Callable[..., Any]
    ) -> NDArray:
        """`found`, with a summary of its draws for each cell that is censored."""
        if self.ranges is None or not (places := self.ranges.find(rows, cols) + 1).any():
            return found
        some = self.ranges.take(places[places > 0] - 1)
        blocks = predictive.censored_draws(self.stack, self.effects, self.links, some)
        found = np.array(found)
        found[..., places > 0] = np.concatenate(list(map(summary, blocks)), axis=-1)
        return found

    def _interval_at(self, rows: NDArray, cols: NDArray, level: float) -> tuple[NDArray, NDArray]:
        level = check_level(level)
        cells, flat = self._predictive(rows, cols)
        ends = np.array(predictive.central_interval(cells, self._with_unknown, flat, level))
        tails = partial(np.quantile, q=[(1 - level) / 2, (1 + level) / 2], axis=0)
        ends = self._with_censored(ends, np.ravel(rows), np.ravel(cols), tails)
        ends = np.where(self._with_unknown.whole[flat], np.round(ends), ends)
        exact = self._exact_at(rows, cols)
        low, high = (np.where(np.isnan(exact), x.reshape(np.shape(rows)), exact) for x in ends)
        return low, high

    @own_mesh()
    def _predictive(self, rows: NDArray, cols: NDArray) -> tuple[predictive.Predictive, NDArray]:
        rows, cols = np.ravel(rows), np.ravel(cols)
        groups = [j for j in self._labels if len(self._levels[j]) > 2]
        if (unordered := (self._with_unknown.levels[cols] > 0) | np.isin(cols, groups)).any():
            raise ValueError(
                f"Column {show(self.col_labels[np.unique(cols[unordered])])} holds categories, "
                "which have no spread. Use probabilities."
            )
        cells = predictive.predictive(
            self.stack, self.effects, rows, np.append(self.links.first, -1)[cols]
        )
        spread = self.description.settled_spread * cells.spread
        if self.validation is not None:
            spread *= np.where(self._with_unknown.discrete[cols], 1, self.validation.narrowing)
        return cells._replace(spread=spread), cols % (self.shape[1] + 1)

    def _ordered_chances(self, j: int, count: int) -> NDArray:
        n = self.shape[0]
        cells = self._predictive(np.arange(n), np.full(n, j))[0]
        if not self.links.scale[j]:
            return np.tile(np.arange(count) == round(self.links.centre[j]), (n, 1)).astype(float)
        edges = self.links.limits(np.arange(count - 1) + 0.5, j)
        below = [cells.below(np.full(n, x)) for x in np.where(np.isinf(edges[0]), *edges)]
        return np.diff(np.array([np.zeros(n), *below, np.ones(n)]), axis=0).T

    def _read(self, A: Input) -> tuple[Triplets, Table | None]:
        if (schema := self._schema_for(A)) is not None:
            table = read_table(A, schema=schema)
            return table.entries, table
        about = self.description
        given = read_entries(A, about.row_labels)
        if about.table is None or not any(about.table.missing_values):
            return given, None
        places = np.take(about.table.positions, place_columns(given.col_labels, about.col_labels))
        return without_codes(given, [about.table.missing_values[j] for j in places]), None

    def _write(self, A: Input, given: Triplets, values: NDArray) -> Any:
        if (schema := self._schema_for(A)) is not None:
            return write_table(A, schema, values)
        values = np.where(self.links.whole, np.round(values), values)
        return self._fill(A, given, values.astype(self.dtype))

    def _on_device(self, values: NDArray) -> Array:
        return jax.device_put(np.asarray(values, self.dtype))

    def _schema_for(self, A: Matrix | Observed) -> TableSchema | None:
        """None for what stores only its entries, and is read as `fit` reads it."""
        return None if isinstance(A, Observed) or is_sparse(A) else self.description.table

    def _as_levels(self, values: NDArray, cols: NDArray) -> Either:
        cols = np.broadcast_to(cols, values.shape)
        named = [j for j in np.unique(cols) if j >= 0 and self._levels[j]]
        result = values.astype(object) if named else self._on_device(values)
        for j in named:
            result[cols == j] = object_array(self._levels[j])[values[cols == j].round().astype(int)]
        return result

    @cached_property
    def _levels(self) -> list[tuple[Id, ...]]:
        table = self.description.table
        return [()] * self.shape[1] if table is None else [c.levels or () for c in table.modelled]

    @property
    def _labels(self) -> dict[int, Label]:
        return {} if self.structure is None else {int(x.column): x for x in self.structure.labels}

    @cached_property
    def _with_unknown(self) -> Links:
        return self.links.with_typical_column()

    @cached_property
    def _table(self) -> NDArray:
        links, ranges = self.links, self.ranges
        table = predictive.table_means(self.stack, self.effects, links)
        if ranges is not None:
            means = self._with_censored(ranges.low, *ranges[:2], partial(np.mean, axis=0))
            table[ranges.rows, links.first[ranges.cols]] = links.standard(means, ranges.cols)
        return table

    @cached_property
    def _padded_table(self) -> NDArray:
        return np.pad(self._expected(), (0, 1), "mean").astype(self.dtype)

    @cached_property
    def _side_by_side(self) -> tuple[NDArray, NDArray]:
        """The means as one product. A last, typical line on each side stands for an unknown id."""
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
        right[:, -1] += links.centre
        return left.astype(self.dtype), right.astype(self.dtype)

    def __getstate__(self) -> dict[str, object]:
        return {member.name: getattr(self, member.name) for member in fields(self)}

    def __repr__(self) -> str:
        (n, m), found = self.shape, self.diagnostics
        taken = {"groups": self.groups, "time": self.time, "relations": self.relations}
        more = "".join(f", {name}={x!r}" for name, x in taken.items() if x not in ((), None))
        return (
            f"Posterior({n:,} × {m:,} {'table' if self.is_table else 'matrix'}, rank={found.rank}, "
            f"{found.chains} × {found.draws} draws, Monte Carlo error {found.mc_error:.2g}, "
            f"R-hat={found.rhat:.3g}, effective sample size {found.ess:.0f}{more})"
        )
