"""The rules that jaxmc's own code is traced by, whatever the caller has set."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from typing import Any, TypeVar, cast

import jax

F = TypeVar("F", bound=Callable[..., Any])
# True while tracing for XLA's older code generator, which compiles sooner but does not vectorise
# an update that is made in place.
older_emitter = jax.make_user_context(False)


@contextmanager
def own_rules() -> Iterator[None]:
    """NumPy's broadcasting and promotion, whatever the caller asks of their own code."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


def precise(function: F) -> F:
    """Trace `function` by `own_rules`, with full-precision products in place of bf16 or TF32.

    A rule for `vmap` or `grad` is traced later than the call that it serves, and needs this too.
    """

    @wraps(function)
    def wrapped(*args: Any, **kwargs: Any) -> Any:
        with jax.default_matmul_precision("highest"), own_rules():
            return function(*args, **kwargs)

    return cast(F, wrapped)
