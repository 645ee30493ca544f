"""The cells of one column: its gaps, its distinct values, and the numbers that they stand for."""

import re
from functools import cached_property
from typing import Any

import numpy as np

from jaxmc.data.arrays import is_number
from jaxmc.data.frames import is_float32
from jaxmc.data.ids import object_array, plain

_NUMBER_TYPES = ("integer", "floating", "mixed-integer-float", "decimal")
AMOUNT = re.compile(r"\s*([-+]?)([$€£¥]?)([1-9]\d{0,2}(?:,\d{3})+(?:\.\d+)?|\d*\.?\d+)( ?%|)\s*")
"""A number as a spreadsheet shows it: its sign, its currency, its digits and a percent sign."""


class Cells:
    """A pandas Series in which blank text and `codes` are gaps too.

    Text is examined once for each distinct value, never for each row.
    """

    def __init__(self, series: Any, codes: tuple[Any, ...] = ()) -> None:
        from pandas.api.types import infer_dtype

        self.series, self.codes = series, codes
        self.declared = series.dtype.name == "category" or "dictionary<" in series.dtype.name
        self.is_numeric = series.dtype.kind in "iuf" or (
            series.dtype.kind == "O" and not self.declared and infer_dtype(series) in _NUMBER_TYPES
        )

    @cached_property
    def gaps(self) -> np.ndarray:
        """Which cells are to be filled."""
        return np.isnan(self.numbers) if self.is_numeric else self.index < 0

    @cached_property
    def numbers(self) -> np.ndarray:
        """The cells as floats, with NaN for gaps and for whatever is not a number."""
        if not self.is_numeric:
            return self.spread(self.distinct_numbers)
        numbers = self.series.to_numpy(dtype=np.float64, na_value=np.nan)
        if not self.codes:
            return numbers
        return np.where(np.isin(numbers, self.as_stored(self._numeric_codes)), np.nan, numbers)

    @property
    def distinct(self) -> np.ndarray:
        """The distinct values that are not gaps, as objects."""
        return self._factors[1]

    @property
    def index(self) -> np.ndarray:
        """Each cell's position in `distinct`, or −1 for a gap."""
        return self._factors[0]

    @cached_property
    def distinct_numbers(self) -> np.ndarray:
        """The number that each distinct value is or spells, or NaN."""
        return parse(self.distinct)

    @cached_property
    def counts(self) -> np.ndarray:
        """How often each distinct value occurs."""
        return np.bincount(self.index + 1, minlength=len(self.distinct) + 1)[1:]

    def spread(self, values: Any) -> np.ndarray:
        """From a float for each distinct value to one for each cell, with NaN for gaps."""
        return np.append(np.asarray(values, np.float64), np.nan)[self.index]

    def as_stored(self, numbers: Any) -> np.ndarray:
        """Numbers at the column's precision: 0.1 in float32 is not 0.1."""
        with np.errstate(over="ignore"):
            return np.asarray(numbers, np.float32 if is_float32(self.series.dtype) else np.float64)

    @cached_property
    def _numeric_codes(self) -> np.ndarray:
        return parse(object_array(code for code in self.codes if not isinstance(code, bool)))

    @cached_property
    def _factors(self) -> tuple[np.ndarray, np.ndarray]:
        try:
            index, found = self.series.factorize()
        except (TypeError, NotImplementedError):  # Lists and dicts cannot be hashed.
            index, found = self.series.astype(object).map(repr).factorize()
            index, found = np.where(self.series.isna(), -1, index), [[text] for text in found]
        distinct = object_array(map(plain, found if isinstance(found, list) else found.tolist()))
        keep = np.bincount(index + 1, minlength=len(distinct) + 1)[1:] > 0
        keep &= ~self._are_gaps(distinct)
        return np.append(np.where(keep, np.cumsum(keep) - 1, -1), -1)[index], distinct[keep]

    def _are_gaps(self, values: np.ndarray) -> np.ndarray:
        words = {"", *(code.strip() for code in self.codes if isinstance(code, str))}
        others = [code for code in self.codes if not isinstance(code, str)]

        def is_gap(value: Any) -> bool:
            if isinstance(value, str):
                return value.strip() in words
            same_type = (c for c in others if isinstance(c, bool) == isinstance(value, bool))
            return value != value or value in same_type

        gaps = np.fromiter(map(is_gap, values), bool, len(values))
        if np.isnan(self._numeric_codes).all():
            return gaps
        is_flag = np.fromiter((isinstance(value, bool) for value in values), bool, len(values))
        return gaps | (np.isin(parse(values), self.as_stored(self._numeric_codes)) & ~is_flag)


def parse(values: np.ndarray) -> np.ndarray:
    """The number that each object is or spells, or NaN."""
    try:
        if set(map(type, values)) == {str} and "_" not in "".join(values):
            return values.astype(np.float64)
    except ValueError:
        pass
    return np.fromiter(map(_parse, values), np.float64, len(values))


def bare(text: str) -> str:
    """An amount such as "$1,200.50" as a plain number, and any other text unchanged."""
    match = AMOUNT.fullmatch(text)
    return match[1] + match[3].replace(",", "") if match else text


def _parse(value: Any) -> float:
    try:
        if isinstance(value, str):
            return np.nan if "_" in value else float(bare(value))  # Python reads "1_2" as 12.
        return float(value) if is_number(value) else np.nan
    except (ValueError, OverflowError):
        return np.nan
