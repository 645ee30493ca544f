"""The surroundings of a call: whether JAX is tracing it, and which device does its work."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar

import jax
from jax.extend.core import find_top_trace
from jax.sharding import AbstractMesh, Mesh, get_abstract_mesh, use_abstract_mesh

from jaxmc.runtime.array_types import PyTree, Tree
from jaxmc.runtime.devices import platform
from jaxmc.runtime.forks import refuse_forked
from jaxmc.runtime.precision import own_rules

# Up to this much work an accelerator spends longer on compiling and on launching its kernels than
# a CPU does on the arithmetic. It is 3 million entries at rank 10.
SMALL_WORK = 1 << 25
_USUAL_RANK = 16  # stands for one that is yet to be chosen

_until_return: ContextVar[ExitStack] = ContextVar("until_return")


def is_traced(*trees: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def frozen(tree: Tree) -> Tree:
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if is_traced(x) else x, tree)


def is_eager() -> bool:
    """Whether no JAX transformation is running."""
    current = find_top_trace(())
    with jax.core.eval_context():
        return current is find_top_trace(())


@contextmanager
def own_call() -> Iterator[None]:
    """Set aside the mesh of `jax.set_mesh`, since jaxmc places its arrays itself, and strict
    rules of promotion.

    Every way to the device passes here, so this is also where a forked child is stopped.
    """
    refuse_forked()
    with ExitStack() as stack:
        if not get_abstract_mesh().empty:
            no_mesh = jax.set_mesh(None) if is_eager() else use_abstract_mesh(AbstractMesh((), ()))
            stack.enter_context(no_mesh)
        stack.enter_context(own_rules())
        stack.callback(_until_return.reset, _until_return.set(stack))
        yield


def choose_device(
    entries: int, lines: int, rank: int | None, mesh: Mesh | None = None, *given: PyTree
) -> None:
    """Choose where the rest of the innermost `own_call` runs, given the size of its work.

    That is the device of the `given` arrays if the user put them on one, and else the host's CPU
    for small work. A trace, a mesh and `jax.default_device` have already decided.
    """
    if mesh is not None or jax.default_device.value is not None or not is_eager():
        return
    arrays = jax.tree.leaves(given, lambda x: isinstance(x, list))
    devices = {d for x in arrays if isinstance(x, jax.Array) and x.committed for d in x.devices()}
    k = rank or _USUAL_RANK
    if not devices and platform() != "cpu" and (entries + lines * k) * k <= SMALL_WORK:
        with suppress(RuntimeError):  # JAX_PLATFORMS can leave the CPU out
            devices = {jax.local_devices(backend="cpu")[0]}
    if len(devices) == 1 and (call := _until_return.get(None)) is not None:
        call.enter_context(jax.default_device(*devices))
