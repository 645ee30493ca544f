"""Checkpoints of version 1, whose arrays have numbers and whose identity hashes derived arrays."""

import os
import shutil
from functools import partial
from typing import Any

import numpy as np

from jaxmc.data.messages import warn
from jaxmc.data.types import Json
from jaxmc.files.archive import Arrays
from jaxmc.files.atomic import atomic_write
from jaxmc.runtime.checkpoints import Checkpoint, digest


def restart(checkpoint: Checkpoint, *_: object) -> None:
    """For one that cannot be resumed. The file is about to be replaced, so a copy is kept."""
    path = os.path.expanduser(checkpoint.path)
    with open(path, "rb") as old, atomic_write(f"{path}.old") as copy:
        shutil.copyfileobj(old, copy)
    warn(
        f"The checkpoint {path} is from an earlier release and cannot be resumed by this call, "
        f"which starts again. It is kept as {path}.old."
    )


def upgrade_fit_checkpoint(
    problem: Any, start: Any, checkpoint: Checkpoint, fresh: Arrays, saved: Json, arrays: Arrays
) -> tuple[Json, Arrays] | None:
    """`problem` and `start` are in the solver's units, as version 1 hashed them."""
    wanted = checkpoint.identity
    if saved.get("A") != wanted["A"]:
        return wanted | {"A": None}, arrays
    method, settings = saved["method"]
    if "optimizer" in settings:  # It was a hash of the code, or "custom".
        settings = settings | {"optimizer": wanted["method"][1].get("optimizer")}
    kinds, totals = saved.get("constraints") or (None, None)
    saved = saved | {"method": [method, settings], "constraints": kinds and [kinds[:2], totals]}
    if any(saved.get(key) != x for key, x in _identity(problem, start, wanted).items()):
        restart(checkpoint)
        return None
    if "state.warm" in fresh:  # The first release did not have this last one.
        arrays = {f"state.{len(fresh) - 1}": np.asarray(fresh["state.warm"])} | arrays
    named = {name: arrays.get(f"state.{i}") for i, name in enumerate(_in_order(list(fresh)))}
    return wanted, arrays | {name: x for name, x in named.items() if x is not None}


def _identity(problem: Any, start: Any, today: Json) -> Json:
    hashed, given = partial(digest, problem.entries.mesh), problem.constraint
    across, kinds = problem.axes[1].side, [not given.traits.rotates, given.traits.symmetric]
    same = "shape", "dtype", "rank", "lam", "gamma", "unobserved", "method", "seed"
    return {key: today[key] for key in same} | {
        "Y": hashed(problem.side),
        "offsets or standardize": hashed(problem.offsets, problem.units),
        "col_side": across and hashed(across),
        "col_lam": across and today["col_lam"],
        "constraints": [kinds, hashed(given)] if given else None,
        "init": hashed(start),
    }


def _in_order(names: list[str]) -> list[str]:
    """The fit of the columns' side information came last in its point."""
    moved = [name for name in names if ".point.sides.1." in name]
    rest = [name for name in names if name not in moved]
    at = next((i + 1 for i, name in enumerate(rest) if name.endswith(".point.stationarity")), 0)
    return rest[:at] + moved + rest[at:]
