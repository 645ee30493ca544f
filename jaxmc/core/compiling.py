"""`jax.jit` that spends no more on compiling than the size of the problem repays."""

from collections.abc import Callable
from functools import cache, wraps
from typing import Any, cast

import jax
from jax.extend.core import find_top_trace

from jaxmc.core.linalg import F, precise
from jaxmc.core.sharding import SplitRows

# On a CPU, XLA's defaults take seconds to compile. The first set runs as fast as they do. The
# others run several times slower, which is the better trade up to _SMALL elements of arguments.
_LEAN = {"xla_llvm_disable_expensive_passes": True, "xla_backend_optimization_level": 1}
_QUICK = _LEAN | {"xla_cpu_use_fusion_emitters": False, "xla_cpu_experimental_ynn_fusion_type": ""}
_QUICKEST = _QUICK | {"xla_backend_optimization_level": 0}
_SMALL = 1 << 20


def is_traced(*trees: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def is_eager() -> bool:
    """Whether no JAX transformation is running."""
    return type(find_top_trace(())).__name__ == "EvalTrace"


@cache
def _accepts_options() -> bool:
    """XLA's options come and go between releases."""
    try:
        jax.jit(lambda: 0, compiler_options=_QUICKEST)()
    except (jax.errors.JaxRuntimeError, ValueError, TypeError):
        return False
    return jax.default_backend() == "cpu"


def _is_split(node: Any) -> bool:
    return isinstance(node, SplitRows)


def compiled(static: tuple[str, ...] = (), hot: bool = False) -> Callable[[F], F]:
    """Jit with full-precision products. `hot` marks code that loops for long even on small data."""

    def decorate(function: F) -> F:
        @wraps(function)
        def traced(*args: Any, **kwargs: Any) -> Any:
            args = jax.tree.map(
                lambda x: x.unpadded() if _is_split(x) else x, args, is_leaf=_is_split
            )
            return precise(function)(*args, **kwargs)

        full, large, small = (
            jax.jit(traced, static_argnames=static, compiler_options=options)
            for options in (None, _LEAN, _QUICK if hot else _QUICKEST)
        )

        @wraps(function)
        def call(*args: Any, **kwargs: Any) -> Any:
            if not (is_eager() and _accepts_options()):
                return full(*args, **kwargs)
            size = sum(getattr(leaf, "size", 0) for leaf in jax.tree.leaves((args, kwargs)))
            return (small if size <= _SMALL else large)(*args, **kwargs)

        return cast(F, call)

    return decorate
