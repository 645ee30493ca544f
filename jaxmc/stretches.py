"""Runs the loop a stretch at a time, to show progress and to save checkpoints between stretches.

The loop's state is complete, so where the stretches end has no effect on the result.
"""

import dataclasses
import hashlib
import os
import time
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxmc.archive import Path, read_archive, write_archive
from jaxmc.core.problem import Factors, Layout, Problem
from jaxmc.data.atomic import check_target
from jaxmc.inputs import scalar
from jaxmc.progress import progress_bar
from jaxmc.solvers import loop

if TYPE_CHECKING:
    from jaxmc.running import Controls

# A checkpoint holds the leaves of the solver's state in order. Changing a state needs a new
# version, with a migration from this one.
VERSION = 1

_STRETCH_SECONDS = 0.5
_WORK_PER_SAVE = 10  # iterate at least this many times longer than the last save took


def advance_in_stretches(
    controls: "Controls", problem: Problem, layout: Layout, run: loop.Run, init: Factors | None
) -> loop.Run:
    path, tol = controls.checkpoint, scalar(controls.tol, problem.gamma.dtype)
    if path is not None:
        check_target(path)
        identity = _identity(controls, problem, init)
        run = _resume(path, identity, run) if os.path.exists(path) else run
    length, save_at = 1, 0.0
    show = bool(controls.progress) and jax.process_index() == 0
    with progress_bar(show, "fit", total=controls.max_iter, initial=int(run.iterations)) as bar:
        while (done := int(run.iterations)) < controls.max_iter and run.error >= tol:
            began = time.monotonic()
            until = scalar(min(done + length, controls.max_iter), np.int32)
            run = jax.block_until_ready(
                loop.advance(controls.solver, problem, layout, run, until, tol)
            )
            ended = time.monotonic()
            length = _agreed(2 * length if ended - began < _STRETCH_SECONDS else length)
            objective = np.asarray(run.history)[int(run.iterations) - 1, 0]
            bar.set_postfix_str(f"objective={objective:.6g}", refresh=False)
            bar.update(int(run.iterations) - done)
            if path is not None and ended >= save_at:
                _save(path, identity, run)
                save_at = time.monotonic() + _WORK_PER_SAVE * (time.monotonic() - ended)
        bar.total = bar.n
    if path is not None:
        _save(path, identity, run)
    return run


def _agreed(length: int) -> int:
    """Processes must make the same calls, whatever their clocks say."""
    if jax.process_count() == 1:
        return length
    from jax.experimental.multihost_utils import broadcast_one_to_all

    return int(broadcast_one_to_all(np.int32(length)))


def _identity(controls: "Controls", problem: Problem, init: Factors | None) -> dict[str, Any]:
    """What a checkpoint must share with a call to resume it. `max_iter` and `tol` may change."""
    entries, solver = problem.entries, controls.solver
    own = {
        field.name: value if isinstance(value, int | float | str | None) else "custom"
        for field in dataclasses.fields(solver)
        if field.name not in ("max_iter", "tol")
        and (value := getattr(solver, field.name)) is not None
    }
    return {
        "A": _digest(entries.rows, entries.cols, entries.values, entries.by_row.weights),
        "Y": _digest(problem.side),
        "shape": list(entries.shape),
        "rank": problem.rank,
        "lam": float(problem.lam),
        "gamma": float(problem.gamma),
        "offsets or standardize": _digest(problem.offsets, problem.units),
        "method": [solver.name, own],
        "seed": controls.seed,
        "init": _digest(init),
        "dtype": problem.gamma.dtype.name,
    }


def _digest(*trees: Any) -> str:
    """A hash of the arrays; of an array that spans processes, the parts that are here."""
    digest = hashlib.sha256()
    for leaf in jax.tree.leaves(trees):
        for shard in leaf.addressable_shards:
            digest.update(np.ascontiguousarray(shard.data).data)
    return digest.hexdigest()


def _save(path: Path, identity: dict[str, Any], run: loop.Run) -> None:
    arrays = {f"state.{i}": leaf for i, leaf in enumerate(jax.tree.leaves(run.state))}
    history = np.asarray(run.history)[: int(run.iterations)]
    arrays |= {"history": history, "error": run.error}
    write_archive(path, "checkpoint", VERSION, {"identity": identity}, arrays)


def _resume(path: Path, identity: dict[str, Any], fresh: loop.Run) -> loop.Run:
    header, arrays = read_archive(path, "checkpoint", VERSION)
    saved, name = header.get("identity", {}), os.fspath(path)
    if different := [key for key in identity if saved.get(key) != identity[key]]:
        raise ValueError(
            f"The checkpoint {name} is from other data or settings: it differs in "
            f"{', '.join(different)}. Delete it, or give another path."
        )
    history, room = arrays["history"], len(fresh.history)
    leaves, tree = jax.tree.flatten(fresh.state)
    state = tree.unflatten([arrays[f"state.{i}"] for i in range(len(leaves))])
    padded = np.pad(history[:room], ((0, max(room - len(history), 0)), (0, 0)))
    run = loop.Run(state, np.int32(len(history)), arrays["error"], padded)
    return jax.tree.map(
        lambda x, like: jax.device_put(x, like.sharding if like.committed else None), run, fresh
    )
