"""Refuses work in a forked child, where JAX would wait for ever on threads that it has lost."""

import os
from pathlib import Path

import jax

_FORKED_WITHOUT_EXEC = 0x40  # among a Linux process's flags


def refuse_forked() -> None:
    if _threads_lost:
        raise RuntimeError(
            "This process was forked from one that had already used JAX, and JAX would hang in "
            'it. Start workers with "spawn" instead, as in multiprocessing.get_context("spawn")'
            '.Pool() or ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")).'
        )


def _jax_has_started() -> bool:
    """JAX has no public way to ask, but it refuses a new number of devices once it has."""
    name = "jax_num_cpu_devices"
    count = jax.config.values[name]
    try:
        jax.config.update(name, max(count, 0) + 1)
    except RuntimeError:
        return True
    jax.config.update(name, count)
    return False


def _forked_before_import() -> bool:
    """No hook saw such a fork, but Linux shows it, and that XLA's threads are gone."""
    try:
        flags = int(Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split()[6])
        names = [path.read_bytes() for path in Path("/proc/self/task").glob("*/comm")]
    except (OSError, ValueError, IndexError):
        return False
    return bool(flags & _FORKED_WITHOUT_EXEC) and not any(b"XLA" in name for name in names)


def _before_fork() -> None:
    """The parent asks, since JAX takes a lock that a child may inherit while it is held."""
    global _started
    _started = _threads_lost or _jax_has_started()


def _after_fork() -> None:
    global _threads_lost
    _threads_lost = _started


_started = _threads_lost = _forked_before_import() and _jax_has_started()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork, after_in_child=_after_fork)
