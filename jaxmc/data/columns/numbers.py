"""Numbers as people write them, such as -$1,200.50, 3,5 % or <0.5: reading them, and writing
more in the same style. Frames and files share this one parser."""

import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from decimal import Decimal
from statistics import mode
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from jaxmc.data.arrays import is_number

if TYPE_CHECKING:
    import pyarrow as pa

LIMIT = r"\s*(?:<=?|>=?|[≤≥⩽⩾＜＞])\s*"
"""What stands before the number in a cell such as "<0.5"."""
EXACT = 2**53
"""From here on, a float cannot tell whole numbers apart."""
OTHER_MARK = {".": ",", ",": "."}

_STRICT = 1e-6  # of a limit, by which "<5" stays below it
_MOST_DECIMALS = 9  # A column with more was not rounded, so neither are its fills.
_FEWEST_STEPS = 3  # of the last decimal, in a range


def pattern(decimal: str) -> str:
    """Of one number, for Python's regular expressions and Arrow's."""
    whole = rf"[1-9]\d{{0,2}}(?:[{OTHER_MARK[decimal]} '’]\d{{3}})+|\d+"
    digits = rf"(?:{whole})(?:[{decimal}]\d*)?|[{decimal}]\d+"
    return rf"^[-+]?([$€£¥]?)({digits})([eE][-+]?\d+)?( ?[%€]|)$"


_EITHER = re.compile(rf"{pattern('.')}|{pattern(',')}|[-+]?(?i:inf(inity)?)")


def looks_like_number(text: str) -> bool:
    """With either decimal mark."""
    return _EITHER.fullmatch(_usual(text)) is not None


def _usual(text: str) -> str:
    return (text if text.isascii() else unicodedata.normalize("NFKC", text)).replace("−", "-")


def cast(cells: "pa.ChunkedArray") -> np.ndarray | None:
    """The quick way, if the cells are all stored numbers, bare ones or empty."""
    import pyarrow as pa
    import pyarrow.compute as pc

    with suppress(pa.ArrowInvalid, pa.ArrowNotImplementedError):
        for part in [cells[:100]] * (len(cells) > 10_000) + [cells]:  # A long cast is slow to fail.
            if part.type == pa.string():
                part = unsliced(part)
                part = pc.if_else(pc.equal(part, ""), None, part)
            numbers = part.cast(pa.float64(), safe=False)
        return numbers.to_numpy()
    return None


def unsliced(cells: "pa.ChunkedArray") -> "pa.ChunkedArray":
    """For `if_else`, which in Arrow 16 can misread text that is a slice of a longer array."""
    import pyarrow as pa

    chunks = [pa.concat_arrays([chunk]) if chunk.offset else chunk for chunk in cells.chunks]
    return pa.chunked_array(chunks, cells.type)


def tidy(cells: "pa.ChunkedArray") -> "pa.ChunkedArray":
    """Without the space around them, and with the usual digits, spaces and minus sign."""
    import pyarrow.compute as pc

    if not pc.all(pc.string_is_ascii(cells)).as_py():
        cells = pc.replace_substring(pc.utf8_normalize(cells, "NFKC"), "−", "-")
    return pc.utf8_trim_whitespace(cells)


def parse_text(cells: "pa.ChunkedArray", decimal: str = ".") -> np.ndarray:
    """The number that each text spells, correctly rounded, or NaN."""
    import pyarrow as pa
    import pyarrow.compute as pc

    if decimal == "." and (numbers := cast(cells)) is not None:
        return numbers
    cells, numbers = tidy(cells), np.full(len(cells), np.nan)
    found = pc.match_substring_regex(cells, rf"{pattern(decimal)}|^[-+]?(?i:inf(inity)?)$")
    bare = pc.replace_substring_regex(cells.filter(found), f"[{OTHER_MARK[decimal]} '’$€£¥%]", "")
    numbers[found.to_numpy()] = pc.replace_substring(bare, decimal, ".").cast(pa.float64())
    return numbers


