"""The best columns for given rows, or the reverse, a block of queries at a time."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from jaxmc.data.labels import Labels
from jaxmc.data.output import long_frame
from jaxmc.data.triplets import Triplets
from jaxmc.results.parts import Axes

_BLOCK = 1 << 22  # scores held at once


class TopN(NamedTuple):
    """For each query, the best ids and their scores, best first.

    `ids` and `scores` hold one array for each query, shorter than n if too few candidates remain.
    For a single id as the query, they are that one array.
    """

    queries: Any
    ids: Any
    scores: Any

    def to_frame(self, names: tuple[str, str] = ("query", "id"), backend: str = "pandas") -> Any:
        """One line for each result: the query, the id, its rank from 1, and its score."""
        single = isinstance(self.ids, np.ndarray)
        ids, scores = ([self.ids], [self.scores]) if single else (self.ids, self.scores)
        sizes = [len(found) for found in ids]
        columns = {
            names[0]: np.repeat(np.atleast_1d(self.queries), sizes),
            names[1]: np.concatenate(ids or [[]]),
            "rank": np.concatenate([np.arange(1, size + 1) for size in sizes or [0]]),
            "score": np.concatenate(scores or [[]]),
        }
        return long_frame(columns, backend)


def rank_lines(
    about: Axes,
    left: np.ndarray,
    right: np.ndarray,
    by_row: bool,
    queries: Any,
    n: int,
    exclude: Triplets | None,
    unknown: str,
) -> TopN:
    """The scores are left · rightᵀ; the last row of each factor stands for an unknown id."""
    own, other = about.row_labels, about.col_labels
    banned = _banned(exclude, own, other)
    if not by_row:
        own, other, left, right, banned = other, own, right, left, banned.T.tocsr()
    queries = own.ids if queries is None else queries
    missing = "error" if unknown == "error" else "mark"
    positions = own.positions(queries, "row" if by_row else "column", missing)
    flat, size = positions.ravel() % len(left), len(other)
    ids, scores = [], []
    for start in range(0, len(flat), step := max(_BLOCK // size, 1)):
        block = flat[start : start + step]
        table = left[block] @ right[:size].T
        table[banned[block].nonzero()] = -np.inf
        for line, best in zip(table, _best(table, min(n, size), other.ranks()), strict=True):
            best = best[line[best] > -np.inf]
            ids.append(other.ids[best])
            scores.append(line[best])
    if positions.ndim == 0:
        return TopN(queries, ids[0], scores[0])
    known = (positions >= 0).all()
    return TopN(own.ids[flat] if known else np.asarray(queries, dtype=object).ravel(), ids, scores)


def _best(table: np.ndarray, n: int, ranks: np.ndarray) -> np.ndarray:
    """The positions of each line's n largest, in order; equal scores go by label."""
    best = np.argpartition(table, -n, axis=1)[:, -n:]
    least = np.take_along_axis(table, best[:, :1], axis=1)
    for i in np.flatnonzero(np.count_nonzero(table >= least, axis=1) > n):  # a tie for last place
        above, tied = np.flatnonzero(table[i] > least[i]), np.flatnonzero(table[i] == least[i])
        room = n - len(above)
        best[i] = np.append(above, tied[np.argpartition(ranks[tied], room - 1)[:room]])
    order = np.lexsort((ranks[best], -np.take_along_axis(table, best, axis=1)))
    return np.take_along_axis(best, order, axis=1)


def _banned(exclude: Triplets | None, rows: Labels, cols: Labels) -> Any:
    """A sparse mask in the model's positions, with an empty last row and column."""
    shape = (len(rows) + 1, len(cols) + 1)
    if exclude is None:
        return scipy.sparse.csr_array(shape, dtype=bool)
    i = _positions(exclude.row_labels, rows, "row")[exclude.rows]
    j = _positions(exclude.col_labels, cols, "column")[exclude.cols]
    known = (i >= 0) & (j >= 0)
    return scipy.sparse.csr_array((np.ones(known.sum(), bool), (i[known], j[known])), shape)


def _positions(given: Labels, known: Labels, axis: str) -> np.ndarray:
    if given.positional and len(given) == len(known):
        return np.arange(len(known))
    if given.positional and not (known.positional and len(given) < len(known)):
        raise ValueError(f"exclude has {len(given)} {axis}s but the model has {len(known)}.")
    found = known.positions(given.ids, axis, "mark")
    if len(found) and (found < 0).all():
        raise ValueError(
            f"exclude has no {axis} id in common with the model.{known.type_hint(given.ids)}"
        )
    return found
