"""Fills written into a worksheet's XML. The rest of the archive is copied as it is.

A trip through openpyxl would round numbers to 16 digits, and lose charts and formulas' results.

A gap that is a formula's result keeps its formula, with a warning.
"""

import io
import re
import zipfile
from collections.abc import Callable
from dataclasses import dataclass
from typing import BinaryIO
from xml.sax.saxutils import escape

import pandas as pd
from openpyxl.utils import column_index_from_string, get_column_letter

from jaxmc.data.ids import show
from jaxmc.data.messages import warn
from jaxmc.data.types import Series
from jaxmc.files.document import Document, Edits

MARK_COLOUR = "FFFFEB9C"  # pale yellow


def address(row: int, column: int) -> str:
    return f"{get_column_letter(column)}{row}"


def _element(name: str) -> re.Pattern[str]:
    """Its prefix, its attributes, and its content unless it closes itself."""
    return re.compile(rf"<(\w+:|){name}(?=[\s/>])([^>]*?)(?:/>|>(.*?)</\1{name}>)", re.DOTALL)


_ROW, _CELL, _FORMULA, _STYLE = map(_element, ("row", "c", "f", "xf"))


def _attribute(attributes: str, name: str) -> str | None:
    found = re.search(rf"\s{name}\s*=\s*[\"']([^\"']*)", attributes)
    return found and found[1]


def _with(attributes: str, **new: object) -> str:
    """None takes an attribute away."""
    kept = re.sub(rf"\s+({'|'.join(new)})\s*=\s*([\"']).*?\2", "", attributes)
    return kept + "".join(f' {name}="{x}"' for name, x in new.items() if x is not None)


def _numbered(
    pattern: re.Pattern[str], xml: str, number: Callable[[str], int]
) -> dict[int, re.Match[str]]:
    """Rows or cells. One that does not say where it is follows the last."""
    found, place = {}, 0
    for match in pattern.finditer(xml):
        given = _attribute(match[2], "r")
        found[place := number(given) if given else place + 1] = match
    return found


def _cells_of(row: re.Match[str] | None) -> dict[int, re.Match[str]]:
    xml = (row and row[3]) or ""
    return _numbered(_CELL, xml, lambda name: column_index_from_string(name.rstrip("0123456789")))


@dataclass
class Workbook(Document):
    data: bytes
    title: str
    member: str  # the sheet's, in the archive
    cells: dict[int, dict[int, object]]  # values, by row and column from 1

    def place(self, row: int) -> str:
        return f"sheet {self.title!r}, row {row}"

    def stored(self, col: int) -> Series:
        rows = range(max(self.cells) + 1)
        return pd.Series([self.cells.get(row, {}).get(col + 1) for row in rows], dtype=object)

    def is_kept(self, suffix: str, source: str, edits: Edits) -> bool:
        """A dropped column's text would stay behind among the workbook's strings."""
        if suffix == ".xlsx" and edits.dropped:
            warn(
                "Columns are left out, so the result is a new workbook with only the table's "
                "values. To keep the sheets, formats and formulas, keep every column, and give "
                "those that are to play no part the kind 'skip'."
            )
        return suffix == ".xlsx" and not edits.dropped

    def write(self, file: BinaryIO, edits: Edits) -> None:
        old, buffer = zipfile.ZipFile(io.BytesIO(self.data)), io.BytesIO()
        styles = _Styles(old)
        sheet = self._filled(old.read(self.member).decode(), edits, styles)
        parts = {self.member: sheet} | styles.parts()
        if "xl/workbook.xml" in old.namelist():  # Formulas may depend on the fills.
            book = old.read("xl/workbook.xml").decode()
            parts["xl/workbook.xml"] = _element("calcPr").sub(
                lambda x: f"<{x[1]}calcPr{_with(x[2], fullCalcOnLoad=1)}/>", book
            )
        with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as new:
            for name in old.namelist():
                new.writestr(name, parts[name] if name in parts else old.read(name))
        file.write(buffer.getbuffer())

    def _filled(self, xml: str, edits: Edits, styles: "_Styles") -> str:
        data = _element("sheetData").search(xml)
        assert data is not None
        prefix, rows, formulas = data[1], _numbered(_ROW, data[3], lambda x: int(float(x))), []
        changes: dict[int, dict[int, tuple[object, str | None]]] = {}
        for col, fills in edits.fills.items():
            like = _cells_of(rows.get(fills.like[0])).get(col + 1)
            style = _attribute(like[2], "s") if like else None
            values = fills.into(self.stored(col))[fills.rows]
            # Digits that the sheet pads with zeros are read as text, and stored as numbers.
            is_number = like is not None and _attribute(like[2], "t") in (None, "n")
            for row, value in values.items():
                is_padded = is_number and isinstance(value, str) and value.isdecimal()
                changes.setdefault(row, {})[col + 1] = int(value) if is_padded else value, style
        lines = {number: row[0] for number, row in rows.items()}
        for number, new in changes.items():
            given = _cells_of(row := rows.get(number))
            cells = {
                j: f"<{prefix}c{_with(x[2], r=address(number, j))}>{x[3] or ''}</{prefix}c>"
                for j, x in given.items()
            }
            for j, (value, style) in new.items():
                attributes, content = (given[j][2], given[j][3] or "") if j in given else ("", "")
                style = _attribute(attributes, "s") or style
                style = styles.marked(style) if j - 1 in edits.marks else style
                if formula := _FORMULA.search(content):
                    formulas.append(address(number, j))
                kind, content = _content(value, prefix, formula[0] if formula else "")
                attributes = _with(attributes, r=address(number, j), s=style, t=kind)
                cells[j] = f"<{prefix}c{attributes}>{content}</{prefix}c>"
            start = f"<{prefix}row{_with(row[2] if row else '', r=number, spans=None)}>"
            lines[number] = f"{start}{''.join(cells[j] for j in sorted(cells))}</{prefix}row>"
        if formulas:
            warn(
                f"The gaps at {show(formulas)} are results of formulas. The formulas stay, so a "
                "spreadsheet will work them out again from the filled cells."
            )
        filled = "".join(lines[number] for number in sorted(lines))
        return xml[: data.start(3)] + filled + xml[data.end(3) :]


