"""What each column of a table was taken for."""

from dataclasses import astuple, dataclass

from jaxmc.data.columns import Column
from jaxmc.data.ids import id_from_json, id_to_json
from jaxmc.data.types import Id, Json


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
        }

    @classmethod
    def from_json(cls, value: Json) -> "TableSchema":
        """The inverse of `to_json`."""
        columns = tuple(Column(*id_from_json(column)) for column in value["columns"])
        codes, dates = id_from_json(value["missing_values"]), id_from_json(value["dates"])
        return cls(columns, codes, dates, value["named"])
