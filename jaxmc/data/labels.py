"""The ids of a matrix's rows or columns."""

from contextlib import suppress
from functools import cached_property
from typing import TypeGuard

import jax
import numpy as np

from jaxmc.data.arrays import check_range, whole_numbers
from jaxmc.data.ids import (
    as_ids,
    id_from_json,
    id_to_json,
    library_of,
    natural_order,
    object_array,
    plain,
    show,
)
from jaxmc.data.types import Id, Ids, Index, Json, Series


class Labels:
    """Distinct ids in a fixed order. Immutable, and equal when ids, types and name are equal."""

    _size: int
    name: Id
    """What the ids are called, such as "movieId", or None."""
    positional: bool
    """True for data without labels, whose positions are its labels."""

    def __init__(self, ids: Ids, name: Id = None) -> None:
        array = np.array(as_ids(ids))
        if array.ndim != 1:
            raise ValueError(f"ids must be one-dimensional, but have shape {array.shape}.")
        vars(self).update(ids=_frozen(array), name=plain(name), positional=False, _size=len(array))
        self._check()

    @classmethod
    def range(cls, n: int) -> "Labels":
        """The labels of data that has none: 0, …, n − 1."""
        labels = cls.__new__(cls)
        vars(labels).update(name=None, positional=True, _size=int(n))
        return labels

    @cached_property
    def ids(self) -> np.ndarray:
        """The ids, read-only."""
        return _frozen(np.arange(self._size))

    def positions(self, ids: Ids, axis: str, missing: str = "error") -> np.ndarray:
        """Where each id stands, as int32 in the shape of `ids`.

        `axis` is "row" or "column", for messages. An unknown id is an error, or −1 with
        `missing="mark"`.
        """
        if missing not in ("error", "mark"):
            raise ValueError(f'missing must be "error" or "mark", but is {missing!r}.')
        if self.positional:
            return self._by_position(ids, axis, missing)
        if _is_text_series(ids):  # Looking up each distinct text once saves making Python strings.
            series = ids.to_pandas() if library_of(ids) == "polars" else ids
            codes, distinct = series.factorize(use_na_sentinel=False)
            return self.positions(np.asarray(distinct), axis, missing)[codes]
        wanted = self._query(ids)
        found = self._find(wanted.ravel()).reshape(wanted.shape)
        if missing == "error" and found.min(initial=0) < 0:
            raise self._unknown(wanted[found < 0], axis)
        return found

    def ranks(self) -> np.ndarray:
        """Each id's place in natural order: numbers numerically, "r2" before "r10"."""
        return self._ranks

    def type_hint(self, ids: np.ndarray) -> str:
        """A sentence for a message if some of `ids` would be known as text, or as numbers."""
        for given in map(plain, ids[:100]):
            twins = object_array(_twins(given))
            for position in self._find(as_ids(twins)):
                if position >= 0:
                    return (
                        f" {given!r} was given for {show(self.ids[position : position + 1])}: text "
                        "and numbers are different ids, so convert one side."
                    )
        return ""

    def to_json(self) -> Json:
        """The labels as a value that `json.dumps` takes."""
        if self.positional:
            return {"range": self._size}
        if self.ids.dtype.kind in "mM":
            ids = self.ids.astype(np.int64).tolist()
        else:
            ids = self.ids.tolist()
            ids = ids if self.ids.dtype.kind in "biu" else list(map(id_to_json, ids))
        return {"name": id_to_json(self.name), "dtype": self.ids.dtype.name, "ids": ids}

    @classmethod
    def from_json(cls, value: Json) -> "Labels":
        """The inverse of `to_json`."""
        if "range" in value:
            return cls.range(value["range"])
        ids = object_array(map(id_from_json, value["ids"])).astype(value["dtype"])
        return cls(ids, id_from_json(value["name"]))

    def __len__(self) -> int:
        return self._size

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Labels):
            return NotImplemented
        return self is other or (hash(self) == hash(other) and self._content == other._content)

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("Labels are immutable.")

    def __reduce__(self) -> tuple[object, ...]:
        # The caches stay behind: hashes of text differ between processes.
        return (Labels.range, (self._size,)) if self.positional else (Labels, (self.ids, self.name))

    def __repr__(self) -> str:
        if self.positional:
            return f"Labels.range({self._size})"
        return f"Labels([{show(self.ids)}], name={self.name!r})"

    @cached_property
    def _content(self) -> tuple[object, ...]:
        if self.positional:
            return (self._size,)
        ids = tuple(self.ids) if self.ids.dtype == object else self.ids.tobytes()
        return self.name, self.ids.dtype.name, ids

    @cached_property
    def _hash(self) -> int:
        return hash(self._content)

    @cached_property
    def _ranks(self) -> np.ndarray:
        ranks = np.arange(self._size, dtype=np.int32)
        if not self.positional:
            ranks[natural_order(self.ids)] = ranks.copy()
        return _frozen(ranks)

    @cached_property
    def _index(self) -> Index:
        return _as_index(self.ids)

    def _check(self) -> None:
        where = "" if self.name is None else f" in {self.name!r}"
        if self._index.hasnans:
            gaps = np.flatnonzero(self._index.isna())
            raise ValueError(
                f"An id is missing{where} at position {show(gaps)}. Fill it in or drop that line."
            )
        if not self._index.is_unique:
            repeated = self._index[self._index.duplicated()].unique()
            raise ValueError(
                f"Ids must be distinct, but these are repeated{where}: {show(repeated)}. "
                "Merge or rename them."
            )

    def _by_position(self, ids: Ids, axis: str, missing: str) -> np.ndarray:
        is_integers = isinstance(ids, np.ndarray | jax.Array) and ids.dtype.kind in "iu"
        indices = whole_numbers(np.asarray(ids) if is_integers else as_ids(ids), axis)
        if missing == "error":
            check_range(indices, self._size, axis)
            return indices.astype(np.int32)
        known = (indices >= 0) & (indices < self._size)
        return np.where(known, np.where(known, indices, 0).astype(np.int32), np.int32(-1))

    def _query(self, ids: Ids) -> np.ndarray:
        """The ids asked for. A bare tuple is one id where the labels are tuples."""
        if isinstance(ids, tuple) and self.ids.dtype == object:
            single = object_array([plain(ids)])
            is_flat = bool(ids) and not any(isinstance(part, tuple) for part in ids)
            has_tuples = self._size > 0 and isinstance(self.ids[0], tuple)
            if (has_tuples and is_flat) or self._find(single)[0] >= 0:
                return single.reshape(())
        return as_ids(ids)

    def _find(self, ids: np.ndarray) -> np.ndarray:
        if self.ids.dtype.kind == "M" and ids.dtype == object:
            ids = as_ids(object_array(map(_as_date, ids)))
        elif self.ids.dtype == object and ids.dtype == "datetime64[D]":
            ids = ids.astype(object)  # A date among other kinds of id is held as a Python date.
        return self._index.get_indexer(_as_index(ids)).astype(np.int32)

    def _unknown(self, ids: np.ndarray, axis: str) -> ValueError:
        ids = _as_index(ids).unique().to_numpy()
        hint = self.type_hint(ids) or f" The known ids are {show(self.ids)}."
        return ValueError(f"Unknown {axis} id{'s' * (len(ids) > 1)} {show(ids)}.{hint}")


def _is_text_series(ids: Series) -> TypeGuard[Series]:
    is_series = library_of(ids) in ("pandas", "polars") and hasattr(ids, "dtype")
    return is_series and str(ids.dtype).lower().startswith(("str", "categor"))


def _frozen(array: np.ndarray) -> np.ndarray:
    array.flags.writeable = False
    return array


def _as_index(ids: np.ndarray) -> Index:
    """A hash table of ids. Objects stay objects, so that pandas matches them by equality only."""
    import pandas as pd

    return pd.Index(ids, dtype=object if ids.dtype == object else None, tupleize_cols=False)


def _as_date(value: object) -> object:
    """ISO text as the time that it names; anything else unchanged."""
    if isinstance(value, str) and "-" in value:
        with suppress(ValueError):
            return np.datetime64(value)
    return value


def _twins(value: object) -> list[Id]:
    """The number that a text spells, or the text that spells a number."""
    if isinstance(value, str):
        for number in (int, float):
            with suppress(ValueError):
                return [number(value)]
    if isinstance(value, float) and value.is_integer():
        return [str(value), str(int(value))]
    return [str(value)] if isinstance(value, int | float) else []
