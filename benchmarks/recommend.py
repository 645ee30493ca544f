"""Recommenders: cold rows, `extend`, purchases beside implicit, and the speed of the answers.

python benchmarks/recommend.py FOLDER_OF_DATA_SETS [PART ...] [--small]

The parts are cold, cold-movies, extend, purchases, iteration, top-n and one-row.
"""

import itertools
import sys
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse
from common import THREADS, per_iteration, seconds, show

import jaxmc

SHRINK = 10 if "--small" in sys.argv else 1  # of the generated data, to check that a part runs


def movielens(data: str) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Movies × users, and the movies' genres."""
    folder = Path(data) / "ml-latest-small"
    A = pd.read_csv(folder / "ratings.csv").pivot(
        index="movieId", columns="userId", values="rating"
    )
    return A, pd.read_csv(folder / "movies.csv", index_col=0).loc[A.index, ["genres"]]


def rmse(guess: Any, truth: Any) -> float:
    return float(np.sqrt(np.nanmean((np.asarray(guess) - np.asarray(truth)) ** 2)))


def cold() -> None:
    from sklearn.linear_model import RidgeCV

    show("true rank", "rank given", "share of cold rows", "jaxmc", "ridge on Y", "ratio")
    for k, rank, share in [(3, None, 0.1), (3, 12, 0.1), (3, None, 0.9), (8, None, 0.5)]:
        rng = np.random.default_rng(0)
        truth = rng.normal(size=(300, k)) @ rng.normal(size=(k, 40))
        A = np.where(rng.random(truth.shape) < 0.7, rng.normal(truth, 0.1), np.nan)
        Y, count = rng.normal(truth[:, : 2 * k], 0.5), round(300 * share)
        A[:count] = np.nan
        ridge = RidgeCV(np.logspace(-2, 4, 13))
        peer = [ridge.fit(Y[~np.isnan(a)], a[~np.isnan(a)]).predict(Y[:count]) for a in A.T]
        mine = rmse(jaxmc.fit(A, Y, rank=rank).to_dense()[:count], truth[:count])
        theirs = rmse(np.transpose(peer), truth[:count])
        show(k, rank, share, mine, theirs, mine / theirs)


def cold_movies() -> None:
    A, Y = movielens(sys.argv[1])
    held = np.random.default_rng(0).random(len(A)) < 0.1
    kept = A.copy()
    kept[held] = np.nan
    show("a tenth of the movies held out", "RMSE")
    for name, side in {"with genres": Y, "without": None}.items():
        guess = jaxmc.fit(kept, side).to_dense().clip(0.5, 5)
        show(name, f"{rmse(guess[held], A[held]):.4f}")


def extend() -> None:
    A, Y = movielens(sys.argv[1])
    rng = np.random.default_rng(0)
    new, is_held = rng.random(A.shape[1]) < 0.1, rng.random(A.shape) < 0.2
    kept, held = A.mask(is_held), A.where(is_held).loc[:, new]
    model = jaxmc.fit(kept.loc[:, ~new], Y)
    everyone, arrivals = jaxmc.observe(kept), jaxmc.observe(kept.loc[:, new])
    ways = {
        "refit with the same settings": lambda: jaxmc.fit(everyone, Y, **model.settings),
        "extend": lambda: model.extend(arrivals),
    }
    show("a tenth of the users new", "their RMSE", "seconds, compiled")
    for name, way in ways.items():
        show(name, f"{jaxmc.evaluate(way(), held, by='cols').rmse:.4f}", seconds(way, 2))


def peer_als(A: Any, rank: int, iterations: int, **settings: float) -> Any:
    from implicit.cpu.als import AlternatingLeastSquares
    from threadpoolctl import threadpool_limits

    with threadpool_limits(1, "blas"):  # as implicit asks
        model = AlternatingLeastSquares(
            rank, iterations=iterations, num_threads=THREADS, random_state=0, **settings
        )
        model.fit(scipy.sparse.csr_matrix(A), show_progress=False)
    return model


def with_factors(model: jaxmc.Model, peer: Any) -> jaxmc.Model:
    """The peer's scores as a Model, so that the same code ranks and scores both."""
    centre, scale = model.units
    return replace(
        model,
        U=peer.user_factors,
        V=peer.item_factors,
        row_offsets=0 * model.row_offsets,
        col_offsets=0 * model.col_offsets,
        units=model.units._replace(centre=0 * centre, scale=0 * scale + 1),
    )


def liked_movies(data: str) -> tuple[jaxmc.Observed, jaxmc.Observed]:
    """Ratings of 4 or more, as users × movies: those that are kept, and those held out."""
    liked = scipy.sparse.csr_array(movielens(data)[0].T.to_numpy() >= 4, dtype=np.float32)
    return jaxmc.observe(liked).split(0.2, seed=0)


