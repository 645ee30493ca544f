"""What a column holds, from its type, its name and its values.

This is the one place that decides it: for a table, for side information, and so for their files.
"""

from dataclasses import dataclass, field
from math import inf
from typing import NamedTuple

import numpy as np

from jaxmc.data.arrays import complex_error
from jaxmc.data.columns.cells import FEW, Cells, are_whole
from jaxmc.data.columns.dates import find_format, holds_times
from jaxmc.data.columns.names import is_id_name
from jaxmc.data.columns.roles import counts_rows, holds_ids
from jaxmc.data.ids import natural_key
from jaxmc.data.types import Id

NUMERIC = ("number", "integer")
KINDS = (*NUMERIC, "ordinal", "category", "boolean", "skip")
UNBOUNDED = (-inf, inf)
MOSTLY_DISTINCT = 0.8  # Distinct values for each cell, above which they are no levels.

_ENOUGH = 20  # Values from which to conclude that no other sign, or no third value, occurs.
_PILE = 5  # Cells at the smallest or the largest value that show it to be a limit.
_SKEWED = 0.5  # A log-normal amount has more once its spread is a sixth of its mean.
_NO_YES = [("false", "true"), ("no", "yes"), ("f", "t"), ("n", "y"), ("off", "on")]


@dataclass(frozen=True)
class Column:
    """One column of a table."""

    name: Id
    """Its name, or its position in an array."""
    kind: str
    """One of "number", "integer", "ordinal", "category", "boolean" and "skip"."""
    levels: tuple[Id, ...] = ()
    """The values of an ordinal, a category or a boolean, in order."""
    bounds: tuple[float, float] = UNBOUNDED
    """The limits of a number or an integer, in its own units."""
    reason: str | None = None
    """Why it is skipped: "id", "text", "date", "empty" or "asked"."""
    guessed: bool = field(default=False, repr=False, compare=False)
    """Whether the bounds are a guess, which a value that is given or settled refutes."""
    loose: tuple[bool, bool] = field(default=(False, False), repr=False, compare=False)
    """For each bound, whether so little speaks for it that a sure prediction refutes it too."""


class LevelLimits(NamedTuple):
    """The most levels that a caller can take. A column with more is free text to it."""

    guessed: int
    declared: int  # where the dtype or `kinds` says that a column holds categories


def guess_column(name: Id, cells: Cells, room: LevelLimits, *, named: bool, first: bool) -> Column:
    """The kind of a column. The numbers of an array, which is not `named`, are never skipped."""
    if cells.series.dtype.kind == "c":
        raise complex_error(f"Column {name!r}")
    if cells.gaps.all():
        is_numeric = cells.is_numeric or not named
        return Column(name, "number") if is_numeric else skipped(name, "empty")
    if cells.declared:
        return _declared(name, cells, room)
    if holds_times(cells):
        return skipped(name, "date")
    if cells.is_numeric or cells.spells_numbers:
        return (named and _numeric_ids(name, cells, room, first)) or _guess_numeric(name, cells)
    if find_format(cells):
        return skipped(name, "date")
    return _guess_text(name, cells.merged(), room, first)


def skipped(name: Id, reason: str) -> Column:
    return Column(name, "skip", reason=reason)


def finite_numbers(cells: Cells) -> np.ndarray:
    return cells.numbers[np.isfinite(cells.numbers)]


def _numeric_ids(name: Id, cells: Cells, room: LevelLimits, first: bool) -> Column | None:
    """Row counters and ids are skipped. Ids of a few groups are categories."""
    import pandas as pd

    if first and counts_rows(name, cells.numbers, _ENOUGH):
        return skipped(name, "id")
    if not holds_ids(name, pd.Series(cells.numbers), first):
        return None
    return (
        skipped(name, "id") if _is_free(cells, room) else Column(name, "category", levels_of(cells))
    )


def _guess_numeric(name: Id, cells: Cells) -> Column:
    numbers = finite_numbers(cells)
    if not numbers.size:
        return Column(name, "number")
    low, high = numbers.min(), numbers.max()
    if low < high and ((numbers == low) | (numbers == high)).all() and len(cells.distinct) == 2:
        if (low, high) == (0, 1):
            return Column(name, "boolean", levels_of(cells))
        if len(numbers) >= _ENOUGH and cells.counts.min() > 1:
            return Column(name, "ordinal", levels_of(cells))
    # Every float past 2⁵³ is whole, whatever it measures.
    is_whole = cells.series.dtype.kind in "iu" or (are_whole(numbers) and max(-low, high) < 2**53)
    return numeric_column(name, "integer" if is_whole else "number", numbers)


