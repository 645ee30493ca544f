"""What a column holds, from its type, its name and its values."""

import re
from dataclasses import replace
from math import inf
from typing import Any

import numpy as np

from jaxmc.data.frames import is_id_name
from jaxmc.data.ids import natural_key, show
from jaxmc.data.messages import warn
from jaxmc.data.tables.cells import Cells
from jaxmc.data.tables.dates import find_format, holds_times
from jaxmc.data.tables.schema import NUMERIC, UNBOUNDED, Column

MAX_GUESSED_LEVELS = 64
"""Text with more distinct values passes through: each level costs the sampler a column."""
MAX_LEVELS = 256
"""The same limit where the dtype or `kinds` says that a column holds categories."""
GAP_WORDS = frozenset(["na", "n/a", "#n/a", "nan", "null", "none", "missing", "?", "-", "--", "."])
"""Among numbers, these mean a gap."""

_ENOUGH = 20  # Values from which to conclude that no other sign, or no third value, occurs.
_PILE = 5  # Cells at the smallest or the largest value that show it to be a limit.
_FEW = 10  # Whole numbers that are still levels when a word stands beside them: 1, 2, "3+".
_NO_YES = [("false", "true"), ("no", "yes"), ("f", "t"), ("n", "y"), ("off", "on")]
# A counter with such a name measures something.
_STEPS = re.compile(r"(?i)[tx]|(time|hour|day|week|month|quarter|year|period|step|age|rank)s?")
_LEADING_ZERO = re.compile(r"\s*0\d+\s*")


def gap_words(cells: Cells) -> tuple[str, ...]:
    """The usual spellings of a gap that the column holds, if it otherwise holds numbers."""
    if cells.is_numeric or cells.declared or cells.series.dtype.kind in "bmM":
        return ()
    words = cells.distinct[np.isnan(cells.distinct_numbers)]
    found = tuple(w for w in words if isinstance(w, str) and w.strip().lower() in GAP_WORDS)
    only_gaps = len(found) == len(words) < len(cells.distinct)
    return found if found and (only_gaps or _spells_numbers(cells)) else ()


def guess_column(name: Any, cells: Cells, *, named: bool, first: bool) -> Column:
    """The kind of a column. The numbers of an array, which is not `named`, are never skipped."""
    if cells.series.dtype.kind == "c":
        raise TypeError(
            f"Column {name!r} holds complex numbers. Pass real ones, such as the real and "
            "imaginary parts side by side."
        )
    if cells.gaps.all():
        is_numeric = cells.is_numeric or not named
        return Column(name, "number") if is_numeric else _skip(name, "empty")
    if cells.declared:
        return _declared(name, cells)
    if holds_times(cells):
        return _skip(name, "date")
    if cells.is_numeric or _spells_numbers(cells):
        return (named and _numeric_ids(name, cells, first)) or _guess_numeric(name, cells)
    if find_format(cells.distinct):
        return _skip(name, "date")
    return _guess_text(name, cells, first)


def asked_column(name: Any, cells: Cells, kind: Any) -> Column:
    """A column of the kind that the user gave, or an ordinal with the levels that they gave."""
    if kind == "skip":
        return _skip(name, "asked")
    if kind in NUMERIC:
        return _asked_numeric(name, cells, kind)
    if holds_lists(cells):
        raise ValueError(f"Column {name!r} holds lists, which cannot be levels. Make it 'skip'.")
    if isinstance(kind, tuple):
        if unlisted := [value for value in cells.distinct if value not in kind]:
            raise ValueError(
                f"Column {name!r} holds {show(unlisted)}, which its levels in kinds lack. Add "
                "that to them, or to missing_values."
            )
        return Column(name, "ordinal", kind)
    count, most = len(cells.distinct), 2 if kind == "boolean" else MAX_LEVELS
    if count > most:
        raise ValueError(
            f"Column {name!r} has {count:,} distinct values, but the kind {kind!r} takes at most "
            f"{most}. Merge the rare ones, or give it another kind, such as 'skip'."
        )
    levels = _levels(cells)
    if kind == "ordinal" and count > 2 and not _has_order(cells):
        warn(
            f"The levels of {name!r} are taken in the order {show(levels, 8)}. For another, list "
            f"them: kinds={{{name!r}: [lowest, ..., highest]}}."
        )
    return Column(name, kind, levels) if levels else _skip(name, "empty")


