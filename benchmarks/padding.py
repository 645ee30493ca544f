"""What the padding of an automatic fit costs a large problem, in time and in peak memory.

python benchmarks/padding.py

The sizes are the worst there are: each is just past a step, and grows by nearly a sixteenth.
"""

import json
import os
import sys

import numpy as np
import scipy.sparse
from common import GAMMA, LAM, in_new_process, peak_gigabytes, seconds, show

SHAPE, RANK, ITERATIONS = (65_537, 8_193), 10, 20
COUNTS = 2**20 + 1, 2**23 + 1


def child(count: str, how: str) -> list[float]:
    """The final fit of an automatic call, from the SciPy matrix on."""
    from jaxmc.lowrank.inputs import gather
    from jaxmc.lowrank.run import Controls, run_fit
    from jaxmc.lowrank.settings import Settings
    from jaxmc.runtime.blas import one_blas_thread
    from jaxmc.solvers import ADMM

    rng = np.random.default_rng(0)
    A = scipy.sparse.random_array(SHAPE, density=int(count) / np.prod(SHAPE), random_state=rng)
    A, Y = A.tocsr().astype(np.float32), rng.normal(size=(SHAPE[0], 20))
    settings = Settings(RANK, LAM, GAMMA, "both").with_defaults()

    @one_blas_thread()
    def fit() -> float:
        data = gather(A, Y, pad=how == "padded")
        return float(run_fit(data, settings, Controls(ADMM(), ITERATIONS, 0.0), None).objective)

    objective, peak = fit(), peak_gigabytes()
    return [seconds(fit, 2), peak, objective]


if __name__ == "__main__":
    os.environ["JAXMC_CACHE"] = ""
    if sys.argv[1:2] == ["child"]:
        print(json.dumps(child(*sys.argv[2:])))
    else:
        show("entries", "padded over plain: time", "peak memory", "objective")
        for count in COUNTS:
            runs = [in_new_process("child", count, how) for how in ("plain", "padded") * 2]
            ratios = np.min(runs[1::2], axis=0) / np.min(runs[::2], axis=0)
            show(f"{count:,}", *(f"{x:.4f}" for x in ratios))
