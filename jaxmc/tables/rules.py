"""Columns that depend on another's level: a question that was not asked, or an implied answer."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from jaxmc.data.columns.kinds import Column
from jaxmc.data.columns.numbers import parse
from jaxmc.data.columns.spellings import find_levels
from jaxmc.data.ids import object_array, plain, show
from jaxmc.data.messages import Message, Option, Wording, warn
from jaxmc.data.types import Id, Where
from jaxmc.tables.censored import Ranges
from jaxmc.tables.options import position
from jaxmc.tables.schema import Rule, TableSchema

_MOST_LEVELS, _MOST_COLUMNS = 12, 256
_LEAST_ROWS, _SCREENED_ROWS = 8, 64  # of a level
# That a table has a rule by chance. A wrong value does more harm than a gap that stays.
_EMPTY_BY_CHANCE, _IMPLIED_BY_CHANCE = 1e-2, 1e-4


def with_ranges(values: NDArray, ranges: Ranges | None) -> NDArray:
    """With infinity in the censored cells, which are no gaps and equal no value."""
    if ranges is not None:
        values = values.copy()
        values[ranges.rows, ranges.cols] = np.inf
    return values


def find_rules(
    schema: TableSchema, values: NDArray, ranges: Ranges | None, where: Where
) -> tuple[Rule, ...]:
    """Those that `where` gives, and those that the values show."""
    values = with_ranges(values, ranges)
    if not (where is None or where is False or isinstance(where, Mapping)):
        raise TypeError(
            "where must be None, False or a dict such as {'a_day': {'smokes': 'yes'}}, but is "
            f"{where!r:.60}."
        )
    asked = {_column(schema, name): own for name, own in (where or {}).items() if own is not None}
    rules = [
        _asked(schema, values, j, gate, levels)
        for j, own in asked.items()
        for gate, levels in _conditions(schema.modelled[j], own)
    ]
    if values.shape[1] <= _MOST_COLUMNS:
        may_empty = np.full(values.shape[1], where is not False and schema.named)
        may_empty[list(asked)] = False
        guessed = _guessed(schema, values, may_empty)
        for rule in guessed:
            if rule.value is None:
                _tell(rule, schema.modelled)
        rules += guessed
    return tuple(_with_rates(rule, values) for rule in rules)


def describe_rule(rule: Rule, columns: Sequence[Column]) -> str:
    own, gate = columns[rule.column], columns[rule.gate]
    outcome = "empty" if rule.value is None else repr(_value_of(own, rule.value))
    levels = " or ".join(repr(_value_of(gate, level)) for level in rule.levels)
    link = "unless" if rule.unless else "where"
    return f"{own.name} is {outcome} {link} {gate.name} is {levels}"


def _value_of(column: Column, code: float) -> Id:
    if column.levels:
        return column.levels[int(code)]
    return int(code) if code.is_integer() else code


def _tell(rule: Rule, columns: Sequence[Column]) -> None:
    name = columns[rule.column].name
    warn(
        Message(
            f"In the table, {describe_rule(rule, columns)}. It is taken not to apply there, and "
            "those cells stay empty. To fill them anyway, pass ",
            Option("where", False),
            Wording(f", or where={{{name!r}: False}} for this column alone"),
            ".",
        )
    )


def _column(schema: TableSchema, name: Id) -> int:
    """Its place among the modelled columns."""
    names = [column.name for column in schema.columns]
    j = names.index(name) if name in names else position("where", name, names)
    if j not in schema.positions:
        raise ValueError(
            Message(
                Option("where"),
                f" names {names[j]!r}, which is skipped. Give it a kind in ",
                Option("kinds"),
                ".",
            )
        )
    return schema.positions.index(j)


def _conditions(column: Column, given: object) -> list[tuple[Id, list[Id]]]:
    if given is False:
        return []
    if not isinstance(given, Mapping) or not given:
        raise TypeError(
            f"where[{column.name!r}] must be False, or say in which rows the column applies, as "
            f"{{'smokes': 'yes'}} does. It is {given!r:.60}."
        )
    lists = list | tuple | set | frozenset | range | np.ndarray
    return [(gate, [*map(plain, x if isinstance(x, lists) else [x])]) for gate, x in given.items()]


def _asked(schema: TableSchema, values: NDArray, j: int, name: Id, levels: list[Id]) -> Rule:
    gate = _column(schema, name)
    column, seen = schema.modelled[gate], np.unique(values[np.isfinite(values[:, gate]), gate])
    if column.levels:
        texts = find_levels(map(str, levels), list(map(str, column.levels)))
        own = find_levels(levels, column.levels)
        codes = np.array([b if a is None else a for a, b in zip(own, texts, strict=True)], float)
        is_known = ~np.isnan(codes)
    else:
        is_known = np.isin(codes := parse(object_array(map(str, levels))), seen)
    if gate == j or not is_known.any() or (column.levels and not is_known.all()):
        wrong = [level for level, known in zip(levels, is_known, strict=True) if not known]
        held = show([_value_of(column, code) for code in seen.tolist()])
        reason = f"{column.name!r} being {show(wrong)}, but its values are {held}"
        reason = "itself" if gate == j else reason
        own_name = schema.modelled[j].name
        raise ValueError(Message(Option("where"), f" makes {own_name!r} depend on {reason}."))
    return Rule(j, gate, tuple(codes[~np.isnan(codes)].tolist()), unless=True)


def _guessed(schema: TableSchema, values: NDArray, may_empty: NDArray) -> list[Rule]:
    """The best attested come first, and one that settles no further row is left out."""
    levels = list(_levels(schema, values))
    tests, found = max(len(levels) * values.shape[1], 1), []
    is_given = ~np.isnan(values)
    for gate, level, rows in levels:
        some = values[rows[:_SCREENED_ROWS]]
        is_empty, is_same = np.isnan(some).all(axis=0), np.fmin.reduce(some) == np.fmax.reduce(some)
        for j in np.flatnonzero((is_empty & may_empty) | is_same).tolist():
            own = np.unique(values[rows[is_given[rows, j]], j])
            if j == gate or len(own) > 1 or not np.isfinite(own).all():
                continue
            if len(own):
                value, limit = float(own[0]), _IMPLIED_BY_CHANCE
                chance = _chance_of_value(values[:, j], rows, value)
            elif may_empty[j]:
                value, limit, chance = None, _EMPTY_BY_CHANCE, _chance_of_gaps(is_given, rows, j)
            else:
                continue
            found.append((chance - np.log(limit / tests), Rule(j, gate, (level,), value), rows))
    rules: dict[tuple, Rule] = {}
    is_settled: dict[int, NDArray] = {}
    for chance, rule, rows in sorted(found, key=lambda each: each[0]):
        key, done = (rule.column, rule.gate, rule.value), is_settled.get(rule.column)
        is_new = rule.value is not None or done is None or np.sum(~done[rows]) >= _LEAST_ROWS
        if chance < 0 and (is_new or key in rules):
            earlier = rules[key].levels if key in rules else ()
            rules[key] = replace(rule, levels=tuple(sorted(earlier + rule.levels)))
            if rule.value is None:
                is_settled.setdefault(rule.column, np.zeros(len(values), bool))[rows] = True
    return list(rules.values())


def _levels(schema: TableSchema, values: NDArray) -> Iterator[tuple[int, float, NDArray]]:
    """Each value of each column that has few, with its rows. A time's are no levels."""
    for gate, j in enumerate(schema.positions):
        column = values[:, gate]
        if len(np.unique(column[: 1 << 10])) > _MOST_LEVELS + 1:
            continue
        distinct = np.unique(column[np.isfinite(column)])
        if 1 < len(distinct) <= _MOST_LEVELS and not (schema.time and schema.time.column == j):
            for level in distinct.tolist():
                if len(rows := np.flatnonzero(column == level)) >= _LEAST_ROWS:
                    yield gate, level, rows


