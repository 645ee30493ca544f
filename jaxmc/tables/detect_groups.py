"""A table's groups and time: those that were named, or else those that its values bear out.

A guess needs a column that is clearly more alike between neighbouring rows than by chance.
Numbers are tried as a time only under a name such as year or visit, and an array has no names to
guess from. Named groups or times that mean nothing get no effects.
"""

from itertools import combinations, product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxmc.data.columns.cells import Cells, are_whole
from jaxmc.data.columns.kinds import NUMERIC
from jaxmc.data.columns.names import is_time_name, may_name_groups, may_name_ids, may_name_times
from jaxmc.data.messages import Message, Option
from jaxmc.data.types import Groups, Time
from jaxmc.tables import keys
from jaxmc.tables.autocorrelation import Autocorrelation, autocorrelation, means_by, ranks_of
from jaxmc.tables.declared_kinds import ROOM
from jaxmc.tables.keys import Places
from jaxmc.tables.schema import ROW_ORDER, Key, TableSchema
from jaxmc.tables.series import TableSeries

_MOST_GAPS = 0.4  # of a column that could as well be a measurement, or a plain category
_FEW_GAPS = 0.15  # likewise for groups with no series in time, by which to place a row
_FEW_GROUPS = 8  # fewer are a plain category, unless each has a series in time
_MANY_GROUPS = 16  # likewise, where the name does not speak for groups
_MOST_TRIED, _MOST_GUESSED = 8, 3  # columns of groups or of times; each one taken costs a term
_UNEVEN = 2  # the largest group over the mean one; the values of a quantity pile up more
_ONCE = 0.95  # of the rows, that must be alone at their time for a doubtful key to be a series
_SHARED = 0.6  # distinct times for each row, up to which several series have them in common
_BLUR = 0.2  # of the rows
_WORTH_A_KEY = 1.1  # the factor by which one more column of groups must raise the gain


class _Option(NamedTuple):
    key: Key
    values: NDArray  # each row's code, or its time
    is_labelled: bool  # whether its type or its name leaves no doubt of what it is
    needs_panel: bool = False


def choose_keys(
    source: TableSeries,
    schema: TableSchema,
    cells: dict[int, Cells],
    values: NDArray,
    groups: Groups,
    time: Time,
) -> tuple[tuple[Key, ...], Key | None]:
    """`values` are those of the modelled columns. A category of many levels is always a group."""
    table = _Table(source, schema, cells)
    named = [] if groups is None or groups is False else keys.named_groups(source, groups)
    crowded = [key for key in table.keys if groups is not False and table.is_crowded(key)]
    times = [None if time is None or time is False else table.asked_time(time, named)]
    taken = [table.group(key) for key in named]
    open_keys = [key for key in table.keys if key not in named]
    open_keys = [key for key in open_keys if not (times[0] and times[0].key.is_at(key))]
    if time is None:
        times += list(filter(None, map(table.likely_time, open_keys)))[:_MOST_TRIED]
    others = list(filter(None, map(table.likely_group, open_keys))) if groups is None else []
    others = sorted(others, key=lambda x: (not x.is_labelled, -len(x.key.values)))[:_MOST_TRIED]
    if len(times) > 1 or others:
        search = _Search(values, schema, [option for option in times if option], taken)
        taken, times[0] = search.best(others, times)
    found = [option.key for option in taken]
    chosen = times[0].key if times[0] else None
    used = [*found, chosen or ROW_ORDER]
    found += [table.group(key).key for key in crowded if not any(map(key.is_at, used))]
    return tuple(found), chosen


