"""The paper's five other methods, with our defaults and with its settings, on its generator.

python benchmarks/baselines.py
"""

import sys
import warnings

import numpy as np
from common import GAMMA, LAM, in_new_process, ours, peak_gigabytes, show

import jaxmc
from jaxmc.experiments import relative_error, synthetic
from jaxmc.solvers import FastImpute, IterativeSVD, ScaledGD, SoftImpute, Solver

PUBLISHED = {
    "scaled_gd": ScaledGD.published(),
    "fast_impute": FastImpute.published(),
    "fast_impute_side": FastImpute.published(side=True),
    "soft_impute": SoftImpute.published(),
    "iterative_svd": IterativeSVD.published(),
}


def error(method: str | Solver) -> float:
    """The mean over five draws."""
    problems = [synthetic(1000, 100, 5, 150, seed) for seed in range(5)]
    models = [jaxmc.fit(p.A, p.Y, rank=5, lam=LAM, gamma=GAMMA, method=method) for p in problems]
    return float(np.mean(list(map(relative_error, models, problems))))


warnings.simplefilter("ignore", jaxmc.ConvergenceWarning)
if sys.argv[1:2] == ["child"]:
    A, Y, *_ = synthetic(20_000, 20_000, 5, 150, missing=0.995)
    ours(A, Y, 5, 3, method=sys.argv[2])
    print(peak_gigabytes())
else:
    show("method", "default", "published", "peak GB at 20,000 × 20,000")
    for name, published in PUBLISHED.items():
        show(name, error(name), error(published), in_new_process("child", name))
