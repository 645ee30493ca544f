"""Ids of any type: as arrays, in natural order, in messages and as JSON."""

import datetime as dt
import re
import sys
import uuid
from collections.abc import Iterable, Sequence
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np

_DIGITS = re.compile(r"[0-9]+")


def library_of(value: object) -> str:
    """The top-level package that a value's type, or the first known base of it, comes from."""
    packages = [base.__module__.partition(".")[0] for base in type(value).__mro__]
    return next((name for name in packages if name in ("pandas", "polars")), packages[0])


def as_ids(ids: Any) -> np.ndarray:
    """Ids as an array of numbers, times or objects. Nothing is turned into text; a tuple in a
    list is one id."""
    if isinstance(ids, range):
        return np.arange(ids.start, ids.stop, ids.step)
    if library_of(ids) == "polars" and getattr(getattr(ids, "dtype", None), "time_zone", None):
        ids = ids.to_pandas()  # Polars' own conversion drops the time zone.
    array = np.asarray(ids) if hasattr(ids, "__array__") else _objects(ids)
    kind = array.dtype.kind
    if kind in "UST":
        return array.astype(object)
    if kind == "i" or (kind == "u" and array.max(initial=0) < 2**63):
        return array.astype(np.int64, copy=False)
    if kind == "f":
        return array.astype(np.float64, copy=False)
    return _narrow(array) if kind == "O" else array


def object_array(items: Iterable[object]) -> np.ndarray:
    """A 1-D array with one element per item, even when the items are tuples."""
    return np.fromiter(items, dtype=object)


def _objects(ids: Any) -> np.ndarray:
    if isinstance(ids, str | bytes) or not hasattr(ids, "__iter__"):
        return object_array([ids]).reshape(())
    array = object_array(ids)
    if array.size and (isinstance(array[0], list) or getattr(array[0], "ndim", 0)):
        return np.stack([_objects(part) for part in array])
    if array.size and hasattr(array[0], "device") and not isinstance(array[0], np.generic):
        return object_array(np.asarray(item)[()] for item in array)  # 0-d arrays are unhashable.
    return array


def _narrow(array: np.ndarray) -> np.ndarray:
    """An object array as the native type that all its elements share, if there is one."""
    types = set(map(type, array.flat))
    if types == {str}:
        return array
    if types <= {int} or all(np.dtype(kind).kind in "iu" for kind in types):
        for dtype in (np.int64, np.uint64):
            try:
                return array.astype(dtype)
            except OverflowError:
                continue
    for kinds, native in [("f", "float64"), ("b", "bool"), ("M", "datetime64")]:
        if all(np.dtype(kind).kind == kinds for kind in types):
            return array.astype(native)
    if types == {dt.date}:
        return array.astype("datetime64[D]")
    if all(isinstance(item, dt.datetime) and item.tzinfo is None for item in array.flat):
        import pandas as pd

        return pd.DatetimeIndex(array.ravel()).to_numpy().reshape(array.shape)
    return object_array(map(plain, array.flat)).reshape(array.shape)


def plain(value: object) -> Any:
    """A NumPy scalar as the Python value that it stands for."""
    if isinstance(value, tuple):
        return tuple(map(plain, value))
    if isinstance(value, np.generic) and value.dtype.kind not in "mM":
        return value.item()
    return value


def show(ids: Sequence[object] | np.ndarray, limit: int = 5) -> str:
    """The first few ids, for a message."""
    shown = [
        str(item) if isinstance(item, np.datetime64 | dt.date) else repr(plain(item))
        for item in ids[:limit]
    ]
    return ", ".join(shown) + (f" and {len(ids) - limit:,} more" if len(ids) > limit else "")


