"""The paper's synthetic problems, made without an n × m array."""

import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from jaxmc.data.messages import Message, Option
from jaxmc.runtime.arguments import check_count, check_number

_BLOCK = 1 << 16


class Synthetic(NamedTuple):
    """The revealed entries A of the matrix UVᵀ, and its side information Y, all in float64."""

    A: csr_array
    Y: np.ndarray
    U: np.ndarray
    V: np.ndarray


def synthetic(
    n: int, m: int, k: int, d: int, seed: int = 0, *, missing: float = 0.9, noise: float = 2.0
) -> Synthetic:
    """Draw U, V and β uniformly on [0, 1], and let Y = UVᵀβ + N with N normal.

    Args:
        n: The number of rows.
        m: The number of columns.
        k: The true rank.
        d: The number of columns of Y.
        seed: Fixes every draw.
        missing: Exactly ⌊missing · n · m⌋ entries are hidden, uniformly at random.
        noise: The standard deviation of N. The entries of A have no noise.
    """
    check_design(n, m, k, d, missing, noise)
    n, m = int(n), int(m)  # n · m may overflow a NumPy integer
    rng = np.random.default_rng(check_count("seed", seed, 0))
    U, V = rng.random((n, k)), rng.random((m, k))
    blocks = np.split(V, range(_BLOCK, m, _BLOCK))
    loadings = sum(block.T @ rng.random((len(block), d)) for block in blocks)
    Y = U @ loadings + noise * rng.standard_normal((n, d))
    hidden = math.floor(Fraction(str(float(missing))) * n * m)  # 0.29 * 100 is 28.99… in floats
    return Synthetic(_reveal(U, V, _sample_cells(rng, n * m, n * m - hidden)), Y, U, V)


def check_design(n: int, m: int, k: int, d: int, missing: float, noise: float) -> None:
    for name, size in zip("nmkd", (n, m, k, d), strict=True):
        check_count(name, size)
    check_number("missing", missing, zero=True)
    check_number("noise", noise, zero=True)
    if missing >= 1:
        raise ValueError(
            Message(
                Option("missing"),
                f" is {missing}, but it is the share to hide, so must be below 1.",
            )
        )
    if k > min(n, m):
        raise ValueError(
            Message(Option("k"), f" is {k}, but a {n} × {m} matrix has rank at most {min(n, m)}.")
        )


def _sample_cells(rng: np.random.Generator, size: int, count: int) -> np.ndarray:
    """A uniform subset of range(size), sorted, in O(count) memory.

    Keeping each cell independently gives a subset that is uniform given its size, and so does
    dropping the surplus at random.
    """
    spare = (
        6 * math.isqrt(count) + 20
    )  # six standard deviations, so one try is nearly always enough
    chance = min((count + spare) / size, 1.0)
    while True:
        cells = rng.geometric(chance, count + 3 * spare)
        cells[0] -= 1
        kept = np.searchsorted(np.cumsum(cells, out=cells), size)
        if count <= kept < len(cells):
            return np.delete(cells[:kept], rng.choice(kept, kept - count, replace=False))


def _reveal(U: np.ndarray, V: np.ndarray, cells: np.ndarray) -> csr_array:
    n, m = len(U), len(V)
    index = np.int32 if max(m, len(cells)) < 2**31 else np.int64
    values, columns = np.empty(len(cells)), np.empty(len(cells), index)
    for start in range(0, len(cells), _BLOCK):
        block = slice(start, start + _BLOCK)
        rows, cols = np.divmod(cells[block], m)
        columns[block] = cols
        values[block] = np.einsum("ek,ek->e", U.take(rows, 0), V.take(cols, 0))
    starts = np.searchsorted(cells, np.arange(n + 1) * m).astype(index)
    return csr_array((values, columns, starts), shape=(n, m))
