"""The n largest of each query's scores, without sorting them. Equal scores keep their order."""

import numpy as np


def strip_length(candidates: int, n: int) -> int:
    """Balances the number of strips against the number of scores in the n best of them."""
    return max(int((candidates / n) ** 0.5 / 1.5), 1)


def best_of(table: np.ndarray, n: int) -> tuple[np.ndarray, np.ndarray]:
    """The positions and scores, [queries, n] and best first, in a table [candidates, queries].

    The n best candidates lie in the n strips with the largest maxima, so only one fast pass reads
    the whole table. Places that no candidate fills have a score of −∞.
    """
    (size, queries), table = table.shape, np.ascontiguousarray(table)
    length = strip_length(size, n)
    whole = size - size % length
    maxima = table[:whole].reshape(-1, length, queries).max(axis=1)
    if whole < size:
        maxima = np.vstack([maxima, table[whole:].max(axis=0)])
    if np.isnan(maxima).any():
        raise FloatingPointError("Some scores are NaN, so they have no order. Fit the model again.")
    strips = _largest(np.ascontiguousarray(maxima.T), n)
    places = (strips[..., None] * length + np.arange(length)).reshape(queries, -1)
    scores = table.ravel().take(places * queries + np.arange(queries)[:, None], mode="clip")
    scores[places >= size] = -np.inf
    line, kept = np.arange(queries)[:, None], _largest(scores, n)
    kept = kept[line, np.argsort(-scores[line, kept], axis=1, kind="stable")]
    return np.minimum(places[line, kept], size - 1), scores[line, kept]


def _largest(lines: np.ndarray, n: int) -> np.ndarray:
    """The positions of each line's n largest, in ascending order. Of equals, the first count."""
    n, width = min(n, lines.shape[1]), lines.shape[1]
    least = np.partition(lines, -n, axis=1)[:, -n, None]
    chosen = lines >= least
    if np.count_nonzero(chosen) > n * len(lines):  # a tie for last place
        above = lines > least
        room = n - np.count_nonzero(above, axis=1, keepdims=True)
        chosen = above | (chosen & (np.cumsum(chosen & ~above, axis=1) <= room))
    return (np.flatnonzero(chosen) % width).reshape(-1, n)
