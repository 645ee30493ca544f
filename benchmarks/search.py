"""The error of automatic fits, over that of another version of jaxmc.

    python benchmarks/search.py FOLDER_WITH_THE_OTHER_JAXMC [SHIFT]

The problems are generated: assays whose columns differ in scale, and ratings. SHIFT is added to
their seeds.
"""

import json
import os
import sys
import warnings
from typing import NamedTuple

import numpy as np
from common import in_new_process, show


class Problem(NamedTuple):
    shape: tuple[int, int]
    rank: int
    seen: float
    noise: float
    unlike: float  # the spread of the logarithms of the columns' scales
    side_noise: float
    seed: int

    def made(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A with gaps, Y, and A without them."""
        rng, (n, m) = np.random.default_rng(self.seed), self.shape
        strengths = 0.85 ** np.arange(self.rank)
        U = rng.normal(size=(n, self.rank)) * strengths / np.linalg.norm(strengths)
        X = U @ rng.normal(size=(self.rank, m)) + self.noise * rng.normal(size=(n, m))
        X = (X + 3 + rng.normal(size=m)) * np.exp(self.unlike * rng.normal(size=m))
        Y = U @ rng.normal(size=(self.rank, 12)) + self.side_noise * rng.normal(size=(n, 12))
        return np.where(rng.random((n, m)) < self.seen, X, np.nan), Y, X


PROBLEMS = [
    Problem((700, 140), 6, 0.2, 0.5, 0.5, 0.5, 0),
    Problem((700, 140), 6, 0.2, 0.5, 0.25, 1.0, 1),
    Problem((700, 140), 8, 0.2, 0.3, 0.5, 1.0, 2),
    Problem((700, 140), 4, 0.2, 0.7, 0.4, 2.0, 3),
    Problem((700, 140), 12, 0.2, 0.4, 0.4, 0.3, 4),
    Problem((700, 140), 8, 0.2, 0.7, 0.0, 0.7, 5),
    Problem((700, 140), 5, 0.2, 0.2, 0.6, 0.2, 6),
    Problem((700, 140), 16, 0.2, 0.2, 0.2, 1.0, 7),
    Problem((300, 40), 3, 0.3, 0.5, 0.4, 0.5, 8),
    Problem((300, 40), 6, 0.3, 0.3, 0.0, 1.0, 9),
    Problem((300, 40), 5, 0.3, 1.0, 0.3, 0.5, 10),
    Problem((300, 40), 8, 0.3, 0.1, 0.5, 0.3, 11),
]


def error(problem: Problem) -> float:
    import jaxmc

    A, Y, X = problem.made()
    guess = np.asarray(jaxmc.fit(A, Y).to_dense())
    return float(np.sqrt(np.mean((guess - X)[np.isnan(A)] ** 2)))


def shifted(shift: str) -> list[Problem]:
    return [problem._replace(seed=problem.seed + int(shift)) for problem in PROBLEMS]


def main(other: str, shift: str = "0") -> None:
    ours = in_new_process("--run", shift)
    os.environ["PYTHONPATH"] = other
    others = in_new_process("--run", shift)
    show(*Problem._fields, "RMSE", "over the other's")
    for problem, own, theirs in zip(shifted(shift), ours, others, strict=True):
        show(*problem, own, f"{own / theirs:.4f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if sys.argv[1] == "--run":
        print(json.dumps(list(map(error, shifted(sys.argv[2])))))
    else:
        main(*sys.argv[1:])
