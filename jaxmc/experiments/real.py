"""The paper's protocol for real data: filter, hold out, and sweep the rank.

The features are centred, and `fast_impute_side` builds X from them alone, so it cannot fit the mean
rating. Its error is large in the paper too.
"""

import hashlib
import math
from collections.abc import Sequence
from functools import lru_cache
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxmc.data.matrix import shared_index
from jaxmc.data.messages import Message, Option
from jaxmc.data.side import encode_side
from jaxmc.data.types import Json, Matrix, StrPath
from jaxmc.experiments.journal import Journal, Row
from jaxmc.experiments.trials import TRIAL_COLUMNS, Methods, find_solvers, run_all, run_trial
from jaxmc.lowrank.inputs import check_rank
from jaxmc.lowrank.model.model import Model
from jaxmc.lowrank.settings import Settings
from jaxmc.observed import Input, Observed, checked_triplets
from jaxmc.runtime.arguments import check_count

if TYPE_CHECKING:
    import pandas as pd

FEATURE_PREFIX = "r2:"

_SCORES = ("train_error", "test_error", "train_rmse", "test_rmse", "side_r2")


class RealProblem(NamedTuple):
    """The entries that pass the paper's filters, and their rows' standardised features."""

    A: Observed
    Y: np.ndarray
    features: tuple[str, ...]


def real_problem(A: Input, Y: Matrix | None, *, min_entries: int = 5) -> RealProblem:
    """Keep the rows that have every feature, then the columns with `min_entries` among them.

    A and Y are anything that `jaxmc.fit` takes. Rows that are left with no entry are dropped, and
    so are features that are constant on the rest.
    """
    given = checked_triplets(A, index=shared_index(A, Y))
    side = encode_side(Y, given.row_labels, extend=False)
    kept = ~np.isnan(side.values).any(axis=1)[given.rows]
    counts = np.bincount(given.cols[kept], minlength=given.shape[1])
    kept &= (counts >= check_count("min_entries", min_entries))[given.cols]
    if not kept.any():
        raise ValueError(
            Message(
                f"No column has {min_entries} entries in rows that have every feature. Choose "
                "fewer features, or lower ",
                Option("min_entries"),
                ".",
            )
        )
    used, rows = np.unique(given.rows[kept], return_inverse=True)
    cols = np.unique(given.cols[kept], return_inverse=True)[1]
    values = side.values[used].astype(np.float64)
    varies = np.ptp(values, axis=0) > 0
    if not varies.any():
        raise ValueError("Every feature is constant on the rows that are kept. Choose others.")
    values = values[:, varies]
    return RealProblem(
        Observed.from_triplets(rows, cols, given.values[kept]),
        (values - values.mean(axis=0)) / values.std(axis=0),
        tuple(name for name, keep in zip(side.schema.names, varies, strict=True) if keep),
    )


def rank_sweep(
    problem: RealProblem,
    path: StrPath,
    *,
    methods: Methods = ("admm", "admm_paper", "fast_impute", "fast_impute_side"),
    ranks: Sequence[int] = range(3, 11),
    trials: int = 5,
    held_out: float = 0.2,
    published: bool = False,
    lam: float | None = None,
    gamma: float | None = None,
    seed: int = 0,
    progress: bool | None = None,
) -> "pd.DataFrame":
    """Fit every method at every rank on random splits, and return a line for each trial.

    `held_out` is the share of the entries to test on. By default λ = 1/|Ω| and γ = 2/√|Ω| as in
    the paper, for |Ω| training entries. The other arguments are those of `sweep`.
    """
    if not 0 < held_out < 1:
        raise ValueError(
            Message(
                Option("held_out"),
                f" is {held_out}, but it is a share, so must be between 0 and 1.",
            )
        )
    seed, ranks = check_count("seed", seed, 0), list(dict.fromkeys(ranks))
    split = lru_cache(1)(lambda trial: problem.A.split(held_out, seed + trial))
    count = len(split(0)[0])
    lam = 1 / count if lam is None else lam
    gamma = 2 / math.sqrt(count) if gamma is None else gamma
    for rank in ranks or [0]:
        check_rank(Settings(rank, lam, gamma).rank, problem.A.shape)
    solvers = find_solvers(methods, published)
    columns = (*_SCORES, *(FEATURE_PREFIX + name for name in problem.features))
    settings = {"held_out": held_out, "lam": float(lam), "gamma": float(gamma), "seed": seed}
    journal = Journal(
        path, ("k", "method", "trial"), (*columns, *TRIAL_COLUMNS), _identity(problem) | settings
    )

    def measure(run: Row) -> Row:
        train, test = split(run["trial"])

        def score(model: Model) -> Row:
            return dict(zip(columns, _scores(model, train, test), strict=True))

        given = {"rank": run["k"], "lam": lam, "gamma": gamma, "method": solvers[run["method"]]}
        return run_trial(train, problem.Y, score, seed=seed + run["trial"], **given)

    runs = [
        {"k": rank, "method": method, "trial": trial}
        for rank in ranks
        for trial in range(check_count("trials", trials))
        for method in solvers
    ]
    return run_all(journal, runs, solvers, measure, "k", progress)


def _scores(model: Model, *parts: Observed) -> list[float]:
    errors, rmses = [], []
    for part in parts:
        values = np.asarray(part.values, np.float64)
        squares = (np.asarray(model.predict_at(part.rows, part.cols), np.float64) - values) ** 2
        errors.append(squares.sum() / (values @ values))
        rmses.append(np.sqrt(squares.mean()))
    r2 = model.side_r2()
    return [float(x) for x in (*errors, *rmses, r2.overall, *np.asarray(r2.per_column))]


def _identity(problem: RealProblem) -> Json:
    """What tells this problem's results from another's."""
    A, digest = problem.A, hashlib.sha256()
    for array in (A.rows, A.cols, A.values, problem.Y.astype(np.float32)):
        digest.update(np.ascontiguousarray(array).data)
    sizes = {"n": A.shape[0], "m": A.shape[1], "entries": len(A)}
    return sizes | {"dtype": A.values.dtype.name, "data": f"sha256:{digest.hexdigest()[:16]}"}
