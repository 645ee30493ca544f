"""The container of saved models and checkpoints: a NumPy .npz with a JSON header and no pickle."""

import json
import os
import zipfile
import zlib
from typing import Any, NoReturn

import jax
import numpy as np

from jaxmc.data.types import Json, StrPath
from jaxmc.files.atomic import atomic_write
from jaxmc.files.npy import read_arrays

Arrays = dict[str, Any]  # by their names in the file

_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, OSError, ValueError, RuntimeError, SyntaxError)


def by_name(tree: Any) -> Arrays:
    """A pytree's leaves in order, under names such as "state.point.factors.U"."""
    leaves = jax.tree.leaves_with_path(tree)
    return {jax.tree_util.keystr(path, simple=True, separator="."): x for path, x in leaves}


def stamped(kind: str, version: int, header: Json) -> Json:
    """With its format and version, and with lists for tuples of any class."""

    def plain(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: plain(x) for key, x in value.items()}
        return list(map(plain, value)) if isinstance(value, tuple) else value

    return {"format": f"jaxmc {kind}", "version": version} | plain(header)


def _refuse(value: object) -> NoReturn:
    raise TypeError(
        f"The id {value!r} is a {type(value).__name__}, which cannot be saved. "
        "Use numbers, text, dates or tuples of them as ids."
    )


def write_archive(path: StrPath, kind: str, version: int, header: Json, arrays: Arrays) -> None:
    text = json.dumps(stamped(kind, version, header), default=_refuse)
    arrays = {name: np.asarray(array) for name, array in arrays.items()}
    if any(array.dtype.hasobject for array in arrays.values()):
        raise TypeError(f"A {kind} must hold only arrays of numbers to be saved.")
    with atomic_write(path) as file:
        np.savez(file, header=np.frombuffer(text.encode(), np.uint8), **arrays)


def read_archive(path: StrPath, newest: dict[str, int]) -> tuple[Json, dict[str, np.ndarray]]:
    """The header and the arrays, or a ValueError if the file is damaged, foreign or too new.

    `newest` has the kinds of file that will do, and the last version of each.
    """
    name, kind = os.fspath(path), next(iter(newest))
    with open(os.path.expanduser(name), "rb") as file:
        if file.read(2) != b"PK":
            raise ValueError(f"{name} is not a jaxmc {kind}: it is empty, or another kind of file.")
        file.seek(0)
        try:
            with zipfile.ZipFile(file) as archive:
                is_ours = "header.npy" in archive.namelist()
                arrays = read_arrays(archive, os.fstat(file.fileno()).st_size) if is_ours else {}
        except _DAMAGE as error:
            raise ValueError(f"{name} is truncated or damaged ({error}).") from None
    try:
        header = json.loads(arrays.pop("header").tobytes())
        found, version = header["format"], int(header["version"])
    except (KeyError, TypeError, ValueError, AttributeError):
        raise ValueError(f"{name} is not a jaxmc {kind}: it has no jaxmc header.") from None
    if (known := newest.get(str(found).removeprefix("jaxmc "))) is None:
        raise ValueError(f"{name} is not a jaxmc {kind}: its format is {found!r}.")
    if version > known:
        raise ValueError(
            f"{name} has format version {version}, from a newer jaxmc; this one reads up to "
            f"version {known}. Upgrade jaxmc."
        )
    return header, arrays
