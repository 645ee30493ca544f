"""What a posterior knows of its rows beside the draws: their groups and times, and the cells that
a group or a relation settles.

New rows take a known group's effects, a new group's come from the prior, and paths and cycles go on
past the last time.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from jaxmc.bayes.effects.layout import Scope, lay_out
from jaxmc.bayes.effects.missing_keys import (
    GroupColumn,
    StandIns,
    TimeGaps,
    by_centres,
    group_columns,
)
from jaxmc.bayes.effects.scopes import choose_scopes
from jaxmc.bayes.effects.terms import Effects, Term
from jaxmc.bayes.effects.vacancies import place
from jaxmc.data.triplets import Triplets
from jaxmc.runtime.meshes import fingerprint
from jaxmc.tables import Table, TableSchema
from jaxmc.tables.autocorrelation import ranks_of
from jaxmc.tables.enforce_relations import keep_relations, related_columns
from jaxmc.tables.keys import Places
from jaxmc.tables.schema import ROW_ORDER
from jaxmc.tables.settled_gaps import settled_gaps

_BY_CHANCE = 1e-5  # that a column which does vary within groups is not seen to


class GroupConstant(NamedTuple):
    """A column that never varies within a group."""

    column: int
    groups: NDArray  # as in a `Scope`


class Structure(NamedTuple):
    places: Places
    scopes: tuple[Scope, ...]
    nodes: tuple[NDArray, ...]  # for each of the draws' effects, each row's node
    labels: tuple[GroupColumn, ...]
    traits: tuple[GroupConstant, ...]
    columns: NDArray  # those that are traits or in a relation
    exact: NDArray  # rows, those columns: a value that is settled or given, if kept; else NaN
    spreads: NDArray  # of all columns
    mark: int  # a hash of the rows' entries
    margins: NDArray | None = None  # as `exact`: how far rounding may have put it from the truth
    time_gaps: TimeGaps | None = None
    stand_ins: StandIns | None = None  # until the draws have been made

    def terms(self, dtype: DTypeLike, one_lane: bool) -> tuple[Term, ...]:
        return tuple(lay_out(scope, self.places, dtype, one_lane=one_lane) for scope in self.scopes)

    def spared(self, schema: TableSchema) -> list[int]:
        """The columns of groups, of the time and of traits."""
        return _key_columns(schema) + [trait.column for trait in self.traits]

    def lent(self, effects: Effects | None) -> tuple["Structure", Effects | None]:
        """With the effects of the stand-ins, which are then needed no more."""
        if self.stand_ins is None or effects is None:
            return self, effects
        return self._replace(stand_ins=None), self.stand_ins.lent(effects, self.nodes)

    def exact_at(self, rows: NDArray, cols: NDArray) -> tuple[NDArray, NDArray]:
        """Their values or NaN, and their margins. A position of −1 is an unknown row or column."""
        place = np.full(len(self.spreads) + 1, -1)
        place[self.columns] = np.arange(len(self.columns))
        values, margins = (
            np.pad(x, (0, 1), constant_values=np.nan)[rows, place[cols]]
            for x in (self.exact, self._margins)
        )
        return values, margins

    @property
    def _margins(self) -> NDArray:
        return np.zeros(self.exact.shape) if self.margins is None else self.margins

    def without(self, given: Triplets) -> "Structure":
        """Less the given cells of relations. A trait is its group's, and new rows take it."""
        is_given = ~np.isnan(self._spread(given, np.arange(len(self.exact))))
        return self._replace(exact=np.where(is_given & ~self._are_traits, np.nan, self.exact))

    def knowing(self, schema: TableSchema, given: Triplets, rows: NDArray) -> "Structure":
        """With these rows' entries, and what those settle."""
        exact, margins, values = self.exact.copy(), self._margins.copy(), self._spread(given, rows)
        own = np.ix_(rows, ~self._are_traits)
        exact[own], margins[own] = np.nan, 0
        exact = np.where(np.isnan(values), exact, values)
        return _settled(schema, self._replace(exact=exact, margins=margins))

    @property
    def _are_traits(self) -> NDArray:
        return np.isin(self.columns, [trait.column for trait in self.traits])

    def _spread(self, given: Triplets, rows: NDArray) -> NDArray:
        values, own = np.full(self.exact.shape, np.nan), np.isin(given.cols, self.columns)
        places = rows[given.rows[own]], np.searchsorted(self.columns, given.cols[own])
        values[places] = given.values[own]
        return values

    def with_exact(self, values: NDArray, rng: np.random.Generator | None = None) -> NDArray:
        """With the likeliest groups, or drawn ones, and all that is settled."""
        values = np.array(values, np.float64)
        for label in self.labels:
            values[:, label.column] = label.chosen(rng)
        values[:, self.columns] = np.where(
            np.isnan(self.exact), values[:, self.columns], self.exact
        )
        return values

    def kept(
        self,
        schema: TableSchema,
        values: NDArray,
        means: NDArray,
        rng: np.random.Generator | None = None,
    ) -> NDArray:
        """Fills, or with `rng` a draw, that also keep the traits and the relations."""
        values, free = self.with_exact(values, rng), np.zeros(values.shape, bool)
        free[:, self.columns] = np.isnan(self.exact)
        for column, groups in self.traits:
            series = self.places.series(groups)
            first = np.unique(series, return_index=True)[1][series]
            values[:, column] = np.where(free[:, column], values[first, column], values[:, column])
        odds = means
        if rng is not None:  # Dummies that were drawn alike compete by their means.
            odds = values + rng.random(means.shape) ** (1 / np.clip(means, 0.01, 1))
        return keep_relations(schema, values, free, self.spreads, odds)


