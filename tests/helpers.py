"""Small problems, and dense float64 formulas that share no code with the package.

Each new shape, rank, method or precision compiles, so most tests keep to `N`, `M`, `K` and `D`.
"""

import contextlib
from typing import NamedTuple

import jax
import jax.monitoring
import numpy as np

import jaxmc

N, M, K, D = 30, 20, 4, 5
SETTINGS = {"rank": K, "lam": 0.1, "gamma": 0.5}


class Sample(NamedTuple):
    A: np.ndarray  # NaN in the gaps
    Y: np.ndarray
    truth: np.ndarray


def sample(seed=0, *, rank=K, noise=0.05, seen=0.6, n=N, m=M, d=D):
    """A noisy low-rank matrix with a fixed number of entries, and a Y that is linear in it."""
    rng = np.random.default_rng(seed)
    U, V = rng.standard_normal((n, rank)), rng.standard_normal((m, rank))
    truth = U @ V.T
    known = rng.permutation(n * m).reshape(n, m) < seen * n * m
    A = np.where(known, truth + noise * rng.standard_normal((n, m)), np.nan)
    Y = U @ rng.standard_normal((rank, d)) + 2 * noise * rng.standard_normal((n, d))
    return Sample(A, Y, truth)


def fit(A, Y=None, **settings):
    return jaxmc.fit(A, Y, **SETTINGS | settings)


def as_float64(*arrays):
    return [np.asarray(array, np.float64) for array in arrays]


def distance(found, expected):
    """The relative distance in the Frobenius norm."""
    found, expected = as_float64(found, expected)
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


def unexplained(U, Y):
    """The squared residual of each column of Y on U, over the rows where it is present."""
    U, squares = U / np.maximum(np.linalg.norm(U, axis=0), 1e-300), []
    for y in Y.T:
        known = ~np.isnan(y)
        fitted = U[known] @ np.linalg.lstsq(U[known], y[known], rcond=1e-6)[0]
        squares.append(np.sum((y[known] - fitted) ** 2))
    return np.array(squares)


def dense_objective(U, V, A, Y, lam, gamma, weights=1.0):
    U, V = as_float64(U, V)
    side = 0 if Y is None else lam * unexplained(U, Y).sum()
    return np.nansum(weights * (U @ V.T - A) ** 2) + side + gamma * np.linalg.norm(U @ V.T, "nuc")


@contextlib.contextmanager
def compilations():
    """A list that gains an item for each program that JAX lowers, cached on disk or not."""
    found = []

    def listen(event, duration, **details):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            found.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield found
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def frames():
    """A wide pandas table with text ids, and a Y of numbers, a category and lists: D columns."""
    import pandas as pd

    A, Y, _ = sample()
    films = pd.Index([f"film{i}" for i in range(N)], name="film")
    table = pd.DataFrame(A + 3, films, pd.Index(np.arange(M) + 101, name="user"))
    genres = np.array(["Comedy", "Drama", "Comedy|Drama"])[np.digitize(Y[:, 2], [-1, 1])]
    side = {
        "year": 1990 + Y[:, 0],
        "kind": np.where(Y[:, 1] > 0, "long", "short"),
        "genres": genres,
    }
    return table, pd.DataFrame(side, films)


def fit_frames(A, Y):
    return fit(A, Y, offsets="both", standardize="side")


def programs_for_batches(posterior, call, new_rows):
    """How many are compiled by a call on batches of many sizes."""
    with compilations() as programs:
        for size in np.geomspace(1, 1000, 20 if call == "transform" else 100).astype(int):
            rows = np.arange(size) % 40
            arguments = {"predict": (rows, posterior.col_labels[0]), "top_n": (rows,)}
            getattr(posterior, call)(*arguments.get(call, (new_rows(rows),)))
    return len(programs)