def numeric_column(name: Id, kind: str, numbers: np.ndarray) -> Column:
    """With guessed bounds: zero if nothing is negative, and an end at which values pile up.

    Shares, whose largest value is just under one or is one, are also bounded by one.
    """
    if not numbers.size:
        return Column(name, kind)
    least, most = float(numbers.min()), float(numbers.max())
    low = 0.0 if least >= 0 and (len(numbers) >= _ENOUGH or are_whole(numbers)) else -inf
    high = 1.0 if low == 0 and 0.9 < most <= 1 and len(numbers) >= _ENOUGH else inf  # Shares.
    if least == most:
        return Column(name, kind, bounds=(low, high), guessed=True)
    counts = np.unique(numbers, return_counts=True)[1]
    bounds = least if counts[0] >= _PILE else low, most if counts[-1] >= _PILE else high
    skew = float(skewness((numbers - least) / (most - least)))
    loose = _is_loose(counts, skew), _is_loose(counts[::-1], -skew)
    return Column(name, kind, bounds=bounds, guessed=True, loose=loose)


def skewness(values: np.ndarray) -> np.ndarray:
    """Along the last axis. Importing SciPy's would slow every first call."""
    centred = values - values.mean(axis=-1, keepdims=True)
    return np.mean(centred**3, axis=-1) / values.std(axis=-1) ** 3


def _is_loose(counts: np.ndarray, skew: float) -> bool:
    """Values lean on a real limit: they crowd toward it, or more lie on it than next to it."""
    return bool(skew < _SKEWED and counts[0] < max(_PILE, 2 * counts[1:4].mean()))


def _declared(name: Id, cells: Cells, room: LevelLimits) -> Column:
    if len(cells.distinct) > room.declared or _never_repeats(cells, _ENOUGH):
        return skipped(name, "text")
    return Column(name, "ordinal" if is_ordered(cells) else "category", levels_of(cells))


def _guess_text(name: Id, cells: Cells, room: LevelLimits, first: bool) -> Column:
    if cells.holds_lists:
        return skipped(name, "text")
    if all(isinstance(value, bool) for value in cells.distinct):
        return Column(name, "boolean", levels_of(cells))
    if _is_free(cells, room):
        are_ids = holds_ids(name, cells.series, first) and (
            is_id_name(name) or _never_repeats(cells)
        )
        return skipped(name, "id" if are_ids else "text")
    levels = levels_of(cells)
    is_flag = tuple(str(level).strip().lower() for level in levels) in _NO_YES
    return Column(name, "boolean" if is_flag else "category", levels)


def _never_repeats(cells: Cells, least: int = 3) -> bool:
    return len(cells.distinct) >= least and cells.counts.max() == 1


def _is_free(cells: Cells, room: LevelLimits) -> bool:
    """Whether the values are too many, or repeat too seldom, to be levels."""
    most = min(room.guessed, max(FEW, MOSTLY_DISTINCT * cells.counts.sum()))
    return len(cells.distinct) > most or _never_repeats(cells)


def is_ordered(cells: Cells) -> bool:
    return bool(getattr(cells.series.dtype, "ordered", False))


def levels_of(cells: Cells) -> tuple[Id, ...]:
    """The values that occur: in the order of the dtype, by size, or in natural order."""
    values = list(cells.distinct)
    if cells.series.dtype.name == "category":
        listed = is_ordered(cells) or np.isnan(cells.distinct_numbers).any()
        if listed:
            return tuple(sorted(values, key=cells.series.dtype.categories.get_loc))
    if np.isnan(cells.distinct_numbers).any():
        return tuple(sorted(values, key=natural_key))
    order = np.argsort(cells.distinct_numbers, kind="stable")
    # A gap turns integers into floats; the level is still the integer.
    return tuple(
        int(v) if type(v) is float and v.is_integer() else v for v in cells.distinct[order]
    )
