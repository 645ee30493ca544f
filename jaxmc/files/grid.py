"""A table as the file holds it, before its cells are given a meaning."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from fnmatch import fnmatchcase
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxmc.data.columns.numbers import parse_text, unsliced
from jaxmc.data.ids import show
from jaxmc.data.messages import Message, Option, warn
from jaxmc.files.document import Document
from jaxmc.files.options import Column, as_columns
from jaxmc.files.spelling import clean_label, name_key

T = TypeVar("T")


@dataclass(frozen=True)
class Grid:
    """Columns of text, or of stored numbers, that know where in the file each cell came from."""

    columns: list[pa.ChunkedArray]
    document: Document
    rows: range | np.ndarray  # The document's, for each of these.
    names: list[str] | None = None
    cols: list[int] = field(default_factory=list)  # Likewise.
    source: str = ""
    named: frozenset[int] = frozenset()  # The document's columns that `missing_values` names.

    def __post_init__(self) -> None:
        if not self.cols:
            object.__setattr__(self, "cols", list(range(len(self.columns))))

    @cached_property
    def positions(self) -> list[int]:
        """Of the columns, as the user counts them."""
        return list(map(self.document.position, self.cols))

    @cached_property
    def _found(self) -> dict[object, Any]:
        return {}

    def remembered(self, key: object, find: Callable[[], T]) -> T:
        """What `find` gave the first time that this grid was asked for `key`."""
        if key not in self._found:
            self._found[key] = find()
        return self._found[key]

    def forget(self) -> None:
        self._found.clear()

    @property
    def delimiter(self) -> str | None:
        return self.document.delimiter

    def place(self, row: int) -> str:
        return self.document.place(int(self.rows[row]))

    def __len__(self) -> int:
        return len(self.columns[0]) if self.columns else 0

    def name(self, column: int) -> str:
        return self.names[column] if self.names else ""

    def describe(self, column: int) -> str:
        name = self.name(column)
        return f"column {self.positions[column]}" + (f" ({name!r})" if name else "")

    def where(self, row: int, column: int) -> str:
        return f"{self.place(int(row))}, {self.describe(column)}"

    def text(self, column: int, limit: int | None = None) -> pa.ChunkedArray:
        """A column's cells without the space around them."""
        return pc.utf8_trim_whitespace(self.columns[column][:limit].cast(pa.string()).fill_null(""))

    def row(self, row: int) -> list[str]:
        return [(cells[row].cast(pa.string()).as_py() or "").strip() for cells in self.columns]

    def blank(self, column: int) -> np.ndarray:
        return pc.equal(self.text(column), "").to_numpy()

    def blank_rows(self) -> np.ndarray:
        return self.remembered("blank rows", self._blank_rows)

    def _blank_rows(self) -> np.ndarray:
        blank = np.ones(len(self), bool)
        for column in range(len(self.columns)):
            blank &= self.blank(column)
            if not blank.any():
                break
        return blank

    def keep_rows(self, keep: np.ndarray) -> "Grid":
        if keep.all():
            return self
        mask = pa.array(keep)
        return replace(
            self,
            columns=[column.filter(mask) for column in self.columns],
            rows=as_array(self.rows)[keep],
        )

    def keep_columns(self, keep: Sequence[int]) -> "Grid":
        return replace(
            self,
            columns=[self.columns[j] for j in keep],
            names=self.names and [self.names[j] for j in keep],
            cols=[self.cols[j] for j in keep],
        )

    def below_first(self) -> "Grid":
        return replace(self, columns=[column[1:] for column in self.columns], rows=self.rows[1:])

    def with_header(self) -> "Grid":
        """Take the first row as the names."""
        return replace(self.below_first(), names=[clean_label(cell) for cell in self.row(0)])

    def _matches(self, column: Column, loosely: bool = True) -> list[int]:
        names, given = self.names or [], str(column)
        found = [j for j, name in enumerate(names) if name == column]
        if not found and given.isdecimal():
            found = [j for j, position in enumerate(self.positions) if position == int(given)]
        if not found and loosely and isinstance(column, str):
            found = [j for j, name in enumerate(names) if name_key(name) == name_key(given)]
        return found

    def find(self, column: Column, argument: str) -> int:
        """Look a column up by its exact name, then its position, then its name loosely."""
        names, found = self.names or [], self._matches(column)
        if len(found) == 1:
            return found[0]
        named = Message(Option(argument), f" names {column!r}")
        if found:
            raise ValueError(Message(named, ", which is there twice. Give a position."))
        known = f"The columns are {show(names, 12)}" if names else "The file has no header"
        raise ValueError(
            Message(
                named,
                f", but there is no such column. {known}; "
                f"positions run from {self.positions[0]} to {self.positions[-1]}.",
            )
        )

    def select(self, columns: Sequence[Column], argument: str) -> list[int]:
        """Look up a list of columns, ranges and patterns."""
        with_commas = {name_key(name): name for name in self.names or () if "," in name}
        rest, found = list(columns), []
        while rest:
            # A list that was split at its commas may have cut a name in pieces.
            ends = range(min(len(rest), 20), 1, -1) if with_commas else ()
            joined = {name_key(",".join(map(str, rest[:end]))): end for end in ends}
            key = next((key for key in joined if key in with_commas), None)
            column, rest = (with_commas[key], rest[joined[key] :]) if key else (rest[0], rest[1:])
            found += self._group(column) or [self.find(column, argument)]
        return list(dict.fromkeys(found))

    def _group(self, column: Column) -> list[int]:
        """The columns of a range or a pattern, or the parts of a struct or of a list of numbers."""
        names, given = self.names or [], str(column)
        if column in names or (not re.fullmatch(r"\d*-?\d*", given) and self._matches(column)):
            return []
        if given.isdecimal():
            return self._matches(column, loosely=False)
        for mark in re.finditer(r"\.\.|[:-]", given):
            left, right = given[: mark.start()].strip(), given[mark.end() :].strip()
            first = self._matches(left) if left else [0] * bool(right)
            last = self._matches(right) if right else [len(self.columns) - 1]
            if first and last:
                return list(range(min(first + last), max(first + last) + 1))
        parts = (f"{given}[", f"{given}.") if self.document.has_parts else ()
        pattern = given.replace("[", "[[]")
        return [
            j
            for j, name in enumerate(names)
            if fnmatchcase(name, pattern) or name.startswith(parts)
        ]

    def without_codes(
        self, codes: dict[Column | None, list[str]], columns: Sequence[int]
    ) -> "Grid":
        """Empty the cells of `columns` that hold a code for a gap: -999 also stands for -999.0."""
        cells, named = list(self.columns), set()
        for key, words in codes.items():
            for j in columns if key is None else self.select(as_columns(key), "missing_values"):
                named |= set() if key is None else {self.cols[j]}
                distinct, rows = factorize(self.text(j))
                coded = _are_codes(distinct, words)[rows]
                blank = "" if cells[j].type == pa.string() else None
                cells[j] = pc.if_else(
                    coded, blank, unsliced(pa.chunked_array([cells[j].combine_chunks()]))
                )
        return replace(self, columns=cells, named=frozenset(named))

    def warn(self, message: str) -> None:
        warn(Message(f"{self.source}: ", message))


