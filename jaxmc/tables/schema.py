"""What each column of a table was taken for."""

from dataclasses import astuple, dataclass

import numpy as np
from numpy.typing import NDArray

from jaxmc.data.columns.kinds import Column
from jaxmc.data.ids import id_from_json, id_to_json
from jaxmc.data.types import Id, Json
from jaxmc.tables.censored import Told


@dataclass(frozen=True)
class Key:
    """A column, or a level of the index, that gives the rows' groups or their time."""

    name: Id
    column: int | None
    """Its position among all columns, or None if it is in the index."""
    level: int = 0
    """Its level there."""
    values: tuple[Id, ...] = ()
    """The groups of the fit, or the ordered categories of a time."""
    is_date: bool = False
    form: str | None = None
    """The format of dates in text."""

    @property
    def title(self) -> Id:
        if self.name is not None or self.column is not None:
            return self.name
        return f"index level {self.level}" if self.level else "index"

    def is_at(self, other: "Key") -> bool:
        return (self.column, self.level) == (other.column, other.level)


ROW_ORDER = Key(None, None, level=-1)


@dataclass(frozen=True)
class Relation:
    """Σ coefficient · form(column) = constant, over some of the modelled columns.

    Two columns of the form "factor" each stand for half of their product.
    """

    columns: tuple[int, ...]
    forms: tuple[str, ...]
    coefficients: tuple[float, ...]
    constant: float
    units: tuple[float, ...] = ()
    """What each column is rounded to. Dummies have none."""
    at_most: bool = False
    """For dummies that may all be zero."""
    slack: float = 0.0
    """How far it may fail, as a share of what rounding could cause. It is zero for an exact sum."""


@dataclass(frozen=True)
class Rule:
    """Where the gate has one of some levels, a column is empty or has one value.

    Both count among the modelled columns, and their values are as in the entries.
    """

    column: int
    gate: int
    levels: tuple[float, ...]
    value: float | None = None
    unless: bool = False
    """Whether it holds at all other levels instead."""
    otherwise: float | None = None
    """The column's usual value at other levels, if they never have `value`."""
    gap_rates: tuple[float, float] = (0.0, 1.0)
    """The column's share of gaps where the rule does not hold, and where it does."""

    def holds_at(self, levels: NDArray) -> NDArray:
        return np.isin(levels, self.levels) != self.unless


@dataclass(frozen=True)
class TableSchema:
    """How a table was read, so that new rows can be read alike."""

    columns: tuple[Column, ...]
    missing_values: tuple[tuple[Id, ...], ...]
    """For each column, the codes that mean a gap."""
    dates: tuple[tuple[int, str | None], ...] = ()
    """The position of each column of dates, and its format if it is text."""
    named: bool = True
    """False for an array, whose columns go by position."""
    groups: tuple[Key, ...] = ()
    time: Key | None = None
    relations: tuple[Relation, ...] = ()
    censored: tuple[Told, ...] = ()
    """What `censored` says of each column, if it says anything."""
    settled: tuple[int, ...] = ()
    """The columns that `missing_values` named, where no other word or code is in doubt."""
    rules: tuple[Rule, ...] = ()

    def told(self, position: int) -> Told:
        return self.censored[position] if self.censored else None

    @property
    def fill_bounds(self) -> dict[Id, tuple[float, float]]:
        """For each column's name, the limits of what is put in its gaps."""
        found = {}
        for j, column in enumerate(self.columns):
            low, high = told if isinstance(told := self.told(j), tuple) else column.bounds
            found[column.name] = max(low, column.bounds[0]), min(high, column.bounds[1])
        return found

    @property
    def keys(self) -> tuple[Key, ...]:
        return self.groups if self.time is None else (*self.groups, self.time)

    @property
    def widths(self) -> list[int]:
        """For each modelled column, its levels if each needs a latent column, and otherwise zero.

        Two levels are an ordinal, and groups and times have effects in their place.
        """
        keys = {key.column for key in self.keys}
        counts = [
            len(self.columns[j].levels) * (self.columns[j].kind == "category" and j not in keys)
            for j in self.positions
        ]
        return [count * (count > 2) for count in counts]

    @property
    def positions(self) -> tuple[int, ...]:
        """Where the modelled columns stand among all columns."""
        return tuple(j for j, column in enumerate(self.columns) if column.kind != "skip")

    @property
    def modelled(self) -> tuple[Column, ...]:
        """The columns that are not skipped."""
        return tuple(self.columns[j] for j in self.positions)

    def to_json(self) -> Json:
        """The schema as a value that `json.dumps` takes."""
        return {
            "columns": [id_to_json(astuple(column)) for column in self.columns],
            "missing_values": id_to_json(self.missing_values),
            "dates": id_to_json(self.dates),
            "named": self.named,
            "groups": [id_to_json(astuple(key)) for key in self.groups],
            "time": self.time and id_to_json(astuple(self.time)),
            "relations": [id_to_json(astuple(relation)) for relation in self.relations],
            "censored": id_to_json(self.censored),
            "settled": self.settled,
            "rules": [id_to_json(astuple(rule)) for rule in self.rules],
        }

    @classmethod
    def from_json(cls, value: Json) -> "TableSchema":
        """The inverse of `to_json`."""
        columns = tuple(Column(*id_from_json(column)) for column in value["columns"])
        codes, dates = id_from_json(value["missing_values"]), id_from_json(value["dates"])
        groups = tuple(Key(*id_from_json(key)) for key in value["groups"])
        time = value["time"] and Key(*id_from_json(value["time"]))
        relations = tuple(Relation(*id_from_json(x)) for x in value["relations"])
        censored = id_from_json(value["censored"])
        rules = tuple(Rule(*id_from_json(x)) for x in value["rules"])
        later = groups, time, relations, censored, tuple(value["settled"]), rules
        return cls(columns, codes, dates, value["named"], *later)
