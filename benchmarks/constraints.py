"""Fits under constraints, and with side information on both axes, beside their peers.

python benchmarks/constraints.py [convex] [nmf] [signs] [sides]

Each time is the least of three runs, from a NumPy or SciPy matrix. Ours are once compiled, with the
default tolerance.
"""

import sys
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
from common import THREADS, seconds, show

import jaxmc
from jaxmc.constraints import PSD, Linear, NonNegative


def timed(work: Callable[[], Any], repeats: int = 3) -> tuple[Any, float]:
    results = []
    time = seconds(lambda: results.append(work()) or results[-1], repeats)
    return results[-1], time


def ours(A: Any, **settings: Any) -> tuple[jaxmc.Model, float]:
    return timed(lambda: jaxmc.fit(A, **settings), 4)


def convex(n: int = 200, gamma: float = 4.0) -> None:
    """Rank 5 plus noise of 0.1, half observed. CVXPY has its defaults, and so SCS."""
    import cvxpy as cp

    rng = np.random.default_rng(0)
    U, ones = rng.standard_normal((n, 5)), np.ones(n)
    unit, table = U / np.linalg.norm(U, axis=1)[:, None], rng.random((n, 5)) @ rng.random((5, n))
    totals = [Linear(ones, table.sum(axis), axis) for axis in (0, 1)]
    show("constraint", "rank", "objective over CVXPY's", "jaxmc, s", "CVXPY, s", "times faster")
    for name, truth, constraints in [
        ("PSD()", U @ U.T, PSD()),
        ("PSD(diagonal=1)", unit @ unit.T, PSD(diagonal=1)),
        ("row and column totals", table, totals),
    ]:
        seen, A = rng.random((n, n)) < 0.5, truth + rng.normal(0, 0.1, (n, n))
        if isinstance(constraints, PSD):
            seen, A = np.triu(seen) | np.triu(seen).T, np.triu(A) + np.triu(A, 1).T

        def peer(seen: Any = seen, A: Any = A, given: Any = constraints) -> float:
            X = cp.Variable((n, n), PSD=isinstance(given, PSD))
            if isinstance(given, PSD):
                norm, conditions = cp.trace(X), [cp.diag(X) == 1] if given.diagonal else []
            else:
                norm, conditions = cp.normNuc(X), [cp.sum(X, x.axis) == x.B for x in given]
            cost = cp.sum_squares(X[seen] - A[seen]) + gamma * norm
            return cp.Problem(cp.Minimize(cost), conditions).solve()

        best, theirs = timed(peer, 2)
        for rank in 15, 30:
            gappy = np.where(seen, A, np.nan)
            model, mine = ours(gappy, rank=rank, gamma=gamma, constraints=constraints)
            show(name, rank, f"{float(model.objective) / best:.5f}", mine, theirs, theirs / mine)


def nmf() -> None:
    from sklearn.datasets import load_digits
    from sklearn.decomposition import NMF

    rng = np.random.default_rng(0)

    def parts(draw: Callable[..., np.ndarray]) -> np.ndarray:
        truth = draw(size=(1000, 10)) @ draw(size=(10, 300))
        return np.maximum(rng.normal(truth, 0.1 * truth.std()), 0)

    show("matrix", "rank", "error over NMF's", "jaxmc, s", "NMF, s", "times faster")
    for name, A, rank in [
        ("uniform parts", parts(rng.uniform), 10),
        ("sparse parts", parts(lambda size: rng.gamma(0.3, size=size)), 10),
        ("digits", load_digits().data, 10),
        ("digits", load_digits().data, 16),
    ]:
        peer = NMF(rank, random_state=0)
        left, theirs = timed(lambda peer=peer, A=A: peer.fit_transform(A))
        model, mine = ours(A, rank=rank, gamma=1e-3, constraints=NonNegative())
        errors = [np.linalg.norm(A - X) for X in (model.to_dense(), left @ peer.components_)]
        show(name, rank, f"{errors[0] / errors[1]:.5f}", mine, theirs, theirs / mine)


def beside_cmfrec(signs: bool, gamma: float, n: int = 3000, m: int = 1000, k: int = 10) -> None:
    """A tenth observed. The objective is `jaxmc.objective`, and cmfrec's own is beside it."""
    from cmfrec import CMF
    from threadpoolctl import threadpool_limits

    rng = np.random.default_rng(0)
    U, V = (rng.gamma(1, size=(size, k)) for size in (n, m))
    rows, cols = np.nonzero(rng.random((n, m)) < 0.1)
    values = np.sum(U[rows] * V[cols], axis=1) + rng.normal(0, 0.5, len(rows))
    A = scipy.sparse.coo_matrix((values, (rows, cols)), (n, m))
    Y, W = (X @ rng.normal(size=(k, 30)) + rng.normal(size=(len(X), 30)) for X in (U, V))
    sides = {} if signs else {"Y": Y, "lam": 0.1, "col_side": W, "col_lam": 0.1}
    constraints = NonNegative() if signs else None
    model, mine = ours(A, rank=k, gamma=gamma, constraints=constraints, **sides)

    def objectives(U: Any, V: Any) -> np.ndarray:
        paper = float(jaxmc.objective(U, V, A, gamma=gamma, **sides))
        core = np.linalg.qr(U, "r") @ np.linalg.qr(V, "r").T
        excess = (np.sum(U**2) + np.sum(V**2)) / 2 - np.linalg.norm(core, "nuc")
        return np.array([paper, paper + gamma * excess])

    for iterations in 10, 100:
        peer = CMF(
            k=k,
            lambda_=[gamma / 2] * 4 + [1e-6] * 2,
            w_user=0.1,
            w_item=0.1,
            nonneg=signs,
            niter=iterations,
            use_float=False,
            nthreads=THREADS,
            **dict.fromkeys(["user_bias", "item_bias", "center", "center_U", "center_I"], False),
            precompute_for_predictions=False,
            verbose=False,
        )
        with threadpool_limits(1, "blas"):
            theirs = seconds(lambda peer=peer: peer.fit(A, **{} if signs else {"U": Y, "I": W}), 2)
        ratios = objectives(np.array(model.U), np.array(model.V)) / objectives(peer.A_, peer.B_)
        name = "NonNegative()" if signs else "Y and col_side"
        show(name, gamma, iterations, *(f"{x:.4f}" for x in ratios), mine, theirs, theirs / mine)


if __name__ == "__main__":
    warnings.filterwarnings("ignore", module="sklearn|cmfrec")
    wanted = sys.argv[1:] or ["convex", "nmf", "signs", "sides"]
    for part in convex, nmf:
        if part.__name__ in wanted:
            part()
    show(
        "fit",
        "γ",
        "cmfrec's iterations",
        "objective over its",
        "its own",
        "jaxmc, s",
        "cmfrec, s",
        "times faster",
    )
    for name, gamma in ("signs", 1.0), ("signs", 20.0), ("sides", 1.0):
        if name in wanted:
            beside_cmfrec(name == "signs", gamma)