def find_structure(table: Table, rows: int) -> Structure | None:
    """For a table that is followed, up to `rows`, by rows that only Y has."""
    schema = table.schema
    if not (schema.keys or schema.relations):
        return None
    values, places = _padded(table, rows)
    found = by_centres(group_columns(schema, values, places), values, places)
    traits, scopes = [], []
    if schema.keys:
        time, scores = schema.time, _scores(schema, values)
        scopes = choose_scopes(found.places, scores, time is not None, bool(time and time.is_date))
        if scopes and (placement := place(main := scopes[-1], places, scores)):
            found = found.with_groups(placement, main, places)
            found = found.with_times(placement, schema, values).with_stand_ins(placement, main)
        traits = _traits(values, found.places, scopes, [label.column for label in found.labels])
    columns = np.array(sorted({*related_columns(schema), *(x.column for x in traits)}), int)
    spreads = np.ma.masked_invalid(values).std(axis=0).filled(0)
    structure = Structure(
        **found._asdict(),
        scopes=tuple(scopes),
        nodes=(),
        traits=tuple(traits),
        columns=columns,
        exact=values[:, columns],
        spreads=spreads,
        mark=_mark(table.entries),
    )
    exact = _with_traits(structure, found.places, structure.exact)
    return _settled(schema, structure._replace(exact=exact))


def for_new_rows(fitted: Structure, table: Table) -> Structure:
    """It has no nodes yet."""
    values, places = _padded(table, table.entries.shape[0])
    found, schema = by_centres(fitted.labels, values, places), table.schema
    if fitted.scopes and schema.time == ROW_ORDER and _mark(table.entries) != fitted.mark:
        found = found._replace(places=_continuing(fitted, found.places))
    elif fitted.scopes and np.isnan(places.times).any():
        main, scores = fitted.scopes[-1], _scores(schema, values)
        if placement := place(main, found.places, scores):
            found = found.with_times(placement, schema, values).with_stand_ins(placement, main)
    places = fitted.places.followed_by(found.places)
    exact = _with_traits(fitted, places, np.vstack([fitted.exact, values[:, fitted.columns]]))
    new = fitted._replace(**found._asdict(), nodes=(), exact=exact[len(fitted.exact) :])
    return _settled(schema, new._replace(margins=None))


def _key_columns(schema: TableSchema) -> list[int]:
    keys = {key.column for key in schema.keys}
    return [at for at, j in enumerate(schema.positions) if j in keys]


def _mark(entries: Triplets) -> int:
    return fingerprint(*(x.tobytes() for x in (entries.rows, entries.cols, entries.values)))


def _padded(table: Table, rows: int) -> tuple[NDArray, Places]:
    entries, schema = table.entries, table.schema
    values = np.full((rows, entries.shape[1]), np.nan)
    values[entries.rows, entries.cols] = entries.values
    never = np.full(rows, 0.0 if schema.time is None else np.nan)
    places = Places(np.full((rows, len(schema.groups)), -1), never)
    if table.places is not None:
        places = table.places.followed_by(places).take(np.arange(rows))
    return values, places


def _scores(schema: TableSchema, values: NDArray) -> NDArray:
    scores = ranks_of(values)
    scores[:, np.isin(np.arange(scores.shape[1]), _key_columns(schema))] = np.nan
    return scores


def _continuing(fitted: Structure, places: Places) -> Places:
    """Where time is the order of the rows, new rows follow the last of their series."""
    main, n = fitted.scopes[-1], len(fitted.places.times)
    series = fitted.places.followed_by(places).series(main.groups)
    last = np.zeros(series.max() + 1)
    np.fmax.at(last, series[:n], fitted.places.times)
    order = np.argsort(series[n:], kind="stable")
    ordered, times = series[n:][order], np.empty(len(order))
    earlier = np.arange(len(order)) - np.searchsorted(ordered, ordered)
    times[order] = last[ordered] + main.step * (1 + earlier)
    return places._replace(times=times)


def _group_values(series: NDArray, column: NDArray) -> NDArray:
    """For each row, the first value that its series has."""
    found, known = np.full(series.max() + 1, np.nan), np.flatnonzero(~np.isnan(column))[::-1]
    found[series[known]] = column[known]
    return found[series]


def _traits(
    values: NDArray, places: Places, scopes: list[Scope], taken: list[int]
) -> list[GroupConstant]:
    """The widest groups come first, since they settle the most."""
    found: dict[int, GroupConstant] = {}
    options = [(places.series(x.groups), x.groups) for x in scopes if x.groups.any()]
    for series, groups in sorted(options, key=lambda option: option[0].max()):
        for j in sorted(set(range(values.shape[1])) - {*taken, *found}):
            known = ~np.isnan(column := values[:, j])
            if np.array_equal(_group_values(series, column)[known], column[known]):
                shares = np.unique(column[known], return_counts=True)[1] / known.sum()
                repeats = known.sum() - len(np.unique(series[known]))
                if np.sum(shares**2) ** repeats < _BY_CHANCE:
                    found[j] = GroupConstant(j, groups)
    return list(found.values())


def _with_traits(structure: Structure, places: Places, exact: NDArray) -> NDArray:
    exact = exact.copy()
    for column, groups in structure.traits:
        own = exact[:, np.searchsorted(structure.columns, column)]
        own[:] = np.where(np.isnan(own), _group_values(places.series(groups), own), own)
    return exact


def _settled(schema: TableSchema, structure: Structure) -> Structure:
    values = np.full((len(structure.exact), len(structure.spreads)), np.nan)
    values[:, structure.columns] = structure.exact
    exact, margins = (
        x[:, structure.columns] for x in settled_gaps(schema, values, structure.spreads)
    )
    return structure._replace(exact=exact, margins=margins + structure._margins)
