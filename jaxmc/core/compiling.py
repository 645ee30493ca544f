"""`jax.jit` that spends no more on compiling than the size of the problem repays."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, update_wrapper, wraps
from threading import Thread
from typing import Any, cast

import jax
from jax.extend.core import find_top_trace
from jax.sharding import AbstractMesh, get_abstract_mesh, use_abstract_mesh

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
    current = find_top_trace(())
    with jax.core.eval_context():
        return current is find_top_trace(())


@contextmanager
def own_mesh() -> Iterator[None]:
    """Set aside the mesh of `jax.set_mesh`, since jaxmc places its arrays itself."""
    if get_abstract_mesh().empty:
        yield
        return
    with jax.set_mesh(None) if is_eager() else use_abstract_mesh(AbstractMesh((), ())):
        yield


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


class _Compiled:
    def __init__(self, function: Callable[..., Any], static: tuple[str, ...], hot: bool) -> None:
        @wraps(function)
        def traced(*args: Any, **kwargs: Any) -> Any:
            args = jax.tree.map(
                lambda x: x.unpadded() if _is_split(x) else x, args, is_leaf=_is_split
            )
            return precise(function)(*args, **kwargs)

        update_wrapper(self, function)
        self._full, self._large, self._small = (
            jax.jit(traced, static_argnames=static, compiler_options=options)
            for options in (None, _LEAN, _QUICK if hot else _QUICKEST)
        )
        self._compiling: Thread | None = None

    @own_mesh()
    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if self._compiling is not None:
            self._compiling.join()
        return self._for(args, kwargs)(*args, **kwargs)

    def ahead(self, *args: Any) -> Any:
        lowered, x64 = self._for(args).lower(*args), jax.enable_x64.value

        def fill_cache() -> None:
            # The call itself will meet any error again, and raise it.
            with jax.enable_x64(x64), suppress(Exception):
                lowered.compile()

        thread = Thread(target=fill_cache)
        thread.start()
        self._compiling = thread
        return lowered.out_info

    def _for(self, *arguments: Any) -> Any:
        if not (is_eager() and _accepts_options()):
            return self._full
        size = sum(getattr(leaf, "size", 0) for leaf in jax.tree.leaves(arguments))
        return self._small if size <= _SMALL else self._large


def compiled(static: tuple[str, ...] = (), hot: bool = False) -> Callable[[F], F]:
    """Jit with full-precision products. `hot` marks code that loops for long even on small data."""

    def decorate(function: F) -> F:
        return cast(F, _Compiled(function, static, hot))

    return decorate


def ahead(function: Callable[..., Any], *args: Any) -> Any:
    """Start compiling a `compiled` function in the background, and return its result's shapes.

    Shapes can stand for the arguments. Several programs then compile side by side.
    """
    return cast(_Compiled, function).ahead(*args)
