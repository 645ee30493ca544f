"""The columns of a frame of side information, as numbers."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from jaxmc.data.arrays import is_number
from jaxmc.data.columns.cells import Cells
from jaxmc.data.columns.dates import date_formats, find_format, to_days
from jaxmc.data.columns.gap_words import among_text
from jaxmc.data.columns.kinds import MOSTLY_DISTINCT, LevelLimits, guess_column
from jaxmc.data.columns.spellings import find_levels, usual_spellings, warn_of_spellings
from jaxmc.data.frames import column_numbers, refuse_nothings
from jaxmc.data.ids import natural_key, object_array, show
from jaxmc.data.messages import Message, Option, SideColumn, Wording, warn
from jaxmc.data.side_names import side_name, side_names
from jaxmc.data.types import Series

ROOM = LevelLimits(guessed=256, declared=4096)

_SEPARATOR = "|"
_LISTS = (list, tuple, set, frozenset, np.ndarray)
_FEW_TAGS = 20  # that count as tags even if none repeats


@dataclass(frozen=True)
class Feature:
    """How one column is encoded: as a "number", a "date", or a "category" with its levels.

    A date's one level, if it has any, is the format in which it is written.
    """

    column: str
    kind: str = "number"
    levels: tuple[str, ...] = ()

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the encoded columns."""
        if self.kind != "category":
            return (self.column,)
        return tuple(f"{self.column}={level}" for level in self.levels)


def infer_feature(name: str, column: Series, named: bool, first: bool) -> Feature | None:
    """Choose the encoding of a column; None, with a warning, if it holds ids or free text."""
    cells = _cells(column)
    if cells.gaps.all() or column.dtype.kind == "b":
        return Feature(name)
    if cells.declared or _holds_tags(cells):
        return _category(name, cells)
    found = guess_column(name, cells, ROOM, named=named, first=first)
    if found.reason == "date":
        return _date(name, cells)
    if found.reason is not None:
        _warn_left_out(
            name, cells, len(cells.distinct), "ids" if found.reason == "id" else "free text"
        )
        return None
    has_words = any(isinstance(level, str) for level in found.levels) and not cells.spells_numbers
    return _category(name, cells) if found.kind == "category" or has_words else Feature(name)


def encode_feature(feature: Feature, column: Series) -> np.ndarray:
    """A column as a block of shape [rows, len(feature.names)], with NaN for gaps."""
    if feature.kind == "category":
        return _indicators(feature, _cells(column, feature.levels))
    if feature.kind == "date":
        return _days(Cells(column).without_gap_words, _title(feature.column), *feature.levels)[
            :, None
        ]
    return _numbers(column, _title(feature.column))[:, None]


def _cells(column: Series, levels: tuple[str, ...] = ()) -> Cells:
    """A word that could be a level or a gap is a level: its indicator serves in either case."""
    cells = Cells(column)
    if cells.holds_amounts:
        return cells.without_gap_words
    gaps = [] if cells.declared else among_text(list(cells.words), [""])[0]
    return cells.without([word for word in gaps if str(word).strip() not in levels])


def _title(name: str) -> Message:
    return Message("Column ", SideColumn(name, f"{side_names.get().flag}-"), " of ", side_name())


def _as_category() -> Message:
    option = Option(f"{side_names.get().flag}-categories")
    return Message(Wording("give it a categorical dtype", Message("name it in ", option)))


def _holds_tags(cells: Cells) -> bool:
    """Whether a cell may hold several levels, as a list or as text such as Comedy|Drama."""
    if cells.series.dtype.kind not in "OUV" or cells.is_numeric:
        return False
    if isinstance(cells.series.dropna().iloc[0], _LISTS):
        return True
    return any(isinstance(value, str) and _SEPARATOR in value for value in cells.distinct)


def _date(name: str, cells: Cells) -> Feature:
    import pandas as pd

    if (written := find_format(cells)) is None:
        return Feature(name, "date")
    likeliest, *others = date_formats(pd.Series(cells.distinct)) or [written]
    if others and likeliest[1] != others[0][1]:
        first, other = ("day", "month") if likeliest[1] == "d" else ("month", "day")
        warn(
            Message(
                _title(name),
                f" has dates such as {cells.distinct[0]!r}, which were read with the "
                f"{first} first. If the {other} comes first, write them as YYYY-MM-DD.",
            )
        )
    return Feature(name, "date", (written,))