def parse(values: np.ndarray) -> np.ndarray:
    """The number that each object is or spells, or NaN."""
    is_text = np.fromiter((isinstance(value, str) for value in values), bool, len(values))
    numbers = np.empty(len(values))
    numbers[~is_text] = [_as_float(value) for value in values[~is_text]]
    if is_text.any():
        import pyarrow as pa

        texts = [text.encode(errors="replace") for text in values[is_text]]  # Lone surrogates.
        numbers[is_text] = parse_text(pa.chunked_array([texts], pa.string()))
    return numbers


def _as_float(value: object) -> float:
    with suppress(ValueError, OverflowError):
        return float(value) if is_number(value) else np.nan
    return np.nan


def parse_ranges(values: np.ndarray) -> np.ndarray:
    """[2, values]: the ends of the range that each object spells, as "<0.5" does, or NaN."""
    starts = re.compile(LIMIT).match
    signs = {
        i: x for i, value in enumerate(values) if isinstance(value, str) and (x := starts(value))
    }
    limits = parse(np.array([values[i][sign.end() :] for i, sign in signs.items()], object))
    ends = np.full((2, len(values)), np.nan)
    for (i, sign), limit in zip(signs.items(), limits, strict=True):
        if np.isfinite(limit):
            margin = _STRICT * abs(limit) * (sign[0].strip() in "<>＜＞")
            is_below = sign[0].strip()[0] in "<≤⩽＜"
            ends[:, i] = (-np.inf, limit - margin) if is_below else (limit + margin, np.inf)
    return ends


def rounded(numbers: np.ndarray, bounds: ArrayLike, decimals: int) -> np.ndarray:
    """Rounding must not carry a number past a bound. Adding zero turns −0 into 0."""
    scale = 10.0**decimals
    low, high = np.round(np.multiply(bounds, scale), 6)
    return np.clip(np.rint(numbers * scale), np.ceil(low), np.floor(high)) / scale + 0


def enough_decimals(decimals: int, bounds: ArrayLike) -> int:
    """So many, or more if a range would hold too few values."""
    narrowest = np.min(np.diff(bounds, axis=0))
    while decimals and 0 < narrowest * 10**decimals < _FEWEST_STEPS:
        decimals += 1
    return decimals


def spell_like(
    numbers: np.ndarray, examples: Sequence[str], bounds: ArrayLike, decimal: str = "."
) -> list[str]:
    """Numbers as text, with the examples' decimals, thousands separator, currency and percent sign.

    They are rounded within `bounds`, a pair for all of them or for each. Fractions among whole
    examples keep all their digits.
    """
    match = re.compile(pattern(decimal)).match
    found = [x for text in examples if (x := match(_usual(text).strip()))]
    before, after = mode([(x[1], x[4]) for x in found] or [("", "")])
    parts = [x[2].partition(decimal) for x in found]
    thousands = next((whole[-4] for whole, _, _ in parts if whole and not whole.isdigit()), "")
    lengths = {
        max(len(part[2]) - int((x[3] or "e0")[1:]), 0) for x, part in zip(found, parts, strict=True)
    }
    most, least = max(lengths, default=0), min(lengths, default=0)
    if found and all(x[3] for x in found):
        digits = max(len(fraction) for _, _, fraction in parts)
        texts = [f"{x:.{digits}e}" for x in np.abs(numbers).tolist()]
    elif most > _MOST_DECIMALS or (not most and (numbers % 1).any()):
        texts = [format(Decimal(repr(x)), ",") for x in np.abs(numbers).tolist()]
    else:
        numbers = rounded(numbers, bounds, places := enough_decimals(most, bounds))
        texts = [f"{x:,.{places}f}" for x in np.abs(numbers).tolist()]
        if least < most:  # These examples leave off their last zeros.
            cut = (text.rstrip("0") for text in texts)
            texts = [x if x[-1] != "." else x + "0" if least else x[:-1] for x in cut]
    marks = {ord(","): thousands, ord("."): decimal, ord("E"): "e"}
    pairs = zip(numbers.tolist(), texts, strict=True)
    return [f"{'-' * (x < 0)}{before}{text.translate(marks)}{after}" for x, text in pairs]
