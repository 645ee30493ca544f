"""Whether a word or a code is a value or a gap. This one rule serves files and frames."""

import re
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from jaxmc.data.ids import show
from jaxmc.data.messages import Message, Option
from jaxmc.data.types import Id

MARKS = frozenset(
    ["", "n/a", "n.a.", "#n/a", "#null!", "<na>", "nan", "-nan", "\\n"]
    + ["?", ":", ".", "..", "...", "…", "*", "**", "***"]
)
"""These can be nothing but a gap, unless the levels beside them are such signs too."""
WORDS = frozenset(["na", "null", "missing"])
"""Gaps among numbers. Among text they may be levels."""
NOTHING = frozenset(["none", "nil", "-", "--", "---", "–", "—", "−", "$-", "$ -", "- €"])
"""Levels among text. Among numbers they may be zero."""
GAPS = MARKS | WORDS

_SHORT = re.compile(r"[^\W\d]\w{0,2}|[A-Z]{4,5}")
_CAPITALS = re.compile(r"[A-Z]{2,5}")
_CODE = re.compile(r"-(1|7|8|9)|-?(9{2,}[6789]?|9[678]|7{3,}|8{3,}|9{2,}\.9+)|-(77|88|1000+)")
_LONG_CODE = re.compile(r"-9{2,}|9{3,}")
_WILD = 8  # standard deviations
_MOST_NAMED = 6  # columns in a message


def word_key(value: object) -> str | None:
    return value.strip().lower() if isinstance(value, str) else None


def among_text(values: Sequence[Id], usual: Collection[str]) -> tuple[list[Id], list[Id]]:
    """Of a text column's distinct values, those that are gaps and those that could be either.

    `usual` has the keys of the words that the table surely writes for a gap, with "" for an empty
    cell.

    A word is surely a gap if the table's numbers have it too. Otherwise NA is ambiguous beside
    short codes, and null and missing are where the table writes its gaps in another way.
    """
    marks = GAPS if usual else GAPS - {"missing"}  # With no other gap, nothing speaks for that one.
    found = [value for value in values if word_key(value) in marks]
    if not found:
        return [], []
    levels = [str(value).strip() for value in values if word_key(value) not in GAPS]

    def are_mostly(form: re.Pattern[str]) -> bool:
        return 2 * sum(map(bool, map(form.fullmatch, levels))) >= max(len(levels), 1)

    def is_doubtful(key: str | None) -> bool:
        if key not in WORDS or key in usual:
            return False
        if key == "na":  # North America, Namibia or sodium
            return are_mostly(_SHORT if usual else _CAPITALS)
        return bool(levels and usual)

    if (levels or len(found) > 1) and not any(map(str.isalnum, "".join(levels))):
        found = [value for value in found if re.search(r"\w", str(value))]  # ratings in stars
    doubts = [value for value in found if is_doubtful(word_key(value))]
    return [value for value in found if value not in doubts], doubts


def far_codes(numbers: np.ndarray) -> list[float]:
    """The values that are spelled like codes for a gap, and lie far from the rest."""
    distinct = np.unique(numbers[np.isfinite(numbers)])
    return [*_lowest_codes(distinct, 1), *_lowest_codes(-distinct[::-1], -1)]


def new_codes(numbers: np.ndarray, centre: float, scale: float) -> list[float]:
    """The same for new rows, which may be few: codes such as -999, far below what a fit saw."""
    far = np.unique(numbers[numbers < centre - _WILD * scale])
    spelled = (f"{value:.7g}" for value in far[:3])
    return [
        _number(text)
        for text in spelled
        if text[0] == "-" and len(text) > 2 and _CODE.fullmatch(text)
    ]


def _number(text: str) -> float:
    return float(text) if "." in text else int(text)


def _lowest_codes(distinct: np.ndarray, sign: int) -> list[float]:
    """Codes come in runs, such as 97, 98 and 99, so several are set aside before measuring."""
    spelled = [f"{sign * value:.7g}" for value in distinct[:3]]
    count = next((j for j, text in enumerate(spelled) if not _CODE.fullmatch(text)), len(spelled))
    for size in range(min(count, len(distinct) - 1), 0, -1):
        rest, code, text = distinct[size:], distinct[size - 1], spelled[size - 1]
        distance, is_short = rest[0] - code, len(text.lstrip("-")) == 1
        enough = 1 if _LONG_CODE.fullmatch(text) else 4 if is_short else 2
        # A negative code is also far if it is the only negative value, and no next step down.
        stands_out = sign > 0 and code < 0 <= rest[0] and len(rest) >= 10
        stands_out = stands_out and (not is_short or distance > 3 * (rest[5] - rest[0]) / 5)
        is_far = distance > max(rest[-1] - rest[0], abs(code) / 4)  # 99 is near the year 95.
        if stands_out or (is_far and len(rest) >= enough):
            return list(map(_number, spelled[:size]))
    return []


def ambiguity_error(found: Mapping[Id, Sequence[Id]]) -> ValueError:
    """For cells that could be values or gaps, by column."""
    some = {name: list(own) for name, own in list(found.items())[:_MOST_NAMED]}
    cells = list(dict.fromkeys(cell for own in found.values() for cell in own))
    is_zero = not NOTHING.isdisjoint(map(word_key, cells))
    return ValueError(
        Message(
            f"Column{'s' * (len(some) > 1)} {show(list(found), _MOST_NAMED)} "
            f"hold{'s' * (len(some) == 1)} {show(cells)}, which could be a value or stand for a "
            "gap. If it is a gap, pass ",
            Option("missing_values", some if len(some) == len(found) else {None: cells}),
            f" to fill it. If it is {'zero' if is_zero else 'a value'}, pass ",
            Option("missing_values", {name: [] for name in found}),
            " to keep it.",
        )
    )
