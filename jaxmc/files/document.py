"""A file as it was read, into which only the fills are written."""

from collections.abc import Iterable
from typing import Any, BinaryIO, NamedTuple

import numpy as np
import pyarrow as pa

from jaxmc.data.columns.cells import Cells
from jaxmc.data.columns.kinds import UNBOUNDED
from jaxmc.data.types import Id, Series
from jaxmc.tables.writing import in_style, put


class Fills(NamedTuple):
    """What goes into the gaps of one column. Each is a copy of a given cell, or else is new."""

    rows: np.ndarray
    like: np.ndarray  # the row of that cell, or else of any that holds a value; −1 for none
    is_copy: np.ndarray
    numbers: np.ndarray  # NaN for a word
    texts: pa.Array  # as the grid spells this column

    def into(self, stored: Series) -> Series:
        """A column of stored values with these in its gaps, in its own type."""
        order, new = np.arange(len(stored)), ~self.is_copy
        order[self.rows[self.is_copy]] = self.like[self.is_copy]
        stored = stored.take(order).reset_index(drop=True)
        if not new.any():
            return stored
        values, like = self.numbers[new], self.like[new][0]
        if np.isnan(values).any() or (like >= 0 and isinstance(stored.iloc[like], str)):
            values = self.texts.to_numpy(zero_copy_only=False)[new]
        else:
            values = in_style(values, Cells(stored), UNBOUNDED)
        return put(stored, self.rows[new], values).reset_index(drop=True)

    def mask(self, count: int) -> np.ndarray:
        return np.isin(np.arange(count), self.rows).astype(np.int8)


class Edits(NamedTuple):
    """All that changes in a document, by its own rows and columns."""

    rows: np.ndarray  # of data
    kept: list[int]  # the table's columns that stay
    has_header: bool
    fills: dict[int, Fills]
    dropped: list[int]
    marks: dict[int, str]  # the columns whose fills are to show, and a name for each one's mark


class Levels(NamedTuple):
    names: dict[Id, str]  # of each stored value, in order
    are_ordered: bool


class Document:
    """Each format says where a cell is, what it stores, and how fills are put in."""

    delimiter: str | None = None  # None for formats that store numbers as numbers.
    indexed = 0  # How many columns in front the file itself marks as the ids.
    is_padded = True  # Whether an empty row may be only there for looks.
    has_parts = False  # Whether one of its columns may be several of the grid's.

    def place(self, row: int) -> str:
        return f"row {row + 1}"

    def position(self, col: int) -> int:
        return col + 1

    def check_usable(self, col: int) -> None:
        """Refuse a column that can only be passed through."""

    def levels(self, col: int) -> Levels | None:
        """If the file declares some for a column."""
        return None

    def labels(self, cols: Iterable[int]) -> dict[str, Any]:
        """What a frame of these columns has in its `attrs`."""
        return {}

    def stored(self, col: int) -> Series | None:
        """A column's values in every row, for another format. None if the file has only text."""
        return None

    def is_kept(self, suffix: str, source: str, edits: Edits) -> bool:
        """Whether a result with this extension is this document, whose own is `source`."""
        return False

    def write(self, file: BinaryIO, edits: Edits) -> None:
        raise NotImplementedError