class _Table:
    """What each column and index level could be."""

    def __init__(self, source: TableSeries, schema: TableSchema, cells: dict[int, Cells]) -> None:
        self.source, self.schema, self.cells = source, schema, cells
        self.keys = keys.index_keys(source) + [Key(name, j) for j, name in enumerate(source.names)]

    def _cells(self, key: Key) -> Cells:
        return keys.cells_of(self.source, key, self.cells)

    def _column(self, key: Key) -> tuple[str | None, str | None, tuple]:
        if key.column is None:
            return None, None, ()
        column = self.schema.columns[key.column]
        return column.kind, column.reason, column.levels

    def is_crowded(self, key: Key) -> bool:
        kind, _, levels = self._column(key)
        return kind == "category" and len(levels) > ROOM.guessed

    def group(self, key: Key, is_labelled: bool = True) -> _Option:
        key = keys.as_group(key, self._cells(key), self._column(key)[2])
        return _Option(key, keys.group_codes(key, self._cells(key)), is_labelled)

    def asked_time(self, time: Time, groups: list[Key]) -> _Option:
        key = keys.named_time(self.source, time)
        if key == ROW_ORDER:
            return _Option(key, np.arange(self.source.rows, dtype=float), True)
        if key in groups:
            both = Message(Option("groups"), " and ", Option("time"))
            raise ValueError(Message(both, f" both name {key.name!r}. Leave it out of one."))
        if (read := keys.as_time(key, self._cells(key))) is None:
            raise keys.unordered_error(key, self._cells(key))
        return _Option(read, keys.time_values(read, self._cells(key)), True)

    def likely_time(self, key: Key) -> _Option | None:
        kind, reason, _ = self._column(key)
        if not (reason == "date" or key.column is None or may_name_times(key.name)):
            return None
        if reason == "asked" or (read := keys.as_time(key, cells := self._cells(key))) is None:
            return None
        if not read.is_date and (not may_name_times(key.name) or cells.gaps.mean() > _MOST_GAPS):
            return None
        return _Option(read, keys.time_values(read, cells), read.is_date or is_time_name(key.name))

    def likely_group(self, key: Key) -> _Option | None:
        (kind, reason, _), cells = self._column(key), self._cells(key)
        if not self.source.named or kind in ("number", "ordinal") or reason in ("asked", "date"):
            return None
        is_named = may_name_groups(key.name)
        if cells.holds_lists or (may_name_times(key.name) and not is_named):
            return None
        gaps = 0 if kind == "skip" or self.is_crowded(key) else cells.gaps.mean()
        if gaps > _MOST_GAPS:
            return None
        if key.column is None:
            is_count = cells.is_numeric and key.name is None and self.source.data.index.nlevels == 1
            if is_count or (cells.is_numeric and not are_whole(cells.numbers[~cells.gaps])):
                return None
            if (read := keys.as_time(key, cells)) and read.is_date:
                return None
        if not 1 < len(cells.distinct) < 0.8 * cells.counts.sum():
            return None
        option = self.group(key, may_name_ids(key.name) or kind not in NUMERIC)
        option = option._replace(needs_panel=gaps > _FEW_GAPS)
        return option if option.is_labelled or is_named or _are_units(option.values) else None


class _Search:
    """Which options make neighbouring rows most alike. Rows are scored without the times."""

    def __init__(
        self, values: NDArray, schema: TableSchema, times: list[_Option], given: list[_Option]
    ) -> None:
        self.scores, self.given = ranks_of(values), given
        self.columns = schema.positions[: self.scores.shape[1]]
        self.scores = self._scores_without([*times, *given])

    def _scores_without(self, options: list[_Option]) -> NDArray:
        taken = {option.key.column for option in options}
        return np.where([j in taken for j in self.columns], np.nan, self.scores)

    def best(
        self, groups: list[_Option], times: list[_Option | None]
    ) -> tuple[list[_Option], _Option | None]:
        """The first of `times` is the one that was asked for, or None."""
        groups = [x for x in groups if _is_in_panel(x, times) or self._stands_alone(x)]
        pool = self.given or groups
        series = [[], *([option] for option in pool), *map(list, combinations(pool, 2))]
        best: tuple[list[_Option], _Option | None] = [], times[0]
        most = 0.0
        for own, time in product([*series, self.given] if len(self.given) > 2 else series, times):
            gain = self._gain(own, time, time is times[0])
            if (gain := gain / _WORTH_A_KEY ** len(own)) > most:
                best, most = (own, time), gain
        if self.given:
            return self.given, best[1]
        return self._with_others(best[0], groups), best[1]

    def _likeness(self, groups: list[_Option], times: NDArray | None = None) -> Autocorrelation:
        return autocorrelation(
            self._scores_without(groups), _series(groups, len(self.scores)), times
        )

    def _stands_alone(self, group: _Option) -> bool:
        return not group.needs_panel and (group.is_labelled or self._is_id(group))

    def _is_id(self, option: _Option) -> bool:
        """Rows of nearly the same quantity are as alike as those of the same. Not so for an id."""
        if may_name_groups(option.key.name) and _are_units(option.values):
            return True
        blurred = option.values + np.random.default_rng(0).uniform(-2, 2, len(option.values))
        alone = self._likeness([option._replace(values=0 * option.values)], blurred)
        found = self._likeness([option])
        return found.beats(alone) and found.gain > 2 * alone.gain

    def _gain(self, groups: list[_Option], time: _Option | None, is_asked: bool) -> float:
        """Zero where these would be no safe guess."""
        if time is None:
            may_be = len(groups) == 1 and _is_no_plain_category(groups[0].key)
            return found.gain if may_be and (found := self._likeness(groups)).beats() else 0.0
        series = _series(groups, len(self.scores))
        moments, once = _distinct_shares(series, time.values)
        is_plain = len(groups) > 1 or any(len(x.key.values) < _FEW_GROUPS for x in groups)
        if is_plain and not self.given and (once < _ONCE or moments > _SHARED):
            return 0.0
        if once < (0.0 if is_asked or time.key.is_date else 0.5 if time.is_labelled else _ONCE):
            return 0.0
        if not (time.is_labelled or _is_orderly(series, time.values)):
            return 0.0
        found = self._likeness(groups, time.values)
        may_be_measured = not (groups or is_asked or time.key.is_date or _is_grid(time.values))
        if may_be_measured and not found.beats(self._likeness([], _blurred(time.values))):
            return 0.0
        return found.gain if found.beats(None if is_asked else self._likeness(groups)) else 0.0

    def _with_others(self, taken: list[_Option], groups: list[_Option]) -> list[_Option]:
        """With the groups that these are nested in, or crossed with."""
        series = _series(taken, len(self.scores))
        within = self.scores - np.vstack([means_by(series, self.scores)[0], self.scores[0]])[series]
        within /= np.sqrt(np.nansum(within**2, axis=0) / len(within) + 1e-3)
        taken = list(taken)
        for option in groups:
            count = len(option.key.values)
            is_labelled = option.is_labelled or may_name_groups(option.key.name)
            if not taken or not is_labelled or count < _FEW_GROUPS:
                continue
            if any(_are_same(option, other) for other in taken):
                continue
            is_crossed = autocorrelation(within, option.values).beats(
                autocorrelation(within, 0 * series)
            )
            if is_crossed or self._likeness([option]).beats():
                taken.append(option)
        return taken[:_MOST_GUESSED]