def _category(name: str, cells: Cells) -> Feature | None:
    codes, distinct = _distinct_cells(cells)
    counts: Counter[str] = Counter()
    for tags, count in zip(distinct, np.bincount(codes + 1)[1:], strict=True):
        counts.update(dict.fromkeys(tags, count))
    spellings = object_array(counts)
    levels, most = spellings, ROOM.declared
    if not cells.declared:
        levels = spellings[list(set(usual_spellings(spellings, np.array([*counts.values()]))))]
        most = min(ROOM.guessed, max(_FEW_TAGS, int(MOSTLY_DISTINCT * counts.total())))
    if len(levels) > most:
        _warn_left_out(name, cells, len(levels), "free text")
        return None
    feature = Feature(name, "category", tuple(sorted(levels, key=natural_key)))
    warn_of_spellings(_title(name), list(spellings), feature.levels, _as_category())
    return feature


def _warn_left_out(name: str, cells: Cells, count: int, what: str) -> None:
    fix = Message(", or ", _as_category(), " to keep it") if count <= ROOM.declared else ""
    if cells.is_numeric:
        fix = Message(Wording(f", or pass {side_name()} as an array if it is a quantity"))
    warn(
        Message(
            _title(name),
            f" is left out as {what}: it has {count:,} distinct values in "
            f"{np.count_nonzero(~cells.gaps):,} rows. Drop it to silence this",
            fix,
            ".",
        )
    )


def _distinct_cells(cells: Cells) -> tuple[np.ndarray, list[set[str]]]:
    """Each row's code, −1 for a gap, and the levels that each code stands for."""
    import pandas as pd

    hashable = object_array(tuple(x) if isinstance(x, _LISTS) else x for x in cells.series)
    hashable[cells.gaps] = None
    codes, distinct = pd.factorize(hashable)
    return codes, [_levels(cell) for cell in distinct]


def _levels(cell: object) -> set[str]:
    parts = cell.split(_SEPARATOR) if isinstance(cell, str) else cell
    parts = parts if isinstance(parts, list | tuple) else [parts]
    return {_level(part) for part in parts if part is not None} - {"", "nan"}


def _level(value: object) -> str:
    """A level as text. 1 and 1.0 are one level, since a gap turns integers into floats."""
    if is_number(value) and isinstance(value, float | np.floating) and float(value).is_integer():
        value = int(value)
    return str(value).strip()


def _indicators(feature: Feature, cells: Cells) -> np.ndarray:
    codes, distinct = _distinct_cells(cells)
    tags = sorted(set().union(*distinct), key=natural_key)
    places = dict(zip(tags, find_levels(tags, feature.levels), strict=True))
    table = np.zeros((len(distinct) + 1, len(feature.levels)), np.float32)
    table[-1] = np.nan
    for code, cell in enumerate(distinct):
        table[code, [place for tag in cell if (place := places[tag]) is not None]] = 1
    if unseen := [tag for tag in tags if places[tag] is None]:
        warn(
            Message(
                _title(feature.column),
                f" holds {show(unseen)}, which the fit did not see. An unseen "
                "category sets none of the column's indicators.",
            )
        )
    return table[codes]


def _numbers(column: Series, title: str) -> np.ndarray:
    if column.dtype.kind not in "OU":
        return column_numbers(column, title)
    refuse_nothings(cells := Cells(column).without_gap_words, title)
    if words := list(cells.words):
        warn(
            Message(title, f" holds numbers, but also {show(words)}. Those cells count as unknown.")
        )
    return cells.numbers


def _days(cells: Cells, title: str, written: str | None = None) -> np.ndarray:
    """Times as days since 1970 (UTC), and durations as days."""
    days = to_days(cells, written)
    if (wrong := np.isnan(days) & ~cells.gaps).any():
        raise ValueError(
            Message(
                title,
                f" must hold dates, but holds {show(cells.series[wrong].unique())}. Write them "
                "as YYYY-MM-DD",
                Wording(", or give the column a datetime dtype"),
                ".",
            )
        )
    return days
