"""Which of a grid's columns hold numbers, and which decimal mark they have."""

import re
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxmc.data.columns.gap_words import GAPS, NOTHING
from jaxmc.data.columns.numbers import EXACT, LIMIT, OTHER_MARK, cast, parse_text, pattern, tidy
from jaxmc.data.messages import Message, Option, Wording
from jaxmc.files.grid import Grid, factorize

_EITHER = r"^[-+]?[1-9]\d{0,2}[.,]\d{3}$"  # 1,234 is a little over one, or over a thousand.
_NUMBER = f"{pattern('.')}|{pattern(',')}"
_BOXES = re.compile(r"[1-9]\d?(,[1-9]\d?)+")  # that were ticked in a questionnaire
_MOST_BOXES = 20
_TRUTHS = "false", "true"


def _matches(cells: pa.ChunkedArray, form: str) -> np.ndarray:
    return pc.match_substring_regex(cells, form).to_numpy()


def _among(cells: pa.ChunkedArray, words: Collection[str]) -> np.ndarray:
    return pc.is_in(pc.ascii_lower(cells), pa.array(list(words))).to_numpy()


def are_gaps(cells: pa.ChunkedArray) -> np.ndarray:
    """If the others are numbers."""
    return _among(cells, GAPS)


def are_words(cells: pa.ChunkedArray) -> np.ndarray:
    """Neither numbers nor ranges such as "<0,5", nor what may stand for a gap or for zero."""
    return ~_among(cells, GAPS | NOTHING) & ~_matches(_without_limit(cells), _NUMBER)


