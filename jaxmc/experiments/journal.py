"""A CSV of results that grows a line at a time, so that an interrupted run can go on."""

import csv
import io
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

from jaxmc.data.types import StrPath
from jaxmc.files.atomic import check_target

if TYPE_CHECKING:
    import pandas as pd

Row = Mapping[str, Any]


class Journal:
    """Each line has the `keys` that name a run, its `results`, and the `settings` of all runs."""

    def __init__(
        self, path: StrPath, keys: Sequence[str], results: Sequence[str], settings: Row
    ) -> None:
        self.path: Path = check_target(path)
        self.keys, self.settings = tuple(keys), settings
        self.columns = [*keys, *results, *settings]
        self.rows: dict[tuple[str, ...], dict[str, str]] = {}
        self._length = 0  # of the whole lines; what follows them was torn by an interrupt
        if self.path.is_file():
            self._resume(self.path.read_bytes())

    def __contains__(self, run: Row) -> bool:
        return self._key(run) in self.rows

    def add(self, row: Row) -> None:
        cells = {name: _cell({**row, **self.settings}.get(name)) for name in self.columns}
        data = (b"" if self._length else _line(self.columns)) + _line(list(cells.values()))
        with open(self.path, "ab") as file:
            if os.fstat(file.fileno()).st_size != self._length:
                self._drop_torn_line(file)
            file.write(data)
        self._length += len(data)
        self.rows[self._key(cells)] = cells

    def require(self, expected: Row, **where: object) -> None:
        """Refuse the file if a line that matches `where` has other values than `expected`."""
        for row in self.rows.values():
            if all(row[name] == _cell(value) for name, value in where.items()):
                for name, value in expected.items():
                    if row[name] != _cell(value):
                        raise self._refusal(
                            f"was made with {name} {row[name] or 'unset'}, but this run has "
                            f"{_cell(value) or 'it unset'}"
                        )

    def table(self, runs: Sequence[Row]) -> "pd.DataFrame":
        """The lines of these runs, in their order."""
        import pandas as pd

        lines = [self.columns, *(list(self.rows[self._key(run)].values()) for run in runs)]
        return pd.read_csv(io.BytesIO(b"".join(map(_line, lines))))

    def _key(self, run: Row) -> tuple[str, ...]:
        return tuple(_cell(run[name]) for name in self.keys)

    def _resume(self, data: bytes) -> None:
        self._length = data.rfind(b"\n") + 1
        if not self._length and _line(self.columns).startswith(data):
            return
        header, *lines = data[: self._length].decode(errors="replace").splitlines() or [""]
        if next(csv.reader([header])) != self.columns:
            raise self._refusal("has other columns than this experiment writes")
        for number, cells in enumerate(csv.reader(lines), 2):
            if cells and len(cells) != len(self.columns):
                raise self._refusal(f"is damaged on line {number}")
            if row := dict(zip(self.columns, cells, strict=False)):
                self.rows[self._key(row)] = row
        self.require(self.settings)

    def _drop_torn_line(self, file: BinaryIO) -> None:
        if self.path.read_bytes().rfind(b"\n") + 1 != self._length:
            raise self._refusal("was changed by another program during this run")
        file.truncate(self._length)

    def _refusal(self, fault: str) -> ValueError:
        return ValueError(f"{self.path} {fault}. Write to another place, or delete the file.")


def _cell(value: object) -> str:
    return "" if value is None else " ".join(str(value).split())


def _line(cells: Sequence[str]) -> bytes:
    csv.writer(text := io.StringIO(), lineterminator="\n").writerow(cells)
    return text.getvalue().encode()
