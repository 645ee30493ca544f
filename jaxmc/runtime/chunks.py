"""Runs a compiled loop a chunk at a time, to show progress and save checkpoints in between."""

import os
import time
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxmc.runtime.array_types import PyTree
from jaxmc.runtime.checkpoints import Checkpoint
from jaxmc.runtime.meshes import from_everyone
from jaxmc.runtime.progress import progress_bar

_CHUNK_SECONDS = 0.5
_WORK_PER_SAVE = 10  # iterate at least this many times longer than the last save took


class Run(NamedTuple):
    """All that is needed to go on, so where the chunks end has no effect on the result."""

    state: PyTree
    iterations: Array
    error: Array  # the loop stops when this is below the tolerance, or NaN
    history: Array  # a line for each iteration, and room for more


class Monitor(NamedTuple):
    """What the host does between chunks."""

    title: str
    progress: bool | None
    checkpoint: Checkpoint | None
    mesh: Mesh | None
    status: Callable[[np.ndarray], str] | None = None  # from the last line of the history


def run_in_chunks(
    advance: Callable[[Run, int], Run], run: Run, total: int, tol: float, watch: Monitor
) -> Run:
    """`advance(run, until)` iterates up to the count `until`. Short chunks double."""
    title, progress, checkpoint, mesh, status = watch
    leads = mesh is None or not mesh.is_multi_process or jax.process_index() == 0
    run = run if checkpoint is None else _resume(checkpoint, run, mesh)
    checkpoint, length, save_at = checkpoint if leads else None, 1, 0.0
    with progress_bar(leads and progress, title, total=total, initial=int(run.iterations)) as bar:
        while (done := int(run.iterations)) < total and float(run.error) >= tol:
            began = time.monotonic()
            run = advance(run, min(done + length, total))
            count, ended = int(run.iterations), time.monotonic()
            # Processes must make the same calls, whatever their clocks say.
            length *= 1 + int(from_everyone(ended - began < _CHUNK_SECONDS, mesh).min())
            if status is not None:
                bar.set_postfix_str(status(np.asarray(run.history)[count - 1]), refresh=False)
            bar.update(count - done)
            if checkpoint is not None and ended >= save_at:
                _save(checkpoint, run)
                save_at = time.monotonic() + _WORK_PER_SAVE * (time.monotonic() - ended)
        bar.total = bar.n
    if checkpoint is not None:
        _save(checkpoint, run)
    from_everyone(0, mesh)  # nobody returns before the file is complete
    return run


def _save(checkpoint: Checkpoint, run: Run) -> None:
    history = np.asarray(run.history)[: int(run.iterations)]
    checkpoint.write(run.state, history=history, error=run.error)


def _resume(checkpoint: Checkpoint, run: Run, mesh: Mesh | None) -> Run:
    if (saved := checkpoint.read(run.state)) is not None:
        history, room = saved["history"], len(run.history)
        padded = np.pad(history[:room], ((0, max(room - len(history), 0)), (0, 0)))
        run = Run(*jax.device_put((saved["state"], np.int32(len(history)), saved["error"], padded)))
    if len(set(from_everyone(int(run.iterations), mesh))) > 1:
        raise ValueError(
            f"The processes must all see the same checkpoint at {os.fspath(checkpoint.path)}."
        )
    return run