def with_bounds(column: Column, cells: Cells, bounds: tuple[float, float]) -> Column:
    """A numeric column with the limits that the user gave, which its values must respect."""
    low, high = cells.as_stored(bounds)
    outside = cells.numbers[(cells.numbers < low) | (cells.numbers > high)]
    if outside.size:
        raise ValueError(
            f"Column {column.name!r} holds {show(np.unique(outside))}, outside its bounds "
            f"({bounds[0]:g}, {bounds[1]:g}). Widen the bounds, or list a value that means a gap "
            "in missing_values."
        )
    if column.kind == "integer" and np.ceil(bounds[0]) > np.floor(bounds[1]):
        raise ValueError(f"The bounds of {column.name!r} hold no integer. Make it a 'number'.")
    return replace(column, bounds=bounds)


def _skip(name: Any, reason: str) -> Column:
    return Column(name, "skip", reason=reason)


def _present(cells: Cells) -> np.ndarray:
    return cells.numbers[np.isfinite(cells.numbers)]


def _are_whole(numbers: np.ndarray) -> bool:
    return bool((numbers == np.rint(numbers)).all())


def holds_lists(cells: Cells) -> bool:
    """Whether the cells are lists, dicts or the like."""
    return not cells.is_numeric and any(isinstance(value, list) for value in cells.distinct[:1])


def _spells_numbers(cells: Cells) -> bool:
    """Whether text or mixed objects are quantities, but for a few stray words."""
    is_word = np.isnan(cells.distinct_numbers)
    values, words = cells.distinct[~is_word], int(is_word.sum())
    if all(isinstance(value, bool) for value in values):
        return False
    are_whole = _are_whole(cells.distinct_numbers[~is_word])
    if are_whole and any(isinstance(v, str) and _LEADING_ZERO.fullmatch(v) for v in values):
        return False  # Postcodes and the like.
    if not words:
        return True
    are_stray = words <= max(3, len(values) / 20) and words < len(values)
    are_stray &= 2 * cells.counts[is_word].sum() <= cells.counts.sum()
    return bool(are_stray) and (len(values) > _FEW or not are_whole)


def _numeric_ids(name: Any, cells: Cells, first: bool) -> Column | None:
    """Row counters and ids are skipped. Ids of a few groups are categories."""
    numbers = cells.numbers
    counts = first and len(numbers) >= _ENOUGH and numbers[0] in (0, 1)
    if counts and (np.diff(numbers) == 1).all() and not _STEPS.fullmatch(str(name)):
        return _skip(name, "id")
    if not is_id_name(name) or not _are_whole(_present(cells)):
        return None
    return _skip(name, "id") if _is_free(cells) else Column(name, "category", _levels(cells))


def _guess_numeric(name: Any, cells: Cells) -> Column:
    numbers = _present(cells)
    if not numbers.size:
        return Column(name, "number")
    low, high = numbers.min(), numbers.max()
    if low < high and ((numbers == low) | (numbers == high)).all() and len(cells.distinct) == 2:
        if (low, high) == (0, 1):
            return Column(name, "boolean", _levels(cells))
        if len(numbers) >= _ENOUGH and cells.counts.min() > 1:
            return Column(name, "ordinal", _levels(cells))
    # Every float past 2⁵³ is whole, whatever it measures.
    is_whole = cells.series.dtype.kind in "iu" or (_are_whole(numbers) and max(-low, high) < 2**53)
    return Column(name, "integer" if is_whole else "number", bounds=_guess_bounds(numbers))


