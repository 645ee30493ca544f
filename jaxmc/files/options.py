"""What the caller says about a file, checked once."""

import codecs
import csv
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxmc.data.messages import Message, Option, Wording
from jaxmc.data.repeats import check_duplicates

Column = str | int  # A name from the header, or a position counted from 1.

COLUMN_OPTIONS = Message(Option("index"), ", ", Option("columns"), " and ", Option("drop"))

_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


@dataclass
class ReadOptions:
    """The arguments of `read`, which documents them."""

    long: Any = None
    side: bool = False
    header: bool | None = None
    index: bool | Column | None = None
    columns: Any = None
    drop: Any = None
    categories: Any = None
    skip: int = 0
    sheet: str | int | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    missing_values: Any = None
    duplicates: str | None = None
    valued: bool = False
    """Give pairs a value, 1."""
    guess_value: bool = False
    """Take the value of a pair from the first other column, if there is one."""
    mixed: bool = False
    """Read any table as it is, for `complete`: text too, and ids only where they are sure."""
    text: Sequence[Column] = ()
    """With `mixed`, columns that stay text even if they look like numbers."""

    def __post_init__(self) -> None:
        for name in ("long", "columns", "drop", "categories"):
            setattr(self, name, as_columns(getattr(self, name)))
        self.delimiter = as_delimiter(self.delimiter)
        self.missing_values = _as_codes(self.missing_values)
        check_duplicates("error" if self.duplicates is None else self.duplicates)
        if self.long and len(self.long) not in (2, 3):
            raise ValueError(
                Message(
                    Option("long"),
                    f" is {self.long}; give ",
                    Wording("(row, col, value), or (row, col).", "ROW,COL,VALUE or ROW,COL."),
                )
            )
        if self.long and (self.side or self.columns or self.drop or self.index is not None):
            raise ValueError(
                Message(
                    Option("long"),
                    " names all the columns; leave out ",
                    Wording("side, "),
                    COLUMN_OPTIONS,
                    ".",
                )
            )
        if self.categories and not self.side:
            raise ValueError("categories are for side information; pass side=True as well.")
        if not isinstance(self.header, bool | None):
            raise TypeError(f"header is {self.header!r}; pass True or False.")
        if not isinstance(self.skip, int) or self.skip < 0:
            raise ValueError(
                Message(
                    Option("skip"), f" is {self.skip!r}; pass the number of lines above the table."
                )
            )
        if self.decimal not in (None, ".", ","):
            raise ValueError(Message(Option("decimal"), f" is {self.decimal!r}; pass '.' or ','."))
        try:
            codecs.lookup(self.encoding or "utf-8")
        except LookupError:
            raise ValueError(
                Message(
                    Option("encoding"),
                    f" is {self.encoding!r}; pass a name such as 'utf-8' or 'cp1252'.",
                )
            ) from None


def as_columns(given: Sequence[Column] | Column | None) -> tuple[Column, ...]:
    """Accept one column, a sequence of them, or a comma-separated string, quoted as in CSV."""
    if given is None:
        return ()
    if isinstance(given, str):
        (names,) = csv.reader([given.replace("\n", " ").replace("\r", " ")], skipinitialspace=True)
        return tuple(name.strip() for name in names or [""])
    return (given,) if isinstance(given, int) else tuple(given)


def as_delimiter(given: str | None) -> str | None:
    """Accept the delimiter itself or its name, which is easier to type in a shell."""
    if given is None or given == "::":
        return given
    delimiter = _DELIMITER_NAMES.get(given, given)
    if len(delimiter) != 1 or not delimiter.isascii() or delimiter in '"\r\n':
        raise ValueError(
            Message(
                Option("delimiter"), f" is {given!r}; pass one character, '::', 'tab' or 'space'."
            )
        )
    return delimiter


def _as_codes(given: Any) -> dict[Column | None, list[str]]:
    """The codes that mean a gap in each column, with those for all columns under None."""
    if not isinstance(given, Mapping):
        given = {} if given is None else {None: given}
    return {
        column: np.ravel(np.array(codes, object)).astype(str).tolist()
        for column, codes in given.items()
    }
