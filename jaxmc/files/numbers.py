"""Columns of text to float64, exactly, in either decimal convention."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxmc.data.cells import GAP_WORDS, LIMIT, parse, parse_ranges
from jaxmc.data.ids import object_array
from jaxmc.files.cells import GAPS, is_gap, is_number
from jaxmc.files.grid import Grid, factorize

_OTHER = {".": ",", ",": "."}
_EITHER = r"^[-+]?[1-9]\d{0,2}[.,]\d{3}$"  # 1,234 is a little over one, or over a thousand.


def _pattern(decimal: str, grouped: bool) -> str:
    whole = rf"(\d+|[1-9]\d{{0,2}}([{_OTHER[decimal]} '’]\d{{3}})+)" if grouped else r"\d+"
    return rf"^[-+]?({whole}([{decimal}]\d*)?|[{decimal}]\d+)([eE][-+]?\d+)?$"


_EITHER_MARK = f"{_pattern('.', True)}|{_pattern(',', True)}"


def _matches(cells: pa.ChunkedArray, pattern: str) -> np.ndarray:
    return pc.match_substring_regex(cells, pattern).to_numpy()


def gaps(cells: pa.ChunkedArray) -> np.ndarray:
    """The cells that are gaps, if the others are numbers."""
    return pc.is_in(pc.ascii_lower(cells), pa.array(["", *GAP_WORDS])).to_numpy()


def _digits(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    """Amounts without their currency or percent sign."""
    return pc.replace_substring_regex(cells, r"^([-+]?)[$€£¥]?([\d.,]+) ?%?$", r"\1\2")


def _amounts(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    """`_digits`, and the limits of cells such as "<0,5"."""
    return _digits(pc.replace_substring_regex(cells, f"^{LIMIT}", ""))


def look_numeric(cells: pa.ChunkedArray) -> np.ndarray:
    return _matches(_digits(cells), _EITHER_MARK)


def is_text(grid: Grid, column: int) -> bool:
    """Whether most of a column's cells are words; fewer are taken for slips among numbers."""
    if _cast(grid.columns[column]) is not None:
        return False
    cells = _tidy(grid, column)
    numeric = look_numeric(cells)
    if not numeric.any():  # "none" is then a word like any other.
        return not all(map(is_gap, cells.unique().to_pylist()))
    return 2 * _matches(_amounts(cells), _EITHER_MARK).sum() < (~gaps(cells)).sum()


def is_plain(grid: Grid, column: int) -> bool:
    """Whether a column holds only bare numbers and gaps. Leading zeros may mark codes."""
    if grid.columns[column].type != pa.string():
        return True
    if _matches(grid.text(column), r"^0\d+$").any():
        return False
    if _cast(grid.columns[column]) is not None:
        return True
    cells = pa.chunked_array([_tidy(grid, column).unique()])
    return bool((gaps(cells) | _matches(cells, _EITHER_MARK)).all())


def with_points(labels: list[str], decimal: str) -> list[str]:
    """The numbers among the labels, respelled where Python would not read them as they are."""
    cells = pa.chunked_array([labels], pa.string())
    are_numbers, texts = _matches(_amounts(cells), _pattern(decimal, True)), object_array(labels)
    are_foreign = np.isnan(parse(texts)) & np.isnan(parse_ranges(texts)[0]) | (decimal == ",")
    respelled = _without_marks(cells, decimal).to_pylist()
    return np.where(are_numbers & are_foreign, respelled, labels).tolist()


def _without_marks(cells: pa.ChunkedArray, decimal: str) -> pa.ChunkedArray:
    ungrouped = pc.replace_substring_regex(cells, f"[{_OTHER[decimal]} '’]", "")
    return pc.replace_substring(ungrouped, decimal, ".")


def holds_booleans(grid: Grid, column: int) -> bool:
    if grid.columns[column].type != pa.string():
        return False
    truths = pc.is_in(pc.ascii_lower(grid.text(column)), pa.array(["true", "false"]))
    return bool(pc.any(truths).as_py())