def natural_key(value: object) -> tuple[object, ...]:
    """A key that orders any ids: numbers, then text with "r2" before "r10", then the rest."""
    if isinstance(value, str):
        return 1, _DIGITS.sub(_by_magnitude, value), value
    if isinstance(value, Real | Decimal) and value == value:
        return 0, value
    if isinstance(value, tuple):
        return 2, tuple(map(natural_key, value))
    if isinstance(value, dt.datetime) and value.tzinfo is not None:
        value = value.astimezone(dt.UTC)
    return 3, type(value).__name__, natural_key(str(value))


def _by_magnitude(match: re.Match[str]) -> str:
    digits = match[0].lstrip("0")
    return f"0{len(digits):04d}{digits}"


def natural_order(ids: np.ndarray) -> np.ndarray:
    """The permutation that sorts ids by `natural_key`."""
    if ids.dtype != object:
        return np.argsort(ids, kind="stable")
    keys = list(map(natural_key, ids))
    return np.array(sorted(range(len(keys)), key=keys.__getitem__), dtype=np.intp)


def id_to_json(value: object) -> Any:
    """One id as strict JSON: itself if JSON has its type, else a list of a tag and its parts."""
    value = plain(value)
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, tuple):
        return ["tuple", *map(id_to_json, value)]
    if isinstance(value, np.datetime64 | np.timedelta64):
        return ["numpy", value.dtype.name, int(value.astype(np.int64))]
    if library_of(value) == "pandas" and (parts := _pandas_to_json(value)):
        return parts
    if isinstance(value, dt.datetime):
        return ["datetime", value.isoformat(), getattr(value.tzinfo, "key", None)]
    if isinstance(value, dt.timedelta):
        return ["timedelta", value.days, value.seconds, value.microseconds]
    if isinstance(value, bytes):
        return ["bytes", value.hex()]
    if type(value) in (float, Decimal, uuid.UUID, dt.date, dt.time):
        return [type(value).__name__, str(value)]
    return value  # A pickle can hold it, and a file refuses it.


def _pandas_to_json(value: object) -> list[object]:
    pd = sys.modules["pandas"]
    if isinstance(value, pd.Timestamp):
        zone = getattr(value.tzinfo, "key", None) or getattr(value.tzinfo, "zone", None)
        return ["Timestamp", value.isoformat(), zone, value.unit]
    if isinstance(value, pd.Timedelta):
        return ["Timedelta", id_to_json(value.to_timedelta64())]
    if isinstance(value, pd.Period):
        return ["Period", value.ordinal, value.freqstr]
    if isinstance(value, pd.Interval):
        return ["Interval", id_to_json(value.left), id_to_json(value.right), value.closed]
    return []


def id_from_json(value: object) -> Any:
    """The inverse of `id_to_json`."""
    if not isinstance(value, list):
        return value
    from zoneinfo import ZoneInfo

    import pandas as pd

    def in_zone(time: dt.datetime, zone: str | None) -> Any:
        return time.astimezone(ZoneInfo(zone)) if zone else time

    readers: dict[str, Any] = {
        "tuple": lambda *parts: tuple(map(id_from_json, parts)),
        "numpy": lambda dtype, count: np.array(count, np.int64).astype(dtype)[()],
        "datetime": lambda text, zone: in_zone(dt.datetime.fromisoformat(text), zone),
        "timedelta": dt.timedelta,
        "bytes": bytes.fromhex,
        "float": float,
        "Decimal": Decimal,
        "UUID": uuid.UUID,
        "date": dt.date.fromisoformat,
        "time": dt.time.fromisoformat,
        "Timestamp": lambda text, zone, unit: in_zone(pd.Timestamp(text), zone).as_unit(unit),
        "Timedelta": lambda length: pd.Timedelta(id_from_json(length)),
        "Period": lambda ordinal, freq: pd.Period(ordinal=ordinal, freq=freq),
        "Interval": lambda low, high, closed: pd.Interval(*map(id_from_json, (low, high)), closed),
    }
    if not value or value[0] not in readers:
        raise ValueError(f"{value!r} is not a saved id.")
    return readers[value[0]](*value[1:])