def _chance_of_value(column: NDArray, rows: NDArray, value: float) -> float:
    """The log of that of these rows' given cells all having it."""
    share = np.sum(column == value) / np.sum(~np.isnan(column))
    return float(np.sum(column[rows] == value) * np.log(share))


def _chance_of_gaps(is_given: NDArray, rows: NDArray, j: int) -> float:
    """The log of that of these rows all lacking column j. Some rows lack more than others."""
    elsewhere = is_given[:, j].sum() / (len(is_given) - len(rows) + 2)
    counts = is_given[rows].sum(axis=1) - 1  # beside the level itself
    usual = np.median(is_given[is_given[:, j]][: 1 << 12].sum(axis=1)) - 2 if elsewhere else 0
    fullness = np.clip(2 * counts / usual, 0, 1) if usual > 0 else np.ones(len(rows))
    return float(np.log1p(-elsewhere * fullness).sum())


def _with_rates(rule: Rule, values: NDArray) -> Rule:
    """With what the column looks like on either side of the rule."""
    gate, own = values[:, rule.gate], values[:, rule.column]
    is_ruled, is_known = rule.holds_at(gate), ~np.isnan(gate)
    ruled, others = own[is_known & is_ruled], own[is_known & ~is_ruled]
    if rule.value is None:
        elsewhere = (np.isnan(others).sum() + 0.5) / (len(others) + 1)
        there = (np.isnan(ruled).sum() + 1) / (len(ruled) + 1)
        return replace(rule, gap_rates=(float(elsewhere), float(there)))
    others, count = np.sort(others[np.isfinite(others)]), np.sum(ruled == rule.value)
    if (
        rule.value in others
        or (1 + count / max(len(others), 1)) ** -len(others) > _IMPLIED_BY_CHANCE
    ):
        return rule
    return replace(rule, otherwise=float(others[len(others) // 2]))
