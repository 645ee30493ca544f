"""`jax.jit` that spends no more on compiling than the problem repays, and keeps what it compiles.

A plain call runs a program that is looked up by the types of its arguments: in memory, then on
disk, and only then traced. Under a transformation or on a mesh, `jax.jit` does as it always does.
"""

import ctypes
import inspect
from collections.abc import Callable, Hashable
from contextlib import suppress
from functools import cache, lru_cache, update_wrapper, wraps
from math import prod
from threading import Lock, Thread
from typing import Any, NamedTuple, cast

import jax
import numpy as np
from jax.extend.backend import register_backend_cache
from jax.stages import Compiled, Lowered

from jaxmc.runtime import cache as disk
from jaxmc.runtime.array_types import PyTree
from jaxmc.runtime.call_context import is_eager, is_traced, own_call
from jaxmc.runtime.devices import default_device, for_thread, platform
from jaxmc.runtime.meshes import SplitRows
from jaxmc.runtime.precision import F, older_emitter, precise

Options = tuple[tuple[str, Any], ...]  # of the compiler, by name

# On a CPU, XLA's defaults take seconds to compile. The first set runs as fast as they do. The
# others run slower, which is the better trade up to _SMALL elements of arguments.
_PLAIN = ("xla_llvm_disable_expensive_passes", True), ("xla_cpu_prefer_vector_width", 512)
_OLDER_EMITTER = "xla_cpu_use_fusion_emitters", False
_LIBRARY = "xla_cpu_experimental_ynn_fusion_type"
_SIMPLE = _OLDER_EMITTER, (_LIBRARY, "")
_OPTIMISED = "xla_backend_optimization_level", 1
# YNNPACK is quick at sums, but takes three times as long as Eigen over a thin product.
_LEAN = *_PLAIN, _OPTIMISED, (_LIBRARY, "LIBRARY_FUSION_TYPE_REDUCE")
_QUICK = *_PLAIN, _OPTIMISED, *_SIMPLE
QUICKEST = *_PLAIN, *_SIMPLE, ("xla_backend_optimization_level", 0)
_SMALL = 1 << 20
# Autotuning would let a stopwatch choose a GPU's matrix products, and with them their rounding.
# Triton's are then left out, since only autotuning fits them to a shape.
REPEATABLE = ("xla_gpu_autotune_level", 0), ("xla_gpu_enable_triton_gemm", False)
# The pass that a program leaves out if it has this static argument, set to True.
_NEEDLESS_PASSES = {
    "one_thread": "cpu-parallel-task-assigner",  # others run beside it, so splitting only costs
    "in_blocks": "while-loop-invariant-code-motion",  # it makes many more kernels, and none faster
}

# JAX's options that change the code, and those under which a call is left to `jax.jit`.
_SHAPING = (
    "jax_enable_x64",
    "jax_default_prng_impl",
    "jax_threefry_partitionable",
    "jax_random_seed_offset",
    "jax_disable_most_optimizations",
    "jax_optimization_level",
)
_DIVERTING = ("jax_disable_jit", "jax_debug_nans", "jax_debug_infs")


@cache
def _are_known(options: Options) -> bool:
    """XLA's options come and go between releases. This compiles, whatever `jit` is set to do."""
    try:
        with jax.core.eval_context(), jax.disable_jit(False):
            jax.jit(lambda: 0).lower().compile(dict(options))
    except (jax.errors.JaxRuntimeError, ValueError, TypeError):
        return False
    return True


def known_options(options: Options) -> Options:
    """Those that this XLA has."""
    return options if _are_known(options) else tuple(x for x in options if _are_known((x,)))


def _options(size: int, hot: bool, more: Options = ()) -> Options:
    if platform() != "cpu":
        return known_options(REPEATABLE) if platform() == "gpu" else ()
    if size <= _SMALL:
        return known_options((_QUICK if hot else QUICKEST) + more)
    return known_options((_QUICK if size <= 4 * _SMALL and not hot else _LEAN) + more)


def _is_on_cpu(leaf: PyTree) -> bool:
    return not isinstance(leaf, jax.Array) or next(iter(leaf.devices())).platform == "cpu"


def _return_free_memory() -> None:
    """glibc would keep the half a gigabyte that the compiler's threads have freed."""
    with suppress(AttributeError, OSError, TypeError):  # other C libraries have no such call
        ctypes.CDLL(None).malloc_trim(0)


def _is_split(node: PyTree) -> bool:
    return isinstance(node, SplitRows)


def _type(leaf: PyTree) -> tuple[tuple[int, ...], np.dtype, bool]:
    """The shape, dtype and weakness. For arrays this is several times faster than `jax.typeof`."""
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.shape, jax.dtypes.canonicalize_dtype(leaf.dtype), False
    aval = getattr(leaf, "aval", None) or jax.typeof(leaf)
    return aval.shape, aval.dtype, aval.weak_type


class _Call(NamedTuple):
    """All that determines a program, given its function."""

    static: tuple[tuple[str, Hashable], ...]
    tree: PyTree  # of the other arguments
    types: tuple[tuple[tuple[int, ...], np.dtype, bool], ...]  # of its leaves
    config: tuple[Hashable, ...]
    device: Any


