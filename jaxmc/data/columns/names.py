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
_GROUPS = {
    *("group", "cluster", "unit", "firm", "company", "school", "pupil", "class", "teacher"),
    *("site", "centre", "center", "hospital", "state", "county", "household", "family"),
    *("rater", "batch", "plot", "animal", "store", "device", "nr"),
}
_TIMES = re.compile(
    r"t|yr|(date|time|datetime|timestamp|second|minute|hour|day|week|month|quarter|year|age"
    r"|period|step|wave|visit|occasion|session|round|trial|season|epoch)s?"
)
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
    if not (words := _words(name)):
        return name == "#"
    stem = re.sub(r"(id|no|nr|number)$", "", "".join(words))
    return is_id_name(name) or words[-1] in _ID_ENDINGS or stem in _THINGS


def names_a_rater_or_item(name: object) -> bool:
    """Whether a column may be one of the two that a log of ratings has ids in."""
    if not isinstance(name, str) or name.lower() in ("", "unnamed: 0", "index", "rownames"):
        return False
    return is_id_name(name) or _RATERS_AND_RATED.fullmatch(name) is not None


def may_name_groups(name: object) -> bool:
    return may_name_ids(name) or bool(_GROUPS.intersection(_words(name)[-1:]))


def may_name_times(name: object) -> bool:
    return any(_TIMES.fullmatch(word) for word in _words(name))


def is_time_name(name: object) -> bool:
    return "".join(_words(name)) in ("t", "time", "timestamp", "date", "datetime")


def _words(name: object) -> list[str]:
    return [word.lower() for word in _WORD.findall(name)] if isinstance(name, str) else []