def _are_codes(cells: pa.ChunkedArray, codes: list[str]) -> np.ndarray:
    def meaning(texts: pa.ChunkedArray) -> np.ndarray:
        """1,000 is no number here: it may be a thousand, or one."""
        point, comma = parse_text(texts), parse_text(texts, ",")
        is_unsure = pc.match_substring(texts, ",").to_numpy() & np.isfinite(point + comma)
        return np.where(is_unsure, np.nan, np.where(np.isnan(point), comma, point))

    wanted = pa.chunked_array([codes], pa.string())
    as_spelled = pc.is_in(pc.utf8_lower(cells), pc.utf8_lower(wanted).combine_chunks()).to_numpy()
    return as_spelled | np.isin(meaning(cells), meaning(wanted))


def as_array(rows: range | np.ndarray) -> np.ndarray:
    return np.arange(rows.start, rows.stop) if isinstance(rows, range) else rows


def factorize(cells: pa.ChunkedArray) -> tuple[pa.ChunkedArray, np.ndarray]:
    """The distinct cells, and each row's position among them."""
    chunks = pc.dictionary_encode(cells, null_encoding="encode").chunks  # They share a dictionary.
    codes = np.concatenate([chunk.indices.to_numpy() for chunk in chunks])
    return pa.chunked_array([chunks[-1].dictionary]), codes
