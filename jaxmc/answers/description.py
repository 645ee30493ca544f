"""What any result knows of its data."""

from dataclasses import dataclass

from jaxmc.data.labels import Labels
from jaxmc.data.side import SideSchema
from jaxmc.data.types import Json


@dataclass(frozen=True)
class DataDescription:
    """What any result knows of the data that it came from."""

    row_labels: Labels
    col_labels: Labels
    backend: str | None
    schema: SideSchema | None

    def to_json(self) -> Json:
        labels = {"rows": self.row_labels.to_json(), "cols": self.col_labels.to_json()}
        return labels | {"backend": self.backend, "schema": self.schema and self.schema.to_json()}

    @staticmethod
    def from_json(header: Json) -> tuple[Labels, Labels, str | None, SideSchema | None]:
        rows, cols = Labels.from_json(header["rows"]), Labels.from_json(header["cols"])
        schema = None if header["schema"] is None else SideSchema.from_json(header["schema"])
        return rows, cols, header["backend"], schema
