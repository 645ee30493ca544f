"""Checkpoints: a run's state, under the identity of the call that made it."""

import os
from collections.abc import Callable
from itertools import chain
from typing import NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from jaxmc.data.ids import show
from jaxmc.data.types import Json, StrPath
from jaxmc.files.archive import Arrays, by_name, read_archive, write_archive
from jaxmc.files.atomic import check_target
from jaxmc.runtime.array_types import PyTree
from jaxmc.runtime.meshes import fingerprint, from_everyone

VERSION = 2


class Checkpoint(NamedTuple):
    path: StrPath
    identity: Json  # what a call must share with the saved one to resume it
    # From (self, a fresh state's arrays, the saved identity and arrays) of an older version to
    # today's identity and arrays; None starts again.
    upgrade: Callable[["Checkpoint", Arrays, Json, Arrays], tuple[Json, Arrays] | None]

    def write(self, state: PyTree, **arrays: PyTree) -> None:
        arrays |= by_name({"state": state})
        write_archive(self.path, "checkpoint", VERSION, {"identity": self.identity}, arrays)

    def read(self, like: PyTree) -> Arrays | None:
        """What `write` was given, with a state shaped as `like`; None if there is none."""
        if not check_target(self.path).exists():
            return None
        header, arrays = read_archive(self.path, {"checkpoint": VERSION})
        saved, name, fresh = (
            header.get("identity", {}),
            os.fspath(self.path),
            by_name({"state": like}),
        )
        if header["version"] < VERSION:
            if (upgraded := self.upgrade(self, fresh, saved, arrays)) is None:
                return None
            saved, arrays = upgraded
        if other := [key for key, value in self.identity.items() if saved.get(key) != value]:
            raise ValueError(
                f"The checkpoint {name} is from other data or settings: it differs in "
                f"{', '.join(other)}. Delete it, or give another path."
            )
        wrong = [key for key in ("history", "error", *fresh) if key not in arrays]
        if wrong := wrong or [key for key, x in fresh.items() if arrays[key].shape != np.shape(x)]:
            raise ValueError(
                f"The checkpoint {name} is damaged, or of another optimiser: it has no fitting "
                f"array for {show(wrong)}. Delete it, or give another path."
            )
        return arrays | {
            "state": jax.tree.unflatten(jax.tree.structure(like), map(arrays.get, fresh))
        }


def saved_identity(path: StrPath) -> Json:
    """That of the checkpoint here; empty if there is none."""
    if not check_target(path).exists():
        return {}
    return read_archive(path, {"checkpoint": VERSION})[0].get("identity", {})


def digest(mesh: Mesh | None, *trees: PyTree) -> list[int]:
    """A hash of the arrays, from each process that holds a part of them."""
    shards = (
        [shard.data for shard in leaf.addressable_shards] if isinstance(leaf, jax.Array) else [leaf]
        for leaf in jax.tree.leaves(trees)
    )
    parts = (np.ascontiguousarray(part).data for part in chain.from_iterable(shards))
    return from_everyone(fingerprint(*parts), mesh).tolist()
