"""How ids are spelled in files, when they are integers, and how two files' ids are matched."""

import datetime
import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxmc.data.types import Id

if TYPE_CHECKING:
    import pandas as pd

FORMULA = re.compile(r"'*[=+\-@\t\r]")
# A bare sign, or a signed amount with no operator in it: -0.5%, -$13.21, -1e-3, +44 20 7946, -5 kg.
_HARMLESS = re.compile(
    r"[-+]+|[-+]([$€£¥]?[\d.,]([eE][-+]\d|[\w .,'’%€°\u00a0\u202f])*|(?i:inf|nan))\s*"
)
_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,17}")


def escape(text: str) -> str:
    """Put an apostrophe before what a spreadsheet would run. `clean_label` takes it off."""
    return f"'{text}" if FORMULA.match(text) and not _HARMLESS.fullmatch(text) else text


def clean_label(text: str) -> str:
    """Trim a label, compose its accents and undo `escape`."""
    text = unicodedata.normalize("NFC", text.replace("\u00a0", " ").strip())
    return text[1:] if text.startswith("'") and FORMULA.match(text) else text


def name_key(name: str) -> str:
    """A column name without case, spaces or punctuation: `User ID` is `userId`."""
    return re.sub(r"[\s_.-]", "", unicodedata.normalize("NFC", name)).casefold()


def spell(value: object) -> str:
    """A stored value as text. Midnight is left off a date."""
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    return "" if value is None else str(value).replace("_x000D_", "\r").strip()


def type_labels(labels: Sequence[str]) -> "pd.Index":
    """Integers if every label is one, plainly written; otherwise all stay text."""
    import pandas as pd

    if all(map(_INTEGER.fullmatch, labels)):
        return pd.Index(np.array(labels, dtype=np.int64))
    return pd.Index(labels)


def without_point(label: str) -> str:
    """12 for 12.0, which is what an integer id becomes after a trip through floats."""
    whole = label.removesuffix(".0")
    return whole if _INTEGER.fullmatch(whole) else label


def unify_ids(first: Iterable[Id], second: Iterable[Id]) -> tuple["pd.Index", "pd.Index"]:
    """Give two files' ids one type: if only one of them has integers, those become text."""
    from pandas.api.types import is_integer_dtype

    left, right = _as_index(first), _as_index(second)
    if is_integer_dtype(left) == is_integer_dtype(right):
        return left, right
    if is_integer_dtype(left):
        return _as_text(left, right), right
    return left, _as_text(right, left)


def match_ids(ids: Iterable[Id], known: Iterable[Id]) -> "pd.Index":
    """Spell `ids` as `known` does, such as a model's labels: 7 and "7" match, "007" does not.

    An id that matches none is left as it is.
    """
    import pandas as pd

    given = _as_index(ids)
    exact = {str(label): label for label in _as_index(known).unique().tolist()}
    spelling = {without_point(text): label for text, label in exact.items()} | exact
    codes, distinct = given.factorize(use_na_sentinel=False)
    matched = [
        spelling.get(str(label), spelling.get(without_point(str(label)), label))
        for label in distinct.tolist()
    ]
    return pd.Index(matched, name=given.name).take(codes)


def _as_text(integers: "pd.Index", other: "pd.Index") -> "pd.Index":
    codes, distinct = integers.factorize()
    return match_ids(distinct.astype(str), other).take(codes).rename(integers.name)


def _as_index(ids: Iterable[Id]) -> "pd.Index":
    import pandas as pd

    if isinstance(ids, pd.Index):
        return ids
    return pd.Index(ids if hasattr(ids, "dtype") else list(ids))
