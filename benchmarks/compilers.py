"""The real TPU and GPU compilers, on a machine that has neither device.

They come with `pip install ".[devices]"`. Import this module before JAX.
"""

import os
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from importlib.util import find_spec
from typing import Any, NamedTuple
from unittest import mock

# Without the second, libtpu asks a cloud's metadata server which TPU it is on.
os.environ.update(JAX_PLATFORMS="cpu", TPU_SKIP_MDS_QUERY="1", TPU_LOG_DIR="disabled")
os.environ.update(TPU_ACCELERATOR_TYPE="v5litepod-4", TPU_WORKER_HOSTNAMES="localhost")
os.environ["JAXMC_CACHE"] = ""

import jax
import numpy as np
from jax.experimental.topologies import get_topology_desc

jax.config.update("jax_enable_compilation_cache", False)

PLATFORMS = ("gpu", "tpu") if find_spec("libtpu") else ("gpu",)  # those that can be compiled for

_H100 = {
    "cuda_compute_capability": "{ major: 9 }",
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "device_memory_size": 84_929_347_584,
    "memory_bandwidth": 3_352_320_000_000,
    "l2_cache_size": 50 << 20,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 1 << 16,
    "registers_per_core_limit": 1 << 16,
    "shared_memory_per_block": 48 << 10,
    "shared_memory_per_block_optin": 227 << 10,
    "shared_memory_per_core": 228 << 10,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
}


@cache
def device(platform: str) -> jax.Device:
    """A TPU v5e for "tpu", and an NVIDIA H100 for "gpu"."""
    if platform == "tpu":
        return get_topology_desc("v5e:2x2", "tpu").devices[0]
    facts = " ".join(f"{name}: {value}" for name, value in _H100.items())
    target = (
        'platform_name: "CUDA" device_description_str: "NVIDIA H100" '
        "dnn_version_info { major: 9 minor: 7 } runtime_version { major: 12 minor: 8 } "
        f"gpu_device_info {{ {facts} }}"
    )
    return get_topology_desc("h100", "cuda", target_config=target, topology="1x1x1").devices[0]


@contextmanager
def as_backend(platform: str) -> Iterator[None]:
    """Have jaxmc lay out and trace as it would there. Arrays stay on the CPU."""
    jax.clear_caches()
    with mock.patch("jax.default_backend", lambda: platform):
        yield


def lower(platform: str, function: Callable[..., Any], *arguments: Any) -> jax.stages.Lowered:
    """This needs no compiler, but only a platform in `PLATFORMS` can go on to `finish`."""
    here = platform in PLATFORMS
    sharding = jax.sharding.SingleDeviceSharding(device(platform)) if here else None

    def shape(x: Any) -> jax.ShapeDtypeStruct:
        dtype = jax.dtypes.canonicalize_dtype(x.dtype)
        return jax.ShapeDtypeStruct(np.shape(x), dtype, sharding=sharding)

    traced = jax.jit(function).trace(*jax.tree.map(shape, arguments))
    return traced.lower(lowering_platforms=None if here else (platform,))


def finish(platform: str, lowered: jax.stages.Lowered) -> jax.stages.Compiled:
    """Autotuning would need the GPU itself."""
    if platform not in PLATFORMS:
        raise ModuleNotFoundError("Compiling for a TPU needs libtpu, from the `devices` extra.")
    return lowered.compile({"xla_gpu_autotune_level": 0} if platform == "gpu" else None)


def gigabytes(program: jax.stages.Compiled) -> float:
    """Its arguments and working memory, by the compiler's account."""
    account = program.memory_analysis()
    return (account.argument_size_in_bytes + account.temp_size_in_bytes) / 1e9


class Cost(NamedTuple):
    launches: int  # a loop of unknown length counts with one trip
    unknown_loops: int  # a GPU waits for the host before each trip of one


def iteration_cost(program: jax.stages.Compiled) -> Cost:
    """Of one trip of a GPU program's main loop, which is the one with the most kernels."""
    computations: dict[str, list[str]] = {}
    for line in program.as_text().splitlines():
        if start := re.match(r"(?:ENTRY )?(%\S+) \(", line):
            lines = computations[start[1]] = []
        elif computations:
            lines.append(line)

    def kernels(name: str) -> int:
        launch = re.compile(r" (fusion|custom-call|copy|sort)\(")
        return sum(bool(launch.search(line)) for line in computations[name])

    def cost(name: str) -> Cost:
        launches, unknown = kernels(name), 0
        for line in computations[name]:
            if body := _loop_body(line):
                inner, known = cost(body), re.search(r'known_trip_count":\{"n":"(\d+)', line)
                launches += inner.launches * (int(known[1]) if known else 1)
                unknown += inner.unknown_loops + (known is None)
            elif call := re.search(r" (?:conditional|call)\((.*)", line):
                called = [cost(x) for x in re.findall(r"%[\w.-]+", call[1]) if x in computations]
                launches += max(branch.launches for branch in called)
                unknown += max(branch.unknown_loops for branch in called)
        return Cost(launches, unknown)

    bodies = (_loop_body(line) for lines in computations.values() for line in lines)
    return cost(max(filter(None, bodies), key=kernels))


def _loop_body(line: str) -> str | None:
    found = re.search(r" while\(.*body=(%[\w.-]+)", line)
    return found and found[1]


def first_sweeps(A: Any, Y: Any = None, **options: Any) -> tuple[Callable[..., Any], tuple]:
    """The loop that `jaxmc.sample` would run, and its arguments."""
    import jaxmc
    from jaxmc.sampling.loops import advance

    stop = mock.patch("jaxmc.sampling.calls.compile_ahead", side_effect=InterruptedError)
    try:
        with stop as ahead:
            jaxmc.sample(A, Y, **options)
    except InterruptedError:
        (job,) = ahead.call_args.args
    return lambda *arrays: advance(*arrays, False, False), job.first_arguments()[:-2]
