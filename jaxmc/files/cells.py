"""What one cell looks like, for the guesses about a table's layout."""

import re
import unicodedata

GAPS = ("", "na", "n/a", "#n/a", "<na>", "nan", "-nan", "null", "?")

_NUMBER = re.compile(r"[-+−]?(\d[\d.,\u00a0\u202f]*|[.,]\d+)([eE][-+]?\d+)?|[-+]?inf(inity)?", re.I)
_DATE = re.compile(r"\d+\.\d\d?\.\d+")


def is_gap(cell: str) -> bool:
    return cell.lower() in GAPS


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None and not _DATE.fullmatch(cell)


def is_word(cell: str) -> bool:
    return not is_gap(cell) and not is_number(cell)


def is_whole(cell: str) -> bool:
    return re.fullmatch(r"-?[0-9]+", cell) is not None


def name_key(name: str) -> str:
    """A column name without case, spaces or punctuation: `User ID` is `userId`."""
    return re.sub(r"[\s_.-]", "", unicodedata.normalize("NFC", name)).casefold()