def _without_limit(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    return pc.replace_substring_regex(cells, f"^{LIMIT}", "")


def _cast(grid: Grid, column: int) -> Any:
    return grid.remembered(("cast", column), lambda: cast(grid.columns[column]))


def _is_bare(grid: Grid, column: int) -> bool:
    """Whether Arrow reads every cell as a number at once."""
    return _cast(grid, column) is not None


def _distinct(grid: Grid, column: int) -> tuple[pa.ChunkedArray, np.ndarray]:
    """The distinct cells, with truths as digits, and each row's position among them."""

    def find() -> tuple[pa.ChunkedArray, np.ndarray]:
        distinct, codes = factorize(grid.columns[column].cast(pa.string()).fill_null(""))
        cells = tidy(distinct)
        if _among(cells, [*GAPS, *_TRUTHS]).all():
            for digit, truth in enumerate(_TRUTHS):
                cells = pc.replace_substring(pc.ascii_lower(cells), truth, str(digit))
        return cells, codes

    return grid.remembered(("distinct", column), find)


def is_text(grid: Grid, column: int) -> bool:
    """Whether most of a column's cells are words; fewer are taken for slips among numbers."""
    if _is_bare(grid, column):
        return False
    cells, codes = _distinct(grid, column)
    if not _matches(cells, _NUMBER).any():  # "none" is then a word like any other.
        return not are_gaps(cells).all()
    is_stray = 2 * are_words(cells)[codes].sum() > (~are_gaps(cells))[codes].sum()
    return bool(is_stray) or any(boxes.count(",") > 1 for boxes in _boxes(cells))


def is_plain(grid: Grid, column: int, decimal: str) -> bool:
    """Whether a column holds only gaps, and numbers that a float holds, with no unit.

    Leading zeros may mark codes.
    """
    cells = grid.columns[column]
    if pa.types.is_floating(cells.type):
        return True
    if _is_bare(grid, column):
        is_short = not (np.abs(_cast(grid, column)) >= EXACT).any()
        return not _matches(
            grid.text(column), r"^0\d+$" + r"|^[-+]?\d{16,}$" * (not is_short)
        ).any()
    cells = _distinct(grid, column)[0]
    if _matches(cells, r"^0\d+$|^[-+]?\d{16,}$|[$€£¥%]").any():
        return False
    is_doubtful = decimal == "." and bool(_boxes(cells))
    return not is_doubtful and bool((are_gaps(cells) | _matches(cells, _NUMBER)).all())


def holds_booleans(grid: Grid, column: int) -> bool:
    return not _is_bare(grid, column) and bool(_among(grid.text(column), _TRUTHS).any())


def gap_words(grid: Grid, numeric: Sequence[int], others: Sequence[int]) -> set[str]:
    """How a file surely spells its gaps: as among its numbers, or with an empty cell anywhere."""
    found = {""} if any(grid.blank(j).any() for j in others) else set()
    for j in numeric:
        if not _is_bare(grid, j):
            cells = _distinct(grid, j)[0]
            found.update(pc.ascii_lower(cells.filter(are_gaps(cells))).to_pylist())
        elif np.isnan(_cast(grid, j)).any():
            found.add("")
    return found


def in_points(labels: list[str]) -> list[str]:
    """The labels with the two marks swapped in every number, which undoes itself."""
    cells, swap = tidy(pa.chunked_array([labels], pa.string())), str.maketrans(OTHER_MARK)
    are_numbers = _matches(_without_limit(cells), _NUMBER)
    return [x.translate(swap) if own else x for x, own in zip(labels, are_numbers, strict=True)]


def parse_numbers(grid: Grid, columns: Sequence[int], decimal: str) -> list[np.ndarray]:
    """Parse columns with one decimal mark, or report the first cell that is not a number."""
    found = []
    for j in columns:
        is_read = _is_bare(grid, j) and (decimal == "." or grid.columns[j].type != pa.string())
        values = _cast(grid, j) if is_read else _parse(grid, j, decimal)
        if (infinite := np.isinf(values)).any():
            raise ValueError(
                f"{grid.where(int(infinite.argmax()), j)}: the value is infinite. "
                "Correct it, or leave the cell empty for a gap."
            )
        found.append(values)
    return found


def _boxes(cells: pa.ChunkedArray) -> list[str]:
    """The cells with a comma, if each could list the boxes that were ticked, as "1,2" does."""
    listed = cells.filter(_matches(cells, ","))
    if not _matches(listed, f"^{_BOXES.pattern}$").all():
        return []
    lists = [list(map(int, cell.split(","))) for cell in listed.to_pylist()]
    are_rising = all(boxes == sorted(set(boxes)) and boxes[-1] <= _MOST_BOXES for boxes in lists)
    return listed.to_pylist() if are_rising else []


def find_decimal(grid: Grid, columns: Sequence[int]) -> str:
    """Let the numbers that can be read only one way decide for the rest."""
    # Semicolons suggest a country where 1.234 may be over a thousand.
    if grid.delimiter != ";" and all(_is_bare(grid, j) for j in columns):
        return "."
    votes, doubt = {".": 0, ",": 0}, None
    for column in columns:
        if grid.columns[column].type != pa.string():
            continue
        cells, codes = _distinct(grid, column)
        # Boxes repeat, and do not all end alike as halves do. Beside commas, any need more proof.
        boxes = _boxes(cells)
        are_ticked = len({cell[-1] for cell in boxes}) > 1 and 2 * len(cells) <= len(codes)
        if are_ticked or (boxes and grid.delimiter in (",", None)):
            continue
        cells = pc.replace_substring_regex(_without_limit(cells), "[$€£¥]| ?[%€]$", "")
        point, comma = (_matches(cells, pattern(mark)) for mark in ".,")
        votes["."] += (point & ~comma).sum()
        votes[","] += (comma & ~point).sum()
        unsure = _matches(cells, _EITHER if grid.delimiter == ";" else _EITHER.replace("[.,]", ","))
        if doubt is None and unsure.any():
            doubt = int(unsure[codes].argmax()), column
    if doubt and votes["."] == votes[","]:
        raise ValueError(
            Message(
                f"{grid.where(*doubt)}: {grid.text(doubt[1])[doubt[0]].as_py()!r} could have a "
                "decimal mark or a thousands separator. Pass ",
                Option("decimal", "."),
                " or ",
                Option("decimal", ","),
                ".",
            )
        )
    return "," if votes[","] > votes["."] and grid.delimiter else "."  # A sheet stores points.


def _parse(grid: Grid, column: int, decimal: str) -> np.ndarray:
    cells, codes = _distinct(grid, column)
    values, nothings = parse_text(cells, decimal).copy(), _among(cells, NOTHING)
    values[nothings] = 0 if grid.cols[column] in grid.named else np.nan
    if not (stray := np.isnan(values) & ~are_gaps(cells)).any():
        return values[codes]
    rows = np.flatnonzero(stray[codes])
    cell, advice = cells[int(codes[rows[0]])].as_py(), ""
    if nothings[codes[rows[0]]]:
        name = grid.name(column) or grid.positions[column]
        raise ValueError(
            Message(
                f"{grid.where(rows[0], column)}: {cell!r} could be zero or stand for a gap. "
                "If it is a gap, pass ",
                Option("missing_values", {name: [cell]}),
                ". If it is zero, pass ",
                Option("missing_values", {name: []}),
                ".",
            )
        )
    if re.match(pattern(OTHER_MARK[decimal]), cell):
        see = Wording("the decimal option", Option("decimal"))
        advice = Message(f" The decimal mark was taken to be {decimal!r}; see ", see, ".")
    more = f" (the first of {len(rows):,} in this column)" if len(rows) > 1 else ""
    raise ValueError(
        Message(
            f"{grid.where(rows[0], column)}: {cell[:60]!r} is not a number{more}. "
            "Correct it, or leave the cell empty for a gap.",
            advice,
        )
    )
