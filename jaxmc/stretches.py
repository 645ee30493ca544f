"""Runs the loop a stretch at a time, to show progress and to save checkpoints between stretches.

The loop's state is complete, so where the stretches end has no effect on the result.
"""

import dataclasses
import os
import time
from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jax.sharding import Mesh

from jaxmc.archive import Path, read_archive, write_archive
from jaxmc.core.problem import Factors, Layout, Problem
from jaxmc.core.sharding import fingerprint, from_everyone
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
    path, mesh = controls.checkpoint, problem.entries.mesh
    tol = scalar(controls.tol, problem.gamma.dtype)
    leads = mesh is None or not mesh.is_multi_process or jax.process_index() == 0
    if path is not None:
        check_target(path)
        identity = _identity(controls, problem, init)
        run = _resume(path, identity, run) if os.path.exists(path) else run
        if len(set(from_everyone(int(run.iterations), mesh))) > 1:
            raise ValueError(
                f"The processes must all see the same checkpoint at {os.fspath(path)}."
            )
    length, save_at = 1, 0.0
    bar = progress_bar(
        bool(controls.progress) and leads,
        "fit",
        total=controls.max_iter,
        initial=int(run.iterations),
    )
    with bar:
        while int(run.iterations) < controls.max_iter and float(run.error) >= float(tol):
            done, began = int(run.iterations), time.monotonic()
            until = scalar(min(done + length, controls.max_iter), np.int32)
            run = loop.advance(controls.solver, problem, layout, run, until, tol)
            objective = np.asarray(run.history)[int(run.iterations) - 1, 0]
            ended = time.monotonic()
            # Processes must make the same calls, whatever their clocks say.
            length *= 1 + int(from_everyone(ended - began < _STRETCH_SECONDS, mesh).min())
            bar.set_postfix_str(f"objective={objective:.6g}", refresh=False)
            bar.update(int(run.iterations) - done)
            if path is not None and leads and ended >= save_at:
                _save(path, identity, run)
                save_at = time.monotonic() + _WORK_PER_SAVE * (time.monotonic() - ended)
        bar.total = bar.n
    if path is not None and leads:
        _save(path, identity, run)
    from_everyone(0, mesh)  # nobody returns before the file is complete
    return run


def _identity(controls: "Controls", problem: Problem, init: Factors | None) -> dict[str, Any]:
    """What a checkpoint must share with a call to resume it. `max_iter` and `tol` may change."""
    entries, solver = problem.entries, controls.solver
    digest = partial(_digest, entries.mesh)
    own = {
        field.name: value if isinstance(value, int | float | str | None) else "custom"
        for field in dataclasses.fields(solver)
        if field.name not in ("max_iter", "tol")
        and (value := getattr(solver, field.name)) is not None
    }
    return {
        "A": digest(entries.rows, entries.cols, entries.values, entries.by_row.weights),
        "Y": digest(problem.side),
        "shape": list(entries.shape),
        "rank": problem.rank,
        "lam": float(problem.lam),
        "gamma": float(problem.gamma),
        "offsets or standardize": digest(problem.offsets, problem.units),
        "method": [solver.name, own],
        "seed": controls.seed,
        "init": digest(init),
        "dtype": problem.gamma.dtype.name,
    }


def _digest(mesh: Mesh | None, *trees: Any) -> list[int]:
    """A hash of the arrays, from each process that holds a part of them."""
    shards = (shard for leaf in jax.tree.leaves(trees) for shard in leaf.addressable_shards)
    parts = (np.ascontiguousarray(shard.data).data for shard in shards)
    return from_everyone(fingerprint(*parts), mesh).tolist()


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
    state = jax.tree.unflatten(tree, [arrays[f"state.{i}"] for i in range(len(leaves))])
    padded = np.pad(history[:room], ((0, max(room - len(history), 0)), (0, 0)))
    return loop.Run(*jax.device_put((state, np.int32(len(history)), arrays["error"], padded)))
