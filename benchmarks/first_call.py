"""A first call in a new process with no cache, here and under another Python with another JAX.

python benchmarks/first_call.py OTHER_PYTHON
"""

import json
import os
import sys

import numpy as np
from common import GAMMA, LAM, in_new_process, seconds, show

GIVEN = {"rank": 5, "lam": LAM, "gamma": GAMMA}
CASES = {
    "fit, 1000 × 100": ("fit", 1000, 100, GIVEN),
    "fit, 5000 × 5000": ("fit", 5000, 5000, GIVEN),
    "automatic fit, 1000 × 100": ("fit", 1000, 100, {}),
    "sample, 1000 × 300": ("sample", 1000, 300, {"rank": 5, "draws": 50}),
}


def child(case: str) -> tuple[str, float]:
    import jax

    import jaxmc
    from jaxmc.experiments import synthetic

    call, n, m, settings = CASES[case]
    A, Y, *_ = synthetic(n, m, 5, 20)
    return jax.__version__, seconds(lambda: getattr(jaxmc, call)(A, Y, **settings))


if sys.argv[1] == "child":
    print(json.dumps(child(sys.argv[2])))
else:
    os.environ["JAXMC_CACHE"] = ""
    os.environ.pop("JAX_COMPILATION_CACHE_DIR", None)
    show("first call", "JAX", "median s", "other JAX", "median s", "ratio")
    for case in CASES:
        pythons = [sys.executable, sys.argv[1]] * 3
        runs = [in_new_process("child", case, python=python) for python in pythons]
        own, other = (np.median([time for _, time in runs[side::2]]) for side in (0, 1))
        show(case, runs[0][0], own, runs[1][0], other, other / own)
