"""What the caller says about a file, checked once."""

import codecs
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

Column = str | int  # A name from the header, or a position counted from 1.

_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


@dataclass
class Options:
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

    def __post_init__(self) -> None:
        for name in ("long", "columns", "drop", "categories"):
            setattr(self, name, as_columns(getattr(self, name)))
        self.delimiter = as_delimiter(self.delimiter)
        if self.long and len(self.long) not in (2, 3):
            raise ValueError(f"long is {self.long}; give (row, col, value), or (row, col).")
        if self.long and (self.side or self.columns or self.drop or self.index is not None):
            raise ValueError("long names all the columns; leave out side, index, columns and drop.")
        if self.categories and not self.side:
            raise ValueError("categories are for side information; pass side=True as well.")
        if not isinstance(self.header, bool | None):
            raise TypeError(f"header is {self.header!r}; pass True or False.")
        if not isinstance(self.skip, int) or self.skip < 0:
            raise ValueError(f"skip is {self.skip!r}; pass the number of lines above the table.")
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"decimal is {self.decimal!r}; pass '.' or ','.")
        try:
            codecs.lookup(self.encoding or "utf-8")
        except LookupError:
            raise ValueError(
                f"encoding is {self.encoding!r}; pass a name such as 'utf-8' or 'cp1252'."
            ) from None


def as_columns(given: Sequence[Column] | Column | None) -> tuple[Column, ...]:
    """Accept one column, a sequence of them, or a comma-separated string."""
    if given is None:
        return ()
    if isinstance(given, str):
        return tuple(name.strip() for name in given.split(","))
    return (given,) if isinstance(given, int) else tuple(given)


def as_delimiter(given: str | None) -> str | None:
    """Accept the delimiter itself or its name, which is easier to type in a shell."""
    if given is None or given == "::":
        return given
    delimiter = _DELIMITER_NAMES.get(given, given)
    if len(delimiter) != 1 or not delimiter.isascii() or delimiter in '"\r\n':
        raise ValueError(f"delimiter is {given!r}; pass one character, '::', 'tab' or 'space'.")
    return delimiter