def _guess_bounds(numbers: np.ndarray) -> tuple[float, float]:
    """Zero if nothing is negative, and an end of the range at which values pile up."""
    if not numbers.size:
        return UNBOUNDED
    least, most = float(numbers.min()), float(numbers.max())
    low = 0.0 if least >= 0 and (len(numbers) >= _ENOUGH or _are_whole(numbers)) else -inf
    high = 1.0 if low == 0 and 0.9 < most <= 1 and len(numbers) >= _ENOUGH else inf  # Shares.
    if least < most:
        low = least if np.count_nonzero(numbers == least) >= _PILE else low
        high = most if np.count_nonzero(numbers == most) >= _PILE else high
    return low, high


def _asked_numeric(name: Any, cells: Cells, kind: str) -> Column:
    numbers = _present(cells)
    if 2 * np.count_nonzero(~np.isnan(cells.numbers)) < np.count_nonzero(~cells.gaps):
        words = cells.distinct[np.isnan(cells.distinct_numbers)]
        raise ValueError(
            f"kinds makes {name!r} {'an' if kind == 'integer' else 'a'} {kind}, but it holds "
            f"{show(words, 3)}. Make it a 'category' or 'skip', or list those in missing_values."
        )
    if kind == "integer" and not _are_whole(numbers):
        raise ValueError(
            f"kinds makes {name!r} an integer, but it holds "
            f"{show(numbers[numbers != np.rint(numbers)], 3)}. Round those, or make it a 'number'."
        )
    return Column(name, kind, bounds=_guess_bounds(numbers))


def _declared(name: Any, cells: Cells) -> Column:
    if len(cells.distinct) > MAX_LEVELS or _never_repeats(cells, _ENOUGH):
        return _skip(name, "text")
    return Column(name, "ordinal" if _is_ordered(cells) else "category", _levels(cells))


def _guess_text(name: Any, cells: Cells, first: bool) -> Column:
    if holds_lists(cells):
        return _skip(name, "text")
    if all(isinstance(value, bool) for value in cells.distinct):
        return Column(name, "boolean", _levels(cells))
    if _is_free(cells):
        return _skip(
            name, "id" if is_id_name(name) or (first and _never_repeats(cells)) else "text"
        )
    levels = _levels(cells)
    is_flag = tuple(str(level).strip().lower() for level in levels) in _NO_YES
    return Column(name, "boolean" if is_flag else "category", levels)


def _never_repeats(cells: Cells, least: int = 3) -> bool:
    return len(cells.distinct) >= least and cells.counts.max() == 1


def _is_free(cells: Cells) -> bool:
    """Whether the values are too many, or repeat too seldom, to be levels."""
    most = min(MAX_GUESSED_LEVELS, max(_FEW, 0.8 * cells.counts.sum()))
    return len(cells.distinct) > most or _never_repeats(cells)


def _is_ordered(cells: Cells) -> bool:
    return bool(getattr(cells.series.dtype, "ordered", False))


def _has_order(cells: Cells) -> bool:
    is_number = not np.isnan(cells.distinct_numbers).any()
    return is_number or _is_ordered(cells) or holds_times(cells)


def _levels(cells: Cells) -> tuple[Any, ...]:
    """The values that occur: in the order of the dtype, by size, or in natural order."""
    values = list(cells.distinct)
    if cells.series.dtype.name == "category":
        listed = _is_ordered(cells) or np.isnan(cells.distinct_numbers).any()
        if listed:
            return tuple(sorted(values, key=cells.series.dtype.categories.get_loc))
    if np.isnan(cells.distinct_numbers).any():
        return tuple(sorted(values, key=natural_key))
    order = np.argsort(cells.distinct_numbers, kind="stable")
    # A gap turns integers into floats; the level is still the integer.
    return tuple(
        int(v) if type(v) is float and v.is_integer() else v for v in cells.distinct[order]
    )
