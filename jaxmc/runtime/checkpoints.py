"""Checkpoints: a run's state, under the identity of the call that made it."""

import os
import pickle
import re
from collections.abc import Callable
from itertools import chain
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from jaxmc.data.messages import warn
from jaxmc.data.types import Json, StrPath
from jaxmc.files.archive import Arrays, read_archive, write_archive
from jaxmc.files.atomic import check_target
from jaxmc.runtime.array_types import PyTree
from jaxmc.runtime.meshes import fingerprint, from_everyone

# The leaves of the state are saved in order, so changing a state needs a new version. It may gain
# leaves at its end, though: those that an older file lacks keep their first values.
VERSION = 1


class Checkpoint(NamedTuple):
    path: StrPath
    identity: Json  # what a call must share with the saved one to resume it
    earlier: Callable[[], list[Json]] = list  # the same, as earlier releases wrote it

    def write(self, state: PyTree, **arrays: PyTree) -> None:
        arrays |= {f"state.{i}": leaf for i, leaf in enumerate(jax.tree.leaves(state))}
        write_archive(self.path, "checkpoint", VERSION, {"identity": self.identity}, arrays)

    def read(self, like: PyTree) -> Arrays | None:
        """What `write` was given, with a state shaped as `like`; None if there is no file yet."""
        if not check_target(self.path).exists():
            return None
        header, arrays = read_archive(self.path, {"checkpoint": VERSION})
        saved, name = header.get("identity", {}), os.fspath(self.path)
        if other := _differences(saved, self.identity):
            other = min([other, *(_differences(saved, x) for x in self.earlier())], key=len)
        if other:
            raise ValueError(
                f"The checkpoint {name} is from other data or settings: it differs in "
                f"{', '.join(other)}. Delete it, or give another path."
            )
        if saved.get("method") != self.identity["method"]:
            warn(
                f"The checkpoint {name} is from jaxmc 0.1, and does not say which optimiser it "
                "used. It is resumed as if it were this one; delete it if not."
            )
        leaves, tree = jax.tree.flatten(like)
        leaves = [arrays.get(f"state.{i}", first) for i, first in enumerate(leaves)]
        return arrays | {"state": jax.tree.unflatten(tree, leaves)}


def saved_identity(path: StrPath) -> Json:
    """That of the checkpoint here; empty if there is none."""
    if not check_target(path).exists():
        return {}
    return read_archive(path, {"checkpoint": VERSION})[0].get("identity", {})


def _differences(saved: Json, wanted: Json) -> list[str]:
    return [key for key, value in wanted.items() if not _agrees(saved.get(key), value)]


def _agrees(saved: object, wanted: object) -> bool:
    """jaxmc 0.1 wrote "custom" for any setting of a method that was not a plain value."""
    if isinstance(saved, list) and isinstance(wanted, list) and len(saved) == len(wanted):
        return all(map(_agrees, saved, wanted))
    if isinstance(saved, dict) and isinstance(wanted, dict) and saved.keys() == wanted.keys():
        return all(saved[key] in ("custom", wanted[key]) for key in saved)
    return saved == wanted


def digest(mesh: Mesh | None, *trees: PyTree) -> list[int]:
    """A hash of the arrays, from each process that holds a part of them."""
    shards = (
        [shard.data for shard in leaf.addressable_shards] if isinstance(leaf, jax.Array) else [leaf]
        for leaf in jax.tree.leaves(trees)
    )
    parts = (np.ascontiguousarray(part).data for part in chain.from_iterable(shards))
    return from_everyone(fingerprint(*parts), mesh).tolist()


def identify(value: Any, seen: tuple[int, ...] = ()) -> Any:
    """A setting as JSON. A function, as in an optimiser, is known by its name and what it uses."""
    if isinstance(value, int | float | str | None):
        return value
    if id(value) in seen or isinstance(value, type(os) | type):
        return getattr(value, "__name__", "")
    if hasattr(value, "__code__") and not hasattr(value, "__self__"):
        code, cells = value.__code__, [cell.cell_contents for cell in value.__closure__ or ()]
        named = [value.__globals__.get(name, name) for name in code.co_names]
        # A library's other names follow from its own; those of the user's script can change.
        is_library = value.__module__.partition(".")[0] in ("optax", "jax")
        own = [] if is_library else [code.co_code, named, code.co_consts]
        parts = [value.__qualname__, cells, value.__defaults__, value.__kwdefaults__, own]
    elif isinstance(value, tuple | list | dict):
        parts = list(value.items() if isinstance(value, dict) else value)
    elif hasattr(value, "__array__"):
        parts = [np.asarray(value).tolist()]
    else:
        try:
            parts = list(value.__reduce_ex__(2)[1:3])
        except (TypeError, pickle.PicklingError):
            parts = [re.sub(r" at 0x.*", "", repr(value))]
        parts = [value.hex()] if isinstance(value, bytes) else parts
    return f"#{fingerprint(repr([identify(x, (*seen, id(value))) for x in parts]).encode()):x}"
