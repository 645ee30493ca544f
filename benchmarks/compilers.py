"""The real GPU compiler on a machine that has no GPU, and the lowering for a TPU.

The compiler comes with `pip install ".[gpu-compiler]"`. Import this module before JAX.
"""

import math
import os
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, NamedTuple
from unittest import mock

os.environ.update(JAX_PLATFORMS="cpu", JAXMC_CACHE="")

import jax
import numpy as np
from jax.experimental.topologies import get_topology_desc

from jaxmc.runtime.compiling import REPEATABLE

jax.config.update("jax_enable_compilation_cache", False)

_LOOP = r" while\(.*body=(%[\w.-]+)"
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
def h100() -> jax.Device:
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
    """Only a GPU's program can go on to `finish`."""
    here = platform == "gpu"
    sharding = jax.sharding.SingleDeviceSharding(h100()) if here else None

    def shape(x: Any) -> jax.ShapeDtypeStruct:
        dtype = jax.dtypes.canonicalize_dtype(x.dtype)
        return jax.ShapeDtypeStruct(np.shape(x), dtype, sharding=sharding)

    traced = jax.jit(function).trace(*jax.tree.map(shape, arguments))
    return traced.lower(lowering_platforms=None if here else (platform,))


def finish(lowered: jax.stages.Lowered) -> jax.stages.Compiled:
    """With the options that jaxmc gives a GPU."""
    return lowered.compile(dict(REPEATABLE))


def gigabytes(program: jax.stages.Compiled) -> float:
    """Its arguments and working memory, by the compiler's account."""
    account = program.memory_analysis()
    return (account.argument_size_in_bytes + account.temp_size_in_bytes) / 1e9


class Cost(NamedTuple):
    """A loop of unknown length counts with one trip, and a branch with its dearer side."""

    launches: int
    gathered: int  # numbers
    waits: int  # for the host: loops of unknown length, branches, and the library's iterations


def iteration_cost(program: jax.stages.Compiled) -> Cost:
    """Of one trip of a GPU program's main loop, which is the one with the most kernels."""
    parts = re.split(r"\n(?:ENTRY )?(%[\w.-]+) \(", program.as_text())
    computations = dict(zip(parts[1::2], parts[2::2], strict=True))

    def kernels(name: str) -> int:
        return len(re.findall(r" (?:fusion|custom-call|copy|sort)\(", computations[name]))

    def cost(name: str) -> np.ndarray:
        text = computations[name]
        shapes = re.findall(r"= \w+\[([\d,]+)\]\S* gather\(", text)
        gathered = sum(math.prod(map(int, shape.split(","))) for shape in shapes)
        waits = len(re.findall(r' conditional\(|custom_call_target="\w*(?:gesvd|syev)', text))
        total = np.array([kernels(name), gathered, waits])
        for line in text.splitlines():
            if loop := re.search(_LOOP, line):
                known = re.search(r'known_trip_count":\{"n":"(\d+)', line)
                trips = int(known[1]) if known else 1
                total += cost(loop[1]) * [trips, trips, 1] + [0, 0, known is None]
            elif call := re.search(r" (?:conditional|call|fusion)\((.*)", line):
                called = [x for x in re.findall(r"%[\w.-]+", call[1]) if x in computations]
                total += np.max([cost(x) for x in called], axis=0) * [" fusion(" not in line, 1, 1]
        return total

    return Cost(*map(int, cost(max(re.findall(_LOOP, program.as_text()), key=kernels))))