def purchases() -> None:
    kept, held = liked_movies(sys.argv[1])
    A = scipy.sparse.csr_array((kept.values, (kept.rows, kept.cols)), kept.shape)
    fitted: list[jaxmc.Model] = []
    took = seconds(lambda: fitted.append(jaxmc.fit(kept, unobserved="auto")))
    show("method", "settings", "nDCG@10", "precision", "recall", "seconds")

    def score(name: str, settings: Any, model: jaxmc.Model, took: float) -> float:
        found = jaxmc.evaluate(model, held, exclude=kept)
        show(name, settings, f"{found.ndcg:.4f}", found.precision, found.recall, took)
        return found.ndcg

    chosen = {name: fitted[0].settings[name] for name in ("rank", "gamma", "unobserved", "offsets")}
    mine, best = score("jaxmc", chosen, fitted[0], took), 0.0
    for rank, ridge, alpha in itertools.product((16, 32, 64), (0.1, 10, 30), (1, 3, 10)):
        settings, peers = {"regularization": ridge, "alpha": alpha}, []
        took = seconds(lambda r=rank, s=settings, p=peers: p.append(peer_als(A, r, 15, **s)))
        model = with_factors(fitted[0], peers[0])
        best = max(best, score("implicit", {"rank": rank} | settings, model, took))
    show("jaxmc over implicit's best", mine / best)


def clicks(n: int, m: int, count: int) -> Any:
    """`count` ones, with busy users and popular items."""
    rng = np.random.default_rng(0)
    rows, cols = ((size * rng.random(count * 5 // 4) ** 2).astype(np.int64) for size in (n, m))
    rows, cols = np.divmod(rng.permutation(np.unique(rows * m + cols))[:count], m)
    index = rows.astype(np.int32), cols.astype(np.int32)
    return scipy.sparse.csr_array((np.ones(len(rows), np.float32), index), (n, m))


def iteration() -> None:
    """Both minimise the same objective: a confidence of 10 is gaps of weight 0.1."""
    A = clicks(100_000 // SHRINK, 20_000, 10_000_000 // SHRINK)
    observed = jaxmc.observe(A)
    show("entries", "rank", "jaxmc, s", "implicit, s", "times faster")
    for rank in (16, 64):

        def ours(count: int, init: Any = None, rank: int = rank) -> jaxmc.Model:
            settings = {"gamma": 2.0, "unobserved": 0.1, "max_iter": count, "tol": 0}
            return jaxmc.fit(observed, rank=rank, init=init, **settings)

        def peer(count: int, rank: int = rank) -> Any:
            return peer_als(A, rank, count, regularization=10, alpha=10)

        start = ours(1)
        mine = per_iteration(lambda count, start=start: ours(count, start), 3, repeats=2)
        theirs = per_iteration(peer, 3, repeats=2)
        show(A.nnz, rank, mine, theirs, theirs / mine)


def top_n() -> None:
    A = clicks(100_000 // SHRINK, 20_000, 2_000_000 // SHRINK)
    peer, users = peer_als(A, 32, 2, regularization=10, alpha=10), np.arange(A.shape[0])
    model = with_factors(jaxmc.fit(A, rank=1, gamma=2.0, unobserved=0.1, max_iter=1, tol=0), peer)
    seen, found = scipy.sparse.csr_matrix(A), {}
    mine = seconds(lambda: found.update(mine=model.top_n(users, exclude=A).ids), 2)
    theirs = seconds(lambda: found.update(theirs=peer.recommend(users, seen, N=10)[0]), 2)
    show("queries", "jaxmc, s", "implicit, s", "times faster", "share of equal results")
    show(len(users), mine, theirs, theirs / mine, np.mean(found["mine"] == found["theirs"]))


def one_row() -> None:
    from jaxmc.experiments import synthetic

    show("columns", "rank", "transform, ms", "NumPy solve, ms")
    for m, rank in ((100, 5), (2000, 32)):
        problem = synthetic(300, m, rank, 10)
        model = jaxmc.fit(problem.A, problem.Y, rank=rank, lam=0.01, gamma=0.2, max_iter=3, tol=0)
        V, row = np.asarray(model.V), problem.A[[0]].toarray()
        row[row == 0] = np.nan

        def solve(V: np.ndarray = V, row: np.ndarray = row[0]) -> np.ndarray:
            seen = ~np.isnan(row)
            gram = V[seen].T @ V[seen] + 0.1 * np.eye(V.shape[1])
            return np.where(seen, row, V @ np.linalg.solve(gram, row[seen] @ V[seen]))

        mine = seconds(lambda m=model, r=row, Y=problem.Y[:1]: m.transform(r, Y), 200)
        show(m, rank, 1e3 * mine, 1e3 * seconds(solve, 200))


if __name__ == "__main__":
    warnings.simplefilter("ignore", jaxmc.ConvergenceWarning)
    parts = cold, cold_movies, extend, purchases, iteration, top_n, one_row
    named = {part.__name__.replace("_", "-"): part for part in parts}
    for name in [name for name in sys.argv[2:] if name != "--small"] or named:
        named[name]()