def _content(value: object, prefix: str, formula: str) -> tuple[str | None, str]:
    """A cell's type, and what it holds. Text is never run, whatever it starts with."""
    if isinstance(value, bool | int | float):
        number = int(value) if isinstance(value, bool) else value
        return "b" if isinstance(
            value, bool
        ) else None, f"{formula}<{prefix}v>{number!r}</{prefix}v>"
    text = escape(str(value)).replace("\r", "_x000D_")
    if formula:
        return "str", f"{formula}<{prefix}v>{text}</{prefix}v>"
    return (
        "inlineStr",
        f'<{prefix}is><{prefix}t xml:space="preserve">{text}</{prefix}t></{prefix}is>',
    )


class _Styles:
    """The workbook's styles, which gain a coloured twin of each one that a marked cell has."""

    def __init__(self, archive: zipfile.ZipFile) -> None:
        self.archive, self.twins = archive, {}  # type: ignore[var-annotated]

    def marked(self, style: str | None) -> str:
        if not self.twins:
            if "xl/styles.xml" not in self.archive.namelist():
                raise ValueError(
                    "the workbook has no styles. Open it in a spreadsheet and save it."
                )
            self.xml = self.archive.read("xl/styles.xml").decode()
            self.given = list(_STYLE.finditer(_element("cellXfs").findall(self.xml)[0][2]))
        return str(self.twins.setdefault(int(style or 0), len(self.given) + len(self.twins)))

    def parts(self) -> dict[str, str]:
        if not self.twins:
            return {}
        p, _, fills = _element("fills").findall(self.xml)[0]
        count = len(_element("fill").findall(fills))
        colour = f'<{p}patternFill patternType="solid"><{p}fgColor rgb="{MARK_COLOUR}"/>'
        twins = (self.given[style] for style in self.twins)
        xml = _extended(self.xml, "fills", count, [f"<{p}fill>{colour}</{p}patternFill></{p}fill>"])
        new = [
            f"<{p}xf{_with(x[2], fillId=count, applyFill=1)}>{x[3] or ''}</{p}xf>" for x in twins
        ]
        return {"xl/styles.xml": _extended(xml, "cellXfs", len(self.given), new)}


def _extended(xml: str, name: str, count: int, items: list[str]) -> str:
    def longer(found: re.Match[str]) -> str:
        attributes = _with(found[2], count=count + len(items))
        return f"<{found[1]}{name}{attributes}>{found[3] or ''}{''.join(items)}</{found[1]}{name}>"

    return _element(name).sub(longer, xml, count=1)
