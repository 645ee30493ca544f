"""Censored cells, known only to lie in a range: "<0.5", or a gap that `censored` places.

The open end of "<0.5" is its column's lower bound, whether guessed or given.
"""

from dataclasses import replace
from math import inf
from typing import NamedTuple

import numpy as np

from jaxmc.data.columns.cells import Cells, are_whole
from jaxmc.data.columns.kinds import NUMERIC, Column, finite_numbers, numeric_column
from jaxmc.data.columns.numbers import parse_ranges
from jaxmc.data.ids import show
from jaxmc.data.messages import Message, Option
from jaxmc.data.types import Id

Pair = tuple[float, float]
Told = Pair | bool | None
"""What `censored` says of a column: the range of its gaps, or whether to fill cells like "<0.5"."""


class Ranges(NamedTuple):
    """Censored cells, in order of column and of row within a column."""

    rows: np.ndarray
    cols: np.ndarray
    low: np.ndarray
    high: np.ndarray

    @classmethod
    def of(cls, columns: list[np.ndarray | None]) -> "Ranges | None":
        """From each column's `cell_ranges`."""
        parts = []
        for j, ends in enumerate(columns):
            if ends is not None:
                rows = np.flatnonzero(~np.isnan(ends[0]))
                parts.append((rows, np.full(len(rows), j), *ends[:, rows]))
        return cls(*map(np.concatenate, zip(*parts, strict=True))) if parts else None

    def take(self, which: np.ndarray | slice) -> "Ranges":
        return Ranges(*(x[which] for x in self))

    def find(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        """The position of each cell among these, or −1."""
        keys, wanted = ((np.asarray(j, np.int64) << 32) + i for i, j in (self[:2], (rows, cols)))
        places = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
        return np.where(keys[places] == wanted, places, -1)


def cell_ranges(column: Column, cells: Cells, told: Told) -> np.ndarray | None:
    """[2, rows]: the least and the greatest valid value of each censored cell, and NaN for other
    cells. None if there is no such cell."""
    if column.kind not in NUMERIC or not (isinstance(told, tuple) or cells.has_ranges):
        return None
    ends = _as_given(cells, told)
    if column.kind == "integer":
        ends = np.array([np.ceil(ends[0]), np.floor(ends[1])])
    # A new row's range can lie outside the fit's bounds. It is what is known, so it holds.
    within = np.array(
        [np.maximum(ends[0], column.bounds[0]), np.minimum(ends[1], column.bounds[1])]
    )
    return None if np.isnan(ends).all() else np.where(within[0] <= within[1], within, ends)


def _as_given(cells: Cells, told: Told) -> np.ndarray:
    ends = np.full((2, len(cells.series)), np.nan)
    if cells.has_ranges:
        ends = np.array([cells.spread(x) for x in parse_ranges(cells.distinct)])
    if isinstance(told, tuple):
        ends[:, cells.gaps] = np.array(told)[:, None]
    return ends


def censored_column(name: Id, cells: Cells) -> Column:
    """A column that `censored` names holds numbers, whatever it looks like."""
    numbers = finite_numbers(cells)
    if len(np.unique(numbers)) < 2:
        raise ValueError(
            Message(
                Option("censored"),
                f" names {name!r}, which holds {show(cells.distinct) or 'no value'}. Two "
                "different measured numbers are the least to learn its scale from. Leave it out.",
            )
        )
    return numeric_column(name, "integer" if are_whole(numbers) else "number", numbers)


def with_room(column: Column, cells: Cells, told: Told, kind_is_guessed: bool) -> Column:
    """The column, with a guessed kind and guessed bounds that leave room for its ranges."""
    if column.kind not in NUMERIC or not (isinstance(told, tuple) or cells.has_ranges):
        return column
    (low, high), (lows, highs) = column.bounds, _as_given(cells, told)
    least, most = np.nanmin(lows, initial=inf), np.nanmax(highs, initial=-inf)
    # "<0.5" among amounts is an amount too, however few they are. A range that is given is meant.
    is_amount = not (cells.numbers < 0).any() and not (highs <= 0).any()
    if is_amount and least == -inf and not isinstance(told, tuple):
        low, least = 0.0, np.min(lows, where=np.isfinite(lows), initial=0)
    if kind_is_guessed and cells.series.dtype.kind not in "iu":
        limits = np.append(lows, highs)
        limits = limits[np.isfinite(limits)]
        if not np.allclose(limits, np.round(limits), rtol=1e-5, atol=0):
            column = replace(column, kind="number")
    return replace(
        column, bounds=(float(min(low, least)), float(max(high, most))), loose=(False, False)
    )


def check_ranges(column: Column, cells: Cells, told: Told) -> None:
    ends = cell_ranges(column, cells, told)
    if ends is None:
        return
    wrong = (ends[0] > ends[1]) | (ends[1] < column.bounds[0]) | (ends[0] > column.bounds[1])
    if wrong.any():
        row = int(wrong.argmax())
        given = told if cells.gaps[row] else cells.series.iloc[row]
        raise ValueError(
            f"Column {column.name!r} has a cell in the range {given!r}, which holds no "
            f"{column.kind} within its bounds ({column.bounds[0]:g}, {column.bounds[1]:g}). Widen "
            "the bounds, or give it the kind 'number'."
        )
