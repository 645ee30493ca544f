"""What the real GPU compiler makes of a problem of the Netflix Prize's size. Nothing runs.

python benchmarks/devices.py [CASE ...]
"""

import json
import sys
import time
from collections.abc import Callable
from typing import Any

import compilers
import numpy as np
from common import NETFLIX, first_sweeps, in_new_process, scattered_cells, show

(N, M, _), D = NETFLIX, 20
CASES = "fit", "gradient", "power-law", "rank-64", "sweep"


def job(case: str) -> tuple[Callable[..., Any], tuple]:
    import jax

    import jaxmc

    rows, cols = scattered_cells(*NETFLIX, skewed=case == "power-law")
    rng = np.random.default_rng(1)
    observed = jaxmc.Observed.from_triplets(rows, cols, rng.random(len(rows), np.float32), (N, M))
    Y, some = rng.random((N, D), np.float32), np.arange(9)
    del rows, cols
    if case == "sweep":
        return first_sweeps(observed, Y, rank=10)

    def loss(gamma: jax.Array, observed: jaxmc.Observed, Y: jax.Array) -> jax.Array:
        model = jaxmc.fit(observed, Y, rank=64 if case == "rank-64" else 10, lam=0.1, gamma=gamma)
        return (model.predict_at(some, some) ** 2).sum()

    return jax.grad(loss) if case == "gradient" else loss, (np.float32(1), observed, Y)


def child(case: str) -> list[Any]:
    with compilers.as_backend("gpu"):
        function, arguments = job(case)
        began = time.perf_counter()
        program = compilers.finish(compilers.lower("gpu", function, *arguments))
    seconds, cost = time.perf_counter() - began, compilers.iteration_cost(program)
    return [
        cost.launches,
        cost.gathered / NETFLIX[2],
        cost.waits,
        compilers.gigabytes(program),
        seconds,
    ]


if sys.argv[1:2] == ["child"]:
    print(json.dumps(child(sys.argv[2])))
else:
    show("case", "launches", "gathered for each entry", "waits for the host", "GB", "seconds")
    for case in sys.argv[1:] or CASES:
        show(case, *in_new_process("child", case))
