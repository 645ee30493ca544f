"""Where the work runs: which form of the kernels suits it, and the threads that drive it."""

import os
from collections.abc import Callable
from contextlib import ExitStack
from functools import cache
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

import jax
from jax import lax
from jax.sharding import Mesh, PartitionSpec

from jaxmc.runtime.array_types import PyTree

P = ParamSpec("P")
T = TypeVar("T")


def platform(mesh: Mesh | None = None) -> str:
    """The kind of device: that of the mesh, else of the default device, else of the backend.

    This alone chooses the form of the kernels.
    """
    device = jax.default_device.value if mesh is None else mesh.devices.flat[0]
    if device is None:
        return jax.default_backend()
    return device if isinstance(device, str) else device.platform


def default_device() -> Any:
    """The device of an array that nobody has placed."""
    device = jax.default_device.value
    return jax.local_devices(backend=device)[0] if isinstance(device, str | None) else device


def core_count() -> int:
    """The cores that this process may use. A scheduler or `taskset` can give it fewer than all."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@cache
def cpu_features() -> str:
    """The processor's model and instruction sets, or nothing where the system does not tell."""
    try:
        first = Path("/proc/cpuinfo").read_text().partition("\n\n")[0].splitlines()
    except OSError:
        return ""
    return "\n".join(x for x in first if x.startswith(("model", "flags", "Features", "CPU")))


def register_width() -> int:
    """The numbers that the processor adds at once, or a multiple. A loop's remainder is slow."""
    return 16 if "avx512f" in cpu_features() else 8


def for_thread(function: Callable[P, T]) -> Callable[P, T]:
    """`function`, under the settings that JAX now has. Another thread would not inherit them."""
    settings = (jax.enable_x64, jax.default_device, jax.debug_nans, jax.debug_infs)
    values = [setting.value for setting in settings]
    jit_is_off = jax.config.values["jax_disable_jit"]

    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.disable_jit(jit_is_off), ExitStack() as stack:
            for setting, value in zip(settings, values, strict=True):
                stack.enter_context(setting(value))
            return function(*args, **kwargs)

    return call


def on_each_device(
    function: Callable[[PyTree, PyTree], PyTree],
    split: PyTree,
    shared: PyTree,
    mesh: Mesh | None,
    add: bool,
) -> PyTree:
    """function(a device's part of `split`, shared). The results are added up, or stay split."""
    if mesh is None:
        return function(split, shared)
    parts, whole = PartitionSpec(mesh.axis_names), PartitionSpec()

    def local(split: PyTree, shared: PyTree) -> PyTree:
        result = function(split, shared)
        return lax.psum(result, mesh.axis_names) if add else result

    result = whole if add else parts
    mapped = jax.shard_map(
        local, mesh=mesh, in_specs=(parts, whole), out_specs=result, check_vma=False
    )
    return mapped(split, shared)
