"""`Posterior`: a stack of small models, and the tables that it fills."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import Any, ClassVar

import jax
import numpy as np
from numpy.typing import NDArray

from jaxmc.answers.positions import place_columns, read_entries
from jaxmc.bayes.copies.imputing import imputations, why_shrunk
from jaxmc.bayes.posterior import archive
from jaxmc.bayes.posterior.fields import Diagnostics, HeldOut
from jaxmc.bayes.posterior.forgetting import with_given
from jaxmc.bayes.posterior.intervals import interval_frame
from jaxmc.bayes.posterior.new_rows import with_new_rows
from jaxmc.bayes.posterior.ruling import under_rules
from jaxmc.bayes.posterior.uncertainty import Uncertainty
from jaxmc.data.columns.kinds import Column
from jaxmc.data.ids import plain
from jaxmc.data.sparse import is_sparse
from jaxmc.data.triplets import Triplets
from jaxmc.data.types import DataFrame, Id, Json, Matrix
from jaxmc.files.archive import Arrays
from jaxmc.observed import Input, Observed
from jaxmc.runtime.arguments import check_count
from jaxmc.runtime.call_context import own_call
from jaxmc.tables import Table, TableSchema, read_table, write_table
from jaxmc.tables.censored import Ranges
from jaxmc.tables.gap_codes import refuse_new_codes
from jaxmc.tables.gaps import without_codes
from jaxmc.tables.output import check_dense
from jaxmc.tables.relations import describe
from jaxmc.tables.rules import describe_rule
from jaxmc.tables.schema import ROW_ORDER
from jaxmc.tables.writing import find_gaps


@dataclass(frozen=True, eq=False, repr=False)
class Posterior(Uncertainty):
    """Draws from the posterior, from `jaxmc.sample`. Its predictions are posterior means."""

    _FORMAT: ClassVar = "posterior", archive.VERSION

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
        if table is None:
            return ()
        found = [describe(relation, table.modelled) for relation in table.relations]
        for column, groups in structure.traits if structure else ():
            names = " and ".join(map(str, compress(self.groups, groups)))
            found.append(f"{table.modelled[column].name} is fixed within {names}")
        return (*found, *(describe_rule(rule, table.modelled) for rule in table.rules))

    def gaps(self, A: Matrix | Observed) -> NDArray:
        """The gaps: a mask with A's rows and the columns of `col_labels`. `complete` fills those
        where the column applies."""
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
        """A pandas frame with a row for each number or ordinal that `complete` fills in A.

        Its columns are "row" (a position in A), "column", "value", "low" and "high".
        """
        given, table = self._read(A)
        known, rows = self._shown(given, table)
        fills = np.where(self.gaps(A), known._filled(given, table and table.ranges, rows), np.nan)
        modelled = [column for column in self.columns if column.kind != "skip"]
        return interval_frame(known, modelled, rows, fills, level)

    def complete(self, A: Input) -> Any:
        """A with valid values in its gaps and its observed cells untouched, in its own type.

        A holds rows of the fit, in any order. Other rows are refused: they need `transform`.
        """
        given, table = self._read(A)
        known, rows = self._shown(given, table)
        return self._write(A, given, known._filled(given, table and table.ranges, rows))

    def transform(self, A_new: Input, Y_new: Matrix | None = None) -> Any:
        """`complete` for rows that the chains did not see. A row may have no entries, or no Y."""
        given, table = self._read_new(A_new)
        new = self._for_rows(given, Y_new, table)
        return new._write(A_new, given, new._filled(given, new.ranges))

    def impute(self, A: Input, n: int = 5, seed: int = 0) -> list[Any]:
        """n completed copies of A, each from one draw with its noise, for `jaxmc.pool`.

        The draws are freed of the prior's shrinkage, by regressions on the rows of A. Data too
        large or too sparse for that is refused. Slopes between groups stay shrunk, and so do weak
        ones where there are under three rows for each column.
        """
        given, copies = self._copies(A, n, seed)
        return [self._write(A, given, values) for values in copies]

    def _copies(self, A: Input, n: int, seed: int) -> tuple[Triplets, Iterator[NDArray]]:
        """A's entries, and the values of each copy."""
        given, table = self._read(A)
        known, rows = self._shown(given, table)
        return given, known._imputations(given, table and table.ranges, rows, n, seed)

    def _filled(
        self, given: Triplets, ranges: Ranges | None, rows: NDArray | slice = slice(None)
    ) -> NDArray:
        """The best guesses for these rows, with NaN where a column does not apply."""
        return under_rules(self, given, ranges, rows)(self._fills(rows), None)

    def _shown(self, given: Triplets, table: Table | None) -> tuple["Posterior", NDArray]:
        """The posterior with the cells of these rows that it does not keep, and their places."""
        rows = self._place(given)
        known = with_given(self, self._by_column(given), rows, table and table.dates)
        if known is not self and self.is_table:
            vars(known)["_table"] = self._table  # It is costly, and the same.
        return known, rows

    @property
    def _has_side(self) -> bool:
        table = self.description.table
        return bool(self.description.side_width or (table and (table.keys or table.dates)))

    @own_call()
    def _for_rows(
        self,
        given: Triplets,
        Y: Matrix | None,
        table: Table | None = None,
        seed: int | None = None,
    ) -> "Posterior":
        return with_new_rows(self, given, Y, table, seed)

    def _contents(self) -> tuple[Json, Arrays]:
        return archive.pack(self)

    @classmethod
    def _from_contents(cls, header: Json, arrays: Arrays) -> "Posterior":
        return archive.unpack(cls, header, arrays)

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
        if correct and (reason := why_shrunk(self, given)):
            raise ValueError(f"impute would give copies whose slopes are too small. {reason}")
        copies = imputations(self, given, ranges, rows, n, correct, rng)
        ruled = under_rules(self, given, ranges, rows)
        return (ruled(self._kept(values, rng)[rows], rng) for values in copies)

    def _impute_new(self, A: Input, Y: Matrix | None, seed: int) -> Matrix:
        """Slopes from a few rows would add more noise than they take bias away."""
        given, table = self._read_new(A)
        settled = jax.tree.map(lambda x: x[: self.description.settled], self.stack)
        new, n = replace(self, stack=settled)._for_rows(given, Y, table, seed), given.shape[0]
        is_many = 2 * n >= (self.description.forgotten or self.shape[0])
        correct = is_many and not why_shrunk(new, given)
        (values,) = new._imputations(given, new.ranges, np.arange(n), 1, seed, correct)
        return new._write(A, given, values)

    def _read_new(self, A: Input) -> tuple[Triplets, Table | None]:
        if (schema := self._schema_for(A)) is not None:
            refuse_new_codes(A, schema, self.links.centre, self.links.scale)
        return self._read(A)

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
        return self._fill(A, given, values)

    def _schema_for(self, A: Matrix | Observed) -> TableSchema | None:
        """None for what stores only its entries, and is read as `fit` reads it."""
        return None if isinstance(A, Observed) or is_sparse(A) else self.description.table

    def __repr__(self) -> str:
        (n, m), found = self.shape, self.diagnostics
        taken = {"groups": self.groups, "time": self.time, "relations": self.relations}
        more = "".join(f", {name}={x!r}" for name, x in taken.items() if x not in ((), None))
        return (
            f"Posterior({n:,} × {m:,} {'table' if self.is_table else 'matrix'}, rank={found.rank}, "
            f"{found.chains} × {found.draws} draws, Monte Carlo error {found.mc_error:.2g}, "
            f"R-hat={found.rhat:.3g}, effective sample size {found.ess:.0f}{more})"
        )
