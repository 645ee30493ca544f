"""The cells of one column: its gaps, its distinct values, and the numbers that they stand for."""

import re
from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from jaxmc.data.arrays import is_float32
from jaxmc.data.columns.gap_words import GAPS, NOTHING, word_key
from jaxmc.data.columns.numbers import parse, parse_ranges
from jaxmc.data.columns.spellings import usual_spellings
from jaxmc.data.ids import object_array, plain
from jaxmc.data.types import Id, Series

FEW = 10
"""Whole numbers that are still levels when a word stands beside them: 1, 2, "3+"."""

_NUMBER_TYPES = ("integer", "floating", "mixed-integer-float", "decimal")
_LEADING_ZERO = re.compile(r"\s*0\d+\s*")


class Cells:
    """A pandas Series in which blank text and `codes` are gaps too.

    Text is examined once for each distinct value, never for each row. With `merged`, spellings of
    one level count as the commonest of them.
    """

    def __init__(self, series: Series, codes: tuple[Id, ...] = (), merged: bool = False) -> None:
        from pandas.api.types import infer_dtype

        self.series, self.codes, self._merged = series, codes, merged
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
        return np.where(np.isin(numbers, self._numeric_codes), np.nan, numbers)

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
        """The number that each distinct value is or spells, or NaN. "none" is zero."""
        numbers = parse(self.distinct)
        words = np.flatnonzero(np.isnan(numbers))
        numbers[[j for j in words if word_key(self.distinct[j]) in NOTHING]] = 0
        return numbers

    @cached_property
    def nothings(self) -> list[Id]:
        """The distinct values such as "none" or a dash."""
        found = [] if self.is_numeric else self.distinct[self.distinct_numbers == 0]
        return [value for value in found if word_key(value) in NOTHING]

    @cached_property
    def counts(self) -> np.ndarray:
        """How often each distinct value occurs."""
        return np.bincount(self.index + 1, minlength=len(self.distinct) + 1)[1:]

    @cached_property
    def words(self) -> np.ndarray:
        """The distinct values that are not numbers."""
        if self.is_numeric or self.series.dtype.kind in "bmM":
            return object_array([])
        return self.distinct[np.isnan(self.distinct_numbers)]

    @cached_property
    def is_range(self) -> np.ndarray:
        """Which of the distinct values are written like "<0.5"."""
        found = np.isnan(self.distinct_numbers)
        found[found] = ~np.isnan(parse_ranges(self.distinct[found])[0])
        return found

    @property
    def is_stray(self) -> np.ndarray:
        """Which of the distinct values are neither numbers nor ranges."""
        return np.isnan(self.distinct_numbers) & ~self.is_range

    @property
    def has_ranges(self) -> bool:
        return not self.is_numeric and bool(self.is_range.any())

    @cached_property
    def spells_numbers(self) -> bool:
        """Whether text or mixed objects are quantities, but for ranges and a few stray words."""
        is_number, is_word = ~np.isnan(self.distinct_numbers), self.is_stray
        values, words = self.distinct[is_number], int(is_word.sum())
        if all(isinstance(value, bool) or word_key(value) in NOTHING for value in values):
            return False
        whole = are_whole(self.distinct_numbers[is_number])
        if whole and any(isinstance(v, str) and _LEADING_ZERO.fullmatch(v) for v in values):
            return False  # Postcodes and the like.
        if is_number.all():
            return True
        are_rare = words <= max(3, len(values) / 20) and max(words, 1) < len(values)
        are_a_minority = 2 * self.counts[is_word].sum() <= self.counts.sum()
        return bool(are_rare and are_a_minority) and (len(values) > FEW or not whole)

    @property
    def holds_lists(self) -> bool:
        """Whether the cells are lists, dicts or the like."""
        return not self.is_numeric and any(isinstance(value, list) for value in self.distinct[:1])

    @property
    def holds_amounts(self) -> bool:
        """Whether the cells are numbers or spell them, but for the words that mean a gap there."""
        return self.is_numeric or not self.declared and self.without_gap_words.spells_numbers

    @cached_property
    def without_gap_words(self) -> "Cells":
        """As a column of numbers."""
        return self.without([word for word in self.words if word_key(word) in GAPS])

    def without(self, codes: Sequence[Id]) -> "Cells":
        return Cells(self.series, (*self.codes, *codes)) if codes else self

    def merged(self) -> "Cells":
        """With one level for all its spellings. A categorical dtype keeps its levels apart."""
        if self.is_numeric or self.declared or self.holds_lists:
            return self
        usual = usual_spellings(self.distinct, self.counts)
        has_variants = (usual != np.arange(len(usual))).any()
        return Cells(self.series, self.codes, merged=True) if has_variants else self

    def spread(self, values: ArrayLike | list[int | None]) -> np.ndarray:
        """From a float for each distinct value to one for each cell, with NaN for gaps."""
        return np.append(np.asarray(values, np.float64), np.nan)[self.index]

    @cached_property
    def _numeric_codes(self) -> np.ndarray:
        return code_numbers(self.codes, self.series.dtype)

    @cached_property
    def _factors(self) -> tuple[np.ndarray, np.ndarray]:
        try:
            index, found = self.series.factorize()
        except (TypeError, NotImplementedError):  # Lists and dicts cannot be hashed.
            index, found = self.series.astype(object).map(repr).factorize()
            index, found = np.where(self.series.isna(), -1, index), [[text] for text in found]
        distinct = object_array(map(plain, found if isinstance(found, list) else found.tolist()))
        counts = np.bincount(index + 1, minlength=len(distinct) + 1)[1:]
        keep = (counts > 0) & ~self._are_gaps(distinct)
        if self._merged:
            usual = np.arange(len(distinct))
            usual[keep] = usual[keep][usual_spellings(distinct[keep], counts[keep])]
            index, keep = np.append(usual, -1)[index], keep & (usual == np.arange(len(usual)))
        return np.append(np.where(keep, np.cumsum(keep) - 1, -1), -1)[index], distinct[keep]

    def _are_gaps(self, values: np.ndarray) -> np.ndarray:
        words = {"", *(code.strip() for code in self.codes if isinstance(code, str))}
        others = [code for code in self.codes if not isinstance(code, str)]

        def is_gap(value: object) -> bool:
            if isinstance(value, str):
                return value.strip() in words
            same_type = (c for c in others if isinstance(c, bool) == isinstance(value, bool))
            return value != value or value in same_type

        gaps = np.fromiter(map(is_gap, values), bool, len(values))
        if np.isnan(self._numeric_codes).all():
            return gaps
        is_flag = np.fromiter((isinstance(value, bool) for value in values), bool, len(values))
        return gaps | (np.isin(parse(values), self._numeric_codes) & ~is_flag)


def as_stored(numbers: ArrayLike, dtype: object) -> np.ndarray:
    """Numbers at the precision of a column: 0.1 in float32 is not 0.1."""
    with np.errstate(over="ignore"):
        return np.asarray(numbers, np.float32 if is_float32(dtype) else np.float64)


def code_numbers(codes: Iterable[Id], dtype: object) -> np.ndarray:
    """The number that each code for a gap is or spells, or NaN."""
    return as_stored(parse(object_array(c for c in codes if not isinstance(c, bool))), dtype)


def are_whole(numbers: np.ndarray) -> bool:
    return bool((numbers == np.rint(numbers)).all())