def parse_numbers(grid: Grid, columns: Sequence[int], decimal: str | None) -> list[np.ndarray]:
    """Parse columns with one decimal mark, or report the first cell that is not a number."""
    # Semicolons suggest a country where 1.234 may be over a thousand.
    suspect = decimal == "," or (decimal is None and grid.delimiter == ";")
    parsed = {j: _cast(grid.columns[j]) for j in columns}
    text = [j for j in columns if grid.columns[j].type == pa.string()]
    redo = [j for j in text if parsed[j] is None or suspect]
    if redo:
        mark = decimal or find_decimal(grid, columns)
        # Beside stored numbers, nothing tells what a comma in a text cell means.
        grouped = decimal is not None or grid.delimiter is not None
        parsed |= {j: _parse(grid, j, mark, grouped) for j in (text if mark == "," else redo)}
    return [_finite(grid, j, np.asarray(parsed[j])) for j in columns]


def _cast(cells: pa.ChunkedArray) -> np.ndarray | None:
    """The quick way, for plain numbers and empty cells."""
    if cells.type == pa.string():
        cells = pc.if_else(pc.equal(cells, ""), None, cells)
    try:
        if len(cells) > 10_000:
            cells[:100].cast(pa.float64(), safe=False)  # A long cast is slow to fail.
        return cells.cast(pa.float64(), safe=False).to_numpy()
    except pa.ArrowInvalid:
        return None


def _tidy(grid: Grid, column: int) -> pa.ChunkedArray:
    cells = grid.text(column)
    if not pc.all(pc.string_is_ascii(cells)).as_py():
        cells = pc.replace_substring(pc.utf8_normalize(cells, "NFKC"), "−", "-")
    lower = pc.ascii_lower(cells)
    if pc.all(pc.is_in(lower, pa.array([*GAPS, "true", "false"]))).as_py():
        cells = pc.replace_substring(pc.replace_substring(lower, "true", "1"), "false", "0")
    return cells


def find_decimal(grid: Grid, columns: Sequence[int]) -> str:
    """Let the numbers that can be read only one way decide for the rest."""
    if grid.delimiter is None:
        return "."
    votes, doubt = {".": 0, ",": 0}, None
    for column in columns:
        cells = _amounts(_tidy(grid, column))
        distinct = pa.chunked_array([cells.unique()])
        point, comma = (_matches(distinct, _pattern(mark, True)) for mark in ".,")
        votes["."] += (point & ~comma).sum()
        votes[","] += (comma & ~point).sum()
        unsure = _EITHER if grid.delimiter == ";" else _EITHER.replace("[.,]", ",")
        if doubt is None and _matches(distinct, unsure).any():
            doubt = int(_matches(cells, unsure).argmax()), column
    if doubt and votes["."] == votes[","]:
        raise ValueError(
            f"{grid.where(*doubt)}: {grid.text(doubt[1])[doubt[0]].as_py()!r} could have a decimal "
            "mark or a thousands separator. Pass decimal='.' or decimal=','."
        )
    return "," if votes[","] > votes["."] else "."


def _parse(grid: Grid, column: int, decimal: str, grouped: bool) -> np.ndarray:
    cells = _tidy(grid, column)
    distinct, codes = factorize(cells)
    distinct, advice = _digits(distinct), ""
    missing = gaps(distinct)
    stray = ~missing & ~_matches(distinct, _pattern(decimal, grouped))
    if stray.any():
        rows = np.flatnonzero(stray[codes])
        cell = cells[int(rows[0])].as_py()
        more = f" (the first of {len(rows):,} in this column)" if len(rows) > 1 else ""
        if _matches(pa.chunked_array([[cell]]), _pattern(_OTHER[decimal], True))[0]:
            advice = f" The decimal mark was taken to be {decimal!r}; see the decimal option."
        elif rows[0] == 0 and not any(map(is_number, grid.row(0))):
            advice = " If the header takes two lines, keep only the names."
        raise ValueError(
            f"{grid.where(rows[0], column)}: {cell[:60]!r} is not a number{more}. "
            f"Correct it, or leave the cell empty for a gap.{advice}"
        )
    plain = pc.if_else(missing, "nan", _without_marks(distinct, decimal))
    return plain.cast(pa.float64()).to_numpy()[codes]


def _finite(grid: Grid, column: int, values: np.ndarray) -> np.ndarray:
    infinite = np.isinf(values)
    if infinite.any():
        raise ValueError(
            f"{grid.where(int(infinite.argmax()), column)}: the value is infinite. "
            "Correct it, or leave the cell empty for a gap."
        )
    return values
