"""On real data: does the default fit converge, how much further can `als` take it, and
what share of its steps are ADMM's?

python benchmarks/convergence.py FOLDER_OF_DATA_SETS
"""

import itertools
import sys
from pathlib import Path

import numpy as np
from common import show
from datasets import tasks

import jaxmc

show("data", "converged", "iterations", "most that als gains", "least live rank", "ADMM's steps")
for task in tasks(Path(sys.argv[1])):
    A, Y = jaxmc.observe(task.A - np.nanmean(task.A)), task.standard_side
    results, steps = [], []
    for lam, gamma in itertools.product((0.01, 1.0), (0.2, 5.0, 30.0)):
        model = jaxmc.fit(A, Y, rank=10, lam=lam, gamma=gamma)
        further = jaxmc.fit(
            A, Y, rank=10, lam=lam, gamma=gamma, method="als", init=model, max_iter=100, tol=0
        )
        steps += list(np.asarray(model.history.admm_step)[: model.iterations])
        values = np.sum(np.square(model.U), axis=0)
        gain = 1 - float(further.objective / model.objective)
        results.append(
            (bool(model.converged), int(model.iterations), gain, np.sum(values > 1e-4 * values[0]))
        )
    converged, iterations, gains, ranks = zip(*results, strict=True)
    show(
        task.name,
        f"{sum(converged)} of {len(results)}",
        f"{min(iterations)} to {max(iterations)}",
        f"{max(gains):.4%}",
        min(ranks),
        f"{np.mean(steps):.0%}",
    )
