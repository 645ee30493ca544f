"""The arguments `kinds`, `bounds`, `missing_values` and `censored`, checked, for each column."""

from collections.abc import Callable, Mapping, Sequence
from difflib import get_close_matches
from math import inf
from numbers import Integral
from typing import Any, TypeVar

import numpy as np

from jaxmc.data.arrays import is_number
from jaxmc.data.columns.kinds import KINDS
from jaxmc.data.ids import plain, show
from jaxmc.data.messages import Message, Option, Wording
from jaxmc.data.types import Bounds, Censored, Codes, Id, Kinds
from jaxmc.tables.censored import Told
from jaxmc.tables.declared_kinds import Kind

T = TypeVar("T")

_LISTS = (list, tuple, set, frozenset, range, np.ndarray)


def column_kinds(kinds: Kinds, names: list[Id]) -> list[Kind | None]:
    """For each column None, a kind, or the levels of an ordinal as a tuple."""
    if isinstance(kinds, _LISTS):
        raise TypeError(
            f"kinds must be one kind for all columns or a dict such as {{{names[0]!r}: "
            f"'category'}}, but is {kinds!r:.60}."
        )
    return _by_column("kinds", kinds, names, _kind)


def column_bounds(bounds: Bounds, names: list[Id]) -> list[tuple[float, float] | None]:
    """For each column None, or its limits with ±inf for none."""
    return _by_column("bounds", bounds, names, _bounds)


def column_codes(missing_values: Codes, names: list[Id]) -> list[tuple[Id, ...]]:
    """For each column, the codes that mean a gap. Those under None are for every column."""
    own = dict(missing_values) if isinstance(missing_values, Mapping) else {None: missing_values}
    shared = _codes(own.pop(None, None), "missing_values")
    return [shared + (codes or ()) for codes in _by_column("missing_values", own, names, _codes)]


def settled_columns(missing_values: Codes, names: list[Id]) -> tuple[int, ...]:
    """Those that `missing_values` names. In them, what it does not list is a value."""
    named = missing_values if isinstance(missing_values, Mapping) else {}
    own = {name: codes for name, codes in named.items() if name is not None}
    found = _by_column("missing_values", own, names, _codes)
    return tuple(j for j, codes in enumerate(found) if codes is not None)


def column_censoring(censored: Censored, names: list[Id]) -> list[Told]:
    """For each column None, whether to fill cells such as "<0.5", or the range of its gaps."""
    if isinstance(censored, Mapping) or not names_columns(censored):
        return _by_column("censored", censored, names, _told)
    listed = list(censored) if isinstance(censored, _LISTS) else [censored]
    if None in listed or not all(map(_is_scalar, listed)):
        raise TypeError(
            f"censored must be True, a list of columns or a dict such as {{{names[0]!r}: "
            f"(None, 0.5)}}, but is {censored!r:.60}."
        )
    return _by_column("censored", dict.fromkeys(listed, True), names, _told)


def names_columns(censored: Censored) -> bool:
    return not isinstance(censored, bool | np.bool_ | None)


def _told(told: object, where: str) -> Told:
    return bool(told) if isinstance(told, bool | np.bool_) else _bounds(told, where)


def _by_column(
    argument: str, given: object, names: list[Id], check: Callable[[object, str], T]
) -> list[T | None]:
    if not isinstance(given, Mapping):
        return [None if given is None else check(given, Message(Option(argument)))] * len(names)
    places: dict[Id, list[int]] = {}
    for j, name in enumerate(names):
        places.setdefault(name, []).append(j)
    result: list[T | None] = [None] * len(names)
    for key, value in given.items():
        where = Message(Option(argument), Wording(f"[{key!r}]", f" for {key!r}"))
        for j in places.get(key) or [position(argument, key, names)]:
            result[j] = None if value is None else check(value, where)
    return result


def position(argument: str, key: Id, names: list[Id], others: Sequence[Id] = ()) -> int:
    """An integer that is no column's name is a position, unless it could be taken for a name.

    `others` are further names that the argument could have given.
    """
    unambiguous = names == list(range(len(names))) or not any(map(is_number, names))
    if isinstance(key, Integral) and unambiguous and -len(names) <= int(key) < len(names):
        return int(key) % len(names)
    names = [*names, *others]
    spelled = {str(name): name for name in names}
    close = get_close_matches(str(key), spelled, 1)
    hint = f"Did you mean {spelled[close[0]]!r}?" if close else f"They are {show(names, 10)}."
    raise ValueError(
        Message(Option(argument), f" names {key!r}, which is not one of the columns. {hint}")
    )


def _kind(kind: object, where: str) -> Kind:
    if isinstance(kind, str) and kind in KINDS:
        return kind
    if isinstance(kind, list | tuple | range):
        levels = tuple(map(plain, kind))
        if levels and all(map(_is_scalar, levels)) and len(set(levels)) == len(levels):
            return levels
    raise ValueError(
        Message(
            where,
            f" must be one of {show(KINDS, 6)}, or the distinct levels of an ordinal in order, "
            f"but is {kind!r:.60}.",
        )
    )


def _bounds(pair: Any, where: str) -> tuple[float, float]:
    is_pair = isinstance(pair, list | tuple | np.ndarray) and len(pair) == 2
    if not is_pair or not all(limit is None or is_number(limit) for limit in pair):
        raise ValueError(
            f"{where} must be (low, high), with None for no limit on that side, but is "
            f"{pair!r:.60}."
        )
    low = -inf if pair[0] is None else float(pair[0])
    high = inf if pair[1] is None else float(pair[1])
    if not low < high:
        raise ValueError(
            Message(where, f" is {pair!r}, but its low limit must be below its high one.")
        )
    return low, high


def _codes(codes: object, where: str) -> tuple[Id, ...]:
    import pandas as pd

    codes = list(codes) if isinstance(codes, _LISTS) else [codes]
    if not all(map(_is_scalar, codes)):
        raise TypeError(
            f"{where} must list the values that mean a gap, such as [-999, 'n/a'], but holds "
            f"{next(code for code in codes if not _is_scalar(code))!r:.60}."
        )
    return tuple(dict.fromkeys(plain(code) for code in codes if not pd.isna(code)))


def _is_scalar(value: object) -> bool:
    from pandas.api.types import is_scalar

    return bool(is_scalar(value))