class _Program:
    """One function at one type. Threads that want it at once wait for a single compilation."""

    def __init__(self, owner: "_Compiled", call: _Call) -> None:
        self._owner, self._call, self._lock = owner, call, Lock()
        self._size = sum(prod(shape) for shape, _, _ in call.types)
        self._options: Options = ()
        self._stage: Lowered | Compiled | None = None
        types = [(shape, dtype.name, weak) for shape, dtype, weak in call.types]
        self._path = disk.path_for(
            call.device, owner.function, call.static, call.tree, types, repr(call.config)
        )

    def begun(self) -> Lowered | Compiled:
        """Loaded, or else lowered. Tracing needs the caller's own settings, and so its thread."""
        if self._stage is None:
            with self._lock:
                kept = self._stage or (self._path and disk.load(self._path, self._call.device))
                self._stage = kept or self._lower()
        return self._stage

    def finished(self) -> Compiled:
        if not isinstance(self.begun(), Compiled):
            with self._lock:
                if isinstance(self._stage, Lowered):
                    self._stage = self._compile(self._stage)
        return cast(Compiled, self._stage)

    def _lower(self) -> Lowered:
        static, tree, types, *_ = self._call

        def flat(*leaves: PyTree) -> PyTree:
            return self._owner.traced(**tree.unflatten(leaves), **dict(static))

        flat.__name__ = disk.program_name(getattr(self._owner.function, "__name__", "compiled"))
        shapes = (
            jax.ShapeDtypeStruct(shape, dtype, weak_type=weak) for shape, dtype, weak in types
        )
        size = min(self._size, _SMALL) if ("in_blocks", True) in static else self._size
        passes = ",".join(x for name, x in _NEEDLESS_PASSES.items() if (name, True) in static)
        more = (("xla_disable_hlo_passes", passes),) if passes else ()
        self._options = options = _options(size, self._owner.hot, more)
        with older_emitter(_OLDER_EMITTER in options and _OPTIMISED in options):
            return jax.jit(flat).lower(*shapes)

    def _compile(self, lowered: Lowered) -> Compiled:
        program = disk.compile_and_store(lowered, dict(self._options), self._path)
        if self._size > _SMALL:
            _return_free_memory()
        return program


# A program can take 700 of the 65,530 memory maps that Linux allows, and XLA crashes without them.
_program = lru_cache(maxsize=128)(_Program)
register_backend_cache(_program, "jaxmc's programs")  # so that `jax.clear_caches` frees them
_lookup = Lock()  # two threads that miss at once would each get a program, and compile it


class _Compiled:
    def __init__(self, function: Callable[..., PyTree], static: tuple[str, ...], hot: bool) -> None:
        @wraps(function)
        def traced(*args: PyTree, **kwargs: PyTree) -> PyTree:
            args, kwargs = jax.tree.map(
                lambda x: x.unpadded() if _is_split(x) else x, (args, kwargs), is_leaf=_is_split
            )
            return precise(function)(*args, **kwargs)

        update_wrapper(self, function)
        self.function, self.traced, self.hot, self._static = function, traced, hot, static
        self._names = tuple(inspect.signature(function).parameters)
        self._jitted = cache(self._jit)

    def _jit(self, options: Options) -> Any:
        return jax.jit(self.traced, static_argnames=self._static, compiler_options=dict(options))

    @own_call()
    def __call__(self, *args: PyTree, **kwargs: PyTree) -> PyTree:
        program, leaves = self._find(args, kwargs)
        if program is not None:
            return program.finished()(*leaves)
        size = sum(getattr(leaf, "size", 0) for leaf in leaves)
        tuned = is_eager() and not is_traced(leaves)
        tuned = tuned and (platform() != "cpu" or all(map(_is_on_cpu, leaves)))
        return self._jitted(_options(size, self.hot) if tuned else ())(*args, **kwargs)

    @own_call()
    def ahead(self, *args: PyTree, **kwargs: PyTree) -> PyTree:
        program = self._find(args, kwargs)[0]
        if program is None:
            return self._jitted(()).eval_shape(*args, **kwargs)

        def finish() -> None:
            # The call itself will meet any error again, and raise it.
            with suppress(Exception):
                program.finished()

        if isinstance(stage := program.begun(), Lowered):
            Thread(target=for_thread(finish)).start()
        return jax.tree.map(
            lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type), stage.out_info
        )

    def _find(self, args: Any, kwargs: dict[str, Any]) -> tuple[_Program | None, list[Any]]:
        """The program for a plain call on the default device, and the arrays that it takes."""
        named = dict(zip(self._names[: len(args)], args, strict=True)) | kwargs
        static = tuple((name, named.pop(name)) for name in self._static if name in named)
        leaves, tree = jax.tree.flatten(named)
        if (
            not is_eager()
            or any(getattr(jax.config, name) for name in _DIVERTING)
            or any(isinstance(x, jax.core.Tracer) or getattr(x, "committed", False) for x in leaves)
        ):
            return None, leaves
        config = platform(), *(getattr(jax.config, name, None) for name in _SHAPING)
        call = _Call(static, tree, tuple(map(_type, leaves)), config, default_device())
        with _lookup:
            return _program(self, call), leaves


def compiled(static: tuple[str, ...] = (), hot: bool = False) -> Callable[[F], F]:
    """Jit with full-precision products. `hot` marks code that loops for long even on small data.

    A static argument `one_thread=True` keeps the program to the thread that calls it, and
    `in_blocks=True` says that its kernels are small whatever the size of its arguments.
    """

    def decorate(function: F) -> F:
        return cast(F, _Compiled(function, static, hot))

    return decorate


def ahead(function: Callable[..., PyTree], *args: PyTree, **kwargs: PyTree) -> PyTree:
    """Start compiling a `compiled` function in the background, and return its result's shapes.

    Shapes can stand for the arguments. Several programs then compile side by side.
    """
    return cast(_Compiled, function).ahead(*args, **kwargs)
