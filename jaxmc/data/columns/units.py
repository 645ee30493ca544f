"""A row of units or notes under a table's header."""

import re
from collections.abc import Sequence

from jaxmc.data.columns.gap_words import GAPS, NOTHING
from jaxmc.data.columns.numbers import LIMIT, looks_like_number
from jaxmc.data.ids import show
from jaxmc.data.types import Series

ROWS = 200  # that are looked at
_BRACKETED = re.compile(r"\(.*\)|\[.*\]")


def units_in(columns: Sequence[Sequence[str]]) -> list[str]:
    """The first cells, if they are words above the numbers of several columns and in no other row.

    One such word is enough in brackets. A number above numbers makes the row data.
    """
    found = []
    for first, *below in columns:
        cells = [cell for cell in below if cell.lower() not in GAPS | NOTHING]
        if 2 * sum(map(_is_amount, cells)) > len(cells) and first.lower() not in GAPS | NOTHING:
            if _is_amount(first) or first in cells:
                return []
            found.append(first)
    return found if len(found) > 1 or any(map(_BRACKETED.fullmatch, found)) else []


def _is_amount(cell: str) -> bool:
    return looks_like_number(re.sub(f"^{LIMIT}", "", cell))


def refuse_units(columns: Sequence[Series]) -> None:
    """In a frame they would be given cells of a row, and the row cannot be left out."""
    if any(column.dtype.kind in "iuf" and column.iloc[:1].notna().all() for column in columns):
        return
    tops = (column.iloc[:ROWS].astype(object) for column in columns if column.dtype.kind in "OU")
    if units := units_in([[str(x).strip() for x in top.where(top.notna(), "")] for top in tops]):
        raise ValueError(
            f"The first row holds {show(units)} above columns of numbers, as a row of units or "
            "notes does. Leave that row out. If it is data, make those cells gaps."
        )
