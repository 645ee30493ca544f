"""The cells of one column: its gaps, its distinct values, and the numbers that they stand for."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from jaxmc.data.arrays import is_float32, is_number
from jaxmc.data.ids import object_array, plain, show
from jaxmc.data.messages import warn
from jaxmc.data.types import Id, Series

_NUMBER_TYPES = ("integer", "floating", "mixed-integer-float", "decimal")
AMOUNT = re.compile(r"\s*([-+]?)([$€£¥]?)([1-9]\d{0,2}(?:,\d{3})+(?:\.\d+)?|\d*\.?\d+)( ?%|)\s*")
"""A number as a spreadsheet shows it: its sign, its currency, its digits and a percent sign."""
GAP_WORDS = frozenset(
    ["na", "n/a", "#n/a", "<na>", "nan", "-nan", "null", "none", "missing", "?", "-", "--", "."]
)
"""Among numbers, these mean a gap."""
FEW = 10
"""Whole numbers that are still levels when a word stands beside them: 1, 2, "3+"."""

LIMIT = r"\s*(?:<=?|>=?|[≤≥⩽⩾＜＞])\s*"
"""What stands before the number in a cell such as "<0.5"."""

_STRICT = 1e-6  # of a limit, by which "<5" stays below it
_LEADING_ZERO = re.compile(r"\s*0\d+\s*")
# The full-width and half-width forms, and the ideographic space.
_USUAL_WIDTH = {c: unicodedata.normalize("NFKC", chr(c)) for c in (0x3000, *range(0xFF00, 0xFFF0))}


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
        """The number that each distinct value is or spells, or NaN."""
        return parse(self.distinct)

    @cached_property
    def counts(self) -> np.ndarray:
        """How often each distinct value occurs."""
        return np.bincount(self.index + 1, minlength=len(self.distinct) + 1)[1:]

    @cached_property
    def words(self) -> np.ndarray:
        """The distinct values that are not numbers."""
        return (
            object_array([]) if self.is_numeric else self.distinct[np.isnan(self.distinct_numbers)]
        )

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
        if all(isinstance(value, bool) for value in values):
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

    def with_gap_words(self) -> "Cells":
        """With the usual spellings of a gap among the codes, if the rest are numbers."""
        if self.is_numeric or self.declared or self.series.dtype.kind in "bmM":
            return self
        found = list(filter(is_gap_word, self.words))
        only_gaps = len(found) == len(self.words) < len(self.distinct)
        if found and (only_gaps or self.spells_numbers):
            return Cells(self.series, (*self.codes, *found))
        return self

    def merged(self) -> "Cells":
        """With one level for all its spellings. A categorical dtype keeps its levels apart."""
        if self.is_numeric or self.declared or self.holds_lists:
            return self
        has_variants = len(set(map(spelling_key, self.distinct))) < len(self.distinct)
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


def is_gap_word(value: object) -> bool:
    return isinstance(value, str) and value.strip().lower() in GAP_WORDS


def are_whole(numbers: np.ndarray) -> bool:
    return bool((numbers == np.rint(numbers)).all())


def spelling_key(level: Id) -> Id:
    """What is left of a level without its case, its surrounding spaces and its Unicode width."""
    if not isinstance(level, str):
        return level
    if not level.isascii():
        level = unicodedata.normalize("NFC", level.translate(_USUAL_WIDTH))
    return level.strip().casefold()


def usual_spellings(values: np.ndarray, counts: np.ndarray) -> list[int]:
    """For each of the distinct values, the position of the commonest spelling of its level.

    Of equals, one without surrounding spaces wins. The order of the rows plays no part.
    """
    keys, texts = list(map(spelling_key, values)), list(map(str, values))
    usual: dict[Id, int] = {}
    for j in sorted(range(len(keys)), key=lambda j: (-counts[j], len(texts[j]), texts[j])):
        usual.setdefault(keys[j], j)
    return [usual[key] for key in keys]


def find_levels(values: Iterable[object], levels: Sequence[Id]) -> list[int | None]:
    """Each value's position among the levels: as it is spelled, or else in another spelling."""
    exact: dict[object, int] = {level: j for j, level in enumerate(levels)}
    loose: dict[Id, int | None] = {}
    for j, key in enumerate(map(spelling_key, levels)):
        loose[key] = None if key in loose else j  # Levels that were listed apart stay so.
    return [
        None if isinstance(value, list) else exact.get(value, loose.get(spelling_key(value)))
        for value in values
    ]


def warn_of_spellings(title: str, values: Sequence[Id], levels: Sequence[Id], remedy: str) -> None:
    """Name the values that were taken for a level which is spelled otherwise."""
    places = zip(values, find_levels(values, levels), strict=True)
    variants = {value: levels[j] for value, j in places if j is not None and value != levels[j]}
    if variants:
        warn(
            f"{title} spells a level in several ways: {show(list(variants), 4)} "
            f"count{'s' * (len(variants) == 1)} as {show(list(dict.fromkeys(variants.values())))}. "
            f"To keep them apart, {remedy}."
        )


def parse(values: np.ndarray) -> np.ndarray:
    """The number that each object is or spells, or NaN."""
    try:
        if set(map(type, values)) == {str} and "_" not in "".join(values):
            return values.astype(np.float64)
    except ValueError:
        pass
    return np.fromiter(map(_parse, values), np.float64, len(values))


def parse_ranges(values: np.ndarray) -> np.ndarray:
    """[2, values]: the ends of the range that each object spells, as "<0.5" does, or NaN."""
    ends = np.full((2, len(values)), np.nan)
    for i, value in enumerate(values):
        sign = re.match(LIMIT, value) if isinstance(value, str) else None
        if sign and np.isfinite(limit := _parse(value[sign.end() :])):
            margin = _STRICT * abs(limit) * (sign[0].strip() in "<>＜＞")
            is_below = sign[0].strip()[0] in "<≤⩽＜"
            ends[:, i] = (-np.inf, limit - margin) if is_below else (limit + margin, np.inf)
    return ends


def bare(text: str) -> str:
    """An amount such as "$1,200.50" as a plain number, and any other text unchanged."""
    match = AMOUNT.fullmatch(text)
    return match[1] + match[3].replace(",", "") if match else text


def _parse(value: object) -> float:
    try:
        if isinstance(value, str):
            return np.nan if "_" in value else float(bare(value))  # Python reads "1_2" as 12.
        return float(value) if is_number(value) else np.nan
    except (ValueError, OverflowError):
        return np.nan
