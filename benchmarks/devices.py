"""What the real TPU and GPU compilers make of a problem of the Netflix Prize's size. Nothing runs.

python benchmarks/devices.py [gpu | tpu] [CASE ...]

With another version of the package first on PYTHONPATH, it measures that one.
"""

import json
import sys
import time
from collections.abc import Callable
from typing import Any

import compilers
import numpy as np
from common import in_new_process, show

N, M, COUNT, D = 480_189, 17_770, 100_000_000, 20
CASES = "fit", "gradient", "power-law", "rank-64", "sweep"


def cells(skewed: bool) -> tuple[np.ndarray, np.ndarray]:
    """Spread evenly, or so that the i-th row and column hold a share of about i^(-1/2)."""
    rng = np.random.default_rng(0)
    if not skewed:
        flat = np.cumsum(rng.integers(1, 2 * N * M // COUNT, size=COUNT))
        return np.divmod(flat[flat < N * M], M)
    draws = int(1.05 * COUNT)  # some repeat
    flat = (N * rng.random(draws) ** 2).astype(np.int64) * M
    flat += (M * rng.random(draws) ** 2).astype(np.int64)
    flat.sort()
    return np.divmod(flat[np.diff(flat, prepend=-1) > 0], M)


def job(case: str) -> tuple[Callable[..., Any], tuple]:
    import jax

    import jaxmc

    rows, cols = cells(skewed=case == "power-law")
    rng = np.random.default_rng(1)
    observed = jaxmc.Observed.from_triplets(rows, cols, rng.random(len(rows), np.float32), (N, M))
    Y, some = rng.random((N, D), np.float32), np.arange(9)
    del rows, cols
    if case == "sweep":
        return compilers.first_sweeps(observed, Y, rank=10)

    def loss(gamma: jax.Array, observed: jaxmc.Observed, Y: jax.Array) -> jax.Array:
        model = jaxmc.fit(observed, Y, rank=64 if case == "rank-64" else 10, lam=0.1, gamma=gamma)
        return (model.predict_at(some, some) ** 2).sum()

    return jax.grad(loss) if case == "gradient" else loss, (np.float32(1), observed, Y)


def child(platform: str, case: str) -> list[Any]:
    with compilers.as_backend(platform):
        function, arguments = job(case)
        began = time.perf_counter()
        program = compilers.finish(platform, compilers.lower(platform, function, *arguments))
    figures = [time.perf_counter() - began, compilers.gigabytes(program)]
    return [*figures, *(compilers.iteration_cost(program) if platform == "gpu" else ("", ""))]


if sys.argv[1:2] == ["child"]:
    print(json.dumps(child(*sys.argv[2:])))
else:
    show("compiler", "case", "seconds", "GB", "launches", "loops of unknown length")
    for platform in [x for x in sys.argv if x in ("gpu", "tpu")] or compilers.PLATFORMS:
        for case in [x for x in sys.argv if x in CASES] or CASES:
            show(platform, case, *in_new_process("child", platform, case))
