"""What one cell looks like, for the guesses about a table's layout."""

import re
import unicodedata

GAPS = ("", "na", "n/a", "#n/a", "<na>", "nan", "-nan", "null", "?")

_NUMBER = re.compile(r"[-+−]?(\d[\d.,\u00a0\u202f]*|[.,]\d+)([eE][-+]?\d+)?|[-+]?inf(inity)?", re.I)
_DATE = re.compile(r"\d+\.\d\d?\.\d+")
_ID_ENDINGS = {"id", "ids", "idx", "index", "key", "name", "code", "uid", "uuid", "sku", "isbn"}
_ID_NAMES = {
    *("row", "col", "column", "sample", "specimen", "subject", "patient", "participant"),
    *("respondent", "student", "person", "customer", "user", "item", "movie", "film", "book"),
    *("product", "gene", "country", "station", "sensor", "record", "obs", "observation", "case"),
    *("rowname", "rownames"),
}


def is_gap(cell: str) -> bool:
    return cell.lower() in GAPS


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None and not _DATE.fullmatch(cell)


def is_word(cell: str) -> bool:
    return not is_gap(cell) and not is_number(cell)


def is_whole(cell: str) -> bool:
    return re.fullmatch(r"-?[0-9]+", cell) is not None


def is_id_name(name: str) -> bool:
    """Whether a header such as `sample`, `movieId` or `Unnamed: 0` announces ids."""
    words = [word.lower() for word in re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|\d+", name)]
    if not words or words == ["unnamed", "0"]:
        return bool(words) or name == "#"
    stem = re.sub(r"(id|no|nr|number)$", "", "".join(words))
    return words[-1] in _ID_ENDINGS or stem in _ID_NAMES


def name_key(name: str) -> str:
    """A column name without case, spaces or punctuation: `User ID` is `userId`."""
    return re.sub(r"[\s_.-]", "", unicodedata.normalize("NFC", name)).casefold()
