"""Objectives and compiled times of the same fits, here and in an earlier release.

python benchmarks/release.py FOLDER_OF_THE_RELEASE
"""

import json
import os
import sys
from pathlib import Path

import numpy as np
from common import in_new_process, ours, seconds, show

CASES = [
    ("admm", 1000, 100, 5),
    ("admm", 1000, 100, 20),
    ("admm", 5000, 5000, 10),
    ("als", 1000, 1000, 5),
    ("admm_paper", 1000, 100, 5),
]


def child() -> list[tuple[float, float]]:
    from jaxmc.experiments import synthetic

    def measured(method: str, n: int, m: int, k: int) -> tuple[float, float]:
        A, Y, *_ = synthetic(n, m, k, 150)
        objective = float(ours(A, Y, k, 20, method=method).objective)
        return objective, seconds(lambda: ours(A, Y, k, 20, method=method), 5)

    return [measured(*case) for case in CASES]


if sys.argv[1] == "child":
    print(json.dumps(child()))
else:
    runs = []
    for project in [sys.argv[1], Path(__file__).resolve().parents[1]] * 3:
        os.environ.update(PYTHONPATH=str(project), JAXMC_CACHE="")
        runs.append(in_new_process("child"))
    show("20 iterations", "n", "m", "k", "objective, now / release", "time, now / release")
    for case, old, new in zip(CASES, np.min(runs[::2], 0), np.min(runs[1::2], 0), strict=True):
        show(*case, f"{new[0] / old[0]:.5f}", new[1] / old[1])
