"""The rows whose group or time is a gap.

Those gaps are no part of the chain. A row is placed beforehand where its place is clear: by the
vacancies of the series or, if there are none, by the groups' centres. The others stand alone.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from jaxmc.bayes.effects.centres import Centres, find_centres
from jaxmc.bayes.effects.layout import Scope
from jaxmc.bayes.effects.sums import summands
from jaxmc.bayes.effects.terms import Effects
from jaxmc.bayes.effects.vacancies import DRAWS, SHARES, Placement, even_draws
from jaxmc.data.columns.numbers import parse
from jaxmc.data.ids import object_array
from jaxmc.runtime.array_types import leaf
from jaxmc.tables import TableSchema
from jaxmc.tables.keys import Places

_SURE = 0.95  # a row with no group takes the effects of one that has this chance
_NEAR = 0.15  # and a time whose spread is this share of that of all times


class GroupColumn(NamedTuple):
    """A modelled column of groups."""

    column: int
    key: int  # its place in the schema's groups
    values: NDArray  # for each group, its number or the position of its level
    centres: Centres
    groups: NDArray  # rows, shortlist
    chances: NDArray

    def draws(self, rows: NDArray) -> NDArray:
        """[draws, rows]: equally likely values."""
        return self.values[self.groups[rows, even_draws(self.chances[rows])]]

    def chosen(self, rng: np.random.Generator | None) -> NDArray:
        if rng is None:
            return self.values[self.groups[:, 0]]
        edges = np.cumsum(self.chances, axis=1)
        places = np.sum(rng.random((len(edges), 1)) * edges[:, -1:] > edges, axis=1)
        return self.values[self.groups[np.arange(len(edges)), places]]


class TimeGaps(NamedTuple):
    """The gaps in a modelled column of times."""

    column: int
    rows: NDArray
    draws: NDArray  # equally likely values, rows


class StandIns(NamedTuple):
    """For the rows whose place stays unclear, some rows that they may stand beside."""

    rows: NDArray
    draws: NDArray  # equally likely others, rows

    def lent(self, effects: Effects, nodes: tuple[NDArray, ...]) -> Effects:
        """In each draw a row takes one's effects, at its node of the last term, its own."""
        last = np.array(effects.terms[-1].values)
        draws, others = np.arange(len(last))[:, None], self.draws[np.arange(len(last)) % DRAWS]
        last[draws, nodes[-1][self.rows]] += sum(
            values[draws, node[others]] - values[:, node[self.rows]]
            for values, node in summands(effects, nodes)
        )
        terms = *effects.terms[:-1], effects.terms[-1]._replace(values=leaf(last))
        return effects._replace(terms=terms)


class Placed(NamedTuple):
    """The places with the groups and times that are clear, and what is known of the others."""

    places: Places
    labels: tuple[GroupColumn, ...]
    time_gaps: TimeGaps | None = None
    stand_ins: StandIns | None = None

    def with_groups(self, found: Placement, scope: Scope, given: Places) -> "Placed":
        """Those of the series, in place of what their centres say."""
        codes, labels = self.places.codes.copy(), {label.key: label for label in self.labels}
        for key in np.flatnonzero(scope.groups).tolist():
            lacks = given.codes[found.rows, key] < 0
            groups, chances = (x[lacks] for x in found.groups(given.codes[:, key]))
            codes[rows := found.rows[lacks], key] = _if_sure(groups, chances)
            if label := labels.get(key):
                count = label.groups.shape[1]
                label.groups[rows], label.chances[rows] = groups[:, :count], chances[:, :count]
        return self._replace(places=self.places._replace(codes=codes))

    def with_times(self, found: Placement, schema: TableSchema, values: NDArray) -> "Placed":
        times = self.places.times.copy()
        if schema.time is None or not (lacks := np.isnan(times[found.rows])).any():
            return self
        rows, draws, gaps = found.rows[lacks], found.draws()[1][:, lacks], None
        if schema.time.column in schema.positions:
            column = schema.positions.index(schema.time.column)
            is_number = np.array_equal(values[:, column], times, equal_nan=True)
            if is_number and not schema.modelled[column].levels:
                scatter = found.blur * ndtri(np.random.default_rng(0).permutation(SHARES))
                gaps = TimeGaps(column, rows, draws + scatter[:, None])
        is_clear = draws.std(axis=0) < _NEAR * np.nanstd(times)
        times[rows[is_clear]] = draws[DRAWS // 2, is_clear]
        return self._replace(places=self.places._replace(times=times), time_gaps=gaps)

    def with_stand_ins(self, found: Placement, scope: Scope) -> "Placed":
        """A series in which no row has a time has none but its own level."""
        codes, others = self.places.codes[:, scope.groups], found.draws()[0]
        own = codes[found.rows]
        takes = np.isnan(self.places.times[found.rows]) | (own < 0).any(axis=1)
        takes &= ((own < 0) | (own == codes[others[0]])).all(axis=1)
        draws = np.random.default_rng(0).permutation(others[:, takes])
        return self._replace(stand_ins=StandIns(found.rows[takes], draws))


def group_columns(schema: TableSchema, values: NDArray, places: Places) -> tuple[GroupColumn, ...]:
    """They have no chances yet."""
    found = []
    for key, group in enumerate(schema.groups):
        if group.column in schema.positions and group.values:
            column = schema.positions.index(group.column)
            numbers = np.arange(len(group.values), dtype=float)
            if not schema.modelled[column].levels:
                numbers = parse(object_array(group.values))
            others = np.where(np.arange(values.shape[1]) == column, np.nan, values)
            centres = find_centres(others, places.codes[:, key], len(numbers))
            found.append(GroupColumn(column, key, numbers, centres, np.empty(0), np.empty(0)))
    return tuple(found)


def by_centres(labels: tuple[GroupColumn, ...], values: NDArray, places: Places) -> Placed:
    codes, found = places.codes.copy(), []
    for label in labels:
        groups, chances = label.centres.shortlist(values, own := codes[:, label.key])
        codes[:, label.key] = np.where(own < 0, _if_sure(groups, chances), own)
        found.append(label._replace(groups=groups, chances=chances))
    return Placed(places._replace(codes=codes), tuple(found))


def _if_sure(groups: NDArray, chances: NDArray) -> NDArray:
    return np.where(chances[:, 0] > _SURE, groups[:, 0], -1)
