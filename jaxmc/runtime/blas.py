"""Keeps BLAS to one thread while a solver runs.

After each small decomposition its other threads spin for a while, on the cores that XLA needs.
That costs a third of an iteration at rank 32, and the decompositions gain nothing from them.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from threading import Lock
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from threadpoolctl import ThreadpoolController

_lock, _limit, _users = Lock(), ExitStack(), 0


@cache
def _libraries() -> "ThreadpoolController":
    import scipy.linalg  # noqa: F401  # JAX calls this one's BLAS, but loads it only when it must
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """The limit is the whole process's, so the last thread to leave restores the old one."""
    global _users
    with _lock:
        if not _users:
            _limit.enter_context(_libraries().limit(limits=1))
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _limit.close()
