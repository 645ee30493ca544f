"""Which spellings are one level: "North" and " north" are, but AA, Aa and aa are not."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Sequence

import numpy as np

from jaxmc.data.ids import show
from jaxmc.data.messages import Message, warn
from jaxmc.data.types import Id

# The full-width and half-width forms, and the ideographic space.
_USUAL_WIDTH = {c: unicodedata.normalize("NFKC", chr(c)) for c in (0x3000, *range(0xFF00, 0xFFF0))}
# Genotypes such as AaBb and X/x, and ratings such as Aaa, whose case is their meaning.
_REPEATED = re.compile(r"(?i)(?:([a-z])(?:[/|]?\1)+\W?)+\d?")
_LONGEST_CODE = 14
_SHORT_WORDS = "no", "on", "ok", "ja", "si", "sí"
_SLIPS = 0.15  # of a symbol's cells, up to which another case is a slip of typing


def _trimmed(level: Id) -> Id:
    if not isinstance(level, str):
        return level
    if not level.isascii():
        level = unicodedata.normalize("NFC", level.translate(_USUAL_WIDTH))
    return level.strip()


def spelling_key(level: Id) -> Id:
    """What is left of a level without its surrounding spaces, its Unicode width and its case."""
    level = _trimmed(level)
    if not isinstance(level, str) or (len(level) <= _LONGEST_CODE and _REPEATED.fullmatch(level)):
        return level
    return level.casefold()


def usual_spellings(values: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """For each of the distinct values, the position of the commonest spelling of its level.

    The case of a word means nothing. That of a symbol, such as M, mg or b2, does unless it is rare.
    Of equals, one without surrounding spaces wins. The order of the rows plays no part.
    """
    groups, usual = defaultdict(list), np.arange(len(values))
    for j, value in enumerate(values):
        groups[spelling_key(value)].append(j)
    for key, group in groups.items():
        if len(group) > 1:
            group.sort(key=lambda j: (-counts[j], len(str(values[j])), str(values[j])))
            cases = defaultdict(list)
            for j in group:
                cases[_trimmed(values[j])].append(j)
            is_word = sum(map(str.isalpha, str(key))) > 2 or key in _SHORT_WORDS
            for case in cases.values():
                is_slip = is_word or counts[case].sum() <= _SLIPS * counts[group].sum()
                usual[case] = group[0] if is_slip else case[0]
    return usual


def find_levels(values: Iterable[object], levels: Sequence[Id]) -> list[int | None]:
    """Each value's position among the levels: as it is spelled, or else in another spelling."""
    places: dict[object, int | None] = {}
    for simplified in spelling_key, _trimmed, None:
        own: dict[object, int | None] = {}
        for j, key in enumerate(map(simplified, levels) if simplified else levels):
            own[key, simplified] = None if (key, simplified) in own else j  # They stay apart.
        places |= own

    def place(value: object) -> int | None:
        if (value, None) in places:
            return places[value, None]
        loose = places.get((spelling_key(value), spelling_key))
        return places.get((_trimmed(value), _trimmed), loose)

    return [None if isinstance(value, list) else place(value) for value in values]


def warn_of_spellings(title: str, values: Sequence[Id], levels: Sequence[Id], remedy: str) -> None:
    """Name the values that were taken for a level which is spelled otherwise."""
    places = zip(values, find_levels(values, levels), strict=True)
    variants = {value: levels[j] for value, j in places if j is not None and value != levels[j]}
    if variants:
        warn(
            Message(
                title,
                f" spells a level in several ways: {show(list(variants), 4)} "
                f"count{'s' * (len(variants) == 1)} as "
                f"{show(list(dict.fromkeys(variants.values())))}. To keep them apart, ",
                remedy,
                ".",
            )
        )