def _series(groups: list[_Option], rows: int) -> NDArray:
    """Numbers from 0 for the rows that share these groups, and −1 for a row that lacks one."""
    codes = np.array([option.values for option in groups], np.int64).reshape(-1, rows).T
    series, known = np.full(rows, -1), np.flatnonzero((codes >= 0).all(axis=1))
    places = Places(codes, np.zeros(rows)).take(known)
    series[known] = places.series(np.ones(len(groups), bool)) if len(known) else 0
    return series


def _distinct_shares(series: NDArray, times: NDArray) -> tuple[float, float]:
    """How many distinct times there are, and pairs of a series and a time, for each row."""
    known = (series >= 0) & ~np.isnan(times)
    moments, pairs = (len(np.unique(x[known])) for x in (times, series + 1j * times))
    return moments / max(known.sum(), 1), pairs / max(known.sum(), 1)


def _is_in_panel(group: _Option, times: list[_Option | None]) -> bool:
    """Whether the groups share some column's times, and each has each of them only once."""
    shares = (_distinct_shares(group.values, time.values) for time in times if time)
    return any(moments <= _SHARED and once == 1 for moments, once in shares)


def _are_same(first: _Option, second: _Option) -> bool:
    """Whether they are two names for the same groups."""
    pairs = _series([first, second], len(first.values)).max() + 1
    return bool(pairs <= min(len(first.key.values), len(second.key.values)))


def _is_no_plain_category(key: Key) -> bool:
    return len(key.values) >= (_FEW_GROUPS if may_name_groups(key.name) else _MANY_GROUPS)


def _are_units(codes: NDArray) -> bool:
    """Whether rows fall into groups as into units of a study: in runs, or about as many in each."""
    counts = np.bincount(codes[codes >= 0])
    runs = 1 + np.count_nonzero(np.diff(codes[codes >= 0]))
    return bool(runs <= 1.1 * len(counts) or counts.max() <= _UNEVEN * counts.mean())


def _is_grid(times: NDArray) -> bool:
    """Whether each row has a time of its own, and nearly all are one step apart."""
    lapses = np.diff(np.sort(times[~np.isnan(times)]))
    step = np.median(lapses) if len(lapses) else 0
    return bool(step and np.isclose(lapses, step, rtol=0.05).mean() >= _ONCE)


def _blurred(times: NDArray) -> NDArray:
    """Nearly their order. That loses what links the neighbours in a series, but not what goes with
    a measured time, such as how long a patient was followed."""
    ranks = np.argsort(np.argsort(times)) / len(times)
    return ranks + np.random.default_rng(0).uniform(0, _BLUR, len(times)) + 0 * times


def _is_orderly(series: NDArray, times: NDArray) -> bool:
    """Whether numbers look like times: evenly spaced, or else rising down the rows."""
    lapses = np.diff(np.unique(times[~np.isnan(times)]))
    rows = np.argsort(series, kind="stable")
    falls = (np.diff(times[rows]) < 0) & (np.diff(series[rows]) == 0)
    is_even = len(lapses) and np.isclose(lapses, np.median(lapses), rtol=0.05).mean() >= 0.5
    return bool(is_even or falls.mean() < 0.05)
