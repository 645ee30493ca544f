"""What the name of a column says about it."""

import re

# "id", "ID", "sample_id", "id_sample", "movieId", "userid", "index"; not "acid" or "lipid".
_ID_NAME = re.compile(
    r"(?i:(.*[\W_])?id|id[\W_].*|(user|item|movie|row|sample|customer|product)id"
    r"|index|idx|row_nr|row[._]?names?|key|unnamed: 0|)|.*[a-z0-9](Id|ID)"
)
_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|\d+")
_ID_ENDINGS = {"id", "ids", "idx", "index", "key", "name", "code", "uid", "uuid", "sku", "isbn"}
_THINGS = {
    *("row", "col", "column", "sample", "specimen", "subject", "patient", "participant"),
    *("respondent", "student", "person", "customer", "user", "item", "movie", "film", "book"),
    *("product", "gene", "country", "station", "sensor", "record", "obs", "observation", "case"),
}
_RATERS_AND_RATED = re.compile(
    r"(?i)(user|customer|member|reviewer|rater|visitor"
    r"|item|movie|film|product|book|song|track|artist|anime)s?[\W_]?(id)?"
)


def is_id_name(name: object) -> bool:
    """Whether the name says that a column holds ids."""
    return isinstance(name, str) and _ID_NAME.fullmatch(name.strip()) is not None


def may_name_ids(name: object) -> bool:
    """Also true for a name such as `patient` or `price_index`, where the values must decide."""
    if not isinstance(name, str) or not name.strip():
        return False
    words = [word.lower() for word in _WORD.findall(name)]
    if not words:
        return name == "#"
    stem = re.sub(r"(id|no|nr|number)$", "", "".join(words))
    return is_id_name(name) or words[-1] in _ID_ENDINGS or stem in _THINGS


def names_a_rater_or_item(name: object) -> bool:
    """Whether a column may be one of the two that a log of ratings has ids in."""
    if not isinstance(name, str) or name.lower() in ("", "unnamed: 0", "index", "rownames"):
        return False
    return is_id_name(name) or _RATERS_AND_RATED.fullmatch(name) is not None
